//! Decides what happens when two entries have the same path. The rule is that an entry is replaced without a
//! warning only by a later version of itself. `spec/guarantees.md` lists the cases.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::append::TierBuilder;
use crate::error::{Error, Escaped, Result};
use crate::format::catalog::{Catalog, DeepestEntry};
use crate::format::hashes::Fingerprint;
use crate::format::journal::{Event, Record};
use crate::format::layout::LowerTiers;
use crate::format::record::Extent;
use crate::meta::Kind;
use crate::read::Archive;

/// Identifies the input that an entry came from. Entries with equal origins are versions of the same file.
///
/// The values 0, 2 and 4 are the constants below, and all others are hashes. The lowest bit is set for an
/// input that was renamed by decompression.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Origin(u64);

impl Origin {
    /// An entry that the archive held before this append, or an implied directory.
    const EARLIER: Origin = Origin(0);
    /// An entry that the library's caller added individually. It replaces another input, with a warning.
    pub const CALLER: Origin = Origin(2);
    /// Several inputs with the same name and contents. It matches no input, because replacing the entry with
    /// a later version of one of them would lose the others.
    pub const SEVERAL: Origin = Origin(4);

    /// Derives an origin from whatever identifies an input, such as its path.
    pub fn of(source: impl Hash) -> Origin {
        let mut hasher = DefaultHasher::new();
        source.hash(&mut hasher);
        Origin((hasher.finish() & !1).max(6))
    }

    /// Returns the origin of this input when it is stored without its compression suffix.
    pub fn renamed(self) -> Origin {
        Origin(self.0 | 1)
    }

    fn is_renamed(self) -> bool {
        self.0 & 1 == 1
    }
}

/// What adding an entry would do to the entry that has its path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    /// The path is unused, or the new entry is a later version of the existing one.
    Free,
    /// Another input has the path, and keeps it.
    Taken,
    /// Another input has the path, and the new entry replaces it.
    Displaces,
}

/// The writer's catalog, together with the origin of each entry.
pub struct Names {
    catalog: Catalog,
    /// The archive being appended to.
    earlier: Option<TierBuilder>,
    /// An error that may have left the catalog inconsistent, such as a failed write to its temporary file.
    /// Every later call returns it.
    failure: Option<Error>,
}

impl Names {
    /// Creates an empty catalog that keeps about `memory` bytes in memory, and the rest in temporary files.
    pub fn new(memory: usize) -> Result<Names> {
        Ok(Names { catalog: Catalog::new(memory)?, earlier: None, failure: None })
    }

    /// Creates a catalog for appending, which loads the entries of `archive` on demand.
    pub fn after(archive: Archive, memory: usize) -> Result<Names> {
        let mut names = Names::new(memory)?;
        names.earlier = Some(TierBuilder::new(archive, &mut names.catalog)?);
        Ok(names)
    }

    /// The archive that is being appended to, if any.
    pub fn earlier(&self) -> Option<&Archive> {
        self.earlier.as_ref().map(|earlier| &earlier.archive)
    }

    /// Fails if an earlier error may have left the catalog inconsistent.
    pub fn check_usable(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Loads the earlier archive's entries along `path` into the catalog, and then runs `work` on it.
    fn at<T>(
        &mut self,
        path: &[u8],
        work: impl FnOnce(&mut Catalog, Option<&mut TierBuilder>) -> Result<T>,
    ) -> Result<T> {
        self.check_usable()?;
        let fetched =
            self.earlier.as_mut().map_or(Ok(None), |earlier| earlier.import_path(&mut self.catalog, path));
        let result = fetched.and_then(|_| work(&mut self.catalog, self.earlier.as_mut()));
        result.inspect_err(|error| self.failure = Some(error.clone()))
    }

    /// Returns the entry at `path`.
    pub fn get(&mut self, path: &[u8]) -> Result<Option<Record>> {
        self.at(path, |catalog, _| catalog.get(path))
    }

    /// The hash of a file that the earlier archive holds, if the index has one and `record` is still that
    /// file.
    pub fn earlier_hash(&self, record: &Record) -> Option<[u8; 16]> {
        let entry = self.earlier()?.find(&record.path).ok()??;
        entry.hash().filter(|_| entry.node().extent == record.extent)
    }

    /// Returns the entry at `path`, or else its nearest ancestor that exists.
    pub fn deepest(&mut self, path: &[u8]) -> Result<DeepestEntry> {
        self.at(path, |catalog, _| catalog.deepest(path))
    }

    /// Returns the whole catalog of a new archive.
    pub fn finish(self) -> Result<Catalog> {
        self.finish_tier(0).map(|(catalog, _)| catalog)
    }

    /// Returns the catalog as a new tier of the index, and the description of the lower tiers. `blocks` is
    /// the number of blocks that the new tier adds.
    pub fn finish_tier(mut self, blocks: u64) -> Result<(Catalog, LowerTiers)> {
        self.check_usable()?;
        let lower_tiers =
            self.earlier.map(|earlier| earlier.finish(&mut self.catalog, blocks)).transpose()?;
        Ok((self.catalog, lower_tiers.unwrap_or_default()))
    }

    /// Checks whether a new entry may have `path`. Fails if it would replace a directory that has contents,
    /// or would turn a file into a directory.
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

    /// Applies an event to the catalog, and returns the weight that it adds, as the format defines weight.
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
                    earlier.import_path(catalog, target)?;
                }
                if !keeps_contents {
                    earlier.import_tree(catalog, path)?;
                }
            }
            catalog.apply(event)
        })
    }

    /// Records the origin of the entry at `path`.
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

/// The error for an entry whose path is [`Claim::Taken`].
pub fn taken(path: &[u8]) -> Error {
    Error::invalid(format_args!("left out, as another input is stored as {}", Escaped(path)))
}
