//! What a catalog keeps of each name and of each version of an entry.

use crate::format::hashes::Fingerprint;
use crate::format::record::{Extent, KINDS};
use crate::meta::{Kind, Timestamp};
use crate::util::spill::{Row, halves, pair};

/// One name in a directory. Number 0 is the root, and so also stands for no name.
#[derive(Clone, Copy)]
pub struct Name {
    /// Its bytes, in the catalog's text.
    pub start: u64,
    pub len: u16,
    pub parent: u32,
    pub inode: u32,
    /// `None` once its entry has been removed.
    pub kind: Option<Kind>,
    /// A later name has taken its place, which cuts off all below it.
    pub is_replaced: bool,
    /// A lower tier may have an entry of this name.
    pub hides: bool,
    /// The last name that was put in this directory, and the one before this in its own.
    pub last_child: u32,
    pub sibling: u32,
    /// Whatever the catalog's user wants to know of it.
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

    fn from_words([start, small, places, neighbours, mark]: [u64; 5]) -> Name {
        let ((len, flags), (parent, inode), (last_child, sibling)) =
            (halves(small), halves(places), halves(neighbours));
        let (kind, is_replaced, hides) =
            (KINDS.get(flags as usize >> 2).copied(), flags & 2 != 0, flags & 1 != 0);
        Name { start, len: len as u16, parent, inode, kind, is_replaced, hides, last_child, sibling, mark }
    }
}

/// What hard links share.
#[derive(Clone, Copy)]
pub struct Inode {
    pub extent: Extent,
    pub mtime: Timestamp,
    /// Which of the shapes has the rest of its metadata.
    pub shape: u32,
    pub fingerprint: Option<Fingerprint>,
}

impl Row<7> for Inode {
    fn to_words(&self) -> [u64; 7] {
        let Inode { extent, mtime, shape, fingerprint } = *self;
        let (hash, start) =
            fingerprint.map_or((0, 0), |print| (u128::from_le_bytes(print.hash), pair(1, print.start)));
        [
            extent.start,
            extent.len,
            mtime.seconds as u64,
            pair(mtime.nanos, shape),
            (hash >> 64) as u64,
            hash as u64,
            start,
        ]
    }

    fn from_words([start, len, seconds, small, high, low, key]: [u64; 7]) -> Inode {
        let ((nanos, shape), hash) =
            (halves(small), (u128::from(high) << 64 | u128::from(low)).to_le_bytes());
        let fingerprint = (key > 0).then_some(Fingerprint { hash, start: key as u32 });
        Inode {
            extent: Extent { start, len },
            mtime: Timestamp { seconds: seconds as i64, nanos },
            shape,
            fingerprint,
        }
    }
}
