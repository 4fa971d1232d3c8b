//! An archive on an HTTP server, read with range requests. spec/remote.md describes it.

mod address;
mod cache;
mod client;

use std::io;
use std::sync::Arc;

use super::source::Source;
use crate::error::{Result, Within};
use crate::format::header::HEADER_LEN;
use address::Address;
use cache::Cache;
use client::Client;

struct Remote {
    client: Client,
    cache: Cache,
}

impl Source for Remote {
    fn len(&self) -> io::Result<u64> {
        Ok(self.cache.len)
    }

    #[cfg(feature = "mount")]
    fn is_remote(&self) -> bool {
        true
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.cache.read_at(buffer, offset, |range| Ok(self.client.get(range)?.0))
    }
}

/// The bytes at a URL, and what to call them.
pub fn open(url: &str) -> Result<(Arc<dyn Source>, String)> {
    let address = Address::parse(url)?;
    let name = address.name.clone();
    let client = Client::new(address).within(&name)?;
    // Less than any archive, since a server may answer a range that covers a file as if it were none.
    let (header, len) = client.get(0..HEADER_LEN as u64).within(&name)?;
    Ok((Arc::new(Remote { client, cache: Cache::new(header, len) }), name))
}
