//! Groups blocks into regions, and decides which base dictionary encodes each region.
//!
//! Blocks wait here until there is enough text to train the first base. After that they are passed on one
//! region at a time, and a region that has drifted from the current base's text gets a new base. If there is
//! little text to repay the new base, some blocks are encoded with both, and the new one is used only if it
//! saves more than it costs to store. No decision depends on the number of threads.

use std::sync::Arc;

use super::back_references::RepeatFinder;
use super::base::Base;
use super::drift::Sketch;
use super::pending::PendingItems;
use super::sample::Sample;
use super::workers::{Item, Workers};
use crate::codec::encode::coder::Coder;
use crate::codec::encode::level::Training;
use crate::codec::encode::recipe::Recipe;
use crate::codec::encode::region_coder::{Job, PENDING_BASE, Workspace};
use crate::codec::encode::sampler::Sampler;
use crate::error::{Error, Result, Within};
use crate::format::sink::Sink;
use crate::read::Archive;
use crate::util::parallel;
use crate::util::progress::Stage;
use crate::write::config::settings::Settings;
use crate::write::output::file::Output;

/// Until the input ends, the drift test waits for at least this much text.
const MIN_DRIFT_TEST_LEN: usize = 2 << 20;
/// Text of up to 4 MiB has little to repay a new base with. It must drift further in proportion to how short
/// it is, and the new base must show in a trial that it pays.
const SHORT_TEXT_LEN: usize = 4 << 20;
/// How many blocks a trial encodes with both dictionaries.
const TRIAL_BLOCKS: usize = 12;
/// About what a dictionary's parity and frames add to its stored length.
const DICTIONARY_OVERHEAD: i64 = 8192;
/// The most threads for training that runs beside other work.
const MAX_BACKGROUND_THREADS: usize = 8;
/// If the last base served only one region, the next is likely to do so too, and gets 5/8 of the training.
const SHORT_LIVED_TRAINING_EIGHTHS: usize = 5;
/// The stride of a sample is a whole number. It is chosen for 7/8 of the text, so that text just over a
/// multiple of the sample length gives a slightly long sample instead of a much shorter one.
const STRIDE_TEXT_EIGHTHS: usize = 7;
/// Entries count towards a region's length too. They are estimated at 1/16 of the text, because a last region
/// that is a little short costs less than an extra one.
const ENTRY_OVERHEAD_DIVISOR: u64 = 16;

/// The text that the current base is known to suit, which the drift test compares new text with.
enum Baseline {
    Sketch(Sketch),
    /// The archive that is being appended to. It is read only if enough new text comes for a test.
    Archive(Archive),
}

/// The stage of the pipeline between the block cutter and the workers.
pub struct DictionaryChoice<'a> {
    workers: Workers<'a>,
    settings: Settings,
    base: Arc<Base>,
    /// `None` if no base has been chosen yet, or if the options name the dictionary.
    baseline: Option<Baseline>,
    /// How many regions the current base has encoded.
    regions_served: usize,
    /// Whether the current base is known to suit the coming text, which turns the drift test off.
    pub settled: bool,
    /// Whether text is being collected to train a base on.
    sampling: bool,
    pending: PendingItems,
    /// The total weight of the items in a region.
    region_len: usize,
}

