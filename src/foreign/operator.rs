//! How C describes an operator.

#![allow(non_camel_case_types)]

use std::ffi::{c_char, c_int, c_void};

use super::blocks::{block, count, layout};
use super::floats::as_host;
use crate::operator::{AnyOperator, Calling, Kernel, NoProducts};
use crate::prelude::*;

/// MPI's own type.
///
/// cbindgen:ignore
pub type MPI_Comm = RawComm;

/// Scalars are `double`.
pub const HBS_REAL: c_int = 0;
/// Scalars are `double _Complex`.
pub const HBS_COMPLEX: c_int = 1;

/// Nothing is known of A.
pub const HBS_GENERAL: c_int = 0;
/// A equals its conjugate transpose. Only forward products are asked for, and half as many.
pub const HBS_HERMITIAN: c_int = 1;
/// A equals its transpose. Likewise, also if it is complex.
pub const HBS_SYMMETRIC: c_int = 2;

/// Nothing is known of A, and `multiply` has no adjoint. `hbs_solve_operator` and its like then ask for none.
pub const HBS_FORWARD_ONLY: c_int = 3;

/// A product or a solve with A.
pub const HBS_FORWARD: c_int = 0;
/// A product or a solve with the conjugate transpose of A.
pub const HBS_ADJOINT: c_int = 1;

/// Overwrites y with A x (`HBS_FORWARD`) or A* x (`HBS_ADJOINT`). Both are column-major, with this
/// process's rows and `columns` columns. All processes call it together, unless the operator is serial.
/// It returns 0, or any other number for a failure, which may happen on some processes only.
pub type hbs_multiply = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        mode: c_int,
        columns: i64,
        x: *const c_void,
        ldx: i64,
        y: *mut c_void,
        ldy: i64,
    ) -> c_int,
>;

/// Overwrites the column-major `block` with the entries of A in these rows and columns, which are global indices from 0.
/// A process calls it by itself, so it must not communicate. Unless the operator is serial or takes `any_rows`, the
/// rows are among that process's own; the columns are any. It returns 0, or any other number for a failure.
pub type hbs_evaluate = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        row_count: i64,
        rows: *const i64,
        col_count: i64,
        cols: *const i64,
        block: *mut c_void,
        ld: i64,
    ) -> c_int,
>;

/// The caller's operator. Zero it, then set what applies: zero is the default of every field.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct hbs_operator {
    /// The rows on this process; there may be none.
    pub rows: i64,
    /// `HBS_REAL` or `HBS_COMPLEX`.
    pub scalar: c_int,
    /// `HBS_GENERAL`, `HBS_HERMITIAN`, `HBS_SYMMETRIC` or `HBS_FORWARD_ONLY`.
    pub structure: c_int,
    /// The product. Reverse communication and a skeletonization need none.
    pub multiply: hbs_multiply,
    /// Passed to `multiply`, `entries` and `release`.
    pub context: *mut c_void,
    /// The most columns in one call of `multiply`; 0 means 32.
    pub batch: i64,
    /// The global index, from 0, of each row. If null, the rows follow those of the process before.
    pub indices: *const i64,
    /// Coordinates of the rows, by which the unknowns are ordered inside: a column-major block of
    /// `rows` x `dimension`, or with `interleaved` one of `dimension` x `rows`. With the option "per-point", `rows` over
    /// that stands for `rows`. The rows of a border have no point, and do not count.
    pub points: *const f64,
    /// The coordinates of a point; 0 if there are no points. All processes give the same.
    pub dimension: i64,
    /// The leading dimension of `points`; 0 if it has no gaps.
    pub ldp: i64,
    /// Not 0 if each point's coordinates lie together: x, y, z, x, y, z, ...
    pub interleaved: c_int,
    /// Not 0 if every process can multiply whole columns by itself. `multiply` then gets all N rows of some
    /// columns, on each process independently. `rows` still says how the caller's vectors are split.
    pub serial: c_int,
    /// Only for a plugin: called at the end, before MPI_Finalize.
    pub release: Option<unsafe extern "C" fn(context: *mut c_void)>,
    /// If not null, blocks of entries. They save about half of the products, and make a strong factorization a
    /// skeletonization, unless the option "entries" is "no". What needs a sketch does without, and warns of that. The program
    /// uses those of a plugin with `--entries`, or in `skeletonize`.
    pub entries: hbs_evaluate,
    /// Not 0 if every process can evaluate the entries of any rows, which saves messages.
    pub any_rows: i64,
    /// If not null, a scale d for each row: D A D is then compressed, and the result still stands for A. The option
    /// "balance" finds scales instead.
    pub balance: *const f64,
    /// Only for `hbs_factor_from` and `hbs_kernel_create`: if not null, a number for each row, which is added to the diagonal.
    pub diagonal: *const c_void,
    /// If not null, this kernel gives the products and the entries, in the place of `multiply` and `entries`. It must have been
    /// made with the same rows and scalar.
    pub kernel: *const hbs_kernel,
    /// Not 0 if `entries` only looks them up, as in an array. `hbs_solve_operator` counts on cheap entries then, and on products
    /// that take O(N²) time.
    pub stored: i64,
}

