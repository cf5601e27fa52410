//! Scales for the rows and columns of an operator, and how uneven they are without.

use std::sync::Arc;

use super::{InOrder, Operator, Request, indices_of, pass_on};
use crate::prelude::*;

/// This process's rows of the positive diagonals L and R, which make L A R of A. With a symmetry they are equal.
#[derive(Clone, PartialEq)]
pub(crate) struct Balance(pub [Arc<[f64]>; 2]);

/// From A to L A R, or back.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Way {
    There,
    Back,
}

impl Way {
    #[inline]
    pub fn factor(self, scale: f64) -> f64 {
        if self == Self::There { scale } else { scale.recip() }
    }
}

/// Scales that differ by no more than this count as even: they would hardly change an error, and would double the products of a
/// check.
pub(crate) const EVEN: f64 = 16.0;
/// The largest ratio of two scales, whose square must not overflow.
const WIDEST: f64 = 1e140;

/// The scales of a border's rows and of its columns. Each then is as long as the `unit`, which is a typical row of the balanced
/// inner matrix. The lengths are those of their parts beside that.
pub(crate) fn border_scales<T: Scalar>(unit: f64, lengths: [&[f64]; 2], corner: MatRef<'_, T>) -> [Vec<f64>; 2] {
    let scale = |(at, length): (usize, &f64)| unit / length.max(unit.sqrt() * corner[(at, at)].modulus().sqrt());
    lengths.map(|side| side.iter().enumerate().map(scale).map(|own| if own.is_normal() { own } else { 1.0 }).collect())
}

impl Balance {
    /// L or R, with the least scale between 1 and 2, so that the largest rows keep their size. Collective.
    pub fn side(comm: &Comm, scales: Vec<f64>) -> Arc<[f64]> {
        let unit = binade(comm.reduce(scales.iter().copied().fold(f64::INFINITY, f64::min), f64::min));
        scales.into_iter().map(|scale| (scale / unit).min(WIDEST)).collect()
    }

    /// From L and R in any units. Nothing if both are so even that they would hardly change an error. Collective.
    pub fn if_uneven(comm: &Comm, sides: [Vec<f64>; 2]) -> Option<Self> {
        let this = Self(sides.map(|side| Self::side(comm, side)));
        comm.any(this.0.iter().flat_map(|side| side.iter()).any(|&scale| scale > EVEN)).then_some(this)
    }

    /// L⁻¹ and R⁻¹.
    pub fn reversed(&self) -> Self {
        Self(self.0.each_ref().map(|scales| scales.iter().map(|scale| scale.recip()).collect()))
    }

    /// From L and R as the columns of a block.
    pub fn of_block<T: Scalar>(block: MatRef<'_, T>) -> Self {
        Self([0, 1].map(|side| block.col(side).iter().map(|scale| scale.to_c64().re).collect()))
    }

    pub fn block<T: Scalar>(&self) -> Block<T> {
        Block::from_fn(self.0[0].len(), 2, |i, side| T::ONE * self.0[side][i])
    }

    /// At the far end of the route. Collective.
    pub fn routed(&self, route: &Route) -> Self {
        Self::of_block(route.forward(self.block::<f64>().view()).view())
    }

    /// Scales the result of a product in this mode. Its input is scaled as the result of the other mode is.
    pub fn scale<T: Scalar>(&self, mode: Mode, way: Way, block: MatMut<'_, T>) {
        let scales = &self.0[usize::from(mode == Mode::Adjoint)];
        for column in block.col_iter_mut() {
            column.iter_mut().zip(&**scales).for_each(|(entry, &scale)| *entry = *entry * way.factor(scale));
        }
    }

    /// Makes a product with A one with L A R, or the way back. A solve takes the other mode, and the other way.
    pub fn around<T: Scalar, R>(
        &self,
        (mode, way): (Mode, Way),
        x: MatRef<'_, T>,
        mut y: MatMut<'_, T>,
        work: impl FnOnce(MatRef<'_, T>, MatMut<'_, T>) -> R,
    ) -> R {
        let mut scaled = Block::tall(x.nrows(), x.ncols());
        copy(scaled.view_mut(), x);
        self.scale(mode.flipped(), way, scaled.view_mut());
        let result = work(scaled.view(), y.rb_mut());
        self.scale(mode, way, y);
        result
    }

    /// [`Balance::around`], or just the work.
    pub fn if_any<T: Scalar, R>(
        balance: Option<&Self>,
        how: (Mode, Way),
        x: MatRef<'_, T>,
        y: MatMut<'_, T>,
        work: impl FnOnce(MatRef<'_, T>, MatMut<'_, T>) -> R,
    ) -> R {
        match balance {
            Some(balance) => balance.around(how, x, y, work),
            None => work(x, y),
        }
    }

