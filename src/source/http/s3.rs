//! Locates an object in an S3 store and signs requests for it, using the `AWS_*` variables and profile files.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use configparser::ini::Ini;
use rusty_s3::{Bucket, Credentials, S3Action, UrlStyle};
use url::{Host, Url};

use super::environment::variable;
use crate::error::{Error, Escaped, Result, Within};
use crate::util::parallel::lock;

/// How long a signature is valid. Each request is signed afresh, so this only has to allow for clock skew.
const VALIDITY: Duration = Duration::from_secs(3600);
/// Profile settings that obtain keys from a service or a program. They are not supported, and cause an error.
const UNSUPPORTED_KEY_SOURCES: [&str; 5] =
    ["sso_session", "sso_start_url", "role_arn", "credential_process", "credential_source"];

/// The bucket's endpoint and region, and the keys to sign with.
#[derive(PartialEq)]
struct Access {
    bucket: Bucket,
    credentials: Option<Credentials>,
}

/// An object in a bucket.
pub struct Object {
    key: String,
    access: Mutex<Access>,
}

impl Object {
    /// Splits the text after `s3://` into the bucket and the key.
    pub fn split(path: &str) -> Result<(&str, &str)> {
        let is_name =
            |bucket: &str| bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        // A key cannot contain `.` or `..` as a component, because URL parsing would resolve it.
        let is_plain = |part: &str| !matches!(part, "." | "..");
        match path.split_once('/') {
            Some((bucket, key))
                if !bucket.is_empty()
                    && is_name(bucket)
                    && !key.is_empty()
                    && path.split('/').all(is_plain) =>
            {
                Ok((bucket, key))
            }
            // The error does not quote the URL, which may have a secret in place of the bucket.
            _ => Err(Error::invalid("the URL is not of the form s3://bucket/key")),
        }
    }

    pub fn new(bucket: &str, key: &str) -> Result<Object> {
        Ok(Object { key: key.to_owned(), access: Mutex::new(Access::find(bucket, None)?) })
    }

    pub fn signed_url(&self) -> Url {
        let access = lock(&self.access);
        access.bucket.get_object(access.credentials.as_ref(), &self.key).sign(VALIDITY)
    }

    /// Reloads the settings after a refused request, in case the keys were renewed, and switches to `region`
    /// if the store has named one. Returns whether anything changed, so that a retry is worthwhile.
    pub fn refresh(&self, region: Option<&str>) -> bool {
        let mut access = lock(&self.access);
        let region = region.unwrap_or(access.bucket.region());
        let Ok(new) = Access::find(access.bucket.name(), Some(region)) else { return false };
        std::mem::replace(&mut *access, new) != *access
    }
}

impl Access {
    fn find(bucket: &str, region: Option<&str>) -> Result<Access> {
        let profile = Profile::read()?;
        let region = (region.map(str::to_owned))
            .or_else(|| variable("AWS_REGION").or_else(|| variable("AWS_DEFAULT_REGION")))
            .or_else(|| profile.get("region"))
            .unwrap_or_else(|| "us-east-1".to_owned());
        // The region becomes part of a host name, so it must not contain dots or slashes.
        if !region.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
            return Err(Error::invalid(format_args!(
                "'{}' is not a valid region",
                Escaped(region.as_bytes())
            )));
        }
        let custom = variable("AWS_ENDPOINT_URL_S3")
            .or_else(|| variable("AWS_ENDPOINT_URL"))
            .or_else(|| profile.get("endpoint_url"));
        let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
        let bad_endpoint = || Error::invalid("the endpoint is not of the form http[s]://host[:port]");
        let endpoint = custom.clone().unwrap_or_else(|| format!("https://s3.{region}.{domain}"));
        let endpoint: Url =
            format!("{}/", endpoint.trim_end_matches('/')).parse().map_err(|_| bad_endpoint())?;
        // The bucket can be part of the host name only if it is one DNS label, because a wildcard certificate
        // covers no more.
        let can_be_host = matches!(endpoint.host(), Some(Host::Domain(_)))
            && bucket.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        let style = match profile.get("addressing_style").as_deref() {
            Some("virtual") if can_be_host => UrlStyle::VirtualHost,
            None | Some("auto") if can_be_host && custom.is_none() => UrlStyle::VirtualHost,
            _ => UrlStyle::Path,
        };
        let bucket = Bucket::new(endpoint, style, bucket.to_owned(), region).map_err(|_| bad_endpoint())?;
        Ok(Access { bucket, credentials: credentials(&profile)? })
    }
}

fn credentials(profile: &Profile) -> Result<Option<Credentials>> {
    if variable("AWS_NO_SIGN_REQUEST")
        .is_some_and(|value| !matches!(&*value.to_lowercase(), "0" | "no" | "false"))
    {
        return Ok(None);
    }
    let names = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
    let mut found = names.map(variable);
    if matches!(found, [None, None, _]) {
        found = names.map(|name| profile.get(&name.to_lowercase()));
    }
    match found {
        [Some(key), Some(secret), token] => {
            Ok(Some(Credentials::new_with_token(key, secret, token.unwrap_or_default())))
        }
        [None, None, _] => match UNSUPPORTED_KEY_SOURCES.into_iter().find(|name| profile.get(name).is_some())
        {
            Some(name) => Err(Error::invalid(format_args!(
                "the profile has {name} in place of keys; `aws configure export-credentials --format env` prints them"
            ))),
            None => Ok(None),
        },
        _ => Err(Error::invalid("an access key needs both an id and a secret, but only one is set")),
    }
}

/// The AWS configuration files that define the selected profile, each with the name of the profile's section.
struct Profile(Vec<(Ini, String)>);

impl Profile {
    fn read() -> Result<Profile> {
        let chosen = variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE"));
        let name = chosen.as_deref().unwrap_or("default");
        let mut files = Vec::new();
        for (setting, default_name) in
            [("AWS_SHARED_CREDENTIALS_FILE", "credentials"), ("AWS_CONFIG_FILE", "config")]
        {
            let path = variable(setting)
                .map(PathBuf::from)
                .or_else(|| Some(std::env::home_dir()?.join(".aws").join(default_name)));
            let Some(path) = path.filter(|path| path.exists()) else { continue };
            let mut ini = Ini::new_cs();
            let text = std::fs::read_to_string(&path).within(Escaped::path(&path))?;
            // The parser's error message is dropped, because it may quote a secret.
            let parsed = ini.read(text.trim_start_matches('\u{feff}').to_owned());
            parsed.map_err(|_| {
                Error::invalid("it is not a valid AWS configuration file").within(Escaped::path(&path))
            })?;
            let section = [format!("profile {name}"), name.to_owned()]
                .into_iter()
                .find(|section| ini.sections().contains(section));
            files.extend(section.map(|section| (ini, section)));
        }
        if files.is_empty() && name != "default" {
            return Err(Error::invalid(format_args!(
                "there is no AWS profile '{}'",
                Escaped(name.as_bytes())
            )));
        }
        Ok(Profile(files))
    }

    fn get(&self, name: &str) -> Option<String> {
        self.0.iter().find_map(|(ini, section)| ini.get(section, name).filter(|value| !value.is_empty()))
    }
}
