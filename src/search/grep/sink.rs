//! Turns what ripgrep's searcher finds into events.

use std::io;
use std::ops::Range;

use grep_searcher::{Searcher, SearcherBuilder, Sink, SinkContext, SinkMatch};

use super::options::{Decoding, GrepOptions};
use crate::error::Error;

/// A line, wherever its file is. Lines that a match spans come as one.
#[derive(Clone, Copy, Debug)]
pub struct RawLine<'a> {
    pub number: Option<u64>,
    pub offset: u64,
    /// With its newline, if it has one.
    pub text: &'a [u8],
    pub is_match: bool,
}

impl<'a> RawLine<'a> {
    /// The text without its newline.
    pub fn bare(&self) -> &'a [u8] {
        self.text.strip_suffix(b"\n").unwrap_or(self.text)
    }
}

pub enum Event<'a> {
    Line(RawLine<'a>),
    /// The file has its first NUL at this offset.
    Binary(u64),
    Failed(Error),
    /// A search in fields has read `count` lines that are not JSON. The first has this number, if it is known.
    NotJson {
        count: u64,
        first_line: Option<u64>,
    },
}

/// Takes the events of one file, and says whether it wants more.
pub type Emit<'a, 'b> = &'a mut (dyn FnMut(Event) -> bool + 'b);

pub fn searcher(options: &GrepOptions) -> SearcherBuilder {
    let mut builder = SearcherBuilder::new();
    builder.invert_match(options.invert).line_number(options.line_numbers);
    builder.before_context(options.before).after_context(options.after);
    builder.line_terminator(options.line_end()).multi_line(options.ripgrep_flags.multiline);
    match &options.ripgrep_flags.decoding {
        Decoding::ByMark => &mut builder,
        Decoding::Never => builder.bom_sniffing(false),
        Decoding::From(encoding) => builder.encoding(Some(encoding.clone())),
    };
    builder
}

/// Counts a file's lines up to the last match wanted and the context after it.
pub struct Limit {
    matches: u64,
    after: usize,
}

impl Limit {
    pub fn new(options: &GrepOptions) -> Limit {
        Limit { matches: options.max_count.unwrap_or(u64::MAX), after: options.after }
    }

    /// Counts a line, and says whether more are wanted.
    pub fn count(&mut self, line: &RawLine) -> bool {
        match self.matches {
            0 => self.after = self.after.saturating_sub(1),
            _ => self.matches -= u64::from(line.is_match),
        }
        self.matches > 0 || self.after > 0
    }
}

/// The sink for a run of lines of a file.
pub struct Window<'a, 'b> {
    /// Where the run starts in the file, and the number of its first line.
    pub offset: u64,
    pub number: Option<u64>,
    /// Only lines that start here are reported.
    pub wanted: Range<u64>,
    pub limit: &'a mut Limit,
    pub emit: Emit<'a, 'b>,
    pub more: bool,
}

impl Window<'_, '_> {
    fn line(&mut self, mut line: RawLine) -> io::Result<bool> {
        line.offset += self.offset;
        line.number = line.number.zip(self.number).map(|(within, first)| first + within - 1);
        if self.wanted.contains(&line.offset) {
            self.more = (self.emit)(Event::Line(line)) && self.limit.count(&line);
        }
        Ok(self.more)
    }
}

impl Sink for Window<'_, '_> {
    type Error = io::Error;

    fn matched(&mut self, _: &Searcher, line: &SinkMatch) -> io::Result<bool> {
        let (number, offset) = (line.line_number(), line.absolute_byte_offset());
        self.line(RawLine { number, offset, text: line.bytes(), is_match: true })
    }

    fn context(&mut self, _: &Searcher, line: &SinkContext) -> io::Result<bool> {
        let (number, offset) = (line.line_number(), line.absolute_byte_offset());
        self.line(RawLine { number, offset, text: line.bytes(), is_match: false })
    }

    fn binary_data(&mut self, _: &Searcher, offset: u64) -> io::Result<bool> {
        self.more = (self.emit)(Event::Binary(self.offset + offset));
        Ok(self.more)
    }
}
