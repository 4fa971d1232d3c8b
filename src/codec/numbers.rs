//! Delta coding of the time stamps and counters in a text.
//!
//! A grammar cannot learn a number that occurs only once, but its difference from the previous number often
//! repeats. Numbers are grouped into *fields* by the bytes that precede them. In the chosen fields, each
//! number is replaced by that delta, written with the same number of digits, so that no other byte moves.

use super::bits::zstd;

/// Deltas restart at each multiple of this offset, so that a read need not start further back.
pub const WINDOW: usize = 4096;
/// Longer runs of digits are left as they are.
pub const MAX_DIGITS: usize = 18;
/// Fields are chosen from this many samples of [`PROBE_LEN`] bytes.
const PROBES: usize = 4;
const PROBE_LEN: usize = 32 << 10;
/// A block with less than one delta in this many bytes is left unchanged.
const MAX_SPACING: usize = 512;

/// Delta coding must save this fraction of the compressed sample.
const MIN_GAIN_FRACTION: usize = 8;

/// A set of the 256 fields.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Fields([u64; 4]);

/// A run of digits.
struct Number {
    at: usize,
    len: usize,
    field: u8,
}

impl Number {
    fn modulus(&self) -> u64 {
        const POWERS: [u64; MAX_DIGITS + 1] = {
            let (mut powers, mut len) = ([1; MAX_DIGITS + 1], 1);
            while len <= MAX_DIGITS {
                powers[len] = powers[len - 1] * 10;
                len += 1;
            }
            powers
        };
        POWERS[self.len]
    }

    fn get(&self, text: &[u8]) -> u64 {
        text[self.at..][..self.len].iter().fold(0, |value, digit| value * 10 + u64::from(digit - b'0'))
    }

    /// Writes the last digits of `value`.
    fn set(&self, text: &mut [u8], mut value: u64) {
        for digit in text[self.at..][..self.len].iter_mut().rev() {
            *digit = b'0' + (value % 10) as u8;
            value /= 10;
        }
    }

    /// `value - before`, modulo the power of ten that fits this number's digits.
    fn delta(&self, before: u64, value: u64) -> u64 {
        (value + 10u64.pow(MAX_DIGITS as u32) - before) % self.modulus()
    }
}

/// Calls `each` for the numbers of one window, in order. It may change their digits.
#[inline(always)]
fn each_number(window: &mut [u8], mut each: impl FnMut(&mut [u8], Number)) {
    let mut digits = [0u64; WINDOW / 64 + 1];
    for (bits, bytes) in digits.iter_mut().zip(window.chunks(64)) {
        *bits = digit_bits(bytes);
    }
    let mut carry = 0;
    for word in 0..window.len().div_ceil(64) {
        let mut starts = digits[word] & !(digits[word] << 1 | carry);
        carry = digits[word] >> 63;
        while starts != 0 {
            let (bit, at) = (starts.trailing_zeros(), word * 64 + starts.trailing_zeros() as usize);
            starts &= starts - 1;
            let len = (((u128::from(digits[word + 1]) << 64 | u128::from(digits[word])) >> bit) as u64)
                .trailing_ones();
            if at >= 4 && len as usize <= MAX_DIGITS {
                let before = u32::from_le_bytes(*window[at - 4..at].first_chunk().expect("four bytes"));
                let context = before & !((digit_marks(before.into()) >> 7) as u32 * 15);
                let field = (context.wrapping_add(len << 24).wrapping_mul(0x9e37_79b1) >> 24) as u8;
                each(window, Number { at, len: len as usize, field });
            }
        }
    }
}

/// The top bit of each byte that is a digit.
#[inline(always)]
fn digit_marks(bytes: u64) -> u64 {
    const ONES: u64 = u64::MAX / 255;
    // A byte is below 10 if the top bit is clear both in it and in its sum with 118.
    let values = bytes ^ (ONES * 0x30);
    !(values | ((values & (ONES * 0x7f)) + ONES * 118)) & (ONES * 0x80)
}

