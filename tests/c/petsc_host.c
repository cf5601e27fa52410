/* A PETSc program that knows nothing of hbs. It prints the steps and the true residual of each solve.
 *
 * -kind curve|sphere is a single layer behind a MatShell, and -kind grid a sparse matrix with two fields.
 */
#include <petscksp.h>
#ifdef REGISTER
#include <hbs_petsc.h>
#endif

static PetscBool flag(const char *name) {
    PetscBool is_on = PETSC_FALSE;
    PetscCallAbort(PETSC_COMM_WORLD, PetscOptionsGetBool(NULL, NULL, name, &is_on, NULL));
    return is_on;
}

static int blocks;

static PetscErrorCode multiply(Mat A, Vec x, Vec y) {
    Mat dense;
    PetscCall(MatShellGetContext(A, &dense));
    return MatMult(dense, x, y);
}

static PetscErrorCode multiply_transposed(Mat A, Vec x, Vec y) {
    Mat dense;
    PetscCall(MatShellGetContext(A, &dense));
    return MatMultTranspose(dense, x, y);
}

static PetscErrorCode multiply_block(Mat A, Mat X, Mat Y, void *data) {
    Mat dense, product;
    blocks++;
    PetscCall(MatShellGetContext(A, &dense));
    PetscCall(MatMatMult(dense, X, MAT_INITIAL_MATRIX, PETSC_DEFAULT, &product));
    PetscCall(MatCopy(product, Y, SAME_NONZERO_PATTERN));
    return MatDestroy(&product);
}

static PetscErrorCode get_values(Mat A, PetscInt m, const PetscInt *rows, PetscInt n, const PetscInt *cols, PetscScalar *to) {
    Mat dense;
    PetscCall(MatShellGetContext(A, &dense));
    return MatGetValues(dense, m, rows, n, cols, to);
}

/* The points of the sphere, and with -scrambled those of the curve, are in no order. */
static void place(PetscBool is_sphere, PetscInt i, PetscInt size, PetscReal *x) {
    static int is_scrambled = -1;
    if (is_scrambled < 0) is_scrambled = flag("-scrambled");
    PetscReal k = (is_scrambled ? i * 389 % size : i) + 0.5, z = 1 - 2 * k / size;
    PetscReal t = is_sphere ? PETSC_PI * (1 + sqrt(5)) * k : 2 * PETSC_PI * k / size;
    PetscReal radius = is_sphere ? sqrt(1 - z * z) : 0.3 + 0.05 * cos(5 * t);
    x[0] = radius * cos(t), x[1] = radius * sin(t), x[2] = is_sphere ? z : 0;
}

static PetscErrorCode make_layer(PetscBool is_sphere, PetscInt first, PetscInt rows, PetscInt size, Mat *dense, Mat *A) {
    PetscScalar *values;
    PetscBool is_weighted = flag("-weighted");
    PetscCall(MatCreateDense(PETSC_COMM_WORLD, rows, rows, size, size, NULL, dense));
    PetscCall(MatDenseGetArray(*dense, &values));
    for (PetscInt j = 0; j < size; j++)
        for (PetscInt i = 0; i < rows; i++) {
            PetscReal x[3], y[3];
            place(is_sphere, first + i, size, x), place(is_sphere, j, size, y);
            PetscReal r = hypot(hypot(x[0] - y[0], x[1] - y[1]), x[2] - y[2]);
            if (first + i == j) r = is_sphere ? 1 / sqrt(size) : 0.3 / size;
            values[i + j * rows] = (is_sphere ? 1 / r : -log(r)) * (1 + is_weighted * y[0] / 2) / size;
#ifdef PETSC_USE_COMPLEX
            values[i + j * rows] *= PetscExpComplex(2 * PETSC_i * r);
#endif
        }
    PetscCall(MatDenseRestoreArray(*dense, &values));
    PetscCall(MatAssemblyBegin(*dense, MAT_FINAL_ASSEMBLY));
    PetscCall(MatAssemblyEnd(*dense, MAT_FINAL_ASSEMBLY));
    PetscCall(MatCreateShell(PETSC_COMM_WORLD, rows, rows, size, size, *dense, A));
    PetscCall(MatShellSetOperation(*A, MATOP_MULT, (void (*)(void))multiply));
    if (flag("-transposes")) PetscCall(MatShellSetOperation(*A, MATOP_MULT_TRANSPOSE, (void (*)(void))multiply_transposed));
    if (flag("-values")) PetscCall(MatShellSetOperation(*A, MATOP_GET_VALUES, (void (*)(void))get_values));
    if (flag("-blocks")) PetscCall(MatShellSetMatProductOperation(*A, MATPRODUCT_AB, NULL, multiply_block, NULL, MATDENSE, MATDENSE));
    if (flag("-declared")) PetscCall(MatSetOption(*A, MAT_SYMMETRIC, PETSC_TRUE));
    return 0;
}

/* Convection and diffusion, or with -neumann a singular Laplacian. */
static PetscErrorCode make_grid(PetscInt first, PetscInt rows, PetscInt width, Mat *A) {
    PetscInt size = width * width;
    PetscBool is_singular = flag("-neumann");
    PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, rows, rows, size, size, 5, NULL, 4, NULL, A));
    for (PetscInt i = first; i < first + rows; i++) {
        /* PETSc skips negative indices. */
        PetscInt at[] = {i, i - width, i + width < size ? i + width : -1, i % width ? i - 1 : -1, (i + 1) % width ? i + 1 : -1};
        PetscScalar values[] = {4, -1.1, -0.9, -1, -1};
        if (is_singular) values[0] = (at[1] >= 0) + (at[2] >= 0) + (at[3] >= 0) + (at[4] >= 0), values[1] = values[2] = -1;
        PetscCall(MatSetValues(*A, 1, &i, 5, at, values, INSERT_VALUES));
    }
    PetscCall(MatAssemblyBegin(*A, MAT_FINAL_ASSEMBLY));
    return MatAssemblyEnd(*A, MAT_FINAL_ASSEMBLY);
}

