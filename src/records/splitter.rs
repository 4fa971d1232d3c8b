//! Finds the boundaries of CSV rows, or of lines that are not blank, in a stream of bytes.
//!
//! The CSV rules are those of RFC 4180 as Python's `csv` module applies them. CSV crates accept a quote that
//! is never closed without reporting it, which silently merges rows, so this module tracks quotes itself.

use std::ops::Range;

use memchr::{memchr, memchr2, memchr3};

/// The rules by which a file is split into rows.
#[derive(Clone, Copy)]
pub enum Syntax {
    /// A row is a line that holds more than whitespace.
    NonBlankLines,
    /// A row ends at a newline or carriage return outside quotes. Without a delimiter it has one field.
    Csv { delimiter: Option<u8>, quoting: bool },
}

/// One row that a [`Splitter`] found.
#[derive(Clone, Default)]
pub struct Row {
    /// Where the row lies, without its line ending.
    pub range: Range<u64>,
    pub fields: u64,
    /// Whether a quoted field holds a line ending.
    pub spans_lines: bool,
    /// The offset of an opening quote that has no proper closing quote, and so has swallowed other rows.
    pub unclosed_quote: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The row has no text yet.
    RowStart,
    FieldStart,
    Unquoted,
    Quoted,
    /// The last byte was a quote inside a quoted field. It closes the field unless a second quote follows.
    AfterQuote,
}

/// A state machine that takes a file in buffers of any size. It keeps no text, however long a row is.
pub struct Splitter {
    syntax: Syntax,
    state: State,
    /// The offset of the next byte.
    offset: u64,
    /// The row in progress.
    row: Row,
    /// The offset of the quote that opened the latest quoted field.
    opening_quote: u64,
    /// Whether the latest quoted field holds a line ending.
    quote_spans_lines: bool,
}

impl Splitter {
    /// Starts at `offset`, which must be the start of a line outside quotes.
    pub fn new(syntax: Syntax, offset: u64) -> Splitter {
        Splitter {
            syntax,
            state: State::RowStart,
            offset,
            row: Row { range: offset..offset, fields: 1, ..Row::default() },
            opening_quote: offset,
            quote_spans_lines: false,
        }
    }

    /// Takes the next bytes, and appends the rows that end in them to `rows`.
    pub fn feed(&mut self, bytes: &[u8], rows: &mut Vec<Row>) {
        match self.syntax {
            Syntax::NonBlankLines => self.feed_lines(bytes, rows),
            Syntax::Csv { delimiter, quoting } => self.feed_csv(bytes, delimiter, quoting, rows),
        }
    }

    /// The part of the row in progress that has been seen so far.
    pub fn pending(&self) -> Row {
        let open_quote = (self.state == State::Quoted).then_some(self.opening_quote);
        Row {
            range: self.row.range.start..self.offset,
            unclosed_quote: self.row.unclosed_quote.or(open_quote),
            ..self.row
        }
    }

    /// Ends the input, and returns the last row if it has no line ending.
    pub fn finish(self) -> Option<Row> {
        (self.state != State::RowStart).then(|| self.pending())
    }

    /// Ends the row at the line ending that is the next byte. A row with no text is dropped.
    fn end_row(&mut self, rows: &mut Vec<Row>) {
        if self.state != State::RowStart {
            rows.push(self.pending());
        }
        let next = self.offset + 1;
        self.row = Row { range: next..next, fields: 1, ..Row::default() };
        self.state = State::RowStart;
    }

    fn feed_lines(&mut self, mut bytes: &[u8], rows: &mut Vec<Row>) {
        while !bytes.is_empty() {
            let newline = memchr(b'\n', bytes);
            let line = &bytes[..newline.unwrap_or(bytes.len())];
            if !line.trim_ascii_start().is_empty() {
                self.state = State::Unquoted;
            }
            self.offset += line.len() as u64;
            let Some(newline) = newline else { return };
            self.end_row(rows);
            self.offset += 1;
            bytes = &bytes[newline + 1..];
        }
    }

    fn feed_csv(&mut self, mut bytes: &[u8], delimiter: Option<u8>, quoting: bool, rows: &mut Vec<Row>) {
        loop {
            // Skip to the next byte that can change the state.
            let skipped = match self.state {
                State::Quoted => {
                    let len = memchr(b'"', bytes).unwrap_or(bytes.len());
                    self.quote_spans_lines |= memchr2(b'\n', b'\r', &bytes[..len]).is_some();
                    self.row.spans_lines |= self.quote_spans_lines;
                    len
                }
                State::Unquoted => {
                    memchr3(delimiter.unwrap_or(b'\n'), b'\n', b'\r', bytes).unwrap_or(bytes.len())
                }
                _ => 0,
            };
            self.offset += skipped as u64;
            let Some((&byte, rest)) = bytes[skipped..].split_first() else { return };
            match (self.state, byte) {
                (State::Quoted, _) => self.state = State::AfterQuote,
                (State::AfterQuote, b'"') => self.state = State::Quoted,
                (_, b'\n' | b'\r') => self.end_row(rows),
                _ if Some(byte) == delimiter => {
                    self.row.fields += 1;
                    self.state = State::FieldStart;
                }
                (State::RowStart | State::FieldStart, b'"') if quoting => {
                    self.opening_quote = self.offset;
                    self.quote_spans_lines = false;
                    self.state = State::Quoted;
                }
                // Text follows the closing quote. Within one line that is harmless. Otherwise the quote
                // belongs to a later row, and the field's own closing quote is missing.
                (State::AfterQuote, _) if self.quote_spans_lines => {
                    self.row.unclosed_quote.get_or_insert(self.opening_quote);
                    self.state = State::Unquoted;
                }
                _ => self.state = State::Unquoted,
            }
            self.offset += 1;
            bytes = rest;
        }
    }
}
