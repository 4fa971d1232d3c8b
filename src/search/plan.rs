//! Cuts the chosen files into jobs of a few megabytes, in the archive's order.

use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::archive::entry::Walk;
use crate::error::Error;
use crate::meta::Kind;

/// Jobs start this small and double, so that the first lines come at once.
const FIRST_JOB: u64 = 256 << 10;
/// What a file adds to a job besides its text and path, which bounds the files in one.
const FILE_COST: u64 = 512;
/// Ranges this close count as one when judging how much of a block a job needs.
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
pub struct Job {
    pub segments: Vec<Segment>,
    /// What the index failed with after these segments.
    pub failure: Option<Error>,
    /// The text in this job and all before it.
    pub planned: u64,
}

impl Job {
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
    choose: &'a dyn Fn(&[u8]) -> bool,
    /// What is left of a file that is larger than a job.
    rest: Option<Segment>,
    job_len: u64,
    planned: u64,
}

impl<'a> Plan<'a> {
    pub fn new(walk: Walk, choose: &'a dyn Fn(&[u8]) -> bool, job_len: u64) -> Plan<'a> {
        Plan { walk, choose, rest: None, job_len, planned: 0 }
    }

    fn next_file(&mut self) -> Option<Result<Segment, Error>> {
        self.walk.find_map(|found| {
            let (path, entry) = match found {
                Ok(found) => found,
                Err(error) => return Some(Err(error)),
            };
            let extent = entry.node().extent;
            let chosen =
                (self.choose)(path.as_os_str().as_bytes()) && entry.kind() == Kind::File && extent.len > 0;
            let range = extent.start..extent.end();
            let file = || Arc::new(File { path, range: range.clone(), done: AtomicBool::new(false) });
            chosen.then(file).map(|file| Ok(Segment { file, range }))
        })
    }
}

impl Iterator for Plan<'_> {
    type Item = Job;

    fn next(&mut self) -> Option<Job> {
        let (mut job, mut room) = (Job::default(), self.planned.max(FIRST_JOB).min(self.job_len));
        while room > 0 && job.failure.is_none() {
            let rest = self.rest.take().filter(|rest| !rest.file.is_done());
            match rest.map(Ok).or_else(|| self.next_file()) {
                Some(Ok(mut segment)) => {
                    // Cutting a file has a cost, so a small one may overfill the job.
                    let most = room.max(self.job_len.min(FIRST_JOB));
                    if segment.range.end - segment.range.start > most {
                        let cut = segment.range.start + most;
                        self.rest =
                            Some(Segment { file: segment.file.clone(), range: cut..segment.range.end });
                        segment.range.end = cut;
                    }
                    let len = segment.range.end - segment.range.start;
                    self.planned = self.planned.saturating_add(len);
                    room = room.saturating_sub(len + FILE_COST + segment.file.path.as_os_str().len() as u64);
                    job.segments.push(segment);
                }
                Some(Err(error)) => job.failure = Some(error),
                None => break,
            }
        }
        job.planned = self.planned;
        (!job.segments.is_empty() || job.failure.is_some()).then_some(job)
    }
}
