//! Solving with the true operator: flexible GMRES, with a factorization as the preconditioner.
//!
//! All right-hand sides take their steps together, so that the operator gets them in one block. Vectors are in the
//! order of the tree and sums go up the tree, so no bit depends on the processes.

use faer::{MatMut, MatRef};

use super::Factorization;
use crate::comm::{Partition, Route};
use crate::dense::{Block, largest};
use crate::error::require;
use crate::options::MAX_STEPS;
use crate::report::Clock;
use crate::scalar::{binade, ratio};
use crate::timing::Moment;
use crate::{Error, Iteration, Mode, Operator, Report, Result, Scalar, Shortfall, Warning};

/// The steps after which the iteration begins again from its residual. Each step holds two vectors.
const RESTART: usize = 100;
/// The steps for which memory is asked at a time. Where there is none, the iteration begins again early.
const STEPS_A_CHECK: usize = 10;
/// A cycle that claims to have converged lowers the true residual by more than this, unless noise decides it.
const PROGRESS: f64 = 2.0;
/// The first product tells whether an operator has the factorization's shift if one of the two systems fits the
/// factorization this much better than the other.
const CLEARLY: f64 = 10.0;

/// Whether the factorization's shift is added to the operator.
#[derive(Clone, Copy, PartialEq)]
enum Adding {
    Yes,
    No,
    /// The first product is to tell.
    Open,
    /// It could not, so the shift is added.
    Guessed,
}

/// The inner product of each pair. Collective.
fn dots<T: Scalar>(partition: &Partition, pairs: &[(&[T], &[T])]) -> Vec<T> {
    let sums =
        partition.up(&mut partition.states(), |node, (): &mut (), children: Option<[Vec<T>; 2]>| match children {
            Some([mut left, right]) => {
                left.iter_mut().zip(right).for_each(|(sum, other)| *sum += other);
                left
            }
            None => {
                let rows = partition.local(node);
                let dot = |(a, b): &(&[T], &[T])| {
                    a[rows.clone()].iter().zip(&b[rows.clone()]).fold(T::ZERO, |sum, (&a, &b)| sum + a.conjugate() * b)
                };
                pairs.iter().map(dot).collect()
            }
        });
    partition.comm.broadcast(sums)
}

/// Collective.
fn norms<T: Scalar>(partition: &Partition, vectors: &[Vec<T>]) -> Vec<f64> {
    let pairs: Vec<_> = vectors.iter().map(|vector| (&vector[..], &vector[..])).collect();
    dots(partition, &pairs).into_iter().map(|square| square.modulus().sqrt()).collect()
}

/// y ← y + factor · x.
fn add<T: Scalar>(y: &mut [T], factor: T, x: &[T]) {
    y.iter_mut().zip(x).for_each(|(y, &x)| *y += factor * x);
}

/// The steps of one right-hand side since its last true residual.
struct Cycle<T> {
    /// Orthonormal vectors, and the solves with all but the last.
    basis: Vec<Vec<T>>,
    directions: Vec<Vec<T>>,
    /// The least-squares problem after Givens rotations: their cosines and sines, the triangle by columns, and its
    /// right-hand side, whose last entry is the residual.
    rotations: Vec<(T, T)>,
    triangle: Vec<Vec<T>>,
    target: Vec<T>,
    has_broken_down: bool,
}

impl<T: Scalar> Cycle<T> {
    fn new(residual: &[T], norm: f64) -> Self {
        Self {
            basis: vec![residual.iter().map(|&x| x * (1.0 / norm)).collect()],
            directions: Vec::new(),
            rotations: Vec::new(),
            triangle: Vec::new(),
            target: vec![T::ONE * norm],
            has_broken_down: false,
        }
    }

    fn estimate(&self) -> f64 {
        self.target[self.target.len() - 1].modulus()
    }

