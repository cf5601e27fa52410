//! Norms of distributed vectors and of operators.

use super::{Affine, Operator, Sum};
use crate::prelude::*;

/// Steps of power iteration in the paper's error measure.
const STEPS: usize = 20;

/// The 2-norm of each column. Collective.
pub(crate) fn column_norms<T: Scalar>(comm: &Comm, x: MatRef<'_, T>) -> Vec<f64> {
    let own: Vec<f64> = x.col_iter().map(T::column_norm).collect();
    comm.reduce(own, |left, right| left.iter().zip(right).map(|(a, b)| a.hypot(b)).collect())
}

/// A lower bound on ‖B‖₂ from `steps` products with B and with B*, where `multiply` computes them
/// on `rows` consecutive rows from `first`. It is not finite if a product was not. Collective.
pub(crate) fn power_iteration<T: Scalar>(
    comm: &Comm,
    (first, rows): (usize, usize),
    steps: usize,
    multiply: impl Fn(Mode, MatRef<'_, T>, MatMut<'_, T>) -> Result<()>,
) -> Result<f64> {
    comm.check_usable()?;
    let (mut v, mut next) = (Block::tall(rows, 1), Block::tall(rows, 1));
    fill_gaussian(v.col_mut(0), Stream::power_iteration(), first);
    let mut norm = column_norms(comm, v.view())[0];
    // Normalising after each product keeps B* B v from overflowing.
    for mode in [Mode::Forward, Mode::Adjoint].into_iter().cycle().take(2 * steps) {
        if norm == 0.0 || !norm.is_finite() {
            break;
        }
        // In two steps, since the reciprocal of a tiny norm overflows.
        scale(v.view_mut(), 1.0 / binade(norm));
        scale(v.view_mut(), binade(norm) / norm);
        multiply(mode, v.view(), next.view_mut())?;
        std::mem::swap(&mut v, &mut next);
        norm = column_norms(comm, v.view())[0];
    }
    Ok(norm)
}

/// ‖A − Ã‖₂ / ‖A‖₂ as the paper measures it, with 20 steps of power iteration for each norm. Collective.
pub fn relative_error<T: Scalar>(exact: &dyn Operator<T>, approximation: &dyn Operator<T>) -> Result<f64> {
    let negated = Affine { operator: approximation, scale: -T::ONE, shift: T::ZERO };
    let difference = Sum::new(vec![Box::new(exact), Box::new(negated)])?;
    let (layout, comm) = (exact.layout(), exact.layout().comm());
    comm.begin("checking", 4 * STEPS);
    let norm = |operator: &dyn Operator<T>| {
        let norm = power_iteration(comm, (layout.range().start, layout.rows()), STEPS, |mode, x, y| {
            comm.agree(comm.check_interrupt())?;
            comm.advance(1);
            operator.multiply(mode, x, y)
        })?;
        if norm.is_finite() {
            Ok(norm)
        } else {
            Err(Error::Operator("the operator returned NaN or Inf during the check.".into()))
        }
    };
    Ok(ratio(norm(&difference)?, norm(exact)?))
}
