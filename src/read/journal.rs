//! Reads the journal of an archive that has an index.

use super::archive::Archive;
use super::frames::{Frames, ScanEvent};
use crate::error::{Error, Result, Within};
use crate::format::frame::{FrameKind, Place};
use crate::format::header::HEADER_LEN;
use crate::format::journal::{self, Event};
use crate::source::bytes::Source;

pub fn read_events(source: &dyn Source, place: Place) -> Result<Vec<Event>> {
    let events = source.read_frame(place, FrameKind::Journal, journal::read);
    events.in_part(format_args!("the journal at byte {}", place.offset))
}

impl Archive {
    /// Finds each journal frame, and the length of the text before it. It scans only the gaps between the
    /// blocks.
    pub(crate) fn journal_frames(&self) -> Result<Vec<(Place, u64)>> {
        let mut found = Vec::new();
        let mut offset = HEADER_LEN as u64;
        let blocks = self.blocks().map(|block| block.map(|block| (block.row.place, block.row.head.start)));
        for next in blocks.chain([Ok((Place { offset: self.len(), len: 0 }, self.text_len()))]) {
            let (block, text_len) = next?;
            let mut frames = Frames::within(self.source(), offset..block.offset);
            loop {
                match frames.next()? {
                    ScanEvent::Frame(FrameKind::Journal, place) => found.push((place, text_len)),
                    ScanEvent::Gap(error, None | Some(FrameKind::Journal | FrameKind::Block)) => {
                        return Err(error);
                    }
                    ScanEvent::End if frames.offset == block.offset => break,
                    ScanEvent::End | ScanEvent::Frame(FrameKind::Block, _) => {
                        return Err(Error::damaged("the index disagrees with the blocks"));
                    }
                    ScanEvent::Frame(..) | ScanEvent::Gap(..) => {}
                }
            }
            offset = block.end();
        }
        Ok(found)
    }

    pub(crate) fn events(&self, journal_frame: Place) -> Result<Vec<Event>> {
        read_events(self.source(), journal_frame)
    }
}
