//! Extracts from an archive that can be read at any offset: each block once, in order.

use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use super::destination::{Cursor, Destination};
use super::files::Unfinished;
use crate::codec::head::Head;
use crate::error::{Result, Within};
use crate::read::assemble::BlockText;
use crate::read::worklist::{Item, Worklist};
use crate::read::{Archive, BlockRef};
use crate::restore::salvage::decode::{Buffers, Cause, Decoder};
use crate::restore::salvage::jobs;
use crate::restore::salvage::loss::Loss;
use crate::restore::salvage::ranges::Ranges;
use crate::util::parallel::lock;
use crate::util::progress::Stage;

/// A thread takes this much at a time, so that threads seldom meet in one directory or file.
const BATCH_BYTES: u64 = 2 << 20;
const BATCH_FILES: usize = 512;
const SHARE_FILES: usize = 16 * BATCH_FILES;

/// A file that is put together from several blocks, or from a damaged one.
struct Assembly<'a> {
    names: Vec<Item>,
    /// The bytes that no block has given or lost yet.
    left: u64,
    lost: Ranges,
    /// Started with the first intact byte.
    unfinished: Option<Unfinished<'a>>,
    failed: bool,
}

/// One block and the files that it has bytes of, or some entries that have no bytes.
struct Share<'a> {
    block: Option<BlockRef>,
    /// The names of each that lies wholly here.
    files: Vec<Vec<Item>>,
    /// Those that also have bytes in other blocks.
    spanning: Vec<Arc<Mutex<Assembly<'a>>>>,
}

struct Schedule<'a> {
    archive: &'a Archive,
    list: &'a mut Worklist,
    /// The files that go on past `position`, each with its end.
    spanning: Vec<(u64, Arc<Mutex<Assembly<'a>>>)>,
    position: u64,
}

impl<'a> Schedule<'a> {
    fn next(&mut self) -> Result<Option<Share<'a>>> {
        let (mut files, mut spanning) = (Vec::new(), Vec::new());
        // A block in which very many files start is shared out more than once.
        let is_again = self.list.peek().is_some_and(|next| next.start < self.position);
        let position = match self.list.peek() {
            _ if !self.spanning.is_empty() && !is_again => self.position,
            None => return Ok(None),
            Some(first) if first.len > 0 => first.start,
            Some(_) => {
                while files.len() < BATCH_FILES
                    && let Some(names) = self.list.next_if(|extent| extent.len == 0)?
                {
                    files.push(names);
                }
                return Ok(Some(Share { block: None, files, spanning }));
            }
        };
        let block = self.archive.block_at(position).within(self.archive.name())?;
        let end = block.row.head.end();
        if !is_again {
            spanning.extend(self.spanning.iter().map(|file| Arc::clone(&file.1)));
            self.spanning.retain(|file| file.0 > end);
        }
        while files.len() < SHARE_FILES
            && let Some(names) = self.list.next_if(|extent| extent.start < end)?
        {
            if names[0].extent.end() > end {
                self.spanning.push((names[0].extent.end(), Arc::new(Mutex::new(Assembly::new(names)))));
                spanning.extend(self.spanning.last().map(|file| Arc::clone(&file.1)));
            } else {
                files.push(names);
            }
        }
        self.position = end;
        Ok(Some(Share { block: Some(block), files, spanning }))
    }

    fn next_batch(&mut self) -> Result<Option<(Vec<Share<'a>>, u64)>> {
        let (mut batch, mut bytes, mut files, mut cost) = (Vec::new(), 0, 0, 0);
        while bytes < BATCH_BYTES && files < BATCH_FILES {
            let Some(share) = self.next()? else { break };
            let head = share.block.map(|block| block.row.head).unwrap_or_default();
            (bytes, cost) = (bytes + head.len, jobs::cost(&head).max(cost));
            files += share.files.len() + share.spanning.len();
            batch.push(share);
        }
        Ok((!batch.is_empty()).then_some((batch, cost)))
    }
}

impl<'a> Assembly<'a> {
    fn new(names: Vec<Item>) -> Assembly<'a> {
        Assembly {
            left: names[0].extent.len,
            names,
            lost: Ranges::default(),
            unfinished: None,
            failed: false,
        }
    }

    /// Takes the file's part of a block. Blocks may come in any order; the last one ends the file.
    fn add(&mut self, cursor: &mut Cursor<'a>, head: &Head, text: &BlockText) -> Result<()> {
        let extent = self.names[0].extent;
        let (start, end) = (extent.start.max(head.start), extent.end().min(head.end()));
        self.left -= end - start;
        self.lost.extend(text.lost.iter().cloned());
        cursor.to.report.advance(end - start);
        if self.unfinished.is_none() && !self.failed && !self.lost.covers(start..end) {
            self.unfinished = cursor.start_file(&self.names)?;
            self.failed = self.unfinished.is_none();
        }
        if let Some(unfinished) = &self.unfinished
            && !text.bytes.is_empty()
        {
            let bytes = &text.bytes[(start - head.start) as usize..(end - head.start) as usize];
            if let Err(error) = cursor
                .open_unfinished(unfinished)
                .and_then(|file| file.write_all_at(bytes, start - extent.start))
            {
                (self.unfinished, self.failed) = (None, true);
                cursor.give_up(&self.names, error)?;
            }
        }
        if self.left > 0 {
            return Ok(());
        }
        match (self.unfinished.take(), Loss::of(extent, &self.lost)) {
            (Some(unfinished), loss) => cursor.finish_file(&self.names, unfinished, loss.as_ref()),
            (None, Some(loss)) => cursor.report_lost(&self.names, &loss),
            (None, None) => Ok(()),
        }
    }
}

/// Writes all of the list but its directories.
pub fn run<'a>(
    to: &'a Destination<'a>,
    list: &'a mut Worklist,
    decoder: &Decoder,
    threads: usize,
) -> Result<()> {
    to.report.begin(Stage::Extracting, Some(list.bytes));
    let mut schedule = Schedule { archive: to.archive, list, spanning: Vec::new(), position: 0 };
    let work = |(cursor, buffers): &mut (Cursor<'a>, Buffers), batch: Vec<Share<'a>>| {
        batch.into_iter().try_for_each(|share| write_share(cursor, decoder, buffers, share))
    };
    jobs::share(threads, || schedule.next_batch(), || (to.cursor(), Buffers::default()), work)
}

fn write_share<'a>(
    cursor: &mut Cursor<'a>,
    decoder: &Decoder,
    buffers: &mut Buffers,
    share: Share<'a>,
) -> Result<()> {
    cursor.to.report.progress.check_cancelled()?;
    let Some(block) = share.block else {
        return share.files.iter().try_for_each(|names| cursor.put(names, &[]));
    };
    if let Some(Cause::Own(error)) = decoder.decode(&block, buffers)? {
        cursor.to.report.damage(error);
    }
    let (head, text, mut written) = (&block.row.head, &buffers.text, 0);
    for file in &share.spanning {
        lock(file).add(cursor, head, text)?;
    }
    for names in share.files {
        let extent = names[0].extent;
        if text.bytes.is_empty()
            || text.lost.iter().any(|lost| lost.start < extent.end() && extent.start < lost.end)
        {
            Assembly::new(names).add(cursor, head, text)?;
        } else {
            cursor.put(&names, &text.bytes[(extent.start - head.start) as usize..][..extent.len as usize])?;
            written += extent.len;
        }
    }
    cursor.to.report.advance(written);
    Ok(())
}
