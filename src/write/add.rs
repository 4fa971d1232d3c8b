//! Adds one entry to an archive. Every input, whether a tree, a tar or a stream, ends in [`Writer::put`].

use std::io::Read;
use std::path::Path;

use super::contents::content::{Content, PlainReader};
use super::contents::digest::{Digest, Digester};
use super::input::formats::{self, Finding, Sniffer};
use super::names::{self, Claim, Origin};
use super::pipeline::meter::Metered;
use super::writer::{Writer, stored_path, to_path};
use crate::error::{Error, ErrorKind, Escaped, Result, Within};
use crate::format::journal::{Event, Record};
use crate::format::record::{self, Extent};
use crate::meta::{Kind, Metadata, Timestamp};

/// The names and the origin of an entry that is being added.
#[derive(Clone, Copy)]
pub(super) struct NewEntry<'p> {
    /// The path to store it under.
    pub path: &'p Path,
    /// The path that messages show, which is usually where the input is on disk.
    pub display_path: &'p Path,
    pub origin: Origin,
    pub handling: Handling,
}

/// What has been done about an input's compression.
/// Where the contents of a new entry come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Handling {
    /// Nothing: the contents are the input's own bytes.
    AsGiven,
    /// The contents are the input's bytes after decompression.
    Decompressed,
    /// The input stays compressed, and a message has said why.
    LeftCompressed,
}

