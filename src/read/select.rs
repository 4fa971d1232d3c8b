//! Selects entries by name or by glob, in the same way for every command.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use hashbrown::HashMap;
use memchr::{memchr_iter, memrchr_iter};

use super::archive::Archive;
use crate::error::{Error, ErrorKind, Escaped, Result};
use crate::meta::Kind;

struct Pattern {
    /// Without empty components and `.`.
    text: Vec<u8>,
    /// Whether it matches only from the root. Otherwise it matches at any depth.
    anchored: bool,
    /// Whether it ended in a slash.
    directories_only: bool,
    /// Whether an entry has exactly this name. It is then taken literally, and not as a glob.
    is_name: AtomicBool,
    used: AtomicBool,
    used_as_glob: AtomicBool,
}

impl Pattern {
    fn new(given: &[u8], anchored: bool) -> Pattern {
        let parts = given.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b"."));
        // An input is stored without its leading `..`, but users write an exclusion the way they wrote the
        // input.
        let mut parts: Vec<&[u8]> = parts.collect();
        if !anchored && let Some(first) = parts.iter().position(|&part| part != b"..") {
            parts.drain(..first);
        }
        let is_from_top = [&b"/"[..], b"./", b"../"].iter().any(|start| given.starts_with(start));
        Pattern {
            text: parts.join(&b'/'),
            anchored: anchored || parts.is_empty() || is_from_top,
            directories_only: given.ends_with(b"/"),
            is_name: AtomicBool::new(false),
            used: AtomicBool::new(parts.is_empty()),
            used_as_glob: AtomicBool::new(false),
        }
    }

    fn unused(&self, archive: &str) -> Option<Error> {
        let error =
            || Error::new(ErrorKind::NotFound, "nothing matches").within(Escaped(&self.text)).within(archive);
        (!self.used.load(Relaxed)).then(error)
    }

    /// A pattern that is not UTF-8 can only name a path exactly.
    fn glob(&self) -> Option<&str> {
        let is_glob = self.text.iter().any(|byte| b"*?[{}\\".contains(byte)) && !self.is_name.load(Relaxed);
        str::from_utf8(&self.text).ok().filter(|_| is_glob)
    }
}

/// A set of patterns. A path is selected if a pattern matches it or one of its ancestors. As in tar, `*` also
/// matches `/`. A pattern that is the name of an entry means only that name.
#[derive(Default)]
pub struct Selection {
    everything: bool,
    patterns: Vec<Pattern>,
    by_text: HashMap<Vec<u8>, Vec<usize>>,
    /// The most components in a pattern that is not anchored.
    reach: usize,
    globs: GlobSet,
    /// For each glob, the number of its pattern.
    owners: Vec<usize>,
}

impl Selection {
    pub fn everything() -> Selection {
        Selection { everything: true, ..Selection::default() }
    }

    /// Patterns that match from the root of `archive`. An empty list selects everything.
    pub fn among(archive: &Archive, given: &[impl AsRef<OsStr>]) -> Result<Selection> {
        if given.is_empty() {
            return Ok(Selection::everything());
        }
        let patterns: Vec<_> =
            given.iter().map(|given| Pattern::new(given.as_ref().as_bytes(), true)).collect();
        for pattern in patterns.iter().filter(|pattern| pattern.glob().is_some()) {
            pattern.is_name.store(archive.holds(&pattern.text), Relaxed);
        }
        Selection::new(patterns)
    }

    /// Patterns that match at any depth, like those of tar's `--exclude`, unless they start with `./`, `../`
    /// or `/`. A pattern stops being a glob once a path with exactly that name is passed to
    /// [`Selection::contains`].
    pub fn anywhere(given: &[impl AsRef<OsStr>]) -> Result<Selection> {
        let given = given.iter().map(|given| given.as_ref().as_bytes()).filter(|given| !given.is_empty());
        Selection::new(given.map(|given| Pattern::new(given, false)).collect())
    }

    fn new(patterns: Vec<Pattern>) -> Result<Selection> {
        let mut selection = Selection::default();
        let mut globs = GlobSetBuilder::new();
        for (number, pattern) in patterns.iter().enumerate() {
            selection.by_text.entry(pattern.text.clone()).or_default().push(number);
            if !pattern.anchored {
                selection.reach = selection.reach.max(memchr_iter(b'/', &pattern.text).count() + 1);
            }
            let Some(text) = pattern.glob() else { continue };
            for prefix in if pattern.anchored { &[""][..] } else { &["", "*/"] } {
                let glob = GlobBuilder::new(&format!("{prefix}{text}")).allow_unclosed_class(true).build();
                globs.add(glob.map_err(|error| {
                    Error::invalid(format_args!("bad glob {}: {}", Escaped(&pattern.text), error.kind()))
                })?);
                selection.owners.push(number);
            }
        }
        Ok(Selection { patterns, globs: globs.build().map_err(Error::invalid)?, ..selection })
    }

    /// Patterns that match at any depth, as in [`Selection::anywhere`]. Those that are exactly the name of an
    /// entry of `archive` are taken literally from the start.
    pub fn anywhere_in(archive: &Archive, given: &[impl AsRef<OsStr>]) -> Result<Selection> {
        let selection = Selection::anywhere(given)?;
        if selection.patterns.iter().any(|pattern| pattern.glob().is_some()) {
            for (path, entry) in archive.walk().flatten() {
                selection.note_names(path.as_os_str().as_bytes(), entry.kind() == Kind::Directory);
            }
        }
        Ok(selection)
    }

