//! A range coder with 64 bits of state, which moves 32 bits at a time.

/// The frequencies of a table sum to at most 2^TOTAL_BITS.
pub const TOTAL_BITS: u32 = 15;

/// Narrows an interval by each symbol's share, and writes the digits of a number inside it.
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
    /// Codes the symbol that holds `start..end`, not empty, of 2^TOTAL_BITS.
    #[inline]
    pub fn share(&mut self, start: u32, end: u32) {
        debug_assert!(start < end && end <= 1 << TOTAL_BITS);
        self.narrow(self.range >> TOTAL_BITS, start, end - start);
    }

    /// Codes one of `count` equally likely values.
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

    /// The coded bytes. The decoder supplies the zeros that end the number.
    pub fn finish(mut self) -> Vec<u8> {
        self.advance(u64::from(u32::MAX));
        self.bytes.extend(((self.low >> 32) as u32).to_be_bytes());
        self.bytes
    }
}

/// Reads what an [`Encoder`] wrote. Other bytes give values that may be out of range, but no panic.
pub struct Decoder<'a> {
    /// The coded number, less the interval's lower end.
    code: u64,
    range: u64,
    bytes: &'a [u8],
    at: usize,
}

/// Where a [`Decoder`] stands, apart from its bytes.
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

    /// A point in the next symbol's share. [`Decoder::take`] must follow, with that share.
    #[inline(always)]
    pub fn point(&self) -> u64 {
        self.code / (self.range >> TOTAL_BITS)
    }

    /// Moves past the symbol that holds `start..end`, which must contain the point.
    #[inline(always)]
    pub fn take(&mut self, start: u32, end: u32) {
        self.narrow(self.range >> TOTAL_BITS, start, end - start);
    }

    /// One of `count` equally likely values, or `None` if the bytes code none of them.
    #[inline(always)]
    pub fn uniform(&mut self, count: u32) -> Option<u32> {
        let unit = self.range.checked_div(count.into())?;
        let value = u32::try_from(self.code / unit).ok().filter(|&value| value < count)?;
        self.narrow(unit, value, 1);
        Some(value)
    }

    #[inline(always)]
    fn narrow(&mut self, unit: u64, start: u32, size: u32) {
        let (code, range) = (self.code - unit * u64::from(start), unit * u64::from(size));
        // A branch here would be taken about once in six symbols, at random.
        let refill = range >> 32 == 0;
        self.code = std::hint::select_unpredictable(refill, code << 32 | self.next_word(), code);
        self.range = std::hint::select_unpredictable(refill, range << 32, range);
        self.at += 4 * refill as usize;
    }

    /// Whether the symbols read so far are all that the bytes hold.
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
        fn any_mix_of_symbols_round_trips_in_little_more_than_its_information(
            symbols in vec((0..TOTAL, 1..=TOTAL, any::<u32>(), 0u32..32, any::<bool>()), 0..300),
        ) {
            // Shares at the top of the interval make long carries.
            let symbols: Vec<_> = symbols.into_iter().map(|(start, size, value, bits, top)| {
                let end = if top { TOTAL } else { TOTAL.min(start + size) };
                let count = (1 << bits) + bits;
                (start, end, if top { count - 1 } else { value % count }, count)
            }).collect();
            let (mut encoder, mut bits) = (Encoder::default(), 0.0);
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
    fn bytes_above_every_share_decode_to_nothing() {
        let mut decoder = Decoder::new(&[0xff; 8]);
        assert!(decoder.point() >= TOTAL.into());
        assert_eq!(decoder.uniform(3), None);
        assert_eq!(Decoder::new(&[]).uniform(0), None);
    }
}
