//! Takes one route after the other until the answer is as accurate as was asked, and tells what has come of that.

use super::route::{Finding, Method, Quality, Route as Way, Want};
use super::system::System;
use crate::accuracy::{Accuracy, NEAR_ROUNDING, NO_DIGIT, Verdict};
use crate::geometry::Frame;
use crate::options::{HERMITIAN, POINTS, SYMMETRIC};
use crate::prelude::*;
use crate::solve::{DEPENDENT_BORDER, Ending, Refined, Refinement};
use crate::verify::{CHECK_COLUMNS, ENTRY_FAULTS, Witness};
use crate::{Factorization, Report, Shortfall, Warning, WarningKind};

/// The right-hand sides that are iterated together, and the most steps with a factorization while other routes are left.
const TOGETHER: usize = 32;
const STEPS: [usize; 2] = [60, 1000];
/// A fast product is checked to this share of its tolerance, and may cause the second share of an error.
const PRODUCT_SHARE: [f64; 2] = [0.2, 0.1];
/// Entries alone are all read for a check if they are at most so many times those of the build, and else this share of those.
const READING: [f64; 2] = [4.0, 0.5];

/// A factorization with what is known of it.
struct Attempt<T: Scalar> {
    way: Way,
    factorization: Factorization<T>,
    quality: Quality,
    /// The norm of a typical row of the balanced matrix, and that times the same of its inverse. The latter is the error of x for
    /// each unit of noise in a product.
    sizes: Option<[f64; 2]>,
}

/// The right-hand sides and their solutions, in the caller's layout.
pub(super) type Blocks<'a, T> = (MatRef<'a, T>, MatMut<'a, T>);

pub(super) struct Search<'a, T: Scalar> {
    system: &'a System<'a, T>,
    history: Vec<(Way, Finding)>,
    products: usize,
    /// Why the last route has failed, or has fallen short.
    failure: Option<Error>,
    advice: Option<String>,
}

impl<'a, T: Scalar> Search<'a, T> {
    pub fn new(system: &'a System<'a, T>) -> Self {
        Self { system, history: Vec::new(), products: system.products, failure: None, advice: None }
    }

    /// The tolerance of a kernel's products that neither blurs the measurement of a factorization nor spoils a solution.
    fn product_tolerance(&self, way: Way, sizes: Option<[f64; 2]>) -> f64 {
        let facts = &self.system.facts;
        let error = facts.tolerance.min(NO_DIGIT)
            / if facts.want == Want::Factorization { (facts.size as f64).sqrt() } else { 1.0 };
        let needed = sizes.map_or(1.0, |[_, sensitivity]| PRODUCT_SHARE[1] * error / (PRODUCT_SHARE[0] * sensitivity));
        match way.method {
            Method::Cholesky | Method::Lu => needed.min(NEAR_ROUNDING),
            _ if facts.want == Want::Preconditioner => way.tolerance,
            _ => needed.min(way.tolerance),
        }
    }

    /// Collective.
    fn attempt(&mut self, way: Way) -> Result<Attempt<T>> {
        let System { operator, options, facts, clock, .. } = self.system;
        let (comm, before) = (operator.layout().comm(), clock.entries());
        let has_missed = |(tried, finding): &(Way, Finding)| matches!(finding, Finding::Measured(own) if !own.is_asymmetric && own.misfit > tried.tolerance);
        let matrix = self.system.build(way, self.history.iter().any(has_missed))?;
        self.products += matrix.report().products;
        self.advice = matrix.accuracy().failure().map(String::from);
        let mut factorization =
            clock.time("factor", || Factorization::unassessed(&matrix, facts.want == Want::Preconditioner))?;
        drop(matrix);
        let needs_sizes = matches!(facts.want, Want::Solution(_)) || crate::operator::Kernel::of(*operator).is_some();
        let sizes = needs_sizes.then(|| clock.time("check", || factorization.sensitivity()));
        let is_definite = factorization.factors.clone().root().is_ok();
        let quality = |accuracy: &Accuracy| {
            let inverse = accuracy.inverse.expect("it has been measured");
            let (error, misfit) =
                (inverse.errors.solution, accuracy.distance.map_or(0.0, |distance| distance.likely()));
            Quality { error, typical: inverse.typical.unwrap_or(error), misfit, is_definite, ..Quality::default() }
        };
        let own = factorization.matrix.accuracy().clone();
        let (accuracy, is_asymmetric) = if own.inverse.is_some() && matches!(way.method, Method::Strong(..)) {
            (own, false)
        } else {
            let (fast, _) = self.system.with_products(self.product_tolerance(way, sizes))?;
            let read = comm.reduce(clock.entries() - before, |a, b| a + b) as f64;
            let is_whole =
                options.verify == Some(true) || (facts.size as f64).powi(2) <= READING[0] * read.max(4096.0 * 1024.0);
            let witness = match facts.product {
                Some(_) => Witness::Operator(&*fast),
                None if is_whole => Witness::Whole,
                None => Witness::Part(((READING[1] * read).sqrt() as usize).clamp(1, facts.size)),
            };
            self.products += facts.product.map_or(0, |_| CHECK_COLUMNS);
            let suffices = |accuracy: &Accuracy| facts.suffices(&quality(accuracy));
            factorization.measure((*operator, witness), (options, self.history.len()), &suffices, clock)?
        };
        let quality = Quality { is_asymmetric, ..quality(&accuracy) };
        factorization.adopt(accuracy);
        Ok(Attempt { way, factorization, quality, sizes })
    }

