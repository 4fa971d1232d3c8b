//! The results of one task, stored compactly until the main thread has dealt with the tasks before it.

use std::collections::VecDeque;

use super::segment::Refusal;
use super::sink::{Emit, Event, RawLine};
use crate::codec::bits::varint::{self, Cursor};
use crate::error::Result;

/// Anything other than a line that a batch records.
enum Marker {
    Event(Event<'static>),
    /// The end of a segment, with the result of searching it.
    End(Result<(), (Refusal, u64)>),
}

#[derive(Default)]
pub struct Batch {
    lines: Vec<u8>,
    /// Each marker comes with the length that `lines` had when it was added.
    markers: VecDeque<(usize, Marker)>,
    encoder: LineCodec,
    decoder: LineCodec,
    /// How many bytes of `lines` have been replayed.
    replayed: usize,
}

impl Batch {
    pub fn push(&mut self, event: Event) {
        let event = match event {
            Event::Line(line) => {
                self.encoder.put_header(&mut self.lines, &line);
                return self.lines.extend_from_slice(line.text);
            }
            Event::Binary(offset) => Event::Binary(offset),
            Event::Failed(error) => Event::Failed(error),
            Event::NotJson { count, first_line } => Event::NotJson { count, first_line },
        };
        self.markers.push_back((self.lines.len(), Marker::Event(event)));
    }

    pub fn end_segment(&mut self, outcome: Result<(), (Refusal, u64)>) {
        self.markers.push_back((self.lines.len(), Marker::End(outcome)));
    }

    /// Gives all the events of the next segment to `emit`, and returns how its search ended.
    pub fn replay_segment(&mut self, emit: Emit) -> Result<(), (Refusal, u64)> {
        while let Some((end, marker)) = self.markers.pop_front() {
            let mut cursor = Cursor::new(&self.lines[std::mem::replace(&mut self.replayed, end)..end]);
            while let Ok(Some(line)) = self.decoder.take(&mut cursor) {
                emit(Event::Line(line));
            }
            match marker {
                Marker::Event(event) => emit(event),
                Marker::End(outcome) => return outcome,
            };
        }
        Ok(())
    }
}

/// Serializes a sequence of lines. Offsets and numbers are delta-coded, so most headers take three bytes.
#[derive(Default)]
pub struct LineCodec {
    /// Where the previous line ended, and its number or 0.
    end: u64,
    number: u64,
}

impl LineCodec {
    /// Appends everything about a line except its text, which the caller must append next.
    pub fn put_header(&mut self, out: &mut Vec<u8>, line: &RawLine) {
        let number = line.number.unwrap_or(0);
        varint::put(out, (line.text.len() as u64) << 1 | u64::from(line.is_match));
        varint::put_signed(out, line.offset.wrapping_sub(self.end) as i64);
        varint::put_signed(out, number.wrapping_sub(self.number) as i64);
        *self = LineCodec { end: line.offset + line.text.len() as u64, number };
    }

    /// Reads the next line, if there is one.
    pub fn take<'a>(&mut self, cursor: &mut Cursor<'a>) -> Result<Option<RawLine<'a>>> {
        if cursor.rest().is_empty() {
            return Ok(None);
        }
        let head = cursor.varint()?;
        let offset = self.end.wrapping_add_signed(cursor.signed()?);
        let number = self.number.wrapping_add_signed(cursor.signed()?);
        let text = cursor.take((head >> 1) as usize)?;
        *self = LineCodec { end: offset + text.len() as u64, number };
        Ok(Some(RawLine { number: (number > 0).then_some(number), offset, text, is_match: head & 1 == 1 }))
    }
}
