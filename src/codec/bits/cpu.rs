//! Kernels that are compiled twice, for AVX2 and for any processor, and the primitives that they use.

/// The bytes that [`wide_copy`] may read after its source and write after its destination.
pub const SLACK: usize = 64;

/// Says which instructions the running code was compiled for. [`kernel!`] passes one to its body.
#[derive(Clone, Copy)]
pub struct Cpu {
    is_wide: bool,
}

/// `kernel!(name, |cpu| body)` evaluates `body`, compiled for AVX2 and BMI2 if the processor has them.
///
/// A profiler shows that version as `name`. Only what is inlined into the body is compiled for those
/// instructions, so the functions that it calls must be `#[inline(always)]`.
macro_rules! kernel {
    ($name:ident, |$cpu:pat_param| $body:expr $(,)?) => {{
        use $crate::codec::bits::cpu::Cpu;

        #[inline(always)]
        fn dispatch<R>(body: impl FnOnce(Cpu) -> R) -> R {
            #[cfg(target_arch = "x86_64")]
            {
                #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
                fn $name<R>(body: impl FnOnce(Cpu) -> R) -> R {
                    body(Cpu::wide())
                }
                if Cpu::has_wide_features() {
                    // SAFETY: the processor has every feature that the function is compiled for.
                    return unsafe { $name(body) };
                }
            }
            body(Cpu::PORTABLE)
        }
        dispatch(
            #[inline(always)]
            |$cpu| $body,
        )
    }};
}
pub(crate) use kernel;

#[cfg(any(test, fuzzing))]
thread_local! {
    /// Makes this thread run the portable kernels, so that a test can compare the two versions.
    pub static PORTABLE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

impl Cpu {
    pub const PORTABLE: Cpu = Cpu { is_wide: false };

    /// Safe code can call this only where it is itself compiled for these features.
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
    #[inline]
    pub fn wide() -> Cpu {
        Cpu { is_wide: true }
    }

    /// Whether the processor has the features that [`Cpu::wide`] needs.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    pub fn has_wide_features() -> bool {
        use std::arch::is_x86_feature_detected as has;
        #[cfg(any(test, fuzzing))]
        if PORTABLE.get() {
            return false;
        }
        has!("avx2") && has!("bmi1") && has!("bmi2") && has!("lzcnt") && has!("popcnt")
    }

    /// Whether the processor has AVX2 and BMI2.
    #[inline(always)]
    pub fn is_wide(self) -> bool {
        self.is_wide
    }

    /// The position of the set bit that has `rank` set bits below it, or 64 if there is none.
    /// `rank` must be below 64.
    #[inline(always)]
    pub fn select(self, word: u64, rank: u32) -> u32 {
        #[cfg(target_arch = "x86_64")]
        if self.is_wide() {
            // SAFETY: the processor has BMI2.
            return unsafe { std::arch::x86_64::_pdep_u64(1 << rank, word) }.trailing_zeros();
        }
        (0..rank).fold(word, |word, _| word & word.wrapping_sub(1)).trailing_zeros()
    }

    /// The top bit of each value, with the first value's in bit 0.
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

    /// Moves the values whose bits are set in `wanted` to the front, in order. The other lanes are arbitrary.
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

/// For each byte, the positions of its set bits.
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

/// Copies `len` bytes, 32 at a time, and so writes up to [`SLACK`] bytes too many.
///
/// # Safety
/// `len + SLACK` bytes must be readable at `from` and writable at `to`. If they are in one buffer,
/// `from + len` must not be past `to`.
#[inline(always)]
pub unsafe fn wide_copy(from: *const u8, to: *mut u8, len: usize) {
    const WIDTH: usize = SLACK / 2;
    // The slack may be uninitialized.
    type Vector = [std::mem::MaybeUninit<u8>; WIDTH];
    // SAFETY: every copy starts below `max(len, 1) + WIDTH`, so it ends within the slack.
    let copy = |at: usize| unsafe {
        to.add(at).cast::<Vector>().write(from.add(at).cast::<Vector>().read());
    };
    copy(0);
    let mut at = WIDTH;
    while at < len {
        copy(at);
        copy(at + WIDTH);
        at += 2 * WIDTH;
    }
}
