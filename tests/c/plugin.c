/* A distributed plugin that can misbehave: A = diagonal I + u v^T, with the rows dealt out like cards.
 * Arguments: size=N diagonal=D sleep=MILLISECONDS fail=PROCESS nan=PROCESS noise=LEVEL refuse=PROCESS */
#include <hbs.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static MPI_Comm comm;
static int64_t rows, *indices;
static int process;
static double diagonal, nap, fail, not_a_number, noise, refuse;

static double setting(const char *arguments, const char *name, double otherwise) {
    const char *at = strstr(arguments, name);
    return at ? atof(at + strlen(name)) : otherwise;
}

static double factor(int left, int64_t i) { return left ? (double)(i % 7) - 3 : 1.0 / (double)(1 + i); }

static int multiply(void *context, int mode, int64_t columns, const void *x, int64_t ldx, void *y, int64_t ldy) {
    (void)context;
    usleep((useconds_t)(1000 * nap));
    for (int64_t j = 0; j < columns; j++) {
        const double *in = (const double *)x + j * ldx;
        double *out = (double *)y + j * ldy, sum = 0;
        for (int64_t i = 0; i < rows; i++) sum += factor(mode != HBS_FORWARD, indices[i]) * in[i];
        MPI_Allreduce(MPI_IN_PLACE, &sum, 1, MPI_DOUBLE, MPI_SUM, comm);
        for (int64_t i = 0; i < rows; i++)
            out[i] = diagonal * in[i] + factor(mode == HBS_FORWARD, indices[i]) * sum + noise * (drand48() - 0.5);
        if (process == not_a_number) out[rows - 1] = NAN;
    }
    return process == fail ? 7 : 0;
}

static int entries(void *context, int64_t height, const int64_t *i, int64_t width, const int64_t *j, void *block, int64_t ld) {
    (void)context;
    for (int64_t col = 0; col < width; col++)
        for (int64_t row = 0; row < height; row++)
            ((double *)block)[row + col * ld] = diagonal * (i[row] == j[col]) + factor(1, i[row]) * factor(0, j[col]);
    return process == refuse ? 8 : 0;
}

int hbs_plugin_init(MPI_Comm given, const char *arguments, hbs_operator *op) {
    int processes;
    MPI_Comm_rank(comm = given, &process);
    MPI_Comm_size(comm, &processes);
    int64_t size = (int64_t)setting(arguments, "size=", 0);
    if (size == 0) return 9;
    diagonal = setting(arguments, "diagonal=", 2), nap = setting(arguments, "sleep=", 0);
    fail = setting(arguments, "fail=", -1), not_a_number = setting(arguments, "nan=", -1);
    noise = setting(arguments, "noise=", 0), refuse = setting(arguments, "refuse=", -1);
    srand48(getpid());
    op->rows = rows = (size - process + processes - 1) / processes;
    op->indices = op->context = indices = malloc((size_t)(rows + 1) * sizeof *indices);
    for (int64_t i = 0; i < rows; i++) indices[i] = process + i * processes;
    op->multiply = multiply;
    op->entries = entries;
    op->release = free;
    return 0;
}
