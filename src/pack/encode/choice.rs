//! Decides which dictionary codes each block.
//!
//! Text that cannot be sampled beforehand is held back until there is enough to train on. After
//! that it passes in short windows, each of which is tried against the dictionary. A window that
//! fits much worse than the dictionary's own sample starts a new sample, and the dictionary trained
//! on it takes over if it saves more than it costs. No decision depends on the number of threads.

use std::sync::Arc;

use super::workers::{Item, Workers};
use crate::archive::Archive;
use crate::block::coder::{Coder, Draft, Workspace};
use crate::block::dictionary::Dictionary;
use crate::block::recipe::Recipe;
use crate::block::survey::{Sort, survey};
use crate::error::{Error, Result, Within};
use crate::format::sink::Sink;
use crate::pack::output::Output;
use crate::pack::settings::Settings;
use crate::parallel;
use crate::progress::Stage;

const WINDOW: usize = 2 << 20;
/// The blocks on which two dictionaries are compared.
const TRIALS: usize = 12;

enum Held {
    Text(Draft),
    Other(Item),
}

pub struct DictionaryChoice<'a> {
    workers: Workers<'a>,
    settings: Settings,
    coder: Arc<Coder>,
    /// A window whose fit is above this has drifted.
    tolerance: u32,
    /// The dictionary is known to suit what comes, so nothing is held back.
    pub settled: bool,
    /// Text is being held for training.
    sampling: bool,
    held: Vec<Held>,
    held_bytes: usize,
    dictionaries: u32,
}

impl<'a> DictionaryChoice<'a> {
    pub fn new(workers: Workers<'a>, settings: Settings) -> DictionaryChoice<'a> {
        DictionaryChoice {
            dictionaries: workers.sink.layout().dictionaries.len() as u32,
            workers,
            settings,
            coder: Arc::new(Coder::new(0, Dictionary::single_bytes())),
            tolerance: 0,
            settled: settings.min_sample == usize::MAX,
            sampling: true,
            held: Vec::new(),
            held_bytes: 0,
        }
    }

    /// Whether a sample of the text to come would be trained on.
    pub fn wants_sample(&self) -> bool {
        !self.settled && self.coder.number == 0
    }

    /// Goes on with the last dictionary of the archive being appended to, if that suits.
    pub fn resume_from(&mut self, archive: &Archive) -> Result<()> {
        let recipe = &self.settings.recipe;
        let last = archive.root().dictionaries.iter().rposition(|old| old.preface.codec == recipe.codec);
        if self.wants_sample()
            && let Some(index) = last
        {
            let dictionary = archive.dictionary(index as u32 + 1)?;
            if recipe.misfit(&dictionary).is_none() {
                self.resume(Coder::load(index as u32 + 1, dictionary)?);
            }
        }
        Ok(())
    }

    /// Trains a dictionary, and goes on with it.
    pub fn train(&mut self, sample: &[u8]) -> Result<()> {
        let (coder, stored) = self.train_next(sample, &self.settings.recipe)?;
        self.install(coder, stored)
    }

    fn train_next(&self, sample: &[u8], recipe: &Recipe) -> Result<(Coder, Vec<u8>)> {
        self.workers.meter.show(Stage::Training);
        Coder::train(self.dictionaries + 1, sample, recipe, &self.workers.meter.progress)
    }

    /// Goes on with a dictionary that is in the archive already.
    fn resume(&mut self, coder: Coder) {
        // Text that was not in the sample always fits somewhat worse.
        self.tolerance = coder.dictionary.preface.fit / 2 * 3;
        (self.coder, self.sampling) = (Arc::new(coder), false);
    }

    /// Adds a stored dictionary to the archive, and goes on with it.
    fn install(&mut self, mut coder: Coder, stored: Vec<u8>) -> Result<()> {
        self.dictionaries += 1;
        coder.number = self.dictionaries;
        log::info!(
            "dictionary {}: {} phrases in {} bytes",
            coder.number,
            coder.dictionary.phrases.len(),
            stored.len()
        );
        self.resume(coder);
        self.workers.push(Item::Dictionary(stored))
    }

    /// Codes everything with the last dictionary of another archive.
    pub fn adopt(&mut self, other: &Archive) -> Result<()> {
        let name = other.name();
        let Some(wanted) = other.root().dictionaries.last() else {
            return Err(Error::invalid("it holds no dictionary; `vfar train` makes one").within(name));
        };
        let number = other.root().dictionaries.len() as u32;
        let mut coder =
            other.dictionary(number).and_then(|dictionary| Coder::load(0, dictionary)).within(name)?;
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
        let weight = item.weight();
        self.hold(Held::Other(item), weight)
    }

    pub fn push_text(&mut self, draft: Draft) -> Result<()> {
        let weight = draft.text.len();
        self.hold(Held::Text(draft), weight)
    }

    fn hold(&mut self, held: Held, weight: usize) -> Result<()> {
        self.held.push(held);
        self.held_bytes += weight + 2 * size_of::<Held>();
        if self.settled {
            return self.release();
        }
        if self.held_bytes < if self.sampling { self.settings.sample_len } else { WINDOW } {
            return Ok(());
        }
        if !self.sampling && self.has_drifted() {
            self.sampling = true;
            return Ok(());
        }
        self.decide(false)
    }

    /// Codes all that is held.
    pub fn finish(mut self) -> Result<Sink<Output<'a>>> {
        self.sampling = self.sampling || self.has_drifted();
        self.decide(true)?;
        self.workers.drain()?;
        Ok(self.workers.sink)
    }

