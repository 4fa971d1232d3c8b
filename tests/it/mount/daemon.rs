//! How a mount starts and ends.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use rustix::process::{Pid, Signal, kill_process};

use super::{Place, no_fuse, wait_until};
use crate::common::{run, stderr, text};

/// The live daemon that has this place's mount point as an argument.
fn daemon(place: &Place) -> Option<Pid> {
    fs::read_dir("/proc").unwrap().flatten().find_map(|process| {
        let arguments = fs::read_to_string(process.path().join("cmdline")).ok()?;
        arguments.split('\0').find(|&argument| place.mount == std::path::Path::new(argument))?;
        Pid::from_raw(process.file_name().to_str()?.parse().ok()?)
    })
}

fn stop(place: &Place, signal: Signal) {
    let pid = daemon(place).unwrap();
    kill_process(pid, signal).unwrap();
    wait_until("the daemon ends", || daemon(place).is_none());
}

#[track_caller]
fn refused(place: &Place, args: &[&str], status: i32, words: &str) {
    let message = stderr(&run(place.path(), args, status));
    assert!(message.contains(words) && message.lines().count() == 1, "{message}");
}

#[test]
fn a_mount_in_the_background_answers_at_once_and_its_daemon_ends_with_it() {
    need!(no_fuse());
    let contents = text(1, 600_000);
    let place = Place::with_files(&[("d/f", &contents)]);
    let mut inodes = Vec::new();
    for _ in 0..2 {
        let file = place.mount("").join("d/f");
        assert!(fs::read(&file).unwrap() == contents);
        inodes.push(fs::metadata(&file).unwrap().ino());
        let pid = daemon(&place).unwrap();
        assert_eq!(rustix::process::getsid(Some(pid)), Ok(pid));
        place.unmount();
        assert_eq!(place.table_line(), None);
        wait_until("the daemon ends", || daemon(&place).is_none());
    }
    assert_eq!(inodes[0], inodes[1]);
}

#[test]
fn signals_unmount_even_with_a_file_open() {
    need!(no_fuse());
    let place = Place::with_files(&[("f", b"text")]);
    for signal in [Signal::INT, Signal::TERM] {
        let mut child = place.mount_with(|command| command.arg("a.vfa"));
        let _open = File::open(place.mount.join("f")).unwrap();
        kill_process(Pid::from_child(&child), signal).unwrap();
        assert!(child.wait().unwrap().success());
        assert_eq!(place.table_line(), None);
    }
    place.mount("");
    stop(&place, Signal::TERM);
    assert_eq!(place.table_line(), None);
}

#[test]
fn a_stale_mount_is_named_by_mount_and_cleared_by_umount() {
    need!(no_fuse());
    let place = Place::with_files(&[("f", b"text")]);
    let _open = File::open(place.mount("").join("f")).unwrap();
    stop(&place, Signal::KILL);
    refused(&place, &["mount", "a.vfa", "m"], 2, "stale mount, whose daemon is gone; `vfar umount ");
    run(place.path(), &["umount", "./m/"], 0);
    assert_eq!(place.table_line(), None);
    assert_eq!(fs::read(place.mount("").join("f")).unwrap(), b"text");
}

#[test]
fn a_busy_mount_goes_only_lazily_and_its_daemon_spares_the_next_mount() {
    need!(no_fuse());
    let place = Place::with_files(&[("f", b"text")]);
    let mut first = place.mount_with(|command| command.arg("a.vfa"));
    let open = File::open(place.mount.join("f")).unwrap();
    refused(&place, &["mount", "a.vfa", "m"], 2, "a.vfa is already mounted here");
    refused(&place, &["umount", "m"], 2, "m: the mount is in use");
    run(place.path(), &["umount", "--lazy", "m"], 0);
    assert_eq!(std::io::read_to_string(&open).unwrap(), "text");

    place.mount("");
    kill_process(Pid::from_child(&first), Signal::TERM).unwrap();
    assert!(first.wait().unwrap().success());
    assert_eq!(fs::read(place.mount.join("f")).unwrap(), b"text");
}

#[test]
fn the_caller_hears_why_a_mount_failed() {
    let place = Place::with_files(&[("f", b"text")]);
    let bytes = fs::read(place.archive()).unwrap();
    fs::write(place.path().join("cut.vfa"), &bytes[..bytes.len() - 1]).unwrap();
    fs::write(place.path().join("notes.txt"), text(2, 1000)).unwrap();
    refused(&place, &["mount", "notes.txt", "m"], 3, "notes.txt: not a vfar archive");
    refused(&place, &["mount", "cut.vfa", "m"], 3, "cut.vfa: ");
    refused(&place, &["mount", "missing.vfa", "m"], 2, "missing.vfa: No such file");
    refused(&place, &["mount", "a.vfa", "missing"], 2, "missing: No such file");
    refused(&place, &["mount", "a.vfa", "notes.txt"], 2, "notes.txt: Not a directory");
    refused(&place, &["mount", "-o", "alow_other", "a.vfa", "m"], 2, "unknown mount option \"alow_other\"");
    refused(&place, &["umount", "m"], 2, "m: nothing is mounted here");
    assert_eq!(place.table_line(), None);
}

#[test]
fn a_mistyped_command_is_not_taken_for_a_call_from_mount() {
    let message = stderr(&run(Place::empty().path(), &["pakc", "m", "-o", "a.vfa"], 2));
    assert!(message.contains("similar subcommand") && message.contains("'pack'"), "{message}");
}

#[test]
fn the_log_shows_with_v_or_rust_log_and_not_otherwise() {
    need!(no_fuse());
    let place = Place::with_files(&[("f", b"text")]);
    let log = |args: &[&str], filter: &str| {
        let daemon = place.mount_with(|command| command.args(args).env("RUST_LOG", filter));
        assert_eq!(fs::read(place.mount.join("f")).unwrap(), b"text");
        place.log_of(daemon)
    };
    assert_eq!(log(&["a.vfa"], ""), "");
    assert!(log(&["a.vfa", "-v"], "").contains("a.vfa: mounted on "));
    assert!(log(&["a.vfa"], "vfar=info").contains("a.vfa: mounted on "));
    assert!(log(&["-vv", "a.vfa"], "off").contains("LOOKUP"));
}

#[cfg(feature = "http")]
#[test]
fn a_url_mounts_and_its_credentials_reach_neither_the_log_nor_the_mount_table() {
    use crate::remote::servers::{ScriptedServer, partial};

    need!(no_fuse());
    let contents = crate::common::noise(3, 700_000);
    let place = Place::with_files(&[("f", &contents)]);
    let bytes = fs::read(place.archive()).unwrap();
    let server = ScriptedServer::start(move |request| Some(partial(&bytes, &request.range, "")));
    let url = server.url.replace("//", "//me:s3cret@") + "?Signature=s3cret";
    let check = || {
        assert!(fs::read(place.mount.join("f")).unwrap() == contents);
        let line = place.table_line().unwrap();
        assert!(line.starts_with(&format!("{} ", server.url)) && !line.contains("s3cret"), "{line}");
    };
    run(place.path(), &["mount", &url, "m"], 0);
    check();
    place.unmount();

    // This log would fill a pipe.
    let log = place.path().join("log");
    let daemon = place.mount_with(|command| command.args(["-vvv", &url]).stderr(File::create(&log).unwrap()));
    check();
    place.log_of(daemon);
    let log = fs::read_to_string(log).unwrap();
    assert!(log.contains(&server.url) && !log.contains("s3cret") && !log.contains("bWU6"), "{log}");
}
