//! Times each decoding kernel by itself, on blocks of a real archive that are held in memory.
//!
//! It is in the crate to reach the kernels, which are private. `tools/kernels.rs` runs it.

use std::hint::black_box;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::codec::bits::zstd;
use crate::codec::decode::block::BlockDecoder;
use crate::codec::dictionary::base::Dictionary;
use crate::codec::dictionary::layer::Layer;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::error::{Error, Result, Within};
use crate::format::frame::FrameKind;
use crate::read::{Archive, BlockRef};

/// The fastest of this many rounds counts.
const ROUNDS: usize = 9;
const MAX_BLOCKS: usize = 256;
const RANGE_LEN: usize = 4096;
/// The peer is zstd at this level, with one frame for each block or range.
const ZSTD_LEVEL: i32 = 9;

/// Prints a table of the kernels' times, for the dictionary of the archive's middle block and its blocks.
pub fn run(path: &Path, out: &mut dyn Write) -> Result<()> {
    let archive = Archive::open(path)?;
    let blocks = sample(&archive).within(archive.name())?;
    let number = blocks[0].row.head.dictionary;
    let expanded = archive.expanded_phrasebook(number)?;
    let on_demand = Phrasebook::new(Arc::clone(&expanded.base), expanded.layer.clone())?;
    let read = |block: &BlockRef| {
        archive.source().read_frame(block.row.place, FrameKind::Block, |payload| Ok(payload.to_vec()))
    };
    let payloads = blocks.iter().map(read).collect::<Result<Vec<_>>>()?;
    let mut decoder = BlockDecoder::default();
    let mut texts = Vec::new();
    for payload in &payloads {
        decoder.open_payload(payload)?;
        texts.push(decoder.literal_text(&expanded, 0..decoder.outline.literal_len)?.to_vec());
    }

    let count = payloads.len();
    let whole = |len: usize| 0..len;
    let middle = |len: usize| len / 2..len.min(len / 2 + RANGE_LEN);
    writeln!(out, "{count} blocks of dictionary {number}. Decoding includes read_lists.")?;
    writeln!(out, "{:<34}{:>12}{:>20}", "kernel", "us a call", "time over zstd's")?;
    let mut row = |name: &str, time: Duration, peer: Option<Duration>| {
        let ratio = peer.map_or(String::new(), |peer| format!("{:.2}", time.div_duration_f64(peer)));
        writeln!(out, "{name:<34}{:>12.2}{ratio:>20}", time.as_secs_f64() * 1e6)
    };
    row("crc32", time(count, |at| Ok(crc32fast::hash(&payloads[at])))?, None)?;
    row("read_lists", time(count, |at| decoder.open_payload(&payloads[at]))?, None)?;
    for (kernel, part) in [("decode_block", whole as fn(usize) -> _), ("expand_range", middle)] {
        let parts = texts.iter().map(|text| &text[part(text.len())]);
        let frames: Vec<_> = parts.map(|text| (zstd::compress(text, ZSTD_LEVEL), text.len())).collect();
        let mut buffer = vec![0; texts.iter().map(Vec::len).max().unwrap_or(0)];
        let peer = time(count, |at| zstd::decompress(&frames[at].0, &mut buffer[..frames[at].1]))?;
        for (suffix, phrases) in [("", &expanded), (", rules on demand", &on_demand)] {
            let decode = |at: usize| {
                decoder.open_payload(&payloads[at])?;
                decoder.literal_text(phrases, part(texts[at].len())).map(|text| text.last().copied())
            };
            row(&format!("{kernel}{suffix}"), time(count, decode)?, Some(peer))?;
        }
    }
    let base = archive.dictionary_header(number).base;
    if let Some(number @ 1..) = base.or(Some(number)) {
        let stored = archive.stored_dictionary(number)?;
        row("load a base", time(1, |_| Dictionary::load(&stored))?, None)?;
        row("load and expand a base", time(1, |_| Dictionary::load(&stored)?.phrases().map(drop))?, None)?;
    }
    if let Some(layer) = &expanded.layer {
        let stored = archive.stored_dictionary(number)?;
        row("load_layer", time(1, |_| Layer::load(stored.clone()))?, None)?;
        row("unpack_layer", time(1, |_| layer.rules.parts())?, None)?;
        row(
            "unpack_layer and expand_layer",
            time(1, |_| layer.rules.expand(expanded.base.phrases()?))?,
            None,
        )?;
    }
    Ok(())
}

/// Blocks of codewords that share one dictionary, from the middle of the archive on.
fn sample(archive: &Archive) -> Result<Vec<BlockRef>> {
    let mut blocks = Vec::<BlockRef>::new();
    for number in archive.block_count() / 2..archive.block_count() {
        let block = archive.block(number)?;
        let head = block.row.head;
        let is_alike = blocks.first().is_none_or(|first| first.row.head.dictionary == head.dictionary);
        if head.coding.is_codewords() && is_alike && blocks.len() < MAX_BLOCKS {
            blocks.push(block);
        }
    }
    if blocks.is_empty() {
        return Err(Error::invalid("its second half has no block of codewords"));
    }
    Ok(blocks)
}

/// The mean time of `call` for the arguments `0..count`, in the fastest round.
fn time<T>(count: usize, mut call: impl FnMut(usize) -> Result<T>) -> Result<Duration> {
    let mut fastest = Duration::MAX;
    for _ in 0..ROUNDS {
        let start = Instant::now();
        for at in 0..count {
            black_box(call(at)?);
        }
        fastest = fastest.min(start.elapsed());
    }
    Ok(fastest / count as u32)
}