    fn drafts(&self) -> impl Iterator<Item = &Draft> {
        self.held.iter().filter_map(|held| match held {
            Held::Text(draft) => Some(draft),
            Held::Other(_) => None,
        })
    }

    /// The held text that a grammar could shrink, thinned out if blocks are very large.
    fn sample(&self) -> Vec<u8> {
        let stride = (self.held_bytes * 7 / 8).div_ceil(self.settings.sample_len).max(1);
        let mut sample = Vec::with_capacity(self.held_bytes / stride);
        for draft in self.drafts().filter(|draft| survey(&draft.text) != Sort::Dense) {
            for piece in draft.own_text().chunks(4096).step_by(stride) {
                sample.extend_from_slice(piece);
            }
        }
        sample
    }

    fn has_drifted(&self) -> bool {
        let sample = self.sample();
        sample.len() >= self.settings.min_sample && self.coder.fit(&sample) > self.tolerance
    }

    /// `is_last` says that no more text is expected.
    fn decide(&mut self, is_last: bool) -> Result<()> {
        let sample = if self.sampling { self.sample() } else { Vec::new() };
        let mut recipe = self.settings.recipe;
        if self.sampling
            && let Some(tree) = &mut recipe.tree
        {
            tree.sample_is_whole = is_last && self.held_bytes < self.settings.sample_len;
            match tree.check_alphabet(self.drafts().map(|draft| &draft.text[..])) {
                // Only the first dictionary can be refused. Later text that outgrows the width goes to zstd.
                Err(_) if self.coder.number > 0 => {
                    self.sampling = false;
                    return self.release();
                }
                checked => checked?,
            }
        }
        if sample.len() >= self.settings.min_sample {
            // Training takes the memory and the threads that coding was using.
            self.workers.drain()?;
            let (coder, stored) = self.train_next(&sample, &recipe)?;
            if self.coder.number == 0 || self.saving(&coder) > stored.len() as i64 + 8192 {
                self.install(coder, stored)?;
            } else {
                self.tolerance = self.tolerance.max(self.coder.fit(&sample)) / 4 * 5;
            }
        }
        self.sampling = self.coder.number == 0;
        self.release()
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

    fn release(&mut self) -> Result<()> {
        self.held_bytes = 0;
        self.held.drain(..).try_for_each(|held| match held {
            Held::Text(draft) => self.workers.push_text(draft, &self.coder),
            Held::Other(item) => self.workers.push(item),
        })
    }
}
