//! Validates the caller's options, and derives the parameters of every stage of packing from them.

use super::memory::{DEFAULT_BOUND, MIB, Memory};
use super::options::PackOptions;
use super::papers::PaperLevel;
use crate::codec::encode::level::{LEVELS, Level, REGION_BYTES_PER_BYTE};
use crate::codec::encode::local::Effort;
use crate::codec::encode::recipe::{Method, Recipe};
use crate::codec::encode::train::TrainPlan;
use crate::codec::head::{MAX_BLOCK_LEN, MAX_TARGET_LEN};
use crate::error::{Error, Result};
use crate::format::{catalog, layout};
use crate::search::index::builder::IndexBuilder;

/// The default memory bound is stated for this many threads. Each further one adds a region's memory.
const DEFAULT_REGIONS_AT_ONCE: usize = 2;
/// Without regions, a batch is one block, and this many for each thread may be on their way to the sink.
const QUEUED_BLOCKS_PER_THREAD: usize = 4;
/// A block that is 3/8 full ends where a file starts that would not fit in it.
const EARLY_END_EIGHTHS: usize = 3;
/// The repeat finder takes this many bytes for each chunk that it remembers.
const BYTES_PER_CHUNK: usize = 40;
const MAX_CHUNKS: usize = 1 << 24;
const MAX_HASH_AHEAD: usize = 8 * MIB;
/// A decoder's window may take a sixth of the memory bound, or all of the bound beyond 640 MiB.
const WINDOW_DIVISOR: u64 = 6;
const MEMORY_BESIDE_WINDOW: u64 = 640 << 20;
const MAX_WINDOW: u64 = 1 << 40;

/// The parameters of one run of packing.
#[derive(Clone, Copy)]
pub struct Settings {
    pub recipe: Recipe,
    pub block_len: usize,
    /// A block with this much text ends where a file starts that would not fit in it. With `None`, blocks
    /// are always filled.
    pub early_end_len: Option<usize>,
    /// Files up to this long are hashed before they are stored.
    pub hash_ahead: usize,
    /// A block refers back to two adjacent earlier blocks only if they supply this many 256ths of it.
    pub min_reference_share: usize,
    /// How many chunks of earlier text the repeat finder remembers.
    pub chunks: usize,
    pub threads: usize,
    /// How many batches are encoded at once. A batch is a region, or one block if there are no regions.
    pub batches: usize,
    /// How many batches may be on their way to the sink.
    pub queue_len: usize,
    /// The longest window that the decoder of a compressed input may have.
    pub window: u64,
    /// How many bytes of the list of files stay in memory.
    pub catalog_memory: usize,
    index_memory: usize,
}

impl Settings {
    /// Fails if an option is out of range, or if the options need more memory than their bound.
    pub fn new(options: &PackOptions) -> Result<Settings> {
        let Some(&level) = LEVELS.get((options.level as usize).wrapping_sub(1)) else {
            return Err(Error::invalid(format_args!(
                "the level is {}; it must be from 1 to 9",
                options.level
            )));
        };
        let papers = PaperLevel::of(options);
        let block_len =
            block_len(options, papers.map_or(level.block_len, |papers| papers.block_len(options)))?;
        let wanted_memory = match papers {
            Some(papers) => papers.training_memory(),
            None => Memory::needed_for_regions(DEFAULT_REGIONS_AT_ONCE * level.region_memory()),
        };
        let memory = Memory::new(options.memory, block_len, wanted_memory)?;
        let recipe = match papers {
            Some(papers) => papers.recipe(options, level, block_len, memory)?,
            None => region_recipe(options, level, block_len, memory),
        };
        let threads = memory.threads(options.threads);
        let (batches, queue_len) = match recipe.regions() {
            None => (threads, QUEUED_BLOCKS_PER_THREAD * threads),
            Some(_) if options.memory.is_none() => (threads, threads),
            Some(level) => {
                let batch_memory = level.region_memory().max(block_len * REGION_BYTES_PER_BYTE);
                let batches = (memory.for_regions() / batch_memory).clamp(1, threads);
                (batches, batches)
            }
        };
        let ends_early = papers.is_none() && options.block_size.is_none();
        let finds_repeats = recipe.allows_back_references() && block_len <= MAX_TARGET_LEN;
        let eighth = memory.available / 8;
        let sixteenth = memory.available / 16;
        let bound = options.memory.unwrap_or(DEFAULT_BOUND as u64);
        Ok(Settings {
            recipe,
            block_len,
            early_end_len: ends_early.then_some(block_len / 8 * EARLY_END_EIGHTHS),
            hash_ahead: MAX_HASH_AHEAD.min(sixteenth),
            min_reference_share: level.min_reference_share,
            chunks: if finds_repeats { MAX_CHUNKS.min(eighth / BYTES_PER_CHUNK) } else { 0 },
            threads,
            batches,
            queue_len,
            window: (bound / WINDOW_DIVISOR).max(bound.saturating_sub(MEMORY_BESIDE_WINDOW)).min(MAX_WINDOW),
            catalog_memory: catalog::MEMORY.min(eighth),
            index_memory: sixteenth,
        })
    }

    /// The most text that is encoded as one batch: a region, or one block if there are no regions.
    pub fn region_len(&self) -> usize {
        self.recipe.regions().map_or(self.block_len, |level| level.region_len)
    }

    /// A builder for the search index that keeps within its share of the memory.
    pub fn index_builder(&self) -> IndexBuilder {
        IndexBuilder::with_memory(self.index_memory, self.threads)
    }

    /// Fails if the index could not list the blocks and dictionaries of `text_len` bytes of text.
    pub fn check_capacity(&self, text_len: u64) -> Result<()> {
        // Each region may get a base and a layer.
        let dictionaries = self.recipe.regions().map_or(0, |level| text_len / level.region_len as u64 * 2);
        layout::check_capacity(text_len / self.block_len as u64, dictionaries)
    }
}

fn block_len(options: &PackOptions, default: usize) -> Result<usize> {
    let len = options.block_size.unwrap_or(default as u64);
    if !(1..=MAX_BLOCK_LEN as u64).contains(&len) {
        return Err(Error::invalid(format_args!("the block size is {len}; it must be from 1 byte to 128M")));
    }
    Ok(len as usize)
}

/// The recipe of the main path: the level's row, with regions and samples shortened to fit in memory.
fn region_recipe(options: &PackOptions, mut level: Level, block_len: usize, memory: Memory) -> Recipe {
    level.region_len = level.region_len.min(memory.for_regions() / REGION_BYTES_PER_BYTE);
    // A base is trained within the memory of its first region, which suffices for half that region's text.
    level.sample_len = level.sample_len.min(level.region_len / 2);
    // A dictionary from elsewhere is never replaced by one that fits better, so a preview makes up for it.
    level.preview |= options.dictionary.is_some() && level.choices > 1;
    let training = TrainPlan::at(&level, block_len, memory.threads(options.threads));
    Recipe {
        method: Method::Regions(level),
        training: TrainPlan { refine: options.refine.unwrap_or(0), ..training },
        effort: Effort::at(&level),
        shift: level.shift,
        zstd_level: level.zstd_level,
    }
}
