//! Trains the rules of a base dictionary with Re-Pair.
//!
//! Frequent pairs already show in a little text, so the dictionary grows in stages, on more and more of the
//! sample. Each stage parses its text with the rules so far, on all threads, which does the work of thousands
//! of replacements at once. It then drops the rules that the parser did not use, and runs Re-Pair on the
//! short sequence that is left.

use hashbrown::HashMap;

use super::exact::{ExactParser, Lattice};
use super::level::{Level, Training};
use super::matcher::{MAX_MATCHED, Matcher};
use super::quick::QuickParser;
use super::repair::{CLEAR_LEAD, Limits, RePair};
use super::sampler::Sampler;
use super::table::{Table, discard};
use crate::codec::dictionary::phrases::{MAX_PHRASE_BYTES, Phrases};
use crate::codec::dictionary::rules::Rules;
use crate::error::Result;
use crate::util::parallel;
use crate::util::progress::Progress;

/// Each stage takes evenly spaced pieces of the sample, of this length.
const PIECE_LEN: usize = 4096;
/// The most bytes in a rule. Longer rules gain nothing measurable, and every prefix of one takes memory.
const MAX_RULE_LEN: u32 = 255;
/// The number of pieces that one thread parses at a time.
const BATCH: usize = 64;
/// Each batch is divided into this many parts of about 32 KiB. A phrase's class records how many parts use
/// it.
const PARTS: usize = 8;
/// Expanding the dropped rules seldom makes a sequence more than 1/8 longer.
const EXPANSION_DIVISOR: usize = 8;

/// The sample must have this many bytes for each symbol of the dictionary, for each byte of its phrases, and
/// for each symbol that Re-Pair runs on. The last two limits bound the parsers' and Re-Pair's memory.
const SAMPLE_BYTES_PER_SYMBOL: usize = 48;
const SAMPLE_BYTES_PER_PHRASE_BYTE: usize = 4;
const SAMPLE_BYTES_PER_SEQUENCE_SYMBOL: usize = 5;
/// There are up to five stages. Each has four times the text of the one before, and at least 128 KiB.
const MAX_STAGES: u32 = 5;
const MIN_STAGE_LEN: usize = 128 << 10;
/// Even the first stage may make this many rules.
const MIN_STAGE_RULES: usize = 2048;
/// Comparing more phrases than this at each position does not give a better dictionary.
const MAX_CHOICES: usize = 3;

/// When to train a base dictionary, how large it may be, and how hard to try.
#[derive(Clone, Copy)]
pub struct TrainPlan {
    /// The most text that a dictionary is trained on.
    pub sample_len: usize,
    /// Less text than this gets no dictionary. With `None`, no text gets one.
    pub min_sample: Option<usize>,
    /// Text gets a new dictionary if it has drifted by more than this percentage.
    pub max_drift: usize,
    /// The most symbols, the 256 single bytes included.
    pub max_symbols: usize,
    pub training: Training,
    /// How often a rule must occur in the sample.
    pub min_count: u32,
    /// The number of further rounds, which replace little-used rules by pairs that the parse left.
    pub refine: u32,
    /// How many phrases the quick parser compares at each position. With `None`, the exact parser is used.
    pub choices: Option<usize>,
    pub threads: usize,
}

impl TrainPlan {
    /// The plan of the main path at this level, for blocks of `block_len` bytes.
    pub fn at(level: &Level, block_len: usize, threads: usize) -> TrainPlan {
        TrainPlan {
            sample_len: level.sample_len,
            // Text that fits in one block has nothing to share.
            min_sample: Some((block_len + 1).clamp(64 << 10, 1 << 20)),
            max_drift: level.max_drift,
            max_symbols: 1 << level.symbol_bits,
            training: level.training,
            // The exact parser makes use of rarer rules than the quick one does.
            min_count: if level.reparses() > 0 { 3 } else { 4 },
            refine: 0,
            choices: Some(level.choices.min(MAX_CHOICES)),
            threads,
        }
    }
}

