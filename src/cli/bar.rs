//! The progress bar.

use std::io::{self, IsTerminal};
use std::sync::Mutex;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::common::{describe, say};
use crate::error::Error;
use crate::util::parallel::lock;
use crate::util::progress::{Progress, Stage};

/// A progress bar that shows `progress` if standard error is a terminal. It clears itself when dropped.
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
        let shown = bar.clone();
        let last = Mutex::new((Stage::Preparing, None));
        let progress = Progress::new(move |progress| {
            let mut last = lock(&last);
            let now = (progress.stage(), progress.total());
            if std::mem::replace(&mut *last, now) != now {
                restyle(&shown, now.0, now.1);
            }
            shown.set_position(progress.done());
        });
        Bar { bar, progress }
    }

    /// Returns a handler that prints warnings above the bar.
    pub fn printer(&self) -> impl Fn(&Error) + Clone + Send + use<> {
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
    let style = ProgressStyle::with_template(template).expect("the template is well formed");
    // Set the style first, because the other two calls redraw the bar.
    bar.set_style(if is_utf8_locale() { style } else { style.progress_chars("#-").tick_chars("|/-\\ ") });
    bar.set_prefix(format!("{stage:?}").to_lowercase());
    bar.set_length(total.unwrap_or(0));
}

fn is_utf8_locale() -> bool {
    let set = ["LC_ALL", "LC_CTYPE", "LANG"]
        .into_iter()
        .filter_map(std::env::var_os)
        .find(|value| !value.is_empty());
    set.is_some_and(|locale| locale.to_string_lossy().to_lowercase().replace('-', "").contains("utf8"))
}
