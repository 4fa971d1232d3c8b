//! The compression levels. Each is one row of [`LEVELS`] that says what runs.
//!
//! `spec/architecture.md` lists what each technique gains. The papers' settings have no regions or layers,
//! and take some of their parameters from a table of their own in `write/config/papers.rs`.

/// The bytes of memory that encoding a region may take for each byte of its text, the text included.
pub const REGION_BYTES_PER_BYTE: usize = 7;

/// How much of its sample a base dictionary is trained on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Training {
    /// As much as parses into about this many symbols. The rules that Re-Pair used are the ones kept.
    Symbols(usize),
    /// All of it. One more parse of the sample then shows which rules are used.
    Whole,
}

/// How a region's layer is made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layering {
    /// There is no layer. Re-Pair runs on each block by itself, which stays within the processor's cache.
    Off,
    /// Re-Pair runs once on the whole region.
    OnePass,
    /// After that pass, the exact parser parses the blocks this many more times, with the layer's rules too.
    Reparsed(u32),
}

/// What runs at one level.
#[derive(Clone, Copy)]
pub struct Level {
    /// The most text in a region.
    pub region_len: usize,
    /// The most text in a block.
    pub block_len: usize,
    /// The most text that a base dictionary is trained on.
    pub sample_len: usize,
    /// A base dictionary has at most 2^`symbol_bits` symbols.
    pub symbol_bits: u32,
    pub training: Training,
    /// A region gets a new base if it has drifted by more than this percentage. A base that fits worse
    /// leaves Re-Pair more work than training another one takes.
    pub max_drift: usize,
    /// How many phrases the quick parser compares at each position. With 1 it is greedy.
    pub choices: usize,
    /// Whether the quick parser also gets the most frequent rules of a sample of the region.
    pub preview: bool,
    /// Re-Pair replaces a pair once it outranks its neighbours in this many 16ths of its occurrences.
    pub lead: u32,
    pub layering: Layering,
    /// A block refers back to two adjacent earlier blocks only if they supply this many 256ths of it.
    pub min_reference_share: usize,
    /// Checkpoints and line marks are at least 2^`shift` bytes apart.
    pub shift: u32,
    /// The zstd level for binary data.
    pub zstd_level: i32,
}

/// Levels 1 to 9. Up to level 6, reads are kept fast. From level 7, size comes first.
#[rustfmt::skip]
pub const LEVELS: [Level; 9] = {
    use Layering::{Off, OnePass, Reparsed};
    use Training::{Symbols, Whole};
    [
        // region block sample bits training          drift choices preview lead layering  share shift zstd
        // MiB    KiB   MiB
        row(16,    96,   2,    15, Symbols(300 << 10),  40,   1,    false,  16, Off,         16,  10,   3),
        row(16,    64,   2,    15, Symbols(300 << 10),  40,   1,    false,   0, OnePass,     16,  10,   3),
        row(24,    64,   3,    16, Symbols(1600 << 10), 25,   2,    false,   8, OnePass,     16,  10,   5),
        row(36,    64,   8,    16, Symbols(800 << 10),  25,   2,    false,  12, OnePass,     16,  10,   9),
        row(36,    64,  18,    16, Symbols(1600 << 10), 25,   3,    false,  16, OnePass,     16,  10,   9),
        row(36,    64,  18,    16, Whole,               25,   4,    true,   16, OnePass,     16,  10,  12),
        row(36,   128,  18,    16, Whole,               25,   4,    false,  16, Reparsed(1),  0,  12,  19),
        row(48,   128,  24,    16, Whole,               25,   4,    false,  16, Reparsed(1),  0,  13,  19),
        row(60,   128,  30,    16, Whole,               25,   4,    false,  16, Reparsed(2),  0,  13,  19),
    ]
};

#[expect(clippy::too_many_arguments, reason = "there is one argument for each column of the table")]
const fn row(
    region_mib: usize,
    block_kib: usize,
    sample_mib: usize,
    symbol_bits: u32,
    training: Training,
    max_drift: usize,
    choices: usize,
    preview: bool,
    lead: u32,
    layering: Layering,
    min_reference_share: usize,
    shift: u32,
    zstd_level: i32,
) -> Level {
    Level {
        region_len: region_mib << 20,
        block_len: block_kib << 10,
        sample_len: sample_mib << 20,
        symbol_bits,
        training,
        max_drift,
        choices,
        preview,
        lead,
        layering,
        min_reference_share,
        shift,
        zstd_level,
    }
}

impl Level {
    /// The bytes of memory that encoding one region may take, its text included.
    pub fn region_memory(&self) -> usize {
        self.region_len * REGION_BYTES_PER_BYTE
    }

    /// How many times the exact parser parses the blocks with the layer.
    pub fn reparses(&self) -> u32 {
        if let Layering::Reparsed(rounds) = self.layering { rounds } else { 0 }
    }
}
