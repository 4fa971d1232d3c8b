//! LEB128 variable-length integers, and a bounds-checked cursor for parsing untrusted bytes.

use crate::error::{Error, Result};

/// Appends `value` as LEB128: seven bits per byte, low bits first.
pub fn put(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Appends a signed value, zigzag coded.
pub fn put_signed(out: &mut Vec<u8>, value: i64) {
    put(out, (value << 1 ^ value >> 63) as u64);
}

/// Appends `bytes`, prefixed with their length.
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Reads consecutive fields from a byte slice. Reading past its end gives a "damaged" error.
#[derive(Clone)]
pub struct Cursor<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Cursor { bytes, at: 0 }
    }

    /// Returns the number of bytes that have been read.
    pub fn position(&self) -> usize {
        self.at
    }

    /// Returns the bytes that have not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        &self.bytes[self.at..]
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        let byte = *self.bytes.get(self.at).ok_or_else(overrun)?;
        self.at += 1;
        Ok(byte)
    }

    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        let taken = self.rest().get(..len).ok_or_else(overrun)?;
        self.at += len;
        Ok(taken)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("took N bytes"))
    }

    #[inline]
    pub fn varint(&mut self) -> Result<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            if shift == 63 && byte > 1 {
                break;
            }
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Error::damaged("a number does not fit in 64 bits"))
    }

    #[inline]
    pub fn signed(&mut self) -> Result<i64> {
        let value = self.varint()?;
        Ok((value >> 1) as i64 ^ -((value & 1) as i64))
    }

    /// Reads a varint, and fails if it exceeds `max`. `what` describes the value in the error message.
    #[inline]
    pub fn at_most(&mut self, max: u64, what: &str) -> Result<u64> {
        match self.varint()? {
            value if value <= max => Ok(value),
            value => Err(Error::damaged(format_args!("{what} is {value}, above the limit of {max}"))),
        }
    }

    /// Reads a varint as a `usize`, and fails if it exceeds `max`. `what` describes the value in the error
    /// message.
    #[inline]
    pub fn count(&mut self, max: usize, what: &str) -> Result<usize> {
        Ok(self.at_most(max as u64, what)? as usize)
    }

    /// Reads a length-prefixed byte string, and fails if it is longer than `max`.
    #[inline]
    pub fn bytes(&mut self, max: usize, what: &str) -> Result<&'a [u8]> {
        let len = self.count(max, what)?;
        self.take(len)
    }

    /// Fails unless every byte has been read.
    pub fn end(&self) -> Result<()> {
        match self.rest().len() {
            0 => Ok(()),
            extra => Err(Error::damaged(format_args!("{extra} unexpected bytes follow the last field"))),
        }
    }
}

#[cold]
fn overrun() -> Error {
    Error::damaged("a field runs past the end of its record")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extreme_values_round_trip_and_values_over_64_bits_are_rejected() {
        let mut bytes = Vec::new();
        put(&mut bytes, u64::MAX);
        put_signed(&mut bytes, i64::MIN);
        let mut cursor = Cursor::new(&bytes);
        assert_eq!(cursor.varint().unwrap(), u64::MAX);
        assert_eq!(cursor.signed().unwrap(), i64::MIN);
        bytes[9] = 2;
        assert!(Cursor::new(&bytes).varint().is_err());
    }
}