    /// Solves with the attempt, or without any. Collective.
    fn solve(&mut self, attempt: Option<&Attempt<T>>, most_steps: usize, (b, mut x): Blocks<'_, T>) -> Result<Refined> {
        let System { operator, facts, clock, norm, .. } = self.system;
        let (error, tolerance) = (attempt.map_or(f64::INFINITY, |own| own.quality.error), facts.tolerance);
        let balance = attempt.and_then(|own| own.factorization.matrix.balance.as_ref());
        // Where there are scales, a few steps also give the unknowns as they stand their digits.
        let is_direct =
            facts.product.is_none() || (error <= tolerance / 2.0 && (balance.is_none() || b.ncols() > CHECK_COLUMNS));
        if let Some(Attempt { factorization, quality, .. }) = attempt.filter(|_| is_direct) {
            clock.time("solve", || crate::Operator::apply(factorization, b, x))?;
            let missed = if quality.misfit <= NEAR_ROUNDING { Ending::Rounding } else { Ending::Noise };
            let ending = if error <= tolerance { Ending::Met } else { missed };
            return Ok(Refined { error, ending, ..Refined::default() });
        }
        let [row, sensitivity] = attempt.and_then(|own| own.sizes).unwrap_or([*norm, 1.0]);
        let (fast, noise) =
            self.system.with_products(attempt.map_or(0.0, |own| self.product_tolerance(own.way, own.sizes)))?;
        let floor = sensitivity * (f64::EPSILON / 2.0 + noise);
        let plain = attempt.is_none().then(|| {
            Frame::ordered(
                operator.layout(),
                Tree::new(facts.size, self.system.ordered.0.partition.tree().leaf_size()),
                None,
                None,
            )
        });
        let plain = plain.transpose()?;
        let frame =
            attempt.map(|own| &own.factorization.matrix.frame).or(plain.as_ref()).expect("there is one of the two");
        let solve = |b: MatRef<'_, T>, mut x: MatMut<'_, T>| match attempt {
            Some(own) => _ = own.factorization.solve_in_order(Mode::Forward, b, x),
            None => {
                copy(x.rb_mut(), b);
                scale(x, ratio(1.0, row));
            }
        };
        let (route, goal) =
            (Route::new(&frame.order, fast.layout())?, (tolerance - floor).max(floor).min(NO_DIGIT) / 2.0);
        let (partition, operator) = (&frame.partition, (&*fast, &route));
        let refinement =
            Refinement { partition, operator, solve: &solve, error, balance, row, goal, most_steps, clock };
        let (mut worst, mut gain) = (Refined::default(), None);
        for first in (0..b.ncols()).step_by(TOGETHER) {
            let (count, mut own) = (TOGETHER.min(b.ncols() - first), Refined::default());
            let run = |b: MatRef<'_, T>, x: MatMut<'_, T>| refinement.run(b, x, &mut gain).map(|refined| own = refined);
            clock.time("solve", || {
                frame.route.through(b.subcols(first, count), x.rb_mut().subcols_mut(first, count), run)
            })?;
            (worst.error, worst.residual) = (worst.error.max(own.error), worst.residual.max(own.residual));
            (worst.steps, worst.ending) = (worst.steps.max(own.steps), worst.ending.max(own.ending));
            worst.products += own.products;
            if worst.ending == Ending::Slow && most_steps < STEPS[1] {
                break;
            }
        }
        self.products += worst.products;
        let error = (worst.error + floor).min(f64::MAX);
        let ending = if error <= tolerance && worst.ending != Ending::Slow {
            Ending::Met
        } else {
            worst.ending.max(Ending::Rounding)
        };
        Ok(Refined { error, ending, ..worst })
    }

