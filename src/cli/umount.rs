//! `vfar umount`: unmounts an archive.

use std::path::PathBuf;

use super::common::Status;
use crate::error::Result;
use crate::mount::system::Point;

/// Unmount an archive, or remove a stale mount whose daemon has died
#[derive(clap::Args)]
#[command(visible_alias = "unmount", after_help = "Example:\n  vfar umount /mnt/corpus")]
pub struct Args {
    /// The directory that it is mounted on
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// Detach it even if it is in use; open files work until they are closed
    #[arg(short, long, short_alias = 'z')]
    lazy: bool,
    /// Unmount only if the mount's daemon has died
    #[arg(long)]
    stale: bool,
}

pub fn run(args: Args) -> Result<Status> {
    let point = Point::new(&args.directory)?;
    if !args.stale || point.is_stale() {
        point.unmount(args.lazy)?;
    }
    Ok(Status::Done)
}
