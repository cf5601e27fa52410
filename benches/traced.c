/* Factors a kernel and solves once, and writes what each process has sent and received, with its processor time in between.
 * Usage: traced KERNEL LENGTH SHIFT TOLERANCE N DIMENSION. It reads the file "points", and writes "events.0", "events.1", ...
 * The calls of MPI that hbs makes are replaced through the profiling interface. They sleep where MPI would spin, so that many
 * processes can share a few cores. */
#include <hbs.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum kind { SEND, RECEIVE, PHASE };
struct event {
    int64_t kind, peer, bytes;
    double seconds;
};

/* A shorter time between two polls is that of the loop around them. */
static const double LOOP = 30e-6;
static struct event *events;
static size_t count, room;
static double worked, resumed;
static int idle_polls;

static double processor_time(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static void suspend(void) {
    double seconds = processor_time() - resumed;
    if (idle_polls == 0 || seconds > LOOP) worked += seconds;
}

static int resume(int has_advanced) {
    idle_polls = has_advanced ? 0 : idle_polls + 1;
    if (idle_polls > 0) usleep(idle_polls < 40 ? 100 * idle_polls : 4000);
    resumed = processor_time();
    return MPI_SUCCESS;
}

/* All communicators that carry messages are duplicates of the world. */
static void note(enum kind kind, int peer, int bytes) {
    if (count == room) events = realloc(events, (room = 2 * room + 4096) * sizeof *events);
    events[count++] = (struct event){kind, peer, bytes, worked};
    worked = 0;
}

static int await(MPI_Request request) {
    for (int done = 0; !done; resume(done)) PMPI_Test(&request, &done, MPI_STATUS_IGNORE);
    return MPI_SUCCESS;
}

#define SENDING(name)                                                                                                   \
    int name(const void *bytes, int length, MPI_Datatype type, int to, int tag, MPI_Comm comm, MPI_Request *request) { \
        suspend();                                                                                                      \
        note(SEND, to, length);                                                                                         \
        P##name(bytes, length, type, to, tag, comm, request);                                                           \
        return resume(1);                                                                                               \
    }
SENDING(MPI_Isend)
SENDING(MPI_Issend)

int MPI_Test(MPI_Request *request, int *done, MPI_Status *status) {
    suspend();
    PMPI_Test(request, done, status);
    return resume(*done);
}

int MPI_Improbe(int from, int tag, MPI_Comm comm, int *found, MPI_Message *message, MPI_Status *status) {
    suspend();
    PMPI_Improbe(from, tag, comm, found, message, status);
    if (*found) note(RECEIVE, status->MPI_SOURCE, 0);
    return resume(*found);
}

int MPI_Mrecv(void *bytes, int length, MPI_Datatype type, MPI_Message *message, MPI_Status *ignored) {
    MPI_Request request;
    suspend();
    PMPI_Imrecv(bytes, length, type, message, &request);
    return await(request);
}

int MPI_Comm_dup(MPI_Comm comm, MPI_Comm *duplicate) {
    MPI_Request request;
    suspend();
    PMPI_Comm_idup(comm, duplicate, &request);
    return await(request);
}

int MPI_Comm_split_type(MPI_Comm comm, int type, int key, MPI_Info info, MPI_Comm *part) {
    suspend();
    PMPI_Comm_split_type(comm, type, key, info, part);
    return resume(1);
}

/* Ends a phase, and starts the next on all processes together. */
static void end_phase(int status) {
    MPI_Request request;
    if (status != HBS_OK) {
        fprintf(stderr, "%s\n", hbs_message());
        MPI_Abort(MPI_COMM_WORLD, status);
    }
    suspend();
    note(PHASE, 0, 0);
    PMPI_Ibarrier(MPI_COMM_WORLD, &request);
    await(request);
}

int main(int argc, char **argv) {
    int process, processes;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &process);
    MPI_Comm_size(MPI_COMM_WORLD, &processes);
    int64_t size = atol(argv[5]), dimension = atol(argv[6]), first = size * process / processes;
    int64_t rows = size * (process + 1) / processes - first;
    double *points = malloc(rows * dimension * sizeof(double)), *shift = malloc(rows * sizeof(double)), *x = malloc(rows * sizeof(double));
    FILE *file = fopen("points", "rb");
    if (!file || fseek(file, first * dimension * sizeof(double), SEEK_SET) || fread(points, dimension * sizeof(double), rows, file) != (size_t)rows)
        MPI_Abort(MPI_COMM_WORLD, 1);
    for (int64_t row = 0; row < rows; row++) shift[row] = atof(argv[3]), x[row] = (first + row) % 7;

    hbs_operator op = {.rows = rows, .points = points, .dimension = dimension, .interleaved = 1};
    hbs_options options = {.tolerance = atof(argv[4]), .strong = 1, .threads = 1};
    hbs_matrix *matrix;
    hbs_factorization *factors;
    end_phase(HBS_OK);
    int status = hbs_skeletonize_kernel(MPI_COMM_WORLD, argv[1], atof(argv[2]), NULL, shift, &op, &options, &matrix);
    end_phase(status != HBS_OK ? status : hbs_precondition(matrix, 0, 0, &factors));
    end_phase(hbs_solve(factors, HBS_FORWARD, 1, x, rows, x, rows));

    char name[32];
    snprintf(name, sizeof name, "events.%d", process);
    file = fopen(name, "wb");
    if (!file || fwrite(events, sizeof *events, count, file) != count || fclose(file)) MPI_Abort(MPI_COMM_WORLD, 1);
    return MPI_Finalize();
}
