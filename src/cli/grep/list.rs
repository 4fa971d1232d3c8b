//! Reads the pattern file of `-f`, in the encodings and with the line endings that editors produce.

use std::io::Read;
use std::path::Path;

use crate::cli::common;
use crate::error::{Error, Result, Within};
use crate::search::grep::pattern::{MAX_LIST_BYTES, too_many_patterns};
use crate::util::list;

pub struct PatternFile {
    name: String,
    text: Vec<u8>,
}

impl PatternFile {
    /// Reads a pattern file. It may have a byte-order mark, and may be in UTF-16.
    pub fn read(path: &Path) -> Result<PatternFile> {
        let (file, name) = common::open_input(path)?;
        let mut bytes = Vec::new();
        if file.take(MAX_LIST_BYTES as u64 + 1).read_to_end(&mut bytes).within(&name)? > MAX_LIST_BYTES {
            return Err(too_many_patterns().within(name));
        }
        Ok(PatternFile { text: list::decode(bytes).within(&name)?, name })
    }

    /// The patterns, one for each line. Lines end in LF or CRLF, or in CR if the file has no LF.
    pub fn patterns(&self) -> impl Iterator<Item = &[u8]> {
        let end = list::line_end(&self.text);
        let lines = self.text.split_inclusive(move |&byte| byte == end);
        lines.map(move |line| line.strip_suffix(b"\r\n").or(line.strip_suffix(&[end])).unwrap_or(line))
    }

    /// A warning about something that is invisible in an editor, but changes the result of the search.
    pub fn warning(&self) -> Option<Error> {
        let ends_blank = |pattern: &[u8]| matches!(pattern.last(), Some(b' ' | b'\t'));
        let cause = match self.patterns().position(<[u8]>::is_empty) {
            Some(line) => format!("line {} is empty, and an empty pattern matches every line", line + 1),
            None if !self.text.is_empty() && self.patterns().all(ends_blank) => {
                "every line ends in a space or tab, which is part of the pattern".to_owned()
            }
            None => {
                let line = self.patterns().position(|pattern| str::from_utf8(pattern).is_err())?;
                format!("line {} is not UTF-8, and matches only text in its own encoding", line + 1)
            }
        };
        Some(Error::invalid(cause).within(&self.name))
    }
}
