//! Identifies the files that `--decompress` does not turn into plain text, so that each can be reported.
//!
//! The check looks at the bytes that are actually stored. It therefore covers trees, tars and streams alike,
//! and also sees what is inside a file that has been decompressed.

use std::io::{self, Read};

use super::compressed::{Compression, plain_name};
use crate::format::header::MAGIC;
use crate::write::contents::content::Content;

/// How many bytes at the start of a file are inspected. This is the length of a tar header.
const HEAD_LEN: usize = 512;

/// A compressed or container format that vfar does not unpack.
struct Format {
    /// Completes the phrase "it is ...".
    description: &'static str,
    /// The byte strings that such a file can start with.
    magics: &'static [&'static [u8]],
    /// The suffixes that promise this format, in lower case.
    suffixes: &'static [&'static str],
}

const fn format(
    description: &'static str,
    magics: &'static [&'static [u8]],
    suffixes: &'static [&'static str],
) -> Format {
    Format { description, magics, suffixes }
}

const TAR: &str = "a tar archive";

const FORMATS: &[Format] = &[
    format("a zip archive", &[b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08"], &["zip"]),
    format("a 7z archive", &[b"7z\xbc\xaf\x27\x1c"], &["7z"]),
    format("a RAR archive", &[b"Rar!\x1a\x07"], &["rar"]),
    format(TAR, &[], &["tar"]),
    format("a cpio archive", &[b"070701", b"070702", b"070707", b"\xc7\x71"], &["cpio"]),
    format("a cabinet archive", &[b"MSCF\0\0\0\0"], &[]),
    format("a Debian package", &[b"!<arch>\ndebian-binary"], &[]),
    format("an RPM package", &[b"\xed\xab\xee\xdb"], &[]),
    format("a SquashFS image", &[b"hsqs"], &["squashfs"]),
    format("a vfar archive", &[&MAGIC], &["vfa"]),
    format("a Parquet file", &[b"PAR1", b"PARE"], &["parquet"]),
    format("an ORC file", &[b"ORC"], &[]),
    format("an Avro file", &[b"Obj\x01"], &["avro"]),
    format("an Arrow file", &[b"ARROW1"], &["arrow", "feather"]),
    format("lz4 data", &[b"\x04\x22\x4d\x18", b"\x02\x21\x4c\x18"], &["lz4"]),
    format("lzip data", &[b"LZIP"], &["lz"]),
    format("lzma data", &[b"\x5d\0\0\x80\0"], &["lzma"]),
    format("lzop data", &[b"\x89LZO\0"], &["lzo"]),
    format("bzip3 data", &[b"BZ3v1"], &["bz3"]),
    format("Snappy data", &[b"\xff\x06\0\0sNaPpY", b"\x82SNAPPY\0"], &["snappy", "sz"]),
    format("data from Unix compress", &[b"\x1f\x9d"], &[]),
    format("zlib data", &[], &["zz", "zlib", "deflate"]),
    format("Brotli data", &[], &["br", "brotli"]),
];

/// Why a stored file is probably not the text that the user wanted.
#[derive(Debug, PartialEq, Eq)]
pub enum Finding {
    /// The file is intact, but there was nothing that vfar could decompress. The text completes "it is ...".
    Unconverted(String),
    /// The file is not what its name promises, as after a failed download. The text is a clause that says so.
    Impostor(&'static str),
}

/// Inspects a file that is stored as `path` and starts with `head`.
pub fn inspect(path: &[u8], head: &[u8]) -> Option<Finding> {
    let head = &head[..head.len().min(HEAD_LEN)];
    if let Some(format) = Compression::of(head) {
        return Some(Finding::Unconverted(format!("{} data", format.name())));
    }
    if head.starts_with(b"version https://git-lfs.github.com/spec/") {
        return Some(Finding::Impostor(
            "it is a Git LFS pointer and not the data; `git lfs pull` fetches that",
        ));
    }
    let promises_compression = plain_name(path).is_some();
    let promised =
        FORMATS.iter().find(|format| format.suffixes.iter().any(|suffix| has_suffix(path, suffix)));
    if is_text(head) {
        // A format without a magic number may look like text, and `.br` is also a language code.
        let needs_magic = promises_compression || promised.is_some_and(|format| !format.magics.is_empty());
        return match failed_download(head) {
            Some(what) if promises_compression || promised.is_some() => Some(Finding::Impostor(what)),
            // An HTTP client may have decompressed it.
            _ => needs_magic.then(|| Finding::Unconverted("plain text, despite its suffix".into())),
        };
    }
    let by_magic = FORMATS.iter().find(|format| format.magics.iter().any(|magic| head.starts_with(magic)));
    match by_magic {
        _ if head.get(257..262) == Some(b"ustar") => Some(Finding::Unconverted(TAR.into())),
        Some(format) => Some(Finding::Unconverted(format.description.into())),
        None if promises_compression => {
            Some(Finding::Impostor("its start is damaged or of an unknown format"))
        }
        None => promised.map(|format| Finding::Unconverted(format.description.into())),
    }
}

fn has_suffix(path: &[u8], suffix: &str) -> bool {
    memchr::memrchr(b'.', path).is_some_and(|dot| path[dot + 1..].eq_ignore_ascii_case(suffix.as_bytes()))
}

/// Whether `head` is UTF-8 without control characters. It may end in the middle of a character.
fn is_text(head: &[u8]) -> bool {
    let is_utf8 = str::from_utf8(head).err().is_none_or(|error| error.error_len().is_none());
    is_utf8 && !head.iter().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace())
}

/// Words that are common in the short error messages of web servers and object stores.
const ERROR_WORDS: [&str; 14] = [
    "error",
    "message",
    "detail",
    "not found",
    "denied",
    "forbidden",
    "authoriz",
    "invalid",
    "expired",
    "limit",
    "request",
    "unavailable",
    "gateway",
    "restricted",
];

/// If the start of a text file looks like the result of a failed download, says what it is.
fn failed_download(head: &[u8]) -> Option<&'static str> {
    let text = String::from_utf8_lossy(head).trim_start_matches('\u{feff}').trim().to_lowercase();
    let is_short = head.len() < HEAD_LEN;
    if text.is_empty() && is_short {
        Some("it is empty")
    } else if text.starts_with('<') {
        Some("it is HTML or XML despite its suffix, probably a server's error page")
    } else if (is_short && ERROR_WORDS.iter().any(|word| text.contains(word)))
        || text.strip_prefix('{').is_some_and(|object| object.trim_start().starts_with("\"error"))
    {
        Some("it is text despite its suffix, probably a server's error message")
    } else {
        None
    }
}

/// Passes a file's contents through, and keeps their start for [`inspect`].
pub struct Sniffer<'a> {
    content: &'a mut dyn Content,
    head: [u8; HEAD_LEN],
    len: usize,
}

impl<'a> Sniffer<'a> {
    pub fn new(content: &'a mut dyn Content) -> Sniffer<'a> {
        Sniffer { content, head: [0; HEAD_LEN], len: 0 }
    }

    /// The first bytes that have been read.
    pub fn head(&self) -> &[u8] {
        &self.head[..self.len]
    }
}

impl Read for Sniffer<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.content.read(buffer)?;
        let kept = read.min(HEAD_LEN - self.len);
        self.head[self.len..][..kept].copy_from_slice(&buffer[..kept]);
        self.len += kept;
        Ok(read)
    }
}

impl Content for Sniffer<'_> {
    fn skip_zeros(&mut self) -> io::Result<u64> {
        if self.len < HEAD_LEN { Ok(0) } else { self.content.skip_zeros() }
    }

    fn rereadable_len(&self) -> Option<u64> {
        self.content.rereadable_len()
    }

    fn rewind(&mut self) -> io::Result<()> {
        self.len = 0;
        self.content.rewind()
    }
}
