//! Packs fixed-length codewords from an alphabet whose size need not be a power of two.
//!
//! Up to six codewords share one bit field, as the leading digits of a fraction in base `radix`. With an
//! alphabet of 9,000 symbols, a codeword then costs 13.25 bits instead of 14. Extracting the next digit takes
//! one multiplication.

use super::packed::{BitWriter, MAX_FIELD, peek};
use crate::error::{Error, Result};

/// The maximum number of codewords in one bit field.
pub const MAX_GROUP: usize = 6;
/// The least common multiple of all group sizes, 1 to 6.
pub const GROUP_LCM: usize = 60;

/// How codewords are packed: `group` digits of base `radix` in each field of `bits` bits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Radix {
    radix: u64,
    group: usize,
    bits: u32,
    /// `powers[i]` is `radix` to the power `i`. Multiplying a fraction by it drops the first `i` digits.
    powers: [u64; MAX_GROUP.next_power_of_two()],
    /// 2^33 / `group`, rounded up, which turns a division by `group` into a multiplication.
    reciprocal: u64,
}

impl Radix {
    /// Returns the packing with these parameters, or an error if they are out of range or need a field of
    /// more than 57 bits.
    pub fn new(radix: u32, group: usize) -> Result<Radix> {
        let values = u128::from(radix).saturating_pow(group.min(MAX_GROUP) as u32);
        if radix < 2 || !(1..=MAX_GROUP).contains(&group) || values > 1 << MAX_FIELD {
            return Err(Error::damaged(format_args!(
                "invalid codeword packing: radix {radix}, group size {group}"
            )));
        }
        let radix = u64::from(radix);
        Ok(Radix {
            radix,
            group,
            bits: values.next_power_of_two().ilog2(),
            powers: std::array::from_fn(|i| radix.wrapping_pow(i as u32)),
            reciprocal: (1u64 << 33).div_ceil(group as u64),
        })
    }

    /// Returns the packing with the fewest bits per codeword for an alphabet of this size.
    pub fn densest(alphabet: u32) -> Radix {
        (1..=MAX_GROUP)
            .rev()
            .filter_map(|group| Radix::new(alphabet.max(2), group).ok())
            .min_by_key(|packing| packing.bits as usize * GROUP_LCM / packing.group)
            .expect("any 32-bit radix fits a field of its own")
    }

    pub fn radix(&self) -> u32 {
        self.radix as u32
    }

    pub fn group(&self) -> usize {
        self.group
    }

    /// Returns the length of one codeword in bits, which can be fractional.
    pub fn bits_per_codeword(&self) -> f64 {
        f64::from(self.bits) / self.group as f64
    }

    /// Returns the number of bytes that `count` packed codewords take.
    pub fn size(&self, count: usize) -> usize {
        (count.div_ceil(self.group) * self.bits as usize).div_ceil(8)
    }

    pub fn pack(&self, codewords: &[u32]) -> Vec<u8> {
        let values = self.radix.pow(self.group as u32);
        // Each field is `value * 2^bits / values`, rounded up. This fixed-point reciprocal replaces the
        // division with a multiplication.
        let inverse = ((1u128 << (self.bits + 63)) / u128::from(values)).min(u64::MAX.into()) as u64;
        let mut out = BitWriter::default();
        for digits in codewords.chunks(self.group) {
            let value = digits.iter().fold(0, |value, &digit| value * self.radix + u64::from(digit));
            let value = value * self.powers[self.group - digits.len()];
            let field = ((u128::from(value) * u128::from(inverse)) >> 63) as u64;
            // The estimate is at most 2 too low, so the remainder fits in 64 bits and gives the correction.
            let remainder = (value << self.bits).wrapping_sub(field.wrapping_mul(values));
            out.put(field + u64::from(remainder > 0) + u64::from(remainder > values), self.bits);
        }
        out.finish()
    }

    #[inline(always)]
    fn fraction(&self, bytes: &[u8], field: usize) -> u64 {
        peek(bytes, field * self.bits as usize) << (64 - self.bits)
    }

    /// Returns the codeword at `index`, which must be less than 2^30.
    #[inline(always)]
    pub fn get(&self, bytes: &[u8], index: usize) -> u32 {
        let field = ((index as u64 * self.reciprocal) >> 33) as usize;
        let power = self.powers[(index - field * self.group) % self.powers.len()];
        let fraction = self.fraction(bytes, field).wrapping_mul(power);
        ((u128::from(fraction) * u128::from(self.radix)) >> 64) as u32
    }

    /// Fills `out` with consecutive codewords, starting at index `first`. Both `first` and the length of
    /// `out` must be multiples of the group size. Multiples of [`GROUP_LCM`] are valid for every packing.
    #[inline(always)]
    pub fn unpack(&self, bytes: &[u8], first: usize, out: &mut [u32]) {
        match self.group {
            1 => self.unpack_groups::<1>(bytes, first, out),
            2 => self.unpack_groups::<2>(bytes, first, out),
            3 => self.unpack_groups::<3>(bytes, first, out),
            4 => self.unpack_groups::<4>(bytes, first, out),
            5 => self.unpack_groups::<5>(bytes, first, out),
            _ => self.unpack_groups::<6>(bytes, first, out),
        }
    }

    #[inline(always)]
    fn unpack_groups<const GROUP: usize>(self, bytes: &[u8], first: usize, out: &mut [u32]) {
        for (field, digits) in (first / GROUP..).zip(out.as_chunks_mut::<GROUP>().0) {
            let mut fraction = self.fraction(bytes, field);
            for digit in digits {
                let product = u128::from(fraction) * u128::from(self.radix);
                // The store is volatile only to stop the compiler from inserting the digits into a vector
                // register one by one, which takes twice as long as storing them.
                // SAFETY: `digit` is a `&mut u32`, so it is aligned and valid for writing.
                unsafe { std::ptr::write_volatile(digit, (product >> 64) as u32) };
                fraction = product as u64;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codewords_round_trip_by_random_access_and_in_bulk_at_many_radixes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for alphabet in (2..300).chain([4095, 4096, 4097, 19483, 19484, 1 << 19, (1 << 19) + 1, 1 << 28]) {
            let packing = Radix::densest(alphabet);
            let mut codewords: Vec<u32> = (0..52).map(|_| rng.u32(..alphabet)).collect();
            codewords.extend([alphabet - 1; 8]);
            let bytes = packing.pack(&codewords);
            assert_eq!(bytes.len(), packing.size(GROUP_LCM));
            let mut all = [0; GROUP_LCM];
            packing.unpack(&bytes, 0, &mut all);
            assert_eq!(all[..], codewords);
            assert!((0..GROUP_LCM).all(|i| packing.get(&bytes, i) == codewords[i]));
        }
    }

    #[test]
    fn an_alphabet_of_9000_takes_13_and_a_quarter_bits_per_codeword() {
        assert_eq!(Radix::densest(9000).bits_per_codeword(), 13.25);
    }
}
