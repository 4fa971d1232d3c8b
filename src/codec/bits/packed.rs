//! Reads and writes bit fields, least significant bit first.

/// The widest field that one unaligned 64-bit load always covers.
pub const MAX_FIELD: u32 = 57;

/// Appends fields to a byte vector.
#[derive(Default)]
pub struct BitWriter {
    /// The output buffer. Only its first `len` bytes are complete, and the rest is spare capacity.
    bytes: Vec<u8>,
    len: usize,
    /// The `filled` bits that do not yet make a whole byte.
    pending: u64,
    filled: u32,
}

impl BitWriter {
    /// Appends `value`, which must fit in `width` (at most [`MAX_FIELD`]) bits.
    #[inline(always)]
    pub fn put(&mut self, value: u64, width: u32) {
        debug_assert!(width <= MAX_FIELD && value >> width == 0);
        if self.bytes.len() < self.len + 8 {
            self.bytes = grown(std::mem::take(&mut self.bytes));
        }
        let pending = self.pending | value << self.filled;
        let filled = self.filled + width;
        self.bytes[self.len..self.len + 8].copy_from_slice(&pending.to_le_bytes());
        let whole = filled / 8;
        (self.len, self.filled) = (self.len + whole as usize, filled % 8);
        self.pending = pending >> (whole * 4) >> (whole * 4);
    }

    /// Appends `zeros` zero bits and a one.
    #[inline(always)]
    pub fn put_unary(&mut self, mut zeros: u32) {
        while zeros >= 32 {
            self.put(0, 32);
            zeros -= 32;
        }
        self.put(1 << zeros, zeros + 1);
    }

    /// Returns the bytes written, with the last one padded with zero bits.
    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.truncate(self.len);
        if self.filled > 0 {
            self.bytes.push(self.pending as u8);
        }
        self.bytes
    }
}

/// Enlarges the buffer. It is passed by value so that the [`BitWriter`]'s fields can stay in registers.
#[cold]
fn grown(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(2 * bytes.len() + 1024, 0);
    bytes
}

/// Returns at least [`MAX_FIELD`] bits, starting at bit offset `at`. Bits past the end read as zero.
#[inline(always)]
pub fn peek(bytes: &[u8], at: usize) -> u64 {
    let word = match bytes.get(at / 8..at / 8 + 8) {
        Some(word) => u64::from_le_bytes(word.try_into().expect("eight bytes")),
        None => peek_tail(bytes, at / 8),
    };
    word >> (at % 8)
}

#[cold]
fn peek_tail(bytes: &[u8], at: usize) -> u64 {
    bytes.iter().skip(at).rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
}
