//! Reads many records at once. They are sorted into storage order, their blocks are prefetched together, and
//! several threads decode them.

use std::ops::Range;

use super::archive::Archive;
use super::range_reader::RangeReader;
use crate::codec::decode::block::{RANGE_OVERHEAD, is_worth_decoding_whole};
use crate::error::Result;
use crate::util::parallel;

/// A thread is started for every this many records, up to the source's limit.
const RECORDS_PER_THREAD: usize = 16;
/// Each thread gets about this many runs of records, so that all threads finish together.
const RUNS_PER_THREAD: usize = 4;

/// Calls `read` for each record and returns the results in the order of `texts`, which has the range of the
/// text that each record needs. Each thread has one `S`, in which consecutive records can share state.
pub fn read<S: Default, T: Default + Send>(
    archive: &Archive,
    texts: &[Range<u64>],
    read: impl Fn(&mut RangeReader, &mut S, usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let mut order: Vec<usize> = (0..texts.len()).collect();
    order.sort_by_key(|&index| texts[index].start);
    let read_run = |(reader, state): &mut (RangeReader, S), mut run: &[usize]| {
        let mut found = Vec::with_capacity(run.len());
        while !run.is_empty() {
            let count = open_first_block(archive, reader, run, texts);
            for &index in run.split_off(..count).expect("the records are counted in the run") {
                found.push(read(reader, state, index)?);
            }
        }
        Result::<_>::Ok(found)
    };
    let mut results: Vec<T> = texts.iter().map(|_| T::default()).collect();
    let mut rest = &order[..];
    while !rest.is_empty() {
        let prefetched = archive.prefetch_text(rest.iter().map(|&index| texts[index].clone()));
        let round = rest.split_off(..prefetched).expect("that many were given");
        let threads = archive.source().readers().min(round.len().div_ceil(RECORDS_PER_THREAD));
        let runs = round.chunks(round.len().div_ceil(threads * RUNS_PER_THREAD));
        for (run, found) in runs.clone().zip(parallel::map(threads, runs, read_run)) {
            for (&index, result) in run.iter().zip(found?) {
                results[index] = result;
            }
        }
    }
    Ok(results)
}

/// Returns how many records of `run` start in the block of its first. If they make up much of that block,
/// it is decoded whole for them. Errors are left for the reads of the records to report.
fn open_first_block(
    archive: &Archive,
    reader: &mut RangeReader,
    run: &[usize],
    texts: &[Range<u64>],
) -> usize {
    let Ok(block) = archive.block_at(texts[run[0]].start) else { return 1 };
    let head = block.row.head;
    let count = run.partition_point(|&index| texts[index].start < head.end());
    let mean_line = (head.len / (u64::from(head.newlines) + 1)) as usize;
    let work = count.saturating_mul(mean_line + RANGE_OVERHEAD);
    if count > 2 && is_worth_decoding_whole(work, head.len as usize) {
        let _ = reader.decode_whole(archive, &block);
    }
    count
}
