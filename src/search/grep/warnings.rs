//! The warnings of a search in fields: lines that are not JSON, and fields that no record has.
//!
//! A search usually reads only the lines that may match, so a field that it has not seen may still exist. In
//! that case a second search looks for the field itself. It stops at the first record that has the field,
//! which is normally the first record of all.

use std::path::Path;

use super::fields::{FieldPath, json};
use super::query::Search;
use super::report::{Flow, MalformedLines, Outcome, Report, location};
use super::sink::RawLine;
use crate::error::{Error, ErrorKind, Escaped, Result};
use crate::read::Archive;
use crate::search::files::Files;

/// How many keys of the first record a warning lists.
const MAX_LISTED_KEYS: usize = 12;

/// Collects the warnings of one search over one or more archives.
pub struct FieldWarnings<'a> {
    search: &'a Search,
    malformed: MalformedLines,
    /// The fields that no record has had so far.
    missing: Vec<&'a FieldPath>,
    /// The location and the keys of the first record, once a field has turned out to be missing.
    first_record: Option<(String, String)>,
}

impl<'a> FieldWarnings<'a> {
    pub fn new(search: &'a Search) -> FieldWarnings<'a> {
        let missing = search.pattern.fields.unseen().filter(|_| !search.reads_nothing()).collect();
        FieldWarnings { search, malformed: MalformedLines::default(), missing, first_record: None }
    }

    /// Stops looking for missing fields, because the search leaves out records that might have them.
    pub fn ignore_missing_fields(&mut self) {
        self.missing.clear();
    }

    /// Takes in the outcome of searching one archive. `files` lists the same files again.
    pub fn add<'f>(
        &mut self,
        archive: &Archive,
        outcome: Outcome,
        files: impl Fn() -> Result<Files<'f>>,
    ) -> Result<()> {
        self.malformed.add(outcome.malformed.count, || outcome.malformed.first);
        let has_read_all = !outcome.was_stopped && self.search.reads_every_line();
        for field in std::mem::take(&mut self.missing) {
            let is_seen = !self.search.pattern.fields.unseen().any(|unseen| std::ptr::eq(unseen, field));
            if is_seen {
                continue;
            }
            if has_read_all || first_line(&self.search.for_field(field)?, archive, files()?)?.is_none() {
                self.missing.push(field);
            }
        }
        if !self.missing.is_empty() && self.first_record.is_none() {
            let first = first_line(&self.search.for_records()?, archive, files()?)?;
            self.first_record = first.map(|(location, line)| (location, list_keys(&line)));
        }
        Ok(())
    }

    pub fn finish(self) -> Vec<Error> {
        let mut warnings = Vec::new();
        if let Some(location) = self.malformed.first {
            let cause = match self.malformed.count {
                1 => "this line is not JSON, so it cannot match".to_owned(),
                count => format!("this is the first of {count} lines that are not JSON, and so cannot match"),
            };
            warnings.push(Error::invalid(cause).in_part(location));
        }
        for field in self.missing {
            let mut cause =
                format!("no record has the field '{}'", field.as_str().replace(char::is_control, "?"));
            if field.is_unsupported_jq() {
                cause += ", which is not a jq path made of keys, indexes, slices and []";
            }
            warnings.push(match &self.first_record {
                Some((location, keys)) => {
                    Error::new(ErrorKind::NotFound, format_args!("{cause}; the first record has {keys}"))
                        .in_part(location)
                }
                None => Error::new(ErrorKind::NotFound, format_args!("{cause}; no JSON record was found")),
            });
        }
        warnings
    }
}

/// Describes the keys of the first object in a line of JSON.
fn list_keys(line: &[u8]) -> String {
    let records = json::records(line).unwrap_or_default();
    let object = records.into_iter().flat_map(json::flatten).find(|value| json::is_object(value));
    let keys = json::members(object.unwrap_or_default()).map(|(key, _)| format!("'{}'", Escaped(&key)));
    let mut keys: Vec<String> = keys.take(MAX_LISTED_KEYS + 1).collect();
    if let Some(excess) = keys.get_mut(MAX_LISTED_KEYS) {
        *excess = "...".to_owned();
    }
    if keys.is_empty() { "no keys".to_owned() } else { keys.join(", ") }
}

/// The location and the text of the first line that `search` finds.
fn first_line(search: &Search, archive: &Archive, files: Files) -> Result<Option<(String, Vec<u8>)>> {
    let mut first = FirstLine { archive, found: None };
    search.run(archive, files, &mut first)?;
    Ok(first.found)
}

struct FirstLine<'a> {
    archive: &'a Archive,
    found: Option<(String, Vec<u8>)>,
}

impl Report for FirstLine<'_> {
    fn line(&mut self, path: &Path, line: &RawLine) -> Result<Flow> {
        self.found = Some((location(self.archive, path, line.number), line.text.to_vec()));
        Ok(Flow::Stop)
    }

    fn binary(&mut self, _: &Path, _: u64) -> Result<Flow> {
        Ok(Flow::Continue)
    }

    /// The main search has already reported the damage that affects its result.
    fn failed(&mut self, _: Error, _: bool) -> Result<Flow> {
        Ok(Flow::Continue)
    }
}
