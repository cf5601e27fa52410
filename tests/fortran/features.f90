! The calls that the example leaves out, on A = diag(1, ..., N) + ones, where N is 100 for each process.
module product
  use hbs
  use mpi_f08
  implicit none
  integer(c_int64_t), parameter :: rows = 100
  integer :: process, multiplied = 0, lasts = huge(0)
contains
  function times(x)
    real(c_double), intent(in) :: x(:, :)
    real(c_double) :: times(rows, size(x, 2)), sums(size(x, 2))
    integer :: i
    sums = sum(x, 1)
    call MPI_Allreduce(MPI_IN_PLACE, sums, size(sums), MPI_DOUBLE_PRECISION, MPI_SUM, MPI_COMM_WORLD)
    do i = 1, rows
      times(i, :) = (process*rows + i)*x(i, :) + sums
    end do
    multiplied = multiplied + size(x, 2)
  end function

  integer(c_int) function multiply(context, mode, columns, x, ldx, y, ldy) bind(c)
    type(c_ptr), value :: context
    integer(c_int), value :: mode
    integer(c_int64_t), value :: columns, ldx, ldy
    real(c_double) :: x(ldx, columns), y(ldy, columns)
    y(:rows, :) = times(x(:rows, :))
    multiply = merge(1, 0, multiplied > lasts)
  end function

  integer(c_int) function evaluate(context, height, i, width, j, block, ld) bind(c)
    type(c_ptr), value :: context
    integer(c_int64_t), value :: height, width, ld
    integer(c_int64_t) :: i(height), j(width), col
    real(c_double) :: block(ld, width)
    do col = 1, width
      block(:height, col) = 1 + merge(i + 1, 0*i, i == j(col))
    end do
    evaluate = 0
  end function
end module

