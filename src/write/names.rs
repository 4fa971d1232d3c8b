//! The one rule for entries that want the same name: only a later version of an entry replaces it.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::append::Inheritance;
use crate::error::{Error, Escaped, Result};
use crate::format::catalog::{Catalog, Deepest};
use crate::format::hashes::Fingerprint;
use crate::format::journal::{Event, Record};
use crate::format::layout::Footing;
use crate::format::record::Extent;
use crate::meta::Kind;
use crate::read::Archive;

/// Where an entry comes from. Entries of one origin are versions of one thing.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Origin(u64);

impl Origin {
    /// An entry that the archive held before this writer, or a directory that nothing described.
    const EARLIER: Origin = Origin(0);
    /// An entry that a program has added by itself, which is known to replace another.
    pub const CALLER: Origin = Origin(2);
    /// Several inputs with one name and the same contents. A later version of one would lose the others.
    pub const SEVERAL: Origin = Origin(4);

    pub fn of(source: impl Hash) -> Origin {
        let mut hasher = DefaultHasher::new();
        source.hash(&mut hasher);
        Origin((hasher.finish() & !1).max(6))
    }

    /// The same input, under a name that is not its own.
    pub fn renamed(self) -> Origin {
        Origin(self.0 | 1)
    }

    fn is_renamed(self) -> bool {
        self.0 & 1 == 1
    }
}

/// What adding an entry would do to those that are there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    /// Nothing, or it is a later version.
    Free,
    /// Another input has the name, and keeps it.
    Taken,
    /// Another input has the name, and gives way.
    Displaces,
}

/// A catalog that knows where each of its entries came from.
pub struct Names {
    catalog: Catalog,
    /// The archive being appended to.
    earlier: Option<Inheritance>,
    /// What has left the catalog in doubt. No entry is to blame for it, and every later call returns it.
    failure: Option<Error>,
}

impl Names {
    /// Keeps about so many bytes in memory.
    pub fn new(memory: usize) -> Result<Names> {
        Ok(Names { catalog: Catalog::new(memory)?, earlier: None, failure: None })
    }

    /// Goes on from the entries of an archive.
    pub fn after(archive: Archive, memory: usize) -> Result<Names> {
        let mut names = Names::new(memory)?;
        names.earlier = Some(Inheritance::new(archive, &mut names.catalog)?);
        Ok(names)
    }

    pub fn earlier(&self) -> Option<&Archive> {
        self.earlier.as_ref().map(|earlier| &earlier.archive)
    }

    pub fn check_cancelled(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Runs `work` on the catalog, once that has all there is on the way to `path`.
    fn at<T>(
        &mut self,
        path: &[u8],
        work: impl FnOnce(&mut Catalog, Option<&mut Inheritance>) -> Result<T>,
    ) -> Result<T> {
        self.check_cancelled()?;
        let fetched =
            self.earlier.as_mut().map_or(Ok(None), |earlier| earlier.fetch(&mut self.catalog, path));
        let result = fetched.and_then(|_| work(&mut self.catalog, self.earlier.as_mut()));
        result.inspect_err(|error| self.failure = Some(error.clone()))
    }

    pub fn get(&mut self, path: &[u8]) -> Result<Option<Record>> {
        self.at(path, |catalog, _| catalog.get(path))
    }

    /// The hash of a file that the earlier archive holds, if the index has one and `record` is still that file.
    pub fn earlier_hash(&self, record: &Record) -> Option<[u8; 16]> {
        let entry = self.earlier()?.find(&record.path).ok()??;
        entry.hash().filter(|_| entry.node().extent == record.extent)
    }

    pub fn deepest(&mut self, path: &[u8]) -> Result<Deepest> {
        self.at(path, |catalog, _| catalog.deepest(path))
    }

    /// The whole catalog, where no archive is appended to.
    pub fn finish(self) -> Result<Catalog> {
        self.finish_tier(0).map(|(catalog, _)| catalog)
    }

    /// The catalog as a tier that also has so many new `blocks`, and what that lies over.
    pub fn finish_tier(mut self, blocks: u64) -> Result<(Catalog, Footing)> {
        self.check_cancelled()?;
        let footing = self.earlier.map(|earlier| earlier.finish(&mut self.catalog, blocks)).transpose()?;
        Ok((self.catalog, footing.unwrap_or_default()))
    }

    /// Fails for an entry that would take away what is no version of it.
    pub fn claim(&mut self, path: &[u8], kind: Kind, origin: Origin) -> Result<Claim> {
        let old = self.deepest(path)?;
        let refuse =
            |what| Err(Error::invalid(format_args!("left out, as {} is {what}", Escaped(&path[..old.len]))));
        let is_above = old.len < path.len();
        match old.kind {
            Kind::Directory if is_above || kind == Kind::Directory => return Ok(Claim::Free),
            Kind::Directory if old.has_contents => return refuse("a directory with contents"),
            Kind::File if is_above || kind == Kind::Directory => return refuse("not a directory"),
            _ if is_above && origin == Origin::CALLER => return Ok(Claim::Displaces),
            _ if is_above => return refuse("not a directory"),
            _ => {}
        }
        Ok(match Origin(old.mark) {
            Origin::EARLIER => Claim::Free,
            _ if origin == Origin::CALLER => Claim::Displaces,
            other if other == origin => Claim::Free,
            other if other.is_renamed() && !origin.is_renamed() => Claim::Displaces,
            _ => Claim::Taken,
        })
    }

    /// Returns the weight that the event adds to the catalog.
    pub fn apply(&mut self, event: &Event) -> Result<usize> {
        let (path, keeps_contents) = match event {
            Event::Remove(path) => (&path[..], false),
            _ => event
                .record()
                .map_or((&[][..], true), |record| (&record.path, record.meta.kind == Kind::Directory)),
        };
        self.at(path, |catalog, earlier| {
            if let Some(earlier) = earlier {
                if let Event::Link { target, .. } = event {
                    earlier.fetch(catalog, target)?;
                }
                if !keeps_contents {
                    earlier.fetch_all(catalog, path)?;
                }
            }
            catalog.apply(event)
        })
    }

    /// Notes where the entry at `path` came from.
    pub fn set_origin(&mut self, path: &[u8], origin: Origin) -> Result<()> {
        self.at(path, |catalog, _| catalog.set_mark(catalog.deepest(path)?.id, origin.0))
    }

    pub fn set_fingerprint(&mut self, path: &[u8], extent: Extent, fingerprint: Fingerprint) -> Result<()> {
        self.at(path, |catalog, _| catalog.set_fingerprint(path, extent, fingerprint))
    }

    /// Whether the entry at `path` is known to have this origin.
    pub fn holds(&mut self, path: &[u8], origin: Origin) -> bool {
        self.deepest(path).is_ok_and(|found| found.len == path.len() && found.mark == origin.0)
    }
}

/// What is said of an entry whose name is [`Claim::Taken`].
pub fn taken(path: &[u8]) -> Error {
    Error::invalid(format_args!("left out, as another input is stored as {}", Escaped(path)))
}
