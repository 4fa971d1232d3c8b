//! Carries the live text of each block over. A block stays one block, and own text stays own text, so
//! that every copy that is needed still has its source.

use std::ops::Range;

use super::live::{Live, trim};
use crate::codec::encode::coder::{Coder, Draft, Workspace};
use crate::codec::encode::recipe::Recipe;
use crate::codec::encode::region::RegionPlan;
use crate::codec::encode::region_coder::{Coded, Job, LAYER_TO_COME, with_dictionary};
use crate::codec::head::{Coding, Copy, Head, Outline};
use crate::error::{Result, Within};
use crate::format::record::Extent;
use crate::read::reader::Reader;
use crate::read::worklist::Worklist;
use crate::read::{Archive, BlockRef};
use crate::util::progress::{Progress, Stage};
use crate::write::config::settings::Settings;
use crate::write::search_index::indexer::Indexer;
use crate::write::transfer::dictionaries::CopiedDictionaries;
use crate::write::transfer::entries::Retelling;

/// A region that has lost this share of its text, one part in so many, gets a new layer.
const MUCH: u64 = 8;

/// A block, and its live parts.
struct Member {
    block: BlockRef,
    parts: Vec<Range<u64>>,
}

impl Member {
    fn live_len(&self) -> u64 {
        self.parts.iter().map(|part| part.end - part.start).sum()
    }

    fn is_whole(&self) -> bool {
        self.live_len() == self.block.row.head.len
    }
}

struct Carrier<'a, 'o> {
    archive: &'a Archive,
    out: &'a mut Retelling<'o>,
    settings: &'a Settings,
    progress: &'a Progress,
    live: Live,
    files: Worklist,
    /// The last extent whose key index has been looked for.
    keyed: Extent,
    dictionaries: CopiedDictionaries,
    reader: Reader,
    indexer: Option<Indexer>,
}

pub fn copy_live(
    archive: &Archive,
    out: &mut Retelling,
    indexer: Option<Indexer>,
    settings: &Settings,
    progress: &Progress,
) -> Result<()> {
    let (live, files) = (Live::of(archive, progress)?, Worklist::all(archive)?);
    out.directories(archive, &files.directories)?;
    let (keyed, dictionaries, reader) = Default::default();
    let mut carrier =
        Carrier { archive, out, settings, progress, live, files, keyed, dictionaries, reader, indexer };
    // Blocks in a row that have one dictionary, or none.
    let (mut region, mut dictionary) = (Vec::<Member>::new(), 0);
    for block in archive.blocks() {
        let block = block.within(archive.name())?;
        let (head, start) = (block.row.head, region.first().map_or(0, |first| first.block.row.head.start));
        let is_other = head.coding.uses_phrases() && head.dictionary != dictionary;
        if is_other || head.start - start > 2 * settings.region_len() as u64 {
            carrier.region(&std::mem::take(&mut region), dictionary)?;
        }
        dictionary = if is_other { head.dictionary } else { dictionary };
        region.push(Member { parts: carrier.live.within(head.range())?, block });
    }
    carrier.region(&region, dictionary)?;
    carrier.tell_files(u64::MAX)?;
    if let Some(indexer) = &mut carrier.indexer {
        indexer.finish(&mut carrier.out.sink)?;
        indexer.damage.take().map_or(Ok(()), Err)?;
    }
    // An archive without text may have been made for its dictionary.
    if archive.text_len() == 0 {
        carrier.dictionaries.number(
            archive,
            archive.contents().dictionaries.len() as u32,
            &mut carrier.out.sink,
        )?;
    }
    Ok(())
}

