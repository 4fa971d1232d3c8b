//! Large temporary arrays whose memory goes back to the system when they are dropped.
//!
//! Packing builds and frees arrays of tens of megabytes in every stage. An allocator usually keeps freed
//! memory, separately for each thread, so the process would grow to the sum of the stages instead of the
//! largest one. A library must not reconfigure the allocator, so each array discards its own pages.

use std::ops::{Deref, DerefMut};

use crate::codec::bits::huge;

/// A vector that discards its pages when it is dropped. Give it its full capacity at the start, because a
/// buffer that it outgrows is only freed.
#[derive(Clone)]
pub struct Table<T>(Vec<T>);

impl<T> Table<T> {
    /// An empty table with capacity for `len` items, on huge pages where the system offers them.
    pub fn with_capacity(len: usize) -> Table<T> {
        Table(huge::with_capacity(len))
    }
}

impl<T: Clone> Table<T> {
    /// A table of `len` items that all equal `value`.
    pub fn filled(value: T, len: usize) -> Table<T> {
        Table(huge::table(value, len))
    }
}

impl<T> Default for Table<T> {
    fn default() -> Table<T> {
        Table(Vec::new())
    }
}

impl<T> From<Vec<T>> for Table<T> {
    fn from(items: Vec<T>) -> Table<T> {
        Table(items)
    }
}

impl<T> Deref for Table<T> {
    type Target = Vec<T>;

    #[inline(always)]
    fn deref(&self) -> &Vec<T> {
        &self.0
    }
}

impl<T> DerefMut for Table<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Vec<T> {
        &mut self.0
    }
}

impl<T> Drop for Table<T> {
    fn drop(&mut self) {
        self.0.clear();
        discard_pages(self.0.spare_capacity_mut());
    }
}

/// Tells the system that the contents of the whole pages within `memory` are no longer needed.
#[cfg(target_os = "linux")]
fn discard_pages<T>(memory: &mut [std::mem::MaybeUninit<T>]) {
    /// A multiple of every page size that Linux uses.
    const PAGE: usize = 64 << 10;
    /// The allocator soon reuses smaller buffers, and their pages would only have to be faulted in again.
    const MIN_LEN: usize = 512 << 10;
    let start = memory.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(PAGE);
    let len = size_of_val(memory).saturating_sub(skipped) / PAGE * PAGE;
    if len >= MIN_LEN {
        // SAFETY: `skipped + len` is at most the size of `memory`, and both ends of the range are page
        // boundaries, so only bytes of `memory` change. It is borrowed exclusively, and `MaybeUninit`
        // allows any contents. If the call fails, the pages merely stay in memory.
        let _ =
            unsafe { rustix::mm::madvise(start.add(skipped).cast(), len, rustix::mm::Advice::LinuxDontNeed) };
    }
}

#[cfg(not(target_os = "linux"))]
fn discard_pages<T>(_: &mut [std::mem::MaybeUninit<T>]) {}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::mem::MaybeUninit;

    use super::*;

    #[test]
    fn discarding_clears_pages_inside_the_range_and_nothing_outside_it() {
        let mut memory = vec![MaybeUninit::new(1u8); 3 << 20];
        let range = (1 << 20) + 5..(2 << 20) + 5;
        discard_pages(&mut memory[range.clone()]);
        // SAFETY: every byte was initialized above, and a discarded anonymous page reads as zeros.
        let bytes: Vec<u8> = memory.iter().map(|byte| unsafe { byte.assume_init() }).collect();
        assert!(bytes[..range.start].iter().chain(&bytes[range.end..]).all(|&byte| byte == 1));
        assert_eq!(bytes[range.start.midpoint(range.end)], 0);
    }
}
