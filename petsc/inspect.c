#include "inspect.h"

#include <petsc/private/petscimpl.h>

/* The relative error of exact products, with a margin; and that of an FMM, beyond which entries are those of another matrix. */
#define ROUNDING (1e4 * PETSC_MACHINE_EPSILON)
#define ROUGH 1e-3

typedef PetscErrorCode (*Visitor)(Mat, void *);

static PetscErrorCode visit_blocks(Mat A, Visitor visit, void *context) {
    PetscBool is_schur, is_nest;
    PetscInt rows = 0, cols = 0;
    Mat blocks[4] = {NULL}, **nested = NULL;
    PetscFunctionBegin;
    PetscCall(PetscObjectTypeCompare((PetscObject)A, MATSCHURCOMPLEMENT, &is_schur));
    PetscCall(PetscObjectTypeCompare((PetscObject)A, MATNEST, &is_nest));
    if (is_schur) PetscCall(MatSchurComplementGetSubMatrices(A, &blocks[0], NULL, &blocks[1], &blocks[2], &blocks[3]));
    if (is_nest) PetscCall(MatNestGetSubMats(A, &rows, &cols, &nested));
    for (PetscInt k = 0; k < (is_schur ? 4 : rows * cols); k++) {
        Mat block = is_schur ? blocks[k] : nested[k / cols][k % cols];
        if (block) PetscCall(visit(block, context));
    }
    PetscFunctionReturn(0);
}

static PetscErrorCode visit_state(Mat A, void *mark) { return add_state(A, (uint64_t *)mark); }

PetscErrorCode add_state(Mat A, uint64_t *mark) {
    static const uint64_t FNV_PRIME = 0x100000001b3;
    PetscObjectId id;
    PetscObjectState state;
    PetscFunctionBegin;
    PetscCall(PetscObjectGetId((PetscObject)A, &id));
    PetscCall(PetscObjectStateGet((PetscObject)A, &state));
    *mark = ((*mark + (uint64_t)id) * FNV_PRIME + (uint64_t)state) * FNV_PRIME;
    PetscCall(visit_blocks(A, visit_state, mark));
    PetscFunctionReturn(0);
}

static PetscErrorCode visit_transposed(Mat A, void *all) {
    PetscFunctionBegin;
    if (*(PetscBool *)all) PetscCall(has_transposed_product(A, (PetscBool *)all));
    PetscFunctionReturn(0);
}

PetscErrorCode has_transposed_product(Mat A, PetscBool *has) {
    PetscBool is_schur, known, is_symmetric;
    PetscInt locks;
    KSP inner;
    PC pc;
    Mat block;
    Vec x, y;
    PetscFunctionBegin;
    PetscCall(MatIsSymmetricKnown(A, &known, &is_symmetric));
    PetscCall(MatHasOperation(A, MATOP_MULT_TRANSPOSE, has));
    if (!*has) PetscCall(MatHasOperation(A, MATOP_MULT_HERMITIAN_TRANSPOSE, has));
    if (known && is_symmetric) *has = PETSC_TRUE;
    PetscCall(visit_blocks(A, visit_transposed, has));
    PetscCall(PetscObjectTypeCompare((PetscObject)A, MATSCHURCOMPLEMENT, &is_schur));
    if (!is_schur || !*has) PetscFunctionReturn(0);
    /* Some preconditioners, as SOR, tell that only by failing. */
    PetscCall(MatSchurComplementGetKSP(A, &inner));
    PetscCall(KSPGetPC(inner, &pc));
    PetscCall(KSPGetOperators(inner, &block, NULL));
    PetscCall(MatCreateVecs(block, &x, &y));
    PetscCall(VecSet(x, 1));
    PetscCall(PetscPushErrorHandler(PetscReturnErrorHandler, NULL));
    *has = PCApplyTranspose(pc, x, y) ? PETSC_FALSE : PETSC_TRUE;
    PetscCall(PetscPopErrorHandler());
    /* A failed call may have left its lock. */
    PetscCall(VecLockGet(x, &locks));
    if (locks > 0) PetscCall(VecLockReadPop(x));
    PetscCall(VecDestroy(&x));
    PetscCall(VecDestroy(&y));
    PetscFunctionReturn(0);
}

