//! Tests on real mounts, and what they share.

mod contents;
mod daemon;
mod options;
mod system;

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use vfar::{PackOptions, Writer};

use crate::common::{pack_bytes, run, vfar};

/// Why this machine cannot mount, if it cannot. vfar has no say, or its faults would pass as skips.
fn no_fuse() -> Option<String> {
    if let Err(error) = std::fs::File::options().read(true).write(true).open("/dev/fuse") {
        return Some(format!("there is no FUSE: /dev/fuse: {error}"));
    }
    let (probe, lack): (&[&str], _) = match rustix::process::geteuid().is_root() {
        true => (&["unshare", "--mount", "true"], "root may not mount here"),
        false => (&["fusermount3", "-V"], "there is no fusermount3"),
    };
    let works = Command::new(probe[0]).args(&probe[1..]).output().is_ok_and(|output| output.status.success());
    (!works).then(|| lack.to_owned())
}

#[track_caller]
fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(60), "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn small_blocks() -> PackOptions {
    let mut options = PackOptions::default();
    (options.level, options.block_size) = (1, Some(16 << 10));
    options
}

/// A directory with an archive `a.vfa` and a mount point `m`. Dropping it unmounts.
struct Place {
    directory: TempDir,
    mount: PathBuf,
}

impl Place {
    fn empty() -> Place {
        let directory = tempfile::tempdir().unwrap();
        let mount = directory.path().canonicalize().unwrap().join("m");
        std::fs::create_dir(&mount).unwrap();
        Place { directory, mount }
    }

    fn with_files(files: &[(&str, &[u8])]) -> Place {
        let place = Place::empty();
        std::fs::write(place.archive(), pack_bytes(files, &small_blocks())).unwrap();
        place
    }

    fn with(fill: impl FnOnce(&mut Writer) -> vfar::Result<()>) -> Place {
        let place = Place::empty();
        let mut writer = Writer::create(place.archive(), &small_blocks()).unwrap();
        fill(&mut writer).unwrap();
        writer.finish().unwrap();
        place
    }

    fn path(&self) -> &Path {
        self.mount.parent().unwrap()
    }

    fn archive(&self) -> PathBuf {
        self.path().join("a.vfa")
    }

    /// Mounts in the background. Waiting for the output also shows that the daemon lets go of it.
    #[track_caller]
    fn mount(&self, options: &str) -> &Path {
        let output = run(self.path(), &["mount", "-o", options, "a.vfa", self.mount.to_str().unwrap()], 0);
        assert_eq!((&output.stdout[..], &output.stderr[..]), (&[][..], &[][..]));
        &self.mount
    }

    /// Mounts in the foreground, with the log in a pipe.
    fn mount_with(&self, adjust: impl FnOnce(&mut Command) -> &mut Command) -> Child {
        let mut command = vfar(self.path());
        command.args(["mount", "-f"]).stderr(Stdio::piped());
        let mut child = adjust(&mut command).arg("m").spawn().unwrap();
        wait_until("it is mounted", || self.table_line().is_some() || child.try_wait().unwrap().is_some());
        child
    }

    /// Unmounts, and returns the log of a daemon in the foreground.
    fn log_of(&self, child: Child) -> String {
        self.unmount();
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success());
        crate::common::stderr(&output)
    }

    /// A child that another test has forked may hold our files for a moment.
    fn unmount(&self) {
        let unmount = || vfar(self.path()).args(["umount", "m"]).output().unwrap().status.success();
        wait_until("it can be unmounted", unmount);
    }

    fn table_line(&self) -> Option<String> {
        let table = std::fs::read("/proc/self/mounts").unwrap();
        let ours = |line: &&str| line.split(' ').nth(1) == self.mount.to_str();
        String::from_utf8_lossy(&table).lines().find(ours).map(str::to_owned)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if self.table_line().is_some() {
            let _ = vfar(self.directory.path()).args(["umount", "--lazy", "m"]).status();
        }
    }
}
