//! Generates inputs of any length that contain no long repeats.

use std::io::{BufWriter, Write};

use serde_json::Value;

use crate::Result;
use crate::tree::Tree;

const QUOTES: usize = 1024;
const QUOTE_LEN: usize = 200;

/// Prints JSON Lines records, each with one of the quotes from `text`, until there are `bytes` bytes.
pub fn print(text: &str, bytes: u64) -> Result<Value> {
    let text = std::fs::read(text)?;
    let quote = |piece: &[u8]| Value::from(String::from_utf8_lossy(piece)).to_string();
    let step = (text.len() / QUOTE_LEN / QUOTES).max(1);
    let quotes: Vec<String> = text.chunks(QUOTE_LEN).step_by(step).map(quote).collect();
    let mut out = BufWriter::with_capacity(1 << 20, std::io::stdout().lock());
    let mut random = fastrand::Rng::with_seed(0);
    let mut record = Vec::new();
    let mut number = 0u64;
    let mut written = 0;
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

/// Prints the tree's files repeatedly. Every repetition after the first has a new permutation of the
/// lower-case letters.
pub fn varied(tree: &Tree, bytes: u64) -> Result<Value> {
    let mut out = std::io::stdout().lock();
    let mut random = fastrand::Rng::with_seed(0);
    let mut letters: [u8; 256] = std::array::from_fn(|byte| byte as u8);
    let mut written = 0;
    while written < bytes {
        let mut text = tree.joined(written % tree.len, (bytes - written).min(1 << 20) as usize)?;
        for byte in &mut text {
            *byte = letters[usize::from(*byte)];
        }
        out.write_all(&text)?;
        written += text.len() as u64;
        if written % tree.len == 0 {
            random.shuffle(&mut letters[usize::from(b'a')..=usize::from(b'z')]);
        }
    }
    out.flush()?;
    Ok(Value::Null)
}

/// Prints a tar of `count` numbered files, with 1,000 in each directory. Each holds an excerpt of `text`.
pub fn tar(text: &str, count: u64) -> Result<Value> {
    let text = std::fs::read(text)?;
    let mut random = fastrand::Rng::with_seed(0);
    let mut tar = tar::Builder::new(BufWriter::with_capacity(1 << 20, std::io::stdout().lock()));
    for number in 0..count {
        let start = random.usize(..=text.len().saturating_sub(QUOTE_LEN));
        let mut contents = format!("{{\"record\":{number},\n").into_bytes();
        contents.extend(text[start..].iter().take(QUOTE_LEN));
        let mut header = tar::Header::new_gnu();
        header.set_size(contents.len() as u64);
        header.set_mode(0o644);
        tar.append_data(&mut header, format!("{}/{number}.txt", number / 1000), &contents[..])?;
    }
    tar.into_inner()?.flush()?;
    Ok(Value::Null)
}
