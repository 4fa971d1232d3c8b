//! Storing compressed inputs as their text, or saying that this could be done.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use hashbrown::HashMap;

use super::compressed::{Compression, MAGIC_LEN, peek, plain_name};
use super::content::Plain;
use super::options::PackOptions;
use super::writer::{Writer, stored_path};
use crate::error::{Error, Escaped, Result, Within};
use crate::meta::Metadata;

/// What a writer does about compressed inputs.
pub struct Decompressing {
    pub wanted: bool,
    /// The longest window that a decoder may have.
    pub window: u64,
    noticed: bool,
    /// For each stored path, the input that has it, both as hashes: `a` and `a.gz` must not
    /// replace each other.
    owners: HashMap<u64, u64>,
}

fn hash(path: &[u8]) -> u64 {
    u64::from_le_bytes(*blake3::hash(path).as_bytes().first_chunk().expect("32 bytes"))
}

pub fn to_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

impl Decompressing {
    pub fn new(options: &PackOptions) -> Decompressing {
        // A sixth of the usual bound, and all that a caller allows beyond that.
        let memory = options.memory.unwrap_or(768 << 20);
        let window = (memory / 6).max(memory.saturating_sub(640 << 20)).min(1 << 40);
        Decompressing { wanted: options.decompress, window, noticed: false, owners: HashMap::new() }
    }

    /// Gives the stored `path` to the input stored as `source`, unless another has it.
    pub fn claim(&mut self, path: &[u8], source: &[u8]) -> bool {
        !self.wanted || *self.owners.entry(hash(path)).or_insert(hash(source)) == hash(source)
    }

    /// The name that an input was given when it was decompressed, if it was.
    pub fn renamed(&self, source: &[u8]) -> Option<Vec<u8>> {
        plain_name(source).filter(|plain| self.owners.get(&hash(plain)) == Some(&hash(source)))
    }

    pub fn memory(&self) -> usize {
        self.owners.allocation_size()
    }
}

impl Writer<'_> {
    /// Says, once, that an input is compressed.
    pub(crate) fn notice_compressed(&mut self, name: &Path, format: Compression) {
        if !std::mem::replace(&mut self.decompressing.noticed, true) {
            let (name, format) = (Escaped::path(name), format.name());
            (self.on_notice)(&format!(
                "{name}: already compressed with {format}; --decompress stores the text of such inputs"
            ));
        }
    }

    /// The name for the text of a compressed input, or `None` if it is to be stored as it is.
    pub(crate) fn decompressed_name(&mut self, name: &Path, format: Compression) -> Option<PathBuf> {
        let source = stored_path(name);
        let plain = plain_name(&source).unwrap_or_else(|| source.clone());
        if !self.decompressing.wanted {
            self.notice_compressed(name, format);
            return None;
        }
        if !self.decompressing.claim(&plain, &source) {
            let cause = format_args!("left compressed, as another input is stored as {}", Escaped(&plain));
            self.warn(&Error::invalid(cause).within(Escaped::path(name)));
            return None;
        }
        Some(to_path(&plain).to_owned())
    }

    /// Adds a file whose first bytes tell whether it is compressed.
    pub(crate) fn add_maybe_compressed(
        &mut self,
        name: &Path,
        meta: &Metadata,
        input: impl Read,
    ) -> Result<()> {
        let (head, input) = peek(input, MAGIC_LEN).within(Escaped::path(name))?;
        match Compression::of(&head).and_then(|format| Some((format, self.decompressed_name(name, format)?)))
        {
            Some((format, plain)) => self.add_decompressed(name, &plain, meta, format, input),
            None => self.add_file(name, meta, input),
        }
    }

    /// Stores the text of the input called `name` as `plain`.
    pub(crate) fn add_decompressed(
        &mut self,
        name: &Path,
        plain: &Path,
        meta: &Metadata,
        format: Compression,
        input: impl Read,
    ) -> Result<()> {
        let decoder = format.decoder(input, self.decompressing.window).within(Escaped::path(name))?;
        self.add_content(plain, name, meta, &mut Plain(decoder))
    }
}
