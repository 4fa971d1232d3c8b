//! The limits that every parse tree grows within.

/// The longest phrase of a parse tree.
pub const MAX_TREE_DEPTH: usize = 255;
/// The most bytes in all phrases of a parse tree together.
pub const MAX_TREE_BYTES: usize = 1 << 26;

/// How large a tree may grow.
#[derive(Clone, Copy)]
pub struct Budget {
    pub codewords: usize,
    pub phrase_len: usize,
}

impl Budget {
    pub fn of(codewords: usize) -> Budget {
        Budget { codewords, phrase_len: MAX_TREE_DEPTH.min(MAX_TREE_BYTES / codewords) }
    }

    pub fn width(self) -> usize {
        self.codewords.ilog2() as usize
    }
}

/// A phrase, with a weight that is higher the more often the phrase is expected.
pub struct Weighted {
    pub bytes: Box<[u8]>,
    pub weight: u64,
}
