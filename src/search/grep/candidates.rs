//! Asks the search index which parts of a file have to be read.

use std::ops::Range;

use super::repeats;
use crate::error::{Result, Within};
use crate::read::Archive;
use crate::read::cursor::Cursor;
use crate::search::index::duplicates::Repeat;
use crate::search::index::flags;
use crate::search::index::grams::UNIT;
use crate::search::index::query::IndexQuery;
use crate::search::text::{Bom, TextReader};
use crate::util::ranges;

/// Marks a unit that may hold a match. It is a bit that the unit's flags do not use.
const WANTED: u8 = 0x80;

/// A search is sparse if fewer than one in this many units may hold a match.
const SPARSE_RATIO: usize = 12;
/// The number of units after a file's start that are checked in advance, for the sake of the files that
/// follow.
const LOOKAHEAD_UNITS: usize = 64;

pub struct Candidates<'a> {
    archive: &'a Archive,
    index_query: &'a IndexQuery,
    /// For each page of the search index that has been queried: the flags of its units, with [`WANTED`]
    /// added.
    answers: Vec<Option<Vec<u8>>>,
    /// A range of the text in which no file has to be read. The next files usually lie in it.
    ruled_out: Range<u64>,
    /// Whether the page that was queried last is sparse.
    is_sparse: bool,
    is_silent: bool,
    has_warned: bool,
    cursor: Cursor,
}

/// What the search index says about one file.
#[derive(Default)]
struct Findings {
    /// The ranges that may hold a match or a NUL.
    ranges: Vec<Range<u64>>,
    may_match: bool,
    /// The starts of those queried ranges that may begin with a UTF-16 byte-order mark.
    byte_order_marks: Vec<u64>,
}

impl Findings {
    fn add_unfiltered(&mut self, range: Range<u64>) {
        self.may_match = true;
        self.ranges.push(range);
    }
}

impl<'a> Candidates<'a> {
    pub fn new(archive: &'a Archive, index_query: &'a IndexQuery, is_silent: bool) -> Candidates<'a> {
        let answers = vec![None; archive.filters().len()];
        Candidates {
            archive,
            index_query,
            answers,
            ruled_out: 0..0,
            is_sparse: false,
            is_silent,
            has_warned: false,
            cursor: Cursor::default(),
        }
    }

    /// Whether a file may hold a match. Unlike [`Candidates::of`], this reads none of the text.
    pub fn may_match(&mut self, file: &Range<u64>) -> Result<bool> {
        self.look_up(file).map(|(ranges, may_be_utf16)| may_be_utf16 || !ranges.is_empty())
    }

    /// The sorted, disjoint ranges of a file that have to be read. Every match starts in one of them. If
    /// there are any, they also hold every NUL, since that changes how matches are reported.
    pub fn of(&mut self, file: &Range<u64>) -> Result<Vec<Range<u64>>> {
        let (ranges, may_be_utf16) = self.look_up(file)?;
        // The filters were built from the stored bytes, and say nothing about the transcoded text.
        if may_be_utf16 && TextReader::new(self.archive, &mut self.cursor).bom(file) == Bom::Utf16 {
            return Ok(vec![file.clone()]);
        }
        Ok(ranges)
    }

    /// The ranges to read if the file is not UTF-16, and whether it may be UTF-16.
    fn look_up(&mut self, file: &Range<u64>) -> Result<(Vec<Range<u64>>, bool)> {
        if self.ruled_out.start <= file.start && file.end <= self.ruled_out.end {
            return Ok((Vec::new(), false));
        }
        let mut found = Findings::default();
        for gap in self.query_filters(file.clone(), file.start, &mut found)? {
            let repeats = repeats::find(self.archive, gap.clone(), file.end);
            for unfiltered in ranges::gaps(repeats.iter().map(|repeat| repeat.text.clone()), gap) {
                found.add_unfiltered(unfiltered);
            }
            for Repeat { text, target } in repeats {
                let target = target..target + (text.end - text.start);
                for unfiltered in self.query_filters(target, text.start, &mut found)? {
                    found.add_unfiltered(unfiltered);
                }
            }
        }
        if !found.may_match {
            found.ranges.clear();
        }
        ranges::join(&mut found.ranges, 0);
        Ok((found.ranges, found.byte_order_marks.contains(&file.start)))
    }

    /// Queries the filters that cover `range`, and returns the parts of it that none covers. All results are
    /// shifted as if `range` started at `position`, which is later if it is the target of a back-reference.
    fn query_filters(
        &mut self,
        range: Range<u64>,
        position: u64,
        found: &mut Findings,
    ) -> Result<Vec<Range<u64>>> {
        let shift = position - range.start;
        let shifted = |part: Range<u64>| part.start + shift..part.end + shift;
        let pages = self.archive.filters();
        let overlapping = pages.partition_point(|page| page.shape.text().end <= range.start)
            ..pages.partition_point(|page| page.shape.start < range.end);
        for page in overlapping.clone() {
            let text = pages[page].shape.text();
            let first = (range.start.saturating_sub(text.start) / UNIT as u64) as usize;
            let start_of = |unit: usize| text.start + unit as u64 * UNIT as u64;
            let starts = (start_of(first)..text.end.min(range.end)).step_by(UNIT);
            let units = &self.answer(page)?[first..];
            for (start, &flags) in starts.zip(units) {
                let part = shifted(start.max(range.start)..range.end.min(start + UNIT as u64));
                found.may_match |= flags & WANTED != 0;
                if start <= range.start && flags & flags::UTF16 != 0 {
                    found.byte_order_marks.push(position);
                }
                if flags & (WANTED | flags::NUL) != 0 {
                    found.ranges.push(part);
                }
            }
            let idle =
                units.iter().take(LOOKAHEAD_UNITS).take_while(|&flags| flags & (WANTED | flags::UTF16) == 0);
            self.ruled_out = start_of(first)..start_of(first + idle.count());
        }
        let covered = pages[overlapping].iter().map(|page| page.shape.text());
        Ok(ranges::gaps(covered, range.clone()).into_iter().map(shifted).collect())
    }

    /// Whether so little is left to read that decoding it is faster than computing the effects of
    /// dictionaries.
    pub fn is_sparse(&self) -> bool {
        self.is_sparse
    }

    fn answer(&mut self, page: usize) -> Result<&[u8]> {
        let archive = self.archive;
        let listed = &self.archive.filters()[page];
        if self.answers[page].is_none() {
            let answer = match archive
                .query_filter_page(listed, self.index_query)
                .in_part("search index")
                .within(archive.name())
            {
                Ok(units) => {
                    let wanted = units.iter().filter(|unit| unit.1).count();
                    if !self.is_silent {
                        log::info!("{wanted} of {} units of text may match", units.len());
                    }
                    let mark = |(flags, is_wanted)| if is_wanted { flags | WANTED } else { flags & !WANTED };
                    units.into_iter().map(mark).collect()
                }
                Err(error) if error.is_bad_archive() => {
                    if !self.is_silent && !std::mem::replace(&mut self.has_warned, true) {
                        log::warn!("{error}; searching without it; `vfar index` repairs it");
                    }
                    vec![WANTED; listed.shape.units]
                }
                Err(error) => return Err(error),
            };
            self.is_sparse =
                answer.iter().filter(|&&flags| flags & WANTED != 0).count() * SPARSE_RATIO < answer.len();
            self.answers[page] = Some(answer);
        }
        Ok(self.answers[page].as_deref().unwrap_or_default())
    }
}
