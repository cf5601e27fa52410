//! The compressed matrix. Callers see one type, [`Matrix`], which holds a [`Representation`] such as [`Hbs`].

mod advice;
mod apply;
mod balance;
mod compact;
mod entries;
mod error;
mod expand;
mod factors;
mod hbs;
mod representation;
mod spool;
mod trace;
mod truncate;

use std::any::Any;
use std::sync::{Arc, OnceLock};

use crate::Report;
use crate::accuracy::Accuracy;
use crate::geometry::Frame;
use crate::operator::Balance;
use crate::options::{BORDER, STRONG};
use crate::prelude::*;

pub use factors::Factors;
pub(crate) use factors::{Kind, Shape};
pub(crate) use hbs::{Hbs, check_shapes};
pub(crate) use representation::{Extent, Factored, Figures, Form, Representation, Root, Solving};
pub(crate) use spool::{Scratch, Spool};

/// An HBS matrix or a strong factorization, spread over processes. It is an [`Operator`](crate::Operator), and clones share its factors.
#[derive(Clone)]
pub struct Matrix<T> {
    pub(crate) frame: Frame,
    pub(crate) form: Form<T>,
    /// Whether it equals its transpose, as a real Hermitian matrix does also in a complex copy.
    pub(crate) is_symmetric: bool,
    /// In the order of the tree, if the unknowns have scales. The accuracy is then that of L A R.
    pub(crate) balance: Option<Balance>,
    /// As [`Matrix::norms`], once they are known.
    norms: Arc<OnceLock<[f64; 2]>>,
    accuracy: Accuracy,
    report: Report,
    /// The file from which a strong factorization takes shifts.
    pub(crate) sketch: Option<KeptSketch>,
    /// The entries of a built-in problem.
    pub(crate) kernel: Option<Kernel<T>>,
}

/// How a strong factorization came from a file.
#[derive(Clone)]
pub(crate) struct KeptSketch {
    pub path: String,
    /// What was added to the file's operator to give this one.
    pub shift: c64,
    /// The columns that were used, and their seed.
    pub columns: usize,
    pub seed: u64,
}

/// Fills the block with these rows and columns.
type Kernel<T> = Arc<dyn Fn(&[usize], &[usize], MatMut<'_, T>) + Send + Sync>;

impl<T: Scalar> Matrix<T> {
    /// Builds a matrix from given factors. `factors` is called for this process's nodes. Collective.
    pub fn from_factors(comm: &Comm, tree: Tree, factors: impl FnMut(Node) -> Result<Factors<T>>) -> Result<Self> {
        Layout::check_size(tree.size())?;
        let partition = Partition::new(comm, tree);
        let nodes = comm.agree(partition.nodes().map(factors).collect::<Result<Vec<_>>>())?;
        check_shapes(&partition, &nodes)?;
        Self::exact(Hbs::new(&partition, Symmetry::General, nodes))
    }

    /// A matrix that is its own operator, for vectors in the order of the tree. Collective.
    pub(crate) fn exact(hbs: Hbs<T>) -> Result<Self> {
        let frame = Frame::plain(hbs.partition.clone())?;
        Ok(Self::restored(frame, Arc::new(hbs), false, Accuracy::default(), Report::default()))
    }

    /// Completes the report of a run with what its result is, and how good. Collective.
    pub(crate) fn new(frame: Frame, form: Form<T>, accuracy: Accuracy, report: Report) -> Self {
        let mut matrix = Self::restored(frame, form, false, Accuracy::default(), report);
        matrix.set_accuracy(accuracy);
        matrix
    }

    /// Like [`Matrix::new`], with a report that shows the accuracy already. Collective.
    pub(crate) fn restored(
        frame: Frame,
        form: Form<T>,
        is_symmetric: bool,
        accuracy: Accuracy,
        report: Report,
    ) -> Self {
        let (tree, symmetry, extent) = (frame.partition.tree(), form.symmetry(), form.extent());
        let is_symmetric = is_symmetric || symmetry.has_equal_transpose(T::COMPLEX);
        let report = Report {
            size: tree.size(),
            scalar: T::NAME.into(),
            hermitian: symmetry == Symmetry::Hermitian,
            symmetric: is_symmetric,
            strong: form.clone().factors().is_some_and(|factors| factors.figures().method == "strong"),
            max_rank: extent.max_rank,
            leaf_size: tree.leaf_size(),
            levels: tree.depth(),
            floats_per_unknown: (extent.scalars * T::FLOATS) as f64 / tree.size() as f64,
            coincident_points: frame.coincident.clone(),
            lacks_diagonal: frame.lacks_diagonal,
            ..report
        };
        let norms = Arc::default();
        Self { frame, form, is_symmetric, balance: None, norms, accuracy, report, sketch: None, kernel: None }
    }

    /// The HBS matrix, which `what` needs. This is the one place that refuses the other kinds.
    pub(crate) fn hbs(&self, what: &str) -> Result<&Hbs<T>> {
        (&*self.form as &dyn Any).downcast_ref().ok_or_else(|| {
            let kind = self.own_factors().map_or("", |factors| factors.figures().method);
            let option = if self.report.border > 0 { BORDER } else { STRONG };
            bad_input!(
                "{what} is not possible with a {kind} factorization, which only applies, solves and gives its determinant. \
                 Compress without {option}."
            )
        })
    }

    /// As [`Representation::factors`].
    pub(crate) fn own_factors(&self) -> Option<Factored<T>> {
        self.form.clone().factors()
    }

    /// Has it remember where its sketch is.
    pub(crate) fn keep_sketch(&mut self, sketch: Option<KeptSketch>) {
        self.report.sketch = sketch.as_ref().map(|sketch| sketch.path.clone());
        self.report.sketch_shift = sketch.as_ref().map(|sketch| [sketch.shift.re, sketch.shift.im]);
        self.sketch = sketch;
    }

    /// Says whether the operator is a singular kernel without a diagonal. A user who means zeros there has given one.
    pub(crate) fn set_lacks_diagonal(&mut self, lacks: bool) {
        (self.frame.lacks_diagonal, self.report.lacks_diagonal) = (lacks, lacks);
    }

    pub(crate) fn symmetry(&self) -> Symmetry {
        self.form.symmetry()
    }

    /// N.
    pub fn size(&self) -> usize {
        self.tree().size()
    }

    /// The tree.
    pub fn tree(&self) -> Tree {
        self.frame.partition.tree()
    }

    /// The processes.
    pub fn comm(&self) -> &Comm {
        self.frame.layout.comm()
    }

    /// The figures of its compression.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// For adding the figures of a run.
    pub(crate) fn report_mut(&mut self) -> &mut Report {
        &mut self.report
    }

    /// The same matrix for vectors in another layout. Collective.
    #[inline(never)]
    pub fn with_layout(mut self, layout: &Layout) -> Result<Self> {
        let Frame { partition, order, coincident, lacks_diagonal, .. } = self.frame;
        self.frame = Frame { coincident, lacks_diagonal, ..Frame::new(partition, order, layout)? };
        Ok(self)
    }

    /// A complex copy, as a complex shift needs. For a strong factorization it is collective.
    pub fn to_complex(&self) -> Matrix<c64> {
        let (frame, form) = (self.frame.clone(), self.form.to_complex());
        let copy = Matrix::restored(frame, form, self.is_symmetric, self.accuracy.clone(), self.report.clone());
        Matrix { balance: self.balance.clone(), norms: self.norms.clone(), sketch: self.sketch.clone(), ..copy }
    }
}
