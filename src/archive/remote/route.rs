//! Sends a request where it has to go: through a proxy, after redirects, and with secrets for their origin alone.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use ureq::http::Response;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body};
use url::Url;

use super::address::{Address, Target};
use super::failure::{Failure, header};
use super::fetchers::MAX_FETCHERS;
use super::proxy::Proxies;
use crate::error::{Error, Result};
use crate::parallel::lock;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 10;

struct Session {
    agent: Agent,
    /// The process whose connections the agent holds.
    process: u32,
    /// Where the last redirect led, to spare each request the detour.
    shortcut: Option<Url>,
}

pub struct Route {
    pub address: Address,
    proxies: Proxies,
    session: Mutex<Session>,
}

impl Route {
    pub fn new(address: Address) -> Result<Route> {
        let timeout = timeout()?;
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is far lighter to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider).root_certs(authorities());
        let config = Agent::config_builder()
            .user_agent(concat!("vfar/", env!("CARGO_PKG_VERSION")))
            .accept_encoding("identity")
            .http_status_as_error(false)
            .max_redirects(0)
            .tls_config(tls.build())
            .max_idle_connections(2 * MAX_FETCHERS)
            .max_idle_connections_per_host(2 * MAX_FETCHERS)
            .timeout_resolve(Some(timeout))
            .timeout_connect(Some(timeout))
            .timeout_per_write(Some(timeout))
            .timeout_per_read(Some(timeout))
            .timeout_recv_response(Some(timeout))
            // A server that drips bytes never trips the limits above.
            .timeout_recv_body(Some(timeout * 6));
        let agent = config.build().new_agent();
        let session = Mutex::new(Session { agent, process: std::process::id(), shortcut: None });
        Ok(Route { address, proxies: Proxies::from_env(), session })
    }

    fn session(&self) -> MutexGuard<'_, Session> {
        let mut session = lock(&self.session);
        if session.process != std::process::id() {
            // After a fork the parent goes on using its connections, and a drop would shut them down.
            let fresh = session.agent.config().new_agent();
            std::mem::forget(std::mem::replace(&mut session.agent, fresh));
            session.process = std::process::id();
        }
        session
    }

    /// The answer, and where it came from.
    pub fn get(&self, range: &Range<u64>) -> Result<(Response<Body>, Url), Failure> {
        let shortcut = self.session().shortcut.clone();
        if let Some(url) = shortcut {
            match self.follow(url, range) {
                Ok(answer) if answer.0.status() == 206 => return Ok(answer),
                // Its signature may have expired, and the first URL then leads to a new one.
                other => {
                    self.session().shortcut = None;
                    other?;
                }
            }
        }
        let mut first = self.address.url();
        let mut answer = self.follow(first.clone(), range)?;
        if let Target::Store(object) = &self.address.target
            && matches!(answer.0.status().as_u16(), 301 | 400 | 403)
            && object.adjust(header(&answer.0, "x-amz-bucket-region"))
        {
            first = self.address.url();
            answer = self.follow(first.clone(), range)?;
        }
        if answer.1 != first {
            self.session().shortcut = Some(answer.1.clone());
        }
        Ok(answer)
    }

    /// Always a GET, since a presigned URL is signed for one method.
    pub fn follow(&self, mut url: Url, range: &Range<u64>) -> Result<(Response<Body>, Url), Failure> {
        let agent = self.session().agent.clone();
        for _ in 0..=MAX_REDIRECTS {
            let mut request = agent
                .get(&url[..url::Position::AfterQuery])
                .header("range", format!("bytes={}-{}", range.start, range.end - 1));
            if let Some(secret) = self.address.authorization_for(&url) {
                request = request.header("authorization", secret);
            }
            let response = request.config().proxy(self.proxies.choose(&url)?).build().call()?;
            let is_redirect = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
            let Some(location) = header(&response, "location").filter(|_| is_redirect) else {
                return Ok((response, url));
            };
            let next = url.join(location).ok().filter(|next| matches!(next.scheme(), "http" | "https"));
            let next = next.ok_or_else(|| Failure::lasting("the server redirects to a malformed URL"))?;
            if url.scheme() == "https" && next.scheme() == "http" {
                return Err(Failure::lasting("the server redirects from https to http"));
            }
            url = next;
        }
        Err(Failure::lasting(format_args!("the server redirects more than {MAX_REDIRECTS} times")))
    }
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
