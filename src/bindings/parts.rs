//! Divides a directory tree into parts that separate workers can pack, for `vfar.dask.pack`. Merging their
//! archives with `join` gives an archive of the whole tree.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use hashbrown::HashMap;

use crate::error::{Error, Escaped, Result, Within};
use crate::format::catalog::MEMORY;
use crate::format::journal::{Event, Record};
use crate::util::disk::{Identity, identity};
use crate::write::config::settings::Settings;
use crate::write::input::file::{self, changed, open_regular};
use crate::write::input::survey::Survey;
use crate::write::input::walk::{Found, Tree};
use crate::write::names::{self, Claim, Names};
use crate::write::output::file::Output;
use crate::write::writer::stored_path;
use crate::{Metadata, PackOptions, Writer};

/// A large file is split at the end of a line if there is one within this many bytes. That lets a sorted
/// file keep its key index.
const MAX_LINE_SEARCH: u64 = 64 << 10;
/// Packing an entry takes about as long as packing this many more bytes of contents.
const ENTRY_COST: u64 = 256;
/// A smaller file is not moved to the part that has its duplicate, because it compresses better next to
/// the other files of its directory.
const MIN_DUPLICATE_LEN: u64 = 4096;
/// The unit in which `stat` counts the blocks that a file occupies.
const STAT_BLOCK_LEN: u64 = 512;

/// The inputs that one worker packs.
pub enum Part {
    /// Exactly these entries. A directory among them is added without its contents.
    Entries(Vec<OsString>),
    /// Symbolic links that must be stored as links even with `dereference`, because they cannot be followed.
    Links(Vec<OsString>),
    /// A range of a file that is too large for one part.
    FileRange(FileRange),
}

/// A range of one file.
pub struct FileRange {
    /// The file's path, relative to the base directory.
    pub name: OsString,
    /// The bytes to pack.
    pub range: Range<u64>,
    /// The file's modification time in nanoseconds when it was split, which reveals a later change.
    pub modified: i128,
}

fn modified(meta: &fs::Metadata) -> i128 {
    i128::from(meta.mtime()) * 1_000_000_000 + i128::from(meta.mtime_nsec())
}

/// What the planner records about each entry.
struct ListedEntry {
    name: PathBuf,
    /// The size of a regular file, and 0 for any other entry.
    len: u64,
    /// The device and inode, if the file has several hard links.
    linked: Option<Identity>,
}

/// Identifies files that must go to the same worker, to remain hard links or to be deduplicated.
#[derive(PartialEq, Eq, Hash)]
enum GroupKey<'a> {
    HardLinks(Identity),
    /// Files with the same size, file name and middle 4 KiB, which very likely have the same contents.
    Duplicates(u64, Option<&'a std::ffi::OsStr>, Option<blake3::Hash>),
}

/// Divides `inputs` into one or more parts, and returns them with the warnings from listing the inputs.
///
/// `size` receives the total size of the inputs and returns the size of a part. Any call that
/// `Writer::create` or `add_tree` would reject fails here, before a worker has started.
pub fn plan(
    output: &Path,
    base: &Path,
    inputs: &[PathBuf],
    options: &PackOptions,
    size: impl FnOnce(u64) -> u64,
) -> Result<(Vec<Part>, Vec<Error>)> {
    Settings::new(options)?;
    let output_files = Output::create_unlocked(output, options.overwrite)?.output_files;
    if inputs.is_empty() {
        output_files.refuse_empty_replacement().within(Escaped::path(output))?;
    }
    let tree = Tree::new(base, inputs, options, output_files)?;
    let Survey { mut warnings, notice, .. } = Survey::of(&tree, false, &options.progress)?;
    warnings.extend(notice);
    let mut listed = Vec::new();
    let mut links = Vec::new();
    let mut names = Names::new(MEMORY)?;
    for found in tree.walk() {
        match found
            .and_then(|found| Ok((claim_path(&mut names, &found).within(Escaped::path(&found.path))?, found)))
        {
            Ok((true, found)) => {
                let linked = (found.meta.nlink() > 1 && !found.meta.is_dir()).then(|| identity(&found.meta));
                let len = found.len();
                let name = found.name;
                // A worker does not see the directories above an entry, so it could not detect a link loop.
                match found.unfollowed {
                    Some(warning) => {
                        warnings.push(warning);
                        links.push(name.into_os_string());
                    }
                    None => listed.push(ListedEntry { name, len, linked }),
                }
            }
            Ok((false, _)) => {}
            Err(warning) => warnings.push(warning),
        }
    }
    names.finish()?;
    let size = size(listed.iter().fold(0, |total, entry| entry.len.saturating_add(total))).max(1);
    let mut parts = assign_to_parts(base, &listed, size);
    if !links.is_empty() {
        parts.push(Part::Links(links));
    }
    Ok((parts, warnings))
}

/// Claims an entry's path as the writer would. Returns `false` if this input has already been listed.
fn claim_path(names: &mut Names, found: &Found) -> Result<bool> {
    let path = stored_path(&found.name);
    let kind = file::kind(&found.meta);
    let origin = found.origin();
    if names.claim(&path, kind, origin)? != Claim::Free {
        return Err(names::taken(&path));
    }
    let is_new = !names.holds(&path, origin);
    names.apply(&Event::Entry(Record {
        path: path.clone(),
        meta: Metadata::new(kind),
        extent: Default::default(),
    }))?;
    names.set_origin(&path, origin)?;
    Ok(is_new)
}

