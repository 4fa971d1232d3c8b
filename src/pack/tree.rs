//! Packs files and folders from the file system.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use rustix::fs::SeekFrom;
use rustix::io::Errno;
use walkdir::WalkDir;

use super::compressed::{Compression, MAGIC_LEN, peek, plain_name};
use super::content::{Content, PIECE};
use super::output::{Identity, identity};
use super::sample::{Sampler, text_len};
use super::settings::LARGE_INPUT;
use super::writer::{Writer, stored_path};
use crate::archive::select::Selection;
use crate::error::{Error, Escaped, Result, Within};
use crate::format::record::Extent;
use crate::meta::{Kind, Metadata, Timestamp};

/// One entry of the file system.
pub struct Found {
    /// Where it is.
    pub path: PathBuf,
    /// What the archive calls it.
    pub name: PathBuf,
    pub meta: fs::Metadata,
    /// The format of a file whose suffix and first bytes both say that it is compressed.
    pub compression: Option<Compression>,
}

impl Found {
    fn new(entry: walkdir::DirEntry, name: PathBuf) -> Result<Found> {
        let (was_folder, path) = (entry.file_type().is_dir(), entry.into_path());
        let meta = path.symlink_metadata().within(Escaped::path(&path))?;
        // The walk goes by what was listed, so it would pass over a new folder's contents.
        if meta.is_dir() != was_folder {
            return Err(changed(&path));
        }
        let suspect = meta.is_file() && plain_name(path.as_os_str().as_bytes()).is_some();
        let head = suspect.then(|| open_regular(&path).and_then(|file| peek(file, MAGIC_LEN)));
        let compression = head.and_then(|head| Compression::of(&head.ok()?.0));
        Ok(Found { path, name, meta, compression })
    }
}

pub fn changed(path: &Path) -> Error {
    Error::from(io::Error::other("the file changed while it was read")).within(Escaped::path(path))
}

/// For each file with several names, as it is and decompressed: its first name, and what that got.
type FirstLinks = HashMap<(Identity, bool), (PathBuf, Extent)>;

/// The inputs of a pack, which can be walked more than once.
pub struct Tree {
    base: PathBuf,
    inputs: Vec<PathBuf>,
    exclude: Arc<Selection>,
    own_files: Vec<Identity>,
    /// How far below each input the walk goes.
    depth: usize,
}