/// Trains the rules of a base dictionary on `sample`.
pub fn train(sample: &[u8], plan: TrainPlan, progress: &Progress) -> Result<Rules> {
    let mut trainer = Trainer { sample, plan, pairs: Vec::new(), phrases: Phrases::single_bytes() };
    let rules = plan.max_symbols.min(plan.sample_len / SAMPLE_BYTES_PER_SYMBOL).saturating_sub(256);
    let mut sequence = Table::default();
    let mut len = sample.len();
    // The stages count down to 0, which takes all `len` bytes.
    let stages = (0..MAX_STAGES).rev();
    for stage in stages.filter(|&stage| stage == 0 || sample.len() >> (2 * stage) >= MIN_STAGE_LEN) {
        // A quarter of the text gets about a third of the rules, and only those that are clearly common.
        let stage_rules = (rules >> (stage * 3 / 2)).max(rules.min(MIN_STAGE_RULES));
        let stage_len = len >> (2 * stage);
        drop(sequence);
        sequence = trainer.grow(stage_len, stage_rules, plan.min_count.max(3 + u32::from(stage > 0)));
        if let Training::Symbols(wanted) = plan.training {
            // The work is proportional to the symbols, so text that has few of them gets a longer sample.
            len = sample.len().min(stage_len.saturating_mul(wanted) / sequence.len().max(1));
        }
        progress.check_cancelled()?;
    }
    for _ in 0..plan.refine {
        drop(sequence);
        sequence = trainer.grow(len, rules, plan.min_count);
        progress.check_cancelled()?;
    }
    if plan.training == Training::Whole {
        drop(sequence);
        let batches = trainer.parse(sample.len());
        return Ok(trainer.finish(&batches));
    }
    let batches = len.div_ceil(PIECE_LEN * BATCH).max(1);
    Ok(trainer.finish(&sequence.chunks(sequence.len().div_ceil(batches).max(1)).collect::<Vec<_>>()))
}

struct Trainer<'a> {
    sample: &'a [u8],
    plan: TrainPlan,
    pairs: Vec<[u32; 2]>,
    phrases: Phrases,
}

