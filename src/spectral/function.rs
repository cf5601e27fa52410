//! f(A) as an operator: a sum of solves with shifts, which is compressed like any other.

use std::rc::Rc;

use super::fractions::{Fractions, MatrixFunction};
use super::inertia::Counts;
use crate::accuracy::NO_DIGIT;
use crate::geometry::Frame;
use crate::matrix::{Factored, Hbs};
use crate::operator::{InOrder, pass_on, power_iteration};
use crate::options::check_tolerance;
use crate::prelude::*;
use crate::report::Clock;
use crate::solve::{ROUNDING, Shift, Shifted, inverse_norm};
use crate::{Compression, Matrix, Operator, Options};

/// The share of the tolerance that the fractions may take.
const FRACTIONS_SHARE: f64 = 0.03;
/// A solve is exact for a matrix within about this share of the norm.
const BACKWARD_ERROR: f64 = f64::EPSILON;
/// A logarithm whose absolute error is below this is never refused, however small it is itself.
const NEAR_IDENTITY: f64 = 1e-10;
/// The exponential of more than this, either way, is beyond the safe range of entries.
const LARGEST_EXPONENT: f64 = 345.0;

impl<T: Scalar> Matrix<T> {
    /// A function of `scale` · A + `shift` · I for this Hermitian matrix, to a tolerance that is relative and in the 2-norm. The
    /// report says if that was not met. An eigenvalue outside the function's domain is an error, and so is a result to which
    /// this matrix's own error leaves no correct digit. Collective.
    #[inline(never)]
    pub fn function(&self, function: MatrixFunction, scale: f64, shift: f64, tolerance: f64) -> Result<Self> {
        let (shift, clock, comm) = (Shift::new(self, T::ONE * shift, None)?, Rc::new(Clock::start()), self.comm());
        let settings = (function.name().to_owned(), scale.to_bits(), tolerance.to_bits());
        comm.check_same(settings, "functions, scales or tolerances")?;
        require!(scale.is_finite(), "the scale is NaN or Inf.");
        check_tolerance(tolerance)?;
        let operator = clock.time("setup", || Evaluated::new(function, (self, scale, shift), tolerance))?;
        let options = Options { hermitian: true, balance: Some(false), ..Options::tolerance(tolerance) };
        Compression::run(&operator, &options, clock, operator.error)
    }
}

/// The fractions of a function on a matrix's spectrum. Sizes and errors are absolute.
struct Approximation {
    fractions: Fractions,
    error: f64,
    /// A lower bound on ‖f(A)‖₂, and an upper one on the change of f(A) over a small relative one of A.
    size: f64,
    sensitivity: f64,
}

/// For the functions of positive numbers. Collective.
fn on_positive<T: Scalar>(
    function: MatrixFunction,
    shifted: Shifted<'_, T>,
    original: &Matrix<T>,
    aim: f64,
) -> Result<Approximation> {
    let mut counts = Counts::new(shifted)?;
    let (mut top, rounding, size) = (counts.bound, ROUNDING * counts.norm, shifted.matrix.size());
    let (mut least, mut lift) = (rounding, 0.0);
    if shifted.is_definite(-rounding)? {
        let (factors, partition) = (shifted.factor(None)?.0, &shifted.matrix.partition);
        // A power of two, so that the last bits of the estimate, which depend on the processes, change nothing.
        least = binade(0.6 / inverse_norm(partition, &|mode, b, x| factors.solve(mode, b, x))?).max(rounding);
        while least > rounding && !shifted.is_definite(-least)? {
            least /= 2.0;
        }
    } else if function == MatrixFunction::Sqrt && shifted.is_definite(rounding)? {
        lift = 2.0 * rounding;
    } else {
        return Err(shifted.not_definite(function.name(), original)?);
    }
    while top > 4.0 * least && counts.below(top / 2.0)? == size {
        top /= 2.0;
    }
    top += lift;
    // The extreme eigenvalues are within a factor of four of the bounds.
    let (size, slope, scaling) = match function {
        MatrixFunction::Sqrt => ((top / 4.0).sqrt(), 0.5 / least.sqrt(), [top.sqrt(), 0.0]),
        MatrixFunction::InvSqrt => (0.5 / least.sqrt(), 0.25 / least / least.sqrt(), [top.sqrt().recip(), 0.0]),
        _ => ((top / 4.0).ln().max(-(4.0 * least).ln()).max(0.0), 1.0 / least, [1.0, top.ln()]),
    };
    let (fractions, error) = Fractions::new(function, least / top, aim * size / scaling[0]);
    let fractions = fractions.moved([-lift, top], scaling);
    Ok(Approximation { error: error * scaling[0] + lift.sqrt(), fractions, size, sensitivity: slope * counts.norm })
}

