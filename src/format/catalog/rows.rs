//! The fixed-size rows of a catalog's tables: one for each name, and one for each inode.

use crate::format::hashes::Fingerprint;
use crate::format::record::{Extent, KINDS};
use crate::meta::{Kind, Timestamp};
use crate::util::spill::{Row, halves, pair};

/// A directory entry. ID 0 is the root, which is nobody's child, so 0 also marks the end of a list of
/// children.
#[derive(Clone, Copy)]
pub struct Name {
    /// The offset of the name in the catalog's `name_bytes`.
    pub start: u64,
    pub len: u16,
    pub parent: u32,
    pub inode: u32,
    /// The entry's kind, or `None` if the entry has been removed.
    pub kind: Option<Kind>,
    /// Whether a newer row has replaced this one. Everything below it is then unreachable.
    pub is_replaced: bool,
    /// Whether a lower tier may have an entry with this name, so that removing it needs a tombstone.
    pub hides: bool,
    /// For a directory, its most recently added child. This is the head of a linked list of its children.
    pub last_child: u32,
    /// The previously added name in the same directory, which is the next item in that list.
    pub sibling: u32,
    /// A value that the catalog's user can attach to the name.
    pub mark: u64,
}

impl Row<5> for Name {
    fn to_words(&self) -> [u64; 5] {
        let kind = KINDS.iter().position(|&kind| Some(kind) == self.kind).unwrap_or(KINDS.len()) as u32;
        let flags = kind << 2 | u32::from(self.is_replaced) << 1 | u32::from(self.hides);
        [
            self.start,
            pair(self.len.into(), flags),
            pair(self.parent, self.inode),
            pair(self.last_child, self.sibling),
            self.mark,
        ]
    }

    fn from_words([start, packed, ids, list_links, mark]: [u64; 5]) -> Name {
        let (len, flags) = halves(packed);
        let (parent, inode) = halves(ids);
        let (last_child, sibling) = halves(list_links);
        let kind = KINDS.get(flags as usize >> 2).copied();
        let is_replaced = flags & 2 != 0;
        let hides = flags & 1 != 0;
        Name { start, len: len as u16, parent, inode, kind, is_replaced, hides, last_child, sibling, mark }
    }
}

/// The metadata and contents of an entry, which all of its hard links share.
#[derive(Clone, Copy)]
pub struct Inode {
    pub extent: Extent,
    pub mtime: Timestamp,
    /// The ID of the rest of its metadata in the catalog's `MetadataPool`.
    pub metadata_id: u32,
    pub fingerprint: Option<Fingerprint>,
}

impl Row<7> for Inode {
    fn to_words(&self) -> [u64; 7] {
        let Inode { extent, mtime, metadata_id, fingerprint } = *self;
        let (hash, start) = fingerprint.map_or((0, 0), |fingerprint| {
            (u128::from_le_bytes(fingerprint.hash), pair(1, fingerprint.start))
        });
        [
            extent.start,
            extent.len,
            mtime.seconds as u64,
            pair(mtime.nanos, metadata_id),
            (hash >> 64) as u64,
            hash as u64,
            start,
        ]
    }

    fn from_words([start, len, seconds, packed, high, low, key]: [u64; 7]) -> Inode {
        let (nanos, metadata_id) = halves(packed);
        let hash = (u128::from(high) << 64 | u128::from(low)).to_le_bytes();
        let fingerprint = (key > 0).then_some(Fingerprint { hash, start: key as u32 });
        Inode {
            extent: Extent { start, len },
            mtime: Timestamp { seconds: seconds as i64, nanos },
            metadata_id,
            fingerprint,
        }
    }
}
