//! Cuts the blocks into regions, and decides which base dictionary codes each.
//!
//! Text that cannot be sampled beforehand is held back until there is enough to train on. After
//! that it passes a region at a time, and a region that has drifted from the dictionary's sample starts
//! a new one. Where the new dictionary has little text to repay it, it takes over only if it saves more
//! than it costs. No decision depends on the number of threads.

use std::sync::Arc;

use super::back_references::RepeatFinder;
use super::base::Base;
use super::drift::Sketch;
use super::pending::PendingItems;
use super::sample::Sample;
use super::workers::{Item, Workers};
use crate::codec::encode::coder::{Coder, Workspace};
use crate::codec::encode::recipe::Recipe;
use crate::codec::encode::region::RegionPlan;
use crate::codec::encode::region_coder::{BASE_TO_COME, Job};
use crate::codec::encode::sampler::Sampler;
use crate::error::{Error, Result, Within};
use crate::format::sink::Sink;
use crate::read::Archive;
use crate::util::parallel;
use crate::util::progress::Stage;
use crate::write::config::settings::Settings;
use crate::write::output::file::Output;

/// The least text that is tried against the dictionary at once.
const WINDOW: usize = 2 << 20;
/// The blocks on which two dictionaries are compared.
const TRIALS: usize = 12;
/// The most threads for training that goes on beside other work.
const TRAINING_THREADS: usize = 8;

/// What tells that text has drifted.
enum DriftMetric {
    /// Its fit is above this. That needs the dictionary.
    Fit(u32),
    Sketch(Sketch),
}

pub struct DictionaryChoice<'a> {
    workers: Workers<'a>,
    settings: Settings,
    base: Arc<Base>,
    yardstick: DriftMetric,
    /// How many regions the base has coded.
    regions_served: usize,
    /// The dictionary is known to suit what comes, so it is not tried.
    pub settled: bool,
    /// Text is being held for training.
    sampling: bool,
    pending: PendingItems,
    /// The weight of the items in a region.
    region_len: usize,
}

