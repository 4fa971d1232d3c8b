//! The options of [`Archive::records`](crate::Archive::records).

use std::ffi::OsString;

use crate::util::progress::Progress;

/// How files are divided into records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RecordFormat {
    /// Each line is a record, without its newline. Opening reads only the two ends of each file.
    #[default]
    Lines,
    /// Each line that is not blank is a record, without its newline or the file's byte-order mark. The
    /// JSON is not parsed. Opening reads each file in full, to find the blank lines.
    JsonLines,
    /// Each CSV row is a record, exactly as it is stored but without its line ending. A quoted field may
    /// span lines. Empty lines are skipped. Opening reads each file in full, to find the rows.
    Csv,
    /// Each file is one record, and may hold any bytes. Opening reads only the index.
    Files,
}

/// Which files [`Archive::records`](crate::Archive::records) reads, and how it divides them into records.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RecordOptions {
    /// The paths, directories or globs to read. A symbolic link that matches is read as the file that it
    /// points to. If this is empty, every regular file is read once.
    pub globs: Vec<OsString>,
    /// What a record is. The default is a line.
    pub format: RecordFormat,
    /// The byte between CSV fields. By default it comes from a first line such as `sep=;`, which Excel
    /// uses, or else it is the comma, semicolon, tab or `|` that gives most rows the same number of fields.
    pub delimiter: Option<u8>,
    /// Whether the first row of each CSV file is a header instead of a record. The default is `true`.
    pub header: bool,
    /// Whether a double quote at the start of a CSV field opens a quoted field. The default is `true`.
    /// Turn it off for plain tab-separated files, in which quotes are ordinary text.
    pub quoting: bool,
    /// Whether it is an error if a file is not text, or if CSV files have different columns. The default is
    /// `true`. Otherwise these are warnings, and the files are read as they are.
    pub strict: bool,
    /// Lets another thread cancel the counting of records.
    pub progress: Progress,
}

impl Default for RecordOptions {
    fn default() -> RecordOptions {
        RecordOptions {
            globs: Vec::new(),
            format: RecordFormat::default(),
            delimiter: None,
            header: true,
            quoting: true,
            strict: true,
            progress: Progress::default(),
        }
    }
}
