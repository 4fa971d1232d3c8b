//! The encoding of names, metadata and extents that the journal and the index share, and the limits on them.
//!
//! Values are split into four columns (names, fields, times and sizes), which are compressed separately.

use crate::codec::bits::varint::{self, Cursor};
use crate::codec::bits::zstd::{column, put_column};
use crate::codec::head::MAX_TEXT_LEN;
use crate::error::{Error, Escaped, Result};
use crate::meta::{Kind, Metadata, Timestamp};

/// The maximum length of one component of a path.
pub const MAX_NAME: usize = 4096;
/// The maximum length of a path, and of the target of a symbolic link.
pub const MAX_PATH: usize = 65_535;
/// The maximum number of components in a path.
pub const MAX_DEPTH: usize = 1024;
/// The maximum size of one entry's extended attributes, counting 32 extra bytes for each attribute.
pub const MAX_XATTR_BYTES: usize = 1 << 20;
/// The maximum length of a column. It also limits the total decoded size of one frame's paths and attributes.
pub const MAX_COLUMN: usize = 4 << 20;
/// A writer ends a frame once its paths, link targets and attributes reach this size. The margin below
/// [`MAX_COLUMN`] ensures that the entry which crosses this threshold still fits.
pub const FRAME_WEIGHT_TARGET: usize = 1 << 20;
const XATTR_OVERHEAD: usize = 32;
const COLUMN_ZSTD_LEVEL: i32 = 6;

/// The entry kinds, indexed by their numbers in the format.
pub const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::Symlink,
    Kind::Fifo,
    Kind::CharDevice,
    Kind::BlockDevice,
    Kind::Socket,
];

/// A range of the archive's text, usually a file's contents. An empty extent always starts at 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Extent {
    pub start: u64,
    pub len: u64,
}

impl Extent {
    /// Returns a sub-range of this extent. `within` is relative to the extent's start.
    pub fn part(&self, within: std::ops::Range<u64>) -> Extent {
        Extent::new(self.start + within.start, within.end - within.start)
    }

    pub fn new(start: u64, len: u64) -> Extent {
        Extent { start: if len == 0 { 0 } else { start }, len }
    }

    pub fn end(&self) -> u64 {
        self.start + self.len
    }

    pub fn range(&self) -> std::ops::Range<u64> {
        self.start..self.end()
    }
}

/// Returns whether `name` is a valid path component.
pub fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && name.len() <= MAX_NAME && memchr::memchr2(b'/', 0, name).is_none()
}

/// Splits a stored path into its components. The root's path is empty, and has none.
pub fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|_| !path.is_empty())
}

/// Returns the reason why the format cannot store `path`, or `None` if it is valid.
pub fn path_fault(path: &[u8]) -> Option<&'static str> {
    if path.len() > MAX_PATH || components(path).count() > MAX_DEPTH {
        Some("the path is longer or deeper than the format's limit")
    } else if !components(path).all(is_name) {
        Some("a component of the path is empty, `.` or `..`, contains a NUL, or is too long")
    } else {
        None
    }
}

/// Returns the reason why the format cannot store `meta`, or `None` if it is valid.
pub fn metadata_fault(meta: &Metadata) -> Option<&'static str> {
    let bad_name = |name: &Vec<u8>| name.is_empty() || name.contains(&0);
    if meta.mode > 0o7777 || meta.mtime.nanos >= 1_000_000_000 {
        Some("the mode or the time is out of range")
    } else if meta.kind == Kind::Symlink && (bad_name(&meta.target) || meta.target.len() > MAX_PATH) {
        Some("the link's target is empty, contains a NUL, or is too long")
    } else if xattr_weight(meta) > MAX_XATTR_BYTES {
        Some("the extended attributes exceed the format's limit")
    } else if meta.xattrs.iter().any(|(name, _)| bad_name(name))
        || !meta.xattrs.is_sorted_by(|a, b| a.0 < b.0)
    {
        Some("the names of the extended attributes are empty, repeated or out of order")
    } else {
        None
    }
}

fn xattr_weight(meta: &Metadata) -> usize {
    meta.xattrs.iter().map(|(name, value)| name.len() + value.len() + XATTR_OVERHEAD).sum()
}

/// Returns the size of the variable-length parts of `meta`: its link target and extended attributes.
pub fn weight(meta: &Metadata) -> usize {
    meta.target.len() + xattr_weight(meta)
}

/// Makes the error for an invalid entry. It shows at most 200 bytes of the path.
pub fn bad_entry(path: &[u8], fault: &str) -> Error {
    Error::damaged(format_args!("entry \"{}\": {fault}", Escaped(&path[..path.len().min(200)])))
}

/// Encodes entries into the four columns of one frame.
#[derive(Default)]
pub struct Columns {
    pub names: Vec<u8>,
    /// The values that have no column of their own. Most are small numbers that repeat.
    pub fields: Vec<u8>,
    times: Vec<u8>,
    sizes: Vec<u8>,
    last_time: Timestamp,
    last_end: u64,
}

impl Columns {
    pub fn name(&mut self, name: &[u8]) {
        self.names.extend_from_slice(name);
        self.names.push(0);
    }

