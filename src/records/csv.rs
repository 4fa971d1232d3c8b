//! Opens a CSV file: determines its delimiter, reads its header, and checks that its rows are well formed.

use std::cmp::Reverse;
use std::ops::Range;

use csv_core::{ReadRecordResult, ReaderBuilder};
use hashbrown::HashMap;

use super::file_reader::FileReader;
use super::options::RecordOptions;
use super::rows::{RowTable, for_each_row, skip_bom};
use super::splitter::{Splitter, Syntax};
use crate::error::{Error, Escaped, Result};

/// The delimiters that can be guessed, in order of preference.
const DELIMITERS: [u8; 4] = *b"\t,;|";
/// The delimiter is guessed from this many bytes at the start of a file.
const SAMPLE_LEN: u64 = 64 << 10;
/// If that sample has fewer lines than `MIN_SAMPLE_LINES`, it is taken again at this size.
const LONG_SAMPLE_LEN: u64 = 4 << 20;
const MIN_SAMPLE_LINES: usize = 8;
/// A longer first row is not a plausible header, and is not kept in memory.
const MAX_HEADER_LEN: u64 = 16 << 20;
/// A message quotes at most this many bytes of a header.
const QUOTED_HEADER_LEN: usize = 200;

/// The delimiter and column names of a CSV file.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Columns {
    /// `None` if the file has one column, or if its rows do not agree on a delimiter.
    pub delimiter: Option<u8>,
    /// `None` if the file is empty, or is read without a header.
    pub header: Option<Vec<Vec<u8>>>,
}

impl Columns {
    /// An error if rows with these columns cannot be mixed with those of the file called `other_name`.
    pub fn mismatch(&self, other: &Columns, other_name: &str) -> Option<Error> {
        if let (Some(own), Some(theirs)) = (self.delimiter, other.delimiter)
            && own != theirs
        {
            return Some(Error::invalid(format_args!(
                "its delimiter is {}, but that of {other_name} is {}",
                show(own),
                show(theirs)
            )));
        }
        (self.header != other.header).then(|| {
            Error::invalid(format_args!(
                "its header is {}, but that of {other_name} is {}",
                self.show_header(),
                other.show_header()
            ))
        })
    }

    fn show_header(&self) -> String {
        let names = self.header.as_deref().unwrap_or_default().join(&b", "[..]);
        let ellipsis = if names.len() > QUOTED_HEADER_LEN { "..." } else { "" };
        format!("[{}{ellipsis}]", Escaped(&names[..names.len().min(QUOTED_HEADER_LEN)]))
    }
}

fn show(delimiter: u8) -> String {
    format!("'{}'", Escaped(&[delimiter]))
}

/// Whether a byte can separate fields.
pub fn is_valid_delimiter(byte: u8) -> bool {
    byte.is_ascii() && !b"\"\r\n".contains(&byte)
}

/// Scans a whole CSV file. Problems that leave the boundaries of its rows certain are added to `warnings`.
pub fn open(
    file: &mut FileReader,
    options: &RecordOptions,
    warnings: &mut Vec<Error>,
) -> Result<(RowTable, Columns)> {
    let mut start = skip_bom(file)?;
    let mut sample = file.read_up_to(start, SAMPLE_LEN)?;
    let has_few_lines = memchr::memchr2_iter(b'\n', b'\r', &sample).nth(MIN_SAMPLE_LINES).is_none();
    if has_few_lines && sample.len() as u64 == SAMPLE_LEN {
        sample = file.read_up_to(start, LONG_SAMPLE_LEN)?;
    }
    let is_whole_file = start + sample.len() as u64 == file.extent.end();
    let declared = sep_line(&sample);
    start += declared.map_or(0, |(_, len)| len as u64);
    let guess = match options.delimiter.or(declared.map(|(delimiter, _)| delimiter)) {
        Some(delimiter) => Guess::Delimiter(delimiter),
        None => guess_delimiter(&sample, is_whole_file, options.quoting),
    };
    let delimiter = match guess {
        Guess::Delimiter(delimiter) => Some(delimiter),
        Guess::Ambiguous(chosen, other) => {
            warnings.push(Error::invalid(format_args!(
                "both {0} and {1} fit as the delimiter, and {0} is used; set the delimiter option to choose",
                show(chosen),
                show(other)
            )));
            Some(chosen)
        }
        Guess::OneColumn => None,
        Guess::Unknown => {
            let cause = "the rows do not agree on a delimiter; set the delimiter option";
            // Without quotes, every line is a row whatever the delimiter is.
            if options.quoting && holds_quote(file, start, options)? {
                return Err(Error::invalid(cause));
            }
            warnings.push(Error::invalid(cause));
            None
        }
    };
    scan(file, start, delimiter, options, warnings)
}

