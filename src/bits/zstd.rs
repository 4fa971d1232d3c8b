//! zstd for metadata and binary blocks, with the decoded length always known beforehand.

use super::varint::{self, Cursor};
use crate::error::{Error, Result};

/// One zstd frame holding `bytes`.
pub fn compress(bytes: &[u8], level: i32) -> Vec<u8> {
    let mut out = Vec::with_capacity(zstd_safe::compress_bound(bytes.len()));
    zstd_safe::compress(&mut out, bytes, level).expect("the buffer has room for any result");
    out
}

/// Decodes a frame that must fill `out` exactly.
pub fn decompress(frame: &[u8], out: &mut [u8]) -> Result<()> {
    match zstd_safe::decompress(out, frame) {
        Ok(len) if len == out.len() => Ok(()),
        Ok(len) => Err(Error::damaged(format_args!("zstd data holds {len} bytes, not {}", out.len()))),
        Err(code) => Err(Error::damaged(format_args!("zstd data: {}", zstd_safe::get_error_name(code)))),
    }
}

/// Appends a *column*: its length, its stored length, and the bytes, compressed if that is shorter.
pub fn put_column(out: &mut Vec<u8>, bytes: &[u8], level: i32) {
    varint::put(out, bytes.len() as u64);
    let packed = (bytes.len() > 16).then(|| compress(bytes, level));
    varint::put_bytes(out, packed.as_deref().filter(|packed| packed.len() < bytes.len()).unwrap_or(bytes));
}

/// Reads a column of at most `max` bytes.
pub fn column(cursor: &mut Cursor, max: usize) -> Result<Vec<u8>> {
    let len = cursor.count(max, "a column's length")?;
    let stored = cursor.bytes(len, "a column's stored length")?;
    if stored.len() == len {
        return Ok(stored.to_vec());
    }
    let mut bytes = vec![0; len];
    decompress(stored, &mut bytes)?;
    Ok(bytes)
}
