//! Shares a tree out among packers, so that `merge` with `join` gives the tree back.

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

/// How far a cut moves to reach the end of a line, which lets a sorted file keep its key index.
const LINE_REACH: u64 = 64 << 10;
/// What an entry costs to pack besides its contents, in bytes of text.
const ENTRY_COST: u64 = 256;
/// Below this, a file gains less from meeting its duplicate than it loses by leaving its neighbours.
const MIN_DUPLICATE: u64 = 4096;

/// One packer's share.
pub enum Part {
    /// These entries, without what lies below the directories among them.
    Entries(Vec<OsString>),
    /// Symbolic links that are stored as they are, though others are followed.
    Links(Vec<OsString>),
    /// Some of a file that is larger than a part.
    Piece(Piece),
}

/// A range of one file.
pub struct Piece {
    /// The file, as an input.
    pub name: OsString,
    /// The bytes to pack.
    pub range: Range<u64>,
    /// When the file had last changed as it was cut, in nanoseconds.
    pub modified: i128,
}

fn modified(meta: &fs::Metadata) -> i128 {
    i128::from(meta.mtime()) * 1_000_000_000 + i128::from(meta.mtime_nsec())
}

/// What a plan keeps of each entry.
struct Listed {
    name: PathBuf,
    /// 0 unless it is a regular file.
    len: u64,
    /// Set if it has other names.
    linked: Option<Identity>,
}

/// Files that are only stored once, or only stay links, if one packer gets them all.
#[derive(PartialEq, Eq, Hash)]
enum Kin<'a> {
    Links(Identity),
    /// The same length, name and middle: very likely the same contents.
    Duplicates(u64, Option<&'a std::ffi::OsStr>, Option<blake3::Hash>),
}

/// The parts of `inputs`, at least one, and the warnings of the walk. `size` is told the total of
/// bytes and returns a part's. Whatever `Writer::create` and `add_tree` would refuse fails here.
pub fn plan(
    output: &Path,
    base: &Path,
    inputs: &[PathBuf],
    options: &PackOptions,
    size: impl FnOnce(u64) -> u64,
) -> Result<(Vec<Part>, Vec<Error>)> {
    Settings::new(options)?;
    let footprint = Output::create(output, options.overwrite)?.footprint;
    if inputs.is_empty() {
        footprint.refuse_empty_replacement().within(Escaped::path(output))?;
    }
    let tree = Tree::new(base, inputs, options, footprint)?;
    let Survey { mut warnings, notice, .. } = Survey::of(&tree, false, &options.progress)?;
    warnings.extend(notice);
    let (mut listed, mut links, mut names) = (Vec::new(), Vec::new(), Names::new(MEMORY)?);
    for found in tree.walk() {
        match found
            .and_then(|found| Ok((admit(&mut names, &found).within(Escaped::path(&found.path))?, found)))
        {
            Ok((true, found)) => {
                let linked = (found.meta.nlink() > 1 && !found.meta.is_dir()).then(|| identity(&found.meta));
                let (len, name) = (found.len(), found.name);
                // A packer, which sees no directories above an entry, would follow a link that loops.
                match found.unfollowed {
                    Some(warning) => {
                        warnings.push(warning);
                        links.push(name.into_os_string());
                    }
                    None => listed.push(Listed { name, len, linked }),
                }
            }
            Ok((false, _)) => {}
            Err(warning) => warnings.push(warning),
        }
    }
    names.finish()?;
    let size = size(listed.iter().fold(0, |total, entry| entry.len.saturating_add(total))).max(1);
    let mut parts = share_out(base, &listed, size);
    if !links.is_empty() {
        parts.push(Part::Links(links));
    }
    Ok((parts, warnings))
}

