/* Stands in for a PETSc in single precision, as far as the example uses one: one process, five entries a row, and
 * Richardson's iteration. Debian has no such build. */
#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

typedef float PetscScalar, PetscReal;
typedef int PetscInt, PetscBool, PetscErrorCode, PetscViewer;
typedef struct { int size; float *values; } *Vec;
typedef struct { int size, (*at)[5]; float (*values)[5]; } *Mat;
typedef struct Shell { void *context; int (*apply)(struct Shell *, Vec, Vec), (*destroy)(struct Shell *); } *PC;
typedef struct { struct Shell pc; Mat A; float tolerance; int steps; } *KSP;

#define PETSC_COMM_WORLD MPI_COMM_SELF
#define PETSC_MACHINE_EPSILON FLT_EPSILON
#define PETSC_MAX_PATH_LEN 9
#define PetscMax fmax
#define PetscDefined(name) 0
#define PetscCall(call) do { if (call) return 1; } while (0)
#define PetscCheck(holds, comm, code, ...) if (!(holds)) return fprintf(stderr, __VA_ARGS__), 1
#define PetscPrintf(comm, ...) (printf(__VA_ARGS__) < 0)
#define PetscObjectComm(object) MPI_COMM_SELF
#define SET(place, value) (*(place) = (value), 0)
#define PetscMalloc1(count, place) SET(place, malloc((count) * sizeof **(place)))
#define PetscFree(pointer) (free(pointer), 0)
#define PetscOptionsGetString(a, b, name, text, length, given) SET(given, 0)
#define PetscInitialize(...) 0
#define PetscFinalize() 0
#define PetscOptionsGetReal(...) 0
#define PetscViewerBinaryOpen(...) 1
#define PetscViewerDestroy(...) 1
#define MatCreate(...) 1
#define MatLoad(...) 1
#define MatAssemblyBegin(...) 0
#define MatAssemblyEnd(...) 0
#define MatDestroy(...) 0
#define MatGetLocalSize(A, rows, cols) SET(rows, (A)->size)
#define MatGetOwnershipRange(A, first, end) (SET(first, 0), SET(end, (A)->size))
#define MatCreateVecs(A, x, y) (SET(x, vector((A)->size)), SET(y, vector((A)->size)))
#define MatCreateAIJ(comm, m, n, size, cols, d, ds, o, os, A) SET(A, matrix(size))
#define MatSetValues(A, one, row, five, at, values, mode) set_row(A, *(row), at, values)
#define MatMult(A, x, y) times(A, x, y, 0)
#define MatMultHermitianTranspose(A, x, y) times(A, x, y, 1)
#define VecGetLocalSize(x, rows) SET(rows, (x)->size)
#define VecGetArray(x, place) SET(place, (x)->values)
#define VecGetArrayRead VecGetArray
#define VecRestoreArray(...) 0
#define VecRestoreArrayRead(...) 0
#define VecDestroy(x) (free((*(x))->values), free(*(x)), 0)
#define VecSet(x, value) affine(x, 0, value)
#define VecShift(x, value) affine(x, 1, value)
#define VecNorm(x, kind, norm) SET(norm, largest(x))
#define PCSetType(...) 0
#define PCShellSetContext(pc, value) SET(&(pc)->context, value)
#define PCShellGetContext(pc, place) SET(place, (pc)->context)
#define PCShellSetApply(pc, function) SET(&(pc)->apply, function)
#define PCShellSetDestroy(pc, function) SET(&(pc)->destroy, function)
#define KSPCreate(comm, ksp) SET(ksp, calloc(1, sizeof **(ksp)))
#define KSPSetOperators(ksp, matrix, other) SET(&(ksp)->A, matrix)
#define KSPSetTolerances(ksp, relative, ...) SET(&(ksp)->tolerance, relative)
#define KSPSetFromOptions(...) 0
#define KSPGetPC(ksp, place) SET(place, &(ksp)->pc)
#define KSPGetIterationNumber(ksp, count) SET(count, (ksp)->steps)
#define KSPDestroy(ksp) (*(ksp))->pc.destroy(&(*(ksp))->pc)

static Vec vector(int size) {
    Vec x = malloc(sizeof *x);
    x->size = size, x->values = calloc(size, sizeof(float));
    return x;
}

static Mat matrix(int size) {
    Mat A = malloc(sizeof *A);
    A->size = size, A->at = calloc(size, sizeof *A->at), A->values = calloc(size, sizeof *A->values);
    return A;
}

static int set_row(Mat A, int row, const int *at, const float *values) {
    for (int k = 0; k < 5; k++)
        if (at[k] >= 0) A->at[row][k] = at[k], A->values[row][k] = values[k];
    return 0;
}

static int affine(Vec x, float scale, float shift) {
    for (int i = 0; i < x->size; i++) x->values[i] = scale * x->values[i] + shift;
    return 0;
}

static float largest(Vec x) {
    float most = 0;
    for (int i = 0; i < x->size; i++) most = fabsf(x->values[i]) <= most ? most : fabsf(x->values[i]);
    return most;
}

static int times(Mat A, Vec x, Vec y, int transposed) {
    affine(y, 0, 0);
    for (int i = 0; i < A->size; i++)
        for (int k = 0; k < 5; k++)
            y->values[transposed ? A->at[i][k] : i] += A->values[i][k] * x->values[transposed ? i : A->at[i][k]];
    return 0;
}

static int KSPSolve(KSP ksp, Vec b, Vec x) {
    Vec residual = vector(b->size), step = vector(b->size);
    for (affine(x, 0, 0); ksp->steps < 50; ksp->steps++) {
        times(ksp->A, x, residual, 0);
        for (int i = 0; i < b->size; i++) residual->values[i] = b->values[i] - residual->values[i];
        if (largest(residual) <= ksp->tolerance * largest(b)) break;
        PetscCall(ksp->pc.apply(&ksp->pc, residual, step));
        for (int i = 0; i < b->size; i++) x->values[i] += step->values[i];
    }
    return 0;
}
