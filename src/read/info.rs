//! Figures about an archive, from its index alone.

use std::collections::BTreeMap;

use super::archive::Archive;
use crate::codec::head::{Coding, Head};
use crate::error::{Result, Within};

/// What an archive holds; see [`Archive::info`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Info {
    /// The version of the format.
    pub format_version: u32,
    /// A digest of all the archive's frames, which changes with each append. Version 1 has none.
    pub identity: Option<[u8; 32]>,
    /// The sizes of all files together, hard links counted once.
    pub input_bytes: u64,
    /// The archive's size.
    pub archive_bytes: u64,
    /// The number of regular files.
    pub files: u64,
    /// The number of entries of every kind, not counting the root.
    pub entries: u64,
    /// The number of blocks.
    pub blocks: u64,
    /// The number of base dictionaries.
    pub dictionaries: u64,
    /// The number of rules in all base dictionaries.
    pub shared_rules: u64,
    /// The number of layers, which are dictionaries that add the rules of one region to a base.
    pub layers: u64,
    /// The number of rules in all layers.
    pub layer_rules: u64,
    /// The number of rules that are local to a block, in all blocks.
    pub local_rules: u64,
    /// The size of the search index, if the archive has one.
    pub index_bytes: Option<u64>,
    /// `input_bytes` by the coding of their blocks: a codec's name, `zstd`, `stored` or `hole`.
    pub bytes_by_coding: BTreeMap<String, u64>,
}

impl Archive {
    /// Sizes and counts. This reads the whole index, and no block.
    pub fn info(&self) -> Result<Info> {
        let contents = self.contents();
        let tally = self.tally();
        let mut info = Info {
            format_version: self.index().version(),
            identity: self.index().digest,
            input_bytes: tally.input_bytes,
            archive_bytes: self.len(),
            files: tally.files,
            entries: tally.entries - 1,
            blocks: self.block_count(),
            bytes_by_coding: ["repair", "zstd", "stored"].map(|name| (name.to_owned(), 0)).into(),
            index_bytes: self
                .is_indexed()
                .then(|| self.filters().iter().map(|page| u64::from(page.whole().len)).sum()),
            ..Info::default()
        };
        for header in contents.dictionaries.iter().map(|dictionary| dictionary.header) {
            let (count, rules) = match header.base {
                None => (&mut info.dictionaries, &mut info.shared_rules),
                Some(_) => (&mut info.layers, &mut info.layer_rules),
            };
            (*count, *rules) = (*count + 1, *rules + header.rules());
        }
        // For each coding, its ranges of the text: the start, the end, and the total length of its earlier
        // ranges.
        let mut runs: BTreeMap<&str, Vec<(u64, u64, u64)>> = BTreeMap::new();
        for block in self.blocks() {
            let row = block.within(self.name())?.row;
            info.local_rules += u64::from(row.local_rules);
            let runs = runs.entry(self.coding_name(&row.head)).or_default();
            match runs.last_mut() {
                Some((_, end, _)) if *end == row.head.start => *end = row.head.end(),
                last => {
                    let before = last.map_or(0, |&mut (start, end, before)| before + end - start);
                    runs.push((row.head.start, row.head.end(), before));
                }
            }
        }
        let mut totals = vec![0u64; runs.len()];
        for found in self.nodes() {
            let (id, node) = found.within(self.name())?;
            if node.inode != id {
                continue;
            }
            for (runs, total) in runs.values().zip(&mut totals) {
                let below = |offset: u64| {
                    let run = runs[..runs.partition_point(|run| run.0 < offset)].last();
                    run.map_or(0, |&(start, end, before)| before + offset.min(end) - start)
                };
                *total = total.saturating_add(below(node.extent.end()) - below(node.extent.start));
            }
        }
        info.bytes_by_coding.extend(runs.keys().map(|&name| name.to_owned()).zip(totals));
        Ok(info)
    }

    pub(crate) fn coding_name(&self, head: &Head) -> &'static str {
        match head.coding {
            Coding::Hole => "hole",
            Coding::Stored => "stored",
            Coding::Zstd => "zstd",
            _ => self.dictionary_header(head.dictionary).codec.name(),
        }
    }
}
