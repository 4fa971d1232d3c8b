//! Runs the tasks of a search on threads, and reports their lines in order.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};

use super::batch::Batch;
use super::plan::{File, Plan, Segment, Task};
use super::prefilter::SharedHits;
use super::query::{MAX_LINE, Search};
use super::segment::{Refusal, Worker};
use super::sink::{Event, Limit, RawLine};
use crate::codec::bits::huge;
use crate::error::{Error, ErrorKind, Escaped, Result};
use crate::read::Archive;
use crate::read::reader::Reader;
use crate::search::files::Files;
use crate::search::text::Text;

/// What to do after a line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Continue,
    NextFile,
    Stop,
}

/// Takes what a search finds. An error from it ends the search.
pub trait Report {
    fn line(&mut self, path: &Path, line: &RawLine) -> Result<Flow>;

    /// The file has a NUL at this offset. From here on each NUL ends a line.
    fn binary(&mut self, path: &Path, offset: u64) -> Result<Flow>;

    /// Follows the lines of a file that had any, or of every file if that is asked for.
    fn end(&mut self, _path: &Path, _size: u64) -> Result<()> {
        Ok(())
    }

    /// A part of the archive was left out: of the file in hand, or else of the tree.
    fn failed(&mut self, error: Error, is_in_file: bool) -> Result<Flow>;

    /// Nothing more is ready.
    fn waiting(&mut self) -> Result<()> {
        Ok(())
    }
}

type Order = (Task, Sender<(Task, Batch)>);

impl Search {
    pub fn run(&self, archive: &Archive, files: Files, report: &mut impl Report) -> Result<()> {
        if self.reads_nothing() {
            return Ok(());
        }
        let _heap = self.prepare_heap(archive);
        let (mut plan, stop) = (Plan::new(self, archive, files), AtomicBool::new(false));
        let (mut reader, hits) = (Reader::default(), self.hits());
        let mut worker = Worker::new(self, hits.as_ref(), Text::new(archive, &mut reader), MAX_LINE);
        let mut state =
            State { search: self, archive, report, file: self.file_state(), ended: None, outcome: None };
        thread::scope(|scope| {
            let ((orders, queue), mut pending, mut threads) = (unbounded(), VecDeque::new(), 0);
            while state.outcome.is_none() {
                for task in plan.by_ref().take(2 * self.threads - pending.len()) {
                    if threads < self.threads {
                        let (queue, hits, stop) = (queue.clone(), hits.as_ref(), &stop);
                        scope.spawn(move || self.work(archive, hits, queue, stop));
                        threads += 1;
                    }
                    let (answer, result) = bounded(1);
                    orders.send((task, answer)).expect("this thread holds the queue");
                    pending.push_back(result);
                }
                let Some(result) = pending.pop_front() else { break };
                if result.is_empty() {
                    let flushed = state.report.waiting();
                    state.obey(flushed.map(|()| Flow::Continue));
                }
                // Only a panic drops a task, and the scope passes that on.
                let Ok((task, batch)) = result.recv() else { break };
                state.task(task, batch, &mut worker);
            }
            stop.store(true, Ordering::Relaxed);
        });
        state.outcome.unwrap_or(Ok(()))
    }

    fn work(&self, archive: &Archive, hits: Option<&SharedHits>, queue: Receiver<Order>, stop: &AtomicBool) {
        let (_heap, mut reader) = (self.prepare_heap(archive), Reader::default());
        let mut worker = Worker::new(self, hits, Text::new(archive, &mut reader), 2 * self.task_len);
        for (task, answer) in queue {
            (worker.covered, worker.pace) = (task.covered(), task.pace);
            let (mut batch, mut broken) = (Batch::default(), false);
            for segment in &task.segments {
                if broken || stop.load(Ordering::Relaxed) {
                    break;
                }
                let emit = &mut |event: Event| {
                    broken |= matches!(&event, Event::Failed(error) if error.kind() == ErrorKind::Io);
                    batch.push(event);
                    !broken
                };
                let mut outcome = if segment.file.is_done() { Ok(()) } else { worker.segment(segment, emit) };
                // Only a file that fits a task is sure to have few enough lines for a batch.
                if let Err((Refusal::Sequential, from)) = outcome
                    && segment.range == segment.file.range
                    && segment.range.end - segment.range.start <= self.task_len
                {
                    worker.sequential(segment, from, emit);
                    outcome = Ok(());
                }
                batch.end_segment(outcome);
            }
            // The search may have stopped listening.
            let _ = answer.send((task, batch));
        }
    }

