//! Choosing entries by glob, the same way for every command.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use crate::error::{Error, ErrorKind, Escaped, Result};

/// A set of globs. A path is chosen if it or one of its folders matches one, or equals it byte for
/// byte. As in tar, `*` also matches `/`. No globs choose everything.
pub struct Selection {
    patterns: Vec<Vec<u8>>,
    globs: GlobSet,
    /// The pattern behind each glob.
    owners: Vec<usize>,
    used: Vec<AtomicBool>,
}

impl Selection {
    pub fn everything() -> Selection {
        Selection::new(&[""; 0]).expect("there is no glob to be wrong")
    }

    /// Globs that match from the archive's root.
    pub fn new(patterns: &[impl AsRef<OsStr>]) -> Result<Selection> {
        Selection::build(patterns, &[""])
    }

    /// Globs that also match from any folder down, as tar's `--exclude` does.
    pub fn anywhere(patterns: &[impl AsRef<OsStr>]) -> Result<Selection> {
        Selection::build(patterns, &["", "*/"])
    }

    fn build(given: &[impl AsRef<OsStr>], prefixes: &[&str]) -> Result<Selection> {
        let (mut patterns, mut globs, mut owners) = (Vec::new(), GlobSetBuilder::new(), Vec::new());
        for pattern in given {
            let parts = pattern.as_ref().as_bytes().split(|&byte| byte == b'/');
            let pattern = parts.filter(|part| !matches!(*part, b"" | b".")).collect::<Vec<_>>().join(&b'/');
            // A pattern that is not UTF-8 can still name a path exactly.
            for (prefix, text) in
                prefixes.iter().filter_map(|prefix| Some((prefix, str::from_utf8(&pattern).ok()?)))
            {
                let glob = GlobBuilder::new(&format!("{prefix}{text}")).allow_unclosed_class(true).build();
                globs.add(glob.map_err(|error| {
                    Error::invalid(format_args!("bad glob {}: {}", Escaped(&pattern), error.kind()))
                })?);
                owners.push(patterns.len());
            }
            patterns.push(pattern);
        }
        let used = patterns.iter().map(|_| AtomicBool::new(false)).collect();
        Ok(Selection { patterns, globs: globs.build().map_err(Error::invalid)?, owners, used })
    }

    pub fn is_everything(&self) -> bool {
        self.patterns.is_empty()
    }

    /// For a set of exclusions, where no globs leave nothing out.
    pub fn excludes(&self, path: &[u8]) -> bool {
        !self.is_everything() && self.contains(path)
    }

    pub fn contains(&self, path: &[u8]) -> bool {
        let mut chosen = self.is_everything();
        if chosen {
            return true;
        }
        for end in [0].into_iter().chain(memchr::memchr_iter(b'/', path)).chain([path.len()]) {
            let folder = &path[..end];
            let exact = (0..self.patterns.len()).filter(|&i| self.patterns[i] == folder);
            let globs =
                if end == 0 { Vec::new() } else { self.globs.matches(Path::new(OsStr::from_bytes(folder))) };
            for pattern in exact.chain(globs.into_iter().map(|glob| self.owners[glob])) {
                self.used[pattern].store(true, Ordering::Relaxed);
                chosen = true;
            }
        }
        chosen
    }

    /// An error for each pattern that has chosen nothing so far in `archive`.
    pub fn unused(&self, archive: &str) -> impl Iterator<Item = Error> {
        let patterns = self.patterns.iter().zip(&self.used);
        let unused = patterns.filter(|(pattern, used)| !pattern.is_empty() && !used.load(Ordering::Relaxed));
        unused.map(move |(pattern, _)| {
            Error::new(ErrorKind::NotFound, "nothing matches").within(Escaped(pattern)).within(archive)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_brings_its_contents_and_odd_names_match_themselves() {
        let selection = Selection::new(&["./src/", "*.md", "a[1]", "none"]).unwrap();
        for path in ["src", "src/a/b.rs", "doc/x.md", "a[1]", "a1"] {
            assert!(selection.contains(path.as_bytes()), "{path}");
        }
        assert!(!selection.contains(b"lib/src") && !selection.contains(b"srcs"));
        assert_eq!(
            selection.unused("a").map(|error| error.to_string()).collect::<Vec<_>>(),
            ["a: none: nothing matches"]
        );
        assert!(Selection::anywhere(&["src"]).unwrap().contains(b"lib/src/a"));
    }
}
