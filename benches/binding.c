/* Prints seconds.compress through the C library, for the operator of the example plugin. */
#include <stdio.h>

#include "../examples/c/plugin.c"

int main(int argc, char **argv) {
    int64_t size = atoll(argv[argc - 1]);
    hbs_operator op = {.rows = size, .multiply = multiply, .context = &size};
    hbs_matrix *matrix;
    double seconds;
    hbs_options options = {.rank = 30};
    if (hbs_set_option(&options, "threads", "1") || hbs_compress(MPI_COMM_SELF, &op, &options, &matrix)) return 1;
    hbs_report_number(matrix, "seconds.compress", &seconds);
    printf("%g\n", seconds);
    hbs_matrix_free(matrix);
}
