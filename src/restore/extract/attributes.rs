//! Restores the owner, extended attributes, mode and modification time of extracted entries.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Once;

use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use crate::error::Escaped;
use crate::meta::{Kind, Metadata};

const SET_UID: u32 = 0o4000;
const SET_GID: u32 = 0o2000;

/// The file whose metadata is set.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    Open(BorrowedFd<'a>),
    /// A symbolic link or special file, given by its directory and name because it must not be opened.
    Named(BorrowedFd<'a>, &'a [u8]),
}

/// A kind of metadata. A failure to restore each kind is logged only once.
#[derive(Clone, Copy, PartialEq, Eq)]
enum MetadataKind {
    Owner,
    Xattrs,
    Mode,
    Time,
}

/// Restores metadata with the rights of the current user.
pub struct Attributes {
    uid: u32,
    gid: u32,
    /// Whether a warning has been logged, for each [`MetadataKind`].
    warned: [Once; 4],
}

impl Attributes {
    pub fn new() -> Attributes {
        let uid = rustix::process::geteuid().as_raw();
        let gid = rustix::process::getegid().as_raw();
        Attributes { uid, gid, warned: [const { Once::new() }; 4] }
    }

    /// Restores `meta` on `target`. Metadata that the user or the file system cannot set causes a warning
    /// that mentions `name`, not an error.
    ///
    /// The order matters: changing the owner clears set-id bits and capabilities, and the mode may forbid
    /// setting attributes.
    pub fn restore(&self, target: Target, name: &[u8], meta: &Metadata) -> io::Result<()> {
        let downgrade_to_warning = |kind: MetadataKind, result: rustix::io::Result<()>| match result {
            Ok(()) => Ok(true),
            // These errors are real failures of the disk, except that an oversized attribute also gives "no
            // space".
            Err(error)
                if matches!(error, Errno::IO | Errno::NOSPC | Errno::DQUOT)
                    && kind != MetadataKind::Xattrs =>
            {
                Err(error)
            }
            Err(error) => {
                let what = ["owner", "extended attributes", "mode", "time"][kind as usize];
                let name = Escaped(name);
                self.warned[kind as usize].call_once(|| {
                    log::warn!("cannot restore the {what} of {name}, and perhaps of others: {error}")
                });
                Ok(false)
            }
        };
        let mut mode = meta.mode;
        let owned = self.uid == 0 && downgrade_to_warning(MetadataKind::Owner, set_owner(target, meta))?;
        if !owned && meta.kind != Kind::Directory {
            // Drop set-id bits if the owner was not restored, or the program would run with the rights of the
            // user who extracted it.
            if meta.uid != self.uid {
                mode &= !SET_UID;
            }
            if meta.gid != self.gid {
                mode &= !SET_GID;
            }
        }
        // Setting an ACL also changes the mode, so it must follow the attributes that need write access.
        // Reverse order puts `user.*` before `system.*`.
        for (key, value) in meta.xattrs.iter().rev() {
            downgrade_to_warning(MetadataKind::Xattrs, set_xattr(target, key, value))?;
        }
        let mode = Mode::from_raw_mode(mode as _);
        let time = Timespec { tv_sec: meta.mtime.seconds, tv_nsec: meta.mtime.nanos as _ };
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
            last_modification: time,
        };
        match target {
            Target::Open(file) => {
                downgrade_to_warning(MetadataKind::Mode, fs::fchmod(file, mode))?;
                downgrade_to_warning(MetadataKind::Time, fs::futimens(file, &times))?;
            }
            Target::Named(directory, name) => {
                if meta.kind != Kind::Symlink {
                    downgrade_to_warning(
                        MetadataKind::Mode,
                        fs::chmodat(directory, name, mode, AtFlags::empty()),
                    )?;
                }
                downgrade_to_warning(
                    MetadataKind::Time,
                    fs::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW),
                )?;
            }
        }
        Ok(())
    }
}

fn set_owner(target: Target, meta: &Metadata) -> rustix::io::Result<()> {
    // `chown` interprets this id as "leave unchanged".
    if meta.uid == u32::MAX || meta.gid == u32::MAX {
        return Err(Errno::INVAL);
    }
    let uid = Some(Uid::from_raw(meta.uid));
    let gid = Some(Gid::from_raw(meta.gid));
    match target {
        Target::Open(file) => fs::fchown(file, uid, gid),
        Target::Named(directory, name) => fs::chownat(directory, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW),
    }
}

fn set_xattr(target: Target, key: &[u8], value: &[u8]) -> rustix::io::Result<()> {
    match target {
        Target::Open(file) => fs::fsetxattr(file, key, value, XattrFlags::empty()),
        Target::Named(directory, name) => {
            // No system call sets an attribute relative to a directory's descriptor, so go through /proc.
            let path = Path::new("/proc/self/fd")
                .join(directory.as_raw_fd().to_string())
                .join(OsStr::from_bytes(name));
            fs::lsetxattr(path, key, value, XattrFlags::empty())
        }
    }
}
