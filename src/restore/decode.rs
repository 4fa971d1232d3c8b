//! Decodes whole blocks on several threads, and tells which of their bytes are lost.

use std::ops::Range;
use std::sync::Mutex;

use hashbrown::HashMap;

use super::frames::{Frames, Step};
use super::report::{Report, lock, tolerate};
use super::sources::InOrder;
use crate::archive::reader::Reader;
use crate::archive::store::{Located, Store};
use crate::block::dictionary::Dictionary;
use crate::block::head::{Coding, Head, MAX_SOURCE_LEN};
use crate::block::opened::Opened;
use crate::error::{Error, Result, Within};
use crate::parallel;

/// What the threads may hold of blocks together.
const BLOCK_MEMORY: u64 = 64 << 20;

/// A block's text, as far as it could be had.
#[derive(Default)]
pub struct Text {
    /// Zeros where text is lost. Empty for a hole, and for a block that is lost altogether.
    pub bytes: Vec<u8>,
    /// Offsets in the archive's text.
    pub lost: Vec<Range<u64>>,
}

impl Text {
    /// Puts the block's own text in place, and zeros where it has copies.
    pub fn lay_out(&mut self, block: &mut Opened, dictionary: &Dictionary) -> Result<()> {
        self.bytes.clear();
        self.lost.clear();
        if block.head.coding == Coding::Hole {
            return Ok(());
        }
        let copies = block.outline.copies.clone();
        let (own, mut done) = (block.own_text(dictionary, 0..block.outline.own_len)?, 0);
        for copy in copies {
            self.bytes.extend_from_slice(&own[done..copy.own_before]);
            self.bytes.resize(copy.at + copy.len, 0);
            done = copy.own_before;
        }
        self.bytes.extend_from_slice(&own[done..]);
        Ok(())
    }

    pub fn lose_all(&mut self, head: &Head) {
        self.bytes.clear();
        self.lost.clear();
        self.lost.push(head.start..head.end());
    }

    /// Checks the text against its block, which can be done only if none is lost.
    pub fn check(&self, block: &Opened) -> Result<()> {
        if self.lost.is_empty() { block.check_text(&self.bytes) } else { Ok(()) }
    }
}

/// Remembers which dictionaries can be had, so that each failure is met and reported once.
pub struct Dictionaries<'a> {
    pub store: &'a Store,
    /// Hears of dictionaries that are lost. Unset where a scan has reported them.
    report: Option<&'a Report<'a>>,
    /// Whether it also hears of those that their parity restores.
    thorough: bool,
    usable: Mutex<HashMap<u32, bool>>,
}

impl<'a> Dictionaries<'a> {
    pub fn new(store: &'a Store, report: Option<&'a Report<'a>>, thorough: bool) -> Dictionaries<'a> {
        Dictionaries { store, report, thorough, usable: Mutex::default() }
    }

    fn is_usable(&self, number: u32) -> Result<bool> {
        let mut usable = lock(&self.usable);
        if let Some(&known) = usable.get(&number).or((number == 0).then_some(&true)) {
            return Ok(known);
        }
        let loaded = tolerate(self.store.dictionary(number))?;
        match (&loaded, self.report) {
            (Err(error), Some(report)) => report.damage(error.clone()),
            (Ok(_), Some(report)) if self.thorough => {
                let place = self.store.root.dictionaries[number as usize - 1].place;
                let run = InOrder { source: &*self.store.source, at: place.offset, end: place.end() };
                let mut frames = Frames::new(run, place.offset);
                loop {
                    match frames.next()? {
                        Step::Gap(error, _) => report.damage(error),
                        Step::Frame(..) => {}
                        Step::End => break,
                    }
                }
            }
            _ => {}
        }
        usable.insert(number, loaded.is_ok());
        Ok(loaded.is_ok())
    }
}

/// One thread's means to decode blocks of a store.
#[derive(Default)]
pub struct Decoder {
    reader: Reader,
    pub text: Text,
}

/// Why some of a block's text is lost.
pub enum Cause {
    /// The block itself is damaged.
    Own(Error),
    /// A copy failed, which follows from damage elsewhere unless the archive is crafted.
    Copy(Error),
    /// It has been reported already.
    Known,
}

impl Decoder {
    /// Leaves the block's text in `self.text`.
    pub fn decode(&mut self, dictionaries: &Dictionaries, located: &Located) -> Result<Option<Cause>> {
        let (store, row) = (dictionaries.store, located.row);
        let cause =
            if row.place.len == 0 || !dictionaries.is_usable(row.head.dictionary).within(&store.name)? {
                Cause::Known
            } else {
                match tolerate(self.read(store, located)).within(&store.name)? {
                    Ok(failed_copy) => return Ok(failed_copy.map(Cause::Copy)),
                    Err(error) => Cause::Own(error),
                }
            };
        self.text.lose_all(&row.head);
        Ok(Some(cause))
    }