impl<'a> DictionaryChoice<'a> {
    pub fn new(workers: Workers<'a>, settings: Settings) -> DictionaryChoice<'a> {
        DictionaryChoice {
            workers,
            settings,
            base: Base::ready(Coder::single_bytes(), Vec::new()),
            baseline: None,
            regions_served: 0,
            settled: settings.recipe.training.min_sample.is_none(),
            sampling: true,
            pending: PendingItems::new(RepeatFinder::new(settings.chunks, settings.min_reference_share)),
            region_len: settings.region_len(),
        }
    }

    /// Whether there is no base yet, so that a sample of the coming text would be trained on.
    pub fn wants_sample(&self) -> bool {
        !self.settled && self.base.number == 0
    }

    /// Announces that `len` more bytes will come, so that their regions can be made about equally long.
    pub fn plan_regions(&mut self, len: u64) {
        let longest = self.settings.region_len() as u64;
        let len = len.saturating_add(len / ENTRY_OVERHEAD_DIVISOR + self.pending.bytes as u64);
        let regions = len.div_ceil(longest).max(1);
        self.region_len = len.div_ceil(regions).clamp(longest / 2, longest) as usize;
    }

    /// Continues with the last base dictionary of the archive being appended to, if it suits the options
    /// and is intact. A damaged one is logged and not used, so that new text never depends on it.
    pub fn resume_from(&mut self, archive: &Archive) -> Result<()> {
        let recipe = self.settings.recipe;
        let load = |number| match archive.base(number).and_then(|base| Coder::load(number, base)) {
            Err(error) if error.is_bad_archive() => {
                log::warn!("{}; new text will not use this dictionary", error.within(archive.name()));
                Ok(None)
            }
            loaded => loaded.map(Some),
        };
        if !matches!(self.base.number, 0 | PENDING_BASE) {
            // The dictionary that the options name is in the archive already. Store it again if damaged.
            if load(self.base.number)?.is_none() {
                let coder = Coder::load(PENDING_BASE, Arc::clone(&self.base.coder()?.dictionary))?;
                self.switch_to(Base::ready(coder, self.base.stored()?.to_vec()), None);
            }
            return Ok(());
        }
        let last = archive
            .contents()
            .dictionaries
            .iter()
            .rposition(|old| old.header.codec == recipe.codec() && old.header.base.is_none());
        if self.wants_sample()
            && let Some(index) = last
            && let Some(coder) = load(index as u32 + 1)?
            && recipe.mismatch(&coder.dictionary).is_none()
        {
            self.switch_to(Base::ready(coder, Vec::new()), Some(Baseline::Archive(archive.clone())));
        }
        Ok(())
    }

    /// Encodes all text with the last base dictionary of another archive.
    pub fn adopt(&mut self, other: &Archive) -> Result<()> {
        let name = other.name();
        let dictionaries = &other.contents().dictionaries;
        let Some(index) = dictionaries.iter().rposition(|old| old.header.base.is_none()) else {
            return Err(Error::invalid("it holds no dictionary; `vfar train` makes one").within(name));
        };
        let number = index as u32 + 1;
        let mut coder = other.base(number).and_then(|dictionary| Coder::load(0, dictionary)).within(name)?;
        if let Some(reason) = self.settings.recipe.mismatch(&coder.dictionary) {
            return Err(Error::invalid(reason).within(name));
        }
        let written = &self.workers.sink.layout().dictionaries;
        let known = written.iter().rposition(|own| own.hash == dictionaries[index].hash);
        coder.number = known.map_or(PENDING_BASE, |index| index as u32 + 1);
        self.settled = true;
        self.switch_to(Base::ready(coder, other.stored_dictionary(number).within(name)?), None);
        Ok(())
    }

    /// Trains a base on `sample`, and encodes the coming text with it.
    pub fn train(&mut self, sample: Vec<u8>) -> Result<()> {
        let sketch = Sketch::of([&sample[..]].into_iter());
        let base = self.train_now(Sample(vec![sample]), self.settings.recipe)?;
        self.switch_to(base, Some(Baseline::Sketch(sketch)));
        Ok(())
    }

    /// Trains a base on this thread, once the workers have finished and freed the memory that it needs.
    fn train_now(&mut self, sample: Sample, recipe: Recipe) -> Result<Arc<Base>> {
        self.workers.drain()?;
        self.workers.meter.show(Stage::Training);
        let base = Base::untrained(sample, recipe, &self.workers.meter.progress);
        base.coder()?;
        Ok(base)
    }

    /// Makes `base` the current one, and queues it to be written unless the archive has it already.
    fn switch_to(&mut self, base: Arc<Base>, baseline: Option<Baseline>) {
        if base.number == PENDING_BASE {
            // It is written with its first region, and by then a worker has trained it.
            self.pending.insert_base(&base);
        }
        self.base = base;
        self.baseline = baseline;
        self.sampling = false;
        self.regions_served = 0;
    }

    /// Adds an item, and passes regions on to the workers as they become complete.
    pub fn push(&mut self, item: Item) -> Result<()> {
        let is_text = matches!(item, Item::Text(_));
        self.pending.push(item);
        let sample_len = self.settings.recipe.training.sample_len;
        let wanted = match (self.settled, self.sampling) {
            (true, _) => self.region_len,
            (_, true) => self.region_len.max(sample_len),
            _ => self.region_len.max(MIN_DRIFT_TEST_LEN),
        };
        if self.pending.bytes < wanted {
            return if is_text { self.workers.poll() } else { Ok(()) };
        }
        self.pending.find_back_references(self.settings.threads);
        if !self.settled {
            self.sampling = self.sampling || self.has_drifted()?;
            if self.sampling && self.pending.bytes < sample_len {
                return Ok(());
            }
            self.choose_base(false)?;
        }
        self.dispatch(false)
    }

    /// Encodes all pending text, and returns the sink once everything has reached it.
    pub fn finish(mut self) -> Result<Sink<Output<'a>>> {
        self.pending.find_back_references(self.settings.threads);
        if !self.settled {
            self.sampling = self.sampling || self.has_drifted()?;
            self.choose_base(true)?;
        }
        self.dispatch(true)?;
        self.workers.drain()?;
        Ok(self.workers.sink)
    }

    fn is_enough_to_train_on(&self, len: usize) -> bool {
        self.settings.recipe.training.min_sample.is_some_and(|least| len >= least)
    }

    fn sketch_pending(&self) -> Sketch {
        Sketch::of(self.pending.drafts().iter().map(|draft| &draft.text[..]))
    }

