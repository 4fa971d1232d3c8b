//! Reads many records at once: in the order of their text, with their blocks fetched side by side.

use std::ops::Range;

use super::reader::{Reader, with_reader};
use super::store::Archive;
use crate::error::Result;

/// So many stretches of text are announced at a time, or about so many bytes.
const STRETCHES: usize = 512;
const TEXT: u64 = 48 << 20;

/// The result of `read` for each record, in the order given. `texts` has the text that each needs.
pub fn read<T: Default>(
    archive: &Archive,
    texts: &[Range<u64>],
    mut read: impl FnMut(&mut Reader, usize) -> Result<T>,
) -> Result<Vec<T>> {
    let mut order: Vec<usize> = (0..texts.len()).collect();
    order.sort_by_key(|&index| texts[index].start);
    let (mut results, mut rest): (Vec<T>, _) = (texts.iter().map(|_| T::default()).collect(), &order[..]);
    with_reader(|reader| {
        while !rest.is_empty() {
            let round = announce(archive, rest.iter().map(|&index| texts[index].clone()));
            for &index in rest.split_off(..round).unwrap_or_default() {
                results[index] = read(reader, index)?;
            }
        }
        Ok(results)
    })
}

/// Has the first of these texts fetched, which come in order. Returns how many that is.
pub fn announce(archive: &Archive, texts: impl Iterator<Item = Range<u64>>) -> usize {
    let (mut stretches, mut count, mut bytes) = (Vec::<Range<u64>>::new(), 0, 0);
    for text in texts {
        let end = stretches.last().map_or(0, |last| last.end);
        let new = text.start.max(end)..text.end.min(text.start + TEXT);
        if !new.is_empty() {
            if stretches.len() == STRETCHES || bytes >= TEXT {
                break;
            }
            bytes += new.end - new.start;
            match stretches.last_mut() {
                Some(last) if last.end == new.start => last.end = new.end,
                _ => stretches.push(new),
            }
        }
        count += 1;
    }
    archive.expect_text(stretches);
    count
}
