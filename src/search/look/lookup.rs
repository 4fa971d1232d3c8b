//! Finds lines by their keys: by binary search if the file has a key index, and otherwise by scanning it.

use std::ops::Range;
use std::path::Path;

use super::alphabetic::keys::{KeyIndex, MARGIN, MIN_INDEXED, ORDERED_BYTES};
use super::order::{KeyQuery, LookOptions, Order};
use crate::codec::head::Coding;
use crate::error::{Error, Result};
use crate::format::record::Extent;
use crate::read::Archive;
use crate::read::entry::Entry;
use crate::search::text::{Bom, TextReader, Unreadable};

/// A file counts as being in an order if at most two lines, plus one in this many, break it.
const LINES_PER_INVERSION: u64 = 20;

/// One result of a look-up.
pub enum LookEvent {
    /// A byte range of the file that consists of selected lines. Ranges come in ascending order.
    Lines(Range<u64>),
    /// The whole file has to be scanned, because its key index is damaged or it has none.
    FullScan(Error),
}

impl Archive {
    /// Returns the byte range of a sorted file that holds the lines which start with `key`. If `to` is given,
    /// it holds the lines from `key` to `to` instead. A line counts as equal to `to` if it consists of `to`
    /// followed by a space or a tab and any other text.
    ///
    /// This fails if those lines are not consecutive, which they always are in the order of `LC_ALL=C sort`.
    /// [`Archive::look_all`] has no such limit, and its documentation gives the running time of both.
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
        let mut found = None;
        let mut runs = 0;
        let place = self.look_in(&file, &KeyQuery { key, to, separator: None }, &mut |event| {
            match event {
                LookEvent::Lines(lines) => (found, runs) = (Some(lines), runs + 1),
                LookEvent::FullScan(cause) => log::warn!("{cause}"),
            }
            Ok(())
        })?;
        if runs > 1 {
            return Err(self.name_in_error(
                &file,
                Error::invalid("not sorted bytewise: the matching lines are not consecutive"),
            ));
        }
        Ok(found.unwrap_or(place..place))
    }

    /// Returns the byte ranges of the lines that start with `key`, or that lie in a range of keys. The file
    /// may be in any order. Consecutive lines are returned as one range.
    ///
    /// This takes logarithmic time if all but the first and last 16 lines are in the order of `LC_ALL=C
    /// sort`. Otherwise it scans the file, and logs the reason. A range of keys is interpreted in the order
    /// that the file is closest to: bytewise, ignoring case, or ignoring case and punctuation.
    ///
    /// ```
    /// # let mut bytes = Vec::new();
    /// # let mut writer = vfar::Writer::new(&mut bytes, &Default::default())?;
    /// # writer.add_file("stock.csv", &vfar::Metadata::new(vfar::Kind::File), &b"word,count\npea,2\npear,5\n"[..])?;
    /// # writer.finish()?;
    /// # let archive = vfar::Archive::from_reader(std::io::Cursor::new(bytes), "corpus.vfa")?;
    /// // The file holds the lines word,count and pea,2 and pear,5.
    /// let mut options = vfar::LookOptions::default();
    /// options.separator = Some(b',');
    /// assert_eq!(archive.look_all("stock.csv", b"pea", &options)?, [11..17]);
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn look_all(
        &self,
        path: impl AsRef<Path>,
        key: &[u8],
        options: &LookOptions,
    ) -> Result<Vec<Range<u64>>> {
        let file = self.regular_file(path.as_ref())?;
        let mut found = Vec::new();
        let query = KeyQuery { key, to: options.to.as_deref(), separator: options.separator };
        self.look_in(&file, &query, &mut |event| {
            match event {
                LookEvent::Lines(lines) => found.push(lines),
                LookEvent::FullScan(cause) => log::warn!("{cause}"),
            }
            Ok(())
        })?;
        Ok(found)
    }

    /// Gives the results of a look-up to `report`. Returns the offset at which the key would be inserted,
    /// which is meaningful only if the file is sorted.
    pub(crate) fn look_in(
        &self,
        file: &Entry,
        query: &KeyQuery,
        report: &mut dyn FnMut(LookEvent) -> Result<()>,
    ) -> Result<u64> {
        if query.key.len().max(query.to.map_or(0, <[u8]>::len)) >= ORDERED_BYTES {
            return Err(Error::invalid(format_args!("a key must be shorter than {ORDERED_BYTES} bytes")));
        }
        self.with_cursor(|cursor| {
            let mut text = TextReader::new(self, cursor);
            let mut lines = file.node().extent.range();
            match text.bom(&lines) {
                Bom::Utf16 => {
                    return Err(
                        self.name_in_error(file, Error::invalid("it is UTF-16; `vfar grep` reads that"))
                    );
                }
                bom => lines.start += bom.skipped(),
            }
            let mut lookup = Lookup { text, file, query, report, run: 0..0 };
            let place = lookup.search(lines)?;
            lookup.report_run().map(|()| place - file.node().extent.start)
        })
    }
}

