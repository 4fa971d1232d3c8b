//! Extracts from an archive that can be read at any offset: each block once, in order.

use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use super::destination::{Cursor, Destination};
use super::files::Unfinished;
use crate::archive::assemble::BlockText;
use crate::archive::worklist::{Item, Worklist, groups};
use crate::archive::{Archive, Located};
use crate::block::head::Head;
use crate::error::{Result, Within};
use crate::parallel::lock;
use crate::progress::Stage;
use crate::salvage::decode::{Buffers, Cause, Decoder};
use crate::salvage::jobs;
use crate::salvage::loss::Loss;
use crate::salvage::ranges::Ranges;

/// A thread takes this much at a time, so that threads seldom meet in one folder or file.
const BATCH_BYTES: u64 = 2 << 20;
const BATCH_FILES: usize = 512;

/// A file that is put together from several blocks, or from a damaged one.
struct Assembly<'a> {
    names: &'a [Item],
    /// The bytes that no block has given or lost yet.
    left: u64,
    lost: Ranges,
    /// Started with the first intact byte.
    unfinished: Option<Unfinished<'a>>,
    failed: bool,
}

/// One block and the files that it has bytes of, or some entries that have no bytes.
struct Share<'a> {
    block: Option<Located>,
    /// Those that start here.
    items: &'a [Item],
    /// Those that also have bytes in other blocks.
    spanning: Vec<Arc<Mutex<Assembly<'a>>>>,
}

struct Schedule<'a> {
    archive: &'a Archive,
    items: &'a [Item],
    /// The files that go on past `position`, each with its end.
    spanning: Vec<(u64, Arc<Mutex<Assembly<'a>>>)>,
    position: u64,
}

impl<'a> Schedule<'a> {
    fn next(&mut self) -> Result<Option<Share<'a>>> {
        let position = match self.items.first() {
            _ if !self.spanning.is_empty() => self.position,
            None => return Ok(None),
            Some(first) if first.extent.len > 0 => first.extent.start,
            Some(_) => {
                let empty = groups(self.items).take_while(|names| names[0].extent.len == 0).take(BATCH_FILES);
                let items = self.take(empty.map(<[Item]>::len).sum());
                return Ok(Some(Share { block: None, items, spanning: Vec::new() }));
            }
        };
        let block = self.archive.block_at(position).within(self.archive.name())?;
        let end = block.row.head.end();
        let items = self.take(self.items.partition_point(|item| item.extent.start < end));
        for names in groups(items).filter(|names| names[0].extent.end() > end) {
            self.spanning.push((names[0].extent.end(), Arc::new(Mutex::new(Assembly::new(names)))));
        }
        let spanning = self.spanning.iter().map(|file| Arc::clone(&file.1)).collect();
        self.spanning.retain(|file| file.0 > end);
        self.position = end;
        Ok(Some(Share { block: Some(block), items, spanning }))
    }

    fn take(&mut self, count: usize) -> &'a [Item] {
        self.items.split_off(..count).expect("they were counted")
    }

    fn next_batch(&mut self) -> Result<Option<(Vec<Share<'a>>, u64)>> {
        let (mut batch, mut bytes, mut files, mut cost) = (Vec::new(), 0, 0, 0);
        while bytes < BATCH_BYTES && files < BATCH_FILES {
            let Some(share) = self.next()? else { break };
            let head = share.block.map(|block| block.row.head).unwrap_or_default();
            (bytes, cost) = (bytes + head.len, jobs::cost(&head).max(cost));
            files += share.items.len() + share.spanning.len();
            batch.push(share);
        }
        Ok((!batch.is_empty()).then_some((batch, cost)))
    }
}

impl<'a> Assembly<'a> {
    fn new(names: &'a [Item]) -> Assembly<'a> {
        Assembly {
            names,
            left: names[0].extent.len,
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
            self.unfinished = cursor.start_file(self.names)?;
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
                cursor.give_up(self.names, error)?;
            }
        }
        if self.left > 0 {
            return Ok(());
        }
        match (self.unfinished.take(), Loss::of(extent, &self.lost)) {
            (Some(unfinished), loss) => cursor.finish_file(self.names, unfinished, loss.as_ref()),
            (None, Some(loss)) => cursor.report_lost(self.names, &loss),
            (None, None) => Ok(()),
        }
    }
}

/// Writes all of the list but its folders.
pub fn run<'a>(to: &'a Destination<'a>, list: &'a Worklist, decoder: &Decoder, threads: usize) -> Result<()> {
    to.report.begin(Stage::Extracting, Some(list.bytes()));
    let mut schedule =
        Schedule { archive: to.archive, items: &list.items, spanning: Vec::new(), position: 0 };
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
    cursor.to.report.progress.go_on()?;
    let Some(block) = share.block else {
        return groups(share.items).try_for_each(|names| cursor.put(names, &[]));
    };
    if let Some(Cause::Own(error)) = decoder.decode(&block, buffers)? {
        cursor.to.report.damage(error);
    }
    let (head, text, mut written) = (&block.row.head, &buffers.text, 0);
    for file in &share.spanning {
        lock(file).add(cursor, head, text)?;
    }
    for names in groups(share.items).filter(|names| names[0].extent.end() <= head.end()) {
        let extent = names[0].extent;
        if text.bytes.is_empty()
            || text.lost.iter().any(|lost| lost.start < extent.end() && extent.start < lost.end)
        {
            Assembly::new(names).add(cursor, head, text)?;
        } else {
            cursor.put(names, &text.bytes[(extent.start - head.start) as usize..][..extent.len as usize])?;
            written += extent.len;
        }
    }
    cursor.to.report.advance(written);
    Ok(())
}
