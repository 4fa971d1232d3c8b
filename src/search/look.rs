//! Finds lines of a sorted file by binary search.

use std::ops::Range;
use std::path::Path;

use super::text::{Gap, Text};
use crate::alphabetic::keys::{KeyIndex, KeyIndexBuilder, ORDERED_BYTES};
use crate::archive::Archive;
use crate::archive::entry::Entry;
use crate::archive::reader::with_reader;
use crate::block::head::Coding;
use crate::error::{Error, Escaped, Result};

impl Archive {
    /// The bytes of a sorted file that hold the lines which start with `key` or, given `to`, which
    /// lie from `key` to `to`. A line counts as equal to `to` if it goes on with a space or a tab.
    ///
    /// This takes logarithmic time. It fails if the file is not in the order of `LC_ALL=C sort`.
    ///
    /// ```
    /// # let mut bytes = Vec::new();
    /// # let mut writer = vfar::Writer::new(&mut bytes, &Default::default())?;
    /// # writer.add_file("words", &vfar::Metadata::new(vfar::Kind::File), &b"ant\nbee\nbeetle\nfly\n"[..])?;
    /// # writer.finish()?;
    /// # let archive = vfar::Archive::from_reader(std::io::Cursor::new(bytes), "corpus.vfa")?;
    /// // The file holds the lines ant, bee, beetle and fly.
    /// assert_eq!(archive.look("words", b"bee", None)?, 4..15);
    /// assert_eq!(archive.look("words", b"a", Some(b"bee"))?, 0..8);
    /// assert!(archive.look("words", b"wasp", None)?.is_empty());
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn look(&self, path: impl AsRef<Path>, key: &[u8], to: Option<&[u8]>) -> Result<Range<u64>> {
        let file = self.regular_file(path.as_ref())?;
        self.look_in(&file, key, to, |error| log::warn!("{error}"))
    }

    /// A key index that cannot be used goes to `bad_index`, and the search does without it.
    pub(crate) fn look_in(
        &self,
        file: &Entry,
        key: &[u8],
        to: Option<&[u8]>,
        bad_index: impl FnOnce(Error),
    ) -> Result<Range<u64>> {
        if key.len().max(to.map_or(0, <[u8]>::len)) >= ORDERED_BYTES {
            return Err(Error::invalid(format_args!("a key must be shorter than {ORDERED_BYTES} bytes")));
        }
        let extent = file.node().extent;
        let stored = self.keys(extent);
        let parsed = match &stored {
            Ok(Some(bytes)) => KeyIndex::parse(bytes, extent.len).map(Some),
            Ok(None) => Ok(None),
            Err(error) => Err(error.clone()),
        };
        let index = match parsed.map_err(|error| self.blame(file, error)) {
            Ok(index) => index,
            Err(error) if error.is_bad_archive() => {
                bad_index(error);
                None
            }
            Err(error) => return Err(error),
        };
        let found = with_reader(|reader| {
            let (text, whole) = (&mut Text::new(self, reader), extent.range());
            if index.is_none() {
                check_order(text, whole.clone(), file)?;
            }
            let mut find = |key: &[u8]| {
                let bracket = index.as_ref().map_or(0..extent.len, |index| index.bracket(key));
                let within = extent.start + bracket.start..extent.start + bracket.end;
                first_not_below(text, within, key).map(|at| at - extent.start).map_err(|gap| gap.error)
            };
            let start = find(key)?;
            let end = to.map_or_else(|| after_prefix(key), |to| Some([to, b"!"].concat()));
            Ok(start..end.map_or(Ok(extent.len), |end| find(&end))?.max(start))
        });
        found.map_err(|error| self.blame(file, error))
    }
}

/// The least string above all that start with `prefix`, if there is one.
fn after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}

fn first_not_below(text: &mut Text, mut lines: Range<u64>, key: &[u8]) -> Result<u64, Gap> {
    while !lines.is_empty() {
        let middle = lines.start + (lines.end - lines.start) / 2;
        let (start, end) = (text.backward(lines.start..middle, 0)?, text.forward(middle..lines.end, 0)?);
        let line = text.read(start..end.min(start + key.len() as u64))?;
        if line.strip_suffix(b"\n").unwrap_or(&line) < key {
            lines.start = end;
        } else {
            lines.end = start;
        }
    }
    Ok(lines.start)
}

fn check_order(text: &mut Text, mut rest: Range<u64>, file: &Entry) -> Result<()> {
    let (mut order, mut piece) = (KeyIndexBuilder::new(), Vec::new());
    while !rest.is_empty() && order.line_out_of_order().is_none() {
        // Only the start of a line bears on the order, so a hole of any size takes no time.
        let head = text.archive.block_at(rest.start)?.row.head;
        if head.coding == Coding::Hole {
            rest.start = rest.start.max(head.end().min(rest.end).saturating_sub(ORDERED_BYTES as u64));
        }
        piece.clear();
        text.append_some(&mut rest, &mut piece).map_err(|gap| gap.error)?;
        order.feed(&piece);
    }
    order.finish_or_line().map(drop).map_err(|line| {
        let name = Escaped(&file.node().name);
        Error::invalid(format_args!(
            "not sorted bytewise: line {line} is out of order; run `LC_ALL=C sort -o {name} {name}` and pack it again"
        ))
    })
}
