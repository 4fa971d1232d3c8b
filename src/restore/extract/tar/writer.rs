//! Writes an archive's entries as a PAX tar.

use std::io::Write;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use hashbrown::HashMap;
use tar::{EntryType, Header};

use super::reorder::{MAX_SMALL_FILE, Reorderer};
use crate::codec::head::Coding;
use crate::error::{Error, Result};
use crate::format::record::Extent;
use crate::meta::{Kind, Metadata, Timestamp};
use crate::read::Archive;
use crate::read::entry::Entry;
use crate::read::reader::{Reader, Slot};
use crate::restore::extract::choice::Chosen;
use crate::restore::salvage::report::Report;
use crate::util::acl::{self, Acl};
use crate::util::progress::Stage;

const BLOCK: u64 = 512;
/// GNU tar pads to this, and warns about less when it reads a pipe.
const RECORD: u64 = 20 * BLOCK;
/// The largest numbers that a short and a long octal field hold.
const MAX_SHORT: u64 = (1 << 21) - 1;
const MAX_LONG: u64 = (1 << 33) - 1;

impl Archive {
    /// Writes all entries as a PAX tar, with their metadata, hard links and holes. A tar cannot
    /// hold sockets, so they are left out. So are damaged files; the first such error is returned
    /// once the rest is written.
    ///
    /// See [`Writer::add_tar`](crate::Writer::add_tar) for an example.
    pub fn write_tar(&self, out: impl Write) -> Result<()> {
        let mut report = Report::new(self.name().to_owned());
        report.on_problem = Box::new(|_| {});
        write(&Chosen::all_of(self.clone()), out, &report)?;
        report.outcome().worst.filter(Error::is_bad_archive).map_or(Ok(()), Err)
    }
}

/// Writes the chosen entries. Those that are damaged, or are sockets, are reported and left out.
pub fn write(chosen: &Chosen, out: impl Write, report: &Report) -> Result<()> {
    let archive = &chosen.archive;
    report.begin(Stage::Extracting, chosen.is_everything().then_some(archive.tally().input_bytes));
    let out = std::io::BufWriter::with_capacity(1 << 16, out);
    let mut tar = Tar {
        archive,
        out,
        written: 0,
        reader: Reader::default(),
        reorderer: Reorderer::new(chosen, &report.progress),
        buffer: Vec::new(),
        first_links: HashMap::new(),
        report,
    };
    // A root that nothing described should not change the directory that the tar is unpacked in.
    if chosen.has_root() {
        tar.entry(0, b".", &archive.entry(0)?)?;
    }
    for (position, found) in (0..).zip(archive.walk()) {
        match found {
            Ok((path, entry)) if chosen.contains(path.as_os_str().as_bytes(), entry.kind()) => {
                tar.entry(position, path.as_os_str().as_bytes(), &entry)?;
            }
            Ok(_) => {}
            Err(error) => tar.leave_out(error)?,
        }
    }
    tar.put(&[0; 2 * BLOCK as usize])?;
    tar.pad(RECORD)?;
    Ok(tar.out.flush()?)
}

struct Tar<'a, W> {
    archive: &'a Archive,
    out: W,
    written: u64,
    reader: Reader,
    reorderer: Reorderer<'a>,
    buffer: Vec<u8>,
    first_links: HashMap<u64, Vec<u8>>,
    report: &'a Report<'a>,
}

