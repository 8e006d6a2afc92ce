//! Tells a level that has shifted from a shock that is fading, with the Shiryaev-Roberts statistic (Shiryaev, "On
//! optimum methods in quickest detection problems", 1963).
//!
//! The deviations are taken for AR(1) noise with heavy-tailed innovations, to which a shift of one of a few
//! sizes may be added. One large value fits either story. The next few decide, since a shock decays and a
//! shift stays.

use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

const SIZES: usize = 8;
/// The sizes of shift that are considered, in mean absolute deviations.
const SHIFTS: [f32; SIZES] = [2.5, 3.8, 5.3, 7.2, 10.0, 13.5, 18.5, 26.0];
/// The index of the smallest shift that counts as a fault. Smaller ones are ordinary wander, or the start of a ramp.
const FIRST_FAULT: usize = 2;
/// The chances at each event that a shift of each size begins, stays as it is, or grows to the next size.
const BEGINS: [f32; SIZES] = [1e-4, 3e-6, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6];
const STAYS: f32 = 0.85;
const GROWS: f32 = 0.1;
/// The cap on the odds. Higher ones would change nothing, and would overflow an `f32`.
const CERTAIN: f32 = 1e16;

#[derive(Clone, Debug, Default)]
pub struct ShiryaevRoberts {
    /// The odds of each shift against none: below, and above.
    odds: [[f32; SIZES]; 2],
    last: f32,
}

stored_as!(ShiryaevRoberts => stored::ShiryaevRoberts { odds, last });

impl ShiryaevRoberts {
    /// Updates the odds with one event. `deviation` and `innovation_scale` are in mean absolute deviations.
    pub fn observe(&mut self, deviation: f64, correlation: f64, innovation_scale: f64) {
        let top = f64::from(SHIFTS[SIZES - 1]);
        let (now, rho) = (deviation.clamp(-top, top) as f32, correlation as f32);
        let last = std::mem::replace(&mut self.last, now);
        let sharpness = 0.4 / (innovation_scale * innovation_scale).clamp(0.01, 4.0) as f32;
        // Student's t with 3 degrees of freedom, but for a constant.
        let density = |innovation: f32| {
            let root = 1.0 + sharpness * innovation * innovation;
            1.0 / (root * root)
        };
        let unshifted = 1.0 / density(now - rho * last);
        for (odds, sign) in self.odds.iter_mut().zip([-1.0, 1.0]) {
            let innovation = sign * (now - rho * last);
            let smaller = |of: &[f32; SIZES]| [0.0, of[0], of[1], of[2], of[3], of[4], of[5], of[6]];
            // A key that is back on its baseline is not shifted, whatever came before.
            let before = if sign * now > 0.0 { *odds } else { [0.0; SIZES] };
            let (smaller_odds, smaller_shifts) = (smaller(&before), smaller(&SHIFTS));
            for size in 0..SIZES {
                let left = innovation - SHIFTS[size];
                let shifted = BEGINS[size] * density(left)
                    + STAYS * before[size] * density(left + rho * SHIFTS[size])
                    + GROWS * smaller_odds[size] * density(left + rho * smaller_shifts[size]);
                odds[size] = if shifted * unshifted < CERTAIN { shifted * unshifted } else { CERTAIN };
            }
        }
    }

    pub fn forget(&mut self) {
        self.odds = Default::default();
    }

    /// The odds that the key is shifted by four standard deviations or more, and that it is shifted by less.
    pub fn odds(&self) -> [f32; 2] {
        [FIRST_FAULT..SIZES, 0..FIRST_FAULT]
            .map(|sizes| sizes.map(|size| self.odds[0][size] + self.odds[1][size]).sum())
    }

    /// A p-value for no shift, absent until a shift is likelier than not. With no shift the odds average far under 1,
    /// so by Markov's inequality their inverse is a conservative p-value.
    pub fn p_value(&self) -> Option<f64> {
        Some(self.odds()[0]).filter(|&odds| odds > 1.0).map(|odds| 1.0 / f64::from(odds))
    }

    pub fn fits(&self) -> bool {
        self.last.abs() <= SHIFTS[SIZES - 1]
            && self.odds.as_flattened().iter().all(|odds| (0.0..=CERTAIN).contains(odds))
    }
}
