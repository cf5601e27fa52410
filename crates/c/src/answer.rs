//! The C calls that choose their method themselves.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int, c_void};

use hbs::foreign::{HBS_COMPLEX, HBS_FORWARD, MPI_Comm, hbs_operator};
use hbs::operator::AnyOperator;
use hbs::{Options, Report};

use crate::call::{c_string, cleared, concluding, conclusion, guarded};
use crate::compress::Described;
use crate::handles::{deliver_factorization, hbs_factorization, report_number};
use crate::matrix::on_blocks;
use crate::options::{hbs_options, prepare};
use crate::prelude::*;

thread_local! {
    /// The report of the last of these calls, and its route.
    static ANSWER: RefCell<[CString; 2]> = RefCell::default();
}

type System = (Either<AnyOperator<'static, f64>, AnyOperator<'static, c64>>, Options);

/// The operator with whichever of products and entries it has, and the options. Collective.
unsafe fn system(comm: MPI_Comm, (op, options): Described) -> Result<System> {
    ANSWER.take();
    // SAFETY: the header's contract. All fields of the options may be zero.
    unsafe {
        let usual: hbs_options = std::mem::zeroed();
        let options = if options.is_null() { &raw const usual } else { options };
        let (op, layout, mut options) = prepare(comm, (op, options), |settings| Ok(Options::for_answer(settings)))?;
        let op = hbs_operator { entries: op.entries.filter(|_| options.offers_entries || options.entries), ..*op };
        (options.keeps_best, options.entries) = (true, false);
        let multiplies = layout.comm().any(op.multiply.is_some());
        let operator = either!(if op.scalar == HBS_COMPLEX => if multiplies { op.wrap(&layout)? } else { op.wrap_entries(&layout)? });
        Ok((operator, options))
    }
}

fn remember(report: &Report) -> Option<String> {
    ANSWER.set([c_string(&report.to_json()), c_string(report.route.as_deref().unwrap_or_default())]);
    conclusion(report)
}

/// Solves A x = b by the cheapest way, so that the error of each column of x is at most `tolerance` times its norm; by default
/// 1e-8. It uses whichever the operator has of `multiply`, `entries`, `kernel` and `points`. `options` may be null; "border" is
/// among them. The blocks are column-major, with the operator's rows and scalar, and may be the same. The status is
/// `HBS_NOT_CONVERGED` if the tolerance is missed, and x is then the best that was found. Where only rounding prevents it, there is
/// a warning instead. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_solve_operator(
    comm: MPI_Comm,
    op: *const hbs_operator,
    options: *const hbs_options,
    columns: i64,
    b: *const c_void,
    ldb: i64,
    x: *mut c_void,
    ldx: i64,
) -> c_int {
    unsafe fn solve<T: Scalar>(
        operator: &AnyOperator<'_, T>,
        options: &Options,
        columns: i64,
        blocks: crate::matrix::Blocks,
    ) -> Result<Report> {
        // SAFETY: the header's contract.
        unsafe {
            on_blocks::<T, _>([operator.layout(); 2], (HBS_FORWARD, columns), blocks, |_, b, x| {
                hbs::solve(&**operator, b, x, options)
            })
        }
    }
    // SAFETY: the header's contract.
    concluding(|| unsafe {
        let (operator, options) = system(comm, (op, options))?;
        either!(&operator, operator => solve(operator, &options, columns, ((b, ldb), (x, ldx))))
            .map(|report| remember(&report))
    })
}

unsafe fn factoring(
    comm: MPI_Comm,
    described: Described,
    is_preconditioner: bool,
    place: *mut *mut hbs_factorization,
) -> c_int {
    // SAFETY: the header's contract.
    concluding(|| unsafe {
        let (place, (operator, options)) = (cleared(place), system(comm, described)?);
        let place = either!(&operator, operator => operator.layout().comm().agree(place))?;
        let factorization = either!(map operator, operator => match is_preconditioner {
            true => hbs::precondition(&*operator, &options)?,
            false => hbs::factor(&*operator, &options)?,
        });
        let report = either!(&factorization, own => own.report());
        deliver_factorization(factorization, place);
        Ok(remember(&report))
    })
}

/// Likewise factors the operator, so that every `hbs_solve` is within the tolerance; by default 1e-6. With `HBS_NOT_CONVERGED` the
/// best factorization is returned all the same. From products alone, a surface is refused. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_factor_operator(
    comm: MPI_Comm,
    op: *const hbs_operator,
    options: *const hbs_options,
    factorization: *mut *mut hbs_factorization,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { factoring(comm, (op, options), false, factorization) }
}

/// Likewise the cheapest factorization with which an iteration takes only a few steps. It is as `hbs_precondition` gives them.
/// Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_precondition_operator(
    comm: MPI_Comm,
    op: *const hbs_operator,
    options: *const hbs_options,
    factorization: *mut *mut hbs_factorization,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { factoring(comm, (op, options), true, factorization) }
}

/// The report of the last of those three calls on this thread, as JSON; empty if that has failed. It lives until the next.
#[unsafe(no_mangle)]
pub extern "C" fn hbs_answer_report() -> *const c_char {
    ANSWER.with_borrow(|[report, _]| report.as_ptr())
}

/// Likewise what it chose, in a few words.
#[unsafe(no_mangle)]
pub extern "C" fn hbs_answer_route() -> *const c_char {
    ANSWER.with_borrow(|[_, route]| route.as_ptr())
}

/// Like `hbs_report_number`, of that report: "solution_error", for one.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_answer_number(key: *const c_char, value: *mut f64) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| ANSWER.with_borrow(|[report, _]| unsafe { report_number(report, key, value) }))
}
