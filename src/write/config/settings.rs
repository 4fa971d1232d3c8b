//! Turns options into the parameters of every stage.

use super::codecs;
use super::levels::LEVELS;
use super::options::PackOptions;
use crate::codec::dictionary::phrases::MAX_PHRASES;
use crate::codec::encode::local::Effort;
use crate::codec::encode::recipe::Recipe;
use crate::codec::encode::region::RegionPlan;
use crate::codec::encode::train::TrainPlan;
use crate::codec::head::{MAX_BLOCK_LEN, MAX_SOURCE_LEN};
use crate::error::{Error, Result};
use crate::format::{STRETCH, catalog, layout};
use crate::search::index::builder::Builder;
use crate::util::parallel;

const MIB: usize = 1 << 20;
const DEFAULT_MEMORY: usize = 768 * MIB;
const MIN_MEMORY: usize = 64 * MIB;
/// What the program, its buffers and the list of files get before anything is sized.
const RESERVE: usize = 32 * MIB;
/// The most memory that training takes for each byte of its sample, the look-ahead included.
const TRAINING_COST: usize = 14;
/// The most memory that coding a block takes for each of its bytes.
const CODING_COST: usize = 48;

/// The most memory that coding a region takes for each of its bytes.
const REGION_COST: usize = 7;
/// The tenths of the memory that regions may take. The rest is for training, copies and the list of files.
const REGION_SHARE: usize = 7;

/// A read decodes a range-coded block from its start, in well under a millisecond at this size.
const OUTER_BLOCK_KIB: usize = 64;

#[derive(Clone, Copy)]
pub struct Settings {
    pub recipe: Recipe,
    pub block_len: usize,
    /// A block this long ends where a file starts that would not fit in.
    pub min_block_len: usize,
    /// The most text that a dictionary is trained on.
    pub sample_len: usize,
    /// Less text than this gets no shared dictionary.
    pub min_sample: usize,
    /// A region gets a base of its own if it has drifted by more than this percentage.
    pub max_drift: usize,
    /// Files up to this long are hashed before they are stored.
    pub hash_ahead: usize,
    pub min_share: usize,
    /// How many chunks of earlier text are remembered for copies; 0 turns copies off.
    pub chunks: usize,
    pub threads: usize,
    /// How many regions are coded at once, and how many may be on their way to the sink.
    pub batches: usize,
    pub queue_len: usize,
    /// The longest window that the decoder of a compressed input may have.
    pub window: u64,
    /// How much of the list of files stays in memory.
    pub catalog_memory: usize,
    index_memory: usize,
}

impl Settings {
    /// The weight of the items that are coded together.
    pub fn region_len(&self) -> usize {
        self.recipe.region.map_or(self.block_len, |plan| plan.len)
    }

    pub fn index_builder(&self) -> Builder {
        Builder::within(self.index_memory, self.threads)
    }

    /// Fails if the index could not list what so many bytes of text make.
    pub fn check_room(&self, text_len: u64) -> Result<()> {
        let dictionaries = self.recipe.region.map_or(0, |plan| text_len / plan.len as u64 * 2);
        layout::check_room(text_len / self.block_len as u64, dictionaries)
    }

