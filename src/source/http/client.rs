//! Sends range requests for one URL, checks the responses, and retries after transient failures.

use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use hashbrown::HashMap;
use ureq::Body;
use ureq::http::Response;
use url::{Position, Url};

use super::address::Address;
use super::failure::{Failure, header};
use super::route::{Route, is_partial};
use crate::error::Result;
use crate::format::header::END_LEN;
use crate::util::parallel::lock;

/// The delay before each retry, in milliseconds.
const RETRY_DELAYS: [u64; 4] = [50, 200, 800, 2000];
/// The most attempts that may time out. It is lower than the number of retries, because each is slow.
const MAX_TIMEOUTS: usize = 3;
/// The most mirrors whose validators are remembered.
const MAX_MIRRORS: usize = 256;

/// The `ETag` and `Last-Modified` headers, which change when the file does.
struct Validators {
    etag: Option<String>,
    modified: Option<String>,
}

impl Validators {
    fn of(response: &Response<Body>) -> Validators {
        let etag = header(response, "etag").map(|tag| tag.trim_start_matches("W/").to_owned());
        Validators { etag, modified: header(response, "last-modified").map(str::to_owned) }
    }

    fn agree_with(&self, other: &Validators) -> bool {
        // The `ETag` takes precedence, because servers behind one host name may report different times for
        // one object.
        let tags = self.etag.as_ref().zip(other.etag.as_ref());
        tags.or(self.modified.as_ref().zip(other.modified.as_ref()))
            .is_none_or(|(ours, theirs)| ours == theirs)
    }
}

/// A connection to one remote file, which fails if that file changes.
pub struct Client {
    route: Route,
    len: OnceLock<u64>,
    /// The validators of each mirror, by URL. Mirrors of the same archive may have different ones.
    validators: Mutex<HashMap<String, Validators>>,
    /// The archive's end frame, which is compared to decide whether a new mirror has the same archive.
    end: OnceLock<Vec<u8>>,
}

impl Client {
    pub fn new(address: Address) -> Result<Client> {
        Ok(Client {
            route: Route::new(address)?,
            len: OnceLock::new(),
            validators: Mutex::default(),
            end: OnceLock::new(),
        })
    }

    /// Identifies the file by how it is requested, where it is served from, and its `ETag` or
    /// `Last-Modified`. `None` if the server sends neither header. The result contains secrets, so it must
    /// only be hashed.
    pub fn file_identity(&self) -> Option<String> {
        let all = lock(&self.validators);
        let (mirror, validators) = all.iter().next()?;
        let validator = validators.etag.as_ref().or(validators.modified.as_ref())?;
        Some(format!("{} {mirror} {validator}", self.route.address.request_identity()))
    }

    /// Returns the bytes of `range`, cut off at the end of the file, and the file's length.
    pub fn get(&self, range: Range<u64>) -> Result<(Vec<u8>, u64)> {
        let name = &self.route.address.name;
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        let mut failures = 0;
        let mut timeouts = 0;
        loop {
            // Resume after the bytes that earlier attempts received.
            let rest = range.start + bytes.len() as u64..range.end;
            log::debug!("{name}: fetching {} bytes from {}", rest.end - rest.start, rest.start);
            let Failure { kind, cause, retry } = match self.attempt(rest, &mut bytes) {
                Ok(len) if range.start + bytes.len() as u64 >= range.end.min(len) => {
                    if range.end >= len && bytes.len() >= END_LEN {
                        self.end.get_or_init(|| bytes[bytes.len() - END_LEN..].to_vec());
                    }
                    return Ok((bytes, len));
                }
                // The server limits the length of its responses, so request the rest.
                Ok(_) => continue,
                Err(failure) => failure,
            };
            failures += 1;
            timeouts += usize::from(kind == ErrorKind::TimedOut);
            match retry.zip(RETRY_DELAYS.get(failures - 1)).filter(|_| timeouts < MAX_TIMEOUTS) {
                Some((min_delay, &delay)) => {
                    log::info!("{name}: {cause}; trying again");
                    std::thread::sleep(min_delay.max(Duration::from_millis(delay)));
                }
                None if retry.is_none() => return Err(io::Error::new(kind, cause).into()),
                None => return Err(io::Error::new(kind, format!("{cause}, in {failures} attempts")).into()),
            }
        }
    }

