//! The metadata that an archive stores for each entry, in addition to its name and contents.

/// The type of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
    /// A Unix socket.
    Socket,
}

/// A time since 1970-01-01 00:00:00 UTC. For earlier times, `seconds` is negative and `nanos` is still added
/// to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp {
    /// Whole seconds, rounded down.
    pub seconds: i64,
    /// Nanoseconds past `seconds`, below one billion.
    pub nanos: u32,
}

/// The type, permissions, owner, modification time and extended attributes of an entry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// The type of the entry.
    pub kind: Kind,
    /// Permission, set-id and sticky bits (`0o7777`).
    pub mode: u32,
    /// The owner's user ID.
    pub uid: u32,
    /// The group ID.
    pub gid: u32,
    /// The modification time.
    pub mtime: Timestamp,
    /// Where a symbolic link points; empty for other kinds.
    pub target: Vec<u8>,
    /// The major and minor number of a device; zero for other kinds.
    pub device: (u32, u32),
    /// Extended attributes as (name, value), sorted by name.
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Metadata {
    /// Returns default metadata for this kind: owned by root, with time 0. The mode is `0o755` for a
    /// directory, `0o777` for a symbolic link, and `0o644` otherwise.
    pub fn new(kind: Kind) -> Metadata {
        let mode = match kind {
            Kind::Directory => 0o755,
            Kind::Symlink => 0o777,
            _ => 0o644,
        };
        Metadata {
            kind,
            mode,
            uid: 0,
            gid: 0,
            mtime: Timestamp::default(),
            target: Vec::new(),
            device: (0, 0),
            xattrs: Vec::new(),
        }
    }

    /// Returns whether this is the default metadata of a directory, which an archive's root has if no input
    /// has set it.
    pub(crate) fn is_blank_directory(&self) -> bool {
        *self == Metadata::new(Kind::Directory)
    }
}
