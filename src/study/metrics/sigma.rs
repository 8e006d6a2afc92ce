//! The usual rule of thumb: an alarm for a value more than three standard deviations from the recent mean.

use std::collections::VecDeque;

/// The mean and variance of a rolling window of values.
pub struct Rolling {
    length: usize,
    window: VecDeque<f64>,
    sum: f64,
    squares: f64,
}

impl Rolling {
    pub fn new(length: usize) -> Self {
        Self { length, window: VecDeque::with_capacity(length), sum: 0.0, squares: 0.0 }
    }

    /// Judges `value` by those before it. It is silent until the window is full.
    pub fn alarms(&mut self, value: f64) -> bool {
        let count = self.length as f64;
        let mean = self.sum / count;
        let variance = (self.squares - self.sum * mean) / (count - 1.0);
        let full = self.window.len() == self.length;
        let oldest = self.window.pop_front_if(|_| full).unwrap_or(0.0);
        self.window.push_back(value);
        self.sum += value - oldest;
        self.squares += value * value - oldest * oldest;
        full && (value - mean) * (value - mean) > 9.0 * variance
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_line_is_three_standard_deviations_from_the_mean_of_the_window() {
        // After the wild first value has left, the window has mean 2 and standard deviation 1.
        for (last, wanted) in [(4.9, false), (5.1, true), (-0.9, false), (-1.1, true)] {
            let mut rolling = Rolling::new(3);
            let alarms = [1000.0, 1.0, 2.0, 3.0, last].map(|value| rolling.alarms(value));
            assert_eq!(alarms, [false, false, false, false, wanted]);
        }
    }
}
