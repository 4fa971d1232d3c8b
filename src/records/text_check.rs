//! Tells text from compressed, binary and UTF-16 data, which would give garbage if it were split at newlines.
//!
//! The decision goes by content, never by name. Text in any encoding that keeps ASCII as it is, such as
//! UTF-8, Latin-1 or GBK, passes.

use super::file_reader::FileReader;
use crate::error::{Error, Remedy, Result};
use crate::write::input::compressed::Compression;
use crate::write::input::formats::{self, Finding};

/// The number of bytes that are examined at the start of a file.
const HEAD_LEN: u64 = 4096;
/// The number of bytes that are examined at the end of a file.
const TAIL_LEN: u64 = 1024;
/// Data is binary if more than one byte in this many is a control character. In compressed data one in 13 is.
const BYTES_PER_CONTROL: usize = 32;
/// Fewer control characters than this could be strays in a short text.
const MIN_CONTROLS: usize = 4;

/// The usual first two bytes of zlib data, which has no longer signature.
const ZLIB_HEADERS: [&[u8]; 3] = [b"\x78\x01", b"\x78\x9c", b"\x78\xda"];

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
    if let Some(format) = Compression::of(head) {
        return Some(not_text(format_args!("compressed with {}", format.name())).or_use(Remedy::Decompress));
    }
    if let Some(encoding) = wide_encoding(head) {
        return Some(Error::invalid(format_args!("the file is {encoding}; save it as UTF-8")));
    }
    // Text may happen to start with a short signature, such as "ORC", so that alone is not enough.
    let has_binary_bytes = counts.is_suspicious();
    match formats::inspect(b"", head) {
        Some(Finding::Impostor(cause)) => Some(Error::invalid(cause)),
        Some(Finding::Unconverted(what)) if has_binary_bytes => Some(not_text(what)),
        _ if counts.is_invalid_utf8 && ZLIB_HEADERS.iter().any(|header| head.starts_with(header)) => {
            Some(not_text("zlib data"))
        }
        _ => None,
    }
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
