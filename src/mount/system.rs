//! The system's side of a mount: the mount table, the device, and unmounting.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::error::{Error, Escaped, Result, Within};

const DEVICE: &str = "/dev/fuse";
const TYPE: &[u8] = b"fuse.vfar";
pub const NO_HELPER: &str =
    "without root this needs fusermount3, which was not found; install the package fuse3";

/// A line of the mount table.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Mounted {
    /// No two live file systems share this.
    device: Vec<u8>,
    kind: Vec<u8>,
    source: Vec<u8>,
}

/// Undoes the table's escapes, such as `\040` for a space.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let octal = rest.get(..3).and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        let (byte, rest) = match octal {
            Some(byte) if *first == b'\\' => (byte, &rest[3..]),
            _ => (*first, rest),
        };
        bytes.push(byte);
        field = rest;
    }
    bytes
}

/// The topmost mount on `directory`.
fn find(table: &[u8], directory: &Path) -> Option<Mounted> {
    table.rsplit(|&byte| byte == b'\n').find_map(|line| {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let dash = fields.iter().position(|field| field == b"-")?;
        let (kind, source) = (fields.get(dash + 1)?.to_vec(), unescape(fields.get(dash + 2)?));
        (OsString::from_vec(unescape(fields.get(4)?)) == directory).then(|| Mounted {
            device: fields[2].to_vec(),
            kind,
            source,
        })
    })
}

/// A mount point: a directory, and what was mounted on it when this value was made.
#[derive(Clone, Debug)]
pub struct Point {
    pub path: PathBuf,
    mounted: Option<Mounted>,
}

impl Point {
    /// Looks a directory up in the mount table. It sends no request to a file system that is mounted there,
    /// whose daemon may be gone.
    pub fn new(directory: &Path) -> Result<Point> {
        let look = || -> Result<Point> {
            let directory: PathBuf = directory.components().collect();
            let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
            let opened = rustix::fs::open(&directory, flags, Mode::empty()).map_err(io::Error::from)?;
            let path =
                std::fs::read_link(format!("/proc/self/fd/{}", opened.as_raw_fd())).in_part("/proc")?;
            let table = std::fs::read("/proc/self/mountinfo").in_part("/proc")?;
            Ok(Point { mounted: find(&table, &path), path })
        };
        look().within(Escaped::path(directory))
    }

    fn refuse(&self, cause: impl std::fmt::Display) -> Error {
        Error::invalid(cause).within(Escaped::path(&self.path))
    }

    /// Whether the mount's daemon is gone. This uses `statfs`, because the kernel answers `stat` from its
    /// cache.
    pub fn is_stale(&self) -> bool {
        matches!(rustix::fs::statfs(&self.path), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// Fails, saying what to do, unless an archive can be mounted here.
    pub fn check_free(&self) -> Result<()> {
        let path = Escaped::path(&self.path);
        match &self.mounted {
            Some(mounted) if self.is_stale() => {
                let command = if mounted.kind == TYPE { "vfar umount" } else { "umount" };
                Err(self
                    .refuse(format_args!("stale mount, whose daemon is gone; `{command} {path}` clears it")))
            }
            Some(mounted) if mounted.kind == TYPE => {
                Err(self.refuse(format_args!("{} is already mounted here", Escaped(&mounted.source))))
            }
            _ => Ok(()),
        }
    }

    /// Whether the same mount is still here. The user may have detached it and mounted another.
    pub fn is_unchanged(&self) -> bool {
        Point::new(&self.path).is_ok_and(|now| now.mounted == self.mounted)
    }

    /// Starts a process that waits until the result is dropped or this process dies, and then clears the
    /// mount if it is stale. fusermount's own `auto_unmount` works only with `allow_other` or `allow_root`.
    pub fn guard(&self) -> Result<Child> {
        let mut shell = Command::new("/bin/sh");
        // These are passed in the environment, so that killing the daemon by its command line does not kill
        // this too.
        shell.env("PROGRAM", std::env::current_exe()?).env("DIRECTORY", &self.path);
        shell
            .args(["-c", r#"read -r line; exec "$PROGRAM" umount --stale "$DIRECTORY""#])
            .current_dir("/")
            .process_group(0);
        shell
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .in_part("auto_unmount")
    }

    /// With `lazy`, a mount that is in use leaves the tree at once and ends with its last user.
    pub fn unmount(&self, lazy: bool) -> Result<()> {
        match &self.mounted {
            None => return Err(self.refuse("nothing is mounted here")),
            Some(Mounted { kind, .. }) if kind != TYPE => {
                return Err(self.refuse(format_args!("this is a mount of {}, not of vfar", Escaped(kind))));
            }
            Some(_) => {}
        }
        let detach = |lazy: bool| {
            let flags = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
            match rustix::mount::unmount(&self.path, flags | UnmountFlags::NOFOLLOW) {
                Err(Errno::PERM) => self.unmount_by_helper(lazy),
                Err(Errno::BUSY) => Err(self.refuse("the mount is in use; close its files, or add --lazy")),
                result => result.map_err(io::Error::from).within(Escaped::path(&self.path)),
            }
        };
        // A stale mount is detached even if it is in use, since its open files have already stopped working.
        detach(lazy).or_else(|error| if !lazy && self.is_stale() { detach(true) } else { Err(error) })
    }

    fn unmount_by_helper(&self, lazy: bool) -> Result<()> {
        let helpers = std::env::var_os("FUSERMOUNT_PATH")
            .map_or_else(|| vec!["fusermount3".into(), "fusermount".into()], |helper| vec![helper]);
        let run = |helper: &OsString| {
            Command::new(helper).args([if lazy { "-uz" } else { "-u" }, "--"]).arg(&self.path).output().ok()
        };
        match helpers.iter().find_map(run) {
            None => Err(self.refuse(NO_HELPER)),
            Some(output) if output.status.success() => Ok(()),
            Some(output) => Err(self.refuse(Escaped(output.stderr.trim_ascii()))),
        }
    }
}

/// Fails, saying what to do, unless this process may open the FUSE device.
pub fn check_device() -> Result<()> {
    let Err(error) = File::options().read(true).write(true).open(DEVICE) else { return Ok(()) };
    let advice = match Errno::from_io_error(&error) {
        Some(Errno::ACCESS) => "mount as root, or have root run `chmod 666 /dev/fuse`",
        _ => "run `modprobe fuse`, or start the container with `--device /dev/fuse --cap-add SYS_ADMIN`",
    };
    Err(io::Error::new(error.kind(), format!("{error}; {advice}"))).within(DEVICE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_gives_the_topmost_mount_whatever_its_name() {
        let table = b"20 1 8:1 / /mnt/a\\040b rw shared:1 - ext4 /dev/sda1 rw\n\
            21 20 0:40 / /mnt/a\\040b ro - fuse.vfar /x\\134100.vfa ro\n\
            22 1 0:41 / /mnt/a ro - tmpfs none ro\n";
        let expected = Mounted { device: b"0:40".into(), kind: TYPE.into(), source: b"/x\\100.vfa".into() };
        assert_eq!(find(table, Path::new("/mnt/a b")), Some(expected));
        assert_eq!(find(table, Path::new("/mnt")), None);
    }
}