impl Tree {
    /// Just these inputs, without what lies below them.
    pub fn only(self, inputs: Vec<PathBuf>) -> Tree {
        Tree { inputs, depth: 0, ..self }
    }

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
                .max_depth(self.depth)
                .sort_by_file_name()
                .into_iter()
                .filter_entry(wanted);
            let found = entries.map(move |entry| {
                let entry = entry.map_err(|error| {
                    let place = Escaped::path(error.path().unwrap_or(&root)).to_string();
                    Error::from(
                        error.into_io_error().unwrap_or_else(|| io::Error::other("a loop of folders")),
                    )
                    .within(place)
                })?;
                let name = name(entry.path());
                Found::new(entry, name)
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
        self.add_walk(&self.tree(base.as_ref(), inputs)?)
    }

    pub(crate) fn add_walk(&mut self, tree: &Tree) -> Result<()> {
        let (decompress, mut total, mut guessed) = (self.decompressing.wanted, 0u64, false);
        for found in tree.walk().flatten() {
            total = total.saturating_add(text_len(&found, decompress));
            guessed |= decompress && found.compression.is_some();
            if decompress && found.compression.is_none() {
                let name = stored_path(&found.name);
                self.decompressing.claim(&name, &name);
            }
        }
        (self.progress)(0, Some(total).filter(|_| !guessed));
        let block_len =
            if total > LARGE_INPUT { self.settings.large_block_len } else { self.settings.block_len };
        self.guard(|cutter| cutter.set_block_len(block_len))?;
        let (window, mut first_links) = (decompress.then_some(self.decompressing.window), FirstLinks::new());
        let sample = |sampler: &mut Sampler| sampler.tree(tree, window);
        self.with_sample(total, !guessed, sample, |writer| {
            tree.walk().try_for_each(|found| {
                let added = found.and_then(|found| writer.add_found(&found, &mut first_links));
                writer.excuse(added)
            })
        })
    }

    pub(crate) fn tree(&self, base: &Path, inputs: &[impl AsRef<Path>]) -> Result<Tree> {
        fs::metadata(base.join(".")).within(Escaped::path(base))?;
        if inputs.iter().any(|input| input.as_ref().as_os_str().is_empty()) {
            return Err(Error::invalid("an input's name is empty"));
        }
        let exists = |input: &Path| base.join(input).symlink_metadata().within(Escaped::path(input));
        if !inputs.iter().any(|input| exists(input.as_ref()).is_ok()) {
            inputs.first().map(|input| exists(input.as_ref())).transpose()?;
        }
        Ok(Tree {
            base: base.to_owned(),
            inputs: outermost(base, inputs),
            exclude: Arc::clone(&self.exclude),
            own_files: self.own_files.clone(),
            depth: usize::MAX,
        })
    }

    fn add_found(&mut self, found: &Found, first_links: &mut FirstLinks) -> Result<()> {
        let Found { path, meta, .. } = found;
        let plain =
            found.compression.and_then(|format| Some((format, self.decompressed_name(&found.name, format)?)));
        let name = plain.as_ref().map_or(&found.name, |plain| &plain.1);
        let key = Some((identity(meta), plain.is_some())).filter(|_| meta.nlink() > 1 && !meta.is_dir());
        let extent = |writer: &mut Self, name: &Path| {
            writer.sink().contents().catalog.get(&stored_path(name)).map(|record| record.extent)
        };
        // Another input, such as `../a` after `a`, may have taken the first name since.
        if let Some((first, stored)) = key.and_then(|key| first_links.get(&key))
            && extent(self, first) == Some(*stored)
        {
            return self.add_hard_link(name, first);
        }
        if meta.is_file() {
            self.add_regular(found, name, plain.as_ref().map(|plain| plain.0))?;
        } else {
            let stored = self.metadata(path, meta)?;
            self.add(name, &stored)?;
        }
        first_links.extend(key.and_then(|key| Some((key, (name.clone(), extent(self, name)?)))));
        Ok(())
    }

    fn add_regular(&mut self, found: &Found, name: &Path, format: Option<Compression>) -> Result<()> {
        let (path, place) = (&found.path, Escaped::path(&found.path));
        let file = open_regular(path).within(&place)?;
        let before = file.metadata().within(&place)?;
        let meta = self.metadata(path, &before)?;
        let mut content = FileContent { file: &file, at: 0, len: before.len(), data_end: 0 };
        match format {
            Some(format) => self.add_decompressed(path, name, &meta, format, &mut content)?,
            None => self.add_content(name, path, &meta, &mut content)?,
        }
        // The change time also moves when the file is removed, or its other time is set back.
        let stamp = |meta: &fs::Metadata| {
            (identity(meta), meta.len(), meta.mtime(), meta.mtime_nsec(), meta.ctime(), meta.ctime_nsec())
        };
        let unchanged = file
            .metadata()
            .is_ok_and(|after| after.nlink() == found.meta.nlink() && stamp(&after) == stamp(&found.meta));
        // Files that the kernel makes up may hold more than their stated length.
        let longer = || before.len() == 0 && file.read_at(&mut [0], 0).is_ok_and(|len| len > 0);
        if !unchanged || content.at < content.len || longer() {
            self.warn(&changed(path));
        }
        Ok(())
    }

    pub(crate) fn metadata(&mut self, path: &Path, meta: &fs::Metadata) -> Result<Metadata> {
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

/// The inputs less those that the walk of another reaches anyway. A list from `find` names every
/// folder and all that is in it, and each file would be read once for each folder above it.
fn outermost(base: &Path, inputs: &[impl AsRef<Path>]) -> Vec<PathBuf> {
    let meta = |path: &Path| base.join(path).symlink_metadata();
    let is_folder = |path: &Path| meta(path).is_ok_and(|meta| meta.is_dir());
    fn bare(path: &Path) -> &Path {
        path.strip_prefix(".").unwrap_or(path)
    }
    let inputs = inputs.iter().map(AsRef::as_ref);
    let folders: HashSet<&Path> = inputs.clone().filter(|input| is_folder(input)).map(bare).collect();
    let reached = |input: &Path| {
        // The walk goes neither up nor through a link, as `link/` does.
        let steps = bare(input).ancestors().take_while(|step| step.file_name().is_some());
        let mut above = steps.filter_map(Path::parent).filter(|_| !folders.is_empty());
        let is_real = |path: &Path| is_folder(path.components().as_path());
        above.clone().any(|folder| folders.contains(folder))
            && meta(input).is_ok_and(|meta| !meta.is_dir() || is_real(input))
            && above
                .find(|&folder| folders.contains(folder) || !is_real(folder))
                .is_some_and(|folder| folders.contains(folder))
    };
    let mut seen = HashSet::new();
    inputs
        .filter(|&input| !reached(input) && seen.insert(bare(input).as_os_str()))
        .map(Path::to_owned)
        .collect()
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
    match rustix::fs::llistxattr_query(path) {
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
