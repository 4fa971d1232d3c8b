//! Stores the contents of one file, unless the archive has them already.

use super::content::{Content, PIECE, Piece, fill, pieces, read_pieces};
use super::digest::{Digest, Digester};
use crate::error::Result;
use crate::format::journal::{Event, Record};
use crate::format::record::Extent;
use crate::search::look::alphabetic::keys::{KeyIndexBuilder, MIN_INDEXED};
use crate::write::append::{Follower, MIN_SHARED};
use crate::write::pipeline::Item;
use crate::write::writer::Writer;

/// What watches a file as it is written.
struct Watchers {
    keys: Option<KeyIndexBuilder>,
    follower: Option<Follower>,
}

impl Writer<'_> {
    /// One that fits the buffer, or can be read twice, is stored only if it is no duplicate.
    pub(crate) fn read_and_store(
        &mut self,
        record: Record,
        content: &mut dyn Content,
    ) -> Result<(Digest, Extent)> {
        let mut buffer = std::mem::take(&mut self.buffer);
        let stored = self.place(record, content, &mut buffer);
        self.buffer = buffer;
        stored
    }

    /// Stores all of a file, unless it is a duplicate.
    pub(crate) fn store_whole(
        &mut self,
        record: Record,
        bytes: &[u8],
        digest: Digest,
    ) -> Result<(Digest, Extent)> {
        if let Some(extent) = self.add_if_duplicate(&record, &digest)? {
            return Ok((digest, extent));
        }
        let extent = self.store(record, bytes, None)?;
        self.remember(digest, extent)
    }

    fn remember(&mut self, digest: Digest, extent: Extent) -> Result<(Digest, Extent)> {
        let inserted = self.duplicates.insert(&digest, extent.start);
        self.encode(|_| inserted).map(|()| (digest, extent))
    }

    fn place(
        &mut self,
        record: Record,
        content: &mut dyn Content,
        buffer: &mut Vec<u8>,
    ) -> Result<(Digest, Extent)> {
        let (mut len, mut has_more) = self.read_head(content, buffer)?;
        if let Some(whole_len) = content.rereadable_len().filter(|_| has_more) {
            let may_be_known = self.duplicates.has_long(whole_len, &buffer[..len]);
            if self.encode(|_| may_be_known)? {
                content.rewind()?;
                let digest = Digester::of(content)?;
                if let Some(extent) = self.add_if_duplicate(&record, &digest)? {
                    return Ok((digest, extent));
                }
                content.rewind()?;
                (len, has_more) = self.read_head(content, buffer)?;
            }
        }
        let (head, mut digester) = (&buffer[..len], Digester::of_bytes(&buffer[..len]));
        if !has_more {
            return self.store_whole(record, head, digester.finish());
        }
        let extent = self.store(record, head, Some((content, &mut digester)))?;
        self.remember(digester.finish(), extent)
    }

    /// Returns how much of the file is in the buffer, and whether more may follow.
    fn read_head(&self, content: &mut dyn Content, buffer: &mut Vec<u8>) -> Result<(usize, bool)> {
        let (mut len, mut has_more) = (0, true);
        while has_more && len < self.settings.hash_ahead {
            buffer.resize(buffer.len().max(len + PIECE), 0);
            let read = fill(content, &mut buffer[len..len + PIECE])?;
            (len, has_more) = (len + read, read == PIECE);
        }
        Ok((len, has_more))
    }

    fn add_if_duplicate(&mut self, record: &Record, digest: &Digest) -> Result<Option<Extent>> {
        let Some(extent) = self.find_duplicate(digest)? else { return Ok(None) };
        self.event(Event::Entry(Record { extent, ..record.clone() })).map(|()| Some(extent))
    }

    /// Stores `head` and then the `rest`, which goes to its digester too.
    fn store(
        &mut self,
        record: Record,
        head: &[u8],
        rest: Option<(&mut dyn Content, &mut Digester)>,
    ) -> Result<Extent> {
        self.meter.text_given(head.len() as u64);
        self.encode(|encoder| encoder.begin_file(head))?;
        let keys = (head.len() >= MIN_INDEXED).then(KeyIndexBuilder::new);
        let (mut watchers, start) =
            (Watchers { keys, follower: self.follower(&record.path, head) }, self.encoder.position());
        self.event(Event::Open(Record { extent: Extent { start, len: 0 }, ..record }))?;
        for piece in pieces(head) {
            self.write(piece, &mut watchers)?;
        }
        if let Some((content, digester)) = rest {
            let read = read_pieces(content, |piece| {
                digester.update(piece);
                self.meter.text_given(piece.len());
                self.write(piece, &mut watchers)
            });
            if let Err(error) = read {
                self.event(Event::Abandon)?;
                return Err(error);
            }
        }
        let extent = Extent { start, len: self.encoder.position() - start };
        self.event(Event::Close(extent))?;
        if let Some((sorted, keys)) = watchers.keys.and_then(KeyIndexBuilder::finish) {
            self.encode(|encoder| encoder.push(Item::Keys(extent.part(sorted), keys)))?;
        }
        Ok(extent)
    }

    /// Follows the earlier file of this path, or another that starts as this one does.
    fn follower(&mut self, path: &[u8], head: &[u8]) -> Option<Follower> {
        // A parse tree codes every byte, as in the papers.
        let is_worthwhile = head.len() >= MIN_SHARED && self.settings.recipe.tree.is_none();
        let earlier = self.duplicates.earlier.as_mut().filter(|_| is_worthwhile)?;
        let mut candidates = earlier.starting_as(head);
        candidates.extend(earlier.archive.find(path).ok().flatten().map(|old| old.node().extent));
        candidates.sort_unstable();
        candidates.dedup();
        Follower::best(&earlier.archive, &candidates, head)
    }

    fn write(&mut self, piece: Piece, Watchers { keys, follower }: &mut Watchers) -> Result<()> {
        let mut bytes = match piece {
            Piece::Data(bytes) => bytes,
            Piece::Zeros(len) => {
                *keys = None;
                if let Some(follower) = follower {
                    follower.skip(len);
                }
                self.meter.text_coded(len);
                return self.encode(|encoder| encoder.write(piece));
            }
        };
        if let Some(keys) = keys {
            keys.feed(bytes);
        }
        while !bytes.is_empty() {
            let known = follower.as_mut().and_then(|follower| follower.next(bytes));
            if known.is_none() {
                *follower = None;
            }
            let (len, source) = known.unwrap_or((bytes.len(), None));
            let part = bytes.split_off(..len).expect("that many were compared");
            self.encode(|encoder| match source {
                Some(source) => encoder.write_copy(part, source),
                None => encoder.write(Piece::Data(part)),
            })?;
        }
        Ok(())
    }
}
