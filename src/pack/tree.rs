//! Packs files and folders from the file system.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashMap;
use rustix::fs::SeekFrom;
use rustix::io::Errno;
use walkdir::WalkDir;

use super::content::{Content, PIECE};
use super::output::{Identity, identity};
use super::sample;
use super::writer::{Writer, stored_path};
use crate::archive::select::Selection;
use crate::error::{Error, Escaped, Result, Within};
use crate::meta::{Kind, Metadata, Timestamp};

/// One entry of the file system.
pub struct Found {
    /// Where it is.
    pub path: PathBuf,
    /// What the archive calls it.
    pub name: PathBuf,
    pub meta: fs::Metadata,
}

/// The inputs of a pack, which can be walked more than once.
pub struct Tree {
    base: PathBuf,
    inputs: Vec<PathBuf>,
    exclude: Arc<Selection>,
    own_files: Vec<Identity>,
}

impl Tree {
    /// Each input and all below it, sorted by name. Symbolic links are not followed.
    pub fn walk(&self) -> impl Iterator<Item = Result<Found>> {
        self.inputs.iter().flat_map(move |input| {
            let root = if self.base == Path::new(".") { input.clone() } else { self.base.join(input) };
            let name = {
                let root = root.clone();
                move |path: &Path| {
                    path.strip_prefix(&root)
                        .into_iter()
                        .flatten()
                        .fold(input.clone(), |name, part| name.join(part))
                }
            };
            let name_too = name.clone();
            let wanted = move |entry: &walkdir::DirEntry| {
                self.exclude.is_everything() || !self.exclude.contains(&stored_path(&name_too(entry.path())))
            };
            let entries = WalkDir::new(&root)
                .follow_root_links(false)
                .sort_by_file_name()
                .into_iter()
                .filter_entry(wanted);
            let found = entries.map(move |entry| {
                let path = entry.map(walkdir::DirEntry::into_path).map_err(|error| {
                    let place = Escaped::path(error.path().unwrap_or(&root)).to_string();
                    Error::from(
                        error.into_io_error().unwrap_or_else(|| io::Error::other("a loop of folders")),
                    )
                    .within(place)
                })?;
                let meta = path.symlink_metadata().within(Escaped::path(&path))?;
                Ok(Found { name: name(&path), path, meta })
            });
            found.filter(|found: &Result<Found>| {
                !found.as_ref().is_ok_and(|found| self.own_files.contains(&identity(&found.meta)))
            })
        })
    }
}

