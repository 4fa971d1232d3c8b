//! zstd compression for metadata columns and binary blocks. The decompressed length is always stored
//! separately.

use std::cell::RefCell;

use zstd_safe::{CCtx, DCtx};

use super::varint::{self, Cursor};
use crate::error::{Error, Result};

/// Inputs shorter than this reuse a thread-local context. A longer input would make that context grow too
/// large to keep.
const MAX_REUSE_LEN: usize = 16 << 10;
/// A column of up to this many bytes is not compressed, because zstd's frame header would cancel any gain.
const TINY_COLUMN: usize = 16;

/// Compresses `bytes` into one zstd frame.
pub fn compress(bytes: &[u8], level: i32) -> Vec<u8> {
    let mut out = Vec::with_capacity(zstd_safe::compress_bound(bytes.len()));
    // Creating a context takes longer than compressing a page of the index.
    thread_local!(static CONTEXT: RefCell<CCtx<'static>> = RefCell::new(CCtx::create()));
    let written = match bytes.len() {
        ..MAX_REUSE_LEN => CONTEXT.with_borrow_mut(|context| context.compress(&mut out, bytes, level)),
        _ => zstd_safe::compress(&mut out, bytes, level),
    };
    written.expect("the buffer has the capacity of `compress_bound`");
    out
}

/// Decompresses `frame`, and fails unless the result fills `out` exactly.
pub fn decompress(frame: &[u8], out: &mut [u8]) -> Result<()> {
    thread_local!(static CONTEXT: RefCell<DCtx<'static>> = RefCell::new(DCtx::create()));
    let kept = CONTEXT.try_with(|context| context.borrow_mut().decompress(out, frame));
    match kept.unwrap_or_else(|_| zstd_safe::decompress(out, frame)) {
        Ok(len) if len == out.len() => Ok(()),
        Ok(len) => Err(Error::damaged(format_args!("zstd data has {len} bytes instead of {}", out.len()))),
        Err(code) => Err(Error::damaged(format_args!("zstd data: {}", zstd_safe::get_error_name(code)))),
    }
}

/// Appends a *column*: its length, its stored length, and its bytes, which are compressed if that makes them
/// shorter.
pub fn put_column(out: &mut Vec<u8>, bytes: &[u8], level: i32) {
    varint::put(out, bytes.len() as u64);
    let packed = (bytes.len() > TINY_COLUMN).then(|| compress(bytes, level));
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
