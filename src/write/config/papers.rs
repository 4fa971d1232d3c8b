//! The recipe for the options that repeat the papers: a tree codec, a codeword width, a shared share, or the
//! outer coder. With any of them there is one dictionary for all blocks, and there are no regions or layers.

use super::memory::{MIB, Memory};
use super::options::PackOptions;
use crate::codec::dictionary::base::Codec;
use crate::codec::dictionary::phrases::MAX_PHRASES;
use crate::codec::encode::level::{Level, Training};
use crate::codec::encode::local::Effort;
use crate::codec::encode::recipe::{Method, Recipe};
use crate::codec::encode::train::TrainPlan;
use crate::codec::papers::plan::PaperPlan;
use crate::codec::papers::trees::TreeKind;
use crate::error::{Error, Result};

/// Training Re-Pair takes at most this much memory for each byte of its sample, the waiting text included.
const REPAIR_BYTES_PER_BYTE: usize = 14;
/// The memory that training takes for each byte of the sample of a parse tree, whose sample is at most 16 MiB.
const TREE_BYTES_PER_BYTE: usize = 20;
const MAX_TREE_SAMPLE: usize = 16 * MIB;
/// A read decodes a range-coded block from its start, which takes well under a millisecond at this size.
const OUTER_BLOCK_LEN: usize = 64 << 10;
/// The papers' large dictionary serves a wide range of text, and is slow to train. So text must drift by this
/// percentage before another one is tried, or by twice as much in the 2 MiB that are tested at a time.
const MAX_DRIFT: usize = 60;

/// What a level means with the papers' options.
pub struct PaperLevel {
    sample_mib: usize,
    /// The dictionary has at most 2^`symbol_bits` symbols.
    symbol_bits: u32,
    block_kib: usize,
    refine: u32,
    reparses: u32,
    local_parses: u32,
    min_saving: u32,
}

#[rustfmt::skip]
const PAPER_LEVELS: [PaperLevel; 9] = [
    // sample bits block refine reparses local_parses min_saving
    // MiB         KiB
    row( 8,   16,  128,    0,      0,         0,          2),
    row(16,   17,  128,    0,      0,         0,          2),
    row(24,   17,  128,    0,      0,         0,          2),
    row(40,   18,  128,    0,      0,         0,          2),
    row(40,   18,  128,    0,      1,         0,          2),
    row(40,   18,  128,    0,      1,         1,          2),
    row(40,   18,  256,    0,      1,         1,          1),
    row(64,   19,  256,    1,      1,         1,          1),
    row(96,   19,  256,    1,      2,         2,          1),
];

const fn row(
    sample_mib: usize,
    symbol_bits: u32,
    block_kib: usize,
    refine: u32,
    reparses: u32,
    local_parses: u32,
    min_saving: u32,
) -> PaperLevel {
    PaperLevel { sample_mib, symbol_bits, block_kib, refine, reparses, local_parses, min_saving }
}

