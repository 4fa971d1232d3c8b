//! The disk cache: a directory that keeps fetched bytes between runs, and shares them among processes. A
//! failure of the cache is never an error, because the bytes can be fetched again.
//!
//! Each file holds one 64 KiB chunk of one archive, followed by a checksum of the file's name and contents.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::SystemTime;

use super::environment::variable;
use crate::error::{Error, Result};
use crate::util::parallel::lock;
use crate::util::size;

pub const CHUNK_LEN: u64 = 64 << 10;
const DEFAULT_LIMIT: u64 = 10 << 30;
/// Only files with this suffix are ever removed, so it is safe to name a directory that has other files.
const SUFFIX: &str = ".vfar-chunk";
/// A process measures and trims the directory each time it has added 1/16 of the size limit.
const TRIMS_PER_LIMIT: u64 = 16;
/// An estimate of the disk space that a file needs in addition to its contents.
const FILE_OVERHEAD: u64 = 4096;

/// The location and size limit of the cache.
pub struct Settings {
    path: PathBuf,
    limit: u64,
}

impl Settings {
    /// Reads `VFAR_CACHE_DIR` and `VFAR_CACHE_SIZE`. Returns `None` if the cache is not enabled.
    pub fn from_env() -> Result<Option<Settings>> {
        let Some(path) = std::env::var_os("VFAR_CACHE_DIR").filter(|path| !path.is_empty()) else {
            return Ok(None);
        };
        let limit = variable("VFAR_CACHE_SIZE").map_or(Ok(DEFAULT_LIMIT), |text| size::parse(&text));
        let limit = limit.map_err(|cause| Error::invalid(cause).in_part("VFAR_CACHE_SIZE"))?;
        // The path must be absolute, because a mount changes its working directory when it becomes a daemon.
        Ok(Some(Settings { path: std::path::absolute(path)?, limit }))
    }
}

/// One archive's part of the cache.
pub struct DiskCache {
    settings: Settings,
    /// The start of the names of this archive's files.
    prefix: String,
    len: u64,
    /// How many bytes may be added before the directory is measured again.
    allowance: Mutex<u64>,
    is_readable: AtomicBool,
    /// Cleared only while `allowance` is locked, so that no write can follow a purge.
    is_writable: AtomicBool,
    has_served: AtomicBool,
}

impl DiskCache {
    /// Opens the cache for an archive of `len` bytes. `identity` must distinguish it from every other
    /// archive.
    pub fn new(settings: Settings, identity: &[u8], len: u64) -> DiskCache {
        let prefix = blake3::Hasher::new().update(identity).update(&len.to_le_bytes()).finalize().to_hex()
            [..32]
            .to_owned();
        DiskCache {
            settings,
            prefix,
            len,
            allowance: Mutex::new(0),
            is_readable: AtomicBool::new(true),
            is_writable: AtomicBool::new(true),
            has_served: AtomicBool::new(false),
        }
    }

    /// Treats every chunk as missing from now on. Fetched chunks still replace the cached ones.
    pub fn stop_reading(&self) {
        self.is_readable.store(false, SeqCst);
    }

    /// Whether cached chunks are still used.
    pub fn is_readable(&self) -> bool {
        self.is_readable.load(SeqCst)
    }

    /// Whether any bytes have come from the cache instead of the server.
    pub fn has_served(&self) -> bool {
        self.has_served.load(SeqCst)
    }

    /// Returns the bytes of `range`. Any missing chunks are fetched with one call of `fetch`, and stored.
    pub fn get(&self, range: Range<u64>, fetch: impl Fn(Range<u64>) -> Result<Vec<u8>>) -> Result<Vec<u8>> {
        let first = range.start / CHUNK_LEN;
        let mut chunks: Vec<_> =
            (first..range.end.div_ceil(CHUNK_LEN)).map(|number| self.read(number)).collect();
        if let Some((low, high)) =
            chunks.iter().position(Option::is_none).zip(chunks.iter().rposition(Option::is_none))
        {
            let fetched = fetch(self.range(first + low as u64).start..self.range(first + high as u64).end)?;
            for (index, bytes) in (low..).zip(fetched.chunks(CHUNK_LEN as usize)) {
                if chunks[index].replace(bytes.to_vec()).is_none()
                    && let Err(error) = self.write(first + index as u64, bytes)
                {
                    log::info!("cannot write to the cache directory: {error}");
                }
            }
        }
        let mut bytes = chunks.into_iter().flatten().collect::<Vec<_>>().concat();
        bytes.truncate((range.end - first * CHUNK_LEN) as usize);
        bytes.drain(..(range.start - first * CHUNK_LEN) as usize);
        Ok(bytes)
    }

