//! A congestion window for transactions: how many bytes a worker may have outstanding.
//!
//! A transaction must be delivered within its timeout. Under a quota, or over a slow link, one that was
//! filled at our own speed never is. So both the records not yet acknowledged and the state not yet written
//! are held within a window, which grows while the brokers keep up and shrinks to what they take.

use std::time::{Duration, Instant};

/// The window's first size. It is small, because a quota lets its first ten seconds' worth through at once.
const FIRST_WINDOW: usize = 512 << 10;
const WINDOWS: std::ops::RangeInclusive<usize> = 32 << 10..=32 << 20;
/// A wait this much longer than the brokers' latency explains is congestion.
pub const SLOW: Duration = Duration::from_millis(500);
/// The latency estimate is at most the transaction timeout divided by this.
const PARTS_OF_TIMEOUT: u32 = 8;
/// A full window doubles at most this often.
const GROWTH_INTERVAL: Duration = Duration::from_secs(1);
/// How long the window does not grow after congestion. Kafka measures a quota over 11 seconds by default, so a shorter
/// calm does not show that there is room.
const CALM_AFTER_CONGESTION: Duration = Duration::from_secs(12);

#[derive(Clone, Copy, Debug)]
pub struct CongestionWindow {
    /// The window's size, in bytes before compression.
    window: usize,
    may_grow_at: Instant,
    /// How long busy brokers take even for a small load. That is no congestion, so a smaller window would only slow us.
    latency: Duration,
    longest_latency: Duration,
}

impl CongestionWindow {
    pub fn new(transaction_timeout: Duration, now: Instant) -> Self {
        let (may_grow_at, latency) = (now + GROWTH_INTERVAL, transaction_timeout / PARTS_OF_TIMEOUT);
        Self { window: FIRST_WINDOW, may_grow_at, latency, longest_latency: latency }
    }

    pub fn window(self) -> usize {
        self.window
    }

    /// The window after it has held work back: doubled, if it may grow yet.
    #[must_use]
    pub fn filled(self, now: Instant) -> Self {
        if now < self.may_grow_at {
            return self;
        }
        Self { window: (2 * self.window).min(*WINDOWS.end()), may_grow_at: now + GROWTH_INTERVAL, ..self }
    }

    /// The window after a wait of `took` for the brokers to acknowledge `bytes`, whether or not they did. A slow wait
    /// shrinks it.
    #[must_use]
    pub fn waited(mut self, bytes: usize, took: Duration, now: Instant) -> Self {
        let is_light = bytes < self.window / 4;
        // The latency rises slowly, and only where the load cannot be the cause, since a quota delays light loads too.
        if took < self.latency && bytes > 0 {
            self.latency = took;
        } else if took > self.latency && (is_light || self.window == *WINDOWS.start()) {
            self.latency += (took.min(self.longest_latency) - self.latency) / 8;
        }
        let slow = SLOW + self.latency * 3 / 2;
        // A slow wait for a light load was an outage, and not congestion.
        if took <= slow || is_light {
            return self;
        }
        let fitting = (bytes as f64 * slow.div_duration_f64(took)) as usize;
        let window = fitting.min(self.window).max(self.window / 8).max(*WINDOWS.start());
        Self { window, may_grow_at: now + CALM_AFTER_CONGESTION, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(10);

    /// The longest wait in each minute, for brokers with that minute's latency and bytes a second.
    fn longest_waits(minutes: &[(f64, f64)]) -> (Vec<f64>, usize) {
        let mut now = Instant::now();
        let mut pace =
            CongestionWindow::new(TIMEOUT, now).waited(100, Duration::from_secs_f64(minutes[0].0), now);
        let minute = |&(latency, rate): &(f64, f64)| {
            let (end, mut longest) = (now + Duration::from_secs(60), 0.0_f64);
            while now < end {
                let took = Duration::from_secs_f64(latency + pace.window() as f64 / rate);
                (now, longest) = (now + took, longest.max(took.as_secs_f64()));
                pace = pace.waited(pace.window(), took, now).filled(now);
            }
            longest
        };
        (minutes.iter().map(minute).collect(), pace.window())
    }

    #[test]
    fn the_window_follows_what_the_brokers_take() {
        let (waits, window) = longest_waits(&[1e6, 1e5, 1e5, 1e9].map(|rate| (0.0, rate)));
        assert!(waits[0] < 1.1 && waits[2] < 1.1, "{waits:?}");
        assert_eq!(window, *WINDOWS.end());
    }

    #[test]
    fn brokers_that_are_slow_to_answer_are_given_no_less() {
        for latency in [0.6, 1.0, 1.5] {
            let (busy, idle) = ((latency, 1e9), (0.005, 1e9));
            assert_eq!(longest_waits(&[busy]).1, *WINDOWS.end(), "at {latency} s");
            assert_eq!(longest_waits(&[idle, busy, busy]).1, *WINDOWS.end(), "once at {latency} s");
        }
    }

    #[test]
    fn an_outage_under_light_load_leaves_the_window_alone() {
        let now = Instant::now();
        assert_eq!(
            CongestionWindow::new(TIMEOUT, now).waited(2000, Duration::from_secs(9), now).window(),
            FIRST_WINDOW
        );
    }
}