    /// Sends one request and appends the response to `bytes`. That is at least one byte, unless `range`
    /// starts past the end of the file. Returns the file's length.
    fn attempt(&self, range: Range<u64>, bytes: &mut Vec<u8>) -> Result<u64, Failure> {
        let (response, url) = self.route.get(&range)?;
        let validators = Validators::of(&response);
        let (response, sent, len) = self.check(response, &range)?;
        self.check_validators(validators, &url)?;
        read_body(response, sent, bytes).map(|()| len)
    }

    /// Checks that a response holds the start of `range`. Returns the response, the length of its body, and
    /// the file's length.
    fn check(
        &self,
        response: Response<Body>,
        range: &Range<u64>,
    ) -> Result<(Response<Body>, u64, u64), Failure> {
        let known = self.len.get().copied();
        let (sent, len) = match response.status().as_u16() {
            _ if is_partial(&response) => header(&response, "content-range")
                .and_then(content_range)
                .filter(|(sent, _)| sent.start == range.start && sent.end <= range.end)
                .ok_or_else(|| Failure::permanent("the server sent another range than the one asked for"))?,
            200 => match header(&response, "content-length").and_then(|text| text.parse::<u64>().ok()) {
                Some(len) if known.is_none() && len <= range.end => (0..len, Some(len)),
                Some(len) if known.is_some_and(|known| known != len) => return Err(Failure::changed()),
                _ => {
                    return Err(Failure::permanent(
                        "the server ignores range requests; download the archive",
                    ));
                }
            },
            416 if known.is_some() => return Err(Failure::changed()),
            416 => (0..0, Some(0)),
            _ => return Err(Failure::from_status(response)),
        };
        // Object stores keep the label `aws-chunked` on objects that were uploaded that way, but send them
        // unencoded.
        let is_plain = |coding: &str| {
            ["", "identity", "aws-chunked"].iter().any(|plain| coding.trim().eq_ignore_ascii_case(plain))
        };
        if !header(&response, "content-encoding").unwrap_or("").split(',').all(is_plain) {
            return Err(Failure::permanent(
                "the server compresses its responses, which breaks range requests",
            ));
        }
        let len = len
            .or(known)
            .ok_or_else(|| Failure::permanent("the server does not tell the archive's length"))?;
        if *self.len.get_or_init(|| len) != len {
            return Err(Failure::changed());
        }
        Ok((response, sent.end - sent.start, len))
    }

    /// Fails if the file at `url` has changed. A mirror that is seen for the first time must have the same
    /// end frame.
    fn check_validators(&self, validators: Validators, url: &Url) -> Result<(), Failure> {
        let mirror = &url[..Position::AfterPath];
        if let Some(known) = lock(&self.validators).get(mirror) {
            return if known.agree_with(&validators) { Ok(()) } else { Err(Failure::changed()) };
        }
        if let Some((known, &len)) = self.end.get().zip(self.len.get()) {
            let range = len - END_LEN as u64..len;
            let mut end = Vec::new();
            let (response, sent, _) = self.check(self.route.follow(url.clone(), &range)?.0, &range)?;
            read_body(response, sent, &mut end)?;
            if end != *known {
                return Err(Failure::changed());
            }
        }
        let mut all = lock(&self.validators);
        if all.len() < MAX_MIRRORS {
            all.insert(mirror.to_owned(), validators);
        }
        Ok(())
    }
}

fn read_body(response: Response<Body>, len: u64, bytes: &mut Vec<u8>) -> Result<(), Failure> {
    let mut body = response.into_body().into_reader();
    if ((&mut body).take(len).read_to_end(bytes).map_err(ureq::Error::from)? as u64) < len {
        return Err(Failure::transient("the server closed the connection early"));
    }
    // The connection is reused only if the body is read to its end.
    let _ = body.read(&mut [0]);
    Ok(())
}

/// Parses `bytes FIRST-LAST/LENGTH` into a non-empty range and the file's length, which is `None` for `*`.
fn content_range(text: &str) -> Option<(Range<u64>, Option<u64>)> {
    let text = text.to_ascii_lowercase();
    let (range, len) = text.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
    let len = if len == "*" { None } else { Some(len.parse().ok()?) };
    (first <= last && last < len.unwrap_or(u64::MAX)).then(|| (first..last + 1, len))
}
