//! A training sample from all over a tree.

use std::os::unix::fs::FileExt;

use super::content::is_zeros;
use super::copies::Finder;
use super::settings::Settings;
use super::tree::{Found, Tree, open_regular};
use crate::block::coder::Draft;
use crate::block::survey::{Sort, survey};

/// Small pieces from many places teach what blocks share, rather than what one block repeats.
const PIECE: u64 = 4096;

fn files(tree: &Tree) -> impl Iterator<Item = Found> {
    // What cannot be read is reported when it is packed.
    tree.walk().flatten().filter(|found| found.meta.is_file())
}

/// The sizes of the tree's files together.
pub fn total_len(tree: &Tree) -> u64 {
    files(tree).fold(0, |total, found| total.saturating_add(found.meta.len()))
}

/// Evenly spaced pieces of the tree's `total` bytes, less those that no grammar would shrink and
/// those that the archive will store as copies.
pub fn take(tree: &Tree, total: u64, settings: &Settings) -> Vec<u8> {
    // A tree that is taken whole passes in long pieces, in which its repeats are found.
    let piece_len = if total <= settings.sample_len as u64 { 32 * PIECE } else { PIECE };
    let stride = total.div_ceil(settings.sample_len as u64 / PIECE).max(piece_len);
    let (mut sample, mut start) = (Vec::with_capacity(settings.sample_len), 0u64);
    let mut finder = Finder::new(settings.chunks.min(settings.sample_len / 256), settings.min_share);
    let mut piece = Vec::new();
    for found in files(tree) {
        let end = start.saturating_add(found.meta.len()).min(total);
        let mut file = None;
        for from in (start / stride * stride..end).step_by(stride as usize) {
            let range = from.max(start)..from.saturating_add(piece_len).min(end);
            if range.is_empty() {
                continue;
            }
            let Ok(file) = file.get_or_insert_with(|| open_regular(&found.path)) else { break };
            piece.resize((range.end - range.start) as usize, 0);
            if file.read_exact_at(&mut piece, range.start - start).is_ok()
                && !is_zeros(&piece)
                && survey(&piece) != Sort::Dense
            {
                let draft = Draft { start: 0, copies: finder.copies(0, &piece), text: piece };
                sample.extend_from_slice(&draft.own_text());
                piece = draft.text;
            }
        }
        start = end;
    }
    sample
}