/* The second field is the middle column of the grid. */
static PetscErrorCode split(PC pc, PetscInt first, PetscInt rows, PetscInt width) {
    for (int field = 0; field < 2; field++) {
        PetscInt count = 0, *indices;
        IS is;
        PetscCall(PetscMalloc1(rows, &indices));
        for (PetscInt i = first; i < first + rows; i++)
            if ((i % width == width / 2) == field) indices[count++] = i;
        PetscCall(ISCreateGeneral(PETSC_COMM_WORLD, count, indices, PETSC_OWN_POINTER, &is));
        PetscCall(PCFieldSplitSetIS(pc, field ? "1" : "0", is));
        PetscCall(ISDestroy(&is));
    }
    return 0;
}

static PetscErrorCode tell(const char *name, KSP ksp, Mat A, PetscBool transposed, Vec b, Vec x) {
    PetscInt steps;
    PetscReal residual, norm;
    Vec r;
    PetscCall(VecDuplicate(b, &r));
    PetscCall((transposed ? MatMultTranspose : MatMult)(A, x, r));
    PetscCall(VecAXPY(r, -1, b));
    PetscCall(VecNorm(r, NORM_2, &residual));
    PetscCall(VecNorm(b, NORM_2, &norm));
    PetscCall(KSPGetIterationNumber(ksp, &steps));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%s_steps %d\n%s_residual %.1e\n", name, (int)steps, name, (double)(residual / norm)));
    return VecDestroy(&r);
}

int main(int argc, char **argv) {
    Mat A, dense = NULL, B, X;
    Vec x, b;
    KSP ksp;
    PC pc;
    char kind[16] = "curve";
    int process, processes;
    PetscInt width = 40;
    PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
#ifdef REGISTER
    PetscCall(PCRegisterHBS());
#endif
    PetscCall(PetscOptionsGetString(NULL, NULL, "-kind", kind, sizeof kind, NULL));
    PetscCall(PetscOptionsGetInt(NULL, NULL, "-width", &width, NULL));
    MPI_Comm_rank(PETSC_COMM_WORLD, &process), MPI_Comm_size(PETSC_COMM_WORLD, &processes);
    /* The rows are uneven, and with -idle the first process has none. */
    PetscInt size = width * width, idle = flag("-idle"), shares = (processes - idle) * (processes - idle);
    PetscInt before = PetscMax(process - idle, 0), after = process + 1 - idle;
    PetscInt first = size * before * before / shares, rows = size * after * after / shares - first;
    if (kind[0] == 'g') PetscCall(make_grid(first, rows, width, &A));
    else PetscCall(make_layer(kind[0] == 's', first, rows, size, &dense, &A));
    PetscCall(MatCreateVecs(A, &x, &b));
    PetscCall(VecSetRandom(x, NULL));
    PetscCall(MatMult(A, x, b));

    PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
    PetscCall(KSPSetOperators(ksp, A, A));
    PetscCall(KSPSetFromOptions(ksp));
    PetscCall(KSPGetPC(ksp, &pc));
    if (kind[0] == 'g') PetscCall(split(pc, first, rows, width));
    if (flag("-coordinates")) {
        PetscReal *points;
        PetscCall(PetscMalloc1(3 * rows, &points));
        for (PetscInt i = 0; i < rows; i++) place(kind[0] == 's', first + i, size, points + 3 * i);
        PetscCall(PCSetCoordinates(pc, 3, rows, points));
        PetscCall(PetscFree(points));
    }
    PetscCall(KSPSolve(ksp, b, x));
    PetscCall(tell("first", ksp, A, PETSC_FALSE, b, x));
    if (flag("-more")) {
        Vec column, solution;
        PetscCall(KSPSolveTranspose(ksp, b, x));
        PetscCall(tell("transposed", ksp, A, PETSC_TRUE, b, x));
        PetscCall(MatShift(A, 0.05));
        PetscCall(KSPSolve(ksp, b, x));
        PetscCall(tell("changed", ksp, A, PETSC_FALSE, b, x));
        PetscCall(MatCreateDense(PETSC_COMM_WORLD, rows, PETSC_DECIDE, size, 3, NULL, &B));
        PetscCall(MatSetRandom(B, NULL));
        PetscCall(MatDuplicate(B, MAT_DO_NOT_COPY_VALUES, &X));
        PetscCall(PCMatApply(pc, B, X));
        PetscCall(MatDenseGetColumnVec(B, 2, &column));
        PetscCall(MatDenseGetColumnVec(X, 2, &solution));
        PetscCall(tell("block", ksp, A, PETSC_FALSE, column, solution));
        PetscCall(MatDenseRestoreColumnVec(B, 2, &column));
        PetscCall(MatDenseRestoreColumnVec(X, 2, &solution));
        PetscCall(MatDestroy(&B));
        PetscCall(MatDestroy(&X));
    }
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "blocks %d\n", blocks));
    PetscCall(KSPDestroy(&ksp));
    PetscCall(VecDestroy(&x));
    PetscCall(VecDestroy(&b));
    PetscCall(MatDestroy(&A));
    PetscCall(MatDestroy(&dense));
    return PetscFinalize();
}