/// Fills parts of about `size` bytes in the order of the listing, and splits files that are larger.
fn assign_to_parts(base: &Path, listed: &[ListedEntry], size: u64) -> Vec<Part> {
    let mut link_counts = HashMap::<_, u32>::new();
    let mut size_and_name_counts = HashMap::<_, u32>::new();
    for entry in listed {
        if let Some(identity) = entry.linked {
            *link_counts.entry(identity).or_default() += 1;
        }
        if entry.len >= MIN_DUPLICATE_LEN {
            *size_and_name_counts.entry((entry.len, entry.name.file_name())).or_default() += 1;
        }
    }
    let mut parts = vec![Vec::new()];
    let mut file_ranges = Vec::new();
    let mut part_of_group = HashMap::new();
    let mut capacity_left = size;
    for ListedEntry { name, len, linked } in listed {
        let links = linked.filter(|identity| link_counts[identity] > 1);
        // A file that cannot be opened goes whole to a worker, which reports the error.
        if *len > size
            && links.is_none()
            && let Ok(Some(ranges)) = split_file(base, name, size)
        {
            file_ranges.extend(ranges.into_iter().map(Part::FileRange));
            continue;
        }
        let may_be_duplicate =
            size_and_name_counts.get(&(*len, name.file_name())).is_some_and(|&count| count > 1);
        let duplicates = || {
            may_be_duplicate.then(|| {
                GroupKey::Duplicates(*len, name.file_name(), hash_middle(&base.join(name), *len).ok())
            })
        };
        let group = links.map(GroupKey::HardLinks).or_else(duplicates);
        let part = group.as_ref().and_then(|group| part_of_group.get(group).copied()).unwrap_or_else(|| {
            if capacity_left == 0 && *len > 0 {
                parts.push(Vec::new());
                capacity_left = size;
            }
            capacity_left = capacity_left.saturating_sub(len.saturating_add(ENTRY_COST));
            parts.len() - 1
        });
        part_of_group.extend(group.map(|group| (group, part)));
        parts[part].push(name.clone().into_os_string());
    }
    parts.into_iter().map(Part::Entries).chain(file_ranges).collect()
}

/// The hash of the 4 KiB in the middle of a file.
fn hash_middle(path: &Path, len: u64) -> io::Result<blake3::Hash> {
    let mut file = open_regular(path, true)?;
    file.seek(SeekFrom::Start((len - MIN_DUPLICATE_LEN) / 2))?;
    Ok(blake3::Hasher::new().update_reader(file.take(MIN_DUPLICATE_LEN))?.finalize())
}

/// Splits a file into ranges of about equal length. A file that is more than half holes is not split,
/// because its holes are only skipped when it is packed whole.
fn split_file(base: &Path, name: &Path, size: u64) -> io::Result<Option<Vec<FileRange>>> {
    let mut file = open_regular(&base.join(name), true)?;
    let meta = file.metadata()?;
    let has_hole = rustix::fs::seek(&file, rustix::fs::SeekFrom::Hole(0)).is_ok_and(|hole| hole < meta.len());
    if meta.len() <= size || has_hole && meta.blocks() < meta.len() / STAT_BLOCK_LEN / 2 {
        return Ok(None);
    }
    let range_len = meta.len().div_ceil(meta.len().div_ceil(size));
    let mut file_ranges = Vec::new();
    let mut start = 0;
    while start < meta.len() {
        let end = line_end(&mut file, start + range_len)?.min(meta.len());
        file_ranges.push(FileRange { name: name.into(), range: start..end, modified: modified(&meta) });
        start = end;
    }
    Ok(Some(file_ranges))
}

fn line_end(file: &mut File, from: u64) -> io::Result<u64> {
    file.seek(SeekFrom::Start(from))?;
    Ok(from + BufReader::new(file.take(MAX_LINE_SEARCH)).skip_until(b'\n')? as u64)
}

/// Adds a part that [`plan`] made for the same `base`.
pub fn add_part(writer: &mut Writer, base: &Path, part: &Part) -> Result<()> {
    match part {
        Part::Entries(names) | Part::Links(names) => {
            let mut tree =
                writer.tree(base, &[] as &[&Path])?.only(names.iter().map(PathBuf::from).collect());
            tree.follow &= matches!(part, Part::Entries(_));
            writer.add_walk(&tree)
        }
        Part::FileRange(part) => add_file_range(writer, &base.join(&part.name), part),
    }
}

/// Adds a range of a file. Failing to read it is an error and not a warning, because the merged file would
/// look complete without it.
fn add_file_range(writer: &mut Writer, path: &Path, part: &FileRange) -> Result<()> {
    let place = Escaped::path(path);
    let mut file = open_regular(path, true).in_part(&place)?;
    let found = file.metadata().in_part(&place)?;
    writer.add_directories_above(path, part.name.as_ref(), &found)?;
    let meta = writer.metadata(path, &found)?;
    file.seek(SeekFrom::Start(part.range.start)).in_part(&place)?;
    let mut contents = (&file).take(part.range.end.saturating_sub(part.range.start));
    writer.add_file(&part.name, &meta, &mut contents)?;
    if contents.limit() > 0 || modified(&file.metadata().in_part(&place)?) != part.modified {
        writer.warn(&changed(path));
    }
    Ok(())
}
