//! The public options for packing.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::codec::dictionary::base::{Codec, Outer};
use crate::util::progress::Progress;

/// How to pack. The defaults suit most text, and every `None` is chosen automatically.
///
/// ```
/// let mut options = vfar::PackOptions::default();
/// options.level = 9;
/// options.exclude.push("*.o".into());
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PackOptions {
    /// From 1, the fastest, to 9, the smallest. The default is 5.
    pub level: u32,
    /// How many threads encode blocks. 0 means one for each core. The number never changes the archive.
    pub threads: usize,
    /// A bound on memory use in bytes, at least 64 MiB. A low bound gives shorter regions and smaller
    /// dictionaries, and so a somewhat larger archive.
    pub memory: Option<u64>,
    /// The number of bytes of text in a block, up to 128 MiB.
    pub block_size: Option<u64>,
    /// The number of bits in a codeword, up to 22. For Re-Pair this is an upper limit.
    pub codeword_bits: Option<u32>,
    /// The fraction of Re-Pair's codewords, from 0 to 1, that goes to the shared dictionary instead of local
    /// rules.
    pub shared_share: Option<f64>,
    /// How the dictionary is made.
    pub codec: Codec,
    /// The number of extra training rounds that replace little-used phrases by better ones.
    pub refine: Option<u32>,
    /// An entropy coder over the codewords. It makes the archive smaller and reads slower.
    pub outer: Option<Outer>,
    /// An archive whose last base dictionary is used instead of training one.
    pub dictionary: Option<PathBuf>,
    /// Globs for the paths to leave out of a tree or a tar. They match from any directory down,
    /// unless they start with `./` or `/`.
    pub exclude: Vec<OsString>,
    /// Whether the gzip, zstd, xz and bzip2 files of a tree or a tar are stored as their text, and
    /// without their suffix.
    pub decompress: bool,
    /// Whether the symbolic links of a tree are followed.
    pub dereference: bool,
    /// Whether a tar is read past its end-of-archive marker, as is needed for tars that were concatenated.
    pub ignore_zeros: bool,
    /// Modification times later than this are clamped to it. It is in seconds since 1970.
    pub latest_time: Option<i64>,
    /// Whether the archive gets a search index, which takes about 1.5% of the size of the text. An archive
    /// that already has one keeps it.
    pub index: bool,
    /// Whether a new archive may replace an existing file.
    pub overwrite: bool,
    /// Reports the progress of the work, and can cancel it.
    pub progress: Progress,
}

impl Default for PackOptions {
    fn default() -> PackOptions {
        PackOptions {
            level: 5,
            threads: 0,
            memory: None,
            block_size: None,
            codeword_bits: None,
            shared_share: None,
            codec: Codec::default(),
            refine: None,
            outer: None,
            dictionary: None,
            exclude: Vec::new(),
            decompress: false,
            dereference: false,
            ignore_zeros: false,
            latest_time: None,
            index: false,
            overwrite: false,
            progress: Progress::default(),
        }
    }
}
