//! Runs the tasks of a search on worker threads, and collects their results on the calling thread.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};

use super::batch::Batch;
use super::options::GrepOptions;
use super::plan::{File, Plan, Segment, Task};
use super::prefilter::SharedHits;
use super::query::{MAX_LINE, Search};
use super::reorder::ResultReorderer;
use super::report::{Outcome, Report, Reporter};
use super::segment::{Refusal, Worker};
use super::sink::{Event, Limit, RawLine};
use crate::error::{ErrorKind, Result};
use crate::read::Archive;
use crate::read::cursor::Cursor;
use crate::search::files::Files;
use crate::search::text::TextReader;

/// Each thread has one task in progress and one waiting, so that it never waits for the main thread.
const TASKS_PER_THREAD: usize = 2;

/// A task, and the channel on which it is sent back with its results.
type Job = (Task, Sender<(Task, Batch)>);

impl Search {
    /// Searches `files`, which come in name order, and gives the results to `report` in that order.
    pub fn run(&self, archive: &Archive, files: Files, report: &mut impl Report) -> Result<Outcome> {
        if self.reads_nothing() {
            return Ok(Outcome::default());
        }
        let _heap = self.prepare_thread(archive);
        let mut plan = Plan::new(self, archive, files);
        let hits = self.hits();
        let mut cursor = Cursor::default();
        let mut worker = Worker::new(self, hits.as_ref(), TextReader::new(archive, &mut cursor), MAX_LINE);
        let mut collector = Collector::new(&self.options, archive, report);
        let stop = AtomicBool::new(false);
        thread::scope(|scope| {
            let (jobs, queue) = unbounded();
            let mut pending = VecDeque::new();
            let mut threads = 0;
            while !collector.is_stopped() {
                for task in plan.by_ref().take(TASKS_PER_THREAD * self.threads - pending.len()) {
                    if threads < self.threads {
                        let queue = queue.clone();
                        scope.spawn(|| self.work(archive, hits.as_ref(), queue, &stop));
                        threads += 1;
                    }
                    let (reply, result) = bounded(1);
                    jobs.send((task, reply)).expect("this thread holds the queue");
                    pending.push_back(result);
                }
                let next = pending.pop_front();
                if next.as_ref().is_none_or(Receiver::is_empty) {
                    collector.output.reporter.waiting();
                }
                // Sorting lists every file, so it waits until the results so far have not stopped the search.
                let Some(result) = next else {
                    if collector.start_sorted_files(&mut plan) {
                        continue;
                    }
                    break;
                };
                // Only a panic drops a task, and the scope propagates that.
                let Ok((task, batch)) = result.recv() else { break };
                collector.task(task, batch, &mut worker);
            }
            stop.store(true, Ordering::Relaxed);
        });
        collector.output.reporter.finish()
    }

    /// The loop of one worker thread.
    fn work(&self, archive: &Archive, hits: Option<&SharedHits>, queue: Receiver<Job>, stop: &AtomicBool) {
        let _heap = self.prepare_thread(archive);
        let mut cursor = Cursor::default();
        let mut worker = Worker::new(self, hits, TextReader::new(archive, &mut cursor), 2 * self.task_len);
        for (task, reply) in queue {
            worker.covered = task.covered();
            worker.coverage = task.coverage;
            let mut batch = Batch::default();
            let mut has_io_error = false;
            for segment in task.segments.iter().take_while(|_| !stop.load(Ordering::Relaxed)) {
                // The error normally ends the search. It does not if no more lines of its file are wanted.
                if has_io_error {
                    batch.end_segment(Err((Refusal::Retry, segment.range.start)));
                    continue;
                }
                let emit = &mut |event: Event| {
                    has_io_error |= matches!(&event, Event::Failed(error) if error.kind() == ErrorKind::Io);
                    batch.push(event);
                    !has_io_error
                };
                let mut outcome = if segment.file.is_done() { Ok(()) } else { worker.segment(segment, emit) };
                // A sequential search reads the whole file, so its lines only fit a batch if the file is
                // small.
                if let Err((Refusal::Sequential, from)) = outcome
                    && segment.range == segment.file.range
                    && segment.range.end - segment.range.start <= self.task_len
                {
                    worker.sequential(segment, from, emit);
                    outcome = Ok(());
                }
                batch.end_segment(outcome);
            }
            // The receiver is gone if the search has stopped.
            let _ = reply.send((task, batch));
        }
    }

    /// Only a search with a search index is short enough to gain from a prepared heap.
    fn prepare_thread(&self, archive: &Archive) -> Option<Vec<u8>> {
        self.prepare_heap.filter(|_| self.index_query_for(archive).is_some()).map(|prepare| prepare())
    }
}