    /// A long search would gain little by it, and keep more memory.
    fn prepare_heap(&self, archive: &Archive) -> Option<Vec<u8>> {
        self.question_for(archive).map(|_| huge::prepare_heap())
    }

    fn file_state(&self) -> FileState {
        FileState { limit: Limit::new(&self.options), has_lines: false, binary: None }
    }
}

struct FileState {
    limit: Limit,
    has_lines: bool,
    /// A NUL that is reported only if the file turns out to have a line.
    binary: Option<u64>,
}

struct State<'a, R> {
    search: &'a Search,
    archive: &'a Archive,
    report: &'a mut R,
    file: FileState,
    /// The last file whose end has been reported. Segments that were planned before that may still come.
    ended: Option<Arc<File>>,
    /// Set once the search is to end.
    outcome: Option<Result<()>>,
}

impl<R: Report> State<'_, R> {
    fn task(&mut self, task: Task, mut batch: Batch, worker: &mut Worker) {
        for segment in &task.segments {
            let file = &*segment.file;
            let mut outcome = batch.replay_segment(&mut |event| self.event(file, event));
            if file.is_done() || self.outcome.is_some() {
                outcome = Ok(());
            }
            // What a thread refused is done here, one at a time, with each line reported as it is found.
            if let Err((Refusal::TooLarge, from)) = outcome {
                let rest = Segment { file: segment.file.clone(), range: from..segment.range.end };
                worker.covered = Vec::from_iter(Some(from..file.range.end));
                outcome = worker.segment(&rest, &mut |event| self.event(file, event));
            }
            if let Err((_, from)) = outcome {
                worker.sequential(segment, from, &mut |event| self.event(file, event));
                file.set_done();
            }
            if file.is_done() || segment.range.end == file.range.end || self.outcome.is_some() {
                self.end_file(&segment.file);
            }
        }
        if let (Some(error), None) = (task.failure, &self.outcome) {
            self.fail(error, false);
        }
    }

    /// Reports an event, and says whether more of this file are wanted.
    fn event(&mut self, file: &File, event: Event) -> bool {
        if file.is_done() || self.outcome.is_some() {
            return false;
        }
        let more = match event {
            Event::Line(line) => {
                self.file.has_lines = true;
                self.announce_binary(file) && self.line(file, &line)
            }
            Event::Binary(offset) => {
                self.file.binary = Some(offset);
                !self.file.has_lines || self.announce_binary(file)
            }
            Event::Failed(error) => {
                self.fail(error.within(Escaped::path(&file.path)).within(self.archive.name()), true)
            }
        };
        if !more {
            file.set_done();
        }
        more
    }

    fn line(&mut self, file: &File, line: &RawLine) -> bool {
        let flow = self.report.line(&file.path, line);
        self.obey(flow) && self.file.limit.count(line)
    }

    fn announce_binary(&mut self, file: &File) -> bool {
        let Some(offset) = self.file.binary.take() else { return true };
        let flow = self.report.binary(&file.path, offset);
        self.obey(flow)
    }

    /// Damage is local, but a source that fails would fail again for every block.
    fn fail(&mut self, error: Error, is_in_file: bool) -> bool {
        let flow =
            if error.kind() == ErrorKind::Io { Err(error) } else { self.report.failed(error, is_in_file) };
        self.obey(flow)
    }

    fn end_file(&mut self, file: &Arc<File>) {
        let is_new = self.ended.replace(Arc::clone(file)).is_none_or(|last| !Arc::ptr_eq(&last, file));
        let is_asked_for = is_new && self.search.options.ripgrep_flags.all_files && self.outcome.is_none();
        if std::mem::replace(&mut self.file, self.search.file_state()).has_lines || is_asked_for {
            let ended = self.report.end(&file.path, file.range.end - file.range.start);
            self.obey(ended.map(|()| Flow::Continue));
        }
    }

    fn obey(&mut self, flow: Result<Flow>) -> bool {
        match flow {
            Ok(Flow::Continue) => return true,
            Ok(Flow::Stop) | Err(_) if self.outcome.is_none() => self.outcome = Some(flow.map(drop)),
            _ => {}
        }
        false
    }
}