impl<'a> DictionaryChoice<'a> {
    pub fn new(workers: Workers<'a>, settings: Settings) -> DictionaryChoice<'a> {
        DictionaryChoice {
            workers,
            settings,
            base: Base::ready(Coder::single_bytes(), Vec::new()),
            yardstick: DriftMetric::Fit(0),
            regions_served: 0,
            settled: settings.min_sample == usize::MAX,
            sampling: true,
            pending: PendingItems::new(RepeatFinder::new(settings.chunks, settings.min_share)),
            region_len: settings.region_len(),
        }
    }

    /// Whether a sample of the text to come would be trained on.
    pub fn wants_sample(&self) -> bool {
        !self.settled && self.base.number == 0
    }

    /// Makes the regions of the `len` bytes to come about equally long.
    pub fn expect(&mut self, len: u64) {
        let most = self.settings.region_len() as u64;
        // Entries weigh too, and a last region that is a little short costs less than one more.
        let len = len.saturating_add(len / 16 + self.pending.bytes as u64);
        self.region_len = len.div_ceil(len.div_ceil(most).max(1)).clamp(most / 2, most) as usize;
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
        if !matches!(self.base.number, 0 | BASE_TO_COME) {
            // The dictionary that the options name is in the archive already. Store it again if damaged.
            if load(self.base.number)?.is_none() {
                let coder = Coder::load(BASE_TO_COME, Arc::clone(&self.base.coder()?.dictionary))?;
                self.go_on_with(Base::ready(coder, self.base.stored()?.to_vec()), None)?;
            }
            return Ok(());
        }
        let last = archive
            .contents()
            .dictionaries
            .iter()
            .rposition(|old| old.preface.codec == recipe.codec && old.preface.base.is_none());
        if self.wants_sample()
            && let Some(index) = last
            && let Some(coder) = load(index as u32 + 1)?
            && recipe.misfit(&coder.dictionary).is_none()
        {
            self.go_on_with(Base::ready(coder, Vec::new()), None)?;
        }
        Ok(())
    }

    /// Trains a dictionary, and goes on with it.
    pub fn train(&mut self, sample: Vec<u8>) -> Result<()> {
        let base = self.train_now(sample, self.settings.recipe)?;
        self.go_on_with(base, None)
    }

    fn train_now(&mut self, sample: Vec<u8>, recipe: Recipe) -> Result<Arc<Base>> {
        // Training takes the memory that coding was using.
        self.workers.drain()?;
        self.workers.meter.show(Stage::Training);
        let base = Base::untrained(Sample(vec![sample]), recipe, &self.workers.meter.progress);
        base.coder()?;
        Ok(base)
    }

    /// Turns to a dictionary, and adds it to the archive unless it is there. Without a `sketch` of its
    /// sample, it must have been trained.
    fn go_on_with(&mut self, base: Arc<Base>, sketch: Option<Sketch>) -> Result<()> {
        // Text that was not in the sample always fits somewhat worse. A small base is soon paid for.
        let tenths = if self.settings.recipe.region.is_some() { 13 } else { 15 };
        self.yardstick = match sketch {
            Some(sketch) => DriftMetric::Sketch(sketch),
            None => DriftMetric::Fit(base.coder()?.dictionary.preface.fit / 10 * tenths),
        };
        (self.base, self.sampling, self.regions_served) = (base, false, 0);
        if self.base.number == BASE_TO_COME {
            // It is written with its first region, by when a worker has trained it.
            self.pending.insert_base(&self.base);
        }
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
        let known = self.workers.sink.layout().dictionaries.iter().rposition(|own| own.hash == wanted.hash);
        coder.number = known.map_or(BASE_TO_COME, |index| index as u32 + 1);
        self.go_on_with(Base::ready(coder, other.stored_dictionary(number).within(name)?), None)
    }

    pub fn push(&mut self, item: Item) -> Result<()> {
        let is_text = matches!(item, Item::Text(_));
        self.pending.push(item);
        let wanted = match (self.settled, self.sampling) {
            (true, _) => self.region_len,
            (_, true) => self.settings.sample_len.max(self.region_len),
            _ => self.region_len.max(WINDOW),
        };
        if self.pending.bytes < wanted {
            return if is_text { self.workers.poll() } else { Ok(()) };
        }
        self.pending.find_back_references(self.settings.threads);
        if self.settled {
            return self.release(false);
        }
        if !self.sampling && self.has_drifted()? {
            self.sampling = true;
            if self.pending.bytes < self.settings.sample_len {
                return Ok(());
            }
        }
        self.decide(false)
    }

    /// Codes all that is held.
    pub fn finish(mut self) -> Result<Sink<Output<'a>>> {
        self.pending.find_back_references(self.settings.threads);
        if self.settled {
            self.release(true)?;
        } else {
            self.sampling = self.sampling || self.has_drifted()?;
            self.decide(true)?;
        }
        self.workers.drain()?;
        Ok(self.workers.sink)
    }

    /// About `len` bytes of the held text.
    fn sample(&self, len: usize) -> Sample {
        Sample::of(
            &self.pending.drafts(),
            (self.pending.bytes * 7 / 8).div_ceil(len).max(1),
            self.settings.threads,
        )
    }

    fn has_drifted(&self) -> Result<bool> {
        Ok(match &self.yardstick {
            DriftMetric::Fit(tolerance) => {
                let sample = self.sample(WINDOW).joined();
                sample.len() >= self.settings.min_sample
                    && self.base.coder()?.fit(&sample, &self.settings.recipe) > *tolerance
            }
            DriftMetric::Sketch(sketch) => sketch.drift(&self.pending.drafts()) > self.settings.max_drift,
        })
    }

