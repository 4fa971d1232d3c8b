//! Cuts the blocks into regions, and decides which base dictionary codes each.
//!
//! Text that cannot be sampled beforehand is held back until there is enough to train on. After
//! that it passes a region at a time, and each is tried against the dictionary. A region that
//! fits much worse than the dictionary's own sample starts a new sample, and the dictionary trained
//! on it takes over if it saves more than it costs. No decision depends on the number of threads.

use std::sync::Arc;

use super::workers::{Item, Workers};
use crate::archive::Archive;
use crate::bits::huge;
use crate::block::coder::{Coder, Draft, Workspace};
use crate::block::recipe::Recipe;
use crate::block::region::BASE_TO_COME;
use crate::block::survey::{Sort, survey};
use crate::error::{Error, Result, Within};
use crate::format::sink::Sink;
use crate::pack::output::Output;
use crate::pack::settings::Settings;
use crate::parallel;
use crate::progress::Stage;

/// The least text that is tried against the dictionary at once.
const WINDOW: usize = 2 << 20;
/// The blocks on which two dictionaries are compared.
const TRIALS: usize = 12;

pub struct DictionaryChoice<'a> {
    workers: Workers<'a>,
    settings: Settings,
    coder: Arc<Coder>,
    /// A window whose fit is above this has drifted.
    tolerance: u32,
    /// The dictionary is known to suit what comes, so it is not tried.
    pub settled: bool,
    /// Text is being held for training.
    sampling: bool,
    held: Vec<Item>,
    held_bytes: usize,
    /// The weight of the items in a region.
    region_len: usize,
}

impl<'a> DictionaryChoice<'a> {
    pub fn new(workers: Workers<'a>, settings: Settings) -> DictionaryChoice<'a> {
        DictionaryChoice {
            workers,
            settings,
            coder: Arc::new(Coder::single_bytes()),
            tolerance: 0,
            settled: settings.min_sample == usize::MAX,
            sampling: true,
            held: Vec::new(),
            held_bytes: 0,
            region_len: settings.region_len(),
        }
    }

    /// Whether a sample of the text to come would be trained on.
    pub fn wants_sample(&self) -> bool {
        !self.settled && self.coder.number == 0
    }

    /// Makes the regions of the `len` bytes to come about equally long.
    pub fn expect(&mut self, len: u64) {
        let most = self.settings.region_len() as u64;
        // Entries weigh too, and a last region that is a little short costs less than one more.
        let len = len.saturating_add(len / 16 + self.held_bytes as u64);
        self.region_len = len.div_ceil(len.div_ceil(most).max(1)).clamp(most / 2, most) as usize;
    }

    /// Goes on with the last base dictionary of the archive being appended to, if that suits.
    pub fn resume_from(&mut self, archive: &Archive) -> Result<()> {
        let recipe = &self.settings.recipe;
        let last = archive
            .contents()
            .dictionaries
            .iter()
            .rposition(|old| old.preface.codec == recipe.codec && old.preface.base.is_none());
        if self.wants_sample()
            && let Some(index) = last
        {
            let dictionary = archive.base(index as u32 + 1)?;
            if recipe.misfit(&dictionary).is_none() {
                self.resume(Coder::load(index as u32 + 1, dictionary)?);
            }
        }
        Ok(())
    }

    /// Trains a dictionary, and goes on with it.
    pub fn train(&mut self, sample: Vec<u8>) -> Result<()> {
        let (coder, stored) = self.train_next(sample, self.settings.recipe)?;
        self.install(coder, stored)
    }

    fn train_next(&mut self, sample: Vec<u8>, recipe: Recipe) -> Result<(Coder, Vec<u8>)> {
        // Training takes the memory of one region, or without regions all that coding was using.
        if recipe.region.is_some() {
            self.workers.wait_for_room()?
        } else {
            self.workers.drain()?
        }
        self.workers.meter.show(Stage::Training);
        Coder::train(BASE_TO_COME, sample, &recipe, &self.workers.meter.progress)
            .inspect(|_| huge::release_freed())
    }

    /// Goes on with a dictionary that is in the archive already.
    fn resume(&mut self, coder: Coder) {
        // Text that was not in the sample always fits somewhat worse. A small base is soon paid for.
        self.tolerance =
            coder.dictionary.preface.fit / 10 * if self.settings.recipe.region.is_some() { 13 } else { 15 };
        (self.coder, self.sampling) = (Arc::new(coder), false);
    }

    /// Adds a stored dictionary to the archive, and goes on with it.
    fn install(&mut self, mut coder: Coder, stored: Vec<u8>) -> Result<()> {
        log::info!(
            "a dictionary of {} phrases takes {} bytes",
            coder.dictionary.preface.phrases,
            stored.len()
        );
        coder.number = BASE_TO_COME;
        self.resume(coder);
        self.workers.push([Item::Base(stored)].into_iter(), &self.coder)?;
        Ok(())
    }

    /// Codes everything with the last base dictionary of another archive.
    pub fn adopt(&mut self, other: &Archive) -> Result<()> {
        let name = other.name();
        let Some(index) = other.contents().dictionaries.iter().rposition(|old| old.preface.base.is_none())
        else {
            return Err(Error::invalid("it holds no dictionary; `vfar train` makes one").within(name));
        };
        let (number, wanted) = (index as u32 + 1, &other.contents().dictionaries[index]);
        let mut coder = other.base(number).and_then(|dictionary| Coder::load(0, dictionary)).within(name)?;
        if let Some(misfit) = self.settings.recipe.misfit(&coder.dictionary) {
            return Err(Error::invalid(misfit).within(name));
        }
        self.settled = true;
        match self.workers.sink.layout().dictionaries.iter().position(|own| own.hash == wanted.hash) {
            None => self.install(coder, other.stored_dictionary(number).within(name)?),
            Some(index) => {
                coder.number = index as u32 + 1;
                self.resume(coder);
                Ok(())
            }
        }
    }

    pub fn push(&mut self, item: Item) -> Result<()> {
        let is_text = matches!(item, Item::Text(_));
        self.held_bytes += item.weight();
        self.held.push(item);
        let wanted = match (self.settled, self.sampling) {
            (true, _) => self.region_len,
            (_, true) => self.settings.sample_len.max(self.region_len),
            _ => self.region_len.max(WINDOW),
        };
        if self.held_bytes < wanted {
            return if is_text { self.workers.poll() } else { Ok(()) };
        } else if self.settled {
            return self.release(false);
        }
        if !self.sampling && self.has_drifted() {
            self.sampling = true;
            if self.held_bytes < self.settings.sample_len {
                return Ok(());
            }
        }
        self.decide(false)
    }

    /// Codes all that is held.
    pub fn finish(mut self) -> Result<Sink<Output<'a>>> {
        if self.settled {
            self.release(true)?;
        } else {
            self.sampling = self.sampling || self.has_drifted();
            self.decide(true)?;
        }
        self.workers.drain()?;
        Ok(self.workers.sink)
    }

