/* The C interface against dense products. With the argument "alone" it never initialises MPI. */
#include <complex.h>
#include <hbs.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition) \
    do { if (!(condition)) { fprintf(stderr, "line %d: %s [%s]\n", __LINE__, #condition, hbs_message()); exit(1); } } while (0)
#define REFUSED(call, status, words) CHECK((call) == (status) && strstr(hbs_message(), words))

enum { N = 150, LD = N + 3, WIDTH = 5 };
typedef double complex Z;

static MPI_Comm comm;
static int process = 0, processes = 1, structure, fault, widest;
static int64_t rows, indices[N];
static double points[N];

/* The options with one more by name, for one thread. */
static hbs_options *with(hbs_options *options, const char *name, const char *value) {
    CHECK(hbs_set_option(options, "threads", "1") == HBS_OK && hbs_set_option(options, name, value) == HBS_OK);
    return options;
}
#define OPTIONS(...) with(&(hbs_options){__VA_ARGS__}, "seed", "0")

/* The unknowns lie on a line, in scrambled order. */
static double place(int64_t i) { return (double)(i * 37 % N) / N; }

static Z formula(int64_t i, int64_t j) {
    double gap = place(i) - place(j);
    Z phase = structure == HBS_HERMITIAN ? cexp(3 * I * gap) : structure == HBS_SYMMETRIC ? 1 + I : 1 + I * place(i) + gap;
    return 2 * (i == j) + phase * exp(-fabs(gap)) / N;
}

static Z entry(int64_t i, int64_t j) {
    static Z known[3][N][N];
    Z *value = &known[structure][i][j];
    return *value != 0 ? *value : (*value = formula(i, j));
}

static void product(int mode, int64_t columns, const Z *x, int64_t ldx, Z *y, int64_t ldy, int whole) {
    for (int64_t k = 0; k < columns; k++) {
        Z all[N] = {0};
        for (int64_t i = 0; i < (whole ? N : rows); i++) all[whole ? i : indices[i]] = x[i + k * ldx];
        if (!whole && processes > 1) MPI_Allreduce(MPI_IN_PLACE, all, 2 * N, MPI_DOUBLE, MPI_SUM, comm);
        for (int64_t i = 0; i < (whole ? N : rows); i++) {
            int64_t row = whole ? i : indices[i];
            y[i + k * ldy] = 0;
            for (int j = 0; j < N; j++) y[i + k * ldy] += all[j] * (mode ? conj(entry(j, row)) : entry(row, j));
        }
    }
}

static int multiply(void *whole, int mode, int64_t columns, const void *x, int64_t ldx, void *y, int64_t ldy) {
    CHECK(mode == HBS_FORWARD || structure == HBS_GENERAL);
    if (columns > widest) widest = (int)columns;
    product(mode, columns, x, ldx, y, ldy, whole != NULL);
    if (fault == 2 && process == processes - 1) *(Z *)y = NAN;
    return fault == 1 && process == processes - 1 ? 5 : 0;
}

static int evaluate(void *whole, int64_t height, const int64_t *i, int64_t width, const int64_t *j, void *block, int64_t ld) {
    for (int64_t row = 0; row < height; row++) {
        int held = whole != NULL;
        for (int64_t k = 0; k < rows; k++) held |= indices[k] == i[row];
        CHECK(held);
        for (int64_t col = 0; col < width; col++) ((Z *)block)[row + col * ld] = entry(i[row], j[col]);
    }
    return fault == 3 && process == processes - 1 ? 6 : 0;
}

static double reported(const hbs_matrix *matrix, const char *key) {
    double value;
    CHECK(hbs_report_number(matrix, key, &value) == HBS_OK);
    return value;
}

static void check_factors(const hbs_factorization *factors, Z shift) {
    Z b[2 * LD], x[2 * LD], back[2 * LD];
    for (int mode = 0; mode < 2; mode++) {
        for (int i = 0; i < 2 * LD; i++) x[i] = b[i] = cexp(I * (i + process));
        CHECK(hbs_solve(factors, mode, 2, x, LD, x, LD) == HBS_OK);
        product(mode, 2, x, LD, back, LD, 0);
        for (int i = 0; i < 2 * LD; i++)
            CHECK(i % LD < rows ? cabs(back[i] + (mode ? conj(shift) : shift) * x[i] - b[i]) < 1e-9 : x[i] == b[i]);
    }
}

static void check_matrix(const hbs_matrix *matrix) {
    Z x[LD], y[LD], expected[LD];
    for (int mode = 0; mode < 2; mode++) {
        for (int i = 0; i < LD; i++) x[i] = cexp(I * i);
        CHECK(hbs_apply(matrix, mode, 1, x, LD, y, LD) == HBS_OK);
        product(mode, 1, x, LD, expected, LD, 0);
        for (int i = 0; i < rows; i++) CHECK(cabs(y[i] - expected[i]) < 1e-9);
    }
    int64_t wanted[] = {N - 1, 7, N - 1, 0};
    CHECK(hbs_entries(matrix, 3, wanted, 2, wanted + 2, y, 5) == HBS_OK);
    for (int i = 0; i < 6; i++) CHECK(cabs(y[i % 3 + i / 3 * 5] - entry(wanted[i % 3], wanted[2 + i / 3])) < 1e-9);
    REFUSED(hbs_entries(matrix, 1, &(int64_t){N}, 1, wanted, y, 1), HBS_BAD_INPUT, "out of range");
    if (processes > 1) REFUSED(hbs_entries(matrix, 1, wanted + !process, 1, wanted, y, 1), HBS_BAD_INPUT, "different");
    CHECK(hbs_diagonal(matrix, y) == HBS_OK);
    for (int i = 0; i < rows; i++) CHECK(cabs(y[i] - entry(indices[i], indices[i])) < 1e-9);
}

static hbs_matrix *by_reverse_communication(const hbs_operator *op, const hbs_options *options) {
    static Z omega[LD * WIDTH], psi[LD * WIDTH], y[LD * WIDTH], z[LD * WIDTH];
    hbs_session *session;
    hbs_matrix *matrix;
    int64_t columns;
    CHECK(hbs_session_begin(comm, op, options, &session) == HBS_OK);
    REFUSED(hbs_session_supply(session, y, LD, z, LD), HBS_BAD_INPUT, "without a request");
    REFUSED(hbs_session_finish(session, &matrix), HBS_BAD_INPUT, "still wants");
    for (int turn = 0;; turn++) {
        CHECK(hbs_session_request(session, 1 + turn % WIDTH, &columns, omega, LD, structure == HBS_HERMITIAN ? NULL : psi, LD) == HBS_OK);
        if (columns == 0) break;
        product(HBS_FORWARD, columns, omega, LD, y, LD, 0);
        if (structure != HBS_HERMITIAN) product(structure == HBS_GENERAL, columns, psi, LD, z, LD, 0);
        CHECK(hbs_session_supply(session, y, LD, z, LD) == HBS_OK);
    }
    CHECK(hbs_session_finish(session, &matrix) == HBS_OK);
    hbs_session_free(session);
    return matrix;
}

static void check_faults(hbs_operator op, hbs_options options) {
    hbs_matrix *matrix;
    int last = process == processes - 1;
    fault = 1;
    REFUSED(hbs_compress(comm, &op, &options, &matrix), HBS_FAILED, "status 5");
    fault = 2;
    REFUSED(hbs_compress(comm, &op, &options, &matrix), HBS_FAILED, "NaN");
    fault = 0;
    CHECK(matrix == NULL);
    REFUSED(hbs_compress(comm, last ? NULL : &op, &options, &matrix), HBS_BAD_INPUT, "null");
    REFUSED(hbs_compress(comm, &op, &options, NULL), HBS_BAD_INPUT, "null");
    REFUSED(hbs_compress(comm, &op, &(hbs_options){0}, &matrix), HBS_BAD_INPUT, "tolerance and rank");
    REFUSED(hbs_load(comm, "missing.h5", &op, &matrix), HBS_BAD_INPUT, "missing.h5");
    REFUSED(hbs_apply(NULL, 0, 1, NULL, 0, NULL, 0), HBS_BAD_INPUT, "null");
    REFUSED(hbs_solve(NULL, 0, 1, NULL, 0, NULL, 0), HBS_BAD_INPUT, "null");
    int64_t first = indices[0];
    if (last) indices[0] = indices[1];
    REFUSED(hbs_compress(comm, &op, &options, &matrix), HBS_BAD_INPUT, "two rows");
    indices[0] = first;
    with(&options, "max-columns", "40")->tolerance = 1e-18;
    REFUSED(hbs_compress(comm, &op, &options, &matrix), HBS_NOT_CONVERGED, "not met");
    Z x[LD] = {0}, y[LD];
    REFUSED(hbs_apply(matrix, 0, 1, x, last ? 1 : LD, y, LD), HBS_BAD_INPUT, "leading dimension");
    REFUSED(hbs_apply(matrix, 0, 1, last ? NULL : x, LD, y, LD), HBS_BAD_INPUT, "null");
    REFUSED(hbs_apply(matrix, 0, -1, x, LD, y, LD), HBS_BAD_INPUT, "out of range");
    hbs_matrix_free(matrix);
    op.rows = last ? -1 : op.rows;
    REFUSED(hbs_compress(comm, &op, &options, &matrix), HBS_BAD_INPUT, "rows");
}

static void check_entries(hbs_operator op, const hbs_options *options) {
    hbs_matrix *matrix;
    op.entries = evaluate;
    fault = 3;
    REFUSED(hbs_compress(comm, &op, options, &matrix), HBS_FAILED, "entries failed with status 6");
    fault = 0;
    for (int way = 0; way < 3; way++) {
        op.serial = way == 1, op.context = way == 1 ? &op : NULL;
        if (way < 2) CHECK(hbs_compress(comm, &op, options, &matrix) == HBS_OK);
        else matrix = by_reverse_communication(&op, options);
        CHECK(reported(matrix, "entries") > N && reported(matrix, "products") == 48);
        check_matrix(matrix);
        hbs_matrix_free(matrix);
    }
}

static void check_skeletons(hbs_operator op) {
    hbs_matrix *matrix;
    hbs_factorization *factors;
    hbs_options options = *with(OPTIONS(.tolerance = 1e-11), "leaf-size", "10");
    REFUSED(hbs_skeletonize(comm, &op, &options, &matrix), HBS_BAD_INPUT, "entries");
    op.entries = evaluate;
    CHECK(hbs_skeletonize(comm, &op, &options, &matrix) == HBS_OK && reported(matrix, "verified") == 1);
    check_matrix(matrix);
    hbs_matrix_free(matrix);
    options.strong = 1;
    CHECK(hbs_compress(comm, &op, &options, &matrix) == HBS_OK && reported(matrix, "products") == 8 && !hbs_warnings());
    hbs_matrix_free(matrix);
    op.multiply = NULL, op.any_rows = 1, op.context = &op;
    CHECK(hbs_skeletonize(comm, &op, &options, &matrix) == HBS_OK && reported(matrix, "verified") == 1);
    REFUSED(hbs_factor(matrix, 0.5, 1, &factors), HBS_BAD_INPUT, "reading them again");
    CHECK(hbs_factor_from(matrix, &op, 0.5, 1, &factors) == HBS_OK);
    check_factors(factors, 0.5 + I);
    hbs_factorization_free(factors);
    hbs_matrix_free(matrix);

    /* The symmetric structure's formula is a built-in kernel. */
    Z weights[N], diagonal[N];
    for (int i = 0; i < N; i++) weights[i] = (1 + I) / (double)N, diagonal[i] = 2;
    structure = HBS_SYMMETRIC, options.strong = 0;
    REFUSED(hbs_skeletonize_kernel(comm, "laplace", 1, NULL, NULL, &op, &options, &matrix), HBS_BAD_INPUT, "takes no");
    CHECK(hbs_skeletonize_kernel(comm, "exponential", 1, weights, diagonal, &op, &options, &matrix) == HBS_OK);
    CHECK(reported(matrix, "symmetric") == 1);
    check_matrix(matrix);
    hbs_matrix_free(matrix);
    structure = HBS_GENERAL;
}

static void check_options_by_name(hbs_operator op) {
    hbs_matrix *matrix;
    hbs_options options = *OPTIONS(0), copy;
    CHECK(hbs_set_option(&options, "tol", "1e-11") == HBS_OK && hbs_set_option(&options, "leaf_size", "19") == HBS_OK);
    copy = options;
    CHECK(hbs_set_option(&copy, "check", "yes") == HBS_OK && hbs_set_option(&copy, "leaf-size", "10") == HBS_OK);
    CHECK(hbs_compress(comm, &op, &copy, &matrix) == HBS_OK);
    CHECK(reported(matrix, "leaf_size") == 10 && reported(matrix, "relative_error") < 1e-11);
    hbs_matrix_free(matrix);
    REFUSED(hbs_set_option(&options, "leafsize", "3"), HBS_BAD_INPUT, "\"leaf-size\"");
    REFUSED(hbs_set_option(&options, "seed", "-1"), HBS_BAD_INPUT, "whole number");
    REFUSED(hbs_set_option(&options, "seed", NULL), HBS_BAD_INPUT, "null");
    static char path[5000];
    REFUSED(hbs_set_option(&options, "keep-sketch", memset(path, 'a', sizeof path - 1)), HBS_BAD_INPUT, "bytes");
    for (int k = 0; k < 1000; k++) with(&options, "leaf-size", "20");
    options.tolerance = 1e-3;
    REFUSED(hbs_compress(comm, &op, &options, &matrix), HBS_BAD_INPUT, "keep one");
    REFUSED(hbs_compress(comm, &op, &(hbs_options){.rank = 3, .named = "?"}, &matrix), HBS_BAD_INPUT, "Zero");
    op.entries = evaluate;
    options = *with(OPTIONS(.strong = 1), "products", "82");
    for (int warned = 1; warned >= 0; warned--) {
        CHECK(hbs_compress(comm, &op, &options, &matrix) == HBS_OK && hbs_warnings() == warned);
        CHECK(!warned || (!strcmp(hbs_warning_kind(0), "ignored_option") && !strncmp(hbs_warning(0), "\"entries\"", 9)));
        hbs_matrix_free(matrix);
        CHECK(hbs_set_option(&options, "entries", "no") == HBS_OK);
    }
}

static void check_budget_and_truncation(const hbs_operator *op) {
    hbs_matrix *matrix, *smaller, *same;
    CHECK(hbs_compress(comm, op, with(OPTIONS(0), "products", "90"), &matrix) == HBS_OK);
    CHECK(reported(matrix, "products") <= 90 && reported(matrix, "estimated_error") < 1e-12);
    check_matrix(matrix);
    hbs_factorization *factors;
    Z b[LD] = {1}, x[LD];
    CHECK(hbs_factor(matrix, 1, 0, &factors) == HBS_OK);
    for (int added = 0; added < 2; added++) {
        hbs_iteration iteration = {0};
        CHECK(hbs_set_iteration_option(&iteration, "add-shift", added ? "yes" : "no") == HBS_OK);
        CHECK(hbs_iterate(factors, op, &iteration, HBS_FORWARD, 1, b, LD, x, LD) == HBS_OK);
        CHECK(iteration.shift_added == added && (iteration.iterations == 1) == added);
    }
    hbs_factorization_free(factors);
    check_options_by_name(*op);
    CHECK(hbs_truncate(matrix, 1e-2, &smaller) == HBS_OK);
    CHECK(reported(smaller, "floats_per_unknown") < reported(matrix, "floats_per_unknown"));
    REFUSED(hbs_truncate(smaller, 1e-9, &same), HBS_NOT_CONVERGED, "not met");
    hbs_matrix_free(same);
    REFUSED(hbs_truncate(matrix, -1, &same), HBS_BAD_INPUT, "tolerance");
    hbs_matrix_free(smaller);
    hbs_matrix_free(matrix);
}

static void check_sketches(const hbs_operator *op) {
    static Z omega[LD * 30], y[LD * 30], psi[LD * 30], z[LD * 30];
    hbs_matrix *matrix;
    hbs_options options = *OPTIONS(.rank = 10, .keep_sketch = "S.h5");
    for (int turn = 0; turn < 3; turn++) {
        with(&options, "resume", turn ? "yes" : "no");
        if (turn < 2) CHECK(hbs_compress(comm, op, &options, &matrix) == HBS_OK);
        else CHECK(hbs_compress_sketch_file(comm, "S.h5", op, OPTIONS(.rank = 10), &matrix) == HBS_OK);
        CHECK(turn != 1 || widest == 1);
        check_matrix(matrix);
        hbs_matrix_free(matrix);
        widest = 0;
    }
    srand(1 + process);
    for (int i = 0; i < LD * 30; i++) omega[i] = rand() % 1001 - 500, psi[i] = rand() % 1001 - 500;
    product(HBS_FORWARD, 30, omega, LD, y, LD, 0);
    product(HBS_ADJOINT, 30, psi, LD, z, LD, 0);
    hbs_sketch sketch = {30, LD, omega, y, psi, z};
    REFUSED(hbs_compress_sketch(comm, &sketch, op, &options, &matrix), HBS_BAD_INPUT, "keep-sketch");
    options = *OPTIONS(.rank = 10);
    CHECK(hbs_compress_sketch(comm, &sketch, op, &options, &matrix) == HBS_OK);
    check_matrix(matrix);
    hbs_matrix_free(matrix);
    sketch.z = process == processes - 1 ? NULL : z;
    REFUSED(hbs_compress_sketch(comm, &sketch, op, &options, &matrix), HBS_BAD_INPUT, "z is null");
}

static int monitor(void *last, int64_t step, double residual) {
    CHECK(step == ++*(int64_t *)last && residual < 1);
    return 0;
}

static void check_extras(hbs_operator op) {
    hbs_matrix *matrix, *none;
    hbs_factorization *factors;
    double scales[LD], residuals[20], trace[2], exact[2], error;
    int64_t last = 0;
    Z b[LD], x[LD], back[LD];
    for (int i = 0; i < LD; i++) b[i] = cexp(I * (i + process)), x[i] = b[i] / 2, scales[i] = 1 + i % 2 / 4.0;
    op.balance = scales;
    CHECK(hbs_compress(comm, &op, with(OPTIONS(.rank = 1), "leaf-size", "10"), &matrix) == HBS_OK);
    CHECK(reported(matrix, "balanced") == 1 && hbs_precondition(matrix, 0, 0, &factors) == HBS_OK);
    hbs_extras extras = {.guess = x, .monitor = monitor, .context = &last, .residuals = residuals, .capacity = 20};
    hbs_iteration iteration = {.extras = &extras};
    CHECK(hbs_iterate(factors, &op, &iteration, HBS_FORWARD, 1, b, LD, x, LD) == HBS_OK);
    /* With scales it is the larger of the plain and the balanced residual. */
    CHECK(last == iteration.iterations && last > 1 && residuals[last - 1] >= iteration.true_residual);
    CHECK(residuals[last - 1] <= 1.25 * iteration.true_residual);
    product(HBS_FORWARD, 1, x, LD, back, LD, 0);
    for (int i = 0; i < rows; i++) CHECK(cabs(back[i] - b[i]) < 1e-8);
    CHECK(hbs_iterate(factors, &op, &iteration, HBS_FORWARD, 1, b, LD, x, LD) == HBS_OK && iteration.iterations == 0);
    extras = (hbs_extras){.nullspace = b, .nullity = 1};
    REFUSED(hbs_iterate(factors, NULL, &iteration, HBS_FORWARD, 1, b, LD, x, LD), HBS_NOT_CONVERGED, "inconsistent");
    CHECK(hbs_trace_solve(factors, matrix, NULL, 0, 0, exact, &error) == HBS_OK && error == 0);
    CHECK(hbs_trace_solve(factors, NULL, &op, 8, 1, trace, &error) == HBS_OK && error > 0);
    CHECK(fabs(exact[0] - N) + fabs(exact[1]) < 1e-8 && fabs(trace[0] - N) < 1);
    scales[0] = 0;
    REFUSED(hbs_compress(comm, &op, &(hbs_options){.rank = 1}, &none), HBS_BAD_INPUT, "not 0");
    hbs_factorization_free(factors);
    hbs_matrix_free(matrix);
}

static void check_strong_and_iteration(const hbs_operator *op) {
    check_extras(*op);
    hbs_matrix *matrix, *none;
    hbs_factorization *factors;
    hbs_iteration iteration = {.rtol = 1e-12};
    Z b[LD], x[LD], back[LD];
    for (int i = 0; i < LD; i++) x[i] = b[i] = cexp(I * (i + process));
    CHECK(hbs_compress(comm, op, OPTIONS(.strong = 1, .rank = 1), &matrix) == HBS_OK);
    CHECK(reported(matrix, "strong") == 1 && reported(matrix, "inverse_error") < 0.1);
    REFUSED(hbs_truncate(matrix, 0.1, &none), HBS_BAD_INPUT, "strong");
    REFUSED(hbs_diagonal(matrix, back), HBS_BAD_INPUT, "strong");
    CHECK(hbs_factor(matrix, 0, 0, &factors) == HBS_OK);
    CHECK(hbs_iterate(factors, op, &iteration, HBS_ADJOINT, 1, x, LD, x, LD) == HBS_OK);
    CHECK(iteration.iterations > 1 && iteration.iterations < 9 && iteration.true_residual <= 1e-12);
    product(HBS_ADJOINT, 1, x, LD, back, LD, 0);
    for (int i = 0; i < rows; i++) CHECK(cabs(back[i] - b[i]) < 1e-10);
    CHECK(hbs_set_iteration_option(&iteration, "max-steps", "1") == HBS_OK);
    REFUSED(hbs_iterate(factors, op, &iteration, HBS_FORWARD, 1, b, LD, x, LD), HBS_NOT_CONVERGED, "max-steps");
    fault = 1;
    REFUSED(hbs_iterate(factors, op, &iteration, HBS_FORWARD, 1, b, LD, x, LD), HBS_FAILED, "status 5");
    fault = 0;
    hbs_factorization_free(factors);
    hbs_matrix_free(matrix);
}

static void check_hermitian(hbs_operator op, const hbs_options *options) {
    hbs_matrix *matrix, *derived;
    hbs_factorization *factors;
    hbs_root *root, *inverse;
    Z x[2 * LD], y[2 * LD], back[2 * LD];
    double d[N], values[2], trace[2];
    int64_t below;
    op.structure = structure = HBS_HERMITIAN;
    for (int i = 0; i < rows; i++) d[i] = points[i];
    CHECK(hbs_compress(comm, &op, options, &matrix) == HBS_OK);
    CHECK(hbs_trace(matrix, trace) == HBS_OK && fabs(trace[0] - 2 * N - 1) < 1e-8 && trace[1] == 0);
    REFUSED(hbs_cholesky(matrix, -9, NULL, &root), HBS_FAILED, "not positive definite");
    CHECK(hbs_cholesky(matrix, 1, rows ? d : NULL, &root) == HBS_OK && hbs_root_inverse(root, &inverse) == HBS_OK);
    CHECK(hbs_sample(root, 5, 1, x, LD) == HBS_OK && hbs_sample(inverse, 5, 1, y, LD) == HBS_OK);
    product(HBS_FORWARD, 1, y, LD, back, LD, 0);
    for (int i = 0; i < rows; i++) CHECK(cabs(back[i] + (1 + d[i]) * y[i] - x[i]) < 1e-8 && cabs(x[i]) > 0);
    CHECK(hbs_root_apply(inverse, HBS_FORWARD, 1, x, LD, back, LD) == HBS_OK);
    CHECK(hbs_root_apply(root, HBS_ADJOINT, 1, y, LD, y + LD, LD) == HBS_OK);
    for (int i = 0; i < rows; i++) CHECK(cabs(back[i] - y[LD + i]) < 1e-12);
    hbs_root_free(root);
    hbs_root_free(inverse);

    CHECK(hbs_factor_from(matrix, &(hbs_operator){.rows = rows, .indices = indices, .diagonal = d}, 1, 0, &factors) == HBS_OK);
    CHECK(hbs_invert(factors, 0, &derived) == HBS_OK);
    CHECK(hbs_apply(derived, HBS_FORWARD, 1, x, LD, back, LD) == HBS_OK && reported(derived, "products") == 0);
    for (int i = 0; i < rows; i++) CHECK(cabs(back[i] - y[i]) < 1e-12);
    hbs_factorization_free(factors);
    hbs_matrix_free(derived);

    CHECK(hbs_eigenpairs(matrix, 9, 2, values, x, LD) == HBS_OK);
    CHECK(hbs_count_below(matrix, (values[0] + values[1]) / 2, &below) == HBS_OK && below == N - 1);
    REFUSED(hbs_function(matrix, "cos", 1, 0, 1e-6, &derived), HBS_BAD_INPUT, "not sqrt");
    CHECK(hbs_function(matrix, "sqrt", 2, 1, 1e-6, &derived) == HBS_OK && hbs_apply(derived, HBS_FORWARD, 2, x, LD, y, LD) == HBS_OK);
    product(HBS_FORWARD, 2, x, LD, back, LD, 0);
    for (int i = 0; i < 2 * LD; i++)
        CHECK(i % LD >= rows || (cabs(back[i] - values[i / LD] * x[i]) < 1e-9 && cabs(y[i] - sqrt(2 * values[i / LD] + 1) * x[i]) < 3e-6));
    hbs_matrix_free(derived);
    hbs_matrix_free(matrix);
    structure = HBS_GENERAL;
}

/* Returns a matrix that is still alive. */
static hbs_matrix *check_all(void) {
    /* Uneven shares in falling order, and nothing for process 0 if there are others. */
    for (int i = N - 1; i >= 0; i--)
        if ((processes == 1 ? 0 : 1 + i * i % 5 % (processes - 1)) == process) points[rows] = place(i), indices[rows++] = i;
    hbs_operator op = {.rows = rows, .scalar = HBS_COMPLEX, .multiply = multiply, .indices = indices, .points = points, .dimension = 1};
    hbs_options options = *OPTIONS(.tolerance = 1e-10);
    hbs_matrix *matrix;
    hbs_factorization *factors;
    for (structure = HBS_SYMMETRIC; structure >= HBS_GENERAL; structure--) {
        op.structure = structure;
        for (int way = 0; way < 3; way++) {
            hbs_operator given = op;
            given.serial = way == 1, given.context = way == 1 ? &op : NULL, given.batch = 1 + way, widest = 0;
            if (way < 2) CHECK(hbs_compress(comm, &given, &options, &matrix) == HBS_OK && widest <= given.batch);
            else matrix = by_reverse_communication(&op, &options);
            check_matrix(matrix);
            CHECK(reported(matrix, "symmetric") == (structure == HBS_SYMMETRIC));
            CHECK(reported(matrix, "products") == reported(matrix, "columns") * (structure == HBS_GENERAL ? 2 : 1));
            hbs_matrix_free(matrix);
        }
    }
    structure = HBS_GENERAL;
    check_faults(op, options);
    check_budget_and_truncation(&op);
    check_entries(op, &options);
    check_skeletons(op);
    check_sketches(&op);
    check_strong_and_iteration(&op);
    check_hermitian(op, &options);

    double value, log_abs, sign[2];
    int64_t size;
    int scalar;
    CHECK(hbs_compress(comm, &op, &options, &matrix) == HBS_OK && hbs_save(matrix, "A.h5") == HBS_OK);
    CHECK(hbs_report_number(matrix, "converged", &value) == HBS_OK && value == 1 && strstr(hbs_report(matrix), "seconds"));
    CHECK(hbs_factor(matrix, 0.5, 1, &factors) == HBS_OK && hbs_save_factorization(factors, "F.h5") == HBS_OK);
    hbs_matrix_free(matrix);
    CHECK(strstr(hbs_factorization_report(factors), "log_abs_det"));
    check_factors(factors, 0.5 + I);
    CHECK(hbs_condition(factors, &value) == HBS_OK && value < 2);
    hbs_factorization_free(factors);
    CHECK(hbs_inspect("A.h5", &size, &scalar) == HBS_OK && size == N && scalar == HBS_COMPLEX);
    CHECK(hbs_load_factorization(comm, "F.h5", &op, &factors) == HBS_OK);
    check_factors(factors, 0.5 + I);
    CHECK(hbs_determinant(factors, &log_abs, sign) == HBS_OK);
    if (process == 0) printf("log_abs %.15g\nsign_re %.15g\nsign_im %.15g\n", log_abs, sign[0], sign[1]);
    hbs_factorization_free(factors);
    REFUSED(hbs_load(comm, "A.h5", &(hbs_operator){.rows = N + 1, .scalar = HBS_COMPLEX}, &matrix), HBS_BAD_INPUT, "150");
    CHECK(hbs_load(comm, "A.h5", &op, &matrix) == HBS_OK);
    check_matrix(matrix);
    return matrix;
}

int main(int argc, char **argv) {
    hbs_matrix *matrix = NULL, *none;
    hbs_operator op = {.rows = 1, .multiply = multiply};
    hbs_options options = {.rank = 1};
    REFUSED(hbs_compress(MPI_COMM_WORLD, &op, &options, &none), HBS_BAD_INPUT, "MPI_Init");
    if (argc > 1) {
        comm = MPI_COMM_SELF;
        hbs_matrix_free(check_all());
        int initialised;
        MPI_Initialized(&initialised);
        return initialised;
    }
    int world, letter = 0, arrived;
    MPI_Init(&argc, &argv);
    REFUSED(hbs_compress(MPI_COMM_NULL, &op, &options, &none), HBS_BAD_INPUT, "null");
    /* Process 0 of the world stays out, and waits for a letter. */
    MPI_Comm_rank(MPI_COMM_WORLD, &world);
    MPI_Comm_split(MPI_COMM_WORLD, world > 0, 0, &comm);
    if (world == 0) {
        MPI_Recv(&letter, 1, MPI_INT, 1, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
    } else {
        MPI_Request listening;
        MPI_Comm_rank(comm, &process);
        MPI_Comm_size(comm, &processes);
        MPI_Irecv(&letter, 1, MPI_INT, MPI_ANY_SOURCE, MPI_ANY_TAG, comm, &listening);
        matrix = check_all();
        MPI_Test(&listening, &arrived, MPI_STATUS_IGNORE);
        CHECK(!arrived);
        MPI_Send(&world, 1, MPI_INT, process, 0, comm);
        MPI_Wait(&listening, MPI_STATUS_IGNORE);
        if (world == 1) MPI_Send(&world, 1, MPI_INT, 0, 0, MPI_COMM_WORLD);
    }
    MPI_Comm_free(&comm);
    MPI_Finalize();
    REFUSED(hbs_compress(MPI_COMM_WORLD, &op, &options, &none), HBS_BAD_INPUT, "finalized");
    if (matrix) REFUSED(hbs_save(matrix, "late.h5"), HBS_BAD_INPUT, "finalized");
    hbs_matrix_free(matrix);
    return 0;
}
