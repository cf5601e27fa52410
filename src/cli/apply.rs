//! The command `apply`, and the way of vectors from a file to a file, which `solve` shares.

use std::path::Path;

use hbs_files::{Array, Choice, Purpose, ResultFile};

use super::args::{Apply, Outcome};
use super::config::{Config, split_columns};
use super::run::Run;
use super::stored::conclude;
use crate::operator::Complexified;
use crate::prelude::*;
use crate::source::{Added, Built, Inner, Opened, Spec};
use crate::{Operator, Report};

/// Opens the vectors and the result, which have so many rows. Collective.
pub(super) fn prepare(run: &Run, vectors: &Path, outcome: &Outcome, rows: [usize; 2]) -> Result<(Array, ResultFile)> {
    let result = ResultFile::new(&run.comm, &outcome.output)?;
    let vectors = run.array(vectors, Purpose::Vectors)?.with_length(rows[0])?;
    let bytes = 50.0 * vectors.cols as f64 * (rows[0] + rows[1]) as f64 / run.comm.processes() as f64;
    run.comm.check_memory(bytes, &vectors.name, "Take fewer vectors at a time, or use more hosts.")?;
    Ok((vectors, result))
}

/// Multiplies the vectors from the first layout into the second, writes the result, and returns both. Collective.
pub(super) fn transform<T: Scalar>(
    run: &Run,
    phase: &str,
    [from, to]: [&Layout; 2],
    multiply: impl FnOnce(MatRef<'_, T>, MatMut<'_, T>) -> Result<()>,
    (vectors, result): &(Array, ResultFile),
) -> Result<[Block<T>; 2]> {
    let (input, mut output) = (run.read(|| vectors.read::<T>(from.range()))?, Block::tall(to.rows(), vectors.cols));
    run.clock.together(&run.comm, phase, || multiply(input.view(), output.view_mut()))?;
    if !run.comm.is_finite(output.view()) {
        return Err(Error::Operator(format!("the result overflows; scale {}.", vectors.name)));
    }
    run.clock.time("write", || result.write(to, output.view(), vectors.flat))?;
    Ok([input, output])
}

/// Collective.
pub(super) fn build(run: &Run, opened: Opened<'_>) -> Result<Built> {
    run.comm.check_memory(opened.bytes, "this operator", "Use more processes on more hosts.")?;
    let points = opened.points(run)?;
    opened.build(run, &Inner { points: points.as_deref() })
}

/// `config` has the operator, if one is given.
pub(super) fn apply(run: Run, flags: Apply, config: Option<Config>) -> Result<u8> {
    let mode = Mode::adjoint_if(flags.outcome.adjoint);
    let (operator, files, report) = match (&flags.inputs[..], config) {
        ([matrix, vectors], None) => {
            let is_plain = flags.added == Added::default() && flags.targets.is_none();
            require!(is_plain, "--targets, --shift and --add-diagonal go with an operator here, in the place of A.h5.");
            let header = run.stored_matrix(matrix)?;
            let files = prepare(&run, vectors, &flags.outcome, [header.size(); 2])?;
            (either!(map run.load(&header)?, matrix => Box::new(matrix) as _), files, header.report)
        }
        ([vectors], Some(config)) => {
            let mut spec = config.operator.unwrap_or_default();
            flags.added.lay_over(&mut spec);
            if let Some(targets) = &flags.targets {
                return at_targets(run, &flags, &spec, [vectors, targets]);
            }
            require!(spec.sketch.is_none(), "a sketch has only the products that it holds. Compress it first.");
            let opened = Opened::new(&run, &spec)?;
            let (files, report) = (prepare(&run, vectors, &flags.outcome, [opened.size; 2])?, described(&opened));
            (build(&run, opened)?, files, report)
        }
        _ => {
            return Err(bad_input!(
                "apply takes a stored matrix and the vectors, or an operator such as --kernel and the vectors alone."
            ));
        }
    };
    let operator: Built = match operator {
        Either::Real(real) if files.0.complex => Either::Complex(Box::new(Complexified(real))),
        other => other,
    };
    either!(operator, operator => {
        let homes = operator.layout().unlabelled();
        let route = Route::new(&homes, operator.layout())?;
        drop(transform(&run, "apply", [&homes; 2], |x, y| route.through(x, y, |x, y| operator.multiply(mode, x, y)), &files)?)
    });
    conclude(run, report, files.1, "")
}

fn described(opened: &Opened<'_>) -> Report {
    Report { size: opened.size, scalar: if opened.complex { c64::NAME } else { f64::NAME }.into(), ..Report::default() }
}

fn at_targets(run: Run, flags: &Apply, spec: &Spec, [vectors, targets]: [&Path; 2]) -> Result<u8> {
    require!(spec.is_kernel(), "--targets needs a kernel, or a sum of kernels.");
    let (mode, mut opened) = (Mode::adjoint_if(flags.outcome.adjoint), Opened::new(&run, spec)?);
    let columns = flags.target_columns.as_deref().map(split_columns).unwrap_or_default();
    let (layout, targets) = run.targets(
        targets,
        Choice { columns, at: flags.targets_at, is_strict: true, may_be_empty: true, ..Choice::default() },
    )?;
    let rows = if flags.outcome.adjoint { [layout.size(), opened.size] } else { [opened.size, layout.size()] };
    let files = prepare(&run, vectors, &flags.outcome, rows)?;
    opened.complex |= files.0.complex;
    either!(opened.kernel(&run, true)?, kernel => {
        let sum = run.clock.time("setup", || kernel.at(&layout, targets.as_ref()))?;
        drop(transform(&run, "apply", sum.layouts(mode), |x, y| sum.multiply(mode, x, y), &files)?)
    });
    conclude(run, described(&opened), files.1, "")
}
