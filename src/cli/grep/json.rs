//! Prints the results of a search in ripgrep's JSON Lines format.

use std::io::{self, Write};
use std::ops::Range;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::printer::{CountingWriter, Printer, Stats};
use super::text::Style;
use crate::search::grep::pattern::Pattern;
use crate::search::{Flow, RawLine};

pub struct JsonPrinter<'a> {
    pattern: &'a Pattern,
    style: Style,
    found: Vec<Range<usize>>,
    /// The current file's name, as JSON.
    path: Vec<u8>,
    binary: Option<u64>,
    file: Stats,
    total: Stats,
    file_started: Instant,
    started: Instant,
}

impl<'a> JsonPrinter<'a> {
    pub fn new(pattern: &'a Pattern, style: Style) -> JsonPrinter<'a> {
        let started = Instant::now();
        let total = Stats::default();
        JsonPrinter {
            pattern,
            style,
            found: Vec::new(),
            path: Vec::new(),
            binary: None,
            file: total,
            total,
            file_started: started,
            started,
        }
    }

    fn open_message(&self, out: &mut impl Write, kind: &str) -> io::Result<()> {
        write!(out, r#"{{"type":"{kind}","data":{{"path":"#)?;
        out.write_all(&self.path)
    }
}

impl Printer for JsonPrinter<'_> {
    fn begin(&mut self, path: &[u8]) -> io::Result<()> {
        self.file = Stats::default();
        self.binary = None;
        self.file_started = Instant::now();
        self.path.clear();
        data(&mut self.path, path)
    }

    fn line(&mut self, out: &mut CountingWriter<impl Write>, line: &RawLine) -> io::Result<Flow> {
        let before = out.bytes;
        if self.file.bytes_printed == 0 {
            self.open_message(out, "begin")?;
            out.write_all(b"}}\n")?;
        }
        self.open_message(out, if line.is_match { "match" } else { "context" })?;
        out.write_all(br#","lines":"#)?;
        data(out, line.text)?;
        let number = or_null(line.number);
        write!(out, r#","line_number":{number},"absolute_offset":{},"submatches":["#, line.offset)?;
        if line.is_match != self.style.invert {
            let text = self.style.searched(self.pattern, line);
            self.pattern.find_all(text, &mut self.found);
            for (index, found) in self.found.iter().enumerate() {
                write!(out, r#"{}{{"match":"#, if index > 0 { "," } else { "" })?;
                data(out, &text[found.clone()])?;
                if let Some(template) = &self.style.replacement {
                    let mut replaced = Vec::new();
                    self.pattern.expand(text, found.clone(), template, &mut replaced);
                    out.write_all(br#","replacement":"#)?;
                    data(out, &replaced)?;
                }
                write!(out, r#","start":{},"end":{}}}"#, found.start, found.end)?;
                self.file.matches += u64::from(line.is_match);
            }
        }
        out.write_all(b"]}}\n")?;
        self.file.count_lines(line);
        self.file.bytes_printed += out.bytes - before;
        Ok(Flow::Continue)
    }

    fn binary(&mut self, offset: u64) {
        self.binary = Some(offset);
    }

    fn end(&mut self, out: &mut CountingWriter<impl Write>, size: u64) -> io::Result<bool> {
        if self.file.bytes_printed == 0 {
            return Ok(false);
        }
        let file = Stats {
            elapsed: self.file_started.elapsed(),
            files: 1,
            matched_files: 1,
            bytes_searched: size,
            ..self.file
        };
        self.open_message(out, "end")?;
        writeln!(out, r#","binary_offset":{},"stats":{}}}}}"#, or_null(self.binary), file.json())?;
        self.total.add(&file);
        Ok(file.matched_lines > 0)
    }

    fn finish(&mut self, out: &mut CountingWriter<impl Write>) -> io::Result<()> {
        let elapsed = duration(self.started.elapsed());
        let stats = self.total.json();
        writeln!(out, r#"{{"data":{{"elapsed_total":{elapsed},"stats":{stats}}},"type":"summary"}}"#)
    }
}

impl Stats {
    fn json(&self) -> serde_json::Value {
        serde_json::json!({
            "elapsed": duration(self.elapsed),
            "searches": self.files,
            "searches_with_match": self.matched_files,
            "bytes_searched": self.bytes_searched,
            "bytes_printed": self.bytes_printed,
            "matched_lines": self.matched_lines,
            "matches": self.matches,
        })
    }
}

fn duration(time: Duration) -> serde_json::Value {
    let human = format!("{:.6}s", time.as_secs_f64());
    serde_json::json!({ "secs": time.as_secs(), "nanos": time.subsec_nanos(), "human": human })
}

fn or_null(number: Option<u64>) -> serde_json::Value {
    number.into()
}

/// Writes bytes as `{"text": ...}` if they are UTF-8, and otherwise as `{"bytes": ...}` in base64.
fn data(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    let Ok(text) = str::from_utf8(bytes) else {
        return write!(out, r#"{{"bytes":"{}"}}"#, BASE64_STANDARD.encode(bytes));
    };
    out.write_all(br#"{"text":"#)?;
    serde_json::to_writer(&mut *out, text)?;
    out.write_all(b"}")
}
