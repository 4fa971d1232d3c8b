//! `vfar remove`: removes entries from an archive in place.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;

use super::bar::Bar;
use super::common::{Status, say};
use super::writing;
use crate::error::{Error, Escaped, Result};
use crate::{PackOptions, Writer};

/// Remove entries from an archive; `vfar compact` then reclaims their space
#[derive(clap::Args)]
#[command(alias = "rm", after_help = "Example:\n  vfar remove corpus.vfa drafts '*.tmp'")]
pub struct Args {
    /// Print only warnings and errors
    #[arg(short, long)]
    quiet: bool,
    /// The archive to change in place
    archive: PathBuf,
    /// Remove the entries that match, and everything in the directories that match
    #[arg(value_name = "GLOB", required = true)]
    globs: Vec<OsString>,
}

pub fn run(args: Args) -> Result<Status> {
    writing::refuse_dash(&args.archive)?;
    let bar = Bar::new(true);
    let name = Escaped::path(&args.archive);
    let missing = |_: &_| Err(Error::from(io::Error::from_raw_os_error(libc::ENOENT)).within(&name));
    let mut writer = Writer::append_or(&args.archive, &PackOptions::default(), missing)?;
    writer.on_notice(bar.printer());
    let (count, unused) = writer.remove_matching(&args.globs)?;
    // If nothing matched, the writer is dropped, so the archive and its identity stay unchanged.
    if count > 0 {
        writer.finish()?;
    }
    unused.iter().for_each(say);
    if count > 0 && !args.quiet {
        say(format_args!(
            "removed {count} {} from {name}; `vfar compact` reclaims the space",
            if count == 1 { "entry" } else { "entries" }
        ));
    }
    Ok(if unused.is_empty() { Status::Done } else { Status::NothingMatched })
}
