//! A compressed matrix with a border of dense rows and columns, [Ã B; C D], which is its own factorization.
//!
//! It solves by the mixed block elimination of Govaerts (SIAM J. Matrix Anal. Appl. 12, 1991). That takes one solve with Ã, and
//! stays accurate where only the border makes the matrix regular.

use std::sync::Arc;

use super::Factorization;
use crate::accuracy::Accuracy;
use crate::geometry::Frame;
use crate::matrix::{Extent, Factored, Figures, Form, Representation, Root, Solving};
use crate::operator::{Balance, Border, InOrder, MODES, Way, border_scales, combine};
use crate::prelude::*;
use crate::{Matrix, Report};

/// A column of the border counts as a combination of the others if they leave this share of its square.
const DEPENDENT: f64 = 1e-14;
/// The Gaussian vectors that tell the size of Ã's rows.
const PROBES: usize = 4;

/// This process's rows of the border, in the order of Ã's tree.
pub(crate) struct Edges<T> {
    /// B, and C* unless the whole is Hermitian.
    pub sides: Vec<Block<T>>,
    /// D, which every process has.
    pub corner: Block<T>,
    pub symmetry: Symmetry,
}

impl<T: Scalar> Edges<T> {
    /// With B alone, the whole has the symmetry of the inner matrix.
    pub fn new(mut sides: Vec<Block<T>>, corner: Block<T>, inner: Symmetry) -> Self {
        let symmetry = if sides.len() == 1 { inner } else { Symmetry::General };
        if symmetry == Symmetry::Symmetric {
            sides.push(Block::kept(Factor { view: sides[0].view(), conjugated: true }));
        }
        Self { sides, corner, symmetry }
    }

    /// The columns of the matrix in this mode.
    fn side(&self, mode: Mode) -> &Block<T> {
        &self.sides[usize::from(mode == Mode::Adjoint) % self.sides.len()]
    }

    fn corner(&self, mode: Mode) -> Factor<'_, T> {
        if mode == Mode::Adjoint { Factor::adjoint(&self.corner) } else { (&self.corner).into() }
    }

    /// The scales of the border's rows and columns, beside those of the inner matrix. Collective.
    fn scales(&self, inner: &Matrix<T>) -> Result<[Vec<f64>; 2]> {
        let (partition, balance) = (&inner.frame.partition, inner.balance.as_ref());
        let unit = (&*inner.form as &dyn InOrder<T>, balance).typical_row(PROBES);
        let lengths = |(mode, side): (Mode, &Block<T>)| {
            let mut side = side.clone();
            balance.inspect(|balance| balance.scale(mode, Way::There, side.view_mut()));
            let own: Vec<f64> = side.view().col_iter().map(|column| largest(column.as_mat())).collect();
            let units = partition.comm.reduce(own, |a, b| a.into_iter().zip(b).map(|(a, b)| a.max(b)).collect());
            (0..side.cols()).for_each(|j| scale(side.view_mut().subcols_mut(j, 1), binade(units[j]).recip()));
            let mut gram = partition.inner_products(side.view(), side.view());
            let lengths: Vec<f64> = (0..side.cols()).map(|j| gram.col(j)[j].modulus().sqrt()).collect();
            let is_free = largest(self.corner.view()) > 0.0
                || (cholesky(gram.view_mut())
                    && lengths
                        .iter()
                        .enumerate()
                        .all(|(j, length)| gram.col(j)[j].squared() > DEPENDENT * length * length));
            let lengths = lengths.iter().zip(units).map(|(length, unit)| length * binade(unit)).collect();
            is_free
                .then_some(lengths)
                .ok_or_else(|| Error::Singular(format!("the matrix is singular: {DEPENDENT_BORDER}")))
        };
        let lengths: Vec<Vec<f64>> = MODES.into_iter().zip(&self.sides).map(lengths).collect::<Result<_>>()?;
        Ok(border_scales(unit, [&lengths[lengths.len() - 1], &lengths[0]], self.corner.view()))
    }
}

/// Ends a sentence.
pub(crate) const DEPENDENT_BORDER: &str = "the constraints of its border depend on each other. Polynomials do on too few points, and on \
                                           points that lie in a line or a plane; lower their degree, or leave out a coordinate.";