impl Writer<'_> {
    /// Adds each of `inputs`, which are relative to `base`, and all below it. `"."` adds the
    /// contents of `base`. The dictionary is trained on a sample from all of them.
    ///
    /// An input that cannot be read, or that changes meanwhile, is a warning and not an error; see
    /// [`Writer::on_warning`]. If none of `inputs` exists, that is an error.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// # let (corpus, path) = (folder.path(), folder.path().join("corpus.vfa"));
    /// # std::fs::write(corpus.join("a.txt"), "text")?;
    /// let mut writer = vfar::Writer::create(&path, &Default::default())?;
    /// writer.add_tree(corpus, &["."])?;
    /// assert_eq!(writer.finish()?.files, 1);
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn add_tree(&mut self, base: impl AsRef<Path>, inputs: &[impl AsRef<Path>]) -> Result<()> {
        let tree = self.tree(base.as_ref(), inputs)?;
        let sampled = self.train_on(&tree)?;
        self.cutter.director.settled |= sampled;
        let mut first_links = HashMap::new();
        let added = tree.walk().try_for_each(|found| {
            let added = found.and_then(|found| self.add_found(&found, &mut first_links));
            self.excuse(added)
        });
        self.cutter.director.settled &= !sampled;
        added
    }

    pub(crate) fn tree(&self, base: &Path, inputs: &[impl AsRef<Path>]) -> Result<Tree> {
        let inputs: Vec<PathBuf> = inputs.iter().map(|input| input.as_ref().to_owned()).collect();
        fs::metadata(base.join(".")).within(Escaped::path(base))?;
        let exists = |input: &PathBuf| base.join(input).symlink_metadata().within(Escaped::path(input));
        if !inputs.iter().any(|input| exists(input).is_ok()) {
            inputs.first().map(exists).transpose()?;
        }
        Ok(Tree {
            base: base.to_owned(),
            inputs,
            exclude: Arc::clone(&self.exclude),
            own_files: self.own_files.clone(),
        })
    }

    /// Trains on a sample of the tree, and says whether it did. A tree that is no larger than a
    /// sample is trained on whole as it passes.
    fn train_on(&mut self, tree: &Tree) -> Result<bool> {
        let total = sample::total_len(tree);
        (self.progress)(0, Some(total));
        if !self.cutter.director.wants_sample() || total <= self.settings.sample_len as u64 {
            return Ok(false);
        }
        let sample = sample::take(tree, total, &self.settings);
        if sample.len() < self.settings.min_sample.max(self.settings.sample_len / 8) {
            return Ok(false);
        }
        self.train_on_sample(&sample).map(|()| true)
    }

    fn add_found(&mut self, found: &Found, first_links: &mut HashMap<Identity, PathBuf>) -> Result<()> {
        let Found { path, name, meta } = found;
        let linked = meta.nlink() > 1 && !meta.is_dir();
        if let Some(first) = first_links.get(&identity(meta)).filter(|_| linked) {
            return self.add_hard_link(name, first);
        }
        if meta.is_file() {
            self.add_regular(found)?;
        } else {
            let stored = self.metadata(path, meta)?;
            self.add(name, &stored)?;
        }
        if linked {
            first_links.insert(identity(meta), name.clone());
        }
        Ok(())
    }

    fn add_regular(&mut self, Found { path, name, meta: listed }: &Found) -> Result<()> {
        let place = Escaped::path(path);
        let file = open_regular(path).within(&place)?;
        let before = file.metadata().within(&place)?;
        let meta = self.metadata(path, &before)?;
        let mut content = FileContent { file: &file, at: 0, len: before.len(), data_end: 0 };
        self.add_content(name, &meta, &mut content)?;
        let stamp = |meta: &fs::Metadata| (identity(meta), meta.len(), meta.mtime(), meta.mtime_nsec());
        let unchanged = file.metadata().is_ok_and(|after| stamp(&after) == stamp(listed));
        // Files that the kernel makes up may hold more than their stated length.
        let longer = || before.len() == 0 && file.read_at(&mut [0], 0).is_ok_and(|len| len > 0);
        if !unchanged || content.at < content.len && content.at > 0 || longer() {
            self.warn(&Error::from(io::Error::other("the file changed while it was read")).within(place));
        }
        Ok(())
    }

    fn metadata(&mut self, path: &Path, meta: &fs::Metadata) -> Result<Metadata> {
        let kind = match meta.file_type() {
            kind if kind.is_file() => Kind::File,
            kind if kind.is_dir() => Kind::Directory,
            kind if kind.is_symlink() => Kind::Symlink,
            kind if kind.is_fifo() => Kind::Fifo,
            kind if kind.is_char_device() => Kind::CharDevice,
            kind if kind.is_block_device() => Kind::BlockDevice,
            _ => Kind::Socket,
        };
        let target = if kind == Kind::Symlink {
            fs::read_link(path).within(Escaped::path(path))?
        } else {
            PathBuf::new()
        };
        let xattrs = xattrs(path).unwrap_or_else(|error| {
            self.warn(&Error::from(error).within("extended attributes").within(Escaped::path(path)));
            Vec::new()
        });
        Ok(Metadata {
            kind,
            mode: meta.mode() & 0o7777,
            uid: meta.uid(),
            gid: meta.gid(),
            mtime: Timestamp { seconds: meta.mtime(), nanos: meta.mtime_nsec() as u32 },
            target: target.into_os_string().into_encoded_bytes(),
            device: (rustix::fs::major(meta.rdev()), rustix::fs::minor(meta.rdev())),
            xattrs,
        })
    }
}

/// Opens a file that was regular when listed; a link or a pipe may have taken its place since.
pub fn open_regular(path: &Path) -> io::Result<File> {
    let file = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is no longer a regular file"));
    }
    Ok(file)
}

fn xattrs(path: &Path) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    // The kernel's limit on both a list of names and a value.
    const MAX: usize = 1 << 16;
    match rustix::fs::llistxattr(path, &mut [0u8; 0]) {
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

/// A file up to the length that it had when opened, so that a growing one still ends.
struct FileContent<'a> {
    file: &'a File,
    at: u64,
    len: u64,
    /// There is no hole before this.
    data_end: u64,
}

impl Read for FileContent<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = (self.len - self.at).min(buffer.len() as u64) as usize;
        let len = if wanted == 0 { 0 } else { self.file.read_at(&mut buffer[..wanted], self.at)? };
        self.at += len as u64;
        Ok(len)
    }
}

impl Content for FileContent<'_> {
    fn skip_zeros(&mut self) -> io::Result<u64> {
        if self.at < self.data_end {
            return Ok(0);
        }
        let data = match rustix::fs::seek(self.file, SeekFrom::Data(self.at)) {
            Ok(data) => data,
            Err(Errno::NXIO) => self.file.metadata()?.len(),
            Err(_) => self.at,
        };
        self.data_end = rustix::fs::seek(self.file, SeekFrom::Hole(data)).unwrap_or(u64::MAX);
        let zeros = data.min(self.len).saturating_sub(self.at) / PIECE as u64 * PIECE as u64;
        self.at += zeros;
        Ok(zeros)
    }

    fn rereadable_len(&self) -> Option<u64> {
        Some(self.len)
    }

    fn rewind(&mut self) -> io::Result<()> {
        (self.at, self.data_end) = (0, 0);
        Ok(())
    }
}
