//! Helpers for the commands that write an archive: their flags, opening the output, and the summary line.

use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use indicatif::HumanBytes;
use rustix::fs::OFlags;

use super::allocator;
use super::bar::Bar;
use super::common::{self, Status, Stdout, is_dash, size};
use super::signals;
use crate::error::{Error, Escaped, Result};
use crate::write::output::file::Output;
use crate::{Codec, Outer, PackOptions, PackSummary, Writer};

/// Below this `--memory` limit, the freed memory that the allocator keeps for each thread could exceed it.
const TIGHT_MEMORY: u64 = 256 << 20;

/// The flags that limit the threads and memory used for compression.
#[derive(clap::Args)]
pub struct ResourceFlags {
    /// How many threads to use [default: all cores]
    #[arg(short = 'j', long, value_name = "N")]
    threads: Option<usize>,
    /// Use at most this much memory [default: 768M]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<u64>,
}

impl ResourceFlags {
    /// Returns the default options with these limits, and with progress shown on `bar`. For a low memory
    /// limit, this also tunes the allocator.
    pub fn options(&self, bar: &Bar) -> PackOptions {
        if self.memory.is_some_and(|bytes| bytes < TIGHT_MEMORY) {
            allocator::unmap_large_blocks_when_freed();
        }
        PackOptions {
            threads: self.threads.unwrap_or(0),
            memory: self.memory,
            progress: bar.progress.clone(),
            ..PackOptions::default()
        }
    }
}

/// The flags that `pack` and `train` have in common: where the inputs are, and how they are compressed.
#[derive(clap::Args)]
pub struct PackFlags {
    /// Resolve the inputs relative to this directory
    #[arg(short = 'C', long, value_name = "DIR", default_value = ".", hide_default_value = true)]
    pub directory: PathBuf,
    /// Also read inputs from this file, one path per line; - is standard input
    #[arg(short = 'T', long, value_name = "LIST")]
    files_from: Option<PathBuf>,
    /// The paths in the list end in NUL, as in the output of `find -print0`
    #[arg(short = '0', long, requires = "files_from")]
    null: bool,
    /// Leave out paths that match at any depth, or only at the top if GLOB starts with ./; may be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<OsString>,
    /// Follow symbolic links, and store the files that they point to
    #[arg(long)]
    dereference: bool,
    /// Decompress gzip, zstd, xz and bzip2 files and drop their suffix; report files that stay compressed
    #[arg(long)]
    decompress: bool,
    /// The compression level, from 1 (fastest) to 9 (smallest)
    #[arg(short, long, value_name = "N", default_value_t = PackOptions::default().level)]
    level: u32,
    #[command(flatten)]
    resources: ResourceFlags,
    /// The uncompressed size of a block, up to 128M
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Advanced compression options")]
    block_size: Option<u64>,
    /// The width of a codeword in bits, up to 22; with the repair codec, the maximum width
    #[arg(long, value_name = "W", help_heading = "Advanced compression options")]
    codeword_bits: Option<u32>,
    /// The fraction of the codewords that is reserved for shared rules, from 0 to 1
    #[arg(
        long,
        value_name = "S",
        allow_negative_numbers = true,
        help_heading = "Advanced compression options"
    )]
    shared_share: Option<f64>,
    /// The algorithm that builds the dictionary; repair is Re-Pair
    #[arg(long, default_value = "repair", value_parser = Codec::ALL.map(Codec::name), help_heading = "Advanced compression options")]
    codec: String,
    /// The number of rounds that replace rarely used phrases with better ones
    #[arg(long, value_name = "N", help_heading = "Advanced compression options")]
    refine: Option<u32>,
    /// Entropy-code the codewords; the archive is smaller, but every read decodes a whole block
    #[arg(long, value_name = "CODER", value_parser = ["range"], help_heading = "Advanced compression options")]
    outer: Option<String>,
}

impl PackFlags {
    /// Collects the paths in `inputs` and in the `--files-from` list, and also returns whether `inputs`
    /// includes standard input. `others` are further arguments that may be `-`, which is allowed only once.
    pub fn gather(&self, mut inputs: Vec<PathBuf>, others: &[PathBuf]) -> Result<(Vec<PathBuf>, bool)> {
        if inputs.iter().chain(others).chain(&self.files_from).filter(|path| is_dash(path)).count() > 1 {
            return Err(Error::invalid("standard input can be read only once"));
        }
        let stdin = inputs.extract_if(.., |input| is_dash(input)).count() > 0;
        if let Some(list) = &self.files_from {
            let exists =
                |name: &[u8]| self.directory.join(OsStr::from_bytes(name)).symlink_metadata().is_ok();
            inputs.extend(common::read_list(list, self.null)?.paths(exists)?);
        }
        Ok((inputs, stdin))
    }

