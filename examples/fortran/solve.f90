! A direct solver by reverse communication: hbs hands out vectors, and this program hands back products.
! The operator is A = 2 I + u v^T, with u(i) = sin(i) and v(i) = 1 / i.
!
!   mpifort $(pkg-config --variable=fortran_source hbs) solve.f90 $(pkg-config --libs hbs) -o solve
!   mpirun -n 3 ./solve
program solve
  use hbs
  use mpi_f08
  implicit none
  integer(c_int64_t), parameter :: rows = 500, width = 16, one = 1
  real(c_double) :: u(rows), v(rows), omega(rows, width), psi(rows, width), b(rows, 1), x(rows, 1), log_det, worst
  complex(c_double_complex) :: sign
  type(c_ptr) :: session, matrix, factors
  integer(c_int64_t) :: columns, i
  integer :: process, level

  call MPI_Init_thread(MPI_THREAD_FUNNELED, level)
  call MPI_Comm_rank(MPI_COMM_WORLD, process)
  u = [(sin(dble(process*rows + i)), i=1, rows)]
  v = [(1d0/(process*rows + i), i=1, rows)]

  call check(hbs_session_begin(MPI_COMM_WORLD%MPI_VAL, hbs_operator(rows=rows), hbs_options(tolerance=1d-12), session))
  do
    call check(hbs_session_request(session, width, columns, omega, rows, psi, rows))
    if (columns == 0) exit
    call check(hbs_session_supply(session, times(u, v, omega(:, :columns)), rows, times(v, u, psi(:, :columns)), rows))
  end do
  call check(hbs_session_finish(session, matrix))
  call hbs_session_free(session)

  call check(hbs_save(matrix, "A.h5"))
  call hbs_matrix_free(matrix)
  call check(hbs_load(MPI_COMM_WORLD%MPI_VAL, "A.h5", hbs_operator(rows=rows), matrix))

  b = 1
  call check(hbs_factor(matrix, 0d0, 0d0, factors))
  call check(hbs_solve(factors, HBS_FORWARD, one, b, rows, x, rows))
  call check(hbs_determinant(factors, log_det, sign))
  worst = maxval(abs(times(u, v, x) - b))
  call MPI_Allreduce(MPI_IN_PLACE, worst, 1, MPI_DOUBLE_PRECISION, MPI_MAX, MPI_COMM_WORLD)
  if (process == 0) print '(a, es8.1, /, a, f0.9)', "residual ", worst, "log_det ", log_det

  call hbs_factorization_free(factors)
  call hbs_matrix_free(matrix)
  call MPI_Finalize()

contains

  !> (2 I + left right^T) block.
  function times(left, right, block)
    real(c_double), intent(in) :: left(:), right(:), block(:, :)
    real(c_double) :: times(size(block, 1), size(block, 2)), sums(1, size(block, 2))
    sums(1, :) = matmul(right, block)
    call MPI_Allreduce(MPI_IN_PLACE, sums, size(sums), MPI_DOUBLE_PRECISION, MPI_SUM, MPI_COMM_WORLD)
    times = 2*block + matmul(reshape(left, [size(left), 1]), sums)
  end function

  subroutine check(status)
    integer(c_int), intent(in) :: status
    integer :: k
    do k = 0, hbs_warnings() - 1
      if (process == 0) print '(2a)', "warning: ", hbs_warning(k)
    end do
    if (status == HBS_OK) return
    if (process == 0) print '(a)', hbs_message()
    call MPI_Finalize()
    error stop 1
  end subroutine
end program