    /// Takes a direction, and its image as coordinates in the basis and a remainder of this norm.
    fn extend(&mut self, direction: Vec<T>, mut column: Vec<T>, remainder: &[T], norm: f64) {
        for (i, &(cosine, sine)) in self.rotations.iter().enumerate() {
            let (upper, lower) = (column[i], column[i + 1]);
            column[i] = cosine.conjugate() * upper + sine * lower;
            column[i + 1] = cosine * lower - sine * upper;
        }
        let last = column.len() - 1;
        let length = column[last].modulus().hypot(norm);
        self.has_broken_down = length <= f64::EPSILON * column.iter().fold(0.0, |most, x| x.modulus().max(most));
        if self.has_broken_down {
            return;
        }
        let (cosine, sine) = (column[last] * (1.0 / length), T::ONE * (norm / length));
        column[last] = T::ONE * length;
        self.target.push(-(sine * self.target[last]));
        self.target[last] *= cosine.conjugate();
        self.rotations.push((cosine, sine));
        self.triangle.push(column);
        self.directions.push(direction);
        self.basis.push(remainder.iter().map(|&x| x * ratio(1.0, norm)).collect());
    }

    /// `x` plus the best combination of the directions.
    fn improved(&self, x: &[T]) -> Vec<T> {
        let (mut x, mut target) = (x.to_vec(), self.target.clone());
        for (j, column) in self.triangle.iter().enumerate().rev() {
            let weight = target[j] / column[j];
            add(&mut target[..j], -weight, column);
            add(&mut x, weight, &self.directions[j]);
        }
        x
    }
}

/// One right-hand side, scaled to about 1.
struct System<T> {
    b: Vec<T>,
    unit: f64,
    norm: f64,
    x: Vec<T>,
    residual: Vec<T>,
    residual_norm: f64,
    steps: usize,
    /// Why it has been given up.
    stalled: Option<Shortfall>,
}

struct Solver<'a, T: Scalar, S> {
    factorization: &'a Factorization<T>,
    operator: &'a dyn Operator<S>,
    /// From the order of the tree to the operator's rows.
    route: Route,
    mode: Mode,
    iteration: Iteration,
    adding: Adding,
    products: usize,
    clock: &'a Clock,
}

