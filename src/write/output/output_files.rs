//! Detects that an input is also the output, which could destroy the input or make the archive contain
//! itself. Files are compared by device and inode, so links and other spellings of a path are detected too.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Escaped, Result};
use crate::format::header::MAGIC;
use crate::read::Archive;
use crate::util::disk::{Identity, identity};

/// The files that writing an archive creates or changes.
#[derive(Clone, Default)]
pub struct OutputFiles {
    /// The file being written, if it is new or was empty.
    pub created: Option<Identity>,
    /// The existing file that the output replaces or changes.
    pub old: Option<ExistingFile>,
}

/// A file that existed at the output's path before writing began.
#[derive(Clone)]
pub struct ExistingFile {
    identity: Identity,
    /// The canonical path, without symbolic links.
    path: PathBuf,
    effect: Effect,
}

/// What writing the archive does to an existing file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// The archive replaces the file once it is complete.
    Replaced,
    /// The file is an archive that is being appended to.
    AppendedTo,
    /// The archive is written directly into the file.
    Overwritten,
}

/// What to do with an entry of an input tree, which may be the output.
pub enum Overlap {
    Pack,
    Skip,
    Warn(Error),
    Refuse(Error),
}

impl ExistingFile {
    pub fn new(meta: &fs::Metadata, path: &Path, effect: Effect) -> ExistingFile {
        ExistingFile { identity: identity(meta), path: fs::canonicalize(path).unwrap_or_default(), effect }
    }

    /// Whether the file is being replaced and is an archive or empty. It is then most likely the result of an
    /// earlier run, and not data that the user wants to pack.
    fn is_earlier_result(&self) -> bool {
        let mut start = [0; MAGIC.len()];
        let read = File::open(&self.path).and_then(|file| file.read_at(&mut start, 0));
        self.effect == Effect::Replaced && read.is_ok_and(|len| len == 0 || start == MAGIC)
    }
}

fn output_is_input() -> Error {
    Error::invalid("the output is also an input")
}

impl OutputFiles {
    /// If the file with this identity is the output, returns what writing does to it.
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

    /// Fails if `input` is the output. This is for inputs that cannot be skipped, such as a tar or a list.
    pub fn refuse_if_output(&self, input: Identity, name: &str) -> Result<()> {
        if self.effect(input).is_some() { Err(output_is_input().within(name)) } else { Ok(()) }
    }

    /// Decides what to do with an entry of an input tree. `is_named` is true if the user gave this exact
    /// path, and false if it was found below a directory.
    pub fn check_overlap(&self, input: Identity, path: &Path, is_named: bool) -> Overlap {
        let itself = || {
            Overlap::Warn(Error::invalid("left out, as it is the archive itself").within(Escaped::path(path)))
        };
        if self.created == Some(input) {
            return if is_named { itself() } else { Overlap::Skip };
        }
        let Some(old) = self.old.as_ref().filter(|old| old.identity == input) else { return Overlap::Pack };
        let is_other_link = fs::canonicalize(path).is_ok_and(|path| path != old.path);
        match old.effect {
            Effect::AppendedTo if is_named || is_other_link => itself(),
            Effect::AppendedTo => Overlap::Skip,
            _ if is_named || !old.is_earlier_result() => {
                Overlap::Refuse(output_is_input().within(Escaped::path(path)))
            }
            _ if is_other_link => Overlap::Pack,
            _ => Overlap::Skip,
        }
    }
}
