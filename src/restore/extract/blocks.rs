//! Extracts a seekable archive to a directory in storage order. Each block is decoded once, and its text is
//! written to every file that contains part of it.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use super::destination::{Destination, DirectoryCursor};
use super::files::TemporaryFile;
use crate::codec::head::Head;
use crate::error::{Result, Within};
use crate::read::assemble::BlockText;
use crate::read::prefetch::TaskPrefetcher;
use crate::read::worklist::{Item, Worklist};
use crate::read::{Archive, BlockRef};
use crate::restore::salvage::decode::{Buffers, LossCause, SalvageDecoder};
use crate::restore::salvage::jobs;
use crate::restore::salvage::loss::Loss;
use crate::restore::salvage::ranges::RangeSet;
use crate::util::parallel::lock;
use crate::util::progress::Stage;
use crate::util::ranges;

/// A thread takes many files at a time, so that threads seldom meet in one directory.
const BATCH_FILES: usize = 512;
/// The most files in one task. A block in which more files start is split into several tasks, to bound
/// memory.
const MAX_TASK_FILES: usize = 16 * BATCH_FILES;

/// A file that is assembled from several blocks, or from a damaged one.
struct FileAssembly<'a> {
    names: Vec<Item>,
    /// The number of bytes that have been neither written nor found to be lost.
    remaining: u64,
    lost: RangeSet,
    /// The temporary file, which is created for the first intact byte.
    temporary: Option<TemporaryFile<'a>>,
    failed: bool,
}

/// One block and the files that have bytes in it, or a group of entries without contents.
struct BlockTask<'a> {
    block: Option<BlockRef>,
    /// The files that lie entirely in the block, each as the list of its hard-linked names.
    files: Vec<Vec<Item>>,
    /// The files that also have bytes in other blocks.
    spanning: Vec<Arc<Mutex<FileAssembly<'a>>>>,
}

/// Divides the list of files into tasks, in storage order.
struct Scheduler<'a> {
    archive: &'a Archive,
    list: &'a mut Worklist,
    /// The files that continue past `position`, each with its end in the text.
    spanning: Vec<(u64, Arc<Mutex<FileAssembly<'a>>>)>,
    /// The end of the last block that was scheduled.
    position: u64,
    prefetcher: TaskPrefetcher,
}

impl BlockTask<'_> {
    fn text(&self) -> Option<Range<u64>> {
        self.block.map(|block| block.row.head.range())
    }
}

impl<'a> Scheduler<'a> {
    fn next(&mut self) -> Result<Option<BlockTask<'a>>> {
        let mut files = Vec::new();
        let mut spanning = Vec::new();
        // The previous block is scheduled again if its last task reached `MAX_TASK_FILES`.
        let repeats_block = self.list.peek().is_some_and(|next| next.start < self.position);
        let position = match self.list.peek() {
            _ if !self.spanning.is_empty() && !repeats_block => self.position,
            None => return Ok(None),
            Some(first) if first.len > 0 => first.start,
            Some(_) => {
                while files.len() < BATCH_FILES
                    && let Some(names) = self.list.next_if(|extent| extent.len == 0)?
                {
                    files.push(names);
                }
                return Ok(Some(BlockTask { block: None, files, spanning }));
            }
        };
        let block = self.archive.block_at(position).within(self.archive.name())?;
        let end = block.row.head.end();
        if !repeats_block {
            spanning.extend(self.spanning.iter().map(|file| Arc::clone(&file.1)));
            self.spanning.retain(|file| file.0 > end);
        }
        while files.len() < MAX_TASK_FILES
            && let Some(names) = self.list.next_if(|extent| extent.start < end)?
        {
            if names[0].extent.end() > end {
                self.spanning.push((names[0].extent.end(), Arc::new(Mutex::new(FileAssembly::new(names)))));
                spanning.extend(self.spanning.last().map(|file| Arc::clone(&file.1)));
            } else {
                files.push(names);
            }
        }
        self.position = end;
        Ok(Some(BlockTask { block: Some(block), files, spanning }))
    }

    /// Returns the next tasks for one thread, and the memory that the largest of their blocks needs.
    fn next_batch(&mut self) -> Result<Option<(Vec<BlockTask<'a>>, u64)>> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        let mut files = 0;
        let mut cost = 0;
        while bytes < jobs::JOB_BYTES && files < BATCH_FILES {
            let Some(task) = self.next()? else { break };
            let head = task.block.map(|block| block.row.head).unwrap_or_default();
            bytes += head.len;
            cost = jobs::memory_cost(&head).max(cost);
            files += task.files.len() + task.spanning.len();
            batch.push(task);
        }
        self.prefetcher.add_task(self.archive, batch.iter().filter_map(BlockTask::text).collect());
        Ok((!batch.is_empty()).then_some((batch, cost)))
    }
}

