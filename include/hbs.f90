!> The Fortran interface of hbs: the calls of hbs.h, which documents them.
!>
!> A communicator is the integer of `use mpi`, or `comm%MPI_VAL` with `mpi_f08`, of either kind. Counts are
!> integer(c_int64_t), indices count from 0, and handles are type(c_ptr). The names hbs_c_* are internal.
module hbs
  use, intrinsic :: iso_c_binding
  implicit none
  private :: c_string, from_c, to_int, to_comm, or_zero, with_path

  integer(c_int), parameter :: HBS_OK = 0, HBS_FAILED = 1, HBS_BAD_INPUT = 2, HBS_NOT_CONVERGED = 3
  integer(c_int), parameter :: HBS_REAL = 0, HBS_COMPLEX = 1
  integer(c_int), parameter :: HBS_GENERAL = 0, HBS_HERMITIAN = 1, HBS_SYMMETRIC = 2, HBS_FORWARD_ONLY = 3
  integer(c_int), parameter :: HBS_FORWARD = 0, HBS_ADJOINT = 1

  type, bind(c) :: hbs_operator
    integer(c_int64_t) :: rows = 0
    integer(c_int) :: scalar = HBS_REAL, structure = HBS_GENERAL
    type(c_funptr) :: multiply = c_null_funptr
    type(c_ptr) :: context = c_null_ptr
    integer(c_int64_t) :: batch = 0
    type(c_ptr) :: indices = c_null_ptr, points = c_null_ptr
    integer(c_int64_t) :: dimension = 0, ldp = 0
    integer(c_int) :: interleaved = 0, serial = 0
    type(c_funptr) :: release = c_null_funptr, entries = c_null_funptr
    integer(c_int64_t) :: any_rows = 0
    type(c_ptr) :: balance = c_null_ptr, diagonal = c_null_ptr, kernel = c_null_ptr
    integer(c_int64_t) :: stored = 0
  end type

  type, bind(c) :: hbs_term
    !> c_loc of a string that ends with c_null_char.
    type(c_ptr) :: name = c_null_ptr
    type(c_funptr) :: function = c_null_funptr
    type(c_ptr) :: context = c_null_ptr
    real(c_double) :: length = 0
    type(c_ptr) :: lengths = c_null_ptr
    real(c_double) :: nu = 0, wavenumber = 0, scale = 0
    type(c_ptr) :: weights = c_null_ptr
  end type

  type, bind(c) :: hbs_options
    real(c_double) :: tolerance = 0
    integer(c_int64_t) :: rank = 0
    !> A C string. The argument keep_sketch of hbs_compress and hbs_session_begin takes a Fortran one.
    type(c_ptr) :: keep_sketch = c_null_ptr
    integer(c_int64_t) :: progress = 0, strong = 0, threads = 0
    character(kind=c_char) :: named(4608) = c_null_char
  end type

  type, bind(c) :: hbs_iteration
    real(c_double) :: rtol = 0
    integer(c_int64_t) :: iterations = 0
    real(c_double) :: true_residual = 0
    integer(c_int64_t) :: shift_added = 0
    !> c_loc of a variable of type hbs_extras.
    type(c_ptr) :: extras = c_null_ptr
    character(kind=c_char) :: named(256) = c_null_char
  end type

  type, bind(c) :: hbs_extras
    type(c_ptr) :: guess = c_null_ptr
    integer(c_int64_t) :: ldg = 0
    type(c_ptr) :: nullspace = c_null_ptr
    integer(c_int64_t) :: nullity = 0, ldn = 0
    type(c_funptr) :: monitor = c_null_funptr
    type(c_ptr) :: context = c_null_ptr, residuals = c_null_ptr
    integer(c_int64_t) :: capacity = 0
  end type

  type, bind(c) :: hbs_sketch
    integer(c_int64_t) :: columns = 0, ld = 0
    type(c_ptr) :: omega = c_null_ptr, y = c_null_ptr, psi = c_null_ptr, z = c_null_ptr
  end type

  interface
    integer(c_intptr_t) function hbs_communicator(handle) bind(c)
      import
      integer(c_int), value :: handle
    end function

    integer(c_int) function hbs_c_compress(comm, op, options, handle) bind(c, name="hbs_compress")
      import
      integer(c_intptr_t), value :: comm
      type(hbs_operator), intent(in) :: op
      type(hbs_options), intent(in) :: options
      type(c_ptr), intent(out) :: handle
    end function

    integer(c_int) function hbs_c_solve_operator(comm, op, options, columns, b, ldb, x, ldx) &
        bind(c, name="hbs_solve_operator")
      import
      integer(c_intptr_t), value :: comm
      type(hbs_operator), intent(in) :: op
      type(hbs_options), intent(in) :: options
      integer(c_int64_t), value :: columns, ldb, ldx
      type(*), intent(in) :: b(*)
      type(*), intent(inout) :: x(*)
    end function

    integer(c_int) function hbs_c_factor_operator(comm, op, options, handle) bind(c, name="hbs_factor_operator")
      import
      integer(c_intptr_t), value :: comm
      type(hbs_operator), intent(in) :: op
      type(hbs_options), intent(in) :: options
      type(c_ptr), intent(out) :: handle
    end function

    integer(c_int) function hbs_c_precondition_operator(comm, op, options, handle) bind(c, name="hbs_precondition_operator")
      import
      integer(c_intptr_t), value :: comm
      type(hbs_operator), intent(in) :: op
      type(hbs_options), intent(in) :: options
      type(c_ptr), intent(out) :: handle
    end function

    type(c_ptr) function hbs_c_answer_report() bind(c, name="hbs_answer_report")
      import
    end function

    type(c_ptr) function hbs_c_answer_route() bind(c, name="hbs_answer_route")
      import
    end function

    integer(c_int) function hbs_c_answer_number(key, value) bind(c, name="hbs_answer_number")
      import
      character(kind=c_char), intent(in) :: key(*)
      real(c_double), intent(out) :: value
    end function

    integer(c_int) function hbs_factorization_root(factorization, root) bind(c)
      import
      type(c_ptr), value :: factorization
      type(c_ptr), intent(out) :: root
    end function

    integer(c_int) function hbs_kernel_with_degree(kernel, degree, op, bordered) bind(c)
      import
      type(c_ptr), value :: kernel
      integer(c_int64_t), value :: degree
      type(hbs_operator), intent(in) :: op
      type(c_ptr), intent(out) :: bordered
    end function

    integer(c_int) function hbs_c_skeletonize(comm, op, options, matrix) bind(c, name="hbs_skeletonize")
      import
      integer(c_intptr_t), value :: comm
      type(hbs_operator), intent(in) :: op
      type(hbs_options), intent(in) :: options
      type(c_ptr), intent(out) :: matrix
    end function

    integer(c_int) function hbs_c_skeletonize_kernel(comm, name, parameter, weights, diagonal, op, options, matrix) &
        bind(c, name="hbs_skeletonize_kernel")
      import
      integer(c_intptr_t), value :: comm
      character(kind=c_char), intent(in) :: name(*)
      real(c_double), value :: parameter
      type(*), intent(in), optional :: weights(*), diagonal(*)
      type(hbs_operator), intent(in) :: op
      type(hbs_options), intent(in) :: options
      type(c_ptr), intent(out) :: matrix
    end function

    integer(c_int) function hbs_c_kernel_create(comm, op, count, terms, tolerance, threads, kernel) &
        bind(c, name="hbs_kernel_create")
      import
      integer(c_intptr_t), value :: comm
      type(hbs_operator), intent(in) :: op
      integer(c_int64_t), value :: count, threads
      type(hbs_term), intent(in) :: terms(*)
      real(c_double), value :: tolerance
      type(c_ptr), intent(out) :: kernel
    end function

    integer(c_int) function hbs_kernel_apply(kernel, mode, columns, x, ldx, y, ldy) bind(c)
      import
      type(c_ptr), value :: kernel
      integer(c_int), value :: mode
      integer(c_int64_t), value :: columns, ldx, ldy
      type(*), intent(in) :: x(*)
      type(*), intent(inout) :: y(*)
    end function

    integer(c_int) function hbs_kernel_at(kernel, targets, summation) bind(c)
      import
      type(c_ptr), value :: kernel
      type(hbs_operator), intent(in) :: targets
      type(c_ptr), intent(out) :: summation
    end function

    integer(c_int) function hbs_c_summation_create(comm, targets, sources, tolerance, threads, summation) &
        bind(c, name="hbs_summation_create")
      import
      integer(c_intptr_t), value :: comm
      type(hbs_operator), intent(in) :: targets, sources
      real(c_double), value :: tolerance
      integer(c_int64_t), value :: threads
      type(c_ptr), intent(out) :: summation
    end function

    integer(c_int) function hbs_summation_apply(summation, mode, columns, x, ldx, y, ldy) bind(c)
      import
      type(c_ptr), value :: summation
      integer(c_int), value :: mode
      integer(c_int64_t), value :: columns, ldx, ldy
      type(*), intent(in) :: x(*)
      type(*), intent(inout) :: y(*)
    end function

    subroutine hbs_kernel_free(kernel) bind(c)
      import
      type(c_ptr), value :: kernel
    end subroutine

    subroutine hbs_summation_free(summation) bind(c)
      import
      type(c_ptr), value :: summation
    end subroutine

    integer(c_int) function hbs_factor_from(matrix, op, shift_re, shift_im, factorization) bind(c)
      import
      type(c_ptr), value :: matrix
      type(hbs_operator), intent(in) :: op
      real(c_double), value :: shift_re, shift_im
      type(c_ptr), intent(out) :: factorization
    end function

    integer(c_int) function hbs_c_session_begin(comm, op, options, handle) bind(c, name="hbs_session_begin")
      import
      integer(c_intptr_t), value :: comm
      type(hbs_operator), intent(in) :: op
      type(hbs_options), intent(in) :: options
      type(c_ptr), intent(out) :: handle
    end function

    integer(c_int) function hbs_c_compress_sketch(comm, sketch, op, options, handle) bind(c, name="hbs_compress_sketch")
      import
      integer(c_intptr_t), value :: comm
      type(hbs_sketch), intent(in) :: sketch
      type(hbs_operator), intent(in) :: op
      type(hbs_options), intent(in) :: options
      type(c_ptr), intent(out) :: handle
    end function

    integer(c_int) function hbs_c_compress_sketch_file(comm, path, op, options, handle) &
        bind(c, name="hbs_compress_sketch_file")
      import
      integer(c_intptr_t), value :: comm
      character(kind=c_char), intent(in) :: path(*)
      type(hbs_operator), intent(in) :: op
      type(hbs_options), intent(in) :: options
      type(c_ptr), intent(out) :: handle
    end function

    integer(c_int) function hbs_entries(matrix, row_count, rows, col_count, cols, entries, ld) bind(c)
      import
      type(c_ptr), value :: matrix
      integer(c_int64_t), value :: row_count, col_count, ld
      integer(c_int64_t), intent(in) :: rows(*), cols(*)
      type(*), intent(inout) :: entries(*)
    end function

    integer(c_int) function hbs_warnings() bind(c)
      import
    end function

    type(c_ptr) function hbs_c_warning(index) bind(c, name="hbs_warning")
      import
      integer(c_int), value :: index
    end function

    type(c_ptr) function hbs_c_warning_kind(index) bind(c, name="hbs_warning_kind")
      import
      integer(c_int), value :: index
    end function

    type(c_ptr) function hbs_c_message() bind(c, name="hbs_message")
      import
    end function

    integer(c_int) function hbs_apply(handle, mode, columns, x, ldx, y, ldy) bind(c)
      import
      type(c_ptr), value :: handle
      integer(c_int), value :: mode
      integer(c_int64_t), value :: columns, ldx, ldy
      type(*), intent(in) :: x(*)
      type(*), intent(inout) :: y(*)
    end function

    integer(c_int) function hbs_solve(handle, mode, columns, x, ldx, y, ldy) bind(c)
      import
      type(c_ptr), value :: handle
      integer(c_int), value :: mode
      integer(c_int64_t), value :: columns, ldx, ldy
      type(*), intent(in) :: x(*)
      type(*), intent(inout) :: y(*)
    end function

    integer(c_int) function hbs_iterate(factorization, op, iteration, mode, columns, b, ldb, x, ldx) bind(c)
      import
      type(c_ptr), value :: factorization
      type(hbs_operator), intent(in), optional :: op
      type(hbs_iteration), intent(inout) :: iteration
      integer(c_int), value :: mode
      integer(c_int64_t), value :: columns, ldb, ldx
      type(*), intent(in) :: b(*)
      type(*), intent(inout) :: x(*)
    end function

    integer(c_int) function hbs_c_save(handle, path) bind(c, name="hbs_save")
      import
      type(c_ptr), value :: handle
      character(kind=c_char), intent(in) :: path(*)
    end function

    integer(c_int) function hbs_c_save_factorization(handle, path) bind(c, name="hbs_save_factorization")
      import
      type(c_ptr), value :: handle
      character(kind=c_char), intent(in) :: path(*)
    end function

    integer(c_int) function hbs_c_load(comm, path, op, handle) bind(c, name="hbs_load")
      import
      integer(c_intptr_t), value :: comm
      character(kind=c_char), intent(in) :: path(*)
      type(hbs_operator), intent(in) :: op
      type(c_ptr), intent(out) :: handle
    end function

    integer(c_int) function hbs_c_load_factorization(comm, path, op, handle) &
        bind(c, name="hbs_load_factorization")
      import
      integer(c_intptr_t), value :: comm
      character(kind=c_char), intent(in) :: path(*)
      type(hbs_operator), intent(in) :: op
      type(c_ptr), intent(out) :: handle
    end function

    subroutine hbs_matrix_free(handle) bind(c)
      import
      type(c_ptr), value :: handle
    end subroutine

    subroutine hbs_factorization_free(handle) bind(c)
      import
      type(c_ptr), value :: handle
    end subroutine

    subroutine hbs_session_free(handle) bind(c)
      import
      type(c_ptr), value :: handle
    end subroutine

    integer(c_int) function hbs_factor(matrix, shift_re, shift_im, factorization) bind(c)
      import
      type(c_ptr), value :: matrix
      real(c_double), value :: shift_re, shift_im
      type(c_ptr), intent(out) :: factorization
    end function

    integer(c_int) function hbs_precondition(matrix, shift_re, shift_im, factorization) bind(c)
      import
      type(c_ptr), value :: matrix
      real(c_double), value :: shift_re, shift_im
      type(c_ptr), intent(out) :: factorization
    end function

    integer(c_int) function hbs_trace_solve(factorization, matrix, op, probes, seed, trace, standard_error) bind(c)
      import
      type(c_ptr), value :: factorization, matrix
      type(hbs_operator), intent(in), optional :: op
      integer(c_int64_t), value :: probes, seed
      complex(c_double_complex), intent(out) :: trace
      real(c_double), intent(out) :: standard_error
    end function

    integer(c_int) function hbs_truncate(matrix, tolerance, truncated) bind(c)
      import
      type(c_ptr), value :: matrix
      real(c_double), value :: tolerance
      type(c_ptr), intent(out) :: truncated
    end function

    integer(c_int) function hbs_determinant(factorization, log_abs, sign) bind(c)
      import
      type(c_ptr), value :: factorization
      real(c_double), intent(out) :: log_abs
      complex(c_double_complex), intent(out) :: sign
    end function

    integer(c_int) function hbs_condition(factorization, condition) bind(c)
      import
      type(c_ptr), value :: factorization
      real(c_double), intent(out) :: condition
    end function

    integer(c_int) function hbs_diagonal(matrix, diagonal) bind(c)
      import
      type(c_ptr), value :: matrix
      type(*), intent(inout) :: diagonal(*)
    end function

    integer(c_int) function hbs_trace(matrix, trace) bind(c)
      import
      type(c_ptr), value :: matrix
      complex(c_double_complex), intent(out) :: trace
    end function

    integer(c_int) function hbs_invert(factorization, tolerance, inverse) bind(c)
      import
      type(c_ptr), value :: factorization
      real(c_double), value :: tolerance
      type(c_ptr), intent(out) :: inverse
    end function

    integer(c_int) function hbs_cholesky(matrix, shift, diagonal, root) bind(c)
      import
      type(c_ptr), value :: matrix
      real(c_double), value :: shift
      real(c_double), intent(in), optional :: diagonal(*)
      type(c_ptr), intent(out) :: root
    end function

    integer(c_int) function hbs_root_inverse(root, inverse) bind(c)
      import
      type(c_ptr), value :: root
      type(c_ptr), intent(out) :: inverse
    end function

    integer(c_int) function hbs_root_apply(root, mode, columns, x, ldx, y, ldy) bind(c)
      import
      type(c_ptr), value :: root
      integer(c_int), value :: mode
      integer(c_int64_t), value :: columns, ldx, ldy
      type(*), intent(in) :: x(*)
      type(*), intent(inout) :: y(*)
    end function

    integer(c_int) function hbs_sample(root, seed, columns, x, ldx) bind(c)
      import
      type(c_ptr), value :: root
      integer(c_int64_t), value :: seed, columns, ldx
      type(*), intent(inout) :: x(*)
    end function

    subroutine hbs_root_free(root) bind(c)
      import
      type(c_ptr), value :: root
    end subroutine

    integer(c_int) function hbs_c_function(matrix, name, scale, shift, tolerance, handle) bind(c, name="hbs_function")
      import
      type(c_ptr), value :: matrix
      character(kind=c_char), intent(in) :: name(*)
      real(c_double), value :: scale, shift, tolerance
      type(c_ptr), intent(out) :: handle
    end function

    integer(c_int) function hbs_count_below(matrix, value, number) bind(c)
      import
      type(c_ptr), value :: matrix
      real(c_double), value :: value
      integer(c_int64_t), intent(out) :: number
    end function

    integer(c_int) function hbs_eigenpairs(matrix, near, number, values, vectors, ld) bind(c)
      import
      type(c_ptr), value :: matrix
      real(c_double), value :: near
      integer(c_int64_t), value :: number, ld
      real(c_double), intent(out) :: values(*)
      type(*), intent(inout), optional :: vectors(*)
    end function

    integer(c_int) function hbs_session_request(session, capacity, columns, omega, ldo, psi, ldp) bind(c)
      import
      type(c_ptr), value :: session
      integer(c_int64_t), value :: capacity, ldo, ldp
      integer(c_int64_t), intent(out) :: columns
      type(*), intent(inout) :: omega(*), psi(*)
    end function

    integer(c_int) function hbs_session_supply(session, y, ldy, z, ldz) bind(c)
      import
      type(c_ptr), value :: session
      type(*), intent(in) :: y(*), z(*)
      integer(c_int64_t), value :: ldy, ldz
    end function

    integer(c_int) function hbs_session_finish(session, matrix) bind(c)
      import
      type(c_ptr), value :: session
      type(c_ptr), intent(out) :: matrix
    end function

    integer(c_int) function hbs_c_inspect(path, size, scalar) bind(c, name="hbs_inspect")
      import
      character(kind=c_char), intent(in) :: path(*)
      integer(c_int64_t), intent(out) :: size
      integer(c_int), intent(out) :: scalar
    end function

    integer(c_int) function hbs_c_read_points(path, at, count, dimension, points, capacity) bind(c, name="hbs_read_points")
      import
      character(kind=c_char), intent(in) :: path(*), at(*)
      integer(c_int64_t), intent(out) :: count, dimension
      real(c_double), intent(inout) :: points(*)
      integer(c_int64_t), value :: capacity
    end function

    integer(c_int) function hbs_c_report_number(matrix, key, value) bind(c, name="hbs_report_number")
      import
      type(c_ptr), value :: matrix
      character(kind=c_char), intent(in) :: key(*)
      real(c_double), intent(out) :: value
    end function

    type(c_ptr) function hbs_c_report(matrix) bind(c, name="hbs_report")
      import
      type(c_ptr), value :: matrix
    end function

    type(c_ptr) function hbs_c_factorization_report(factorization) bind(c, name="hbs_factorization_report")
      import
      type(c_ptr), value :: factorization
    end function

    type(c_ptr) function hbs_c_version() bind(c, name="hbs_version")
      import
    end function

    integer(c_int) function hbs_c_set_option(options, name, value) bind(c, name="hbs_set_option")
      import
      type(hbs_options), intent(inout) :: options
      character(kind=c_char), intent(in) :: name(*), value(*)
    end function

    integer(c_int) function hbs_c_set_iteration_option(iteration, name, value) bind(c, name="hbs_set_iteration_option")
      import
      type(hbs_iteration), intent(inout) :: iteration
      character(kind=c_char), intent(in) :: name(*), value(*)
    end function
  end interface