/// Joins the results of a file's segments, and applies the rules that concern the whole file.
struct Collector<'a, R> {
    options: &'a GrepOptions,
    output: ResultReorderer<'a, R>,
    /// The latest file. It stays after its end, since segments that were planned earlier may still arrive.
    file: Option<Arc<File>>,
    state: FileState,
}

struct FileState {
    has_ended: bool,
    limit: Limit,
    has_lines: bool,
    is_binary: bool,
    /// The offset of the first NUL, until it is reported. That happens only if the file has a line.
    unreported_nul: Option<u64>,
}

impl FileState {
    fn new(options: &GrepOptions) -> FileState {
        let limit = Limit::new(options);
        FileState { has_ended: false, limit, has_lines: false, is_binary: false, unreported_nul: None }
    }
}

impl<'a, R: Report> Collector<'a, R> {
    fn new(options: &'a GrepOptions, archive: &'a Archive, report: &'a mut R) -> Collector<'a, R> {
        let reporter = Reporter::new(archive, report, options.ripgrep_flags.all_files);
        let output = ResultReorderer::new(reporter, options.output_needs);
        Collector { options, output, file: None, state: FileState::new(options) }
    }

    fn is_stopped(&self) -> bool {
        self.output.reporter.is_stopped()
    }

    /// Ends the search if the temporary storage of the output has failed.
    fn check(&mut self, result: Result<()>) {
        if let Err(error) = result {
            self.output.reporter.abort(error);
        }
    }

    /// Goes on with the files that are out of order. Returns false if there are none.
    fn start_sorted_files(&mut self, plan: &mut Plan) -> bool {
        let Some(listing) = plan.sort_remaining().transpose() else { return false };
        let started = listing.and_then(|listing| self.output.start(listing));
        self.check(started);
        true
    }

    fn task(&mut self, task: Task, mut batch: Batch, worker: &mut Worker) {
        for segment in &task.segments {
            if self.is_stopped() {
                return;
            }
            self.segment(segment, &mut batch, worker);
        }
        if let Some(error) = task.failure {
            self.output.planning_failed(error);
        }
    }

    fn segment(&mut self, segment: &Segment, batch: &mut Batch, worker: &mut Worker) {
        let file = &*segment.file;
        if !self.file.as_ref().is_some_and(|latest| Arc::ptr_eq(latest, &segment.file)) {
            self.file = Some(Arc::clone(&segment.file));
            self.state = FileState::new(self.options);
            let begun = self.output.begin_file(&file.placement);
            self.check(begun);
        }
        let mut outcome = batch.replay_segment(&mut |event| self.event(file, event));
        if file.is_done() || self.is_stopped() {
            outcome = Ok(());
        }
        // What a worker refused is searched on this thread, which passes each line on without a batch.
        if let Err((Refusal::Retry, from)) = outcome {
            let rest = Segment { file: segment.file.clone(), range: from..segment.range.end };
            worker.covered = Vec::from_iter(Some(from..file.range.end));
            outcome = worker.segment(&rest, &mut |event| self.event(file, event));
        }
        if let Err((_, from)) = outcome {
            worker.sequential(segment, from, &mut |event| self.event(file, event));
            file.set_done();
        }
        let is_last = file.is_done() || segment.range.end == file.range.end || self.is_stopped();
        if is_last && !std::mem::replace(&mut self.state.has_ended, true) {
            let ended = self.output.end_file(file.range.end - file.range.start);
            self.check(ended);
        }
    }

    /// Passes an event on, and returns whether more events of this file are wanted.
    fn event(&mut self, file: &File, event: Event) -> bool {
        match event {
            _ if self.state.has_ended => {}
            // This comes after the lines of its segment, which may have reached the limit.
            Event::NotJson { .. } => self.pass_on(event),
            _ if file.is_done() || self.is_stopped() => {}
            Event::Line(line) => {
                if !self.line(line) {
                    file.set_done();
                }
            }
            Event::Binary(offset) => {
                self.state.is_binary = true;
                self.state.unreported_nul = Some(offset);
                if self.state.has_lines {
                    self.report_nul();
                }
            }
            Event::Failed(_) => self.pass_on(event),
        }
        !file.is_done() && !self.is_stopped()
    }

    /// Passes a line on, and returns whether more lines of its file are wanted.
    fn line(&mut self, line: RawLine) -> bool {
        self.state.has_lines = true;
        self.report_nul();
        self.pass_on(Event::Line(line));
        let is_enough = self.options.output_needs.one_binary_match && self.state.is_binary && line.is_match;
        !is_enough && self.state.limit.count(&line)
    }

    fn report_nul(&mut self) {
        if let Some(offset) = self.state.unreported_nul.take() {
            self.pass_on(Event::Binary(offset));
        }
    }

    fn pass_on(&mut self, event: Event) {
        let passed = self.output.event(event);
        self.check(passed);
    }
}