impl Carrier<'_, '_> {
    fn region(&mut self, members: &[Member], dictionary: u32) -> Result<()> {
        let is_spelt = |member: &&Member| member.block.row.head.coding.uses_phrases();
        let lost = members
            .iter()
            .filter(is_spelt)
            .map(|member| member.block.row.head.len - member.live_len())
            .sum::<u64>();
        let total = members.iter().filter(is_spelt).map(|member| member.block.row.head.len).sum::<u64>();
        let new_base = self
            .archive
            .preface(dictionary)
            .base
            .filter(|_| lost * MUCH > total && self.settings.recipe.region.is_some());
        let is_recoded = |member: &&Member| {
            let can_be = member.block.row.head.coding != Coding::Hole && !member.parts.is_empty();
            can_be && (!member.is_whole() || (new_base.is_some() && is_spelt(member)))
        };
        let drafts =
            members.iter().filter(is_recoded).map(|member| self.draft(member)).collect::<Result<Vec<_>>>()?;
        let needs_phrases = members.iter().filter(is_recoded).any(|member| is_spelt(&member));
        let coded = self.recode(
            &drafts,
            if needs_phrases { new_base.unwrap_or(dictionary) } else { 0 },
            new_base.is_some(),
        )?;
        let mut coded = coded.into_iter().flat_map(Coded::into_blocks);
        let mut layer_number = 0;
        for member in members.iter().filter(|member| !member.parts.is_empty()) {
            let (old, start) = (member.block.row.head, self.live.moved(member.parts[0].start)?);
            self.tell_files(old.end())?;
            let payload = if is_recoded(&member) {
                let (layer, payload) = coded.next().expect("each draft has been coded");
                if let Some(layer) = layer {
                    layer_number = self.out.sink.dictionary(&layer)?;
                    self.dictionaries.forget_layer();
                }
                with_dictionary(payload, LAYER_TO_COME, layer_number)?
            } else if old.coding == Coding::Hole {
                Head::hole(start, member.live_len())
            } else {
                let dictionary =
                    self.dictionaries.number(self.archive, old.dictionary, &mut self.out.sink)?;
                let payload = self.archive.moved_block(&member.block, old).within(self.archive.name())?;
                Outline::move_sources(&payload, Head { start, dictionary, ..old }, |source| {
                    self.live.moved(source)
                })?
            };
            self.out.sink.block(payload)?;
            if let Some(indexer) = &mut self.indexer {
                for part in &member.parts {
                    indexer.read(
                        self.archive,
                        part.clone(),
                        self.live.moved(part.start)?,
                        &mut self.out.sink,
                    )?;
                }
            }
            self.progress.set(Stage::Copying, old.end(), Some(self.archive.text_len()));
            self.progress.check_cancelled()?;
        }
        Ok(())
    }

    /// The live text of a block, with those of its copies whose sources stay.
    fn draft(&mut self, Member { block, parts }: &Member) -> Result<Draft> {
        let (archive, start) = (self.archive, block.row.head.start);
        let mut draft =
            Draft { start: self.live.moved(parts[0].start)?, text: Vec::new(), copies: Vec::new() };
        for part in parts {
            let (at, within) = (draft.text.len(), (part.start - start) as usize);
            draft.text.resize(at + (part.end - part.start) as usize, 0);
            self.reader
                .read_in(archive, block, within as u64, &mut draft.text[at..])
                .within(archive.name())?;
            for copy in
                self.reader.current.block.outline.copies.iter().filter_map(|copy| trim(copy, start, part))
            {
                let source = self.live.moved(copy.source)?;
                if self.live.moved(copy.source + copy.len as u64)? - source == copy.len as u64 {
                    draft.copies.push(Copy { at: copy.at - within + at, source, ..copy });
                }
            }
        }
        Ok(draft)
    }

    /// Codes drafts with one of the archive's dictionaries, and perhaps with a new layer over it.
    fn recode(&mut self, drafts: &[Draft], dictionary: u32, takes_layer: bool) -> Result<Vec<Coded>> {
        if drafts.is_empty() {
            return Ok(Vec::new());
        }
        let (archive, recipe) = (self.archive, self.settings.recipe);
        let number = self.dictionaries.number(archive, dictionary, &mut self.out.sink)?;
        let coder = archive
            .phrasebook(dictionary)
            .and_then(|phrases| Coder::over(number, &phrases))
            .within(archive.name())?;
        let outer = coder.dictionary.outer.is_some();
        let overhead = |plan: RegionPlan| if takes_layer { plan.overhead } else { None };
        let region =
            recipe.region.filter(|_| !outer).map(|plan| RegionPlan { overhead: overhead(plan), ..plan });
        let (recipe, threads) = (&Recipe { region, outer, ..recipe }, self.settings.threads);
        Job { coder: &coder, recipe, progress: self.progress, threads: &|| threads }
            .encode(drafts, &mut Workspace::default())
    }

    /// Tells the files that start before `end`, and carries their key indexes over.
    fn tell_files(&mut self, end: u64) -> Result<()> {
        while let Some(names) = self.files.next_if(|extent| extent.start < end)? {
            let (old, start) = (names[0].extent, self.live.moved(names[0].extent.start)?);
            self.out.file(self.archive, &names, start)?;
            if std::mem::replace(&mut self.keyed, old) != old
                && let Some(sorted) = self.archive.sorted_part(old)
                && let Some(keys) = self.archive.keys(sorted).within(self.archive.name())?
            {
                self.out.sink.keys(Extent { start: start + (sorted.start - old.start), ..sorted }, &keys)?;
            }
        }
        Ok(())
    }
}
