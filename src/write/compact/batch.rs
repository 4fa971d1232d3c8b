//! Groups the live blocks of an archive into batches, and encodes again those blocks that cannot be copied.
//!
//! A block is never split, and literal text stays literal text, so every back-reference that is kept still
//! has a valid target. Neighbouring blocks that have shrunk are joined.

use std::ops::Range;

use crate::codec::encode::coder::{Coder, Draft};
use crate::codec::encode::region_coder::{Coded, Job, Workspace};
use crate::codec::head::{BackReference, Coding, MAX_TARGET_LEN};
use crate::error::{Result, Within};
use crate::read::range_reader::RangeReader;
use crate::read::{Archive, BlockRef};
use crate::util::progress::Progress;
use crate::write::config::settings::Settings;
use crate::write::transfer::live::{Live, trim};

/// About the memory that a batch takes for each of its blocks, besides their text.
const BLOCK_OVERHEAD: u64 = 256;
/// Without a base, text is parsed into about four times as many symbols, so a batch must be that much
/// shorter.
const SYMBOLS_WITHOUT_BASE: u64 = 4;

/// What happens to the blocks that use one dictionary.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Treatment {
    /// The dictionary with this number stays. Only blocks that have lost text are encoded again.
    Keep(u32),
    /// The dictionary is dropped. All its blocks are encoded again with this base, which may be 0, and with a
    /// new layer if one pays for itself.
    Replace { base: u32 },
}

/// A block of the old archive, and the ranges of it that are live.
pub struct OldBlock {
    pub block: BlockRef,
    pub parts: Vec<Range<u64>>,
}

impl OldBlock {
    pub fn live_len(&self) -> u64 {
        self.parts.iter().map(|part| part.end - part.start).sum()
    }

    fn uses_phrases(&self) -> bool {
        self.block.row.head.coding.uses_phrases()
    }
}

/// A block of the new archive.
pub struct NewBlock {
    /// The blocks that its text comes from. There is exactly one unless it is encoded again.
    pub old: Vec<OldBlock>,
    pub is_recoded: bool,
    len: u64,
}

/// Consecutive blocks with one treatment, which are encoded together as a region.
pub struct Batch {
    pub treatment: Treatment,
    pub blocks: Vec<NewBlock>,
    memory: u64,
}

impl Batch {
    fn new(treatment: Treatment) -> Batch {
        Batch { treatment, blocks: Vec::new(), memory: 0 }
    }

    /// Adds a block. It is joined to the last one if both are encoded again and fit in `block_len` together.
    fn push(&mut self, old: OldBlock, block_len: u64) {
        let head = old.block.row.head;
        let len = old.live_len();
        let loses_dictionary = old.uses_phrases() && matches!(self.treatment, Treatment::Replace { .. });
        let is_recoded = head.coding != Coding::Hole && (len < head.len || loses_dictionary);
        self.memory += BLOCK_OVERHEAD + if is_recoded { len } else { 0 };
        // An archive that was packed with small blocks keeps them small.
        let can_join = |last: &&mut NewBlock| {
            let first = &last.old[0];
            is_recoded
                && last.is_recoded
                && first.uses_phrases() == old.uses_phrases()
                && last.len + len <= block_len.min(head.len.max(first.block.row.head.len))
        };
        match self.blocks.last_mut().filter(can_join) {
            Some(last) => {
                last.len += len;
                last.old.push(old);
            }
            None => self.blocks.push(NewBlock { old: vec![old], is_recoded, len }),
        }
    }

    /// Returns the old number of the dictionary that the blocks are encoded with. It is 0 if none of the
    /// blocks to be encoded used a dictionary, so that binary data does not keep one alive.
    pub fn dictionary(&self) -> u32 {
        let (Treatment::Keep(number) | Treatment::Replace { base: number }) = self.treatment;
        let is_needed = self.blocks.iter().any(|block| block.is_recoded && block.old[0].uses_phrases());
        if is_needed { number } else { 0 }
    }
}

/// Batches and encodes the live text of one archive.
#[derive(Clone, Copy)]
pub struct Recoder<'a> {
    pub archive: &'a Archive,
    pub live: &'a Live,
    pub settings: &'a Settings,
    pub progress: &'a Progress,
}

