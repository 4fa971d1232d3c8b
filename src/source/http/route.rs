//! Sends a request where it has to go: through a proxy, after redirects, and with secrets for their origin alone.

use std::ops::Range;
use std::sync::{Mutex, MutexGuard};

use ureq::http::Response;
use ureq::{Agent, Body};
use url::Url;

use super::address::{Address, Target};
use super::agent;
use super::failure::{Failure, header};
use super::proxy::Proxies;
use crate::error::Result;
use crate::util::parallel::lock;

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
        let session =
            Mutex::new(Session { agent: agent::shared()?, process: std::process::id(), shortcut: None });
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
                Ok(answer) if is_partial(&answer.0) => return Ok(answer),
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

/// Some object stores send a range with status 200.
pub fn is_partial(response: &Response<Body>) -> bool {
    response.status() == 206 || (response.status() == 200 && header(response, "content-range").is_some())
}
