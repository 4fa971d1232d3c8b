//! Reports how much of the input has been packed. That is less than has been read, because text waits first
//! for its dictionary and then for a thread.

use std::cell::Cell;
use std::io::{self, Read};
use std::rc::Rc;

use crate::util::progress::{Progress, Stage};

/// The progress of one run, in bytes of input. A compressed input counts with its compressed size.
#[derive(Default)]
pub struct Meter {
    pub progress: Progress,
    total: Cell<u64>,
    /// Whether some input is a stream of unknown length.
    has_stream: Cell<bool>,
    read: Cell<u64>,
    text_given: Cell<u64>,
    text_coded: Cell<u64>,
    done: Cell<u64>,
}

impl Meter {
    pub fn new(progress: &Progress) -> Rc<Meter> {
        Rc::new(Meter { progress: progress.clone(), ..Meter::default() })
    }

    /// Announces an input, with its length if that is known.
    pub fn announce(&self, len: Option<u64>) {
        self.total.update(|total| total.saturating_add(len.unwrap_or(0)));
        self.has_stream.update(|has_stream| has_stream || len.is_none());
    }

    /// How many bytes of input have been read.
    pub fn read(&self) -> u64 {
        self.read.get()
    }

    /// Records that `read` bytes of input have been read. The display changes at the next call of
    /// [`Meter::show`].
    pub fn reach(&self, read: u64) {
        self.read.set(read);
    }

    /// Records that `len` more bytes of text have entered the pipeline.
    pub fn text_given(&self, len: u64) {
        self.text_given.update(|given| given.saturating_add(len));
        self.show(Stage::Packing);
    }

    /// Records that `len` more bytes of text have been written.
    pub fn text_coded(&self, len: u64) {
        self.text_coded.update(|coded| coded.saturating_add(len));
        self.show(Stage::Packing);
    }

    /// Updates the progress that the caller sees.
    pub fn show(&self, stage: Stage) {
        let read = self.read.get();
        let given = self.text_given.get();
        // Text that was decompressed corresponds to fewer bytes of input.
        let scale = (read as f64 / given.max(1) as f64).min(1.0);
        let waiting = ((given - self.text_coded.get()) as f64 * scale).round() as u64;
        self.done.update(|done| done.max(read.saturating_sub(waiting)));
        let total = (!self.has_stream.get()).then(|| self.total.get().max(read));
        self.progress.set(stage, self.done.get(), total);
    }
}

/// A reader that reports the bytes read to a meter, and fails once the run is cancelled.
pub struct Metered<R>(pub R, pub Rc<Meter>);

impl<R: Read> Read for Metered<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Metered(input, meter) = self;
        meter.progress.check_cancelled()?;
        let len = input.read(buffer)?;
        meter.reach(meter.read().saturating_add(len as u64));
        Ok(len)
    }
}
