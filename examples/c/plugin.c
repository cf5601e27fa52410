/* A plugin for `hbs compress --plugin`: the matrix A(i, j) = a^(i-j) below the diagonal and b^(j-i) above it,
 * applied in O(N) by two recurrences. The code is serial, so hbs gives each process some whole columns.
 *
 *   mpicc -shared -fPIC plugin.c $(pkg-config --cflags hbs) -o plugin.so
 *   mpirun -n 3 hbs compress --plugin plugin.so --plugin-args 100000 --tol 1e-10 [--entries] --output A.h5
 */
#include <hbs.h>
#include <stdlib.h>

static int multiply(void *context, int mode, int64_t columns, const void *x, int64_t ldx, void *y, int64_t ldy) {
    int64_t size = *(int64_t *)context;
    double below = mode == HBS_FORWARD ? 0.9 : 0.5, above = mode == HBS_FORWARD ? 0.5 : 0.9;
    for (int64_t j = 0; j < columns; j++) {
        const double *in = (const double *)x + j * ldx;
        double *out = (double *)y + j * ldy, sum = 0;
        for (int64_t i = 0; i < size; i++) out[i] = sum = below * sum + in[i];
        sum = 0;
        for (int64_t i = size - 1; i > 0; i--) out[i - 1] += sum = above * (sum + in[i]);
    }
    return 0;
}

static double power(double base, int64_t exponent) {
    return exponent == 0 ? 1 : (exponent % 2 ? base : 1) * power(base * base, exponent / 2);
}

/* Optional. With --entries it saves about half of the products. */
static int entries(void *context, int64_t height, const int64_t *rows, int64_t width, const int64_t *cols, void *block,
                   int64_t ld) {
    (void)context;
    for (int64_t j = 0; j < width; j++)
        for (int64_t i = 0; i < height; i++)
            ((double *)block)[i + j * ld] = power(rows[i] > cols[j] ? 0.9 : 0.5, llabs(rows[i] - cols[j]));
    return 0;
}

int hbs_plugin_init(MPI_Comm comm, const char *arguments, hbs_operator *op) {
    int process, processes;
    int64_t size = atoll(arguments);
    if (size < 1 || !(op->context = malloc(sizeof size))) return 1;
    *(int64_t *)op->context = size;
    MPI_Comm_rank(comm, &process);
    MPI_Comm_size(comm, &processes);
    op->rows = size * (process + 1) / processes - size * process / processes;
    op->multiply = multiply;
    op->entries = entries;
    op->release = free;
    op->serial = 1;
    return 0;
}
