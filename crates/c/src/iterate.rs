//! C calls that take the true operator beside a factorization.

use std::ffi::{c_int, c_void};

use hbs::foreign::{as_host, block, block_mut, count, hbs_operator};
use hbs::{AnyFactorization, Extras, Factoring, Iteration, Operator, Probes, Report};

use crate::call::{concluding, conclusion, given, guarded, warn};
use crate::handles::{hbs_factorization, hbs_matrix};
use crate::matrix::{Blocks, factoring, on_blocks};
use crate::options::{hbs_extras, hbs_iteration};
use crate::prelude::*;

/// Like `hbs_factor`, for `hbs_iterate` or another iteration, so `hbs_solve` refuses nothing. A singular matrix is no
/// error: it is factored with a tiny shift more, and gets the warning "singular". Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_precondition(
    matrix: *const hbs_matrix,
    shift_re: f64,
    shift_im: f64,
    factorization: *mut *mut hbs_factorization,
) -> c_int {
    let what = Factoring { is_preconditioner: true, ..c64::new(shift_re, shift_im).into() };
    // SAFETY: the header's contract.
    unsafe { factoring(matrix, factorization, |matrix, _| matrix.factor(what)) }
}

/// Collective.
unsafe fn iterate<S: Scalar>(
    factorization: &AnyFactorization,
    operator: Option<&dyn Operator<S>>,
    (settings, extras): (&Iteration, &hbs_extras),
    (mode, columns): (c_int, i64),
    blocks: Blocks,
) -> Result<Report> {
    let layout = either!(factorization, f => f.layout());
    let (comm, rows) = (layout.comm(), layout.rows());
    // SAFETY: the header's contract. The blocks are copied, since they may overlap the solution.
    let read = |data, columns, leading, name| unsafe {
        let leading = if leading == 0 { rows as i64 } else { leading };
        comm.agree(
            count(columns, "a number of columns").and_then(|columns| block::<S>(data, rows, columns, leading, name)),
        )
        .map(Block::kept)
    };
    // A process without rows need not have a block.
    let (guesses, has_nullspace) =
        comm.reduce((!extras.guess.is_null(), extras.nullity != 0), |a, b| (a.0 || b.0, a.1 || b.1));
    require!(operator.is_some() || has_nullspace, "the operator is null.");
    let guess = guesses.then(|| read(extras.guess, columns, extras.ldg, "the guess")).transpose()?;
    let nullspace =
        has_nullspace.then(|| read(extras.nullspace, extras.nullity, extras.ldn, "the null space")).transpose()?;
    // SAFETY: the header's contract.
    let callback = |step: usize, residual: f64| match extras
        .monitor
        .map_or(0, |monitor| as_host(|| unsafe { monitor(extras.context, step as i64, residual) }))
    {
        0 => Ok(()),
        status => Err(Error::Operator(format!("the monitor ended the iteration with status {status}."))),
    };
    let [guess, nullspace] = [&guess, &nullspace].map(|block| block.as_ref().map(Block::view));
    let mut given = Extras::default();
    (given.guess, given.nullspace, given.callback) = (guess, nullspace, Some(&callback as _));
    // SAFETY: the header's contract.
    unsafe {
        let room = count(extras.capacity, "the capacity");
        let room =
            comm.agree(room.and_then(|room| block_mut(extras.residuals.cast(), room, 1, room as i64, "residuals")))?;
        let report = on_blocks(
            [layout; 2],
            (mode, columns),
            blocks,
            |mode, b, x| either!(factorization, f => f.iterate(operator, mode, (b, x), settings, &given)),
        )?;
        room.col_mut(0).iter_mut().zip(report.residuals.iter().flatten()).for_each(|(to, &residual)| *to = residual);
        Ok(report)
    }
}

