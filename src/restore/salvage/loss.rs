//! What a file has lost, and the names for what is left of it.

use std::fmt::{self, Display};
use std::ops::Range;

use super::ranges::Ranges;
use crate::format::record::Extent;

/// The longest name that common file systems take.
const MAX_FILE_NAME: usize = 255;

/// What one file has lost.
pub struct Loss {
    len: u64,
    /// Offsets in the file; never none.
    ranges: Vec<Range<u64>>,
}

impl Loss {
    /// `None` if the extent has none of the `lost` text.
    pub fn of(extent: Extent, lost: &Ranges) -> Option<Loss> {
        let ranges = lost.within(extent.range());
        let ranges: Vec<_> = ranges.map(|part| part.start - extent.start..part.end - extent.start).collect();
        (!ranges.is_empty()).then_some(Loss { len: extent.len, ranges })
    }

    /// The length to save: up to the last intact byte.
    pub fn kept(&self) -> u64 {
        self.ranges.last().filter(|last| last.end == self.len).map_or(self.len, |last| last.start)
    }

    /// The word for what is saved: a true start of the file, or one with zeros in it.
    pub fn mark(&self) -> &'static str {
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

/// `NAME.MARK`, or `NAME.2.MARK` and so on: the first that is not taken. A long name is cut to fit.
pub fn marked(name: &[u8], mark: &str, mut taken: impl FnMut(&[u8]) -> bool) -> Vec<u8> {
    let mut candidates = (1u64..).map(|number| {
        let suffix = if number == 1 { format!(".{mark}") } else { format!(".{number}.{mark}") };
        let room = MAX_FILE_NAME - suffix.len();
        let len = str::from_utf8(name).map_or(name.len().min(room), |name| name.floor_char_boundary(room));
        [&name[..len], suffix.as_bytes()].concat()
    });
    candidates.find(|name| !taken(name)).expect("the numbers do not end")
}

/// The same for a path.
pub fn marked_path(path: &[u8], mark: &str, mut taken: impl FnMut(&[u8]) -> bool) -> Vec<u8> {
    let (directory, name) = path.split_at(memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1));
    [directory, &marked(name, mark, |name| taken(&[directory, name].concat()))].concat()
}
