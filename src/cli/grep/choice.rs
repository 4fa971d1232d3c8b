//! Filters the files of a search by `-g`, `-t` and `-T`.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ignore::types::{Types, TypesBuilder};

use crate::error::{Error, Result};
use crate::read::Archive;
use crate::read::select::Selection;

#[derive(clap::Args)]
pub struct Filters {
    /// Search only paths that match this glob at any depth; a leading ! excludes them instead; later globs
    /// take precedence
    #[arg(short, long)]
    glob: Vec<OsString>,
    /// Search only files of this type, such as c or json; may be repeated
    #[arg(short = 't', long = "type", value_name = "TYPE")]
    types: Vec<String>,
    /// Leave out files of this type; may be repeated
    #[arg(short = 'T', long, value_name = "TYPE")]
    type_not: Vec<String>,
    /// Define a type, or add to one
    #[arg(long, value_name = "TYPE:GLOB")]
    type_add: Vec<String>,
    /// Print the types and their globs
    #[arg(long)]
    pub type_list: bool,
}

impl Filters {
    fn types(&self) -> Result<Types> {
        let mut builder = TypesBuilder::new();
        if self.type_list || !self.types.is_empty() || !self.type_not.is_empty() {
            builder.add_defaults();
        }
        for definition in &self.type_add {
            builder.add_def(definition).map_err(Error::invalid)?;
        }
        for name in &self.types {
            builder.select(name);
        }
        for name in &self.type_not {
            builder.negate(name);
        }
        builder.build().map_err(Error::invalid)
    }

    pub fn list_types(&self, out: &mut impl Write) -> Result<()> {
        for definition in self.types()?.definitions() {
            writeln!(out, "{}: {}", definition.name(), definition.globs().join(", "))?;
        }
        Ok(out.flush()?)
    }

    pub fn choice(&self, archive: &Archive) -> Result<FileFilter> {
        let given = self.glob.iter().map(|glob| glob.as_bytes());
        let (globs, excludes): (Vec<&OsStr>, Vec<bool>) = given
            .map(|glob| (OsStr::from_bytes(glob.strip_prefix(b"!").unwrap_or(glob)), glob.starts_with(b"!")))
            .filter(|(glob, _)| !glob.is_empty())
            .unzip();
        Ok(FileFilter { globs: Selection::anywhere_in(archive, &globs)?, excludes, types: self.types()? })
    }
}

pub struct FileFilter {
    globs: Selection,
    /// For each glob, whether it excludes the paths that it matches.
    excludes: Vec<bool>,
    types: Types,
}

impl FileFilter {
    /// Whether a file is searched. As in ripgrep, globs take precedence over types, and a type never excludes
    /// a file that was named on the command line.
    pub fn includes(&self, path: &Path, is_named: impl FnOnce() -> bool) -> bool {
        if !self.globs.is_empty() {
            let deciding: Vec<usize> = self.globs.last_matches(path.as_os_str().as_bytes(), false).collect();
            if !deciding.is_empty() || self.excludes.contains(&false) {
                return !deciding.is_empty() && deciding.iter().all(|&glob| !self.excludes[glob]);
            }
        }
        !self.types.matched(path, false).is_ignore() || is_named()
    }
}
