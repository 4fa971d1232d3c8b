//! A binary prefix code. It is written most significant bit first, so that comparing bytes compares the bits
//! in order.

use super::existence;

/// The maximum length of a codeword. Together with up to 7 pending bits, it must fit in 64 bits.
pub(crate) const MAX_BITS: u8 = 56;

/// One codeword, in the low `len` bits of `bits`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Codeword {
    pub bits: u64,
    pub len: u8,
}

impl Codeword {
    /// Returns this codeword with `bit` appended.
    pub fn then(self, bit: u8) -> Codeword {
        Codeword { bits: self.bits << 1 | u64::from(bit), len: self.len + 1 }
    }
}

/// The codeword of each symbol.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Code(pub Vec<Codeword>);

impl Code {
    /// The alphabetic code with these lengths. `None` if there is none, or if a length is 0 or above
    /// [`MAX_BITS`].
    pub fn from_lengths(lengths: &[u8]) -> Option<Code> {
        if !lengths.iter().all(|length| (1..=MAX_BITS).contains(length)) {
            return None;
        }
        let pack = |digits: Vec<u8>| digits.into_iter().fold(Codeword::default(), Codeword::then);
        Some(Code(existence::construct(2, lengths)?.into_iter().map(pack).collect()))
    }

    /// Appends the codewords of `symbols`, and zero bits up to the end of a byte.
    pub fn encode(&self, symbols: impl IntoIterator<Item = usize>, out: &mut Vec<u8>) {
        let mut pending = 0u64;
        let mut count = 0;
        for symbol in symbols {
            let Codeword { bits, len } = self.0[symbol];
            pending = pending << len | bits;
            count += len;
            while count >= 8 {
                count -= 8;
                out.push((pending >> count) as u8);
            }
        }
        if count > 0 {
            out.push((pending << (8 - count)) as u8);
        }
    }
}
