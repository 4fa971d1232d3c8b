//! Takes a URL apart, so that its secrets go to the server and nowhere else.

use std::net::IpAddr;

use base64::Engine;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use ureq::http::Uri;

use crate::error::{Error, Result};

/// What people leave unescaped in a path or query, and HTTP does not allow.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

pub struct Address {
    /// With its query, but without user and password.
    pub uri: Uri,
    /// The user and password, as a header's value.
    pub authorization: Option<String>,
    /// Scheme, host, port and path: safe to show.
    pub name: String,
}

impl Address {
    pub fn parse(url: &str) -> Result<Address> {
        // There is no telling which part of a malformed URL is secret, so none is shown.
        Address::split(url.trim()).ok_or_else(|| {
            Error::invalid(
                "the URL is not of the form http[s]://[user:password@]host[:port]/path; \
                 in a password, write / ? and # as %2F %3F and %23",
            )
        })
    }

    fn split(url: &str) -> Option<Address> {
        let (scheme, rest) = url.split('#').next()?.split_once("://")?;
        let scheme = ["http", "https"].into_iter().find(|known| known.eq_ignore_ascii_case(scheme))?;
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (user, host) = authority.rsplit_once('@').unwrap_or(("", authority));
        let uri: Uri = format!("{scheme}://{host}{}", utf8_percent_encode(target, UNSAFE)).parse().ok()?;
        if uri.host()?.is_empty() || (uri.host()? != host && uri.port_u16().is_none()) {
            return None;
        }
        let authorization = (!user.is_empty()).then(|| {
            let pair = if user.contains(':') { user.to_owned() } else { format!("{user}:") };
            let pair: Vec<u8> = percent_decode_str(&pair).collect();
            format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(pair))
        });
        Some(Address { name: format!("{scheme}://{host}{}", uri.path()), uri, authorization })
    }

    pub fn is_https(&self) -> bool {
        self.uri.scheme_str() == Some("https")
    }

    pub fn is_loopback(&self) -> bool {
        let host = self.uri.host().unwrap_or_default().trim_matches(['[', ']']);
        host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
    }
}

#[cfg(test)]
mod tests {
    use super::Address;

    #[test]
    fn the_name_has_no_secret_and_the_request_keeps_the_query() {
        let address = Address::parse("HTTPS://me:p%40ss@[::1]:8443/a b/é.vfa?Signature=x%2Fy#top").unwrap();
        assert_eq!(address.name, "https://[::1]:8443/a%20b/%C3%A9.vfa");
        assert_eq!(address.uri, "https://[::1]:8443/a%20b/%C3%A9.vfa?Signature=x%2Fy");
        assert_eq!(address.authorization.as_deref(), Some("Basic bWU6cEBzcw=="));
    }

    #[test]
    fn a_malformed_url_is_refused_without_being_shown() {
        for url in ["http://me:secret/x@host/a", "http://me:secret#@host", "ftp://secret@host", "http://"] {
            let error = Address::parse(url).err().expect(url);
            assert!(!error.to_string().contains("secret"), "{error}");
        }
    }
}
