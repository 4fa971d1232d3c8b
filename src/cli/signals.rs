//! The signals that ask a program to end.

use std::io;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// Catches them from now on, less those that are ignored, as a hang-up is under `nohup`.
pub fn catch() -> io::Result<Signals> {
    Signals::new([SIGINT, SIGTERM, SIGHUP].into_iter().filter(|&signal| !is_ignored(signal)))
}

/// Gives each one to `handler`, on a thread of its own.
pub fn handle(mut signals: Signals, handler: impl FnMut(i32) + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name("signals".into()).spawn(move || signals.forever().for_each(handler))?;
    Ok(())
}

/// Ends the program as the signal would have.
pub fn terminate_with(signal: i32) {
    // It fails only for a signal that does not exist.
    let _ = signal_hook::low_level::emulate_default_handler(signal);
}

fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only reads.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}
