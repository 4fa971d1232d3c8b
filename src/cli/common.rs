//! What the subcommands share: statuses, messages, sizes, output and progress.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::archive::Archive;
use crate::archive::select::Selection;
use crate::error::{Error, Escaped, Result, Within};

/// The exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Done = 0,
    NothingMatched = 1,
    Failed = 2,
    BadArchive = 3,
    Incomplete = 4,
}

/// Prints one line on standard error, which may be closed.
pub fn say(message: impl std::fmt::Display) {
    let _ = io::stderr().write_all(format!("vfar: {message}\n").as_bytes());
}

/// Prints an error, and returns the status that it calls for.
pub fn report(error: &Error) -> Status {
    say(error);
    if error.is_bad_archive() { Status::BadArchive } else { Status::Failed }
}

/// Names the globs that chose nothing, and says whether there were any.
pub fn report_unused(selection: &Selection, archive: impl std::fmt::Display) -> bool {
    selection.unused().map(|glob| say(format_args!("{archive}: {}: nothing matches", Escaped(glob)))).count()
        > 0
}

/// Whether an argument stands for standard input or output.
pub fn is_dash(argument: &Path) -> bool {
    argument.as_os_str() == "-"
}

/// Opens the archive that an argument names.
pub fn open(argument: &Path) -> Result<Archive> {
    Archive::open_any(argument)
}

/// Parses `65536`, `64k`, `64K`, `64KiB`, `1M`, `1.5G` and the like, in powers of 1024.
pub fn size(text: &str) -> Result<u64, String> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let (number, unit) = (&text[..text.len() - unit.len()], unit.trim().to_ascii_lowercase());
    let letter = unit
        .strip_suffix("ib")
        .filter(|letter| !letter.is_empty())
        .or(unit.strip_suffix('b'))
        .unwrap_or(&unit);
    let scale = ["", "k", "m", "g", "t", "p"]
        .iter()
        .position(|&known| known == letter)
        .map(|power| 1u64 << (10 * power));
    let bytes = scale.and_then(|scale| match number.parse::<u64>() {
        Ok(whole) => whole.checked_mul(scale),
        Err(_) => Some(number.parse::<f64>().ok()? * scale as f64)
            .filter(|&bytes| scale > 1 && bytes < 9e18)
            .map(|b| b as u64),
    });
    bytes.ok_or_else(|| "expected a size such as 4096, 64k, 1M or 2GiB".to_owned())
}

/// Standard output without the standard library's line buffer. Its errors name it.
pub struct Stdout(File);

impl Stdout {
    pub fn new() -> Result<Stdout> {
        Ok(Stdout(io::stdout().as_fd().try_clone_to_owned().within("standard output")?.into()))
    }

    /// For many small writes. The caller must flush it, to hear of the last error.
    pub fn buffered() -> Result<BufWriter<Stdout>> {
        Ok(BufWriter::with_capacity(1 << 16, Stdout::new()?))
    }

    pub fn into_file(self) -> File {
        self.0
    }
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.0.write(bytes).within("standard output")?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes a name as it is, or escaped when standard output is a terminal.
pub fn write_name(out: &mut impl Write, name: &[u8]) -> io::Result<()> {
    static TERMINAL: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| io::stdout().is_terminal());
    if *TERMINAL { write!(out, "{}", Escaped(name)) } else { out.write_all(name) }
}

/// A bar that counts bytes on a terminal, and is silent elsewhere. It clears itself when dropped.
pub fn progress(verb: &'static str, total: Option<u64>) -> ProgressBar {
    if !io::stderr().is_terminal() {
        return ProgressBar::hidden();
    }
    let bar = ProgressBar::no_length().with_prefix(verb).with_finish(ProgressFinish::AndClear);
    set_total(&bar, total);
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}

pub fn set_total(bar: &ProgressBar, total: Option<u64>) {
    let template = match total {
        Some(_) => "{prefix} {wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left",
        None => "{prefix} {spinner} {bytes}, {bytes_per_sec}",
    };
    bar.set_style(ProgressStyle::with_template(template).expect("the template is well formed"));
    total.into_iter().for_each(|total| bar.set_length(total));
}

#[cfg(test)]
mod tests {
    use super::size;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for text in ["65536", "64k", "64K", "64KiB", "64kB", "64 KiB", "0.0625M"] {
            assert_eq!(size(text), Ok(65536), "{text}");
        }
        for text in ["", "k", "-1", "1x", "1.5", "1ib", "99999999999P"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
