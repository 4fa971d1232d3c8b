//! Clocks and averages. Times are in microseconds.

use std::time::Instant;

use crate::Result;

pub fn timed<T>(job: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    let result = std::hint::black_box(job());
    (result, start.elapsed().as_secs_f64() * 1e6)
}

pub fn mean(times: &[f64]) -> f64 {
    times.iter().sum::<f64>() / times.len() as f64
}

pub fn percentile(mut times: Vec<f64>, percent: usize) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() * percent / 100]
}

/// The median of the times that `round` returns, given the round's number.
pub fn median_of(rounds: u64, round: impl FnMut(u64) -> Result<f64>) -> Result<f64> {
    Ok(percentile((0..rounds).map(round).collect::<Result<_>>()?, 50))
}
