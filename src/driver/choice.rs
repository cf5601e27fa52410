//! Which method the options ask for.

use std::rc::Rc;

use super::{Compression, skeletonize_on};
use crate::operator::Border;
use crate::prelude::*;
use crate::report::Clock;
use crate::{Matrix, Operator, Options};

/// Compresses an operator. The result takes vectors in the operator's layout. A tolerance that was not
/// met is no error: the best result is returned, and its report says why. With both [`Options::entries`] and
/// [`Options::strong`] it is [`skeletonize`](super::skeletonize). Collective.
#[inline(never)]
pub fn compress<T: Scalar>(operator: &dyn Operator<T>, options: &Options) -> Result<Matrix<T>> {
    compress_on(Rc::new(Clock::start()), operator, options, 0.0)
}

/// The same on this clock, for an operator that has this relative `error`. Collective.
pub(crate) fn compress_on<T: Scalar>(
    clock: Rc<Clock>,
    operator: &dyn Operator<T>,
    options: &Options,
    error: f64,
) -> Result<Matrix<T>> {
    let comm = operator.layout().comm();
    comm.check_usable()?;
    if comm.any(options.skeletonizes()) {
        return skeletonize_on(clock, operator, Some(operator), options);
    }
    let Some(border) = Border::of(operator, options)? else { return Compression::run(operator, options, clock, error) };
    let inner = Compression::run(&*border.within(operator)?, &border.inner_options(options)?, clock.clone(), error)?;
    border.conclude(&inner, (operator, options.entries || options.offers_entries), (Some(operator), options), &clock)
}
