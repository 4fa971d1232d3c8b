//! Handles the signals that ask a program to end: SIGINT, SIGTERM and SIGHUP.

use std::io;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// Starts catching the termination signals, except those that are ignored, as SIGHUP is under `nohup`.
pub fn catch() -> io::Result<Signals> {
    Signals::new([SIGINT, SIGTERM, SIGHUP].into_iter().filter(|&signal| !is_ignored(signal)))
}

/// Calls `handler` for each signal that is caught, on a separate thread.
pub fn handle(mut signals: Signals, handler: impl FnMut(i32) + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name("signals".into()).spawn(move || signals.forever().for_each(handler))?;
    Ok(())
}

/// Ends the program with the default action of `signal`, so that the parent sees which signal it was.
pub fn terminate_with(signal: i32) {
    // This fails only for a signal that does not exist.
    let _ = signal_hook::low_level::emulate_default_handler(signal);
}

fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeros is a valid `sigaction`. With a null new action, the call only fills in `action`.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}