pub(crate) struct Bordered<T: Scalar> {
    partition: Partition,
    /// From its own rows to those of Ã's tree, which the border's follow.
    route: Route,
    border: Border,
    pub inner: Factorization<T>,
    pub edges: Edges<T>,
    /// Ã⁻¹B, and likewise for the adjoint.
    solved: Vec<Block<T>>,
    /// D − C Ã⁻¹B, with these scales.
    schur: Lu<T>,
    scales: Balance,
}

impl<T: Scalar> Bordered<T> {
    /// Collective.
    fn new(inner: &Matrix<T>, edges: Edges<T>) -> Result<Self> {
        let (count, of_inner) = (edges.corner.rows(), &inner.frame.partition);
        let (border, scales) =
            (Border::after(&of_inner.layout(), count)?, Balance(edges.scales(inner)?.map(Into::into)));
        let partition = Partition::new(inner.comm(), Tree::new(inner.size() + count, inner.tree().leaf_size()));
        let inner = Factorization::unassessed(inner, true)?;
        let solve = |(mode, side): (Mode, &Block<T>)| {
            let mut solved = Block::tall(side.rows(), count);
            inner.solve_in_order(mode, side.view(), solved.view_mut());
            solved
        };
        let solved: Vec<_> = MODES.into_iter().zip(&edges.sides).map(solve).collect();
        let mut schur = of_inner.inner_products(edges.side(Mode::Adjoint).view(), solved[0].view());
        combine(schur.view_mut(), -T::ONE, T::ONE, edges.corner.view());
        scales.scale(Mode::Forward, Way::There, schur.view_mut());
        scales.scale(Mode::Adjoint, Way::There, schur.view_mut().transpose_mut());
        let schur = Lu::new(schur).ok_or_else(|| Error::singular(None))?;
        Ok(Self {
            route: Route::new(&partition.layout(), &border.whole)?,
            partition,
            border,
            inner,
            edges,
            solved,
            schur,
            scales,
        })
    }

    /// The inner rows of some vectors, and all of the border's. Collective.
    fn parted(&self, x: MatRef<'_, T>) -> [Block<T>; 2] {
        let x = self.route.forward(x);
        [self.border.inner_rows(x.view()), self.border.outer_rows(x.view())]
    }

    /// Collective.
    fn join<S: Scalar>(&self, [inner, outer]: [MatRef<'_, S>; 2]) -> Block<S> {
        let mut whole = Block::tall(self.partition.rows.len(), outer.ncols());
        self.route.backward(self.border.joined(inner, outer).view(), whole.view_mut());
        whole
    }

    fn tall_products(&self, left: &Block<T>, right: &Block<T>) -> Block<T> {
        self.inner.matrix.frame.partition.inner_products(left.view(), right.view())
    }
}

impl<T: Scalar> Matrix<T> {
    /// With this border, for vectors in that layout. It has the accuracy of the inner matrix, whose inverse says nothing of
    /// its own. Collective.
    #[inline(never)]
    pub(crate) fn bordered(&self, edges: Edges<T>, layout: Option<&Layout>) -> Result<Self> {
        let (this, Frame { order, coincident, lacks_diagonal, .. }) = (Bordered::new(self, edges)?, &self.frame);
        let (partition, count) = (this.partition.clone(), this.edges.corner.rows());
        let indices = Block::from_fn(order.rows(), 1, |row, _| order.index(row) as f64);
        let indices = this.join([indices.view(), Block::from_fn(count, 1, |row, _| (self.size() + row) as f64).view()]);
        let own = partition.layout().relabelled(indices.col(0).iter().map(|&index| index as usize).collect());
        let frame = Frame::new(partition.clone(), own, layout.unwrap_or(&partition.layout()))?;
        let scales = self.balance.as_ref().map_or_else(|| Block::from_fn(order.rows(), 2, |_, _| 1.0), Balance::block);
        let scales = this.join([scales.view(), this.scales.block().view()]);
        let balance = Balance::if_uneven(self.comm(), [0, 1].map(|side| scales.col(side).to_vec()));
        let frame = Frame { coincident: coincident.clone(), lacks_diagonal: *lacks_diagonal, ..frame };
        let (accuracy, report) = (Accuracy { inverse: None, ..self.accuracy().clone() }, self.report().clone());
        let inner_symmetry = Some(format!("{:?}", self.symmetry()).to_lowercase());
        let mut matrix =
            Self::restored(frame, Arc::new(this), false, accuracy, Report { border: count, inner_symmetry, ..report });
        (matrix.report_mut().strong, matrix.balance) = (self.report().strong, balance);
        Ok(matrix)
    }
}

impl<T: Scalar> InOrder<T> for Bordered<T> {
    fn partition(&self) -> &Partition {
        &self.partition
    }