PetscErrorCode is_mirrored(Mat A, PetscBool hermitian, PetscBool *is) {
    PetscRandom random;
    PetscReal size, noise;
    PetscScalar dots[2];
    Vec *x, *y, shape;
    PetscFunctionBegin;
    PetscCall(MatCreateVecs(A, &shape, NULL));
    PetscCall(VecDuplicateVecs(shape, 3, &x));
    PetscCall(VecDuplicateVecs(shape, 3, &y));
    PetscCall(PetscRandomCreate(PetscObjectComm((PetscObject)A), &random));
    for (int k = 0; k < 2; k++) {
        PetscCall(VecSetRandom(x[k], random));
        PetscCall(VecShift(x[k], -0.5));
    }
    PetscCall(VecWAXPY(x[2], 1, x[0], x[1]));
    for (int k = 0; k < 3; k++) PetscCall(MatMult(A, x[k], y[k]));
    for (int k = 0; k < 2; k++) PetscCall((hermitian ? VecDot : VecTDot)(y[k], x[1 - k], &dots[k]));
    /* An inner iteration is not linear, and that shows its error. */
    PetscCall(VecAXPBYPCZ(y[2], -1, -1, 1, y[0], y[1]));
    PetscCall(VecNorm(y[2], NORM_2, &noise));
    PetscCall(VecNorm(y[0], NORM_2, &size));
    *is = (PetscBool)(PetscAbsScalar(dots[0] - (hermitian ? PetscConj(dots[1]) : dots[1])) <= ROUNDING * size + 10 * noise);
    PetscCall(PetscRandomDestroy(&random));
    PetscCall(VecDestroyVecs(3, &x));
    PetscCall(VecDestroyVecs(3, &y));
    PetscCall(VecDestroy(&shape));
    PetscFunctionReturn(0);
}

/* One column as a unit vector, from the products and from the entries. */
static PetscErrorCode read_column(Mat A, PetscInt column, Vec unit, Vec product, Vec entries) {
    PetscInt first, end;
    PetscScalar *ones, *values;
    PetscFunctionBegin;
    PetscCall(MatGetOwnershipRange(A, &first, &end));
    PetscCall(VecGetArrayWrite(unit, &ones));
    PetscCall(VecGetArrayWrite(entries, &values));
    for (PetscInt row = first; row < end; row++) {
        ones[row - first] = row == column;
        PetscCall(MatGetValues(A, 1, &row, 1, &column, &values[row - first]));
    }
    PetscCall(VecRestoreArrayWrite(entries, &values));
    PetscCall(VecRestoreArrayWrite(unit, &ones));
    PetscCall(MatMult(A, unit, product));
    PetscFunctionReturn(0);
}

PetscErrorCode fit_entries(Mat A, PetscScalar *scale, PetscScalar *shift, PetscBool *fits) {
    PetscInt size;
    Vec unit, product, entries;
    PetscFunctionBegin;
    PetscCall(MatGetSize(A, &size, NULL));
    PetscCall(MatCreateVecs(A, &unit, &product));
    PetscCall(VecDuplicate(product, &entries));
    *fits = PETSC_TRUE;
    for (int k = 0; k < 2; k++) {
        PetscReal norm, misfit;
        PetscScalar diagonal, image, square, mixed;
        PetscCall(read_column(A, (k + 1) * (size / 3), unit, product, entries));
        PetscCall(VecNorm(product, NORM_2, &norm));
        PetscCall(VecDot(entries, unit, &diagonal));
        PetscCall(VecDot(product, unit, &image));
        PetscCall(VecAXPY(entries, -diagonal, unit));
        PetscCall(VecDot(entries, entries, &square));
        PetscCall(VecDot(product, entries, &mixed));
        if (k == 0) {
            *scale = PetscAbsScalar(square) > 0 ? mixed / square : 1;
            *shift = image - *scale * diagonal;
        }
        PetscCall(VecAXPBYPCZ(product, -*scale, -*scale * diagonal - *shift, 1, entries, unit));
        PetscCall(VecNorm(product, NORM_2, &misfit));
        if (misfit > ROUGH * norm) *fits = PETSC_FALSE;
    }
    PetscCall(VecDestroy(&unit));
    PetscCall(VecDestroy(&product));
    PetscCall(VecDestroy(&entries));
    PetscFunctionReturn(0);
}
