//! Parses a tar, one member at a time.
//!
//! The `tar` crate's reader is not used, because it holds extended headers of any size in memory, and
//! supports neither PAX sparse members nor negative numbers.

use std::io::{self, Read};
use std::ops::Range;

use super::fields::{BLOCK, Extensions, Header, damaged, decimal, field, number, until_nul};
use super::sparse::SparseMap;
use crate::error::{Error, Remedy, Result, Within};
use crate::format::record::MAX_PATH;
use crate::meta::{Kind, Metadata, Timestamp};
use crate::write::contents::content::{fill, is_zeros};

/// The maximum length of a PAX header. Only the sparse maps of old GNU formats come near it.
const MAX_PAX: u64 = 8 << 20;

/// A source of a tar's bytes, which may be able to skip without reading.
pub trait Input: Read {
    /// Skips `len` bytes, or all that remain, and returns how many were skipped.
    fn skip(&mut self, len: u64) -> io::Result<u64> {
        io::copy(&mut self.take(len), &mut io::sink())
    }
}

/// The contents of a member.
pub enum MemberData {
    /// A directory, a symbolic link or a special file.
    Nothing,
    /// A hard link to this path.
    Link(Vec<u8>),
    /// A file of this length.
    Data(u64),
    /// A sparse file, with its map and its length including holes.
    Sparse(SparseMap, u64),
    /// The rest of a file that began in another volume.
    Continued,
}

/// One entry of a tar, with its extended headers applied.
pub struct Member {
    pub path: Vec<u8>,
    pub meta: Metadata,
    pub body: MemberData,
    /// Set if some of its metadata cannot be kept.
    pub warning: Option<Error>,
}

/// A tar parser. Its `Read` implementation yields the data of the member that was returned last.
pub struct Reader<R> {
    input: R,
    /// The number of bytes of the tar that have been read or skipped.
    pub offset: u64,
    /// The offset at which the current member's data ends.
    data_end: u64,
    globals: Extensions,
    ignore_zeros: bool,
    /// Whether the last block that was read was all zeros, as the end mark is.
    at_zero_block: bool,
    /// A warning, if the tar does not end with an end mark followed only by zeros.
    end_warning: Option<Error>,
    /// An error that occurred while reading a member's data. The rest of the tar cannot be parsed after it.
    pub failure: Option<Error>,
}

fn truncated(offset: u64) -> Error {
    Error::invalid(format_args!("the tar is cut short at byte {offset}"))
}

impl<R: Input> Reader<R> {
    pub fn new(input: R, ignore_zeros: bool) -> Reader<R> {
        Reader {
            input,
            offset: 0,
            data_end: 0,
            globals: Extensions::default(),
            ignore_zeros,
            at_zero_block: false,
            end_warning: None,
            failure: None,
        }
    }

    /// Skips the rest of the current member's data, and returns the next member.
    pub fn next_member(&mut self) -> Result<Option<Member>> {
        let mut extensions = self.globals.inherited();
        let mut pending = false;
        let mut long_path = None;
        let mut long_link = None;
        loop {
            let header = match self.header()? {
                Some(header) => header,
                None if pending => return Err(truncated(self.offset)),
                None => {
                    let Some(header) = self.after_end()? else { return Ok(None) };
                    (self.globals, extensions) = Default::default();
                    header
                }
            };
            let start = self.offset - BLOCK as u64;
            let place = format_args!("header at byte {start}");
            let flag = header.flag();
            if !b"xXgLKV".contains(&flag) {
                extensions.path = extensions.path.or(long_path);
                extensions.link = extensions.link.or(long_link);
                return self.member(&header, extensions).map(Some).in_part(place);
            }
            let limit = if b"LK".contains(&flag) { MAX_PATH as u64 + 1 } else { MAX_PAX };
            let data = self.extension(&header, limit).in_part(place)?;
            match flag {
                b'L' => long_path = Some(until_nul(&data).to_vec()),
                b'K' => long_link = Some(until_nul(&data).to_vec()),
                b'g' => {
                    self.globals.read(&data).in_part(place)?;
                    self.globals = self.globals.inherited();
                    extensions = self.globals.inherited();
                }
                // A volume label is not a member.
                b'V' => (extensions, long_path) = (self.globals.inherited(), None),
                _ => extensions.read(&data).in_part(place)?,
            }
            pending = !b"gV".contains(&flag);
        }
    }

