//! An archive on an HTTP server or in an object store, read with range requests. spec/remote.md describes it.

mod address;
mod agent;
mod client;
mod disk_cache;
mod environment;
mod failure;
mod fetchers;
mod passed;
mod pieces;
mod proxy;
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
use passed::Passed;

struct Remote {
    fetchers: Arc<Fetchers>,
    directory: Option<Arc<DiskCache>>,
    passed: Arc<OnceLock<Passed>>,
}

impl Source for Remote {
    fn len(&self) -> io::Result<u64> {
        Ok(self.fetchers.len)
    }

    fn is_remote(&self) -> bool {
        true
    }

    /// They mostly wait, for the blocks that theirs turn out to copy from.
    fn readers(&self) -> usize {
        16
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.fetchers.read_at(buffer, offset)
    }

    fn prefetch(&self, places: &[Place]) {
        self.fetchers.prefetch(places.iter().map(|place| place.offset..place.end()));
    }

    fn expect_one_pass(&self) {
        self.passed.get_or_init(Passed::default);
    }

    fn bypass_cache(&self) {
        if let Some(directory) = &self.directory {
            directory.stop_reading();
        }
    }

    fn distrust(&self, place: Place) -> bool {
        let mut suspect = place.offset..place.end();
        let forget = |range: Range<u64>| {
            if let Some(passed) = self.passed.get() {
                passed.forget(range.clone());
            }
            self.fetchers.forget(range);
        };
        let Some(directory) = &self.directory else {
            forget(suspect);
            return false;
        };
        // Anything in memory may have come from the disk cache.
        if directory.purge() && directory.has_served() {
            suspect = 0..self.fetchers.len;
        }
        forget(suspect);
        directory.has_served()
    }
}

/// The bytes at a URL, and what to call them.
pub fn open(url: &str) -> Result<(Arc<dyn Source>, String)> {
    let address = Address::parse(url)?;
    let name = address.name.clone();
    Ok((Arc::new(connect(address).within(&name)?), name))
}

fn connect(address: Address) -> Result<Remote> {
    let (settings, client) = (disk_cache::Settings::from_env()?, Client::new(address)?);
    // Less than any archive, since a server may answer a range that covers a file as if it were none.
    let (header, len) = client.get(0..HEADER_LEN as u64)?;
    let mut directory = None;
    if let Some(settings) = settings {
        directory = identity(&client, &header, len)?
            .map(|identity| Arc::new(DiskCache::new(settings, &identity, len)));
    }
    let passed = Arc::<OnceLock<Passed>>::default();
    let kept = (directory.clone(), Arc::clone(&passed));
    let fetch = move |range| {
        let request = |range| Ok(client.get(range)?.0);
        let through_cache = |range| match &kept.0 {
            Some(directory) => directory.get(range, request),
            None => request(range),
        };
        match kept.1.get() {
            Some(passed) if !kept.0.as_ref().is_some_and(|directory| directory.is_readable()) => {
                passed.get(range, through_cache)
            }
            _ => through_cache(range),
        }
    };
    Ok(Remote { fetchers: Fetchers::new(header, len, Box::new(fetch)), directory, passed })
}

/// What tells an archive from all others: its digest, or in version 1 its place and the server's stamps.
fn identity(client: &Client, header: &[u8], len: u64) -> Result<Option<Vec<u8>>> {
    let is_whole = read_header(header).is_ok_and(|header| [0, len].contains(&header.committed));
    if !is_whole || len < (HEADER_LEN + END_LEN) as u64 {
        return Ok(None);
    }
    let end = client.get(len - END_LEN as u64..len)?.0;
    let mark = match End::find(&end, len) {
        Ok(End { digest: Some(digest), .. }) => Some(digest.to_vec()),
        Ok(_) => client.stamp().map(|stamp| [stamp.as_bytes(), &end].concat()),
        Err(_) => None,
    };
    Ok(mark.map(|mark| [header, &mark].concat()))
}
