//! `vfar pack`: writes a new archive, or appends to one, from files, tars and standard input.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::bar::Bar;
use super::common::{Status, is_dash, open_input, say, seekable_archive};
use super::writing::{self, PackFlags};
use crate::error::{Error, Escaped, Result};
use crate::{Kind, Metadata, PackOptions, Writer};

/// Pack files, directories or standard input into an archive
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  vfar pack -o corpus.vfa -C corpus .\n  producer | vfar pack -o logs.vfa --name today.log -\n  vfar pack -o linux.vfa --tar linux.tar.xz"
)]
pub struct Args {
    /// Files and directories to pack, or - for standard input
    #[arg(value_name = "INPUT", required_unless_present_any = ["tar", "files_from"])]
    inputs: Vec<PathBuf>,
    /// The archive to write, or - for standard output
    #[arg(short, long, value_name = "ARCHIVE")]
    output: PathBuf,
    /// Pack the members of this tar, or of - for standard input; it may be compressed; may be repeated
    #[arg(long, value_name = "TAR")]
    tar: Vec<PathBuf>,
    /// Keep reading after a tar's end mark, for tars that were concatenated
    #[arg(long, requires = "tar")]
    ignore_zeros: bool,
    /// The name to store standard input under
    #[arg(long)]
    name: Option<PathBuf>,
    /// Replace an existing archive
    #[arg(short, long)]
    force: bool,
    /// Add to the archive, or create it; an input replaces the file that has the same path
    #[arg(long)]
    append: bool,
    /// Add a search index, which is about 1.5% of the input's size and lets grep skip most blocks
    #[arg(long)]
    index: bool,
    /// Use the dictionary that `vfar train` wrote, or that of another archive
    #[arg(long, value_name = "FILE")]
    dict: Option<PathBuf>,
    /// Print only warnings and errors
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    flags: PackFlags,
}

pub fn run(args: Args) -> Result<Status> {
    let started = Instant::now();
    let bar = Bar::new(args.quiet);
    let options = PackOptions {
        dictionary: args.dict.as_deref().map(seekable_archive).transpose()?.map(Path::to_owned),
        ignore_zeros: args.ignore_zeros,
        index: args.index,
        ..args.flags.options(&bar)?
    };
    let (paths, stdin) = args.flags.gather(args.inputs.clone(), &args.tar)?;
    match (stdin, &args.name) {
        (false, Some(_)) => return Err(Error::invalid("--name names standard input; give - as an input")),
        (true, None) => return Err(Error::invalid("standard input needs a name; give one with --name")),
        _ => {}
    }
    let mut writer = match args.append {
        true if is_dash(&args.output) => {
            return Err(Error::invalid("--append needs a file, not standard output"));
        }
        true => Writer::append_or(&args.output, &options, |path| writing::archive_output(path, false))?,
        false => Writer::to(writing::archive_output(&args.output, args.force)?, &options)?,
    };
    writer.on_warning(bar.printer());
    writer.on_notice(bar.printer());
    args.flags.announce(&args.tar, stdin, &mut writer)?;
    if !args.tar.is_empty() {
        warn_of_tars(&args.inputs, &args.flags.directory, &mut writer);
    }
    // An empty list is passed on too, so that the writer does not replace an archive with nothing.
    if !paths.is_empty() || (args.tar.is_empty() && !stdin) {
        writer.add_tree(&args.flags.directory, &paths)?;
    }
    drop(paths);
    for tar in &args.tar {
        let (file, name) = open_input(tar)?;
        writer.add_tar_file(&file, &name)?;
    }
    if let Some(name) = &args.name {
        // The current time is not used, so that the same input always gives the same archive.
        let mut meta = Metadata::new(Kind::File);
        meta.mtime.seconds = options.latest_time.unwrap_or(0);
        meta.uid = rustix::process::getuid().as_raw();
        meta.gid = rustix::process::getgid().as_raw();
        writer.add_stream(name, &meta, std::io::stdin().lock())?;
    }
    let summary = writer.finish()?;
    drop(bar);
    if !args.quiet {
        say(if args.append {
            writing::describe_append(&summary, started)
        } else {
            writing::describe("packed", &summary, started)
        });
    }
    Ok(writing::status(&summary))
}

/// Warns of each tar among the plain inputs. `--tar *.tar` unpacks only the first tar, and passes the others
/// as plain inputs, which is rarely intended.
fn warn_of_tars(inputs: &[PathBuf], base: &Path, writer: &mut Writer) {
    for input in inputs {
        let path = base.join(input);
        if path.is_file() && File::open(path).is_ok_and(|file| writer.is_tar(&file)) {
            let cause = Error::invalid("this tar is stored whole; put --tar before each tar to unpack");
            writer.warn(&cause.within(Escaped::path(input)));
        }
    }
}
