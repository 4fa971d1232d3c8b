//! Recognises a URL that was given in place of a file to pack or to write, so that the error can say why it
//! does not work. Only reading an archive works over the network.

use std::path::Path;

use crate::error::{Error, Escaped, Result};

/// If `path` is a URL of any scheme, returns it without the user, password and query, which may be secret.
pub fn display_name(path: &Path) -> Option<String> {
    let text = Escaped::path(path).to_string();
    let (scheme, rest) = text.split_once("://")?;
    let is_scheme = scheme.starts_with(|first: char| first.is_ascii_alphabetic())
        && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
    let rest = rest.split(['?', '#']).next()?;
    is_scheme.then(|| format!("{scheme}://{}", rest.rsplit_once('@').map_or(rest, |(_user, rest)| rest)))
}

/// Explains why an input could not be found: it is a URL, or else `cause`.
pub fn missing_input(path: &Path, cause: impl Into<Error>) -> Error {
    let Some(url) = display_name(path) else { return cause.into().within(Escaped::path(path)) };
    Error::invalid(
        "an input cannot be a URL, which works only for reading an archive; download it first, or pipe it in",
    )
    .within(url)
}

/// Fails if a path to write to is a URL. A local directory with a name such as `s3:` still works.
pub fn refuse_output(path: &Path) -> Result<()> {
    match display_name(path) {
        Some(url) if !path.iter().next().is_some_and(|first| Path::new(first).is_dir()) => {
            let cause = "cannot write to a URL, which works only for reading an archive; write a local file and upload it";
            Err(Error::invalid(cause).within(url))
        }
        _ => Ok(()),
    }
}
