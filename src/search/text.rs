//! Reads the archive's text for a search. It reads small pages to find the ends of lines without decoding
//! whole blocks, and it reports exactly which range is damaged, so that the search can continue after it.

use std::ops::Range;

use memchr::{memchr_iter, memrchr_iter};

use crate::codec::head::{Coding, Origin};
use crate::error::Error;
use crate::read::cursor::Cursor;
use crate::read::{Archive, BlockRef};

/// The size of a page. It is at most the distance between checkpoints, so reading a page is one short decode.
const PAGE_LEN: u64 = 1024;
/// The most bytes that one call of [`TextReader::append_some`] appends.
const MAX_APPEND_LEN: u64 = 1 << 20;

/// A range of the text that cannot be read, with the reason.
pub struct Unreadable {
    pub range: Range<u64>,
    pub error: Error,
}

/// The byte-order mark that a file starts with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bom {
    None,
    Utf8,
    Utf16,
}

impl Bom {
    pub fn of(start: &[u8]) -> Bom {
        match start {
            [0xef, 0xbb, 0xbf, ..] => Bom::Utf8,
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Bom::Utf16,
            _ => Bom::None,
        }
    }

    /// The number of bytes to skip before the first line. A UTF-16 mark is removed by transcoding instead.
    pub fn skipped(self) -> u64 {
        if self == Bom::Utf8 { 3 } else { 0 }
    }
}

#[derive(Default)]
struct Page {
    start: u64,
    bytes: Vec<u8>,
}

pub struct TextReader<'a> {
    pub archive: &'a Archive,
    pub cursor: &'a mut Cursor,
    /// The text that is read with the cursor. All other text is read in ranges.
    in_order: Range<u64>,
    /// An LRU cache, with the most recently used page first. Finding both ends of a line and then reading it
    /// uses the same pages.
    pages: [Page; 3],
}

