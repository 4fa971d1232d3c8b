//! A homogeneous ribbon filter (Dillinger and Walzer, 2021) of one bit.
//!
//! The bits satisfy the given equations, and are otherwise random. So any other equation fails with one chance in two, at
//! little more than a bit for each that holds. A Bloom filter would take 1.44.

use std::hint::select_unpredictable;

use super::grams::{Equation, STARTS, WIDTH};
use crate::codec::bits::cpu::fastest;
use crate::codec::bits::mix::random_word;

/// With more equations, stretches of a filter have no free bits left, and pass everything.
pub const CAPACITY: usize = STARTS / 100 * 94;
/// So many equations are worked on in turns.
const BATCH: usize = 1024;

/// The bits that satisfy the equations with these numbers, in whatever order those come. `seed` chooses the free bits.
pub fn solve(numbers: &[u32], seed: u64) -> [u8; WIDTH] {
    fastest(
        #[inline(always)]
        |_| substitute(&eliminate(numbers), seed),
    )
}

#[inline(always)]
fn substitute(rows: &[u64], seed: u64) -> [u8; WIDTH] {
    let (mut bits, mut later) = ([0; WIDTH], 0u64);
    for (word, rows) in rows.chunks(64).enumerate().rev() {
        let free = random_word(seed.wrapping_mul(WIDTH as u64).wrapping_add(word as u64));
        for (bit, &row) in rows.iter().enumerate().rev() {
            later <<= 1;
            later |= (u64::from((row & later).count_ones()) | free >> bit & u64::from(row == 0)) & 1;
        }
        bits[word * 8..][..8].copy_from_slice(&later.to_le_bytes());
    }
    bits
}

/// Brings the equations into a form where each row's first bit is its own. Each takes one step a turn, so that no branch
/// depends on when it is done.
#[inline(always)]
fn eliminate(mut numbers: &[u32]) -> Vec<u64> {
    let (mut rows, mut open) = (vec![0; WIDTH * 8], Vec::with_capacity(BATCH));
    while !(numbers.is_empty() && open.is_empty()) {
        let next;
        (next, numbers) = numbers.split_at(numbers.len().min(BATCH - open.len()));
        open.extend(next.iter().map(|&number| Equation::numbered(number)));
        for Equation { start, bits } in &mut open {
            rows[*start] = select_unpredictable(rows[*start] == 0, *bits, rows[*start]);
            let rest = *bits ^ rows[*start];
            let zeros = rest.trailing_zeros();
            (*start, *bits) = (*start + zeros as usize, rest.wrapping_shr(zeros));
        }
        let (equations, mut kept) = (&mut open[..], 0);
        for index in 0..equations.len() {
            equations[kept] = equations[index];
            kept += usize::from(equations[index].bits != 0);
        }
        open.truncate(kept);
    }
    rows
}
