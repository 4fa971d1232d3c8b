//! Adds inputs that can be read only once and may be compressed, such as standard input and tar members.

use std::io::Read;
use std::path::{Path, PathBuf};

use super::compressed::{Compression, MAGIC_LEN, peek, plain_name};
use crate::error::{Error, Escaped, Remedy, Result, Within};
use crate::meta::{Kind, Metadata};
use crate::write::add::{EntryContents, NewEntry};
use crate::write::contents::content::PlainReader;
use crate::write::names::{Claim, Origin};
use crate::write::pipeline::meter::Metered;
use crate::write::writer::{Writer, stored_path, to_path};

impl Writer<'_> {
    /// Adds a stream as one file, and detects compression from its first bytes. It is an error if another
    /// input has the same name.
    pub(crate) fn add_stream(&mut self, name: &Path, meta: &Metadata, input: impl Read) -> Result<()> {
        let entry = NewEntry { origin: Origin::of("a stream"), ..NewEntry::from_caller(name) };
        self.add_maybe_compressed(entry, meta, Metered(input, self.meter.clone())).map(drop)
    }

    /// Adds a stream as one file, and detects compression from its first bytes. It replaces another input of
    /// the same name, as [`Writer::add_file`] does.
    pub(crate) fn add_named_stream(&mut self, name: &Path, meta: &Metadata, input: impl Read) -> Result<()> {
        self.meter.announce(None);
        self.add_maybe_compressed(NewEntry::from_caller(name), meta, Metered(input, self.meter.clone()))
            .map(drop)
    }

    /// Adds a file, decompressing it if it is compressed and the options ask for that. Returns whether it
    /// did.
    pub(super) fn add_maybe_compressed(
        &mut self,
        entry: NewEntry,
        meta: &Metadata,
        input: impl Read,
    ) -> Result<bool> {
        let (head, input) = peek(input, MAGIC_LEN).within(Escaped::path(entry.display_path))?;
        let Some(format) = Compression::of(&head) else {
            return self.put(entry, meta, EntryContents::Content(&mut PlainReader(input))).map(|()| false);
        };
        match self.decompressed_name(entry, format, |_| false) {
            Some(plain) => self.add_decompressed(entry.renamed(&plain), meta, format, input).map(|()| true),
            None => self
                .put(entry.left_compressed(), meta, EntryContents::Content(&mut PlainReader(input)))
                .map(|()| false),
        }
    }

    /// Reports that an input is compressed and could be decompressed. Only the first such notice is shown.
    pub(super) fn notice_compressed(&mut self, name: &Path, format: Compression) {
        let cause = Error::invalid(format_args!("already compressed with {}", format.name()));
        self.notice(cause.within(Escaped::path(name)).or_use(Remedy::Decompress));
    }

    /// Returns the name to store a compressed input under after decompression. If it has to stay compressed,
    /// reports why and returns `None`. `is_reserved` says whether a later input needs a name.
    pub(super) fn decompressed_name(
        &mut self,
        entry: NewEntry,
        format: Compression,
        is_reserved: impl Fn(&[u8]) -> bool,
    ) -> Option<PathBuf> {
        if !self.options.decompress {
            self.notice_compressed(entry.path, format);
            return None;
        }
        let own = stored_path(entry.path);
        let Some(plain) = plain_name(&own) else { return Some(entry.path.to_owned()) };
        let claim = self.names().claim(&plain, Kind::File, entry.origin.renamed());
        if is_reserved(&plain) || !matches!(claim, Ok(Claim::Free)) {
            let cause = format_args!("left compressed, as another input is stored as {}", Escaped(&plain));
            self.warn(&Error::invalid(cause).within(Escaped::path(entry.display_path)));
            return None;
        }
        Some(to_path(&plain).to_owned())
    }

    /// Adds the decompressed contents of `input` as a file.
    pub(super) fn add_decompressed(
        &mut self,
        entry: NewEntry,
        meta: &Metadata,
        format: Compression,
        input: impl Read,
    ) -> Result<()> {
        let place = Escaped::path(entry.display_path);
        let mut decoder = format.decoder(input, self.settings.window).in_part(&place)?;
        self.put(entry, meta, EntryContents::Content(&mut PlainReader(&mut decoder)))?;
        if let Some(stray) = decoder.stray() {
            self.warn(&stray.in_part(place));
        }
        Ok(())
    }
}
