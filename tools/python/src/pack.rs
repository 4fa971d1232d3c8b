//! Packing, whole or in parts. Each call returns its warnings.

use std::cell::RefCell;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use pyo3::prelude::*;
use vfar::bindings::{self, Part, Piece};
use vfar::{MergeOptions, PackOptions, Writer};

use crate::calls::{call, call_long, message};

#[derive(FromPyObject)]
pub struct Job {
    directory: PathBuf,
    inputs: Vec<PathBuf>,
    level: Option<u32>,
    threads: Option<usize>,
    memory: Option<u64>,
    block_size: Option<u64>,
    exclude: Vec<OsString>,
    latest_time: Option<i64>,
    dictionary: Option<PathBuf>,
    dereference: bool,
    force: bool,
    index: bool,
    decompress: bool,
}

impl Job {
    pub fn options(&self) -> PackOptions {
        let mut options = PackOptions::default();
        options.level = self.level.unwrap_or(options.level);
        options.threads = self.threads.unwrap_or(0);
        options.memory = self.memory;
        options.block_size = self.block_size;
        options.exclude = self.exclude.clone();
        options.latest_time = self.latest_time;
        options.dictionary = self.dictionary.clone();
        options.dereference = self.dereference;
        options.overwrite = self.force;
        options.index = self.index;
        options.decompress = self.decompress;
        options
    }

    fn write(
        &self,
        py: Python,
        output: &Path,
        fill: impl FnOnce(&mut Writer) -> vfar::Result<()> + Send,
    ) -> PyResult<Vec<String>> {
        call_long(py, |progress| {
            let (warnings, mut options) = (RefCell::new(Vec::new()), self.options());
            options.progress = progress.clone();
            let mut writer = Writer::create(output, &options)?;
            bindings::on_warning(&mut writer, |warning| warnings.borrow_mut().push(message(warning)));
            fill(&mut writer)?;
            writer.finish()?;
            Ok(warnings.into_inner())
        })
    }
}

/// A [`Part`] as a value that pickles: its names, whether they stay links, and the rest of a piece.
type PlainPart = (Vec<OsString>, bool, Option<(u64, u64, i128)>);

#[pyfunction]
pub fn pack(py: Python, output: PathBuf, job: Job) -> PyResult<Vec<String>> {
    job.write(py, &output, |writer| writer.add_tree(&job.directory, &job.inputs))
}

/// What cannot be read is reported when it is packed, so this has no warnings.
#[pyfunction]
pub fn train(py: Python, output: PathBuf, job: Job) -> PyResult<()> {
    let job = Job { index: false, ..job };
    job.write(py, &output, |writer| writer.train(&job.directory, &job.inputs)).map(drop)
}

#[pyfunction]
pub fn plan(
    py: Python,
    output: PathBuf,
    job: Job,
    least: u64,
    most: u64,
    parts: u64,
) -> PyResult<(Vec<PlainPart>, Vec<String>)> {
    let size = |total: u64| total.div_ceil(parts.max(1)).clamp(least, most);
    let (parts, warnings) =
        call(py, || bindings::plan(&output, &job.directory, &job.inputs, &job.options(), size))?;
    let plain = |part| match part {
        Part::Entries(names) => (names, false, None),
        Part::Links(names) => (names, true, None),
        Part::Piece(Piece { name, range, modified }) => {
            (vec![name], false, Some((range.start, range.end, modified)))
        }
    };
    Ok((parts.into_iter().map(plain).collect(), warnings.iter().map(message).collect()))
}

#[pyfunction]
pub fn pack_part(py: Python, output: PathBuf, job: Job, part: PlainPart) -> PyResult<Vec<String>> {
    let part = match part {
        (mut names, _, Some((start, end, modified))) => {
            Part::Piece(Piece { name: names.pop().unwrap_or_default(), range: start..end, modified })
        }
        (names, false, None) => Part::Entries(names),
        (names, true, None) => Part::Links(names),
    };
    job.write(py, &output, |writer| bindings::add_part(writer, &job.directory, &part))
}

/// Says whether all of the text could be read.
#[pyfunction]
pub fn index(py: Python, path: PathBuf, job: Job) -> PyResult<bool> {
    call_long(py, |progress| {
        let mut options = job.options();
        options.progress = progress.clone();
        vfar::index(path, &options).map(|summary| summary.warnings == 0)
    })
}

/// Says whether the result has the owner and permissions of any file that it replaces.
#[pyfunction]
pub fn merge(py: Python, output: PathBuf, parts: Vec<PathBuf>, force: bool) -> PyResult<bool> {
    let mut options = MergeOptions::default();
    (options.join, options.overwrite) = (true, force);
    call_long(py, |progress| {
        options.progress = progress.clone();
        vfar::merge(output, &parts, &options).map(|summary| summary.warnings == 0)
    })
}
