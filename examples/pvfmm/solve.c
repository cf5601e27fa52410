/* Solvers from PVFMM, a distributed FMM, with the Laplace single layer S.
 *   On a trefoil knot, (I + S) x = 1 is solved directly.
 *   On a sphere, S x = 1 is solved by the strong factorization and a few more products.
 * The points are dealt to the processes like cards, and stay there.
 *
 * With your own installation of PVFMM in $PVFMM:
 *   mpicc solve.c -I$PVFMM/include/pvfmm -L$PVFMM/lib -lpvfmm $(pkg-config --cflags --libs hbs) -lm -o solve
 *   OMP_NUM_THREADS=1 mpirun -n 2 ./solve [N [sphere]]
 */
#include <hbs.h>
#include <math.h>
#include <pvfmm.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define RADIUS 0.45

typedef struct {
    void *fmm;
    double *points, weight, diagonal;
    long rows;
    int fresh;
} Layer;

static int multiply(void *context, int mode, int64_t columns, const void *x, int64_t ldx, void *y, int64_t ldy) {
    Layer *layer = context;
    (void)mode; /* The weights are equal, so the operator is symmetric. */
    for (int64_t j = 0; j < columns; j++, layer->fresh = 0) {
        const double *in = (const double *)x + j * ldx;
        double *out = (double *)y + j * ldy;
        PVFMMEvalD(layer->points, in, NULL, layer->rows, layer->points, out, layer->rows, layer->fmm, layer->fresh);
        for (long i = 0; i < layer->rows; i++) out[i] = layer->diagonal * in[i] + layer->weight * out[i];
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

static void sphere(long i, long size, double *point) {
    double height = (2 * i + 1.0) / size - 1, turn = M_PI * (1 + sqrt(5)) * i, radius = sqrt(1 - height * height);
    point[0] = 0.5 + RADIUS * radius * cos(turn);
    point[1] = 0.5 + RADIUS * radius * sin(turn);
    point[2] = 0.5 + RADIUS * height;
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
    int on_sphere = argc > 2 && strcmp(argv[2], "sphere") == 0;
    void (*place)(long, long, double *) = on_sphere ? sphere : knot;
    Layer layer = {.points = malloc(3 * rows * sizeof(double)), .rows = rows, .fresh = 1};
    layer.weight = (on_sphere ? 4 * M_PI * RADIUS * RADIUS : 2 * M_PI) / size;
    layer.diagonal = on_sphere ? sqrt(layer.weight / (4 * M_PI)) : 1; /* A point of the sphere stands for a disc. */
    layer.fmm = PVFMMCreateContextD(0, 400, 10, PVFMMLaplacePotential, MPI_COMM_WORLD);
    double *x = malloc(rows * sizeof(double));
    for (long i = 0; i < rows; i++) place(process + i * processes, size, layer.points + 3 * i), x[i] = 1;

    hbs_operator op = {.rows = rows, .structure = HBS_SYMMETRIC, .multiply = multiply, .context = &layer,
                       .points = layer.points, .dimension = 3, .interleaved = 1};
    hbs_options options = on_sphere ? (hbs_options){.strong = 1, .rank = 12} : (hbs_options){.tolerance = 1e-6};
    hbs_iteration iteration = {.rtol = 1e-7};
    hbs_matrix *matrix;
    hbs_factorization *factors;
    check(hbs_compress(MPI_COMM_WORLD, &op, &options, &matrix));
    double start = MPI_Wtime();
    check(hbs_factor(matrix, 0, 0, &factors));
    double factored = MPI_Wtime();
    check(on_sphere ? hbs_iterate(factors, &op, &iteration, HBS_FORWARD, 1, x, rows, x, rows)
                    : hbs_solve(factors, HBS_FORWARD, 1, x, rows, x, rows));
    double solved = MPI_Wtime(), worst = 0, value;

    /* The residual in 100 rows by direct sums, independent of both the FMM and the compression. */
    for (long row = 0; row < size; row += size / 100 + 1) {
        double target[3], sum = 0;
        place(row, size, target);
        for (long i = 0; i < rows; i++) {
            double *source = layer.points + 3 * i;
            double distance = hypot(hypot(target[0] - source[0], target[1] - source[1]), target[2] - source[2]);
            sum += process + i * processes == row ? layer.diagonal * x[i]
                                                  : layer.weight * x[i] / (4 * M_PI * distance);
        }
        MPI_Allreduce(MPI_IN_PLACE, &sum, 1, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
        worst = fmax(worst, fabs(sum - 1));
    }
    const char *keys[] = {"products", "max_rank", on_sphere ? "inverse_error" : "estimated_error",
                          "seconds.operator", "seconds.compress"};
    for (int k = 0; k < 5 && process == 0; k++) {
        check(hbs_report_number(matrix, keys[k], &value));
        printf("%s %.3g\n", keys[k], value);
    }
    if (process == 0 && on_sphere) printf("iterations %d\n", (int)iteration.iterations);
    if (process == 0) printf("factor %.3g\nsolve %.3g\nresidual %.1e\n", factored - start, solved - factored, worst);
    hbs_factorization_free(factors);
    hbs_matrix_free(matrix);
    PVFMMDestroyContextD(&layer.fmm);
    free(layer.points);
    free(x);
    return MPI_Finalize();
}