impl<'p> NewEntry<'p> {
    /// Describes an entry that the library's caller adds individually.
    pub fn from_caller(path: &'p Path) -> NewEntry<'p> {
        NewEntry { path, display_path: path, origin: Origin::CALLER, handling: Handling::AsGiven }
    }

    /// Describes this input after decompression, to be stored as `path`.
    pub fn renamed(self, path: &'p Path) -> NewEntry<'p> {
        NewEntry { path, origin: self.origin.renamed(), handling: Handling::Decompressed, ..self }
    }

    /// Describes this input after a message has said why it stays compressed.
    pub fn left_compressed(self) -> NewEntry<'p> {
        NewEntry { handling: Handling::LeftCompressed, ..self }
    }
}

pub(super) enum EntryContents<'b> {
    Nothing,
    Content(&'b mut dyn Content),
    /// A whole file that has already been read and hashed.
    Whole(&'b [u8], Digest),
    /// The entry is a hard link to this existing entry.
    Link(&'b Record),
}

impl Writer<'_> {
    /// Adds an entry that has no contents: a directory, a symbolic link, a special file or an empty file.
    pub fn add(&mut self, path: impl AsRef<Path>, meta: &Metadata) -> Result<()> {
        self.put(NewEntry::from_caller(path.as_ref()), meta, EntryContents::Nothing)
    }

    /// Adds a regular file of any length. If reading `contents` fails, the file is left out, the error is
    /// returned, and the writer is still usable.
    pub fn add_file(&mut self, path: impl AsRef<Path>, meta: &Metadata, contents: impl Read) -> Result<()> {
        self.meter.announce(None);
        let contents = Metered(contents, self.meter.clone());
        self.put(
            NewEntry::from_caller(path.as_ref()),
            meta,
            EntryContents::Content(&mut PlainReader(contents)),
        )
    }

    /// Adds a hard link to the entry at `target`, which must not be a directory.
    pub fn add_hard_link(&mut self, path: impl AsRef<Path>, target: impl AsRef<Path>) -> Result<()> {
        self.put_link(NewEntry::from_caller(path.as_ref()), &stored_path(target.as_ref()))
    }

    /// Adds one entry. Every kind of input goes through this method. Its errors name the input.
    pub(super) fn put(&mut self, entry: NewEntry, meta: &Metadata, body: EntryContents) -> Result<()> {
        let added = self.admit(entry, meta, body);
        self.check_usable()?;
        added.within(Escaped::path(entry.display_path))
    }

    /// Adds a hard link to the entry at a stored path.
    pub(super) fn put_link(&mut self, entry: NewEntry, target: &[u8]) -> Result<()> {
        match self.names.get(target)? {
            Some(found) if found.meta.kind != Kind::Directory => {
                self.put(entry, &found.meta, EntryContents::Link(&found))
            }
            _ => {
                let cause = format_args!("there is no file {} to link to", Escaped(target));
                Err(Error::new(ErrorKind::NotFound, cause).within(Escaped::path(entry.display_path)))
            }
        }
    }

    /// Validates an entry, resolves any name conflict, and stores the entry.
    fn admit(&mut self, entry: NewEntry, meta: &Metadata, body: EntryContents) -> Result<()> {
        let record = self.record(entry.path, meta)?;
        if matches!(body, EntryContents::Content(_) | EntryContents::Whole(..)) && meta.kind != Kind::File {
            return Err(Error::invalid("only a regular file has contents"));
        }
        let path = record.path.clone();
        let claim = self.names.claim(&record.path, meta.kind, entry.origin)?;
        let is_own_target = matches!(body, EntryContents::Link(target) if target.path == path);
        if claim == Claim::Taken || is_own_target {
            if !is_own_target && !self.has_same_contents(&record, body)? {
                return Err(names::taken(&path));
            }
            if claim != Claim::Free {
                self.names.set_origin(&path, Origin::SEVERAL)?;
            }
            return Ok(());
        }
        // A reader gives a directory that has no record the owner of the entry in it. It should be root's.
        if (meta.uid, meta.gid) != (0, 0)
            && let Some(parent) = self.missing_directories(&path)?.pop()
        {
            self.put_implied_directory(
                parent,
                &Metadata { mtime: record.meta.mtime, ..Metadata::new(Kind::Directory) },
            )?;
        }
        let old = self.names.get(&path)?;
        let meta = &record.meta.clone();
        let (extent, digest) = match body {
            EntryContents::Nothing => {
                self.event(Event::Entry(record))?;
                (Extent::default(), None)
            }
            EntryContents::Link(Record { path: target, extent, .. }) => {
                self.event(Event::Link {
                    record: Record { extent: *extent, ..record },
                    target: target.clone(),
                })?;
                (*extent, None)
            }
            EntryContents::Content(content) => {
                let mut content = Sniffer::new(content);
                let (digest, extent) = self.read_and_store(record, &mut content)?;
                self.check_format(entry, &path, content.head());
                (extent, Some(digest))
            }
            EntryContents::Whole(bytes, digest) => {
                let (digest, extent) = self.store_whole(record, bytes, digest)?;
                self.check_format(entry, &path, bytes);
                (extent, Some(digest))
            }
        };
        if let Some(digest) = &digest {
            self.summary.input_bytes = self.summary.input_bytes.saturating_add(extent.len);
            self.names.set_fingerprint(&path, extent, digest.fingerprint())?;
        }
        self.count_change(old.as_ref(), meta, extent, digest.as_ref());
        self.summary.files += u64::from(meta.kind == Kind::File);
        self.names.set_origin(&path, entry.origin)?;
        if claim == Claim::Displaces {
            let cause = Error::invalid("it replaces another input, which is no longer in the archive");
            self.warn(&cause.within(Escaped::path(entry.display_path)));
        }
        Ok(())
    }

    /// Counts a new entry as added, replaced or unchanged, given the `old` entry at its path.
    fn count_change(
        &mut self,
        old: Option<&Record>,
        meta: &Metadata,
        extent: Extent,
        digest: Option<&Digest>,
    ) {
        let is_file = u64::from(meta.kind == Kind::File);
        let Some(old) = old.filter(|old| old.meta.kind != Kind::Directory) else {
            self.summary.added += is_file;
            return;
        };
        // Equal contents usually share an extent, but a merged archive can hold them twice.
        let has_same_hash = |digest: &Digest| self.names.earlier_hash(old) == Some(digest.fingerprint().hash);
        let has_same_bytes =
            old.extent == extent || (old.extent.len == extent.len && digest.is_some_and(has_same_hash));
        if has_same_bytes && is_same_type_and_target(&old.meta, meta) {
            self.summary.unchanged += is_file;
        } else {
            self.summary.replaced += 1;
        }
    }

    /// When decompressing, reports a file whose stored bytes, which start with `head`, are still compressed
    /// or are not what its name promises.
    fn check_format(&mut self, entry: NewEntry, path: &[u8], head: &[u8]) {
        if !self.options.decompress || entry.handling == Handling::LeftCompressed {
            return;
        }
        let source = Escaped::path(entry.display_path);
        match formats::inspect(path, head) {
            None => {}
            Some(Finding::Unconverted(format)) => {
                let message = if entry.handling == Handling::Decompressed {
                    format!("decompressed, but the result is {format}, which is stored as it is")
                } else {
                    format!("stored as it is, since it is {format}")
                };
                self.report_uncounted(&Error::invalid(message).within(source));
            }
            Some(Finding::Impostor(what)) => {
                self.warn(&Error::invalid(format_args!("stored as it is, since {what}")).within(source));
            }
        }
    }

    /// Whether the input that already has this entry's name has the same contents, so that skipping the entry
    /// loses nothing.
    fn has_same_contents(&mut self, record: &Record, body: EntryContents) -> Result<bool> {
        let extent = match body {
            EntryContents::Nothing => Some(Extent::default()),
            EntryContents::Link(target) => Some(target.extent),
            EntryContents::Content(content) => self.find_duplicate(&Digester::of(content)?)?,
            EntryContents::Whole(_, digest) => self.find_duplicate(&digest)?,
        };
        let old = self.names.get(&record.path)?;
        Ok(old.is_some_and(|old| {
            Some(old.extent) == extent && is_same_type_and_target(&old.meta, &record.meta)
        }))
    }

    /// Returns the ancestors of a stored path that are not in the archive yet, outermost first.
    pub(super) fn missing_directories<'p>(&mut self, path: &'p [u8]) -> Result<Vec<&'p [u8]>> {
        let found = self.names.deepest(path)?;
        let ends = memchr::memchr_iter(b'/', path).filter(|&end| end > found.len);
        Ok(if found.kind == Kind::Directory { ends.map(|end| &path[..end]).collect() } else { Vec::new() })
    }

