//! The records in some files of an archive, as one sequence. It holds no archive open.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::csv::Table;
use crate::error::{Error, Result};
use crate::format::record::Extent;
use crate::meta::Kind;
use crate::read::lines::Span;
use crate::read::reader::{Reader, with_reader};
use crate::read::select::Selection;
use crate::read::{Archive, batch};
use crate::util::progress::Progress;

/// What one record is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    /// Without its newline.
    Line,
    /// A whole one.
    File,
    /// Without the end of its last line. A file's first is its header, and is left out.
    Csv,
}

enum Layout {
    Lines(Span),
    Whole,
    Csv(Box<Table>),
}

struct Member {
    id: u64,
    extent: Extent,
    layout: Layout,
    /// The records before it.
    first: u64,
}

/// The records of the files that some globs choose, in the order of a walk.
pub struct Records {
    members: Vec<Member>,
    /// How many records there are.
    pub count: u64,
    /// The bytes in their files.
    pub bytes: u64,
    /// For each glob that chooses nothing here, the error that says so.
    pub unused: Vec<(OsString, Error)>,
}

/// The records in the stretch of a CSV file that was read last, and where that starts.
type Parsed = (u64, Vec<Range<u64>>);

impl Records {
    /// Counts the records. That takes the two ends of each file of lines, and all of a CSV file.
    pub fn new(archive: &Archive, globs: &[OsString], unit: Unit, progress: &Progress) -> Result<Records> {
        let (selection, mut members) = (Selection::among(archive, globs)?, Vec::new());
        archive.prefetch_index();
        for found in archive.walk() {
            let (path, entry) = found?;
            if entry.kind() == Kind::File && selection.contains(path.as_os_str().as_bytes(), false) {
                members.push(Member {
                    id: entry.id,
                    extent: entry.node().extent,
                    layout: Layout::Whole,
                    first: 0,
                });
            }
            progress.check_cancelled()?;
        }
        if unit != Unit::File {
            // Each file comes twice, so that the blocks at both its ends are announced.
            let ends = |Member { extent, .. }: &Member| {
                [extent.start, extent.end().max(1) - 1].map(|at| at..at + extent.len.min(1))
            };
            let ends: Vec<_> = members.iter().flat_map(ends).collect();
            let layouts = batch::read(archive, &ends, |reader, (), index| {
                let member = &members[index / 2];
                let layout = match unit {
                    _ if index % 2 == 0 => return progress.check_cancelled().map(|()| None),
                    Unit::Csv => Table::of(archive, reader, member.extent.range(), progress)
                        .map(|table| Layout::Csv(table.into())),
                    _ => Span::of(archive, reader, member.extent).map(Layout::Lines),
                };
                layout.map(Some).map_err(|error| member.blame(archive, error))
            })?;
            for (member, layout) in members.iter_mut().zip(layouts.into_iter().flatten()) {
                member.layout = layout;
            }
        }
        let (mut count, mut bytes) = (0u64, 0u64);
        for member in &mut members {
            member.first = count;
            (count, bytes) = (count.saturating_add(member.len()), bytes.saturating_add(member.extent.len));
        }
        let is_unused = |number: &usize| !selection.has_chosen(*number);
        let unused = (0..globs.len()).filter(is_unused).map(|number| globs[number].clone());
        Ok(Records { members, count, bytes, unused: unused.zip(selection.unused(archive.name())).collect() })
    }

    /// The file that has a record, and the record's number in it.
    fn find(&self, number: u64) -> Result<(&Member, u64)> {
        if number >= self.count {
            return Err(Error::invalid(format_args!("there is no record {number} among {}", self.count)));
        }
        let member = &self.members[self.members.partition_point(|member| member.first <= number) - 1];
        Ok((member, number - member.first))
    }

    fn texts(&self, archive: &Archive, numbers: &[u64]) -> Result<Vec<Range<u64>>> {
        numbers
            .iter()
            .map(|&number| self.find(number).map(|(member, within)| member.text(archive, within)))
            .collect()
    }

