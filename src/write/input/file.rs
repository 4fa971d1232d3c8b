//! Reads the metadata and the contents of one file system entry.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::SeekFrom;
use rustix::io::Errno;

use crate::error::{Error, Escaped};
use crate::meta::{Kind, Metadata, Timestamp};
use crate::write::contents::content::{Content, PIECE_LEN};
use crate::write::pipeline::meter::Meter;

/// The warning for a file that was modified while it was being packed.
pub fn changed(path: &Path) -> Error {
    Error::io("the file changed while it was read").within(Escaped::path(path))
}

pub fn kind(meta: &fs::Metadata) -> Kind {
    match meta.file_type() {
        kind if kind.is_file() => Kind::File,
        kind if kind.is_dir() => Kind::Directory,
        kind if kind.is_symlink() => Kind::Symlink,
        kind if kind.is_fifo() => Kind::Fifo,
        kind if kind.is_char_device() => Kind::CharDevice,
        kind if kind.is_block_device() => Kind::BlockDevice,
        _ => Kind::Socket,
    }
}

pub fn mtime(meta: &fs::Metadata) -> Timestamp {
    Timestamp { seconds: meta.mtime(), nanos: meta.mtime_nsec() as u32 }
}

/// Converts a file's metadata to the archive's form, without the extended attributes.
pub fn metadata(path: &Path, meta: &fs::Metadata) -> io::Result<Metadata> {
    let kind = kind(meta);
    let target = if kind == Kind::Symlink { fs::read_link(path)? } else { PathBuf::new() };
    Ok(Metadata {
        kind,
        mode: meta.mode() & 0o7777,
        uid: meta.uid(),
        gid: meta.gid(),
        mtime: mtime(meta),
        target: target.into_os_string().into_encoded_bytes(),
        device: (rustix::fs::major(meta.rdev()), rustix::fs::minor(meta.rdev())),
        xattrs: Vec::new(),
    })
}

/// Opens a file that was a regular file when it was listed. Fails, without blocking, if a symbolic link or a
/// pipe has replaced it since.
pub fn open_regular(path: &Path, follow: bool) -> io::Result<File> {
    let flags = libc::O_NONBLOCK | if follow { 0 } else { libc::O_NOFOLLOW };
    let file = File::options().read(true).custom_flags(flags).open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is no longer a regular file"));
    }
    Ok(file)
}

/// Reads a file up to the length that it had when it was opened, so that reading a growing file still ends.
pub struct FileContent<'a> {
    file: &'a File,
    at: u64,
    len: u64,
    /// The end of the current range of data. No hole starts between `at` and this offset.
    data_end: u64,
    meter: Rc<Meter>,
    /// The number of input bytes that the meter had counted before this file.
    base: u64,
}

impl FileContent<'_> {
    pub fn new(file: &File, len: u64, meter: Rc<Meter>) -> FileContent<'_> {
        FileContent { file, at: 0, len, data_end: 0, base: meter.read(), meter }
    }

    /// Whether the whole expected length has been read.
    pub fn has_ended(&self) -> bool {
        self.at == self.len
    }
}

impl Read for FileContent<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.meter.progress.check_cancelled()?;
        let wanted = (self.len - self.at).min(buffer.len() as u64) as usize;
        let len = if wanted == 0 { 0 } else { self.file.read_at(&mut buffer[..wanted], self.at)? };
        self.at += len as u64;
        self.meter.reach(self.base.saturating_add(self.at));
        Ok(len)
    }
}

impl Content for FileContent<'_> {
    fn skip_zeros(&mut self) -> io::Result<u64> {
        if self.at < self.data_end {
            return Ok(0);
        }
        let data = match rustix::fs::seek(self.file, SeekFrom::Data(self.at)) {
            Ok(data) => data,
            Err(Errno::NXIO) => self.file.metadata()?.len(),
            Err(_) => self.at,
        };
        self.data_end = rustix::fs::seek(self.file, SeekFrom::Hole(data)).unwrap_or(u64::MAX);
        let zeros = data.min(self.len).saturating_sub(self.at) / PIECE_LEN as u64 * PIECE_LEN as u64;
        self.at += zeros;
        Ok(zeros)
    }

    fn rereadable_len(&self) -> Option<u64> {
        Some(self.len)
    }

    fn rewind(&mut self) -> io::Result<()> {
        self.at = 0;
        self.data_end = 0;
        Ok(())
    }
}
