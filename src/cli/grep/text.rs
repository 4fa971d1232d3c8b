//! Prints what a search finds as `rg --no-heading -H` does.

use std::io::{self, Write};

use grep_regex::RegexMatcher;

use super::printer::Printer;
use crate::error::Escaped;
use crate::search::pattern::matches_in;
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
    Quiet,
}

pub struct Style {
    pub mode: Mode,
    pub color: bool,
    /// Names are escaped for a terminal.
    pub escape: bool,
    pub path: bool,
    pub number: bool,
    pub offset: bool,
    pub only_matching: bool,
    pub invert: bool,
    /// `--` stands between lines that are not neighbours.
    pub separate: bool,
}

pub struct Text<'a> {
    style: Style,
    matcher: &'a RegexMatcher,
    /// The current file's name, as it is printed.
    name: Vec<u8>,
    matches: u64,
    binary: Option<u64>,
    /// Where the last line printed of this file ends.
    printed_to: Option<u64>,
    printed_any: bool,
}

impl<'a> Text<'a> {
    pub fn new(style: Style, matcher: &'a RegexMatcher) -> Text<'a> {
        Text {
            style,
            matcher,
            name: Vec::new(),
            matches: 0,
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
        let (mut digits, mut at) = ([b'0'; 20], 20);
        while number > 0 || at == 20 {
            at -= 1;
            digits[at] += (number % 10) as u8;
            number /= 10;
        }
        self.paint(out, color, &digits[at..])
    }

    fn prelude(&self, out: &mut impl Write, line: &RawLine, column: usize) -> io::Result<()> {
        let separator = if line.is_match { b":" } else { b"-" };
        if self.style.path {
            out.write_all(&self.name)?;
            out.write_all(separator)?;
        }
        if self.style.number {
            match line.number {
                Some(number) => self.number(out, NUMBER, number)?,
                None => self.paint(out, NUMBER, b"?")?,
            }
            out.write_all(separator)?;
        }
        if self.style.offset {
            self.number(out, "", line.offset + column as u64)?;
            out.write_all(separator)?;
        }
        Ok(())
    }

    fn print(&self, out: &mut impl Write, line: &RawLine) -> io::Result<()> {
        let text = line.bare();
        let shows_matches =
            (self.style.color || self.style.only_matching) && line.is_match != self.style.invert;
        let mut matches =
            shows_matches.then(|| matches_in(self.matcher, text)).into_iter().flatten().peekable();
        if self.style.only_matching && matches.peek().is_some() {
            return matches.try_for_each(|found| {
                self.prelude(out, line, found.start)?;
                if !found.is_empty() {
                    self.paint(out, MATCH, &text[found])?;
                }
                out.write_all(b"\n")
            });
        }
        self.prelude(out, line, 0)?;
        let mut done = 0;
        let mut matches = matches.filter(|found| !found.is_empty()).peekable();
        while let Some(mut found) = matches.next() {
            while let Some(next) = matches.next_if(|next| next.start == found.end) {
                found.end = next.end;
            }
            out.write_all(&text[done..found.start])?;
            done = found.end;
            self.paint(out, MATCH, &text[found])?;
        }
        out.write_all(&text[done..])?;
        out.write_all(b"\n")
    }
}

impl Printer for Text<'_> {
    fn begin(&mut self, path: &[u8]) -> io::Result<()> {
        let escaped = self.style.escape.then(|| Escaped(path).to_string());
        let mut name = Vec::new();
        self.paint(&mut name, PATH, escaped.as_ref().map_or(path, String::as_bytes))?;
        (self.name, self.matches, self.binary, self.printed_to) = (name, 0, None, None);
        Ok(())
    }

    fn line(&mut self, out: &mut impl Write, line: &RawLine) -> io::Result<Flow> {
        self.matches += match self.style {
            Style { mode: Mode::Count, only_matching: true, invert: false, .. } => {
                matches_in(self.matcher, line.bare()).count() as u64
            }
            _ => line.is_match.into(),
        };
        match self.style.mode {
            Mode::Lines => {}
            Mode::Count => return Ok(Flow::Continue),
            Mode::Name => return Ok(Flow::NextFile),
            Mode::Quiet => return Ok(Flow::Stop),
        }
        let separate = match self.printed_to {
            Some(end) => end != line.offset,
            None => self.printed_any && self.binary.is_none(),
        };
        if separate && self.style.separate {
            out.write_all(b"--\n")?;
        }
        if self.binary.is_some() {
            return Ok(Flow::NextFile);
        }
        self.print(out, line)?;
        (self.printed_to, self.printed_any) = (Some(line.offset + line.text.len() as u64), true);
        Ok(Flow::Continue)
    }

    fn binary(&mut self, offset: u64) {
        self.binary = Some(offset);
    }

    fn end(&mut self, out: &mut impl Write, _size: u64) -> io::Result<bool> {
        if self.matches == 0 {
            return Ok(false);
        }
        let name = if self.style.path { &self.name[..] } else { &[] };
        let after_name = |separator| if self.style.path { separator } else { "" };
        match (self.style.mode, self.binary) {
            (Mode::Lines, Some(offset)) => {
                out.write_all(name)?;
                writeln!(
                    out,
                    r#"{}binary file matches (found "\0" byte around offset {offset})"#,
                    after_name(": ")
                )?;
                self.printed_any = true;
            }
            (Mode::Count, _) => {
                out.write_all(name)?;
                writeln!(out, "{}{}", after_name(":"), self.matches)?;
            }
            (Mode::Name, _) => {
                out.write_all(&self.name)?;
                writeln!(out)?;
            }
            (Mode::Lines | Mode::Quiet, _) => {}
        }
        Ok(true)
    }
}