    fn drafts(&self) -> impl Iterator<Item = &Draft> {
        self.held.iter().filter_map(|held| match held {
            Item::Text(draft) => Some(draft),
            _ => None,
        })
    }

    /// The held text that a grammar could shrink, thinned out to about `len` bytes.
    fn sample(&self, len: usize) -> Vec<u8> {
        let stride = (self.held_bytes * 7 / 8).div_ceil(len).max(1);
        let mut sample = Vec::with_capacity(self.held_bytes / stride);
        for draft in self.drafts().filter(|draft| survey(&draft.text) != Sort::Dense) {
            for piece in draft.own_text().chunks(1024).step_by(stride) {
                sample.extend_from_slice(piece);
            }
        }
        sample
    }

    fn has_drifted(&self) -> bool {
        let sample = self.sample(WINDOW);
        sample.len() >= self.settings.min_sample
            && self.coder.fit(&sample, &self.settings.recipe) > self.tolerance
    }

    /// `is_last` says that no more text is expected.
    fn decide(&mut self, is_last: bool) -> Result<()> {
        let sample = if self.sampling { self.sample(self.settings.sample_len) } else { Vec::new() };
        let mut recipe = self.settings.recipe;
        if self.sampling
            && let Some(tree) = &mut recipe.tree
        {
            tree.sample_is_whole = is_last && self.held_bytes < self.settings.sample_len;
            match tree.check_alphabet(self.drafts().map(|draft| &draft.text[..])) {
                // Only the first dictionary can be refused. Later text that outgrows the width goes to zstd.
                Err(_) if self.coder.number > 0 => {
                    self.sampling = false;
                    return self.release(is_last);
                }
                checked => checked?,
            }
        }
        if sample.len() >= self.settings.min_sample {
            let is_contested =
                self.coder.number != 0 && (recipe.region.is_none() || self.held_bytes <= 2 * WINDOW);
            // Training uses the sample up, so the fit of a dictionary that may stay is taken first.
            let old_fit = is_contested.then(|| self.coder.fit(&sample, &recipe));
            let (coder, stored) = self.train_next(sample, recipe)?;
            match old_fit {
                Some(fit) if self.saving(&coder) <= stored.len() as i64 + 8192 => {
                    self.tolerance = self.tolerance.max(fit) / 4 * 5;
                }
                _ => self.install(coder, stored)?,
            }
        }
        self.sampling = self.coder.number == 0;
        self.release(is_last)
    }

    /// The bytes that `rival` would save on the held text, judged on some of its blocks.
    fn saving(&self, rival: &Coder) -> i64 {
        let drafts: Vec<&Draft> = self.drafts().collect();
        let stride = drafts.len().div_ceil(TRIALS);
        let (current, recipe) = (&*self.coder, &self.settings.recipe);
        let savings = parallel::map(
            self.settings.threads,
            drafts.iter().step_by(stride),
            |space: &mut Workspace, draft| {
                current.encode(draft, recipe, space).len() as i64
                    - rival.encode(draft, recipe, space).len() as i64
            },
        );
        savings.iter().sum::<i64>() * drafts.len() as i64 / savings.len() as i64
    }

    /// Passes on the whole regions that are held, and at the end all, in regions of about one length.
    fn release(&mut self, is_last: bool) -> Result<()> {
        let regions = self.held_bytes.div_ceil(self.settings.region_len()).max(1);
        let len = if is_last { self.held_bytes / regions + 1 } else { self.region_len };
        let mut held = std::mem::take(&mut self.held).into_iter();
        while self.held_bytes >= if is_last { 1 } else { len } {
            let stop = self.held_bytes.saturating_sub(len);
            let region = std::iter::from_fn(|| {
                let item = if self.held_bytes > stop { held.next()? } else { return None };
                self.held_bytes -= item.weight();
                Some(item)
            });
            self.workers.push(region, &self.coder)?;
        }
        self.held.extend(held);
        Ok(())
    }
}
