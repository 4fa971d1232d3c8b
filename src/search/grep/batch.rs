//! What a thread found in a task, kept compactly until the tasks before it are reported.

use super::segment::Refusal;
use super::sink::{Emit, Event, RawLine};
use crate::codec::bits::varint::{self, Cursor};
use crate::error::{Error, Result};

/// What happened after some lines of a segment.
enum Note {
    Binary(u64),
    Failed(Error),
    /// The segment ends, or is left from this offset on.
    End(Result<(), (Refusal, u64)>),
}

/// Lines are stored by how they differ from the one before, which costs three bytes for most.
#[derive(Default)]
pub struct Batch {
    lines: Vec<u8>,
    /// Each with the length that `lines` had.
    notes: std::collections::VecDeque<(usize, Note)>,
    written: Position,
    read: Position,
    read_to: usize,
}

/// Where the last line ended, and its number or 0.
#[derive(Default)]
struct Position {
    offset: u64,
    number: u64,
}

impl Batch {
    pub fn push(&mut self, event: Event) {
        match event {
            Event::Line(line) => {
                let now = Position {
                    offset: line.offset + line.text.len() as u64,
                    number: line.number.unwrap_or(0),
                };
                let last = std::mem::replace(&mut self.written, now);
                varint::put(&mut self.lines, (line.text.len() as u64) << 1 | u64::from(line.is_match));
                varint::put_signed(&mut self.lines, line.offset.wrapping_sub(last.offset) as i64);
                varint::put_signed(&mut self.lines, self.written.number.wrapping_sub(last.number) as i64);
                self.lines.extend_from_slice(line.text);
            }
            Event::Binary(offset) => self.notes.push_back((self.lines.len(), Note::Binary(offset))),
            Event::Failed(error) => self.notes.push_back((self.lines.len(), Note::Failed(error))),
        }
    }

    pub fn end_segment(&mut self, outcome: Result<(), (Refusal, u64)>) {
        self.notes.push_back((self.lines.len(), Note::End(outcome)));
    }

    /// Gives all the events of the next segment to `emit`, and returns how its search ended.
    pub fn replay_segment(&mut self, emit: Emit) -> Result<(), (Refusal, u64)> {
        while let Some((end, note)) = self.notes.pop_front() {
            let mut cursor = Cursor::new(&self.lines[std::mem::replace(&mut self.read_to, end)..end]);
            while let Ok(Some(line)) = next_line(&mut cursor, &mut self.read) {
                emit(Event::Line(line));
            }
            match note {
                Note::Binary(offset) => emit(Event::Binary(offset)),
                Note::Failed(error) => emit(Event::Failed(error)),
                Note::End(outcome) => return outcome,
            };
        }
        Ok(())
    }
}

fn next_line<'a>(cursor: &mut Cursor<'a>, last: &mut Position) -> Result<Option<RawLine<'a>>> {
    if cursor.rest().is_empty() {
        return Ok(None);
    }
    let head = cursor.varint()?;
    let offset = last.offset.wrapping_add_signed(cursor.signed()?);
    let number = last.number.wrapping_add_signed(cursor.signed()?);
    let text = cursor.take((head >> 1) as usize)?;
    *last = Position { offset: offset + text.len() as u64, number };
    Ok(Some(RawLine { number: (number > 0).then_some(number), offset, text, is_match: head & 1 == 1 }))
}
