//! What a caller may choose about packing.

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
    /// How many threads code blocks; 0 means one for each core. It never changes the archive.
    pub threads: usize,
    /// A bound on memory in bytes, at least 64 MiB. A low one makes a smaller dictionary.
    pub memory: Option<u64>,
    /// The text in a block, up to 128 MiB.
    pub block_size: Option<u64>,
    /// The bits in a codeword, up to 22. For Re-Pair it is the most that one has.
    pub codeword_bits: Option<u32>,
    /// The share of the codewords that goes to shared rules, from 0 to 1.
    pub shared_share: Option<f64>,
    /// How the dictionary is made.
    pub codec: Codec,
    /// Rounds that swap little-used phrases for better ones.
    pub refine: Option<u32>,
    /// A second code over the codewords, for cold storage.
    pub outer: Option<Outer>,
    /// An archive whose last dictionary is used in place of training one.
    pub dictionary: Option<PathBuf>,
    /// Globs for the paths to leave out of a tree or a tar. They match from any directory down,
    /// unless they start with `./` or `/`.
    pub exclude: Vec<OsString>,
    /// Whether the gzip, zstd, xz and bzip2 files of a tree or a tar are stored as their text, and
    /// without their suffix.
    pub decompress: bool,
    /// Whether the symbolic links of a tree are followed.
    pub dereference: bool,
    /// Whether a tar is read past its end mark, as is right for tars that were joined.
    pub ignore_zeros: bool,
    /// Later modification times become this one, in seconds since 1970.
    pub latest_time: Option<i64>,
    /// Whether the archive gets a search index, which takes 1.5% of the text. One that has it keeps it.
    pub index: bool,
    /// Whether a new archive may replace an existing file.
    pub overwrite: bool,
    /// Follows the work, and can cancel it.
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
