//! Compressing from a sketch that was computed before: in arrays, or in a file through which the compression streams.

use std::ops::Range;
use std::path::Path;

use hbs_files::Output;

use super::plan::{SPOOL_BYTES, file_plan, sketch_plan};
use super::watch::Watch;
use crate::compress::{Demand, Plan, Rounds};
use crate::geometry::Frame;
use crate::matrix::Scratch;
use crate::options::{BALANCE, COLUMN_LIMIT, HERMITIAN, SEED, SYMMETRIC};
use crate::prelude::*;
use crate::report::Clock;
use crate::sketch::{Batch, Held, NAMES, Source, check_columns, rows_to_check};
use crate::storage::SketchFile;
use crate::{Matrix, Options, Report, Warning};

/// This process's rows of a sketch. The entries of Ω and Ψ must be independent, and for a tolerance of mean 0.
pub struct Sketch<'a, T>(Vec<[MatRef<'a, T>; 2]>);

impl<'a, T> Sketch<'a, T> {
    /// Ω, Y = A Ω, Ψ and Z = A* Ψ.
    pub fn new(omega: MatRef<'a, T>, y: MatRef<'a, T>, psi: MatRef<'a, T>, z: MatRef<'a, T>) -> Self {
        Self(vec![[omega, y], [psi, z]])
    }

    /// Ω and Y = A Ω, which are enough for a Hermitian or symmetric A.
    pub fn forward(omega: MatRef<'a, T>, y: MatRef<'a, T>) -> Self {
        Self(vec![[omega, y]])
    }
}

impl<T: Scalar> Sketch<'_, T> {
    fn check(&self, layout: &Layout, sides: usize) -> Result<usize> {
        require!(
            self.0.len() >= sides,
            "the sketch has no psi and z. If the operator is Hermitian or symmetric, add {HERMITIAN} or {SYMMETRIC}."
        );
        let (rows, columns) = (layout.rows(), self.columns());
        require!((1..=COLUMN_LIMIT).contains(&columns), "omega has {columns} columns; it needs 1 to {COLUMN_LIMIT}.");
        for (&block, name) in self.0[..sides].iter().flatten().zip(NAMES.as_flattened()) {
            let (height, width) = block.shape();
            let fits = (height, width) == (rows, columns);
            require!(fits, "{name} is {height} x {width}; it must be {rows} x {columns}.");
            if let Some((row, column)) = first_non_finite(block) {
                return Err(bad_input!("{name} has a NaN or Inf in row {}, column {column}.", layout.index(row)));
            }
        }
        Ok(columns)
    }

    /// Refuses test matrices with useless columns. Collective.
    fn check_tests(&self, layout: &Layout) -> Result<()> {
        let (comm, height) = (layout.comm(), rows_to_check(layout.size(), self.columns()));
        let own: Vec<usize> = (0..layout.rows()).filter(|&row| layout.index(row) < height).collect();
        self.0.iter().zip(NAMES).try_for_each(|([test, _], [name, _])| {
            let mut lists = vec![Vec::new(); comm.processes()];
            lists[0].extend(own.iter().map(|&row| (layout.index(row), Block::kept(test.subrows(row, 1)))));
            let mut rows: Vec<_> = comm.exchange(lists).into_iter().flatten().collect();
            rows.sort_by_key(|(index, _)| *index);
            comm.on_first(|| {
                check_columns(Block::from_fn(height, self.columns(), |i, j| rows[i].1.col(j)[0]).view(), name)
            })
        })
    }
}

impl<T: Scalar> Source<T> for Sketch<'_, T> {
    fn columns(&self) -> usize {
        self.0[0][0].ncols()
    }

    fn leaf(&self, side: usize, rows: Range<usize>, columns: Range<usize>) -> Result<Block<T>> {
        let [test, sample] = self.0[side].map(|block| block.get(rows.clone(), columns.clone()));
        Ok(Block::stacked(test, sample))
    }
}

/// A warning for each option that a sketch with this seed cannot follow.
fn ignored<T: Scalar>(plan: &Plan, options: &Options, seed: Option<u64>, is_balanced: bool) -> Vec<Warning> {
    let balance = options.balances().filter(|&name| !is_balanced || name != BALANCE);
    let balance = balance.map(|name| Warning::ignored(name, "scales must be known before a sketch is drawn"));
    let has_other_seed = options.seed != 0 && Some(options.seed) != seed;
    let seed = has_other_seed.then(|| Warning::ignored(SEED, "a given sketch has its test vectors already"));
    plan.ignored(options, T::COMPLEX).into_iter().chain(seed).chain(balance).collect()
}