    /// Reads everything after the last member, so that a decompressor verifies its checksum. Returns a
    /// warning if members may be missing.
    pub fn finish(mut self) -> Result<Option<Error>> {
        self.input.skip(u64::MAX)?;
        Ok(self.end_warning)
    }

    /// Skips the end mark. Returns the header that follows it, if there is one and `ignore_zeros` is set.
    fn after_end(&mut self) -> Result<Option<Header>> {
        if !self.at_zero_block {
            self.end_warning =
                Some(Error::invalid("the tar has no end mark; it may be cut between two members"));
            return Ok(None);
        }
        let mark = self.offset - BLOCK as u64;
        let mut header = Header([0; BLOCK]);
        let mut start = self.offset;
        let mut len = BLOCK;
        while len == BLOCK && is_zeros(&header.0) {
            start = self.offset;
            len = fill(&mut self.input, &mut header.0)?;
            self.offset += len as u64;
        }
        let is_header = len == BLOCK && header.has_valid_checksum();
        if is_header && self.ignore_zeros {
            return Ok(Some(header));
        } else if is_header {
            let cause = format_args!("another tar follows the zeros at byte {mark}, and is left out");
            self.end_warning = Some(Error::invalid(cause).or_use(Remedy::IgnoreZeros));
        } else if len == BLOCK && start == mark + BLOCK as u64 {
            // An end mark is two blocks of zeros, so a single one is a damaged header.
            return Err(damaged(format_args!("the header at byte {mark} is all zeros")));
        } else if !is_zeros(&header.0) {
            let cause = format_args!(
                "stray bytes or damaged members follow the zeros at byte {mark}, and are left out"
            );
            self.end_warning = Some(Error::invalid(cause));
        }
        Ok(None)
    }

    /// Reads the next header. Returns `None` at a block of zeros, or at the end of the input.
    fn header(&mut self) -> Result<Option<Header>> {
        let start = self.data_end.max(self.offset).next_multiple_of(BLOCK as u64);
        self.offset += self.input.skip(start - self.offset)?;
        if self.offset < start {
            return Err(truncated(self.offset));
        }
        let mut header = Header([0; BLOCK]);
        let len = fill(&mut self.input, &mut header.0)?;
        self.offset += len as u64;
        self.at_zero_block = len == BLOCK && is_zeros(&header.0);
        match len {
            BLOCK if self.at_zero_block => Ok(None),
            BLOCK if header.has_valid_checksum() => Ok(Some(header)),
            0 if start == 0 => Err(Error::invalid("not a tar: it is empty")),
            _ if start == 0 && !header.has_valid_checksum() => {
                Err(Error::invalid("not a tar: it does not start as one"))
            }
            0 => Ok(None),
            BLOCK => Err(damaged(format_args!("the header at byte {start} fails its checksum"))),
            _ => Err(truncated(self.offset)),
        }
    }

    /// Records that `len` bytes of data follow.
    fn expect_data(&mut self, len: u64) -> Result<()> {
        let end = self.offset.checked_add(len).filter(|&end| i64::try_from(end).is_ok());
        self.data_end = end.ok_or_else(|| damaged("the size is out of range"))?;
        Ok(())
    }

    /// Reads the data of an extended header, which may be at most `limit` bytes long.
    fn extension(&mut self, header: &Header, limit: u64) -> Result<Vec<u8>> {
        let len = number(&header.0[field::SIZE], "the size")?;
        if len > limit {
            return Err(Error::invalid(format_args!("an extended header of {len} bytes exceeds the limit")));
        }
        self.expect_data(len)?;
        let mut data = Vec::new();
        self.read_to_end(&mut data)?;
        Ok(data)
    }

