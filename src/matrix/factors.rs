//! One node's part of the telescoping factorization.

use std::borrow::Cow;

use std::sync::Arc;

use super::spool::{Parked, Spool};
use crate::prelude::*;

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
    /// U and D are stored, and V = conj(U).
    Symmetric,
}

impl Shape {
    /// The scalars in V*, U and D as stored.
    fn parts(&self) -> [usize; 3] {
        let [vh, u, d] = [self.col_rank * self.cols, self.rows * self.row_rank, self.rows * self.cols];
        match self.kind {
            Kind::General => [vh, u, d],
            Kind::Hermitian | Kind::Symmetric => [0, u, d],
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
            Kind::Hermitian | Kind::Symmetric => (self.rows, self.row_rank) == (self.cols, self.col_rank),
            Kind::Identity => (self.rows, self.cols) == (self.row_rank, self.col_rank),
        }
    }

    /// The rank of the basis on the side where a product in this mode comes out.
    pub fn output_rank(&self, mode: Mode) -> usize {
        if mode == Mode::Forward { self.row_rank } else { self.col_rank }
    }
}

/// U, V and D of one node. The bases need not be orthonormal, and their ranks may differ or be 0.
#[derive(Clone, Debug, Default)]
pub struct Factors<T> {
    pub(crate) shape: Shape,
    /// V*, U and D by columns, in the order in which a product reads them.
    pub(crate) data: Vec<T>,
    /// Where the data is instead, while a compression streams.
    pub(crate) parked: Option<Parked>,
}

impl<T: Scalar> Factors<T> {
    /// U has the rows of D, and V has a row for each column of D. At the root both have no columns.
    pub fn new(u: MatRef<'_, T>, v: MatRef<'_, T>, d: MatRef<'_, T>) -> Result<Self> {
        let (rows, cols) = d.shape();
        let (of_u, of_v) = (u.nrows(), v.nrows());
        require!((of_u, of_v) == (rows, cols), "U has {of_u} rows and V has {of_v}, but D is {rows} x {cols}.");
        Ok(Self::from_parts(Symmetry::General, u.into(), Factor::adjoint(v), d))
    }

    pub(crate) fn with_data(shape: Shape, data: Vec<T>) -> Self {
        Self { shape, data, parked: None }
    }

    /// The same node with its data in the spool, if there is one.
    pub(crate) fn parked_in(self, spool: Option<&Arc<Spool>>) -> Self {
        let Some(spool) = spool.filter(|_| !self.data.is_empty()) else { return self };
        Self { shape: self.shape, data: Vec::new(), parked: Some(spool.park(bytemuck::cast_slice(&self.data))) }
    }

    /// The same node with its data in memory.
    #[inline]
    pub(crate) fn fetched(&self) -> Cow<'_, Self> {
        let Some(parked) = &self.parked else { return Cow::Borrowed(self) };
        let mut data = vec![T::ZERO; self.shape.scalars()];
        if parked.fetch(0, &mut data).is_err() {
            data.fill(T::ZERO);
        }
        Cow::Owned(Self::with_data(self.shape, data))
    }

    /// V* is stored only where the symmetry does not give it.
    pub(crate) fn from_parts(symmetry: Symmetry, u: Factor<'_, T>, vh: Factor<'_, T>, d: MatRef<'_, T>) -> Self {
        let kind = match symmetry {
            Symmetry::General => Kind::General,
            Symmetry::Hermitian => Kind::Hermitian,
            Symmetry::Symmetric => Kind::Symmetric,
        };
        let shape =
            Shape { rows: d.nrows(), cols: d.ncols(), row_rank: u.view.ncols(), col_rank: vh.view.nrows(), kind };
        let mut data = storage_for(shape.scalars());
        let mut rest = &mut data[..];
        for part in [vh, u, d.into()].into_iter().skip(2 - symmetry.sides()) {
            let (rows, cols) = part.view.shape();
            let (own, others) = rest.split_at_mut(rows * cols);
            copy(MatMut::from_column_major_slice_mut(own, rows, cols), part);
            rest = others;
        }
        Self::with_data(shape, data)
    }

    pub(crate) fn identity(rows: usize, cols: usize) -> Self {
        Self::with_data(Shape { rows, cols, row_rank: rows, col_rank: cols, kind: Kind::Identity }, Vec::new())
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
        let [u, vh] = [rows, cols].map(Block::identity);
        Cow::Owned(Self::from_parts(Symmetry::General, (&u).into(), (&vh).into(), Block::zeros(rows, cols).view()))
    }

    #[inline]
    pub(crate) fn u(&self) -> MatRef<'_, T> {
        let [vh, u, _] = self.shape.parts();
        MatRef::from_column_major_slice(&self.data[vh..][..u], self.shape.rows, self.shape.row_rank)
    }

    /// V*.
    #[inline]
    pub(crate) fn vh(&self) -> Factor<'_, T> {
        let Shape { col_rank, cols, kind, .. } = self.shape;
        match kind {
            Kind::Hermitian => Factor::adjoint(self.u()),
            Kind::Symmetric => self.u().transpose().into(),
            _ => MatRef::from_column_major_slice(&self.data[..self.shape.parts()[0]], col_rank, cols).into(),
        }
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
            _ if self.parked.is_some() => [&[], &[]],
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
