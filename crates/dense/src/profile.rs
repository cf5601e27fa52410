//! Functions of a distance r, evaluated on many squares of distances at once.

use std::sync::Arc;

use pulp::Simd;

use crate::Table;
use crate::elementary::Hankel;
use crate::pack::Pack;
use crate::simd::{Kernel, Lanes, dispatch};

/// A function of x = rate · r. One that is infinite at 0 gives 0 there.
#[derive(Clone)]
pub enum Profile {
    /// exp(−x), times 1, 1 + x, or 1 + x + x²/3.
    Exponential,
    Matern32,
    Matern52,
    /// exp(−x²).
    Gaussian,
    /// x, x² log x², and x³.
    Linear,
    ThinPlate,
    Cubic,
    /// log r², and 1 / r. They have no rate.
    Logarithm,
    Reciprocal,
    /// i H₀(x), and exp(ix) / r.
    PlaneWave,
    SpaceWave,
    Table(Arc<Table>),
}

impl Profile {
    pub fn is_complex(&self) -> bool {
        matches!(self, Self::PlaneWave | Self::SpaceWave)
    }

    /// Replaces squared distances by the real parts of its values. Only a complex one writes the imaginary parts. Both have a
    /// multiple of [`WIDE`](crate::WIDE) numbers.
    #[inline(never)]
    pub fn evaluate(&self, rate: f64, values: &mut [f64], imaginary: &mut [f64]) {
        match self {
            Self::Table(table) => table.look_up(rate * rate, values),
            _ => dispatch(Evaluation { profile: self, rate, values, imaginary }),
        }
    }
}

struct Evaluation<'a> {
    profile: &'a Profile,
    rate: f64,
    values: &'a mut [f64],
    imaginary: &'a mut [f64],
}

impl Kernel<f64> for Evaluation<'_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, lanes: Lanes<S, f64>) {
        let Self { profile, rate, values, imaginary } = self;
        // A closure might not be inlined, and would then lack the instruction set.
        macro_rules! each {
            (|$square:ident| $value:expr) => {
                for values in values.chunks_exact_mut(Pack::<S>::LENGTH) {
                    let $square = Pack::load(lanes.0, values);
                    $value.store(values);
                }
            };
        }
        match profile {
            Profile::Exponential => each!(|square| (square.sqrt() * rate).decay()),
            Profile::Matern32 => each!(|square| matern::<S, 2>(square.sqrt() * rate)),
            Profile::Matern52 => each!(|square| matern::<S, 3>(square.sqrt() * rate)),
            Profile::Gaussian => each!(|square| (square * (rate * rate)).decay()),
            Profile::Linear => each!(|square| square.sqrt() * rate),
            Profile::ThinPlate => each!(|square| square * (rate * rate) * (square * (rate * rate)).ln()),
            Profile::Cubic => each!(|square| square.sqrt() * rate * (square * (rate * rate))),
            Profile::Logarithm => each!(|square| square.below(f64::MIN_POSITIVE, 0.0, square.ln())),
            Profile::Reciprocal => each!(|square| square.reciprocal_root()),
            Profile::PlaneWave | Profile::SpaceWave => {
                let (hankel, length) = (matches!(profile, Profile::PlaneWave).then(Hankel::fitted), Pack::<S>::LENGTH);
                for (values, imaginary) in values.chunks_exact_mut(length).zip(imaginary.chunks_exact_mut(length)) {
                    let square = Pack::load(lanes.0, values);
                    let x = square.sqrt() * rate;
                    let (re, im) = if let Some(hankel) = hankel {
                        let [j, y] = hankel.at(x);
                        (square.below(f64::MIN_POSITIVE, 0.0, y * -1.0), square.below(f64::MIN_POSITIVE, 0.0, j))
                    } else {
                        let ([cos, sin], size) = (x.cis(), square.reciprocal_root());
                        (cos * size, sin * size)
                    };
                    re.store(values);
                    im.store(imaginary);
                }
            }
            Profile::Table(_) => {}
        }
    }
}

/// exp(−x) times so many terms of 1 + x + x²/3.
#[inline(always)]
fn matern<S: Simd, const N: usize>(x: Pack<S>) -> Pack<S> {
    x.below(708.0, x.series::<N>(|n| [1.0, 1.0, 1.0 / 3.0][n]) * x.decay(), 0.0)
}
