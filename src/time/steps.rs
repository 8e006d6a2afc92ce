//! The usual step of a clock, from its last eight.

use crate::stored::Stored;

/// A clock's last eight steps, in milliseconds, newest first.
#[derive(Clone, Debug, Default)]
pub struct Steps([f32; 8]);

impl Steps {
    pub fn push(&mut self, step: f64) {
        self.0.copy_within(..7, 1);
        self.0[0] = step as f32;
    }

    /// The usual step: the second longest, which is neither a gap nor an echo. It is 0 until there have been two.
    pub fn usual(&self) -> f64 {
        let two_longest = |(first, second): (f32, f32), &step: &f32| {
            if step > first { (step, first) } else { (first, if step > second { step } else { second }) }
        };
        self.0.iter().fold((0.0, 0.0), two_longest).1.into()
    }

    pub fn are_within(&self, longest: f32) -> bool {
        self.0.iter().all(|step| (0.0..=longest).contains(step))
    }
}

impl Stored for Steps {
    type Form = [f32; 8];

    fn store(&self) -> Self::Form {
        self.0
    }

    fn load(form: Self::Form) -> Self {
        Self(form)
    }
}
