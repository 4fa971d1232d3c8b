//! A homogeneous ribbon filter (Dillinger and Walzer, 2021) with one result bit.
//!
//! The filter's bits are a random solution of the given parity equations. Any other equation therefore fails
//! with probability 1/2. This takes little more than one bit per equation, where a Bloom filter would take
//! 1.44.

use std::hint::select_unpredictable;

use super::grams::{Equation, STARTS, WIDTH};
use crate::codec::bits::cpu::kernel;
use crate::codec::bits::mix::random_word;

/// The most equations in a filter, 94% of its bits. With more, parts of the filter have no free bits left and
/// satisfy every equation.
pub const CAPACITY: usize = STARTS / 100 * 94;
/// The number of equations that are eliminated together, interleaved.
const BATCH: usize = 1024;

/// Returns a filter that satisfies the equations with these numbers. The result does not depend on their
/// order. `seed` determines the free bits.
pub fn solve(numbers: &[u32], seed: u64) -> [u8; WIDTH] {
    kernel!(solve_filter, |_| substitute(&eliminate(numbers), seed),)
}

/// Solves the eliminated system by back substitution.
#[inline(always)]
fn substitute(rows: &[u64], seed: u64) -> [u8; WIDTH] {
    let mut bits = [0; WIDTH];
    let mut later = 0u64;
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

/// Gaussian elimination: afterwards, row `i` is either zero or an equation whose first bit is bit `i`. Every
/// open equation is reduced once per round, so that no branch depends on when an equation is finished.
#[inline(always)]
fn eliminate(mut numbers: &[u32]) -> Vec<u64> {
    let mut rows = vec![0; WIDTH * 8];
    let mut open = Vec::with_capacity(BATCH);
    while !(numbers.is_empty() && open.is_empty()) {
        let next;
        (next, numbers) = numbers.split_at(numbers.len().min(BATCH - open.len()));
        open.extend(next.iter().map(|&number| Equation::numbered(number)));
        for Equation { start, bits } in &mut open {
            rows[*start] = select_unpredictable(rows[*start] == 0, *bits, rows[*start]);
            let rest = *bits ^ rows[*start];
            let zeros = rest.trailing_zeros();
            *start += zeros as usize;
            *bits = rest.wrapping_shr(zeros);
        }
        let equations = &mut open[..];
        let mut kept = 0;
        for index in 0..equations.len() {
            equations[kept] = equations[index];
            kept += usize::from(equations[index].bits != 0);
        }
        open.truncate(kept);
    }
    rows
}
