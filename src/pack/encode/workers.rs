//! Codes blocks on worker threads, and hands everything to the sink in the order it came.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};

use crate::block::coder::{Coder, Draft, Workspace};
use crate::block::recipe::Recipe;
use crate::error::{Error, Result};
use crate::format::journal::Event;
use crate::format::record::Extent;
use crate::format::sink::Sink;
use crate::pack::meter::Meter;
use crate::pack::output::Output;
use crate::pack::settings::Settings;

/// The most bytes of finished items that may wait behind a block that is being coded.
const MAX_WAITING: usize = 4 << 20;

/// Something that is ready for the sink.
pub enum Item {
    /// With the weight that it has added to the catalog.
    Event(Event, usize),
    Block(Vec<u8>),
    Dictionary(Vec<u8>),
    Keys(Extent, Vec<u8>),
}

impl Item {
    /// Roughly the bytes that it holds.
    pub fn weight(&self) -> usize {
        size_of::<Item>()
            + match self {
                Item::Event(event, _) => event.weight(),
                Item::Block(bytes) | Item::Dictionary(bytes) | Item::Keys(_, bytes) => bytes.len(),
            }
    }
}

enum Queued {
    Ready(Item),
    /// A block of so much text.
    Coding(Receiver<Vec<u8>>, u64),
}

type Order = (Draft, Arc<Coder>, Sender<Vec<u8>>);

struct Threads {
    jobs: Option<Sender<Order>>,
    handles: Vec<JoinHandle<()>>,
}

impl Threads {
    fn start(count: usize, recipe: Recipe) -> Result<Threads> {
        let (jobs, queue) = unbounded::<Order>();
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
        Ok(Threads { jobs: Some(jobs), handles: (0..count).map(spawn).collect::<Result<_, _>>()? })
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.jobs = None;
        for handle in self.handles.drain(..) {
            // A panic has shown already, as a block that never came.
            let _ = handle.join();
        }
    }
}

pub struct Workers<'a> {
    pub sink: Sink<Output<'a>>,
    pub meter: Rc<Meter>,
    settings: Settings,
    queue: VecDeque<Queued>,
    coding: usize,
    waiting: usize,
    threads: Option<Threads>,
    /// With one thread, blocks are coded by the caller's.
    workspace: Option<Workspace>,
}

impl<'a> Workers<'a> {
    pub fn new(sink: Sink<Output<'a>>, settings: Settings, meter: Rc<Meter>) -> Workers<'a> {
        Workers {
            sink,
            meter,
            settings,
            queue: VecDeque::new(),
            coding: 0,
            waiting: 0,
            threads: None,
            workspace: None,
        }
    }

    pub fn push(&mut self, item: Item) -> Result<()> {
        self.waiting += item.weight();
        self.queue.push_back(Queued::Ready(item));
        self.advance(false)
    }

    pub fn push_text(&mut self, draft: Draft, coder: &Arc<Coder>) -> Result<()> {
        let (Settings { threads, recipe, .. }, len) = (self.settings, draft.text.len() as u64);
        if threads == 1 {
            let payload = coder.encode(&draft, &recipe, self.workspace.get_or_insert_default());
            self.meter.text_coded(len);
            return self.push(Item::Block(payload));
        }
        let running = match &mut self.threads {
            Some(workers) => workers,
            none => none.insert(Threads::start(threads, recipe)?),
        };
        let (result, coded) = bounded(1);
        let jobs = running.jobs.as_ref().expect("the threads are running");
        jobs.send((draft, Arc::clone(coder), result)).map_err(|_| stopped())?;
        self.queue.push_back(Queued::Coding(coded, len));
        self.coding += 1;
        self.advance(false)
    }

    /// Waits for every block, and frees the threads' memory.
    pub fn drain(&mut self) -> Result<()> {
        self.advance(true)?;
        (self.threads, self.workspace) = (None, None);
        Ok(())
    }

    /// Passes on what is finished, and waits for more while the queue is too long.
    fn advance(&mut self, all: bool) -> Result<()> {
        loop {
            self.meter.progress.go_on()?;
            let must = all || self.coding > 4 * self.settings.threads || self.waiting > MAX_WAITING;
            let finished =
                |queued: &mut Queued| !matches!(queued, Queued::Coding(coded, _) if coded.is_empty());
            let item = match self.queue.pop_front_if(|queued| must || finished(queued)) {
                None => return Ok(()),
                Some(Queued::Ready(item)) => {
                    self.waiting -= item.weight();
                    item
                }
                Some(Queued::Coding(coded, len)) => {
                    let payload = coded.recv().map_err(|_| stopped())?;
                    self.coding -= 1;
                    self.meter.text_coded(len);
                    Item::Block(payload)
                }
            };
            match item {
                Item::Event(event, weight) => self.sink.event(event, weight)?,
                Item::Block(payload) => self.sink.block(payload)?,
                Item::Dictionary(stored) => {
                    self.sink.dictionary(&stored)?;
                }
                Item::Keys(extent, keys) => self.sink.keys(extent, &keys)?,
            }
        }
    }
}

fn stopped() -> Error {
    Error::io("a packing thread stopped")
}
