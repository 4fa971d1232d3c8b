//! Finds the long ranges of a new file that the archive already holds, so that they can be stored as
//! back-references. A log that has grown, been renamed or lost its first lines then costs only its new part.
//!
//! The new file is compared with an old one for as long as the two agree. At the file's start, and wherever
//! they stop agreeing, a match of at least 16 KiB is looked for in three places, cheapest first:
//!
//! 1. at the start of the previous version, which is the file of the same path;
//! 2. at the same offset in the files that share the first 4 KiB, whatever their names;
//! 3. at any offset in the previous version, through its [`Anchors`].
//!
//! Every byte of a match is read back from the archive and compared. Text that cannot be read counts as
//! different, so a back-reference never points to damaged text.

use std::ops::Range;

use super::anchors::Anchors;
use super::stored_files::{Candidates, StoredFiles};
use crate::codec::head::Coding;
use crate::format::record::Extent;
use crate::read::Archive;
use crate::read::cursor::Cursor;
use crate::util::progress::Progress;
use crate::write::contents::content::PIECE_LEN;
use crate::write::pipeline::ReferenceTarget;

/// The shortest match that is used. Each match ends a block, which costs more than a shorter one would save.
pub const MIN_MATCH: usize = 16 << 10;
/// If no old file shares all the first 64 KiB of the new one, this many are tried for a shorter match.
const PARTIAL_CANDIDATES: usize = 16;
/// Only the end of the previous version is searched for anchors, up to this many times the new file's length.
/// What remains of a log is its end, and the limit keeps an append's reads in proportion to its input.
const SEARCH_FACTOR: u64 = 8;
/// A match is extended by this many bytes at a time, so that a false hit reads little.
const COMPARE_LEN: usize = 4096;

/// Some consecutive bytes of the new file.
pub struct Run {
    pub len: usize,
    /// Where the archive holds them as literal text. `None` means that they have to be stored.
    pub target: Option<ReferenceTarget>,
}

/// A range that the new file shares with an old one.
struct Match {
    /// Where it starts in the current piece of the new file.
    at: usize,
    /// The text from its start to the end of the old file.
    old: Range<u64>,
}

/// Matches one new file against the archive being appended to.
pub struct FileMatcher {
    text: OldText,
    progress: Progress,
    /// Where the current piece starts in the new file.
    offset: u64,
    /// The rest of the old file that is being compared. It is empty if there is no current match.
    current: Range<u64>,
    previous_version: Option<Extent>,
    /// The part of the previous version that has yet to be added to `anchors`.
    unscanned: Range<u64>,
    anchors: Option<Anchors>,
    same_start: Option<Candidates>,
}

impl FileMatcher {
    /// Prepares to match the file at `path`, which starts with `head` and has `len` bytes if that is known.
    /// `head` must be at least [`MIN_MATCH`] long. Returns `None` if no old file can match.
    pub fn new(
        earlier: &mut StoredFiles,
        path: &[u8],
        head: &[u8],
        len: Option<u64>,
        progress: &Progress,
    ) -> Option<FileMatcher> {
        let same_start = earlier.with_same_start(head);
        let previous_version = earlier.archive.find(path).ok().flatten().map(|entry| entry.node().extent);
        let previous_version = previous_version.filter(|extent| extent.len >= MIN_MATCH as u64);
        let searched_len = len.map_or(u64::MAX, |len| len.saturating_mul(SEARCH_FACTOR));
        (same_start.is_some() || previous_version.is_some()).then(|| FileMatcher {
            text: OldText { archive: earlier.archive.clone(), cursor: Cursor::default(), buffer: Vec::new() },
            progress: progress.clone(),
            offset: 0,
            current: 0..0,
            previous_version,
            unscanned: previous_version.map_or(0..0, |old| old.end() - old.len.min(searched_len)..old.end()),
            anchors: None,
            same_start,
        })
    }

    /// Splits the new file's next piece into runs. Every piece but the last must be 64 KiB long.
    pub fn split(&mut self, earlier: &mut StoredFiles, piece: &[u8]) -> Vec<Run> {
        let mut runs = Vec::new();
        let mut done = self.extend_match(piece, &mut runs);
        while let Some(Match { at, old }) = self.find_match(earlier, piece, done) {
            runs.push(Run { len: at - done, target: None });
            self.current = old;
            done = at + self.extend_match(&piece[at..], &mut runs);
            // The same bytes have just been read, so this takes a failing disk. Do not try again for ever.
            if done == at {
                break;
            }
        }
        runs.push(Run { len: piece.len() - done, target: None });
        runs.retain(|run| run.len > 0);
        self.offset += piece.len() as u64;
        runs
    }

    /// Skips a hole in the new file.
    pub fn skip(&mut self, len: u64) {
        self.offset = self.offset.saturating_add(len);
        self.current.start = self.current.start.saturating_add(len).min(self.current.end);
    }