/// Collective.
fn exponential<T: Scalar>(shifted: Shifted<'_, T>, aim: f64) -> Result<Approximation> {
    let mut counts = Counts::new(shifted)?;
    let (mut low, mut high) = (-counts.bound, counts.bound);
    while high - low > (ROUNDING * counts.norm).max(0.25) {
        let middle = (low + high) / 2.0;
        if counts.below(middle)? == shifted.matrix.size() { high = middle } else { low = middle }
    }
    require!(
        high.abs() <= LARGEST_EXPONENT,
        "exp is out of range: the largest eigenvalue is about {high:.3e}, and must be within ±{LARGEST_EXPONENT}. Shift the matrix."
    );
    let (fractions, error) = Fractions::new(MatrixFunction::Exp, 1.0, aim * (low - high).exp());
    let (size, most) = (low.exp(), high.exp());
    let fractions = fractions.moved([high, 1.0], [most, 0.0]);
    Ok(Approximation { fractions, error: error * most, size, sensitivity: most * counts.norm })
}

/// The factorization for one fraction. That of the exponential is complex.
type Solver<T> = Either<Factored<T>, Factored<c64>>;

pub(crate) struct Evaluated<T: Scalar> {
    frame: Frame,
    matrix: Hbs<T>,
    shift: Shift<T>,
    complex: Option<(Hbs<c64>, Shift<c64>)>,
    fractions: Fractions,
    /// Those of all fractions, if memory allows. Else each is made again for every product.
    solvers: Vec<Solver<T>>,
    /// Its own relative error, and that which it has from the error of A.
    pub error: f64,
    pub inherited: f64,
}

impl<T: Scalar> Evaluated<T> {
    /// The function of `scale` times the matrix, plus the shift. Collective.
    pub fn new(
        function: MatrixFunction,
        (original, scale, shift): (&Matrix<T>, f64, Shift<T>),
        tolerance: f64,
    ) -> Result<Self> {
        let matrix = original.hermitian(&shift, function.name())?.matrix.scaled(scale);
        let (shifted, aim) = (Shifted { matrix: &matrix, shift: &shift }, FRACTIONS_SHARE * tolerance);
        let is_exp = function == MatrixFunction::Exp;
        let Approximation { fractions, error, mut size, sensitivity } =
            if is_exp { exponential(shifted, aim)? } else { on_positive(function, shifted, original, aim)? };
        let complex = is_exp.then(|| (matrix.to_complex(), shift.to_complex()));
        let (frame, solvers) = (original.frame.clone(), Vec::new());
        let mut this = Self { frame, matrix, shift, complex, fractions, solvers, error: 0.0, inherited: 0.0 };

        // A factorization takes up to twice the matrix's floats, and a complex ULV one ten times. As much is left free.
        let (layout, terms) = (&original.frame.layout, &this.fractions.terms);
        let bytes = 2.0 * this.matrix.bytes() * terms.len() as f64 * if is_exp { 10.0 } else { 2.0 };
        if layout.comm().check_memory(bytes, "", "").is_ok() {
            this.solvers = terms.iter().map(|&(_, t)| this.solver(t)).collect::<Result<_>>()?;
        }
        if function == MatrixFunction::Log && size < 1.0 {
            // Near the identity, the bounds on the spectrum tell nothing of the norm.
            let rows = (layout.range().start, layout.rows());
            size = size.max(power_iteration(layout.comm(), rows, 2, |mode, x, y| this.multiply(mode, x, y))?);
        }
        let (condition, distance) = (ratio(sensitivity, size), original.distance().likely());
        // The error is relative to the matrix without its shift.
        let norm = this.matrix.norm();
        let distance = distance * ratio(norm, norm + this.shift.size());
        this.inherited = distance * condition;
        let excess = this.inherited / NO_DIGIT;
        match function {
            // A root changes by no more than the root of the change.
            MatrixFunction::Sqrt => this.inherited = this.inherited.min(2.0 * distance.sqrt()),
            // Near the identity a logarithm has no relative accuracy, which its verdict tells.
            MatrixFunction::Log if distance * sensitivity < NEAR_IDENTITY => this.inherited = 0.0,
            _ => {}
        }
        if this.inherited > NO_DIGIT {
            let (name, error) = (function.name(), this.inherited);
            let fault = format!("{name} of this matrix has no correct digit: its error may be {error:.1e}");
            return Err(original.no_digit(&fault, excess.min((this.inherited / NO_DIGIT).powi(2))));
        }
        this.error =
            ratio(error + 4.0 * f64::EPSILON * this.fractions.constant.abs(), size) + BACKWARD_ERROR * condition;
        if function == MatrixFunction::Log && size < 1.0 && this.error >= 1.0 && sensitivity * BACKWARD_ERROR < ROUNDING
        {
            // The sum is only rounding, which has no structure to compress. Zero is as close.
            (this.fractions.constant, this.error) = (0.0, 1.0);
            this.fractions.terms.clear();
        }
        Ok(this)
    }

