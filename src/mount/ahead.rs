//! Decodes blocks ahead of readers that go in order.
//!
//! Order is judged in the archive's text, not in a file, so a walk over many small files counts too.
//! The kernel's own read-ahead stops at each file's end, and at 128 KiB.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock};

use crate::codec::head::Coding;
use crate::error::Result;
use crate::read::reader::with_reader;
use crate::read::{Archive, BlockRef};
use crate::util::parallel::lock;

/// How many readers are followed at once.
const STREAMS: usize = 8;
/// A read this close to a stream's end continues it: requests overtake each other, and files are skipped.
const NEAR: u64 = 256 << 10;
/// A stream is in order once it has read this much. It is then led by as much as it has read.
const IN_ORDER: u64 = 256 << 10;
const MAX_LEAD: u64 = 1 << 20;
/// The most text that is held.
const ROOM: u64 = 16 << 20;
/// Larger blocks are read in ranges.
const MAX_BLOCK: u64 = ROOM / 8;

#[derive(Clone, Copy, Default)]
struct Stream {
    end: u64,
    read: u64,
    /// The text before this has been asked for.
    asked: u64,
}

/// A block that is decoded by whoever needs it first.
struct Held {
    located: BlockRef,
    text: OnceLock<Option<Vec<u8>>>,
}

impl Held {
    /// `None` if any of it is unreadable. A read of just the range wanted then says why, or succeeds.
    fn text(&self, archive: &Archive) -> Option<&[u8]> {
        let decode = || {
            let mut text = vec![0; self.located.row.head.len as usize];
            with_reader(|reader| reader.read_in(archive, &self.located, 0, &mut text)).ok().map(|()| text)
        };
        self.text.get_or_init(decode).as_deref()
    }
}

#[derive(Default)]
struct State {
    /// The most recently used first.
    streams: [Stream; STREAMS],
    /// The oldest first.
    held: VecDeque<Arc<Held>>,
    /// Ranges of text for the workers.
    wanted: VecDeque<(u64, u64)>,
}

pub struct Ahead {
    archive: Archive,
    state: Mutex<State>,
    work: Condvar,
}

impl Ahead {
    pub fn new(archive: Archive) -> Ahead {
        Ahead { archive, state: Mutex::default(), work: Condvar::new() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Fills `out` with the text from `offset` on.
    pub fn read(&self, mut offset: u64, mut out: &mut [u8]) -> Result<()> {
        let in_order = self.follow(offset, out.len() as u64);
        while !out.is_empty() {
            let located = self.archive.block_at(offset)?;
            let (at, piece) = (offset - located.row.head.start, located.row.head.end() - offset);
            let (piece, rest) = out.split_at_mut(piece.min(out.len() as u64) as usize);
            let held = if in_order { self.hold(located) } else { None };
            match held.as_ref().and_then(|held| held.text(&self.archive)) {
                Some(text) => piece.copy_from_slice(&text[at as usize..][..piece.len()]),
                None => with_reader(|reader| reader.read_in(&self.archive, &located, at, piece))?,
            }
            offset += piece.len() as u64;
            out = rest;
        }
        Ok(())
    }

    /// Notes a read, and says whether it is one of a run in order.
    fn follow(&self, offset: u64, len: u64) -> bool {
        let mut state = self.state();
        let found = state.streams.iter().position(|stream| stream.end.abs_diff(offset) <= NEAR);
        state.streams[..=found.unwrap_or(STREAMS - 1)].rotate_right(1);
        let stream = &mut state.streams[0];
        if found.is_none() {
            *stream = Stream::default();
        }
        // Only headway counts, so reads that merely stay in one place never start the workers.
        stream.read += (offset + len).saturating_sub(stream.end).min(len);
        stream.end = stream.end.max(offset + len);
        if stream.read < IN_ORDER {
            return false;
        }
        let lead = stream.read.min(MAX_LEAD);
        // Asking for half the lead at a time spares wake-ups.
        if stream.asked < stream.end + lead / 2 {
            let range = (stream.asked.max(stream.end), stream.end + lead);
            stream.asked = range.1;
            if state.wanted.len() == STREAMS {
                state.wanted.pop_front();
            }
            state.wanted.push_back(range);
            drop(state);
            self.work.notify_one();
        }
        true
    }

    /// The place for a block's text, made at the cost of the oldest.
    fn hold(&self, located: BlockRef) -> Option<Arc<Held>> {
        if located.row.head.coding == Coding::Hole || located.row.head.len > MAX_BLOCK {
            return None;
        }
        let held = &mut self.state().held;
        if let Some(found) = held.iter().rfind(|held| held.located.number == located.number) {
            return Some(Arc::clone(found));
        }
        held.push_back(Arc::new(Held { located, text: OnceLock::new() }));
        // Tiny blocks are weighed up, to keep the list short.
        let weight = |held: &Arc<Held>| held.located.row.head.len.max(ROOM / 512);
        while held.iter().map(weight).sum::<u64>() > ROOM {
            held.pop_front();
        }
        held.back().cloned()
    }

    /// Decodes what is wanted, for as long as the process lives.
    pub fn work(&self) -> ! {
        loop {
            drop(self.work.wait_while(self.state(), |state| state.wanted.is_empty()));
            self.decode_wanted();
        }
    }

    fn decode_wanted(&self) {
        let Some((mut offset, end)) = self.state().wanted.pop_front() else { return };
        // The end of the text stops this as damage does: the reader will meet that for itself.
        while offset < end
            && let Ok(located) = self.archive.block_at(offset)
        {
            if self.hold(located).is_some_and(|held| held.text(&self.archive).is_none()) {
                break;
            }
            offset = located.row.head.end();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Kind, Metadata};

    const BLOCK: usize = 128 << 10;

    #[test]
    fn only_reads_in_order_are_led_and_what_is_held_is_bounded() {
        let mut text = vec![0; ROOM as usize + 10 * BLOCK];
        fastrand::Rng::with_seed(1).fill(&mut text);
        let add = |writer: &mut crate::Writer| writer.add_file("f", &Metadata::new(Kind::File), &text[..]);
        let ahead = Ahead::new(crate::mount::tests::archive(BLOCK as u64, add));
        let read = |start: usize, len: usize| {
            let mut bytes = vec![0; len.min(text.len() - start)];
            ahead.read(start as u64, &mut bytes).unwrap();
            assert!(bytes == text[start..][..bytes.len()]);
            ahead.decode_wanted();
        };
        let mut rng = fastrand::Rng::with_seed(2);
        (0..300).for_each(|_| read(rng.usize(..text.len()), 4096));
        assert!(ahead.state().held.is_empty());

        for start in (0..text.len()).step_by(50_000) {
            let ready =
                |held: &Arc<Held>| held.located.number == (start / BLOCK) as u64 && held.text.get().is_some();
            assert!(start < 1 << 20 || ahead.state().held.iter().any(ready), "{start}");
            read(start, 50_000);
            // Another reader in between does not break the run.
            read(rng.usize(..text.len()), 1);
            assert!(ahead.state().held.len() * BLOCK <= ROOM as usize);
        }
    }
}
