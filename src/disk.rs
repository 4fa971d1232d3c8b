//! What packing and extracting both ask of a file system.

use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

use rustix::fs::{AtFlags, RenameFlags};
use rustix::io::Errno;

/// A file's device and inode.
pub type Identity = (u64, u64);

pub fn identity(meta: &fs::Metadata) -> Identity {
    (meta.dev(), meta.ino())
}

pub fn exists(folder: impl AsFd, name: &[u8]) -> bool {
    rustix::fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).is_ok()
}

/// Renames a file, unless the new name is taken.
pub fn rename_if_free(from: impl AsFd, old: &[u8], to: impl AsFd, new: &[u8]) -> Result<(), Errno> {
    match rustix::fs::renameat_with(&from, old, &to, new, RenameFlags::NOREPLACE) {
        // Not every file system knows the flag.
        Err(Errno::INVAL | Errno::NOSYS) if exists(&to, new) => Err(Errno::EXIST),
        Err(Errno::INVAL | Errno::NOSYS) => rustix::fs::renameat(from, old, to, new),
        other => other,
    }
}

/// The extended attributes of an entry, as (name, value).
pub fn xattrs(path: &Path) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    // The kernel's limit on both a list of names and a value.
    const MAX: usize = 1 << 16;
    match rustix::fs::llistxattr_query(path) {
        Ok(0) | Err(Errno::NOTSUP) => return Ok(Vec::new()),
        found => found?,
    };
    let (mut names, mut value) = (vec![0; MAX], vec![0; MAX]);
    let len = rustix::fs::llistxattr(path, &mut names[..])?;
    let read = |name: &[u8]| {
        let len = rustix::fs::lgetxattr(path, name, &mut value[..])?;
        Ok((name.to_vec(), value[..len].to_vec()))
    };
    names[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(read).collect()
}