    /// Adds an implied directory. An `Abandon` event marks it as such, so that a merge prefers any other
    /// record of the same directory.
    pub(super) fn put_implied_directory(&mut self, path: &[u8], meta: &Metadata) -> Result<()> {
        let record = self.record(to_path(path), meta).within(Escaped(path))?;
        self.event(Event::Abandon)?;
        self.event(Event::Entry(record))
    }

    /// Builds an entry's record with a normalised path and metadata, and checks it against the format's
    /// limits.
    fn record(&self, path: &Path, meta: &Metadata) -> Result<Record> {
        let stored = stored_path(path);
        let mut meta = meta.clone();
        meta.mtime =
            meta.mtime.min(Timestamp { seconds: self.options.latest_time.unwrap_or(i64::MAX), nanos: 0 });
        meta.xattrs.sort();
        if meta.kind != Kind::Symlink {
            meta.target.clear();
        }
        if !matches!(meta.kind, Kind::CharDevice | Kind::BlockDevice) {
            meta.device = (0, 0);
        }
        let nameless =
            (stored.is_empty() && meta.kind != Kind::Directory).then_some("only a directory can be the root");
        match nameless.or(record::path_fault(&stored)).or(record::metadata_fault(&meta)) {
            Some(fault) => Err(Error::invalid(fault)),
            None => Ok(Record { path: stored, meta, extent: Extent::default() }),
        }
    }
}

/// Whether two entries are of one kind, with the same link target and device number.
fn is_same_type_and_target(a: &Metadata, b: &Metadata) -> bool {
    (a.kind, &a.target, a.device) == (b.kind, &b.target, b.device)
}