    /// Builds a member from its header and the extended headers before it.
    fn member(&mut self, header: &Header, mut extensions: Extensions) -> Result<Member> {
        let fields = &header.0;
        let flag = header.flag();
        let path = extensions.sparse_path.take().or(extensions.path.take()).unwrap_or_else(|| header.path());
        let link = extensions.link.take().unwrap_or_else(|| header.link());
        let kind = match flag {
            b'2' => Kind::Symlink,
            b'3' => Kind::CharDevice,
            b'4' => Kind::BlockDevice,
            b'5' | b'D' => Kind::Directory,
            b'6' => Kind::Fifo,
            // The oldest tars mark a directory only by a trailing slash.
            0 | b'0' | b'7' if path.ends_with(b"/") => Kind::Directory,
            _ => Kind::File,
        };
        let mut meta = Metadata::new(kind);
        if kind == Kind::Symlink {
            meta.target.clone_from(&link);
        } else {
            meta.mode = number::<u32>(&fields[field::MODE], "the mode")? & 0o7777;
        }
        let id =
            |given: Option<u32>, at: Range<usize>, what| given.map_or_else(|| number(&fields[at], what), Ok);
        meta.uid = id(extensions.uid, field::UID, "the owner")?;
        meta.gid = id(extensions.gid, field::GID, "the group")?;
        if matches!(kind, Kind::CharDevice | Kind::BlockDevice) {
            let (major, minor) = extensions.device;
            meta.device = (
                id(major, field::DEVICE_MAJOR, "the device")?,
                id(minor, field::DEVICE_MINOR, "the device")?,
            );
        }
        meta.mtime = match extensions.mtime {
            Some(time) => time,
            None => Timestamp { seconds: number(&fields[field::MTIME], "the time")?, nanos: 0 },
        };
        let warning = extensions.take_access_lists(&mut meta.mode).err();
        meta.xattrs = std::mem::take(&mut extensions.xattrs).into_iter().collect();
        // Links, devices, directories and FIFOs have no data, whatever size their header states.
        let len = match extensions.size {
            _ if (b'1'..=b'6').contains(&flag) => 0,
            Some(len) => len,
            None => number(&fields[field::SIZE], "the size")?,
        };
        if flag == b'S' {
            (extensions.sparse_map, extensions.sparse_len) = self.read_old_gnu_map(header)?;
        }
        self.expect_data(len)?;
        let body = match extensions.sparse_len {
            _ if flag == b'1' => MemberData::Link(link),
            _ if flag == b'M' => MemberData::Continued,
            _ if kind != Kind::File => MemberData::Nothing,
            None => MemberData::Data(len),
            Some(len) => {
                let map = match extensions.sparse_version {
                    None | Some(0) => extensions.sparse_map,
                    Some(1) => self.read_map_in_data()?,
                    Some(version) => return Err(damaged(format_args!("sparse format {version} is unknown"))),
                };
                map.check(len, self.data_end - self.offset)?;
                MemberData::Sparse(map, len)
            }
        };
        Ok(Member { path, meta, body, warning })
    }

    /// Reads the sparse map in an old GNU header and its extension blocks. Also returns the file's length.
    fn read_old_gnu_map(&mut self, header: &Header) -> Result<(SparseMap, Option<u64>)> {
        if !header.is_gnu() {
            return Err(damaged("a sparse member lacks a GNU header"));
        }
        let mut map = SparseMap::default();
        let mut block = header.0;
        let mut slots = field::GNU_SPARSE_MAP;
        loop {
            for slot in block[slots.clone()].chunks(24).take_while(|slot| slot[12] != 0) {
                map.push(number(&slot[..12], "a sparse offset")?, number(&slot[12..], "a sparse length")?)?;
            }
            if block[slots.end] == 0 {
                return Ok((map, Some(number(&header.0[field::GNU_SPARSE_SIZE], "the sparse size")?)));
            }
            self.expect_data(BLOCK as u64)?;
            self.read_exact(&mut block)?;
            // An extension block has 21 entries of 24 bytes.
            slots = 0..21 * 24;
        }
    }

    /// Reads the map of GNU sparse format 1.0, which starts the member's data. It is a count and then pairs
    /// of an offset and a length, with one number per line, padded to a whole block.
    fn read_map_in_data(&mut self) -> Result<SparseMap> {
        let malformed = || damaged("a sparse map is malformed");
        let mut block = [0; BLOCK];
        let mut at = BLOCK;
        let mut next = || {
            let mut digits = Vec::new();
            while digits.last() != Some(&b'\n') {
                if digits.len() > 20 || at == BLOCK && fill(self, &mut block)? < BLOCK {
                    return Err(malformed());
                }
                digits.push(block[at % BLOCK]);
                at = at % BLOCK + 1;
            }
            decimal::<u64>(digits.trim_ascii_end()).ok_or_else(malformed)
        };
        let mut map = SparseMap::default();
        for _ in 0..next()? {
            map.push(next()?, next()?)?;
        }
        Ok(map)
    }
}

impl<R: Input> Read for Reader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.data_end.saturating_sub(self.offset).min(buffer.len() as u64) as usize;
        let error = match fill(&mut self.input, &mut buffer[..wanted]) {
            Ok(len) if len == wanted => {
                self.offset += len as u64;
                return Ok(len);
            }
            Ok(len) => truncated(self.offset + len as u64),
            Err(error) => error.into(),
        };
        Err(self.failure.insert(error).clone().into())
    }
}
