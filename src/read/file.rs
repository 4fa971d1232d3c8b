//! A file of an archive as a standard reader.

use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use super::archive::Archive;
use super::entry::Entry;
use crate::error::Result;

/// An open file of an archive; see [`Archive::open_file`].
#[derive(Clone, Debug)]
pub struct File {
    archive: Archive,
    entry: Entry,
    position: u64,
}

impl Archive {
    /// Opens a regular file for `Read` and `Seek`, following symbolic links inside the archive.
    ///
    /// ```
    /// use std::io::{Read, Seek, SeekFrom};
    /// # let mut bytes = Vec::new();
    /// # let mut writer = vfar::Writer::new(&mut bytes, &Default::default())?;
    /// # writer.add_file("tiger.txt", &vfar::Metadata::new(vfar::Kind::File), &b"burning bright"[..])?;
    /// # writer.finish()?;
    /// # let archive = vfar::Archive::from_reader(std::io::Cursor::new(bytes), "poems.vfa")?;
    /// let mut file = archive.open_file("tiger.txt")?;
    /// file.seek(SeekFrom::End(-6))?;
    /// assert_eq!(std::io::read_to_string(file)?, "bright");
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn open_file(&self, path: impl AsRef<Path>) -> Result<File> {
        Ok(File { archive: self.clone(), entry: self.regular_file(path.as_ref())?, position: 0 })
    }
}

impl File {
    /// The entry that this reads.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.archive.read_at(&self.entry, buffer, self.position)?;
        self.position += len as u64;
        Ok(len)
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(step) => self.entry.size().checked_add_signed(step),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
        };
        self.position =
            position.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "seek out of range"))?;
        Ok(self.position)
    }
}