impl<'a> FileAssembly<'a> {
    fn new(names: Vec<Item>) -> FileAssembly<'a> {
        FileAssembly {
            remaining: names[0].extent.len,
            names,
            lost: RangeSet::default(),
            temporary: None,
            failed: false,
        }
    }

    /// Writes the part of a block that belongs to this file. Blocks may arrive in any order, and the last one
    /// completes the file.
    fn add(&mut self, cursor: &mut DirectoryCursor<'a>, head: &Head, text: &BlockText) -> Result<()> {
        let extent = self.names[0].extent;
        let start = extent.start.max(head.start);
        let end = extent.end().min(head.end());
        self.remaining -= end - start;
        self.lost.extend(text.lost.iter().cloned());
        cursor.destination.report.advance(end - start);
        if self.temporary.is_none() && !self.failed && !self.lost.covers(start..end) {
            self.temporary = cursor.start_file(&self.names)?;
            self.failed = self.temporary.is_none();
        }
        if let Some(temporary) = &self.temporary
            && !text.bytes.is_empty()
        {
            let bytes = &text.bytes[(start - head.start) as usize..(end - head.start) as usize];
            if let Err(error) = cursor
                .open_temporary(temporary)
                .and_then(|file| file.write_all_at(bytes, start - extent.start))
            {
                self.temporary = None;
                self.failed = true;
                cursor.report_failure(&self.names, error)?;
            }
        }
        if self.remaining > 0 {
            return Ok(());
        }
        match (self.temporary.take(), Loss::of(extent, &self.lost)) {
            (Some(temporary), loss) => cursor.finish_file(&self.names, temporary, loss.as_ref()),
            (None, Some(loss)) => cursor.report_lost(&self.names, &loss),
            (None, None) => Ok(()),
        }
    }
}

/// Writes every entry of `list` except the directories, which must already exist.
pub fn run<'a>(
    destination: &'a Destination<'a>,
    list: &'a mut Worklist,
    decoder: &SalvageDecoder,
    threads: usize,
) -> Result<()> {
    destination.report.begin(Stage::Extracting, Some(list.bytes));
    let mut scheduler = Scheduler {
        archive: destination.archive,
        list,
        spanning: Vec::new(),
        position: 0,
        prefetcher: TaskPrefetcher::default(),
    };
    let work = |(cursor, buffers): &mut (DirectoryCursor<'a>, Buffers), batch: Vec<BlockTask<'a>>| {
        let mut runs: Vec<_> = batch.iter().filter_map(BlockTask::text).collect();
        ranges::join(&mut runs, 0);
        batch.into_iter().try_for_each(|task| {
            if let Some(text) = task.text() {
                buffers.cursor.plan(runs[runs.partition_point(|run| run.end <= text.start)].clone());
            }
            run_task(cursor, decoder, buffers, task)
        })
    };
    jobs::run_parallel(
        threads,
        || scheduler.next_batch(),
        || (destination.cursor(), Buffers::default()),
        work,
    )
}

fn run_task<'a>(
    cursor: &mut DirectoryCursor<'a>,
    decoder: &SalvageDecoder,
    buffers: &mut Buffers,
    task: BlockTask<'a>,
) -> Result<()> {
    cursor.destination.report.progress.check_cancelled()?;
    let Some(block) = task.block else {
        return task.files.iter().try_for_each(|names| cursor.create_entry(names, &[]));
    };
    if let Some(LossCause::Block(error)) = decoder.decode(&block, buffers)? {
        cursor.destination.report.damage(error);
    }
    let head = &block.row.head;
    let text = &buffers.text;
    let mut written = 0;
    for file in &task.spanning {
        lock(file).add(cursor, head, text)?;
    }
    for names in task.files {
        let extent = names[0].extent;
        if text.bytes.is_empty()
            || text.lost.iter().any(|lost| lost.start < extent.end() && extent.start < lost.end)
        {
            FileAssembly::new(names).add(cursor, head, text)?;
        } else {
            cursor.create_entry(
                &names,
                &text.bytes[(extent.start - head.start) as usize..][..extent.len as usize],
            )?;
            written += extent.len;
        }
    }
    cursor.destination.report.advance(written);
    Ok(())
}
