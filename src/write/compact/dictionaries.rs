//! Decides which dictionaries are worth keeping for the text that survives.
//!
//! A layer whose blocks have lost more than an eighth of their bytes is rebuilt. Any other dictionary that is
//! large beside its surviving blocks gets a trial: its text is encoded with and without it, and the smaller
//! result wins. The remaining dictionaries stay, so compacting an archive that has lost little mostly copies
//! it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::batch::{Batch, OldBlock, Recoder, Treatment};
use crate::error::{Result, Within};
use crate::format::{frame, shards};
use crate::read::BlockRef;

/// Blocks have lost much if they have lost more than one byte in this many.
const LARGE_LOSS: u64 = 8;
/// A dictionary gets a trial if its surviving blocks take at most this many times its size.
const TRIAL_RATIO: u64 = 2;
/// The limit for a base whose blocks have lost much. Beyond it, a trial is slow and could save at most a
/// fifth.
const TRIAL_RATIO_AFTER_LOSS: u64 = 4;
/// A dictionary is dropped only if that saves one byte in this many, so that a tie changes nothing.
const MIN_SAVING: u64 = 32;

/// The blocks that use one dictionary.
#[derive(Clone)]
struct Usage {
    /// The numbers of the first and the last of them.
    blocks: RangeInclusive<u64>,
    /// The size of their frames.
    stored: u64,
    /// The part of `stored` that stands for live text, estimated in proportion to length and rounded up.
    live: u64,
}

impl Usage {
    fn add_to(self, usages: &mut BTreeMap<u32, Usage>, number: u32) {
        let sum = usages.entry(number).or_insert(Usage { stored: 0, live: 0, ..self.clone() });
        sum.blocks = *sum.blocks.start().min(self.blocks.start())..=*sum.blocks.end().max(self.blocks.end());
        sum.stored += self.stored;
        sum.live += self.live;
    }

    fn has_lost_much(&self) -> bool {
        (self.stored - self.live) * LARGE_LOSS > self.stored
    }
}

/// The [`Treatment`] of each of an archive's dictionaries.
pub struct DictionaryPlan<'a> {
    recoder: Recoder<'a>,
    /// The numbers of the dictionaries that are dropped. A base takes its layers with it.
    dropped: BTreeSet<u32>,
}

impl<'a> DictionaryPlan<'a> {
    pub fn new(recoder: Recoder<'a>) -> Result<DictionaryPlan<'a>> {
        let mut plan = DictionaryPlan { recoder, dropped: BTreeSet::new() };
        // Settings without regions cannot make the layers that would take the place of a dictionary.
        if recoder.settings.recipe.regions().is_none() {
            return Ok(plan);
        }
        // Here the blocks of a layer count for its base too.
        let mut bases = BTreeMap::new();
        for (number, usage) in plan.usages()? {
            let base = recoder.archive.dictionary_header(number).base;
            if base.is_some() && usage.live > 0 {
                if usage.has_lost_much() {
                    plan.dropped.insert(number);
                } else if usage.live < usage.stored && usage.live <= TRIAL_RATIO * plan.size_of(number) {
                    plan.drop_if_smaller(number, &usage)?;
                }
            }
            usage.add_to(&mut bases, base.unwrap_or(number));
        }
        for (number, usage) in bases {
            let ratio = if usage.has_lost_much() { TRIAL_RATIO_AFTER_LOSS } else { TRIAL_RATIO };
            if (1..=ratio * plan.size_of(number)).contains(&usage.live) {
                plan.drop_if_smaller(number, &usage)?;
            }
        }
        Ok(plan)
    }

    /// Returns what happens to the blocks that use the dictionary with this number.
    pub fn treatment(&self, number: u32) -> Treatment {
        let base = self.base_of(number);
        if self.dropped.contains(&base) {
            Treatment::Replace { base: 0 }
        } else if self.dropped.contains(&number) {
            Treatment::Replace { base }
        } else {
            Treatment::Keep(number)
        }
    }

    /// Returns the base of a layer. Any other dictionary is its own base.
    fn base_of(&self, number: u32) -> u32 {
        self.recoder.archive.dictionary_header(number).base.unwrap_or(number)
    }

    /// Returns the bytes that a dictionary takes in the archive. Number 0 takes none.
    fn size_of(&self, number: u32) -> u64 {
        let listed = &self.recoder.archive.contents().dictionaries;
        number.checked_sub(1).map_or(0, |index| listed[index as usize].place.len.into())
    }

    /// Adds up the blocks of each dictionary, from the index alone.
    fn usages(&self) -> Result<BTreeMap<u32, Usage>> {
        let Recoder { archive, live, .. } = self.recoder;
        let mut usages = BTreeMap::new();
        for block in archive.blocks() {
            let block = block.within(archive.name())?;
            let head = block.row.head;
            if head.coding.uses_phrases() {
                let stored = u64::from(block.row.place.len);
                let live_len = OldBlock { block, parts: live.within(head.range())? }.live_len();
                let live = (stored * live_len).div_ceil(head.len);
                Usage { blocks: block.number..=block.number, stored, live }
                    .add_to(&mut usages, head.dictionary);
            }
        }
        Ok(usages)
    }

    /// Encodes a dictionary's live text with and without it, and drops it if the archive is smaller without.
    fn drop_if_smaller(&mut self, number: u32, usage: &Usage) -> Result<()> {
        let with = self.trial_size(number, usage)?;
        self.dropped.insert(number);
        let without = self.trial_size(number, usage)?;
        log::info!("the text of dictionary {number} takes {with} bytes with it, and {without} without");
        if without + with / MIN_SAVING > with {
            self.dropped.remove(&number);
        }
        Ok(())
    }

    /// Returns the bytes that the blocks of a dictionary and of its layers would take under the current plan,
    /// together with the dictionaries that they would need.
    fn trial_size(&self, number: u32, usage: &Usage) -> Result<u64> {
        let uses_it = |block: &BlockRef| {
            let dictionary = block.row.head.dictionary;
            dictionary == number || self.base_of(dictionary) == number
        };
        let blocks = usage.blocks.clone().map(|block| self.recoder.archive.block(block));
        let blocks = blocks.filter(|block| block.as_ref().map_or(true, uses_it));
        let frame_len = |payload: &[u8]| (frame::HEADER_LEN + payload.len()) as u64;
        let mut size = 0;
        let mut needed = BTreeSet::new();
        let measure = |batch: &Batch| {
            let (Treatment::Keep(dictionary) | Treatment::Replace { base: dictionary }) = batch.treatment;
            needed.extend([dictionary, self.base_of(dictionary)]);
            for copied in batch.blocks.iter().filter(|block| !block.is_recoded) {
                size += u64::from(copied.old[0].block.row.place.len);
            }
            for coded in self.recoder.encode(batch, batch.dictionary())? {
                size += coded.payloads.iter().map(|payload| frame_len(payload)).sum::<u64>();
                for shard in coded.layer.iter().flat_map(|layer| shards::split(number, layer)) {
                    size += frame_len(&shard);
                }
            }
            Ok(())
        };
        self.recoder.for_each_batch(blocks, |dictionary| self.treatment(dictionary), measure)?;
        Ok(size + needed.into_iter().map(|dictionary| self.size_of(dictionary)).sum::<u64>())
    }
}
