//! A first walk over a tree, before it is packed. It measures the tree, and finds inputs whose contents will
//! not be in the archive.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use hashbrown::HashSet;

use super::sample::text_len;
use super::walk::{Found, Tree};
use crate::error::{Error, Escaped, Remedy, Result};
use crate::util::disk::{Identity, identity};
use crate::util::progress::Progress;
use crate::write::names::Origin;
use crate::write::output::output_files::Overlap;
use crate::write::writer::stored_path;

/// What the first walk over a tree has found.
#[derive(Default)]
pub struct Survey {
    /// The total size of the files.
    pub on_disk: u64,
    /// The total length of the files as they will be stored. It is an estimate if any are to be decompressed.
    pub text_len: u64,
    /// The total size of the files, less their holes.
    pub allocated: u64,
    /// When decompressing: the hashes of the paths of the entries that are not renamed.
    pub plain: HashSet<Origin>,
    /// A warning for each input whose contents are not stored.
    pub warnings: Vec<Error>,
    /// Advice about the first symbolic link that points outside the inputs.
    pub notice: Option<Error>,
}

/// The symbolic links that were found in one input.
struct Links<'a> {
    input: &'a Path,
    has_files: bool,
    paths: Vec<PathBuf>,
}

impl Survey {
    /// Walks the tree. Fails if writing the archive would destroy one of the inputs.
    pub fn of(tree: &Tree, decompress: bool, progress: &Progress) -> Result<Survey> {
        let survey = Survey::walk(tree, decompress, progress)?;
        // If an exclusion was used as a glob and then turned out to be a file's name, it has left out too
        // much. Walk again.
        if tree.exclude.take_misread().is_empty() {
            Ok(survey)
        } else {
            Survey::of(tree, decompress, progress)
        }
    }

    fn walk(tree: &Tree, decompress: bool, progress: &Progress) -> Result<Survey> {
        // `packed` holds only directories and named inputs, which keeps it small. Other files are recognized
        // by their directory.
        let mut survey = Survey::default();
        let mut packed = HashSet::new();
        let mut all_links = Vec::new();
        for input in tree.inputs() {
            let mut links = Links { input, has_files: false, paths: Vec::new() };
            for found in tree.walk_input(input).flatten() {
                progress.check_cancelled()?;
                match tree.check_overlap(&found) {
                    Overlap::Refuse(error) => return Err(error),
                    Overlap::Skip | Overlap::Warn(_) => continue,
                    Overlap::Pack => survey.count(&found, decompress),
                }
                if found.meta.is_dir() || found.is_named {
                    packed.insert(identity(&found.meta));
                }
                links.has_files |= found.meta.is_file();
                if found.meta.is_symlink() {
                    links.paths.push(found.path);
                }
            }
            if !links.paths.is_empty() && tree.is_whole() {
                all_links.push(links);
            }
        }
        for links in all_links {
            survey.check_links(links, &packed);
        }
        Ok(survey)
    }

    fn count(&mut self, found: &Found, decompress: bool) {
        self.on_disk = self.on_disk.saturating_add(found.len());
        self.text_len = self.text_len.saturating_add(text_len(found, decompress));
        self.allocated =
            self.allocated.saturating_add(found.len().min(found.meta.blocks().saturating_mul(512)));
        if decompress && found.compression.is_none() {
            self.plain.insert(Origin::of(stored_path(&found.name)));
        }
        if found.is_named
            && let Ok(kind) = fs::metadata(&found.path).map(|meta| meta.file_type())
            && (kind.is_fifo()
                || kind.is_block_device()
                || kind.is_char_device()
                || kind.is_socket() && found.meta.is_symlink())
        {
            let what = if kind.is_fifo() || kind.is_socket() { "a pipe" } else { "a device" };
            let cause = Error::invalid(format_args!("it is {what}, and what it gives is not stored"));
            self.warnings.push(cause.within(Escaped::path(&found.path)).or_use(Remedy::Stream));
        }
    }

    /// Warns if an input has only links to files outside the inputs, and gives advice if it has some.
    fn check_links(&mut self, links: Links, packed: &HashSet<Identity>) {
        let Some(link) = links.paths.iter().find(|link| leads_out(link, packed)) else { return };
        if !links.has_files {
            let cause = Error::invalid("it is stored as symbolic links, without what they lead to");
            self.warnings.push(cause.within(Escaped::path(links.input)).or_use(Remedy::Dereference));
        } else if self.notice.is_none() {
            let cause = Error::invalid("the link leads out of the inputs, so only the link is stored");
            self.notice = Some(cause.within(Escaped::path(link)).or_use(Remedy::Dereference));
        }
    }
}

/// Whether a symbolic link points to a file or directory that is not packed.
fn leads_out(link: &Path, packed: &HashSet<Identity>) -> bool {
    let Ok(target) = fs::canonicalize(link) else { return false };
    let is_packed = |path: &Path| fs::metadata(path).is_ok_and(|meta| packed.contains(&identity(&meta)));
    (target.is_file() || target.is_dir()) && !is_packed(&target) && !target.parent().is_some_and(is_packed)
}
