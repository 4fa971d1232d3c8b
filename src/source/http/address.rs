//! Parses a URL, and separates its secrets so that they are sent to the server but never shown.

use base64::Engine;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use ureq::http::Uri;
use url::Url;

use super::environment::variable;
use super::s3::Object;
use crate::error::{Error, Escaped, Result, Within};

const TOKEN_VARIABLE: &str = "VFAR_HTTP_TOKEN";
/// Characters that HTTP does not allow in a path or query, but that users often leave unescaped.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// What a URL refers to.
pub enum Target {
    /// An `http` or `https` URL, with its query but without the user name and password.
    Web(Url),
    /// An `s3` URL.
    Store(Box<Object>),
}

/// A parsed URL and its credentials.
pub struct Address {
    pub target: Target,
    /// The value of the `Authorization` header, made from the user name and password or from the token.
    authorization: Option<String>,
    /// The scheme, host, port and path, which are safe to show in messages.
    pub name: String,
}

impl Address {
    pub fn parse(url: &str) -> Result<Address> {
        if let Some((_, path)) = url.split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case("s3"))
        {
            let (bucket, key) = Object::split(path)?;
            let name = format!("s3://{}", Escaped(path.as_bytes()));
            let target = Target::Store(Box::new(Object::new(bucket, key).within(&name)?));
            return Ok(Address { target, authorization: None, name });
        }
        // The error does not quote a malformed URL, because any part of it could be a secret.
        let mut address = Address::split(url.trim()).ok_or_else(|| {
            Error::invalid(
                "the URL is not of the form http[s]://[user:password@]host[:port]/path; \
                 in a password, write / ? and # as %2F %3F and %23",
            )
        })?;
        // An object store refuses a request that has both a signature and a token.
        if let Some(token) = variable(TOKEN_VARIABLE).filter(|_| !url.contains("X-Amz-Signature=")) {
            if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
                return Err(Error::invalid(format_args!(
                    "{TOKEN_VARIABLE} contains characters that are not allowed in a token"
                )));
            }
            address.authorization.get_or_insert(format!("Bearer {token}"));
        }
        Ok(address)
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
        let target = Target::Web(uri.to_string().parse().ok()?);
        Some(Address { name: format!("{scheme}://{host}{}", uri.path()), target, authorization })
    }

    /// The URL to request, before any redirects. For an object store it has a fresh signature.
    pub fn url(&self) -> Url {
        match &self.target {
            Target::Web(url) => url.clone(),
            Target::Store(object) => object.signed_url(),
        }
    }

    /// Everything in a request that can select a file, including the query and the credentials.
    pub fn request_identity(&self) -> String {
        match &self.target {
            Target::Web(url) => format!("{url} {}", self.authorization.as_deref().unwrap_or_default()),
            Target::Store(_) => self.name.clone(),
        }
    }

    /// The `Authorization` header for a request to `url`. It is sent only to the original scheme, host and
    /// port.
    pub fn authorization_for(&self, url: &Url) -> Option<&str> {
        let is_own = matches!(&self.target, Target::Web(own) if own.origin() == url.origin());
        self.authorization.as_deref().filter(|_| is_own)
    }
}

#[cfg(test)]
mod tests {
    use super::Address;

    #[test]
    fn the_name_has_no_secret_and_the_request_keeps_the_query() {
        let address = Address::parse("HTTPS://me:p%40ss@[::1]:8443/a b/é.vfa?Signature=x%2Fy#top").unwrap();
        assert_eq!(address.name, "https://[::1]:8443/a%20b/%C3%A9.vfa");
        assert_eq!(address.url().as_str(), "https://[::1]:8443/a%20b/%C3%A9.vfa?Signature=x%2Fy");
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
