//! What an archive keeps about an entry besides its name and contents.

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

/// A time, counted from 1970-01-01 UTC. `nanos` counts forwards, also before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp {
    /// Whole seconds, rounded down.
    pub seconds: i64,
    /// Nanoseconds past `seconds`, below one billion.
    pub nanos: u32,
}

/// The type, permissions, owner, time and attributes of an entry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// The type.
    pub kind: Kind,
    /// Permission, set-id and sticky bits (`0o7777`).
    pub mode: u32,
    /// The owner's number.
    pub uid: u32,
    /// The group's number.
    pub gid: u32,
    /// When the contents last changed.
    pub mtime: Timestamp,
    /// Where a symbolic link points; empty for other kinds.
    pub target: Vec<u8>,
    /// The major and minor number of a device; zero for other kinds.
    pub device: (u32, u32),
    /// Extended attributes as (name, value), sorted by name.
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Metadata {
    /// An entry of this kind with the usual permissions, owned by root and dated 1970.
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

    /// Whether this is what the root of an archive has when nothing has described it.
    pub(crate) fn is_blank_directory(&self) -> bool {
        *self == Metadata::new(Kind::Directory)
    }
}
