/* A plugin for `hbs compress --plugin`: the matrix A(i, j) = a^(i-j) below the diagonal and b^(j-i) above it,
 * applied in O(N) by two recurrences. The code is serial, so hbs gives each process some whole columns.
 *
 *   mpicc -shared -fPIC plugin.c $(pkg-config --cflags hbs) -o plugin.so
 *   mpirun -n 3 hbs compress --plugin plugin.so --plugin-args 100000 --tol 1e-10 --output A.h5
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

int hbs_plugin_init(MPI_Comm comm, const char *arguments, hbs_operator *op) {
    int process, processes;
    int64_t size = atoll(arguments);
    if (size < 1 || !(op->context = malloc(sizeof size))) return 1;
    *(int64_t *)op->context = size;
    MPI_Comm_rank(comm, &process);
    MPI_Comm_size(comm, &processes);
    op->rows = size * (process + 1) / processes - size * process / processes;
    op->multiply = multiply;
    op->release = free;
    op->serial = 1;
    return 0;
}
