//! From products to a compressed matrix.

mod moments;
mod node;
mod options;
mod policy;
mod rounds;
mod sweep;
mod thresholds;

use std::rc::Rc;

pub(crate) use options::{MAX_COLUMNS, Plan};
pub use options::{Options, Target};
pub(crate) use rounds::Rounds;

use crate::comm::{Partition, order_points};
use crate::error::{bad_input, require};
use crate::matrix::Frame;
use crate::report::Clock;
use crate::sketch::{Batch, Sampler, Source, sides};
use crate::{Layout, Matrix, Operator, Result, Scalar};

/// What to do about a compression that does not fit in memory.
pub(crate) const REMEDY: &str =
    "Use more processes on more hosts, or run `hbs sketch` and compress from its file, which streams.";

/// Compresses an operator. The result takes vectors in the operator's layout. A tolerance that was not
/// met is no error: the best result is returned, and its report says why. Collective.
pub fn compress<T: Scalar>(operator: &dyn Operator<T>, options: &Options) -> Result<Matrix<T>> {
    Compression::new(operator.layout(), options)?.drive(operator.batch(), &mut |batch| batch.multiply(operator))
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
    hermitian: bool,
    rounds: Rounds<T>,
    /// The sketch so far, in the order of the tree, and the columns that the round is to end with.
    batches: Vec<Batch<T>>,
    goal: usize,
    /// The batch that the caller has, and since when.
    requested: Option<(Batch<T>, std::time::Instant)>,
    failure: Option<crate::Error>,
    clock: Rc<Clock>,
}

impl<T: Scalar> Compression<T> {
    /// For an operator on vectors in this layout. Every process passes the same options, apart from
    /// its own points. Collective.
    pub fn new(layout: &Layout, options: &Options) -> Result<Self> {
        Self::with_clock(layout, options, Rc::new(Clock::start()))
    }

    pub(crate) fn with_clock(layout: &Layout, options: &Options, clock: Rc<Clock>) -> Result<Self> {
        let (comm, Options { target, leaf_size, columns, max_columns, seed, hermitian, points }) =
            (layout.comm(), options);
        let settings =
            format!("{:?}", (T::NAME, target, leaf_size, columns, max_columns, seed, hermitian, points.is_some()));
        let same = comm.reduce(Some(settings), |a, b| a.filter(|a| Some(a) == b.as_ref()));
        require!(
            same.is_some(),
            "the processes passed different options, or only some passed points; all must pass the same."
        );
        let plan = Plan::new(layout.size(), options, None)?;
        comm.check_memory(plan.memory::<T>(comm.processes()), "this compression", REMEDY)?;
        let (frame, sampler) = clock
            .together(comm, "setup", || Ok((plan.frame(layout, options)?, Sampler::new(layout, *seed, *hermitian)?)))?;
        let rounds = Rounds::new(plan, &frame.partition, *seed);
        Ok(Self {
            frame,
            sampler,
            hermitian: *hermitian,
            rounds,
            batches: Vec::new(),
            goal: plan.columns,
            requested: None,
            failure: None,
            clock,
        })
    }

    /// The caller's layout.
    pub fn layout(&self) -> &Layout {
        &self.frame.layout
    }

    /// The columns that this round still needs; 0 when the compression is complete.
    pub fn wanted(&self) -> usize {
        self.goal - self.batches.columns()
    }

    /// The next test vectors: at most `width`, and no more than are wanted. Collective.
    pub fn request(&mut self, width: usize) -> Result<&mut Batch<T>> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let comm = self.frame.layout.comm();
        let (start, width) = (self.batches.columns(), comm.reduce(width, usize::min).min(self.wanted()));
        require!(width > 0, "no vectors were requested, or the compression wants no more.");
        comm.agree(comm.check_interrupt())?;
        let batch = self.clock.together(comm, "random", || self.sampler.draw(start..start + width));
        Ok(&mut self.requested.insert((batch, std::time::Instant::now())).0)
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
        self.batches.push(batch);
        if self.wanted() == 0 {
            let wanted = self.clock.time("compress", || self.rounds.advance(&self.batches, None));
            self.goal = wanted.inspect_err(|error| self.failure = Some(error.clone()))?.unwrap_or(self.goal);
        }
        Ok(())
    }

    /// The compressed matrix, once no more columns are wanted. Collective.
    pub fn finish(self) -> Result<Matrix<T>> {
        self.failure.clone().map_or(Ok(()), Err)?;
        require!(self.wanted() == 0, "the compression still wants {} columns.", self.wanted());
        drop(self.batches);
        let (nodes, report) = self.rounds.finish();
        let mut matrix = Matrix::new(self.frame, nodes, report);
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
            self.layout().comm().begin("multiplying", self.wanted() * sides(self.hermitian));
            let goal = self.goal;
            while self.batches.columns() < goal {
                self.request(width)?;
                let (mut batch, _) = self.requested.take().expect("just requested");
                self.clock.time("operator", || fill(&mut batch))?;
                self.accept(batch)?;
            }
        }
        self.finish()
    }
}
