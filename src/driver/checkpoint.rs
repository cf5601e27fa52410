//! Saving products as they come, and trusting those that an earlier run has saved.

use std::ops::Range;
use std::path::Path;
use std::rc::Rc;

use crate::operator::{Balance, column_norms};
use crate::options::{BALANCE, RESUME};
use crate::prelude::*;
use crate::report::Clock;
use crate::sketch::{Batch, Sampler};
use crate::storage::Parts;

/// The same operator gives the same product to this share, whatever the order of its sums.
const SAME_PRODUCT: f64 = 1e-12;
/// An operator that is only accurate to some error may differ between runs by this multiple of it.
const NOISE_MARGIN: f64 = 10.0;
/// The saved columns from which that error is estimated.
const PROBES: usize = 4;

/// All methods are collective, and batches have the caller's rows.
pub(super) struct Checkpoint<T> {
    parts: Parts<T>,
    comm: Comm,
    clock: Rc<Clock>,
    symmetry: Symmetry,
    /// The ways to the consecutive rows of the files and back, if the caller's rows are not those.
    routes: Option<[Route; 2]>,
    /// The columns that earlier runs left.
    pub resumed: usize,
    /// The first of them, until the operator has repeated a product. Names and dates cannot tell whether it has changed.
    unconfirmed: Option<Batch<T>>,
}

impl<T: Scalar> Checkpoint<T> {
    /// Takes up an unfinished run, and with `resume` also a finished one.
    pub fn open(layout: &Layout, sampler: &Sampler, path: &Path, resume: bool, clock: Rc<Clock>) -> Result<Self> {
        let (files, comm) = (layout.unlabelled(), layout.comm().clone());
        let parts = Parts::open(&files, path, (sampler.seed, sampler.symmetry), resume)?;
        let routes = layout.indices().map(|_| Ok([Route::new(layout, &files)?, Route::new(&files, layout)?]));
        let (routes, resumed) = (routes.transpose()?, parts.columns());
        let mut this = Self { parts, comm, clock, symmetry: sampler.symmetry, routes, resumed, unconfirmed: None };
        if resumed > 0 {
            this.unconfirmed = Some(this.load(sampler, 0..PROBES.min(resumed))?);
            this.comm.note(&format!("Continuing from {resumed} saved columns."));
        }
        Ok(this)
    }

    /// The columns that are saved.
    pub fn columns(&self) -> usize {
        self.parts.columns()
    }

    /// That of the saved columns.
    pub fn balance(&self) -> Option<Balance> {
        let saved = self.parts.balance.as_ref()?;
        Some(self.routes.as_ref().map_or_else(|| saved.clone(), |[_, back]| saved.routed(back)))
    }

    /// Takes the balance of this run, which must be that of any saved columns.
    pub fn adopt(&mut self, balance: Option<&Balance>) -> Result<()> {
        let own = balance.map(|own| self.routes.as_ref().map_or_else(|| own.clone(), |[there, _]| own.routed(there)));
        if self.resumed > 0 && self.comm.any(own != self.parts.balance) {
            return Err(self.parts.refusal(&format!("it differs in {BALANCE} or its scales")));
        }
        self.parts.balance = own;
        Ok(())
    }

    /// Gives up the first few columns, which have shown that the sketch needs scales.
    pub fn clear(&mut self) {
        self.parts.clear();
        self.resumed = 0;
    }

    /// Whether the products of the first column must be computed again, and given to [`Checkpoint::confirm`].
    pub fn wants_confirmation(&self) -> bool {
        self.unconfirmed.is_some()
    }

    pub fn confirm(&mut self, mut again: Batch<T>) -> Result<()> {
        let (comm, saved) = (&self.comm, self.unconfirmed.take().expect("a confirmation is wanted"));
        let ([omega, y], [psi, z]) = (&saved.sides[0], &saved.sides[saved.sides.len() - 1]);
        let mut mismatch = product(self.symmetry.mirror(psi), y);
        sub_product(mismatch.view_mut(), self.symmetry.mirror(z), omega);
        let mismatch =
            comm.reduce(mismatch, |a, b| Block::from_fn(a.rows(), a.cols(), |i, j| a.col(j)[i] + b.col(j)[i]));
        let noise = ratio(largest(mismatch.view()), column_norms(comm, y.view())[0]);
        for ([_, sample], [_, again]) in saved.sides.iter().zip(&mut again.sides) {
            again.col_mut(0).iter_mut().zip(sample.col(0)).for_each(|(x, &y)| *x -= y);
            let change = ratio(column_norms(comm, again.view())[0], column_norms(comm, sample.view())[0]);
            // A mismatch near 1 is a wrong adjoint, not noise.
            if change > (NOISE_MARGIN * noise).clamp(SAME_PRODUCT, 1e-2) {
                let why = format!("it was made from another operator (the first product differs by {change:.0e})");
                return Err(self.parts.refusal(&why));
            }
        }
        Ok(())
    }

    fn for_caller(&self, batch: Batch<T>) -> Batch<T> {
        if let Some([_, back]) = &self.routes { batch.carried(back) } else { batch }
    }

    /// Whether the batches have the same test vectors on all processes.
    pub fn same_tests(&self, saved: &Batch<T>, wanted: &Batch<T>) -> bool {
        self.comm.all(saved.has_tests_of(wanted))
    }

    /// Saved columns of the sketch.
    pub fn load(&self, sampler: &Sampler, columns: Range<usize>) -> Result<Batch<T>> {
        self.clock.time("read", || {
            let saved = self.for_caller(self.parts.read(columns.clone())?);
            match self.same_tests(&saved, &sampler.draw(columns)) {
                true => Ok(saved),
                false => Err(self.parts.refusal("its test vectors are not those of this seed")),
            }
        })
    }

    /// The vectors that an earlier run chose from this number on. With the same settings they are chosen again.
    pub fn load_chosen(&self, first: usize) -> Option<Batch<T>> {
        let read = || self.parts.read_chosen(first).map(|batch| self.for_caller(batch));
        (self.resumed > 0).then(|| self.clock.time("read", read))?
    }

    pub fn save(&mut self, batch: &Batch<T>) -> Result<()> {
        self.clock.time("write", || match &self.routes {
            Some([there, _]) => self.parts.write(&batch.routed(there)),
            None => self.parts.write(batch),
        })
    }

    /// Tells where the products are, after a run that failed or was stopped.
    pub fn with_advice(&self, error: Error) -> Error {
        match self.columns() {
            0 => error,
            columns => error
                .followed_by(&format!("{columns} columns are saved; run the same again with {RESUME} to continue.")),
        }
    }

    pub fn finish(self) -> Result<()> {
        self.clock.time("write", || self.parts.join()).map_err(|error| self.with_advice(error))
    }
}
