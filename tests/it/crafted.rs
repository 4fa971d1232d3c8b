//! Runs every reading command on the malformed archives that tools/fixtures generates, with limits on time
//! and memory.

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::LazyLock;

use rustix::process::{Resource, Rlimit, setrlimit};

use crate::common::vfar;
use crate::fixtures::directory;

const CPU_SECONDS: u64 = 5;
/// Stops a command that hangs without using the CPU. The limit is generous, to allow for a busy machine.
const WALL_SECONDS: u32 = 300;
/// The memory limit. Decoding the largest valid block, of 128 MiB, takes three times its length.
const MEMORY: u64 = 512 << 20;
const MEMORY_PER_CORE: u64 = 16 << 20;
/// The test stops reading after this much output, which ends a command whose correct output is enormous.
const OUTPUT: u64 = 1 << 20;

/// `A` stands for the archive, and `-` sends it through a pipe. Each fixture's file is called `file`.
const VERIFY: [&str; 2] = ["verify A", "verify -"];
const EXTRACT: [&str; 3] = ["extract A -C out --force", "extract - -C out --force", "extract A --tar -"];
const LIST: [&str; 3] = ["ls -l A", "ls -", "info --blocks A"];
const CAT: [&str; 3] = ["cat A file", "cat A file --offset 16384 --length 9", "cat A file --lines 2:3"];
const SEARCH: [&str; 4] = ["grep -F -n -a an A", "grep -v -c x A", "grep -c [a-z]{3} A", "look A file b"];
const REWRITE: [&str; 2] = ["recover A -o out", "merge -o out A"];

/// The generated archives whose names have this prefix. They are generated once for all tests.
fn crafted(prefix: &str) -> Vec<(String, Vec<u8>)> {
    static ALL: LazyLock<Vec<(String, Vec<u8>)>> = LazyLock::new(|| {
        let made = tempfile::tempdir().unwrap();
        let mut python = std::process::Command::new("python3");
        python
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tools/fixtures"))
            .arg("crafted")
            .arg(made.path());
        assert!(python.status().expect("these tests need python3").success());
        let read = |path: PathBuf| (path.file_stem().unwrap().display().to_string(), fs::read(path).unwrap());
        fs::read_dir(&made).unwrap().map(|entry| read(entry.unwrap().path())).collect()
    });
    let found: Vec<_> = ALL.iter().filter(|(name, _)| name.starts_with(prefix)).cloned().collect();
    assert!(!found.is_empty(), "no fixture starts with {prefix}");
    found
}

fn set_limits(memory: u64) -> io::Result<()> {
    for (resource, limit) in [(Resource::Cpu, CPU_SECONDS), (Resource::Data, memory), (Resource::Core, 0)] {
        setrlimit(resource, Rlimit { current: Some(limit), maximum: Some(limit) })?;
    }
    // SAFETY: `alarm` takes no pointer and cannot fail.
    unsafe { libc::alarm(WALL_SECONDS) };
    Ok(())
}

/// A directory with an archive, and the file `outside/victim` that the malicious paths in some archives point
/// to.
struct Sandbox {
    directory: tempfile::TempDir,
    archive: Vec<u8>,
}

impl Sandbox {
    fn new(archive: Vec<u8>) -> Sandbox {
        let directory = tempfile::tempdir().unwrap();
        crate::common::write_files(directory.path(), &[("A", &archive), ("outside/victim", b"untouched")]);
        Sandbox { directory, archive }
    }

    /// A snapshot of everything except `out`. A change of mode, owner or link count shows in the ctime.
    fn snapshot(&self) -> Vec<(PathBuf, [i64; 5])> {
        let walk = walkdir::WalkDir::new(&self.directory).min_depth(1).sort_by_file_name().into_iter();
        let describe = |entry: walkdir::DirEntry| {
            let meta = fs::symlink_metadata(entry.path()).unwrap();
            let size = meta.size() as i64;
            let mode = meta.mode().into();
            (entry.into_path(), [size, mode, meta.nlink() as i64, meta.ctime(), meta.ctime_nsec()])
        };
        walk.filter_entry(|entry| entry.file_name() != "out").map(|entry| describe(entry.unwrap())).collect()
    }

    /// Runs one command, and returns its status and messages. It is an error if the command crashed, wrote
    /// outside `out`, or failed without a message.
    fn run(&self, line: &str) -> Result<(i32, String), String> {
        let before = self.snapshot();
        let mut messages = tempfile::NamedTempFile::new().unwrap();
        let mut command = vfar(self.directory.path());
        command.args(line.split(' ')).stdin(Stdio::piped()).stdout(Stdio::piped());
        let memory = MEMORY + MEMORY_PER_CORE * std::thread::available_parallelism().unwrap().get() as u64;
        // SAFETY: `cap` makes only system calls, which are safe between fork and exec.
        let mut child =
            unsafe { command.stderr(messages.reopen().unwrap()).pre_exec(move || set_limits(memory)) }
                .spawn()
                .unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let stdout = child.stdout.take().unwrap();
        let status = std::thread::scope(|scope| {
            // Ignore a broken pipe, because a command may stop reading early or not read at all.
            scope.spawn(move || io::copy(&mut &self.archive[..], &mut stdin).ok());
            io::copy(&mut stdout.take(OUTPUT), &mut io::sink()).unwrap();
            child.wait().unwrap()
        });
        let messages = io::read_to_string(&mut messages).unwrap();
        match status.code() {
            _ if self.snapshot() != before => Err("it wrote outside its destination".to_owned()),
            Some(code @ (2 | 3)) if messages.is_empty() => Err(format!("status {code} with no message")),
            Some(code @ 0..=3) if !messages.contains("panicked") => Ok((code, messages)),
            _ => Err(format!("{status}: {messages:.300}")),
        }
    }