    /// Removes all of this archive's chunks, and stops using the cache for it. Returns false if that had been
    /// done.
    ///
    /// Chunks are stored before their frames are checked, and many are never checked. A server that has sent
    /// one wrong byte may have sent others, so removing only the chunk that failed would not be enough.
    pub fn purge(&self) -> bool {
        let _no_writes = lock(&self.allowance);
        self.stop_reading();
        if !self.is_writable.swap(false, SeqCst) {
            return false;
        }
        for entry in fs::read_dir(&self.settings.path).into_iter().flatten().flatten() {
            let name = entry.file_name();
            if name.to_str().is_some_and(|name| name.starts_with(&self.prefix) && name.ends_with(SUFFIX)) {
                let _ = fs::remove_file(entry.path());
            }
        }
        true
    }

    fn range(&self, number: u64) -> Range<u64> {
        number * CHUNK_LEN..self.len.min((number + 1) * CHUNK_LEN)
    }

    fn path(&self, number: u64) -> PathBuf {
        self.settings.path.join(format!("{}-{number:x}{SUFFIX}", self.prefix))
    }

    fn checksum(&self, number: u64, bytes: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new();
        for part in [self.prefix.as_bytes(), &number.to_le_bytes(), bytes] {
            hasher.update(part);
        }
        hasher.finalize().to_le_bytes()
    }

    fn read(&self, number: u64) -> Option<Vec<u8>> {
        if !self.is_readable() {
            return None;
        }
        // Without `O_NONBLOCK`, a named pipe at this path would block the read forever.
        let mut file =
            File::options().read(true).custom_flags(libc::O_NONBLOCK).open(self.path(number)).ok()?;
        let mut bytes = vec![0; self.range(number).count()];
        let mut checksum = [0; 4];
        file.read_exact(&mut bytes).and_then(|()| file.read_exact(&mut checksum)).ok()?;
        let _ = file.set_modified(SystemTime::now());
        if checksum != self.checksum(number, &bytes) {
            return None;
        }
        self.has_served.store(true, SeqCst);
        Some(bytes)
    }

    fn write(&self, number: u64, bytes: &[u8]) -> io::Result<()> {
        let cost = bytes.len() as u64 + FILE_OVERHEAD;
        let mut allowance = lock(&self.allowance);
        if cost > self.settings.limit || !self.is_writable.load(SeqCst) {
            return Ok(());
        } else if *allowance < cost {
            let new_allowance = cost.max(self.settings.limit / TRIMS_PER_LIMIT);
            // Only the owner may read the directory, because the archive may be private.
            DirBuilder::new().recursive(true).mode(0o700).create(&self.settings.path)?;
            self.trim(self.settings.limit - new_allowance)?;
            *allowance = new_allowance;
        }
        *allowance -= cost;
        let mut file = tempfile::Builder::new().suffix(SUFFIX).tempfile_in(&self.settings.path)?;
        file.write_all(&[bytes, &self.checksum(number, bytes)].concat())?;
        file.persist(self.path(number))?;
        Ok(())
    }

    /// Removes chunks of any archive in LRU order, until the rest take at most `max_bytes`.
    fn trim(&self, max_bytes: u64) -> io::Result<()> {
        let mut chunks = Vec::new();
        for entry in fs::read_dir(&self.settings.path)?.flatten() {
            if entry.file_name().as_encoded_bytes().ends_with(SUFFIX.as_bytes())
                && let Ok(meta) = entry.metadata()
            {
                chunks.push((
                    (meta.mtime(), meta.mtime_nsec()),
                    meta.len() + FILE_OVERHEAD,
                    entry.file_name(),
                ));
            }
        }
        chunks.sort_unstable();
        let mut total: u64 = chunks.iter().map(|chunk| chunk.1).sum();
        for (_, cost, name) in chunks {
            if total <= max_bytes {
                break;
            }
            // Another process may have removed it already.
            let _ = fs::remove_file(self.settings.path.join(name));
            total -= cost;
        }
        Ok(())
    }
}
