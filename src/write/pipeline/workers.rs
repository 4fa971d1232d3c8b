//! The last stage of the pipeline: encodes batches of blocks on worker threads, and writes all items to the
//! sink in their original order.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};

use super::base::Base;
use super::meter::Meter;
use crate::codec::bits::varint::Cursor;
use crate::codec::dictionary::base::DictionaryHeader;
use crate::codec::dictionary::layer::Layer;
use crate::codec::encode::coder::Draft;
use crate::codec::encode::region_coder::{
    Coded, Job, PENDING_BASE, PENDING_LAYER, Workspace, with_dictionary,
};
use crate::codec::head::Head;
use crate::error::{Error, Result};
use crate::format::journal::Event;
use crate::format::record::Extent;
use crate::format::sink::Sink;
use crate::search::index::page::Page;
use crate::util::progress::{Progress, Stage};
use crate::write::config::settings::Settings;
use crate::write::output::file::Output;

/// An item on its way through the pipeline to the sink.
pub enum Item {
    /// A journal event, with the weight that it has added to the catalog.
    Event(Event, usize),
    /// A block that still has to be encoded.
    Text(Draft),
    /// The finished payload of a block.
    Block(Vec<u8>),
    /// A dictionary for the blocks that follow.
    Base(Arc<Base>),
    /// The key index of a sorted file.
    Keys(Extent, Vec<u8>),
    /// A page of the search index.
    Filters(Page),
}

impl Item {
    /// The approximate number of bytes of memory that the item holds.
    pub fn weight(&self) -> usize {
        size_of::<Item>()
            + match self {
                Item::Event(event, _) => event.weight(),
                Item::Text(draft) => draft.text.len(),
                Item::Block(bytes) | Item::Keys(_, bytes) => bytes.len(),
                // These have no weight, so that they do not change where regions end.
                Item::Base(_) | Item::Filters(_) => 0,
            }
    }
}

/// Consecutive items whose blocks are encoded together. A `None` is the place of the next of those blocks.
struct Batch {
    items: Vec<Option<Item>>,
    has_text: bool,
    coded: Receiver<Result<Vec<Coded>>>,
}

type Task = (Vec<Draft>, Arc<Base>, Sender<Result<Vec<Coded>>>);

struct Threads {
    tasks: Option<Sender<Task>>,
    handles: Vec<JoinHandle<()>>,
}

impl Threads {
    fn start(settings: Settings, progress: &Progress) -> Result<Threads> {
        let (tasks, queue) = unbounded::<Task>();
        let busy = Arc::new(AtomicUsize::new(0));
        let spawn = |_| {
            let queue = queue.clone();
            let busy = Arc::clone(&busy);
            let progress = progress.clone();
            std::thread::Builder::new().name("vfar-pack".into()).spawn(move || {
                // Threads that have no region of their own help with the blocks of the others.
                let threads = || settings.threads.div_ceil(busy.load(Relaxed) + queue.len());
                let mut workspace = Workspace::default();
                for (drafts, base, result) in &queue {
                    let coder = base.coder();
                    busy.fetch_add(1, Relaxed);
                    let coded = coder.and_then(|coder| {
                        Job { coder, recipe: &settings.recipe, progress: &progress, threads: &threads }
                            .encode(&drafts, &mut workspace)
                    });
                    drop(drafts);
                    busy.fetch_sub(1, Relaxed);
                    // Nobody waits for the result once the pack has failed.
                    let _ = result.send(coded);
                }
            })
        };
        let handles = (0..settings.batches).map(spawn).collect::<Result<_, _>>()?;
        Ok(Threads { tasks: Some(tasks), handles })
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.tasks = None;
        for handle in self.handles.drain(..) {
            // A worker's panic has already been reported, as an error for the batch that it never returned.
            let _ = handle.join();
        }
    }
}

pub struct Workers<'a> {
    pub sink: Sink<Output<'a>>,
    pub meter: Rc<Meter>,
    settings: Settings,
    queue: VecDeque<Batch>,
    threads: Option<Threads>,
    /// With a single thread, blocks are encoded on the caller's thread, in this working memory.
    workspace: Option<Workspace>,
    /// The number of the last base that has been written.
    base: u32,
}

