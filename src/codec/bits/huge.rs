//! Large tables that are read at random.

use std::hint::black_box;

const HUGE: usize = 2 << 20;

/// A table of `len` copies of `value`, on huge pages where the system offers them.
/// That spares most TLB misses, which otherwise cost as much as the cache misses.
pub fn table<T: Clone>(value: T, len: usize) -> Vec<T> {
    let mut table = with_capacity(len);
    table.resize(len, value);
    table
}

/// An empty table with room for `len` items.
pub fn with_capacity<T>(len: usize) -> Vec<T> {
    let mut table = Vec::with_capacity(len);
    advise(table.spare_capacity_mut());
    table
}

#[cfg(target_os = "linux")]
fn advise<T>(memory: &mut [T]) {
    let start = memory.as_mut_ptr().cast::<u8>();
    let skip = start.align_offset(HUGE);
    let len = size_of_val(memory).saturating_sub(skip) / HUGE * HUGE;
    if len > 0 {
        // SAFETY: the range lies inside `memory`, and this advice changes no contents.
        let _ =
            unsafe { rustix::mm::madvise(start.add(skip).cast(), len, rustix::mm::Advice::LinuxHugepage) };
    }
}

#[cfg(not(target_os = "linux"))]
fn advise<T>(_: &mut [T]) {}

/// Puts this thread's next allocations on huge pages too, under glibc. Work of some milliseconds would otherwise spend a
/// fifth of them on page faults. The result holds the small pages that would come first, and is kept untouched meanwhile.
#[must_use]
pub fn prepare_heap() -> Vec<u8> {
    const LEN: usize = 8 * HUGE;
    // Once a block has been unmapped, smaller ones come from the heap, and go back to it.
    drop(black_box(Vec::<u8>::with_capacity(LEN + HUGE)));
    let mut room = black_box(with_capacity::<u8>(LEN));
    room.shrink_to(room.as_ptr().align_offset(HUGE));
    room
}

/// Gives freed memory back to the system. glibc would keep it, each thread's apart from the others'.
pub fn release_freed() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: this touches only memory that nothing owns.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Makes glibc give each large table back as it is freed, in the whole process. That costs page faults.
#[cfg(feature = "cli")]
pub fn keep_no_freed_tables() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: this only sets where later allocations come from.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
    }
}

/// Asks for the cache line of `table[index]`. Any index is harmless.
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
