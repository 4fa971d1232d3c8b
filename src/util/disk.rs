//! File-system operations that both packing and extraction use.

use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;
use std::{fs, io};

use rustix::fs::{AtFlags, RenameFlags, XattrFlags};
use rustix::io::Errno;

use super::acl;

/// A file's device and inode numbers, which together identify it.
pub type Identity = (u64, u64);

pub fn identity(meta: &fs::Metadata) -> Identity {
    (meta.dev(), meta.ino())
}

/// Returns whether `directory` has an entry called `name`. Symbolic links are not followed.
pub fn exists(directory: impl AsFd, name: &[u8]) -> bool {
    rustix::fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW).is_ok()
}

/// Renames a file, or fails with `EEXIST` if the new name already exists.
pub fn rename_if_free(from: impl AsFd, old: &[u8], to: impl AsFd, new: &[u8]) -> Result<(), Errno> {
    match rustix::fs::renameat_with(&from, old, &to, new, RenameFlags::NOREPLACE) {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {}
        renamed => return renamed,
    }
    // This file system does not support `RENAME_NOREPLACE`. Use a hard link instead, or, if those are not
    // supported either, a check followed by a plain rename.
    match rustix::fs::linkat(&from, old, &to, new, AtFlags::empty()) {
        Ok(()) => rustix::fs::unlinkat(from, old, AtFlags::empty()),
        Err(_) if exists(&to, new) => Err(Errno::EXIST),
        Err(_) => rustix::fs::renameat(from, old, to, new),
    }
}

/// Calls `fsync`, and treats a file that does not support it, such as a pipe, as synced.
pub fn sync(file: &fs::File) -> io::Result<()> {
    match rustix::fs::fsync(file) {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP | Errno::ROFS) => Ok(()),
        synced => Ok(synced?),
    }
}

/// Copies the owner, mode and ACL of the file at `path`, whose metadata is `old`, to its replacement `new`.
/// If it returns an error, it has still copied as much as it could.
pub fn copy_permissions(path: &Path, old: &fs::Metadata, new: &fs::File) -> io::Result<()> {
    // Errors are ignored here and the result is checked below, because some file systems reject these calls
    // although the new file is already correct.
    let _ = fchown(new, Some(old.uid()), Some(old.gid())).or_else(|_| fchown(new, None, Some(old.gid())));
    let _ = rustix::fs::fremovexattr(new, acl::ACCESS.0);
    let mut acl_result = Ok(());
    for (name, value) in xattrs(path, true).unwrap_or_default() {
        if name.starts_with(b"system.") {
            acl_result = acl_result.and(rustix::fs::fsetxattr(new, name, &value, XattrFlags::empty()));
        }
    }
    // If the group could not be copied, do not give its permissions to a different group.
    let mode = old.mode() & if new.metadata()?.gid() == old.gid() { 0o777 } else { 0o707 };
    let _ = new.set_permissions(fs::Permissions::from_mode(mode));
    let access = |meta: &fs::Metadata| (meta.uid(), meta.gid(), meta.mode() & 0o777);
    if access(&new.metadata()?) != access(old) || acl_result.is_err() {
        return Err(io::Error::other("the new file cannot be given the old one's owner and permissions"));
    }
    Ok(())
}

/// Returns the extended attributes of `path` as (name, value) pairs. If `follow` is true, a symbolic link is
/// followed.
pub fn xattrs(path: &Path, follow: bool) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    // Linux limits both the list of names and each value to 64 KiB.
    const MAX: usize = 1 << 16;
    use rustix::fs::{getxattr, lgetxattr, listxattr, listxattr_query, llistxattr, llistxattr_query};
    match if follow { listxattr_query(path) } else { llistxattr_query(path) } {
        Ok(0) | Err(Errno::NOTSUP) => return Ok(Vec::new()),
        found => found?,
    };
    let mut names = vec![0; MAX];
    let mut value = vec![0; MAX];
    let len = if follow { listxattr(path, &mut names[..]) } else { llistxattr(path, &mut names[..]) }?;
    let read = |name: &[u8]| {
        let len = if follow {
            getxattr(path, name, &mut value[..])
        } else {
            lgetxattr(path, name, &mut value[..])
        }?;
        Ok((name.to_vec(), value[..len].to_vec()))
    };
    names[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(read).collect()
}
