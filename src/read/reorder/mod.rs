//! Reads files in storage order for an output that has them in another order, such as a tar or `cat`.
//!
//! A jump to another part of the text costs a block and usually two dictionaries, which is as much work as
//! decoding a few megabytes. So the caller reads a file directly only if it is larger than 4 MiB, or if it
//! lies after all the text read so far. Any other file is *out of order*. That includes every duplicate.
//!
//! At the first out-of-order file, a second list of the files runs ahead of the caller and collects the
//! out-of-order files that follow into a *batch*. The batch is sorted by offset and decoded in one pass into
//! a [`Spool`], from which the caller then takes its files. Output that is in storage order never gets that
//! far.
//!
//! A batch ends when it fills 24 MiB of memory, if reading it is cheap compared to the part of the output
//! that it covers. That is so when the disorder is local, or when the names run backwards. Otherwise the
//! batch continues into a temporary file, until it has become cheap or has reached the limit of that file.
//! Names in random order make one batch of the whole archive.
//!
//! The spool only saves time. The caller reads any file that is missing from it directly, so a damaged file
//! gets the same error in any order.

mod spool;

use std::ops::Range;

use self::spool::Spool;
use crate::codec::head::Coding;
use crate::error::{Result, Within};
use crate::format::record::Extent;
use crate::read::archive::Archive;
use crate::read::cursor::Cursor;
use crate::util::progress::Progress;
use crate::util::spill::{Sorted, Sorter};

/// The largest file that is held in memory whole. A larger one takes longer to decode than a jump to it does.
pub const MAX_SMALL_FILE: u64 = 4 << 20;
/// A batch of this size needs no temporary file. The file that crosses the limit is also held in memory.
const BATCH_MEMORY: u64 = 24 << 20;
/// The memory for each of a batch's two sorted lists.
const SORT_MEMORY: usize = 8 << 20;
/// Loading a dictionary takes about as long as decoding this many bytes of text.
const DICTIONARY_COST: u64 = 1 << 20;
/// Limits the bitmap of a [`Coverage`] to 512 KiB.
const MAX_CELLS: u64 = 1 << 22;

/// The files of the output in order, each with a position that is higher than the last one's.
pub type Upcoming<'a> = Box<dyn Iterator<Item = (u64, Extent)> + 'a>;

/// Supplies the out-of-order files of one output.
pub struct Reorderer<'a> {
    archive: &'a Archive,
    progress: &'a Progress,
    /// How far the caller has read.
    frontier: Frontier,
    lookahead: Lookahead<'a>,
    cursor: Cursor,
    spool: Spool,
    /// The spooled files of the current batch in output order, each as the words of a [`SpooledFile`].
    spooled: Option<Sorted>,
    /// The last file taken from `spooled`.
    current: Option<SpooledFile>,
}

/// Where a file is in the spool.
#[derive(Clone, Copy)]
pub struct SpooledFile {
    /// The position of the file in the output.
    position: u64,
    extent: Extent,
    spool_offset: u64,
    /// Whether any of the file's blocks is a hole. Knowing that none is saves the caller a random index
    /// lookup.
    pub has_hole: bool,
}

impl SpooledFile {
    fn to_words(self) -> [u64; 5] {
        [self.position, self.extent.start, self.extent.len, self.spool_offset, self.has_hole.into()]
    }

    fn from_words([position, start, len, spool_offset, has_hole]: [u64; 5]) -> SpooledFile {
        SpooledFile { position, extent: Extent { start, len }, spool_offset, has_hole: has_hole != 0 }
    }
}

impl<'a> Reorderer<'a> {
    /// `upcoming` is advanced only once a file is out of order.
    pub fn new(archive: &'a Archive, upcoming: Upcoming<'a>, progress: &'a Progress) -> Reorderer<'a> {
        Reorderer {
            archive,
            progress,
            frontier: Frontier::default(),
            lookahead: Lookahead {
                upcoming,
                position: 0,
                frontier: Frontier::default(),
                remaining_bytes: archive.tally().input_bytes,
            },
            cursor: Cursor::default(),
            spool: Spool::new((BATCH_MEMORY + MAX_SMALL_FILE) as usize),
            spooled: None,
            current: None,
        }
    }

    /// Replaces `contents` with those of the file at `position` in the output, if it is out of order and
    /// intact. Otherwise returns `None`, and the caller reads the file itself. Call it for each file in turn.
    pub fn take(
        &mut self,
        position: u64,
        extent: Extent,
        contents: &mut Vec<u8>,
    ) -> Result<Option<SpooledFile>> {
        if !self.frontier.is_out_of_order(extent) {
            return Ok(None);
        }
        if self.lookahead.position <= position {
            self.spooled = None;
            self.spool.clear();
            let batch = self.lookahead.next_batch(self.archive, &mut self.spool, self.progress)?;
            self.spooled = Some(self.decode(batch)?);
        }
        while self.current.is_none_or(|file| file.position < position)
            && let Some(words) = self.spooled.as_mut().map_or(Ok(None), Sorted::next_words)?
        {
            self.current = Some(SpooledFile::from_words(words));
        }
        let found = self.current.filter(|file| file.position == position && file.extent == extent);
        if let Some(file) = found {
            contents.resize(extent.len as usize, 0);
            self.spool.read(file.spool_offset, contents)?;
        }
        Ok(found)
    }

    /// Decodes a batch into the spool, and returns its files in output order. Text that files share is
    /// spooled once.
    fn decode(&mut self, mut batch: Sorted) -> Result<Sorted> {
        let archive = self.archive;
        let mut spooled = Sorter::new(SORT_MEMORY);
        // The spool ends with the text up to this offset, and holds all of it since the start of the last
        // file.
        let mut spooled_until = 0;
        while let Some([start, len, position]) = batch.next_words()? {
            self.progress.check_cancelled()?;
            let extent = Extent { start, len };
            let missing = spooled_until.max(start)..spooled_until.max(extent.end());
            let spool_offset = self.spool.len() - (missing.start - start);
            let appended = has_hole(archive, extent).and_then(|has_hole| {
                let read = |out: &mut [u8]| self.cursor.read(archive, missing.start, out);
                Ok(self.spool.append((missing.end - missing.start) as usize, read)?.then_some(has_hole))
            });
            match appended {
                Ok(Some(has_hole)) => {
                    spooled_until = missing.end;
                    spooled
                        .push_words(SpooledFile { position, extent, spool_offset, has_hole }.to_words())?;
                }
                Ok(None) => break,
                Err(error) if error.is_bad_archive() => {}
                Err(error) => return Err(error).within(archive.name()),
            }
        }
        spooled.finish()
    }
}

fn has_hole(archive: &Archive, extent: Extent) -> Result<bool> {
    let mut offset = extent.start;
    while offset < extent.end() {
        let head = archive.block_at(offset)?.row.head;
        if head.coding == Coding::Hole {
            return Ok(true);
        }
        offset = head.end();
    }
    Ok(false)
}

/// The highest offset of the text that the files so far have reached.
#[derive(Default)]
struct Frontier(u64);

impl Frontier {
    /// Advances past the next file of the output, and returns whether it is out of order.
    fn is_out_of_order(&mut self, extent: Extent) -> bool {
        let is_behind = extent.start < self.0;
        self.0 = self.0.max(extent.end());
        is_behind && (1..=MAX_SMALL_FILE).contains(&extent.len)
    }
}

/// Runs ahead of the caller, and divides the out-of-order files into batches.
struct Lookahead<'a> {
    upcoming: Upcoming<'a>,
    /// The position after that of the last file taken from `upcoming`.
    position: u64,
    frontier: Frontier,
    /// An upper bound on the bytes of contents that the rest of the output holds.
    remaining_bytes: u64,
}

