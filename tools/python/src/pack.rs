//! The native functions behind `vfar.pack`, `vfar.index` and `vfar.dask.pack`. They return their warnings,
//! which the Python code then issues.

use std::cell::RefCell;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use pyo3::prelude::*;
use vfar::bindings::{self, FileRange, Part};
use vfar::{MergeOptions, PackOptions, Writer};

use crate::calls::{call, call_long, message};

/// The fields of Python's `_pack.Job`.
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

    /// Creates an archive, lets `fill` add its entries, finishes it, and returns the warnings.
    fn write(
        &self,
        py: Python,
        output: &Path,
        fill: impl FnOnce(&mut Writer) -> vfar::Result<()> + Send,
    ) -> PyResult<Vec<String>> {
        call_long(py, |progress| {
            let warnings = RefCell::new(Vec::new());
            let mut options = self.options();
            options.progress = progress.clone();
            let mut writer = Writer::create(output, &options)?;
            bindings::on_warning(&mut writer, |warning| warnings.borrow_mut().push(message(warning)));
            fill(&mut writer)?;
            writer.finish()?;
            Ok(warnings.into_inner())
        })
    }
}

/// A [`Part`] as a tuple that can be pickled: its paths, whether they are stored as links, and for a range of
/// a file its start, its end and the file's modification time.
type PartTuple = (Vec<OsString>, bool, Option<(u64, u64, i128)>);

#[pyfunction]
pub fn pack(py: Python, output: PathBuf, job: Job) -> PyResult<Vec<String>> {
    job.write(py, &output, |writer| writer.add_tree(&job.directory, &job.inputs))
}

/// Trains a dictionary. It returns no warnings, because an unreadable input is reported when it is packed.
#[pyfunction]
pub fn train(py: Python, output: PathBuf, job: Job) -> PyResult<()> {
    let job = Job { index: false, ..job };
    job.write(py, &output, |writer| writer.train(&job.directory, &job.inputs)).map(drop)
}

/// Divides the inputs into about `parts` parts, each of `min_size` to `max_size` bytes.
#[pyfunction]
pub fn plan(
    py: Python,
    output: PathBuf,
    job: Job,
    min_size: u64,
    max_size: u64,
    parts: u64,
) -> PyResult<(Vec<PartTuple>, Vec<String>)> {
    let size = |total: u64| total.div_ceil(parts.max(1)).clamp(min_size, max_size);
    let (parts, warnings) =
        call(py, || bindings::plan(&output, &job.directory, &job.inputs, &job.options(), size))?;
    let to_tuple = |part| match part {
        Part::Entries(names) => (names, false, None),
        Part::Links(names) => (names, true, None),
        Part::FileRange(FileRange { name, range, modified }) => {
            (vec![name], false, Some((range.start, range.end, modified)))
        }
    };
    Ok((parts.into_iter().map(to_tuple).collect(), warnings.iter().map(message).collect()))
}

#[pyfunction]
pub fn pack_part(py: Python, output: PathBuf, job: Job, part: PartTuple) -> PyResult<Vec<String>> {
    let part = match part {
        (mut names, _, Some((start, end, modified))) => {
            Part::FileRange(FileRange { name: names.pop().unwrap_or_default(), range: start..end, modified })
        }
        (names, false, None) => Part::Entries(names),
        (names, true, None) => Part::Links(names),
    };
    job.write(py, &output, |writer| bindings::add_part(writer, &job.directory, &part))
}

/// Adds a search index. Returns `false` if some of the text is damaged and could not be indexed.
#[pyfunction]
pub fn index(py: Python, path: PathBuf, job: Job) -> PyResult<bool> {
    call_long(py, |progress| {
        let mut options = job.options();
        options.progress = progress.clone();
        vfar::index(path, &options).map(|summary| summary.warnings == 0)
    })
}

/// Merges the parts. Returns `false` if the result could not be given the owner and permissions of the file
/// that it replaces.
#[pyfunction]
pub fn merge(py: Python, output: PathBuf, parts: Vec<PathBuf>, force: bool) -> PyResult<bool> {
    let mut options = MergeOptions::default();
    options.join = true;
    options.overwrite = force;
    call_long(py, |progress| {
        options.progress = progress.clone();
        vfar::merge(output, &parts, &options).map(|summary| summary.warnings == 0)
    })
}
