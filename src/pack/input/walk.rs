//! Finds the entries of a tree, in an order that does not depend on the file system.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashSet;
use walkdir::{DirEntry, WalkDir};

use super::compressed::{Compression, MAGIC_LEN, peek, plain_name};
use super::file::{changed, open_regular};
use crate::archive::select::Selection;
use crate::disk::{Identity, identity};
use crate::error::{Error, Escaped, Result, Within};
use crate::pack::writer::stored_path;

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
    fn new(entry: DirEntry, name: PathBuf) -> Result<Found> {
        let (was_folder, path) = (entry.file_type().is_dir(), entry.into_path());
        let meta = path.symlink_metadata().within(Escaped::path(&path))?;
        // The walk goes by what was listed, so it would pass over a new folder's contents.
        if meta.is_dir() != was_folder {
            return Err(changed(&path));
        }
        let mut compression = None;
        if meta.is_file()
            && plain_name(path.as_os_str().as_bytes()).is_some()
            && let Ok((head, _)) = open_regular(&path).and_then(|file| peek(file, MAGIC_LEN))
        {
            compression = Compression::of(&head);
        }
        Ok(Found { path, name, meta, compression })
    }

    /// The length of a regular file, and else 0.
    pub fn len(&self) -> u64 {
        if self.meta.is_file() { self.meta.len() } else { 0 }
    }
}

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
    /// Fails if none of the `inputs` exists.
    pub fn new(
        base: &Path,
        inputs: &[impl AsRef<Path>],
        exclude: Arc<Selection>,
        own_files: Vec<Identity>,
    ) -> Result<Tree> {
        fs::metadata(base.join(".")).within(Escaped::path(base))?;
        if inputs.iter().any(|input| input.as_ref().as_os_str().is_empty()) {
            return Err(Error::invalid("an input's name is empty"));
        }
        let find = |input: &Path| base.join(input).symlink_metadata().within(Escaped::path(input));
        if let Some(first) = inputs.first()
            && !inputs.iter().any(|input| find(input.as_ref()).is_ok())
        {
            find(first.as_ref())?;
        }
        Ok(Tree {
            base: base.to_owned(),
            inputs: outermost(base, inputs),
            exclude,
            own_files,
            depth: usize::MAX,
        })
    }

    /// Just these inputs, without what lies below them.
    pub fn only(self, inputs: Vec<PathBuf>) -> Tree {
        Tree { inputs, depth: 0, ..self }
    }

    /// Each input and all below it, sorted by name. Symbolic links are not followed.
    pub fn walk(&self) -> impl Iterator<Item = Result<Found>> {
        let is_own = |found: &Found| self.own_files.contains(&identity(&found.meta));
        self.inputs
            .iter()
            .flat_map(|input| self.walk_input(input))
            .filter(move |found| !found.as_ref().is_ok_and(is_own))
    }

    fn walk_input(&self, input: &Path) -> impl Iterator<Item = Result<Found>> {
        let root = if self.base == Path::new(".") { input.to_owned() } else { self.base.join(input) };
        let walk = WalkDir::new(&root).follow_root_links(false).max_depth(self.depth).sort_by_file_name();
        let name = move |entry: &DirEntry| {
            let below = entry.path().iter().skip(entry.path().iter().count() - entry.depth());
            below.fold(input.to_owned(), |name, part| name.join(part))
        };
        let wanted = move |entry: &DirEntry| {
            self.exclude.is_everything() || !self.exclude.contains(&stored_path(&name(entry)))
        };
        walk.into_iter().filter_entry(wanted).map(move |entry| match entry {
            Ok(entry) => {
                let name = name(&entry);
                Found::new(entry, name)
            }
            Err(error) => {
                let place = Escaped::path(error.path().unwrap_or(&root)).to_string();
                Err(error
                    .into_io_error()
                    .map_or_else(|| Error::io("a loop of folders"), Error::from)
                    .within(place))
            }
        })
    }
}

/// The inputs less those that the walk of another reaches anyway. A list from `find` names every
/// folder and all that is in it, and each file would be read once for each folder above it.
fn outermost(base: &Path, inputs: &[impl AsRef<Path>]) -> Vec<PathBuf> {
    fn bare(path: &Path) -> &Path {
        path.strip_prefix(".").unwrap_or(path)
    }
    let meta = |path: &Path| base.join(path).symlink_metadata();
    let is_folder = |path: &Path| meta(path).is_ok_and(|meta| meta.is_dir());
    // A slash at its end makes a link to a folder pass for one.
    let is_real_folder = |path: &Path| is_folder(path.components().as_path());
    let inputs = inputs.iter().map(AsRef::as_ref);
    let folders: HashSet<&Path> = inputs.clone().filter(|input| is_folder(input)).map(bare).collect();
    let is_reached = |input: &Path| {
        // The walk goes neither up nor through a link.
        let steps = bare(input).ancestors().take_while(|step| step.file_name().is_some());
        let above: Vec<&Path> = steps.filter_map(Path::parent).collect();
        let Some(listed) = above.iter().position(|folder| folders.contains(folder)) else { return false };
        above[..listed].iter().all(|folder| is_real_folder(folder))
            && meta(input).is_ok_and(|meta| !meta.is_dir() || is_real_folder(input))
    };
    let mut seen = HashSet::new();
    inputs
        .filter(|&input| !is_reached(input) && seen.insert(bare(input).as_os_str()))
        .map(Path::to_owned)
        .collect()
}
