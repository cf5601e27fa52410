//! The sparse factorization of the block that a Schur complement eliminates. faer's sparse code is compiled here alone.

mod interior;
mod scaling;

mod prelude {
    pub use {hbs_base::*, hbs_dense::*};
}

use std::any::Any;

pub use faer::sparse::Triplet;

use interior::Interior;
use prelude::*;

/// Overwrites a block with the solution for A or its adjoint.
pub type Solver<T> = Box<dyn Fn(Mode, &mut Block<T>) + Send + Sync>;

/// Factors the square matrix with these entries.
pub fn factor<T: Scalar>(size: usize, mut entries: Vec<Triplet<usize, usize, T>>) -> Result<Solver<T>> {
    Ok(*of_either(size, &mut entries)?.downcast().expect("it has the scalar of the entries"))
}

#[inline(never)]
fn of_either(size: usize, entries: &mut dyn Any) -> Result<Box<dyn Any>> {
    fn of<T: Scalar + faer::traits::ComplexField>(size: usize, entries: &mut dyn Any) -> Option<Result<Box<dyn Any>>> {
        let solver = |interior: Interior<T>| -> Solver<T> { Box::new(move |mode, x| interior.solve(mode, x)) };
        Some(Interior::new(size, std::mem::take(entries.downcast_mut()?)).map(|made| Box::new(solver(made)) as _))
    }
    of::<f64>(size, entries).or_else(|| of::<c64>(size, entries)).expect("there are two scalars")
}
