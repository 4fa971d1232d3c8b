//! The adapter between fuser and a [`Volume`]. No other file names fuser.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Child;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyXattr, Request,
    Session, SessionACL,
};

use super::interrupts::Interrupts;
use super::options::Options;
use super::standby::Standby;
use super::system::{self, Point};
use super::volume::{self, Answer, Stat, Volume};
use crate::error::{Error, Escaped, Result, Within};
use crate::meta::{Kind, Timestamp};
use crate::read::Archive;

/// Nothing changes in a mount, so the kernel may cache every answer indefinitely.
const FOREVER: Duration = Duration::from_secs(u32::MAX as u64);
/// The block size that `stat` reports. Programs size their buffers by it, so a larger one would make every
/// short read decode that much text.
const BLOCK_SIZE: u32 = 4096;
/// Requests to a server overlap, and some threads must be free while others wait for it.
const REMOTE_THREADS: usize = 16;
/// One thread decodes ahead for every this many that answer requests.
const THREADS_PER_WORKER: usize = 4;
/// Each of those holds an expanded layer outside the cache's budget, so their number is bounded.
const MAX_WORKERS: usize = 4;

/// A mounted archive. Requests wait until [`Mount::serve`]; dropping it unmounts.
pub struct Mount {
    session: Session<Adapter>,
    volume: Arc<Volume>,
    interrupts: Option<Arc<Interrupts>>,
    pub point: Point,
    _guardian: Option<Child>,
}

impl Mount {
    /// Mounts `archive` on `directory`. The mount table calls it `source`, unless the options name it.
    pub fn new(archive: Archive, source: &str, directory: &Path, mut options: Options) -> Result<Mount> {
        let point = Point::new(directory)?;
        point.check_free()?;
        system::check_device()?;
        let is_remote = archive.source().is_remote();
        options.threads = options.threads.or(is_remote.then_some(REMOTE_THREADS));
        let interrupts = is_remote.then(Arc::default);
        let config = config(source, &options);
        let standby = Arc::new(Standby::new(threads(&options)));
        let volume = Arc::new(Volume::new(archive, options)?);
        let adapter = Adapter {
            volume: Arc::clone(&volume),
            standby: Arc::clone(&standby),
            interrupts: interrupts.clone(),
            offered: InitFlags::empty(),
        };
        let session =
            Session::new(adapter, &point.path, &config).map_err(explain).within(Escaped::path(directory))?;
        let _ = standby.device.set(session.as_fd().try_clone_to_owned()?);
        let point = Point::new(&point.path)?;
        let _guardian = volume.options.auto_unmount.then(|| point.guard()).transpose()?;
        Ok(Mount { session, volume, interrupts, point, _guardian })
    }

    /// Serves requests until the archive is unmounted. Background threads keep running, so the process should
    /// then exit.
    pub fn serve(self) -> Result<()> {
        for worker in 0..(threads(&self.volume.options) / THREADS_PER_WORKER).clamp(1, MAX_WORKERS) {
            let volume = Arc::clone(&self.volume);
            std::thread::Builder::new().name("ahead".into()).spawn(move || {
                if worker == 0 {
                    volume.warm();
                }
                volume.ahead.work()
            })?;
        }
        if let Some(interrupts) = self.interrupts {
            std::thread::Builder::new().name("interrupts".into()).spawn(move || interrupts.watch())?;
        }
        self.session.run().within(Escaped::path(&self.point.path))
    }
}

/// The number of threads that serve requests. The default is at least 4 even on one core, since a read may
/// wait for a disk or a network, and at most 8, to bound memory.
fn threads(options: &Options) -> usize {
    options.threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from).clamp(4, 8))
}

fn config(source: &str, options: &Options) -> Config {
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(options.fsname.as_deref().unwrap_or(source).to_owned()),
        // fuser's own `Subtype` does not reach the kernel when root mounts.
        MountOption::CUSTOM("subtype=vfar".to_owned()),
        MountOption::RO,
        MountOption::DefaultPermissions,
        if options.suid { MountOption::Suid } else { MountOption::NoSuid },
        if options.dev { MountOption::Dev } else { MountOption::NoDev },
        if options.noexec { MountOption::NoExec } else { MountOption::Exec },
    ];
    config.acl = match options {
        Options { allow_other: true, .. } => SessionACL::All,
        Options { allow_root: true, .. } => SessionACL::RootAndOwner,
        _ => SessionACL::Owner,
    };
    config.n_threads = Some(threads(options));
    config
}

/// Adds advice to the error of a failed mount. The directory and the device are known to exist.
fn explain(error: io::Error) -> Error {
    let said = error.to_string().trim().replace('\n', "; ");
    let cause = match error.kind() {
        io::ErrorKind::NotFound => system::NO_HELPER.to_owned(),
        _ if said.contains("Operation not permitted") => {
            format!("{said}; mounting needs a set-uid fusermount3, and in a container `--cap-add SYS_ADMIN`")
        }
        _ => said,
    };
    io::Error::new(error.kind(), cause).into()
}

struct Adapter {
    volume: Arc<Volume>,
    standby: Arc<Standby>,
    /// Set for a remote archive.
    interrupts: Option<Arc<Interrupts>>,
    offered: InitFlags,
}

fn errno(errno: rustix::io::Errno) -> Errno {
    Errno::from_i32(errno.raw_os_error())
}

