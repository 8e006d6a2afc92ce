//! Bounds that keep a forecast's arithmetic finite and quick, whatever values come.

/// The largest size of a value. Larger ones are clamped to it, so that no arithmetic overflows.
pub const VALUE_LIMIT: f64 = 1e150;
/// The largest size of a number that is kept in an `f32`.
pub const NARROW_LIMIT: f64 = 1e37;

/// A bound on the rounding error in a number of this size. It is always above 0.
pub fn rounding(number: f64) -> f64 {
    (1e-13 * number.abs()).max(1e-290)
}

/// Converts to an `f32` that is finite.
pub fn narrow(number: f64) -> f32 {
    number.clamp(-NARROW_LIMIT, NARROW_LIMIT) as f32
}

/// Flushes a tiny mean to 0, since arithmetic on denormal numbers is slow.
pub fn flushed(mean: f32) -> f32 {
    if mean.abs() < 1e-12 { 0.0 } else { mean }
}

/// Whether stored numbers are small enough that all arithmetic on them stays finite.
pub fn bounded(numbers: &[f64]) -> bool {
    numbers.iter().all(|number| number.abs() <= 1e20 * VALUE_LIMIT)
}
