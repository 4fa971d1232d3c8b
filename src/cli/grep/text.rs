//! Prints the results of a search in the format of `rg --no-heading -H`.

use std::io::{self, Write};
use std::ops::Range;
use std::time::Instant;

use super::printer::{CountingWriter, Printer, Stats};
use crate::error::Escaped;
use crate::search::grep::pattern::Pattern;
use crate::search::{Flow, RawLine};

const RESET: &str = "\x1b[0m";
const PATH: &str = "\x1b[35m";
const NUMBER: &str = "\x1b[32m";
const MATCH: &str = "\x1b[1m\x1b[31m";

/// What is printed for a file that matches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Lines,
    Count,
    Name,
    NameIfNone,
    Quiet,
}

pub struct Style {
    pub mode: Mode,
    pub color: bool,
    /// Control characters in paths are escaped, because the output is a terminal.
    pub escape: bool,
    pub path: bool,
    pub number: bool,
    pub offset: bool,
    pub only_matching: bool,
    pub invert: bool,
    /// `--` is printed between lines that are not adjacent.
    pub separate: bool,
    pub column: bool,
    pub heading: bool,
    /// A NUL follows each path.
    pub null: bool,
    pub replacement: Option<Vec<u8>>,
    /// Lines that are longer than this are replaced by a note.
    pub max_line_len: usize,
    /// Counts are of matches instead of lines.
    pub counts_matches: bool,
    pub include_zero: bool,
    /// The exit status is 0 if some file has no match.
    pub wants_no_match: bool,
    pub multiline: bool,
    pub stats: bool,
}

impl Style {
    /// The part of a line that is searched for matches.
    pub fn searched<'l>(&self, pattern: &Pattern, line: &RawLine<'l>) -> &'l [u8] {
        if self.multiline && pattern.can_span_lines() {
            line.text
        } else {
            pattern.without_terminator(line.text)
        }
    }

    fn shows_matches(&self) -> bool {
        self.color || self.only_matching || self.column || self.replacement.is_some()
    }
}

pub struct TextPrinter<'a> {
    style: Style,
    pattern: &'a Pattern,
    /// The current file's name, as it is printed.
    name: Vec<u8>,
    /// The matches in the current line, if they are needed.
    found: Vec<Range<usize>>,
    file: Stats,
    total: Stats,
    started: Instant,
    binary: Option<u64>,
    /// The offset at which the last printed line of this file ends.
    printed_to: Option<u64>,
    printed_any: bool,
}

impl<'a> TextPrinter<'a> {
    pub fn new(pattern: &'a Pattern, style: Style) -> TextPrinter<'a> {
        TextPrinter {
            style,
            pattern,
            name: Vec::new(),
            found: Vec::new(),
            file: Stats::default(),
            total: Stats::default(),
            started: Instant::now(),
            binary: None,
            printed_to: None,
            printed_any: false,
        }
    }

    fn paint(&self, out: &mut impl Write, color: &str, text: &[u8]) -> io::Result<()> {
        if !self.style.color {
            return out.write_all(text);
        }
        [RESET.as_bytes(), color.as_bytes(), text, RESET.as_bytes()]
            .iter()
            .try_for_each(|part| out.write_all(part))
    }

    fn number(&self, out: &mut impl Write, color: &str, mut number: u64) -> io::Result<()> {
        let mut digits = [b'0'; 20];
        let mut at = 20;
        while number > 0 || at == 20 {
            at -= 1;
            digits[at] += (number % 10) as u8;
            number /= 10;
        }
        self.paint(out, color, &digits[at..])
    }

    fn path(&self, out: &mut impl Write, end: &[u8]) -> io::Result<()> {
        out.write_all(&self.name)?;
        out.write_all(if self.style.null { b"\0" } else { end })
    }

    fn line_terminator(&self) -> &'static [u8] {
        if self.pattern.line_terminator.is_crlf() { b"\r\n" } else { b"\n" }
    }

