//! The filters of many groups in a row, transposed, so that a question reads a few slices and not them all.

use std::ops::Range;

use super::grams::{GRAM_LENS, GROUP, RANKS, WIDTH};
use super::group::{Filter, Terms};
use crate::error::{Error, Result};

pub const MAX_GROUPS: usize = 4096;
/// A frame has as many slices as fit in this.
const FRAME_LEN: usize = 4096;
const TERMS_LEN: usize = 4;

/// Which text a page stands for, which settles how it is laid out. Frame 0 has the groups' terms. The others
/// have slices: slice `i` is byte `i` of every group's filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub start: u64,
    pub groups: usize,
}

impl Shape {
    pub fn text(&self) -> Range<u64> {
        self.start..self.start + (self.groups * GROUP) as u64
    }

    fn slices_in_frame(&self) -> usize {
        FRAME_LEN / self.groups
    }

    pub fn frames(&self) -> usize {
        1 + WIDTH.div_ceil(self.slices_in_frame())
    }

    /// The bytes in the payloads before a frame.
    pub fn bytes_before(&self, frame: usize) -> usize {
        let Some(frames) = frame.checked_sub(1) else { return 0 };
        (TERMS_LEN + (frames * self.slices_in_frame()).min(WIDTH)) * self.groups
    }

    /// The frame that has a slice, and where it is in the payload.
    pub fn find_slice(&self, slice: usize) -> (usize, Range<usize>) {
        let start = slice % self.slices_in_frame() * self.groups;
        (1 + slice / self.slices_in_frame(), start..start + self.groups)
    }
}

pub struct Page {
    pub shape: Shape,
    /// The payloads of its frames, joined.
    pub bytes: Vec<u8>,
}

impl Page {
    pub(super) fn new(start: u64, filters: &[Filter]) -> Page {
        let mut bytes = Vec::with_capacity((TERMS_LEN + WIDTH) * filters.len());
        for Filter { terms, .. } in filters {
            bytes.extend([terms.gram_len, terms.signs]);
            bytes.extend(terms.density.to_le_bytes());
        }
        for slice in 0..WIDTH {
            bytes.extend(filters.iter().map(|filter| filter.bits[slice]));
        }
        Page { shape: Shape { start, groups: filters.len() }, bytes }
    }

    pub fn payload(&self, frame: usize) -> &[u8] {
        &self.bytes[self.shape.bytes_before(frame)..self.shape.bytes_before(frame + 1)]
    }
}

/// Reads a page's first frame.
pub fn read_terms(payload: &[u8]) -> Result<Vec<Terms>> {
    let read = |&[gram_len, signs, low, high]: &[u8; TERMS_LEN]| {
        let terms = Terms { gram_len, signs, density: u16::from_le_bytes([low, high]) };
        if !GRAM_LENS.contains(&gram_len) || terms.density > 2 * RANKS {
            return Err(Error::damaged("a filter's grams or density are out of range"));
        }
        Ok(terms)
    };
    payload.as_chunks().0.iter().map(read).collect()
}
