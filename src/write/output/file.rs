//! The destination of an archive: a stream, a new file that is renamed into place, or an archive being
//! appended to.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::CWD;
use tempfile::NamedTempFile;

use super::lock::{Appending, Lock};
use super::output_files::{Effect, ExistingFile, OutputFiles};
use crate::error::{Error, Escaped, Result, Within};
use crate::util::disk::{self, Identity, identity};
use crate::write::url;

/// The size of the write buffer.
const BUFFER: usize = 1 << 16;

/// A file's identity and length. Replacing an archive changes the first, and appending to it the second.
type Stamp = (Identity, u64);

fn stamp(meta: &fs::Metadata) -> Stamp {
    (identity(meta), meta.len())
}

enum Target<'a> {
    Stream(Box<dyn Write + 'a>),
    /// A file, pipe or device that is already open.
    Open(File),
    /// A temporary file that the commit renames to `path`. Dropping it removes the file.
    New {
        file: NamedTempFile,
        path: PathBuf,
        /// The state of the file that this one replaces, when writing began.
        replaces: Option<Stamp>,
    },
    Append(Appending),
}

/// An archive that is being written. Until [`Output::commit`], an existing file at its path is unchanged.
pub struct Output<'a> {
    target: Target<'a>,
    /// A `BufWriter` is not used, because it would flush when an abandoned archive is dropped.
    buffer: Vec<u8>,
    /// The output's name in error messages.
    pub name: String,
    pub output_files: OutputFiles,
    /// Set if the new file could not be given the owner or permissions of the file that it replaces.
    pub warning: Option<Error>,
    /// The lock on the file that is being replaced. It is released after the commit.
    lock: Option<Lock>,
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|directory| !directory.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl<'a> Output<'a> {
    fn new(target: Target<'a>, name: &str, output_files: OutputFiles) -> Output<'a> {
        Output { target, buffer: Vec::new(), name: name.to_owned(), output_files, warning: None, lock: None }
    }

    /// Writes to any stream. `name` is for error messages.
    pub fn stream(out: impl Write + 'a, name: &str) -> Output<'a> {
        Output::new(Target::Stream(Box::new(out)), name, OutputFiles::default())
    }

    /// Writes to a file, pipe or device that is already open, such as standard output.
    pub fn open(file: File, name: &str) -> Result<Output<'a>> {
        let meta = file.metadata().within(name)?;
        let mut output_files = OutputFiles::default();
        if meta.is_file() && meta.len() == 0 {
            output_files.created = Some(identity(&meta));
        } else if meta.is_file() || meta.file_type().is_block_device() {
            output_files.old = Some(ExistingFile::new(&meta, Path::new(""), Effect::Overwritten));
        }
        Ok(Output::new(Target::Open(file), name, output_files))
    }

    /// Creates a new file as [`Output::create_unlocked`] does, after locking the file that it will replace.
    /// Call this before reading any input, since that file may be one.
    pub fn create(path: &Path, overwrite: bool) -> Result<Output<'a>> {
        let replaces = overwrite && path.is_file();
        let lock = if replaces { Lock::for_replacing(path).within(Escaped::path(path))? } else { None };
        Ok(Output { lock, ..Output::create_unlocked(path, overwrite)? })
    }

    /// Creates a new file, which is written under a temporary name beside `path`. This takes no lock, so a
    /// caller that replaces an archive must hold the lock already.
    pub fn create_unlocked(path: &Path, overwrite: bool) -> Result<Output<'a>> {
        url::refuse_output(path)?;
        let name = Escaped::path(path).to_string();
        let old = fs::metadata(path).ok();
        match &old {
            // A device or a pipe is written to instead of being replaced. A directory fails to open.
            Some(old) if !old.is_file() => return Output::open(File::create(path).within(&name)?, &name),
            _ if !overwrite && path.symlink_metadata().is_ok() => return Err(Error::exists().within(name)),
            _ => {}
        }
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let stem: String = path.file_name().unwrap_or_default().to_string_lossy().chars().take(50).collect();
        // The file that is replaced may be private, so the new one is private until it has the old
        // permissions.
        let mode = fs::Permissions::from_mode(if old.is_some() { 0o600 } else { 0o666 });
        let file = tempfile::Builder::new()
            .prefix(&format!("{stem}."))
            .suffix(".partial")
            .permissions(mode)
            .tempfile_in(directory_of(&path));
        let file = file.map_err(|error| io::Error::from(error.kind())).within(&name)?;
        let output_files = OutputFiles {
            created: Some(identity(&file.as_file().metadata().within(&name)?)),
            old: old.as_ref().map(|old| ExistingFile::new(old, &path, Effect::Replaced)),
        };
        // A dangling symbolic link has no metadata of a file, but is replaced all the same.
        let replaces = path.symlink_metadata().ok().filter(|_| overwrite).as_ref().map(stamp);
        let warning =
            old.and_then(|old| disk::copy_permissions(&path, &old, file.as_file()).within(&name).err());
        Ok(Output { warning, ..Output::new(Target::New { file, path, replaces }, &name, output_files) })
    }

    /// Writes after the end of a locked archive.
    pub fn append(appending: Appending, path: &Path, name: &str) -> Output<'a> {
        let output_files = OutputFiles {
            created: None,
            old: Some(ExistingFile::new(&appending.meta, path, Effect::AppendedTo)),
        };
        Output::new(Target::Append(appending), name, output_files)
    }

    /// The path of the temporary file, if there is one, so that a signal handler can remove it.
    pub fn temporary_path(&self) -> Option<&Path> {
        match &self.target {
            Target::New { file, .. } => Some(file.path()),
            _ => None,
        }
    }

    /// Syncs the archive to disk and makes it visible to readers. `len` is its total length.
    pub fn commit(mut self, len: u64) -> Result<()> {
        self.flush()?;
        let committed = match self.target {
            Target::Stream(_) => Ok(()),
            Target::Open(file) => disk::sync(&file).map_err(Error::from),
            Target::Append(appending) => appending.commit(len),
            Target::New { file, path, replaces } => publish(file, &path, replaces),
        };
        drop(self.lock);
        committed.within(&self.name)
    }

    fn target(&mut self) -> &mut dyn Write {
        match &mut self.target {
            Target::Stream(out) => out,
            Target::Open(file) => file,
            Target::New { file, .. } => file.as_file_mut(),
            Target::Append(appending) => appending,
        }
    }

    fn write_buffer(&mut self) -> Result<()> {
        let mut buffer = std::mem::take(&mut self.buffer);
        self.target().write_all(&buffer).within(&self.name)?;
        buffer.clear();
        self.buffer = buffer;
        Ok(())
    }
}

