//! Why a request failed, in words that hold no secret.

use std::io::{ErrorKind, Read};
use std::time::{Duration, SystemTime};

use ureq::Body;
use ureq::http::Response;

/// The longest `Retry-After` that is honoured.
const MAX_PAUSE: Duration = Duration::from_secs(10);

/// Why one attempt failed.
pub struct Failure {
    /// Never `UnexpectedEof` or `BrokenPipe`, which callers take for a cut archive or a closed output.
    pub kind: ErrorKind,
    pub cause: String,
    /// The least pause before another attempt, if one could succeed.
    pub retry: Option<Duration>,
}

impl Failure {
    pub fn lasting(cause: impl ToString) -> Failure {
        Failure { kind: ErrorKind::Other, cause: cause.to_string(), retry: None }
    }

    pub fn passing(cause: impl ToString) -> Failure {
        Failure { retry: Some(Duration::ZERO), ..Failure::lasting(cause) }
    }

    pub fn changed() -> Failure {
        Failure::lasting("the archive changed on the server while it was being read")
    }

    pub fn refusal(response: Response<Body>) -> Failure {
        let status = response.status();
        let kind = match status.as_u16() {
            401 | 403 => ErrorKind::PermissionDenied,
            404 | 410 => ErrorKind::NotFound,
            _ => ErrorKind::Other,
        };
        let is_passing = matches!(status.as_u16(), 408 | 429 | 500 | 502..=504);
        let retry = is_passing.then(|| pause(&response).unwrap_or_default().min(MAX_PAUSE));
        Failure {
            kind,
            cause: format!("the server answered {status}{}", store_code(response).unwrap_or_default()),
            retry,
        }
    }
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Failure {
        use ureq::Error::*;
        match error {
            Timeout(_) => Failure { kind: ErrorKind::TimedOut, ..Failure::passing("the server timed out") },
            Io(error) => match error.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(why)) => Failure::lasting(format_args!(
                    "the server's certificate is not trusted ({why}); SSL_CERT_FILE can name its authority"
                )),
                Some(other) => Failure::lasting(format_args!("TLS failed: {other}")),
                None if error.kind() == ErrorKind::UnexpectedEof => {
                    Failure::passing("the server closed the connection early")
                }
                None => Failure::passing(error),
            },
            HostNotFound | ConnectionFailed | ConnectProxyFailed(_) | BodyStalled => Failure::passing(error),
            // The text of these may quote a URL, signature and all.
            BadUri(_) | Http(_) => Failure::lasting("the server redirects to a malformed URL"),
            Protocol(_) => Failure::passing("the server's answer is not valid HTTP"),
            other => Failure::lasting(other),
        }
    }
}

pub fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// `Retry-After` is seconds or a date. A date is taken by the server's own clock, if it tells that.
fn pause(response: &Response<Body>) -> Option<Duration> {
    let date = |name| httpdate::parse_http_date(header(response, name)?).ok();
    match header(response, "retry-after")?.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => date("retry-after")?.duration_since(date("date").unwrap_or_else(SystemTime::now)).ok(),
    }
}

/// The one word in which an object store gives its reason. The rest of its answer may quote the request.
fn store_code(response: Response<Body>) -> Option<String> {
    header(&response, "content-type").filter(|kind| kind.contains("xml"))?;
    let mut start = Vec::new();
    response.into_body().into_reader().take(512).read_to_end(&mut start).ok()?;
    let start = String::from_utf8_lossy(&start);
    let code = start.split_once("<Code>")?.1.split_once("</Code>")?.0;
    code.bytes().all(|byte| byte.is_ascii_alphabetic()).then(|| format!(" ({code})"))
}
