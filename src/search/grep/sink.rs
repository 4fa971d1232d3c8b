//! Configures ripgrep's searcher, and converts its results to events.

use std::io;
use std::ops::Range;

use grep_searcher::{Searcher, SearcherBuilder, Sink, SinkContext, SinkMatch};

use super::options::{Decoding, GrepOptions};
use crate::error::Error;

/// A matching line or a line of context, without its path. If a match spans several lines, they are one
/// `RawLine`.
#[derive(Clone, Copy, Debug)]
pub struct RawLine<'a> {
    pub number: Option<u64>,
    pub offset: u64,
    /// The text, including its newline if it has one.
    pub text: &'a [u8],
    pub is_match: bool,
}

impl<'a> RawLine<'a> {
    /// The text without its newline.
    pub fn without_terminator(&self) -> &'a [u8] {
        self.text.strip_suffix(b"\n").unwrap_or(self.text)
    }
}

/// Something that was found in a file.
pub enum Event<'a> {
    Line(RawLine<'a>),
    /// The file has its first NUL at this offset.
    Binary(u64),
    Failed(Error),
    /// A search in fields has read `count` lines that are not JSON. The first has this number, if it is
    /// known.
    NotJson {
        count: u64,
        first_line: Option<u64>,
    },
}

/// A callback that receives the events of one file, and returns whether it wants more.
pub type Emit<'a, 'b> = &'a mut (dyn FnMut(Event) -> bool + 'b);

pub fn searcher(options: &GrepOptions) -> SearcherBuilder {
    let mut builder = SearcherBuilder::new();
    builder.invert_match(options.invert).line_number(options.line_numbers);
    builder.before_context(options.before).after_context(options.after);
    builder.line_terminator(options.line_terminator()).multi_line(options.ripgrep_flags.multiline);
    match &options.ripgrep_flags.decoding {
        Decoding::DetectUtf16 => &mut builder,
        Decoding::Never => builder.bom_sniffing(false),
        Decoding::From(encoding) => builder.encoding(Some(encoding.clone())),
    };
    builder
}

/// Enforces `max_count`: it allows a file's lines up to the last wanted match and the context after it.
pub struct Limit {
    matches: u64,
    after: usize,
}

impl Limit {
    pub fn new(options: &GrepOptions) -> Limit {
        Limit { matches: options.max_count.unwrap_or(u64::MAX), after: options.after }
    }

    /// Counts a line, and returns whether more are wanted.
    pub fn count(&mut self, line: &RawLine) -> bool {
        match self.matches {
            0 => self.after = self.after.saturating_sub(1),
            _ => self.matches -= u64::from(line.is_match),
        }
        self.matches > 0 || self.after > 0
    }
}

/// The sink for searching one window, which is a run of whole lines of a file.
pub struct Window<'a, 'b> {
    /// The window's offset in the file, and the number of its first line.
    pub offset: u64,
    pub number: Option<u64>,
    /// Only the lines that start in this range of the file are reported.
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
        let number = line.line_number();
        let offset = line.absolute_byte_offset();
        self.line(RawLine { number, offset, text: line.bytes(), is_match: true })
    }

    fn context(&mut self, _: &Searcher, line: &SinkContext) -> io::Result<bool> {
        let number = line.line_number();
        let offset = line.absolute_byte_offset();
        self.line(RawLine { number, offset, text: line.bytes(), is_match: false })
    }

    fn binary_data(&mut self, _: &Searcher, offset: u64) -> io::Result<bool> {
        self.more = (self.emit)(Event::Binary(self.offset + offset));
        Ok(self.more)
    }
}