    /// Returns why a copy failed, if one did.
    fn read(&mut self, store: &Store, located: &Located) -> Result<Option<Error>> {
        self.reader.current.load(store, located)?;
        let (dictionary, mut failure) = (self.reader.current.dictionary().clone(), None);
        let (block, text) = (&mut self.reader.current.block, &mut self.text);
        let place = |error: Error| error.within(format_args!("block {}", located.number));
        text.lay_out(block, &dictionary).map_err(place)?;
        for copy in block.outline.copies.clone() {
            match tolerate(self.reader.copied(store, copy.source, copy.len))? {
                Ok(bytes) => text.bytes[copy.at..][..copy.len].copy_from_slice(bytes),
                Err(error) => {
                    let start = located.row.head.start + copy.at as u64;
                    text.lost.push(start..start + copy.len as u64);
                    failure.get_or_insert_with(|| place(error));
                }
            }
        }
        text.check(&self.reader.current.block).map_err(place)?;
        Ok(failure)
    }
}

/// The memory that a thread needs for blocks like this one: for it, and for those it copies from.
pub fn cost(head: &Head) -> u64 {
    match head.len {
        _ if head.coding == Coding::Hole => 0,
        len if len <= MAX_SOURCE_LEN as u64 => 14 * len,
        len => 4 * len + 10 * MAX_SOURCE_LEN as u64,
    }
}

/// Runs `work` on each job that `next` gives, in order of their start, with a state from `begin`
/// for each thread. A job comes with its [`cost`], and threads retire when they cannot be afforded.
pub fn share<J, S>(
    threads: usize,
    next: impl FnMut() -> Result<Option<(J, u64)>> + Send,
    begin: impl Fn() -> S + Sync,
    work: impl Fn(&mut S, J) -> Result<()> + Sync,
) -> Result<()> {
    struct Queue<N> {
        next: N,
        dearest: u64,
        /// The threads that have taken a job and not retired.
        busy: u64,
        ended: Option<Result<()>>,
    }
    let queue = Mutex::new(Queue { next, dearest: 0, busy: 0, ended: None });
    let take = |is_busy: bool| {
        let queue = &mut *lock(&queue);
        queue.busy -= u64::from(is_busy);
        if queue.ended.is_some() || (queue.busy > 0 && (queue.busy + 1) * queue.dearest > BLOCK_MEMORY) {
            return None;
        }
        match (queue.next)() {
            Ok(Some((job, cost))) => {
                (queue.busy, queue.dearest) = (queue.busy + 1, queue.dearest.max(cost));
                Some(job)
            }
            ended => {
                queue.ended = Some(ended.map(drop));
                None
            }
        }
    };
    let threads = parallel::threads(threads);
    parallel::map(threads, 0..threads, |(): &mut (), _| {
        let (mut state, mut is_busy) = (begin(), false);
        while let Some(job) = take(std::mem::replace(&mut is_busy, true)) {
            if let Err(error) = work(&mut state, job) {
                lock(&queue).ended = Some(Err(error));
            }
        }
    });
    lock(&queue).ended.take().unwrap_or(Ok(()))
}
