//! The fuzz target for whole archives, which reads them in every way.

use std::io::Cursor;
use std::ops::ControlFlow;

use crate::codec::bits::varint;
use crate::codec::head::{Coding, Head, Outline};
use crate::format::frame::{self, FrameKind, le32};
use crate::format::header;
use crate::source::bytes::Seeker;
use crate::write::output::file::Output;
use crate::{Archive, Error, ErrorKind, Found, GrepOptions, Kind, Restore, Result};

/// The most text that a target decodes. More is valid, but only slows the fuzzer down.
pub const MAX_TEXT: usize = 1 << 20;

/// The input is an archive. Its checksums and digests are corrected first, so that mutations reach the
/// parsers.
pub fn archive(data: &[u8]) {
    let mut bytes = data.to_vec();
    let (text, back_references) = seal(&mut bytes);
    if text > MAX_TEXT as u64 {
        return;
    }
    let verified = restore(&bytes).verify();
    let piped = Restore::from_stream(&bytes[..], "pipe").threads(1).verify();
    // A reader of a pipe no longer has the text that back-references point to, so it can miss a wrong
    // checksum of it.
    let agree = verified.is_ok() == piped.is_ok() || (back_references && piped.is_ok());
    assert!(agree, "{verified:?} from a file, {piped:?} from a pipe");
    let read =
        Archive::from_reader(Cursor::new(bytes.clone()), "fuzz.vfa").and_then(|archive| read_all(&archive));
    assert!(read.is_ok() || verified.is_err(), "it verifies, and yet {read:?}");
    let mut recovered = Vec::new();
    if restore(&bytes).run_recover(Output::stream(&mut recovered, "recovered")).is_ok() {
        restore(&recovered).verify().expect("what recover writes is sound");
    }
}

fn restore(bytes: &[u8]) -> Restore<'static> {
    Restore::from_source(
        std::sync::Arc::new(Seeker(Cursor::new(bytes.to_vec()).into())),
        "fuzz.vfa".to_owned(),
    )
    .threads(1)
}

/// Corrects the checksums of every frame that starts with the sync bytes. Returns the length of the text that
/// the blocks state, without holes, and whether any block has back-references.
fn seal(bytes: &mut [u8]) -> (u64, bool) {
    let Some(head) = bytes.first_chunk_mut::<{ header::HEADER_LEN }>() else { return (0, false) };
    let crc = crc32fast::hash(&head[..24]);
    head[24..].copy_from_slice(&crc.to_le_bytes());
    let (mut at, mut text, mut back_references) = (header::HEADER_LEN, 0, false);
    let mut digest_from = at;
    while let Some(found) = memchr::memmem::find(&bytes[at..], &frame::SYNC) {
        at += found;
        if frame::is_kind(&bytes[at..], FrameKind::End)
            && bytes.len() >= at + header::END_LEN
            && usize::from(bytes[at + 5]) == header::END_LEN - frame::HEADER_LEN
        {
            let digest = blake3::hash(&bytes[std::mem::replace(&mut digest_from, at)..at]);
            bytes[at + header::V1_END_LEN..][..32].copy_from_slice(digest.as_bytes());
        }
        let Some((head, rest)) = bytes[at..].split_first_chunk_mut::<{ frame::HEADER_LEN }>() else { break };
        let payload = rest.get(..le32(&head[5..]) as usize).unwrap_or_default();
        head[9..13].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        let crc = frame::header_crc(head, at as u64);
        head[13..].copy_from_slice(&crc.to_le_bytes());
        at += frame::HEADER_LEN + payload.len();
        let (mut cursor, mut outline) = (varint::Cursor::new(payload), Outline::default());
        if head[4] == FrameKind::Block as u8
            && let Ok(block) = Head::read(&mut cursor)
            && block.coding != Coding::Hole
        {
            text += block.len;
            back_references |=
                outline.read(payload, &mut cursor, &block).is_ok() && !outline.back_references.is_empty();
        }
    }
    (text, back_references)
}

/// Reads everything through the index, continues after errors, and returns the first error.
pub(super) fn read_all(archive: &Archive) -> Result<()> {
    let mut results = vec![archive.info().map(drop)];
    if archive.text_len() <= MAX_TEXT as u64 {
        let options =
            GrepOptions { fixed_strings: true, line_numbers: true, text: true, ..Default::default() };
        let in_field = GrepOptions { fields: vec!["a.b".to_owned()], ..options.clone() };
        // The second is long enough for the search index.
        for (pattern, options) in [("an", &options), ("the néedle", &in_field)] {
            let searched = archive.grep(&[pattern], options, |found| {
                if let Found::Skipped(error) = found {
                    results.push(Err(error.clone()));
                }
                ControlFlow::Continue(())
            });
            results.push(searched);
        }
    }
    for found in archive.walk().take(100) {
        results.push(found.and_then(|(path, entry)| {
            if archive.stat(&path)?.inode() != entry.inode() {
                return Err(Error::damaged("a path leads to another entry than the walk did"));
            }
            let _ = archive.open_file(&path);
            if entry.kind() != Kind::File {
                return Ok(());
            }
            let (size, mut piece) = (entry.size(), [0; 300]);
            let len = archive.read_at(&entry, &mut piece, size / 2)?;
            let lines = archive.lines(&path)?;
            if size > MAX_TEXT as u64 {
                return lines.byte_range(lines.len() / 2..lines.len()).map(drop);
            }
            match archive.look(&path, b"b", None) {
                Ok(found) => assert!(found.start <= found.end && found.end <= size),
                Err(unsorted) if unsorted.kind() == ErrorKind::InvalidInput => {}
                Err(error) => return Err(error),
            }
            let mut whole = vec![0; size as usize];
            archive.read_at(&entry, &mut whole, 0)?;
            assert!(whole[size as usize / 2..].starts_with(&piece[..len]));
            let mut in_order = Vec::new();
            std::io::copy(&mut archive.open_file(&path)?, &mut in_order)?;
            assert!(in_order == whole);
            let numbers = [0, lines.len() / 2, lines.len().saturating_sub(1)];
            lines.batch(if lines.is_empty() { &[] } else { &numbers }).map(drop)
        }));
    }
    results.into_iter().collect()
}
