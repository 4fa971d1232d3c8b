//! Copies dictionaries from one archive into another, each when the first block needs it.

use hashbrown::HashMap;

use crate::codec::dictionary::layer::Layer;
use crate::error::{Error, Result, Within};
use crate::format::index::DictionaryRef;
use crate::format::sink::Sink;
use crate::read::Archive;
use crate::write::output::file::Output;

/// Maps the dictionary numbers of a source archive to those of the archive being written.
///
/// Bases are deduplicated by hash, across source archives. Layers never are: the same bytes mean different
/// phrases over a different base.
#[derive(Default)]
pub struct CopiedDictionaries {
    /// The new number of each base, by its hash.
    by_hash: HashMap<[u8; 32], u32>,
    /// The new number of each base, by its number in the current source archive.
    by_number: HashMap<u32, u32>,
    /// The old and the new number of the last layer written. The format lets a block use no earlier layer.
    layer: Option<(u32, u32)>,
}

impl CopiedDictionaries {
    /// Starts a new source archive, whose dictionary numbers are unrelated to those of the last one.
    pub fn begin_archive(&mut self) {
        self.by_number.clear();
        self.layer = None;
    }

    /// Records that the caller has written a layer of its own, so the last copied one can no longer be used.
    pub fn forget_layer(&mut self) {
        self.layer = None;
    }

    /// Returns the new number of a dictionary of `archive`. It is first written to `sink` if necessary.
    pub fn number(&mut self, archive: &Archive, number: u32, sink: &mut Sink<Output>) -> Result<u32> {
        let last_layer = self.layer.filter(|layer| layer.0 == number).map(|layer| layer.1);
        if let Some(known) =
            last_layer.or(self.by_number.get(&number).copied()).or((number == 0).then_some(0))
        {
            return Ok(known);
        }
        let listed = &archive.contents().dictionaries[number as usize - 1];
        let stored = archive.stored_dictionary(number).within(archive.name())?;
        let actual = DictionaryRef::new(listed.place, &stored).within(archive.name())?;
        // A layer that the index passed off as a base would be deduplicated without regard to its own base.
        if actual != *listed {
            let cause =
                if actual.hash == listed.hash { "disagrees with the index" } else { "fails its hash" };
            return Err(Error::damaged(format_args!("dictionary {number} {cause}")).within(archive.name()));
        }
        if let Some(base) = listed.header.base {
            let moved = Layer::moved(&stored, self.number(archive, base, sink)?).within(archive.name())?;
            return Ok(self.layer.insert((number, sink.dictionary(&moved)?)).1);
        }
        if !self.by_hash.contains_key(&listed.hash) {
            self.by_hash.insert(listed.hash, sink.dictionary(&stored)?);
        }
        self.by_number.insert(number, self.by_hash[&listed.hash]);
        Ok(self.by_hash[&listed.hash])
    }
}