/// Recognises Excel's first line `sep=;`, and returns the delimiter and the length of the line.
fn sep_line(sample: &[u8]) -> Option<(u8, usize)> {
    let len = memchr::memchr2(b'\n', b'\r', sample).unwrap_or(sample.len());
    let line = &sample[..len];
    let line = line.strip_prefix(b"\"").and_then(|line| line.strip_suffix(b"\"")).unwrap_or(line);
    let (keyword, value) = line.split_at_checked(4)?;
    let &delimiter = value.first()?;
    // A spreadsheet pads the line with delimiters, as it does any other short row.
    let is_one_delimiter = is_valid_delimiter(delimiter) && value.iter().all(|&byte| byte == delimiter);
    (keyword.eq_ignore_ascii_case(b"sep=") && is_one_delimiter).then_some((delimiter, len))
}

enum Guess {
    Delimiter(u8),
    /// Two delimiters fit equally well.
    Ambiguous(u8, u8),
    /// The first row holds no delimiter, and the other rows agree on none.
    OneColumn,
    /// The first row holds a possible delimiter, but the other rows do not agree with it.
    Unknown,
}

/// Chooses the delimiter under which the most rows of a sample have the same number of fields.
fn guess_delimiter(sample: &[u8], is_whole_file: bool, quoting: bool) -> Guess {
    let mut fitting = Vec::new();
    let mut first_row_has_delimiter = false;
    for delimiter in DELIMITERS.into_iter().filter(|delimiter| sample.contains(delimiter)) {
        let counts = field_counts(sample, is_whole_file, Syntax::Csv { delimiter: Some(delimiter), quoting });
        first_row_has_delimiter |= counts.first().is_some_and(|&count| count > 1);
        fitting.extend(agreeing_rows(&counts).map(|rows| (rows, delimiter)));
    }
    fitting.sort_by_key(|&(rows, _)| Reverse(rows));
    match fitting[..] {
        // Fields often hold commas, but hardly ever the same number of tabs in every row.
        [(rows, best), (other_rows, other), ..] if rows == other_rows && best != b'\t' => {
            Guess::Ambiguous(best, other)
        }
        [(_, best), ..] => Guess::Delimiter(best),
        [] if first_row_has_delimiter => Guess::Unknown,
        [] => Guess::OneColumn,
    }
}

/// The number of fields in each row of a sample. After the first row, those that are cut off or have an
/// unclosed quote are left out.
fn field_counts(sample: &[u8], is_whole_file: bool, syntax: Syntax) -> Vec<u64> {
    let mut splitter = Splitter::new(syntax, 0);
    let mut rows = Vec::new();
    splitter.feed(sample, &mut rows);
    if is_whole_file || rows.is_empty() {
        rows.extend(splitter.finish());
    }
    let usable = rows.iter().enumerate().filter(|(number, row)| *number == 0 || row.unclosed_quote.is_none());
    usable.map(|(_, row)| row.fields).collect()
}

/// The number of rows that have the most common number of fields above one, if they are enough to trust it.
///
/// They must be more than half of all rows, or else be all the rows that follow some title lines.
fn agreeing_rows(field_counts: &[u64]) -> Option<usize> {
    let mut frequencies = HashMap::<u64, usize>::new();
    for &count in field_counts.iter().filter(|&&count| count > 1) {
        *frequencies.entry(count).or_default() += 1;
    }
    let agreeing = frequencies.into_values().max()?;
    let title_lines = field_counts.iter().take_while(|&&count| count == 1).count();
    let is_table_below_title = agreeing > 1 && title_lines + agreeing == field_counts.len();
    (agreeing > field_counts.len() / 2 || is_table_below_title).then_some(agreeing)
}

fn holds_quote(file: &mut FileReader, start: u64, options: &RecordOptions) -> Result<bool> {
    let mut found = false;
    let syntax = Syntax::NonBlankLines;
    for_each_row(file, syntax, start..file.extent.end(), &options.progress, |file, row, bytes| {
        found = found || with_bytes(file, &row.range, bytes, |bytes| bytes.contains(&b'"'))?;
        Ok(())
    })?;
    Ok(found)
}

/// Calls `job` with a row's bytes, which are read again unless the scan still has them.
fn with_bytes<T>(
    file: &mut FileReader,
    row: &Range<u64>,
    bytes: Option<&[u8]>,
    job: impl FnOnce(&[u8]) -> T,
) -> Result<T> {
    match bytes {
        Some(bytes) => Ok(job(bytes)),
        None => Ok(job(&file.read(row.clone())?)),
    }
}

