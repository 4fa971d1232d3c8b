//! Cuts the chosen files into tasks of a few megabytes, in the archive's order.

use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::archive::paths::Walk;
use crate::error::Error;
use crate::meta::Kind;

/// Tasks start this small and double, so that the first lines come at once.
const FIRST_TASK: u64 = 256 << 10;
/// What a file adds to a task besides its text and path, which bounds the files in one.
const FILE_COST: u64 = 512;
/// Ranges this close count as one when judging how much of a block a task needs.
const NEAR: u64 = 4096;

pub struct File {
    pub path: PathBuf,
    /// Its range of the archive's text.
    pub range: Range<u64>,
    /// Set once no more of its lines are wanted.
    done: AtomicBool,
}

impl File {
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

#[derive(Default)]
pub struct Task {
    pub segments: Vec<Segment>,
    /// What the index failed with after these segments.
    pub failure: Option<Error>,
    /// The text in this task and all before it.
    pub planned: u64,
}

impl Task {
    /// The text that the segments cover, in order.
    pub fn covered(&self) -> Vec<Range<u64>> {
        let mut ranges: Vec<_> = self.segments.iter().map(|segment| segment.range.clone()).collect();
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, last| {
            let joins = next.start <= last.end + NEAR;
            if joins {
                last.end = last.end.max(next.end);
            }
            joins
        });
        ranges
    }
}

pub struct Plan<'a> {
    walk: Walk,
    choose: &'a dyn Fn(&[u8], bool) -> bool,
    /// What is left of a file that is larger than a task.
    rest: Option<Segment>,
    task_len: u64,
    planned: u64,
}

impl<'a> Plan<'a> {
    pub fn new(walk: Walk, choose: &'a dyn Fn(&[u8], bool) -> bool, task_len: u64) -> Plan<'a> {
        Plan { walk, choose, rest: None, task_len, planned: 0 }
    }

    fn next_file(&mut self) -> Option<Result<Segment, Error>> {
        for found in &mut self.walk {
            let (path, entry) = match found {
                Ok(found) => found,
                Err(error) => return Some(Err(error)),
            };
            if (self.choose)(path.as_os_str().as_bytes(), entry.kind() == Kind::Directory)
                && entry.kind() == Kind::File
                && entry.size() > 0
            {
                let range = entry.node().extent.range();
                let file = Arc::new(File { path, range: range.clone(), done: AtomicBool::new(false) });
                return Some(Ok(Segment { file, range }));
            }
        }
        None
    }
}

impl Iterator for Plan<'_> {
    type Item = Task;

    fn next(&mut self) -> Option<Task> {
        let (mut task, mut room) = (Task::default(), self.planned.max(FIRST_TASK).min(self.task_len));
        while room > 0 && task.failure.is_none() {
            let rest = self.rest.take().filter(|rest| !rest.file.is_done());
            match rest.map(Ok).or_else(|| self.next_file()) {
                Some(Ok(mut segment)) => {
                    // Cutting a file has a cost, so a small one may overfill the task.
                    let most = room.max(self.task_len.min(FIRST_TASK));
                    if segment.range.end - segment.range.start > most {
                        let cut = segment.range.start + most;
                        self.rest =
                            Some(Segment { file: segment.file.clone(), range: cut..segment.range.end });
                        segment.range.end = cut;
                    }
                    let len = segment.range.end - segment.range.start;
                    self.planned = self.planned.saturating_add(len);
                    room = room.saturating_sub(len + FILE_COST + segment.file.path.as_os_str().len() as u64);
                    task.segments.push(segment);
                }
                Some(Err(error)) => task.failure = Some(error),
                None => break,
            }
        }
        task.planned = self.planned;
        (!task.segments.is_empty() || task.failure.is_some()).then_some(task)
    }
}
