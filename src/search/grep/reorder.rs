//! Puts the results of files that were searched in storage order back in name order.
//!
//! A file whose predecessors in name order have all been reported is reported while it is searched. The
//! events of any other file are buffered, in memory and then in a temporary file, until its turn comes. So an
//! archive that is nearly in order, such as one with a few duplicates, still streams its output and buffers
//! little.

use super::batch::LineCodec;
use super::options::OutputNeeds;
use super::report::{Report, Reporter};
use super::schedule::{Listed, Listing, Placement, SortKey};
use super::sink::{Event, RawLine};
use super::spool::{RecordSpool, put_error, take_error};
use crate::codec::bits::varint::{self, Cursor};
use crate::error::{Error, ErrorKind, Result};
use crate::util::spill::Table;

/// The memory for buffered events, and for the table that finds them, which then covers a million files.
const EVENT_MEMORY: usize = 8 << 20;
const TABLE_MEMORY: usize = 8 << 20;
/// Consecutive lines are collected into records of about this size.
const LINES_RECORD_LEN: usize = 64 << 10;

/// The first byte of a record of buffered events.
const LINES_RECORD: u8 = 0;
const BINARY_RECORD: u8 = 1;
const FAILED_RECORD: u8 = 2;
const NOT_JSON_RECORD: u8 = 3;
const END_RECORD: u8 = 4;

/// Takes the events of each file in the order of the search, and gives them to a [`Reporter`] in name order.
pub struct ResultReorderer<'a, R> {
    pub reporter: Reporter<'a, R>,
    needs: OutputNeeds,
    /// The sorted files that have not been reported. The first of them has been taken out, and is `next`.
    listing: Option<Listing>,
    next: Option<Listed>,
    /// The current file's key, if it is one of the sorted files.
    current: Option<SortKey>,
    is_buffering: bool,
    buffer: EventBuffer,
}

impl<'a, R: Report> ResultReorderer<'a, R> {
    pub fn new(reporter: Reporter<'a, R>, needs: OutputNeeds) -> ResultReorderer<'a, R> {
        let buffer = EventBuffer::new();
        ResultReorderer {
            reporter,
            needs,
            listing: None,
            next: None,
            current: None,
            is_buffering: false,
            buffer,
        }
    }

    /// Takes the list of the files that will follow in storage order.
    pub fn start(&mut self, listing: Listing) -> Result<()> {
        self.listing = Some(listing);
        self.advance().map(drop)
    }

    /// Reports an error that occurred between two files. Once the files are sorted, it ends the search: a
    /// file may have been lost, and all later ones would wait for it.
    pub fn planning_failed(&mut self, error: Error) {
        match self.listing {
            Some(_) => self.reporter.abort(error),
            None => self.reporter.fail(error, false),
        }
    }

    /// Removes the first item of the listing, and returns it.
    fn advance(&mut self) -> Result<Option<Listed>> {
        let after = self.listing.as_mut().map_or(Ok(None), Listing::pop)?;
        Ok(std::mem::replace(&mut self.next, after))
    }

    pub fn begin_file(&mut self, placement: &Placement) -> Result<()> {
        match placement {
            Placement::Direct(path) => self.reporter.begin_file(path.clone()),
            &Placement::Sorted(current) => {
                self.current = Some(current);
                self.is_buffering = !matches!(self.next, Some(Listed::File { key, .. }) if key == current);
                if !self.is_buffering {
                    self.skip_to_current(false)?;
                }
            }
        }
        Ok(())
    }

    pub fn event(&mut self, mut event: Event) -> Result<()> {
        if self.is_buffering {
            // An event that ends the search does not wait for the files before it.
            match &mut event {
                Event::Failed(error) if error.kind() == ErrorKind::Io => self.skip_to_current(false)?,
                Event::Line(_) if self.needs.only_first_line => self.skip_to_current(true)?,
                Event::Line(line) if self.needs.no_text => {
                    return self.buffer.push(Event::Line(RawLine { text: b"", ..*line }));
                }
                _ => return self.buffer.push(event),
            }
        }
        self.reporter.event(event);
        Ok(())
    }

    /// Makes the current file the one that is being reported, and gives up the files before it. With
    /// `report_errors`, the errors that are already known for those files are still reported.
    fn skip_to_current(&mut self, report_errors: bool) -> Result<()> {
        self.finish_buffering()?;
        while let Some(listed) = self.advance()? {
            match listed {
                Listed::File { key, path, .. } => {
                    self.reporter.begin_file(path);
                    if report_errors {
                        self.buffer.replay(key.rank, &mut self.reporter)?;
                    }
                    if Some(key) == self.current {
                        break;
                    }
                }
                Listed::Error(error) if report_errors => self.reporter.fail(error, false),
                Listed::Error(_) => {}
            }
        }
        Ok(())
    }

    fn finish_buffering(&mut self) -> Result<()> {
        match self.current {
            Some(key) if std::mem::take(&mut self.is_buffering) => self.buffer.end_file(key.rank),
            _ => Ok(()),
        }
    }

    /// Ends the current file, and reports all the buffered files that were waiting for it.
    pub fn end_file(&mut self, size: u64) -> Result<()> {
        if self.is_buffering {
            return self.finish_buffering();
        }
        self.reporter.end_file(size);
        while !self.reporter.is_stopped() && self.is_next_ready() {
            match self.advance()? {
                Some(Listed::File { key, size, path }) => {
                    self.reporter.begin_file(path);
                    self.buffer.replay(key.rank, &mut self.reporter)?;
                    self.reporter.end_file(size);
                }
                Some(Listed::Error(error)) => self.reporter.fail(error, false),
                None => {}
            }
        }
        Ok(())
    }

    /// Files are searched in the order of their keys, so those with lower keys than the current one are done.
    fn is_next_ready(&self) -> bool {
        match self.next {
            Some(Listed::File { key, .. }) => Some(key) < self.current,
            Some(Listed::Error(_)) => true,
            None => false,
        }
    }
}

/// The events of the files that wait for their turn. Those of one file are consecutive records.
struct EventBuffer {
    records: RecordSpool,
    /// For each rank, one more than the offset of the file's first record, or 0 if it has no events.
    starts: Table<[u64; 1], 1>,
    /// The offset of the current file's first record.
    start: u64,
    /// The lines that are not in a record yet.
    lines: Vec<u8>,
    codec: LineCodec,
    record: Vec<u8>,
}

impl EventBuffer {
    fn new() -> EventBuffer {
        EventBuffer {
            records: RecordSpool::new(EVENT_MEMORY),
            starts: Table::new(TABLE_MEMORY),
            start: 0,
            lines: Vec::new(),
            codec: LineCodec::default(),
            record: Vec::new(),
        }
    }

