//! Packs the members of a tar.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;

use super::fields::{BLOCK, Header};
use super::reader::{Body, Ending, Input, Member, Reader};
use super::sparse::Expanded;
use crate::error::{Error, Escaped, Result, Within};
use crate::meta::Kind;
use crate::pack::content::Plain;
use crate::pack::input::compressed::{Compression, peek, plain_name};
use crate::pack::input::sample::Sampler;
use crate::pack::meter::Metered;
use crate::pack::writer::{Writer, stored_path, to_path};

/// As on Linux.
const MAX_SYMLINKS: usize = 40;

impl<R: Read> Input for BufReader<R> {}

/// A tar in a file, whose data can be passed over unread.
struct Seeking<'a> {
    file: &'a File,
    at: u64,
}

impl Read for Seeking<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.at).inspect(|&len| self.at += len as u64)
    }
}

impl Input for Seeking<'_> {
    fn skip(&mut self, len: u64) -> io::Result<u64> {
        self.at += len;
        Ok(len)
    }
}

impl Writer<'_> {
    /// Adds the members of a ustar, GNU or PAX tar, which may be compressed with gzip, zstd, xz or
    /// bzip2. Errors call it `name`.
    ///
    /// A member that cannot be stored is a warning; see [`Writer::on_warning`]. A tar that is
    /// damaged or cut short is an error.
    ///
    /// ```
    /// use vfar::{Archive, Kind, Metadata, Writer};
    /// # let folder = tempfile::tempdir()?;
    /// # let (path, copy) = (folder.path().join("a.vfa"), folder.path().join("copy.vfa"));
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
        self.meter.expect(None);
        self.read_tar(tar, name)
    }

    pub(crate) fn read_tar(&mut self, tar: impl Read, name: &str) -> Result<()> {
        let (head, input) = peek(Metered(tar, self.meter.clone()), BLOCK).within(name)?;
        // A member's name could look like a compressor's mark.
        let is_plain = head[..].try_into().is_ok_and(|block| Header(block).checksum_holds());
        let input: Box<dyn Read + '_> = match Compression::of(&head) {
            Some(format) if !is_plain => Box::new(format.decoder(input, self.settings.window).within(name)?),
            _ => Box::new(input),
        };
        self.add_members(Reader::new(BufReader::with_capacity(1 << 16, input)), name)
    }

    /// Adds a tar that was just opened. If it is a plain file, all of it is sampled first.
    pub(crate) fn add_tar_file(&mut self, file: &File, name: &str) -> Result<()> {
        let exclude = std::sync::Arc::clone(&self.exclude);
        // The offset and length of each file. Faults are reported when it is packed.
        let files = || {
            let mut reader = Reader::new(Seeking { file, at: 0 });
            let members = std::iter::from_fn(move || Some((reader.next_member().ok()??, reader.offset)));
            members.filter_map(|(member, offset)| match member.body {
                Body::Data(len) if !exclude.excludes(&stored_path(to_path(&member.path))) => {
                    Some((offset, len))
                }
                _ => None,
            })
        };
        let is_regular = file.metadata().is_ok_and(|meta| meta.is_file());
        let total = if is_regular && !self.options.decompress { files().map(|file| file.1).sum() } else { 0 };
        // A header may state any length, and the sampler steps through all of it.
        let total = file.metadata().map_or(0, |meta| meta.len()).min(total);
        let sample = |sampler: &mut Sampler| {
            for (start, len) in files() {
                sampler.file(len, |piece, at| file.read_at(piece, start + at));
            }
        };
        self.with_sample(total, true, sample, |writer| writer.read_tar(file, name))
    }

    fn add_members(&mut self, mut reader: Reader<impl Input>, name: &str) -> Result<()> {
        while let Some(member) = reader.next_member().within(name)? {
            let path = member.path.clone();
            let added = self.add_member(member, &mut reader);
            if let Some(failure) = reader.failure.take() {
                return Err(failure.within(Escaped(&path)).within(name));
            }
            self.excuse(added)?;
        }
        match reader.finish().within(name)? {
            Ending::Marked => {}
            // Some programs write no mark, and GNU tar accepts that.
            Ending::Unmarked => {
                self.notice(
                    Error::invalid("the tar has no end mark; it may be cut between two members").within(name),
                );
            }
            Ending::Followed => {
                self.warn(
                    &Error::invalid("another tar follows this one's end, and is left out").within(name),
                );
            }
        }
        Ok(())
    }

    fn add_member(&mut self, Member { path, meta, body }: Member, data: impl Read) -> Result<()> {
        let place = Escaped(&path);
        let stored = stored_path(to_path(&path));
        if self.exclude.excludes(&stored) {
            return Ok(());
        }
        let stored = self.through_links(stored).within(&place)?;
        if !self.claim(&stored, &stored) {
            self.warn(
                &Error::invalid("it replaces a member that was decompressed to this name").within(&place),
            );
        }
        let name = to_path(&stored);
        match body {
            Body::Nothing => self.add(name, &meta),
            Body::Data(_) if plain_name(&stored).is_some() => self.add_maybe_compressed(name, &meta, data),
            Body::Data(_) => self.add_content(name, name, &meta, &mut Plain(data)),
            Body::Sparse(map, len) => self.add_content(name, name, &meta, &mut Expanded::new(data, map, len)),
            Body::Link(target) => {
                let target = self.through_links(stored_path(to_path(&target))).within(&place)?;
                let Some(target) = plain_name(&target).filter(|plain| self.has_claimed(plain, &target))
                else {
                    return self.add_hard_link(name, to_path(&target));
                };
                let plain = plain_name(&stored).filter(|plain| self.claim(plain, &stored));
                self.add_hard_link(plain.as_deref().map_or(name, to_path), to_path(&target))
            }
            Body::Continued => Err(Error::invalid("the file starts in another volume").within(place)),
        }
    }

    /// Where a member lands when a folder on its way is a symbolic link. As in GNU tar, only links
    /// that lead downwards are followed, and nothing that is in the way is replaced.
    fn through_links(&self, mut path: Vec<u8>) -> Result<Vec<u8>> {
        for _ in 0..MAX_SYMLINKS {
            let parent = &path[..memchr::memrchr(b'/', &path).unwrap_or(0)];
            if self.entry(parent).is_some_and(|parent| parent.meta.kind == Kind::Directory) {
                return Ok(path);
            }
            let mut way = memchr::memchr_iter(b'/', &path).map_while(|end| self.entry(&path[..end]));
            let Some(link) = way.find(|step| step.meta.kind != Kind::Directory) else { return Ok(path) };
            let target = &link.meta.target;
            if matches!(target.first(), None | Some(b'/'))
                || target.split(|&b| b == b'/').any(|part| part == b"..")
            {
                return Err(Error::invalid(format_args!(
                    "left out, as {} is not a folder",
                    Escaped(&link.path)
                )));
            }
            let folder = &path[..memchr::memrchr(b'/', &link.path).unwrap_or(0)];
            path = stored_path(to_path(&[folder, b"/", target, &path[link.path.len()..]].concat()));
        }
        Err(Error::invalid("too many levels of symbolic links"))
    }
}