    /// Whether the pending text differs enough from the baseline to need a new base.
    fn has_drifted(&mut self) -> Result<bool> {
        if !self.is_enough_to_train_on(self.pending.drafts().iter().map(|draft| draft.literal_len()).sum()) {
            return Ok(false);
        }
        if let Some(Baseline::Archive(archive)) = &self.baseline {
            self.baseline = Some(Baseline::Sketch(Sketch::of_archive(archive).within(archive.name())?));
        }
        let Some(Baseline::Sketch(earlier)) = &self.baseline else { return Ok(false) };
        let drift = self.sketch_pending().drift_from(earlier);
        log::debug!("{} bytes of text have drifted by {drift}%", self.pending.bytes);
        let len = self.pending.bytes.min(SHORT_TEXT_LEN);
        Ok(drift > self.settings.recipe.training.max_drift.saturating_mul(SHORT_TEXT_LEN) / len)
    }

    /// Makes a new base for the pending text if one is wanted. `is_last` says that no more text will come.
    fn choose_base(&mut self, is_last: bool) -> Result<()> {
        if !self.sampling {
            return Ok(());
        }
        let drafts = self.pending.drafts();
        let sample_len = self.settings.recipe.training.sample_len;
        match self.settings.recipe.for_text(&drafts, is_last && self.pending.bytes < sample_len) {
            Ok(recipe) => {
                let stride = (self.pending.bytes * STRIDE_TEXT_EIGHTHS / 8).div_ceil(sample_len);
                let sample = Sample::of(&drafts, stride, self.settings.threads);
                if self.is_enough_to_train_on(sample.len()) {
                    self.replace_base(sample, recipe)?;
                }
            }
            // Only the first base can be refused. Later text that no base can encode is stored with zstd.
            Err(_) if self.base.number > 0 => {}
            Err(error) => return Err(error),
        }
        self.sampling = self.base.number == 0;
        Ok(())
    }

    fn replace_base(&mut self, sample: Sample, mut recipe: Recipe) -> Result<()> {
        let baseline = Some(Baseline::Sketch(self.sketch_pending()));
        // Without regions, a base is too large to train beside other work, or to store without a trial.
        let has_regions = recipe.regions().is_some();
        // A base that has encoded nothing in this run may suit more text than its baseline shows.
        let is_untested = self.regions_served == 0;
        let needs_trial =
            self.base.number != 0 && (!has_regions || is_untested || self.pending.bytes <= SHORT_TEXT_LEN);
        if has_regions && !needs_trial {
            if let Training::Symbols(symbols) = &mut recipe.training.training
                && self.regions_served == 1
            {
                *symbols = *symbols / 8 * SHORT_LIVED_TRAINING_EIGHTHS;
            }
            recipe.training.threads = recipe.training.threads.min(MAX_BACKGROUND_THREADS);
            self.switch_to(Base::untrained(sample, recipe, &self.workers.meter.progress), baseline);
            return Ok(());
        }
        let candidate = self.train_now(sample, recipe)?;
        let cost = candidate.stored()?.len() as i64 + DICTIONARY_OVERHEAD;
        if !needs_trial || self.estimate_saving(candidate.coder()?)? > cost {
            self.switch_to(candidate, baseline);
        } else {
            // The current base has proved good enough for this text, so more of it needs no further trial.
            self.baseline = baseline;
        }
        Ok(())
    }

    /// The bytes that `candidate` would save on the pending text, estimated by encoding some blocks twice.
    fn estimate_saving(&self, candidate: &Coder) -> Result<i64> {
        let drafts = self.pending.drafts();
        let sampler = Sampler::one_in(drafts.len().div_ceil(TRIAL_BLOCKS), 1);
        let trials: Vec<_> = sampler.pieces(&drafts).flatten().collect();
        let recipe = &self.settings.recipe.without_layer();
        let progress = &self.workers.meter.progress;
        let current = self.base.coder()?;
        let savings =
            parallel::map(self.settings.threads, trials.iter(), |workspace: &mut Workspace, draft| {
                let mut size = |coder| -> Result<i64> {
                    let job = Job { coder, recipe, progress, threads: &|| 1 };
                    let parts = job.encode(std::slice::from_ref(draft), workspace)?;
                    Ok(parts.iter().map(|part| part.stored_len() as i64).sum())
                };
                Ok(size(current)? - size(candidate)?)
            });
        Ok(savings.into_iter().sum::<Result<i64>>()? * drafts.len() as i64 / trials.len() as i64)
    }

    /// Passes the complete regions on to the workers. If `is_last`, it passes everything on, in regions of
    /// about equal length.
    fn dispatch(&mut self, is_last: bool) -> Result<()> {
        let regions = self.pending.bytes.div_ceil(self.settings.region_len()).max(1);
        let len = if is_last { self.pending.bytes / regions + 1 } else { self.region_len };
        while self.pending.bytes >= if is_last { 1 } else { len } {
            self.workers.push(self.pending.take(len), &self.base)?;
            self.regions_served += 1;
        }
        Ok(())
    }
}
