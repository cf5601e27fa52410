//! One node's part of the telescoping factorization.

use std::borrow::Cow;

use faer::{MatMut, MatRef};
use serde::{Deserialize, Serialize};

use crate::dense::{Block, Factor, copy, storage_for};
use crate::error::require;
use crate::{Mode, Result, Scalar};

/// The sizes of a node's blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Shape {
    /// D is `rows` × `cols`: a leaf's indices, or the sums of the children's ranks.
    pub rows: usize,
    pub cols: usize,
    /// The columns of U and of V.
    pub row_rank: usize,
    pub col_rank: usize,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// V*, U and D are stored.
    #[default]
    General,
    /// U and D are stored, and V = U.
    Hermitian,
    /// Nothing is stored: U = I, V = I and D = 0. The node had nothing worth compressing.
    Identity,
}

impl Shape {
    /// The scalars in V*, U and D as stored.
    fn parts(&self) -> [usize; 3] {
        let [vh, u, d] = [self.col_rank * self.cols, self.rows * self.row_rank, self.rows * self.cols];
        match self.kind {
            Kind::General => [vh, u, d],
            Kind::Hermitian => [0, u, d],
            Kind::Identity => [0; 3],
        }
    }

    pub fn scalars(&self) -> usize {
        self.parts().iter().sum()
    }

    /// Whether the ranks are those that the kind implies.
    pub fn is_consistent(&self) -> bool {
        match self.kind {
            Kind::General => true,
            Kind::Hermitian => (self.rows, self.row_rank) == (self.cols, self.col_rank),
            Kind::Identity => (self.rows, self.cols) == (self.row_rank, self.col_rank),
        }
    }

    /// The rank of the basis on the side where a product in this mode comes out.
    pub fn output_rank(&self, mode: Mode) -> usize {
        if mode == Mode::Forward { self.row_rank } else { self.col_rank }
    }
}

/// U, V and D of one node. The bases need not be orthonormal, and their ranks may differ or be 0.
#[derive(Clone, Debug)]
pub struct Factors<T> {
    pub(crate) shape: Shape,
    /// V*, U and D by columns, in the order in which a product reads them.
    pub(crate) data: Vec<T>,
}

impl<T> Default for Factors<T> {
    fn default() -> Self {
        Self { shape: Shape::default(), data: Vec::new() }
    }
}

impl<T: Scalar> Factors<T> {
    /// U has the rows of D, and V has a row for each column of D. At the root both have no columns.
    pub fn new(u: MatRef<'_, T>, v: MatRef<'_, T>, d: MatRef<'_, T>) -> Result<Self> {
        let (rows, cols) = d.shape();
        require!(
            u.nrows() == rows && v.nrows() == cols,
            "U has {} rows and V has {}, but D is {rows} x {cols}.",
            u.nrows(),
            v.nrows()
        );
        Ok(Self::from_parts(u.into(), Some(Factor::adjoint(v)), d))
    }

    /// Without `vh`, the node is Hermitian.
    pub(crate) fn from_parts(u: Factor<'_, T>, vh: Option<Factor<'_, T>>, d: MatRef<'_, T>) -> Self {
        let ((rows, cols), row_rank) = (d.shape(), u.view.ncols());
        let (col_rank, kind) = vh.map_or((row_rank, Kind::Hermitian), |vh| (vh.view.nrows(), Kind::General));
        let shape = Shape { rows, cols, row_rank, col_rank, kind };
        let mut data = storage_for(shape.scalars());
        let mut rest = &mut data[..];
        for part in vh.into_iter().chain([u, d.into()]) {
            let (rows, cols) = part.view.shape();
            let (own, others) = rest.split_at_mut(rows * cols);
            copy(MatMut::from_column_major_slice_mut(own, rows, cols), part);
            rest = others;
        }
        Self { shape, data }
    }

    pub(crate) fn identity(rows: usize, cols: usize) -> Self {
        Self { shape: Shape { rows, cols, row_rank: rows, col_rank: cols, kind: Kind::Identity }, data: Vec::new() }
    }

    pub(crate) fn is_identity(&self) -> bool {
        self.shape.kind == Kind::Identity
    }

    /// The same node with its blocks written out, which the methods below need.
    pub(crate) fn explicit(&self) -> Cow<'_, Self> {
        if !self.is_identity() {
            return Cow::Borrowed(self);
        }
        let Shape { rows, cols, .. } = self.shape;
        Cow::Owned(Self::from_parts(
            (&Block::identity(rows)).into(),
            Some((&Block::identity(cols)).into()),
            Block::zeros(rows, cols).view(),
        ))
    }

    #[inline]
    pub(crate) fn u(&self) -> MatRef<'_, T> {
        let [vh, u, _] = self.shape.parts();
        MatRef::from_column_major_slice(&self.data[vh..][..u], self.shape.rows, self.shape.row_rank)
    }

    /// V*.
    #[inline]
    pub(crate) fn vh(&self) -> Factor<'_, T> {
        if self.shape.kind == Kind::Hermitian {
            return Factor::adjoint(self.u());
        }
        MatRef::from_column_major_slice(&self.data[..self.shape.parts()[0]], self.shape.col_rank, self.shape.cols)
            .into()
    }

    #[inline]
    pub(crate) fn d(&self) -> MatRef<'_, T> {
        let [vh, u, _] = self.shape.parts();
        MatRef::from_column_major_slice(&self.data[vh + u..], self.shape.rows, self.shape.cols)
    }

    /// The data that a product reads on its way up the tree, and on its way down.
    #[inline]
    pub(crate) fn reads(&self, mode: Mode) -> [&[T]; 2] {
        let [vh, u, _] = self.shape.parts();
        match (self.shape.kind, mode) {
            (Kind::General, Mode::Forward) => [&self.data[..vh], &self.data[vh..]],
            _ => [&self.data[vh..][..u], &self.data],
        }
    }

    /// U, V* and D of the matrix, or of its adjoint.
    #[inline]
    pub(crate) fn blocks(&self, mode: Mode) -> [Factor<'_, T>; 3] {
        if mode == Mode::Forward || self.shape.kind == Kind::Hermitian {
            [self.u().into(), self.vh(), self.d().into()]
        } else {
            [Factor::adjoint(self.vh()), Factor::adjoint(self.u()), Factor::adjoint(self.d())]
        }
    }
}
