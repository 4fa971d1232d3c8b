//! Tells text from compressed, binary and UTF-16 data, which would give garbage if it were split at newlines.
//!
//! The decision goes by content, never by name. Text in any encoding that keeps ASCII as it is, such as
//! UTF-8, Latin-1 or GBK, passes.

use super::file_reader::FileReader;
use crate::error::{Error, Remedy, Result};

/// The number of bytes that are examined at the start of a file.
const HEAD_LEN: u64 = 4096;
/// The number of bytes that are examined at the end of a file.
const TAIL_LEN: u64 = 1024;
/// Data is binary if more than one byte in this many is a control character. In compressed data one in 13 is.
const BYTES_PER_CONTROL: usize = 32;
/// Fewer control characters than this could be strays in a short text.
const MIN_CONTROLS: usize = 4;

/// The signatures of the formats that `pack` can decompress.
const DECOMPRESSIBLE: [(&[u8], &str); 5] = [
    (b"\x1f\x8b", "gzip"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"\x50\x2a\x4d\x18", "zstd"),
    (b"\xfd7zXZ\0", "xz"),
    (b"BZh", "bzip2"),
];
/// The signatures of other common formats.
const SIGNATURES: [(&[u8], &str); 17] = [
    (b"\x04\x22\x4d\x18", "compressed with lz4"),
    (b"\x02\x21\x4c\x18", "compressed with lz4"),
    (b"\x1f\x9d", "compressed with compress"),
    (b"\x5d\0\0", "compressed with lzma"),
    (b"LZIP\x01", "compressed with lzip"),
    (b"\x89LZO", "compressed with lzop"),
    (b"\xff\x06\0\0sNaPpY", "compressed with Snappy"),
    (b"\x78\x01", "compressed with zlib"),
    (b"\x78\x9c", "compressed with zlib"),
    (b"\x78\xda", "compressed with zlib"),
    (b"PK\x03\x04", "a zip archive or an Office document"),
    (b"7z\xbc\xaf", "a 7z archive"),
    (b"Rar!\x1a", "a RAR archive"),
    (b"PAR1\x15", "a Parquet file"),
    (b"ARROW1\0", "an Arrow file"),
    (b"Obj\x01", "an Avro file"),
    (b"%PDF-", "a PDF document"),
];

/// What a file's contents look like.
pub enum Verdict {
    Text,
    /// Probably text, but with something that deserves this warning.
    Doubtful(Error),
    NotText(Error),
}

/// Examines the two ends of a file.
pub fn check(file: &mut FileReader) -> Result<Verdict> {
    let extent = file.extent;
    let head = file.read_up_to(extent.start, HEAD_LEN)?;
    let counts = ByteCounts::of(&head);
    if let Some(error) = known_format(&head, &counts) {
        return Ok(Verdict::NotText(error));
    }
    if counts.is_binary() {
        return Ok(Verdict::NotText(not_text("binary data")));
    }
    if counts.is_suspicious() {
        return Ok(maybe_binary("start"));
    }
    if extent.len > HEAD_LEN {
        let tail = file.read(extent.end() - TAIL_LEN..extent.end())?;
        if ByteCounts::of(&tail).is_suspicious() {
            return Ok(maybe_binary("end"));
        }
    }
    Ok(Verdict::Text)
}

/// A warning if a file of one line has carriage returns inside it, as files from classic Mac OS do.
pub fn check_line_endings(file: &mut FileReader, lines: u64) -> Result<Option<Error>> {
    if lines != 1 {
        return Ok(None);
    }
    let head = file.read_up_to(file.extent.start, HEAD_LEN)?;
    let cause = "its lines end with a carriage return and no newline, so it is read as a single line";
    Ok(memchr::memchr(b'\r', head.trim_ascii_end()).map(|_| Error::invalid(cause)))
}

fn not_text(what: impl std::fmt::Display) -> Error {
    Error::invalid(format_args!("the file is {what}, so it cannot be read as lines of text"))
}

fn maybe_binary(place: &str) -> Verdict {
    let cause = format_args!("the file may be binary: it has NUL or other control bytes near its {place}");
    Verdict::Doubtful(Error::invalid(cause))
}

/// The error for a file whose first bytes identify its format.
fn known_format(head: &[u8], counts: &ByteCounts) -> Option<Error> {
    if let Some(encoding) = wide_encoding(head) {
        return Some(Error::invalid(format_args!("the file is {encoding}; save it as UTF-8")));
    }
    if head.starts_with(b"version https://git-lfs.github.com/spec/") {
        return Some(Error::invalid("the file is a Git LFS pointer, not the data; run `git lfs pull` first"));
    }
    // Text may happen to start with one of the shorter signatures.
    if !counts.has_nul && !counts.is_invalid_utf8 {
        return None;
    }
    if let Some((_, name)) = DECOMPRESSIBLE.iter().find(|(signature, _)| head.starts_with(signature)) {
        return Some(not_text(format_args!("compressed with {name}")).or_use(Remedy::Decompress));
    }
    SIGNATURES.iter().find(|(signature, _)| head.starts_with(signature)).map(|(_, what)| not_text(what))
}

/// Recognises UTF-16 and UTF-32 by a byte-order mark, and UTF-16 also by the zeros in ASCII characters.
fn wide_encoding(head: &[u8]) -> Option<&'static str> {
    match head {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Some("UTF-32"),
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Some("UTF-16"),
        _ if !head.contains(&0) => None,
        _ => {
            let (units, _) = head.as_chunks::<2>();
            let is_ascii_text = |byte: u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
            let little_endian = units.iter().filter(|&&[low, high]| is_ascii_text(low) && high == 0).count();
            let big_endian = units.iter().filter(|&&[high, low]| is_ascii_text(low) && high == 0).count();
            let ascii_units = little_endian.max(big_endian);
            (ascii_units > 1 && ascii_units > units.len() / 2).then_some("UTF-16")
        }
    }
}

/// The features of a sample that tell binary data from text.
struct ByteCounts {
    len: usize,
    controls: usize,
    has_nul: bool,
    is_invalid_utf8: bool,
}

impl ByteCounts {
    fn of(sample: &[u8]) -> ByteCounts {
        // Text does use whitespace, terminal escapes, and the field separators 0x01 and 0x1c to 0x1f.
        let controls = sample.iter().filter(|byte| matches!(byte, 0 | 2..=6 | 0x0e..=0x1a | 0x7f)).count();
        // The sample may start and end in the middle of a character.
        let start = sample.iter().take(3).take_while(|&&byte| byte & 0xc0 == 0x80).count();
        ByteCounts {
            len: sample.len(),
            controls,
            has_nul: controls > 0 && sample.contains(&0),
            is_invalid_utf8: str::from_utf8(&sample[start..]).is_err_and(|error| error.error_len().is_some()),
        }
    }

    fn has_many_controls(&self) -> bool {
        self.controls >= MIN_CONTROLS && self.controls * BYTES_PER_CONTROL > self.len
    }

    fn is_binary(&self) -> bool {
        self.has_many_controls() && (self.has_nul || self.is_invalid_utf8)
    }

    fn is_suspicious(&self) -> bool {
        self.has_many_controls() || self.has_nul || (self.is_invalid_utf8 && self.controls > 0)
    }
}