    /// Whether another route may get round this error. If so it is kept.
    fn survives(&mut self, way: Way, error: Error) -> Result<Finding> {
        let is_assumed = way.symmetry != Symmetry::General && self.system.facts.asymmetry.is_some();
        let finding = match error {
            Error::Memory(_) if self.system.budget.has_run_out() => return Ok(Finding::Costly),
            Error::Singular(_) => Finding::Failed,
            Error::Input(ref text)
                if is_assumed && [HERMITIAN, SYMMETRIC].iter().any(|name| text.contains(&name.to_string())) =>
            {
                Finding::Measured(Quality { error: f64::MAX, misfit: 1.0, is_asymmetric: true, ..Quality::default() })
            }
            other => return Err(other),
        };
        self.failure = Some(error);
        Ok(finding)
    }

    /// The factorization if one was made, and the report. With blocks it also solves. Collective.
    #[inline(never)]
    pub fn run(mut self, mut blocks: Option<Blocks<'_, T>>) -> Result<(Option<Factorization<T>>, Report)> {
        let (facts, mut last) = (self.system.facts, None);
        while let Some(way) = facts.next(&self.history) {
            drop(last.take());
            let attempt = match way.method {
                Method::Plain(_) => Ok(None),
                _ => self.attempt(way).map(Some),
            };
            let finding = match attempt {
                Ok(attempt) if attempt.as_ref().is_none_or(|own| facts.suffices(&own.quality)) => {
                    let steps = if let Method::Plain(steps) = way.method { steps } else { STEPS[0] };
                    let refined = blocks
                        .as_mut()
                        .map(|(b, x)| self.solve(attempt.as_ref(), steps, (*b, x.rb_mut())))
                        .transpose()?;
                    if refined.is_none_or(|own| own.ending != Ending::Slow || steps == STEPS[1]) {
                        return self.conclude(way, attempt, refined);
                    }
                    last = attempt;
                    last.as_ref()
                        .map_or(Finding::Failed, |own| Finding::Measured(Quality { is_slow: true, ..own.quality }))
                }
                Ok(attempt) => {
                    last = attempt;
                    last.as_ref().map_or(Finding::Failed, |own| Finding::Measured(own.quality))
                }
                Err(error) => self.survives(way, error)?,
            };
            self.history.push((way, finding));
        }
        let error = |(way, finding): &(Way, Finding)| match finding {
            Finding::Measured(quality) if quality.error < f64::MAX => Some((*way, quality.error)),
            _ => None,
        };
        let Some((way, least)) = self.history.iter().filter_map(error).min_by(|a, b| a.1.total_cmp(&b.1)) else {
            return Err(self.explained(self.failure.clone().unwrap_or_else(|| self.no_way())));
        };
        let attempt = match last.filter(|own| own.quality.error <= 3.0 * least) {
            Some(attempt) => attempt,
            None => self.attempt(way)?,
        };
        let refined = blocks.map(|blocks| self.solve(Some(&attempt), STEPS[1], blocks)).transpose()?;
        self.conclude(attempt.way, Some(attempt), refined)
    }

    fn no_way(&self) -> Error {
        match self.system.facts.is_only_preconditioned() && self.system.facts.want == Want::Factorization {
            true => Error::Accuracy(
                "the points fill a surface or more, where products alone give only a preconditioner. Use solve, which iterates with \
                 the operator; or give its entries too."
                    .into(),
            ),
            false => bad_input!(
                "the operator is not symmetric, and has neither an adjoint nor entries, so it cannot be factored. Give one of them, \
                 or use solve."
            ),
        }
    }

    /// Adds the likely causes of a singular matrix.
    fn explained(&self, error: Error) -> Error {
        let is_open = matches!(&error, Error::Singular(text) | Error::Accuracy(text) if !text.contains(DEPENDENT_BORDER))
            && self.system.border.is_some();
        let error = if is_open { error.followed_by(&format!("Perhaps {DEPENDENT_BORDER}")) } else { error };
        self.system.ordered.0.explain(error)
    }

