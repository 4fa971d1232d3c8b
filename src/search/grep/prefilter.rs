//! Finds the *marks* of a block: the ranges that may hold a match, and so have to be decoded.
//!
//! A mark is a hit in the block's own codewords, a hit in the target of one of its back-references, or a
//! literal that crosses the edge of a back-reference.

use std::ops::Range;
use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::automaton::MAX_LITERAL;
use super::scan::{Engine, Hits, Scanner, Side};
use crate::codec::head::{BackReference, MAX_TARGET_LEN};
use crate::read::BlockRef;
use crate::search::text::TextReader;

/// The memory for cached hits. Back-references and duplicate files need the hits of a block again.
const HITS_MEMORY: u64 = 4 << 20;
/// With more than one hit in this many bytes, decoding the whole block is faster than decoding single lines.
const BYTES_PER_HIT: usize = 4096;
/// After several blocks in a row with too many hits, up to this many are decoded without a scan.
const MAX_UNSCANNED: u32 = 32;
/// The bytes that an entry of the cache takes besides its hits.
const ENTRY_OVERHEAD: u64 = 96;
/// Any block may have this many hits, however short it is.
const FREE_HITS: usize = 16;

/// The hits of a block, as offsets in the block. `None` means that the whole block has to be decoded.
type BlockHits = Option<Arc<[Range<u32>]>>;

#[derive(Clone)]
struct HitsWeighter;

impl Weighter<u64, BlockHits> for HitsWeighter {
    fn weight(&self, _: &u64, hits: &BlockHits) -> u64 {
        ENTRY_OVERHEAD + hits.as_deref().map_or(0, size_of_val) as u64
    }
}

/// The automaton and the cached hits that the threads share while they search one archive.
pub struct SharedHits {
    engine: Box<dyn Engine>,
    /// The hits of blocks, keyed by block number.
    cache: Cache<u64, BlockHits, HitsWeighter>,
    /// Use the codewords even where decoding would be faster.
    forced: bool,
}

impl SharedHits {
    pub fn new(engine: Box<dyn Engine>, forced: bool) -> SharedHits {
        SharedHits { engine, cache: Cache::with_weighter(1 << 10, HITS_MEMORY, HitsWeighter), forced }
    }

    pub fn prefilter(&self) -> Prefilter<'_> {
        Prefilter {
            shared: self,
            scanner: self.engine.scanner(),
            block: None,
            marks: Vec::new(),
            unscanned: 0,
            crowded: 0,
        }
    }
}

pub struct Prefilter<'a> {
    shared: &'a SharedHits,
    scanner: Box<dyn Scanner + 'a>,
    /// The block that `marks` are for.
    block: Option<u64>,
    marks: Vec<Range<u64>>,
    /// How many more blocks to decode without a scan.
    unscanned: u32,
    /// How many blocks in a row have had too many hits.
    crowded: u32,
}

