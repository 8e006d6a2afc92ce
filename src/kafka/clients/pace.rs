//! How much a worker may owe the brokers: a congestion window for transactions.
//!
//! A transaction must be delivered within its timeout. Under a quota, or over a slow link, one that was
//! filled at our own speed never is. So both the records not yet acknowledged and the state not yet written
//! are held within a window, which grows while the brokers keep up and shrinks to what they take.

use std::time::{Duration, Instant};

/// A quota lets its first ten seconds' worth through at once, so the window has to start small.
const FIRST_WINDOW: usize = 512 << 10;
const WINDOWS: std::ops::RangeInclusive<usize> = 32 << 10..=32 << 20;
/// A wait for the brokers is congestion if it takes over one in this many parts of the transaction timeout. Busy
/// brokers are slow however little they are given, so a shorter wait is no reason to give them less.
const PARTS_OF_TIMEOUT: u32 = 6;
/// The window then shrinks to what they take in this share of such a wait.
const MARGIN: f64 = 0.3;
/// A full window doubles at most this often.
const GROWTH_INTERVAL: Duration = Duration::from_secs(1);
/// Kafka measures a quota over 11 seconds by default, so no shorter calm shows that there is room.
const CALM_AFTER_CONGESTION: Duration = Duration::from_secs(12);

#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// In bytes before compression.
    window: usize,
    may_grow_at: Instant,
    /// A longer wait for the brokers is congestion.
    slow: Duration,
}

impl Pace {
    pub fn new(transaction_timeout: Duration, now: Instant) -> Self {
        Self {
            window: FIRST_WINDOW,
            may_grow_at: now + GROWTH_INTERVAL,
            slow: transaction_timeout / PARTS_OF_TIMEOUT,
        }
    }

    pub fn window(self) -> usize {
        self.window
    }

    /// After the window has held work back.
    #[must_use]
    pub fn filled(self, now: Instant) -> Self {
        if now < self.may_grow_at {
            return self;
        }
        Self { window: (2 * self.window).min(*WINDOWS.end()), may_grow_at: now + GROWTH_INTERVAL, ..self }
    }

    /// After waiting `took` for the brokers to take `bytes`, whether or not they did.
    #[must_use]
    pub fn waited(self, bytes: usize, took: Duration, now: Instant) -> Self {
        // With so little to deliver, it was an outage and not our doing.
        if took <= self.slow || bytes < self.window / 4 {
            return self;
        }
        let fitting = (bytes as f64 * MARGIN * self.slow.div_duration_f64(took)) as usize;
        let window = fitting.min(self.window).max(self.window / 8).max(*WINDOWS.start());
        Self { window, may_grow_at: now + CALM_AFTER_CONGESTION, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(10);

    /// The longest wait in each minute, for brokers that take so many bytes a second in that minute.
    fn longest_waits(latency: f64, rates: &[f64]) -> (Vec<f64>, usize) {
        let mut now = Instant::now();
        let mut pace = Pace::new(TIMEOUT, now);
        let minute = |rate: &f64| {
            let (end, mut longest) = (now + Duration::from_secs(60), 0.0_f64);
            while now < end {
                let took = Duration::from_secs_f64(latency + pace.window() as f64 / rate);
                (now, longest) = (now + took, longest.max(took.as_secs_f64()));
                pace = pace.waited(pace.window(), took, now).filled(now);
            }
            longest
        };
        (rates.iter().map(minute).collect(), pace.window())
    }

    #[test]
    fn the_window_follows_what_the_brokers_take() {
        let (waits, window) = longest_waits(0.0, &[1e6, 1e5, 1e5, 1e9]);
        assert!(waits[0] < 3.4 && waits[2] < 3.4, "{waits:?}");
        assert_eq!(window, *WINDOWS.end());
    }

    #[test]
    fn brokers_that_are_slow_to_answer_are_given_no_less() {
        for latency in [0.6, 1.0, 1.5] {
            assert_eq!(longest_waits(latency, &[1e9]).1, *WINDOWS.end(), "at {latency} s");
        }
    }

    #[test]
    fn an_outage_under_light_load_leaves_the_window_alone() {
        let now = Instant::now();
        assert_eq!(Pace::new(TIMEOUT, now).waited(2000, Duration::from_secs(9), now).window(), FIRST_WINDOW);
    }
}
