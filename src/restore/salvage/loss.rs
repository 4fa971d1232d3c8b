//! Describes which bytes of a file are lost, and chooses the name under which the rest is saved.

use std::fmt::{self, Display};
use std::ops::Range;

use super::ranges::RangeSet;
use crate::format::record::Extent;

/// The longest file name that common file systems allow.
const MAX_FILE_NAME: usize = 255;

/// The lost ranges of one file.
pub struct Loss {
    len: u64,
    /// Offsets in the file. There is at least one range.
    ranges: Vec<Range<u64>>,
}

impl Loss {
    /// The loss of the file with this extent, or `None` if it overlaps none of the `lost` text.
    pub fn of(extent: Extent, lost: &RangeSet) -> Option<Loss> {
        let ranges = lost.within(extent.range());
        let ranges: Vec<_> = ranges.map(|part| part.start - extent.start..part.end - extent.start).collect();
        (!ranges.is_empty()).then_some(Loss { len: extent.len, ranges })
    }

    /// The length of the file to save, which ends at its last intact byte.
    pub fn kept(&self) -> u64 {
        self.ranges.last().filter(|last| last.end == self.len).map_or(self.len, |last| last.start)
    }

    /// The suffix for the saved file: `partial` if it is an exact prefix of the original, and `damaged` if it
    /// has gaps.
    pub fn suffix(&self) -> &'static str {
        if self.ranges[0].start == self.kept() { "partial" } else { "damaged" }
    }
}

impl Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (i, range) in self.ranges.iter().enumerate() {
            write!(f, "{} {}-{}", if i == 0 { "bytes" } else { "," }, range.start, range.end - 1)?;
        }
        write!(f, " of {} are lost", self.len)
    }
}

/// Returns the first of `NAME.SUFFIX`, `NAME.2.SUFFIX` and so on that is not `taken`. A long name is
/// shortened to fit in 255 bytes.
pub fn suffixed_name(name: &[u8], word: &str, mut taken: impl FnMut(&[u8]) -> bool) -> Vec<u8> {
    let mut candidates = (1u64..).map(|number| {
        let suffix = if number == 1 { format!(".{word}") } else { format!(".{number}.{word}") };
        let max_len = MAX_FILE_NAME - suffix.len();
        let len =
            str::from_utf8(name).map_or(name.len().min(max_len), |name| name.floor_char_boundary(max_len));
        [&name[..len], suffix.as_bytes()].concat()
    });
    candidates.find(|name| !taken(name)).expect("the numbers do not end")
}

/// Applies [`suffixed_name`] to the last component of `path`. `taken` receives whole paths.
pub fn suffixed_path(path: &[u8], word: &str, mut taken: impl FnMut(&[u8]) -> bool) -> Vec<u8> {
    let (directory, name) = path.split_at(memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1));
    [directory, &suffixed_name(name, word, |name| taken(&[directory, name].concat()))].concat()
}