impl Recoder<'_> {
    /// Groups those of `blocks` that have live text into batches, and passes each to `each`. `treatment_of`
    /// takes the number of a dictionary.
    pub fn for_each_batch(
        &self,
        blocks: impl Iterator<Item = Result<BlockRef>>,
        treatment_of: impl Fn(u32) -> Treatment,
        mut each: impl FnMut(&Batch) -> Result<()>,
    ) -> Result<()> {
        // A longer block could not be the target of a back-reference.
        let block_len = self.settings.block_len.min(MAX_TARGET_LEN) as u64;
        let region_len = self.settings.region_len().max(MAX_TARGET_LEN) as u64;
        let mut batch = Batch::new(Treatment::Keep(0));
        for block in blocks {
            let block = block.within(self.archive.name())?;
            let head = block.row.head;
            let old = OldBlock { parts: self.live.within(head.range())?, block };
            if old.parts.is_empty() {
                continue;
            }
            let treatment = if old.uses_phrases() { treatment_of(head.dictionary) } else { batch.treatment };
            let limit = match treatment {
                Treatment::Keep(0) | Treatment::Replace { base: 0 } => region_len / SYMBOLS_WITHOUT_BASE,
                _ => region_len,
            };
            if treatment != batch.treatment || batch.memory >= limit {
                each(&std::mem::replace(&mut batch, Batch::new(treatment)))?;
            }
            batch.push(old, block_len);
        }
        each(&batch)
    }

    /// Encodes the blocks of a batch that cannot be copied. `number` is what they are to call
    /// [`Batch::dictionary`].
    pub fn encode(&self, batch: &Batch, number: u32) -> Result<Vec<Coded>> {
        let mut recoded = batch.blocks.iter().filter(|block| block.is_recoded).peekable();
        if recoded.peek().is_none() {
            return Ok(Vec::new());
        }
        // This comes first, so that reading the blocks uses the expanded layer too.
        let phrases = self.archive.expanded_phrasebook(batch.dictionary()).within(self.archive.name())?;
        let mut reader = RangeReader::default();
        let drafts = recoded.map(|block| self.draft(block, &mut reader)).collect::<Result<Vec<_>>>()?;
        let coder = Coder::over(number, &phrases).within(self.archive.name())?;
        let takes_layer = matches!(batch.treatment, Treatment::Replace { .. });
        let recipe = self.settings.recipe.for_dictionary(&coder.dictionary);
        let recipe = &if takes_layer { recipe } else { recipe.without_layer() };
        let threads = self.settings.threads;
        Job { coder: &coder, recipe, progress: self.progress, threads: &|| threads }
            .encode(&drafts, &mut Workspace::default())
    }

    /// Reads the text of a new block. A back-reference is kept if all of its target is live and lies in an
    /// earlier block; otherwise its bytes become literal text.
    fn draft(&self, new: &NewBlock, reader: &mut RangeReader) -> Result<Draft> {
        self.progress.check_cancelled()?;
        let start = self.live.moved(new.old[0].parts[0].start)?;
        let mut draft =
            Draft { start, text: Vec::with_capacity(new.len as usize), back_references: Vec::new() };
        for OldBlock { block, parts } in &new.old {
            let block_start = block.row.head.start;
            for part in parts {
                let at = draft.text.len();
                let within = (part.start - block_start) as usize;
                draft.text.resize(at + (part.end - part.start) as usize, 0);
                reader
                    .read_in(self.archive, block, within as u64, &mut draft.text[at..])
                    .within(self.archive.name())?;
                let references = reader.current.block.outline.back_references.iter();
                for reference in references.filter_map(|reference| trim(reference, block_start, part)) {
                    let target = self.live.moved(reference.target)?;
                    let target_end = self.live.moved(reference.target + reference.len as u64)?;
                    if target_end - target == reference.len as u64 && target_end <= start {
                        draft.back_references.push(BackReference {
                            at: reference.at - within + at,
                            target,
                            ..reference
                        });
                    }
                }
            }
        }
        Ok(draft)
    }
}