/// The matrix of a kernel on a set of points.
pub struct hbs_kernel(pub Either<Kernel<f64>, Kernel<c64>>);

/// The type of the function `hbs_plugin_init` that a plugin exports. It fills in the zeroed `op` and
/// returns 0, or fails with any other number. `arguments` is the text of `--plugin-args`. The communicator
/// is the plugin's own. What `op` points to must live until its `release` is called.
pub type hbs_plugin_entry =
    Option<unsafe extern "C" fn(comm: MPI_Comm, arguments: *const c_char, op: *mut hbs_operator) -> c_int>;

/// From `HBS_FORWARD` or `HBS_ADJOINT`.
pub fn mode(value: c_int) -> Result<Mode> {
    let is_known = value == HBS_FORWARD || value == HBS_ADJOINT;
    require!(is_known, "the mode is {value}; it must be HBS_FORWARD or HBS_ADJOINT.");
    Ok(Mode::adjoint_if(value == HBS_ADJOINT))
}

impl hbs_operator {
    /// Checks the fields that all processes must agree on, and returns the layout and the points. Each of those has `per_point`
    /// unknowns, and the `border` or a kernel's polynomials have none. Collective.
    ///
    /// # Safety
    /// The pointers are as the fields say.
    pub unsafe fn geometry(&self, comm: &Comm, [per_point, border]: [usize; 2]) -> Result<(Layout, Option<Mat<f64>>)> {
        let Self { scalar, structure, batch, dimension, .. } = *self;
        let own = (
            scalar,
            structure,
            batch,
            dimension,
            self.serial != 0,
            [self.entries.is_some(), self.kernel.is_null()],
            self.any_rows != 0,
        );
        require!(
            comm.same(own),
            "the processes differ in the operator's scalar, structure, batch, dimension or serial, or in giving entries or a kernel."
        );
        require!(
            matches!(scalar, HBS_REAL | HBS_COMPLEX),
            "the scalar is {scalar}; it must be HBS_REAL or HBS_COMPLEX."
        );
        let is_known = (HBS_GENERAL..=HBS_FORWARD_ONLY).contains(&structure);
        require!(
            is_known,
            "the structure is {structure}; it must be HBS_GENERAL, HBS_HERMITIAN, HBS_SYMMETRIC or HBS_FORWARD_ONLY."
        );
        count(self.batch, "the batch")?;
        // SAFETY: as the caller promises.
        let layout = unsafe { layout(comm, self.rows, self.indices) }?;
        // SAFETY: as the caller promises.
        let kernel =
            unsafe { self.kernel.as_ref() }.and_then(|own| either!(&own.0, own => Some(own.border()?.indices().len())));
        let inner = layout.size().saturating_sub(kernel.unwrap_or(border));
        let points = || {
            let rows = (0..layout.rows()).filter(|&row| layout.index(row) < inner).count();
            let (rows, axes) = (rows / per_point.max(1), count(self.dimension, "the dimension")?);
            require!(axes > 0 || self.points.is_null(), "points are given, but their dimension is 0.");
            let (height, width) = if self.interleaved == 0 { (rows, axes) } else { (axes, rows) };
            // SAFETY: as the caller promises.
            let points = unsafe {
                let leading = if self.ldp == 0 { height as i64 } else { self.ldp };
                block::<f64>(self.points.cast(), height, width, leading, "points")
            }?;
            Ok((axes > 0).then(|| if self.interleaved == 0 { points } else { points.transpose() }.to_owned()))
        };
        let points = comm.agree(points())?;
        Ok((layout, points))
    }

    /// The scales, if any process gives some. Collective.
    ///
    /// # Safety
    /// As for [`hbs_operator::geometry`].
    pub unsafe fn scales(&self, layout: &Layout) -> Result<Option<Vec<f64>>> {
        let (comm, rows) = (layout.comm(), layout.rows());
        // SAFETY: as the caller promises.
        let read = || comm.agree(unsafe { block::<f64>(self.balance.cast(), rows, 1, rows as i64, "balance") });
        let scales = comm.any(!self.balance.is_null()).then(read).transpose()?;
        Ok(scales.map(|scales| scales.col(0).iter().copied().collect()))
    }

    /// Only its products, in its own layout, for the processes of a matrix. Collective.
    ///
    /// # Safety
    /// As for [`hbs_operator::geometry`] and [`hbs_operator::wrap`].
    pub unsafe fn products(&self, comm: &Comm) -> Result<Either<AnyOperator<'static, f64>, AnyOperator<'static, c64>>> {
        let op = Self { points: std::ptr::null(), dimension: 0, ..*self };
        // SAFETY: as the caller promises.
        unsafe {
            let (layout, _) = op.geometry(comm, [1, 0])?;
            Ok(either!(if op.scalar == HBS_COMPLEX => op.wrap(&layout)?))
        }
    }

