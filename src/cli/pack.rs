use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::Instant;

use indicatif::HumanBytes;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::common::{self, Status, Stdout, is_dash, say, size};
use super::files_from;
use crate::error::{Error, Escaped, Result, Within};
use crate::pack::output::{Output, identity};
use crate::{Codec, Kind, Metadata, Outer, PackOptions, PackSummary, Writer};

/// Pack files, folders or standard input into an archive
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  vfar pack -o corpus.vfa -C corpus .\n  producer | vfar pack -o logs.vfa --name today.log -\n  vfar pack -o linux.vfa --tar linux.tar.xz"
)]
pub struct Args {
    /// Files and folders to pack, or - for standard input
    #[arg(value_name = "INPUT", required_unless_present_any = ["tar", "files_from"])]
    inputs: Vec<PathBuf>,
    /// The archive to write, or - for standard output
    #[arg(short, long, value_name = "ARCHIVE")]
    output: PathBuf,
    #[command(flatten)]
    sources: Sources,
    /// Pack the members of this tar, or of - for standard input; it may be compressed
    #[arg(long, value_name = "TAR")]
    tar: Vec<PathBuf>,
    /// The name to store standard input under
    #[arg(long)]
    name: Option<PathBuf>,
    /// Replace an existing archive
    #[arg(short, long)]
    force: bool,
    /// Add to an existing archive; files of the same path are replaced
    #[arg(long)]
    append: bool,
    /// Use the dictionary that `vfar train` wrote, or that of another archive
    #[arg(long, value_name = "FILE")]
    dict: Option<PathBuf>,
    /// Print nothing but warnings and errors
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    tuning: Tuning,
}

/// Where `pack` and `train` find their inputs.
#[derive(clap::Args)]
pub struct Sources {
    /// Take the inputs from this folder
    #[arg(short = 'C', long, value_name = "DIR", default_value = ".", hide_default_value = true)]
    pub directory: PathBuf,
    /// Also take the inputs listed in this file, one a line; - is standard input
    #[arg(short = 'T', long, value_name = "LIST")]
    files_from: Option<PathBuf>,
    /// The list's paths end in NUL, as those of `find -print0` do
    #[arg(short = '0', long, requires = "files_from")]
    null: bool,
}

impl Sources {
    /// The paths among `inputs` and in the list, and whether `inputs` has standard input.
    /// `others` may name standard input too.
    pub fn gather(&self, mut inputs: Vec<PathBuf>, others: &[PathBuf]) -> Result<(Vec<PathBuf>, bool)> {
        if inputs.iter().chain(others).chain(&self.files_from).filter(|path| is_dash(path)).count() > 1 {
            return Err(Error::invalid("standard input can be read only once"));
        }
        let stdin = inputs.extract_if(.., |input| is_dash(input)).count() > 0;
        if let Some(list) = &self.files_from {
            inputs.extend(files_from::read(list, self.null, &self.directory)?);
        }
        Ok((inputs, stdin))
    }
}

/// The options that shape a dictionary and its blocks.
#[derive(clap::Args)]
pub struct Tuning {
    /// Leave out paths that match; may be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<OsString>,
    /// Take the text of .gz, .zst, .xz and .bz2 files, and drop their suffix
    #[arg(long)]
    decompress: bool,
    /// From 1 (fastest) to 9 (smallest)
    #[arg(short, long, value_name = "N", default_value_t = PackOptions::default().level)]
    level: u32,
    /// How many threads to use [default: all cores]
    #[arg(short = 'j', long, value_name = "N")]
    threads: Option<usize>,
    /// Keep within this much memory [default: 768M]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<u64>,
    /// The text in a block, up to 128M
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Coding")]
    block_size: Option<u64>,
    /// The bits in a codeword, up to 22; for repair, the most
    #[arg(long, value_name = "W", help_heading = "Coding")]
    codeword_bits: Option<u32>,
    /// The share of the codewords that goes to shared rules, from 0 to 1
    #[arg(long, value_name = "S", allow_negative_numbers = true, help_heading = "Coding")]
    shared_share: Option<f64>,
    /// How the dictionary is made
    #[arg(long, default_value = "repair", value_parser = Codec::ALL.map(Codec::name), help_heading = "Coding")]
    codec: String,
    /// Rounds that swap little-used phrases for better ones
    #[arg(long, value_name = "N", help_heading = "Coding")]
    refine: Option<u32>,
    /// Code the codewords again: smaller, but a read decodes a whole block
    #[arg(long, value_name = "CODER", value_parser = ["range"], help_heading = "Coding")]
    outer: Option<String>,
}

