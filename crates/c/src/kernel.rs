//! C calls for kernels, and for fast sums between two sets of points.

use std::ffi::{c_char, c_int, c_void};

use hbs::foreign::{HBS_COMPLEX, MPI_Comm, as_host, block, count, hbs_kernel, hbs_operator};
use hbs::operator::{Radial, Summation};
use hbs::{AnyKernel, AnySummation, Operator};

use crate::call::{cleared, free, given, guarded, text};
use crate::matrix::{multiply, on_blocks, own_diagonal};
use crate::prelude::*;

/// Overwrites `values`, which have the operator's scalar, with a function at `count` distances `r`. A process calls it by
/// itself, and only in `hbs_kernel_create` and `hbs_kernel_at`. It returns 0, or any other number for a failure.
pub type hbs_radial =
    Option<unsafe extern "C" fn(context: *mut c_void, count: i64, r: *const f64, values: *mut c_void) -> c_int>;

/// One function of a kernel. Zero it, then set what applies.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct hbs_term {
    /// "exponential", "matern32", "matern52", "matern", "gaussian", "linear", "thin_plate", "cubic", "laplace" or "helmholtz".
    pub name: *const c_char,
    /// Without a name, any function of the distance over the length. It and its context must live as long as the kernel.
    pub function: hbs_radial,
    /// Passed to `function`.
    pub context: *mut c_void,
    /// The length, if it has one for all axes.
    pub length: f64,
    /// If not null, a length for each axis instead.
    pub lengths: *const f64,
    /// The smoothness of "matern".
    pub nu: f64,
    /// That of "helmholtz".
    pub wavenumber: f64,
    /// A factor on the function; 0 means 1.
    pub scale: f64,
    /// If not null, a factor for each of this process's columns, in the operator's scalar.
    pub weights: *const c_void,
}

/// A matrix with a row for each target and a column for each source, which only multiplies.
pub struct hbs_summation(AnySummation);

/// The caller's function with its context.
struct Called(unsafe extern "C" fn(*mut c_void, i64, *const f64, *mut c_void) -> c_int, *mut c_void);

// SAFETY: the library calls it only from the thread that makes the kernel or gives it targets.
unsafe impl Send for Called {}
unsafe impl Sync for Called {}

impl Called {
    fn fill<T: Scalar>(&self, r: &[f64], to: &mut [c64]) -> Result<()> {
        let mut values = vec![T::ZERO; r.len()];
        // SAFETY: the header's contract.
        match as_host(|| unsafe { self.0(self.1, r.len() as i64, r.as_ptr(), values.as_mut_ptr().cast()) }) {
            0 => to.iter_mut().zip(values).for_each(|(to, value)| *to = value.to_c64()),
            status => return Err(Error::Operator(format!("the kernel's function failed with status {status}."))),
        }
        Ok(())
    }
}

impl hbs_term {
    unsafe fn radial(&self, axes: usize, is_complex: bool) -> Result<Radial> {
        let given = |value: f64| (value != 0.0).then_some(value);
        require!(self.length == 0.0 || self.lengths.is_null(), "a term has both length and lengths; keep one.");
        // SAFETY: the header's contract.
        let lengths: Vec<f64> = match self.lengths.is_null() {
            true => given(self.length).into_iter().collect(),
            false => unsafe { block::<f64>(self.lengths.cast(), axes, 1, axes as i64, "lengths") }?
                .col(0)
                .iter()
                .copied()
                .collect(),
        };
        let radial = match self.function {
            Some(function) => {
                require!(self.name.is_null(), "a term has both a name and a function; keep one.");
                let (called, fill) = (
                    Called(function, self.context),
                    if is_complex { Called::fill::<c64> } else { Called::fill::<f64> },
                );
                Radial::function(move |r, values| fill(&called, r, values), is_complex, &lengths)
            }
            // SAFETY: the header's contract.
            None => Radial::named(
                &unsafe { text(self.name, "a term's name") }?.to_string_lossy(),
                &lengths,
                given(self.nu),
                given(self.wavenumber),
            ),
        };
        Ok(radial?.times(given(self.scale).unwrap_or(1.0).into()))
    }
}

/// The rows and the points of an operator. Collective.
unsafe fn sites<'a>(
    comm: &Comm,
    op: *const hbs_operator,
    name: &str,
) -> Result<(&'a hbs_operator, Layout, faer::Mat<f64>)> {
    // SAFETY: the header's contract.
    let op = comm.agree(unsafe { given(op, name) })?;
    let (layout, points) = unsafe { op.geometry(comm, [1, 0]) }?;
    Ok((op, layout, points.ok_or_else(|| bad_input!("{name} needs its points."))?))
}

