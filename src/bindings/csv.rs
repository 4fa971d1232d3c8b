//! Finds the records of a CSV file, whose quoted fields may hold newlines.

use std::ops::Range;

use csv_core::{ReadRecordResult, ReaderBuilder};

use crate::error::{Error, Result};
use crate::read::Archive;
use crate::read::reader::Reader;
use crate::util::progress::Progress;

/// The start of a record is noted after about so many bytes, and a read goes on from there.
const SPACING: u64 = 8 << 10;
const PIECE: u64 = 64 << 10;
/// A record that runs on further has most likely lost a closing quote.
const MAX_RECORD: u64 = 1 << 30;

pub struct Table {
    delimiter: u8,
    end: u64,
    /// Some records' numbers and starts, the first after the header among them.
    marks: Vec<(u64, u64)>,
    pub len: u64,
}

/// The one that the first record uses most, outside quotes.
fn delimiter_of(head: &[u8]) -> u8 {
    let unquoted = head.trim_ascii_start().split(|&byte| byte == b'"').step_by(2).flatten();
    let header: Vec<u8> = unquoted.copied().take_while(|byte| !b"\r\n".contains(byte)).collect();
    let uses = |delimiter: &u8| memchr::memchr_iter(*delimiter, &header).count();
    b"|\t;,".iter().copied().max_by_key(uses).unwrap_or(b',')
}

impl Table {
    /// Reads all of a file.
    pub fn of(
        archive: &Archive,
        reader: &mut Reader,
        file: Range<u64>,
        progress: &Progress,
    ) -> Result<Table> {
        let mut head = vec![0; (file.end - file.start).min(4096) as usize];
        reader.read(archive, file.start, &mut head)?;
        if matches!(head[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
            return Err(Error::invalid("it is UTF-16; save it as UTF-8"));
        }
        let delimiter = delimiter_of(&head);
        let (table, mut marks, mut len) =
            (Table { delimiter, end: file.end, marks: Vec::new(), len: 0 }, Vec::new(), None);
        table.each_record(archive, reader, file.clone(), progress, |record| {
            if let Some(number) = len
                && marks.last().is_none_or(|&(_, start)| record.start >= start + SPACING)
            {
                marks.push((number, record.start));
            }
            len = Some(len.map_or(0, |number| number + 1));
        })?;
        Ok(Table { marks, len: len.unwrap_or(0), ..table })
    }

    /// The number of the marked record at or before one, and the text from there to the next mark.
    pub fn stretch(&self, number: u64) -> (u64, Range<u64>) {
        let next = self.marks.partition_point(|mark| mark.0 <= number);
        let (first, start) = self.marks[next - 1];
        (first, start..self.marks.get(next).map_or(self.end, |mark| mark.1))
    }

    /// Gives the range of each record in `text`, without the ends of lines around it.
    pub fn each_record(
        &self,
        archive: &Archive,
        reader: &mut Reader,
        text: Range<u64>,
        progress: &Progress,
        mut each: impl FnMut(Range<u64>),
    ) -> Result<()> {
        let mut parser = ReaderBuilder::new().delimiter(self.delimiter).build();
        let (mut piece, mut fields, mut ends) = (Vec::new(), [0; 1024], [0; 64]);
        if !self.marks.is_empty() {
            // Past the start of a file, a byte-order mark is text.
            parser.read_record(b"\n", &mut fields, &mut ends);
        }
        let (mut at, mut record) = (text.start, None::<Range<u64>>);
        loop {
            progress.check_cancelled()?;
            piece.resize((text.end - at).min(PIECE) as usize, 0);
            reader.read(archive, at, &mut piece)?;
            let mut rest = &piece[..];
            loop {
                let (result, taken, ..) = parser.read_record(rest, &mut fields, &mut ends);
                let (seen, is_text) =
                    (rest.split_off(..taken).unwrap_or_default(), |byte: &u8| !b"\r\n".contains(byte));
                if let Some((first, last)) = seen.iter().position(is_text).zip(seen.iter().rposition(is_text))
                {
                    record.get_or_insert(at + first as u64..0).end = at + last as u64 + 1;
                }
                at += taken as u64;
                match result {
                    ReadRecordResult::End => return Ok(()),
                    ReadRecordResult::Record if let Some(record) = record.take() => each(record),
                    _ => {}
                }
                // To the parser, no input means the end.
                if rest.is_empty() && !piece.is_empty() {
                    break;
                }
            }
            if record.as_ref().is_some_and(|record| at - record.start > MAX_RECORD) {
                return Err(Error::invalid(format_args!("a record is longer than {} MiB", MAX_RECORD >> 20)));
            }
        }
    }
}
