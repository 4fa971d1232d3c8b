//! Prints what a search finds in ripgrep's JSON Lines format.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use grep_regex::RegexMatcher;

use super::printer::Printer;
use crate::search::pattern::matches_in;
use crate::search::{Flow, RawLine};

#[derive(Clone, Copy, Default)]
struct Stats {
    elapsed: Duration,
    files: u64,
    bytes_searched: u64,
    bytes_printed: u64,
    matched_lines: u64,
    matches: u64,
}

pub struct Json<'a> {
    matcher: &'a RegexMatcher,
    invert: bool,
    /// The current file's name, as JSON.
    path: Vec<u8>,
    binary: Option<u64>,
    file: Stats,
    total: Stats,
    file_started: Instant,
    started: Instant,
}

impl<'a> Json<'a> {
    pub fn new(matcher: &'a RegexMatcher, invert: bool) -> Json<'a> {
        let (started, total) = (Instant::now(), Stats::default());
        Json {
            matcher,
            invert,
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

impl Printer for Json<'_> {
    fn begin(&mut self, path: &[u8]) -> io::Result<()> {
        (self.file, self.binary, self.file_started) = (Stats::default(), None, Instant::now());
        self.path.clear();
        data(&mut self.path, path)
    }

    fn line(&mut self, out: &mut impl Write, line: &RawLine) -> io::Result<Flow> {
        let mut out = Counted { out, bytes: 0 };
        if self.file.bytes_printed == 0 {
            self.open_message(&mut out, "begin")?;
            out.write_all(b"}}\n")?;
        }
        self.open_message(&mut out, if line.is_match { "match" } else { "context" })?;
        out.write_all(br#","lines":"#)?;
        data(&mut out, line.text)?;
        let number = or_null(line.number);
        write!(out, r#","line_number":{number},"absolute_offset":{},"submatches":["#, line.offset)?;
        if line.is_match != self.invert {
            let text = line.bare();
            for (index, found) in matches_in(self.matcher, text).enumerate() {
                write!(out, r#"{}{{"match":"#, if index > 0 { "," } else { "" })?;
                data(&mut out, &text[found.clone()])?;
                write!(out, r#","start":{},"end":{}}}"#, found.start, found.end)?;
                self.file.matches += u64::from(line.is_match);
            }
        }
        out.write_all(b"]}}\n")?;
        self.file.matched_lines += u64::from(line.is_match);
        self.file.bytes_printed += out.bytes;
        Ok(Flow::Continue)
    }

    fn binary(&mut self, offset: u64) {
        self.binary = Some(offset);
    }

    fn end(&mut self, out: &mut impl Write, size: u64) -> io::Result<bool> {
        if self.file.bytes_printed == 0 {
            return Ok(false);
        }
        let file =
            Stats { elapsed: self.file_started.elapsed(), files: 1, bytes_searched: size, ..self.file };
        self.open_message(out, "end")?;
        writeln!(out, r#","binary_offset":{},"stats":{}}}}}"#, or_null(self.binary), file.json())?;
        self.total.add(&file);
        Ok(file.matched_lines > 0)
    }

    fn finish(&mut self, out: &mut impl Write) -> io::Result<()> {
        let (elapsed, stats) = (duration(self.started.elapsed()), self.total.json());
        writeln!(out, r#"{{"data":{{"elapsed_total":{elapsed},"stats":{stats}}},"type":"summary"}}"#)
    }
}

impl Stats {
    fn add(&mut self, file: &Stats) {
        self.elapsed += file.elapsed;
        self.files += file.files;
        self.bytes_searched = self.bytes_searched.saturating_add(file.bytes_searched);
        self.bytes_printed += file.bytes_printed;
        self.matched_lines += file.matched_lines;
        self.matches += file.matches;
    }

    fn json(&self) -> serde_json::Value {
        serde_json::json!({
            "elapsed": duration(self.elapsed),
            "searches": self.files,
            "searches_with_match": self.files,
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

/// Text if the bytes are UTF-8, and base 64 otherwise.
fn data(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    let Ok(text) = str::from_utf8(bytes) else {
        return write!(out, r#"{{"bytes":"{}"}}"#, BASE64_STANDARD.encode(bytes));
    };
    out.write_all(br#"{"text":"#)?;
    serde_json::to_writer(&mut *out, text)?;
    out.write_all(b"}")
}

struct Counted<W> {
    out: W,
    bytes: u64,
}

impl<W: Write> Write for Counted<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.out.write(bytes).inspect(|&written| self.bytes += written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