    /// log det L R, for rows in the order of the tree. Collective.
    pub fn log_determinant(&self, partition: &Partition) -> f64 {
        let of_leaf = |rows: std::ops::Range<usize>| {
            Block::from_fn(1, 1, |_, _| self.0.iter().flat_map(|scales| &scales[rows.clone()]).map(|x| x.ln()).sum())
        };
        partition.sum::<f64>(of_leaf).col(0)[0]
    }
}

/// L A R, with its entries if A has them.
pub(crate) struct Balanced<'a, T: Scalar> {
    operator: &'a dyn Operator<T>,
    /// For the operator's rows, and for consecutive ones, where an index finds its scale.
    own: Balance,
    consecutive: Balance,
}

impl<'a, T: Scalar> Balanced<'a, T> {
    /// From a balance for the rows of any layout. Collective.
    pub fn new(operator: &'a dyn Operator<T>, balance: &Balance, layout: &Layout) -> Result<Self> {
        let routed = |to: &Layout| Route::new(layout, to).map(|route| balance.routed(&route));
        Ok(Self { operator, own: routed(operator.layout())?, consecutive: routed(&operator.layout().unlabelled())? })
    }
}

impl<T: Scalar> Operator<T> for Balanced<'_, T> {
    pass_on!(self => self.operator; layout, batch);

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.own.around((mode, Way::There), x, y, |x, y| self.operator.multiply(mode, x, y))
    }

    fn fill_entries(&self, requests: &mut [Request<T>]) -> Result<()> {
        self.layout().comm().agree(self.operator.fill_entries(requests))?;
        let scales = self
            .layout()
            .table(&|| indices_of(requests).collect(), |row| self.consecutive.0.each_ref().map(|side| side[row]));
        for Request { rows, cols, block } in requests {
            let left: Vec<f64> = rows.iter().map(|&row| scales(row)[0]).collect();
            for (j, [_, scale]) in cols.iter().map(|&col| scales(col)).enumerate() {
                block.col_mut(j).iter_mut().zip(&left).for_each(|(entry, &other)| *entry = *entry * other * scale);
            }
        }
        Ok(())
    }
}

/// L A R, for a matrix and its balance in the order of the tree, or A if it has none.
impl<T: Scalar> InOrder<T> for (&dyn InOrder<T>, Option<&Balance>) {
    fn partition(&self) -> &Partition {
        self.0.partition()
    }

    fn symmetry(&self) -> Symmetry {
        self.0.symmetry()
    }

    fn multiply_in_order(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) {
        Balance::if_any(self.1, (mode, Way::There), x, y, |x, y| self.0.multiply_in_order(mode, x, y));
    }
}

/// Adds the size of each row of the samples to `sums`. With Gaussian test vectors it tells the norm of that row of A.
pub(crate) fn add_row_sizes<T: Scalar>(sums: &mut [f64], samples: MatRef<'_, T>) {
    for column in samples.col_iter() {
        sums.iter_mut().zip(column.iter()).for_each(|(sum, x)| *sum += x.to_c64().l1_norm());
    }
}

/// How the logarithms of some sizes are spread. They count in whole eighths of a bit, so no sum depends on its order.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Spread {
    count: i128,
    sum: i128,
    squares: i128,
    range: Option<[i128; 2]>,
}

impl Spread {
    const EIGHTHS: f64 = 8.0;

    /// Of all that are not 0.
    pub fn of(sizes: &[f64]) -> Self {
        // The exponent with the first three bits of the fraction.
        let logarithms = sizes.iter().filter(|size| **size > 0.0).map(|size| i128::from(size.to_bits() >> 49));
        logarithms
            .map(|x| Self { count: 1, sum: x, squares: x * x, range: Some([x, x]) })
            .fold(Self::default(), Self::with)
    }

    pub fn with(self, other: Self) -> Self {
        let range = self.range.into_iter().chain(other.range).reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]);
        let Self { count, sum, squares, .. } = self;
        Self { count: count + other.count, sum: sum + other.sum, squares: squares + other.squares, range }
    }

    /// With those of the other processes. Collective.
    pub fn together(self, comm: &Comm) -> Self {
        comm.reduce(self, Self::with)
    }

    /// The standard deviation, in bits.
    pub fn deviation(&self) -> f64 {
        ((self.count * self.squares - self.sum * self.sum) as f64).sqrt() / self.count.max(1) as f64 / Self::EIGHTHS
    }

    /// From the least to the largest, in bits.
    pub fn width(&self) -> f64 {
        self.range.map_or(0.0, |[low, high]| (high - low) as f64 / Self::EIGHTHS)
    }
}
