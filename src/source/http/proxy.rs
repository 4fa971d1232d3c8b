//! Chooses a proxy for each request, from the variables that curl reads.

use std::net::IpAddr;

use ureq::Proxy;
use url::{Host, Url};

use super::environment::variable;
use super::failure::Failure;

/// The name and value of the variable that configures a proxy, if one is set.
type Setting = Option<(&'static str, String)>;

pub struct Proxies {
    http: Setting,
    https: Setting,
    exceptions: String,
}

impl Proxies {
    pub fn from_env() -> Proxies {
        let first = |names: &[&'static str]| names.iter().find_map(|&name| Some((name, variable(name)?)));
        Proxies {
            // Upper-case HTTP_PROXY is ignored, because a CGI server sets it from a request's `Proxy` header.
            http: first(&["http_proxy", "all_proxy", "ALL_PROXY"]),
            https: first(&["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"]),
            exceptions: first(&["no_proxy", "NO_PROXY"])
                .map(|setting| setting.1.to_lowercase())
                .unwrap_or_default(),
        }
    }

    /// The proxy for `url`, or `None` for a direct connection.
    pub fn choose(&self, url: &Url) -> Result<Option<Proxy>, Failure> {
        let setting = if url.scheme() == "https" { &self.https } else { &self.http };
        let Some((name, proxy)) = setting.as_ref().filter(|_| !self.is_direct(url)) else { return Ok(None) };
        // The error names only the variable, because its value may contain a password.
        Proxy::new(proxy)
            .map(Some)
            .map_err(|_| Failure::permanent(format_args!("{name} is not the URL of a proxy")))
    }

    fn is_direct(&self, url: &Url) -> bool {
        let mut exceptions = self.exceptions.split([',', ' ']).filter(|exception| !exception.is_empty());
        let address: IpAddr = match url.host() {
            Some(Host::Ipv4(address)) => address.into(),
            Some(Host::Ipv6(address)) => address.into(),
            _ => {
                let host = url.host_str().unwrap_or_default().trim_end_matches('.');
                return host == "localhost"
                    || exceptions.any(|domain| domain == "*" || is_in_domain(host, domain));
            }
        };
        address.is_loopback() || exceptions.any(|network| network == "*" || is_in_network(address, network))
    }
}

fn is_in_domain(host: &str, domain: &str) -> bool {
    let domain = domain.trim_start_matches('*').trim_matches('.');
    host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// Whether `address` is in `network`, which is an IP address with an optional prefix length, as in
/// `192.0.2.0/24`.
fn is_in_network(address: IpAddr, network: &str) -> bool {
    let (base, bits) = network.split_once('/').unwrap_or((network, "128"));
    let shared = match (address, base.trim_matches(['[', ']']).parse()) {
        (IpAddr::V4(address), Ok(IpAddr::V4(base))) => {
            (u128::from(address.to_bits() ^ base.to_bits()) << 96).leading_zeros()
        }
        (IpAddr::V6(address), Ok(IpAddr::V6(base))) => (address.to_bits() ^ base.to_bits()).leading_zeros(),
        _ => return false,
    };
    bits.parse().is_ok_and(|bits: u32| shared >= bits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_is_chosen_by_the_scheme_unless_the_host_is_an_exception() {
        let setting = |host: &str| Some(("variable", format!("http://{host}:3128")));
        let exceptions = "example.org, .inner.test,192.0.2.0/24,2001:db8::1".to_owned();
        let proxies = Proxies { http: setting("plain.test"), https: setting("safe.test"), exceptions };
        for (url, expected) in [
            ("http://a.test/", Some("plain.test")),
            ("https://badexample.org/", Some("safe.test")),
            ("https://192.0.3.1/", Some("safe.test")),
            ("https://www.EXAMPLE.org/", None),
            ("http://inner.test:81/", None),
            ("http://192.0.2.77/", None),
            ("http://[2001:db8::1]/", None),
            ("http://127.0.0.1/", None),
        ] {
            let chosen = proxies.choose(&url.parse().unwrap()).ok().unwrap();
            assert_eq!(chosen.as_ref().map(Proxy::host), expected, "{url}");
        }
    }
}