    fn push(&mut self, event: Event) -> Result<()> {
        self.record.clear();
        let kind = match event {
            Event::Line(line) => return self.push_line(&line),
            Event::Binary(offset) => {
                varint::put(&mut self.record, offset);
                BINARY_RECORD
            }
            Event::Failed(error) => {
                put_error(&mut self.record, &error);
                FAILED_RECORD
            }
            Event::NotJson { count, first_line } => {
                varint::put(&mut self.record, count);
                varint::put(&mut self.record, first_line.unwrap_or(0));
                NOT_JSON_RECORD
            }
        };
        self.flush_lines(b"")?;
        self.records.push(&[&[kind], &self.record])
    }

    fn push_line(&mut self, line: &RawLine) -> Result<()> {
        self.codec.put_header(&mut self.lines, line);
        if self.lines.len() + line.text.len() >= LINES_RECORD_LEN {
            return self.flush_lines(line.text);
        }
        self.lines.extend_from_slice(line.text);
        Ok(())
    }

    /// Writes the collected lines. The last one's text is passed separately, so that a long line is not
    /// copied.
    fn flush_lines(&mut self, last_text: &[u8]) -> Result<()> {
        if !self.lines.is_empty() {
            self.records.push(&[&[LINES_RECORD], &self.lines, last_text])?;
            self.lines.clear();
            self.codec = LineCodec::default();
        }
        Ok(())
    }

    fn end_file(&mut self, rank: u64) -> Result<()> {
        self.flush_lines(b"")?;
        if self.records.end() > self.start {
            self.records.push(&[&[END_RECORD]])?;
            self.starts.set(rank, &[self.start + 1])?;
            self.start = self.records.end();
        }
        Ok(())
    }

    /// Gives the events of the file with this rank to `reporter`.
    fn replay(&mut self, rank: u64, reporter: &mut Reporter<impl Report>) -> Result<()> {
        if rank >= self.starts.len() {
            return Ok(());
        }
        let Some(mut offset) = self.starts.get(rank)?[0].checked_sub(1) else { return Ok(()) };
        while !reporter.is_stopped() {
            self.records.read(&mut offset, &mut self.record)?;
            let mut record = Cursor::new(&self.record);
            match record.byte()? {
                LINES_RECORD => {
                    let mut codec = LineCodec::default();
                    while let Some(line) = codec.take(&mut record)? {
                        reporter.event(Event::Line(line));
                    }
                }
                BINARY_RECORD => reporter.event(Event::Binary(record.varint()?)),
                FAILED_RECORD => reporter.event(Event::Failed(take_error(&mut record)?)),
                NOT_JSON_RECORD => {
                    let count = record.varint()?;
                    let first_line = Some(record.varint()?).filter(|&number| number > 0);
                    reporter.event(Event::NotJson { count, first_line });
                }
                _ => break,
            }
        }
        Ok(())
    }
}
