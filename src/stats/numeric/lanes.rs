//! Arithmetic on eight numbers at once, with vector instructions where the processor has them.
//!
//! Each lane does the same operations in the same order on every path, and Rust never fuses a
//! multiplication with an addition. So all paths give the same bits.

use std::ops::{Add, Mul, Sub};

/// Work that is compiled once for each instruction set. `run` must be `#[inline(always)]`.
pub trait Vectorised: Sized {
    type Output;

    fn run<L: Lanes>(self) -> Self::Output;

    /// Runs with the widest vectors that we have a path for and this processor has.
    fn run_widest(self) -> Self::Output {
        #[cfg(target_arch = "x86_64")]
        if std::arch::is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has AVX2, which is all that the function requires.
            return unsafe { avx2::run(self) };
        }
        self.run::<Portable>()
    }
}

/// Eight `f32`s.
pub trait Lanes: Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> {
    fn load(values: [f32; 8]) -> Self;
    fn store(self) -> [f32; 8];
    fn at_least(self, floor: Self) -> Self;
    /// 2 to the whole number in each lane's lowest bits.
    fn two_to_low_bits(self) -> Self;
    /// Each value one lane higher, with the last of `below` in the first.
    fn shift_up(self, below: Self) -> Self;
    /// Each value one lane lower, with the first of `above` in the last.
    fn shift_down(self, above: Self) -> Self;
    /// The sum, in the order of `sum`.
    fn total(self) -> f32;

    #[inline(always)]
    fn splat(value: f32) -> Self {
        Self::load([value; 8])
    }

    #[inline(always)]
    fn times(self, factor: f32) -> Self {
        self * Self::splat(factor)
    }

    #[inline(always)]
    fn plus(self, term: f32) -> Self {
        self + Self::splat(term)
    }

    /// 2 to powers of at most 127, to a relative 4e-6. A floor of 2^-40 keeps denormals out of products.
    #[inline(always)]
    fn exp2(self) -> Self {
        /// Adding this leaves the nearest whole number in the lowest bits.
        const ROUND: f32 = 1.5 * (1 << 23) as f32;
        let power = self.at_least(Self::splat(-40.0));
        let whole = power.plus(ROUND);
        let x = (power - whole.plus(-ROUND)).times(std::f32::consts::LN_2);
        let (square, high) = (x * x, x.times(1.0 / 120.0).plus(1.0 / 24.0));
        (x.plus(1.0) + square * (x.times(1.0 / 6.0).plus(0.5) + square * high)) * whole.two_to_low_bits()
    }
}

macro_rules! operators {
    ($lanes:ident: $($name:ident $method:ident |$a:ident, $b:ident| $result:expr),*) => {$(
        impl $name for $lanes {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                let ($a, $b) = (self.0, other.0);
                Self($result)
            }
        }
    )*};
}

/// `Lanes` in plain Rust, for any processor.
#[derive(Clone, Copy)]
pub struct Portable([f32; 8]);

operators!(Portable:
    Add add |a, b| each(|i| a[i] + b[i]),
    Sub sub |a, b| each(|i| a[i] - b[i]),
    Mul mul |a, b| each(|i| a[i] * b[i])
);

impl Lanes for Portable {
    fn load(values: [f32; 8]) -> Self {
        Self(values)
    }

    fn store(self) -> [f32; 8] {
        self.0
    }

    fn at_least(self, floor: Self) -> Self {
        Self(each(|i| if self.0[i] > floor.0[i] { self.0[i] } else { floor.0[i] }))
    }

    fn two_to_low_bits(self) -> Self {
        Self(each(|i| f32::from_bits((self.0[i].to_bits() << 23).wrapping_add(1_f32.to_bits()))))
    }

    fn shift_up(self, below: Self) -> Self {
        Self(each(|i| if i == 0 { below.0[7] } else { self.0[i - 1] }))
    }

    fn shift_down(self, above: Self) -> Self {
        Self(each(|i| if i == 7 { above.0[0] } else { self.0[i + 1] }))
    }