    /// How the answer has fared against its tolerance. One without a digit is an error.
    fn judge(&self, accuracy: &mut Accuracy, (error, ending): (f64, Ending), misfit: f64) -> Result<()> {
        let (tolerance, advice) =
            (self.system.facts.tolerance, self.advice.as_deref().and_then(|own| own.split_once("): ")));
        let (shortfall, cause) = match (ending, advice) {
            (Ending::Met, _) => {
                accuracy.meet(tolerance);
                return Ok(());
            }
            (Ending::Rounding, _) => (
                Shortfall::Rounding,
                "at this condition number rounding allows hardly any better, also in a dense solve".into(),
            ),
            (_, Some((_, cause))) => (
                Shortfall::Noise,
                format!(
                    "the compression falls short, since {}",
                    cause.split(". Ask").next().unwrap_or(cause).trim_end_matches('.')
                ),
            ),
            (Ending::Noise, _)
                if misfit > NEAR_ROUNDING && self.system.facts.entry.and(self.system.facts.product).is_some() =>
            {
                (
                    Shortfall::Noise,
                    format!(
                        "the entries and the products differ by {misfit:.0e} of the norm. {ENTRY_FAULTS}, or at the operator's own error"
                    ),
                )
            }
            (Ending::Noise, _) => (
                Shortfall::Noise,
                "the operator's own noise allows no better. Make it more accurate, or ask for less".into(),
            ),
            (Ending::Slow, _) => (
                Shortfall::NoStructure,
                format!(
                    "the iteration makes too little progress. The operator may be singular; or give its entries, its adjoint or {POINTS}"
                ),
            ),
        };
        if error > NO_DIGIT || error.is_nan() {
            let fault = format!("the answer has no correct digit: its error may be {error:.1e}");
            return Err(match shortfall {
                Shortfall::Rounding => self.explained(Error::Accuracy(format!(
                    "{fault}, since the matrix is singular to working precision. A shift may make it regular."
                ))),
                _ => self.system.ordered.0.explain(Error::Accuracy(format!("{fault}: {cause}."))),
            });
        }
        accuracy.miss(tolerance, error, shortfall, &cause);
        Ok(())
    }

    /// Collective.
    fn conclude(
        self,
        way: Way,
        attempt: Option<Attempt<T>>,
        refined: Option<Refined>,
    ) -> Result<(Option<Factorization<T>>, Report)> {
        let (System { operator, facts, clock, .. }, quality) =
            (self.system, attempt.as_ref().map(|own| own.quality).unwrap_or_default());
        let (comm, mut factorization) = (operator.layout().comm(), attempt.map(|own| own.factorization));
        let mut accuracy = factorization.as_ref().map(|own| own.matrix.accuracy().clone()).unwrap_or_default();
        let ending = match facts.suffices(&quality) || quality.error <= facts.tolerance.min(NO_DIGIT) {
            true => Ending::Met,
            false if quality.misfit <= NEAR_ROUNDING => Ending::Rounding,
            false => Ending::Noise,
        };
        match facts.want {
            Want::Preconditioner => {
                accuracy.verdict = Some(Verdict { tolerance: way.tolerance, shortfall: None, columns_needed: None })
            }
            _ => self.judge(
                &mut accuracy,
                refined.map_or((quality.error, ending), |own| (own.error, own.ending)),
                quality.misfit,
            )?,
        }
        let is_costly = self.history.iter().any(|(_, finding)| matches!(finding, Finding::Costly));
        let hint = format!(
            "The ranks are high in the order of the unknowns, so the matrix was factored as a dense one. If they have places, give {POINTS}."
        );
        let lacks_points = facts.breadth.is_none() && is_costly;
        lacks_points.then(|| accuracy.advise(&hint));
        let iterated = refined.filter(|own| own.products > 0);
        let route = facts.describe(way)
            + &iterated.map_or(String::new(), |own| match own.steps {
                0 => ", and 1 step of GMRES".into(),
                further => format!(", and {} steps of GMRES", further + 1),
            });
        let mut report = factorization.as_ref().map_or_else(
            || Report { size: facts.size, scalar: T::NAME.into(), ..Report::default() },
            |own| own.matrix.report().clone(),
        );
        report
            .warnings
            .retain(|warning| [WarningKind::IgnoredOption, WarningKind::EntriesDisagree].contains(&warning.kind));
        report.show_accuracy(&accuracy);
        if facts.want == Want::Preconditioner {
            report.add_warnings(lacks_points.then(|| Warning::new(WarningKind::NoPoints, &hint)).as_slice());
        }
        (report.route, report.products, report.seed) = (Some(route), self.products, self.system.options.seed);
        report.given_up = self
            .history
            .iter()
            .filter(|(tried, _)| *tried != way)
            .map(|&(way, finding)| facts.describe(way) + &finding.describe())
            .collect();
        report.entries = facts.entry.map(|_| comm.reduce(clock.entries(), |a, b| a + b));
        report.close(comm, clock);
        if let Some(own) = &mut factorization {
            own.matrix.restate(accuracy, report);
            report = own.report();
        }
        report.solution_error = refined.map(|own| own.error.max(f64::EPSILON)).or(report.solution_error);
        (report.iterations, report.true_residual) =
            (refined.map(|_| iterated.map_or(0, |own| own.steps + 1)), iterated.map(|own| own.residual));
        Ok((factorization, report))
    }
}
