//! Writes an archive's entries as a PAX tar.

use std::collections::BTreeSet;
use std::io::Write;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use hashbrown::{HashMap, HashSet};
use tar::{EntryType, Header};

use crate::codec::head::Coding;
use crate::error::{Error, Result};
use crate::format::record::Extent;
use crate::meta::{Kind, Metadata, Timestamp};
use crate::read::Archive;
use crate::read::cursor::Cursor;
use crate::read::entry::Entry;
use crate::read::prefetch::Prefetcher;
use crate::read::reorder::{MAX_SMALL_FILE, Reorderer, Upcoming};
use crate::restore::extract::selection::SelectedEntries;
use crate::restore::salvage::report::Report;
use crate::util::acl::{self, Acl};
use crate::util::progress::Stage;

/// A tar consists of blocks of this size.
const BLOCK: u64 = 512;
/// The tar's length is padded to a multiple of this, because GNU tar warns about a shorter last record on a
/// pipe.
const RECORD: u64 = 20 * BLOCK;
/// The largest numbers that fit in the 8-byte and the 12-byte octal fields of a header.
const MAX_SHORT_FIELD: u64 = (1 << 21) - 1;
const MAX_LONG_FIELD: u64 = (1 << 33) - 1;
/// The most blocks that wait to be checked as targets of back-references.
const MAX_TARGETS: usize = 1 << 18;

impl Archive {
    /// Writes all entries as a PAX tar in the order of [`Archive::walk`], with their metadata, hard links and
    /// holes. Sockets are skipped, because a tar cannot hold them. Damaged files are skipped too, and the
    /// first such error is returned after everything else has been written.
    ///
    /// Files that are not stored in the order of their names, including duplicates, are decoded ahead of
    /// time. Beyond 24 MiB they go to an unlinked file in `$TMPDIR`, which takes at most a quarter of the
    /// free space there.
    ///
    /// See [`Writer::add_tar`](crate::Writer::add_tar) for an example.
    pub fn write_tar(&self, out: impl Write) -> Result<()> {
        let mut report = Report::new(self.name().to_owned());
        report.on_problem = Box::new(|_| {});
        write(&SelectedEntries::all_of(self.clone()), out, &report)?;
        report.outcome().worst.filter(Error::is_bad_archive).map_or(Ok(()), Err)
    }
}

/// Writes the selected entries as a tar. Damaged files and sockets are reported and skipped.
pub fn write(selected: &SelectedEntries, out: impl Write, report: &Report) -> Result<()> {
    let archive = &selected.archive;
    report.begin(Stage::Extracting, selected.is_everything().then_some(archive.tally().input_bytes));
    let out = std::io::BufWriter::with_capacity(1 << 16, out);
    let mut tar = TarWriter {
        archive,
        out,
        written: 0,
        cursor: Cursor::default(),
        reorderer: Reorderer::new(archive, upcoming(selected), &report.progress),
        buffer: Vec::new(),
        first_links: HashMap::new(),
        report,
    };
    // Without its own metadata, the root is omitted, so that it does not change the directory that the tar is
    // unpacked in.
    if selected.has_root() {
        tar.entry(0, b".", &archive.entry(0)?)?;
    }
    for (position, found) in (0..).zip(archive.walk()) {
        match found {
            Ok((path, entry)) if selected.contains(path.as_os_str().as_bytes(), entry.kind()) => {
                tar.entry(position, path.as_os_str().as_bytes(), &entry)?;
            }
            Ok(_) => {}
            Err(error) => tar.skip_damaged(error)?,
        }
    }
    tar.put(&[0; 2 * BLOCK as usize])?;
    tar.pad(RECORD)?;
    Ok(tar.out.flush()?)
}