impl Tuning {
    pub fn options(self) -> Result<PackOptions> {
        let epoch = std::env::var_os("SOURCE_DATE_EPOCH").filter(|value| !value.is_empty()).map(|value| {
            let seconds = value.to_str().and_then(|text| text.trim().parse().ok());
            seconds.ok_or_else(|| {
                Error::invalid(format_args!("SOURCE_DATE_EPOCH is {value:?}, not a number of seconds"))
            })
        });
        Ok(PackOptions {
            level: self.level,
            threads: self.threads.unwrap_or(0),
            memory: self.memory,
            block_size: self.block_size,
            codeword_bits: self.codeword_bits,
            shared_share: self.shared_share,
            codec: self.codec.parse()?,
            refine: self.refine,
            outer: self.outer.map(|_| Outer::Range),
            exclude: self.exclude,
            decompress: self.decompress,
            latest_time: epoch.transpose()?,
            ..PackOptions::default()
        })
    }
}

/// The output that `-o` names. A signal that ends the program removes its temporary file.
pub fn output(path: &Path, force: bool) -> Result<Output<'static>> {
    if is_dash(path) {
        if io::stdout().is_terminal() && !force {
            return Err(Error::invalid("standard output is a terminal; redirect it, or name a file"));
        }
        let file = Stdout::new()?.into_file();
        let own_files = file.metadata().iter().filter(|meta| meta.is_file()).map(identity).collect();
        let mut output = Output::stream(file, "standard output");
        output.own_files = own_files;
        return Ok(output);
    }
    let output = Output::create(path, force)?;
    if let Some(temporary) = output.temporary_path().map(Path::to_owned) {
        let mut signals = signal_hook::iterator::Signals::new(
            [SIGINT, SIGTERM, SIGHUP].into_iter().filter(|&s| !is_ignored(s)),
        )?;
        std::thread::spawn(move || {
            if let Some(signal) = signals.forever().next() {
                let _ = std::fs::remove_file(temporary);
                let _ = signal_hook::low_level::emulate_default_handler(signal);
            }
        });
    }
    Ok(output)
}

/// Under `nohup`, a hang-up must go on being ignored.
pub fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only reads.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}

pub fn run(args: Args) -> Result<Status> {
    let started = Instant::now();
    let options = PackOptions { dictionary: args.dict, ..args.tuning.options()? };
    let (paths, stdin) = args.sources.gather(args.inputs, &args.tar)?;
    match (stdin, &args.name) {
        (false, Some(_)) => return Err(Error::invalid("--name names standard input; give - as an input")),
        (true, None) => return Err(Error::invalid("standard input needs a name; give one with --name")),
        _ => {}
    }
    let mut writer = match args.append {
        true if is_dash(&args.output) => {
            return Err(Error::invalid("--append needs a file, not standard output"));
        }
        true => Writer::append(&args.output, &options)?,
        false => Writer::to(output(&args.output, args.force)?, &options)?,
    };

    let bar = if args.quiet { indicatif::ProgressBar::hidden() } else { common::progress("packing", None) };
    let (progress_bar, warning_bar, notice_bar) = (bar.clone(), bar.clone(), bar.clone());
    writer.progress = Box::new(move |done, total| match total {
        Some(_) => common::set_total(&progress_bar, total),
        None => progress_bar.set_position(done),
    });
    writer.on_warning(move |warning| warning_bar.suspend(|| say(warning)));
    writer.on_notice = Box::new(move |notice| notice_bar.suspend(|| say(notice)));
    if !paths.is_empty() {
        writer.add_tree(&args.sources.directory, &paths)?;
    }
    drop(paths);
    for tar in &args.tar {
        if is_dash(tar) {
            writer.add_tar(io::stdin().lock(), "standard input")?;
        } else {
            let name = Escaped::path(tar).to_string();
            writer.add_tar_file(&File::open(tar).within(&name)?, &name)?;
        }
    }
    if let Some(name) = &args.name {
        // No clock is read, so that the same input gives the same archive.
        let mut meta = Metadata::new(Kind::File);
        meta.mtime.seconds = options.latest_time.unwrap_or(0);
        (meta.uid, meta.gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
        writer.add_maybe_compressed(name, &meta, io::stdin().lock())?;
    }
    let summary = writer.finish()?;
    bar.finish_and_clear();
    if !args.quiet {
        say(describe(if args.append { "added" } else { "packed" }, &summary, args.append, started));
    }
    Ok(if summary.warnings > 0 { Status::Incomplete } else { Status::Done })
}

/// The line that ends a run.
pub fn describe(verb: &str, summary: &PackSummary, appended: bool, started: Instant) -> String {
    let &PackSummary { files, input_bytes, archive_bytes, .. } = summary;
    let (input, archive) = (HumanBytes(input_bytes), HumanBytes(archive_bytes));
    let result = match input_bytes {
        _ if appended => format!("to an archive now of {archive}"),
        0 => format!("into {archive}"),
        _ => format!("into {archive} ({:.1}%)", archive_bytes as f64 * 100.0 / input_bytes as f64),
    };
    let plural = if files == 1 { "" } else { "s" };
    format!("{verb} {files} file{plural}, {input}, {result} in {:.2} s", started.elapsed().as_secs_f64())
}
