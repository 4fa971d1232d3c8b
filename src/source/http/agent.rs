//! Creates the HTTP agent and its connection pool, which all archives in a process share.

use std::ffi::OsString;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ureq::Agent;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::fetchers::MAX_FETCHERS;
use crate::error::{Error, Result};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// A whole response body may take this many times the timeout.
const BODY_TIMEOUT_FACTOR: u32 = 6;
const AUTHORITY_VARIABLES: [&str; 2] = ["SSL_CERT_FILE", "SSL_CERT_DIR"];

/// Everything that an agent depends on: the process id, the timeout, and the values of the certificate
/// variables.
type AgentKey = (u32, Duration, [Option<OsString>; 2]);

/// Returns the shared agent. It is created again after a fork, or when its settings have changed.
pub fn shared() -> Result<Agent> {
    static LAST: Mutex<Option<(AgentKey, Agent)>> = Mutex::new(None);
    let key = (std::process::id(), timeout()?, AUTHORITY_VARIABLES.map(std::env::var_os));
    // Never wait for the lock: after a fork, it may be held by a thread that does not exist in this process.
    if let Ok(Some((_, agent))) = LAST.try_lock().map(|last| last.clone().filter(|last| last.0 == key)) {
        return Ok(agent);
    }
    let agent = new(key.1);
    if let Ok(mut last) = LAST.try_lock()
        && let Some(inherited) =
            last.replace((key, agent.clone())).filter(|old| old.0.0 != std::process::id())
    {
        // Dropping an inherited agent would close the parent process's connections.
        std::mem::forget(inherited);
    }
    Ok(agent)
}

fn new(timeout: Duration) -> Agent {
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
        // The limits above never stop a server that sends its bytes very slowly.
        .timeout_recv_body(Some(timeout * BODY_TIMEOUT_FACTOR));
    config.build().new_agent()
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

/// The trusted certificate authorities: those in `SSL_CERT_FILE` and `SSL_CERT_DIR` if either is set, and
/// otherwise the system's. Mozilla's list is used if the system has none.
fn authorities() -> RootCerts {
    let found = rustls_native_certs::load_native_certs();
    found.errors.iter().for_each(|error| log::warn!("certificate authorities: {error}"));
    let chosen = AUTHORITY_VARIABLES.iter().any(|name| std::env::var_os(name).is_some());
    if found.certs.is_empty() && !chosen {
        return RootCerts::WebPki;
    }
    found.certs.iter().map(|der| Certificate::from_der(der).to_owned()).into()
}
