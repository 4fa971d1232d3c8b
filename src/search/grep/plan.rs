//! Cuts the chosen files into tasks of a few megabytes, in the archive's order.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::candidates::Candidates;
use super::query::Search;
use crate::error::Error;
use crate::read::Archive;
use crate::search::files::Files;
use crate::util::ranges;

/// Tasks start this small and double, so that the first lines come at once.
const FIRST_TASK: u64 = 256 << 10;
/// What a file adds to a task besides its text and path, which bounds the files in one.
const FILE_COST: u64 = 512;
/// Ranges this close count as one when judging how much of a block a task needs.
const NEAR: u64 = 4096;
/// Before this much text, working out a dictionary's effects would take longer than decoding.
const WARM_AFTER: u64 = 4 << 20;

pub struct File {
    pub path: PathBuf,
    /// Its range of the archive's text.
    pub range: Range<u64>,
    /// The parts of that which need to be read, in order and apart.
    pub candidates: Vec<Range<u64>>,
    /// Set once no more of its lines are wanted.
    done: AtomicBool,
}

impl File {
    /// The candidates, cut to `range`.
    pub fn candidates_in(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let later = &self.candidates[self.candidates.partition_point(|part| part.end <= range.start)..];
        let inside = later.iter().take_while(move |part| part.start < range.end);
        inside.map(move |part| part.start.max(range.start)..part.end.min(range.end))
    }

    pub fn is_done(&self) -> bool {
        self.done.load(Ordering::Relaxed)
    }

    pub fn set_done(&self) {
        self.done.store(true, Ordering::Relaxed);
    }
}

/// The lines of a file that start in `range` of the archive's text.
pub struct Segment {
    pub file: Arc<File>,
    pub range: Range<u64>,
}

/// How much of the text a search reads.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Pace {
    /// Little so far.
    #[default]
    Starting,
    /// The search index leaves some here and there.
    Sparse,
    /// Enough to repay the effects of each dictionary.
    Steady,
}

#[derive(Default)]
pub struct Task {
    pub segments: Vec<Segment>,
    /// What the index failed with after these segments.
    pub failure: Option<Error>,
    pub pace: Pace,
}

impl Task {
    /// The text that the segments cover, in order.
    pub fn covered(&self) -> Vec<Range<u64>> {
        let mut ranges: Vec<_> = self
            .segments
            .iter()
            .flat_map(|segment| segment.file.candidates_in(segment.range.clone()))
            .collect();
        ranges::join(&mut ranges, NEAR);
        ranges
    }
}

pub struct Plan<'a> {
    search: &'a Search,
    archive: &'a Archive,
    files: Files<'a>,
    index: Option<Candidates<'a>>,
    /// What is left of a file that is larger than a task.
    rest: Option<Segment>,
    /// The text that is to be read so far, and that which has been passed, read or not.
    planned: u64,
    passed: u64,
}

impl<'a> Plan<'a> {
    pub fn new(search: &'a Search, archive: &'a Archive, files: Files<'a>) -> Plan<'a> {
        let index = search.question_for(archive).map(|question| Candidates::new(archive, question));
        Plan { search, archive, files, index, rest: None, planned: 0, passed: 0 }
    }

    fn next_file(&mut self) -> Result<Option<Segment>, Error> {
        while let Some((path, entry)) = self.files.next().transpose()? {
            let range = entry.node().extent.range();
            let mut candidates = match &mut self.index {
                _ if range.is_empty() => Vec::new(),
                Some(index) => index.of(&range)?,
                None => vec![range.clone()],
            };
            if self.search.takes_files_whole() && !candidates.is_empty() {
                candidates = vec![range.clone()];
            }
            if !candidates.is_empty() || self.search.options.ripgrep_flags.all_files {
                let file =
                    Arc::new(File { path, range: range.clone(), candidates, done: AtomicBool::new(false) });
                return Ok(Some(Segment { file, range }));
            }
            self.passed = self.passed.saturating_add(entry.size());
        }
        Ok(None)
    }

    /// Leaves what a segment has beyond `most` bytes of candidates for later, and returns how many it keeps.
    fn cut(&mut self, segment: &mut Segment, most: u64) -> u64 {
        let (file, mut kept) = (&segment.file, 0);
        for part in file.candidates_in(segment.range.clone()) {
            if part.end - part.start > most - kept && !self.search.takes_files_whole() {
                let cut = part.start + (most - kept);
                self.rest = Some(Segment { file: file.clone(), range: cut..segment.range.end });
                segment.range.end = cut;
                return most;
            }
            kept += part.end - part.start;
        }
        kept
    }
}

impl Iterator for Plan<'_> {
    type Item = Task;

    fn next(&mut self) -> Option<Task> {
        let task_len = self.search.task_len;
        let (mut task, mut room) = (Task::default(), self.planned.max(FIRST_TASK).min(task_len));
        while room > 0 && task.failure.is_none() {
            let rest = self.rest.take().filter(|rest| !rest.file.is_done());
            match rest.map_or_else(|| self.next_file(), |rest| Ok(Some(rest))) {
                Ok(Some(mut segment)) => {
                    // Cutting a file has a cost, so a small one may overfill the task.
                    let len = self.cut(&mut segment, room.max(task_len.min(FIRST_TASK)));
                    self.planned = self.planned.saturating_add(len);
                    self.passed = self.passed.saturating_add(segment.range.end - segment.range.start);
                    room = room.saturating_sub(len + FILE_COST + segment.file.path.as_os_str().len() as u64);
                    task.segments.push(segment);
                }
                Ok(None) => break,
                Err(error) => task.failure = Some(error),
            }
        }
        task.pace = match self.planned {
            _ if self.index.as_ref().is_some_and(Candidates::are_few) => Pace::Sparse,
            ..=WARM_AFTER => Pace::Starting,
            _ => Pace::Steady,
        };
        // Where all is read, the source sees for itself that it comes in order.
        if self.planned < self.passed && self.archive.source().is_remote() {
            let short = task.covered().into_iter().filter(|range| range.end - range.start <= 2 * task_len);
            // The lines at its edges are read too, and may lie in the blocks beside it.
            self.archive.prefetch_text(short.map(|range| range.start.saturating_sub(NEAR)..range.end + NEAR));
        }
        (!task.segments.is_empty() || task.failure.is_some()).then_some(task)
    }
}