    /// `is_last` says that no more text is expected.
    fn decide(&mut self, is_last: bool) -> Result<()> {
        let sample = if self.sampling { self.sample(self.settings.sample_len) } else { Sample::default() };
        let mut recipe = self.settings.recipe;
        if self.sampling
            && let Some(tree) = &mut recipe.tree
        {
            tree.sample_is_whole = is_last && self.pending.bytes < self.settings.sample_len;
            match tree.check_alphabet(self.pending.drafts().into_iter().map(|draft| &draft.text[..])) {
                // Only the first dictionary can be refused. Later text that outgrows the width goes to zstd.
                Err(_) if self.base.number > 0 => {
                    self.sampling = false;
                    return self.release(is_last);
                }
                checked => checked?,
            }
        }
        if sample.len() >= self.settings.min_sample {
            self.replace_base(sample, recipe)?;
        }
        self.sampling = self.base.number == 0;
        self.release(is_last)
    }

    fn replace_base(&mut self, sample: Sample, mut recipe: Recipe) -> Result<()> {
        let sketch = recipe.region.map(|_| Sketch::of(&self.pending.drafts()));
        let is_contested = self.base.number != 0 && (sketch.is_none() || self.pending.bytes <= 2 * WINDOW);
        if sketch.is_some() && !is_contested {
            // Where text keeps changing, a dictionary has less of it to repay its training.
            if self.regions_served == 1 {
                recipe.plan.wanted_sequence = recipe.plan.wanted_sequence / 8 * 5;
            }
            recipe.plan.threads = recipe.plan.threads.min(TRAINING_THREADS);
            return self.go_on_with(Base::untrained(sample, recipe, &self.workers.meter.progress), sketch);
        }
        // Training uses the sample up, so the fit of a dictionary that may stay is taken first.
        let sample = sample.joined();
        let old_fit = if is_contested { self.base.coder()?.fit(&sample, &recipe) } else { 0 };
        let rival = self.train_now(sample, recipe)?;
        if !is_contested || self.saving(rival.coder()?)? > rival.stored()?.len() as i64 + 8192 {
            return self.go_on_with(rival, sketch);
        }
        let tolerance = if let DriftMetric::Fit(tolerance) = self.yardstick { tolerance } else { 0 };
        self.yardstick = sketch.map_or(DriftMetric::Fit(old_fit.max(tolerance) / 4 * 5), DriftMetric::Sketch);
        Ok(())
    }

    /// The bytes that `rival` would save on the held text, judged on some of its blocks.
    fn saving(&self, rival: &Coder) -> Result<i64> {
        let drafts = self.pending.drafts();
        let trials: Vec<_> =
            Sampler::one_in(drafts.len().div_ceil(TRIALS), 1).pieces(&drafts).flatten().collect();
        let region = self.settings.recipe.region.map(|plan| RegionPlan { overhead: None, ..plan });
        let (recipe, progress) = (&Recipe { region, ..self.settings.recipe }, &self.workers.meter.progress);
        let current = self.base.coder()?;
        let savings =
            parallel::map(self.settings.threads, trials.into_iter(), |space: &mut Workspace, &draft| {
                let mut size = |coder| -> Result<i64> {
                    let job = Job { coder, recipe, progress, threads: &|| 1 };
                    let coded = job.encode(std::slice::from_ref(draft), space)?;
                    Ok(coded
                        .iter()
                        .flat_map(|coded| &coded.payloads)
                        .map(|payload| payload.len() as i64)
                        .sum())
                };
                Ok(size(current)? - size(rival)?)
            });
        let trials = savings.len() as i64;
        Ok(savings.into_iter().sum::<Result<i64>>()? * drafts.len() as i64 / trials)
    }

    /// Passes on the whole regions that are held, and at the end all, in regions of about one length.
    fn release(&mut self, is_last: bool) -> Result<()> {
        let regions = self.pending.bytes.div_ceil(self.settings.region_len()).max(1);
        let len = if is_last { self.pending.bytes / regions + 1 } else { self.region_len };
        while self.pending.bytes >= if is_last { 1 } else { len } {
            self.workers.push(self.pending.take(len), &self.base)?;
            self.regions_served += 1;
        }
        Ok(())
    }
}
