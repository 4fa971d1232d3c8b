//! Searches a whole file from its start, by streaming it through ripgrep's own reader.
//!
//! This is the fallback for everything that cannot be searched in independent segments: binary and transcoded
//! files, matches that span lines, and very wide context. It gives them exactly ripgrep's behaviour.

use std::cell::{Cell, RefCell};
use std::io::{self, Read};
use std::ops::Range;

use grep_searcher::BinaryDetection;

use super::matcher::Haystack;
use super::options::{Decoding, GrepOptions};
use super::query::{MAX_LINE, Search};
use super::sink::{Emit, Event, Limit, RawLine, Window, searcher};
use crate::codec::head::Coding;
use crate::error::Error;
use crate::search::text::{Bom, TextReader, Unreadable};

/// The number of bytes that are read at each end of a hole whose middle cannot affect the result.
const HOLE_EDGE: u64 = 1 << 18;
/// How much of a hole that is too long to read is searched before giving up, in case that ends the search.
const HUGE_HOLE_PREFIX: u64 = 4 << 20;

/// A range of the file that is left out of the searcher's input.
struct Skip {
    /// Its position in the searcher's input.
    at: u64,
    /// The total length of this skip and all earlier ones.
    total: u64,
    /// Whether it is damaged text. Otherwise it is the middle of a hole.
    damaged: bool,
    /// Whether this skip or an earlier one is damaged text, which makes line numbers unknown.
    after_damage: bool,
}

/// Reports the lines of `file` that start at `from` or later.
pub fn search(search: &Search, text: &mut TextReader, file: &Range<u64>, from: u64, emit: Emit) {
    let options = &search.options;
    let bom = text.bom(file);
    let skips = RefCell::new(Vec::new());
    let (origin, is_transcoded) = match options.ripgrep_flags.decoding {
        Decoding::DetectUtf16 => (file.start + bom.skipped(), bom == Bom::Utf16),
        Decoding::Never => (file.start, false),
        Decoding::From(_) => (file.start, true),
    };
    let zeros_are_text = options.text || (options.ripgrep_flags.multiline && search.pattern.can_span_lines());
    // Each NUL of a binary file ends a line, so a hole is a run of empty lines.
    let wants_empty_lines = search.pattern.is_match(b"") != Some(options.invert);
    let edge = HOLE_EDGE.saturating_add(options.before.max(options.after) as u64);
    let mut reader = SequentialReader {
        text,
        rest: file.clone(),
        buffered: Vec::new(),
        consumed: 0,
        origin,
        from,
        edge: if zeros_are_text || wants_empty_lines { u64::MAX } else { edge },
        holes_are_text: zeros_are_text && !is_transcoded,
        // Transcoding moves offsets by an amount that is not known here.
        skips: (!is_transcoded).then_some(&skips),
        errors: Vec::new(),
        has_failed: false,
    };

    let mut limit = Limit::new(options);
    let mut adjust = |event: Event| match event {
        Event::Line(line) => match correct_position(line, &skips.borrow()) {
            Some(line) if line.offset >= from.saturating_sub(origin) => {
                emit(Event::Line(line)) && limit.count(&line)
            }
            _ => true,
        },
        Event::Binary(at) => {
            emit(Event::Binary(at + last_skip(&skips.borrow(), at).map_or(0, |skip| skip.total)))
        }
        event => emit(event),
    };
    let unlimited = &mut Limit::new(&GrepOptions::default());
    let sink = Window {
        offset: 0,
        number: Some(1),
        wanted: 0..u64::MAX,
        limit: unlimited,
        emit: &mut adjust,
        more: true,
    };
    let mut searcher = searcher(options);
    searcher.heap_limit(Some(MAX_LINE as usize));
    searcher.binary_detection(if options.text {
        BinaryDetection::none()
    } else {
        BinaryDetection::convert(0)
    });
    let last_line = Cell::new((0, 0));
    let not_json = Cell::new(0);
    let first_not_json = Cell::new(None);
    let on_line = |text: &[u8], is_json: bool| {
        let (number, offset) = last_line.get();
        last_line.set((number + 1, offset + text.len() as u64));
        let line = RawLine { number: Some(number + 1), offset, text, is_match: false };
        if !is_json
            && let Some(line) = correct_position(line, &skips.borrow())
            && line.offset >= from.saturating_sub(origin)
            && not_json.replace(not_json.get() + 1) == 0
        {
            first_not_json.set(line.number);
        }
    };
    let searched =
        Haystack::Reader(&mut reader).search(&mut searcher.build(), &search.pattern, &on_line, sink);
    if not_json.get() > 0 {
        emit(Event::NotJson { count: not_json.get(), first_line: first_not_json.get() });
    }
    if searched.is_err() && !reader.has_failed {
        reader.errors.push(too_long());
    }
    for error in reader.errors {
        emit(Event::Failed(error));
    }
}

