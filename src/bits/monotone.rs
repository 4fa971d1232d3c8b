//! Sorted lists in Elias-Fano form. Each chunk of 32 values has its own split between low and high
//! bits, so the code follows the list's density: where the list is dense it is a bitmap.

use super::packed::{BitWriter, peek};
use super::varint::{self, Cursor};
use crate::error::{Error, Result};

const CHUNK: usize = 32;
const MAX_LOW_BITS: u32 = 15;
/// No value reaches this, which keeps a chunk's high part within 16 bits.
pub const VALUE_LIMIT: u32 = 1 << 30;

/// Appends a non-decreasing list. Its length is the caller's to record.
pub fn put(out: &mut Vec<u8>, values: &[u32]) {
    if values.is_empty() {
        return;
    }
    let (mut widths, mut lows, mut highs) =
        (BitWriter::default(), BitWriter::default(), BitWriter::default());
    let mut base = 0;
    for chunk in values.chunks(CHUNK) {
        let last = chunk[chunk.len() - 1];
        let width = (0..=MAX_LOW_BITS)
            .min_by_key(|&width| chunk.len() as u32 * width + ((last - base) >> width))
            .expect("the range is not empty");
        widths.put(width.into(), 4);
        let mut previous = 0;
        for &value in chunk {
            let high = (value - base) >> width;
            lows.put(u64::from((value - base) & ((1 << width) - 1)), width);
            highs.put_unary(high - previous);
            previous = high;
        }
        base = last;
    }
    out.extend(widths.finish());
    out.extend(lows.finish());
    varint::put_bytes(out, &highs.finish());
}

/// For each byte, how many zero bits precede each of its one bits.
static ZEROS_BEFORE: [[u16; 8]; 256] = {
    let mut table = [[0; 8]; 256];
    let mut byte = 0;
    while byte < 256 {
        let (mut bit, mut ones) = (0, 0);
        while bit < 8 {
            if byte >> bit & 1 == 1 {
                table[byte][ones] = (bit - ones) as u16;
                ones += 1;
            }
            bit += 1;
        }
        byte += 1;
    }
    table
};

