//! Reads the search index.

use std::ops::Range;

use super::archive::Archive;
use crate::error::{Result, Within};
use crate::format::filters::FilterRef;
use crate::format::frame::{FrameKind, Place};
use crate::search::index::page::Page;
use crate::search::index::query::IndexQuery;

impl Archive {
    /// The pages of the search index, in the order of their text.
    pub(crate) fn filters(&self) -> &[FilterRef] {
        self.contents().filters.as_deref().unwrap_or_default()
    }

    pub(crate) fn is_indexed(&self) -> bool {
        self.contents().filters.is_some()
    }

    /// Reads and checks a whole page.
    pub(crate) fn filter_page(&self, listed: &FilterRef) -> Result<Page> {
        let read = self.filter_frames(listed, 0..listed.shape.frames());
        let page = Page { shape: listed.shape, bytes: read.in_part("search index")?.concat() };
        listed.shape.filter_headers(page.payload(0)).in_part("search index")?;
        Ok(page)
    }

    /// For each unit of a page, its flags and whether it may match `query`. Only the slices of the page that
    /// the query needs are read.
    pub(crate) fn query_filter_page(
        &self,
        listed: &FilterRef,
        query: &IndexQuery,
    ) -> Result<Vec<(u8, bool)>> {
        let filter_headers = listed.shape.filter_headers(&self.filter_frames(listed, 0..1)?[0])?;
        let shape = listed.shape;
        let probe = query.for_page(&filter_headers);
        let mut runs = Vec::<Range<usize>>::new();
        for frame in probe.slices().into_iter().map(|slice| shape.find_slice(slice).0) {
            match runs.last_mut() {
                Some(run) if frame <= run.end => run.end = frame + 1,
                _ => runs.push(frame..frame + 1),
            }
        }
        self.source().prefetch(&runs.iter().map(|run| listed.place(run.clone())).collect::<Vec<_>>());
        let mut payloads = vec![Vec::new(); shape.frames()];
        for run in runs {
            payloads.splice(run.clone(), self.filter_frames(listed, run)?);
        }
        Ok(probe.answer(|slice| {
            let (frame, bytes) = shape.find_slice(slice);
            &payloads[frame][bytes]
        }))
    }

    fn filter_frames(&self, listed: &FilterRef, frames: Range<usize>) -> Result<Vec<Vec<u8>>> {
        let run = listed.place(frames.clone());
        self.source().retry_uncached(run, || {
            let bytes = self.source().read_place(run)?;
            let payload = |frame: usize| {
                let Place { offset, len } = listed.place(frame..frame + 1);
                let bytes = &bytes[(offset - run.offset) as usize..][..len as usize];
                self.source().check_frame(bytes, offset, FrameKind::Filter).map(<[u8]>::to_vec)
            };
            frames.clone().map(payload).collect()
        })
    }
}