/// Compresses from products that were computed before, in this layout. They are read in place unless rows have
/// to move. Collective.
pub fn compress_sketch<T: Scalar>(layout: &Layout, sketch: &Sketch<'_, T>, options: &Options) -> Result<Matrix<T>> {
    let (clock, symmetry) = (Clock::start(), options.symmetry(T::COMPLEX));
    let options = &*options.for_rows(layout, T::NAME)?;
    let (mut watch, layout) = Watch::begin(layout, options);
    let (comm, sides) = (layout.comm(), symmetry.sides());
    let columns = comm.agree(sketch.check(&layout, sides))?;
    require!(comm.same(columns), "the processes passed sketches with different numbers of columns.");
    let plan = sketch_plan(layout.size(), options, symmetry, ("the sketch", columns))?;
    watch.warn(&ignored::<T>(&plan, options, None, false));
    let mut used =
        Sketch(sketch.0[..sides].iter().map(|side| side.map(|block| block.subcols(0, plan.columns))).collect());
    clock.time("check", || used.check_tests(&layout))?;
    let frame = clock.together(comm, "setup", || plan.frame(&layout, options))?;
    let moves = !frame.order.same_as(&layout);
    let spared = if moves { 0.0 } else { plan.bytes::<T>(comm.processes())[0] };
    Demand::fixed(plan.memory::<T>(comm.processes()) - spared).check(comm)?;
    let mut rounds = Rounds::new(plan, &frame, options, options.seed, None);
    let matrix = clock.time("compress", || {
        if moves {
            let sides = used.0.iter().map(|side| side.map(|block| frame.route.forward(block))).collect();
            rounds.advance(&mut Held::new(vec![Batch { sides, first_column: 0, random: true }]), None)?;
        } else {
            rounds.advance(&mut used, None)?;
        }
        rounds.finish()
    })?;
    Ok(watch.end(matrix, (plan.columns, options.seed), &clock))
}

/// Compresses from the datasets `omega`, `y`, `psi` and `z` of an HDF5 file, as `keep_sketch` writes them.
/// [`Report::of_sketch`] tells its size and scalar. The result takes vectors in this layout. Collective.
pub fn compress_sketch_file<T: Scalar>(
    layout: &Layout,
    path: impl AsRef<Path>,
    options: &Options,
) -> Result<Matrix<T>> {
    let (comm, clock) = (layout.comm(), Clock::start());
    comm.check_usable()?;
    let file = clock.time("read", || comm.agree(SketchFile::open(path.as_ref(), options.symmetry(true))))?;
    from_file(layout, &file, options, &clock, None)
}

impl Report {
    /// The size, the scalar, the columns and the symmetry of a sketch in a file.
    pub fn of_sketch(path: impl AsRef<Path>) -> Result<Self> {
        SketchFile::open_whole(path.as_ref()).map(|file| file.report())
    }
}

/// Given an `output` to lie beside, large factors go to a scratch file instead of memory, and the matrix is then
/// only good for saving. Collective.
#[inline(never)]
pub(crate) fn from_file<T: Scalar>(
    layout: &Layout,
    file: &SketchFile,
    options: &Options,
    clock: &Clock,
    output: Option<&Output>,
) -> Result<Matrix<T>> {
    let options = &*options.for_rows(layout, T::NAME)?;
    let (mut watch, layout) = Watch::begin(layout, options);
    let (comm, name) = (layout.comm(), &file.name);
    require!(T::COMPLEX || !file.complex, "{name} is complex, which is not the scalar that was asked for.");
    require!(layout.size() == file.size, "{name} has {} rows, but the processes have {}.", file.size, layout.size());
    let (plan, demand) = file_plan::<T>(comm, file, options, [options.points.is_some(), output.is_some()])?;
    demand.check(comm)?;
    let ([sketch, factors], seed) = (plan.bytes::<T>(comm.processes()), file.origin.map(|origin| origin.seed));
    watch.warn(&ignored::<T>(&plan, options, seed, file.is_balanced()));
    watch.warn(Warning::single_precision(name, plan.tolerance()).filter(|_| file.single).as_slice());
    watch.sketch = Some((file.location.clone(), file.shift));
    clock.time("read", || file.check_tests::<T>(comm, plan.columns))?;
    let frame = clock.together(comm, "setup", || plan.frame(&layout, options))?;
    // With a tolerance the factors may come to the size of the sketch.
    let large =
        if plan.searches() { sketch / 2.0 } else { factors } > SPOOL_BYTES && !plan.strong && !file.is_balanced();
    let scratch = output.filter(|_| large).map(|output| Scratch::new(output.folder(), output.path()));
    let seed = seed.unwrap_or(options.seed);
    let even = Layout::even(comm, file.size);
    let balance = comm.agree(file.balance(even.range()))?;
    let balance =
        balance.map(|balance| Route::new(&even, &frame.order).map(|route| balance.routed(&route))).transpose()?;
    let mut rounds = Rounds::new(plan, &frame, options, seed, scratch.clone());
    rounds.balance = balance.clone();
    let matrix = clock.time("compress", || {
        if options.points.is_some() {
            rounds.advance(&mut clock.time("read", || held_from_file(file, &frame, plan.columns))?, None)?;
        } else {
            let mut streamed = file.stream::<T>(comm, frame.partition.rows.clone(), plan.columns);
            rounds.advance(&mut streamed, None)?;
            clock.book("read", streamed.seconds());
        }
        let matrix = rounds.finish();
        scratch.iter().for_each(|scratch| clock.book("write", scratch.seconds() / comm.threads() as f64));
        matrix
    })?;
    Ok(watch.end(matrix.unbalanced(balance), (plan.columns, seed), clock))
}

/// The file's first `columns`, in the order of the tree. Collective.
pub(super) fn held_from_file<T: Scalar>(file: &SketchFile, frame: &Frame, columns: usize) -> Result<Held<T>> {
    let even = Layout::even(frame.layout.comm(), file.size);
    let batch = even.comm().agree(file.rows(even.range()))?;
    Ok(Held::new(batch.carried_in_runs(columns, &Route::new(&even, &frame.order)?)))
}
