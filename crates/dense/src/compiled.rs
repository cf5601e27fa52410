//! The large kernels for both scalars. They are `#[inline(never)]`, so other crates link this code instead of compiling it again.

use crate::*;

#[rustfmt::skip]
fn kernels<T: Scalar>() -> Vec<*const ()> {
    vec![
        scale::<T> as _, largest::<T> as _, narrowed::<T> as _, interpolate::<T> as _, rows_to_fit::<T> as _,
        pseudo_inverse::<T> as _, orthonormal_rows::<T> as _, lq::<T> as _, stable_cholesky::<T> as _, invert::<T> as _,
        solve_lower_from_right::<T> as _, solve_lower::<T> as _, solve_lower_adjoint::<T> as _, fill_gaussian::<T> as _,
        Lu::<T>::new as _, Lu::<T>::apply as _, Triangle::<T>::apply as _, large_cholesky::<T> as _,
        Mixture::<T>::add as _, PivotedLq::<T>::new as _, PivotedLq::<T>::step as _, T::gram as _, T::eigenpairs as _, T::column_norm as _,
    ]
}

/// Their addresses. Nothing calls this; it is there to have them compiled.
#[inline(never)]
pub fn compiled() -> [Vec<*const ()>; 2] {
    [kernels::<f64>(), kernels::<c64>()]
}