impl Trainer<'_> {
    /// Parses about `len` bytes of the sample, and returns the symbols in batches.
    fn parse(&self, len: usize) -> Vec<Vec<u32>> {
        match self.plan.choices.filter(|_| self.phrases.len() <= MAX_MATCHED) {
            Some(choices) => {
                let matcher = Matcher::new(&self.phrases);
                self.parse_with(len, |parser: &mut QuickParser, text, out| {
                    parser.parse(&matcher, text, choices, out)
                })
            }
            None => {
                let parser = ExactParser::new(&self.phrases);
                self.parse_with(len, |lattice: &mut Lattice, text, out| parser.fewest(text, lattice, out))
            }
        }
    }

    fn parse_with<S: Default>(
        &self,
        len: usize,
        parse: impl Fn(&mut S, &[u8], &mut Vec<u32>) + Sync,
    ) -> Vec<Vec<u32>> {
        let sampler = Sampler::new(self.sample.len() as u64, len, PIECE_LEN);
        let pieces: Vec<&[u8]> = sampler.pieces(self.sample).collect();
        parallel::map(self.plan.threads, pieces.chunks(BATCH), |(state, text): &mut (S, Vec<u8>), pieces| {
            text.clear();
            for piece in pieces {
                text.extend_from_slice(piece);
            }
            let mut symbols = Vec::new();
            parse(state, text, &mut symbols);
            symbols.shrink_to_fit();
            symbols
        })
    }

    /// Whether each symbol is used at least `min_count` times.
    fn common(&self, batches: &[impl AsRef<[u32]>], min_count: u32) -> Vec<bool> {
        let mut uses = vec![0u32; self.phrases.len()];
        for &symbol in batches.iter().flat_map(AsRef::as_ref) {
            uses[symbol as usize] += 1;
        }
        uses.into_iter().map(|uses| uses >= min_count).collect()
    }

    /// Joins the batches into one sequence, and expands the rules that are not kept. If there are too many
    /// symbols for the memory bound, the end of every batch is left out.
    fn sequence(&self, batches: Vec<Vec<u32>>, keep: &[bool]) -> Table<u32> {
        let total = batches.iter().map(Vec::len).sum::<usize>();
        let wanted = total.min(self.plan.sample_len / SAMPLE_BYTES_PER_SEQUENCE_SYMBOL);
        let mut sequence = Table::with_capacity(wanted + wanted / EXPANSION_DIVISOR);
        let mut stack = Vec::new();
        for batch in batches {
            for &symbol in &batch[..batch.len() * wanted / total] {
                let mut next = Some(symbol);
                while let Some(symbol) = next {
                    if keep[symbol as usize] {
                        sequence.push(symbol);
                    } else {
                        stack.extend(self.pairs[symbol as usize - 256].iter().rev());
                    }
                    next = stack.pop();
                }
            }
            discard(batch);
        }
        sequence
    }

    /// Runs one stage on `len` bytes of the sample, and returns the sequence that Re-Pair leaves.
    fn grow(&mut self, len: usize, max_rules: usize, min_count: u32) -> Table<u32> {
        let batches = self.parse(len);
        let keep = self.needed(self.common(&batches, self.plan.min_count));
        let mut sequence = self.sequence(batches, &keep);
        let kept = keep[256..].iter().filter(|&&keep| keep).count();
        let mut lengths = self.phrases.iter().map(|phrase| phrase.len() as u32).collect();
        let limits = Limits {
            max_rules: max_rules.saturating_sub(kept),
            min_count,
            max_len: MAX_RULE_LEN,
            lead: CLEAR_LEAD,
        };
        let new = RePair::default().run(&mut sequence, &mut lengths, limits);

        let old_bytes: usize =
            lengths.iter().zip(&keep).filter(|&(_, &keep)| keep).map(|(&l, _)| l as usize).sum();
        let max_bytes = MAX_PHRASE_BYTES.min(self.plan.sample_len / SAMPLE_BYTES_PER_PHRASE_BYTE);
        let mut budget = max_bytes.saturating_sub(old_bytes);
        let fits =
            |&(_, &len): &(_, &u32)| budget.checked_sub(len as usize).map(|left| budget = left).is_some();
        self.pairs.extend(new.into_iter().zip(&lengths[keep.len()..]).take_while(fits).map(|(pair, _)| pair));
        let order =
            (256..256 + self.pairs.len() as u32).filter(|&symbol| keep.get(symbol as usize) != Some(&false));
        let numbers;
        (self.pairs, numbers) = renumber(&self.pairs, order);
        for symbol in sequence.iter_mut() {
            // A rule that did not fit is replaced by an arbitrary byte, since the sequence is used only for
            // counting.
            *symbol = numbers.get(*symbol as usize).copied().unwrap_or(0);
        }
        self.phrases =
            Rules::unclassed(self.pairs.clone()).phrases().expect("the rules are within the limits");
        sequence
    }

    /// Adds to `keep` the rules that the kept rules are made of. To make these few, each rule is split again
    /// into two kept phrases where possible, with the longest left half, which stores best. A half may then
    /// have a higher number than its rule, until the rules are renumbered.
    fn needed(&mut self, mut keep: Vec<bool>) -> Vec<bool> {
        keep[..256].fill(true);
        let phrases = &self.phrases;
        let mut kept: HashMap<&[u8], u32> = HashMap::with_capacity(keep.len());
        kept.extend(phrases.iter().zip(0..).filter(|&(_, symbol)| keep[symbol as usize]));
        let split = |kept: &HashMap<&[u8], u32>, symbol: u32| {
            let phrase = phrases.get(symbol);
            (1..phrase.len())
                .rev()
                .find_map(|at| Some([*kept.get(&phrase[..at])?, *kept.get(&phrase[at..])?]))
        };
        let wanted: Vec<u32> = (256..keep.len() as u32).filter(|&symbol| keep[symbol as usize]).collect();
        let splits = parallel::map(self.plan.threads, wanted.chunks(4096), |(), symbols| {
            symbols.iter().map(|&symbol| split(&kept, symbol)).collect::<Vec<_>>()
        });
        let mut unsplit = Vec::new();
        for (&symbol, halves) in wanted.iter().zip(splits.into_iter().flatten()) {
            match halves {
                Some(halves) => self.pairs[symbol as usize - 256] = halves,
                None => unsplit.push(symbol),
            }
        }
        unsplit.reverse();
        while let Some(symbol) = unsplit.pop() {
            let pair = &mut self.pairs[symbol as usize - 256];
            *pair = split(&kept, symbol).unwrap_or(*pair).map(|half| {
                *kept.entry(phrases.get(half)).or_insert_with(|| {
                    keep[half as usize] = true;
                    unsplit.push(half);
                    half
                })
            });
        }
        keep
    }

    /// Drops the rules that are used less than twice, and gives each of the others a class by how widely it
    /// is used.
    fn finish(mut self, batches: &[impl AsRef<[u32]>]) -> Rules {
        let keep = self.needed(self.common(batches, 2));
        // For each symbol: how many parts use it, and the number of the last one that did.
        let mut spread = vec![(0u32, u32::MAX); keep.len()];
        for (part, number) in batches
            .iter()
            .map(AsRef::as_ref)
            .flat_map(|batch| batch.chunks(batch.len().div_ceil(PARTS)))
            .zip(0..)
        {
            for &symbol in part {
                let (parts, last) = &mut spread[symbol as usize];
                *parts += u32::from(std::mem::replace(last, number) != number);
            }
        }
        let class = |symbol: u32| (spread[symbol as usize].0 + 1).leading_zeros() as u8;
        let order = self.storage_order(&keep);
        let classes = (0..256).chain(order.iter().copied()).map(class).collect();
        Rules { pairs: renumber(&self.pairs, order.into_iter()).0, classes }
    }

    /// The kept rules, sorted by their height in the grammar and then by their halves. The left halves then
    /// increase slowly, so their deltas are small.
    fn storage_order(&self, keep: &[bool]) -> Vec<u32> {
        let pair = |symbol: u32| self.pairs[symbol as usize - 256];
        let mut order: Vec<u32> = (256..keep.len() as u32).filter(|&symbol| keep[symbol as usize]).collect();
        order.sort_by_cached_key(|&symbol| self.phrases.get(symbol).len());
        let mut heights = vec![0u32; keep.len()];
        for &symbol in &order {
            let [left, right] = pair(symbol).map(|half| heights[half as usize]);
            heights[symbol as usize] = left.max(right) + 1;
        }
        order.sort_by_cached_key(|&symbol| heights[symbol as usize]);
        let mut numbers: Vec<u32> = (0..keep.len() as u32).collect();
        let mut next = 256..;
        for level in order.chunk_by_mut(|&a, &b| heights[a as usize] == heights[b as usize]) {
            level.sort_by_cached_key(|&symbol| pair(symbol).map(|half| numbers[half as usize]));
            level.iter().zip(&mut next).for_each(|(&symbol, number)| numbers[symbol as usize] = number);
        }
        order
    }
}