    /// Collective.
    fn solver(&self, t: c64) -> Result<Solver<T>> {
        Ok(match &self.complex {
            Some((matrix, shift)) => Either::Complex(Shifted { matrix, shift: &shift.plus(t) }.factor(None)?.0),
            None => {
                Either::Real(Shifted { matrix: &self.matrix, shift: &self.shift.plus(T::from_c64(t)) }.factor(None)?.0)
            }
        })
    }
}

/// y += `weight` times the solution for b. A real y takes the real part. Collective.
fn add_solution<T: Scalar, S: Scalar>(
    y: MatMut<'_, T>,
    weight: c64,
    (inverse, mode): (&Factored<S>, Mode),
    b: MatRef<'_, S>,
) {
    let (mut x, weight) = (Block::tall(b.nrows(), b.ncols()), mode.scalar(S::from_c64(weight)));
    inverse.solve(mode, b, x.view_mut());
    for (j, column) in y.col_iter_mut().enumerate() {
        column.iter_mut().zip(x.col(j)).for_each(|(y, &x)| *y += T::from_c64((weight * x).to_c64()));
    }
}

impl<T: Scalar> Operator<T> for Evaluated<T> {
    pass_on!(self => self.frame; ordering);

    fn layout(&self) -> &Layout {
        &self.frame.layout
    }

    fn multiply(&self, _: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.layout().check_blocks(x, y.shape())?;
        self.frame.route.through(x, y, |x, mut y| {
            let complex =
                self.complex.as_ref().map(|_| Block::from_fn(x.nrows(), x.ncols(), |i, j| x[(i, j)].to_c64()));
            (0..x.ncols()).for_each(|j| (0..x.nrows()).for_each(|i| y[(i, j)] = x[(i, j)] * self.fractions.constant));
            for (number, &(weight, t)) in self.fractions.terms.iter().enumerate() {
                match self.solvers.get(number).map_or_else(|| self.solver(t), |solver| Ok(solver.clone()))? {
                    Either::Real(inverse) => add_solution(y.rb_mut(), weight, (&inverse, Mode::Forward), x),
                    // The conjugate fraction is the adjoint, and for a real matrix the real part stands for it.
                    Either::Complex(inverse) => {
                        let b = complex.as_ref().expect("the solvers are complex").view();
                        for mode in [Mode::Forward, Mode::Adjoint].into_iter().take(T::FLOATS) {
                            add_solution(y.rb_mut(), weight / T::FLOATS as f64, (&inverse, mode), b);
                        }
                    }
                }
            }
            Ok(())
        })
    }
}