/// Renames a finished file to `path`. If that fails the file is kept, because its inputs may be gone.
fn publish(mut file: NamedTempFile, path: &Path, replaces: Option<Stamp>) -> Result<()> {
    disk::sync(file.as_file())?;
    file.disable_cleanup(true);
    // No append may finish on the new file until its name is on disk too.
    let _lock = file.as_file().try_clone().and_then(Lock::on);
    let from = file.path().as_os_str().as_bytes();
    let to = path.as_os_str().as_bytes();
    let renamed = match (replaces, path.symlink_metadata().as_ref().map(stamp)) {
        (Some(before), Ok(now)) if before == now => rustix::fs::rename(from, to).map_err(io::Error::from),
        // This may be an archive that an append created meanwhile, when there was no file to lock.
        (_, Ok(_)) => {
            Err(io::Error::new(io::ErrorKind::AlreadyExists, "another program wrote this file meanwhile"))
        }
        (_, Err(_)) => disk::rename_if_free(CWD, from, CWD, to).map_err(io::Error::from),
    };
    if let Err(error) = renamed {
        let cause = format!("{error}; what was written is kept as {}", Escaped(from));
        return Err(io::Error::new(error.kind(), cause).into());
    }
    // Some directories cannot be opened or synced. The archive is complete even so.
    let _ = File::open(directory_of(path)).and_then(|directory| directory.sync_all());
    Ok(())
}

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() >= BUFFER {
            self.write_buffer()?;
        }
        let len = bytes.len().min(BUFFER);
        self.buffer.extend_from_slice(&bytes[..len]);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.write_buffer()?;
        Ok(self.target().flush().within(&self.name)?)
    }
}