/// Gives an entry its name by the writer's rule, and says whether it is the first to have it.
fn admit(names: &mut Names, found: &Found) -> Result<bool> {
    let (path, kind, origin) = (stored_path(&found.name), file::kind(&found.meta), found.origin());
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

fn share_out(base: &Path, listed: &[Listed], size: u64) -> Vec<Part> {
    let (mut names, mut namesakes) = (HashMap::<_, u32>::new(), HashMap::<_, u32>::new());
    for entry in listed {
        if let Some(identity) = entry.linked {
            *names.entry(identity).or_default() += 1;
        }
        if entry.len >= MIN_DUPLICATE {
            *namesakes.entry((entry.len, entry.name.file_name())).or_default() += 1;
        }
    }
    let (mut parts, mut pieces, mut homes, mut room) = (vec![Vec::new()], Vec::new(), HashMap::new(), size);
    for Listed { name, len, linked } in listed {
        let links = linked.filter(|identity| names[identity] > 1);
        // What cannot be cut goes whole to a packer, which reports any fault.
        if *len > size
            && links.is_none()
            && let Ok(Some(cut)) = cut(base, name, size)
        {
            pieces.extend(cut.into_iter().map(Part::Piece));
            continue;
        }
        let has_namesake = namesakes.get(&(*len, name.file_name())).is_some_and(|&count| count > 1);
        let duplicates = || {
            has_namesake.then(|| Kin::Duplicates(*len, name.file_name(), middle(&base.join(name), *len).ok()))
        };
        let kin = links.map(Kin::Links).or_else(duplicates);
        let home = kin.as_ref().and_then(|kin| homes.get(kin).copied()).unwrap_or_else(|| {
            if room == 0 && *len > 0 {
                parts.push(Vec::new());
                room = size;
            }
            room = room.saturating_sub(len.saturating_add(ENTRY_COST));
            parts.len() - 1
        });
        homes.extend(kin.map(|kin| (kin, home)));
        parts[home].push(name.clone().into_os_string());
    }
    parts.into_iter().map(Part::Entries).chain(pieces).collect()
}

fn middle(path: &Path, len: u64) -> io::Result<blake3::Hash> {
    let mut file = open_regular(path, true)?;
    file.seek(SeekFrom::Start((len - MIN_DUPLICATE) / 2))?;
    Ok(blake3::Hasher::new().update_reader(file.take(MIN_DUPLICATE))?.finalize())
}

/// Pieces of about equal length, unless the file is mostly holes, which a whole file is spared reading.
fn cut(base: &Path, name: &Path, size: u64) -> io::Result<Option<Vec<Piece>>> {
    let mut file = open_regular(&base.join(name), true)?;
    let meta = file.metadata()?;
    let has_hole = rustix::fs::seek(&file, rustix::fs::SeekFrom::Hole(0)).is_ok_and(|hole| hole < meta.len());
    if meta.len() <= size || has_hole && meta.blocks() < meta.len() / 512 / 2 {
        return Ok(None);
    }
    let (step, mut pieces, mut start) = (meta.len().div_ceil(meta.len().div_ceil(size)), Vec::new(), 0);
    while start < meta.len() {
        let end = line_end(&mut file, start + step)?.min(meta.len());
        pieces.push(Piece { name: name.into(), range: start..end, modified: modified(&meta) });
        start = end;
    }
    Ok(Some(pieces))
}

fn line_end(file: &mut File, from: u64) -> io::Result<u64> {
    file.seek(SeekFrom::Start(from))?;
    Ok(from + BufReader::new(file.take(LINE_REACH)).skip_until(b'\n')? as u64)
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
        Part::Piece(piece) => add_piece(writer, &base.join(&piece.name), piece),
    }
}

/// A piece that cannot be read is an error, since without it the joined file would look whole.
fn add_piece(writer: &mut Writer, path: &Path, piece: &Piece) -> Result<()> {
    let place = Escaped::path(path);
    let mut file = open_regular(path, true).within(&place)?;
    let found = file.metadata().within(&place)?;
    writer.add_directories_above(path, piece.name.as_ref(), &found)?;
    let meta = writer.metadata(path, &found)?;
    file.seek(SeekFrom::Start(piece.range.start)).within(&place)?;
    let mut contents = (&file).take(piece.range.end.saturating_sub(piece.range.start));
    writer.add_file(&piece.name, &meta, &mut contents)?;
    if contents.limit() > 0 || modified(&file.metadata().within(&place)?) != piece.modified {
        writer.warn(&changed(path));
    }
    Ok(())
}
