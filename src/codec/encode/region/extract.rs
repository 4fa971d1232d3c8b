//! Extracts one block's grammar from its region's: the symbols that the block imports, and its local rules.
//!
//! The region's tables are far larger than the cache. So the rules are visited breadth first, in passes that
//! can prefetch, instead of recursively.

use std::hint::select_unpredictable;

use super::scope::RegionRules;
use crate::codec::bits::huge::prefetch;
use crate::codec::encode::spans::Grammar;
use crate::codec::encode::table::Table;

/// Marks a rule that is not in the layer, and is therefore local to each block that uses it.
const LOCAL: u32 = 1 << 31;
/// Marks a symbol that the current block has not used yet.
const UNNAMED: u32 = LOCAL - 1;
/// How many symbols ahead the names are prefetched.
const PREFETCH_DISTANCE: usize = 24;

/// One thread's working memory, for one region.
#[derive(Default)]
pub struct Extractor {
    /// For each symbol of the region: its *name*, which is its index among the block's imports or local
    /// rules, with [`LOCAL`] set for the latter.
    names: Table<u32>,
    /// The imports and the local rules that the block has used so far. `counts` says how many items are
    /// valid.
    met: [Vec<u32>; 2],
    counts: [usize; 2],
}

impl Extractor {
    /// The grammar of the block with these `symbols`. Its imports are symbols of the region, and neither they
    /// nor its rules are sorted.
    pub fn grammar(&mut self, pairs: &RegionRules, is_kept: &[bool], symbols: &[u32]) -> Grammar {
        if self.names.is_empty() {
            self.names = Table::with_capacity(pairs.lengths.len());
            self.names.resize(pairs.first, UNNAMED);
            self.names.extend(is_kept.iter().map(|&is_kept| if is_kept { UNNAMED } else { UNNAMED | LOCAL }));
        }
        self.counts = [0; 2];
        let mut sequence = symbols.to_vec();
        let mut rules = Vec::new();
        self.name(&mut sequence);
        while rules.len() < self.counts[1] {
            let first = rules.len();
            let locals = &self.met[1][rules.len()..self.counts[1]];
            rules.extend(locals.iter().map(|&symbol| pairs.halves[symbol as usize - pairs.first]));
            self.name(rules[first..].as_flattened_mut());
        }
        let [imports, locals] = [0, 1].map(|sort| &self.met[sort][..self.counts[sort]]);
        for names in [&mut sequence[..], rules.as_flattened_mut()] {
            for name in names {
                *name = if *name >= LOCAL { *name - LOCAL + imports.len() as u32 } else { *name };
            }
        }
        let lengths = imports.iter().chain(locals).map(|&symbol| pairs.lengths[symbol as usize]).collect();
        for &symbol in imports.iter().chain(locals) {
            self.names[symbol as usize] |= UNNAMED;
        }
        Grammar { imports: imports.to_vec(), rules, lengths, sequence }
    }

    /// Replaces symbols by their names. A symbol that has no name yet gets the next one.
    fn name(&mut self, symbols: &mut [u32]) {
        for (met, count) in self.met.iter_mut().zip(self.counts) {
            met.resize(met.len().max(count + symbols.len()), 0);
        }
        let [imports, locals] = &mut self.met;
        let [mut import, mut local] = self.counts;
        let imports = &mut imports[..];
        let locals = &mut locals[..];
        let names = &mut self.names[..];
        for at in 0..symbols.len() {
            prefetch(names, symbols[(at + PREFETCH_DISTANCE).min(symbols.len() - 1)] as usize);
            let symbol = symbols[at];
            let old = names[symbols[at] as usize];
            imports[import] = symbol;
            locals[local] = symbol;
            let is_import = old == UNNAMED;
            let is_local = old == UNNAMED | LOCAL;
            let name = select_unpredictable(is_import, import as u32, old);
            let name = select_unpredictable(is_local, local as u32 | LOCAL, name);
            names[symbol as usize] = name;
            symbols[at] = name;
            import += usize::from(is_import);
            local += usize::from(is_local);
        }
        self.counts = [import, local];
    }
}