    /// Prints the path, line number, column and offset for the text that starts `at` bytes into a line.
    fn print_prefix(
        &self,
        out: &mut impl Write,
        line: &RawLine,
        at: usize,
        column: Option<usize>,
    ) -> io::Result<()> {
        let separator = if line.is_match { b":" } else { b"-" };
        if self.style.path && !self.style.heading {
            self.path(out, separator)?;
        }
        if self.style.number {
            match line.number {
                Some(number) => self.number(out, NUMBER, number)?,
                None => self.paint(out, NUMBER, b"?")?,
            }
            out.write_all(separator)?;
        }
        if let Some(column) = column.filter(|_| self.style.column) {
            self.number(out, "", column as u64 + 1)?;
            out.write_all(separator)?;
        }
        if self.style.offset {
            self.number(out, "", line.offset + at as u64)?;
            out.write_all(separator)?;
        }
        Ok(())
    }

    /// Returns the line with its matches replaced, and updates `found` to the ranges of the replacements.
    fn replace(&mut self, line: &RawLine) -> Option<Vec<u8>> {
        let template = self.style.replacement.as_ref().filter(|_| !self.found.is_empty())?;
        let text = self.style.searched(self.pattern, line);
        let mut replaced = Vec::new();
        let mut done = 0;
        for found in &mut self.found {
            replaced.extend_from_slice(&text[std::mem::replace(&mut done, found.end)..found.start]);
            let start = replaced.len();
            self.pattern.expand(text, found.clone(), template, &mut replaced);
            *found = start..replaced.len();
        }
        replaced.extend_from_slice(&line.text[done..]);
        Some(replaced)
    }

    /// Prints a line. If a match spans several lines, each is printed with its own prefix.
    fn print_lines(&self, out: &mut impl Write, lines: &RawLine) -> io::Result<()> {
        if !(self.style.multiline && self.pattern.can_span_lines()) {
            return self.print(out, lines, &self.found, self.found.first().map(|found| found.start));
        }
        let mut start = 0;
        let mut later = &self.found[..];
        for (text, index) in lines.text.split_inclusive(|&byte| byte == b'\n').zip(0..) {
            let end = start + self.pattern.without_terminator(text).len();
            let number = lines.number.map(|first| first + index);
            later = &later[later.partition_point(|found| found.end <= start)..];
            let inside = later.iter().take_while(|found| found.start < end);
            let inside: Vec<_> =
                inside.map(|found| found.start.max(start) - start..found.end.min(end) - start).collect();
            let line = RawLine { text, number, offset: lines.offset + start as u64, ..*lines };
            if !(self.style.only_matching && inside.is_empty() && !self.found.is_empty()) {
                self.print(out, &line, &inside, self.found.first().map(|found| found.start))?;
            }
            start += text.len();
        }
        Ok(())
    }

    fn print(
        &self,
        out: &mut impl Write,
        line: &RawLine,
        matches: &[Range<usize>],
        column: Option<usize>,
    ) -> io::Result<()> {
        if self.style.only_matching && !matches.is_empty() {
            for found in matches {
                self.print_prefix(out, line, found.start, Some(found.start))?;
                if found.len() > self.style.max_line_len {
                    out.write_all(omitted(line).as_bytes())?;
                } else if !found.is_empty() {
                    self.paint(out, MATCH, &line.text[found.clone()])?;
                }
                out.write_all(self.line_terminator())?;
            }
            return Ok(());
        }
        self.print_prefix(out, line, 0, column)?;
        if line.text.len() > self.style.max_line_len {
            match self.found.len() {
                0 => out.write_all(omitted(line).as_bytes())?,
                count => write!(out, "[Omitted long line with {count} matches]")?,
            }
            return out.write_all(self.line_terminator());
        }
        let mut matches = matches.iter().filter(|found| !found.is_empty()).cloned().peekable();
        let mut done = 0;
        while let Some(mut found) = matches.next() {
            while let Some(next) = matches.next_if(|next| next.start == found.end) {
                found.end = next.end;
            }
            out.write_all(&line.text[done..found.start])?;
            done = found.end;
            self.paint(out, MATCH, &line.text[found])?;
        }
        out.write_all(&line.text[done..])?;
        if line.text.ends_with(b"\n") { Ok(()) } else { out.write_all(self.line_terminator()) }
    }

    /// Prints the heading or the separator that belongs before a line, if any.
    fn separate(&self, out: &mut impl Write, line: &RawLine) -> io::Result<()> {
        let is_apart =
            self.printed_to.map_or(self.printed_any && self.binary.is_none(), |end| end != line.offset);
        if self.style.heading && self.printed_to.is_none() && self.binary.is_none() {
            out.write_all(if is_apart { self.line_terminator() } else { b"" })?;
            return if self.style.path { self.path(out, self.line_terminator()) } else { Ok(()) };
        }
        if is_apart && self.style.separate {
            out.write_all(b"--")?;
            out.write_all(self.line_terminator())?;
        }
        Ok(())
    }
}

