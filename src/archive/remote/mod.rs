//! An archive on an HTTP server, read with range requests. spec/remote.md describes it.

mod address;
mod cache;
mod client;

use std::io;

use super::Archive;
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

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.cache.read_at(buffer, offset, |range| Ok(self.client.get(range)?.0))
    }
}

impl Archive {
    /// Opens the archive at an `http` or `https` URL, whose server must honour range requests.
    ///
    /// Errors leave out the URL's user, password and query. If the archive changes on the server,
    /// reads fail from then on. The `ureq` crate logs whole URLs at the trace level, so a program
    /// that shows that level should filter it out.
    ///
    /// ```no_run
    /// let archive = vfar::Archive::open_url("https://example.org/corpus.vfa")?;
    /// println!("{} lines", archive.lines("train.jsonl")?.len());
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn open_url(url: &str) -> Result<Archive> {
        let (source, name) = open(url)?;
        Archive::from_source(source, name)
    }
}

/// The bytes at a URL, and what to call them.
pub fn open(url: &str) -> Result<(Box<dyn Source>, String)> {
    let address = Address::parse(url)?;
    let name = address.name.clone();
    let client = Client::new(address).within(&name)?;
    // Less than any archive, since a server may answer a range that covers a file as if it were none.
    let (header, len) = client.get(0..HEADER_LEN as u64).within(&name)?;
    Ok((Box::new(Remote { client, cache: Cache::new(header, len) }), name))
}
