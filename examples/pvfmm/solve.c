/* A direct solver from PVFMM, a distributed FMM: (I + S) x = 1, with the Laplace single layer S on a trefoil knot.
 * The points are dealt to the processes like cards, and stay there.
 *
 * With your own installation of PVFMM in $PVFMM:
 *   mpicc solve.c -I$PVFMM/include/pvfmm -L$PVFMM/lib -lpvfmm $(pkg-config --cflags --libs hbs) -lm -o solve
 *   OMP_NUM_THREADS=1 mpirun -n 2 ./solve [N]
 */
#include <hbs.h>
#include <math.h>
#include <pvfmm.h>
#include <stdio.h>
#include <stdlib.h>

typedef struct {
    void *fmm;
    double *points, weight;
    long rows;
    int fresh;
} Curve;

static int multiply(void *context, int mode, int64_t columns, const void *x, int64_t ldx, void *y, int64_t ldy) {
    Curve *curve = context;
    (void)mode; /* The weights are equal, so the operator is symmetric. */
    for (int64_t j = 0; j < columns; j++, curve->fresh = 0) {
        const double *in = (const double *)x + j * ldx;
        double *out = (double *)y + j * ldy;
        PVFMMEvalD(curve->points, in, NULL, curve->rows, curve->points, out, curve->rows, curve->fmm, curve->fresh);
        for (long i = 0; i < curve->rows; i++) out[i] = in[i] + curve->weight * out[i];
    }
    return 0;
}

/* Point i of `size`, within PVFMM's unit cube. */
static void knot(long i, long size, double *point) {
    double t = 2 * M_PI * i / size;
    point[0] = 0.5 + (sin(t) + 2 * sin(2 * t)) / 7;
    point[1] = 0.5 + (cos(t) - 2 * cos(2 * t)) / 7;
    point[2] = 0.5 - sin(3 * t) / 7;
}

static void check(int status) {
    if (status == HBS_OK) return;
    fprintf(stderr, "%s\n", hbs_message());
    MPI_Abort(MPI_COMM_WORLD, status);
}

int main(int argc, char **argv) {
    int process, processes;
    int level;
    MPI_Init_thread(&argc, &argv, MPI_THREAD_FUNNELED, &level);
    MPI_Comm_rank(MPI_COMM_WORLD, &process);
    MPI_Comm_size(MPI_COMM_WORLD, &processes);
    long size = argc > 1 ? atol(argv[1]) : 20000, rows = (size - process + processes - 1) / processes;
    Curve curve = {.points = malloc(3 * rows * sizeof(double)), .weight = 2 * M_PI / size, .rows = rows, .fresh = 1};
    curve.fmm = PVFMMCreateContextD(0, 400, 10, PVFMMLaplacePotential, MPI_COMM_WORLD);
    double *x = malloc(rows * sizeof(double));
    for (long i = 0; i < rows; i++) knot(process + i * processes, size, curve.points + 3 * i), x[i] = 1;

    hbs_operator op = {.rows = rows, .structure = HBS_SYMMETRIC, .multiply = multiply, .context = &curve,
                       .points = curve.points, .dimension = 3, .interleaved = 1};
    hbs_options options = {.tolerance = 1e-6};
    hbs_matrix *matrix;
    hbs_factorization *factors;
    check(hbs_compress(MPI_COMM_WORLD, &op, &options, &matrix));
    double start = MPI_Wtime();
    check(hbs_factor(matrix, 0, 0, &factors));
    double factored = MPI_Wtime();
    check(hbs_solve(factors, HBS_FORWARD, 1, x, rows, x, rows));
    double solved = MPI_Wtime(), worst = 0, value;

    /* The residual in 100 rows by direct sums, independent of both the FMM and the compression. */
    for (long row = 0; row < size; row += size / 100 + 1) {
        double target[3], sum = 0;
        knot(row, size, target);
        for (long i = 0; i < rows; i++) {
            double *source = curve.points + 3 * i;
            double distance = hypot(hypot(target[0] - source[0], target[1] - source[1]), target[2] - source[2]);
            sum += process + i * processes == row ? x[i] : curve.weight * x[i] / (4 * M_PI * distance);
        }
        MPI_Allreduce(MPI_IN_PLACE, &sum, 1, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
        worst = fmax(worst, fabs(sum - 1));
    }
    const char *keys[] = {"products", "max_rank", "estimated_error", "seconds.operator", "seconds.compress"};
    for (int k = 0; k < 5 && process == 0; k++) {
        check(hbs_report_number(matrix, keys[k], &value));
        printf("%s %.3g\n", keys[k], value);
    }
    if (process == 0) printf("factor %.3g\nsolve %.3g\nresidual %.1e\n", factored - start, solved - factored, worst);
    hbs_factorization_free(factors);
    hbs_matrix_free(matrix);
    PVFMMDestroyContextD(&curve.fmm);
    free(curve.points);
    free(x);
    return MPI_Finalize();
}
