//! The polynomials that are the border of a spline or of universal kriging.

use super::parts::extent;
use crate::prelude::*;

pub(crate) const DEGREE: Name = Name("degree");
/// The most unknowns of a border. Its columns are dense, and every process holds its corner.
pub(crate) const WIDEST_BORDER: usize = 4096;
/// The rows whose products one thread takes at a time.
const STRIP: usize = 1024;

/// The monomials up to a degree, as SciPy's `RBFInterpolator` has them: of coordinates that put the points between −1 and 1.
#[derive(Clone)]
pub(crate) struct Polynomials {
    /// The middle and half the width of each axis.
    axes: Vec<[f64; 2]>,
    /// For each after the first, an earlier one and the axis that this is multiplied by.
    steps: Vec<(usize, usize)>,
    factor: f64,
}

impl Polynomials {
    /// How many there are.
    pub fn count(degree: usize, axes: usize) -> Result<usize> {
        let count =
            (1..=axes.min(degree)).fold(1.0, |count, k| count * (axes.max(degree) as f64 + k as f64) / k as f64);
        let fits = count <= WIDEST_BORDER as f64;
        require!(
            fits,
            "{DEGREE} {degree} gives {count:.0} polynomials of {axes} coordinates; the limit is {WIDEST_BORDER}."
        );
        Ok(count as usize)
    }

    /// All times the factor. Collective.
    pub fn new(comm: &Comm, points: MatRef<'_, f64>, degree: usize, factor: f64) -> Self {
        let of_axis =
            |[low, high, _]: [f64; 3]| [low / 2.0 + high / 2.0, if high > low { high / 2.0 - low / 2.0 } else { 1.0 }];
        let (mut steps, mut last) = (Vec::<(usize, usize)>::new(), 0..1usize);
        for _ in 0..degree {
            for earlier in last.clone() {
                let first = earlier.checked_sub(1).map_or(0, |step| steps[step].1);
                steps.extend((first..points.ncols()).map(|axis| (earlier, axis)));
            }
            last = last.end..steps.len() + 1;
        }
        Self { axes: extent(comm, &[points]).into_iter().map(of_axis).collect(), steps, factor }
    }

    /// A row for each point.
    pub fn at<T: Scalar>(&self, points: MatRef<'_, f64>) -> Block<T> {
        let mut values = Block::zeros(points.nrows(), self.steps.len() + 1);
        values.col_mut(0).fill(T::ONE * self.factor);
        for (step, &(earlier, axis)) in self.steps.iter().enumerate() {
            let [middle, half] = self.axes[axis];
            for (row, x) in points.col(axis).iter().enumerate() {
                values.col_mut(step + 1)[row] = values.col(earlier)[row] * ((x - middle) / half);
            }
        }
        values
    }
}

/// The values of some polynomials at the consecutive rows of a layout.
pub(super) struct Trend<T> {
    /// Whole strips on each process, so that no sum depends on the processes.
    partition: Partition,
    route: Route,
    values: Block<T>,
}

impl<T: Scalar> Trend<T> {
    /// Collective.
    pub fn new(polynomials: &Polynomials, layout: &Layout, points: MatRef<'_, f64>) -> Result<Self> {
        let partition = Partition::new(layout.comm(), Tree::new(layout.size(), STRIP));
        let route = Route::new(&layout.unlabelled(), &partition.layout())?;
        Ok(Self { values: polynomials.at(route.forward(points).view()), partition, route })
    }

    /// Adds the polynomials with these coefficients to y. Collective.
    pub fn add_to(&self, y: &mut Block<T>, coefficients: &Block<T>) {
        let mut sum = self.route.forward(y.view());
        add_chained_product(sum.view_mut(), &self.values, coefficients);
        self.route.backward(sum.view(), y.view_mut());
    }

    /// The transposed product. Collective.
    pub fn moments(&self, x: MatRef<'_, T>) -> Block<T> {
        self.partition.inner_products(self.values.view(), self.route.forward(x).view())
    }
}