impl Lookahead<'_> {
    /// Returns the next batch in storage order, each file as the words `[start, len, position]`.
    fn next_batch(&mut self, archive: &Archive, spool: &mut Spool, progress: &Progress) -> Result<Sorted> {
        let mut batch = Sorter::new(SORT_MEMORY);
        let mut blocks = Coverage::new(archive.text_len(), archive.block_count());
        let mut dictionaries =
            Coverage::new(archive.text_len(), archive.contents().dictionaries.len() as u64);
        // Scales bytes of the output to bytes of text, so that duplicates do not pay for decoding the same
        // text again.
        let unique_share = (archive.text_len() as f64 / archive.tally().input_bytes as f64).min(1.0);
        let mut batch_bytes = 0u64;
        let mut output_bytes = 0u64;
        let mut disk_limit = None;
        while let Some(extent) = self.next_file() {
            progress.check_cancelled()?;
            output_bytes = output_bytes.saturating_add(extent.len);
            self.remaining_bytes = self.remaining_bytes.saturating_sub(extent.len);
            if !self.frontier.is_out_of_order(extent) {
                continue;
            }
            batch.push_words([extent.start, extent.len, self.position - 1])?;
            batch_bytes += extent.len;
            blocks.add(extent.range());
            dictionaries.add(extent.range());
            let spool_bound = batch_bytes.min(blocks.bytes());
            if spool_bound <= BATCH_MEMORY {
                continue;
            }
            // A batch is cheap if, beyond decoding its own files, it adds at most half to the cost of its
            // part of the output. All cheap batches together therefore cost at most 1.5 passes over the text.
            let cost = blocks.bytes() as f64 + (dictionaries.count * DICTIONARY_COST) as f64;
            let is_cheap = cost <= (batch_bytes as f64 + output_bytes as f64 / 2.0) * unique_share;
            // A short remainder would probably need the same blocks again, so a batch on disk includes it.
            let includes_rest = disk_limit.is_some() && self.remaining_bytes as f64 * unique_share < cost;
            if is_cheap && !includes_rest {
                break;
            }
            let disk_limit = *disk_limit.get_or_insert_with(|| spool.open_file());
            if spool_bound.saturating_add(MAX_SMALL_FILE) > disk_limit {
                break;
            }
        }
        batch.finish()
    }

    fn next_file(&mut self) -> Option<Extent> {
        let next = self.upcoming.next();
        self.position = next.map_or(u64::MAX, |(position, _)| position + 1);
        next.map(|(_, extent)| extent)
    }
}

/// Estimates how many blocks or dictionaries a batch needs, by dividing the text into that many equal cells
/// and counting the cells that the batch touches. Exact lookups in name order would thrash the cache of index
/// pages.
struct Coverage {
    cell_len: u64,
    bitmap: Vec<u64>,
    /// The number of cells touched.
    count: u64,
}

impl Coverage {
    fn new(text_len: u64, cells: u64) -> Coverage {
        let cells = cells.clamp(1, MAX_CELLS);
        let bitmap = vec![0; cells.div_ceil(u64::BITS.into()) as usize];
        Coverage { cell_len: text_len.div_ceil(cells).max(1), bitmap, count: 0 }
    }

    /// Marks the cells of a range of the text, which must not be empty.
    fn add(&mut self, range: Range<u64>) {
        for cell in range.start / self.cell_len..range.end.div_ceil(self.cell_len) {
            let word = &mut self.bitmap[(cell / u64::from(u64::BITS)) as usize];
            let bit = 1 << (cell % u64::from(u64::BITS));
            self.count += u64::from(*word & bit == 0);
            *word |= bit;
        }
    }

    /// The length of the text in the cells touched.
    fn bytes(&self) -> u64 {
        self.count * self.cell_len
    }
}
