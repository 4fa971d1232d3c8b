//! The one error type of the library.

use std::ffi::OsStr;
use std::fmt;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The result of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for callers that act on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The operating system or the network failed.
    Io,
    /// The archive holds no such path.
    NotFound,
    /// An option, path, pattern or range that the caller gave cannot be used.
    InvalidInput,
    /// The file is not a vfar archive.
    NotAnArchive,
    /// The archive ends early.
    Truncated,
    /// A checksum fails, or the archive breaks a rule or a limit of the format.
    Damaged,
    /// The archive needs a newer vfar.
    Unsupported,
    /// [`Progress::cancel`](crate::Progress::cancel) has stopped the work.
    Cancelled,
}

/// An option that would have avoided an error. The command line and Python each have their own name for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    /// Replacing what exists.
    Overwrite,
    /// A higher bound on memory.
    Memory,
    /// Storing the text of compressed inputs.
    Decompress,
    /// Following symbolic links.
    Dereference,
    /// Giving the input as a stream.
    Stream,
    /// Reading a tar past its end mark.
    IgnoreZeros,
    /// Giving a tar as a file, which can be read twice.
    TarFile,
    /// Taking NUL as the end of each path in a list.
    Null,
    /// Letting a match span lines.
    Multiline,
}

/// An error that names the file it concerns and its cause, in one line.
///
/// ```
/// let error = vfar::Archive::open("missing.vfa").unwrap_err();
/// assert_eq!(error.kind(), vfar::ErrorKind::Io);
/// assert!(error.to_string().starts_with("missing.vfa: "));
/// assert_eq!(error.path(), Some("missing.vfa".as_ref()));
/// let cause = std::error::Error::source(&error).unwrap();
/// assert_eq!(cause.downcast_ref::<std::io::Error>().unwrap().kind(), std::io::ErrorKind::NotFound);
/// ```
#[derive(Clone, Debug)]
pub struct Error(Box<Inner>);

// Boxed, so that a `Result` on the read path stays two words wide.
#[derive(Clone, Debug)]
struct Inner {
    kind: ErrorKind,
    message: String,
    path: Option<PathBuf>,
    io: Option<Arc<io::Error>>,
    remedy: Option<Remedy>,
}

// An `io::Error` is neither, but the one in here is never changed.
impl UnwindSafe for Error {}
impl RefUnwindSafe for Error {}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {
    /// The [`io::Error`] behind an error of kind [`ErrorKind::Io`]. The message already includes its text.
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(self.0.io.as_deref()?)
    }
}

impl Error {
    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The operating system's class of error, when the kind is [`ErrorKind::Io`].
    pub fn io_kind(&self) -> Option<io::ErrorKind> {
        self.0.io.as_deref().map(io::Error::kind)
    }

    /// The file that the error concerns, if any. That is the innermost one that the message names: the path
    /// of an entry if one was being read or written, and otherwise an input, or the archive itself. For a URL
    /// or a stream, it is the name that the message uses.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    #[cold]
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Error {
        let message = message.to_string();
        Error(Box::new(Inner { kind, message, path: None, io: None, remedy: None }))
    }

    #[cold]
    pub(crate) fn damaged(cause: impl fmt::Display) -> Error {
        Error::new(ErrorKind::Damaged, format_args!("damaged: {cause}"))
    }

    #[cold]
    pub(crate) fn truncated(cause: impl fmt::Display) -> Error {
        Error::new(ErrorKind::Truncated, format_args!("truncated: {cause}"))
    }

    #[cold]
    pub(crate) fn unsupported(what: impl fmt::Display) -> Error {
        Error::new(ErrorKind::Unsupported, format_args!("needs a newer vfar: {what}"))
    }

    #[cold]
    pub(crate) fn invalid(cause: impl fmt::Display) -> Error {
        Error::new(ErrorKind::InvalidInput, cause)
    }

    #[cold]
    pub(crate) fn io(cause: impl fmt::Display) -> Error {
        io::Error::other(cause.to_string()).into()
    }

    #[cold]
    pub(crate) fn exists() -> Error {
        Error::from(io::Error::new(io::ErrorKind::AlreadyExists, "the file exists")).or_use(Remedy::Overwrite)
    }

