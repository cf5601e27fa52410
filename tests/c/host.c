/* A host with its own HDF5 files, floating-point traps and forks. The argument names the case. */
#define _GNU_SOURCE
#include <fenv.h>
#include <hbs.h>
#include <hdf5.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition) \
    do { if (!(condition)) { fprintf(stderr, "line %d: %s [%s]\n", __LINE__, #condition, hbs_message()); exit(1); } } while (0)

enum { N = 20000 };
static MPI_Comm comm;
static int traps, rounding = FE_TONEAREST, reported;
static double scale = 1, x[N], y[N];

static int multiply(void *context, int mode, int64_t columns, const void *in, int64_t ldx, void *out, int64_t ldy) {
    (void)context, (void)mode;
    CHECK(fegetexcept() == traps && fegetround() == rounding);
    for (int64_t k = 0; k < columns; k++) {
        const double *from = (const double *)in + k * ldx;
        for (int i = 0; i < N; i++)
            ((double *)out)[i + k * ldy] = scale * (3 * from[i] - (i ? from[i - 1] : 0) - (i + 1 < N ? from[i + 1] : 0));
    }
    return 0;
}

static const hbs_operator op = {.rows = N, .multiply = multiply};

static hbs_matrix *tridiagonal(void) {
    hbs_matrix *matrix;
    hbs_options options = {.tolerance = 1e-10};
    CHECK(hbs_set_option(&options, "threads", "2") == HBS_OK && hbs_compress(comm, &op, &options, &matrix) == HBS_OK);
    return matrix;
}

static void check_solving(const hbs_matrix *matrix) {
    hbs_factorization *factors;
    double condition;
    for (int i = 0; i < N; i++) x[i] = i % 5;
    CHECK(hbs_apply(matrix, HBS_FORWARD, 1, x, N, y, N) == HBS_OK && fabs(y[4] / scale - 9) < 1e-8);
    CHECK(hbs_factor(matrix, 0, 0, &factors) == HBS_OK && hbs_condition(factors, &condition) == HBS_OK);
    CHECK(hbs_solve(factors, HBS_FORWARD, 1, y, N, y, N) == HBS_OK && fabs(y[N - 1] - 4) < 1e-8);
    hbs_factorization_free(factors);
}

static void check_file(const char *path) {
    hbs_matrix *matrix;
    int64_t size;
    int scalar;
    CHECK(hbs_inspect(path, &size, &scalar) == HBS_OK && size == N);
    CHECK(hbs_load(comm, path, &op, &matrix) == HBS_OK);
    check_solving(matrix);
    hbs_matrix_free(matrix);
}

static herr_t report(hid_t stack, void *count) { return (void)stack, ++*(int *)count; }

int main(int argc, char **argv) {
    const char *name = argv[1];
    int level;
    if (!strcmp(name, "finalize")) MPI_Init_thread(&argc, &argv, MPI_THREAD_FUNNELED, &level);
    if (!strcmp(name, "single")) MPI_Init_thread(&argc, &argv, MPI_THREAD_SINGLE, &level);
    comm = MPI_COMM_SELF;
    hbs_matrix *matrix = tridiagonal();
    if (!strcmp(name, "exit")) {
        /* We use HDF5 first. The host's error is then printed, and its open file is completed at the exit. */
        CHECK(hbs_save(matrix, "A.h5") == HBS_OK && H5Fopen("absent.h5", H5F_ACC_RDONLY, H5P_DEFAULT) < 0);
        hid_t file = H5Fcreate("host.h5", H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
        hid_t data = H5Dcreate2(file, "x", H5T_NATIVE_INT, H5Screate(H5S_SCALAR), H5P_DEFAULT, H5P_DEFAULT, H5P_DEFAULT);
        CHECK(H5Dwrite(data, H5T_NATIVE_INT, H5S_ALL, H5S_ALL, H5P_DEFAULT, &(int){42}) >= 0);
    } else if (!strcmp(name, "handler")) {
        H5Eset_auto2(H5E_DEFAULT, report, &reported);
        CHECK(hbs_save(matrix, "A.h5") == HBS_OK);
        check_file("A.h5");
        CHECK(reported == 0 && H5Fget_obj_count(H5F_OBJ_ALL, H5F_OBJ_ALL) == 0);
        CHECK(H5Fopen("absent.h5", H5F_ACC_RDONLY, H5P_DEFAULT) < 0 && reported == 1);
    } else if (!strcmp(name, "close")) {
        for (int turn = 0; turn < 3; turn++) {
            CHECK(hbs_save(matrix, "A.h5") == HBS_OK && H5close() >= 0);
            check_file("A.h5");
            H5close();
        }
    } else if (!strcmp(name, "open")) {
        CHECK(hbs_save(matrix, "A.h5") == HBS_OK);
        for (int way = 0; way < 24; way++) {
            hid_t access = H5Pcreate(H5P_FILE_ACCESS);
            H5Pset_fclose_degree(access, (H5F_close_degree_t)(way % 4));
            if (way / 4 % 3) H5Pset_file_locking(access, way / 4 % 3 == 1, 0);
            hid_t file = H5Fopen("A.h5", way < 12 ? H5F_ACC_RDONLY : H5F_ACC_RDWR, access);
            hid_t data = H5Dopen2(file, "nodes", H5P_DEFAULT);
            check_file("A.h5");
            CHECK(H5Dget_storage_size(data) > 0 && H5Dclose(data) >= 0 && H5Fclose(file) >= 0);
        }
    } else if (!strcmp(name, "finalize")) {
        CHECK(hbs_save(matrix, "A.h5") == HBS_OK);
        MPI_Finalize();
        int64_t size;
        CHECK(hbs_inspect("A.h5", &size, &level) == HBS_OK && size == N);
        CHECK(hbs_apply(matrix, HBS_FORWARD, 1, x, N, y, N) == HBS_BAD_INPUT && strstr(hbs_message(), "finalized"));
    } else if (!strcmp(name, "single")) {
        CHECK(hbs_warnings() == 1 && !strcmp(hbs_warning_kind(0), "one_thread") && !hbs_warning(1) && !hbs_warning(-1));
        CHECK(hbs_report_number(matrix, "threads", x) == HBS_OK && x[0] == 1 && hbs_warnings() == 0);
        MPI_Finalize();
    } else if (!strcmp(name, "fork")) {
        pid_t child = fork();
        alarm(200);
        check_solving(matrix);
        if (child) CHECK(waitpid(child, &level, 0) == child && level == 0);
    } else {
        feenableexcept(traps = FE_OVERFLOW | FE_INVALID | FE_DIVBYZERO | FE_UNDERFLOW);
        fesetround(rounding = FE_UPWARD);
        for (scale = 1e-140; scale < 1e150; scale *= 1e140) {
            hbs_matrix *other = tridiagonal();
            check_solving(other);
            hbs_matrix_free(other);
        }
        CHECK(fegetexcept() == traps && fegetround() == rounding && !fetestexcept(traps));
    }
    hbs_matrix_free(matrix);
    return 0;
}
