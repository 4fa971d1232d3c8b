//! Encodes and decodes sorted lists of integers in Elias-Fano or Rice form (spec/format.md, section 1.1).
//!
//! Each value is split into low bits, which are stored as they are, and high bits, which are stored in unary.
//! Every chunk of 32 values chooses its own split, so the code adapts to the local density of the list. Where
//! the list is dense, the code is a bitmap.

use super::cpu::Cpu;
use super::packed::{BitWriter, peek};
use super::varint::{self, Cursor};
use crate::error::{Error, Result};

/// The number of values that share one width of low bits.
pub const CHUNK: usize = 32;
const MAX_LOW_BITS: u32 = 15;
/// All values are less than this, which keeps the high bits of a chunk within 16 bits.
pub const VALUE_LIMIT: u32 = 1 << 30;

/// Selects what each stored value is relative to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// Relative to the last value of the previous chunk, which allows random access.
    EliasFano,
    /// Relative to the previous value. This is a Rice code, which is about half a bit per value shorter but
    /// must be decoded in order.
    Gaps,
}

/// Returns the prefix sums of `values`.
pub fn running_sum(values: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut sum = 0;
    values
        .map(|value| {
            sum += value;
            sum
        })
        .collect()
}

/// Appends a non-decreasing list. The number of values is not stored, so the caller must record it.
pub fn put(out: &mut Vec<u8>, values: &[u32], form: Form) {
    if values.is_empty() {
        return;
    }
    let [mut widths, mut lows, mut highs]: [BitWriter; 3] = Default::default();
    let mut base = 0;
    let mut gaps = [0; CHUNK];
    for chunk in values.chunks(CHUNK) {
        let len = chunk.len() as u32;
        let last = chunk[chunk.len() - 1];
        gaps.fill(0);
        for ((gap, value), before) in gaps.iter_mut().zip(chunk).zip([base].iter().chain(chunk)) {
            *gap = value - before;
        }
        let zeros = |width: u32| match form {
            Form::EliasFano => (last - base) >> width,
            Form::Gaps => gaps.iter().map(|gap| gap >> width).sum(),
        };
        let estimate = ((last - base) / len).max(1).ilog2().min(MAX_LOW_BITS - 1);
        let width =
            (estimate.saturating_sub(1)..=estimate + 1).min_by_key(|&width| len * width + zeros(width));
        let width = width.expect("the range is not empty");
        widths.put(width.into(), 4);
        for (&value, gap) in chunk.iter().zip(gaps) {
            let (part, zeros) = match form {
                Form::EliasFano => {
                    (value - base, ((value - base) >> width) - ((value - base - gap) >> width))
                }
                Form::Gaps => (gap, gap >> width),
            };
            lows.put(u64::from(part & ((1 << width) - 1)), width);
            highs.put_unary(zeros);
        }
        base = last;
    }
    out.extend(widths.finish());
    out.extend(lows.finish());
    varint::put_bytes(out, &highs.finish());
}

/// The location of an encoded list's chunk widths and low bits.
pub struct ListLayout<'a> {
    widths: &'a [u8],
    /// The byte offset of the low bits in the record.
    pub lows: usize,
}

