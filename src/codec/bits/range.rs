//! A range coder with 64 bits of state that reads and writes 32 bits at a time.

/// The frequencies of a table sum to at most 2^TOTAL_BITS.
pub const TOTAL_BITS: u32 = 15;

/// A range encoder. Each symbol narrows an interval in proportion to its probability, and the output is a
/// number inside the final interval.
pub struct Encoder {
    low: u64,
    range: u64,
    bytes: Vec<u8>,
}

impl Default for Encoder {
    fn default() -> Encoder {
        Encoder { low: 0, range: u64::MAX, bytes: Vec::new() }
    }
}

impl Encoder {
    /// Encodes the symbol whose cumulative frequencies are `start..end`, out of 2^`TOTAL_BITS`. The range
    /// must not be empty.
    #[inline]
    pub fn share(&mut self, start: u32, end: u32) {
        debug_assert!(start < end && end <= 1 << TOTAL_BITS);
        self.narrow(self.range >> TOTAL_BITS, start, end - start);
    }

    /// Encodes one of `count` equally likely values.
    #[inline]
    pub fn uniform(&mut self, value: u32, count: u32) {
        debug_assert!(value < count);
        self.narrow(self.range / u64::from(count), value, 1);
    }

    #[inline]
    fn narrow(&mut self, unit: u64, start: u32, size: u32) {
        self.advance(unit * u64::from(start));
        self.range = unit * u64::from(size);
        if self.range >> 32 == 0 {
            self.bytes.extend(((self.low >> 32) as u32).to_be_bytes());
            self.low <<= 32;
            self.range <<= 32;
        }
    }

    #[inline]
    fn advance(&mut self, by: u64) {
        let mut carry;
        (self.low, carry) = self.low.overflowing_add(by);
        for byte in self.bytes.iter_mut().rev() {
            if !carry {
                break;
            }
            (*byte, carry) = byte.overflowing_add(1);
        }
    }

    /// Returns the encoded bytes. The last 32 bits of the number are zero and are left out, because the
    /// decoder reads zeros past the end.
    pub fn finish(mut self) -> Vec<u8> {
        self.advance(u64::from(u32::MAX));
        self.bytes.extend(((self.low >> 32) as u32).to_be_bytes());
        self.bytes
    }
}

/// Decodes the output of an [`Encoder`]. Invalid input can give out-of-range values, but never causes a
/// panic.
pub struct Decoder<'a> {
    /// The encoded number minus the lower end of the current interval.
    code: u64,
    range: u64,
    bytes: &'a [u8],
    at: usize,
}

/// A saved position of a [`Decoder`], which does not borrow its input. [`Decoder::resume`] continues from it.
#[derive(Clone, Copy)]
pub struct State(u64, u64, usize);

impl<'a> Decoder<'a> {
    pub fn new(bytes: &'a [u8]) -> Decoder<'a> {
        let mut decoder = Decoder { code: 0, range: u64::MAX, bytes, at: 0 };
        for _ in 0..2 {
            decoder.code = decoder.code << 32 | decoder.next_word();
            decoder.at += 4;
        }
        decoder
    }

    #[inline(always)]
    pub fn resume(bytes: &'a [u8], State(code, range, at): State) -> Decoder<'a> {
        Decoder { code, range, bytes, at }
    }

    #[inline(always)]
    pub fn state(&self) -> State {
        State(self.code, self.range, self.at)
    }

    #[inline(always)]
    fn next_word(&self) -> u64 {
        let word = self.bytes.get(self.at..self.at + 4).and_then(|word| word.try_into().ok());
        word.map_or(0, u32::from_be_bytes).into()
    }

    /// Returns a value within the next symbol's range of cumulative frequencies. The caller finds that
    /// symbol, and then passes its range to [`Decoder::take`].
    #[inline(always)]
    pub fn point(&self) -> u64 {
        self.code / (self.range >> TOTAL_BITS)
    }

    /// Consumes the symbol whose cumulative frequencies are `start..end`. That range must contain the result
    /// of [`Decoder::point`].
    #[inline(always)]
    pub fn take(&mut self, start: u32, end: u32) {
        self.narrow(self.range >> TOTAL_BITS, start, end - start);
    }

    /// Decodes one of `count` equally likely values, or returns `None` if the input is invalid.
    #[inline(always)]
    pub fn uniform(&mut self, count: u32) -> Option<u32> {
        let unit = self.range.checked_div(count.into())?;
        let value = u32::try_from(self.code / unit).ok().filter(|&value| value < count)?;
        self.narrow(unit, value, 1);
        Some(value)
    }

    #[inline(always)]
    fn narrow(&mut self, unit: u64, start: u32, size: u32) {
        let code = self.code - unit * u64::from(start);
        let range = unit * u64::from(size);
        // This is branchless because a refill happens about once in six symbols, which is unpredictable.
        let refill = range >> 32 == 0;
        self.code = std::hint::select_unpredictable(refill, code << 32 | self.next_word(), code);
        self.range = std::hint::select_unpredictable(refill, range << 32, range);
        self.at += 4 * refill as usize;
    }

    /// Returns whether the input has been consumed exactly.
    #[inline(always)]
    pub fn is_finished(&self) -> bool {
        self.at == self.bytes.len() + 4
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    const TOTAL: u32 = 1 << TOTAL_BITS;

    proptest! {
            #[test]
            fn any_symbols_round_trip_within_five_bytes_of_their_entropy(
                symbols in vec((0..TOTAL, 1..=TOTAL, any::<u32>(), 0u32..32, any::<bool>()), 0..300),
            ) {
                // Symbols at the top of the interval cause long carry chains.
                let symbols: Vec<_> = symbols.into_iter().map(|(start, size, value, bits, top)| {
                    let end = if top { TOTAL } else { TOTAL.min(start + size) };
                    let count = (1 << bits) + bits;
                    (start, end, if top { count - 1 } else { value % count }, count)
                }).collect();
                let mut encoder = Encoder::default();
    let mut bits = 0.0;
                for &(start, end, value, count) in &symbols {
                    encoder.share(start, end);
                    encoder.uniform(value, count);
                    bits += (f64::from(TOTAL) / f64::from(end - start) * f64::from(count)).log2();
                }
                let bytes = encoder.finish();
                prop_assert!(bytes.len() as f64 <= bits / 8.0 + 5.0);
                let mut decoder = Decoder::new(&bytes);
                for &(start, end, value, count) in &symbols {
                    prop_assert!((start..end).contains(&(decoder.point() as u32)));
                    decoder.take(start, end);
                    prop_assert_eq!(decoder.uniform(count), Some(value));
                }
                prop_assert!(decoder.is_finished());
            }
        }

    #[test]
    fn input_outside_every_symbol_range_is_rejected() {
        let mut decoder = Decoder::new(&[0xff; 8]);
        assert!(decoder.point() >= TOTAL.into());
        assert_eq!(decoder.uniform(3), None);
        assert_eq!(Decoder::new(&[]).uniform(0), None);
    }
}