fn omitted(line: &RawLine) -> &'static str {
    if line.is_match { "[Omitted long matching line]" } else { "[Omitted long context line]" }
}

impl Printer for TextPrinter<'_> {
    fn begin(&mut self, path: &[u8]) -> io::Result<()> {
        let escaped = self.style.escape.then(|| Escaped(path).to_string());
        let mut name = Vec::new();
        self.paint(&mut name, PATH, escaped.as_ref().map_or(path, String::as_bytes))?;
        self.name = name;
        self.file = Stats::default();
        self.binary = None;
        self.printed_to = None;
        Ok(())
    }

    fn line(&mut self, out: &mut CountingWriter<impl Write>, line: &RawLine) -> io::Result<Flow> {
        let style = &self.style;
        let is_count = style.mode == Mode::Count && (style.counts_matches || style.multiline);
        let needs_matches = style.stats || is_count || (style.mode == Mode::Lines && style.shows_matches());
        self.found.clear();
        if needs_matches && line.is_match != style.invert {
            self.pattern.find_all(style.searched(self.pattern, line), &mut self.found);
        }
        self.file.count_lines(line);
        self.file.matches += if line.is_match { self.found.len() as u64 } else { 0 };
        match style.mode {
            // Lines of a binary file are not printed. Its context lines are ignored, and a match only leads
            // to a message.
            Mode::Lines if line.is_match || self.binary.is_none() => {}
            Mode::Quiet if !style.stats && !style.wants_no_match => return Ok(Flow::Stop),
            _ => return Ok(Flow::Continue),
        }
        let before = out.bytes;
        self.separate(out, line)?;
        if self.binary.is_some() {
            return Ok(Flow::Continue);
        }
        let replaced = self.replace(line);
        self.print_lines(out, &RawLine { text: replaced.as_deref().unwrap_or(line.text), ..*line })?;
        self.printed_to = Some(line.offset + line.text.len() as u64);
        self.printed_any = true;
        self.file.bytes_printed += out.bytes - before;
        Ok(Flow::Continue)
    }

    fn binary(&mut self, offset: u64) {
        self.binary = Some(offset);
    }

    fn end(&mut self, out: &mut CountingWriter<impl Write>, size: u64) -> io::Result<bool> {
        let style = &self.style;
        let matched = self.file.matched_lines > 0;
        self.total.add(&Stats { files: 1, matched_files: matched.into(), bytes_searched: size, ..self.file });
        match (style.mode, self.binary) {
            (Mode::Lines, Some(offset)) if matched => {
                if style.path {
                    out.write_all(&self.name)?;
                    out.write_all(b": ")?;
                }
                writeln!(out, r#"binary file matches (found "\0" byte around offset {offset})"#)?;
                self.printed_any = true;
            }
            (Mode::Count, _) if matched || style.include_zero => {
                if style.path {
                    self.path(out, b":")?;
                }
                let spans_lines = style.multiline && self.pattern.can_span_lines() && !style.invert;
                write!(
                    out,
                    "{}",
                    if style.counts_matches || spans_lines {
                        self.file.matches
                    } else {
                        self.file.matched_lines
                    }
                )?;
                out.write_all(self.line_terminator())?;
            }
            (Mode::Name, _) if matched => self.path(out, self.line_terminator())?,
            (Mode::NameIfNone, _) if !matched => self.path(out, self.line_terminator())?,
            _ => {}
        }
        Ok(matched != style.wants_no_match)
    }

    fn finish(&mut self, out: &mut CountingWriter<impl Write>) -> io::Result<()> {
        if !self.style.stats {
            return Ok(());
        }
        let Stats { matches, matched_lines, matched_files, files, bytes_printed, bytes_searched, .. } =
            self.total;
        let seconds = self.started.elapsed().as_secs_f64();
        writeln!(
            out,
            "\n{matches} matches\n{matched_lines} matched lines\n{matched_files} files contained matches"
        )?;
        writeln!(
            out,
            "{files} files searched\n{bytes_printed} bytes printed\n{bytes_searched} bytes searched"
        )?;
        writeln!(out, "{seconds:.6} seconds spent searching\n{seconds:.6} seconds")
    }
}