struct Lookup<'a, 'b> {
    text: TextReader<'a>,
    file: &'b Entry,
    query: &'b KeyQuery<'b>,
    report: &'b mut dyn FnMut(LookEvent) -> Result<()>,
    /// The consecutive lines that have been found and not yet reported.
    run: Range<u64>,
}

impl Lookup<'_, '_> {
    fn name_in_error(&self, error: Error) -> Error {
        self.text.archive.name_in_error(self.file, error)
    }

    fn search(&mut self, lines: Range<u64>) -> Result<u64> {
        let archive = self.text.archive;
        let Some(sorted) = archive.sorted_part(self.file.node().extent) else {
            return self.search_by_scanning(lines, None);
        };
        let stored = archive.keys(sorted).map(Option::unwrap_or_default);
        match stored.as_ref().map_err(Error::clone).and_then(|bytes| KeyIndex::parse(bytes, sorted.len)) {
            Ok(index) => self.search_by_index(lines, sorted, &index),
            Err(error) if error.is_bad_archive() => self.search_by_scanning(lines, Some(error)),
            Err(error) => Err(self.name_in_error(error)),
        }
    }

    fn search_by_index(&mut self, lines: Range<u64>, sorted: Extent, index: &KeyIndex) -> Result<u64> {
        let mut body = sorted.range();
        let text = &mut self.text;
        let mut narrow = || {
            if body.start < lines.start {
                // The packer sorted the first line with its byte-order mark, so that line is checked
                // separately.
                body.start = text.forward(body.clone(), 0)?;
            }
            let mut find = |key: &[u8]| {
                let bracket = index.bracket(key);
                let inside = |at: u64| body.start.max(sorted.start + at);
                first_not_below(text, inside(bracket.start)..inside(bracket.end), key)
            };
            let start = find(self.query.key)?;
            Ok(start..self.query.limit().map_or(Ok(body.end), |limit| find(&limit))?.max(start))
        };
        let near = narrow().map_err(|gap: Unreadable| self.name_in_error(gap.error))?;
        self.scan(lines.start..body.start, Order::Bytes)?;
        match self.query.separator {
            Some(_) => drop(self.scan(near.clone(), Order::Bytes)?),
            None => self.found(near.clone())?,
        }
        self.scan(body.end..lines.end, Order::Bytes)?;
        Ok(near.start)
    }

