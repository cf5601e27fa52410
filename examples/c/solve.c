/* A solution from a distributed product. The product here is a plain sum; an FMM would take its place.
 *
 *   mpicc solve.c $(pkg-config --cflags --libs hbs) -lm -o solve && mpirun -n 3 ./solve
 */
#include <hbs.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { ROWS = 300 }; /* on each process */
static int process, processes;

/* A(i, j) = δ(i, j) + 1 / (1 + |i - j|), which is symmetric, so the mode does not matter. */
static int multiply(void *context, int mode, int64_t columns, const void *x, int64_t ldx, void *y, int64_t ldy) {
    double *all = context;
    (void)mode;
    for (int64_t k = 0; k < columns; k++) {
        MPI_Allgather((const double *)x + k * ldx, ROWS, MPI_DOUBLE, all, ROWS, MPI_DOUBLE, MPI_COMM_WORLD);
        for (int i = 0, row = process * ROWS; i < ROWS; i++, row++) {
            double sum = all[row];
            for (int j = 0; j < processes * ROWS; j++) sum += all[j] / (1 + abs(row - j));
            ((double *)y)[i + k * ldy] = sum;
        }
    }
    return 0;
}

int main(int argc, char **argv) {
    /* With plain MPI_Init, hbs may not start threads. */
    int level;
    MPI_Init_thread(&argc, &argv, MPI_THREAD_FUNNELED, &level);
    MPI_Comm_rank(MPI_COMM_WORLD, &process);
    MPI_Comm_size(MPI_COMM_WORLD, &processes);
    double b[ROWS], x[ROWS], product[ROWS], worst = 0, *all = malloc(sizeof b * processes);
    for (int i = 0; i < ROWS; i++) b[i] = 1;

    hbs_operator op = {.rows = ROWS, .structure = HBS_SYMMETRIC, .multiply = multiply, .context = all};
    hbs_options options = {.tolerance = 1e-10};
    int status = hbs_solve_operator(MPI_COMM_WORLD, &op, &options, 1, b, ROWS, x, ROWS);
    for (int i = 0; process == 0 && i < hbs_warnings(); i++) fprintf(stderr, "warning: %s\n", hbs_warning(i));

    if (status == HBS_OK) {
        multiply(all, HBS_FORWARD, 1, x, ROWS, product, ROWS);
        for (int i = 0; i < ROWS; i++) worst = fmax(worst, fabs(product[i] - b[i]));
        MPI_Allreduce(MPI_IN_PLACE, &worst, 1, MPI_DOUBLE, MPI_MAX, MPI_COMM_WORLD);
        if (process == 0) printf("route: %s\nresidual %.1e\n", hbs_answer_route(), worst);
    } else if (process == 0) {
        fprintf(stderr, "%s\n", hbs_message());
    }
    free(all);
    MPI_Finalize();
    return status;
}