/// Writes, for each one bit of `highs`, the number of zero bits before it.
///
/// # Safety
/// `out` must have room for eight numbers more than there are one bits.
#[inline(always)]
unsafe fn spread(highs: &[u8], mut out: *mut u16) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64, and each store starts at the count of one bits so far.
    unsafe {
        use std::arch::x86_64::*;
        static ZEROS_IN: [[u16; 8]; 9] =
            [[8; 8], [7; 8], [6; 8], [5; 8], [4; 8], [3; 8], [2; 8], [1; 8], [0; 8]];
        let load = |row: &[u16; 8]| _mm_loadu_si128(row.as_ptr().cast());
        let mut zeros = _mm_setzero_si128();
        for &byte in highs {
            let ones = byte.count_ones() as usize;
            _mm_storeu_si128(out.cast(), _mm_add_epi16(zeros, load(&ZEROS_BEFORE[usize::from(byte)])));
            zeros = _mm_add_epi16(zeros, load(&ZEROS_IN[ones]));
            out = out.add(ones);
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    {
        let mut zeros = 0u16;
        for &byte in highs {
            // SAFETY: each store starts at the count of one bits so far.
            unsafe {
                out.cast::<[u16; 8]>().write(ZEROS_BEFORE[usize::from(byte)].map(|n| n.wrapping_add(zeros)));
                out = out.add(byte.count_ones() as usize);
            }
            zeros = zeros.wrapping_add(byte.count_zeros() as u16);
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Chunk {
    base: u32,
    /// Where the chunk's low bits start, in bits from the start of the record.
    lows: u32,
    zeros: u16,
    width: u8,
}

/// A list opened for reading. It keeps its buffers from one list to the next.
///
/// The low bits stay in the record, which every call takes again. A crafted list need not be
/// sorted, so callers check the values that they use.
#[derive(Default)]
pub struct Monotone {
    len: usize,
    /// Zero bits before each one bit of the high part, modulo 2^16.
    zeros: Vec<u16>,
    chunks: Vec<Chunk>,
}

impl Monotone {
    /// Opens the list of `len` values at the cursor, which must run over `record`.
    #[inline(always)]
    pub fn open(&mut self, record: &[u8], cursor: &mut Cursor, len: usize) -> Result<()> {
        self.len = 0;
        if len == 0 {
            self.chunks.clear();
            return Ok(());
        }
        let widths = cursor.take(len.div_ceil(2 * CHUNK))?;
        let width = |chunk: usize| usize::from(widths[chunk / 2] >> (chunk % 2 * 4) & 15);
        let chunks = len.div_ceil(CHUNK);
        let all = widths.iter().map(|&pair| usize::from((pair & 15) + (pair >> 4))).sum::<usize>();
        let padding = if chunks % 2 == 1 { width(chunks) } else { 0 };
        let low_bits = CHUNK * (all - padding) - (chunks * CHUNK - len) * width(chunks - 1);
        let mut lows = cursor.position() * 8;
        cursor.take(low_bits.div_ceil(8))?;
        // Chunks address their low bits in 32 bits.
        if cursor.position() >= 1 << 29 {
            return Err(Error::damaged("a list is too long"));
        }
        self.count_zeros(cursor.bytes(usize::MAX, "a list's high part")?, len)?;

        let (mut base, mut zeros) = (0u64, 0u16);
        self.chunks.resize(chunks, Chunk::default());
        for (number, (chunk, high)) in
            self.chunks.iter_mut().zip(self.zeros.as_chunks::<CHUNK>().0).enumerate()
        {
            let width = width(number);
            *chunk = Chunk { base: base as u32, lows: lows as u32, zeros, width: width as u8 };
            let last = (len - 1 - number * CHUNK).min(CHUNK - 1);
            let low = peek(record, lows + last * width) & ((1 << width) - 1);
            base += u64::from(high[last].wrapping_sub(zeros)) << width | low;
            (zeros, lows) = (high[last], lows + CHUNK * width);
        }
        if base >= VALUE_LIMIT.into() {
            return Err(Error::damaged("a list holds too large a value"));
        }
        self.len = len;
        Ok(())
    }

    #[inline(always)]
    fn count_zeros(&mut self, highs: &[u8], len: usize) -> Result<()> {
        let (words, tail) = highs.as_chunks::<8>();
        let ones = words.iter().map(|&word| u64::from_le_bytes(word).count_ones() as usize).sum::<usize>()
            + tail.iter().map(|byte| byte.count_ones() as usize).sum::<usize>();
        if ones != len {
            return Err(Error::damaged(format_args!("a list holds {ones} values, not {len}")));
        }
        // The slack takes the last byte's eight slots, and lets `decode` work on whole chunks.
        if self.zeros.len() < len + CHUNK {
            self.zeros.resize(len + CHUNK, 0);
        }
        // SAFETY: `highs` has `len` one bits, and there are 32 slots more than that.
        unsafe { spread(highs, self.zeros.as_mut_ptr()) };
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Value number `index`, which must be below the length.
    #[inline(always)]
    pub fn get(&self, record: &[u8], index: usize) -> u32 {
        self.over(record).get(index)
    }

    /// The list with its record, for a loop to keep in registers.
    #[inline(always)]
    pub fn over<'a>(&'a self, record: &'a [u8]) -> Values<'a> {
        Values { record, zeros: &self.zeros, chunks: &self.chunks }
    }

    /// Replaces the contents of `out` with all the values.
    #[inline(always)]
    pub fn decode(&self, record: &[u8], out: &mut Vec<u32>) {
        out.resize(self.chunks.len() * CHUNK, 0);
        let zeros = self.zeros.as_chunks::<CHUNK>().0;
        for ((chunk, zeros), values) in self.chunks.iter().zip(zeros).zip(out.as_chunks_mut::<CHUNK>().0) {
            let width = usize::from(chunk.width);
            // A chunk starts on a byte and four values start on a nibble, so one load has all four.
            for (i, lows) in values.as_chunks_mut::<4>().0.iter_mut().enumerate() {
                let word = peek(record, chunk.lows as usize + i * 4 * width);
                *lows = std::array::from_fn(|k| (word >> (k * width)) as u32);
            }
            for (value, &zeros) in values.iter_mut().zip(zeros) {
                let high = u32::from(zeros.wrapping_sub(chunk.zeros));
                *value = chunk.base + (high << width | *value & ((1 << width) - 1));
            }
        }
        out.truncate(self.len);
    }

    /// How many values are below `bound`.
    pub fn rank(&self, record: &[u8], bound: u32) -> usize {
        let (mut low, mut high) = (0, self.len);
        while low < high {
            let middle = (low + high) / 2;
            if self.get(record, middle) < bound {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }
}

/// See [`Monotone::over`].
#[derive(Clone, Copy)]
pub struct Values<'a> {
    record: &'a [u8],
    zeros: &'a [u16],
    chunks: &'a [Chunk],
}

impl Values<'_> {
    /// Value number `index`, which must be below the length.
    #[inline(always)]
    pub fn get(self, index: usize) -> u32 {
        let chunk = self.chunks[index / CHUNK];
        let width = usize::from(chunk.width);
        let low = peek(self.record, chunk.lows as usize + index % CHUNK * width) as u32 & ((1 << width) - 1);
        chunk.base + (u32::from(self.zeros[index].wrapping_sub(chunk.zeros)) << width | low)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_of_any_density_read_back_singly_and_whole() {
        let mut rng = fastrand::Rng::with_seed(2);
        let (mut list, mut all) = (Monotone::default(), Vec::new());
        for len in (0..100).chain([1000, 70_000]) {
            let gap = (1 << rng.u32(..28)).min(VALUE_LIMIT / (len + 1));
            let mut value = 0;
            let values: Vec<u32> = (0..len)
                .map(|i| {
                    value += rng.u32(..=gap >> (i / 50 % 3 * 4));
                    value
                })
                .collect();
            let mut record = vec![0xff];
            put(&mut record, &values);
            let mut cursor = Cursor::new(&record);
            cursor.byte().unwrap();
            list.open(&record, &mut cursor, values.len()).unwrap();
            cursor.end().unwrap();
            list.decode(&record, &mut all);
            assert_eq!(all, values);
            assert!(values.iter().enumerate().all(|(i, &value)| list.get(&record, i) == value));
            assert_eq!(list.rank(&record, value / 2), values.partition_point(|&v| v < value / 2));
        }
    }
}
