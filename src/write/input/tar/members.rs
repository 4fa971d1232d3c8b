//! Adds the members of one tar to a writer, and resolves the hard and symbolic links between them.

use hashbrown::HashMap;

use super::reader::{Input, Member, MemberData, Reader};
use super::sparse::SparseReader;
use crate::error::{Error, Escaped, Remedy, Result, Within};
use crate::meta::Kind;
use crate::write::add::{EntryContents, Handling, NewEntry};
use crate::write::contents::content::PlainReader;
use crate::write::input::compressed::plain_name;
use crate::write::names::{Claim, Origin};
use crate::write::writer::{Writer, stored_path, to_path};

/// The maximum number of symbolic links that are followed in one path, which is the limit of Linux.
const MAX_SYMLINKS: usize = 40;

/// What happened to a member. `start` is the offset of its data in the tar.
#[derive(Clone, Copy)]
enum Outcome {
    Stored,
    /// The member was decompressed, and stored without its suffix.
    Renamed {
        start: u64,
    },
    LeftOut {
        start: u64,
    },
}

/// The state of adding one tar.
pub struct Members<'w, 'a> {
    writer: &'w mut Writer<'a>,
    /// The tar's name in error messages.
    name: &'w str,
    /// Distinguishes this tar from the writer's other tars.
    number: u64,
    /// What happened to the last member of each name. Members that were stored normally are not listed.
    outcomes: HashMap<Origin, Outcome>,
    /// The orphans, which are hard links to members that were left out. Each has the offset of that member's
    /// data, and the link's own path.
    orphans: HashMap<Origin, (u64, Vec<u8>)>,
}

impl<'w, 'a> Members<'w, 'a> {
    pub fn new(writer: &'w mut Writer<'a>, name: &'w str) -> Self {
        writer.tars += 1;
        Members { number: writer.tars, writer, name, outcomes: HashMap::new(), orphans: HashMap::new() }
    }

    pub fn add_all(&mut self, reader: &mut Reader<impl Input>) -> Result<()> {
        let mut is_empty = true;
        while let Some(member) = reader.next_member().within(self.name)? {
            is_empty = false;
            self.add(member, reader)?;
        }
        self.writer.had_empty_list |= is_empty;
        Ok(())
    }

    pub fn has_orphans(&self) -> bool {
        !self.orphans.is_empty()
    }

    /// Reads the tar a second time, and stores the data of left-out members under the names of their hard
    /// links.
    pub fn store_orphans(&mut self, reader: &mut Reader<impl Input>) -> Result<()> {
        let mut orphans: Vec<_> = self.orphans.drain().map(|(_, orphan)| orphan).collect();
        orphans.sort_unstable();
        for links in orphans.chunk_by(|a, b| a.0 == b.0) {
            let (start, first) = &links[0];
            let member = loop {
                let changed = || Error::io("the tar changed while it was read").within(self.name);
                let member = reader.next_member().within(self.name)?.ok_or_else(changed)?;
                if reader.offset == *start {
                    break member;
                }
            };
            let meta = member.meta.clone();
            self.add(Member { path: first.clone(), ..member }, reader)?;
            for (_, path) in &links[1..] {
                let body = MemberData::Link(first.clone());
                self.add(Member { path: path.clone(), meta: meta.clone(), body, warning: None }, reader)?;
            }
        }
        Ok(())
    }

    /// Warns of each hard link whose data could not be stored.
    pub fn finish(self) {
        let mut orphans: Vec<_> = self.orphans.into_values().collect();
        orphans.sort_unstable();
        for (_, path) in orphans {
            let cause = Error::invalid("left out, as it is a hard link to a member that was left out");
            self.writer.warn(&cause.within(Escaped(&path)).within(self.name).or_use(Remedy::TarFile));
        }
    }

    fn add(&mut self, member: Member, reader: &mut Reader<impl Input>) -> Result<()> {
        let path = member.path.clone();
        let start = reader.offset;
        let own = stored_path(to_path(&path));
        let is_excluded = self.writer.exclude.contains(&own, member.meta.kind == Kind::Directory);
        let stored = self.resolve_symlinks(own.clone());
        let origin = self.origin(&path, stored.as_ref().unwrap_or(&own));
        if member.meta.kind != Kind::Directory {
            self.orphans.remove(&origin);
        }
        let added = match stored {
            _ if is_excluded => Ok(Outcome::LeftOut { start }),
            Ok(stored) => self.store(member, &stored, origin, reader),
            Err(error) => Err(error.within(Escaped(&path))),
        };
        if let Some(failure) = reader.failure.take() {
            return Err(failure.within(Escaped(&path)).within(self.name));
        }
        match added.clone().unwrap_or(Outcome::LeftOut { start }) {
            Outcome::Stored => self.outcomes.remove(&origin),
            outcome => self.outcomes.insert(origin, outcome),
        };
        self.writer.downgrade_to_warning(added.map(drop).within(self.name))
    }

