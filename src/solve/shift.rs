//! What is added to a matrix's diagonal when it is factored: a number, and perhaps a vector.

use std::sync::Arc;

use crate::matrix::Hbs;
use crate::operator::{Balance, Way, pass_on};
use crate::options::HERMITIAN;
use crate::prelude::*;
use crate::{Matrix, Operator};

/// σI + diag(d).
#[derive(Clone)]
pub(crate) struct Shift<T> {
    pub scalar: T,
    /// This process's rows of d, in the order of the tree.
    pub diagonal: Option<Arc<[T]>>,
    /// Of all of d, the largest real and imaginary part.
    extent: [f64; 2],
}

impl<T: Scalar> Shift<T> {
    pub fn of(scalar: T) -> Self {
        Self { scalar, diagonal: None, extent: [0.0; 2] }
    }

    /// From the caller's rows of d. Collective.
    pub fn new(matrix: &Matrix<T>, scalar: T, diagonal: Option<&[T]>) -> Result<Self> {
        let (comm, rows) = (matrix.comm(), matrix.layout().rows());
        comm.check_usable()?;
        let check = || {
            require!(scalar.finite(), "the shift is NaN or Inf.");
            let length = diagonal.map_or(rows, <[T]>::len);
            require!(length == rows, "the diagonal to add has {length} entries, and the matrix has {rows} rows.");
            ensure!(diagonal.into_iter().flatten().all(|x| x.finite()), "the diagonal to add has a NaN or Inf.")
        };
        comm.agree(check())?;
        comm.check_same((scalar, diagonal.is_some()), "shifts")?;
        let Some(diagonal) = diagonal else { return Ok(Self::of(scalar)) };
        matrix.hbs("adding a diagonal")?;
        let ordered = matrix.frame.route.forward(MatRef::from_column_major_slice(diagonal, rows, 1));
        Ok(Self::in_order(comm, scalar, ordered.col(0).into()))
    }

    /// Collective.
    pub fn in_order(comm: &Comm, scalar: T, diagonal: Arc<[T]>) -> Self {
        let wider = |a: [f64; 2], b: [f64; 2]| [a[0].max(b[0]), a[1].max(b[1])];
        let own = diagonal.iter().map(|x| [x.to_c64().re.abs(), x.to_c64().im.abs()]).fold([0.0; 2], wider);
        Self { scalar, extent: comm.reduce(own, wider), diagonal: Some(diagonal) }
    }

    pub fn plus(&self, more: T) -> Self {
        Self { scalar: self.scalar + more, ..self.clone() }
    }

    pub fn to_complex(&self) -> Shift<c64> {
        let diagonal = self.diagonal.as_ref().map(|values| values.iter().map(|x| x.to_c64()).collect());
        Shift { scalar: self.scalar.to_c64(), diagonal, extent: self.extent }
    }

    pub fn is_zero(&self) -> bool {
        self.scalar == T::ZERO && self.diagonal.is_none()
    }

    pub fn is_real(&self) -> bool {
        self.scalar.to_c64().im == 0.0 && self.extent[1] == 0.0
    }

    /// About its norm, unless σ and d cancel.
    pub fn size(&self) -> f64 {
        self.scalar.modulus().max(self.extent[0]).max(self.extent[1])
    }

    /// The entry in one of this process's rows of the tree.
    #[inline]
    pub fn at(&self, row: usize) -> T {
        self.diagonal.as_ref().map_or(self.scalar, |values| self.scalar + values[row])
    }
}

/// A + σI + diag(d), for an HBS matrix.
#[derive(Clone, Copy)]
pub(crate) struct Shifted<'a, T> {
    pub matrix: &'a Hbs<T>,
    pub shift: &'a Shift<T>,
}