impl<'a> ListLayout<'a> {
    /// Advances the cursor past a list of `len` values, and decodes its unary high bits into `zeros`.
    ///
    /// Afterwards `zeros[0]` is 0, and `zeros[i + 1]` is the number of zero bits before the one bit of value
    /// `i`, modulo 2^16. `zeros` is padded to cover a whole number of chunks.
    #[inline(always)]
    pub fn read(cursor: &mut Cursor<'a>, len: usize, zeros: &mut Vec<u16>) -> Result<ListLayout<'a>> {
        let parts = ListLayout { widths: cursor.take(len.div_ceil(2 * CHUNK))?, lows: cursor.position() };
        let Some(last) = len.div_ceil(CHUNK).checked_sub(1) else { return Ok(parts) };
        let all = parts.widths.iter().map(|&pair| usize::from((pair & 15) + (pair >> 4))).sum::<usize>();
        let padding = if last % 2 == 0 { parts.width(last + 1) } else { 0 };
        cursor
            .take((CHUNK * (all - padding) - ((last + 1) * CHUNK - len) * parts.width(last)).div_ceil(8))?;
        let highs = cursor.bytes(usize::MAX, "a list's high part")?;
        let (words, tail) = highs.as_chunks::<8>();
        let ones = words.iter().map(|&word| u64::from_le_bytes(word).count_ones() as usize).sum::<usize>()
            + tail.iter().map(|byte| byte.count_ones() as usize).sum::<usize>();
        if ones != len {
            return Err(Error::damaged(format_args!("a list has {ones} values instead of {len}")));
        }
        if zeros.len() <= len + CHUNK {
            zeros.resize(len + CHUNK + 1, 0);
        }
        // SAFETY: `highs` has exactly `len` one bits, as checked above, so `count_zeros_before_ones` needs
        // `len + 8` writable items. `zeros[1..]` has at least `len + 32` after the resize.
        unsafe { count_zeros_before_ones(highs, zeros[1..].as_mut_ptr()) };
        // Repeat the last count, so that the padding values in the last chunk add no high bits.
        let end = zeros[len];
        zeros[len..][..CHUNK].fill(end);
        Ok(parts)
    }

    #[inline(always)]
    pub fn width(&self, chunk: usize) -> usize {
        usize::from(self.widths[chunk / 2] >> (chunk % 2 * 4) & 15)
    }
}

#[cold]
pub fn too_large() -> Error {
    Error::damaged("a value in a list is too large")
}

/// Decodes the list of `len` values at the cursor into `out`. The cursor must be a cursor over `record`, and
/// `zeros` is scratch space.
///
/// The values of a crafted list may be out of order, so callers must check the ones that they use.
#[inline(always)]
pub fn read(
    cpu: Cpu,
    record: &[u8],
    cursor: &mut Cursor,
    form: Form,
    len: usize,
    zeros: &mut Vec<u16>,
    out: &mut Vec<u32>,
) -> Result<()> {
    let parts = ListLayout::read(cursor, len, zeros)?;
    out.resize(len.next_multiple_of(CHUNK), 0);
    let mut base = 0;
    let mut lows = parts.lows;
    for (number, values) in out.as_chunks_mut::<CHUNK>().0.iter_mut().enumerate() {
        let zeros = zeros[number * CHUNK..].first_chunk().expect("the chunks are whole");
        let chunk = EncodedChunk { lows: &record[lows..], zeros, width: parts.width(number), base };
        chunk.decode(cpu, form, values);
        base = values[(len - 1 - number * CHUNK).min(CHUNK - 1)];
        lows += CHUNK / 8 * chunk.width;
        // Checking only the last value is not enough for wide chunks: their sum could wrap around to a small
        // number. Before it does, some value in the chunk must exceed the limit.
        if base >= VALUE_LIMIT
            || (chunk.width > 8
                && values[..len.min((number + 1) * CHUNK) - number * CHUNK]
                    .iter()
                    .any(|&value| value >= VALUE_LIMIT))
        {
            return Err(too_large());
        }
    }
    out.truncate(len);
    Ok(())
}

/// The inputs for decoding one chunk of 32 values.
struct EncodedChunk<'a> {
    lows: &'a [u8],
    zeros: &'a [u16; CHUNK + 1],
    width: usize,
    base: u32,
}

