//! What each level does. `spec/architecture.md` has what each step gains.

use crate::codec::encode::repair::CLEAR_LEAD;

/// How much dictionary to train.
#[derive(Clone, Copy)]
pub struct Training {
    pub sample_mib: usize,
    /// It has up to 2^this symbols.
    pub symbol_bits: u32,
}

const fn training(sample_mib: usize, symbol_bits: u32) -> Training {
    Training { sample_mib, symbol_bits }
}

/// The fields are explained where the settings take them.
pub struct Level {
    pub region_mib: usize,
    pub base: Training,
    /// The base is trained on about so many symbols of its sample.
    pub base_symbols: usize,
    pub max_drift: usize,
    pub block_kib: usize,
    pub choices: usize,
    pub lead: u32,
    pub has_layer: bool,
    pub previews: bool,
    pub respellings: u32,
    /// For the settings that have no regions: the one dictionary, and the blocks.
    pub alone: Training,
    pub alone_block_kib: usize,
    pub refine: u32,
    pub reparses: u32,
    pub local_parses: u32,
    /// How much of a block, in 256ths, two earlier ones must supply to be copied from.
    pub min_share: usize,
    pub shift: u32,
    pub zstd_level: i32,
}

/// Levels up to 6 keep reads quick.
const QUICK: Level = Level {
    region_mib: 36,
    base: training(18, 16),
    base_symbols: 1600 << 10,
    // A base that fits worse leaves Re-Pair more to do than training another takes.
    max_drift: 25,
    block_kib: 64,
    choices: 3,
    lead: CLEAR_LEAD,
    has_layer: true,
    previews: false,
    respellings: 0,
    alone: training(40, 18),
    alone_block_kib: 128,
    refine: 0,
    reparses: 0,
    local_parses: 0,
    min_share: 16,
    shift: 10,
    zstd_level: 9,
};

/// Levels 1 and 2 take the longest phrase at each place.
const GREEDY: Level = Level {
    region_mib: 16,
    base: training(2, 15),
    base_symbols: 300 << 10,
    max_drift: 40,
    choices: 1,
    alone: training(8, 16),
    zstd_level: 3,
    ..QUICK
};

/// From level 7, size comes first.
const SMALL: Level = Level {
    base_symbols: usize::MAX,
    block_kib: 128,
    choices: 4,
    respellings: 1,
    alone_block_kib: 256,
    reparses: 1,
    local_parses: 1,
    min_share: 0,
    shift: 12,
    zstd_level: 19,
    ..QUICK
};

pub const LEVELS: [Level; 9] = [
    Level { has_layer: false, block_kib: 96, ..GREEDY },
    Level { lead: 0, alone: training(16, 17), ..GREEDY },
    Level {
        region_mib: 24,
        base: training(3, 16),
        choices: 2,
        lead: CLEAR_LEAD / 2,
        alone: training(24, 17),
        zstd_level: 5,
        ..QUICK
    },
    Level { base: training(8, 16), base_symbols: 800 << 10, choices: 2, lead: CLEAR_LEAD / 4 * 3, ..QUICK },
    Level { reparses: 1, ..QUICK },
    Level {
        base_symbols: usize::MAX,
        choices: 4,
        previews: true,
        reparses: 1,
        local_parses: 1,
        zstd_level: 12,
        ..QUICK
    },
    SMALL,
    Level { region_mib: 48, base: training(24, 16), alone: training(64, 19), refine: 1, shift: 13, ..SMALL },
    Level {
        region_mib: 60,
        base: training(30, 16),
        respellings: 2,
        alone: training(96, 19),
        refine: 1,
        reparses: 2,
        local_parses: 2,
        shift: 13,
        ..SMALL
    },
];
