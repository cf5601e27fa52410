//! From products to a compressed matrix.

mod advice;
mod exact;
mod moments;
mod node;
mod options;
mod pass;
mod passes;
mod policy;
mod rounds;
mod search;
mod thresholds;

use std::rc::Rc;

pub(crate) use options::{MAX_COLUMNS, Plan};
pub use options::{Options, Target};
use rounds::Need;
pub(crate) use rounds::Rounds;

use crate::comm::{Partition, order_points};
use crate::dense::Block;
use crate::error::{bad_input, require};
use crate::matrix::Frame;
use crate::report::Clock;
use crate::sketch::{Batch, Sampler, Source};
use crate::{Layout, Matrix, Operator, Result, Scalar};

/// What to do about a compression that does not fit in memory.
pub(crate) const REMEDY: &str =
    "Use more processes on more hosts, or run `hbs sketch` and compress from its file, which streams.";

/// Compresses an operator. The result takes vectors in the operator's layout. A tolerance that was not
/// met is no error: the best result is returned, and its report says why. Collective.
pub fn compress<T: Scalar>(operator: &dyn Operator<T>, options: &Options) -> Result<Matrix<T>> {
    Compression::for_operator(operator, options, Rc::new(Clock::start()), false)?
        .drive(operator.batch(), &mut |batch| batch.multiply(operator))
}

impl Plan {
    /// Orders the unknowns, and finds the way from the caller's rows to the tree's. Collective.
    pub(crate) fn frame(&self, layout: &Layout, options: &Options) -> Result<Frame> {
        let partition = Partition::new(layout.comm(), self.tree);
        let order = match &options.points {
            Some(points) => order_points(layout, points.as_ref(), &partition.layout())?,
            None => partition.layout(),
        };
        Frame::new(partition, order, layout)
    }

    /// The memory of a process with the sketch in memory, apart from the operator's own.
    pub(crate) fn memory<T: Scalar>(&self, processes: usize) -> f64 {
        let [sketch, factors] = self.bytes::<T>(processes);
        1.1 * (sketch + factors) + self.node_bytes::<T>()
    }

    /// The workspace of a thread: about eight blocks the size of a node's part of the sketch.
    pub(crate) fn node_bytes<T: Scalar>(&self) -> f64 {
        8.0 * self.columns.min(self.tree.size()) as f64 * (self.columns * size_of::<T>()) as f64
    }
}

/// A compression that hands out test vectors and is handed back their products, for a caller who
/// keeps control of the loop.
///
/// ```
/// use hbs::{Comm, Compression, Layout, Mode, Options};
///
/// let layout = Layout::even(&Comm::serial(), 500);
/// let mut compression = Compression::<f64>::new(&layout, &Options::tolerance(1e-10))?;
/// while compression.wanted() > 0 {
///     let batch = compression.request(16)?;
///     for mode in [Mode::Forward, Mode::Adjoint] {
///         let (x, mut y) = batch.side(mode).unwrap();
///         y.copy_from(x); // A = I
///     }
///     compression.submit()?;
/// }
/// assert_eq!(compression.finish()?.report().max_rank, 0);
/// # Ok::<(), hbs::Error>(())
/// ```
pub struct Compression<T: Scalar> {
    frame: Frame,
    sampler: Sampler,
    plan: Plan,
    rounds: Rounds<T>,
    /// The sketch so far, in the order of the tree.
    batches: Vec<Batch<T>>,
    /// The vectors so far that were not random.
    chosen: usize,
    /// The batch that the caller has, and since when.
    requested: Option<(Batch<T>, std::time::Instant)>,
    failure: Option<crate::Error>,
    clock: Rc<Clock>,
}

impl<T: Scalar> Compression<T> {
    /// For an operator on vectors in this layout. Every process passes the same options, apart from
    /// its own points. Collective.
    pub fn new(layout: &Layout, options: &Options) -> Result<Self> {
        // The caller's loop may count on both sides in every batch.
        let exact_sides = options.symmetry(T::COMPLEX).sides();
        Self::begin(layout, options, Rc::new(Clock::start()), exact_sides, false)
    }

    /// For a loop of our own. Without points, it takes the operator's order. With `sketched` it always draws
    /// a sketch, even of a tiny matrix. Collective.
    pub(crate) fn for_operator(
        operator: &dyn Operator<T>,
        options: &Options,
        clock: Rc<Clock>,
        sketched: bool,
    ) -> Result<Self> {
        let layout = operator.layout();
        let given = layout.comm().reduce(options.points.is_some(), |a, b| a || b);
        let ordered = if given { None } else { operator.ordering() };
        let ordered = ordered.map(|points| Options { points: Some(points), ..options.clone() });
        Self::begin(layout, ordered.as_ref().unwrap_or(options), clock, 1, sketched)
    }

