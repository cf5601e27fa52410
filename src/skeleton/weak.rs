//! The skeletonization that gives an HBS matrix: a box's skeleton interpolates all that lies outside it.

use super::choose::Skeleton;
use super::row::Row;
use super::sweep::Sweep;
use super::turn::{Made, Method, Place};
use crate::Factors;
use crate::matrix::Hbs;
use crate::prelude::*;

struct Interpolating(Symmetry);

impl<T: Scalar> Method<T> for Interpolating {
    fn spares_neighbours(&self) -> bool {
        false
    }

    fn reduce(&self, (row, sides): (&Row, &[Block<T>]), skeleton: &mut Skeleton<T>, _: Place<'_>) -> Result<Made<T>> {
        let (basis, mut d) = (skeleton.basis(), Block::copied(sides[0].view().subcols(0, row.size())));
        self.0.impose(&mut d);
        let factors = Factors::from_parts(self.0, (&basis).into(), self.0.of_skeletons().mirror(&basis), d.view());
        Ok(Made { factors, ..Made::default() })
    }

    /// The box's own block is in D.
    fn update(&self, _: &Made<T>, _: usize, rows: MatMut<'_, T>) {
        let kept = rows.nrows();
        rows.subcols_mut(0, kept).fill(T::ZERO);
    }
}

impl<T: Scalar> Sweep<'_, T> {
    /// It has the bases of the interpolation. Collective.
    pub fn weak(&self, leaves: Vec<Block<T>>) -> Result<Hbs<T>> {
        let nodes = self.run(&Interpolating(self.plan.symmetry), leaves)?.into_iter().map(|made| made.factors);
        Ok(Hbs::new(&self.reader.frame.partition, self.plan.symmetry, nodes.collect()))
    }
}
