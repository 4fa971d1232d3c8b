//! Assembles and checks the dictionaries that a scan passes, and for a pipe keeps them for the blocks that
//! follow.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::codec::dictionary::base::{Dictionary, DictionaryHeader};
use crate::codec::dictionary::layer::Layer;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::error::{Error, Result, Within};
use crate::format::MAX_DAMAGE_LEN;
use crate::format::frame::{self, Place};
use crate::format::index::DictionaryRef;
use crate::format::shards::{Assembler, Shard};
use crate::source::bytes::Source;
use crate::source::views::RetainedFrames;

/// The dictionaries of one scan. They are identified by number, because a scan accepts each number only once.
///
/// In its methods, `listed` holds the dictionaries found so far, and `retained` is set if the input is a
/// pipe.
#[derive(Default)]
pub struct DictionaryLoader {
    run: Option<ShardRun>,
    /// The most recently used base, with its number.
    base: Option<(u32, Arc<Phrasebook>)>,
    /// The most recent layer, with its number. Its phrases are a placeholder unless the input is a pipe.
    layer: Option<(u32, Arc<Phrasebook>)>,
    /// The offset and length of each base among the retained frames, by number.
    retained_bases: HashMap<u32, (u64, usize)>,
}

/// The shards of the dictionary that is being read.
struct ShardRun {
    assembler: Assembler,
    place: Place,
    last_index: usize,
}

/// The outcome for a dictionary whose shards have ended.
pub struct FinishedDictionary {
    pub number: u32,
    /// An error if the dictionary is lost.
    pub result: Result<()>,
    /// Whether any of its shards, or a whole earlier dictionary, is missing.
    pub lacks_shards: bool,
}

impl DictionaryLoader {
    /// Whether a shard of dictionary `number` at `place` can belong to the run that is being read.
    pub fn continues_run(&self, number: u32, place: Place) -> bool {
        self.run.as_ref().is_some_and(|run| {
            run.assembler.number == number && place.end() - run.place.offset <= frame::MAX_PAYLOAD as u64
        })
    }

    /// Adds a shard to the current run, or starts a run with it.
    pub fn add_shard(&mut self, shard: &Shard, place: Place, listed: &[DictionaryRef]) -> Result<()> {
        // Every dictionary takes more than 4 KiB of the archive, which limits how many can be missing before
        // this one.
        let possible = listed.len() as u64 + 1..=place.offset / MAX_DAMAGE_LEN as u64 + 1;
        if !possible.contains(&shard.number.into())
            || self.run.as_ref().is_some_and(|run| run.last_index >= shard.index)
        {
            return Err(Error::damaged("a dictionary's shard is out of order"));
        }
        let run = self.run.get_or_insert_with(|| ShardRun {
            assembler: Assembler::new(shard),
            place,
            last_index: 0,
        });
        run.assembler.add(shard)?;
        run.place.len = (place.end() - run.place.offset) as u32;
        run.last_index = shard.index;
        Ok(())
    }

    /// Ends the current run, if there is one, and adds its dictionary to `listed`. A dictionary that is
    /// missing or cannot be loaded is listed with a place of length 0.
    pub fn finish(
        &mut self,
        listed: &mut Vec<DictionaryRef>,
        retained: Option<&mut RetainedFrames>,
    ) -> Option<FinishedDictionary> {
        let ShardRun { assembler, place, .. } = self.run.take()?;
        let number = assembler.number;
        let index = number as usize - 1;
        let lacks_shards = !assembler.is_whole() || index != listed.len();
        let lost =
            DictionaryRef { place: Place::default(), hash: [0; 32], header: DictionaryHeader::SINGLE_BYTES };
        listed.resize(index + 1, lost);
        let result = assembler.finish().and_then(|stored| {
            let found = DictionaryRef::new(place, &stored)?;
            match found.header.base {
                None => self.load_base(number, place, &stored, retained)?,
                Some(base) => self.load_layer(number, base, stored, &listed[..index], retained.as_deref())?,
            }
            listed[index] = found;
            Ok(())
        });
        Some(FinishedDictionary { number, result, lacks_shards })
    }

    /// Whether the next block may use dictionary `number`. That is any intact base, but only the most recent
    /// layer.
    pub fn is_available(&self, number: u32, listed: &[DictionaryRef]) -> bool {
        let Some(index) = number.checked_sub(1) else { return true };
        listed.get(index as usize).is_some_and(|dictionary| match dictionary.header.base {
            None => dictionary.place.len > 0,
            Some(_) => self.layer.as_ref().is_some_and(|layer| layer.0 == number),
        })
    }

    /// The phrases of dictionary `number` of a pipe, which must be available.
    pub fn phrasebook(&mut self, number: u32, retained: Option<&RetainedFrames>) -> Result<Arc<Phrasebook>> {
        match &self.layer {
            Some((layer_number, layer)) if *layer_number == number => Ok(Arc::clone(layer)),
            _ => self.base(number, retained),
        }
    }

    fn base(&mut self, number: u32, retained: Option<&RetainedFrames>) -> Result<Arc<Phrasebook>> {
        let Some(retained) = retained.filter(|_| number > 0) else {
            return Ok(Arc::new(Phrasebook::plain(Dictionary::single_bytes())));
        };
        let base = match self.base.take().filter(|base| base.0 == number) {
            Some((_, base)) => base,
            None => {
                let (offset, len) = self.retained_bases.get(&number).copied().unwrap_or_default();
                let mut stored = vec![0; len];
                retained.read_at(&mut stored, offset)?;
                Arc::new(Phrasebook::plain(Dictionary::load(&stored)?.into()))
            }
        };
        self.base = Some((number, Arc::clone(&base)));
        Ok(base)
    }

    fn load_base(
        &mut self,
        number: u32,
        place: Place,
        stored: &[u8],
        retained: Option<&mut RetainedFrames>,
    ) -> Result<()> {
        let base = Phrasebook::plain(Dictionary::load(stored)?.into());
        base.expand()?;
        if let Some(retained) = retained {
            // The assembled dictionary is retained at the offset of its shards. It fits, because the shards
            // include parity.
            retained.keep(place.offset, stored).in_part("a temporary file")?;
            self.retained_bases.insert(number, (place.offset, stored.len()));
            self.base = Some((number, Arc::new(base)));
        }
        Ok(())
    }

    fn load_layer(
        &mut self,
        number: u32,
        base: u32,
        stored: Vec<u8>,
        earlier: &[DictionaryRef],
        retained: Option<&RetainedFrames>,
    ) -> Result<()> {
        self.layer = None;
        let layer = Layer::load(stored)?;
        let base_header = match base.checked_sub(1).map(|index| earlier.get(index as usize)) {
            None => DictionaryHeader::SINGLE_BYTES,
            Some(Some(listed)) if listed.place.len > 0 => listed.header,
            Some(_) => return Err(Error::damaged("its base is lost, or does not precede it")),
        };
        layer.check_base(&base_header)?;
        let mut phrases = Phrasebook::plain(Dictionary::single_bytes());
        if retained.is_some() {
            phrases = Phrasebook::new(Arc::clone(&self.base(base, retained)?.base), Some(layer.into()))?;
            phrases.expand()?;
        }
        self.layer = Some((number, Arc::new(phrases)));
        Ok(())
    }
}
