//! The fuzz target for the payloads of the journal and the index, without the frames around them.

use crate::codec::bits::varint::Cursor;
use crate::error::Result;
use crate::format::catalog::Catalog;
use crate::format::frame::FrameKind;
use crate::format::index::{self, Root};
use crate::format::pages::{self, MAX_PAGE, NodeWriter};
use crate::format::shards::{Assembler, Shard};
use crate::format::{hashes, journal, record};
use crate::search::look::alphabetic::keys::KeyIndex;

/// The offset that each frame is assumed to have, and the assumed length of the text.
const FAR: u64 = 1 << 40;

/// The input is a frame kind, two varints for a page's first number and length, and the payload.
pub fn metadata(data: &[u8]) {
    let _ = parse(&mut Cursor::new(data));
}

/// Whatever parses must also be written again, as `merge` and `recover` do, and read back the same.
fn parse(cursor: &mut Cursor) -> Result<()> {
    let (kind, first) = (cursor.byte()?, cursor.at_most(u32::MAX.into(), "a first number")?);
    let (count, payload) = (cursor.count(MAX_PAGE, "a page's length")?, cursor.rest());
    match kind {
        kind if kind == FrameKind::Journal as u8 => replay(payload)?,
        kind if kind == FrameKind::EntryPage as u8 => {
            let ids = first..first + count as u64;
            let read = |version| pages::read_nodes(payload, version, ids.clone(), FAR, FAR);
            let (nodes, mut page) = (read(1).or_else(|_| read(2))?, NodeWriter::default());
            ids.clone().zip(&nodes).for_each(|(id, node)| page.push(id, node));
            assert_eq!(pages::read_nodes(&page.finish(), 2, ids, FAR, FAR).unwrap(), nodes);
        }
        kind if kind == FrameKind::BlockPage as u8 => {
            let rows = pages::read_rows(payload, FAR, count, first)?;
            assert_eq!(pages::read_rows(&pages::write_rows(&rows), FAR, count, first).unwrap(), rows);
        }
        kind if kind == FrameKind::Root as u8 => {
            let root = Root::read(payload, FAR, 1)?;
            assert_eq!(Root::read(&root.write(), FAR, 2).unwrap().contents, root.contents);
        }
        kind if kind == FrameKind::Tier as u8 => {
            let root = Root::read(payload, FAR, 2)?;
            assert_eq!(Root::read(&root.write(), FAR, 2).unwrap(), root);
        }
        kind if kind == FrameKind::HashPage as u8 && count > 0 => {
            let rows = hashes::read_page(payload, 0, count, first)?;
            assert_eq!(hashes::read_page(&hashes::write_page(&rows, first), 0, count, first).unwrap(), rows);
        }
        kind if kind == FrameKind::Keys as u8 => {
            let (extent, keys) = index::read_keys(payload)?;
            let keys = KeyIndex::parse(keys, extent.len)?;
            for key in [&b""[..], b"b", b"035", &payload[payload.len() - 9..]] {
                let bracket = keys.bracket(key);
                assert!(bracket.start <= bracket.end && bracket.end <= extent.len);
            }
        }
        kind if kind == FrameKind::Shard as u8 => {
            let mut shards = payload.chunks(first as usize + 1).map(Shard::read).peekable();
            let Some(Ok(shard)) = shards.peek() else { return Ok(()) };
            if shard.count() <= MAX_PAGE {
                let mut assembler = Assembler::new(shard);
                shards.flatten().try_for_each(|shard| assembler.add(&shard))?;
                assembler.finish()?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// Any journal must make a tree whose index a reader accepts.
fn replay(payload: &[u8]) -> Result<()> {
    let (events, mut catalog) = (journal::read(payload)?, Catalog::new(64 << 10)?);
    if events.iter().map(journal::Event::weight).sum::<usize>() > record::FRAME_WEIGHT_TARGET / 16 {
        return Ok(());
    }
    assert_eq!(journal::read(&journal::write(&events)).unwrap(), events);
    for event in &events {
        catalog.apply(event)?;
    }
    let (nodes, mut page): (Vec<_>, _) = (catalog.nodes()?.collect::<Result<_>>()?, NodeWriter::default());
    (0..).zip(&nodes).for_each(|(id, node)| page.push(id, node));
    let entries = nodes.len() as u64;
    assert_eq!(pages::read_nodes(&page.finish(), 2, 0..entries, entries, i64::MAX as u64).unwrap(), nodes);
    Ok(())
}