impl<T: Scalar> Shifted<'_, T> {
    /// A power of two near the largest entry of the blocks. Collective.
    pub fn unit(&self) -> f64 {
        let own = self.matrix.nodes.iter().filter(|node| !node.is_identity()).map(|node| largest(node.d()));
        binade(self.matrix.comm().reduce(own.fold(0.0, f64::max), f64::max).max(self.shift.size()))
    }

    pub fn is_hermitian(&self) -> bool {
        self.matrix.symmetry == Symmetry::Hermitian && self.shift.is_real()
    }
}

/// L (A + σI) R, which is factored in the place of A + σI, since rotations would mix the rounding of large rows into small ones.
pub(crate) struct Scaled<T> {
    pub matrix: Hbs<T>,
    shift: Shift<T>,
    pub balance: Option<Balance>,
}

impl<T: Scalar> Scaled<T> {
    /// The matrix's own scales are lowered where the shift outweighs a small row. They follow from the factors alone, so a
    /// file need not hold them. Collective.
    pub fn new(Shifted { matrix, shift }: Shifted<'_, T>, balance: Option<&Balance>) -> Self {
        let Some(balance) = balance else {
            return Self { matrix: matrix.clone(), shift: shift.clone(), balance: None };
        };
        let scaled = matrix.clone().rescaled(balance, Way::There);
        if shift.is_zero() {
            return Self { matrix: scaled, shift: shift.clone(), balance: Some(balance.clone()) };
        }
        let (unit, Balance([left, right])) = (Shifted { matrix: &scaled, shift: &Shift::of(T::ZERO) }.unit(), balance);
        drop(scaled);
        let size = |row: usize| bytemuck::cast_slice::<T, f64>(&[shift.at(row)]).iter().map(|x| x.abs()).sum::<f64>();
        let lowered = |(row, scale): (usize, &f64)| scale / (1.0 + size(row) / unit * left[row] * right[row]).sqrt();
        let balance = Balance([left, right].map(|scales| scales.iter().enumerate().map(lowered).collect()));
        let diagonal = (0..left.len()).map(|row| shift.at(row) * balance.0[0][row] * balance.0[1][row]).collect();
        let shift = Shift::in_order(matrix.comm(), T::ZERO, diagonal);
        Self { matrix: matrix.clone().rescaled(&balance, Way::There), shift, balance: Some(balance) }
    }

    pub fn shifted(&self) -> Shifted<'_, T> {
        Shifted { matrix: &self.matrix, shift: &self.shift }
    }
}

impl<T: Scalar> Matrix<T> {
    /// The Hermitian HBS matrix plus the shift, which `what` needs.
    pub(crate) fn hermitian<'a>(&'a self, shift: &'a Shift<T>, what: &str) -> Result<Shifted<'a, T>> {
        let matrix = self.hbs(what)?;
        let is_hermitian = matrix.symmetry == Symmetry::Hermitian;
        require!(is_hermitian, "{what} needs a Hermitian matrix. If this is one, compress it with {HERMITIAN}.");
        require!(shift.is_real(), "{what} needs a Hermitian matrix, so the shift and the diagonal must be real.");
        Ok(Shifted { matrix, shift })
    }
}

/// A + σI + diag(d) as an operator, for a matrix of either kind.
pub(crate) struct WithShift<'a, T> {
    pub matrix: &'a Matrix<T>,
    pub shift: &'a Shift<T>,
}

impl<T: Scalar> Operator<T> for WithShift<'_, T> {
    pass_on!(self => self.matrix; layout);

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.layout().check_blocks(x, y.shape())?;
        self.matrix.frame.route.through(x, y, |x, mut y| {
            self.matrix.form.multiply_in_order(mode, x, y.rb_mut());
            for (x, y) in x.col_iter().zip(y.col_iter_mut()).filter(|_| !self.shift.is_zero()) {
                let rows = y.iter_mut().zip(x.iter()).enumerate();
                rows.for_each(|(row, (y, &x))| *y += mode.scalar(self.shift.at(row)) * x);
            }
            Ok(())
        })
    }
}