impl<'a> Workers<'a> {
    pub fn new(sink: Sink<Output<'a>>, settings: Settings, meter: Rc<Meter>) -> Workers<'a> {
        Workers { sink, meter, settings, queue: VecDeque::new(), threads: None, workspace: None, base: 0 }
    }

    /// Queues `items` as one batch, whose text is encoded with `base`. Waits if the queue is full.
    pub fn push(&mut self, items: impl Iterator<Item = Item>, base: &Arc<Base>) -> Result<()> {
        let mut drafts = Vec::new();
        let set_aside = |item| match item {
            Item::Text(draft) => {
                drafts.push(draft);
                None
            }
            other => Some(other),
        };
        let items = items.map(set_aside).collect();
        let (result, coded) = bounded(1);
        let has_text = !drafts.is_empty();
        if !base.is_trained() {
            self.meter.show(Stage::Training);
        }
        if !has_text {
            result.send(Ok(Vec::new())).map_err(|_| stopped())?;
        } else if self.settings.threads == 1 {
            let job = Job {
                coder: base.coder()?,
                recipe: &self.settings.recipe,
                progress: &self.meter.progress,
                threads: &|| 1,
            };
            result
                .send(job.encode(&drafts, self.workspace.get_or_insert_default()))
                .map_err(|_| stopped())?;
        } else {
            let running = match &mut self.threads {
                Some(threads) => threads,
                none => none.insert(Threads::start(self.settings, &self.meter.progress)?),
            };
            let tasks = running.tasks.as_ref().expect("the threads are running");
            tasks.send((drafts, Arc::clone(base), result)).map_err(|_| stopped())?;
        }
        self.queue.push_back(Batch { items, has_text, coded });
        self.advance(Some(self.settings.queue_len))
    }

    /// Waits for every block, and frees the threads' memory.
    pub fn drain(&mut self) -> Result<()> {
        self.advance(Some(0))?;
        self.threads = None;
        self.workspace = None;
        Ok(())
    }

    /// Writes the batches that are finished, without waiting for the others.
    pub fn poll(&mut self) -> Result<()> {
        self.advance(None)
    }

    /// Writes the finished batches at the front of the queue. With a `limit`, it also waits until at most
    /// that many batches with text are left, and twice as many in all.
    fn advance(&mut self, limit: Option<usize>) -> Result<()> {
        loop {
            self.meter.progress.check_cancelled()?;
            let must_wait = limit.is_some_and(|limit| {
                self.queue.iter().filter(|batch| batch.has_text).count() > limit
                    || self.queue.len() > 2 * limit
            });
            let Some(batch) = self.queue.pop_front_if(|batch| must_wait || !batch.coded.is_empty()) else {
                return Ok(());
            };
            let coded = batch.coded.recv().map_err(|_| stopped())??;
            self.write(batch.items, coded)?;
        }
    }

    fn write(&mut self, items: Vec<Option<Item>>, coded: Vec<Coded>) -> Result<()> {
        let mut blocks = coded.into_iter().flat_map(Coded::into_blocks);
        let mut layer_number = 0;
        for item in items {
            match item {
                Some(Item::Event(event, weight)) => self.sink.event(event, weight)?,
                Some(Item::Block(payload)) => self.sink.block(payload)?,
                Some(Item::Base(base)) => {
                    let stored = base.stored()?;
                    let phrases = base.coder()?.dictionary.header.phrases;
                    log::info!("a dictionary of {phrases} phrases takes {} bytes", stored.len());
                    self.base = self.sink.dictionary(stored)?;
                }
                Some(Item::Keys(extent, keys)) => self.sink.keys(extent, &keys)?,
                Some(Item::Filters(page)) => self.sink.filters([page])?,
                Some(Item::Text(_)) | None => {
                    let (layer, payload) = blocks.next().expect("each draft has been coded");
                    if let Some(mut layer) = layer {
                        if DictionaryHeader::read(&mut Cursor::new(&layer))?.base == Some(PENDING_BASE) {
                            layer = Layer::moved(&layer, self.base)?;
                        }
                        layer_number = self.sink.dictionary(&layer)?;
                    }
                    let len = Head::read(&mut Cursor::new(&payload))?.len;
                    let payload = with_dictionary(payload, PENDING_BASE, self.base)?;
                    self.sink.block(with_dictionary(payload, PENDING_LAYER, layer_number)?)?;
                    self.meter.text_coded(len);
                    self.meter.progress.check_cancelled()?;
                }
            }
        }
        Ok(())
    }
}

fn stopped() -> Error {
    Error::io("a packing thread stopped")
}
