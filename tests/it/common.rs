//! Helpers that all tests share: generating text from a seed, building archives, and running the program.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Cursor, Write};
use std::os::fd::FromRawFd;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use vfar::{Archive, Kind, Metadata, PackOptions, Writer};

/// Skips the rest of a test if the machine lacks something that it needs. On CI, that is a failure.
macro_rules! need {
    ($lack:expr) => {
        if let Some(lack) = $lack {
            return $crate::common::skip(&lack);
        }
    };
}

pub fn skip(lack: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(!std::env::var("CI").is_ok_and(|ci| ci == "true"), "CI must run {test}, but {lack}");
    // The test runner captures `eprintln!`, but not a direct write.
    let _ = writeln!(std::io::stderr(), "SKIPPED {test}: {lack}");
}

/// Generates `len` bytes of lines of made-up words, some of which are far more common than others.
pub fn text(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let words: Vec<String> =
        (0..2000).map(|_| (0..rng.usize(2..10)).map(|_| rng.lowercase()).collect()).collect();
    let mut text = Vec::with_capacity(len + 16);
    while text.len() < len {
        let rank = (rng.f64().powi(4) * words.len() as f64) as usize;
        text.extend(words[rank].bytes());
        text.push(if rng.u8(..10) == 0 { b'\n' } else { b' ' });
    }
    text.truncate(len);
    text
}

/// Generates `len` random bytes.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Packs these files, and returns the archive's bytes.
pub fn pack_bytes(files: &[(&str, &[u8])], options: &PackOptions) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = Writer::new(&mut bytes, options).unwrap();
    for (path, contents) in files {
        writer.add_file(path, &Metadata::new(Kind::File), *contents).unwrap();
    }
    writer.finish().unwrap();
    bytes
}

pub fn open_bytes(bytes: Vec<u8>) -> Archive {
    Archive::from_reader(Cursor::new(bytes), "test.vfa").unwrap()
}

/// Reads a whole file from an archive.
pub fn read(archive: &Archive, path: impl AsRef<Path>) -> Vec<u8> {
    let mut bytes = Vec::new();
    std::io::copy(&mut archive.open_file(path).unwrap(), &mut bytes).unwrap();
    bytes
}

/// Writes these files below `directory`, making their directories.
pub fn write_files(directory: &Path, files: &[(&str, &[u8])]) {
    for (path, contents) in files {
        let path = directory.join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, contents).unwrap();
    }
}

/// Returns a command that runs the program in `directory`.
pub fn vfar(directory: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_vfar"));
    command
        .current_dir(directory)
        .env_remove("SOURCE_DATE_EPOCH")
        .env_remove("RUST_LOG")
        .stdin(Stdio::null());
    command
}

/// Runs the program in `directory`, and checks its exit status.
#[track_caller]
pub fn run(directory: &Path, args: &[impl AsRef<OsStr>], status: i32) -> Output {
    let output = vfar(directory).args(args).output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{}", stderr(&output));
    output
}

/// Runs a bash script in `directory`, with the program on the path as `vfar`. Checks the script's exit
/// status, and returns its standard error.
#[track_caller]
pub fn shell(directory: &Path, script: &str, status: i32) -> String {
    let program = Path::new(env!("CARGO_BIN_EXE_vfar"));
    let path = format!("{}:{}", program.parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut bash = Command::new("bash");
    bash.current_dir(directory).env("PATH", path).env_remove("SOURCE_DATE_EPOCH").env_remove("RUST_LOG");
    let output = bash.args(["-e", "-o", "pipefail", "-c", script]).stdin(Stdio::null()).output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{script}\n{}", stderr(&output));
    stderr(&output)
}

/// Opens a pseudo-terminal. Returns the end that the test reads, and the end that a program writes to.
pub fn terminal() -> (File, File) {
    use std::ptr::null_mut;
    let mut screen = 0;
    let mut terminal = 0;
    // SAFETY: the call fills in two new descriptors, which nothing else owns; the rest may be null.
    let (screen, terminal) = unsafe {
        assert_eq!(libc::openpty(&mut screen, &mut terminal, null_mut(), null_mut(), null_mut()), 0);
        (File::from_raw_fd(screen), File::from_raw_fd(terminal))
    };
    // The clones are close-on-exec, so programs that other tests start do not inherit them.
    (screen.try_clone().unwrap(), terminal.try_clone().unwrap())
}

pub fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}