    fn begin(layout: &Layout, options: &Options, clock: Rc<Clock>, exact_sides: usize, sketched: bool) -> Result<Self> {
        let (comm, symmetry) = (layout.comm(), options.symmetry(T::COMPLEX));
        let Options { target, leaf_size, columns, max_columns, products, seed, points, .. } = options;
        let settings = format!(
            "{:?}",
            (T::NAME, target, leaf_size, columns, max_columns, products, seed, symmetry, points.is_some())
        );
        let same = comm.reduce(Some(settings), |a, b| a.filter(|a| Some(a) == b.as_ref()));
        require!(
            same.is_some(),
            "the processes passed different options, or only some passed points; all must pass the same."
        );
        let mut plan = Plan::new(layout.size(), options, symmetry, None)?;
        plan.exact_sides = exact_sides;
        comm.check_memory(plan.memory::<T>(comm.processes()), "this compression", REMEDY)?;
        let (frame, sampler) = clock
            .together(comm, "setup", || Ok((plan.frame(layout, options)?, Sampler::new(layout, *seed, symmetry)?)))?;
        let (mut rounds, batches) = (Rounds::new(plan, &frame, *seed, None), Vec::new());
        let affordable = plan.products.is_none_or(|most| plan.columns * symmetry.sides() <= most);
        if plan.begins_exact() && !(sketched && affordable) {
            rounds.begin_exact(&batches)?;
        } else {
            require!(affordable, "a search needs at least {} products here.", plan.columns * symmetry.sides());
        }
        Ok(Self { frame, sampler, plan, rounds, batches, chosen: 0, requested: None, failure: None, clock })
    }

    /// The caller's layout.
    pub fn layout(&self) -> &Layout {
        &self.frame.layout
    }

    /// The columns that this round still needs; 0 when the compression is complete.
    pub fn wanted(&self) -> usize {
        match &self.rounds.need {
            _ if self.failure.is_some() => 0,
            Need::Columns(goal) => goal - self.batches.columns(),
            Need::Verification(_) => 1,
            Need::Exact(exact) => exact.wanted(),
            Need::Nothing => 0,
        }
    }

    /// The next test vectors: at most `width`, and no more than are wanted. Most are random, but some depend on
    /// earlier products. Collective.
    pub fn request(&mut self, width: usize) -> Result<&mut Batch<T>> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let comm = self.frame.layout.comm();
        let (start, width) = (self.batches.columns(), comm.reduce(width, usize::min).min(self.wanted()));
        require!(width > 0, "no vectors were requested, or the compression wants no more.");
        comm.agree(comm.check_interrupt())?;
        let batch = self.clock.together(comm, "random", || match &self.rounds.need {
            Need::Verification(lanczos) => self.choose(lanczos.vectors().col_iter().map(|vector| vector.as_mat())),
            Need::Exact(exact) => self.choose(std::iter::repeat_n(exact.vectors(width).view(), self.plan.exact_sides)),
            _ => self.sampler.draw(start..start + width),
        });
        Ok(&mut self.requested.insert((batch, std::time::Instant::now())).0)
    }

    /// A batch of these vectors for each side, which are in the order of the tree. Collective.
    fn choose<'a>(&self, sides: impl Iterator<Item = faer::MatRef<'a, T>>) -> Batch<T> {
        let side = |vectors: faer::MatRef<'_, T>| {
            let [mut test, sample] = [(); 2].map(|()| Block::tall(self.layout().rows(), vectors.ncols()));
            self.frame.route.backward(vectors, test.view_mut());
            [test, sample]
        };
        Batch { sides: sides.map(side).collect(), first_column: self.chosen, random: false }
    }

    /// The batch of the last request, until it is submitted.
    pub fn requested(&mut self) -> Option<&mut Batch<T>> {
        self.requested.as_mut().map(|(batch, _)| batch)
    }

    /// Takes the products of the last request, and compresses if they complete a round. Collective.
    pub fn submit(&mut self) -> Result<()> {
        let (batch, since) =
            self.requested.take().ok_or_else(|| bad_input!("products were submitted without a request."))?;
        self.clock.book("operator", since.elapsed().as_secs_f64());
        self.accept(batch)
    }

    fn accept(&mut self, batch: Batch<T>) -> Result<()> {
        let comm = self.frame.layout.comm();
        // Moving the rows is part of coupling to the operator.
        let batch = self.clock.together(comm, "operator", || {
            batch.check(&self.frame.layout).map(|()| batch.carried(&self.frame.route))
        })?;
        let outcome = if batch.random {
            self.batches.push(batch);
            if self.wanted() > 0 {
                return Ok(());
            }
            self.clock.time("compress", || self.rounds.advance(&self.batches))
        } else {
            self.chosen += batch.width();
            let products: Vec<_> = batch.sides.iter().map(|[_, sample]| sample).collect();
            self.clock.time("compress", || self.rounds.take(&self.batches, &products))
        };
        outcome.inspect_err(|error| self.failure = Some(error.clone()))
    }

    /// The compressed matrix, once no more columns are wanted. Collective.
    pub fn finish(self) -> Result<Matrix<T>> {
        self.failure.clone().map_or(Ok(()), Err)?;
        require!(self.wanted() == 0, "the compression still wants {} columns.", self.wanted());
        drop(self.batches);
        let mut matrix = self.clock.time("compress", || self.rounds.finish())?;
        matrix.report.close(matrix.frame.layout.comm(), &self.clock);
        Ok(matrix)
    }

    /// Runs all rounds, with `fill` to complete each batch. Collective.
    pub(crate) fn drive(
        mut self,
        width: usize,
        fill: &mut dyn FnMut(&mut Batch<T>) -> Result<()>,
    ) -> Result<Matrix<T>> {
        while self.wanted() > 0 {
            let mut left = self.wanted();
            let sides = if matches!(self.rounds.need, Need::Exact(_)) { 1 } else { self.plan.symmetry.sides() };
            self.layout().comm().begin("multiplying", left * sides);
            while left > 0 {
                self.request(width)?;
                let (mut batch, _) = self.requested.take().expect("just requested");
                self.clock.time("operator", || fill(&mut batch))?;
                left -= batch.width();
                self.accept(batch)?;
            }
        }
        self.finish()
    }
}
