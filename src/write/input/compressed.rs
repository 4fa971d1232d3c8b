//! Recognises and decompresses gzip, zstd, xz and bzip2 inputs.

use std::io::{self, BufRead, BufReader, Chain, Cursor, Read};

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use liblzma::bufread::XzDecoder;

use crate::error::{Error, Remedy};
use crate::write::contents::content::fill;

/// The number of leading bytes that [`Compression::of`] needs.
pub const MAGIC_LEN: usize = 10;

/// Each suffix of a compressed file, and the suffix that replaces it after decompression. Case is ignored.
const SUFFIXES: &[(&str, &str)] = &[
    (".gz", ""),
    (".gzip", ""),
    (".bgz", ""),
    (".bgzf", ""),
    (".bgzip", ""),
    (".dz", ""),
    (".zst", ""),
    (".zstd", ""),
    (".xz", ""),
    (".bz", ""),
    (".bz2", ""),
    (".bzip2", ""),
    (".tgz", ".tar"),
    (".taz", ".tar"),
    (".tzst", ".tar"),
    (".tzstd", ".tar"),
    (".txz", ".tar"),
    (".tbz", ".tar"),
    (".tbz2", ".tar"),
    (".tb2", ".tar"),
    (".tz2", ".tar"),
];

/// Returns the path of a file after decompression, or `None` if it has no suffix of a compressed file.
pub fn plain_name(path: &[u8]) -> Option<Vec<u8>> {
    let (stem, suffix) = path.split_at(memchr::memrchr(b'.', path)?);
    let (_, plain) = SUFFIXES.iter().find(|known| known.0.as_bytes().eq_ignore_ascii_case(suffix))?;
    let name = stem.rsplit(|&byte| byte == b'/').next()?;
    (!matches!(name, b"" | b"." | b"..")).then(|| [stem, plain.as_bytes()].concat())
}

/// Reads up to `len` bytes. Returns them, and a reader that yields them again followed by the rest.
pub fn peek<R: Read>(mut reader: R, len: usize) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut head = vec![0; len];
    let read = fill(&mut reader, &mut head)?;
    head.truncate(read);
    // After the end of input, a terminal would block if it were read again.
    Ok((head.clone(), Cursor::new(head).chain(reader.take(if read < len { 0 } else { u64::MAX }))))
}

/// A compression format that vfar can decompress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

impl Compression {
    /// Detects the format from the magic number at the start of `head`.
    pub fn of(head: &[u8]) -> Option<Compression> {
        match head {
            [0x1f, 0x8b, 8, ..] => Some(Compression::Gzip),
            // Parallel compressors start with a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Compression::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Compression::Xz),
            // Plain text could start with "BZh1", so the magic number of a block or of the end must follow.
            [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..]
                if rest.starts_with(b"1AY&SY") || rest.starts_with(b"\x17rE8P\x90") =>
            {
                Some(Compression::Bzip2)
            }
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Compression::Gzip => "gzip",
            Compression::Zstd => "zstd",
            Compression::Xz => "xz",
            Compression::Bzip2 => "bzip2",
        }
    }

    /// Returns a reader that decompresses all the concatenated members in `input`. Data that needs a window
    /// of more than `window` bytes is an error.
    pub fn decoder<R: Read>(self, input: R, window: u64) -> io::Result<Decoder<R>> {
        let member =
            self.member(Cursor::default().chain(BufReader::with_capacity(1 << 16, input)), window)?;
        Ok(Decoder { format: self, window, member: Some(member), has_text: false, stray: 0 })
    }

    fn member<R: BufRead>(self, input: R, window: u64) -> io::Result<Member<R>> {
        Ok(match self {
            Compression::Gzip => Member::Gzip(Box::new(GzDecoder::new(input))),
            Compression::Bzip2 => Member::Bzip2(BzDecoder::new(input)),
            Compression::Xz => {
                // The decoder's own tables count against its memory limit too, so allow 1 MiB for them.
                let stream = liblzma::stream::Stream::new_stream_decoder(window + (1 << 20), 0)?;
                Member::Xz(XzDecoder::new_stream(input, stream))
            }
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(window.ilog2().min(if usize::BITS < 64 { 30 } else { 31 }))?;
                Member::Zstd(decoder)
            }
        })
    }
}

/// The decoder of one gzip member, zstd frame, or xz or bzip2 stream.
enum Member<R: BufRead> {
    Gzip(Box<GzDecoder<R>>),
    Zstd(zstd::Decoder<'static, R>),
    Xz(XzDecoder<R>),
    Bzip2(BzDecoder<R>),
}

/// Decompresses concatenated members. The crates' own multi-member decoders are not used, because they reject
/// the zeros that tar programs add as padding.
pub struct Decoder<R: Read> {
    format: Compression,
    window: u64,
    member: Option<Member<Rest<R>>>,
    /// Whether the current member has produced any bytes.
    has_text: bool,
    /// The number of bytes after the last member, unless they are all zeros.
    stray: u64,
}

/// The remaining input: the bytes that were peeked at, followed by the unread ones.
type Rest<R> = Chain<Cursor<Vec<u8>>, BufReader<R>>;

impl<R: Read> Decoder<R> {
    /// Returns a warning if other bytes followed the compressed data. Call this after reading to the end.
    pub fn stray(&self) -> Option<Error> {
        let cause = format_args!(
            "{} stray bytes follow the {} data, and are left out",
            self.stray,
            self.format.name()
        );
        (self.stray > 0).then(|| Error::invalid(cause))
    }