    pub(crate) fn symmetry(&self) -> Symmetry {
        Symmetry::new(self.structure == HBS_HERMITIAN, self.structure == HBS_SYMMETRIC, self.scalar == HBS_COMPLEX)
    }

    /// The callback as an operator. Collective.
    ///
    /// # Safety
    /// The callback and its context stay valid while the result lives, and take scalars `T`.
    pub unsafe fn wrap<T: Scalar>(&self, layout: &Layout) -> Result<AnyOperator<'static, T>> {
        let (comm, context) = (layout.comm(), self.context);
        // SAFETY: as the caller promises.
        if let Some(kernel) = unsafe { self.own_kernel(layout) }? {
            return Ok(kernel);
        }
        let (multiply, process) =
            (comm.agree(self.multiply.ok_or_else(|| bad_input!("the operator's multiply is null.")))?, comm.process());
        let call = move |mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>| {
            let (mode, ldx, ldy) = (c_int::from(mode == Mode::Adjoint), x.col_stride() as i64, y.col_stride() as i64);
            // SAFETY: `Function` passes contiguous columns, and the caller vouches for the callback.
            match as_host(|| unsafe {
                multiply(context, mode, x.ncols() as i64, x.as_ptr().cast(), ldx, y.as_ptr_mut().cast(), ldy)
            }) {
                0 => Ok(()),
                status => Err(Error::Operator(format!(
                    "the operator's multiply failed with status {status} on process {process}."
                ))),
            }
        };
        // SAFETY: as the caller promises.
        unsafe { self.with_entries(self.calling().wrap(layout, call)?) }
    }

    /// An operator that gives only the entries. Collective.
    ///
    /// # Safety
    /// As for [`hbs_operator::wrap`].
    pub unsafe fn wrap_entries<T: Scalar>(&self, layout: &Layout) -> Result<AnyOperator<'static, T>> {
        // SAFETY: as the caller promises.
        unsafe { self.own_kernel(layout)?.map_or_else(|| self.with_entries(Box::new(NoProducts(layout.clone()))), Ok) }
    }

    /// Collective.
    unsafe fn own_kernel<T: Scalar>(&self, layout: &Layout) -> Result<Option<AnyOperator<'static, T>>> {
        // SAFETY: as the callers promise.
        let Some(hbs_kernel(any)) = (unsafe { self.kernel.as_ref() }) else { return Ok(None) };
        let kernel =
            any.of_scalar::<T>().ok_or_else(|| bad_input!("the operator has another scalar than its kernel."))?;
        Ok(Some(Box::new(kernel.on(layout)?)))
    }

    /// Whether it gives entries.
    pub fn has_entries(&self) -> bool {
        self.entries.is_some() || !self.kernel.is_null()
    }

    /// Its entries as a function, if it has such.
    ///
    /// # Safety
    /// As for [`hbs_operator::wrap`].
    #[allow(clippy::type_complexity, reason = "a closure has no name")]
    pub unsafe fn evaluation<T: Scalar>(
        &self,
        process: usize,
    ) -> Option<impl Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()> + use<T>> {
        let (evaluate, context) = (self.entries?, self.context);
        Some(move |rows: &[usize], cols: &[usize], block: MatMut<'_, T>| {
            let [rows, cols] = [rows, cols].map(bytemuck::cast_slice::<usize, i64>);
            let (height, width, ld) = (rows.len() as i64, cols.len() as i64, block.col_stride() as i64);
            // SAFETY: a request has contiguous columns, and the caller vouches for the callback.
            match as_host(|| unsafe {
                evaluate(context, height, rows.as_ptr(), width, cols.as_ptr(), block.as_ptr_mut().cast(), ld)
            }) {
                0 => Ok(()),
                status => Err(Error::Operator(format!(
                    "the operator's entries failed with status {status} on process {process}."
                ))),
            }
        })
    }

    unsafe fn with_entries<T: Scalar>(&self, operator: AnyOperator<'static, T>) -> Result<AnyOperator<'static, T>> {
        // SAFETY: as the callers promise.
        match unsafe { self.evaluation(operator.layout().comm().process()) } {
            Some(function) => self.calling().with_entries(operator, function),
            None => Ok(operator),
        }
    }

    /// How its functions are to be called.
    pub fn calling(&self) -> Calling {
        let (hermitian, symmetric) = (self.structure == HBS_HERMITIAN, self.structure == HBS_SYMMETRIC);
        let (serial, any_rows) = (self.serial != 0, self.any_rows != 0);
        Calling { batch: self.batch as usize, serial, any_rows, stored: self.stored != 0, hermitian, symmetric }
    }
}
