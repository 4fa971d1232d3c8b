//! Going to the background, but only once the work has started well.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};

use rustix::process::{Pid, WaitOptions};

use crate::error::{Error, Result, Within};

/// The waiting parent, as its child sees it.
pub struct Parent(PipeWriter);

/// Returns in a child process. The parent exits with 0 when it is released, and otherwise with the
/// child's status; until then the child's messages reach the caller as usual.
///
/// # Safety
///
/// The process must have one thread, as the child would inherit the others' locks but not them.
pub unsafe fn fork() -> Result<Parent> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the caller vouches that no other thread exists.
    let child = match unsafe { libc::fork() } {
        -1 => return Err(io::Error::last_os_error()).within("cannot start the daemon"),
        0 => return Ok(Parent(writer)),
        child => Pid::from_raw(child),
    };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        std::process::exit(0);
    }
    let ended = rustix::process::waitpid(child, WaitOptions::empty()).ok().flatten();
    match ended.and_then(|(_, status)| status.exit_status()) {
        Some(status) if status != 0 => std::process::exit(status),
        _ => Err(Error::from(io::Error::other("the daemon ended before the mount was ready"))),
    }
}

impl Parent {
    /// Lets go of the caller's terminal, directory and streams, and lets the parent exit.
    pub fn release(mut self) -> io::Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        rustix::process::setsid()?;
        std::env::set_current_dir("/")?;
        super::logging::use_syslog();
        rustix::stdio::dup2_stdin(&null)?;
        rustix::stdio::dup2_stdout(&null)?;
        rustix::stdio::dup2_stderr(&null)?;
        self.0.write_all(&[0])
    }
}
