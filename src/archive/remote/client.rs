//! Range requests to one URL: checked, timed and retried.

use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use ureq::config::RedirectAuthHeaders;
use ureq::http::{Response, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body, ResponseExt};

use super::address::Address;
use crate::error::{Error, Result};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause before each retry, in milliseconds.
const PAUSES: [u64; 4] = [50, 200, 800, 2000];
/// Each costs a whole time-out, so there are fewer of these.
const MAX_TIMEOUTS: usize = 3;
/// The longest `Retry-After` that is honoured, in seconds.
const MAX_PAUSE: u64 = 10;

/// Why one attempt failed.
struct Failure {
    /// Never `UnexpectedEof` or `BrokenPipe`, which callers take for a cut archive or a closed output.
    kind: ErrorKind,
    cause: String,
    /// The least pause before another attempt, if one could succeed.
    retry: Option<Duration>,
}

impl Failure {
    fn lasting(cause: impl ToString) -> Failure {
        Failure { kind: ErrorKind::Other, cause: cause.to_string(), retry: None }
    }

    fn passing(cause: impl ToString) -> Failure {
        Failure { retry: Some(Duration::ZERO), ..Failure::lasting(cause) }
    }

    fn changed() -> Failure {
        Failure::lasting("the archive changed on the server while it was being read")
    }

    fn refusal(response: &Response<Body>) -> Failure {
        let status = response.status();
        let kind = match status.as_u16() {
            401 | 403 => ErrorKind::PermissionDenied,
            404 | 410 => ErrorKind::NotFound,
            _ => ErrorKind::Other,
        };
        let pause = header(response, "retry-after").and_then(|text| text.parse().ok()).unwrap_or(0);
        let retry = matches!(status.as_u16(), 408 | 429 | 500 | 502..=504)
            .then(|| Duration::from_secs(MAX_PAUSE.min(pause)));
        Failure { kind, cause: format!("the server answered {status}"), retry }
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
            RequireHttpsOnly(_) => Failure::lasting("the server redirects from https to http"),
            BadUri(_) | Http(_) => Failure::lasting("the server redirects to a malformed URL"),
            Protocol(_) => Failure::passing("the server's answer is not valid HTTP"),
            other => Failure::lasting(other),
        }
    }
}

/// What tells one state of the file from another.
#[derive(Clone)]
struct Version {
    len: u64,
    etag: Option<String>,
    modified: Option<String>,
}

impl Version {
    fn agrees_with(&self, other: &Version) -> bool {
        // Mirrors of one object share its tag, but not always its time.
        let tags = self.etag.as_ref().zip(other.etag.as_ref());
        let stamps = tags.or(self.modified.as_ref().zip(other.modified.as_ref()));
        self.len == other.len && stamps.is_none_or(|(ours, theirs)| ours == theirs)
    }
}

struct Session {
    agent: Agent,
    /// The process whose connections the agent holds.
    process: u32,
    /// Where the last redirect led, to spare each request the detour.
    shortcut: Option<Uri>,
}

pub struct Client {
    address: Address,
    session: Mutex<Session>,
    version: OnceLock<Version>,
}

