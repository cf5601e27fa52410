//! A compression that takes its products from an operator, or from the caller's own loop.

use std::rc::Rc;

use super::checkpoint::Checkpoint;
use super::plan::{plans, refuse_check};
use super::watch::Watch;
use crate::compress::{Need, Plan, Rounds};
use crate::geometry::Frame;
use crate::operator::{BATCH, Balanced, Kernel};
use crate::prelude::*;
use crate::report::Clock;
use crate::sketch::{Balancing, Batch, Held, Sampler, Source, WATCHED_COLUMNS};
use crate::verify::Entries;
use crate::{Matrix, Operator, Options};

/// What [`Options::check`] asks for. Collective.
pub(super) fn measure<T: Scalar>(matrix: &mut Matrix<T>, operator: &dyn Operator<T>, clock: &Clock) -> Result<()> {
    let comm = matrix.comm().clone();
    clock.time("check", || matrix.check_against(operator))?;
    // The paper also reports the time of one product with the result.
    let ones = Block::from_fn(matrix.layout().rows(), 1, |_, _| T::ONE);
    let mut product = ones.clone();
    clock.together(&comm, "apply", || matrix.apply(ones.view(), product.view_mut()))?;
    matrix.report_mut().close(&comm, clock);
    Ok(())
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
///     compression.submit(None)?;
/// }
/// assert_eq!(compression.finish()?.report().max_rank, 0);
/// # Ok::<(), hbs::Error>(())
/// ```
pub struct Compression<T: Scalar> {
    frame: Frame,
    sampler: Sampler,
    /// The plan, and the one to take if the first products show that scales are needed.
    plan: Plan,
    later: Option<Plan>,
    balancing: Balancing<T>,
    rounds: Rounds<T>,
    /// The sketch so far, in the order of the tree.
    batches: Held<T>,
    /// The vectors so far that were not random.
    chosen: usize,
    /// The batch that the caller has, its test vectors before they were scaled, and since when.
    requested: Option<(Batch<T>, Vec<Block<T>>, Moment)>,
    /// The most columns in a request, and those that remain of the stage whose progress is being told.
    widest: usize,
    left_in_stage: usize,
    failure: Option<Error>,
    checkpoint: Option<Checkpoint<T>>,
    watch: Watch,
    clock: Rc<Clock>,
}

impl<T: Scalar> Compression<T> {
    /// For an operator on vectors in this layout. Every process passes the same options, apart from
    /// its own points. Collective.
    pub fn new(layout: &Layout, options: &Options) -> Result<Self> {
        layout.comm().agree(refuse_check(options, "a loop of the caller's own"))?;
        // The caller's loop may count on both sides in every batch.
        Self::begin(layout, options, Rc::new(Clock::start()), options.symmetry(T::COMPLEX).sides(), 0.0)
    }

    /// A whole compression, with its time on this clock, for an operator that has this relative `error`. Without points, it takes
    /// the operator's order. Collective.
    #[inline(never)]
    pub(crate) fn run(
        operator: &dyn Operator<T>,
        options: &Options,
        clock: Rc<Clock>,
        error: f64,
    ) -> Result<Matrix<T>> {
        // A kernel's fast product must not be the compression's noise.
        let kernel = Kernel::of(operator).map(|kernel| kernel.within(options.asked_tolerance().unwrap_or(1.0) / 10.0));
        let (operator, layout) = (kernel.as_ref().map_or(operator, |kernel| kernel), operator.layout());
        let given = layout.comm().any(options.points.is_some());
        let ordered = match &kernel {
            Some(kernel) if given => kernel.in_metric(options.points.as_ref().unwrap_or(&Mat::new()))?,
            _ if given || options.strong => None,
            _ => operator.ordering(),
        };
        let ordered = ordered.map(|points| Options { points: Some(points), ..options.clone() });
        let mut this = Self::begin(layout, ordered.as_ref().unwrap_or(options), clock.clone(), 1, error)?;
        if this.plan.entries {
            this.rounds.try_entries(Entries { operator, clock: &this.clock })?;
        }
        while this.wanted() > 0 {
            let outcome = this.request(options.batch.unwrap_or(operator.batch()))?.multiply(operator);
            outcome.map_err(|error| this.with_advice(error))?;
            this.submit(Some(operator))?;
        }
        let mut matrix = this.finish()?;
        Kernel::of(operator).is_some_and(Kernel::lacks_diagonal).then(|| matrix.set_lacks_diagonal(true));
        options.check.then(|| measure(&mut matrix, operator, &clock)).transpose()?;
        Ok(matrix)
    }

    #[inline(never)]
    fn begin(layout: &Layout, options: &Options, clock: Rc<Clock>, exact_sides: usize, error: f64) -> Result<Self> {
        let options = &*options.for_rows(layout, T::NAME)?;
        let (mut watch, layout) = Watch::begin(layout, options);
        let (comm, symmetry) = (layout.comm(), options.symmetry(T::COMPLEX));
        let (mut plan, later) = plans(layout.size(), options, symmetry, (exact_sides, error))?;
        let redraws = plan.demand::<T>(comm.processes()).check(comm)?;
        watch.warn(&plan.ignored(options, T::COMPLEX));
        watch.sketch = options.keep_sketch.clone().filter(|_| !plan.starts_exact).map(|path| (path, c64::ZERO));
        let frame = clock.together(comm, "setup", || plan.frame(&layout, options))?;
        let sampler = clock.together(comm, "setup", || Sampler::new(&layout, options.seed, symmetry))?;
        let keep = |path| Checkpoint::open(&layout, &sampler, path, options.resume, clock.clone());
        let checkpoint: Option<Checkpoint<T>> = options.keep_sketch.as_deref().map(keep).transpose()?;
        let saved = checkpoint.as_ref().and_then(Checkpoint::balance);
        plan = later.filter(|_| saved.is_some() && options.balance_by.is_none()).unwrap_or(plan);
        // Columns that an earlier run has kept without scales stay so.
        let watched = if plan.starts_exact { layout.size() } else { plan.columns.min(WATCHED_COLUMNS) };
        let is_open = later.is_some() && checkpoint.as_ref().is_none_or(|checkpoint| checkpoint.resumed < watched);
        let rounds = clock.time("setup", || Rounds::new(plan, &frame, options, options.seed, None));
        let mut this = Self {
            checkpoint,
            balancing: Balancing::new(&layout, options, symmetry, saved.as_ref(), if is_open { watched } else { 0 })?,
            later,
            frame,
            sampler,
            plan,
            rounds,
            batches: Held::new(Vec::new()),
            chosen: 0,
            requested: None,
            widest: options.batch.unwrap_or(usize::MAX),
            left_in_stage: 0,
            failure: None,
            watch,
            clock,
        };
        this.rounds.redraws = redraws;
        this.start().map(|()| this)
    }

    /// Once the balance is known, the rounds can begin. Collective.
    fn start(&mut self) -> Result<()> {
        if self.balancing.wanted() > 0 {
            return Ok(());
        }
        let balance = self.balancing.balance.as_ref();
        self.rounds.balance = balance.map(|balance| balance.routed(&self.frame.route));
        self.checkpoint.as_mut().map_or(Ok(()), |checkpoint| checkpoint.adopt(balance))?;
        if self.plan.starts_exact { self.rounds.begin_exact(&self.batches) } else { Ok(()) }
    }

    /// Shows one of the first batches to the balancing. If that wants scales, all so far is given up. Collective.
    fn is_in_vain(&mut self, batch: &Batch<T>) -> Result<bool> {
        if !self.clock.time("coupling", || self.balancing.watch(batch)) {
            return Ok(false);
        }
        self.plan = self.later.unwrap_or(self.plan);
        (self.batches, self.chosen, self.left_in_stage) = (Held::new(Vec::new()), 0, 0);
        self.rounds.begin_again(self.plan);
        self.checkpoint.iter_mut().for_each(Checkpoint::clear);
        self.start().map(|()| true)
    }

    /// The caller's layout.
    pub fn layout(&self) -> &Layout {
        &self.frame.layout
    }

    fn is_confirming(&self) -> bool {
        self.balancing.wanted() == 0 && self.checkpoint.as_ref().is_some_and(Checkpoint::wants_confirmation)
    }

    fn with_advice(&self, error: Error) -> Error {
        if let Some(checkpoint) = &self.checkpoint { checkpoint.with_advice(error) } else { error }
    }

    /// The columns that this round still needs; 0 when the compression is complete.
    pub fn wanted(&self) -> usize {
        match &self.rounds.need {
            _ if self.failure.is_some() => 0,
            _ if self.balancing.wanted() > 0 => self.balancing.wanted(),
            _ if self.is_confirming() => 1,
            Need::Columns(goal) => goal - self.batches.columns(),
            Need::Verification(_) => 1,
            Need::Exact(exact) => exact.wanted(),
            Need::Nothing => 0,
        }
    }

    /// The next test vectors: at most `width`, and no more than are wanted. Most are random, but some depend on
    /// earlier products. Collective.
    #[inline(never)]
    pub fn request(&mut self, width: usize) -> Result<&mut Batch<T>> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let comm = self.frame.layout.comm();
        comm.check_usable()?;
        let width = comm.reduce(width, usize::min).min(self.wanted()).min(self.widest).min(self.balancing.widest());
        require!(width > 0, "no vectors were requested, or the compression wants no more.");
        comm.agree(comm.check_interrupt()).map_err(|error| self.with_advice(error))?;
        let mut batch = self.clock.together(comm, "random", || self.next_vectors(width));
        let tests = self.clock.time("coupling", || self.balancing.lend(&mut batch));
        if self.left_in_stage == 0 {
            self.left_in_stage = self.wanted();
            comm.begin("multiplying", self.left_in_stage * batch.sides.len());
        }
        Ok(&mut self.requested.insert((batch, tests, Moment::now())).0)
    }

    /// Collective.
    fn next_vectors(&self, width: usize) -> Batch<T> {
        match &self.rounds.need {
            _ if self.balancing.wanted() > 0 => self.balancing.draw(&self.sampler, width),
            _ if self.is_confirming() => self.sampler.draw(0..1),
            Need::Verification(lanczos) => self.choose(lanczos.vectors().col_iter().map(|vector| vector.as_mat())),
            Need::Exact(exact) => self.choose(std::iter::repeat_n(exact.vectors(width).view(), self.plan.exact_sides)),
            _ => self.sampler.draw(self.batches.columns()..self.batches.columns() + width),
        }
    }

    /// A batch of these vectors for each side, which are in the order of the tree. Collective.
    fn choose<'a>(&self, sides: impl Iterator<Item = MatRef<'a, T>>) -> Batch<T> {
        let side = |vectors: MatRef<'_, T>| {
            let [mut test, sample] = [(); 2].map(|()| Block::tall(self.layout().rows(), vectors.ncols()));
            self.frame.route.backward(vectors, test.view_mut());
            [test, sample]
        };
        Batch { sides: sides.map(side).collect(), first_column: self.chosen, random: false }
    }

    /// The batch of the last request, until it is submitted.
    pub fn requested(&mut self) -> Option<&mut Batch<T>> {
        self.requested.as_mut().map(|(batch, ..)| batch)
    }

    /// Takes the products of the last request, and compresses if they complete a round. With [`Options::entries`] it reads
    /// those of the operator, and asks it for no product. Collective.
    #[inline(never)]
    pub fn submit(&mut self, entries: Option<&dyn Operator<T>>) -> Result<()> {
        require!(!self.plan.entries || entries.is_some(), "a compression with entries needs them with its products.");
        let Some(operator) = entries else { return self.take(None) };
        let (size, clock) = (operator.layout().size(), self.clock.clone());
        let own = self.layout().size();
        require!(size == own, "the operator has size {size}, and the layout {own}.");
        // Entries are only read once the balance is known.
        let balance = self.balancing.balance.as_ref().filter(|_| self.plan.entries);
        let balanced = balance.map(|balance| Balanced::new(operator, balance, self.layout())).transpose()?;
        let operator = balanced.as_ref().map_or(operator, |balanced| balanced);
        self.take(self.plan.entries.then_some(Entries { operator, clock: &clock }))
    }

    fn take(&mut self, entries: Option<Entries<'_, T>>) -> Result<()> {
        let comm = self.frame.layout.comm();
        comm.check_usable()?;
        let (mut batch, tests, since) =
            self.requested.take().ok_or_else(|| bad_input!("products were submitted without a request."))?;
        let is_confirming = self.is_confirming();
        // Waiting for the slowest process is part of the products.
        comm.reduce((), |(), ()| ());
        self.clock.book_products(if is_confirming { "check" } else { "operator" }, since);
        self.clock.time("coupling", || self.balancing.restore(&mut batch, tests));
        self.clock.time("coupling", || batch.check(&self.frame.layout)).map_err(|error| self.with_advice(error))?;
        comm.advance(batch.width() * batch.sides.len());
        self.left_in_stage = self.left_in_stage.saturating_sub(batch.width());
        if self.balancing.wanted() > 0 {
            self.balancing.take(&batch);
            return self.start().inspect_err(|error| self.failure = Some(error.clone()));
        } else if !is_confirming && self.is_in_vain(&batch).inspect_err(|error| self.failure = Some(error.clone()))? {
            return Ok(());
        }
        let outcome = match &mut self.checkpoint {
            Some(checkpoint) if is_confirming => checkpoint.confirm(batch),
            checkpoint => {
                let saved = checkpoint.as_mut().map_or(Ok(()), |checkpoint| checkpoint.save(&batch));
                saved.and_then(|()| self.accept(batch, entries)).map_err(|error| self.with_advice(error))
            }
        };
        outcome.and_then(|()| self.catch_up(entries)).inspect_err(|error| self.failure = Some(error.clone()))
    }

    /// Takes what earlier runs have saved, for as long as that is what is wanted. Collective.
    fn catch_up(&mut self, entries: Option<Entries<'_, T>>) -> Result<()> {
        while let Some(batch) = self.saved_batch()?
            && !self.is_in_vain(&batch)?
        {
            self.accept(batch, entries).map_err(|error| self.with_advice(error))?;
        }
        Ok(())
    }

    /// Collective.
    fn saved_batch(&self) -> Result<Option<Batch<T>>> {
        let Some(checkpoint) = self.checkpoint.as_ref().filter(|_| self.wanted() > 0) else { return Ok(None) };
        if let Need::Columns(goal) = self.rounds.need {
            let (start, most) =
                (self.batches.columns(), if self.rounds.redraws || self.plan.strong { BATCH } else { goal });
            let columns = start..goal.min(checkpoint.columns()).min(start + most);
            return (!columns.is_empty()).then(|| checkpoint.load(&self.sampler, columns)).transpose();
        }
        Ok(checkpoint.load_chosen(self.chosen).filter(|saved| saved.width() <= self.wanted()).filter(|saved| {
            let wanted = self.next_vectors(saved.width());
            saved.sides.len() == wanted.sides.len() && checkpoint.same_tests(saved, &wanted)
        }))
    }

    fn accept(&mut self, batch: Batch<T>, entries: Option<Entries<'_, T>>) -> Result<()> {
        let batch = self.clock.together(self.frame.layout.comm(), "coupling", || batch.carried(&self.frame.route));
        if batch.random {
            self.forget_tests_if_short();
            self.batches.push(batch);
            if self.wanted() > 0 {
                return Ok(());
            }
            self.clock.time("compress", || self.rounds.advance(&mut self.batches, entries))?;
        } else {
            self.chosen += batch.width();
            let products: Vec<_> = batch.sides.iter().map(|[_, sample]| sample).collect();
            self.clock.time("compress", || self.rounds.take(&mut self.batches, entries, &products))?;
        }
        self.forget_tests_if_short();
        Ok(())
    }

    fn forget_tests_if_short(&mut self) {
        if self.rounds.redraws {
            self.clock.time("random", || self.batches.forget_tests(self.sampler.seed, &self.frame.order));
        }
    }

    /// The compressed matrix, once no more columns are wanted. Collective.
    #[inline(never)]
    pub fn finish(self) -> Result<Matrix<T>> {
        self.failure.clone().map_or(Ok(()), Err)?;
        self.layout().comm().check_usable()?;
        require!(self.wanted() == 0, "the compression still wants {} columns.", self.wanted());
        let (columns, balance) = (self.batches.columns(), self.rounds.balance.clone());
        self.clock.time("compress", || drop(self.batches));
        let mut matrix = match (self.clock.time("compress", || self.rounds.finish()), self.checkpoint) {
            (Err(error), Some(checkpoint)) => return Err(checkpoint.with_advice(error)),
            (matrix, checkpoint) => checkpoint.map_or(Ok(()), Checkpoint::finish).and(matrix)?,
        };
        matrix.report_mut().products += self.balancing.products();
        let matrix = matrix.unbalanced(balance);
        Ok(self.watch.end(matrix, (columns, self.sampler.seed), &self.clock))
    }
}