    /// Starts to fetch what [`Records::batch`] will need first.
    pub fn announce(&self, archive: &Archive, numbers: &[u64]) -> Result<()> {
        let mut texts = self.texts(archive, numbers)?;
        texts.sort_by_key(|text| text.start);
        archive.prefetch_text(texts);
        Ok(())
    }

    /// One record.
    pub fn get(&self, archive: &Archive, number: u64) -> Result<Vec<u8>> {
        with_reader(|reader| self.read(archive, reader, number, &mut Parsed::default()))
    }

    /// The records with these numbers.
    pub fn batch(&self, archive: &Archive, numbers: &[u64]) -> Result<Vec<Vec<u8>>> {
        batch::read(archive, &self.texts(archive, numbers)?, |reader, parsed, index| {
            self.read(archive, reader, numbers[index], parsed)
        })
    }

    fn read(
        &self,
        archive: &Archive,
        reader: &mut Reader,
        number: u64,
        parsed: &mut Parsed,
    ) -> Result<Vec<u8>> {
        let (member, within) = self.find(number)?;
        let record = match &member.layout {
            Layout::Lines(span) => span.line(archive, reader, within),
            Layout::Whole => read_all(archive, reader, member.extent.range()),
            Layout::Csv(table) => find_row(archive, reader, table, within, parsed)
                .and_then(|row| read_all(archive, reader, row)),
        };
        record.map_err(|error| member.blame(archive, error))
    }

    /// The path of a record's file and, unless it is all of that, the line that it starts on, from 1.
    pub fn locate(&self, archive: &Archive, number: u64) -> Result<(OsString, Option<u64>)> {
        let (member, within) = self.find(number)?;
        let line = match &member.layout {
            Layout::Lines(_) => Ok(Some(within + 1)),
            Layout::Whole => Ok(None),
            Layout::Csv(table) => with_reader(|reader| {
                let start = find_row(archive, reader, table, within, &mut Parsed::default())?.start;
                let before = reader.newlines_before(archive, member.extent.start)?;
                Ok(Some(reader.newlines_before(archive, start)?.saturating_sub(before) + 1))
            }),
        };
        let path = OsString::from_vec(archive.path_of(&archive.entry(member.id)?));
        Ok((path, line.map_err(|error| member.blame(archive, error))?))
    }
}

impl Member {
    fn len(&self) -> u64 {
        match &self.layout {
            Layout::Lines(span) => span.len,
            Layout::Whole => 1,
            Layout::Csv(table) => table.len,
        }
    }

    fn text(&self, archive: &Archive, number: u64) -> Range<u64> {
        match &self.layout {
            Layout::Lines(span) => span.blocks_of(archive, number),
            Layout::Whole => self.extent.range(),
            Layout::Csv(table) => table.stretch(number).1,
        }
    }

    fn blame(&self, archive: &Archive, error: Error) -> Error {
        archive.entry(self.id).map_or_else(|other| other, |entry| archive.blame(&entry, error))
    }
}

fn find_row(
    archive: &Archive,
    reader: &mut Reader,
    table: &Table,
    number: u64,
    parsed: &mut Parsed,
) -> Result<Range<u64>> {
    let (first, text) = table.stretch(number);
    if parsed.0 != text.start || parsed.1.is_empty() {
        *parsed = (text.start, Vec::new());
        table.each_record(archive, reader, text, &Progress::default(), |record| parsed.1.push(record))?;
    }
    parsed
        .1
        .get((number - first) as usize)
        .cloned()
        .ok_or_else(|| Error::io("the file has changed since it was counted"))
}

fn read_all(archive: &Archive, reader: &mut Reader, text: Range<u64>) -> Result<Vec<u8>> {
    let (mut bytes, len) = (Vec::new(), (text.end - text.start) as usize);
    bytes.try_reserve_exact(len).map_err(|_| Error::invalid("the record does not fit in memory"))?;
    bytes.resize(len, 0);
    reader.read(archive, text.start, &mut bytes).map(|()| bytes)
}