/// Makes the sum of `count` terms on the points of `op`, with its rows, its scalar and its `diagonal`. All of those are copied.
/// Set it as the `kernel` of `op` to skeletonize it, or to iterate with it. `tolerance` bounds the relative error of a product;
/// 0 asks for the plain sum, and a negative one for the default, 1e-12. With 0 `threads`, a process takes its share of the
/// cores. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_kernel_create(
    comm: MPI_Comm,
    op: *const hbs_operator,
    count: i64,
    terms: *const hbs_term,
    tolerance: f64,
    threads: i64,
    kernel: *mut *mut hbs_kernel,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (place, comm) = (cleared(kernel), threaded(comm, threads)?);
        let (place, (op, layout, points)) = (comm.agree(place)?, sites(&comm, op, "the operator")?);
        let terms = comm.agree(self::count(count, "the number of terms").and_then(|count| {
            Ok(std::slice::from_raw_parts(given(terms, "the list of terms").map(|_| terms)?, count))
        }))?;
        comm.check_same(count, "numbers of terms")?;
        let is_complex = op.scalar == HBS_COMPLEX;
        let vector = |data| {
            if is_complex {
                own_diagonal::<c64>(&comm, data, op.rows)
            } else {
                own_diagonal::<f64>(&comm, data, op.rows)
            }
        };
        let own = |term: &hbs_term| Ok((comm.agree(term.radial(points.ncols(), is_complex))?, vector(term.weights)?));
        let owned = terms.iter().map(own).collect::<Result<Vec<_>>>()?;
        let terms: Vec<_> = owned.iter().map(|(radial, weights)| (radial.clone(), weights.as_deref())).collect();
        let how = (Some(tolerance).filter(|own| own.is_nan() || *own >= 0.0), is_complex);
        let made = AnyKernel::new(&layout, &terms, points.as_ref(), vector(op.diagonal)?.as_deref(), how, None)?;
        require!(
            made.is_complex() == is_complex,
            "the kernel is complex, so the operator's scalar must be HBS_COMPLEX."
        );
        *place = Box::into_raw(Box::new(hbs_kernel(made)));
        Ok(())
    })
}

/// A new kernel whose border is the polynomials up to this degree. Their coefficients are the last unknowns: 1 for the degree 0,
/// and one more for each coordinate for the degree 1. `op` has the rows of the kernel, and those of the border anywhere among
/// them; only its rows and indices are used. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_kernel_with_degree(
    kernel: *const hbs_kernel,
    degree: i64,
    op: *const hbs_operator,
    bordered: *mut *mut hbs_kernel,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (place, kernel) = (cleared(bordered), &given(kernel, "the kernel")?.0);
        let comm = either!(kernel, kernel => kernel.layout().comm());
        let (place, op, degree) =
            (comm.agree(place)?, comm.agree(given(op, "the operator"))?, comm.agree(count(degree, "the degree"))?);
        let layout = hbs::foreign::layout(comm, op.rows, op.indices)?;
        *place = Box::into_raw(Box::new(hbs_kernel(
            either!(map kernel, kernel => kernel.with_degree(degree, 1.0, Some(&layout))?),
        )));
        Ok(())
    })
}

/// Collective.
unsafe fn threaded(comm: MPI_Comm, threads: i64) -> Result<Comm> {
    // SAFETY: the header's contract.
    let comm = unsafe { Comm::from_raw(comm) }?;
    let threads = comm.agree(count(threads, "the number of threads"))?;
    comm.with_threads(threads)
}

/// Like `hbs_apply`, in O(N) time. The first product also builds what the others need. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_kernel_apply(
    kernel: *const hbs_kernel,
    mode: c_int,
    columns: i64,
    x: *const c_void,
    ldx: i64,
    y: *mut c_void,
    ldy: i64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        either!(&given(kernel, "the kernel")?.0, kernel => multiply(kernel, mode, columns, (x, ldx), (y, ldy)))
    })
}

/// The kernel's rows at the points of `targets`, of which only the rows and the points are used. The diagonal is not added. The
/// result stays valid after the kernel is freed. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_kernel_at(
    kernel: *const hbs_kernel,
    targets: *const hbs_operator,
    summation: *mut *mut hbs_summation,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (place, kernel) = (cleared(summation), &given(kernel, "the kernel")?.0);
        let comm = either!(kernel, kernel => kernel.layout().comm());
        let (place, (_, layout, points)) = (comm.agree(place)?, sites(comm, targets, "the operator of the targets")?);
        *place =
            Box::into_raw(Box::new(hbs_summation(either!(map kernel, kernel => kernel.at(&layout, points.as_ref())?))));
        Ok(())
    })
}

/// A fast product from the `entries` of `targets`, which also has their scalar and the rows and points of the targets. Of
/// `sources` only the rows and the points are used. Any process may be asked for any entries, and only during this call.
/// `tolerance` and `threads` are as in `hbs_kernel_create`, but there is no default tolerance. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_summation_create(
    comm: MPI_Comm,
    targets: *const hbs_operator,
    sources: *const hbs_operator,
    tolerance: f64,
    threads: i64,
    summation: *mut *mut hbs_summation,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (place, comm) = (cleared(summation), threaded(comm, threads)?);
        let (place, (op, rows, targets)) = (comm.agree(place)?, sites(&comm, targets, "the operator of the targets")?);
        let (_, cols, sources) = sites(&comm, sources, "the operator of the sources")?;
        *place = Box::into_raw(Box::new(hbs_summation(either!(if op.scalar == HBS_COMPLEX => {
            let entries = op.evaluation(comm.process()).ok_or_else(|| bad_input!("the entries of the targets are null."))?;
            Summation::new(&entries, (&rows, targets.as_ref()), (&cols, sources.as_ref()), tolerance)?
        }))));
        Ok(())
    })
}

/// y = A x, with this process's sources as the rows of x and its targets as those of y; or A* x, the other way round.
/// Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_summation_apply(
    summation: *const hbs_summation,
    mode: c_int,
    columns: i64,
    x: *const c_void,
    ldx: i64,
    y: *mut c_void,
    ldy: i64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        either!(&given(summation, "the summation")?.0, sum => {
            let layouts = sum.layouts(hbs::foreign::mode(mode).unwrap_or(Mode::Forward));
            on_blocks(layouts, (mode, columns), ((x, ldx), (y, ldy)), |mode, x, y| sum.multiply(mode, x, y))
        })
    })
}

/// Like `hbs_matrix_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_kernel_free(kernel: *mut hbs_kernel) {
    // SAFETY: the header's contract.
    unsafe { free(kernel) }
}

/// Like `hbs_matrix_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_summation_free(summation: *mut hbs_summation) {
    // SAFETY: the header's contract.
    unsafe { free(summation) }
}
