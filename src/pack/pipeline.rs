//! Codes blocks on worker threads, and hands everything to the sink in the order it came.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};

use super::output::Output;
use super::settings::Settings;
use crate::block::coder::{Coder, Draft, Recipe, Workspace};
use crate::error::{Error, Result};
use crate::format::journal::Event;
use crate::format::record::Extent;
use crate::format::sink::Sink;

/// The most bytes of finished items that may wait behind a block that is being coded.
const MAX_WAITING: usize = 4 << 20;

/// Something that is ready for the sink.
pub enum Item {
    Event(Event),
    Block(Vec<u8>),
    Dictionary(Vec<u8>),
    Keys(Extent, Vec<u8>),
}

impl Item {
    /// Roughly the bytes that it holds.
    pub fn weight(&self) -> usize {
        size_of::<Item>()
            + match self {
                Item::Event(event) => event.weight(),
                Item::Block(bytes) | Item::Dictionary(bytes) | Item::Keys(_, bytes) => bytes.len(),
            }
    }
}

enum Queued {
    Ready(Item),
    Coding(Receiver<Vec<u8>>),
}

type Job = (Draft, Arc<Coder>, Sender<Vec<u8>>);

struct Workers {
    jobs: Option<Sender<Job>>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    fn start(count: usize, recipe: Recipe) -> Result<Workers> {
        let (jobs, queue) = unbounded::<Job>();
        let spawn = |_| {
            let queue = queue.clone();
            std::thread::Builder::new().name("vfar-pack".into()).spawn(move || {
                let mut workspace = Workspace::default();
                for (draft, coder, result) in queue {
                    // Nobody waits for the result once the pack has failed.
                    let _ = result.send(coder.encode(&draft, &recipe, &mut workspace));
                }
            })
        };
        Ok(Workers { jobs: Some(jobs), threads: (0..count).map(spawn).collect::<Result<_, _>>()? })
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.jobs = None;
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

pub struct Pipeline<'a> {
    pub sink: Sink<Output<'a>>,
    settings: Settings,
    queue: VecDeque<Queued>,
    coding: usize,
    waiting: usize,
    workers: Option<Workers>,
    /// With one thread, blocks are coded by the caller's.
    workspace: Option<Workspace>,
}

impl<'a> Pipeline<'a> {
    pub fn new(sink: Sink<Output<'a>>, settings: Settings) -> Pipeline<'a> {
        Pipeline {
            sink,
            settings,
            queue: VecDeque::new(),
            coding: 0,
            waiting: 0,
            workers: None,
            workspace: None,
        }
    }

    pub fn push(&mut self, item: Item) -> Result<()> {
        self.waiting += item.weight();
        self.queue.push_back(Queued::Ready(item));
        self.advance(false)
    }

    pub fn push_text(&mut self, draft: Draft, coder: &Arc<Coder>) -> Result<()> {
        let Settings { threads, recipe, .. } = self.settings;
        if threads == 1 {
            let payload = coder.encode(&draft, &recipe, self.workspace.get_or_insert_default());
            return self.push(Item::Block(payload));
        }
        let workers = match &mut self.workers {
            Some(workers) => workers,
            none => none.insert(Workers::start(threads, recipe)?),
        };
        let (result, coded) = bounded(1);
        let jobs = workers.jobs.as_ref().expect("the workers are running");
        jobs.send((draft, Arc::clone(coder), result)).map_err(|_| stopped())?;
        self.queue.push_back(Queued::Coding(coded));
        self.coding += 1;
        self.advance(false)
    }

    /// Waits for every block, and frees the workers' memory.
    pub fn drain(&mut self) -> Result<()> {
        self.advance(true)?;
        (self.workers, self.workspace) = (None, None);
        Ok(())
    }

    /// Passes on what is finished, and waits for more while the queue is too long.
    fn advance(&mut self, all: bool) -> Result<()> {
        loop {
            let must = all || self.coding > 4 * self.settings.threads || self.waiting > MAX_WAITING;
            let finished = |queued: &mut Queued| !matches!(queued, Queued::Coding(coded) if coded.is_empty());
            let item = match self.queue.pop_front_if(|queued| must || finished(queued)) {
                None => return Ok(()),
                Some(Queued::Ready(item)) => {
                    self.waiting -= item.weight();
                    item
                }
                Some(Queued::Coding(coded)) => {
                    self.coding -= 1;
                    Item::Block(coded.recv().map_err(|_| stopped())?)
                }
            };
            match item {
                Item::Event(event) => self.sink.journal(event)?,
                Item::Block(payload) => self.sink.block(payload)?,
                Item::Dictionary(stored) => drop(self.sink.dictionary(&stored)?),
                Item::Keys(extent, keys) => self.sink.keys(extent, &keys)?,
            }
        }
    }
}

fn stopped() -> Error {
    std::io::Error::other("a packing thread stopped").into()
}