    /// The paths that the patterns stand for, if none of them is a glob.
    pub fn as_names(&self) -> Option<Vec<&[u8]>> {
        self.patterns.iter().map(|pattern| pattern.glob().is_none().then_some(&pattern.text[..])).collect()
    }

    /// The patterns that are not globs.
    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.patterns.iter().filter(|pattern| pattern.glob().is_none()).map(|pattern| &pattern.text[..])
    }

    pub fn is_everything(&self) -> bool {
        self.everything
    }

    pub fn is_empty(&self) -> bool {
        !self.everything && self.patterns.is_empty()
    }

    pub fn contains(&self, path: &[u8], is_directory: bool) -> bool {
        if self.patterns.is_empty() {
            return self.everything;
        }
        self.last_matches(path, is_directory).count() > 0
    }

    /// For the path and each of its ancestors, the number of the last pattern that matches it, if any does.
    pub fn last_matches(&self, path: &[u8], is_directory: bool) -> impl Iterator<Item = usize> {
        let ends = [0].into_iter().chain(memchr_iter(b'/', path)).chain([path.len()]);
        ends.filter_map(move |end| self.matches(&path[..end], is_directory || end < path.len()))
    }

    /// Marks as names the patterns that equal this path or its last components, and returns the last of them.
    fn note_names(&self, path: &[u8], is_directory: bool) -> Option<usize> {
        let mut matched = None;
        for start in memrchr_iter(b'/', path).take(self.reach).map(|slash| slash + 1).chain([0]) {
            for &number in self.by_text.get(&path[start..]).into_iter().flatten() {
                let pattern = &self.patterns[number];
                if (start == 0 || !pattern.anchored) && (is_directory || !pattern.directories_only) {
                    pattern.is_name.store(true, Relaxed);
                    pattern.used.store(true, Relaxed);
                    matched = matched.max(Some(number));
                }
            }
        }
        matched
    }

    fn matches(&self, path: &[u8], is_directory: bool) -> Option<usize> {
        let mut matched = self.note_names(path, is_directory);
        if path.is_empty() || self.globs.is_empty() {
            return matched;
        }
        for glob in self.globs.matches(Path::new(OsStr::from_bytes(path))) {
            let pattern = &self.patterns[self.owners[glob]];
            if !pattern.is_name.load(Relaxed) && (is_directory || !pattern.directories_only) {
                pattern.used_as_glob.store(true, Relaxed);
                pattern.used.store(true, Relaxed);
                matched = matched.max(Some(self.owners[glob]));
            }
        }
        matched
    }

    /// The patterns that have matched as globs since the last call, and then turned out to be names.
    pub fn take_misread(&self) -> Vec<&[u8]> {
        let misread =
            |pattern: &&Pattern| pattern.used_as_glob.swap(false, Relaxed) && pattern.is_name.load(Relaxed);
        self.patterns.iter().filter(misread).map(|pattern| &pattern.text[..]).collect()
    }

    pub fn has_chosen(&self, pattern: usize) -> bool {
        self.patterns[pattern].used.load(Relaxed)
    }

    /// An error for each pattern that has matched nothing so far. `archive` is the name for the message.
    pub fn unused(&self, archive: &str) -> impl Iterator<Item = Error> {
        self.patterns.iter().filter_map(move |pattern| pattern.unused(archive))
    }

    /// An error for each glob that has matched nothing so far. `archive` is the name for the message.
    pub fn unused_globs(&self, archive: &str) -> impl Iterator<Item = Error> {
        self.patterns
            .iter()
            .filter(|pattern| pattern.glob().is_some())
            .filter_map(move |pattern| pattern.unused(archive))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen<'a>(patterns: &[&str], files: &[&'a str]) -> Vec<&'a str> {
        let selection = Selection::anywhere(patterns).unwrap();
        files.iter().copied().filter(|path| selection.contains(path.as_bytes(), false)).collect()
    }

    #[test]
    fn a_pattern_matches_whole_components_at_any_depth_unless_it_is_anchored() {
        let files = ["build", "a/build/x", "a/builds", "b/a/build"];
        assert_eq!(chosen(&["build"], &files), ["build", "a/build/x", "b/a/build"]);
        assert_eq!(chosen(&["a/build"], &files), ["a/build/x", "b/a/build"]);
        assert_eq!(chosen(&["./build", "/a/b*s"], &files), ["build", "a/builds"]);
        assert_eq!(chosen(&["build/", "b*s/"], &files), ["a/build/x"]);
        assert_eq!(chosen(&["../../a/build"], &files), ["a/build/x"]);
        assert_eq!(chosen(&["", "..", "../.."], &files), [""; 0]);
    }

    #[test]
    fn a_pattern_stops_being_a_glob_once_it_is_met_as_a_name() {
        let selection = Selection::anywhere(&["a[1]"]).unwrap();
        let chosen = ["a1", "d/a[1]", "a1"].map(|path| selection.contains(path.as_bytes(), false));
        assert_eq!((chosen, selection.take_misread()), ([true, true, false], vec![&b"a[1]"[..]]));
        assert!(selection.take_misread().is_empty());
    }
}
