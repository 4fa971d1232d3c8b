//! Encodes a block's codewords with the range coder.

use super::codeword::*;
use super::model::Model;
use super::tables::{MAX_LEVEL, Tables, levels};
use crate::codec::bits::range::Encoder;
use crate::codec::bits::varint;
use crate::codec::dictionary::phrases::Phrases;

/// One value for the range coder. All are collected first, because the block's tables, which are stored
/// before them, depend on their counts.
enum Event {
    FirstByte { context: u16, byte: u8 },
    Symbol { table: u8, symbol: u8 },
    Uniform { value: u32, count: u32 },
}

#[derive(Default)]
struct Events {
    list: Vec<Event>,
    counts: [[u32; SYMBOLS]; BLOCK_TABLES],
}

impl Events {
    fn symbol(&mut self, table: usize, symbol: usize) {
        self.counts[table][symbol] += 1;
        self.list.push(Event::Symbol { table: table as u8, symbol: symbol as u8 });
    }

    /// Adds a number below `limit`, as its magnitude followed by its index among the values of that
    /// magnitude.
    fn number(&mut self, table: usize, value: usize, limit: usize) {
        self.symbol(table, magnitude(value));
        let (first, count) = values_of(magnitude(value), limit);
        self.list.push(Event::Uniform { value: (value - first) as u32, count });
    }
}

/// The body for these codewords, or `None` if there are too many. Every span must cover at least two
/// codewords.
pub fn encode(codewords: &[Codeword], phrases: &Phrases, model: &Model) -> Option<Vec<u8>> {
    if codewords.len() > MAX_CODEWORDS {
        return None;
    }
    let Events { list, counts } = describe(codewords, phrases, model);
    let mut encoder = Encoder::default();
    let mut tables = Tables::default();
    for counts in &counts {
        let levels = levels(counts);
        let used = levels.iter().rposition(|&level| level > 0).map_or(0, |last| last + 1);
        encoder.uniform(used as u32, SYMBOLS as u32 + 1);
        for &level in &levels[..used] {
            encoder.uniform(level.min(1).into(), 2);
            if level > 0 {
                encoder.uniform(u32::from(level) - 1, MAX_LEVEL.into());
            }
        }
        tables.add(&(0..).zip(levels).filter(|&(_, level)| level > 0).collect::<Vec<_>>());
    }
    for event in list {
        match event {
            Event::FirstByte { context, byte } => model.encode_first_byte(context, byte, &mut encoder),
            Event::Symbol { table, symbol } => {
                assert!(tables.encode(table.into(), symbol.into(), &mut encoder))
            }
            Event::Uniform { value, count } => encoder.uniform(value, count),
        }
    }
    let mut out = Vec::new();
    varint::put(&mut out, codewords.len() as u64);
    varint::put(&mut out, counts[DISTANCE_TABLE].iter().sum::<u32>().into());
    out.extend(encoder.finish());
    Some(out)
}

fn describe(codewords: &[Codeword], phrases: &Phrases, model: &Model) -> Events {
    let mut events = Events::default();
    // For each first byte: the distinct codewords in order of their last use, and the positions of all uses.
    let mut lists: Vec<(Vec<Codeword>, Vec<u32>)> = vec![Default::default(); 256];
    let mut context = 0;
    for (at, (&codeword, (first, last))) in codewords.iter().zip(outermost_phrases(codewords)).enumerate() {
        let byte = phrases.get(first)[0];
        events.list.push(Event::FirstByte { context, byte });
        let (recent, places) = &mut lists[byte as usize];
        let table = mode_table(recent.len());
        if let Some(rank) = recent.iter().rev().take(RECENT).position(|&other| other == codeword) {
            events.number(table, rank, recent.len());
            recent.remove(recent.len() - 1 - rank);
        } else if let Some(phrase) = codeword.phrase() {
            let (class, value, count) = model.find(phrases, phrase);
            events.symbol(table, PHRASE_MODE + class);
            events.list.push(Event::Uniform { value, count });
        } else {
            let distance = places.len() - places.partition_point(|&place| place <= codeword.source);
            events.symbol(table, SPAN_MODE);
            events.number(DISTANCE_TABLE, distance, places.len());
            events.number(LENGTH_TABLE, codeword.count as usize - 2, at - codeword.source as usize - 1);
        }
        recent.push(codeword);
        places.push(at as u32);
        context = model.context_after(phrases.get(last));
    }
    events
}
