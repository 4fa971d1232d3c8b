//! The HTTP client and its connections, which all archives of a process share.

use std::ffi::OsString;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ureq::Agent;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::fetchers::MAX_FETCHERS;
use crate::error::{Error, Result};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const AUTHORITY_VARIABLES: [&str; 2] = ["SSL_CERT_FILE", "SSL_CERT_DIR"];

/// The process, and the settings, that an agent was made for.
type Purpose = (u32, Duration, [Option<OsString>; 2]);

pub fn shared() -> Result<Agent> {
    static LAST: Mutex<Option<(Purpose, Agent)>> = Mutex::new(None);
    let purpose = (std::process::id(), timeout()?, AUTHORITY_VARIABLES.map(std::env::var_os));
    // After a fork, the lock may be held by a thread that is gone.
    if let Ok(Some((_, agent))) = LAST.try_lock().map(|last| last.clone().filter(|last| last.0 == purpose)) {
        return Ok(agent);
    }
    let agent = new(purpose.1);
    if let Ok(mut last) = LAST.try_lock()
        && let Some(inherited) =
            last.replace((purpose, agent.clone())).filter(|old| old.0.0 != std::process::id())
    {
        // A drop would shut down the parent's connections.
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
        // A server that drips bytes never trips the limits above.
        .timeout_recv_body(Some(timeout * 6));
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

/// Those of `SSL_CERT_FILE` and `SSL_CERT_DIR`, or else the system's, or else Mozilla's.
fn authorities() -> RootCerts {
    let found = rustls_native_certs::load_native_certs();
    found.errors.iter().for_each(|error| log::warn!("certificate authorities: {error}"));
    let chosen = AUTHORITY_VARIABLES.iter().any(|name| std::env::var_os(name).is_some());
    if found.certs.is_empty() && !chosen {
        return RootCerts::WebPki;
    }
    found.certs.iter().map(|der| Certificate::from_der(der).to_owned()).into()
}
