#include "options.h"

static const struct {
    const char *name;
    enum { REAL, COUNT, SWITCH, PATH } kind;
    const char *help;
} OPTIONS[OPTION_COUNT] = {
    {"tol", REAL, "The relative error to stay below"},
    {"rank", COUNT, "The rank of every node, instead of a tolerance"},
    {"products", COUNT, "The most products"},
    {"leaf_size", COUNT, "The most rows in a leaf"},
    {"columns", COUNT, "The test vectors of the first round"},
    {"max_columns", COUNT, "The most test vectors"},
    {"strong", SWITCH, "The strong factorization, for surfaces"},
    {"hermitian", SWITCH, "The matrix is Hermitian"},
    {"symmetric", SWITCH, "The matrix equals its transpose"},
    {"entries", SWITCH, "Use the entries; by default if the matrix has them"},
    {"points", PATH, "A table of coordinates or a mesh, in the place of PCSetCoordinates()"},
    {"per_point", COUNT, "The consecutive unknowns at each point of that file"},
    {"balance", SWITCH, "Scale the unknowns; by default if they are uneven"},
    {"verify", SWITCH, "Check a skeletonization with all entries"},
    {"seed", COUNT, "Determines the test vectors"},
    {"threads", COUNT, "Threads in each process"},
    {"progress", SWITCH, "Show the progress"},
};
/* What PETSc does with a call. */
static const char *const CALLS[][2] = {{"points", " or PCSetCoordinates()"}, {"shift", "MatShift()"}, {"balance_by", "MatDiagonalScale()"}};

const char *option_name(int option) { return OPTIONS[option].name; }

PetscErrorCode read_options(Items PetscOptionsObject, Values values) {
    PetscFunctionBegin;
    PetscOptionsHeadBegin(PetscOptionsObject, "hbs options");
    for (int k = 0; k < OPTION_COUNT; k++) {
        char name[VALUE_LENGTH];
        PetscBool given, on = PETSC_FALSE;
        PetscReal real = 0;
        PetscInt count = 0;
        PetscCall(PetscSNPrintf(name, sizeof name, "-pc_hbs_%s", OPTIONS[k].name));
        if (OPTIONS[k].kind == PATH) PetscCall(PetscOptionsString(name, OPTIONS[k].help, NULL, values[k], values[k], sizeof values[k], &given));
        else if (OPTIONS[k].kind == REAL) PetscCall(PetscOptionsReal(name, OPTIONS[k].help, NULL, real, &real, &given));
        else if (OPTIONS[k].kind == COUNT) PetscCall(PetscOptionsInt(name, OPTIONS[k].help, NULL, count, &count, &given));
        else PetscCall(PetscOptionsBool(name, OPTIONS[k].help, NULL, on, &on, &given));
        if (!given || OPTIONS[k].kind == PATH) continue;
        if (OPTIONS[k].kind == REAL) snprintf(values[k], VALUE_LENGTH, "%.15g", (double)real);
        else snprintf(values[k], VALUE_LENGTH, "%lld", OPTIONS[k].kind == COUNT ? (long long)count : (long long)on);
    }
    PetscOptionsHeadEnd();
    PetscFunctionReturn(0);
}

/* hbs writes an option as "name", or as "name" = "value". */
const char *translated(const char *message) {
    static char text[MESSAGE_LENGTH];
    char *to = text;
    while (*message && to + 3 * VALUE_LENGTH < text + sizeof text) {
        char name[VALUE_LENGTH] = "", value[VALUE_LENGTH] = "", *start = to;
        int plain = 0, whole = 0;
        sscanf(message, "\"%40[a-z_-]\"%n = \"%40[^\"]\"%n", name, &plain, value, &whole);
        for (char *mark = name; (mark = strchr(mark, '-'));) *mark = '_';
        for (int k = 0; plain && k < OPTION_COUNT; k++)
            if (!strcmp(name, OPTIONS[k].name)) to += sprintf(to, "-pc_hbs_%s%s%s", name, whole ? " " : "", value);
        for (size_t k = 0; plain && k < sizeof CALLS / sizeof *CALLS; k++)
            if (!strcmp(name, CALLS[k][0])) to += sprintf(to, "%s", CALLS[k][1]);
        if (to > start) message += whole ? whole : plain;
        else *to++ = *message++;
    }
    *to = 0;
    return text;
}