impl Client {
    pub fn new(address: Address) -> Result<Client> {
        let timeout = timeout()?;
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is far lighter to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider).root_certs(authorities());
        let config = Agent::config_builder()
            .user_agent(concat!("vfar/", env!("CARGO_PKG_VERSION")))
            .accept_encoding("identity")
            .http_status_as_error(false)
            .https_only(address.is_https())
            .redirect_auth_headers(RedirectAuthHeaders::SameHost)
            .proxy(ureq::Proxy::try_from_env().filter(|_| !address.is_loopback()))
            .tls_config(tls.build())
            .max_idle_connections(16)
            .max_idle_connections_per_host(16)
            .timeout_resolve(Some(timeout))
            .timeout_connect(Some(timeout))
            .timeout_per_write(Some(timeout))
            .timeout_per_read(Some(timeout))
            .timeout_recv_response(Some(timeout))
            // A server that drips bytes never trips the limits above.
            .timeout_recv_body(Some(timeout * 6));
        let agent = config.build().new_agent();
        let session = Mutex::new(Session { agent, process: std::process::id(), shortcut: None });
        Ok(Client { address, session, version: OnceLock::new() })
    }

    fn session(&self) -> MutexGuard<'_, Session> {
        let mut session = self.session.lock().unwrap_or_else(PoisonError::into_inner);
        if session.process != std::process::id() {
            // After a fork the parent goes on using its connections, and a drop would shut them down.
            let fresh = session.agent.config().new_agent();
            std::mem::forget(std::mem::replace(&mut session.agent, fresh));
            session.process = std::process::id();
        }
        session
    }

    /// The bytes of `range` that the file has, and its length.
    pub fn get(&self, range: Range<u64>) -> Result<(Vec<u8>, u64)> {
        let name = &self.address.name;
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        let (mut failures, mut timeouts) = (0, 0);
        loop {
            // What an earlier attempt brought is kept.
            let rest = range.start + bytes.len() as u64..range.end;
            log::debug!("{name}: fetching {} bytes from {}", rest.end - rest.start, rest.start);
            let Failure { kind, cause, retry } = match self.attempt(rest, &mut bytes) {
                Ok(len) if range.start + bytes.len() as u64 >= range.end.min(len) => return Ok((bytes, len)),
                // The server caps its ranges.
                Ok(_) => continue,
                Err(failure) => failure,
            };
            failures += 1;
            timeouts += usize::from(kind == ErrorKind::TimedOut);
            match retry.zip(PAUSES.get(failures - 1)).filter(|_| timeouts < MAX_TIMEOUTS) {
                Some((least, &pause)) => {
                    log::info!("{name}: {cause}; trying again");
                    std::thread::sleep(least.max(Duration::from_millis(pause)));
                }
                None if retry.is_none() => return Err(io::Error::new(kind, cause).into()),
                None => return Err(io::Error::new(kind, format!("{cause}, in {failures} attempts")).into()),
            }
        }
    }

    /// Appends at least the first byte of `range`, if the file has it, and returns the file's length.
    fn attempt(&self, range: Range<u64>, bytes: &mut Vec<u8>) -> Result<u64, Failure> {
        let response = self.send(&range)?;
        let known = self.version.get();
        let (sent, len) = match response.status().as_u16() {
            206 => header(&response, "content-range")
                .and_then(content_range)
                .filter(|(sent, _)| sent.start == range.start && sent.end <= range.end)
                .ok_or_else(|| Failure::lasting("the server sent another range than the one asked for"))?,
            200 => match header(&response, "content-length").and_then(|text| text.parse::<u64>().ok()) {
                Some(len) if known.is_none() && len <= range.end => (0..len, len),
                Some(len) if known.is_some_and(|known| known.len != len) => return Err(Failure::changed()),
                _ => return Err(Failure::lasting("the server ignores range requests; download the archive")),
            },
            416 if known.is_some() => return Err(Failure::changed()),
            416 => (0..0, 0),
            _ => return Err(Failure::refusal(&response)),
        };
        if header(&response, "content-encoding").is_some_and(|coding| coding != "identity") {
            return Err(Failure::lasting("the server compresses its answers, which breaks range requests"));
        }
        let etag = header(&response, "etag").map(|tag| tag.trim_start_matches("W/").to_owned());
        let version = Version { len, etag, modified: header(&response, "last-modified").map(str::to_owned) };
        if !self.version.get_or_init(|| version.clone()).agrees_with(&version) {
            return Err(Failure::changed());
        }
        let (mut body, wanted) = (response.into_body().into_reader(), sent.end - sent.start);
        if ((&mut body).take(wanted).read_to_end(bytes).map_err(ureq::Error::from)? as u64) < wanted {
            return Err(Failure::passing("the server closed the connection early"));
        }
        // Only a body that is read to its end frees the connection for the next request.
        let _ = body.read(&mut [0]);
        Ok(len)
    }

    /// Always a GET, since a presigned URL is signed for one method.
    fn send(&self, range: &Range<u64>) -> Result<Response<Body>, Failure> {
        let (agent, shortcut) = {
            let session = self.session();
            (session.agent.clone(), session.shortcut.clone())
        };
        let request =
            |uri| agent.get(uri).header("range", format!("bytes={}-{}", range.start, range.end - 1));
        if let Some(uri) = &shortcut {
            match request(uri).call() {
                Ok(response) if response.status() == 206 => return Ok(response),
                // Its signature may have expired, and the first URL then leads to a new one.
                other => {
                    self.session().shortcut = None;
                    other?;
                }
            }
        }
        let Address { uri, authorization, .. } = &self.address;
        let response = match authorization {
            Some(value) => request(uri).header("authorization", value).call()?,
            None => request(uri).call()?,
        };
        // A shortcut is taken without the password, so it is of no use where that is needed.
        let target = response.get_uri();
        if target != uri && (authorization.is_none() || target.host() != uri.host()) {
            self.session().shortcut = Some(target.clone());
        }
        Ok(response)
    }
}

fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// The range, which is not empty, and the file's length in `bytes FIRST-LAST/LENGTH`.
fn content_range(text: &str) -> Option<(Range<u64>, u64)> {
    let (range, len) = text.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let (first, last, len): (u64, u64, u64) = (first.parse().ok()?, last.parse().ok()?, len.parse().ok()?);
    (first <= last && last < len).then(|| (first..last + 1, len))
}

fn timeout() -> Result<Duration> {
    let Some(value) = std::env::var_os("VFAR_HTTP_TIMEOUT").filter(|value| !value.is_empty()) else {
        return Ok(DEFAULT_TIMEOUT);
    };
    let seconds = value.to_str().and_then(|text| text.trim().parse().ok());
    seconds.filter(|seconds| (0.001..=86400.0).contains(seconds)).map(Duration::from_secs_f64).ok_or_else(
        || {
            Error::invalid(format_args!(
                "VFAR_HTTP_TIMEOUT is {value:?}, not a number of seconds up to 86400"
            ))
        },
    )
}

/// Those of `SSL_CERT_FILE` and `SSL_CERT_DIR`, or else the system's, or else Mozilla's.
fn authorities() -> RootCerts {
    let found = rustls_native_certs::load_native_certs();
    found.errors.iter().for_each(|error| log::warn!("certificate authorities: {error}"));
    let chosen = ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().any(|name| std::env::var_os(name).is_some());
    if found.certs.is_empty() && !chosen {
        return RootCerts::WebPki;
    }
    found.certs.iter().map(|der| Certificate::from_der(der).to_owned()).into()
}
