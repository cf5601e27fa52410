//! The skeletonization that gives a strong factorization: a box's skeleton interpolates only its far field, and its other
//! unknowns are eliminated against its neighbours.

use super::choose::Skeleton;
use super::eliminate::eliminate;
use super::row::{Fill, Row};
use super::sweep::Sweep;
use super::turn::{Made, Method, Place};
use crate::prelude::*;
use crate::strong::Strong;

struct Eliminating {
    symmetry: Symmetry,
    error: f64,
    is_inner: bool,
}

impl<T: Scalar> Method<T> for Eliminating {
    fn spares_neighbours(&self) -> bool {
        true
    }

    fn reduce(&self, row: (&Row, &[Block<T>]), skeleton: &mut Skeleton<T>, place: Place<'_>) -> Result<Made<T>> {
        let (step, determinant) = eliminate(row.0, row.1, skeleton, place, (self.symmetry, self.error), self.is_inner)?;
        Ok(Made { step, determinant, ..Made::default() })
    }

    fn update(&self, Made { step, .. }: &Made<T>, side: usize, rows: MatMut<'_, T>) {
        if step.shape.gone() > 0 {
            Fill::new(step, self.symmetry, side, 0..rows.nrows()).subtract(rows.subcols_mut(0, step.shape.rest()), 0);
        }
    }
}

impl<T: Scalar> Sweep<'_, T> {
    /// Collective.
    pub fn strong(&self, leaves: Vec<Block<T>>) -> Result<Strong<T>> {
        let symmetry = self.plan.symmetry;
        let made = self.run(&Eliminating { symmetry, error: self.aim.error, is_inner: self.plan.is_inner }, leaves)?;
        let steps = made.into_iter().map(|made| (made.step, made.determinant)).collect();
        let mut strong = Strong::of_steps(&self.reader.frame.partition, steps, symmetry, 1.0);
        strong.atlas = self.geometry.atlas.clone();
        Ok(strong)
    }
}
