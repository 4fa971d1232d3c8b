//! Helpers that all subcommands share: exit statuses, messages, opening arguments and the standard streams.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use crate::error::{Error, Escaped, Remedy, Result, Within};
use crate::read::Archive;
use crate::read::entry::Entry;
use crate::read::open::is_url;
use crate::read::select::Selection;
use crate::util::list::List;
pub use crate::util::size::parse as size;
use crate::write::url;

/// The name of standard input in messages.
pub const STDIN: &str = "standard input";

/// The program's exit status. `spec/cli.md` defines each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Done = 0,
    NothingMatched = 1,
    Failed = 2,
    BadArchive = 3,
    Incomplete = 4,
}

/// Prints one line on standard error. Write errors are ignored, because standard error may be closed.
pub fn say(message: impl std::fmt::Display) {
    let _ = io::stderr().write_all(format!("vfar: {message}\n").as_bytes());
}

/// Formats an error or a warning, and adds the flag that would have avoided it.
pub fn describe(error: &Error) -> String {
    let advice = match error.remedy() {
        None => "",
        Some(Remedy::Overwrite) => "; --force overwrites it",
        Some(Remedy::Memory) => "; raise --memory",
        Some(Remedy::Decompress) => "; --decompress stores such inputs decompressed",
        Some(Remedy::Dereference) => "; --dereference follows links",
        Some(Remedy::Stream) => "; `--name NAME -` reads standard input",
        Some(Remedy::IgnoreZeros) => "; --ignore-zeros reads past the end mark",
        Some(Remedy::TarFile) => "; to avoid this, give the tar as an uncompressed file",
        Some(Remedy::Null) => "; give -0 if they separate its paths, or else save it as UTF-8",
        Some(Remedy::Multiline) => "; -U lets a match span lines",
    };
    format!("{error}{advice}")
}

/// Prints an error, and returns the exit status that corresponds to it.
pub fn report(error: &Error) -> Status {
    say(describe(error));
    if error.is_bad_archive() { Status::BadArchive } else { Status::Failed }
}

/// Prints a message for each glob that matched nothing. Returns whether there were any.
pub fn report_unused(selection: &Selection, archive: &str) -> bool {
    let unused: Vec<Error> = selection.unused(archive).collect();
    unused.iter().for_each(say);
    !unused.is_empty()
}

/// Whether an argument stands for standard input or output.
pub fn is_dash(argument: &Path) -> bool {
    argument.as_os_str() == "-"
}

/// Opens the file that an argument names, or standard input for `-`. Also returns its name for messages.
pub fn open_input(argument: &Path) -> Result<(File, String)> {
    if is_dash(argument) {
        let file = io::stdin().as_fd().try_clone_to_owned().within(STDIN)?;
        return Ok((file.into(), STDIN.to_owned()));
    }
    let file = File::open(argument).map_err(|error| url::missing_input(argument, error))?;
    Ok((file, Escaped::path(argument).to_string()))
}

/// Opens the archive that an argument names, for a command that needs random access to it. The argument is a
/// file, a URL, or `-` if standard input is redirected from a file.
pub fn open_archive(argument: &Path) -> Result<Archive> {
    Archive::open_any(seekable_archive(argument)?)
}

/// Returns a path or URL by which the archive in `argument` can be opened for random access, or an error that
/// says why there is none.
pub fn seekable_archive(argument: &Path) -> Result<&Path> {
    let cause = "this command needs random access to the archive, which a pipe or a terminal does not give; \
                 save the archive to a file first";
    if !is_dash(argument) {
        refuse_unknown_scheme(argument)?;
        if argument.metadata().is_ok_and(|meta| meta.file_type().is_fifo()) {
            return Err(Error::invalid(cause).within(Escaped::path(argument)));
        }
        return Ok(argument);
    }
    let (mut file, name) = open_input(argument)?;
    match file.stream_position() {
        Ok(0) if file.metadata().is_ok_and(|meta| meta.is_file()) => Ok(Path::new("/dev/stdin")),
        Ok(1..) => {
            Err(Error::invalid("part of it has been read already; name the archive's file").within(name))
        }
        _ => Err(Error::invalid(cause).within(name)),
    }
}

/// Fails if the archive is given as a kind of URL that vfar cannot read, such as `gs://`.
pub fn refuse_unknown_scheme(argument: &Path) -> Result<()> {
    match url::display_name(argument) {
        Some(url) if !is_url(argument) && !argument.exists() => {
            Err(Error::invalid("only http://, https:// and s3:// URLs can be read").within(url))
        }
        _ => Ok(()),
    }
}

/// Reads the list of paths in the file that an argument names. With `null`, the paths end in NUL.
pub fn read_list(argument: &Path, null: bool) -> Result<List> {
    let (mut file, name) = open_input(argument)?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).within(&name)?;
    Ok(List { bytes, null, name })
}

/// Returns the metadata of the file that an argument names, or of standard input for `-`. A named file is not
/// opened, since opening a FIFO would block.
pub fn metadata(argument: &Path) -> Option<std::fs::Metadata> {
    if is_dash(argument) { open_input(argument).ok()?.0.metadata().ok() } else { argument.metadata().ok() }
}

/// Formats bytes as lower-case hexadecimal digits.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Formats a count as "1 file" or "2 files".
pub fn files(count: u64) -> String {
    format!("{count} file{}", if count == 1 { "" } else { "s" })
}

/// Standard output, without the standard library's line buffering. Its errors say "standard output".
pub struct Stdout(File);

impl Stdout {
    pub fn new() -> Result<Stdout> {
        Ok(Stdout(io::stdout().as_fd().try_clone_to_owned().in_part("standard output")?.into()))
    }

    /// Returns standard output with a 64 KiB buffer. The caller must flush it, or the last write error is
    /// lost.
    pub fn buffered() -> Result<BufWriter<Stdout>> {
        Ok(BufWriter::with_capacity(1 << 16, Stdout::new()?))
    }

    pub fn into_file(self) -> File {
        self.0
    }
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.0.write(bytes).in_part("standard output")?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes a file name unchanged, or with control characters escaped if standard output is a terminal.
pub fn write_name(out: &mut impl Write, name: &[u8]) -> io::Result<()> {
    static TERMINAL: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| io::stdout().is_terminal());
    if *TERMINAL { write!(out, "{}", Escaped(name)) } else { out.write_all(name) }
}

/// Reads up to 4 KiB from the start of a file, to detect its encoding and line endings. Damage is ignored
/// here, because the command's real reads report it.
pub fn read_file_start(archive: &Archive, file: &Entry) -> Vec<u8> {
    let read = |wanted| {
        let mut start = vec![0; wanted];
        let len = archive.read_at(file, &mut start, 0).ok()?;
        start.truncate(len);
        Some(start)
    };
    // If those bytes are damaged, the 3 bytes of a byte order mark may still be readable.
    read(4096).or_else(|| read(3)).unwrap_or_default()
}

/// Explains why vfar sees fewer lines in a file than an editor shows, if the file's `start` reveals a reason.
pub fn line_ending_hint(start: &[u8]) -> Option<&'static str> {
    let start = start.trim_ascii_end();
    (start.contains(&b'\r') && !start.contains(&b'\n'))
        .then_some("its lines end in CR alone, and only LF counts as a newline")
}