    fn search_by_scanning(&mut self, lines: Range<u64>, bad_index: Option<Error>) -> Result<u64> {
        let query = self.query;
        let mut previous = Order::ALL.map(|_| Vec::new());
        // Only a range depends on the order.
        let orders = if query.to.is_some() { &Order::ALL[..] } else { &Order::ALL[..1] };
        let mut inversions = [0; 3];
        let mut count = 0u64;
        let mut first_inversion = None;
        self.each_line(lines.clone(), |_, _, line| {
            count += 1;
            for ((order, previous), inversions) in orders.iter().zip(&mut previous).zip(&mut inversions) {
                let weight = order.sort_key(query.key_of(line));
                if *weight < **previous {
                    *inversions += 1u64;
                    first_inversion =
                        first_inversion.or((*order == Order::Bytes && count > MARGIN).then_some(count));
                }
                (*weight).clone_into(previous);
            }
            Ok(())
        })?;
        let is_long = lines.end - lines.start >= MIN_INDEXED as u64;
        let cause = bad_index.or(match first_inversion {
            Some(line) if is_long || inversions[0] > MARGIN => Some(Error::invalid(format_args!(
                "scanning the whole file, because line {line} is out of bytewise order"
            ))),
            _ => is_long.then(|| {
                Error::invalid(
                    "scanning the whole file, because it has no key index; if it is sorted, \
                     packing it again adds one",
                )
            }),
        });
        if let Some(cause) = cause {
            (self.report)(LookEvent::FullScan(self.text.archive.name_in_error(self.file, cause)))?;
        }
        let closest = orders
            .iter()
            .zip(inversions)
            .min_by_key(|order| order.1)
            .filter(|order| order.1 <= 2 + count / LINES_PER_INVERSION);
        self.scan(lines, closest.map_or(Order::Bytes, |order| *order.0))
    }

    /// Scans `lines` for selected ones, and returns the end of the last line that sorts before the key.
    fn scan(&mut self, lines: Range<u64>, order: Order) -> Result<u64> {
        let mut place = lines.start;
        self.each_line(lines, |lookup, range, line| {
            if line < lookup.query.key {
                place = range.end;
            }
            if lookup.query.selects(line, order) { lookup.found(range) } else { Ok(()) }
        })?;
        Ok(place)
    }

    /// Calls `each` with the range of each line and its first 64 KiB, which is all that a key can depend on.
    fn each_line(
        &mut self,
        mut rest: Range<u64>,
        mut each: impl FnMut(&mut Self, Range<u64>, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut start = rest.start;
        let mut line = Vec::new();
        let mut piece = Vec::new();
        while !rest.is_empty() {
            // Skip most of a hole, which may be of any size.
            let head = self.text.locate(rest.start).map_err(|gap| self.name_in_error(gap.error))?.row.head;
            if head.coding == Coding::Hole {
                rest.start = rest.start.max(head.end().min(rest.end).saturating_sub(ORDERED_BYTES as u64));
            }
            let mut at = rest.start;
            piece.clear();
            self.text.append_some(&mut rest, &mut piece).map_err(|gap| self.name_in_error(gap.error))?;
            for part in piece.split_inclusive(|&byte| byte == b'\n') {
                let bare = part.strip_suffix(b"\n").unwrap_or(part);
                line.extend_from_slice(&bare[..bare.len().min(ORDERED_BYTES - line.len())]);
                at += part.len() as u64;
                if bare.len() < part.len() || at == rest.end {
                    each(self, std::mem::replace(&mut start, at)..at, &line)?;
                    line.clear();
                }
            }
        }
        Ok(())
    }

    fn found(&mut self, lines: Range<u64>) -> Result<()> {
        if lines.is_empty() {
            return Ok(());
        } else if self.run.end != lines.start {
            self.report_run()?;
            self.run.start = lines.start;
        }
        self.run.end = lines.end;
        Ok(())
    }

    fn report_run(&mut self) -> Result<()> {
        let run = self.run.clone();
        let origin = self.file.node().extent.start;
        if run.is_empty() {
            Ok(())
        } else {
            (self.report)(LookEvent::Lines(run.start - origin..run.end - origin))
        }
    }
}

/// Finds the start of the first line that does not sort before `key`, by bisection.
fn first_not_below(text: &mut TextReader, mut lines: Range<u64>, key: &[u8]) -> Result<u64, Unreadable> {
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