    fn symmetry(&self) -> Symmetry {
        self.edges.symmetry
    }

    fn multiply_in_order(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) {
        let [x, z] = self.parted(x);
        let (mut inner, mut outer) =
            (Block::tall(x.rows(), x.cols()), self.tall_products(self.edges.side(mode.flipped()), &x));
        self.inner.matrix.form.multiply_in_order(mode, x.view(), inner.view_mut());
        add_chained_product(inner.view_mut(), self.edges.side(mode), &z);
        add_product(outer.view_mut(), self.edges.corner(mode), &z);
        copy(y, &self.join([inner.view(), outer.view()]));
    }
}

impl<T: Scalar> Representation<T> for Bordered<T> {
    fn extent(&self) -> Extent {
        let (inner, count) = (self.inner.matrix.form.extent(), self.edges.corner.rows());
        Extent { scalars: inner.scalars + count * (count + self.edges.sides.len() * self.inner.matrix.size()), ..inner }
    }

    fn to_complex(&self) -> Form<c64> {
        let Edges { sides, corner, symmetry } = &self.edges;
        let edges = Edges {
            sides: sides.iter().map(Block::to_complex).collect(),
            corner: corner.to_complex(),
            symmetry: *symmetry,
        };
        Arc::new(Bordered::new(&self.inner.matrix.to_complex(), edges).expect("it is as regular as the real one"))
    }

    fn factors(self: Arc<Self>) -> Option<Factored<T>> {
        Some(self)
    }
}

impl<T: Scalar> Solving<T> for Bordered<T> {
    fn figures(&self) -> Figures<T> {
        let (inner, outer) = (self.inner.factors.figures().determinant, self.schur.determinant());
        let scales: f64 = self.scales.0.iter().flat_map(|side| side.iter()).map(|scale| scale.ln()).sum();
        let sign = inner.0 * outer.0;
        let sign = if self.edges.symmetry == Symmetry::Hermitian { T::ONE * sign.to_c64().re.signum() } else { sign };
        Figures { method: "bordered", own_shift: T::ZERO, unit: 1.0, determinant: (sign, inner.1 + outer.1 - scales) }
    }

    fn solve(&self, mode: Mode, b: MatRef<'_, T>, mut x: MatMut<'_, T>) -> bool {
        let solved = |mode: Mode| &self.solved[usize::from(mode == Mode::Adjoint) % self.solved.len()];
        // The negative of the border's unknowns, from its equations less these products.
        let outer = |mut products: Block<T>, equations: &Block<T>| {
            combine(products.view_mut(), T::ONE, -T::ONE, equations.view());
            self.scales.scale(mode, Way::There, products.view_mut());
            self.schur.apply(mode, true, products.view_mut());
            self.scales.scale(mode.flipped(), Way::There, products.view_mut());
            products
        };
        let [mut b, mut c] = self.parted(b);
        let mut first = outer(self.tall_products(solved(mode.flipped()), &b), &c);
        add_chained_product(b.view_mut(), self.edges.side(mode), &first);
        add_product(c.view_mut(), self.edges.corner(mode), &first);
        let mut inner = Block::tall(b.rows(), b.cols());
        self.inner.solve_in_order(mode, b.view(), inner.view_mut());
        let second = outer(self.tall_products(self.edges.side(mode.flipped()), &inner), &c);
        add_chained_product(inner.view_mut(), solved(mode), &second);
        combine(first.view_mut(), -T::ONE, -T::ONE, second.view());
        copy(x.rb_mut(), &self.join([inner.view(), first.view()]));
        largest(x.rb()).is_finite()
    }

    fn root(self: Arc<Self>) -> Result<Option<Root<T>>> {
        Err(bad_input!("a matrix with a border has no Cholesky factor. For samples, factor it without the border."))
    }
}
