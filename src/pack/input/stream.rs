//! Inputs that are read once, and may turn out to be compressed.

use std::io::Read;
use std::path::{Path, PathBuf};

use super::compressed::{Compression, MAGIC_LEN, peek, plain_name};
use crate::error::{Error, Escaped, Remedy, Result, Within};
use crate::meta::Metadata;
use crate::pack::content::Plain;
use crate::pack::meter::Metered;
use crate::pack::writer::{Writer, stored_path, to_path};

impl Writer<'_> {
    /// Adds a stream as one file, whose first bytes tell whether it is compressed.
    pub(crate) fn add_stream(&mut self, name: &Path, meta: &Metadata, input: impl Read) -> Result<()> {
        self.add_maybe_compressed(name, meta, Metered(input, self.meter.clone()))
    }

    pub(super) fn add_maybe_compressed(
        &mut self,
        name: &Path,
        meta: &Metadata,
        input: impl Read,
    ) -> Result<()> {
        let (head, input) = peek(input, MAGIC_LEN).within(Escaped::path(name))?;
        if let Some(format) = Compression::of(&head)
            && let Some(plain) = self.decompressed_name(name, format)
        {
            return self.add_decompressed(name, &plain, meta, format, input);
        }
        self.add_content(name, name, meta, &mut Plain(input))
    }

    /// Says, once, that an input is compressed.
    pub(super) fn notice_compressed(&mut self, name: &Path, format: Compression) {
        let cause = Error::invalid(format_args!("already compressed with {}", format.name()));
        self.notice(cause.within(Escaped::path(name)).or_use(Remedy::Decompress));
    }

    /// The name for the text of a compressed input, or `None` if it is to be stored as it is.
    pub(super) fn decompressed_name(&mut self, name: &Path, format: Compression) -> Option<PathBuf> {
        let source = stored_path(name);
        let plain = plain_name(&source).unwrap_or_else(|| source.clone());
        if !self.options.decompress {
            self.notice_compressed(name, format);
            return None;
        }
        if !self.claim(&plain, &source) {
            let cause = format_args!("left compressed, as another input is stored as {}", Escaped(&plain));
            self.warn(&Error::invalid(cause).within(Escaped::path(name)));
            return None;
        }
        Some(to_path(&plain).to_owned())
    }

    /// Stores the text of the input called `name` as `plain`.
    pub(super) fn add_decompressed(
        &mut self,
        name: &Path,
        plain: &Path,
        meta: &Metadata,
        format: Compression,
        input: impl Read,
    ) -> Result<()> {
        let decoder = format.decoder(input, self.settings.window).within(Escaped::path(name))?;
        self.add_content(plain, name, meta, &mut Plain(decoder))
    }
}
