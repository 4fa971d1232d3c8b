//! Tests of progress reporting and cancellation, in the library and on a terminal.

use std::fs;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Mutex};

use vfar::{ErrorKind, MergeOptions, PackOptions, Progress, Restore, Stage, Writer};

use crate::common::{run, terminal, text, vfar, write_files};
use crate::damage::{blocks_of, contents};
use crate::trees::COMPRESSORS;

const LEN: u64 = 1_200_000;

type Work = fn(&Path, &Progress) -> vfar::Result<()>;

/// Each long-running operation, with its main stage. All run in a directory from `directory()`, and write to
/// `out`.
const WORK: [(Stage, Work); 5] = [
    (Stage::Packing, |at, progress| {
        let mut writer = Writer::create(at.join("out"), &options(progress))?;
        writer.add_tree(at, &["in"])?;
        writer.finish().map(drop)
    }),
    (Stage::Copying, |at, progress| {
        let mut options = MergeOptions::default();
        options.progress = progress.clone();
        vfar::merge(at.join("out"), &[at.join("a.vfa")], &options).map(drop)
    }),
    (Stage::Checking, |at, progress| restore(at, progress).verify().map(drop)),
    (Stage::Copying, |at, progress| restore(at, progress).recover(at.join("out")).map(drop)),
    (Stage::Extracting, |at, progress| restore(at, progress).extract(at.join("out")).map(drop)),
];

fn options(progress: &Progress) -> PackOptions {
    let mut options = blocks_of(16 << 10);
    options.progress = progress.clone();
    options.decompress = true;
    options
}

fn restore(directory: &Path, progress: &Progress) -> Restore<'static> {
    Restore::open(directory.join("a.vfa")).unwrap().threads(1).progress(progress)
}

fn directory() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    write_files(directory.path(), &[("in/a", &text(1, 200_000)), ("in/b", &text(2, LEN as usize - 200_000))]);
    run(directory.path(), &["pack", "-l1", "--block-size", "16k", "-o", "a.vfa", "in"], 0);
    directory
}

/// Runs `work`, and returns the fraction that was done at each progress report during `stage`.
fn shares(stage: Stage, work: impl FnOnce(&Progress) -> vfar::Result<()>) -> Vec<f64> {
    let steps = Arc::new(Mutex::new(Vec::new()));
    let heard = Arc::clone(&steps);
    work(&Progress::new(move |progress| {
        if progress.stage() == stage {
            heard.lock().unwrap().push(progress.done() as f64 / progress.total().unwrap() as f64);
        }
    }))
    .unwrap();
    steps.lock().unwrap().clone()
}

#[track_caller]
fn assert_steady(shares: &[f64]) {
    let is_small_step = |pair: &[f64]| (0.0..0.3).contains(&(pair[1] - pair[0]));
    assert!(
        shares[0] < 0.1 && shares.windows(2).all(is_small_step) && shares.ends_with(&[1.0]),
        "{shares:?}"
    );
}

#[test]
fn progress_grows_in_small_steps_to_its_total() {
    for (stage, work) in WORK {
        let directory = directory();
        assert_steady(&shares(stage, |progress| work(directory.path(), progress)));
    }
    let directory = tempfile::tempdir().unwrap();
    write_files(directory.path(), &[("in/a.gz", &COMPRESSORS[0].1(&text(1, LEN as usize)))]);
    assert_steady(&shares(Stage::Packing, |progress| WORK[0].1(directory.path(), progress)));
}

#[test]
fn text_that_waits_for_a_dictionary_does_not_count_as_done() {
    let progress = Progress::default();
    let mut writer = Writer::new(std::io::sink(), &options(&progress)).unwrap();
    writer.add_file("a", &vfar::Metadata::new(vfar::Kind::File), &text(1, LEN as usize)[..]).unwrap();
    assert_eq!((progress.done(), progress.total()), (0, None));
    writer.finish().unwrap();
    assert_eq!(progress.done(), LEN);
}

#[test]
fn cancelled_work_returns_cancelled_and_leaves_no_partial_output() {
    for (stage, work) in WORK {
        let directory = directory();
        let before = contents(directory.path());
        let progress = Progress::new(move |progress| {
            if progress.stage() == stage && progress.done() > LEN / 3 {
                progress.cancel();
            }
        });
        assert_eq!(work(directory.path(), &progress).unwrap_err().kind(), ErrorKind::Cancelled, "{stage:?}");
        assert!(progress.done() < LEN, "{stage:?} went on to its end");
        let mut after = contents(directory.path());
        if stage == Stage::Extracting {
            assert!(after.remove("out/in/a").unwrap() == before["in/a"]);
        }
        assert!(after == before, "{stage:?} leaves {:?}", after.keys());
    }
}

#[test]
fn a_cancelled_append_leaves_the_archive_as_it_was() {
    let directory = directory();
    let progress = Progress::default();
    let path = directory.path().join("a.vfa");
    let before = fs::read(directory.path().join("a.vfa")).unwrap();
    let mut writer = Writer::append(&path, &options(&progress)).unwrap();
    writer.add_file("more", &vfar::Metadata::new(vfar::Kind::File), &text(3, 900_000)[..]).unwrap();
    progress.cancel();
    assert_eq!(writer.finish().unwrap_err().kind(), ErrorKind::Cancelled);
    assert!(fs::read(path).unwrap() == before);
}

#[test]
fn the_bar_is_ascii_outside_a_utf8_locale() {
    let directory = directory();
    for (locale, is_ascii) in [("C", true), ("de_DE.ISO-8859-1", true), ("C.UTF-8", false)] {
        let (mut screen, terminal) = terminal();
        let mut command = vfar(directory.path());
        command.args(["pack", "-f", "-l1", "-o", "out", "in"]).stderr(terminal);
        let mut child =
            command.env("LANG", "en_US.UTF-8").env("LC_ALL", locale).env("TERM", "vt100").spawn().unwrap();
        drop(command);
        // Reading a pseudo-terminal fails with an error at the end of its output.
        let mut shown = Vec::new();
        screen.read_to_end(&mut shown).unwrap_err();
        assert!(child.wait().unwrap().success());
        let shown = String::from_utf8(shown).unwrap();
        assert!(shown.contains("\x1b[2K") && shown.is_ascii() == is_ascii, "{locale}: {shown:?}");
    }
}
