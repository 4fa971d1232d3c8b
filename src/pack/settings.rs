//! Turns options into the parameters of every stage.

use super::codecs;
use super::options::PackOptions;
use crate::block::head::{MAX_BLOCK_LEN, MAX_SOURCE_LEN};
use crate::block::recipe::Recipe;
use crate::error::{Error, Result};
use crate::grammar::local::Effort;
use crate::grammar::phrases::MAX_PHRASES;
use crate::grammar::region::{RegionPlan, knob};
use crate::grammar::train::Plan;
use crate::parallel;

const MIB: usize = 1 << 20;
/// The archive of more text than this is far larger than the processor's caches. A random read then
/// fetches its whole block from main memory, so shorter blocks are worth their cost in size.
pub const LARGE_INPUT: u64 = 512 << 20;
const DEFAULT_MEMORY: usize = 768 * MIB;
const MIN_MEMORY: usize = 64 * MIB;
/// What the program, its buffers and the list of files get before anything is sized.
const RESERVE: usize = 32 * MIB;
/// The most memory that training takes for each byte of its sample, the look-ahead included.
const TRAINING_COST: usize = 14;
/// The most memory that coding a block takes for each of its bytes.
const CODING_COST: usize = 48;

/// A read decodes a range-coded block from its start, in well under a millisecond at this size.
const OUTER_BLOCK_KIB: usize = 64;

struct Level {
    block_kib: usize,
    large_block_kib: usize,
    sample_mib: usize,
    /// The dictionary has up to 2^this symbols.
    symbol_bits: u32,
    refine: u32,
    reparses: u32,
    local_parses: u32,
    /// How much of a block, in 256ths, two earlier ones must supply to be copied from.
    min_share: usize,
    shift: u32,
    min_saving: u32,
    zstd_level: i32,
}

/// Levels up to 6 keep reads quick.
const QUICK: Level = Level {
    block_kib: 128,
    large_block_kib: 64,
    sample_mib: 40,
    symbol_bits: 18,
    refine: 0,
    reparses: 0,
    local_parses: 0,
    min_share: 128,
    shift: 10,
    min_saving: 2,
    zstd_level: 9,
};

/// Beyond that, size comes first.
const SMALL: Level = Level {
    block_kib: 256,
    large_block_kib: 256,
    reparses: 1,
    local_parses: 1,
    min_share: 0,
    shift: 12,
    min_saving: 1,
    zstd_level: 19,
    ..QUICK
};

const LEVELS: [Level; 9] = [
    Level { sample_mib: 8, symbol_bits: 16, zstd_level: 3, ..QUICK },
    Level { sample_mib: 16, symbol_bits: 17, zstd_level: 3, ..QUICK },
    Level { sample_mib: 24, symbol_bits: 17, zstd_level: 5, ..QUICK },
    QUICK,
    Level { reparses: 1, ..QUICK },
    Level { reparses: 1, local_parses: 1, zstd_level: 12, ..QUICK },
    SMALL,
    Level { sample_mib: 64, symbol_bits: 19, refine: 1, shift: 13, ..SMALL },
    Level { sample_mib: 96, symbol_bits: 19, refine: 1, reparses: 2, local_parses: 2, shift: 13, ..SMALL },
];

#[derive(Clone, Copy)]
pub struct Settings {
    pub recipe: Recipe,
    pub block_len: usize,
    /// The block length for a tree of more than [`LARGE_INPUT`] bytes.
    pub large_block_len: usize,
    /// The most text that a dictionary is trained on.
    pub sample_len: usize,
    /// Less text than this gets no shared dictionary.
    pub min_sample: usize,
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
    /// The most that the list of files may take, when the caller set a bound.
    pub catalog_memory: Option<usize>,
}

impl Settings {
    /// The weight of the items that are coded together.
    pub fn region_len(&self) -> usize {
        self.recipe.region.map_or(self.block_len, |plan| plan.len)
    }

