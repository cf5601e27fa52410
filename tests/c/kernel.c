/* Kernels and summations through the C interface, against plain sums. The points are dealt out to the processes. */
#include <hbs.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition) \
    do { if (!(condition)) { fprintf(stderr, "line %d: %s [%s]\n", __LINE__, #condition, hbs_message()); exit(1); } } while (0)
#define REFUSED(call, status, words) CHECK((call) == (status) && strstr(hbs_message(), words))

enum { N = 9000 };
static const double lengths[2] = {0.2, 0.5};

static double place(int64_t i, int axis) { return fmod(i * (axis ? 0.5698402909980532 : 0.7548776662466927), 1); }

/* Targets lie half a unit beside the sources. */
static double entry(int64_t i, int64_t j, double beside) {
    double x = place(i, 0) + beside - place(j, 0), y = place(i, 1) - place(j, 1);
    return 3 * exp(-hypot(x / lengths[0], y / lengths[1])) + (1 + place(j, 0)) / (1 + hypot(x, y) / 2);
}

static int rational(void *fails, int64_t count, const double *r, void *values) {
    for (int64_t k = 0; k < count; k++) ((double *)values)[k] = 1 / (1 + r[k]);
    return fails ? 7 : 0;
}

static int entries(void *context, int64_t height, const int64_t *i, int64_t width, const int64_t *j, void *block, int64_t ld) {
    for (int64_t col = 0; col < width; col++)
        for (int64_t row = 0; row < height; row++) ((double *)block)[row + col * ld] = entry(i[row], j[col], 0.5);
    return context != NULL;
}

static int64_t rows, indices[N + 1];
static double points[2 * N], beside[2 * N], weights[N], diagonal[N], x[N + 1], y[N + 1], z[N + 1];

/* Some rows of the product with x(j) = cos j², or of the adjoint's. */
static void check_rows(double shift, double added, int mode, double tolerance) {
    double misfit = 0, size = 0;
    for (int64_t k = 0; k < rows; k += 50) {
        double sum = added * x[k];
        for (int64_t j = 0; j < N; j++) sum += cos(j * j) * (mode ? entry(j, indices[k], shift) : entry(indices[k], j, shift));
        misfit = hypot(misfit, y[k] - sum), size = hypot(size, sum);
    }
    CHECK(misfit < tolerance * size);
}

int main(int argc, char **argv) {
    int process, processes;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &process);
    MPI_Comm_size(MPI_COMM_WORLD, &processes);
    for (int64_t i = N - 1 - process; i >= 0; i -= processes, rows++) {
        indices[rows] = i, weights[rows] = 1 + place(i, 0), diagonal[rows] = 2, x[rows] = cos(i * i);
        for (int axis = 0; axis < 2; axis++) beside[2 * rows + axis] = (points[2 * rows + axis] = place(i, axis)) + 0.5 * !axis;
    }
    hbs_operator op = {.rows = rows, .indices = indices, .points = points, .dimension = 2, .interleaved = 1}, targets = op;
    op.diagonal = diagonal, targets.points = beside, targets.entries = entries;
    hbs_term terms[2] = {{.name = "exponential", .lengths = lengths, .scale = 3}, {.function = rational, .length = 2, .weights = weights}};
    hbs_kernel *kernel, *none;
    hbs_summation *sums[2], *nothing;
    CHECK(hbs_kernel_create(MPI_COMM_WORLD, &op, 2, terms, 1e-5, 1, &kernel) == HBS_OK);
    CHECK(hbs_kernel_at(kernel, &targets, &sums[0]) == HBS_OK);
    CHECK(hbs_summation_create(MPI_COMM_WORLD, &targets, &op, 1e-5, 1, &sums[1]) == HBS_OK);
    for (int mode = HBS_FORWARD; mode <= HBS_ADJOINT; mode++) {
        CHECK(hbs_kernel_apply(kernel, mode, 1, x, N, y, N) == HBS_OK);
        check_rows(0, 2, mode, 1e-5);
        for (int k = 0; k < 2; k++) {
            CHECK(hbs_summation_apply(sums[k], mode, 1, x, N, y, N) == HBS_OK);
            check_rows(0.5, 0, mode, 1e-5);
        }
    }

    hbs_matrix *matrix;
    hbs_factorization *factors;
    hbs_options options = {.tolerance = 1e-5, .strong = 1, .threads = 1};
    hbs_iteration iteration = {.rtol = 1e-9};
    double verified;
    op.kernel = kernel;
    CHECK(hbs_skeletonize(MPI_COMM_WORLD, &op, &options, &matrix) == HBS_OK);
    CHECK(hbs_report_number(matrix, "verified", &verified) == HBS_OK && verified == 1);
    CHECK(hbs_precondition(matrix, 0, 0, &factors) == HBS_OK && hbs_kernel_apply(kernel, HBS_FORWARD, 1, x, N, y, N) == HBS_OK);
    CHECK(hbs_iterate(factors, &op, &iteration, HBS_FORWARD, 1, y, N, z, N) == HBS_OK);
    for (int64_t k = 0; k < rows; k++) CHECK(fabs(z[k] - x[k]) < 1e-2);

    /* One call, with a constant as the last unknown, which the first process has. */
    hbs_operator whole = {.rows = rows + !process, .indices = indices};
    hbs_kernel *bordered;
    hbs_factorization *direct;
    double estimate;
    indices[rows] = N, x[rows] = 0.5;
    CHECK(hbs_kernel_with_degree(kernel, 0, &whole, &bordered) == HBS_OK);
    whole.kernel = bordered;
    CHECK(hbs_kernel_apply(bordered, HBS_FORWARD, 1, x, N + 1, y, N + 1) == HBS_OK);
    CHECK(hbs_solve_operator(MPI_COMM_WORLD, &whole, NULL, 1, y, N + 1, z, N + 1) == HBS_OK && strstr(hbs_answer_route(), "GMRES"));
    CHECK(hbs_answer_number("solution_error", &estimate) == HBS_OK && estimate < 1e-8 && strstr(hbs_answer_report(), "border"));
    CHECK(hbs_factor_operator(MPI_COMM_WORLD, &whole, &(hbs_options){.tolerance = 1e-3}, &direct) == HBS_OK);
    CHECK(hbs_solve(direct, HBS_FORWARD, 1, y, N + 1, y, N + 1) == HBS_OK);
    for (int64_t k = 0; k < whole.rows; k++) CHECK(fabs(z[k] - x[k]) < 1e-2 && fabs(y[k] - z[k]) < 1e-3);
    hbs_factorization_free(direct);
    hbs_kernel_free(bordered);
    op.scalar = HBS_COMPLEX;
    REFUSED(hbs_iterate(factors, &op, &iteration, HBS_FORWARD, 1, y, N, z, N), HBS_BAD_INPUT, "another scalar");

    op.scalar = HBS_REAL, terms[1].context = targets.context = process == 0 ? &op : NULL;
    REFUSED(hbs_kernel_create(MPI_COMM_WORLD, &op, 2, terms, -1, 1, &none), HBS_FAILED, "status 7");
    REFUSED(hbs_summation_create(MPI_COMM_WORLD, &targets, &op, 1e-5, 1, &nothing), HBS_FAILED, "status 1");
    REFUSED(hbs_kernel_create(MPI_COMM_WORLD, &op, 1, NULL, -1, 1, &none), HBS_BAD_INPUT, "null");
    REFUSED(hbs_kernel_create(MPI_COMM_WORLD, &op, 1, &(hbs_term){.name = "helmholtz", .wavenumber = 1}, -1, 1, &none), HBS_BAD_INPUT, "HBS_COMPLEX");
    targets.dimension = 1;
    REFUSED(hbs_kernel_at(kernel, &targets, &nothing), HBS_BAD_INPUT, "1 coordinates");
    hbs_factorization_free(factors);
    hbs_matrix_free(matrix);
    hbs_summation_free(sums[0]);
    hbs_summation_free(sums[1]);
    hbs_kernel_free(kernel);
    return MPI_Finalize();
}
