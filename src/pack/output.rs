//! Where an archive is written, and how it is made durable.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::append::Appending;
use crate::disk::{Identity, identity};
use crate::error::{Error, Escaped, Result, Within};

enum Target<'a> {
    Stream(BufWriter<Box<dyn Write + 'a>>),
    /// Dropping it removes the temporary file.
    New {
        file: BufWriter<NamedTempFile>,
        path: PathBuf,
        overwrite: bool,
    },
    Append(Appending),
}

/// An archive being written. Unless it is committed, a file at its path stays as it was.
pub struct Output<'a> {
    target: Target<'a>,
    /// What errors call it.
    pub name: String,
    /// The files that must not be packed into it: itself, and what it will replace.
    pub own_files: Vec<Identity>,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl<'a> Output<'a> {
    pub fn stream(out: impl Write + 'a, name: &str) -> Output<'a> {
        let target = Target::Stream(BufWriter::with_capacity(1 << 16, Box::new(out)));
        Output { target, name: name.to_owned(), own_files: Vec::new() }
    }

    /// A new file, written under a temporary name beside `path`.
    pub fn create(path: &Path, overwrite: bool) -> Result<Output<'a>> {
        let name = Escaped::path(path).to_string();
        let old = fs::metadata(path).ok();
        match &old {
            // A device or a pipe is written to, not replaced; a folder fails to open.
            Some(old) if !old.is_file() => {
                return Ok(Output::stream(File::create(path).within(&name)?, &name));
            }
            _ if !overwrite && path.symlink_metadata().is_ok() => return Err(Error::exists().within(name)),
            _ => {}
        }
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let stem: String = path.file_name().unwrap_or_default().to_string_lossy().chars().take(50).collect();
        // What replaces a private archive is private too.
        let mode = fs::Permissions::from_mode(old.as_ref().map_or(0o666, |old| old.mode() & 0o777));
        let file = tempfile::Builder::new()
            .prefix(&format!("{stem}."))
            .suffix(".partial")
            .permissions(mode)
            .tempfile_in(folder_of(&path));
        let file = file.map_err(|error| io::Error::from(error.kind())).within(&name)?;
        let own_files = old.iter().chain([&file.as_file().metadata().within(&name)?]).map(identity).collect();
        Ok(Output {
            target: Target::New { file: BufWriter::with_capacity(1 << 16, file), path, overwrite },
            name,
            own_files,
        })
    }

    pub fn append(appending: Appending, name: String) -> Output<'a> {
        Output { own_files: vec![appending.identity], target: Target::Append(appending), name }
    }

    /// The temporary file, for a signal handler to remove.
    pub fn temporary_path(&self) -> Option<&Path> {
        match &self.target {
            Target::New { file, .. } => Some(file.get_ref().path()),
            _ => None,
        }
    }

    /// Makes the archive, now `len` bytes long, durable and visible.
    pub fn commit(mut self, len: u64) -> Result<()> {
        self.flush()?;
        let commit = || match self.target {
            Target::Stream(_) => Ok(()),
            Target::Append(appending) => appending.commit(len),
            Target::New { file, path, overwrite } => {
                let file = file.into_parts().0;
                file.as_file().sync_all()?;
                let renamed = if overwrite { file.persist(&path) } else { file.persist_noclobber(&path) };
                renamed.map_err(|failed| match failed.error.kind() {
                    io::ErrorKind::AlreadyExists => Error::exists(),
                    _ => failed.error.into(),
                })?;
                // Some folders cannot be opened or synced; the archive is whole all the same.
                let _ = File::open(folder_of(&path)).and_then(|folder| folder.sync_all());
                Ok(())
            }
        };
        commit().within(&self.name)
    }

    fn with<T>(&mut self, job: impl FnOnce(&mut dyn Write) -> io::Result<T>) -> io::Result<T> {
        let result = job(match &mut self.target {
            Target::Stream(out) => out,
            Target::New { file, .. } => file,
            Target::Append(appending) => appending,
        });
        Ok(result.within(&self.name)?)
    }
}

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.with(|out| out.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.with(|out| out.flush())
    }
}