/// The entries whose contents go into the tar. Damage is skipped, and left for the writer to report.
fn upcoming(selected: &SelectedEntries) -> Upcoming<'_> {
    // Only the first name of a hard-linked file has contents in the tar.
    let mut linked_inodes = HashSet::new();
    Box::new((0..).zip(selected.archive.walk()).filter_map(move |(position, found)| {
        let (path, entry) = found.ok()?;
        let has_contents = entry.node().extent.len > 0
            && selected.contains(path.as_os_str().as_bytes(), entry.kind())
            && (entry.links() == 1 || linked_inodes.insert(entry.inode()));
        has_contents.then(|| (position, entry.node().extent))
    }))
}

struct TarWriter<'a, W> {
    archive: &'a Archive,
    out: W,
    written: u64,
    cursor: Cursor,
    reorderer: Reorderer<'a>,
    /// The contents of the current file, or a part of them if it is larger than 4 MiB.
    buffer: Vec<u8>,
    /// The path under which each hard-linked file was written, by inode.
    first_links: HashMap<u64, Vec<u8>>,
    report: &'a Report<'a>,
}

impl<W: Write> TarWriter<'_, W> {
    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.report.progress.check_cancelled()?;
        self.written += bytes.len() as u64;
        Ok(self.out.write_all(bytes)?)
    }

    fn pad(&mut self, multiple: u64) -> Result<()> {
        self.put(&[0; RECORD as usize][..(self.written.next_multiple_of(multiple) - self.written) as usize])
    }

    /// Reports damage, so that the entry is skipped. Returns any other error.
    fn skip_damaged(&mut self, error: Error) -> Result<()> {
        if !error.is_bad_archive() {
            return Err(error);
        }
        self.report.problem(error);
        Ok(())
    }

    /// Writes one entry. `position` is its number in the walk of the tree.
    fn entry(&mut self, position: u64, path: &[u8], entry: &Entry) -> Result<()> {
        let meta = entry.metadata();
        if let Some(first) = self.first_links.get(&entry.inode()).cloned() {
            return self.header(path, meta, EntryType::Link, &first, 0, PaxRecords::default());
        }
        let kind = match meta.kind {
            Kind::File => EntryType::Regular,
            Kind::Symlink => EntryType::Symlink,
            Kind::Fifo => EntryType::Fifo,
            Kind::CharDevice => EntryType::Char,
            Kind::BlockDevice => EntryType::Block,
            Kind::Directory => {
                let path = [path, b"/"].concat();
                return self.header(&path, meta, EntryType::Directory, b"", 0, PaxRecords::default());
            }
            Kind::Socket => {
                let error = self
                    .archive
                    .name_in_error(entry, Error::invalid("left out, as a tar cannot hold a socket"));
                self.report.problem(error);
                return Ok(());
            }
        };
        if kind == EntryType::Regular {
            let extent = entry.node().extent;
            let ranges = match self.reorderer.take(position, extent, &mut self.buffer)? {
                Some(spooled) if spooled.has_hole => data_ranges(self.archive, extent),
                Some(_) => Ok(std::iter::once(0..extent.len).collect()),
                None => self.read_or_check(extent).and_then(|()| data_ranges(self.archive, extent)),
            };
            match ranges {
                Ok(ranges) => self.file(path, entry, &ranges)?,
                Err(error) => return self.skip_damaged(self.archive.name_in_error(entry, error)),
            }
        } else {
            self.header(path, meta, kind, &meta.target, 0, PaxRecords::default())?;
        }
        if entry.links() > 1 {
            self.first_links.insert(entry.inode(), path.to_vec());
        }
        Ok(())
    }

    /// Finds any damage to a file before its header is written, because a header cannot be taken back. A file
    /// of up to 4 MiB is decoded into the buffer. For a larger one, only the checksums of its blocks are
    /// tested.
    fn read_or_check(&mut self, extent: Extent) -> Result<()> {
        let archive = self.archive;
        if extent.len <= MAX_SMALL_FILE {
            self.buffer.resize(extent.len as usize, 0);
            return self.cursor.read(archive, extent.start, &mut self.buffer);
        }
        let open = &mut self.cursor.ranges.current;
        let mut prefetcher = Prefetcher::default();
        // The blocks that back-references point to are checked afterwards, once each and in storage order.
        let mut targets = BTreeSet::new();
        let mut at = extent.start;
        while at < extent.end() {
            let block = archive.block_at(at)?;
            let head = block.row.head;
            let end = head.end().min(extent.end());
            prefetcher.advance(archive, &block, extent.end());
            open.load(archive, &block)?;
            for reference in &open.block.outline.back_references {
                let start = head.start + reference.at as u64;
                if reference.target < extent.start && start < end && at < start + reference.len as u64 {
                    targets.insert(archive.block_at(reference.target)?.number);
                }
            }
            at = end;
            if at == extent.end() || targets.len() >= MAX_TARGETS {
                for number in std::mem::take(&mut targets) {
                    open.load(archive, &archive.block(number)?)?;
                }
            }
        }
        self.cursor.plan(extent.range());
        Ok(())
    }

    /// Writes a regular file, of which `ranges` are the ranges that are not holes.
    fn file(&mut self, path: &[u8], entry: &Entry, ranges: &[Range<u64>]) -> Result<()> {
        let meta = entry.metadata();
        let extent = entry.node().extent;
        let data_len: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        if data_len == extent.len {
            self.header(path, meta, EntryType::Regular, b"", data_len, PaxRecords::default())?;
        } else {
            // This is GNU's sparse format 1.0. A reader that does not support it extracts the raw data under
            // a placeholder name.
            let mut records = PaxRecords::default();
            records.add(b"GNU.sparse.major", b"1");
            records.add(b"GNU.sparse.minor", b"0");
            records.add(b"GNU.sparse.name", path);
            records.add(b"GNU.sparse.realsize", extent.len.to_string().as_bytes());
            let pairs = ranges.iter().map(|range| format!("{}\n{}\n", range.start, range.end - range.start));
            let map = format!("{}\n{}", ranges.len(), pairs.collect::<String>());
            let len = (map.len() as u64).next_multiple_of(BLOCK) + data_len;
            let placeholder = format!("GNUSparseFile.0/{}", entry.inode());
            self.header(placeholder.as_bytes(), meta, EntryType::Regular, b"", len, records)?;
            self.put(map.as_bytes())?;
            self.pad(BLOCK)?;
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        for range in ranges {
            if extent.len <= MAX_SMALL_FILE {
                self.put(&buffer[range.start as usize..range.end as usize])?;
                self.report.advance(range.end - range.start);
                continue;
            }
            for at in range.clone().step_by(MAX_SMALL_FILE as usize) {
                buffer.resize((range.end - at).min(MAX_SMALL_FILE) as usize, 0);
                let read = self.cursor.read(self.archive, extent.start + at, &mut buffer);
                read.map_err(|error| self.archive.name_in_error(entry, error))?;
                self.put(&buffer)?;
                self.report.advance(buffer.len() as u64);
            }
        }
        self.buffer = buffer;
        self.report.advance(extent.len - data_len);
        self.pad(BLOCK)
    }

    /// Writes a ustar header, preceded by PAX records for any fields that do not fit in it.
    fn header(
        &mut self,
        path: &[u8],
        meta: &Metadata,
        kind: EntryType,
        link: &[u8],
        len: u64,
        mut records: PaxRecords,
    ) -> Result<()> {
        let mut header = Header::new_ustar();
        let old = header.as_old_mut();
        for (key, field, value) in [("path", &mut old.name, path), ("linkpath", &mut old.linkname, link)] {
            let kept = value.len().min(field.len());
            field[..kept].copy_from_slice(&value[..kept]);
            if kept < value.len() {
                records.add(key.as_bytes(), value);
            }
        }
        let mut fitted = |key: &str, value: u64, max: u64| {
            if value > max {
                records.add(key.as_bytes(), value.to_string().as_bytes());
            }
            value.min(max)
        };
        header.set_entry_type(kind);
        header.set_mode(meta.mode);
        header.set_uid(fitted("uid", meta.uid.into(), MAX_SHORT_FIELD));
        header.set_gid(fitted("gid", meta.gid.into(), MAX_SHORT_FIELD));
        header.set_size(fitted("size", len, MAX_LONG_FIELD));
        header.set_device_major(fitted("SCHILY.devmajor", meta.device.0.into(), MAX_SHORT_FIELD) as u32)?;
        header.set_device_minor(fitted("SCHILY.devminor", meta.device.1.into(), MAX_SHORT_FIELD) as u32)?;
        let seconds = meta.mtime.seconds.clamp(0, MAX_LONG_FIELD as i64);
        header.set_mtime(seconds as u64);
        if meta.mtime != (Timestamp { seconds, nanos: 0 }) {
            let nanos = i128::from(meta.mtime.seconds) * 1_000_000_000 + i128::from(meta.mtime.nanos);
            let sign = if nanos < 0 { "-" } else { "" };
            let nanos = nanos.abs();
            records.add(
                b"mtime",
                format!("{sign}{}.{:09}", nanos / 1_000_000_000, nanos % 1_000_000_000).as_bytes(),
            );
        }
        for (name, value) in meta.xattrs.iter().filter(|_| kind != EntryType::Link) {
            let escaped = name.iter().flat_map(|byte| match byte {
                b'%' => b"%25",
                b'=' => b"%3D",
                byte => std::slice::from_ref(byte),
            });
            records.add(&b"SCHILY.xattr.".iter().chain(escaped).copied().collect::<Vec<u8>>(), value);
            // Tar programs read ACLs from separate records, not from the extended attributes.
            if let Some((_, key)) = [acl::ACCESS, acl::DEFAULT].iter().find(|list| list.0 == name)
                && let Some(list) = Acl::from_xattr(value)
            {
                records.add(key, list.to_text().as_bytes());
            }
        }
        if !records.0.is_empty() {
            let mut extended = Header::new_ustar();
            extended.set_path("PaxHeader")?;
            extended.set_entry_type(EntryType::XHeader);
            extended.set_mode(0o644);
            extended.set_size(records.0.len() as u64);
            extended.set_cksum();
            self.put(extended.as_bytes())?;
            self.put(&records.0)?;
            self.pad(BLOCK)?;
        }
        header.set_cksum();
        self.put(header.as_bytes())
    }
}