impl Prefilter<'_> {
    pub fn is_forced(&self) -> bool {
        self.shared.forced
    }

    /// The marks of a block, as sorted and disjoint ranges of the archive's text. Every literal in the block
    /// overlaps a mark, and so does everything that cannot be read.
    pub fn marks(&mut self, text: &mut TextReader, block_ref: &BlockRef) -> &[Range<u64>] {
        if self.block.replace(block_ref.number) != Some(block_ref.number) {
            self.marks.clear();
            if self.find_marks(text, block_ref).is_none() {
                self.marks.clear();
                self.marks.push(block_ref.row.head.start..block_ref.row.head.end());
            }
        }
        &self.marks
    }

    /// Whether a literal may cross the start of a block. Its first codeword is usually enough to rule that
    /// out.
    pub fn enters(&mut self, text: &mut TextReader, block_ref: &BlockRef) -> bool {
        let open = &mut text.cursor.ranges.current;
        let starts_with_literal = self.unscanned == 0
            && open.load(text.archive, block_ref).is_ok()
            && open.block.outline.back_references.first().is_none_or(|reference| reference.at > 0);
        (!starts_with_literal || self.scanner.may_enter(open))
            && self.crosses(text, block_ref.row.head.start, Side::After)
    }

    /// Whether a literal may cross the edge of a block or back-reference at offset `boundary` of the text.
    /// The `near` side is in the loaded block. It is checked first, which usually avoids loading another
    /// block.
    fn crosses(&self, text: &mut TextReader, boundary: u64, near: Side) -> bool {
        let reach = MAX_LITERAL as u64 - 1;
        let (start, end) = (boundary.saturating_sub(reach), (boundary + reach).min(text.archive.text_len()));
        let around = &mut [0; 2 * MAX_LITERAL][..(end - start) as usize];
        let (before, after) = around.split_at_mut((boundary - start) as usize);
        let mut sides = [(Side::Before, start, before), (Side::After, boundary, after)];
        if matches!(near, Side::After) {
            sides.reverse();
        }
        for (side, at, bytes) in sides {
            if text.fill(at, bytes).is_err() {
                return true;
            }
            if !self.scanner.may_cross(side, bytes) {
                return false;
            }
        }
        self.scanner.is_in(around)
    }

    fn find_marks(&mut self, text: &mut TextReader, block_ref: &BlockRef) -> Option<()> {
        if self.unscanned > 0 {
            self.unscanned -= 1;
            return None;
        }
        if !self.shared.forced
            && (text.cursor.has_decoded(block_ref.row.head.start) || has_scattered_targets(text, block_ref))
        {
            return None;
        }
        let own = self.hits(text, block_ref);
        if !self.shared.forced && block_ref.row.head.coding.uses_phrases() {
            self.crowded = if own.is_some() { 0 } else { self.crowded + 1 };
            self.unscanned = self.crowded.saturating_sub(2).saturating_pow(2).min(MAX_UNSCANNED);
        }
        let head = block_ref.row.head;
        let mut marks: Vec<_> = own?.iter().map(|hit| u64::from(hit.start)..hit.end.into()).collect();
        text.cursor.ranges.current.load(text.archive, block_ref).ok()?;
        let back_references = text.cursor.ranges.current.block.outline.back_references.clone();
        for reference in &back_references {
            for (boundary, own) in
                [(reference.at as u64, Side::Before), ((reference.at + reference.len) as u64, Side::After)]
            {
                if 0 < boundary && boundary < head.len && self.crosses(text, head.start + boundary, own) {
                    marks.push(boundary - 1..boundary + 1);
                }
            }
        }
        for reference in back_references {
            if self.target_hits(text, head.dictionary, reference, &mut marks).is_none() {
                marks.push(reference.at as u64..(reference.at + reference.len) as u64);
            }
        }
        marks.sort_unstable_by_key(|mark| mark.start);
        for Range { start, end } in marks {
            match self.marks.last_mut() {
                Some(last) if head.start + start <= last.end => last.end = last.end.max(head.start + end),
                _ => self.marks.push(head.start + start..head.start + end),
            }
        }
        Some(())
    }

    /// Adds the hits in the target of a back-reference to `marks`. Returns `None` if they are not known.
    fn target_hits(
        &mut self,
        text: &mut TextReader,
        dictionary: u32,
        reference: BackReference,
        marks: &mut Vec<Range<u64>>,
    ) -> Option<()> {
        let target = text.archive.block_at(reference.target).ok()?;
        let head = target.row.head;
        if head.len > MAX_TARGET_LEN as u64 || reference.target + reference.len as u64 > head.end() {
            return None;
        }
        // Computing the effects of another dictionary would cost far more than decoding the back-reference.
        let is_near = head.dictionary == dictionary || self.shared.forced;
        let hits = if is_near { self.hits(text, &target) } else { self.shared.cache.get(&target.number)? }?;
        let start = (reference.target - head.start) as u32;
        let end = start + reference.len as u32;
        let moved = |at: u32| reference.at as u64 + u64::from(at.clamp(start, end) - start);
        let later = &hits[hits.partition_point(|hit| hit.end <= start)..];
        marks.extend(
            later.iter().take_while(|hit| hit.start < end).map(|hit| moved(hit.start)..moved(hit.end)),
        );
        Some(())
    }

    /// The hits in a block's literal text.
    fn hits(&mut self, text: &mut TextReader, block_ref: &BlockRef) -> BlockHits {
        if !block_ref.row.head.coding.uses_phrases() {
            return None;
        }
        let scan = || {
            let open = &mut text.cursor.ranges.current;
            let hits = open.load(text.archive, block_ref).ok().and_then(|()| {
                let spacing = if self.shared.forced { 8 } else { BYTES_PER_HIT };
                self.scanner.scan(open, FREE_HITS + open.block.outline.literal_len / spacing)
            });
            Ok::<_, std::convert::Infallible>(
                hits.map(|hits| to_block_offsets(hits, &open.block.outline.back_references)),
            )
        };
        let Ok(cache) = self.shared.cache.get_or_insert_with(&block_ref.number, scan);
        cache
    }
}

/// Whether a block's back-references need several dictionaries that are not loaded. Checking their edges one
/// by one could then load a dictionary for each, whereas the cursor resolves many blocks' worth in storage
/// order.
fn has_scattered_targets(text: &mut TextReader, block_ref: &BlockRef) -> bool {
    let archive = text.archive;
    let open = &mut text.cursor.ranges.current;
    if open.load_outline(archive, block_ref).is_err() {
        return false;
    }
    let targets = open
        .block
        .outline
        .back_references
        .iter()
        .filter_map(|reference| archive.block_at(reference.target).ok());
    let mut missing =
        targets.map(|target| target.row.head.dictionary).filter(|&number| !archive.has_loaded(number));
    missing.next().is_some_and(|first| missing.any(|other| other != first))
}

/// Converts hits from offsets in the literal text to offsets in the block.
fn to_block_offsets(hits: Hits, back_references: &[BackReference]) -> Arc<[Range<u32>]> {
    let in_block = |own: u32| {
        let before = &back_references
            [..back_references.partition_point(|reference| reference.literal_before <= own as usize)];
        own + before.last().map_or(0, |reference| reference.at + reference.len - reference.literal_before)
            as u32
    };
    hits.into_iter().map(|hit| in_block(hit.start)..in_block(hit.end - 1) + 1).collect()
}
