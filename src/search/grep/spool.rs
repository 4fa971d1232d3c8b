//! An append-only store of byte records that moves to a temporary file when it outgrows its memory.

use crate::codec::bits::varint::{self, Cursor};
use crate::error::{Error, ErrorKind, Result};
use crate::util::spill::SpillBuffer;

pub struct RecordSpool(SpillBuffer);

impl RecordSpool {
    /// Creates a store that keeps up to `memory` bytes in memory.
    pub fn new(memory: usize) -> RecordSpool {
        RecordSpool(SpillBuffer::new(memory))
    }

    /// The offset that the next record will have.
    pub fn end(&self) -> u64 {
        self.0.len()
    }

    /// Appends the concatenation of `parts` as one record. It must be shorter than 4 GiB.
    pub fn push(&mut self, parts: &[&[u8]]) -> Result<()> {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        self.0.push(&u32::try_from(len).expect("a line is at most 1 GiB long").to_ne_bytes())?;
        parts.iter().try_for_each(|part| self.0.push(part).map(drop))
    }

    /// Reads the record at `offset` into `record`, and advances `offset` to the next one.
    pub fn read(&self, offset: &mut u64, record: &mut Vec<u8>) -> Result<()> {
        let mut len = [0; 4];
        self.0.read(*offset, &mut len)?;
        record.resize(u32::from_ne_bytes(len) as usize, 0);
        self.0.read(*offset + len.len() as u64, record)?;
        *offset += (len.len() + record.len()) as u64;
        Ok(())
    }
}

/// The kinds of error after which a search goes on. Only those have to wait for their turn in a store.
const STORED_KINDS: [ErrorKind; 7] = [
    ErrorKind::Damaged,
    ErrorKind::Truncated,
    ErrorKind::Unsupported,
    ErrorKind::NotAnArchive,
    ErrorKind::NotFound,
    ErrorKind::InvalidInput,
    ErrorKind::Cancelled,
];

/// Appends the kind and the message of an error to a record.
pub fn put_error(record: &mut Vec<u8>, error: &Error) {
    let kind = STORED_KINDS.iter().position(|&kind| kind == error.kind());
    varint::put(record, kind.unwrap_or(STORED_KINDS.len()) as u64);
    record.extend_from_slice(error.to_string().as_bytes());
}

/// Reads the error that [`put_error`] put at the end of a record.
pub fn take_error(record: &mut Cursor) -> Result<Error> {
    let kind = STORED_KINDS.get(record.varint()? as usize).copied().unwrap_or(ErrorKind::Io);
    Ok(Error::new(kind, String::from_utf8_lossy(record.rest())))
}
