//! Walks the input trees in sorted order, so that the archive does not depend on the order in which the file
//! system lists directories.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use hashbrown::HashSet;
use walkdir::{DirEntry, WalkDir};

use super::compressed::{Compression, MAGIC_LEN, peek, plain_name};
use super::file::{changed, open_regular};
use crate::error::{Error, Escaped, Result, Within};
use crate::read::select::Selection;
use crate::util::disk::identity;
use crate::write::config::options::PackOptions;
use crate::write::names::Origin;
use crate::write::output::output_files::{OutputFiles, Overlap};
use crate::write::url;
use crate::write::writer::stored_path;

/// A file system entry that the walk has found.
pub struct Found {
    /// Its path on disk.
    pub path: PathBuf,
    /// The path to store it under.
    pub name: PathBuf,
    pub meta: fs::Metadata,
    /// The compression format, if both the suffix and the first bytes say that the file is compressed.
    pub compression: Option<Compression>,
    /// Whether the entry is one of the inputs, and not something below one.
    pub is_input: bool,
    /// Whether the user gave this exact path. It is false for inputs that [`Tree::only`] selected.
    pub is_named: bool,
    /// If symbolic links are followed but this one could not be, the reason.
    pub unfollowed: Option<Error>,
    follow: bool,
}

impl Found {
    /// The length of a regular file, or 0 for any other entry.
    pub fn len(&self) -> u64 {
        if self.meta.is_file() { self.meta.len() } else { 0 }
    }

    pub fn open(&self) -> io::Result<File> {
        open_regular(&self.path, self.follow)
    }

    /// Whether the file has more than one hard link.
    pub fn has_other_names(&self) -> bool {
        self.meta.nlink() > 1 && !self.meta.is_dir()
    }

    /// Whether the opened `file` is unchanged since the walk found it.
    pub fn is_unchanged(&self, file: &File) -> bool {
        // The ctime also changes when the file is unlinked, or when its mtime is set back.
        let stamp = |meta: &fs::Metadata| {
            let times = (meta.mtime(), meta.mtime_nsec(), meta.ctime(), meta.ctime_nsec());
            (identity(meta), meta.len(), meta.nlink(), times)
        };
        file.metadata().is_ok_and(|now| stamp(&now) == stamp(&self.meta))
    }

    pub fn origin(&self) -> Origin {
        Origin::of(self.path.strip_prefix(".").unwrap_or(&self.path))
    }
}

/// The inputs of a pack, which can be walked more than once.
pub struct Tree {
    base: PathBuf,
    inputs: Vec<PathBuf>,
    pub exclude: Selection,
    output_files: OutputFiles,
    /// Whether symbolic links are followed.
    pub follow: bool,
    /// The maximum depth of the walk below each input.
    depth: usize,
}

impl Tree {
    /// Prepares to walk `inputs`, which are relative to `base`. Fails if none of them exists.
    pub fn new(
        base: &Path,
        inputs: &[impl AsRef<Path>],
        options: &PackOptions,
        output_files: OutputFiles,
    ) -> Result<Tree> {
        fs::metadata(base.join(".")).map_err(|error| url::missing_input(base, error))?;
        if inputs.iter().any(|input| input.as_ref().as_os_str().is_empty()) {
            return Err(Error::invalid("an input's name is empty"));
        }
        let find = |input: &Path| {
            base.join(input).symlink_metadata().map_err(|error| url::missing_input(input, error))
        };
        if let Some(first) = inputs.first()
            && !inputs.iter().any(|input| find(input.as_ref()).is_ok())
        {
            find(first.as_ref())?;
        }
        Ok(Tree {
            base: base.to_owned(),
            inputs: outermost(base, inputs),
            exclude: Selection::anywhere(&options.exclude)?,
            output_files,
            follow: options.dereference,
            depth: usize::MAX,
        })
    }

    /// Restricts the tree to exactly these entries from an earlier walk, without anything below them.
    pub fn only(self, inputs: Vec<PathBuf>) -> Tree {
        Tree { inputs, depth: 0, exclude: Selection::default(), ..self }
    }

    /// Whether the walk descends into directories, which it does unless [`Tree::only`] was called.
    pub fn is_whole(&self) -> bool {
        self.depth > 0
    }

    pub fn inputs(&self) -> &[PathBuf] {
        &self.inputs
    }

    /// Yields each input and everything below it, sorted by name, except the archive that is being written.
    pub fn walk(&self) -> impl Iterator<Item = Result<Found>> {
        let all = self.inputs.iter().flat_map(|input| self.walk_input(input));
        all.filter_map(|found| {
            match found.as_ref().map_or(Overlap::Pack, |found| self.check_overlap(found)) {
                Overlap::Pack => Some(found),
                Overlap::Skip => None,
                Overlap::Warn(error) | Overlap::Refuse(error) => Some(Err(error)),
            }
        })
    }

    /// Checks whether an entry is the output. For a symbolic link that the user named, its target is checked.
    pub fn check_overlap(&self, found: &Found) -> Overlap {
        let target =
            if found.is_named && found.meta.is_symlink() { fs::metadata(&found.path).ok() } else { None };
        self.output_files.check_overlap(
            identity(target.as_ref().unwrap_or(&found.meta)),
            &found.path,
            found.is_named,
        )
    }

