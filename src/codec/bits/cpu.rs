//! Code that is compiled twice, and chosen by what the processor has.

/// Readable or writable bytes that [`wide_copy`] needs after its source and its target.
pub const SLACK: usize = 64;

/// What the code in hand was compiled for. Only [`fastest`] makes one.
#[derive(Clone, Copy)]
pub struct Cpu {
    is_wide: bool,
}

/// Runs `job` compiled for AVX2 and BMI2 where the processor has them. The closure and what it
/// calls must be `#[inline(always)]` to benefit.
#[inline(always)]
pub fn fastest<R>(job: impl FnOnce(Cpu) -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
        fn wide<R>(job: impl FnOnce(Cpu) -> R) -> R {
            job(Cpu { is_wide: true })
        }
        use std::arch::is_x86_feature_detected as has;
        let is_wide = has!("avx2") && has!("bmi1") && has!("bmi2") && has!("lzcnt") && has!("popcnt");
        #[cfg(any(test, fuzzing))]
        let is_wide = is_wide && !PORTABLE.get();
        if is_wide {
            // SAFETY: the processor has every feature that `wide` is compiled for.
            return unsafe { wide(job) };
        }
    }
    job(Cpu { is_wide: false })
}

#[cfg(any(test, fuzzing))]
thread_local! {
    /// Lets a test compare the two paths.
    pub static PORTABLE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

impl Cpu {
    /// Whether the processor has AVX2 and BMI2.
    #[inline(always)]
    pub fn is_wide(self) -> bool {
        self.is_wide
    }

    /// The place of the one bit that has `rank` others below it, or 64. `rank` must be below 64.
    #[inline(always)]
    pub fn select(self, word: u64, rank: u32) -> u32 {
        #[cfg(target_arch = "x86_64")]
        if self.is_wide() {
            // SAFETY: the processor has BMI2.
            return unsafe { std::arch::x86_64::_pdep_u64(1 << rank, word) }.trailing_zeros();
        }
        (0..rank).fold(word, |word, _| word & word.wrapping_sub(1)).trailing_zeros()
    }

    /// The top bits of the values, that of the first lowest.
    #[inline(always)]
    pub fn top_bits(self, values: &[u32; 8]) -> u8 {
        #[cfg(target_arch = "x86_64")]
        if self.is_wide() {
            use std::arch::x86_64::*;
            // SAFETY: the processor has AVX2, and the values are one vector.
            return unsafe { _mm256_movemask_ps(_mm256_loadu_ps(values.as_ptr().cast())) } as u8;
        }
        values.iter().rev().fold(0, |bits, value| bits << 1 | (value >> 31) as u8)
    }

    /// The values whose bits are set in `wanted`, in order, and then any others.
    #[inline(always)]
    pub fn pick(self, values: &[u32; 8], wanted: u8) -> [u32; 8] {
        let places = &PLACES_OF_ONES[usize::from(wanted)];
        #[cfg(target_arch = "x86_64")]
        if self.is_wide() {
            use std::arch::x86_64::*;
            // SAFETY: the processor has AVX2, the places are eight bytes, and the values are one vector.
            return unsafe {
                let places = _mm256_cvtepu8_epi32(_mm_loadl_epi64(places.as_ptr().cast()));
                let values = _mm256_loadu_si256(values.as_ptr().cast());
                std::mem::transmute::<__m256i, [u32; 8]>(_mm256_permutevar8x32_epi32(values, places))
            };
        }
        places.map(|place| values[usize::from(place) % 8])
    }
}

/// For each byte, where its one bits are.
static PLACES_OF_ONES: [[u8; 8]; 256] = {
    let (mut table, mut at) = ([[0; 8]; 256], 0);
    while at < 256 * 8 {
        let (byte, bit) = (at / 8, at % 8);
        if byte >> bit & 1 == 1 {
            table[byte][(byte & ((1 << bit) - 1)).count_ones() as usize] = bit as u8;
        }
        at += 1;
    }
    table
};

/// Copies `len` bytes in steps of 32, and so writes up to [`SLACK`] bytes too many.
///
/// # Safety
/// `len + SLACK` bytes must be readable at `from` and writable at `to`. If they are in one buffer,
/// `from + len` must not be past `to`.
#[inline(always)]
pub unsafe fn wide_copy(from: *const u8, to: *mut u8, len: usize) {
    const STEP: usize = SLACK / 2;
    // The slack need not have been written.
    type Step = [std::mem::MaybeUninit<u8>; STEP];
    // SAFETY: every step starts below `max(len, 1) + STEP`, so it ends within the slack.
    let step = |at: usize| unsafe {
        to.add(at).cast::<Step>().write(from.add(at).cast::<Step>().read());
    };
    step(0);
    let mut at = STEP;
    while at < len {
        step(at);
        step(at + STEP);
        at += 2 * STEP;
    }
}
