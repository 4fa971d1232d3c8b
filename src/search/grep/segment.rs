//! Searches the lines that start in one segment of a file, independently of the other segments.
//!
//! It first reads the *windows*, which are the runs of whole lines that may match or be context, and then
//! gives each one to ripgrep's searcher. Nothing is reported until all windows are read. So if the file turns
//! out to be binary, or a line is too long, or a block is damaged, the segment can be searched again by
//! another method.

use std::cell::Cell;
use std::ops::Range;

use grep_searcher::{BinaryDetection, Searcher};

use super::matcher::Haystack;
use super::plan::{Coverage, File, Segment};
use super::prefilter::{Prefilter, SharedHits};
use super::query::Search;
use super::sequential;
use super::sink::{Emit, Event, Limit, Window, searcher};
use crate::error::Within;
use crate::read::BlockRef;
use crate::search::text::{Bom, TextReader, Unreadable};

/// The size of ripgrep's buffer. Ripgrep prints no line from a buffer that contains a NUL, so the search has
/// to look this far ahead for one.
const BINARY_LOOKAHEAD: u64 = 64 << 10;
/// With more context lines than this, a file is searched sequentially, since its segments would mostly
/// overlap.
const MAX_CONTEXT: usize = 1000;
/// A block is decoded or scanned whole if the task needs this many bytes of it, or this fraction of it.
const WHOLE_BLOCK_BYTES: u64 = 1 << 20;
const WHOLE_BLOCK_DIVISOR: u64 = 8;

/// Why a segment was not searched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// The main thread must try again, usually because the lines need more memory than a worker thread may
    /// use.
    Retry,
    /// The rest of the file, from this segment on, has to be searched sequentially.
    Sequential,
}

/// Why reading the windows of a segment ended early.
enum Interruption {
    Refused(Refusal),
    Damaged(Unreadable),
}

impl From<Unreadable> for Interruption {
    fn from(gap: Unreadable) -> Interruption {
        Interruption::Damaged(gap)
    }
}

/// The searcher and the buffers of one thread.
pub struct Worker<'a> {
    search: &'a Search,
    pub text: TextReader<'a>,
    prefilter: Option<Prefilter<'a>>,
    searcher: Searcher,
    /// The maximum total size of the windows of one segment.
    budget: u64,
    /// The sorted ranges of the text that the current task reads, with small gaps closed.
    pub covered: Vec<Range<u64>>,
    pub coverage: Coverage,
    /// The text of all windows, concatenated.
    bytes: Vec<u8>,
    /// Each window's range of the text, and the number of newlines in the archive before it.
    windows: Vec<(Range<u64>, Option<u64>)>,
    /// Where the file's text starts after any byte-order mark, and the number of newlines before that.
    origin: Option<(u64, Option<u64>)>,
}

