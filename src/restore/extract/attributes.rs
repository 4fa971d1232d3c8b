//! Gives what has been extracted its owner, extended attributes, mode and time.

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

#[derive(Clone, Copy)]
pub enum Target<'a> {
    Open(BorrowedFd<'a>),
    /// A symbolic link or special file, which must not be opened, by its directory and name.
    Named(BorrowedFd<'a>, &'a [u8]),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sort {
    Owner,
    Xattrs,
    Mode,
    Time,
}

pub struct Attributes {
    uid: u32,
    gid: u32,
    /// One for each [`Sort`].
    warned: [Once; 4],
}

impl Attributes {
    pub fn new() -> Attributes {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        Attributes { uid, gid, warned: [const { Once::new() }; 4] }
    }

    /// The order matters: a new owner clears set-id bits and capabilities, and a mode may forbid
    /// attributes. What this user or file system cannot keep is a warning, once for each sort.
    pub fn restore(&self, target: Target, name: &[u8], meta: &Metadata) -> io::Result<()> {
        let excuse = |sort: Sort, result: rustix::io::Result<()>| match result {
            Ok(()) => Ok(true),
            // An attribute that is too large for the file system also gives "no space".
            Err(error)
                if matches!(error, Errno::IO | Errno::NOSPC | Errno::DQUOT) && sort != Sort::Xattrs =>
            {
                Err(error)
            }
            Err(error) => {
                let what = ["owner", "extended attributes", "mode", "time"][sort as usize];
                let name = Escaped(name);
                self.warned[sort as usize].call_once(|| {
                    log::warn!("cannot restore the {what} of {name}, and perhaps of others: {error}")
                });
                Ok(false)
            }
        };
        let mut mode = meta.mode;
        let owned = self.uid == 0 && excuse(Sort::Owner, set_owner(target, meta))?;
        if !owned && meta.kind != Kind::Directory {
            // A program must not gain the rights of whoever extracts it.
            if meta.uid != self.uid {
                mode &= !SET_UID;
            }
            if meta.gid != self.gid {
                mode &= !SET_GID;
            }
        }
        // An access list sets the mode too, so it comes after the attributes that need write access.
        for (key, value) in meta.xattrs.iter().rev() {
            excuse(Sort::Xattrs, set_xattr(target, key, value))?;
        }
        let mode = Mode::from_raw_mode(mode as _);
        let time = Timespec { tv_sec: meta.mtime.seconds, tv_nsec: meta.mtime.nanos as _ };
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
            last_modification: time,
        };
        match target {
            Target::Open(file) => {
                excuse(Sort::Mode, fs::fchmod(file, mode))?;
                excuse(Sort::Time, fs::futimens(file, &times))?;
            }
            Target::Named(directory, name) => {
                if meta.kind != Kind::Symlink {
                    excuse(Sort::Mode, fs::chmodat(directory, name, mode, AtFlags::empty()))?;
                }
                excuse(Sort::Time, fs::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW))?;
            }
        }
        Ok(())
    }
}

fn set_owner(target: Target, meta: &Metadata) -> rustix::io::Result<()> {
    // To the system, that number means "leave it as it is".
    if meta.uid == u32::MAX || meta.gid == u32::MAX {
        return Err(Errno::INVAL);
    }
    let (uid, gid) = (Some(Uid::from_raw(meta.uid)), Some(Gid::from_raw(meta.gid)));
    match target {
        Target::Open(file) => fs::fchown(file, uid, gid),
        Target::Named(directory, name) => fs::chownat(directory, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW),
    }
}

fn set_xattr(target: Target, key: &[u8], value: &[u8]) -> rustix::io::Result<()> {
    match target {
        Target::Open(file) => fs::fsetxattr(file, key, value, XattrFlags::empty()),
        Target::Named(directory, name) => {
            // No call takes a directory's descriptor.
            let path = Path::new("/proc/self/fd")
                .join(directory.as_raw_fd().to_string())
                .join(OsStr::from_bytes(name));
            fs::lsetxattr(path, key, value, XattrFlags::empty())
        }
    }
}
