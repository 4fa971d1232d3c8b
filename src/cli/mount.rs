//! `vfar mount`: starts the FUSE daemon, also when it is called as the helper of mount(8).

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use super::common::{Status, seekable_archive};
use super::{daemon, signals};
use crate::error::{Escaped, Result};
use crate::mount::system::Point;
use crate::mount::{Mount, Options};
use crate::read::Archive;

/// Mount an archive as a read-only directory
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The archive, or its URL
    archive: PathBuf,
    /// The directory to mount it on
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// Stay in the foreground, and log to standard error instead of syslog
    #[arg(short, long)]
    foreground: bool,
    /// Mount options, separated by commas
    #[arg(short, long, value_name = "OPTS")]
    options: Vec<String>,
}

const AFTER_HELP: &str = "\
Mount options:
  allow_other       Allow access by other users, subject to each file's permissions
  allow_root        Allow access by root, but by no other user
  auto_unmount      Unmount automatically, even if the daemon is killed
  subdir=PATH       Mount one directory of the archive
  uid=N, gid=N      Show every entry with this owner or group
  noexec            Refuse to run programs from the mount
  suid, dev         Honour set-id bits and device files (root only)
  fsname=NAME       The name in the mount table
  threads=N         How many requests are served at once
  dictionary_mib=N  The memory for loaded dictionaries, in MiB [default: 96]
  The usual fstab options, such as defaults and nofail, are accepted.

Examples:
  vfar mount corpus.vfa /mnt/corpus
  vfar mount -f -o allow_other,uid=1000,gid=1000 corpus.vfa /mnt/corpus

In /etc/fstab:
  /data/corpus.vfa /mnt/corpus fuse.vfar defaults,nofail,allow_other 0 0";

/// Turns the call that `mount -t fuse.vfar` makes, `vfar ARCHIVE DIR -o OPTS`, into `vfar mount`.
pub fn from_helper_call(mut args: Vec<OsString>, is_command: impl Fn(&OsStr) -> bool) -> Vec<OsString> {
    // mount(8) always passes `ro` or `rw`, which distinguishes its call from a mistyped command.
    let has_mode =
        |list: &OsStr| list.to_string_lossy().split(',').any(|option| matches!(option, "ro" | "rw"));
    if let [_, archive, _, flag, list] = &mut args[..]
        && flag == "-o"
        && has_mode(list)
        && !is_command(archive)
        && !archive.as_encoded_bytes().starts_with(b"-")
    {
        // mount.fuse adds `suid` and `dev` by default, so they do not show that the user trusts the archive.
        list.push(",nosuid,nodev");
        args.insert(1, "mount".into());
    }
    args
}

pub fn run(args: Args) -> Result<Status> {
    let options = Options::parse(&args.options.join(","))?;
    let place = seekable_archive(&args.archive)?;
    // SAFETY: no thread has been started yet. Opening the archive may start some, so it comes after this.
    let parent = if args.foreground { None } else { Some(unsafe { daemon::fork() }?) };
    let mut archive = Archive::open_any(place)?;
    if let Some(bytes) = options.dictionary_memory {
        archive = archive.with_dictionary_memory(bytes);
    }
    // `mount -a` recognises a mounted archive by its absolute path. The name of a URL has no credentials.
    let source = match place.canonicalize() {
        Ok(path) => path.to_string_lossy().into_owned(),
        Err(_) => archive.name().to_owned(),
    };
    // Catch signals before mounting, so that none can end the process and leave a stale mount.
    let caught = signals::catch()?;
    // A shell starts background jobs with SIGINT ignored, but it should still unmount.
    caught.add_signal(libc::SIGINT)?;
    caught.add_signal(libc::SIGTERM)?;
    let mount = Mount::new(archive, &source, &args.directory, options)?;
    let point = mount.point.clone();
    let directory = Escaped::path(&point.path).to_string();
    signals::handle(caught, move |signal| unmount_on(signal, &point))?;
    if let Some(parent) = parent {
        parent.release()?;
    }
    log::info!("{}: mounted on {directory}", Escaped(source.as_bytes()));
    let served = mount.serve();
    match &served {
        Ok(()) => log::info!("{directory}: unmounted"),
        Err(error) if !args.foreground => log::error!("{error}"),
        Err(_) => {}
    }
    served.map(|()| Status::Done)
}

/// Unmounts and exits. Without the exit, files that are still open would keep the daemon running.
fn unmount_on(signal: i32, point: &Point) {
    log::info!("{}: unmounting on signal {signal}", Escaped::path(&point.path));
    if point.is_unchanged()
        && let Err(error) = point.unmount(true)
    {
        log::error!("{error}");
        std::process::exit(Status::Failed as i32);
    }
    std::process::exit(Status::Done as i32);
}