impl<W: Write> Tar<'_, W> {
    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.report.progress.check_cancelled()?;
        self.written += bytes.len() as u64;
        Ok(self.out.write_all(bytes)?)
    }

    fn pad(&mut self, multiple: u64) -> Result<()> {
        self.put(&[0; RECORD as usize][..(self.written.next_multiple_of(multiple) - self.written) as usize])
    }

    fn leave_out(&mut self, error: Error) -> Result<()> {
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
            return self.header(path, meta, EntryType::Link, &first, 0, Records::default());
        }
        let kind = match meta.kind {
            Kind::File => EntryType::Regular,
            Kind::Symlink => EntryType::Symlink,
            Kind::Fifo => EntryType::Fifo,
            Kind::CharDevice => EntryType::Char,
            Kind::BlockDevice => EntryType::Block,
            Kind::Directory => {
                let path = [path, b"/"].concat();
                return self.header(&path, meta, EntryType::Directory, b"", 0, Records::default());
            }
            Kind::Socket => {
                let error =
                    self.archive.blame(entry, Error::invalid("left out, as a tar cannot hold a socket"));
                self.report.problem(error);
                return Ok(());
            }
        };
        if kind == EntryType::Regular {
            let extent = entry.node().extent;
            let regions = match self.reorderer.take(position, extent, &mut self.buffer)? {
                Some(spooled) if spooled.has_hole => data_ranges(self.archive, extent),
                Some(_) => Ok(Vec::from_iter([0..extent.len])),
                None => self.read_or_check(extent).and_then(|()| data_ranges(self.archive, extent)),
            };
            match regions {
                Ok(regions) => self.file(path, entry, &regions)?,
                Err(error) => return self.leave_out(self.archive.blame(entry, error)),
            }
        } else {
            self.header(path, meta, kind, &meta.target, 0, Records::default())?;
        }
        if entry.links() > 1 {
            self.first_links.insert(entry.inode(), path.to_vec());
        }
        Ok(())
    }

    /// Finds any damage to a file before its header is written, because a header cannot be taken back. A file of
    /// up to 4 MiB is decoded into the buffer. For a larger one, only the checksums of its blocks are tested.
    fn read_or_check(&mut self, extent: Extent) -> Result<()> {
        let archive = self.archive;
        if extent.len <= MAX_SMALL_FILE {
            self.buffer.resize(extent.len as usize, 0);
            return self.reader.read(archive, extent.start, &mut self.buffer);
        }
        let mut slot = Slot::default();
        let mut source = Slot::default();
        let mut at = extent.start;
        while at < extent.end() {
            let block = archive.block_at(at)?;
            let head = block.row.head;
            let end = head.end().min(extent.end());
            slot.load(archive, &block)?;
            for copy in &slot.block.outline.copies {
                let start = head.start + copy.at as u64;
                if copy.source < extent.start && start < end && at < start + copy.len as u64 {
                    source.load(archive, &archive.block_at(copy.source)?)?;
                }
            }
            at = end;
        }
        Ok(())
    }

    fn file(&mut self, path: &[u8], entry: &Entry, regions: &[Range<u64>]) -> Result<()> {
        let (meta, extent) = (entry.metadata(), entry.node().extent);
        let data_len: u64 = regions.iter().map(|region| region.end - region.start).sum();
        if data_len == extent.len {
            self.header(path, meta, EntryType::Regular, b"", data_len, Records::default())?;
        } else {
            // GNU's sparse format 1.0. A reader that lacks it gets the raw member under another name.
            let mut records = Records::default();
            records.add(b"GNU.sparse.major", b"1");
            records.add(b"GNU.sparse.minor", b"0");
            records.add(b"GNU.sparse.name", path);
            records.add(b"GNU.sparse.realsize", extent.len.to_string().as_bytes());
            let pairs =
                regions.iter().map(|region| format!("{}\n{}\n", region.start, region.end - region.start));
            let map = format!("{}\n{}", regions.len(), pairs.collect::<String>());
            let len = (map.len() as u64).next_multiple_of(BLOCK) + data_len;
            let stand_in = format!("GNUSparseFile.0/{}", entry.inode());
            self.header(stand_in.as_bytes(), meta, EntryType::Regular, b"", len, records)?;
            self.put(map.as_bytes())?;
            self.pad(BLOCK)?;
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        for region in regions {
            if extent.len <= MAX_SMALL_FILE {
                self.put(&buffer[region.start as usize..region.end as usize])?;
                self.report.advance(region.end - region.start);
                continue;
            }
            for at in region.clone().step_by(MAX_SMALL_FILE as usize) {
                buffer.resize((region.end - at).min(MAX_SMALL_FILE) as usize, 0);
                let read = self.reader.read(self.archive, extent.start + at, &mut buffer);
                read.map_err(|error| self.archive.blame(entry, error))?;
                self.put(&buffer)?;
                self.report.advance(buffer.len() as u64);
            }
        }
        self.buffer = buffer;
        self.report.advance(extent.len - data_len);
        self.pad(BLOCK)
    }

    /// Writes a ustar header, after PAX records for whatever that cannot hold.
    fn header(
        &mut self,
        path: &[u8],
        meta: &Metadata,
        kind: EntryType,
        link: &[u8],
        len: u64,
        mut records: Records,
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
        let mut fitted = |key: &str, value: u64, most: u64| {
            if value > most {
                records.add(key.as_bytes(), value.to_string().as_bytes());
            }
            value.min(most)
        };
        header.set_entry_type(kind);
        header.set_mode(meta.mode);
        header.set_uid(fitted("uid", meta.uid.into(), MAX_SHORT));
        header.set_gid(fitted("gid", meta.gid.into(), MAX_SHORT));
        header.set_size(fitted("size", len, MAX_LONG));
        header.set_device_major(fitted("SCHILY.devmajor", meta.device.0.into(), MAX_SHORT) as u32)?;
        header.set_device_minor(fitted("SCHILY.devminor", meta.device.1.into(), MAX_SHORT) as u32)?;
        let seconds = meta.mtime.seconds.clamp(0, MAX_LONG as i64);
        header.set_mtime(seconds as u64);
        if meta.mtime != (Timestamp { seconds, nanos: 0 }) {
            let nanos = i128::from(meta.mtime.seconds) * 1_000_000_000 + i128::from(meta.mtime.nanos);
            let (sign, nanos) = (if nanos < 0 { "-" } else { "" }, nanos.abs());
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
            // Tar programs take access lists from records of their own.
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

/// The ranges of a file that are not holes, as offsets in the file. The last one is empty if the file ends in a hole.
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

#[derive(Default)]
struct Records(Vec<u8>);

impl Records {
    fn add(&mut self, key: &[u8], value: &[u8]) {
        // The length counts its own digits.
        let digits = |len: usize| len.ilog10() as usize + 1;
        let rest = key.len() + value.len() + 3;
        let len = rest + digits(rest + digits(rest));
        self.0.extend([format!("{len} ").as_bytes(), key, b"=", value, b"\n"].concat());
    }
}