impl<T: Scalar, S: Scalar> Solver<'_, T, S> {
    fn partition(&self) -> &Partition {
        &self.factorization.matrix.frame.partition
    }

    /// A real factorization solves for real and imaginary parts apart.
    fn precondition(&self, vectors: &[&[S]]) -> Vec<Vec<S>> {
        let (rows, parts) = (self.partition().rows.len(), S::FLOATS / T::FLOATS);
        let part = |x: crate::c64, j: usize| if j.is_multiple_of(parts) { T::from_c64(x) } else { T::ONE * x.im };
        let b = Block::from_fn(rows, parts * vectors.len(), |i, j| part(vectors[j / parts][i].to_c64(), j));
        let mut x = Block::tall(rows, b.cols());
        self.factorization.method.solve(self.mode, b.view(), x.view_mut());
        let entry = |i: usize, j: usize| match parts {
            1 => S::from_c64(x.col(j)[i].to_c64()),
            _ => S::from_parts(x.col(2 * j)[i].to_c64().re, x.col(2 * j + 1)[i].to_c64().re),
        };
        (0..vectors.len()).map(|j| (0..rows).map(|i| entry(i, j)).collect()).collect()
    }

    /// The products with the shifted operator. `solved` is what the first vector was solved from.
    fn multiply(&mut self, vectors: &[Vec<S>], solved: Option<&[S]>) -> Result<Vec<Vec<S>>> {
        let (comm, rows) = (&self.factorization.matrix.frame.partition.comm, self.partition().rows.len());
        let x = Block::from_fn(rows, vectors.len(), |i, j| vectors[j][i]);
        let is_finite = |block: &Block<S>| comm.reduce(largest(block.view()), f64::max).is_finite();
        if !is_finite(&x) {
            return Err(super::overflow());
        }
        comm.agree(comm.check_interrupt())?;
        let (mut y, since) = (Block::tall(rows, x.cols()), Moment::now());
        self.route.through(x.view(), y.view_mut(), |x, y| self.operator.multiply(self.mode, x, y))?;
        self.clock.book_products("operator", since);
        self.products += x.cols();
        if !is_finite(&y) {
            return Err(Error::Operator("the operator returned NaN or Inf during the iteration.".into()));
        }
        let plain: Vec<Vec<S>> = (0..y.cols()).map(|j| y.col(j).to_vec()).collect();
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

    /// Whether the shift was added by a guess, and a solution would miss its residual without it. Collective.
    fn is_in_doubt(&self, systems: &[System<S>]) -> bool {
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
        let directions = self.precondition(&last);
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
            cycles.iter_mut().zip(directions).zip(columns).zip(remainders)
        {
            cycle.extend(direction, column, image, norm);
        }
        Ok(())
    }

    /// A cycle of each system, and then its true residual.
    fn cycle(&mut self, mut systems: Vec<&mut System<S>>) -> Result<()> {
        let Iteration { rtol, max_steps, .. } = self.iteration;
        let mut cycles: Vec<_> =
            systems.iter().map(|system| Cycle::new(&system.residual, system.residual_norm)).collect();
        for step in 0..RESTART {
            let going = |(cycle, system): &(&mut Cycle<S>, &mut &mut System<S>)| {
                !cycle.has_broken_down && cycle.estimate() > rtol * system.norm && system.steps < max_steps
            };
            let (running, counted): (Vec<_>, Vec<_>) = cycles.iter_mut().zip(&mut systems).filter(going).unzip();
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
            counted.into_iter().for_each(|system| system.steps += 1);
            self.step(running)?;
        }
        let solutions: Vec<_> = cycles.iter().zip(&systems).map(|(cycle, system)| cycle.improved(&system.x)).collect();
        let mut residuals = self.multiply(&solutions, None)?;
        for (residual, system) in residuals.iter_mut().zip(&systems) {
            residual.iter_mut().zip(&system.b).for_each(|(r, &b)| *r = b - *r);
        }
        let outcomes = norms(self.partition(), &residuals).into_iter().zip(solutions.into_iter().zip(residuals));
        for ((system, cycle), (norm, (x, residual))) in systems.into_iter().zip(&cycles).zip(outcomes) {
            if PROGRESS * norm > system.residual_norm
                && cycle.estimate() <= rtol * system.norm
                && norm > PROGRESS * cycle.estimate()
            {
                system.stalled = Some(Shortfall::Noise);
            } else if norm >= system.residual_norm && system.steps < max_steps {
                system.stalled = Some(Shortfall::NoStructure);
            }
            if norm < system.residual_norm {
                system.x = x;
                system.residual = residual;
                system.residual_norm = norm;
            }
        }
        Ok(())
    }
}

impl<T: Scalar> Factorization<T> {
    /// Solves with the operator that was compressed, or with its adjoint, by GMRES with this factorization as the
    /// preconditioner. [`Iteration::add_shift`] says whether the factorization's shift is added to the operator. The
    /// operator may have any layout, and may be complex where the factorization is real.
    ///
    /// A residual that was not reached is no error: `x` is the best that was found, and the report says why. Its
    /// `iterations`, `true_residual`, `shift_added`, `products` and `converged` are those of this solve. Collective.
    #[inline(never)]
    pub fn iterate<S: Scalar>(
        &self,
        operator: &dyn Operator<S>,
        mode: Mode,
        b: MatRef<'_, S>,
        x: MatMut<'_, S>,
        iteration: &Iteration,
    ) -> Result<Report> {
        self.iterate_on(&Clock::start(), operator, mode, (b, x), iteration)
    }