impl EncodedChunk<'_> {
    #[inline(always)]
    fn decode(&self, cpu: Cpu, form: Form, values: &mut [u32; CHUNK]) {
        #[cfg(target_arch = "x86_64")]
        if cpu.is_wide() && self.lows.len() >= 64 {
            // SAFETY: `is_wide` means that the CPU has AVX2, and `lows` has at least 64 bytes, as just
            // checked.
            return unsafe { self.decode_avx2(form, values) };
        }
        let _ = cpu;
        let mut base = self.base;
        let mut zeros = self.zeros[0];
        for (index, value) in values.iter_mut().enumerate() {
            let low = peek(self.lows, index * self.width) as u32 & ((1 << self.width) - 1);
            let high = u32::from(self.zeros[index + 1].wrapping_sub(zeros));
            *value = base.wrapping_add(high << self.width | low);
            if form == Form::Gaps {
                (base, zeros) = (*value, self.zeros[index + 1]);
            }
        }
    }

    /// Decodes the chunk with AVX2, eight values at a time.
    ///
    /// # Safety
    /// The CPU must support AVX2, and `self.lows` must be at least 64 bytes long.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    unsafe fn decode_avx2(&self, form: Form, values: &mut [u32; CHUNK]) {
        use std::arch::x86_64::*;
        /// For each width: a byte shuffle that moves each of eight fields into its own lane, and the right
        /// shift that then aligns each field.
        static SHUFFLES_AND_SHIFTS: [[[u32; 8]; 2]; 16] = {
            let mut table = [[[0; 8]; 2]; 16];
            let mut at = 0;
            while at < 16 * 8 {
                let bit = (at / 8 * (at % 8)) as u32;
                table[at / 8][0][at % 8] = 0x8002_0100 + bit / 8 * 0x01_0101;
                table[at / 8][1][at % 8] = bit % 8;
                at += 1;
            }
            table
        };
        // SAFETY: the caller guarantees AVX2. `part` is at most 3, so every access is in bounds:
        // - Indexing the 16-row table panics unless `width` is at most 15. The last 16-byte load from `lows`
        //   therefore ends at byte 3 * 15 + 16 = 61, and the caller guarantees 64.
        // - The last load from `zeros` reads items 25 to 32, and it has 33.
        // - The last store to `values` writes items 24 to 31, and it has 32.
        // - `bytes` and `shifts` are each exactly one vector long.
        unsafe {
            let [bytes, shifts] = &SHUFFLES_AND_SHIFTS[self.width];
            let bytes = _mm256_loadu_si256(bytes.as_ptr().cast());
            let shifts = _mm256_loadu_si256(shifts.as_ptr().cast());
            let mask = _mm256_set1_epi32((1 << self.width) - 1);
            let width = _mm256_set1_epi32(self.width as i32);
            let mut base = _mm256_set1_epi32(self.base as i32);
            for part in 0..CHUNK / 8 {
                let lows = _mm256_broadcastsi128_si256(_mm_loadu_si128(
                    self.lows.as_ptr().add(part * self.width).cast(),
                ));
                let lows =
                    _mm256_and_si256(_mm256_srlv_epi32(_mm256_shuffle_epi8(lows, bytes), shifts), mask);
                let zeros = self.zeros.as_ptr().add(part * 8);
                let before = match form {
                    Form::EliasFano => _mm_set1_epi16(self.zeros[0] as i16),
                    Form::Gaps => _mm_loadu_si128(zeros.cast()),
                };
                let highs =
                    _mm256_cvtepu16_epi32(_mm_sub_epi16(_mm_loadu_si128(zeros.add(1).cast()), before));
                let mut sums = _mm256_or_si256(_mm256_sllv_epi32(highs, width), lows);
                let mut total = _mm256_setzero_si256();
                if form == Form::Gaps {
                    sums = _mm256_add_epi32(sums, _mm256_slli_si256::<4>(sums));
                    sums = _mm256_add_epi32(sums, _mm256_slli_si256::<8>(sums));
                    let halves = _mm256_shuffle_epi32::<0xff>(sums);
                    sums = _mm256_add_epi32(sums, _mm256_permute2x128_si256::<0x08>(halves, halves));
                    total = _mm256_permutevar8x32_epi32(sums, _mm256_set1_epi32(7));
                }
                _mm256_storeu_si256(values.as_mut_ptr().add(part * 8).cast(), _mm256_add_epi32(sums, base));
                base = _mm256_add_epi32(base, total);
            }
        }
    }
}

/// For each byte value, the number of zero bits below each of its one bits.
static ZEROS_BEFORE: [[u16; 8]; 256] = {
    let mut table = [[0; 8]; 256];
    let mut byte = 0;
    while byte < 256 {
        let mut bit = 0;
        let mut ones = 0;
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

/// For each one bit of `highs`, writes the number of zero bits before it to `out`, modulo 2^16.
///
/// # Safety
/// If `highs` has `n` one bits, `out` must be aligned and valid for writing `n + 8` items.
#[inline(always)]
unsafe fn count_zeros_before_ones(highs: &[u8], mut out: *mut u16) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has SSE2, and each load reads one whole table row. `out` advances by one item
    // for each one bit, so each store of 8 items ends within the `n + 8` that the caller guarantees.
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
            // SAFETY: `out` advances by one item for each one bit, so each store of 8 items ends within the
            // `n + 8` that the caller guarantees.
            unsafe {
                out.cast::<[u16; 8]>().write(ZEROS_BEFORE[usize::from(byte)].map(|n| n.wrapping_add(zeros)));
                out = out.add(byte.count_ones() as usize);
            }
            zeros = zeros.wrapping_add(byte.count_zeros() as u16);
        }
    }
}
