//! Compressing an operator of our own whose error is known: an inverse, or a function of a matrix.

use std::rc::Rc;

use super::Compression;
use crate::report::Clock;
use crate::scalar::binade;
use crate::{Matrix, Operator, Options, Report, Result, Scalar, Shortfall, Target};

/// The operator's error may take this share of the tolerance.
const MOST_SHARE: f64 = 0.5;
/// However wrong the operator is, it is compressed at least this well.
const LOOSEST: f64 = 0.1;

impl Report {
    /// Counts the relative error of the operator itself towards that of its matrix, and towards the tolerance.
    pub(super) fn add_operator_error(&mut self, error: f64, tolerance: Option<f64>) {
        self.estimated_error = self.estimated_error.map(|own| own + error);
        if let Some(asked) = tolerance {
            let own = format!("tolerance {:e}", self.tolerance.replace(asked).unwrap_or(asked));
            self.advice = self.advice.take().map(|advice| advice.replace(&own, &format!("tolerance {asked:e}")));
            if error > MOST_SHARE * asked {
                self.converged = Some(false);
                self.shortfall = Some(Shortfall::Noise);
                self.advice = Some(format!(
                    "the tolerance {asked:e} was not met (the error is about {:.1e}): at this condition number, rounding \
                     allows no better. Ask for {:.0e}, or shift the matrix.",
                    self.error(),
                    (3.0 * error).min(LOOSEST)
                ));
            }
        }
        self.warn_about_matrix();
    }
}

/// Like [`Compression::run`], for an operator that has this relative error. Collective.
pub(crate) fn compress_inexact<T: Scalar>(
    operator: &dyn Operator<T>,
    options: &Options,
    clock: Rc<Clock>,
    error: f64,
) -> Result<Matrix<T>> {
    if error == 0.0 {
        return Compression::run(operator, options, clock);
    }
    // A power of two, so that the last bits of the error, which depend on the processes, change nothing.
    let (mut own, rounded) = (options.clone(), 2.0 * binade(error));
    let asked = if let Target::Tolerance(asked) = options.target { Some(asked) } else { None };
    if let Some(asked) = asked {
        let is_reachable = error <= MOST_SHARE * asked;
        own.target = Target::Tolerance(if is_reachable {
            asked - rounded.min(MOST_SHARE * asked)
        } else {
            rounded.min(LOOSEST).max(asked)
        });
    }
    let mut matrix = Compression::run(operator, &own, clock)?;
    matrix.report.add_operator_error(error, asked);
    Ok(matrix)
}
