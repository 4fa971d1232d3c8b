//! A log of any length. Every record is numbered, so that no long stretch repeats.

use std::io::{BufWriter, Write};

use serde_json::Value;

use crate::Result;

const QUOTES: usize = 1024;
const QUOTE_LEN: usize = 200;

/// Prints JSON Lines records, each with one of the quotes from `text`, until there are `bytes` bytes.
pub fn print(text: &str, bytes: u64) -> Result<Value> {
    let text = std::fs::read(text)?;
    let quote = |piece: &[u8]| Value::from(String::from_utf8_lossy(piece)).to_string();
    let step = (text.len() / QUOTE_LEN / QUOTES).max(1);
    let quotes: Vec<String> = text.chunks(QUOTE_LEN).step_by(step).map(quote).collect();
    let mut out = BufWriter::with_capacity(1 << 20, std::io::stdout().lock());
    let (mut random, mut record) = (fastrand::Rng::with_seed(0), Vec::new());
    let (mut number, mut written) = (0u64, 0);
    while written < bytes {
        let quote = random.choice(&quotes).ok_or("there is no text to quote")?;
        record.clear();
        writeln!(record, r#"{{"record":{number},"host":"node{}","text":{quote}}}"#, random.u8(..))?;
        out.write_all(&record)?;
        (number, written) = (number + 1, written + record.len() as u64);
    }
    out.flush()?;
    Ok(Value::Null)
}
