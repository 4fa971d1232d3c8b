//! A page holds the filters of consecutive groups. They are stored transposed, so that a query reads a few
//! short slices instead of every filter.

use std::ops::Range;

use super::grams::{GRAM_LENS, RANKS, UNIT, WIDTH};
use super::group::{Filter, FilterHeader};
use crate::error::{Error, Result};

/// The most filters in a page.
pub const MAX_FILTERS: usize = 4096;
/// The most units that a page can cover.
pub const MAX_UNITS: usize = MAX_FILTERS * u8::MAX as usize;
/// A frame holds as many slices as fit in this many bytes.
const FRAME_LEN: usize = 4096;
/// The stored size of a filter's header.
const FILTER_HEADER_LEN: usize = 5;

/// The text that a page covers, and the page's layout. Frame 0 holds the headers of the filters. The other
/// frames hold slices: slice `i` consists of byte `i` of every filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub start: u64,
    pub units: usize,
    pub filters: usize,
}

impl Shape {
    pub fn text(&self) -> Range<u64> {
        self.start..self.start + self.units as u64 * UNIT as u64
    }

    /// Parses the filter headers in the page's first frame, and checks them against this shape.
    pub fn filter_headers(&self, payload: &[u8]) -> Result<Vec<FilterHeader>> {
        match read_filter_headers(payload)? {
            (headers, found) if found == (Shape { start: 0, ..*self }) => Ok(headers),
            _ => Err(Error::damaged("a page of filters does not match its description in the index")),
        }
    }

    fn slices_in_frame(&self) -> usize {
        FRAME_LEN / self.filters
    }

    pub fn frames(&self) -> usize {
        1 + WIDTH.div_ceil(self.slices_in_frame())
    }

    /// Returns the total length of the payloads before this frame.
    pub fn bytes_before(&self, frame: usize) -> usize {
        let Some(frames) = frame.checked_sub(1) else { return 0 };
        (FILTER_HEADER_LEN + (frames * self.slices_in_frame()).min(WIDTH)) * self.filters
    }

    /// Returns the frame that holds a slice, and the slice's range in that frame's payload.
    pub fn find_slice(&self, slice: usize) -> (usize, Range<usize>) {
        let start = slice % self.slices_in_frame() * self.filters;
        (1 + slice / self.slices_in_frame(), start..start + self.filters)
    }
}

pub struct Page {
    pub shape: Shape,
    /// The payloads of its frames, concatenated.
    pub bytes: Vec<u8>,
}

impl Page {
    /// Builds a page from the filters of consecutive groups, the last of which ends at `end` in the text.
    pub(super) fn new(end: u64, filters: &[Filter]) -> Page {
        let mut bytes = Vec::with_capacity((FILTER_HEADER_LEN + WIDTH) * filters.len());
        for Filter { header, .. } in filters {
            bytes.extend([header.units, header.gram_len, header.flags]);
            bytes.extend(header.density.to_le_bytes());
        }
        for slice in 0..WIDTH {
            bytes.extend(filters.iter().map(|filter| filter.bits[slice]));
        }
        let units = units(filters.iter().map(|filter| &filter.header));
        Page { shape: Shape { start: end - (units * UNIT) as u64, units, filters: filters.len() }, bytes }
    }

    pub fn payload(&self, frame: usize) -> &[u8] {
        &self.bytes[self.shape.bytes_before(frame)..self.shape.bytes_before(frame + 1)]
    }
}

fn units<'a>(headers: impl IntoIterator<Item = &'a FilterHeader>) -> usize {
    headers.into_iter().map(|header| usize::from(header.units)).sum()
}

/// Parses a page's first frame. Returns the filter headers and the page's shape, with 0 as its start.
pub fn read_filter_headers(payload: &[u8]) -> Result<(Vec<FilterHeader>, Shape)> {
    let mut all = Vec::<FilterHeader>::new();
    for &[units, gram_len, flags, low, high] in payload.as_chunks::<FILTER_HEADER_LEN>().0 {
        let density = u16::from_le_bytes([low, high]);
        let continues_group =
            |last: &FilterHeader| (last.gram_len, last.flags) == (gram_len, flags) && last.density <= density;
        if !GRAM_LENS.contains(&gram_len) || density > 2 * RANKS {
            return Err(Error::damaged("a filter's n-gram length or density is out of range"));
        } else if units == 0 && !all.last().is_some_and(continues_group) {
            return Err(Error::damaged("the filters of a group are not contiguous"));
        }
        all.push(FilterHeader { units, gram_len, flags, density });
    }
    let shape = Shape { start: 0, units: units(&all), filters: all.len() };
    Ok((all, shape))
}