    pub fn new(options: &PackOptions) -> Result<Settings> {
        let refuse = |cause: std::fmt::Arguments| Err(Error::invalid(cause));
        let Some(level) = LEVELS.get((options.level as usize).wrapping_sub(1)) else {
            return refuse(format_args!("the level is {}; it must be from 1 to 9", options.level));
        };
        let level = &Level { sample_mib: knob("SAMPLE", 16.0) as usize, symbol_bits: knob("BITS", 16.0) as u32, min_share: knob("SHARE", 16.0) as usize, min_saving: knob("SAVE", 1.0) as u32, local_parses: knob("LP", level.local_parses as f32) as u32, reparses: knob("RP", level.reparses as f32) as u32, block_kib: knob("BLOCK", 64.0) as usize, large_block_kib: knob("BLOCK", level.large_block_kib as f32) as usize, ..*level };
        let method = options.codec.method();
        let block_kib = if options.outer.is_some() { OUTER_BLOCK_KIB } else { level.block_kib };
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
        let wanted =
            (RESERVE + level.sample_mib * MIB * TRAINING_COST).max(RESERVE + 3 * coding).max(DEFAULT_MEMORY);
        let memory = options.memory.map_or(wanted, |bytes| bytes.try_into().unwrap_or(usize::MAX));
        let least = MIN_MEMORY.max(RESERVE + coding / 2 * 3);
        if memory < least {
            return refuse(format_args!(
                "the memory bound is too low; these settings need {}M",
                least.div_ceil(MIB)
            ));
        }
        let room = memory - RESERVE;
        let sample_len = (level.sample_mib * MIB).min(room / TRAINING_COST);
        let (tree, tree_sample) =
            method.map(|method| codecs::plan(options, method, memory, room)).transpose()?.unzip();

        let symbols = 1usize
            << options.codeword_bits.unwrap_or(level.symbol_bits + u32::from(options.shared_share.is_some()));
        let default_share = if options.codeword_bits.is_some() { 0.5 } else { 1.0 };
        let shared = (symbols as f64 * options.shared_share.unwrap_or(default_share)) as usize;
        let threads = parallel::threads(options.threads).min(room / 2 / coding).max(1);
        let has_layers = tree.is_none() && options.outer.is_none() && options.codeword_bits.is_none() && options.shared_share.is_none();
        let len = (knob("REGION", 32.0) * MIB as f32) as usize;
        let region = has_layers.then_some(RegionPlan { len, max_sequence: len / 32 * 5, preview: Some(knob("PRE", 0.0) as usize).filter(|&stride| stride > 0), choices: knob("K", 3.0) as usize, respellings: knob("RESPELL", 0.0) as u32, overhead: 8 << 10 });
        let recipe = Recipe {
            region,
            codec: options.codec,
            plan: Plan {
                max_symbols: shared.min(sample_len / 48),
                max_bytes: sample_len / 4,
                max_sequence: sample_len / 5,
                min_count: knob("MC", 3.0) as u32,
 choices: has_layers.then_some(knob("TK", 2.0) as usize),
                refine: options.refine.unwrap_or(level.refine),
                threads,
            },
            effort: Effort {
                reparses: level.reparses,
                max_rules: options.shared_share.map_or(usize::MAX, |_| symbols - shared),
                max_symbols: options.codeword_bits.map_or(usize::MAX, |_| symbols),
                max_rule_len: (1 << level.shift.max(11)).max(knob("RL", 0.0) as u32),
                local_parses: level.local_parses,
                min_saving: level.min_saving,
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
            large_block_len: options
                .block_size
                .map_or(block_len.min(level.large_block_kib << 10), |_| block_len),
            sample_len: tree_sample.unwrap_or(sample_len),
            min_sample: match options.shared_share {
                _ if tree.is_some() => 1,
                _ if shared <= 256 && !recipe.outer => usize::MAX,
                Some(_) => 1,
                None => (block_len + 1).clamp(64 << 10, MIB),
            },
            hash_ahead: (8 * MIB).min(room / 16),
            min_share: level.min_share,
            // A parse tree codes every byte, as in the papers.
            chunks: if block_len > MAX_SOURCE_LEN || tree.is_some() {
                0
            } else {
                (room / 8 / 40).min(1 << 24)
            },
            threads,
 batches: threads, queue_len: if has_layers { threads } else { 4 * threads },
            // A sixth of the usual bound, and all that a caller allows beyond that.
            window: (bound / 6).max(bound.saturating_sub(640 << 20)).min(1 << 40),
            catalog_memory: options.memory.map(|_| RESERVE / 2 + room / 2),
        })
    }
}