    pub fn metadata(&mut self, meta: &Metadata) {
        let kind = KINDS.iter().position(|&kind| kind == meta.kind).expect("every kind is listed");
        for field in [kind as u32, meta.mode, meta.uid, meta.gid, meta.xattrs.len() as u32] {
            varint::put(&mut self.fields, field.into());
        }
        for (name, value) in &meta.xattrs {
            varint::put_bytes(&mut self.fields, name);
            varint::put_bytes(&mut self.fields, value);
        }
        match meta.kind {
            Kind::Symlink => self.name(&meta.target),
            Kind::CharDevice | Kind::BlockDevice => {
                varint::put(&mut self.fields, meta.device.0.into());
                varint::put(&mut self.fields, meta.device.1.into());
            }
            _ => {}
        }
        varint::put_signed(&mut self.times, meta.mtime.seconds.wrapping_sub(self.last_time.seconds));
        varint::put_signed(&mut self.times, i64::from(meta.mtime.nanos) - i64::from(self.last_time.nanos));
        self.last_time = meta.mtime;
    }

    pub fn extent(&mut self, extent: Extent) {
        varint::put(&mut self.sizes, extent.len);
        if extent.len > 0 {
            varint::put_signed(&mut self.fields, extent.start.wrapping_sub(self.last_end) as i64);
            self.last_end = extent.end();
        }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        for bytes in [&self.names, &self.fields, &self.times, &self.sizes] {
            put_column(out, bytes, COLUMN_ZSTD_LEVEL);
        }
    }
}

/// Reads and decompresses the four columns of a frame.
pub fn read_columns(cursor: &mut Cursor) -> Result<[Vec<u8>; 4]> {
    let mut next = || column(cursor, MAX_COLUMN);
    Ok([next()?, next()?, next()?, next()?])
}

/// Decodes entries from the four columns of one frame.
pub struct Cursors<'a> {
    names: Cursor<'a>,
    pub fields: Cursor<'a>,
    times: Cursor<'a>,
    sizes: Cursor<'a>,
    last_time: Timestamp,
    last_end: u64,
    /// How many more bytes of paths and attributes the frame may decode to.
    budget: usize,
}

impl<'a> Cursors<'a> {
    pub fn new(columns: &'a [Vec<u8>; 4]) -> Cursors<'a> {
        let [names, fields, times, sizes] = columns.each_ref().map(|bytes| Cursor::new(bytes));
        Cursors {
            names,
            fields,
            times,
            sizes,
            last_time: Timestamp::default(),
            last_end: 0,
            budget: MAX_COLUMN,
        }
    }

    /// Charges `bytes` of decoded data to the frame's budget, and fails if that is exceeded.
    pub fn charge(&mut self, bytes: usize) -> Result<()> {
        self.budget = self
            .budget
            .checked_sub(bytes)
            .ok_or_else(|| Error::damaged("the decoded entries of a frame exceed the format's limit"))?;
        Ok(())
    }

    pub fn name(&mut self) -> Result<&'a [u8]> {
        let len = memchr::memchr(0, self.names.rest()).unwrap_or(usize::MAX - 1);
        Ok(&self.names.take(len + 1)?[..len])
    }

    fn field32(&mut self, what: &str) -> Result<u32> {
        Ok(self.fields.at_most(u32::MAX.into(), what)? as u32)
    }

    /// Decodes and validates the next entry's metadata. `name` is only for error messages.
    pub fn metadata(&mut self, name: &[u8]) -> Result<Metadata> {
        let mut meta = Metadata::new(KINDS[self.fields.count(KINDS.len() - 1, "an entry's kind")?]);
        (meta.mode, meta.uid, meta.gid) =
            (self.field32("a mode")?, self.field32("a uid")?, self.field32("a gid")?);
        for _ in 0..self.fields.count(MAX_XATTR_BYTES / XATTR_OVERHEAD, "the number of attributes")? {
            let name = self.fields.bytes(MAX_XATTR_BYTES, "an attribute's name")?;
            meta.xattrs
                .push((name.to_vec(), self.fields.bytes(MAX_XATTR_BYTES, "an attribute's value")?.to_vec()));
        }
        match meta.kind {
            Kind::Symlink => meta.target = self.name()?.to_vec(),
            Kind::CharDevice | Kind::BlockDevice => {
                meta.device = (self.field32("a device number")?, self.field32("a device number")?)
            }
            _ => {}
        }
        let seconds = self.last_time.seconds.wrapping_add(self.times.signed()?);
        let nanos = i64::from(self.last_time.nanos).saturating_add(self.times.signed()?);
        meta.mtime = Timestamp { seconds, nanos: nanos.try_into().unwrap_or(u32::MAX) };
        self.last_time = meta.mtime;
        self.charge(weight(&meta))?;
        metadata_fault(&meta).map_or(Ok(meta), |fault| Err(bad_entry(name, fault)))
    }

    pub fn extent(&mut self) -> Result<Extent> {
        let len = self.sizes.varint()?;
        if len == 0 {
            return Ok(Extent::default());
        }
        let start = self.last_end.wrapping_add_signed(self.fields.signed()?);
        self.last_end = start.saturating_add(len);
        if self.last_end > MAX_TEXT_LEN {
            return Err(Error::damaged("a file lies outside the archive's text"));
        }
        Ok(Extent { start, len })
    }

    /// Fails unless all four columns have been read to their ends.
    pub fn end(&self) -> Result<()> {
        [&self.names, &self.fields, &self.times, &self.sizes].into_iter().try_for_each(Cursor::end)
    }
}
