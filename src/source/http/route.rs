//! Sends one request: chooses the proxy, follows redirects, and sends credentials only to their own origin.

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
    /// The process that opened the agent's connections.
    process: u32,
    /// The target of the last redirect. Later requests go straight there, which saves a round trip.
    redirect_target: Option<Url>,
}

/// The way to reach one URL.
pub struct Route {
    pub address: Address,
    proxies: Proxies,
    session: Mutex<Session>,
}

impl Route {
    pub fn new(address: Address) -> Result<Route> {
        let session = Mutex::new(Session {
            agent: agent::shared()?,
            process: std::process::id(),
            redirect_target: None,
        });
        Ok(Route { address, proxies: Proxies::from_env(), session })
    }

    fn session(&self) -> MutexGuard<'_, Session> {
        let mut session = lock(&self.session);
        if session.process != std::process::id() {
            // The old agent is leaked, because dropping it would close connections that the parent process
            // still uses.
            let fresh = session.agent.config().new_agent();
            std::mem::forget(std::mem::replace(&mut session.agent, fresh));
            session.process = std::process::id();
        }
        session
    }

    /// Requests `range`, and returns the response and the URL that finally gave it.
    pub fn get(&self, range: &Range<u64>) -> Result<(Response<Body>, Url), Failure> {
        let redirect_target = self.session().redirect_target.clone();
        if let Some(url) = redirect_target {
            match self.follow(url, range) {
                Ok(reply) if is_partial(&reply.0) => return Ok(reply),
                // The target's signature may have expired. The original URL then redirects to a fresh one.
                other => {
                    self.session().redirect_target = None;
                    other?;
                }
            }
        }
        let mut first = self.address.url();
        let mut reply = self.follow(first.clone(), range)?;
        if let Target::Store(object) = &self.address.target
            && matches!(reply.0.status().as_u16(), 301 | 400 | 403)
            && object.refresh(header(&reply.0, "x-amz-bucket-region"))
        {
            first = self.address.url();
            reply = self.follow(first.clone(), range)?;
        }
        if reply.1 != first {
            self.session().redirect_target = Some(reply.1.clone());
        }
        Ok(reply)
    }

    /// Requests `range` from `url` and follows redirects. The method is always GET, because a presigned URL
    /// is valid for only one method.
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
            let next = next.ok_or_else(|| Failure::permanent("the server redirects to a malformed URL"))?;
            if url.scheme() == "https" && next.scheme() == "http" {
                return Err(Failure::permanent("the server redirects from https to http"));
            }
            url = next;
        }
        Err(Failure::permanent(format_args!("the server redirects more than {MAX_REDIRECTS} times")))
    }
}

/// Whether a response holds a range of the file. Some object stores send a range with status 200 instead of
/// 206.
pub fn is_partial(response: &Response<Body>) -> bool {
    response.status() == 206 || (response.status() == 200 && header(response, "content-range").is_some())
}
