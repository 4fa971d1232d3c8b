//! What a scan learns about an archive: the facts that its index should state, and the text that is lost.

use super::ranges::RangeSet;
use crate::format::filters::PageFinder;
use crate::format::frame::Place;
use crate::format::index::DictionaryRef;
use crate::format::pages::{self, Row};
use crate::format::record::Extent;
use crate::util::spill::Table;

/// The results of a scan. Without `rows`, they take a few bytes of memory for each megabyte of the archive.
#[derive(Default)]
pub struct Findings {
    /// Where the last intact block ends in the text.
    pub text_len: u64,
    /// The ranges before `text_len` that no intact block holds.
    pub lost: RangeSet,
    /// The index row of each intact block. The caller sets this to `Some` to collect them.
    pub rows: Option<Table<Row, 5>>,
    pub digest: RowDigest,
    /// The dictionaries in order. A lost one has a place of length 0.
    pub dictionaries: Vec<DictionaryRef>,
    pub keys: Vec<(Place, Extent)>,
    pub filters: PageFinder,
    /// Each journal frame, with the length of the text before it. `None` marks damage that may have destroyed
    /// journal frames.
    pub journal: Vec<(Option<Place>, u64)>,
    /// Where the last end frame ends, if no entries or blocks follow it.
    pub index_end: Option<u64>,
    /// Where the last frame ends.
    pub len: u64,
}

/// A hash of a list of block rows, for comparing two lists without storing them.
#[derive(Default)]
pub struct RowDigest(blake3::Hasher);

impl RowDigest {
    pub fn add(&mut self, row: Row) {
        self.0.update(&pages::write_rows(&[row]));
    }

    pub fn finish(&self) -> blake3::Hash {
        self.0.finalize()
    }
}