    /// [`Factorization::iterate`], with its time on this clock.
    pub(crate) fn iterate_on<S: Scalar>(
        &self,
        clock: &Clock,
        operator: &dyn Operator<S>,
        mode: Mode,
        (b, x): (MatRef<'_, S>, MatMut<'_, S>),
        &iteration: &Iteration,
    ) -> Result<Report> {
        let (frame, comm, size) = (&self.matrix.frame, self.matrix.comm(), operator.layout().size());
        iteration.check_together(comm, mode == Mode::Adjoint)?;
        require!(
            S::COMPLEX || !T::COMPLEX,
            "the factorization is complex, so the operator and the vectors must be too."
        );
        require!(size == self.matrix.size(), "the operator has size {size}, and the matrix {}.", self.matrix.size());
        frame.layout.check_blocks(b, x.shape())?;
        let adding = match iteration.add_shift {
            _ if self.shift.is_zero() => Adding::No,
            Some(true) => Adding::Yes,
            Some(false) => Adding::No,
            None => Adding::Open,
        };
        let route = Route::new(&frame.order, operator.layout())?;
        let mut solver = Solver { factorization: self, operator, route, mode, iteration, adding, products: 0, clock };
        let systems = clock.time("solve", || {
            let mut systems = systems(&frame.partition, &frame.route.forward(b))?;
            let is_open = |system: &&mut System<S>| {
                system.residual_norm > iteration.rtol * system.norm
                    && system.steps < iteration.max_steps
                    && system.stalled.is_none()
            };
            loop {
                match systems.iter_mut().filter(is_open).collect::<Vec<_>>() {
                    open if open.is_empty() => break,
                    open => solver.cycle(open)?,
                }
            }
            let solution = Block::from_fn(frame.order.rows(), systems.len(), |i, j| systems[j].x[i] * systems[j].unit);
            if !comm.reduce(largest(solution.view()), f64::max).is_finite() {
                return Err(super::overflow());
            }
            frame.route.backward(solution.view(), x);
            Ok(systems)
        })?;
        let mut report =
            Report { products: solver.products, shift_added: Some(solver.adding != Adding::No), ..self.report() };
        conclude(&mut report, &systems, iteration.rtol);
        report.add_warnings(solver.is_in_doubt(&systems).then(Warning::unclear_shift).as_slice());
        report.close(comm, clock);
        Ok(report)
    }
}

/// Collective.
fn systems<S: Scalar>(partition: &Partition, b: &Block<S>) -> Result<Vec<System<S>>> {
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
        steps: 0,
        stalled: None,
    };
    Ok(norms(partition, &columns).into_iter().zip(columns).zip(sizes).map(system).collect())
}

/// What the compression lacked no longer matters: the residual is the true one.
fn conclude<S>(report: &mut Report, systems: &[System<S>], rtol: f64) {
    let relative = |system: &System<S>| ratio(system.residual_norm, system.norm);
    let worst = systems.iter().max_by(|a, b| relative(a).total_cmp(&relative(b)));
    let (residual, steps) = (worst.map_or(0.0, relative), systems.iter().map(|system| system.steps).max().unwrap_or(0));
    let missed = worst.filter(|system| system.residual_norm > rtol * system.norm);
    let cause = |system: &System<S>| match system.stalled {
        Some(Shortfall::Noise) => format!(
            "the operator's own noise, or rounding, stalls the iteration. Make the products more accurate, or ask for {:.0e}",
            3.0 * residual
        ),
        Some(_) => {
            "the iteration makes no progress. The operator is singular, or is not the one that was compressed".into()
        }
        None => format!("raise {MAX_STEPS}, or compress more accurately"),
    };
    report.iterations = Some(steps);
    report.true_residual = Some(residual);
    report.converged = Some(missed.is_none());
    report.shortfall = missed.and_then(|system| system.stalled.filter(|&why| why == Shortfall::Noise));
    report.columns_needed = None;
    let advice = missed.map(|system| {
        format!("the residual {rtol:e} was not reached (it is {residual:.1e} after {steps} steps): {}.", cause(system))
    });
    report.warnings.clear();
    report.show_advice(advice.as_deref(), true);
}
