//! Progress bars, on standard error when that is a terminal.

use std::ops::Range;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::wording::clock_time;

pub fn bar(total: u64, what: &'static str) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {percent}% {eta}").expect("the template is valid");
    ProgressBar::new(total).with_style(style).with_message(what).with_finish(ProgressFinish::AndClear)
}

/// How far a history has come. Where there is no terminal for a bar, it logs a line now and then.
pub struct Passage {
    bar: ProgressBar,
    span: Range<i64>,
    samples: u64,
    logged: Instant,
}

impl Passage {
    const BETWEEN_LINES: Duration = Duration::from_secs(5);

    pub fn new(span: Range<i64>) -> Self {
        Self { bar: bar(span.end.abs_diff(span.start), "reading"), span, samples: 0, logged: Instant::now() }
    }

    /// Notes that the history has reached `time`, with so many more samples.
    pub fn reach(&mut self, time: i64, samples: usize) {
        self.samples += samples as u64;
        let (done, place) =
            (time.abs_diff(self.span.start), format!("{}, {} samples", clock_time(time), self.samples));
        if self.bar.is_hidden() && self.logged.elapsed() > Self::BETWEEN_LINES {
            self.logged = Instant::now();
            tracing::info!("{}%: {place}", 100 * done / self.span.end.abs_diff(self.span.start).max(1));
        }
        self.bar.set_message(place);
        self.bar.set_position(done);
    }

    pub fn finish(self) -> u64 {
        self.samples
    }
}
