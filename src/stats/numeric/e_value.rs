//! Between p-values and e-values (Vovk and Wang, 2021). An e-value's mean under the null is at most 1.

/// The calibrator (1 - p + p ln p) / (p ln² p), which is the mean of k p^(k - 1) over k from 0 to 1.
pub fn from_p(p: f64) -> f64 {
    let p = p.max(f64::MIN_POSITIVE);
    let log = libm::log(p);
    // Near 1 the quotient is 0 / 0, and its series takes over.
    if log > -1e-4 { 0.5 - log / 6.0 } else { (1.0 - p + p * log) / (p * log * log) }
}

/// The p-value of an e-value, by Markov's inequality.
pub fn to_p(e: f64) -> f64 {
    1.0 / e.max(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_calibrator_falls_with_p_and_integrates_to_one() {
        // In u = -ln p, where the mass beyond a depth d is 1 / d.
        let (depth, step) = (700.0, 1e-3);
        let ps = (0..700_000).map(|at| libm::exp(-(f64::from(at) + 0.5) * step));
        let mean: f64 = ps.clone().map(|p| from_p(p) * p * step).sum();
        assert!((mean + 1.0 / depth - 1.0).abs() < 1e-5, "{mean}");
        assert!([1.0, 0.999_95].into_iter().chain(ps).chain([0.0]).map(from_p).is_sorted());
        assert!(from_p(0.0).is_finite());
    }
}