fn attr(stat: &Stat) -> FileAttr {
    let Timestamp { seconds, nanos } = stat.mtime;
    let (epoch, whole) = (SystemTime::UNIX_EPOCH, Duration::from_secs(seconds.unsigned_abs()));
    let time = if seconds < 0 { epoch.checked_sub(whole) } else { epoch.checked_add(whole) };
    let time = time.and_then(|time| time.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(epoch);
    FileAttr {
        ino: INodeNo(stat.inode),
        size: stat.size,
        blocks: stat.sectors,
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: match stat.kind {
            Kind::File => FileType::RegularFile,
            Kind::Directory => FileType::Directory,
            Kind::Symlink => FileType::Symlink,
            Kind::Fifo => FileType::NamedPipe,
            Kind::CharDevice => FileType::CharDevice,
            Kind::BlockDevice => FileType::BlockDevice,
            Kind::Socket => FileType::Socket,
        },
        perm: stat.mode,
        nlink: stat.links,
        uid: stat.uid,
        gid: stat.gid,
        rdev: rustix::fs::makedev(stat.device.0, stat.device.1) as u32,
        blksize: BLOCK_SIZE,
        flags: 0,
    }
}

/// Replies with an attribute or a list of names. A `size` of 0 asks only for the length of the answer.
fn reply_xattr(answer: Answer<Vec<u8>>, size: u32, reply: ReplyXattr) {
    match answer {
        Ok(bytes) if size == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > size as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}

impl Adapter {
    /// Runs `work`, and returns its result with the reply. If the requesting program gets a signal meanwhile,
    /// `give_up` sends the reply instead, and the result is `None`.
    fn interruptible<R: Send + 'static, T>(
        &self,
        request: &Request,
        reply: R,
        give_up: fn(R),
        work: impl FnOnce() -> T,
    ) -> Option<(R, T)> {
        match &self.interrupts {
            Some(interrupts) => interrupts.guard(request.pid(), reply, give_up, work),
            None => Some((reply, work())),
        }
    }

    /// Replies to an open request. Opening needs no state, so a kernel that supports it is told to stop
    /// sending them. The exception is `allow_root`: the kernel then admits all users and relies on us to
    /// refuse them, so without open requests it would serve them from its cache.
    fn opened(&self, skips_open: InitFlags, flags: FopenFlags, reply: ReplyOpen) {
        if self.offered.contains(skips_open) && !self.volume.options.allow_root {
            reply.error(Errno::ENOSYS);
        } else {
            reply.opened(FileHandle(0), flags);
        }
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.offered = config.capabilities();
        let mut wanted =
            InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_CACHE_SYMLINKS;
        // Checking access lists costs a request for each file, and matters only if other users have access.
        wanted.set(InitFlags::FUSE_POSIX_ACL, self.volume.options.allow_other);
        let refused = |flags| io::Error::other(format!("the kernel refuses {flags:?}"));
        config.add_capabilities(wanted & self.offered).map_err(refused)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _serving = self.standby.serve();
        // Inode 0 says "no such name" in a way that the kernel remembers.
        let absent = || Ok(Stat { inode: 0, ..self.volume.stat(parent.0)? });
        let find = || self.volume.lookup(parent.0, name.as_bytes())?.map_or_else(absent, Ok);
        match self.interruptible(request, reply, |reply| reply.error(Errno::EINTR), find) {
            Some((reply, Ok(stat))) => reply.entry(&FOREVER, &attr(&stat), Generation(0)),
            Some((reply, Err(error))) => reply.error(errno(error)),
            None => {}
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _serving = self.standby.serve();
        match self.volume.stat(inode.0) {
            Ok(stat) => reply.attr(&FOREVER, &attr(&stat)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        let _serving = self.standby.serve();
        match self.volume.target(inode.0) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.opened(InitFlags::FUSE_NO_OPEN_SUPPORT, FopenFlags::FOPEN_KEEP_CACHE, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR;
        self.opened(InitFlags::FUSE_NO_OPENDIR_SUPPORT, flags, reply);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _serving = self.standby.serve();
        thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(size as usize), 0);
            let read = || self.volume.read(inode.0, offset, &mut buffer[..size as usize]).map(<[u8]>::len);
            match self.interruptible(request, reply, |reply| reply.error(Errno::EINTR), read) {
                Some((reply, Ok(len))) => reply.data(&buffer[..len]),
                Some((reply, Err(error))) => reply.error(errno(error)),
                None => {}
            }
        });
    }

    fn readdir(&self, _: &Request, inode: INodeNo, _: FileHandle, from: u64, mut reply: ReplyDirectory) {
        let _serving = self.standby.serve();
        let add =
            |name: &OsStr, stat: &Stat, next| reply.add(INodeNo(stat.inode), next, attr(stat).kind, name);
        match self.volume.list(inode.0, from, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        from: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _serving = self.standby.serve();
        let add = |name: &OsStr, stat: &Stat, next| {
            reply.add(INodeNo(stat.inode), next, name, &FOREVER, &attr(stat), Generation(0))
        };
        match self.volume.list(inode.0, from, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn lseek(&self, _: &Request, inode: INodeNo, _: FileHandle, from: i64, whence: i32, reply: ReplyLseek) {
        let _serving = self.standby.serve();
        // The kernel does the other kinds of seek itself.
        match self.volume.seek(inode.0, from as u64, whence == libc::SEEK_HOLE) {
            Ok(offset) => reply.offset(offset as i64),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let _serving = self.standby.serve();
        reply_xattr(self.volume.xattr(inode.0, name.as_bytes()), size, reply);
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, size: u32, reply: ReplyXattr) {
        let _serving = self.standby.serve();
        reply_xattr(self.volume.xattr_names(inode.0, request.uid() == Some(0)), size, reply);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (units, entries) = self.volume.usage();
        reply.statfs(units, 0, 0, entries, 0, volume::UNIT, volume::MAX_NAME as u32, volume::UNIT);
    }
}