impl<'a> Worker<'a> {
    pub fn new(
        search: &'a Search,
        hits: Option<&'a SharedHits>,
        text: TextReader<'a>,
        budget: u64,
    ) -> Worker<'a> {
        let mut searcher = searcher(&search.options);
        Worker {
            search,
            text,
            prefilter: hits.map(SharedHits::prefilter),
            searcher: searcher.binary_detection(BinaryDetection::none()).bom_sniffing(false).build(),
            budget,
            covered: Vec::new(),
            coverage: Coverage::Dense,
            bytes: Vec::new(),
            windows: Vec::new(),
            origin: None,
        }
    }

    /// Reports the segment's lines. A refusal comes with the offset from which no lines were reported.
    pub fn segment(&mut self, segment: &Segment, emit: Emit) -> Result<(), (Refusal, u64)> {
        let options = &self.search.options;
        let whole = segment.file.range.clone();
        let is_wide = options.before.max(options.after) > MAX_CONTEXT && segment.range != whole;
        if segment.file.candidates.is_empty() {
            return Ok(());
        } else if is_wide || self.search.is_sequential() {
            return Err((Refusal::Sequential, segment.range.start));
        }
        // A stack of the remaining work: ranges with no known damage, and the errors to report between them.
        let mut left = vec![Ok(whole.clone())];
        let mut limit = Limit::new(options);
        self.origin = None;
        while let Some(next) = left.pop() {
            let intact: Range<u64> = match next {
                Ok(intact) => intact,
                Err(error) => {
                    if emit(Event::Failed(error)) {
                        continue;
                    }
                    break;
                }
            };
            let own = segment.range.start.max(intact.start)..segment.range.end.min(intact.end);
            match self.read_windows(&segment.file, &intact, own.clone()) {
                Ok(own) if self.report(&whole, &intact, own.clone(), &mut limit, emit) => {}
                Ok(_) => break,
                Err(Interruption::Refused(refusal)) => return Err((refusal, own.start)),
                Err(Interruption::Damaged(Unreadable { range, error })) => {
                    let start = range.start.max(intact.start);
                    let fatal = !error.is_bad_archive();
                    if !fatal {
                        left.push(Ok(range.end.min(intact.end)..intact.end));
                    }
                    if fatal || segment.range.contains(&start) {
                        left.push(Err(error));
                    }
                    left.push(Ok(intact.start..start));
                }
            }
        }
        Ok(())
    }

    /// Reports the file's lines that start at `from` or later, reading all of it in order.
    pub fn sequential(&mut self, segment: &Segment, from: u64, emit: Emit) {
        self.bytes = Vec::new();
        self.text.plan(segment.file.range.clone(), 0);
        sequential::search(self.search, &mut self.text, &segment.file.range, from, emit);
    }

    /// Reads the windows for the lines that start in `own`, and returns the range that those lines cover.
    /// `intact` is the surrounding part of the file in which no damage is known.
    fn read_windows(
        &mut self,
        file: &File,
        intact: &Range<u64>,
        own: Range<u64>,
    ) -> Result<Range<u64>, Interruption> {
        self.bytes.clear();
        self.windows.clear();
        let options = &self.search.options;
        let text = &mut self.text;
        let start =
            if own.start > intact.start { text.forward(own.start - 1..own.end, 0)? } else { own.start };
        if start >= own.end {
            return Ok(0..0);
        }
        let end = if own.end < intact.end { text.forward(own.end - 1..intact.end, 0)? } else { own.end };
        // A match outside the segment may have context inside it.
        let mut reach = start..end;
        if options.after > 0 {
            reach.start = text.backward(intact.start..start, options.after)?;
        }
        if options.before > 0 {
            reach.end = text.forward(end..intact.end, options.before - 1)?;
        }
        for candidate in file.candidates_in(reach.clone()) {
            // A line at the edge of a candidate may have its literal outside.
            let mut at = candidate.start;
            if at > reach.start {
                self.add_window(&file.range, &reach, at..at + 1)?;
            }
            while at < candidate.end {
                let block_ref = self.text.locate(at)?;
                let part = at..block_ref.row.head.end().min(candidate.end);
                for mark in self.marks(&block_ref, part.clone(), at > reach.start) {
                    self.add_window(&file.range, &reach, mark)?;
                }
                at = part.end;
            }
            if at < reach.end {
                self.add_window(&file.range, &reach, at - 1..at)?;
            }
        }
        if !options.text && self.windows.last().is_some_and(|window| window.0.end + BINARY_LOOKAHEAD > end) {
            let ahead = self.text.read(end..intact.end.min(end + BINARY_LOOKAHEAD)).unwrap_or_default();
            if memchr::memchr(0, &ahead).is_some() {
                return Err(Interruption::Refused(Refusal::Sequential));
            }
        }
        Ok(start..end)
    }

    /// The ranges in `part` of a block that may hold a match. If `joined` is set, the text before `part` is
    /// searched too, so a match may start there.
    fn marks(&mut self, block_ref: &BlockRef, part: Range<u64>, joined: bool) -> Vec<Range<u64>> {
        let head = block_ref.row.head;
        let near = &self.covered[self.covered.partition_point(|range| range.end <= head.start)..];
        let overlaps = near.iter().take_while(|range| range.start < head.end());
        let wanted: u64 = overlaps.map(|range| range.end.min(head.end()) - range.start.max(head.start)).sum();
        let needs_whole_block = wanted >= (head.len / WHOLE_BLOCK_DIVISOR).min(WHOLE_BLOCK_BYTES);
        let run_end = near.first().map_or(0, |range| range.end);
        let mut found = Vec::new();
        self.text.plan(0..0, 0);
        match &mut self.prefilter {
            Some(prefilter)
                if prefilter.is_forced() || (needs_whole_block && self.coverage == Coverage::Dense) =>
            {
                if joined && prefilter.enters(&mut self.text, block_ref) {
                    found.push(part.start..part.start + 1);
                }
                let marks = prefilter.marks(&mut self.text, block_ref);
                let later = &marks[marks.partition_point(|mark| mark.end <= part.start)..];
                let inside = later.iter().take_while(|mark| mark.start < part.end);
                found.extend(inside.map(|mark| mark.start.max(part.start)..mark.end.min(part.end)));
                if marks.first() != Some(&(head.start..head.end())) {
                    return found;
                }
            }
            _ => found.push(part),
        }
        if needs_whole_block {
            self.text.plan(head.range(), run_end);
        }
        found
    }

    /// Adds the lines that `mark` touches, and their context, to the windows.
    fn add_window(
        &mut self,
        file: &Range<u64>,
        reach: &Range<u64>,
        mark: Range<u64>,
    ) -> Result<(), Interruption> {
        let options = &self.search.options;
        let done = self.windows.last().map_or(reach.start, |window| window.0.end);
        if done == reach.end || (mark.end <= done && options.after == 0) {
            return Ok(());
        }
        if self.origin.is_none() {
            self.origin = Some(self.find_origin(file)?);
        }
        let start = self.text.backward(done..mark.start, options.before)?;
        // The end of the last line is found afterwards, so that blocks are opened in order and only once.
        self.append(start..mark.end)?;
        let end = if mark.end == reach.end {
            reach.end
        } else {
            self.text.forward(mark.end - 1..reach.end, options.after)?
        };
        self.append(mark.end.max(done)..end)
    }

    fn append(&mut self, mut range: Range<u64>) -> Result<(), Interruption> {
        if range.is_empty() {
            return Ok(());
        }
        let more = range.end - range.start;
        if more > self.budget - self.bytes.len() as u64 || self.bytes.try_reserve(more as usize).is_err() {
            return Err(Interruption::Refused(Refusal::Retry));
        }
        match self.windows.last_mut() {
            Some((last, _)) if last.end == range.start => last.end = range.end,
            _ => {
                let newlines = self.newlines_before(range.start);
                self.windows.push((range.clone(), newlines));
            }
        }
        while !range.is_empty() {
            let known = self.bytes.len();
            self.text.append_some(&mut range, &mut self.bytes)?;
            if !self.search.options.text && memchr::memchr(0, &self.bytes[known..]).is_some() {
                return Err(Interruption::Refused(Refusal::Sequential));
            }
        }
        Ok(())
    }

    fn find_origin(&mut self, file: &Range<u64>) -> Result<(u64, Option<u64>), Interruption> {
        match self.text.bom(file) {
            Bom::Utf16 => Err(Interruption::Refused(Refusal::Sequential)),
            bom => Ok((file.start + bom.skipped(), self.newlines_before(file.start))),
        }
    }

    fn newlines_before(&mut self, at: u64) -> Option<u64> {
        let TextReader { archive, cursor, .. } = &mut self.text;
        if self.search.options.line_numbers { cursor.ranges.newlines_before(archive, at).ok() } else { None }
    }

    /// Searches the windows, and reports the lines that start in `own`. Returns whether more lines are
    /// wanted.
    fn report(
        &mut self,
        file: &Range<u64>,
        intact: &Range<u64>,
        own: Range<u64>,
        limit: &mut Limit,
        emit: Emit,
    ) -> bool {
        let Some((origin, newlines_before_file)) = self.origin else { return true };
        let mut rest = &self.bytes[..];
        let mut wants_more = true;
        let not_json = Cell::new(0);
        let first_not_json = Cell::new(0);
        for (range, newlines) in &self.windows {
            let (mut bytes, later) = rest.split_at((range.end - range.start) as usize);
            let mut start = range.start;
            rest = later;
            let mut number =
                newlines.zip(newlines_before_file).and_then(|(here, file)| (here + 1).checked_sub(file));
            // A line that is cut by damage is left out.
            if range.end == intact.end && intact.end < file.end {
                bytes = &bytes[..memchr::memrchr(b'\n', bytes).map_or(0, |newline| newline + 1)];
            }
            let mut skip = origin.saturating_sub(start) as usize;
            if start == intact.start && intact.start > file.start {
                skip = memchr::memchr(b'\n', bytes).map_or(bytes.len(), |newline| newline + 1);
                number = number.map(|number| number + 1);
            }
            bytes = bytes.get(skip..).unwrap_or_default();
            start += skip as u64;
            let wanted = own.start.saturating_sub(origin)..own.end.saturating_sub(origin);
            let on_line = |line: &[u8], is_json: bool| {
                let offset = start + (line.as_ptr().addr() - bytes.as_ptr().addr()) as u64;
                if !is_json && own.contains(&offset) && not_json.replace(not_json.get() + 1) == 0 {
                    first_not_json.set(offset);
                }
            };
            let mut window =
                Window { offset: start.saturating_sub(origin), number, wanted, limit, emit, more: true };
            let searched = Haystack::Slice(bytes)
                .search(&mut self.searcher, &self.search.pattern, &on_line, &mut window)
                .in_part("search");
            if !window.more || searched.is_err_and(|error| !emit(Event::Failed(error))) {
                wants_more = false;
                break;
            }
        }
        if not_json.get() > 0 {
            let first_line = self.line_number(file, first_not_json.get());
            wants_more &= emit(Event::NotJson { count: not_json.get(), first_line });
        }
        wants_more
    }

    /// The number of the line of `file` that starts at `offset` of the text, unless damage hides it.
    fn line_number(&mut self, file: &Range<u64>, offset: u64) -> Option<u64> {
        let TextReader { archive, cursor, .. } = &mut self.text;
        let before_file = cursor.ranges.newlines_before(archive, file.start).ok()?;
        (cursor.ranges.newlines_before(archive, offset).ok()? + 1).checked_sub(before_file)
    }
}
