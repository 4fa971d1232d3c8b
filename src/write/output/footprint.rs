//! The files that writing an archive touches, and what it means if an input is one of them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Escaped, Result};
use crate::format::header::MAGIC;
use crate::read::Archive;
use crate::util::disk::{Identity, identity};

#[derive(Clone, Default)]
pub struct Footprint {
    /// A file that was made for the archive, or was empty.
    pub created: Option<Identity>,
    pub old: Option<ExistingFile>,
}

/// A file that had contents before.
#[derive(Clone)]
pub struct ExistingFile {
    identity: Identity,
    /// Without links.
    path: PathBuf,
    effect: Effect,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// It gives way to the archive once that is whole.
    Replaced,
    AppendedTo,
    /// The archive is written into it.
    Overwritten,
}

/// What to do about an entry of a tree.
pub enum Meeting {
    Pack,
    PassOver,
    Warn(Error),
    Refuse(Error),
}

impl ExistingFile {
    pub fn new(meta: &fs::Metadata, path: &Path, effect: Effect) -> ExistingFile {
        ExistingFile { identity: identity(meta), path: fs::canonicalize(path).unwrap_or_default(), effect }
    }

    /// Whether it is what an earlier run left, which the user means to replace.
    fn is_earlier_result(&self) -> bool {
        let mut start = [0; MAGIC.len()];
        let read = File::open(&self.path).and_then(|file| file.read_at(&mut start, 0));
        self.effect == Effect::Replaced && read.is_ok_and(|len| len == 0 || start == MAGIC)
    }
}

fn output_is_input() -> Error {
    Error::invalid("the output is also an input")
}

impl Footprint {
    /// What becomes of the file that has this identity, if it is the output.
    pub fn effect(&self, input: Identity) -> Option<Effect> {
        match &self.old {
            Some(old) if old.identity == input => Some(old.effect),
            _ => (self.created == Some(input)).then_some(Effect::Overwritten),
        }
    }

    /// Fails if the output replaces a file that has anything in it. Call this when an empty list of inputs,
    /// which usually comes from a failed command, has left the new archive empty.
    pub fn refuse_empty_replacement(&self) -> Result<()> {
        let Some(old) = self.old.as_ref().filter(|old| old.effect == Effect::Replaced) else { return Ok(()) };
        let is_empty =
            |archive: Archive| archive.walk().next().is_none() && archive.contents().dictionaries.is_empty();
        if fs::metadata(&old.path).is_ok_and(|meta| meta.len() == 0)
            || Archive::open(&old.path).is_ok_and(is_empty)
        {
            return Ok(());
        }
        Err(Error::invalid("not replaced, because the list of inputs is empty"))
    }

    /// Fails if an input that is read as a whole is the output.
    pub fn keep_off(&self, input: Identity, name: &str) -> Result<()> {
        if self.effect(input).is_some() { Err(output_is_input().within(name)) } else { Ok(()) }
    }

    /// `is_named` says that the user gave this very path, and not a directory above it.
    pub fn meet(&self, input: Identity, path: &Path, is_named: bool) -> Meeting {
        let itself = || {
            Meeting::Warn(Error::invalid("left out, as it is the archive itself").within(Escaped::path(path)))
        };
        if self.created == Some(input) {
            return if is_named { itself() } else { Meeting::PassOver };
        }
        let Some(old) = self.old.as_ref().filter(|old| old.identity == input) else { return Meeting::Pack };
        let is_other_link = fs::canonicalize(path).is_ok_and(|path| path != old.path);
        match old.effect {
            Effect::AppendedTo if is_named || is_other_link => itself(),
            Effect::AppendedTo => Meeting::PassOver,
            _ if is_named || !old.is_earlier_result() => {
                Meeting::Refuse(output_is_input().within(Escaped::path(path)))
            }
            _ if is_other_link => Meeting::Pack,
            _ => Meeting::PassOver,
        }
    }
}