fn too_long() -> Error {
    Error::invalid(format_args!("a line with its context is longer than the limit of {} MiB", MAX_LINE >> 20))
}

fn last_skip(skips: &[Skip], at: u64) -> Option<&Skip> {
    skips[..skips.partition_point(|skip| skip.at <= at)].last()
}

/// Corrects a line's offset and number for the skips before it. Returns `None` if damage touches the line.
fn correct_position<'a>(mut line: RawLine<'a>, skips: &[Skip]) -> Option<RawLine<'a>> {
    match last_skip(skips, line.offset + line.without_terminator().len() as u64) {
        Some(skip) if skip.damaged && skip.at >= line.offset => return None,
        Some(skip) => {
            line.offset += skip.total;
            line.number = line.number.filter(|_| !skip.after_damage).map(|number| number + skip.total);
        }
        None => {}
    }
    Some(line)
}

/// The contents of a file as an [`io::Read`] that skips damaged text and the middle of holes.
struct SequentialReader<'a, 'b> {
    text: &'a mut TextReader<'b>,
    rest: Range<u64>,
    buffered: Vec<u8>,
    consumed: usize,
    origin: u64,
    /// Damage before this offset has already been reported.
    from: u64,
    /// How many bytes are read at each end of a hole.
    edge: u64,
    holes_are_text: bool,
    skips: Option<&'a RefCell<Vec<Skip>>>,
    errors: Vec<Error>,
    /// An error has occurred that cannot be skipped.
    has_failed: bool,
}

impl SequentialReader<'_, '_> {
    fn skip_to(&mut self, end: u64, damaged: bool) -> bool {
        let Some(mut skips) = self.skips.map(RefCell::borrow_mut) else { return false };
        let (before, after_damage) = skips.last().map_or((0, false), |skip| (skip.total, skip.after_damage));
        let start = std::mem::replace(&mut self.rest.start, end);
        let end = end.min(self.rest.end);
        let at = start.saturating_sub(self.origin + before);
        skips.push(Skip { at, total: before + end - start, damaged, after_damage: after_damage || damaged });
        true
    }

    fn refill(&mut self) -> Result<(), Unreadable> {
        self.buffered.clear();
        self.consumed = 0;
        let head = self.text.locate(self.rest.start)?.row.head;
        let hole = head.start.max(self.origin)..head.end().min(self.rest.end);
        // Fail now, instead of after filling memory up to the limit.
        if head.coding == Coding::Hole
            && self.holes_are_text
            && hole.end.saturating_sub(hole.start) > MAX_LINE
        {
            return Err(Unreadable { range: hole, error: too_long() });
        }
        // A hole can be petabytes long, so reading through one has to be limited.
        let is_read_through = self.edge == u64::MAX || self.skips.is_none();
        if head.coding == Coding::Hole
            && is_read_through
            && self.rest.start.saturating_sub(hole.start) > HUGE_HOLE_PREFIX
            && hole.end - hole.start > MAX_LINE
        {
            let cause = format_args!(
                "this search would have to read all of a hole of more than {} MiB",
                MAX_LINE >> 20
            );
            return Err(Unreadable { range: hole, error: Error::invalid(cause) });
        }
        let middle = hole.start.saturating_add(self.edge)..hole.end.saturating_sub(self.edge);
        if head.coding == Coding::Hole && middle.contains(&self.rest.start) {
            self.skip_to(middle.end, false);
        }
        self.text.append_some(&mut self.rest, &mut self.buffered)
    }
}

impl Read for SequentialReader<'_, '_> {
    /// Always fills the buffer, as reading a file does. Which lines ripgrep prints before a NUL depends on
    /// that.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len()
            && !self.has_failed
            && (self.consumed < self.buffered.len() || !self.rest.is_empty())
        {
            if self.consumed == self.buffered.len()
                && let Err(Unreadable { range, error }) = self.refill()
            {
                let is_new = self.rest.start >= self.from;
                self.has_failed = !(error.is_bad_archive() && self.skip_to(range.end, true));
                if is_new || self.has_failed {
                    self.errors.push(error);
                }
            }
            let count = (&self.buffered[self.consumed..]).read(&mut buffer[filled..])?;
            self.consumed += count;
            filled += count;
        }
        if filled == 0 && self.has_failed { Err(io::ErrorKind::InvalidData.into()) } else { Ok(filled) }
    }
}
