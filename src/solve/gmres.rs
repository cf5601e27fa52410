//! Solving with the true operator: flexible GMRES, with a factorization as the preconditioner.
//!
//! All right-hand sides take their steps together, so that the operator gets them in one block. Vectors are in the
//! order of the tree and sums go up the tree, so no bit depends on the processes.

use super::cycle::{Cycle, add, extend, norms};
use super::nullspace::{DEPENDENT, Vectors};
use super::problem::Problem;
use super::{Factorization, ROUNDING};
use crate::operator::Way;
use crate::prelude::*;
use crate::report::Clock;
use crate::{Iteration, Operator};

/// The steps for which memory is asked at a time. Where there is none, the iteration begins again early.
const STEPS_A_CHECK: usize = 10;
/// A cycle that claims to have converged lowers the true residual by more than this, unless noise decides it.
const PROGRESS: f64 = 2.0;
/// The first product tells whether an operator has the factorization's shift if one of the two systems fits the
/// factorization this much better than the other.
pub(crate) const CLEARLY: f64 = 10.0;
/// The most null vectors that are found on the way, to tell how much of a right-hand side is inconsistent.
const MOST_FOUND: usize = 32;

/// Whether the factorization's shift is added to the operator.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Adding {
    Yes,
    No,
    /// The first product is to tell.
    Open,
    /// It could not. The shift is added, and x must solve the other system too.
    Unclear,
}

/// Why a right-hand side has been given up.
#[derive(Clone, Copy)]
pub(super) enum Stall {
    Noise,
    NoProgress,
    Inconsistent,
}

/// A solution so far.
struct State<T> {
    x: Vec<T>,
    /// The balanced residual without its part outside the range, and its norm.
    residual: Vec<T>,
    norm: f64,
    /// The relative residual, balanced and plain; and the larger of the two without that part.
    relative: [f64; 2],
    inside: f64,
}

/// One right-hand side, scaled to about 1.
pub(super) struct System<T> {
    /// Times L, with its norms as it is and without that.
    b: Vec<T>,
    norms: [f64; 2],
    pub unit: f64,
    state: State<T>,
    /// The relative residual after each step. It is the true one at the end of a cycle, and else GMRES's own.
    history: Vec<f64>,
    amplification: f64,
    pub is_met: bool,
    pub stalled: Option<Stall>,
}

impl<T> System<T> {
    pub fn x(&self) -> &[T] {
        &self.state.x
    }

    /// ‖b − A x‖ / ‖b‖.
    pub fn plain(&self) -> f64 {
        self.state.relative[1]
    }