    /// Returns a member's origin. Two members are versions of one file if a tar program would extract them to
    /// the same place. So `a`, `/a` and `../a` are three different files, although all are stored as `a`.
    fn origin(&self, path: &[u8], stored: &[u8]) -> Origin {
        let parts: Vec<&[u8]> = path.split(|&byte| byte == b'/').filter(|&part| part != b".").collect();
        let dropped = parts.iter().rposition(|&part| part == b"..").map_or(0, |last| last + 1);
        Origin::of((self.number, path.starts_with(b"/"), &parts[..dropped], stored))
    }

    fn store(
        &mut self,
        member: Member,
        stored: &[u8],
        origin: Origin,
        reader: &mut Reader<impl Input>,
    ) -> Result<Outcome> {
        let Member { path, meta, body, warning } = member;
        let entry = NewEntry {
            path: to_path(stored),
            display_path: to_path(&path),
            origin,
            handling: Handling::AsGiven,
        };
        let writer = &mut *self.writer;
        let start = reader.offset;
        let mut outcome = Outcome::Stored;
        match body {
            MemberData::Nothing => writer.put(entry, &meta, EntryContents::Nothing)?,
            MemberData::Data(_) if plain_name(stored).is_some() => {
                if writer.add_maybe_compressed(entry, &meta, reader)? {
                    outcome = Outcome::Renamed { start };
                }
            }
            MemberData::Data(_) => {
                writer.put(entry, &meta, EntryContents::Content(&mut PlainReader(reader)))?
            }
            MemberData::Sparse(map, len) => {
                writer.put(entry, &meta, EntryContents::Content(&mut SparseReader::new(reader, map, len)))?
            }
            MemberData::Link(target) => return self.link(entry, &target),
            MemberData::Continued => {
                return Err(Error::invalid("the file starts in another volume").within(Escaped(&path)));
            }
        }
        if let Some(warning) = warning {
            writer.warn(&warning.within(Escaped(&path)).within(self.name));
        }
        Ok(outcome)
    }

    /// Adds a hard link, or records it as an orphan if its target was left out.
    fn link(&mut self, entry: NewEntry, target: &[u8]) -> Result<Outcome> {
        let stored =
            self.resolve_symlinks(stored_path(to_path(target))).within(Escaped::path(entry.display_path))?;
        let origin = self.origin(target, &stored);
        // A later member may have replaced the decompressed file.
        let text = plain_name(&stored).filter(|plain| self.writer.names().holds(plain, origin.renamed()));
        match (self.outcomes.get(&origin).copied().unwrap_or(Outcome::Stored), text) {
            (Outcome::Stored, _) => self.writer.put_link(entry, &stored).map(|()| Outcome::Stored),
            (Outcome::Renamed { start }, Some(text)) => self.link_to_decompressed(entry, &text, start),
            (Outcome::Renamed { start } | Outcome::LeftOut { start }, _) => {
                let path = entry.display_path.as_os_str().as_encoded_bytes();
                self.orphans.insert(entry.origin, (start, path.to_vec()));
                Ok(Outcome::LeftOut { start })
            }
        }
    }

    /// Adds a hard link to a member that was decompressed. The link loses its compression suffix too.
    fn link_to_decompressed(&mut self, entry: NewEntry, text: &[u8], start: u64) -> Result<Outcome> {
        if let Some(plain) = plain_name(&stored_path(entry.path)) {
            let renamed = entry.renamed(to_path(&plain));
            if matches!(self.writer.names().claim(&plain, Kind::File, renamed.origin), Ok(Claim::Free)) {
                return self.writer.put_link(renamed, text).map(|()| Outcome::Renamed { start });
            }
            let cause =
                format_args!("it keeps its suffix, as another input is stored as {}", Escaped(&plain));
            self.writer
                .warn(&Error::invalid(cause).within(Escaped::path(entry.display_path)).within(self.name));
        }
        self.writer.put_link(entry, text).map(|()| Outcome::Stored)
    }

    /// Resolves the symbolic links among the directories of a member's path. As in GNU tar, only relative
    /// links without `..` are followed. The writer refuses a path below any other link.
    fn resolve_symlinks(&mut self, mut path: Vec<u8>) -> Result<Vec<u8>> {
        let names = self.writer.names();
        for _ in 0..MAX_SYMLINKS {
            let found = names.deepest(&path)?;
            let link = if found.kind == Kind::Symlink && found.len < path.len() {
                names.get(&path[..found.len])?
            } else {
                None
            };
            let Some(target) = link.map(|link| link.meta.target) else { return Ok(path) };
            if target.starts_with(b"/") || target.split(|&byte| byte == b'/').any(|part| part == b"..") {
                return Ok(path);
            }
            let directory = &path[..memchr::memrchr(b'/', &path[..found.len]).unwrap_or(0)];
            path = stored_path(to_path(&[directory, b"/", &target, &path[found.len..]].concat()));
        }
        Err(Error::invalid("too many levels of symbolic links"))
    }
}