impl PaperLevel {
    /// The row for these options, or `None` if they include none of the papers'. The level must be valid.
    pub fn of(options: &PackOptions) -> Option<&'static PaperLevel> {
        let is_requested = options.codec != Codec::Repair
            || options.outer.is_some()
            || options.codeword_bits.is_some()
            || options.shared_share.is_some();
        is_requested.then(|| &PAPER_LEVELS[options.level as usize - 1])
    }

    /// The block length for options that set none.
    pub fn block_len(&self, options: &PackOptions) -> usize {
        if options.outer.is_some() { OUTER_BLOCK_LEN } else { self.block_kib << 10 }
    }

    /// The memory that training on a full sample takes.
    pub fn training_memory(&self) -> usize {
        self.sample_mib * MIB * REPAIR_BYTES_PER_BYTE
    }

    /// The recipe for blocks of `block_len` bytes. Fails if the options are invalid or need more memory.
    pub fn recipe(
        &self,
        options: &PackOptions,
        level: Level,
        block_len: usize,
        memory: Memory,
    ) -> Result<Recipe> {
        if let Some(share) = options.shared_share.filter(|share| !(0.0..=1.0).contains(share)) {
            return Err(Error::invalid(format_args!("the shared share is {share}; it must be from 0 to 1")));
        }
        let mut plan =
            PaperPlan { codec: options.codec, outer: options.outer.is_some(), ..PaperPlan::default() };
        let mut effort = Effort {
            reparses: self.reparses,
            local_parses: self.local_parses,
            min_saving: self.min_saving,
            ..Effort::at(&level)
        };
        let mut training = TrainPlan {
            sample_len: (self.sample_mib * MIB).min(memory.available / REPAIR_BYTES_PER_BYTE),
            max_drift: MAX_DRIFT,
            training: Training::Whole,
            min_count: 3,
            choices: None,
            refine: options.refine.unwrap_or(self.refine),
            ..TrainPlan::at(&level, block_len, memory.threads(options.threads))
        };
        match options.codec.tree_kind() {
            Some(kind) => {
                training.sample_len = MAX_TREE_SAMPLE.min(memory.available / 2 / TREE_BYTES_PER_BYTE);
                training.min_sample = Some(1);
                training.refine = options.refine.unwrap_or(0);
                plan.width = options.codeword_bits;
                plan.max_width = max_tree_width(options, kind, training.sample_len, memory)?;
            }
            None => self.divide_codewords(options, &mut training, &mut effort)?,
        }
        let method = Method::Papers(plan);
        Ok(Recipe { method, training, effort, shift: level.shift, zstd_level: level.zstd_level })
    }

    /// Divides Re-Pair's codewords between the shared dictionary and each block's local rules.
    fn divide_codewords(
        &self,
        options: &PackOptions,
        training: &mut TrainPlan,
        effort: &mut Effort,
    ) -> Result<()> {
        let (bits, default_share) = match options.codeword_bits {
            Some(bits) if !(8..=MAX_PHRASES.ilog2()).contains(&bits) => {
                let cause =
                    format_args!("codewords of {bits} bits cannot be used; Re-Pair needs from 8 to 22");
                return Err(Error::invalid(cause));
            }
            Some(bits) => (bits, 0.5),
            // One more bit makes the dictionary its usual size at a share of one half.
            None => (self.symbol_bits + u32::from(options.shared_share.is_some()), 1.0),
        };
        let symbols = 1usize << bits;
        let shared = (symbols as f64 * options.shared_share.unwrap_or(default_share)) as usize;
        training.max_symbols = shared;
        if options.shared_share.is_some() {
            effort.max_rules = symbols - shared;
            training.min_sample = Some(1);
        }
        if options.codeword_bits.is_some() {
            effort.max_symbols = symbols;
            // A fixed width leaves no codewords for the imports that another parse may add.
            effort.local_parses = 0;
        }
        // The single bytes take the first 256 codewords. The outer coder needs a dictionary for its model.
        if shared <= 256 && options.outer.is_none() {
            training.min_sample = None;
        }
        Ok(())
    }
}

/// The widest codewords of a tree that fit in memory beside its sample. Fails if the options do not suit it.
fn max_tree_width(options: &PackOptions, kind: TreeKind, sample_len: usize, memory: Memory) -> Result<u32> {
    let name = options.codec.name();
    let refuse = |cause: std::fmt::Arguments| Err(Error::invalid(cause));
    if options.shared_share.is_some() {
        return refuse(format_args!("only repair has a shared share; {name} has no local dictionary"));
    }
    if options.refine.is_some_and(|rounds| rounds > 0) && kind == TreeKind::AivfMulti {
        return refuse(format_args!("{name} cannot be refined; every other codec can"));
    }
    let fits = |&width: &u32| kind.memory(width) <= memory.available - sample_len * TREE_BYTES_PER_BYTE;
    let max_width = (8..=kind.max_width()).rfind(fits).unwrap_or(8);
    let bound_mib = memory.bound / MIB;
    match options.codeword_bits {
        Some(width) if width == 0 || width > kind.max_width() => refuse(format_args!(
            "codewords of {width} bits cannot be used; {name} takes from 1 to {max_width} bits in {bound_mib}M of memory"
        )),
        Some(width) if width > max_width => {
            let for_sample = (MAX_TREE_SAMPLE * TREE_BYTES_PER_BYTE).min(kind.memory(width));
            let needed = memory.bound - memory.available + kind.memory(width) + for_sample;
            refuse(format_args!(
                "codewords of {width} bits need more memory than {bound_mib}M; use {max_width} bits or fewer, or allow {}M",
                needed.div_ceil(MIB)
            ))
        }
        _ => Ok(max_width),
    }
}