/// Bit `i` says whether byte `i` of at most 64 is a digit.
#[inline(always)]
fn digit_bits(bytes: &[u8]) -> u64 {
    let (words, tail) = bytes.as_chunks::<8>();
    let mut bits = tail.iter().rev().fold(0, |bits, byte| bits << 1 | u64::from(byte.is_ascii_digit()));
    for &word in words.iter().rev() {
        bits = bits << 8
            | (digit_marks(u64::from_le_bytes(word)) >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    }
    bits
}

impl Fields {
    pub fn from_list(fields: &[u8]) -> Fields {
        let mut set = Fields::default();
        for &field in fields {
            set.0[usize::from(field / 64)] |= 1 << (field % 64);
        }
        set
    }

    pub fn list(&self) -> Vec<u8> {
        (0..=255).filter(|&field| self.has(field)).collect()
    }

    pub fn is_empty(&self) -> bool {
        *self == Fields::default()
    }

    #[inline(always)]
    fn has(&self, field: u8) -> bool {
        self.0[usize::from(field / 64)] >> (field % 64) & 1 == 1
    }

    /// Chooses the fields that have at most half as many distinct deltas as distinct values. It chooses none
    /// unless delta coding makes a sample of `texts` an eighth smaller under zstd.
    pub fn choose(texts: &[&[u8]]) -> Fields {
        let probes = texts.iter().step_by(texts.len().div_ceil(PROBES).max(1));
        let mut probe: Vec<u8> =
            probes.flat_map(|text| &text[..text.len().min(PROBE_LEN) / WINDOW * WINDOW]).copied().collect();
        let mut seen = vec![(Vec::new(), Vec::new()); 256];
        for window in probe.chunks_mut(WINDOW) {
            let mut last = [None; 256];
            each_number(window, |window, number| {
                let (value, (values, deltas)) = (number.get(window), &mut seen[usize::from(number.field)]);
                if let Some(before) = last[usize::from(number.field)].replace(value) {
                    values.push(value);
                    deltas.push(number.delta(before, value));
                }
            });
        }
        let distinct = |numbers: &mut Vec<u64>| {
            numbers.sort_unstable();
            numbers.chunk_by(|a, b| a == b).count()
        };
        let mut pays = |field: &u8| {
            let (values, deltas) = &mut seen[usize::from(*field)];
            values.len() * MAX_SPACING * 2 >= probe.len().max(1) && 2 * distinct(deltas) <= distinct(values)
        };
        let fields = Fields::from_list(&(0..=255).filter(&mut pays).collect::<Vec<_>>());
        let Some(coded) = fields.to_deltas(&probe) else { return Fields::default() };
        // Undoing deltas slows every read, so a small gain is not worth having.
        let [plain, coded] = [probe, coded].map(|text| zstd::compress(&text, 1).len());
        if coded < plain - plain / MIN_GAIN_FRACTION { fields } else { Fields::default() }
    }

    /// Returns the text with the numbers of these fields delta-coded, or `None` if it has too few of them.
    pub fn to_deltas(self, text: &[u8]) -> Option<Vec<u8>> {
        if self.is_empty() {
            return None;
        }
        let (mut text, mut count) = (text.to_vec(), 0);
        for window in text.chunks_mut(WINDOW) {
            let mut last = [0; 256];
            each_number(window, |window, number| {
                if self.has(number.field) {
                    let value = number.get(window);
                    number.set(
                        window,
                        number.delta(std::mem::replace(&mut last[usize::from(number.field)], value), value),
                    );
                    count += 1;
                }
            });
        }
        (count * MAX_SPACING > text.len()).then_some(text)
    }

    /// Turns deltas back into numbers. `text` must start where a window does. If it ends inside a window, its
    /// last `MAX_DIGITS + 1` bytes may be wrong.
    pub fn restore(&self, text: &mut [u8]) {
        if self.is_empty() {
            return;
        }
        for window in text.chunks_mut(WINDOW) {
            let mut last = [0; 256];
            each_number(window, |window, number| {
                if self.has(number.field) {
                    let (last, modulus) = (&mut last[usize::from(number.field)], number.modulus());
                    *last += number.get(window);
                    if *last >= modulus {
                        *last %= modulus;
                    }
                    number.set(window, *last);
                }
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_are_delta_coded_and_any_digits_are_restored() {
        let mut rng = fastrand::Rng::with_seed(14);
        let log: String =
            (0..3000).map(|line| format!("id={} from {}\n", 99_000 + 7 * line, rng.u8(..))).collect();
        let fields = Fields::choose(&[log.as_bytes()]);
        let coded = String::from_utf8(fields.to_deltas(log.as_bytes()).unwrap()).unwrap();
        assert!(coded.matches("00007 from").count() > 2900);

        let text: Vec<u8> =
            (0..20_000).map(|at| b"09185/:\xb5"[rng.usize(..if at % 900 < 40 { 5 } else { 8 })]).collect();
        let all = Fields([u64::MAX; 4]);
        let mut back = all.to_deltas(&text).unwrap();
        assert!(back != text && Fields::choose(&[&text]).is_empty());
        all.restore(&mut back);
        assert!(back == text);
    }
}