/// Renumbers the rules of `order` and their halves, in that order except that a half precedes its rule.
/// Returns the renumbered rules, and the new number of each symbol.
fn renumber(pairs: &[[u32; 2]], order: impl Iterator<Item = u32>) -> (Vec<[u32; 2]>, Vec<u32>) {
    fn place(symbol: usize, pairs: &[[u32; 2]], numbers: &mut [u32], out: &mut Vec<[u32; 2]>) -> u32 {
        if symbol >= 256 && numbers[symbol] == 0 {
            let pair = pairs[symbol - 256].map(|half| place(half as usize, pairs, numbers, out));
            numbers[symbol] = 256 + out.len() as u32;
            out.push(pair);
        }
        numbers[symbol]
    }
    let mut numbers = (0..256).collect::<Vec<_>>();
    let mut out = Vec::new();
    numbers.resize(256 + pairs.len(), 0);
    for symbol in order {
        place(symbol as usize, pairs, &mut numbers, &mut out);
    }
    (out, numbers)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::encode::local::ParseTables;

    #[test]
    fn training_in_stages_is_within_one_percent_of_plain_re_pair() {
        let mut rng = fastrand::Rng::with_seed(10);
        let words: Vec<String> =
            (0..3000).map(|_| (0..rng.usize(2..9)).map(|_| rng.lowercase()).chain([' ']).collect()).collect();
        let text: Vec<u8> =
            (0..200_000).flat_map(|_| words[(rng.f64().powi(3) * 3000.0) as usize].bytes()).collect();
        let plan = TrainPlan {
            max_symbols: 6000,
            sample_len: 8 << 20,
            training: Training::Whole,
            min_count: 3,
            choices: None,
            ..TrainPlan::at(&crate::codec::encode::level::LEVELS[4], 1, 2)
        };
        let limits = Limits { max_rules: 6000 - 256, min_count: 3, max_len: MAX_RULE_LEN, lead: CLEAR_LEAD };
        let mut sequence = text.iter().map(|&byte| byte.into()).collect();
        let plain = Rules::unclassed(RePair::default().run(&mut sequence, &mut vec![1; 256], limits));
        let count = |rules: &Rules| ParseTables::new(&rules.phrases().unwrap(), 6000).count(&text);
        let staged = train(&text, plan, &Progress::default()).unwrap();
        assert!(staged.classes.len() <= 6000);
        assert!(count(&staged) <= count(&plain) * 101 / 100, "{} against {}", count(&staged), count(&plain));
    }
}
