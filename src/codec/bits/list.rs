//! Sorted lists. Each chunk of 32 values has its own split between low and high bits, so the code
//! follows the list's density: where the list is dense it is a bitmap.

use super::cpu::Cpu;
use super::packed::{BitWriter, peek};
use super::varint::{self, Cursor};
use crate::error::{Error, Result};

pub const CHUNK: usize = 32;
const MAX_LOW_BITS: u32 = 15;
/// No value reaches this, which keeps a chunk's high part within 16 bits.
pub const VALUE_LIMIT: u32 = 1 << 30;

/// What the low and high bits of a value are counted from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// From the chunk before, so that any value can be found by itself.
    EliasFano,
    /// From the value before, which is a Rice code and half a bit shorter.
    Gaps,
}

pub fn running_sum(values: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut sum = 0;
    values
        .map(|value| {
            sum += value;
            sum
        })
        .collect()
}

/// Appends a non-decreasing list. Its length is the caller's to record.
pub fn put(out: &mut Vec<u8>, values: &[u32], form: Form) {
    if values.is_empty() {
        return;
    }
    let [mut widths, mut lows, mut highs]: [BitWriter; 3] = Default::default();
    let (mut base, mut gaps) = (0, [0; CHUNK]);
    for chunk in values.chunks(CHUNK) {
        let (len, last) = (chunk.len() as u32, chunk[chunk.len() - 1]);
        gaps.fill(0);
        for ((gap, value), before) in gaps.iter_mut().zip(chunk).zip([base].iter().chain(chunk)) {
            *gap = value - before;
        }
        let zeros = |width: u32| match form {
            Form::EliasFano => (last - base) >> width,
            Form::Gaps => gaps.iter().map(|gap| gap >> width).sum(),
        };
        let near = ((last - base) / len).max(1).ilog2().min(MAX_LOW_BITS - 1);
        let width = (near.saturating_sub(1)..=near + 1).min_by_key(|&width| len * width + zeros(width));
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

/// Where a stored list has its widths and its low bits.
pub struct Parts<'a> {
    widths: &'a [u8],
    /// In bytes from the start of the record.
    pub lows: usize,
}

impl<'a> Parts<'a> {
    /// Passes over a list of `len` values. Then `zeros[i + 1]` is the zero bits before one bit `i` of
    /// the high part, modulo 2^16, and `zeros[0]` is 0. There are whole chunks of them.
    #[inline(always)]
    pub fn read(cursor: &mut Cursor<'a>, len: usize, zeros: &mut Vec<u16>) -> Result<Parts<'a>> {
        let parts = Parts { widths: cursor.take(len.div_ceil(2 * CHUNK))?, lows: cursor.position() };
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
            return Err(Error::damaged(format_args!("a list holds {ones} values, not {len}")));
        }
        if zeros.len() <= len + CHUNK {
            zeros.resize(len + CHUNK + 1, 0);
        }
        // SAFETY: `highs` has `len` one bits, and there are 32 slots more than that.
        unsafe { spread(highs, zeros[1..].as_mut_ptr()) };
        // The rest of the last chunk then adds no high bits.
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
    Error::damaged("a list holds too large a value")
}

/// Replaces `out` with the `len` values at the cursor, which must run over `record`. A crafted list
/// need not be sorted, so callers check the values that they use.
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
    let parts = Parts::read(cursor, len, zeros)?;
    out.resize(len.next_multiple_of(CHUNK), 0);
    let (mut base, mut lows) = (0, parts.lows);
    for (number, values) in out.as_chunks_mut::<CHUNK>().0.iter_mut().enumerate() {
        let zeros = zeros[number * CHUNK..].first_chunk().expect("the chunks are whole");
        let chunk = Chunk { lows: &record[lows..], zeros, width: parts.width(number), base };
        chunk.decode(cpu, form, values);
        base = values[(len - 1 - number * CHUNK).min(CHUNK - 1)];
        lows += CHUNK / 8 * chunk.width;
        // The sum of a chunk's gaps could wrap around, but not without one that is too large.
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

struct Chunk<'a> {
    lows: &'a [u8],
    zeros: &'a [u16; CHUNK + 1],
    width: usize,
    base: u32,
}

impl Chunk<'_> {
    #[inline(always)]
    fn decode(&self, cpu: Cpu, form: Form, values: &mut [u32; CHUNK]) {
        #[cfg(target_arch = "x86_64")]
        if cpu.is_wide() && self.lows.len() >= 64 {
            // SAFETY: the processor has AVX2, and there are 64 bytes of `lows`.
            return unsafe { self.decode_wide(form, values) };
        }
        let _ = cpu;
        let (mut base, mut zeros) = (self.base, self.zeros[0]);
        for (index, value) in values.iter_mut().enumerate() {
            let low = peek(self.lows, index * self.width) as u32 & ((1 << self.width) - 1);
            let high = u32::from(self.zeros[index + 1].wrapping_sub(zeros));
            *value = base.wrapping_add(high << self.width | low);
            if form == Form::Gaps {
                (base, zeros) = (*value, self.zeros[index + 1]);
            }
        }
    }

    /// # Safety
    /// The processor must have AVX2, and `lows` must hold 64 bytes.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    unsafe fn decode_wide(&self, form: Form, values: &mut [u32; CHUNK]) {
        use std::arch::x86_64::*;
        /// For each width, the bytes that hold each of eight fields, and how far in it starts.
        static PLACES: [[[u32; 8]; 2]; 16] = {
            let (mut table, mut at) = ([[[0; 8]; 2]; 16], 0);
            while at < 16 * 8 {
                let bit = (at / 8 * (at % 8)) as u32;
                table[at / 8][0][at % 8] = 0x8002_0100 + bit / 8 * 0x01_0101;
                table[at / 8][1][at % 8] = bit % 8;
                at += 1;
            }
            table
        };
        // SAFETY: eight fields take `width` bytes, at most 15, so the last load ends within 61 bytes.
        // The other loads and stores are of eight items, which start at or before the 25th.
        unsafe {
            let [bytes, shifts] = &PLACES[self.width];
            let (bytes, shifts) =
                (_mm256_loadu_si256(bytes.as_ptr().cast()), _mm256_loadu_si256(shifts.as_ptr().cast()));
            let (mask, width) =
                (_mm256_set1_epi32((1 << self.width) - 1), _mm256_set1_epi32(self.width as i32));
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