/// Like `hbs_solve`, but with the true operator, by GMRES with the factorization as the preconditioner. `op` describes
/// the operator that was compressed; its points are not used. It gets all right-hand sides together, up to its
/// `batch`. The option "add-shift" says whether the factorization's shift is added to it; by default the first product
/// tells, and where it cannot, that is an error unless `x` solves both systems. `b` and `x` have its scalar,
/// which may be complex where the factorization is real. The status is `HBS_NOT_CONVERGED` if the steps ran out or
/// the operator's noise stalled them; `x` is then the best that was found. It is that too if a singular system is
/// inconsistent. With a null space in the `extras`, `op` may be null: the compressed matrix is then the operator. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_iterate(
    factorization: *const hbs_factorization,
    op: *const hbs_operator,
    iteration: *mut hbs_iteration,
    mode: c_int,
    columns: i64,
    b: *const c_void,
    ldb: i64,
    x: *mut c_void,
    ldx: i64,
) -> c_int {
    // SAFETY: the header's contract. All fields of the extras may be zero.
    concluding(|| unsafe {
        let factorization = &given(factorization, "the factorization")?.factorization;
        let comm = either!(factorization, f => f.layout().comm());
        comm.check_usable()?;
        let settings =
            comm.agree(given(iteration, "the iteration").and_then(|own| Iteration::from_settings(&own.settings()?)))?;
        require!(comm.same(op.is_null()), "the operator is null.");
        let extras = (*iteration).extras.as_ref().copied().unwrap_or(std::mem::zeroed());
        let (how, shape, blocks) = ((&settings, &extras), (mode, columns), ((b, ldb), (x, ldx)));
        let report = match op.as_ref().map(|op| op.products(comm)).transpose()? {
            Some(operator) => {
                either!(operator, operator => iterate(factorization, Some(&operator), how, shape, blocks))
            }
            None if factorization.is_complex() => iterate::<c64>(factorization, None, how, shape, blocks),
            None => iterate::<f64>(factorization, None, how, shape, blocks),
        }?;
        (*iteration).iterations = report.iterations.unwrap_or(0) as i64;
        (*iteration).true_residual = report.true_residual.or(report.solve_residual).unwrap_or(0.0);
        (*iteration).shift_added = (report.shift_added == Some(true)).into();
        Ok(conclusion(&report))
    })
}

/// The trace of the inverse times B is `trace[0]` + i `trace[1]`. B is `matrix`, or if that is null, `op`. For two HBS
/// matrices it is as accurate as they are, and `standard_error` is 0. Otherwise it is estimated from so many `probes`, or
/// with 0 from 64, which `seed` determines. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_trace_solve(
    factorization: *const hbs_factorization,
    matrix: *const hbs_matrix,
    op: *const hbs_operator,
    probes: i64,
    seed: u64,
    trace: *mut f64,
    standard_error: *mut f64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let factorization = &given(factorization, "the factorization")?.factorization;
        let comm = either!(factorization, f => f.layout().comm());
        comm.check_usable()?;
        let check = || {
            require!(!trace.is_null() && !standard_error.is_null(), "a place for the trace or its error is null.");
            let mut wanted = Probes::default();
            wanted.count = if probes == 0 { wanted.count } else { count(probes, "the number of probes")? };
            wanted.seed = seed;
            Ok(wanted)
        };
        let probes = comm.agree(check())?;
        comm.check_same([matrix.is_null(), op.is_null()], "kinds of B, a matrix or an operator")?;
        let found = match (matrix.as_ref(), op.as_ref()) {
            (Some(b), None) => factorization.trace_solve(&b.matrix, &probes),
            (None, Some(op)) => {
                factorization.estimate_trace(either!(map op.products(comm)?.as_ref(), b => &**b), &probes)
            }
            _ => Err(bad_input!("give B as a matrix or as an operator, and null for the other.")),
        }?;
        warn(&found.warnings);
        trace.cast::<[f64; 2]>().write([found.value.re, found.value.im]);
        standard_error.write(found.standard_error);
        Ok(())
    })
}