program features
  use product
  implicit none
  integer(c_int64_t), parameter :: two = 2, width = 40
  real(c_double), target :: omega(rows, width), y(rows, width)
  type(hbs_operator) :: op
  type(hbs_iteration) :: iteration
  type(hbs_extras), target :: extras
  complex(c_double_complex) :: product_trace
  real(c_double) :: scatter
  type(c_ptr) :: matrix, smaller, session, factors
  integer(c_int64_t) :: columns, size
  integer :: comm, scalar

  call MPI_Init()
  call MPI_Comm_rank(MPI_COMM_WORLD, process)
  comm = MPI_COMM_WORLD%MPI_VAL
  op = hbs_operator(rows=rows, structure=HBS_SYMMETRIC, multiply=c_funloc(multiply), batch=5)

  ! The callback fails in its fifth batch, and a session takes over.
  lasts = 20
  call expect(hbs_compress(comm, op, hbs_options(rank=10), matrix, keep_sketch="S.h5") == HBS_FAILED)
  call expect(index(hbs_message(), "20 columns are saved") > 0)
  multiplied = 0
  call expect(hbs_session_begin(comm, op, hbs_options(rank=10, progress=1), session, "S.h5  ") == HBS_OK)
  do
    call expect(hbs_session_request(session, width, columns, omega, rows, y, rows) == HBS_OK)
    if (columns == 0) exit
    y(:, :columns) = times(omega(:, :columns))
    call expect(hbs_session_supply(session, y, rows, y, rows) == HBS_OK)
  end do
  call expect(hbs_session_finish(session, matrix) == HBS_OK)
  call expect(multiplied == 11)
  call hbs_session_free(session)
  call check_entries()

  call expect(hbs_inspect("S.h5", size, scalar) == HBS_OK)
  call expect(mod(size, rows) == 0 .and. scalar == HBS_REAL)
  call expect(hbs_compress_sketch_file(comm, "S.h5", op, hbs_options(rank=10), matrix) == HBS_OK)
  call check_entries()

  call random_number(omega)
  omega = omega - 0.5
  y = times(omega)
  call expect(hbs_compress_sketch(comm, hbs_sketch(width, omega=c_loc(omega), y=c_loc(y)), op, &
                                  hbs_options(tolerance=1d-11), matrix) == HBS_OK)
  call check_entries()

  lasts = huge(0)
  block
    type(hbs_options) :: named
    call expect(hbs_set_option(named, "products", "40") == HBS_OK)
    call expect(hbs_compress(comm, op, named, matrix) == HBS_OK)
  end block
  call expect(index(hbs_report(matrix), '"products": 40') > 0 .and. index(hbs_version(), ".") > 0)
  call expect(hbs_truncate(matrix, 0.9d0, smaller) == HBS_OK)
  call expect(hbs_factor(smaller, -2.5d0, 0d0, factors) == HBS_OK)
  call expect(hbs_warnings() == 1 .and. hbs_warning_kind(0) == "no_correct_digit")
  call expect(index(hbs_warning(0), "no correct digit") > 0 .and. hbs_warning(1) == "")

  ! The true operator makes up for the loose matrix.
  call expect(hbs_factor(smaller, 0d0, 0d0, factors) == HBS_OK)
  call expect(index(hbs_factorization_report(factors), "log_abs_det") > 0)
  call expect(hbs_set_iteration_option(iteration, "max-steps", "99") == HBS_OK)
  call expect(hbs_iterate(factors, op, iteration, HBS_FORWARD, two, omega, rows, y, rows) == HBS_OK)
  call expect(iteration%iterations > 0 .and. iteration%true_residual <= 1d-10)
  call expect(maxval(abs(times(y(:, :2)) - omega(:, :2))) < 1d-8)
  extras%guess = c_loc(y)
  iteration%extras = c_loc(extras)
  call expect(hbs_iterate(factors, op, iteration, HBS_FORWARD, two, omega, rows, y, rows) == HBS_OK)
  call expect(iteration%iterations == 0)
  call expect(hbs_trace_solve(factors, smaller, probes=two, seed=two, trace=product_trace, standard_error=scatter) == HBS_FAILED)
  call expect(hbs_factor(matrix, 0d0, 0d0, factors) == HBS_OK)
  call expect(hbs_trace_solve(factors, matrix, probes=two, seed=two, trace=product_trace, standard_error=scatter) == HBS_OK)
  call expect(scatter == 0 .and. abs(product_trace - nint(real(product_trace))) < 1d-6 .and. real(product_trace) > rows - 0.5d0)

  multiplied = 0
  op%entries = c_funloc(evaluate)
  call expect(hbs_compress(comm, op, hbs_options(tolerance=1d-11), matrix) == HBS_OK)
  call expect(multiplied == 24)
  call check_hermitian()
  call check_entries()

  multiplied = 0
  call expect(hbs_skeletonize(comm, op, hbs_options(tolerance=1d-11), matrix) == HBS_OK)
  call expect(multiplied == 8)
  call check_entries()
  block
    real(c_double), target :: points(rows), d(rows)
    integer :: i
    points = 0
    d = [(process*rows + i, i=1, int(rows))]
    op%points = c_loc(points)
    op%dimension = 1
    call expect(hbs_skeletonize_kernel(comm, "gaussian", 1d0, op, hbs_options(tolerance=1d-11), matrix, diagonal=d) == HBS_OK)
    call check_entries()
    call expect(hbs_skeletonize(comm, op, hbs_options(tolerance=1d-11, strong=1), matrix) == HBS_OK)
    call expect(hbs_factor_from(matrix, op, 1d0, 0d0, factors) == HBS_OK)
    call expect(hbs_solve(factors, HBS_FORWARD, two, omega, rows, y, rows) == HBS_OK)
    call expect(maxval(abs(times(y(:, :2)) + y(:, :2) - omega(:, :2))) < 1d-8)
  end block
  call check_kernel()
  call MPI_Finalize()

