//! The two things that the decoders need `unsafe` for.

use crate::grammar::phrases::SLACK;

/// Runs `job` compiled for AVX2 and BMI2 where the processor has them. The closure and what it
/// calls must be `#[inline(always)]` to benefit.
#[inline(always)]
pub fn fastest<R>(job: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn wide<R>(job: impl FnOnce() -> R) -> R {
            job()
        }
        use std::arch::is_x86_feature_detected as has;
        #[cfg(any(test, fuzzing))]
        if PORTABLE.get() {
            return job();
        }
        if has!("avx2") && has!("bmi1") && has!("bmi2") && has!("popcnt") {
            // SAFETY: the processor has every feature that `wide` is compiled for.
            return unsafe { wide(job) };
        }
    }
    job()
}

#[cfg(any(test, fuzzing))]
thread_local! {
    /// Lets a test compare the two paths.
    pub static PORTABLE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// Copies `len` bytes in steps of 32, and so writes up to [`SLACK`] bytes too many.
///
/// # Safety
/// `len + SLACK` bytes must be readable at `from` and writable at `to`. If they are in one buffer,
/// `from + len` must not be past `to`.
#[inline(always)]
pub unsafe fn wide_copy(from: *const u8, to: *mut u8, len: usize) {
    const STEP: usize = SLACK / 2;
    // SAFETY: every step starts below `max(len, 1) + STEP`, so it ends within the slack.
    let step = |at: usize| unsafe {
        to.add(at).cast::<[u8; STEP]>().write(from.add(at).cast::<[u8; STEP]>().read());
    };
    step(0);
    let mut at = STEP;
    while at < len {
        step(at);
        step(at + STEP);
        at += 2 * STEP;
    }
}
