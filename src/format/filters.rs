//! Writes the pages of the search index as frames, and the list of them that ends a tier root.

use std::io::{self, Write};
use std::ops::Range;

use super::frame::{FrameKind, FrameWriter, HEADER_LEN, Place};
use super::pages::{put_place, read_place};
use crate::codec::bits::varint::{self, Cursor};
use crate::codec::head::MAX_TEXT_LEN;
use crate::error::{Error, Result};
use crate::search::index::page::{self, MAX_FILTERS, MAX_UNITS, Page, Shape};

/// The location and shape of a page of the search index, as a tier root lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FilterRef {
    pub offset: u64,
    pub shape: Shape,
}

impl FilterRef {
    /// Returns where a range of the page's frames lies in the archive.
    pub fn place(&self, frames: Range<usize>) -> Place {
        let before = |frame| self.shape.bytes_before(frame) + frame * HEADER_LEN;
        Place {
            offset: self.offset + before(frames.start) as u64,
            len: (before(frames.end) - before(frames.start)) as u32,
        }
    }

    /// Returns where the whole page lies in the archive.
    pub fn whole(&self) -> Place {
        self.place(0..self.shape.frames())
    }
}

pub fn write_page<W: Write>(page: &Page, frames: &mut FrameWriter<W>) -> io::Result<FilterRef> {
    let offset = frames.offset;
    for frame in 0..page.shape.frames() {
        frames.write(FrameKind::Filter, page.payload(frame))?;
    }
    Ok(FilterRef { offset, shape: page.shape })
}

/// Appends the list of pages to the payload of a root. `last_end` is the end of the last place in that
/// payload.
pub fn write_list(out: &mut Vec<u8>, pages: &[FilterRef], last_end: &mut u64) {
    varint::put(out, pages.len() as u64);
    for page in pages {
        put_place(out, page.whole(), last_end);
        varint::put(out, page.shape.start);
        varint::put(out, page.shape.units as u64);
        varint::put(out, page.shape.filters as u64);
    }
}

/// Reads a list of `count` pages from the root that lies at `offset`.
pub fn read_list(cursor: &mut Cursor, count: u64, last_end: &mut u64, offset: u64) -> Result<Vec<FilterRef>> {
    let mut pages = Vec::new();
    for _ in 0..count {
        let place = read_place(cursor, last_end, offset)?;
        let start = cursor.at_most(MAX_TEXT_LEN, "a filter's start")?;
        let units = cursor.count(MAX_UNITS, "the units in a page of filters")?;
        let filters = cursor.count(MAX_FILTERS, "the filters in a page")?;
        let page = FilterRef { offset: place.offset, shape: Shape { start, units, filters } };
        if units == 0 || filters == 0 || page.whole() != place {
            return Err(Error::damaged("a page of filters has the wrong length"));
        }
        pages.push(page);
    }
    Ok(pages)
}

/// Finds the undamaged pages during a sequential scan of an archive's frames, without keeping their bytes.
#[derive(Default)]
pub struct PageFinder {
    /// The current page, and how many of its frames have been seen.
    open: Option<(FilterRef, usize)>,
    /// The complete pages, by offset. Their frames do not say which text they cover, so each has 0 as its
    /// start.
    found: Vec<FilterRef>,
}

impl PageFinder {
    /// Adds the next filter frame whose checksum is correct.
    pub fn add(&mut self, place: Place, payload: &[u8]) {
        match self.open.take() {
            Some((page, frames)) if page.place(frames..frames + 1) == place => {
                if frames + 1 == page.shape.frames() {
                    self.found.push(page);
                } else {
                    self.open = Some((page, frames + 1));
                }
            }
            _ => {
                let Ok((_, shape)) = page::read_filter_headers(payload) else { return };
                let page = FilterRef { offset: place.offset, shape };
                if (1..=MAX_FILTERS).contains(&shape.filters) && page.place(0..1) == place {
                    self.open = Some((page, 1));
                }
            }
        }
    }

    /// Returns whether all the frames of this page have been seen.
    pub fn has(&self, page: &FilterRef) -> bool {
        let found = self.found.binary_search_by_key(&page.offset, |found| found.offset);
        found.is_ok_and(|index| self.found[index].shape == Shape { start: 0, ..page.shape })
    }
}

/// Sorts pages by the text that they cover. If two overlap, the one that was written later is kept.
pub fn resolve_overlaps(pages: &mut Vec<FilterRef>) {
    pages.sort_by_key(|page| page.shape.start);
    pages.dedup_by(|next, last| {
        let overlaps = next.shape.start < last.shape.text().end;
        if overlaps && next.offset > last.offset {
            *last = *next;
        }
        overlaps
    });
}
