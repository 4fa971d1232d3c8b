//! Large temporary arrays whose memory goes back to the system when they are dropped.
//!
//! Packing builds and frees arrays of tens of megabytes in every stage. An allocator usually keeps freed
//! memory, separately for each thread, so the process would grow to the sum of the stages instead of the
//! largest one. A library must not reconfigure the allocator, so each array discards its own pages.

use std::ops::{Deref, DerefMut};

use crate::codec::bits::huge;

/// A table of less than 512 KiB keeps its pages. The allocator soon reuses it, and they would only have to be
/// faulted in again.
const MIN_TABLE_LEN: usize = 512 << 10;
/// The lists of one block of ordinary text are shorter than 64 KiB, and keep their pages too.
const MIN_LIST_LEN: usize = 64 << 10;

/// Frees one of the many lists that a region has for each block, and discards its pages. These lists come
/// from whichever thread took the block, so that thread's next allocation may never reuse them.
pub fn discard<T>(mut list: Vec<T>) {
    list.clear();
    discard_pages(list.spare_capacity_mut(), MIN_LIST_LEN);
}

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
        discard_pages(self.0.spare_capacity_mut(), MIN_TABLE_LEN);
    }
}

/// Tells the system that the contents of the whole pages within `memory` are no longer needed, if it has
/// at least `min_len` bytes.
#[cfg(target_os = "linux")]
fn discard_pages<T>(memory: &mut [std::mem::MaybeUninit<T>], min_len: usize) {
    if size_of_val(memory) < min_len {
        return;
    }
    // SAFETY: `sysconf` only returns a number.
    let Ok(page_len) = usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }) else { return };
    let start = memory.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(page_len);
    let len = size_of_val(memory).saturating_sub(skipped) / page_len * page_len;
    if len > 0 {
        // SAFETY: `skipped + len` is at most the size of `memory`, and both ends of the range are page
        // boundaries, so only bytes of `memory` change. It is borrowed exclusively, and `MaybeUninit`
        // allows any contents. If the call fails, the pages merely stay in memory.
        let _ =
            unsafe { rustix::mm::madvise(start.add(skipped).cast(), len, rustix::mm::Advice::LinuxDontNeed) };
    }
}

#[cfg(not(target_os = "linux"))]
fn discard_pages<T>(_: &mut [std::mem::MaybeUninit<T>], _: usize) {}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::mem::MaybeUninit;

    use super::*;

    #[test]
    fn discarding_clears_pages_inside_the_range_and_nothing_outside_it() {
        let mut memory = vec![MaybeUninit::new(1u8); 3 << 20];
        let range = (1 << 20) + 5..(2 << 20) + 5;
        discard_pages(&mut memory[range.clone()], MIN_TABLE_LEN);
        // SAFETY: every byte was initialized above, and a discarded anonymous page reads as zeros.
        let bytes: Vec<u8> = memory.iter().map(|byte| unsafe { byte.assume_init() }).collect();
        assert!(bytes[..range.start].iter().chain(&bytes[range.end..]).all(|&byte| byte == 1));
        assert_eq!(bytes[range.start.midpoint(range.end)], 0);
    }
}
