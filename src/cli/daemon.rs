//! Moves the mount process into the background. The caller's shell waits until the mount is ready, so that it
//! sees any error during start-up.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};

use rustix::process::{Pid, WaitOptions};

use crate::error::{Error, Result, Within};

/// The child's handle to its parent process, which waits for [`Parent::release`].
pub struct Parent(PipeWriter);

/// Forks, and returns only in the child. The parent exits with 0 when the child releases it, or with the
/// child's status if the child ends first. Until then the child's messages reach the terminal as usual.
///
/// # Safety
///
/// The process must have only one thread. Otherwise the child could inherit locks that are held by threads
/// which do not exist in it.
pub unsafe fn fork() -> Result<Parent> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the caller guarantees that the process has only one thread.
    let child = match unsafe { libc::fork() } {
        -1 => return Err(io::Error::last_os_error()).in_part("cannot start the daemon"),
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
    /// Detaches from the terminal, the working directory and the standard streams, and tells the parent to
    /// exit.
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