    pub fn new(options: &PackOptions) -> Result<Settings> {
        let refuse = |cause: std::fmt::Arguments| Err(Error::invalid(cause));
        let Some(level) = LEVELS.get((options.level as usize).wrapping_sub(1)) else {
            return refuse(format_args!("the level is {}; it must be from 1 to 9", options.level));
        };
        let method = options.codec.method();
        // The papers' settings and the outer coder have one dictionary for all, as they define it.
        let has_layers = method.is_none()
            && options.outer.is_none()
            && options.codeword_bits.is_none()
            && options.shared_share.is_none();
        let (training, block_kib) = match options.outer {
            _ if has_layers => (level.base, level.block_kib),
            Some(_) => (level.alone, OUTER_BLOCK_KIB),
            None => (level.alone, level.alone_block_kib),
        };
        let block_len =
            options.block_size.map_or(block_kib << 10, |len| len.try_into().unwrap_or(usize::MAX));
        if !(1..=MAX_BLOCK_LEN).contains(&block_len) {
            return refuse(format_args!("the block size is {block_len}; it must be from 1 byte to 128M"));
        }
        if let Some(share) = options.shared_share.filter(|share| !(0.0..=1.0).contains(share)) {
            return refuse(format_args!("the shared share is {share}; it must be from 0 to 1"));
        }
        if let Some(bits) = options.codeword_bits
            && method.is_none()
            && !(8..=MAX_PHRASES.ilog2()).contains(&bits)
        {
            return refuse(format_args!(
                "codewords of {bits} bits cannot be used; Re-Pair needs from 8 to 22"
            ));
        }

        // Blocks and samples beyond the default level's may take more, unless a bound is set.
        let coding = block_len * CODING_COST + 4 * MIB;
        let wanted = (RESERVE + level.alone.sample_mib * MIB * TRAINING_COST)
            .max(RESERVE + 3 * coding)
            .max(DEFAULT_MEMORY);
        let memory = options.memory.map_or(wanted, |bytes| bytes.try_into().unwrap_or(usize::MAX));
        let least = MIN_MEMORY.max(RESERVE + coding / 2 * 3);
        if memory < least {
            return refuse(format_args!(
                "the memory bound is too low; these settings need {}M",
                least.div_ceil(MIB)
            ));
        }
        let room = memory - RESERVE;
        let region_room = room / 10 * REGION_SHARE;
        let region_len = (level.region_mib * MIB).min(region_room / REGION_COST);
        let most_sample = if has_layers { region_len / 2 } else { room / TRAINING_COST };
        let sample_len = (training.sample_mib * MIB).min(most_sample);
        let (tree, tree_sample) =
            method.map(|method| codecs::plan(options, method, memory, room)).transpose()?.unzip();

        let symbols = 1usize
            << options
                .codeword_bits
                .unwrap_or(training.symbol_bits + u32::from(options.shared_share.is_some()));
        let default_share = if options.codeword_bits.is_some() { 0.5 } else { 1.0 };
        let shared = (symbols as f64 * options.shared_share.unwrap_or(default_share)) as usize;
        let threads = parallel::threads(options.threads).min(room / 2 / coding).max(1);
        // Unless a bound is set, each further thread brings the memory for a region of its own.
        let batches = match options.memory {
            Some(_) if has_layers => {
                threads.min(region_room / REGION_COST / region_len.max(block_len)).max(1)
            }
            _ => threads,
        };
        let region = has_layers.then_some(RegionPlan {
            len: region_len,
            memory: region_len * REGION_COST,
            choices: level.choices,
            // A dictionary from elsewhere is never replaced by one that fits better.
            preview: level.previews || (options.dictionary.is_some() && level.choices > 1),
            respellings: level.respellings,
            overhead: level.has_layer.then_some(2 * STRETCH),
        });
        let recipe = Recipe {
            region,
            codec: options.codec,
            plan: TrainPlan {
                max_symbols: shared.min(sample_len / 48),
                max_bytes: sample_len / 4,
                max_sequence: sample_len / 5,
                wanted_sequence: if has_layers { level.base_symbols } else { usize::MAX },
                min_count: if has_layers && level.respellings == 0 { 4 } else { 3 },
                last_parse: !has_layers || level.base_symbols == usize::MAX,
                choices: has_layers.then_some(level.choices.min(3)),
                refine: options.refine.unwrap_or(if has_layers { 0 } else { level.refine }),
                threads,
            },
            effort: Effort {
                reparses: level.reparses,
                max_rules: options.shared_share.map_or(usize::MAX, |_| symbols - shared),
                max_symbols: options.codeword_bits.map_or(usize::MAX, |_| symbols),
                max_rule_len: 1 << level.shift.max(11),
                lead: level.lead,
                local_parses: level.local_parses,
                min_saving: if has_layers || level.respellings > 0 { 1 } else { 2 },
            },
            tree,
            outer: options.outer.is_some(),
            shift: level.shift,
            zstd_level: level.zstd_level,
        };
        let bound = options.memory.unwrap_or(DEFAULT_MEMORY as u64);
        Ok(Settings {
            recipe,
            block_len,
            min_block_len: if has_layers && options.block_size.is_none() {
                block_len / 8 * 3
            } else {
                usize::MAX
            },
            sample_len: tree_sample.unwrap_or(sample_len),
            min_sample: match options.shared_share {
                _ if tree.is_some() => 1,
                _ if shared <= 256 && !recipe.outer => usize::MAX,
                Some(_) => 1,
                None => (block_len + 1).clamp(64 << 10, MIB),
            },
            max_drift: level.max_drift,
            hash_ahead: (8 * MIB).min(room / 16),
            min_share: level.min_share,
            // A parse tree codes every byte, as in the papers.
            chunks: if block_len > MAX_SOURCE_LEN || tree.is_some() {
                0
            } else {
                (room / 8 / 40).min(1 << 24)
            },
            threads,
            batches,
            queue_len: if has_layers { batches } else { 4 * threads },
            // A sixth of the usual bound, and all that a caller allows beyond that.
            window: (bound / 6).max(bound.saturating_sub(640 << 20)).min(1 << 40),
            catalog_memory: catalog::MEMORY.min(room / 8),
            index_memory: room / 16,
        })
    }
}