    /// Tells a writer the sizes of the tars and of standard input, for its progress total. Fails if one of
    /// them, or the `--files-from` list, is the writer's output.
    pub fn announce(&self, tars: &[PathBuf], stdin: bool, writer: &mut Writer) -> Result<()> {
        let name = |path: &Path| {
            if is_dash(path) { "standard input".to_owned() } else { Escaped::path(path).to_string() }
        };
        if let Some(list) = &self.files_from
            && let Some(meta) = common::metadata(list)
        {
            writer.refuse_if_output(&meta, &name(list))?;
        }
        for stream in tars.iter().map(PathBuf::as_path).chain(stdin.then_some(Path::new("-"))) {
            writer.announce_input(common::metadata(stream).as_ref(), &name(stream))?;
        }
        Ok(())
    }

    /// Returns the library's options for these flags and `SOURCE_DATE_EPOCH`, with progress shown on `bar`.
    pub fn options(&self, bar: &Bar) -> Result<PackOptions> {
        let epoch = std::env::var_os("SOURCE_DATE_EPOCH").filter(|value| !value.is_empty()).map(|value| {
            let seconds = value.to_str().and_then(|text| text.trim().parse().ok());
            seconds.ok_or_else(|| {
                Error::invalid(format_args!("SOURCE_DATE_EPOCH is {value:?}, not a number of seconds"))
            })
        });
        Ok(PackOptions {
            level: self.level,
            block_size: self.block_size,
            codeword_bits: self.codeword_bits,
            shared_share: self.shared_share,
            codec: self.codec.parse()?,
            refine: self.refine,
            outer: self.outer.as_ref().map(|_| Outer::Range),
            exclude: self.exclude.clone(),
            dereference: self.dereference,
            decompress: self.decompress,
            latest_time: epoch.transpose()?,
            ..self.resources.options(bar)
        })
    }
}

/// Fails if an archive that is to be changed in place is given as `-`.
pub fn refuse_dash(path: &Path) -> Result<()> {
    if is_dash(path) {
        return Err(Error::invalid(
            "this command changes an archive in place, so it needs a file name and not -",
        ));
    }
    Ok(())
}

/// Opens the archive that `-o` names. Standard output is refused if it appends to a file that is not empty.
pub fn archive_output(path: &Path, force: bool) -> Result<Output<'static>> {
    let appends = rustix::fs::fcntl_getfl(io::stdout()).is_ok_and(|flags| flags.contains(OFlags::APPEND));
    if is_dash(path) && appends && rustix::fs::fstat(io::stdout()).is_ok_and(|file| file.st_size > 0) {
        let cause = "the file is not empty, and an archive must start at the start of its file; `vfar pack --append` adds to one";
        return Err(Error::invalid(cause).in_part("standard output"));
    }
    output(path, force)
}

/// Opens a file to write, or standard output for `-`. A file that will be replaced is locked first.
pub fn output(path: &Path, force: bool) -> Result<Output<'static>> {
    if is_dash(path) {
        if io::stdout().is_terminal() && !force {
            return Err(Error::invalid("standard output is a terminal; redirect it, or name a file"));
        }
        return Output::open(Stdout::new()?.into_file(), "standard output");
    }
    remove_on_signal(Output::create(path, force)?)
}

/// Arranges for the output's temporary file to be removed if a signal ends the program.
pub fn remove_on_signal(output: Output<'static>) -> Result<Output<'static>> {
    if let Some(temporary) = output.temporary_path().map(Path::to_owned) {
        signals::handle(signals::catch()?, move |signal| {
            let _ = std::fs::remove_file(&temporary);
            signals::terminate_with(signal);
        })?;
    }
    Ok(output)
}

/// Returns the exit status of a command that has written an archive.
pub fn status(summary: &PackSummary) -> Status {
    if summary.warnings > 0 { Status::Incomplete } else { Status::Done }
}

/// Formats the line that ends a run which wrote a new archive.
pub fn describe(verb: &str, summary: &PackSummary, started: Instant) -> String {
    let &PackSummary { files, input_bytes, archive_bytes, .. } = summary;
    let input = HumanBytes(input_bytes);
    let archive = HumanBytes(archive_bytes);
    let result = match input_bytes {
        0 => format!("into {archive}"),
        _ => format!("into {archive} ({:.1}%)", archive_bytes as f64 * 100.0 / input_bytes as f64),
    };
    format!("{verb} {}, {input}, {result} in {:.2} s", common::files(files), started.elapsed().as_secs_f64())
}

/// Formats the line that ends an append.
pub fn describe_append(summary: &PackSummary, started: Instant) -> String {
    format!(
        "added {}, replaced {} and found {} unchanged; read {} in {:.2} s; the archive is now {}",
        common::files(summary.added),
        summary.replaced,
        summary.unchanged,
        HumanBytes(summary.input_bytes),
        started.elapsed().as_secs_f64(),
        HumanBytes(summary.archive_bytes),
    )
}
