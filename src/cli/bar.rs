//! The progress bar.

use std::io::{self, IsTerminal};
use std::sync::Mutex;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::common::describe;
use super::common::say;
use crate::error::Error;
use crate::parallel::lock;
use crate::progress::{Progress, Stage};

/// Shows `progress` on a terminal, and nothing elsewhere. It clears itself when dropped.
pub struct Bar {
    bar: ProgressBar,
    pub progress: Progress,
}

impl Bar {
    pub fn new(quiet: bool) -> Bar {
        if quiet || !io::stderr().is_terminal() {
            return Bar { bar: ProgressBar::hidden(), progress: Progress::default() };
        }
        let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
        restyle(&bar, Stage::Preparing, None);
        bar.enable_steady_tick(Duration::from_millis(200));
        let (shown, last) = (bar.clone(), Mutex::new((Stage::Preparing, None)));
        let progress = Progress::new(move |progress| {
            let (mut last, now) = (lock(&last), (progress.stage(), progress.total()));
            if std::mem::replace(&mut *last, now) != now {
                restyle(&shown, now.0, now.1);
            }
            shown.set_position(progress.done());
        });
        Bar { bar, progress }
    }

    /// Prints warnings above the bar.
    pub fn printer(&self) -> impl Fn(&Error) + Send + use<> {
        let bar = self.bar.clone();
        move |warning| bar.suspend(|| say(describe(warning)))
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

fn restyle(bar: &ProgressBar, stage: Stage, total: Option<u64>) {
    let template = match (stage, total) {
        (Stage::Preparing | Stage::Training, _) => "{prefix} {spinner} {elapsed}",
        (_, Some(_)) => "{prefix} {wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left",
        (_, None) => "{prefix} {spinner} {bytes}, {bytes_per_sec}",
    };
    bar.set_prefix(format!("{stage:?}").to_lowercase());
    bar.set_length(total.unwrap_or(0));
    bar.set_style(ProgressStyle::with_template(template).expect("the template is well formed"));
}
