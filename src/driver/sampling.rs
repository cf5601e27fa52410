//! Only the products, for a later compression.

use std::path::Path;
use std::rc::Rc;

use super::checkpoint::Checkpoint;
use crate::prelude::*;
use crate::report::Clock;
use crate::sketch::{Balancing, Batch, Sampler, WATCHED_COLUMNS};
use crate::{Operator, Options, Report, Warning};

/// Saves a sketch with at least the columns of the options. Collective.
pub(crate) fn save_sketch<T: Scalar>(
    operator: &dyn Operator<T>,
    options: &Options,
    symmetry: Symmetry,
    path: &Path,
    clock: &Rc<Clock>,
) -> Result<Report> {
    let (layout, comm, sides) = (operator.layout(), operator.layout().comm(), symmetry.sides());
    let (sampler, columns) = (&Sampler::new(layout, options.seed, symmetry)?, options.columns.unwrap_or(0));
    let width = options.batch.unwrap_or(operator.batch()).min(columns);
    let remedy = format!("Use a smaller {}, or more hosts.", crate::options::BATCH);
    comm.check_memory(
        5.0 * (width * size_of::<T>()) as f64 * layout.rows() as f64,
        "one batch of the sketch",
        &remedy,
    )?;
    let products = |balancing: &Balancing<T>, mut batch: Batch<T>| -> Result<Batch<T>> {
        comm.agree(comm.check_interrupt())?;
        let (tests, since) = (balancing.lend(&mut batch), Moment::now());
        comm.agree(batch.multiply(operator))?;
        clock.book_products("operator", since);
        balancing.restore(&mut batch, tests);
        clock.time("coupling", || batch.check(layout)).map(|()| batch)
    };
    let mut checkpoint = Checkpoint::open(layout, sampler, path, options.resume, clock.clone())?;
    let watched = Some(columns.min(WATCHED_COLUMNS)).filter(|&watched| checkpoint.resumed < watched).unwrap_or(0);
    let mut balancing = Balancing::new(layout, options, symmetry, checkpoint.balance().as_ref(), watched)?;
    let settle = |balancing: &mut Balancing<T>, checkpoint: &mut Checkpoint<T>| {
        while balancing.wanted() > 0 {
            balancing.take(&products(balancing, balancing.draw(sampler, balancing.wanted().min(width)))?);
        }
        checkpoint.adopt(balancing.balance.as_ref())
    };
    settle(&mut balancing, &mut checkpoint)?;
    let multiplied =
        |balancing: &_, columns| products(balancing, clock.together(comm, "random", || sampler.draw(columns)));
    if checkpoint.wants_confirmation() {
        checkpoint.confirm(multiplied(&balancing, 0..1).map_err(|error| checkpoint.with_advice(error))?)?;
        if watched > 0 {
            balancing.watch(&checkpoint.load(sampler, 0..checkpoint.resumed)?);
        }
    }
    comm.begin("multiplying", columns.saturating_sub(checkpoint.columns()) * sides);
    while checkpoint.columns() < columns {
        let next = checkpoint.columns()..columns.min(checkpoint.columns() + width.min(balancing.widest()));
        let batch = multiplied(&balancing, next).map_err(|error| checkpoint.with_advice(error))?;
        if balancing.watch(&batch) {
            checkpoint.clear();
            settle(&mut balancing, &mut checkpoint)?;
        } else {
            checkpoint.save(&batch).map_err(|error| checkpoint.with_advice(error))?;
            comm.advance(batch.width() * sides);
        }
    }
    let report = Report {
        size: layout.size(),
        scalar: T::NAME.into(),
        seed: sampler.seed,
        columns: checkpoint.columns(),
        products: (checkpoint.columns() - checkpoint.resumed) * sides + balancing.products(),
        balanced: balancing.balance.is_some(),
        warnings: Warning::lost_symmetry(options, symmetry, T::COMPLEX).into_iter().collect(),
        ..Report::with_symmetry(sampler.symmetry, T::COMPLEX)
    };
    checkpoint.finish().map(|()| report)
}