impl<'a> TextReader<'a> {
    pub fn new(archive: &'a Archive, cursor: &'a mut Cursor) -> TextReader<'a> {
        TextReader { archive, cursor, in_order: 0..0, pages: Default::default() }
    }

    /// Declares that all of `range` is about to be read in order, as part of a run that ends at `run_end`.
    /// This replaces any earlier declaration.
    pub fn plan(&mut self, range: Range<u64>, run_end: u64) {
        self.cursor.plan(range.start..run_end.max(range.end));
        self.in_order = range;
    }

    /// Fills `out` with the text from `offset` on.
    pub fn fill(&mut self, offset: u64, out: &mut [u8]) -> Result<(), Error> {
        let last = offset + (out.len() as u64).saturating_sub(1);
        let is_decoded = self.cursor.has_decoded(offset) && self.cursor.has_decoded(last);
        if is_decoded || self.in_order.contains(&offset) {
            self.cursor.read(self.archive, offset, out)
        } else {
            self.cursor.ranges.read(self.archive, offset, out)
        }
    }

    /// The block that holds `at`.
    pub fn locate(&self, at: u64) -> Result<BlockRef, Unreadable> {
        self.archive.block_at(at).map_err(|error| Unreadable { range: self.archive.page_range(at), error })
    }

    /// Returns the start and the bytes of the page that holds `at`.
    fn page(&mut self, at: u64) -> Result<(u64, &[u8]), Unreadable> {
        let found = self.pages.iter().position(|page| at.wrapping_sub(page.start) < page.bytes.len() as u64);
        self.pages[..=found.unwrap_or(2)].rotate_right(1);
        if found.is_none() {
            let mut bytes = std::mem::take(&mut self.pages[0].bytes);
            self.pages[0] = Page { start: self.read_page(at, &mut bytes)?, bytes };
        }
        Ok((self.pages[0].start, &self.pages[0].bytes))
    }

    /// Reads the page that holds `at`, and returns its start. A page never crosses the edge of a
    /// back-reference, so it depends only on the blocks that the byte at `at` depends on.
    fn read_page(&mut self, at: u64, bytes: &mut Vec<u8>) -> Result<u64, Unreadable> {
        let block_ref = self.locate(at)?;
        let head = block_ref.row.head;
        let unreadable = |range: &Range<u64>, error| Unreadable {
            range: head.start + range.start..head.start + range.end,
            error,
        };
        let at = at - head.start;
        let mut run = 0..head.len;
        self.cursor
            .ranges
            .current
            .load_outline(self.archive, &block_ref)
            .map_err(|error| unreadable(&run, error))?;
        let mut stored_at = at;
        if head.coding != Coding::Hole {
            let outline = &self.cursor.ranges.current.block.outline;
            let (origin, ahead) = outline.origin(at as usize);
            let last = outline.back_references
                [..outline.back_references.partition_point(|reference| reference.at as u64 <= at)]
                .last();
            let start;
            (start, stored_at) = match origin {
                Origin::Literal(own) => {
                    (last.map_or(0, |reference| reference.at + reference.len), own as u64)
                }
                Origin::BackReference(_) => (last.map_or(0, |reference| reference.at), at),
            };
            run = start as u64..at + ahead as u64;
        }
        let start = at.saturating_sub(stored_at % PAGE_LEN).max(run.start);
        bytes.resize((run.end.min(at + PAGE_LEN - stored_at % PAGE_LEN) - start) as usize, 0);
        self.fill(head.start + start, bytes).map_err(|error| unreadable(&run, error))?;
        Ok(head.start + start)
    }

    /// Appends a prefix of `range`, which must not be empty, to `out`, and advances `range` past that prefix.
    pub fn append_some(&mut self, range: &mut Range<u64>, out: &mut Vec<u8>) -> Result<(), Unreadable> {
        let known = out.len();
        if range.end - range.start > 2 * PAGE_LEN {
            let block_ref = self.locate(range.start)?;
            let head = block_ref.row.head;
            let len = (range.end.min(head.end()) - range.start).min(MAX_APPEND_LEN);
            out.resize(known + len as usize, 0);
            if self.fill(range.start, &mut out[known..]).is_ok() {
                range.start += len;
                return Ok(());
            }
            // Retry with a single page, to find out exactly which range is damaged.
            out.truncate(known);
        }
        let (start, page) = self.page(range.start)?;
        let end = range.end.min(start + page.len() as u64);
        out.extend_from_slice(&page[(range.start - start) as usize..(end - start) as usize]);
        range.start = end;
        Ok(())
    }

    pub fn read(&mut self, mut range: Range<u64>) -> Result<Vec<u8>, Unreadable> {
        let mut bytes = Vec::new();
        while !range.is_empty() {
            self.append_some(&mut range, &mut bytes)?;
        }
        Ok(bytes)
    }

    /// The byte-order mark of a file. If its start is damaged, it is assumed to have none.
    pub fn bom(&mut self, file: &Range<u64>) -> Bom {
        Bom::of(&self.read(file.start..file.end.min(file.start + 3)).unwrap_or_default())
    }

    /// The offset after the `nth` newline of the range, counting from 0, or the range's end if it has too
    /// few.
    pub fn forward(
        &mut self,
        Range { mut start, end }: Range<u64>,
        mut nth: usize,
    ) -> Result<u64, Unreadable> {
        while start < end {
            let head = self.locate(start)?.row.head;
            if head.newlines == 0 {
                start = head.end();
                continue;
            }
            let (first, page) = self.page(start)?;
            for newline in memchr_iter(b'\n', &page[(start - first) as usize..]) {
                let Some(fewer) = nth.checked_sub(1) else { return Ok(end.min(start + newline as u64 + 1)) };
                nth = fewer;
            }
            start = first + page.len() as u64;
        }
        Ok(end)
    }

    /// The offset after the `nth` newline of the range, counting backwards from 0, or the range's start if it
    /// has too few.
    pub fn backward(
        &mut self,
        Range { start, mut end }: Range<u64>,
        mut nth: usize,
    ) -> Result<u64, Unreadable> {
        while start < end {
            let head = self.locate(end - 1)?.row.head;
            if head.newlines == 0 {
                end = head.start;
                continue;
            }
            let (first, page) = self.page(end - 1)?;
            for newline in memrchr_iter(b'\n', &page[..(end - first) as usize]) {
                let Some(fewer) = nth.checked_sub(1) else {
                    return Ok(start.max(first + newline as u64 + 1));
                };
                nth = fewer;
            }
            end = first;
        }
        Ok(start)
    }
}