    /// Adds runs for as much of `bytes` as continues the current match, and returns their total length.
    fn extend_match(&mut self, bytes: &[u8], runs: &mut Vec<Run>) -> usize {
        let mut done = 0;
        while done < bytes.len() && !self.current.is_empty() {
            let OldText { archive, cursor, .. } = &mut self.text;
            let (target, available) =
                cursor.ranges.target_of(archive, self.current.start).unwrap_or((None, 0));
            let available = available.min(self.current.end - self.current.start);
            let wanted = available.min((bytes.len() - done) as u64) as usize;
            let len = self.text.common_prefix(self.current.start, &bytes[done..][..wanted]);
            runs.push(Run { len, target: target.map(|(offset, block)| ReferenceTarget { offset, block }) });
            done += len;
            self.current.start += len as u64;
            if self.previous_version.is_some_and(|old| old.end() == self.current.start) {
                // The previous version is used up, so what follows is new.
                self.unscanned = 0..0;
            }
            if len == 0 || len < wanted {
                self.current = 0..0;
            }
        }
        done
    }

    /// Finds a match of at least [`MIN_MATCH`] bytes in `piece[from..]`.
    fn find_match(&mut self, earlier: &mut StoredFiles, piece: &[u8], from: usize) -> Option<Match> {
        let wanted = piece.get(from..from + MIN_MATCH)?;
        let position = self.offset + from as u64;
        let mut at_same_offset = |old: &Extent| {
            let old = old.start + position.min(old.len)..old.end();
            let is_match = old.end - old.start >= MIN_MATCH as u64
                && self.text.common_prefix(old.start, wanted) == MIN_MATCH;
            is_match.then_some(Match { at: from, old })
        };
        if let Some(found) =
            self.previous_version.filter(|_| position == 0).as_ref().and_then(&mut at_same_offset)
        {
            return Some(found);
        }
        if let Some(candidates) = self.same_start.take() {
            self.same_start = earlier.narrow(&candidates, self.offset, piece, &self.progress);
            let best = self.same_start.as_ref().unwrap_or(&candidates);
            if let Some(found) = best.extents.iter().take(PARTIAL_CANDIDATES).find_map(at_same_offset) {
                return Some(found);
            }
        }
        self.find_anchored_match(piece, from)
    }

    /// Finds a match for a part of `piece[from..]` at any offset of the previous version.
    fn find_anchored_match(&mut self, piece: &[u8], from: usize) -> Option<Match> {
        let old = self.previous_version?;
        if !self.unscanned.is_empty() {
            self.anchors = Some(self.text.anchors(std::mem::take(&mut self.unscanned), &self.progress));
        }
        let bytes = &piece[from..];
        let mut compared_end = 0;
        for (at, offset) in self.anchors.as_ref()?.hits(bytes) {
            if at <= compared_end {
                continue;
            }
            let before = self.text.common_suffix(old.start..offset, &bytes[..at]);
            let missing = MIN_MATCH.saturating_sub(before).min(bytes.len() - at);
            let missing = (missing as u64).min(old.end() - offset) as usize;
            let after = self.text.common_prefix(offset, &bytes[at..][..missing]);
            if before + after >= MIN_MATCH {
                return Some(Match { at: from + at - before, old: offset - before as u64..old.end() });
            }
            compared_end = at + after;
        }
        None
    }
}

/// Reads the text of the archive being appended to, and compares it with new bytes.
struct OldText {
    archive: Archive,
    cursor: Cursor,
    buffer: Vec<u8>,
}

impl OldText {
    fn read(&mut self, start: u64, len: usize) -> Option<&[u8]> {
        self.buffer.resize(len, 0);
        self.cursor.read(&self.archive, start, &mut self.buffer).ok()?;
        Some(&self.buffer)
    }

    /// Returns how many of the first `bytes` equal the text from `start` on. If that text cannot be read, the
    /// result is 0.
    fn common_prefix(&mut self, start: u64, bytes: &[u8]) -> usize {
        match self.read(start, bytes.len()) {
            Some(old) if old == bytes => bytes.len(),
            Some(old) => old.iter().zip(bytes).take_while(|(old, new)| old == new).count(),
            None => 0,
        }
    }

    /// Returns how many of the last `bytes` equal the end of this range of the text.
    fn common_suffix(&mut self, range: Range<u64>, bytes: &[u8]) -> usize {
        let most = (range.end - range.start).min(bytes.len() as u64) as usize;
        let mut total = 0;
        for new in bytes[bytes.len() - most..].rchunks(COMPARE_LEN) {
            let Some(old) = self.read(range.end - (total + new.len()) as u64, new.len()) else { break };
            let equal = old.iter().zip(new).rev().take_while(|(old, new)| old == new).count();
            total += equal;
            if equal < new.len() {
                break;
            }
        }
        total
    }

    /// Collects the anchors of a range of the text. Holes and damaged blocks are skipped.
    fn anchors(&mut self, mut range: Range<u64>, progress: &Progress) -> Anchors {
        let mut anchors = Anchors::default();
        while !range.is_empty() && progress.check_cancelled().is_ok() {
            let Ok(block) = self.archive.block_at(range.start) else { break };
            if block.row.head.coding == Coding::Hole {
                range.start = block.row.head.end();
                continue;
            }
            let len = (range.end - range.start).min(PIECE_LEN as u64);
            if let Some(bytes) = self.read(range.start, len as usize) {
                anchors.add(range.start, bytes);
            }
            range.start += len;
        }
        anchors
    }
}
