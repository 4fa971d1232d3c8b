//! An expanded dictionary: a flat table of byte strings.

use crate::codec::bits::cpu::SLACK;
use crate::codec::bits::huge;

/// The most phrases in a dictionary.
pub const MAX_PHRASES: usize = 1 << 22;
/// The longest phrase.
pub const MAX_PHRASE_LEN: usize = 65_535;
/// The most bytes in all phrases together.
pub const MAX_PHRASE_BYTES: usize = 1 << 27;

/// Numbered, non-empty byte strings.
pub struct Phrases {
    /// Phrase `i` is `bytes[offsets[i]..offsets[i + 1]]`. Decoders rely on these being in order
    /// and on [`SLACK`] bytes following the last, so only this module builds them.
    offsets: Vec<u32>,
    bytes: Vec<u8>,
}

impl Phrases {
    /// The 256 single bytes, which are the dictionary of a block that names no other.
    pub fn single_bytes() -> Phrases {
        Phrases::new((0..=255u8).map(|byte| [byte]))
    }

    /// A table of these phrases. The caller must keep within this module's limits.
    pub fn new(phrases: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Phrases {
        let (mut offsets, mut bytes) = (vec![0], Vec::new());
        for phrase in phrases {
            bytes.extend_from_slice(phrase.as_ref());
            offsets.push(u32::try_from(bytes.len()).expect("phrases are within the limits"));
        }
        bytes.extend([0; SLACK]);
        Phrases { offsets, bytes }
    }

    /// A table of phrases with these lengths, which `fill` writes given the offsets.
    pub fn with_lengths(lengths: &[u16], fill: impl FnOnce(&[u32], &mut [u8])) -> Phrases {
        let mut offsets = huge::with_capacity(lengths.len() + 1);
        let mut end = 0u32;
        offsets.push(0);
        offsets.extend(lengths.iter().map(|&len| {
            end = end.checked_add(len.into()).expect("phrases are within the limits");
            end
        }));
        let mut bytes = huge::table(0, end as usize + SLACK);
        fill(&offsets, &mut bytes);
        Phrases { offsets, bytes }
    }

    /// A table in which phrase `i` is `bytes[offsets[i]..offsets[i + 1]]`.
    pub fn from_parts(offsets: Vec<u32>, mut bytes: Vec<u8>) -> Phrases {
        assert!(offsets.is_sorted() && offsets.first() == Some(&0));
        bytes.resize(offsets[offsets.len() - 1] as usize + SLACK, 0);
        Phrases { offsets, bytes }
    }

    pub fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    /// Phrase number `id`, which must be below the length.
    #[inline]
    pub fn get(&self, id: u32) -> &[u8] {
        &self.bytes[self.offsets[id as usize] as usize..self.offsets[id as usize + 1] as usize]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        (0..self.len() as u32).map(|id| self.get(id))
    }

    /// The offsets, which ascend, and the bytes, which have [`SLACK`] more after the last offset.
    #[inline]
    pub fn raw(&self) -> (&[u32], &[u8]) {
        (&self.offsets, &self.bytes)
    }

    /// The bytes of memory held.
    pub fn memory(&self) -> usize {
        self.offsets.len() * 4 + self.bytes.len()
    }
}
