//! Reads an archive from an HTTP server or an object store with range requests, as spec/remote.md describes.
//!
//! A read first goes to `fetchers`, which merges small reads, prefetches, and keeps responses in memory. What
//! is missing there comes from `disk_cache` or `recent` if possible, and otherwise from `client`, which sends
//! the request through `route` and checks the response.

mod address;
mod agent;
mod client;
mod disk_cache;
mod environment;
mod failure;
mod fetchers;
mod proxy;
mod recent;
mod responses;
mod route;
mod s3;

use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::bytes::Source;
use crate::error::{Result, Within};
use crate::format::frame::Place;
use crate::format::header::{END_LEN, End, HEADER_LEN, read_header};
use address::Address;
use client::Client;
use disk_cache::DiskCache;
use fetchers::Fetchers;
use recent::RecentResponses;

struct Remote {
    fetchers: Arc<Fetchers>,
    disk_cache: Option<Arc<DiskCache>>,
    /// Set once the archive is known to be read sequentially.
    recent: Arc<OnceLock<RecentResponses>>,
}

impl Source for Remote {
    fn len(&self) -> io::Result<u64> {
        Ok(self.fetchers.len)
    }

    fn is_remote(&self) -> bool {
        true
    }

    /// More threads than cores are useful, because they mostly wait for the targets of back-references.
    fn readers(&self) -> usize {
        16
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.fetchers.read_at(buffer, offset)
    }

    fn prefetch(&self, places: &[Place]) {
        self.fetchers.prefetch(places.iter().map(|place| place.offset..place.end()));
    }

    fn keep_downloads(&self) {
        self.recent.get_or_init(RecentResponses::default);
    }

    fn bypass_cache(&self) {
        if let Some(disk_cache) = &self.disk_cache {
            disk_cache.stop_reading();
        }
    }

    fn distrust(&self, place: Place) -> bool {
        let mut suspect = place.offset..place.end();
        let forget = |range: Range<u64>| {
            if let Some(recent) = self.recent.get() {
                recent.forget(range.clone());
            }
            self.fetchers.forget(range);
        };
        let Some(disk_cache) = &self.disk_cache else {
            forget(suspect);
            return false;
        };
        // Anything in memory may have come from the disk cache.
        if disk_cache.purge() && disk_cache.has_served() {
            suspect = 0..self.fetchers.len;
        }
        forget(suspect);
        disk_cache.has_served()
    }
}

/// Connects to the archive at `url`. Returns its source, and a name for messages that contains no secrets.
pub fn open(url: &str) -> Result<(Arc<dyn Source>, String)> {
    let address = Address::parse(url)?;
    let name = address.name.clone();
    Ok((Arc::new(connect(address).within(&name)?), name))
}

fn connect(address: Address) -> Result<Remote> {
    let settings = disk_cache::Settings::from_env()?;
    let client = Client::new(address)?;
    // The first request is shorter than any archive, because a server may ignore a range that covers the
    // whole file.
    let (header, len) = client.get(0..HEADER_LEN as u64)?;
    let mut disk_cache = None;
    if let Some(settings) = settings {
        disk_cache = identity(&client, &header, len)?
            .map(|identity| Arc::new(DiskCache::new(settings, &identity, len)));
    }
    let recent = Arc::<OnceLock<RecentResponses>>::default();
    let fetch_cache = disk_cache.clone();
    let fetch_recent = Arc::clone(&recent);
    let fetch = move |range| {
        let request = |range| Ok(client.get(range)?.0);
        let through_cache = |range| match &fetch_cache {
            Some(disk_cache) => disk_cache.get(range, request),
            None => request(range),
        };
        match fetch_recent.get() {
            Some(recent) if !fetch_cache.as_ref().is_some_and(|disk_cache| disk_cache.is_readable()) => {
                recent.get(range, through_cache)
            }
            _ => through_cache(range),
        }
    };
    Ok(Remote { fetchers: Fetchers::new(header, len, Box::new(fetch)), disk_cache, recent })
}

/// The archive's key in the disk cache: its header and digest. Version 1 has no digest, so its key has the
/// URL and the server's validator instead. Returns `None` if the archive cannot be identified, and must not
/// be cached.
fn identity(client: &Client, header: &[u8], len: u64) -> Result<Option<Vec<u8>>> {
    let is_whole = read_header(header).is_ok_and(|header| [0, len].contains(&header.committed));
    if !is_whole || len < (HEADER_LEN + END_LEN) as u64 {
        return Ok(None);
    }
    let end = client.get(len - END_LEN as u64..len)?.0;
    let key = match End::find(&end, len) {
        Ok(End { digest: Some(digest), .. }) => Some(digest.to_vec()),
        Ok(_) => client.file_identity().map(|file_identity| [file_identity.as_bytes(), &end].concat()),
        Err(_) => None,
    };
    Ok(key.map(|key| [header, &key].concat()))
}