/// The ranges of a file that are not holes, as offsets in the file. The last one is empty if the file ends in
/// a hole.
fn data_ranges(archive: &Archive, extent: Extent) -> Result<Vec<Range<u64>>> {
    let mut ranges = Vec::new();
    let mut data_start = 0;
    let mut at = extent.start;
    while at < extent.end() {
        let head = archive.block_at(at)?.row.head;
        let end = head.end().min(extent.end());
        // GNU tar expects each range of data to start on a 512-byte boundary.
        let hole_end = if end == extent.end() { extent.len } else { (end - extent.start) / BLOCK * BLOCK };
        let hole = (at - extent.start).next_multiple_of(BLOCK)..hole_end;
        if head.coding == Coding::Hole && !hole.is_empty() {
            if data_start < hole.start {
                ranges.push(data_start..hole.start);
            }
            data_start = hole.end;
        }
        at = end;
    }
    ranges.push(data_start..extent.len);
    Ok(ranges)
}

/// The body of a PAX extended header.
#[derive(Default)]
struct PaxRecords(Vec<u8>);

impl PaxRecords {
    fn add(&mut self, key: &[u8], value: &[u8]) {
        // A record starts with its length in decimal, which includes those digits, a space, `=` and a
        // newline.
        let digits = |len: usize| len.ilog10() as usize + 1;
        let rest = key.len() + value.len() + 3;
        let len = rest + digits(rest + digits(rest));
        self.0.extend([format!("{len} ").as_bytes(), key, b"=", value, b"\n"].concat());
    }
}
