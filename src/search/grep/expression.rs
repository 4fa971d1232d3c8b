//! Compiles regular expressions as ripgrep does.

use std::fmt::Write;
use std::ops::Range;

use grep_matcher::Matcher;
use grep_regex::{RegexMatcher, RegexMatcherBuilder};
use regex_syntax::ParserBuilder;
use regex_syntax::hir::Hir;

use super::options::GrepOptions;
use crate::error::{Error, Escaped, Remedy, Result};

/// The size limit of the compiled expression, which is the same as ripgrep's.
const COMPILED_BYTES: usize = 100 << 20;
/// The size limit of each thread's lazy DFA.
const STATE_BYTES: usize = 16 << 20;

pub fn compile(patterns: &[impl AsRef<[u8]>], options: &GrepOptions) -> Result<(RegexMatcher, Hir)> {
    let sources = patterns.iter().map(|pattern| source(pattern.as_ref(), options.fixed_strings));
    let sources = sources.collect::<Result<Vec<_>>>()?;
    // Each pattern is parsed separately, so that an error can name it, and one cannot close another's
    // bracket.
    let mut parser = ParserBuilder::new();
    parser.utf8(false).multi_line(true).case_insensitive(options.ignore_case);
    let parse = |source: &String| parser.build().parse(source).map_err(|error| syntax(source, &error));
    let hir = Hir::alternation(sources.iter().map(parse).collect::<Result<_>>()?);
    Ok((build(patterns, &sources, options)?, hir))
}

fn build(patterns: &[impl AsRef<[u8]>], sources: &[String], options: &GrepOptions) -> Result<RegexMatcher> {
    let mut builder = RegexMatcherBuilder::new();
    let ripgrep_flags = &options.ripgrep_flags;
    let in_lines = options.fields.is_empty();
    builder.case_insensitive(options.ignore_case);
    builder
        .multi_line(in_lines)
        .word(options.word && !options.whole_line)
        .whole_line(options.whole_line && in_lines);
    builder.dot_matches_new_line(ripgrep_flags.dot_matches_newline).crlf(ripgrep_flags.crlf && in_lines);
    builder.size_limit(COMPILED_BYTES).dfa_size_limit(STATE_BYTES);
    if ripgrep_flags.multiline || !in_lines {
        builder.line_terminator(None);
    } else if !ripgrep_flags.crlf {
        builder.line_terminator(Some(b'\n'));
    }
    let plain: Option<Vec<&str>> = patterns.iter().map(|text| str::from_utf8(text.as_ref()).ok()).collect();
    let matcher = match plain {
        _ if patterns.is_empty() => builder.build(r"[^\s\S]"),
        _ if options.whole_line && !in_lines => {
            builder.build_many(&sources.iter().map(|source| format!(r"\A(?:{source})\z")).collect::<Vec<_>>())
        }
        Some(plain) => builder.fixed_strings(options.fixed_strings).build_many(&plain),
        None => builder.build_many(sources),
    };
    matcher.map_err(|error| match error.kind() {
        grep_regex::ErrorKind::NotAllowed(_) => {
            Error::invalid("bad pattern: a match cannot span lines").or_use(Remedy::Multiline)
        }
        _ if error.to_string().contains("size limit") => Error::invalid(format_args!(
            "the patterns are too large: they compile to more than {} MiB",
            COMPILED_BYTES >> 20
        )),
        _ => Error::invalid(format_args!("bad pattern: {}", error.to_string().lines().last().unwrap_or(""))),
    })
}

/// All non-overlapping matches in a line.
pub fn all_matches<'a>(matcher: &'a RegexMatcher, line: &'a [u8]) -> impl Iterator<Item = Range<usize>> + 'a {
    let mut from = 0;
    let mut last_end = None;
    std::iter::from_fn(move || {
        while from <= line.len() {
            let found = matcher.find_at(line, from).ok()??;
            from = found.end() + usize::from(found.is_empty());
            if last_end.replace(found.end()) != Some(found.end()) {
                return Some(found.start()..found.end());
            }
        }
        None
    })
}

/// Converts a pattern to the source of a regular expression, escaping it if it is a fixed string.
fn source(pattern: &[u8], fixed: bool) -> Result<String> {
    if !fixed {
        return String::from_utf8(pattern.to_vec()).map_err(|_| {
            let advice = r"it is not UTF-8; write such a byte as (?-u:\xFF), or search for a fixed string";
            Error::invalid(format_args!("bad pattern '{}': {advice}", Escaped(pattern)))
        });
    }
    let mut source = String::new();
    for chunk in pattern.utf8_chunks() {
        regex_syntax::escape_into(chunk.valid(), &mut source);
        for byte in chunk.invalid() {
            write!(source, r"(?-u:\x{byte:02x})").expect("a string takes any text");
        }
    }
    Ok(source)
}

fn syntax(source: &str, error: &regex_syntax::Error) -> Error {
    let (cause, span) = match error {
        regex_syntax::Error::Parse(error) => (error.kind().to_string(), error.span()),
        regex_syntax::Error::Translate(error) => (error.kind().to_string(), error.span()),
        _ => return Error::invalid(format_args!("bad pattern '{}'", Escaped(source.as_bytes()))),
    };
    let shown: String = source.chars().take(200).map(|c| if c.is_control() { '?' } else { c }).collect();
    Error::invalid(format_args!("bad pattern '{shown}': {cause}, at character {}", span.start.column))
}
