//! Reads many records at once: in the order of their text, with their blocks fetched and decoded side by side.

use std::ops::Range;

use super::archive::Archive;
use super::reader::Reader;
use crate::error::Result;
use crate::util::parallel;

/// Fewer records than this are not worth a thread.
const FEW: usize = 16;
/// Each thread gets about so many runs of records, so that all end together.
const RUNS: usize = 4;

/// The result of `read` for each record, in the order given. `texts` has the text that each needs. Records in a row
/// may leave something for each other in an `S`.
pub fn read<S: Default, T: Default + Send>(
    archive: &Archive,
    texts: &[Range<u64>],
    read: impl Fn(&mut Reader, &mut S, usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let mut order: Vec<usize> = (0..texts.len()).collect();
    order.sort_by_key(|&index| texts[index].start);
    let (mut results, mut rest): (Vec<T>, _) = (texts.iter().map(|_| T::default()).collect(), &order[..]);
    while !rest.is_empty() {
        let expected = archive.prefetch_text(rest.iter().map(|&index| texts[index].clone()));
        let round = rest.split_off(..expected).expect("that many were given");
        let threads = archive.source().readers().min(round.len().div_ceil(FEW));
        let runs = round.chunks(round.len().div_ceil(threads * RUNS));
        let read_run = |(reader, state): &mut (Reader, S), run: &[usize]| {
            let read_one = |&index: &usize| {
                reader.current.block.is_sampled = true;
                read(reader, state, index)
            };
            run.iter().map(read_one).collect::<Result<Vec<T>>>()
        };
        for (run, found) in runs.clone().zip(parallel::map(threads, runs, read_run)) {
            for (&index, result) in run.iter().zip(found?) {
                results[index] = result;
            }
        }
    }
    Ok(results)
}
