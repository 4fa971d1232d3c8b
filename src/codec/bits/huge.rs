//! Helps the processor with large tables that are read at random: huge pages, and cache prefetching.

pub const HUGE_PAGE: usize = 2 << 20;

/// A table of `len` copies of `value`, on huge pages where the system offers them.
/// That avoids most TLB misses, which otherwise cost as much as the cache misses.
pub fn table<T: Clone>(value: T, len: usize) -> Vec<T> {
    let mut table = with_capacity(len);
    table.resize(len, value);
    table
}

/// An empty table with a capacity of `len` items, on huge pages where the system offers them.
pub fn with_capacity<T>(len: usize) -> Vec<T> {
    let mut table = Vec::with_capacity(len);
    advise(table.spare_capacity_mut());
    table
}

#[cfg(target_os = "linux")]
fn advise<T>(memory: &mut [T]) {
    let start = memory.as_mut_ptr().cast::<u8>();
    let skip = start.align_offset(HUGE_PAGE);
    let len = size_of_val(memory).saturating_sub(skip) / HUGE_PAGE * HUGE_PAGE;
    if len > 0 {
        // SAFETY: the range lies inside `memory`, and this advice changes no contents.
        let _ =
            unsafe { rustix::mm::madvise(start.add(skip).cast(), len, rustix::mm::Advice::LinuxHugepage) };
    }
}

#[cfg(not(target_os = "linux"))]
fn advise<T>(_: &mut [T]) {}

/// Prefetches the cache line of `table[index]`. Any index is harmless.
#[inline(always)]
pub fn prefetch<T>(table: &[T], index: usize) {
    prefetch_at(table.as_ptr().wrapping_add(index));
}

#[inline(always)]
pub fn prefetch_at<T>(place: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch(place.cast(), _MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = place;
}