    fn clear(&self) {
        let out = self.directory.path().join("out");
        let _ = fs::remove_file(&out).or_else(|_| fs::remove_dir_all(&out));
    }
}

/// Runs each command on each archive with this prefix, and fails with a list of all results that
/// `is_expected` rejects.
fn check_all(prefix: &str, lines: &[&str], is_expected: impl Fn(&Sandbox, i32, &str) -> bool) {
    let mut faults = Vec::new();
    for (name, archive) in crafted(prefix) {
        let sandbox = Sandbox::new(archive);
        for line in lines {
            match sandbox.run(line) {
                Ok((code, messages)) if is_expected(&sandbox, code, &messages) => {}
                Ok((code, messages)) => {
                    faults.push(format!("{name}: {line}: status {code}: {messages:.300}"))
                }
                Err(fault) => faults.push(format!("{name}: {line}: {fault}")),
            }
            sandbox.clear();
        }
    }
    assert!(
        faults.is_empty(),
        "{}",
        faults.iter().map(|fault| fault.trim_end()).collect::<Vec<_>>().join("\n")
    );
}

fn assert_no_crash(lines: &[&str]) {
    check_all("", lines, |_, _, _| true);
}

#[test]
fn every_tested_command_succeeds_on_a_valid_archive() {
    let sandbox = Sandbox::new(fs::read(directory().join("good-skippable-frames.vfa")).unwrap());
    for line in [&VERIFY[..], &EXTRACT, &LIST, &CAT, &SEARCH, &REWRITE].concat() {
        let outcome = sandbox.run(line);
        assert!(matches!(outcome, Ok((0, _))), "{line}: {outcome:?}");
        sandbox.clear();
    }
}

#[test]
fn verify_reports_every_malformed_archive_as_damaged() {
    check_all("bad-", &VERIFY[..1], |_, code, messages| code == 3 && !messages.contains("newer"));
}

#[test]
fn verify_reports_every_malformed_pipe_as_damaged_unless_that_needs_earlier_text() {
    let undetectable_in_a_pipe = &crafted("bad-copy-checksum-lies")[0].1;
    check_all("bad-", &VERIFY[1..], |sandbox, code, messages| {
        (code == 3 && !messages.contains("newer")) || sandbox.archive == *undetectable_in_a_pipe
    });
}

#[test]
fn verify_asks_for_a_newer_vfar_for_every_unsupported_archive() {
    check_all("unsupported-", &VERIFY, |_, code, messages| {
        code == 3 && messages.contains("needs a newer vfar")
    });
}

#[test]
fn verify_accepts_expensive_archives_within_the_limits() {
    check_all("costly-", &VERIFY, |_, code, _| code == 0);
}

#[test]
fn extract_survives_crafted_archives_and_stays_in_its_destination() {
    assert_no_crash(&EXTRACT);
}

#[test]
fn ls_and_info_survive_crafted_archives() {
    assert_no_crash(&LIST);
}

#[test]
fn cat_survives_crafted_archives() {
    assert_no_crash(&CAT);
}

#[test]
fn grep_and_look_survive_crafted_archives() {
    assert_no_crash(&SEARCH);
}

#[test]
fn merge_survives_crafted_archives() {
    assert_no_crash(&REWRITE[1..]);
}

#[test]
fn every_archive_that_recover_writes_from_a_crafted_one_is_valid() {
    let made = std::cell::Cell::new(0);
    check_all("", &REWRITE[..1], |sandbox, _, _| {
        let is_made = sandbox.directory.path().join("out").exists();
        made.update(|made| made + usize::from(is_made));
        !is_made || matches!(sandbox.run("verify out"), Ok((0, _)))
    });
    assert!(made.get() * 4 > crafted("").len(), "only {made:?} were recovered");
}

#[test]
fn a_line_that_holds_a_huge_hole_is_refused_and_its_neighbours_are_read() {
    let archive = crate::common::open_bytes(crafted("costly-huge-hole").remove(0).1);
    let lines = archive.lines("file").unwrap();
    assert!(lines.get(3).unwrap_err().to_string().contains("does not fit in memory"));
    assert_eq!(lines.batch(&[2, 4]).unwrap(), [b"cherry", b"banana"]);
}
