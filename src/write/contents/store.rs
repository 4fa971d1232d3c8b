//! Stores the contents of one file. A duplicate shares the extent of the earlier file, and long ranges that
//! the archive being appended to already holds become back-references.

use super::content::{Content, FilePiece, PIECE_LEN, fill, pieces, read_pieces};
use super::digest::{Digest, Digester};
use crate::error::Result;
use crate::format::journal::{Event, Record};
use crate::format::record::Extent;
use crate::search::look::alphabetic::keys::{KeyIndexBuilder, MIN_INDEXED};
use crate::write::append::{FileMatcher, MIN_MATCH, Run};
use crate::write::pipeline::Item;
use crate::write::writer::Writer;

/// The state that is updated with each piece of the file being stored.
struct FileState {
    keys: Option<KeyIndexBuilder>,
    matcher: Option<FileMatcher>,
}

impl Writer<'_> {
    /// Reads a file and stores it. It is deduplicated if it fits in the buffer or can be read twice.
    pub(crate) fn read_and_store(
        &mut self,
        record: Record,
        content: &mut dyn Content,
    ) -> Result<(Digest, Extent)> {
        let mut buffer = std::mem::take(&mut self.buffer);
        let stored = self.read_and_store_with(record, content, &mut buffer);
        self.buffer = buffer;
        stored
    }

    /// Stores a file whose whole contents are in `bytes`, unless it is a duplicate.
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

    fn read_and_store_with(
        &mut self,
        record: Record,
        content: &mut dyn Content,
        buffer: &mut Vec<u8>,
    ) -> Result<(Digest, Extent)> {
        let (mut len, mut has_more) = self.read_head(content, buffer)?;
        if let Some(whole_len) = content.rereadable_len().filter(|_| has_more) {
            let may_be_known = self.duplicates.may_have_long_file(whole_len, &buffer[..len]);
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
        let head = &buffer[..len];
        let mut digester = Digester::of_bytes(head);
        if !has_more {
            return self.store_whole(record, head, digester.finish());
        }
        let extent = self.store(record, head, Some((content, &mut digester)))?;
        self.remember(digester.finish(), extent)
    }

    /// Reads the start of a file into `buffer`. Returns its length there, and whether more may follow.
    fn read_head(&self, content: &mut dyn Content, buffer: &mut Vec<u8>) -> Result<(usize, bool)> {
        let mut len = 0;
        let mut has_more = true;
        while has_more && len < self.settings.hash_ahead {
            buffer.resize(buffer.len().max(len + PIECE_LEN), 0);
            let read = fill(content, &mut buffer[len..len + PIECE_LEN])?;
            len += read;
            has_more = read == PIECE_LEN;
        }
        Ok((len, has_more))
    }

    fn add_if_duplicate(&mut self, record: &Record, digest: &Digest) -> Result<Option<Extent>> {
        let Some(extent) = self.find_duplicate(digest)? else { return Ok(None) };
        self.event(Event::Entry(Record { extent, ..record.clone() })).map(|()| Some(extent))
    }

    /// Stores a file that consists of `head` followed by `rest`. The digester is updated with `rest` only.
    fn store(
        &mut self,
        record: Record,
        head: &[u8],
        rest: Option<(&mut dyn Content, &mut Digester)>,
    ) -> Result<Extent> {
        self.meter.text_given(head.len() as u64);
        self.encode(|encoder| encoder.begin_file(head))?;
        let keys = (head.len() >= MIN_INDEXED).then(KeyIndexBuilder::new);
        let len = rest.as_ref().map_or(Some(head.len() as u64), |(content, _)| content.rereadable_len());
        let mut state = FileState { keys, matcher: self.matcher(&record.path, head, len) };
        let start = self.encoder.position();
        self.event(Event::Open(Record { extent: Extent { start, len: 0 }, ..record }))?;
        for piece in pieces(head) {
            self.write(piece, &mut state)?;
        }
        if let Some((content, digester)) = rest {
            let read = read_pieces(content, |piece| {
                digester.update(piece);
                self.meter.text_given(piece.len());
                self.write(piece, &mut state)
            });
            if let Err(error) = read {
                self.event(Event::Abandon)?;
                return Err(error);
            }
        }
        let extent = Extent { start, len: self.encoder.position() - start };
        self.event(Event::Close(extent))?;
        if let Some((sorted, keys)) = state.keys.and_then(KeyIndexBuilder::finish) {
            self.encode(|encoder| encoder.push(Item::Keys(extent.part(sorted), keys)))?;
        }
        Ok(extent)
    }

    /// Returns what matches a new file against the archive being appended to, if any old file can match.
    fn matcher(&mut self, path: &[u8], head: &[u8], len: Option<u64>) -> Option<FileMatcher> {
        // The parse-tree codecs code every byte, as they do in their papers.
        let is_worthwhile = head.len() >= MIN_MATCH && self.settings.recipe.allows_back_references();
        let earlier = self.duplicates.earlier.as_mut().filter(|_| is_worthwhile)?;
        FileMatcher::new(earlier, path, head, len, &self.meter.progress)
    }

    fn write(&mut self, piece: FilePiece, FileState { keys, matcher }: &mut FileState) -> Result<()> {
        let mut bytes = match piece {
            FilePiece::Data(bytes) => bytes,
            FilePiece::Zeros(len) => {
                *keys = None;
                if let Some(matcher) = matcher {
                    matcher.skip(len);
                }
                self.meter.text_coded(len);
                return self.encode(|encoder| encoder.write(piece));
            }
        };
        if let Some(keys) = keys {
            keys.feed(bytes);
        }
        let Some((matcher, earlier)) = matcher.as_mut().zip(self.duplicates.earlier.as_mut()) else {
            return self.encode(|encoder| encoder.write(piece));
        };
        for Run { len, target } in matcher.split(earlier, bytes) {
            let part = bytes.split_off(..len).expect("the runs add up to the piece");
            self.encode(|encoder| match target {
                Some(target) => encoder.write_back_reference(part, target),
                None => encoder.write(FilePiece::Data(part)),
            })?;
        }
        Ok(())
    }
}