    /// The larger of that and the same in the balanced equations.
    pub fn relative(&self) -> f64 {
        self.state.relative[0].max(self.plain())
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
pub(super) struct Solver<'a, T: Scalar, S> {
    pub problem: Problem<'a, T, S>,
    /// With the way from the order of the tree to its rows. Without it, the factorization's matrix is the operator.
    operator: Option<(&'a dyn Operator<S>, Route)>,
    iteration: Iteration,
    pub adding: Adding,
    callback: Option<&'a dyn Fn(usize, f64) -> Result<()>>,
    /// The last step that has been told, and the null vectors that have been found.
    told: usize,
    found: usize,
    pub products: usize,
    clock: &'a Clock,
}

impl<'a, T: Scalar, S: Scalar> Solver<'a, T, S> {
    pub fn new(
        (factorization, mode): (&'a Factorization<T>, Mode),
        operator: Option<(&'a dyn Operator<S>, Route)>,
        (iteration, adding): (Iteration, Adding),
        callback: Option<&'a dyn Fn(usize, f64) -> Result<()>>,
        clock: &'a Clock,
    ) -> Self {
        let problem = Problem::new(factorization, mode);
        Self { problem, operator, iteration, adding, callback, told: 0, found: 0, products: 0, clock }
    }

    fn partition(&self) -> &'a Partition {
        self.problem.partition()
    }

    /// That of the balanced matrix, with the shift.
    fn norm(&self) -> f64 {
        self.problem.factorization.size()
    }

    /// The products with the factorization's shift, added to these.
    fn shifted(&self, mut images: Vectors<S>, vectors: &[Vec<S>]) -> Vectors<S> {
        let Problem { factorization, mode, .. } = self.problem;
        images.iter_mut().zip(vectors).for_each(|(y, x)| factorization.add_shift(mode, x, y));
        images
    }

    fn balanced(&self, images: Vectors<S>) -> Vectors<S> {
        self.problem.scaled(self.problem.mode, Way::There, images)
    }

    /// The largest image of a null vector, over the norm. The shift counts only if that makes it smaller, since it may be
    /// the preconditioner's alone.
    pub fn null_misfit(&self, vectors: &[Vec<S>]) -> f64 {
        let (images, sizes) = (self.problem.compressed(vectors), self.problem.sizes(vectors));
        let most = |images: Vectors<S>| {
            let lengths = norms(self.partition(), &self.balanced(images)).into_iter();
            lengths.zip(&sizes).map(|(length, size)| ratio(length, size * self.norm())).fold(0.0, f64::max)
        };
        let plain = if self.adding == Adding::Yes { f64::INFINITY } else { most(images.clone()) };
        plain.min(most(self.shifted(images, vectors)))
    }

    /// ‖b − A x‖ / (‖A‖ ‖x‖) in the balanced system.
    pub fn backward_error(&self, System { state, norms, .. }: &System<S>) -> f64 {
        ratio(state.relative[0] * norms[0], self.norm() * self.problem.sizes(std::slice::from_ref(&state.x))[0])
    }

    /// The largest error of a solution, from the correction that the factorization gives for its residual.
    pub fn solution_error(&self, systems: &[System<S>]) -> f64 {
        let corrections =
            self.problem.precondition(systems.iter().map(|system| system.state.residual.clone()).collect());
        let solutions: Vectors<S> = systems.iter().map(|system| system.state.x.clone()).collect();
        let sizes = self.problem.sizes(&corrections).into_iter().zip(self.problem.sizes(&solutions));
        let errors =
            sizes.zip(systems).map(|((correction, size), system)| system.amplification * ratio(correction, size));
        errors.fold(f64::EPSILON, f64::max).min(f64::MAX)
    }

    /// The products with the operator as it was given.
    fn plain(&mut self, vectors: &[Vec<S>]) -> Result<Vec<Vec<S>>> {
        let (comm, rows) = (&self.partition().comm, self.partition().rows.len());
        let x = Block::from_fn(rows, vectors.len(), |i, j| vectors[j][i]);
        let is_finite = |block: &Block<S>| comm.is_finite(block.view());
        if !is_finite(&x) {
            return Err(super::overflow());
        }
        comm.agree(comm.check_interrupt())?;
        let Some((operator, route)) = &self.operator else { return Ok(self.problem.compressed(vectors)) };
        let (mut y, since) = (Block::tall(rows, x.cols()), Moment::now());
        route.through(x.view(), y.view_mut(), |x, y| operator.multiply(self.problem.mode, x, y))?;
        self.clock.book_products("operator", since);
        self.products += x.cols();
        if !is_finite(&y) {
            return Err(Error::Operator("the operator returned NaN or Inf during the iteration.".into()));
        }
        Ok((0..y.cols()).map(|j| y.col(j).to_vec()).collect())
    }

    /// The products with the shifted operator, times L. `solved` is what the first vector was solved from.
    fn multiply(&mut self, vectors: &[Vec<S>], solved: Option<&[S]>) -> Result<Vectors<S>> {
        let plain = self.plain(vectors)?;
        if let (Adding::Open, Some(solved)) = (self.adding, solved) {
            let mut misfits = self.balanced([plain[..1].to_vec(), self.shifted(plain[..1].to_vec(), vectors)].concat());
            misfits.iter_mut().for_each(|misfit| add(misfit, -S::ONE, solved));
            self.problem.outside.remove_from(self.partition(), &mut misfits);
            let misfits = norms(self.partition(), &misfits);
            self.adding = match [CLEARLY * misfits[0] < misfits[1], CLEARLY * misfits[1] < misfits[0]] {
                [true, _] => Adding::No,
                [_, true] => Adding::Yes,
                _ => Adding::Unclear,
            };
        }
        Ok(self.balanced(if self.adding == Adding::No { plain } else { self.shifted(plain, vectors) }))
    }

    /// Whether nothing has told if the operator has the shift, and a solution would miss its residual without it.
    pub fn is_in_doubt(&self, systems: &[System<S>]) -> bool {
        self.adding == Adding::Unclear && {
            let solutions: Vectors<S> = systems.iter().map(|system| system.state.x.clone()).collect();
            let zeros = vec![vec![S::ZERO; self.partition().rows.len()]; systems.len()];
            let mut residuals = self.balanced(self.shifted(zeros, &solutions));
            let pairs = residuals.iter_mut().zip(systems);
            pairs.for_each(|(residual, system)| add(residual, S::ONE, &system.state.residual));
            let mut all = norms(self.partition(), &residuals).into_iter().zip(systems);
            all.any(|(residual, system)| residual > self.iteration.rtol * system.norms[0])
        }
    }

    /// One step of each cycle.
    fn step(&mut self, cycles: Vec<&mut Cycle<S>>) -> Result<()> {
        let last: Vectors<S> = cycles.iter().map(|cycle| cycle.basis[cycle.basis.len() - 1].clone()).collect();
        let first = (self.adding == Adding::Open).then(|| last[0].clone());
        let directions = self.problem.precondition(last);
        let (sizes, mut images) = (self.problem.sizes(&directions), self.multiply(&directions, first.as_deref())?);
        self.problem.outside.remove_from(self.partition(), &mut images);
        extend(self.partition(), cycles, directions.into_iter().zip(sizes).collect(), images, &|| self.norm());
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

    /// Of these solutions of some systems, from their products.
    fn states(&self, solutions: Vectors<S>, mut images: Vectors<S>, of: &[&System<S>]) -> Vec<State<S>> {
        for (image, system) in images.iter_mut().zip(of) {
            image.iter_mut().zip(&system.b).for_each(|(r, &b)| *r = b - *r);
        }
        let whole = self.both_norms(&images);
        self.problem.outside.remove_from(self.partition(), &mut images);
        let inside = if self.problem.outside.0.is_empty() { whole.clone() } else { self.both_norms(&images) };
        let state = |(at, (x, residual)): (usize, (Vec<S>, Vec<S>))| {
            let [relative, part] =
                [whole[at], inside[at]].map(|own| [0, 1].map(|kind| ratio(own[kind], of[at].norms[kind])));
            State { x, residual, norm: inside[at][0], relative, inside: part[0].max(part[1]) }
        };
        solutions.into_iter().zip(images).enumerate().map(state).collect()
    }

    /// Of balanced residuals, as they are and without L.
    fn both_norms(&self, residuals: &[Vec<S>]) -> Vec<[f64; 2]> {
        let balanced = norms(self.partition(), residuals);
        let plain = match self.problem.factorization.balance {
            Some(_) => norms(self.partition(), &self.problem.scaled(self.problem.mode, Way::Back, residuals.to_vec())),
            None => balanced.clone(),
        };
        balanced.into_iter().zip(plain).map(Into::into).collect()
    }

    /// Gives a system this state, and tells whether it is done.
    fn adopt(&self, system: &mut System<S>, state: State<S>) {
        let (rtol, State { relative: [balanced, plain], inside, .. }) = (self.iteration.rtol, &state);
        let (is_met, is_near, is_outside) =
            (balanced.max(*plain) <= rtol, *balanced <= rtol, PROGRESS * inside <= rtol);
        system.state = state;
        // In mixed units the rounding of the large rows alone may exceed what is asked of the plain residual.
        let is_rounding = !is_met && (is_near || is_outside) && self.backward_error(system) <= ROUNDING;
        system.is_met = is_met || (is_near && is_rounding);
        system.stalled =
            (is_outside && !system.is_met).then_some(if is_rounding { Stall::Noise } else { Stall::Inconsistent });
    }

    /// Begins again from x = 0.
    fn reset(&self, system: &mut System<S>) {
        let zeros = vec![vec![S::ZERO; system.b.len()]];
        let state = self.states(zeros.clone(), zeros, &[system]).remove(0);
        self.adopt(system, state);
    }

    /// Adds the vector that a cycle has met to the null space, if it is a new null vector.
    fn deflate(&mut self, (null, length): &(Vec<S>, f64)) -> bool {
        let (size, mut basis) = (self.problem.sizes(std::slice::from_ref(null))[0], self.problem.border.right.clone());
        let is_null = self.found < MOST_FOUND && *length < DEPENDENT * self.norm() * size;
        let is_new = is_null && basis.push(self.partition(), null, DEPENDENT.sqrt());
        if is_new {
            self.found += 1;
            self.problem.set_nullspace(basis);
        }
        is_new
    }

    /// A cycle of each of the systems with these numbers, and then its true residual.
    fn cycle(&mut self, systems: &mut [System<S>], open: &[usize]) -> Result<()> {
        let Iteration { rtol, max_steps, restart, .. } = self.iteration;
        let begin = |&at: &usize| {
            let State { residual, norm, inside, .. } = &systems[at].state;
            Cycle::new(residual, *norm, norm * (rtol / inside).min(1.0 / PROGRESS))
        };
        let mut cycles: Vec<_> = open.iter().map(begin).collect();
        for step in 0..restart {
            let going = |(cycle, at): &(&mut Cycle<S>, &usize)| {
                !cycle.has_broken_down && cycle.estimate() > cycle.goal && systems[**at].steps() < max_steps
            };
            let (running, counted): (Vec<_>, Vec<usize>) = cycles.iter_mut().zip(open).filter(going).unzip();
            if running.is_empty() {
                break;
            } else if step % STEPS_A_CHECK == 0 {
                let bytes = (2 * STEPS_A_CHECK + 6) * running.len() * self.partition().rows.len() * size_of::<S>();
                let comm = &self.partition().comm;
                match comm.check_memory(bytes as f64, "this iteration", "Take fewer vectors at a time.") {
                    Err(_) if step > 0 => break,
                    outcome => outcome?,
                }
            }
            self.step(running)?;
            for (cycle, &at) in cycles.iter().zip(open).filter(|(_, at)| counted.binary_search(at).is_ok()) {
                systems[at].history.push(ratio(cycle.estimate(), systems[at].norms[0]));
            }
            self.tell(systems)?;
        }
        let solutions: Vec<_> = cycles.iter().zip(open).map(|(cycle, &at)| cycle.improved(systems[at].x())).collect();
        let images = self.multiply(&solutions, None)?;
        let states = self.states(solutions, images, &open.iter().map(|&at| &systems[at]).collect::<Vec<_>>());
        let mut nulls = Vec::new();
        for ((&at, cycle), state) in open.iter().zip(cycles).zip(states) {
            let (system, norm) = (&mut systems[at], state.norm);
            let (is_slow, is_stuck) = (PROGRESS * norm > system.state.norm, norm >= system.state.norm);
            (!is_stuck).then(|| self.adopt(system, state));
            let relative = system.relative();
            system.history.last_mut().into_iter().for_each(|last| *last = relative);
            system.amplification = system.amplification.max(cycle.amplification);
            if system.is_met || system.stalled.is_some() {
                continue;
            }
            system.stalled = if is_slow && cycle.has_met_null {
                Some(if self.backward_error(system) > ROUNDING { Stall::Inconsistent } else { Stall::Noise })
            } else if is_slow && cycle.estimate() <= cycle.goal && norm > PROGRESS * cycle.estimate() {
                Some(Stall::Noise)
            } else {
                (is_stuck && system.steps() < max_steps).then_some(Stall::NoProgress)
            };
            nulls.extend(cycle.null.filter(|_| system.stalled.is_some() && system.steps() < max_steps));
        }
        // A residual that has stalled may be far above the part of b that is outside the range. The border leaves just that.
        if nulls.iter().filter(|null| self.deflate(null)).count() > 0 {
            systems.iter_mut().filter(|system| !system.is_met).for_each(|system| self.reset(system));
        }
        Ok(())
    }

    /// Makes the guesses the solutions so far. One that is worse than none is left out.
    fn begin_from(&mut self, systems: &mut [System<S>], guess: &Block<S>) -> Result<()> {
        if self.adding == Adding::Open {
            // A guess cannot tell whether the operator has the shift, but a solve can.
            let solved = self.problem.precondition(vec![systems[0].b.clone()]);
            self.multiply(&solved, Some(&systems[0].b))?;
        }
        let scaled = |(j, system): (usize, &System<S>)| guess.col(j).iter().map(|&x| x * (1.0 / system.unit)).collect();
        let mut guesses: Vectors<S> = systems.iter().enumerate().map(scaled).collect();
        self.problem.border.right.remove_from(self.partition(), &mut guesses);
        let images = self.multiply(&guesses, None)?;
        let states = self.states(guesses, images, &systems.iter().collect::<Vec<_>>());
        for (system, state) in systems.iter_mut().zip(states) {
            (state.norm <= system.state.norm).then(|| self.adopt(system, state));
        }
        Ok(())
    }

    /// For the columns of a block in the order of the tree.
    fn systems(&self, b: &Block<S>) -> Result<Vec<System<S>>> {
        let balanced = self.balanced((0..b.cols()).map(|j| b.col(j).to_vec()).collect());
        let system = |mut b: Vec<S>| {
            let size = largest(MatRef::from_column_major_slice(&b, b.len(), 1));
            let size = self.partition().comm.reduce(size, f64::max);
            require!(size.is_finite(), "the right-hand side has a NaN or Inf.");
            b.iter_mut().for_each(|x| *x = *x * (1.0 / binade(size)));
            let state = State { x: Vec::new(), residual: Vec::new(), norm: 0.0, relative: [0.0; 2], inside: 0.0 };
            let (norms, unit, history) = (self.both_norms(std::slice::from_ref(&b))[0], binade(size), Vec::new());
            let mut system =
                System { b, norms, unit, state, history, amplification: 1.0, is_met: false, stalled: None };
            self.reset(&mut system);
            Ok(system)
        };
        balanced.into_iter().map(system).collect()
    }

    /// For blocks in the order of the tree.
    pub fn solve(&mut self, b: &Block<S>, guess: Option<&Block<S>>) -> Result<Vec<System<S>>> {
        let (mut systems, max_steps) = (self.systems(b)?, self.iteration.max_steps);
        guess.filter(|_| b.cols() > 0).map(|guess| self.begin_from(&mut systems, guess)).transpose()?;
        let is_open = |system: &System<S>| !system.is_met && system.steps() < max_steps && system.stalled.is_none();
        loop {
            match (0..systems.len()).filter(|&at| is_open(&systems[at])).collect::<Vec<_>>() {
                open if open.is_empty() => return Ok(systems),
                open => self.cycle(&mut systems, &open)?,
            }
        }
    }
}