    /// Yields one input and everything below it, without checking for the output.
    pub fn walk_input(&self, input: &Path) -> impl Iterator<Item = Result<Found>> {
        let root = if self.base == Path::new(".") { input.to_owned() } else { self.base.join(input) };
        let walk = WalkDir::new(&root).follow_links(self.follow).follow_root_links(self.follow);
        let wanted = move |entry: &DirEntry| {
            !self.excludes(input, entry.path(), entry.depth(), entry.file_type().is_dir())
        };
        let entries = walk.max_depth(self.depth).sort_by_file_name().into_iter().filter_entry(wanted);
        let mut entries = entries.peekable();
        // walkdir yields a link that loops twice, first as a directory and then as an error. Keep the error.
        let next = move || match entries.next()? {
            Ok(link) if self.follow && link.path_is_symlink() => {
                let is_loop = |error: &walkdir::Error| {
                    error.loop_ancestor().is_some() && error.path() == Some(link.path())
                };
                entries.next_if(|next| next.as_ref().is_err_and(is_loop)).or(Some(Ok(link)))
            }
            entry => Some(entry),
        };
        std::iter::from_fn(next).filter_map(move |entry| match entry {
            Ok(entry) => Some(self.found(input, &entry)),
            Err(error) => self.failed(input, &root, error),
        })
    }

    /// Handles an error of the walk. A symbolic link that cannot be followed is stored as a link, unless it
    /// is excluded.
    fn failed(&self, input: &Path, root: &Path, error: walkdir::Error) -> Option<Result<Found>> {
        let path = error.path().unwrap_or(root).to_owned();
        let depth = error.depth();
        let is_lost = error.loop_ancestor().is_some() || fs::metadata(&path).is_err();
        let cause = error
            .into_io_error()
            .map_or_else(|| Error::io("it points to a directory that contains it"), Error::from);
        match path.symlink_metadata() {
            Ok(meta) if meta.is_symlink() && is_lost => {
                let unfollowed = Some(cause.in_part("stored as a link").within(Escaped::path(&path)));
                let is_wanted = !self.excludes(input, &path, depth, false);
                is_wanted.then(|| Ok(Found { unfollowed, ..self.describe(input, path, depth, meta) }))
            }
            Err(_) if depth == 0 && url::display_name(input).is_some() => {
                Some(Err(url::missing_input(input, cause)))
            }
            _ => Some(Err(cause.within(Escaped::path(&path)))),
        }
    }

    fn excludes(&self, input: &Path, path: &Path, depth: usize, is_directory: bool) -> bool {
        !self.exclude.is_empty()
            && self.exclude.contains(&stored_path(&name(input, path, depth)), is_directory)
    }

    fn found(&self, input: &Path, entry: &DirEntry) -> Result<Found> {
        let path = entry.path();
        let meta = if self.follow { path.metadata() } else { path.symlink_metadata() }
            .within(Escaped::path(path))?;
        // The walk uses the type from the directory listing, so it would skip the contents of a directory
        // that has replaced a file since.
        if meta.is_dir() != entry.file_type().is_dir() {
            return Err(changed(path));
        }
        let mut found = self.describe(input, path.to_owned(), entry.depth(), meta);
        if found.meta.is_file()
            && plain_name(path.as_os_str().as_bytes()).is_some()
            && let Ok((head, _)) = found.open().and_then(|file| peek(file, MAGIC_LEN))
        {
            found.compression = Compression::of(&head);
        }
        Ok(found)
    }

    fn describe(&self, input: &Path, path: PathBuf, depth: usize, meta: fs::Metadata) -> Found {
        let name = name(input, &path, depth);
        let is_input = depth == 0;
        let is_named = is_input && self.is_whole();
        Found {
            path,
            name,
            meta,
            compression: None,
            is_input,
            is_named,
            unfollowed: None,
            follow: self.follow,
        }
    }
}

/// Returns the name to store for the entry at `path`, which is `depth` levels below `input`.
fn name(input: &Path, path: &Path, depth: usize) -> PathBuf {
    let mut name = input.to_owned();
    name.extend(path.iter().skip(path.iter().count() - depth));
    name
}

/// Drops the inputs that the walk of another input reaches anyway. A list from `find` names every directory
/// and everything in it, so each file would otherwise be read once for every directory above it.
fn outermost(base: &Path, inputs: &[impl AsRef<Path>]) -> Vec<PathBuf> {
    fn bare(path: &Path) -> &Path {
        path.strip_prefix(".").unwrap_or(path)
    }
    let meta = |path: &Path| base.join(path).symlink_metadata();
    let is_directory = |path: &Path| meta(path).is_ok_and(|meta| meta.is_dir());
    // With a trailing slash, a symbolic link to a directory would look like a directory.
    let is_real_directory = |path: &Path| is_directory(path.components().as_path());
    let inputs = inputs.iter().map(AsRef::as_ref);
    let directories: HashSet<&Path> = inputs.clone().filter(|input| is_directory(input)).map(bare).collect();
    let is_reached = |input: &Path| {
        // The walk does not pass through `..` or through a symbolic link.
        let steps = bare(input).ancestors().take_while(|step| step.file_name().is_some());
        let above: Vec<&Path> = steps.filter_map(Path::parent).collect();
        let Some(listed) = above.iter().position(|directory| directories.contains(directory)) else {
            return false;
        };
        above[..listed].iter().all(|directory| is_real_directory(directory))
            && meta(input).is_ok_and(|meta| !meta.is_dir() || is_real_directory(input))
    };
    let mut seen = HashSet::new();
    inputs
        .filter(|&input| !is_reached(input) && seen.insert(bare(input).as_os_str()))
        .map(Path::to_owned)
        .collect()
}
