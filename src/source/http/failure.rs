//! Describes why a request failed, in messages that never contain credentials or signatures.

use std::io::{ErrorKind, Read};
use std::time::{Duration, SystemTime};

use ureq::Body;
use ureq::http::Response;

/// The longest `Retry-After` that is honoured.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(10);

/// Why one attempt failed.
pub struct Failure {
    /// This is never `UnexpectedEof` or `BrokenPipe`, which callers interpret as a truncated archive and a
    /// closed output.
    pub kind: ErrorKind,
    pub cause: String,
    /// The minimum delay before a retry, or `None` if a retry cannot succeed.
    pub retry: Option<Duration>,
}

impl Failure {
    /// A failure that is not retried.
    pub fn permanent(cause: impl ToString) -> Failure {
        Failure { kind: ErrorKind::Other, cause: cause.to_string(), retry: None }
    }

    /// A failure that is retried.
    pub fn transient(cause: impl ToString) -> Failure {
        Failure { retry: Some(Duration::ZERO), ..Failure::permanent(cause) }
    }

    pub fn changed() -> Failure {
        Failure::permanent("the archive changed on the server while it was being read")
    }

    /// The failure for a response with an error status.
    pub fn from_status(response: Response<Body>) -> Failure {
        let status = response.status();
        let kind = match status.as_u16() {
            401 | 403 => ErrorKind::PermissionDenied,
            404 | 410 => ErrorKind::NotFound,
            _ => ErrorKind::Other,
        };
        let is_transient = matches!(status.as_u16(), 408 | 429 | 500 | 502..=504);
        let retry = is_transient.then(|| retry_after(&response).unwrap_or_default().min(MAX_RETRY_AFTER));
        Failure {
            kind,
            cause: format!("the server answered {status}{}", store_error_code(response).unwrap_or_default()),
            retry,
        }
    }
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Failure {
        use ureq::Error::*;
        match error {
            Timeout(_) => Failure { kind: ErrorKind::TimedOut, ..Failure::transient("the server timed out") },
            Io(error) => match error.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(why)) => Failure::permanent(format_args!(
                    "the server's certificate is not trusted ({why}); SSL_CERT_FILE can name its authority"
                )),
                Some(other) => Failure::permanent(format_args!("TLS failed: {other}")),
                None if error.kind() == ErrorKind::UnexpectedEof => {
                    Failure::transient("the server closed the connection early")
                }
                None => Failure::transient(error),
            },
            HostNotFound | ConnectionFailed | ConnectProxyFailed(_) | BodyStalled => {
                Failure::transient(error)
            }
            // The messages of these errors may quote a URL with its signature.
            BadUri(_) | Http(_) => Failure::permanent("the server redirects to a malformed URL"),
            Protocol(_) => Failure::transient("the server's answer is not valid HTTP"),
            other => Failure::permanent(other),
        }
    }
}

pub fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// Parses `Retry-After`, which is a number of seconds or a date. A date is compared with the response's
/// `Date` header if there is one, because the two clocks may differ.
fn retry_after(response: &Response<Body>) -> Option<Duration> {
    let date = |name| httpdate::parse_http_date(header(response, name)?).ok();
    match header(response, "retry-after")?.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => date("retry-after")?.duration_since(date("date").unwrap_or_else(SystemTime::now)).ok(),
    }
}

/// The error code in an object store's XML response. The rest is not shown, because it may quote the request.
fn store_error_code(response: Response<Body>) -> Option<String> {
    header(&response, "content-type").filter(|kind| kind.contains("xml"))?;
    let mut start = Vec::new();
    response.into_body().into_reader().take(512).read_to_end(&mut start).ok()?;
    let start = String::from_utf8_lossy(&start);
    let code = start.split_once("<Code>")?.1.split_once("</Code>")?.0;
    code.bytes().all(|byte| byte.is_ascii_alphabetic()).then(|| format!(" ({code})"))
}
