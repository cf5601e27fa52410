//! Solving with the true operator: flexible GMRES, with a factorization as the preconditioner.
//!
//! All right-hand sides take their steps together, so that the operator gets them in one block. Vectors are in the
//! order of the tree and sums go up the tree, so no bit depends on the processes.

use std::cell::OnceCell;

use faer::{MatMut, MatRef};

use super::cycle::{Cycle, add, dots, norms};
use super::nullspace::Nullspace;
use super::{Factorization, ROUNDING};
use crate::comm::{Partition, Route};
use crate::dense::{Block, largest};
use crate::error::require;
use crate::report::Clock;
use crate::scalar::{binade, ratio};
use crate::timing::Moment;
use crate::{Error, Iteration, Mode, Number, Operator, Result};

/// The steps for which memory is asked at a time. Where there is none, the iteration begins again early.
const STEPS_A_CHECK: usize = 10;
/// A cycle that claims to have converged lowers the true residual by more than this, unless noise decides it.
const PROGRESS: f64 = 2.0;
/// The first product tells whether an operator has the factorization's shift if one of the two systems fits the
/// factorization this much better than the other.
pub(crate) const CLEARLY: f64 = 10.0;

/// Whether the factorization's shift is added to the operator.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Adding {
    Yes,
    No,
    /// The first product is to tell.
    Open,
    /// It could not, so the shift is added.
    Guessed,
}

/// Why a right-hand side has been given up.
#[derive(Clone, Copy)]
pub(super) enum Stall {
    Noise,
    NoProgress,
    Inconsistent,
}

/// One right-hand side, scaled to about 1.
pub(super) struct System<T> {
    b: Vec<T>,
    pub unit: f64,
    pub norm: f64,
    pub x: Vec<T>,
    residual: Vec<T>,
    pub residual_norm: f64,
    /// The relative residual after each step. It is the true one at the end of a cycle, and else GMRES's own.
    history: Vec<f64>,
    pub stalled: Option<Stall>,
}

impl<T> System<T> {
    pub fn relative(&self) -> f64 {
        ratio(self.residual_norm, self.norm)
    }

    pub fn steps(&self) -> usize {
        self.history.len()
    }

    /// The relative residual after this step, from 0, or after its last.
    pub fn after(&self, step: usize) -> f64 {
        self.history.get(step).or(self.history.last()).copied().unwrap_or(self.relative())
    }
}

/// All methods are collective.
pub(super) struct Solver<'a, T: Number, S> {
    factorization: &'a Factorization<T>,
    /// With the way from the order of the tree to its rows. Without it, the factorization's matrix is the operator.
    operator: Option<(&'a dyn Operator<S>, Route)>,
    mode: Mode,
    iteration: Iteration,
    pub adding: Adding,
    pub nullspace: Nullspace<S>,
    callback: Option<&'a dyn Fn(usize, f64) -> Result<()>>,
    /// The last step that has been told.
    told: usize,
    pub products: usize,
    norm: OnceCell<f64>,
    clock: &'a Clock,
}