    pub(crate) fn or_use(mut self, remedy: Remedy) -> Error {
        self.0.remedy = Some(remedy);
        self
    }

    pub(crate) fn remedy(&self) -> Option<Remedy> {
        self.0.remedy
    }

    /// Whether the archive itself is at fault, rather than the call or the system.
    pub(crate) fn is_bad_archive(&self) -> bool {
        use ErrorKind::{Damaged, NotAnArchive, Truncated, Unsupported};
        matches!(self.kind(), Damaged | NotAnArchive | Truncated | Unsupported)
    }

    /// Puts the name of a file before the message, and records it as the path unless there is one already.
    #[cold]
    pub(crate) fn within(mut self, file: impl FileName) -> Error {
        self.0.path.get_or_insert_with(|| file.as_path().to_owned());
        self.in_part(file)
    }

    /// Puts a place that is not a file before the message, such as "block 7" or "index".
    #[cold]
    pub(crate) fn in_part(mut self, place: impl fmt::Display) -> Error {
        self.0.message = format!("{place}: {}", self.0.message);
        self
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        // An `Error` that was wrapped to pass through `Read` or `Write` is unwrapped, and keeps its kind.
        error.downcast::<Error>().unwrap_or_else(|error| {
            let mut ours = Error::new(ErrorKind::Io, &error);
            ours.0.io = Some(error.into());
            ours
        })
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> io::Error {
        let kind = match error.kind() {
            ErrorKind::Io => error.io_kind().unwrap_or(io::ErrorKind::Other),
            ErrorKind::NotFound => io::ErrorKind::NotFound,
            ErrorKind::InvalidInput => io::ErrorKind::InvalidInput,
            ErrorKind::Cancelled => io::ErrorKind::Other,
            _ => io::ErrorKind::InvalidData,
        };
        io::Error::new(kind, error)
    }
}

/// Separates damage, which is the inner error and which work can continue after, from errors that must stop
/// it.
pub(crate) fn tolerate<T>(result: Result<T>) -> Result<Result<T>> {
    match result {
        Err(error) if !error.is_bad_archive() || error.kind() == ErrorKind::Unsupported => Err(error),
        other => Ok(other),
    }
}

/// The name of a file, an entry or a stream, as messages show it.
pub(crate) trait FileName: fmt::Display {
    fn as_path(&self) -> &Path;
}

impl FileName for str {
    fn as_path(&self) -> &Path {
        self.as_ref()
    }
}

impl FileName for String {
    fn as_path(&self) -> &Path {
        self.as_ref()
    }
}

impl FileName for Escaped<'_> {
    fn as_path(&self) -> &Path {
        OsStr::from_bytes(self.0).as_ref()
    }
}

impl<T: FileName + ?Sized> FileName for &T {
    fn as_path(&self) -> &Path {
        T::as_path(self)
    }
}

/// Applies [`Error::within`] or [`Error::in_part`] to the error of any result.
pub(crate) trait Within<T> {
    fn within(self, file: impl FileName) -> Result<T>;
    fn in_part(self, place: impl fmt::Display) -> Result<T>;
}

impl<T, E: Into<Error>> Within<T> for Result<T, E> {
    fn within(self, file: impl FileName) -> Result<T> {
        self.map_err(|error| error.into().within(file))
    }

    fn in_part(self, place: impl fmt::Display) -> Result<T> {
        self.map_err(|error| error.into().in_part(place))
    }
}

/// Shows a name on one line: control bytes and bytes that are not UTF-8 are escaped.
pub(crate) struct Escaped<'a>(pub &'a [u8]);

impl<'a> Escaped<'a> {
    pub fn path(path: &'a std::path::Path) -> Self {
        Escaped(path.as_os_str().as_encoded_bytes())
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                match c {
                    '\n' | '\r' | '\t' | '\\' => write!(f, "{}", c.escape_default())?,
                    c if c.is_ascii_control() => write!(f, "\\x{:02x}", c as u32)?,
                    c if c.is_control() => write!(f, "{}", c.escape_unicode())?,
                    c => write!(f, "{c}")?,
                }
            }
            for byte in chunk.invalid() {
                write!(f, "\\x{byte:02x}")?;
            }
        }
        Ok(())
    }
}