/// Finds all the rows from `start` on, and compares each with the first.
fn scan(
    file: &mut FileReader,
    start: u64,
    delimiter: Option<u8>,
    options: &RecordOptions,
    warnings: &mut Vec<Error>,
) -> Result<(RowTable, Columns)> {
    let syntax = Syntax::Csv { delimiter, quoting: options.quoting };
    let mut table = RowTable::new(syntax);
    let mut first_row_fields = None;
    let mut header = None::<Vec<u8>>;
    let mut found_ragged_row = false;
    let mut may_be_plain_tsv = delimiter == Some(b'\t');
    let mut first_multiline_row = None;
    let mut found_repeated_header = false;
    for_each_row(file, syntax, start..file.extent.end(), &options.progress, |file, row, bytes| {
        if let Some(quote) = row.unclosed_quote {
            let cause = "a quoted field is never closed; if quotes are ordinary text here, turn quoting off";
            return Err(file.problem_at(quote, cause));
        }
        let len = row.range.end - row.range.start;
        let expected = *first_row_fields.get_or_insert(row.fields);
        if options.header && header.is_none() {
            if len > MAX_HEADER_LEN {
                let cause = format_args!("the header is longer than {} MiB", MAX_HEADER_LEN >> 20);
                return Err(file.problem_at(row.range.start, cause));
            }
            header = Some(with_bytes(file, &row.range, bytes, <[u8]>::to_vec)?);
            return Ok(());
        }
        table.push(&row.range);
        if row.fields != expected && !found_ragged_row {
            found_ragged_row = true;
            let cause =
                format_args!("the number of fields is {}, but in the first row it is {expected}", row.fields);
            warnings.push(file.problem_at(row.range.start, cause));
        }
        if row.spans_lines && may_be_plain_tsv {
            may_be_plain_tsv = with_bytes(file, &row.range, bytes, |bytes| is_plain_tsv(bytes, expected))?;
            first_multiline_row.get_or_insert(row.range.start);
        }
        // In a file of one column, a value may well equal the column's name.
        if let Some(header) = &header
            && header.len() as u64 == len
            && expected > 1
            && !found_repeated_header
            && with_bytes(file, &row.range, bytes, |bytes| bytes == header)?
        {
            found_repeated_header = true;
            warnings
                .push(file.problem_at(row.range.start, "the header is repeated, and is read as a record"));
        }
        Ok(())
    })?;
    if may_be_plain_tsv && let Some(offset) = first_multiline_row {
        let cause = "quotes join several complete rows into one; if they are ordinary text, turn quoting off";
        warnings.push(file.problem_at(offset, cause));
    }
    let header = header.map(|row| split_fields(&row, first_row_fields.unwrap_or(1), syntax));
    if let Some([_, others @ ..]) = header.as_deref()
        && !others.is_empty()
        && others.iter().all(Vec::is_empty)
    {
        warnings.push(Error::invalid("the first row is read as the header, but it looks like a title"));
    }
    Ok((table, Columns { delimiter, header }))
}

/// Whether each line would be a row of `fields` fields if quotes were ignored. Many tab-separated files have
/// no quoting, so a quotation in their text that runs over several rows looks like one quoted field.
fn is_plain_tsv(text: &[u8], fields: u64) -> bool {
    let has_all_fields = |line: &[u8]| memchr::memchr_iter(b'\t', line).count() as u64 + 1 == fields;
    fields > 1 && text.split(|&byte| byte == b'\n').all(has_all_fields)
}

/// Splits a row that has `count` fields, and removes their quotes.
fn split_fields(row: &[u8], count: u64, syntax: Syntax) -> Vec<Vec<u8>> {
    let Syntax::Csv { delimiter, quoting } = syntax else { return vec![row.to_vec()] };
    // A byte that is not in the row stands in for a missing delimiter.
    let delimiter = delimiter.or_else(|| (0..=u8::MAX).rev().find(|byte| !row.contains(byte))).unwrap_or(0);
    let mut parser = ReaderBuilder::new().delimiter(delimiter).quoting(quoting).build();
    let input = [row, b"\n"].concat();
    let mut text = vec![0; input.len()];
    let mut ends = vec![0; count as usize + 1];
    let (ReadRecordResult::Record, _, _, found) = parser.read_record(&input, &mut text, &mut ends) else {
        return vec![row.to_vec()];
    };
    let starts = [0].into_iter().chain(ends.iter().copied());
    starts.zip(&ends[..found]).map(|(start, &end)| text[start..end].to_vec()).collect()
}
