//! What packing and extracting both ask of a file system.

use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;
use std::{fs, io};

use rustix::fs::{AtFlags, RenameFlags, XattrFlags};
use rustix::io::Errno;

use super::acl;

/// A file's device and inode.
pub type Identity = (u64, u64);

pub fn identity(meta: &fs::Metadata) -> Identity {
    (meta.dev(), meta.ino())
}

pub fn exists(directory: impl AsFd, name: &[u8]) -> bool {
    rustix::fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW).is_ok()
}

/// Renames a file, unless the new name is taken.
pub fn rename_if_free(from: impl AsFd, old: &[u8], to: impl AsFd, new: &[u8]) -> Result<(), Errno> {
    match rustix::fs::renameat_with(&from, old, &to, new, RenameFlags::NOREPLACE) {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {}
        renamed => return renamed,
    }
    // Not every file system knows the flag, and not every one has links.
    match rustix::fs::linkat(&from, old, &to, new, AtFlags::empty()) {
        Ok(()) => rustix::fs::unlinkat(from, old, AtFlags::empty()),
        Err(_) if exists(&to, new) => Err(Errno::EXIST),
        Err(_) => rustix::fs::renameat(from, old, to, new),
    }
}

/// Waits until a file is on its disk, if it is of a sort that can say so.
pub fn sync(file: &fs::File) -> io::Result<()> {
    match rustix::fs::fsync(file) {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP | Errno::ROFS) => Ok(()),
        synced => Ok(synced?),
    }
}

/// Gives `new` the owner, mode and access list of the file at `path`, which it is to replace.
/// It gets as much of that as can be had, even if this fails.
pub fn pass_on_access(path: &Path, old: &fs::Metadata, new: &fs::File) -> io::Result<()> {
    // What these achieve is checked below: some file systems refuse them, and need none.
    let _ = fchown(new, Some(old.uid()), Some(old.gid())).or_else(|_| fchown(new, None, Some(old.gid())));
    let _ = rustix::fs::fremovexattr(new, acl::ACCESS.0);
    let mut listed = Ok(());
    for (name, value) in xattrs(path, true).unwrap_or_default() {
        if name.starts_with(b"system.") {
            listed = listed.and(rustix::fs::fsetxattr(new, name, &value, XattrFlags::empty()));
        }
    }
    // The rights of one group must not pass to another.
    let mode = old.mode() & if new.metadata()?.gid() == old.gid() { 0o777 } else { 0o707 };
    let _ = new.set_permissions(fs::Permissions::from_mode(mode));
    let access = |meta: &fs::Metadata| (meta.uid(), meta.gid(), meta.mode() & 0o777);
    if access(&new.metadata()?) != access(old) || listed.is_err() {
        return Err(io::Error::other("the new file cannot be given the old one's owner and permissions"));
    }
    Ok(())
}

/// The extended attributes of an entry, as (name, value). `follow` takes those of what a link leads to.
pub fn xattrs(path: &Path, follow: bool) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    // The kernel's limit on both a list of names and a value.
    const MAX: usize = 1 << 16;
    use rustix::fs::{getxattr, lgetxattr, listxattr, listxattr_query, llistxattr, llistxattr_query};
    match if follow { listxattr_query(path) } else { llistxattr_query(path) } {
        Ok(0) | Err(Errno::NOTSUP) => return Ok(Vec::new()),
        found => found?,
    };
    let (mut names, mut value) = (vec![0; MAX], vec![0; MAX]);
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
