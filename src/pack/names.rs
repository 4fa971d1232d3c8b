//! The one rule for entries that want the same name: only a later version of an entry replaces it.

use std::hash::{DefaultHasher, Hash, Hasher};

use crate::error::{Error, Escaped, Result};
use crate::format::catalog::Catalog;
use crate::format::journal::Event;
use crate::meta::Kind;

/// Where an entry comes from. Entries of one origin are versions of one thing.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Origin(u64);

impl Origin {
    /// An entry that the archive held before this writer, or a folder that nothing described.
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
#[derive(Default)]
pub struct Names {
    catalog: Catalog,
    origins: Vec<Origin>,
}

impl Names {
    /// Goes on from the entries of an archive.
    pub fn after(catalog: Catalog) -> Names {
        Names { catalog, origins: Vec::new() }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn memory(&self) -> usize {
        self.catalog.weight() + size_of_val(&self.origins[..])
    }

    /// Fails for an entry that would take away what is no version of it.
    pub fn claim(&self, path: &[u8], kind: Kind, origin: Origin) -> Result<Claim> {
        let old = self.catalog.deepest(path);
        let refuse =
            |what| Err(Error::invalid(format_args!("left out, as {} is {what}", Escaped(&path[..old.len]))));
        let is_above = old.len < path.len();
        match old.kind {
            Kind::Directory if is_above || kind == Kind::Directory => return Ok(Claim::Free),
            Kind::Directory if old.has_contents => return refuse("a folder with contents"),
            Kind::File if is_above || kind == Kind::Directory => return refuse("not a folder"),
            _ if is_above && origin == Origin::CALLER => return Ok(Claim::Displaces),
            _ if is_above => return refuse("not a folder"),
            _ => {}
        }
        Ok(match self.origin(old.id) {
            Origin::EARLIER => Claim::Free,
            _ if origin == Origin::CALLER => Claim::Displaces,
            other if other == origin => Claim::Free,
            other if other.is_renamed() && !origin.is_renamed() => Claim::Displaces,
            _ => Claim::Taken,
        })
    }

    /// Returns the weight that the event adds to the catalog.
    pub fn apply(&mut self, event: &Event) -> Result<usize> {
        self.catalog.apply(event)
    }

    /// Notes where the entry at `path` came from.
    pub fn set_origin(&mut self, path: &[u8], origin: Origin) {
        let id = self.catalog.deepest(path).id;
        self.origins.resize(self.origins.len().max(id + 1), Origin::EARLIER);
        self.origins[id] = origin;
    }

    /// Whether the entry at `path` has this origin.
    pub fn holds(&self, path: &[u8], origin: Origin) -> bool {
        let found = self.catalog.deepest(path);
        found.len == path.len() && self.origin(found.id) == origin
    }

    fn origin(&self, id: usize) -> Origin {
        self.origins.get(id).copied().unwrap_or(Origin::EARLIER)
    }
}

/// What is said of an entry whose name is [`Claim::Taken`].
pub fn taken(path: &[u8]) -> Error {
    Error::invalid(format_args!("left out, as another input is stored as {}", Escaped(path)))
}