    /// Starts decoding the next member, if one follows.
    fn next_member(&mut self) -> io::Result<()> {
        let mut needs_more = false;
        let mut input = match self.member.take() {
            Some(Member::Gzip(done)) => {
                // bgzip tags its members and ends a file with an empty one, so a tagged member with data is
                // never last.
                let extra = done.header().and_then(|header| header.extra());
                needs_more = self.has_text && extra.is_some_and(|extra| extra.starts_with(b"BC\x02\0"));
                done.into_inner()
            }
            Some(Member::Zstd(done)) => done.finish(),
            Some(Member::Xz(done)) => done.into_inner(),
            Some(Member::Bzip2(done)) => done.into_inner(),
            None => return Ok(()),
        };
        let zeros = skip_zeros(&mut input)?;
        let mut head = Vec::new();
        input.by_ref().take(MAGIC_LEN as u64).read_to_end(&mut head)?;
        if Compression::of(&head) == Some(self.format) {
            let (mut unread, rest) = input.into_inner();
            unread.read_to_end(&mut head)?;
            self.member = Some(self.format.member(Cursor::new(head).chain(rest), self.window)?);
            self.has_text = false;
        } else if needs_more {
            return Err(Error::io("the bgzip data is cut short: its end mark is missing").into());
        } else if !head.is_empty() {
            self.stray = zeros + head.len() as u64 + io::copy(&mut input, &mut io::sink())?;
        }
        Ok(())
    }

    /// Rewrites a decoder's error to name the format and the likely cause.
    fn explain(&self, error: io::Error) -> io::Error {
        let is_ours = error.get_ref().is_some_and(|inner| inner.is::<Error>());
        if is_ours || error.raw_os_error().is_some() || error.kind() == io::ErrorKind::Interrupted {
            return error;
        }
        let name = self.format.name();
        let cause = error.to_string();
        io::Error::from(if error.kind() == io::ErrorKind::UnexpectedEof {
            Error::io(format_args!("the {name} data is cut short"))
        } else if cause.contains("memory") {
            Error::io(format_args!("the {name} data needs a window of over {}M", self.window >> 20))
                .or_use(Remedy::Memory)
        } else {
            Error::io(format_args!("the {name} data is damaged: {cause}"))
        })
    }
}

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let read = match &mut self.member {
                _ if buffer.is_empty() => return Ok(0),
                Some(Member::Gzip(member)) => member.read(buffer),
                Some(Member::Zstd(member)) => member.read(buffer),
                Some(Member::Xz(member)) => member.read(buffer),
                Some(Member::Bzip2(member)) => member.read(buffer),
                None => return Ok(0),
            };
            match read.map_err(|error| self.explain(error))? {
                0 => self.next_member()?,
                len => {
                    self.has_text = true;
                    return Ok(len);
                }
            }
        }
    }
}

/// Consumes zero bytes, and returns how many there were.
fn skip_zeros(input: &mut impl BufRead) -> io::Result<u64> {
    let mut skipped = 0;
    loop {
        let zeros = match input.fill_buf() {
            // If this were returned, the caller would retry with no member left and take that for the end.
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            bytes => bytes?.iter().take_while(|&&byte| byte == 0).count(),
        };
        if zeros == 0 {
            return Ok(skipped);
        }
        input.consume(zeros);
        skipped += zeros as u64;
    }
}

/// A reader that decompresses its input if that is compressed.
pub enum MaybeCompressed<R: Read> {
    Plain(R),
    Decoded(Box<Decoder<R>>),
}

impl<R: Read> MaybeCompressed<R> {
    pub fn new(input: R, format: Option<Compression>, window: u64) -> io::Result<MaybeCompressed<R>> {
        Ok(match format {
            Some(format) => MaybeCompressed::Decoded(format.decoder(input, window)?.into()),
            None => MaybeCompressed::Plain(input),
        })
    }

    /// Returns a warning if other bytes followed the compressed data. Call this after reading to the end.
    pub fn stray(&self) -> Option<Error> {
        if let MaybeCompressed::Decoded(decoder) = self { decoder.stray() } else { None }
    }
}

impl<R: Read> Read for MaybeCompressed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            MaybeCompressed::Plain(input) => input.read(buffer),
            MaybeCompressed::Decoded(decoder) => decoder.read(buffer),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::plain_name;

    #[test]
    fn the_suffix_is_removed_only_if_a_file_name_remains() {
        assert_eq!(plain_name(b"d/a.jsonl.GZ").unwrap(), b"d/a.jsonl");
        assert_eq!(plain_name(b"a.tgz").unwrap(), b"a.tar");
        for name in ["a.txt", "d/.gz", "d/...gz", "d.gz/a", "gz"] {
            assert_eq!(plain_name(name.as_bytes()), None, "{name}");
        }
    }
}