    fn total(self) -> f32 {
        sum(self.0)
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    // SAFETY, for this module: `Avx2` is private and only `run` names it, so its methods run only
    // where `run` may. `__m256` and `[f32; 8]` have one size, and any bits are valid for both.

    use std::arch::x86_64::*;
    use std::mem::transmute;

    use super::{Add, Lanes, Mul, Sub, Vectorised};

    #[target_feature(enable = "avx2")]
    pub fn run<Work: Vectorised>(work: Work) -> Work::Output {
        work.run::<Avx2>()
    }

    #[derive(Clone, Copy)]
    struct Avx2(__m256);

    operators!(Avx2:
        Add add |a, b| unsafe { _mm256_add_ps(a, b) },
        Sub sub |a, b| unsafe { _mm256_sub_ps(a, b) },
        Mul mul |a, b| unsafe { _mm256_mul_ps(a, b) }
    );

    impl Lanes for Avx2 {
        #[inline(always)]
        fn load(values: [f32; 8]) -> Self {
            Self(unsafe { transmute::<[f32; 8], __m256>(values) })
        }

        #[inline(always)]
        fn store(self) -> [f32; 8] {
            unsafe { transmute(self.0) }
        }

        #[inline(always)]
        fn at_least(self, floor: Self) -> Self {
            Self(unsafe { _mm256_max_ps(self.0, floor.0) })
        }

        #[inline(always)]
        fn two_to_low_bits(self) -> Self {
            unsafe {
                let exponent = _mm256_slli_epi32::<23>(_mm256_castps_si256(self.0));
                Self(_mm256_castsi256_ps(_mm256_add_epi32(
                    exponent,
                    _mm256_castps_si256(_mm256_set1_ps(1.0)),
                )))
            }
        }

        #[inline(always)]
        fn shift_up(self, below: Self) -> Self {
            unsafe {
                let order = _mm256_setr_epi32(7, 0, 1, 2, 3, 4, 5, 6);
                Self(_mm256_permutevar8x32_ps(_mm256_blend_ps::<0x80>(self.0, below.0), order))
            }
        }

        #[inline(always)]
        fn shift_down(self, above: Self) -> Self {
            unsafe {
                let order = _mm256_setr_epi32(1, 2, 3, 4, 5, 6, 7, 0);
                Self(_mm256_permutevar8x32_ps(_mm256_blend_ps::<0x01>(self.0, above.0), order))
            }
        }

        #[inline(always)]
        fn total(self) -> f32 {
            unsafe {
                let four = _mm_add_ps(_mm256_castps256_ps128(self.0), _mm256_extractf128_ps::<1>(self.0));
                let two = _mm_add_ps(four, _mm_movehl_ps(four, four));
                _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)))
            }
        }
    }
}

/// The array of `value(0)` to `value(N - 1)`.
#[inline(always)]
pub fn each<T: Copy + Default, const N: usize>(value: impl Fn(usize) -> T) -> [T; N] {
    let mut lanes = [T::default(); N];
    for (lane, slot) in lanes.iter_mut().enumerate() {
        *slot = value(lane);
    }
    lanes
}

/// Adds eight numbers in a fixed order, the same as on the vector path.
#[inline(always)]
pub fn sum<T: Copy + Add<Output = T>>([a, b, c, d, e, f, g, h]: [T; 8]) -> T {
    ((a + e) + (c + g)) + ((b + f) + (d + h))
}

/// The `part`th eight of `values`.
#[inline(always)]
pub fn eight<L: Lanes>(values: &[f32], part: usize) -> L {
    L::load(values.as_chunks().0[part])
}

#[inline(always)]
pub fn set_eight(values: &mut [f32], part: usize, lanes: impl Lanes) {
    values.as_chunks_mut().0[part] = lanes.store();
}

/// e to the minus `depth`, to a relative 1e-9, and 0 past a depth of 600.
#[inline(always)]
pub fn decay(depth: f64) -> f64 {
    const ROUND: f64 = 1.5 * (1_u64 << 52) as f64;
    let power = if depth < 600.0 { depth } else { 600.0 } * -std::f64::consts::LOG2_E;
    let whole = power + ROUND;
    let x = (power - (whole - ROUND)) * std::f64::consts::LN_2;
    let square = x * x;
    let low = (1.0 + x) + square * (0.5 + x * (1.0 / 6.0));
    let high = (1.0 / 24.0 + x * (1.0 / 120.0))
        + square * (1.0 / 720.0 + x * (1.0 / 5040.0) + square * (1.0 / 40320.0));
    let scale = f64::from_bits((whole.to_bits() << 52).wrapping_add(1_f64.to_bits()));
    (low + square * square * high) * if depth < 600.0 { scale } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_exponentials_are_as_accurate_as_they_claim() {
        let exp2 = |power| Portable::splat(power).exp2().store()[0];
        for step in 0..10_000 {
            let (power, depth) = (step as f32 * 0.0167 - 40.0, f64::from(step) * 0.0599);
            assert!((exp2(power) / libm::exp2f(power) - 1.0).abs() < 4e-6, "{power}");
            assert!((decay(depth) / libm::exp(-depth) - 1.0).abs() < 1e-9, "{depth}");
        }
        assert_eq!((exp2(-500.0), decay(f64::INFINITY)), (exp2(-40.0), 0.0));
    }
}
