//! Compiles patterns as ripgrep does.

use std::fmt::Write;
use std::ops::Range;

use grep_matcher::Matcher;
use grep_regex::{RegexMatcher, RegexMatcherBuilder};
use regex_syntax::ParserBuilder;
use regex_syntax::hir::Hir;

use super::literals::Literals;
use super::options::GrepOptions;
use crate::error::{Error, Escaped, Result};

/// The most bytes in all patterns together. Parsing takes some hundred times as much memory.
pub const MAX_PATTERN_BYTES: usize = 2 << 20;
/// The limit on the compiled expression, which is ripgrep's.
const COMPILED_BYTES: usize = 100 << 20;
/// The limit on each thread's table of states.
const STATE_BYTES: usize = 16 << 20;

/// What a search looks for.
pub struct Pattern {
    pub matcher: RegexMatcher,
    pub literals: Option<Literals>,
}

impl Pattern {
    pub fn new(patterns: &[impl AsRef<[u8]>], options: &GrepOptions) -> Result<Pattern> {
        if patterns.iter().map(|pattern| pattern.as_ref().len() + 1).sum::<usize>() > MAX_PATTERN_BYTES {
            return Err(too_many_patterns());
        }
        let sources = patterns.iter().map(|pattern| source(pattern.as_ref(), options.fixed_strings));
        let sources = sources.collect::<Result<Vec<_>>>()?;
        // Each is parsed alone, so that an error names it, and none can close another's bracket.
        let mut parser = ParserBuilder::new();
        parser.utf8(false).multi_line(true).case_insensitive(options.ignore_case);
        let parse = |source: &String| parser.build().parse(source).map_err(|error| syntax(source, &error));
        let literals =
            Literals::required(&Hir::alternation(sources.iter().map(parse).collect::<Result<_>>()?));

        let mut builder = RegexMatcherBuilder::new();
        builder.multi_line(true).line_terminator(Some(b'\n'));
        builder.case_insensitive(options.ignore_case).word(options.word).whole_line(options.whole_line);
        builder.size_limit(COMPILED_BYTES).dfa_size_limit(STATE_BYTES);
        let plain: Option<Vec<&str>> =
            patterns.iter().map(|text| str::from_utf8(text.as_ref()).ok()).collect();
        let matcher = match plain {
            _ if patterns.is_empty() => builder.build(r"[^\s\S]"),
            Some(plain) => builder.fixed_strings(options.fixed_strings).build_many(&plain),
            None => builder.build_many(&sources),
        };
        let matcher = matcher.map_err(|error| match error.kind() {
            grep_regex::ErrorKind::NotAllowed(_) => Error::invalid("bad pattern: a match cannot span lines"),
            _ if error.to_string().contains("size limit") => Error::invalid(format_args!(
                "the patterns are too large: they compile to more than {} MiB",
                COMPILED_BYTES >> 20
            )),
            _ => Error::invalid(format_args!(
                "bad pattern: {}",
                error.to_string().lines().last().unwrap_or("")
            )),
        })?;
        Ok(Pattern { matcher, literals })
    }
}

/// The matches in one line, which must come without its newline.
pub fn matches_in<'a>(matcher: &'a RegexMatcher, line: &'a [u8]) -> impl Iterator<Item = Range<usize>> + 'a {
    let (mut from, mut last_end) = (0, None);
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

pub fn too_many_patterns() -> Error {
    Error::invalid(format_args!(
        "the patterns are too large: the limit is {} MiB in all",
        MAX_PATTERN_BYTES >> 20
    ))
}

/// A pattern as a regular expression.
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
