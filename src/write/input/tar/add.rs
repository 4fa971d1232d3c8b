//! Packs a tar, from a stream or from a file that can be read more than once.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::os::unix::fs::FileExt;

use super::fields::{BLOCK, Header};
use super::members::Members;
use super::reader::{Input, MemberData, Reader};
use crate::error::{Error, Escaped, Remedy, Result, Within};
use crate::meta::Kind;
use crate::write::input::compressed::{Compression, MaybeCompressed, peek};
use crate::write::input::sample::InputSample;
use crate::write::pipeline::meter::Metered;
use crate::write::writer::{Writer, stored_path, to_path};

impl<R: Read> Input for BufReader<R> {}

/// Reads a tar file by position, so that the data of members can be skipped without reading it.
#[derive(Clone, Copy)]
struct TarFile<'a> {
    file: &'a File,
    at: u64,
}

impl Read for TarFile<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.at).inspect(|&len| self.at += len as u64)
    }
}

impl Input for TarFile<'_> {
    fn skip(&mut self, len: u64) -> io::Result<u64> {
        self.at = self.at.saturating_add(len);
        Ok(len)
    }
}

/// Returns a reader of the tar in `input`, which is decompressed if necessary.
fn decompress_tar(input: impl Read, window: u64) -> io::Result<MaybeCompressed<impl Read>> {
    let (head, input) = peek(input, BLOCK)?;
    // Check for a tar header first, since the first member's name could look like a magic number.
    let format = if starts_with_header(&head) { None } else { Compression::of(&head) };
    MaybeCompressed::new(input, format, window)
}

fn starts_with_header(head: &[u8]) -> bool {
    head.try_into().is_ok_and(|block| Header(block).has_valid_checksum())
}

impl Writer<'_> {
    /// Adds the members of a ustar, GNU or PAX tar, which may be compressed with gzip, zstd, xz or bzip2.
    /// `name` is the tar's name in error messages.
    ///
    /// A member that cannot be stored gives a warning; see [`Writer::on_warning`]. So does a missing end
    /// mark, or data after the end mark. A tar that is damaged, or is truncated inside a member, is an error.
    ///
    /// ```
    /// use vfar::{Archive, Kind, Metadata, Writer};
    /// # let directory = tempfile::tempdir()?;
    /// # let (path, copy) = (directory.path().join("a.vfa"), directory.path().join("copy.vfa"));
    /// # let mut writer = Writer::create(&path, &Default::default())?;
    /// # writer.add_file("notes.txt", &Metadata::new(Kind::File), &b"hello\n"[..])?;
    /// # writer.finish()?;
    /// let mut tar = Vec::new();
    /// Archive::open(&path)?.write_tar(&mut tar)?;
    /// let mut writer = Writer::create(&copy, &Default::default())?;
    /// writer.add_tar(&tar[..], "notes.tar")?;
    /// assert_eq!(writer.finish()?.files, 1);
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn add_tar(&mut self, tar: impl Read, name: &str) -> Result<()> {
        self.meter.announce(None);
        self.read_tar(tar, None, name)
    }

    /// Adds the tar that starts at the current position of `file`. If it is an uncompressed regular file, it
    /// is sampled first to train the dictionary.
    pub(crate) fn add_tar_file(&mut self, mut file: &File, name: &str) -> Result<()> {
        let meta = file.metadata().within(name)?;
        if !meta.is_file() {
            return self.read_tar(file, None, name);
        }
        let tar = TarFile { file, at: file.stream_position().within(name)? };
        let exclude = self.exclude.clone();
        let ignore_zeros = self.options.ignore_zeros;
        // The offset and length of each file. Errors are ignored here, and reported when the tar is packed.
        let files = || {
            let mut reader = Reader::new(tar, ignore_zeros);
            let members = std::iter::from_fn(move || Some((reader.next_member().ok()??, reader.offset)));
            members.filter_map(|(member, offset)| {
                let path = stored_path(to_path(&member.path));
                match (exclude.contains(&path, member.meta.kind == Kind::Directory), member.body) {
                    (false, MemberData::Data(len)) => Some((tar.at + offset, len)),
                    _ => None,
                }
            })
        };
        // Cap the total at the tar's size, since a damaged header may state any length.
        let total = files().fold(0u64, |total, file| total.saturating_add(file.1)).min(meta.len());
        self.settings.check_capacity(total).within(name)?;
        // That pass found out which exclusions are literal names. Nothing has been left out wrongly yet, so
        // discard the record of those that had matched as globs.
        exclude.take_misread();
        let sample = |sampler: &mut InputSample| {
            for (start, len) in files() {
                sampler.file(len, |piece, at| file.read_at(piece, start + at));
            }
        };
        let total = if self.options.decompress { 0 } else { total };
        self.with_sample(total, true, sample, |writer| writer.read_tar(file, Some(tar), name))
    }

    /// Whether a file holds a tar, compressed or not.
    pub(crate) fn is_tar(&self, file: &File) -> bool {
        let head = decompress_tar(file, self.settings.window).and_then(|tar| peek(tar, BLOCK));
        head.is_ok_and(|(head, _)| starts_with_header(&head))
    }

    /// Adds all members of `tar`. If `again` is given, it can read the same tar a second time from its start.
    fn read_tar(&mut self, tar: impl Read, again: Option<TarFile>, name: &str) -> Result<()> {
        let window = self.settings.window;
        let ignore_zeros = self.options.ignore_zeros;
        let mut tar = decompress_tar(Metered(tar, self.meter.clone()), window).within(name)?;
        let mut reader = Reader::new(BufReader::with_capacity(1 << 16, &mut tar), ignore_zeros);
        let mut members = Members::new(self, name);
        members.add_all(&mut reader)?;
        let end_warning = reader.finish().within(name)?;
        if let Some(again) = again
            && members.has_orphans()
        {
            let again = BufReader::with_capacity(1 << 16, decompress_tar(again, window).within(name)?);
            members.store_orphans(&mut Reader::new(again, ignore_zeros))?;
        }
        members.finish();
        for warning in end_warning.into_iter().chain(tar.stray()) {
            self.warn(&warning.within(name));
        }
        for pattern in self.exclude.clone().take_misread() {
            let cause =
                format_args!("{} is a member's name, but has left out others as a glob", Escaped(pattern));
            self.warn(&Error::invalid(cause).within(name).or_use(Remedy::TarFile));
        }
        Ok(())
    }
}
