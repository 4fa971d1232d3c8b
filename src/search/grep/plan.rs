//! Cuts the scheduled files into tasks of a few megabytes for the worker threads.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::candidates::Candidates;
use super::query::Search;
use super::schedule::{Listing, Placement, Schedule};
use crate::error::{Error, Result};
use crate::read::Archive;
use crate::read::prefetch::TaskPrefetcher;
use crate::search::files::Files;
use crate::util::ranges;

/// The first task has this much text and later ones double, so that the first results come quickly.
const FIRST_TASK_LEN: u64 = 256 << 10;
/// Each file counts as this many bytes besides its text and path, which limits the number of files in a task.
const FILE_COST: u64 = 512;
/// Ranges with at most this many bytes between them count as one, when judging how much of a block is needed.
const MAX_GAP: u64 = 4096;
/// For less text than this, computing the effects of a dictionary takes longer than decoding.
const MIN_SCANNED_TEXT: u64 = 4 << 20;

/// A file that is being searched.
pub struct File {
    pub placement: Placement,
    /// Its range of the archive's text.
    pub range: Range<u64>,
    /// The parts of that range which have to be read, sorted and disjoint.
    pub candidates: Vec<Range<u64>>,
    /// Set once no more of its lines are wanted.
    done: AtomicBool,
}

impl File {
    /// The candidates, clipped to `range`.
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

/// How much of the text a search reads, which decides between decoding blocks and scanning their codewords.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Coverage {
    /// At most 4 MiB so far. Blocks are decoded.
    #[default]
    Small,
    /// The search index leaves only scattered parts. Blocks are decoded.
    Sparse,
    /// Enough to repay computing the effects of each dictionary. Codewords are scanned.
    Dense,
}

#[derive(Default)]
pub struct Task {
    pub segments: Vec<Segment>,
    /// The error that listing the files gave after these segments.
    pub failure: Option<Error>,
    pub coverage: Coverage,
}

impl Task {
    /// The sorted ranges of the text that the task reads.
    pub fn covered(&self) -> Vec<Range<u64>> {
        let mut ranges: Vec<_> = self
            .segments
            .iter()
            .flat_map(|segment| segment.file.candidates_in(segment.range.clone()))
            .collect();
        ranges::join(&mut ranges, MAX_GAP);
        ranges
    }
}

/// An iterator over the tasks of a search. It pauses at the first file that is out of storage order, until
/// [`Plan::sort_remaining`] is called.
pub struct Plan<'a> {
    search: &'a Search,
    archive: &'a Archive,
    schedule: Schedule<'a>,
    filter: FileFilter<'a>,
    /// What is left of a file that is larger than a task.
    rest: Option<Segment>,
    /// The number of bytes in the tasks so far.
    planned: u64,
    prefetcher: TaskPrefetcher,
}

/// Decides which files, and which parts of them, have to be read.
struct FileFilter<'a> {
    search: &'a Search,
    index: Option<Candidates<'a>>,
}

impl FileFilter<'_> {
    /// Whether a file has to be scheduled. This reads no text, so it can be called in any order.
    fn keeps(&mut self, file: &Range<u64>) -> Result<bool> {
        match &mut self.index {
            _ if self.search.options.ripgrep_flags.all_files => Ok(true),
            _ if file.is_empty() => Ok(false),
            Some(index) => index.may_match(file),
            None => Ok(true),
        }
    }

    /// The parts of a file that have to be read.
    fn candidates(&mut self, file: &Range<u64>) -> Result<Vec<Range<u64>>> {
        let Some(index) = self.index.as_mut().filter(|_| !file.is_empty()) else {
            return Ok(Vec::from_iter((!file.is_empty()).then(|| file.clone())));
        };
        let mut candidates = index.of(file)?;
        if self.search.is_sequential() && !candidates.is_empty() {
            candidates = vec![file.clone()];
        }
        Ok(candidates)
    }
}

impl<'a> Plan<'a> {
    pub fn new(search: &'a Search, archive: &'a Archive, files: Files<'a>) -> Plan<'a> {
        let index =
            search.index_query_for(archive).map(|query| Candidates::new(archive, query, search.is_auxiliary));
        let filter = FileFilter { search, index };
        let schedule = Schedule::new(files, search.large_file_len);
        Plan {
            search,
            archive,
            schedule,
            filter,
            rest: None,
            planned: 0,
            prefetcher: TaskPrefetcher::default(),
        }
    }

    /// Sorts the files that are left by their position, if there are any, and returns their list in name
    /// order.
    pub fn sort_remaining(&mut self) -> Result<Option<Listing>> {
        self.schedule.sort_remaining(&mut |file| self.filter.keeps(file))
    }

    fn next_file(&mut self) -> Result<Option<Segment>> {
        let Some((placement, range)) = self.schedule.next(&mut |file| self.filter.keeps(file))? else {
            return Ok(None);
        };
        let candidates = self.filter.candidates(&range)?;
        let file =
            Arc::new(File { placement, range: range.clone(), candidates, done: AtomicBool::new(false) });
        Ok(Some(Segment { file, range }))
    }

    /// Shortens a segment to `limit` bytes of candidates, and keeps the rest for the next task. Returns the
    /// number of bytes that the segment now has.
    fn split(&mut self, segment: &mut Segment, limit: u64) -> u64 {
        let file = &segment.file;
        let mut kept = 0;
        for part in file.candidates_in(segment.range.clone()) {
            if part.end - part.start > limit - kept && !self.search.is_sequential() {
                let cut = part.start + (limit - kept);
                self.rest = Some(Segment { file: file.clone(), range: cut..segment.range.end });
                segment.range.end = cut;
                return limit;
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
        let mut task = Task::default();
        let mut budget = self.planned.max(FIRST_TASK_LEN).min(task_len);
        while budget > 0 && task.failure.is_none() {
            let rest = self.rest.take().filter(|rest| !rest.file.is_done());
            match rest.map_or_else(|| self.next_file(), |rest| Ok(Some(rest))) {
                Ok(Some(mut segment)) => {
                    // Splitting a file has a cost, so a small one may exceed the budget.
                    let len = self.split(&mut segment, budget.max(task_len.min(FIRST_TASK_LEN)));
                    let path_len = match &segment.file.placement {
                        Placement::Direct(path) => path.as_os_str().len() as u64,
                        Placement::Sorted(_) => 0,
                    };
                    self.planned = self.planned.saturating_add(len);
                    budget = budget.saturating_sub(len + FILE_COST + path_len);
                    task.segments.push(segment);
                }
                Ok(None) => break,
                Err(error) => task.failure = Some(error),
            }
        }
        task.coverage = match self.planned {
            _ if self.filter.index.as_ref().is_some_and(Candidates::is_sparse) => Coverage::Sparse,
            ..=MIN_SCANNED_TEXT => Coverage::Small,
            _ => Coverage::Dense,
        };
        if self.archive.source().is_remote() {
            // The lines at the edges of a range are read too, and may lie in the neighbouring blocks.
            let widen = |range: Range<u64>| range.start.saturating_sub(MAX_GAP)..range.end + MAX_GAP;
            self.prefetcher.add_task(self.archive, task.covered().into_iter().map(widen).collect());
        }
        (!task.segments.is_empty() || task.failure.is_some()).then_some(task)
    }
}
