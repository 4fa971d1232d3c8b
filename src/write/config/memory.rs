//! Divides the memory bound among the stages of packing.
//!
//! After a fixed reserve, regions get 7/10 of the bound. The rest covers the text that waits for a thread,
//! the repeat finder, the list of files and the search index. Nothing here that affects the archive depends
//! on the number of threads.

use crate::error::{Error, Result};
use crate::util::parallel;

pub const MIB: usize = 1 << 20;
/// The bound when the caller sets none and the options need no more.
pub const DEFAULT_BOUND: usize = 768 * MIB;
const MIN_BOUND: usize = 64 * MIB;
/// What the program and its buffers get before anything else is sized.
const RESERVE: usize = 32 * MIB;
/// The share of the available memory that regions may take.
const REGION_TENTHS: usize = 7;
/// A thread that encodes single blocks takes this much for each byte of a block, and a fixed amount more.
const THREAD_BYTES_PER_BYTE: usize = 48;
const THREAD_TABLES: usize = 4 * MIB;

/// The memory bound of one run.
#[derive(Clone, Copy)]
pub struct Memory {
    /// The whole bound, in bytes.
    pub bound: usize,
    /// The bound less the fixed reserve.
    pub available: usize,
    per_thread: usize,
}

impl Memory {
    /// Takes the bound that the caller has `requested`. Without one, the default is raised until three
    /// threads can encode blocks of `block_len` bytes and `wanted` bytes are available.
    pub fn new(requested: Option<u64>, block_len: usize, wanted: usize) -> Result<Memory> {
        let per_thread = block_len * THREAD_BYTES_PER_BYTE + THREAD_TABLES;
        let bound = match requested {
            Some(bytes) => bytes.min(usize::MAX as u64) as usize,
            None => DEFAULT_BOUND.max(RESERVE + wanted.max(3 * per_thread)),
        };
        // One thread must fit, with half as much again for everything else.
        let least = MIN_BOUND.max(RESERVE + per_thread + per_thread / 2);
        if bound < least {
            return Err(Error::invalid(format_args!(
                "the memory bound is too low; these settings need {}M",
                least.div_ceil(MIB)
            )));
        }
        Ok(Memory { bound, available: bound - RESERVE, per_thread })
    }

    /// How much must be available for the regions to get `region_memory` bytes.
    pub fn needed_for_regions(region_memory: usize) -> usize {
        region_memory.div_ceil(REGION_TENTHS) * 10
    }

    /// The bytes for all the regions that are encoded at the same time.
    pub fn for_regions(&self) -> usize {
        self.available / 10 * REGION_TENTHS
    }

    /// The `requested` number of threads, lowered until they take at most half of the available memory.
    pub fn threads(&self, requested: usize) -> usize {
        parallel::threads(requested).min(self.available / 2 / self.per_thread).max(1)
    }
}
