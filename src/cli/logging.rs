//! Sets up logging, which goes to standard error, or to syslog once the process is a daemon.

use std::ffi::CString;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, Record};

static SYSLOG: AtomicBool = AtomicBool::new(false);

/// Installs the logger. `verbose` is the number of `-v` flags, which override `RUST_LOG`.
pub fn start(verbose: u8) {
    // fuser's warnings are either routine or also returned to us as errors, so they are off by default.
    let levels = ["warn,fuser=off", "warn,vfar=info,fuser=off", "debug", "trace"];
    let asked = std::env::var("RUST_LOG").ok().filter(|asked| verbose == 0 && !asked.is_empty());
    env_logger::Builder::new()
        .parse_filters(asked.as_deref().unwrap_or(levels[usize::from(verbose.min(3))]))
        .format(|out, record| {
            // The HTTP client logs URLs and headers, which can contain credentials.
            if record.target().starts_with("ureq") {
                return Ok(());
            }
            if SYSLOG.load(Ordering::Relaxed) {
                syslog(record);
                return Ok(());
            }
            writeln!(out, "vfar: {}: {}", record.level().as_str().to_lowercase(), record.args())
        })
        .init();
}

/// Sends all later log messages and panics to syslog.
#[cfg(feature = "mount")]
pub fn use_syslog() {
    // SAFETY: `openlog` keeps the pointer, which is to a static C string.
    unsafe { libc::openlog(c"vfar".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    SYSLOG.store(true, Ordering::Relaxed);
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
}

fn syslog(record: &Record) {
    let priority = match record.level() {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    let line = CString::new(record.args().to_string().replace('\0', "\\0")).unwrap_or_default();
    // SAFETY: the format string takes one C string, and `line` is one.
    unsafe { libc::syslog(priority, c"%s".as_ptr(), line.as_ptr()) };
}
