/* Compresses any PETSc Mat from its products, and uses the result as a PCSHELL.
 *
 *   mpicc pcshell.c $(pkg-config --cflags --libs hbs PETSc) -o pcshell
 *   mpirun -n 3 ./pcshell [-f matrix.bin] [-hbs_tol 1e-6] [any option of KSP]
 *
 * Without -f, the matrix is convection and diffusion on a long strip.
 */
#include <hbs.h>
#include <petscksp.h>

#define HbsCall(call) PetscCheck((call) == HBS_OK, PETSC_COMM_WORLD, PETSC_ERR_LIB, "%s", hbs_message())

/* hbs computes in double precision, whatever PETSc's is, so vectors are converted on their way. */
#if defined(PETSC_USE_COMPLEX)
typedef double _Complex Scalar;
#else
typedef double Scalar;
#endif

static PetscErrorCode to_petsc(const Scalar *from, Vec to) {
    PetscScalar *values;
    PetscInt rows;
    PetscCall(VecGetLocalSize(to, &rows));
    PetscCall(VecGetArray(to, &values));
    for (PetscInt i = 0; i < rows; i++) values[i] = (PetscScalar)from[i];
    return VecRestoreArray(to, &values);
}

static PetscErrorCode from_petsc(Vec from, Scalar *to) {
    const PetscScalar *values;
    PetscInt rows;
    PetscCall(VecGetLocalSize(from, &rows));
    PetscCall(VecGetArrayRead(from, &values));
    for (PetscInt i = 0; i < rows; i++) to[i] = (Scalar)values[i];
    return VecRestoreArrayRead(from, &values);
}

static int multiply(void *context, int mode, int64_t columns, const void *x, int64_t ldx, void *y, int64_t ldy) {
    Mat A = context;
    Vec in, out;
    PetscCall(MatCreateVecs(A, &in, &out));
    for (int64_t j = 0; j < columns; j++) {
        PetscCall(to_petsc((const Scalar *)x + j * ldx, in));
        PetscCall(mode == HBS_FORWARD ? MatMult(A, in, out) : MatMultHermitianTranspose(A, in, out));
        PetscCall(from_petsc(out, (Scalar *)y + j * ldy));
    }
    PetscCall(VecDestroy(&in));
    return VecDestroy(&out);
}

static PetscErrorCode apply(PC pc, Vec b, Vec x) {
    hbs_factorization *factors;
    Scalar *values;
    PetscInt rows;
    PetscCall(PCShellGetContext(pc, &factors));
    PetscCall(VecGetLocalSize(b, &rows));
    PetscCall(PetscMalloc1(rows, &values));
    PetscCall(from_petsc(b, values));
    HbsCall(hbs_solve(factors, HBS_FORWARD, 1, values, rows, values, rows));
    PetscCall(to_petsc(values, x));
    return PetscFree(values);
}

static PetscErrorCode destroy(PC pc) {
    hbs_factorization *factors;
    PetscCall(PCShellGetContext(pc, &factors));
    hbs_factorization_free(factors);
    return 0;
}

/* Makes `pc` an approximate inverse of A. */
static PetscErrorCode PCSetHbs(PC pc, Mat A, double tolerance) {
    PetscInt rows;
    hbs_matrix *matrix;
    hbs_factorization *factors;
    PetscCall(MatGetLocalSize(A, &rows, NULL));
    hbs_operator op = {.rows = rows, .scalar = PetscDefined(USE_COMPLEX), .multiply = multiply, .context = A};
    hbs_options options = {.tolerance = tolerance};
    HbsCall(hbs_compress(PetscObjectComm((PetscObject)A), &op, &options, &matrix));
    HbsCall(hbs_factor(matrix, 0, 0, &factors));
    hbs_matrix_free(matrix);
    PetscCall(PCSetType(pc, PCSHELL));
    PetscCall(PCShellSetContext(pc, factors));
    PetscCall(PCShellSetApply(pc, apply));
    return PCShellSetDestroy(pc, destroy);
}

static PetscErrorCode make_matrix(Mat *A) {
    char path[PETSC_MAX_PATH_LEN];
    PetscBool given;
    PetscInt width = 20, size = 500 * width, first, end;
    PetscCall(PetscOptionsGetString(NULL, NULL, "-f", path, sizeof path, &given));
    if (given) {
        PetscViewer viewer;
        PetscCall(PetscViewerBinaryOpen(PETSC_COMM_WORLD, path, FILE_MODE_READ, &viewer));
        PetscCall(MatCreate(PETSC_COMM_WORLD, A));
        PetscCall(MatLoad(*A, viewer));
        return PetscViewerDestroy(&viewer);
    }
    PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, size, size, 5, NULL, 4, NULL, A));
    PetscCall(MatGetOwnershipRange(*A, &first, &end));
    for (PetscInt i = first; i < end; i++) {
        /* PETSc skips negative indices. */
        PetscInt at[] = {i, i - width, i + width < size ? i + width : -1, i % width ? i - 1 : -1,
                         (i + 1) % width ? i + 1 : -1};
        PetscScalar values[] = {4, -1.2, -0.8, -1, -1};
        PetscCall(MatSetValues(*A, 1, &i, 5, at, values, INSERT_VALUES));
    }
    PetscCall(MatAssemblyBegin(*A, MAT_FINAL_ASSEMBLY));
    return MatAssemblyEnd(*A, MAT_FINAL_ASSEMBLY);
}

int main(int argc, char **argv) {
    Mat A;
    Vec x, b;
    KSP ksp;
    PC pc;
    PetscInt iterations;
    PetscReal tolerance = PetscMax(1e-6, 2000 * PETSC_MACHINE_EPSILON), error;
    PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
    PetscCall(PetscOptionsGetReal(NULL, NULL, "-hbs_tol", &tolerance, NULL));
    PetscCall(make_matrix(&A));
    PetscCall(MatCreateVecs(A, &x, &b));
    PetscCall(VecSet(x, 1));
    PetscCall(MatMult(A, x, b));

    PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
    PetscCall(KSPSetOperators(ksp, A, A));
    PetscCall(KSPSetTolerances(ksp, PetscMax(1e-12, 10 * PETSC_MACHINE_EPSILON), PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
    PetscCall(KSPGetPC(ksp, &pc));
    PetscCall(PCSetHbs(pc, A, tolerance));
    PetscCall(KSPSetFromOptions(ksp));
    PetscCall(KSPSolve(ksp, b, x));

    PetscCall(KSPGetIterationNumber(ksp, &iterations));
    PetscCall(VecShift(x, -1));
    PetscCall(VecNorm(x, NORM_INFINITY, &error));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "iterations %d\nerror %.1e\n", (int)iterations, (double)error));
    PetscCall(KSPDestroy(&ksp));
    PetscCall(VecDestroy(&x));
    PetscCall(VecDestroy(&b));
    PetscCall(MatDestroy(&A));
    return PetscFinalize();
}