contains

  pure function c_string(text)
    character(*), intent(in) :: text
    character(len_trim(text) + 1, kind=c_char) :: c_string
    c_string = trim(text)//c_null_char
  end function

  !> From an integer of either kind, so that -fdefault-integer-8 makes no difference.
  integer(c_int) function to_int(number)
    class(*), intent(in) :: number
    select type (number)
    type is (integer(c_int))
      to_int = number
    type is (integer(c_int64_t))
      to_int = int(number, c_int)
    class default
      error stop "hbs: a communicator or an index must be an integer; with mpi_f08, pass comm%MPI_VAL"
    end select
  end function

  integer(c_intptr_t) function to_comm(comm)
    class(*), intent(in) :: comm
    to_comm = hbs_communicator(to_int(comm))
  end function

  !> A C string, which may be null.
  function from_c(pointer) result(text)
    type(c_ptr), intent(in) :: pointer
    character(:), allocatable :: text
    character(kind=c_char), pointer :: letters(:)
    interface
      integer(c_size_t) function strlen(text) bind(c)
        import
        type(c_ptr), value :: text
      end function
    end interface
    text = ""
    if (.not. c_associated(pointer)) return
    call c_f_pointer(pointer, letters, [strlen(pointer)])
    text = repeat(" ", size(letters))
    if (size(letters) > 0) text = transfer(letters, text)
  end function

  !> The message of the last call; empty after a success.
  function hbs_message() result(message)
    character(:), allocatable :: message
    message = from_c(hbs_c_message())
  end function

  !> One of the last call's hbs_warnings(), counted from 0.
  function hbs_warning(index) result(message)
    class(*), intent(in) :: index
    character(:), allocatable :: message
    message = from_c(hbs_c_warning(to_int(index)))
  end function

  function hbs_warning_kind(index) result(name)
    class(*), intent(in) :: index
    character(:), allocatable :: name
    name = from_c(hbs_c_warning_kind(to_int(index)))
  end function

  function hbs_version() result(version)
    character(:), allocatable :: version
    version = from_c(hbs_c_version())
  end function

  !> The report as JSON.
  function hbs_report(matrix) result(json)
    type(c_ptr), intent(in) :: matrix
    character(:), allocatable :: json
    json = from_c(hbs_c_report(matrix))
  end function

  function hbs_factorization_report(factorization) result(json)
    type(c_ptr), intent(in) :: factorization
    character(:), allocatable :: json
    json = from_c(hbs_c_factorization_report(factorization))
  end function

  integer(c_int) function hbs_set_option(options, name, value)
    type(hbs_options), intent(inout) :: options
    character(*), intent(in) :: name, value
    hbs_set_option = hbs_c_set_option(options, c_string(name), c_string(value))
  end function

  integer(c_int) function hbs_set_iteration_option(iteration, name, value)
    type(hbs_iteration), intent(inout) :: iteration
    character(*), intent(in) :: name, value
    hbs_set_iteration_option = hbs_c_set_iteration_option(iteration, c_string(name), c_string(value))
  end function

  !> Makes one of the two calls that begin a compression, with the path in the options.
  integer(c_int) function with_path(begin, comm, op, options, handle, keep_sketch)
    procedure(hbs_c_compress) :: begin
    class(*), intent(in) :: comm
    type(hbs_operator), intent(in) :: op
    type(hbs_options), value :: options
    type(c_ptr), intent(out) :: handle
    character(*), intent(in), optional :: keep_sketch
    character(:, kind=c_char), allocatable, target :: path
    if (present(keep_sketch)) then
      path = c_string(keep_sketch)
      options%keep_sketch = c_loc(path)
    end if
    with_path = begin(to_comm(comm), op, options, handle)
  end function

  integer(c_int) function hbs_compress(comm, op, options, handle, keep_sketch)
    class(*), intent(in) :: comm
    type(hbs_operator), intent(in) :: op
    type(hbs_options), intent(in) :: options
    type(c_ptr), intent(out) :: handle
    character(*), intent(in), optional :: keep_sketch
    hbs_compress = with_path(hbs_c_compress, comm, op, options, handle, keep_sketch)
  end function

  integer(c_int) function hbs_solve_operator(comm, op, options, columns, b, ldb, x, ldx)
    class(*), intent(in) :: comm
    type(hbs_operator), intent(in) :: op
    type(hbs_options), intent(in) :: options
    integer(c_int64_t), intent(in) :: columns, ldb, ldx
    type(*), intent(in) :: b(*)
    type(*), intent(inout) :: x(*)
    hbs_solve_operator = hbs_c_solve_operator(to_comm(comm), op, options, columns, b, ldb, x, ldx)
  end function

  integer(c_int) function hbs_factor_operator(comm, op, options, factorization)
    class(*), intent(in) :: comm
    type(hbs_operator), intent(in) :: op
    type(hbs_options), intent(in) :: options
    type(c_ptr), intent(out) :: factorization
    hbs_factor_operator = hbs_c_factor_operator(to_comm(comm), op, options, factorization)
  end function

  integer(c_int) function hbs_precondition_operator(comm, op, options, factorization)
    class(*), intent(in) :: comm
    type(hbs_operator), intent(in) :: op
    type(hbs_options), intent(in) :: options
    type(c_ptr), intent(out) :: factorization
    hbs_precondition_operator = hbs_c_precondition_operator(to_comm(comm), op, options, factorization)
  end function

  function hbs_answer_report() result(text)
    character(:), allocatable :: text
    text = from_c(hbs_c_answer_report())
  end function

  function hbs_answer_route() result(text)
    character(:), allocatable :: text
    text = from_c(hbs_c_answer_route())
  end function

  integer(c_int) function hbs_answer_number(key, value)
    character(*), intent(in) :: key
    real(c_double), intent(out) :: value
    hbs_answer_number = hbs_c_answer_number(c_string(key), value)
  end function

  integer(c_int) function hbs_skeletonize(comm, op, options, matrix)
    class(*), intent(in) :: comm
    type(hbs_operator), intent(in) :: op
    type(hbs_options), intent(in) :: options
    type(c_ptr), intent(out) :: matrix
    hbs_skeletonize = hbs_c_skeletonize(to_comm(comm), op, options, matrix)
  end function

  integer(c_int) function hbs_skeletonize_kernel(comm, name, parameter, op, options, matrix, weights, diagonal)
    class(*), intent(in) :: comm
    character(*), intent(in) :: name
    real(c_double), intent(in) :: parameter
    type(hbs_operator), intent(in) :: op
    type(hbs_options), intent(in) :: options
    type(c_ptr), intent(out) :: matrix
    type(*), intent(in), optional :: weights(*), diagonal(*)
    hbs_skeletonize_kernel = hbs_c_skeletonize_kernel(to_comm(comm), c_string(name), parameter, weights, diagonal, &
                                                      op, options, matrix)
  end function

  integer(c_int) function hbs_kernel_create(comm, op, terms, kernel, tolerance, threads)
    class(*), intent(in) :: comm
    type(hbs_operator), intent(in) :: op
    type(hbs_term), intent(in) :: terms(:)
    type(c_ptr), intent(out) :: kernel
    real(c_double), intent(in), optional :: tolerance
    integer(c_int64_t), intent(in), optional :: threads
    real(c_double) :: bound
    bound = -1
    if (present(tolerance)) bound = tolerance
    hbs_kernel_create = hbs_c_kernel_create(to_comm(comm), op, size(terms, kind=c_int64_t), terms, bound, &
                                            or_zero(threads), kernel)
  end function

  integer(c_int) function hbs_summation_create(comm, targets, sources, tolerance, summation, threads)
    class(*), intent(in) :: comm
    type(hbs_operator), intent(in) :: targets, sources
    real(c_double), intent(in) :: tolerance
    type(c_ptr), intent(out) :: summation
    integer(c_int64_t), intent(in), optional :: threads
    hbs_summation_create = hbs_c_summation_create(to_comm(comm), targets, sources, tolerance, or_zero(threads), summation)
  end function

  integer(c_int64_t) function or_zero(count)
    integer(c_int64_t), intent(in), optional :: count
    or_zero = 0
    if (present(count)) or_zero = count
  end function

  integer(c_int) function hbs_session_begin(comm, op, options, handle, keep_sketch)
    class(*), intent(in) :: comm
    type(hbs_operator), intent(in) :: op
    type(hbs_options), intent(in) :: options
    type(c_ptr), intent(out) :: handle
    character(*), intent(in), optional :: keep_sketch
    hbs_session_begin = with_path(hbs_c_session_begin, comm, op, options, handle, keep_sketch)
  end function

  integer(c_int) function hbs_compress_sketch(comm, sketch, op, options, handle)
    class(*), intent(in) :: comm
    type(hbs_sketch), intent(in) :: sketch
    type(hbs_operator), intent(in) :: op
    type(hbs_options), intent(in) :: options
    type(c_ptr), intent(out) :: handle
    hbs_compress_sketch = hbs_c_compress_sketch(to_comm(comm), sketch, op, options, handle)
  end function

  integer(c_int) function hbs_compress_sketch_file(comm, path, op, options, matrix)
    class(*), intent(in) :: comm
    character(*), intent(in) :: path
    type(hbs_operator), intent(in) :: op
    type(hbs_options), intent(in) :: options
    type(c_ptr), intent(out) :: matrix
    hbs_compress_sketch_file = hbs_c_compress_sketch_file(to_comm(comm), c_string(path), op, options, matrix)
  end function

  integer(c_int) function hbs_function(matrix, name, scale, shift, tolerance, handle)
    type(c_ptr), intent(in) :: matrix
    character(*), intent(in) :: name
    real(c_double), intent(in) :: scale, shift, tolerance
    type(c_ptr), intent(out) :: handle
    hbs_function = hbs_c_function(matrix, c_string(name), scale, shift, tolerance, handle)
  end function

  integer(c_int) function hbs_save(matrix, path)
    type(c_ptr), intent(in) :: matrix
    character(*), intent(in) :: path
    hbs_save = hbs_c_save(matrix, c_string(path))
  end function

  integer(c_int) function hbs_save_factorization(factorization, path)
    type(c_ptr), intent(in) :: factorization
    character(*), intent(in) :: path
    hbs_save_factorization = hbs_c_save_factorization(factorization, c_string(path))
  end function

  integer(c_int) function hbs_load(comm, path, op, matrix)
    class(*), intent(in) :: comm
    character(*), intent(in) :: path
    type(hbs_operator), intent(in) :: op
    type(c_ptr), intent(out) :: matrix
    hbs_load = hbs_c_load(to_comm(comm), c_string(path), op, matrix)
  end function

  integer(c_int) function hbs_load_factorization(comm, path, op, factorization)
    class(*), intent(in) :: comm
    character(*), intent(in) :: path
    type(hbs_operator), intent(in) :: op
    type(c_ptr), intent(out) :: factorization
    hbs_load_factorization = hbs_c_load_factorization(to_comm(comm), c_string(path), op, factorization)
  end function

  integer(c_int) function hbs_inspect(path, size, scalar)
    character(*), intent(in) :: path
    integer(c_int64_t), intent(out) :: size
    integer(c_int), intent(out) :: scalar
    hbs_inspect = hbs_c_inspect(c_string(path), size, scalar)
  end function

  !> The points get a column each.
  integer(c_int) function hbs_read_points(path, at, points)
    character(*), intent(in) :: path, at
    real(c_double), allocatable, intent(out) :: points(:, :)
    real(c_double) :: none(1)
    integer(c_int64_t) :: count, axes
    hbs_read_points = hbs_c_read_points(c_string(path), c_string(at), count, axes, none, 0_c_int64_t)
    if (hbs_read_points /= HBS_OK) return
    allocate(points(axes, count))
    hbs_read_points = hbs_c_read_points(c_string(path), c_string(at), count, axes, points, size(points, kind=c_int64_t))
  end function

  integer(c_int) function hbs_report_number(matrix, key, value)
    type(c_ptr), intent(in) :: matrix
    character(*), intent(in) :: key
    real(c_double), intent(out) :: value
    hbs_report_number = hbs_c_report_number(matrix, c_string(key), value)
  end function
end module