contains

  ! All points are the same, so the kernel is the matrix of ones.
  subroutine check_kernel()
    character(kind=c_char, len=7), target :: name = "matern"//c_null_char
    real(c_double), target :: points(rows), d(rows), far(1), z(rows, 2)
    type(hbs_operator) :: sources, targets
    type(c_ptr) :: kernel, summation
    integer :: i
    points = 0
    far = 2
    d = [(process*rows + i, i=1, int(rows))]
    sources = hbs_operator(rows=rows, points=c_loc(points), dimension=1, diagonal=c_loc(d))
    targets = hbs_operator(rows=1, points=c_loc(far), dimension=1)
    call expect(hbs_kernel_create(comm, sources, [hbs_term(name=c_loc(name), length=2, nu=0.5d0)], kernel) == HBS_OK)
    call expect(hbs_kernel_apply(kernel, HBS_FORWARD, two, omega, rows, y, rows) == HBS_OK)
    call expect(maxval(abs(times(omega(:, :2)) - y(:, :2))) < 1d-11)
    sources = hbs_operator(rows=rows, kernel=kernel)
    call expect(hbs_solve_operator(comm, sources, hbs_options(), two, y, rows, z, rows) == HBS_OK)
    call expect(maxval(abs(z - omega(:, :2))) < 1d-8)
    call expect(hbs_answer_route() == "dense Cholesky from entries, and 1 step of GMRES")
    call expect(hbs_factor_operator(comm, sources, hbs_options(), factors) == HBS_OK)
    call expect(hbs_solve(factors, HBS_FORWARD, two, y, rows, z, rows) == HBS_OK)
    call expect(maxval(abs(z - omega(:, :2))) < 1d-8)
    call expect(hbs_kernel_at(kernel, targets, summation) == HBS_OK)
    call expect(hbs_summation_apply(summation, HBS_FORWARD, two, omega, rows, z, rows) == HBS_OK)
    call expect(maxval(abs(z(1, :2)*exp(1d0) + d(1)*omega(1, :2) - y(1, :2))) < 1d-11)
    call hbs_summation_free(summation)
    call expect(hbs_summation_create(comm, targets, sources, 1d-6, summation) == HBS_BAD_INPUT)
    call hbs_kernel_free(kernel)
  end subroutine

  subroutine check_hermitian()
    type(c_ptr) :: root, inverse
    real(c_double), target :: values(2), d(rows)
    complex(c_double_complex) :: trace
    integer(c_int64_t) :: below
    d = 1
    call expect(hbs_trace(matrix, trace) == HBS_OK .and. hbs_count_below(matrix, 1d0, below) == HBS_OK)
    call expect(abs(trace - size*(size + 3)/2) < 1d-6 .and. below == 0)
    call expect(hbs_eigenpairs(matrix, 0d0, two, values, omega, rows) == HBS_OK)
    call expect(maxval(abs(times(omega(:, :2)) - omega(:, :2)*spread(values, 1, rows))) < 1d-7)
    call expect(hbs_function(matrix, "log", 1d0, 0d0, 1d-8, smaller) == HBS_OK)
    call expect(hbs_apply(smaller, HBS_FORWARD, two, omega, rows, y, rows) == HBS_OK)
    call expect(maxval(abs(y(:, 1) - log(values(1))*omega(:, 1))) < 1d-6)
    call expect(hbs_factor_from(matrix, hbs_operator(rows=rows, diagonal=c_loc(d)), 0d0, 0d0, factors) == HBS_OK)
    call expect(hbs_invert(factors, 0d0, smaller) == HBS_OK)
    call expect(hbs_cholesky(matrix, 1d0, root=root) == HBS_OK)
    call expect(hbs_root_inverse(root, inverse) == HBS_OK)
    call expect(hbs_sample(root, two, two, omega, rows) == HBS_OK)
    call expect(hbs_apply(smaller, HBS_FORWARD, two, omega, rows, y, rows) == HBS_OK)
    call expect(hbs_root_apply(root, HBS_ADJOINT, two, y, rows, y, rows) == HBS_OK)
    call expect(hbs_root_apply(inverse, HBS_FORWARD, two, omega, rows, omega, rows) == HBS_OK)
    call expect(maxval(abs(y(:, :2) - omega(:, :2))) < 1d-10)
    call hbs_root_free(root)
  end subroutine

  subroutine check_entries()
    real(c_double) :: block(2, 2)
    call expect(hbs_entries(matrix, two, [99*two, 0*two], two, [1*two, 99*two], block, two) == HBS_OK)
    call expect(maxval(abs(block - reshape([1, 1, 200, 1], [2, 2]))) < 1d-8)
    call hbs_matrix_free(matrix)
  end subroutine

  subroutine expect(holds)
    logical, intent(in) :: holds
    integer, save :: count = 0
    count = count + 1
    if (holds) return
    print *, "check", count, hbs_message()
    error stop 1
  end subroutine
end program
