//! Range requests to one URL: checked, timed and retried.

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

/// The pause before each retry, in milliseconds.
const PAUSES: [u64; 4] = [50, 200, 800, 2000];
/// Each costs a whole time-out, so there are fewer of these.
const MAX_TIMEOUTS: usize = 3;
/// The most mirrors whose stamps are kept.
const MAX_MIRRORS: usize = 256;

/// What tells one state of a file from another.
struct Stamps {
    etag: Option<String>,
    modified: Option<String>,
}

impl Stamps {
    fn of(response: &Response<Body>) -> Stamps {
        let etag = header(response, "etag").map(|tag| tag.trim_start_matches("W/").to_owned());
        Stamps { etag, modified: header(response, "last-modified").map(str::to_owned) }
    }

    fn agree_with(&self, other: &Stamps) -> bool {
        // Servers behind one name share an object's tag, but not always its time.
        let tags = self.etag.as_ref().zip(other.etag.as_ref());
        tags.or(self.modified.as_ref().zip(other.modified.as_ref()))
            .is_none_or(|(ours, theirs)| ours == theirs)
    }
}

pub struct Client {
    route: Route,
    len: OnceLock<u64>,
    /// Mirrors of one archive need not share its stamps, so each has its own here.
    stamps: Mutex<HashMap<String, Stamps>>,
    /// The archive's last bytes, which tell it from any other.
    end: OnceLock<Vec<u8>>,
}

impl Client {
    pub fn new(address: Address) -> Result<Client> {
        Ok(Client {
            route: Route::new(address)?,
            len: OnceLock::new(),
            stamps: Mutex::default(),
            end: OnceLock::new(),
        })
    }

    /// Identifies the file by how it is requested, where it is served from, and its `ETag` or `Last-Modified`.
    /// `None` if the server sends neither header. The result contains secrets, so it must only be hashed.
    pub fn stamp(&self) -> Option<String> {
        let all = lock(&self.stamps);
        let (mirror, stamps) = all.iter().next()?;
        let validator = stamps.etag.as_ref().or(stamps.modified.as_ref())?;
        Some(format!("{} {mirror} {validator}", self.route.address.request_identity()))
    }

    /// The bytes of `range` that the file has, and its length.
    pub fn get(&self, range: Range<u64>) -> Result<(Vec<u8>, u64)> {
        let name = &self.route.address.name;
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        let (mut failures, mut timeouts) = (0, 0);
        loop {
            // What an earlier attempt brought is kept.
            let rest = range.start + bytes.len() as u64..range.end;
            log::debug!("{name}: fetching {} bytes from {}", rest.end - rest.start, rest.start);
            let Failure { kind, cause, retry } = match self.attempt(rest, &mut bytes) {
                Ok(len) if range.start + bytes.len() as u64 >= range.end.min(len) => {
                    if range.end >= len && bytes.len() >= END_LEN {
                        self.end.get_or_init(|| bytes[bytes.len() - END_LEN..].to_vec());
                    }
                    return Ok((bytes, len));
                }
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
        let (response, url) = self.route.get(&range)?;
        let stamps = Stamps::of(&response);
        let (response, sent, len) = self.check(response, &range)?;
        self.check_stamps(stamps, &url)?;
        read_body(response, sent, bytes).map(|()| len)
    }

    /// Passes an answer that holds the start of `range`, with how many bytes it holds and the file's length.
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
                .ok_or_else(|| Failure::lasting("the server sent another range than the one asked for"))?,
            200 => match header(&response, "content-length").and_then(|text| text.parse::<u64>().ok()) {
                Some(len) if known.is_none() && len <= range.end => (0..len, Some(len)),
                Some(len) if known.is_some_and(|known| known != len) => return Err(Failure::changed()),
                _ => return Err(Failure::lasting("the server ignores range requests; download the archive")),
            },
            416 if known.is_some() => return Err(Failure::changed()),
            416 => (0..0, Some(0)),
            _ => return Err(Failure::refusal(response)),
        };
        // Object stores leave `aws-chunked` on what was uploaded that way, and send it plain.
        let is_plain = |coding: &str| {
            ["", "identity", "aws-chunked"].iter().any(|plain| coding.trim().eq_ignore_ascii_case(plain))
        };
        if !header(&response, "content-encoding").unwrap_or("").split(',').all(is_plain) {
            return Err(Failure::lasting("the server compresses its answers, which breaks range requests"));
        }
        let len =
            len.or(known).ok_or_else(|| Failure::lasting("the server does not tell the archive's length"))?;
        if *self.len.get_or_init(|| len) != len {
            return Err(Failure::changed());
        }
        Ok((response, sent.end - sent.start, len))
    }

    fn check_stamps(&self, stamps: Stamps, url: &Url) -> Result<(), Failure> {
        let mirror = &url[..Position::AfterPath];
        if let Some(known) = lock(&self.stamps).get(mirror) {
            return if known.agree_with(&stamps) { Ok(()) } else { Err(Failure::changed()) };
        }
        if let Some((known, &len)) = self.end.get().zip(self.len.get()) {
            let (range, mut end) = (len - END_LEN as u64..len, Vec::new());
            let (response, sent, _) = self.check(self.route.follow(url.clone(), &range)?.0, &range)?;
            read_body(response, sent, &mut end)?;
            if end != *known {
                return Err(Failure::changed());
            }
        }
        let mut all = lock(&self.stamps);
        if all.len() < MAX_MIRRORS {
            all.insert(mirror.to_owned(), stamps);
        }
        Ok(())
    }
}

fn read_body(response: Response<Body>, len: u64, bytes: &mut Vec<u8>) -> Result<(), Failure> {
    let mut body = response.into_body().into_reader();
    if ((&mut body).take(len).read_to_end(bytes).map_err(ureq::Error::from)? as u64) < len {
        return Err(Failure::passing("the server closed the connection early"));
    }
    // Only a body that is read to its end frees the connection for the next request.
    let _ = body.read(&mut [0]);
    Ok(())
}

/// The range, which is not empty, and the file's length in `bytes FIRST-LAST/LENGTH`. The length may be `*`.
fn content_range(text: &str) -> Option<(Range<u64>, Option<u64>)> {
    let text = text.to_ascii_lowercase();
    let (range, len) = text.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
    let len = if len == "*" { None } else { Some(len.parse().ok()?) };
    (first <= last && last < len.unwrap_or(u64::MAX)).then(|| (first..last + 1, len))
}
