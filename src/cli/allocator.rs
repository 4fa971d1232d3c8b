//! Tunes the allocator for one command. These settings affect the whole process, so only the program makes
//! them, and the library never does.
//!
//! The program uses the system's allocator. Both functions rely on glibc's, and are harmless with any other.

use std::hint::black_box;

use crate::codec::bits::huge::{self, HUGE_PAGE};

/// Puts this thread's next 16 MiB of allocations on huge pages. A command that runs for a few milliseconds
/// would otherwise spend a fifth of them on page faults. Keep the result alive meanwhile: it occupies the
/// small pages that come before the first huge one.
#[must_use]
pub fn prepare_heap() -> Vec<u8> {
    const LEN: usize = 8 * HUGE_PAGE;
    // Freeing a mapped block raises glibc's mmap threshold to its size, so smaller ones then come from the
    // heap.
    drop(black_box(Vec::<u8>::with_capacity(LEN + HUGE_PAGE)));
    let mut padding = black_box(huge::with_capacity::<u8>(LEN));
    padding.shrink_to(padding.as_ptr().align_offset(HUGE_PAGE));
    padding
}

/// Makes glibc return every block of 256 KiB or more to the system when it is freed. That costs page faults.
pub fn unmap_large_blocks_when_freed() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: this only sets where later allocations come from.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
    }
}