impl<'a, T: Number, S: Number> Solver<'a, T, S> {
    pub fn new(
        (factorization, mode): (&'a Factorization<T>, Mode),
        operator: Option<(&'a dyn Operator<S>, Route)>,
        (iteration, adding): (Iteration, Adding),
        callback: Option<&'a dyn Fn(usize, f64) -> Result<()>>,
        clock: &'a Clock,
    ) -> Self {
        let (nullspace, norm) = (Nullspace(Vec::new()), OnceCell::new());
        Self {
            factorization,
            operator,
            mode,
            iteration,
            adding,
            nullspace,
            callback,
            told: 0,
            products: 0,
            norm,
            clock,
        }
    }

    fn partition(&self) -> &'a Partition {
        &self.factorization.matrix.frame.partition
    }

    /// That of the compressed matrix, with the shift.
    fn norm(&self) -> f64 {
        *self.norm.get_or_init(|| self.factorization.matrix.form.in_order().norm().max(self.factorization.shift.size()))
    }

    /// A product or a solve of our own. A real one takes real and imaginary parts apart.
    fn in_parts(&self, vectors: &[&[S]], work: &dyn Fn(MatRef<'_, T>, MatMut<'_, T>)) -> Vec<Vec<S>> {
        let (rows, parts) = (self.partition().rows.len(), S::FLOATS / T::FLOATS);
        let part = |x: crate::c64, j: usize| if j.is_multiple_of(parts) { T::from_c64(x) } else { T::ONE * x.im };
        let b = Block::from_fn(rows, parts * vectors.len(), |i, j| part(vectors[j / parts][i].to_c64(), j));
        let mut x = Block::tall(rows, b.cols());
        work(b.view(), x.view_mut());
        let entry = |i: usize, j: usize| match parts {
            1 => S::from_c64(x.col(j)[i].to_c64()),
            _ => S::from_parts(x.col(2 * j)[i].to_c64().re, x.col(2 * j + 1)[i].to_c64().re),
        };
        (0..vectors.len()).map(|j| (0..rows).map(|i| entry(i, j)).collect()).collect()
    }

    /// The products with the compressed matrix, without the shift.
    fn compressed(&self, vectors: &[Vec<S>]) -> Vec<Vec<S>> {
        let (matrix, vectors) = (self.factorization.matrix.form.in_order(), vectors.iter().map(|vector| &vector[..]));
        self.in_parts(&vectors.collect::<Vec<_>>(), &|x, y| matrix.multiply_in_order(self.mode, x, y))
    }

    /// The largest image of a null vector, over the norm. The shift counts only if that makes it smaller, since it may be
    /// the preconditioner's alone.
    pub fn null_misfit(&self) -> f64 {
        if self.nullspace.0.is_empty() {
            return 0.0;
        }
        let mut images = self.compressed(&self.nullspace.0);
        let most =
            |images: &[Vec<S>]| ratio(norms(self.partition(), images).into_iter().fold(0.0, f64::max), self.norm());
        let plain = if self.adding == Adding::Yes { f64::INFINITY } else { most(&images) };
        images.iter_mut().zip(&self.nullspace.0).for_each(|(y, x)| self.factorization.add_shift(self.mode, x, y));
        plain.min(most(&images))
    }

    /// ‖b − A x‖ / (‖A‖ ‖x‖) for each.
    pub fn backward_errors(&self, systems: &[System<S>]) -> Vec<f64> {
        systems.iter().map(|system| self.backward_error(system)).collect()
    }

    fn backward_error(&self, system: &System<S>) -> f64 {
        ratio(system.residual_norm, self.norm() * norms(self.partition(), std::slice::from_ref(&system.x))[0])
    }

    /// The products with the operator as it was given.
    fn plain(&mut self, vectors: &[Vec<S>]) -> Result<Vec<Vec<S>>> {
        let (comm, rows) = (&self.partition().comm, self.partition().rows.len());
        let x = Block::from_fn(rows, vectors.len(), |i, j| vectors[j][i]);
        let is_finite = |block: &Block<S>| comm.reduce(largest(block.view()), f64::max).is_finite();
        if !is_finite(&x) {
            return Err(super::overflow());
        }
        comm.agree(comm.check_interrupt())?;
        let Some((operator, route)) = &self.operator else { return Ok(self.compressed(vectors)) };
        let (mut y, since) = (Block::tall(rows, x.cols()), Moment::now());
        route.through(x.view(), y.view_mut(), |x, y| operator.multiply(self.mode, x, y))?;
        self.clock.book_products("operator", since);
        self.products += x.cols();
        if !is_finite(&y) {
            return Err(Error::Operator("the operator returned NaN or Inf during the iteration.".into()));
        }
        Ok((0..y.cols()).map(|j| y.col(j).to_vec()).collect())
    }

    /// The products with the shifted operator. `solved` is what the first vector was solved from.
    fn multiply(&mut self, vectors: &[Vec<S>], solved: Option<&[S]>) -> Result<Vec<Vec<S>>> {
        let plain = self.plain(vectors)?;
        if self.adding == Adding::No {
            return Ok(plain);
        }
        let mut shifted = plain.clone();
        shifted.iter_mut().zip(vectors).for_each(|(y, x)| self.factorization.add_shift(self.mode, x, y));
        if let (Adding::Open, Some(solved)) = (self.adding, solved) {
            let mut misfits = [plain[0].clone(), shifted[0].clone()];
            misfits.iter_mut().for_each(|misfit| add(misfit, -S::ONE, solved));
            let misfits = norms(self.partition(), &misfits);
            self.adding = match [CLEARLY * misfits[0] < misfits[1], CLEARLY * misfits[1] < misfits[0]] {
                [true, _] => Adding::No,
                [_, true] => Adding::Yes,
                _ => Adding::Guessed,
            };
        }
        Ok(if self.adding == Adding::No { plain } else { shifted })
    }

    /// Whether the shift was added by a guess, and a solution would miss its residual without it.
    pub fn is_in_doubt(&self, systems: &[System<S>]) -> bool {
        let unshifted = |system: &System<S>| {
            let mut residual = system.residual.clone();
            self.factorization.add_shift(self.mode, &system.x, &mut residual);
            residual
        };
        self.adding == Adding::Guessed && {
            let residuals = norms(self.partition(), &systems.iter().map(unshifted).collect::<Vec<_>>());
            residuals.into_iter().zip(systems).any(|(residual, system)| residual > self.iteration.rtol * system.norm)
        }
    }

    /// One step of each cycle. Gram and Schmidt's projection is taken twice.
    fn step(&mut self, mut cycles: Vec<&mut Cycle<S>>) -> Result<()> {
        let last: Vec<&[S]> = cycles.iter().map(|cycle| &cycle.basis[cycle.basis.len() - 1][..]).collect();
        let mut directions = self.in_parts(&last, &|b, x| _ = self.factorization.method.solve(self.mode, b, x));
        let sizes = norms(self.partition(), &directions);
        self.nullspace.remove_from(self.partition(), &mut directions);
        let mut images = self.multiply(&directions, Some(last[0]))?;
        let mut columns: Vec<Vec<S>> = cycles.iter().map(|cycle| vec![S::ZERO; cycle.basis.len()]).collect();
        for _ in 0..2 {
            let pairs = cycles.iter().zip(&images).flat_map(|(cycle, w)| cycle.basis.iter().map(|v| (&v[..], &w[..])));
            let mut found = dots(self.partition(), &pairs.collect::<Vec<_>>()).into_iter();
            for ((cycle, image), column) in cycles.iter().zip(&mut images).zip(&mut columns) {
                for ((vector, entry), dot) in cycle.basis.iter().zip(column).zip(&mut found) {
                    add(image, -dot, vector);
                    *entry += dot;
                }
            }
        }
        let remainders = images.iter().zip(norms(self.partition(), &images));
        for (((cycle, direction), column), (image, norm)) in
            cycles.iter_mut().zip(directions.into_iter().zip(sizes)).zip(columns).zip(remainders)
        {
            cycle.extend(direction, column, (image, norm), &|| self.norm());
        }
        Ok(())
    }

    /// Tells of a step that no system has taken before.
    fn tell(&mut self, systems: &[System<S>]) -> Result<()> {
        let (comm, step) = (&self.partition().comm, systems.iter().map(System::steps).max().unwrap_or(0));
        if step == std::mem::replace(&mut self.told, step) {
            return Ok(());
        }
        let residual = systems.iter().map(|system| system.after(step)).fold(0.0, f64::max);
        comm.begin(&format!("step {step}, residual {residual:.1e}"), 100);
        comm.advance((100.0 * residual.ln() / self.iteration.rtol.ln()).clamp(1.0, 100.0) as usize);
        comm.agree(self.callback.map_or(Ok(()), |callback| callback(step, residual)))
    }

    /// The true residuals of these solutions of some systems, with their norms.
    fn residuals(
        &mut self,
        solutions: &[Vec<S>],
        of: &[&System<S>],
        solved: Option<&[S]>,
    ) -> Result<Vec<(Vec<S>, f64)>> {
        let mut residuals = self.multiply(solutions, solved)?;
        for (residual, system) in residuals.iter_mut().zip(of) {
            residual.iter_mut().zip(&system.b).for_each(|(r, &b)| *r = b - *r);
        }
        let norms = norms(self.partition(), &residuals);
        Ok(residuals.into_iter().zip(norms).collect())
    }

    /// A cycle of each of the systems with these numbers, and then its true residual.
    fn cycle(&mut self, systems: &mut [System<S>], open: &[usize]) -> Result<()> {
        let Iteration { rtol, max_steps, restart, .. } = self.iteration;
        let mut cycles: Vec<_> =
            open.iter().map(|&at| Cycle::new(&systems[at].residual, systems[at].residual_norm)).collect();
        for step in 0..restart {
            let going = |(cycle, at): &(&mut Cycle<S>, &usize)| {
                !cycle.has_broken_down
                    && cycle.estimate() > rtol * systems[**at].norm
                    && systems[**at].steps() < max_steps
            };
            let (running, counted): (Vec<_>, Vec<usize>) = cycles.iter_mut().zip(open).filter(going).unzip();
            if running.is_empty() {
                break;
            } else if step % STEPS_A_CHECK == 0 {
                let bytes = (2 * STEPS_A_CHECK + 6) * running.len() * self.partition().rows.len() * size_of::<S>();
                match self.partition().comm.check_memory(
                    bytes as f64,
                    "this iteration",
                    "Take fewer vectors at a time.",
                ) {
                    Err(_) if step > 0 => break,
                    outcome => outcome?,
                }
            }
            self.step(running)?;
            for (cycle, &at) in cycles.iter().zip(open).filter(|(_, at)| counted.binary_search(at).is_ok()) {
                systems[at].history.push(ratio(cycle.estimate(), systems[at].norm));
            }
            self.tell(systems)?;
        }
        let solutions: Vec<_> = cycles.iter().zip(open).map(|(cycle, &at)| cycle.improved(&systems[at].x)).collect();
        let residuals = self.residuals(&solutions, &open.iter().map(|&at| &systems[at]).collect::<Vec<_>>(), None)?;
        for ((&at, cycle), (x, (residual, norm))) in open.iter().zip(&cycles).zip(solutions.into_iter().zip(residuals))
        {
            let system = &mut systems[at];
            let (is_slow, is_stuck) = (PROGRESS * norm > system.residual_norm, norm >= system.residual_norm);
            if !is_stuck {
                (system.x, system.residual, system.residual_norm) = (x, residual, norm);
            }
            let relative = system.relative();
            system.history.last_mut().into_iter().for_each(|last| *last = relative);
            system.stalled = if is_slow && cycle.has_met_null {
                Some(if self.backward_error(system) > ROUNDING { Stall::Inconsistent } else { Stall::Noise })
            } else if is_slow && cycle.estimate() <= rtol * system.norm && norm > PROGRESS * cycle.estimate() {
                Some(Stall::Noise)
            } else {
                (is_stuck && system.steps() < max_steps).then_some(Stall::NoProgress)
            };
        }
        Ok(())
    }

    /// Makes the guesses the solutions so far. One that is worse than none is left out.
    fn begin_from(&mut self, systems: &mut [System<S>], guess: &Block<S>) -> Result<()> {
        if self.adding == Adding::Open {
            // A guess cannot tell whether the operator has the shift, but a solve can.
            let solved = self.in_parts(&[&systems[0].b], &|b, x| _ = self.factorization.method.solve(self.mode, b, x));
            self.multiply(&solved, Some(&systems[0].b))?;
        }
        let scaled = |(j, system): (usize, &System<S>)| guess.col(j).iter().map(|&x| x * (1.0 / system.unit)).collect();
        let mut guesses: Vec<Vec<S>> = systems.iter().enumerate().map(scaled).collect();
        self.nullspace.remove_from(self.partition(), &mut guesses);
        let residuals = self.residuals(&guesses, &systems.iter().collect::<Vec<_>>(), None)?;
        for (system, (x, (residual, norm))) in systems.iter_mut().zip(guesses.into_iter().zip(residuals)) {
            if norm <= system.residual_norm {
                (system.x, system.residual, system.residual_norm) = (x, residual, norm);
            }
        }
        Ok(())
    }

    /// For blocks in the order of the tree.
    pub fn solve(&mut self, b: &Block<S>, guess: Option<&Block<S>>) -> Result<Vec<System<S>>> {
        let (mut systems, Iteration { rtol, max_steps, .. }) = (systems(self.partition(), b)?, self.iteration);
        guess.filter(|_| b.cols() > 0).map(|guess| self.begin_from(&mut systems, guess)).transpose()?;
        let is_open = |system: &System<S>| {
            system.residual_norm > rtol * system.norm && system.steps() < max_steps && system.stalled.is_none()
        };
        loop {
            match (0..systems.len()).filter(|&at| is_open(&systems[at])).collect::<Vec<_>>() {
                open if open.is_empty() => return Ok(systems),
                open => self.cycle(&mut systems, &open)?,
            }
        }
    }
}

/// Collective.
fn systems<S: Number>(partition: &Partition, b: &Block<S>) -> Result<Vec<System<S>>> {
    let own: Vec<f64> = b.view().col_iter().map(|column| largest(column.as_mat())).collect();
    let sizes = partition.comm.reduce(own, |a, b| a.into_iter().zip(b).map(|(a, b)| a.max(b)).collect());
    require!(sizes.iter().all(|size| size.is_finite()), "the right-hand side has a NaN or Inf.");
    let scaled = |(j, &size)| b.col(j).iter().map(|&x| x * (1.0 / binade(size))).collect();
    let columns: Vec<Vec<S>> = sizes.iter().enumerate().map(scaled).collect();
    let system = |((norm, b), size): ((f64, Vec<S>), f64)| System {
        x: vec![S::ZERO; b.len()],
        residual: b.clone(),
        b,
        unit: binade(size),
        norm,
        residual_norm: norm,
        history: Vec::new(),
        stalled: None,
    };
    Ok(norms(partition, &columns).into_iter().zip(columns).zip(sizes).map(system).collect())
}
