//! The filters of many groups in a row, transposed, so that a question reads a few slices and not them all.

use std::ops::Range;

use super::grams::{GRAM_LENS, RANKS, UNIT, WIDTH};
use super::group::{Filter, Terms};
use crate::error::{Error, Result};

pub const MAX_FILTERS: usize = 4096;
pub const MAX_UNITS: usize = MAX_FILTERS * u8::MAX as usize;
/// A frame has as many slices as fit in this.
const FRAME_LEN: usize = 4096;
const TERMS_LEN: usize = 5;

/// Which text a page stands for, and how it is laid out. Frame 0 has the filters' terms. The others have slices:
/// slice `i` is byte `i` of every filter.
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

    /// The terms in the page's first frame.
    pub fn terms(&self, payload: &[u8]) -> Result<Vec<Terms>> {
        match read_terms(payload)? {
            (terms, found) if found == (Shape { start: 0, ..*self }) => Ok(terms),
            _ => Err(Error::damaged("a page of filters disagrees with the root")),
        }
    }

    fn slices_in_frame(&self) -> usize {
        FRAME_LEN / self.filters
    }

    pub fn frames(&self) -> usize {
        1 + WIDTH.div_ceil(self.slices_in_frame())
    }

    /// The bytes in the payloads before a frame.
    pub fn bytes_before(&self, frame: usize) -> usize {
        let Some(frames) = frame.checked_sub(1) else { return 0 };
        (TERMS_LEN + (frames * self.slices_in_frame()).min(WIDTH)) * self.filters
    }

    /// The frame that has a slice, and where it is in the payload.
    pub fn find_slice(&self, slice: usize) -> (usize, Range<usize>) {
        let start = slice % self.slices_in_frame() * self.filters;
        (1 + slice / self.slices_in_frame(), start..start + self.filters)
    }
}

pub struct Page {
    pub shape: Shape,
    /// The payloads of its frames, joined.
    pub bytes: Vec<u8>,
}

impl Page {
    /// The filters of the groups that end at `end`.
    pub(super) fn new(end: u64, filters: &[Filter]) -> Page {
        let mut bytes = Vec::with_capacity((TERMS_LEN + WIDTH) * filters.len());
        for Filter { terms, .. } in filters {
            bytes.extend([terms.units, terms.gram_len, terms.signs]);
            bytes.extend(terms.density.to_le_bytes());
        }
        for slice in 0..WIDTH {
            bytes.extend(filters.iter().map(|filter| filter.bits[slice]));
        }
        let units = units(filters.iter().map(|filter| &filter.terms));
        Page { shape: Shape { start: end - (units * UNIT) as u64, units, filters: filters.len() }, bytes }
    }

    pub fn payload(&self, frame: usize) -> &[u8] {
        &self.bytes[self.shape.bytes_before(frame)..self.shape.bytes_before(frame + 1)]
    }
}

fn units<'a>(terms: impl IntoIterator<Item = &'a Terms>) -> usize {
    terms.into_iter().map(|terms| usize::from(terms.units)).sum()
}

/// Reads a page's first frame, and tells the page's shape but for its start.
pub fn read_terms(payload: &[u8]) -> Result<(Vec<Terms>, Shape)> {
    let mut all = Vec::<Terms>::new();
    for &[units, gram_len, signs, low, high] in payload.as_chunks::<TERMS_LEN>().0 {
        let density = u16::from_le_bytes([low, high]);
        let goes_on =
            |last: &Terms| (last.gram_len, last.signs) == (gram_len, signs) && last.density <= density;
        if !GRAM_LENS.contains(&gram_len) || density > 2 * RANKS {
            return Err(Error::damaged("a filter's grams or density are out of range"));
        } else if units == 0 && !all.last().is_some_and(goes_on) {
            return Err(Error::damaged("a filter does not go on from the one before"));
        }
        all.push(Terms { units, gram_len, signs, density });
    }
    let shape = Shape { start: 0, units: units(&all), filters: all.len() };
    Ok((all, shape))
}
