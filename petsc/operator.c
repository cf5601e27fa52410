#include "operator.h"

#include "inspect.h"

void to_petsc(PetscInt rows, PetscInt columns, PetscBool conjugate, const Scalar *from, int64_t ldf, PetscScalar *to, PetscInt ldt) {
    for (int64_t j = 0; j < columns; j++)
        for (PetscInt i = 0; i < rows; i++) {
            PetscScalar value = (PetscScalar)from[i + j * ldf];
            to[i + j * ldt] = conjugate ? PetscConj(value) : value;
        }
}

void from_petsc(PetscInt rows, PetscInt columns, PetscBool conjugate, const PetscScalar *from, PetscInt ldf, Scalar *to, int64_t ldt) {
    for (int64_t j = 0; j < columns; j++)
        for (PetscInt i = 0; i < rows; i++)
            to[i + j * ldt] = (Scalar)(conjugate ? PetscConj(from[i + j * ldf]) : from[i + j * ldf]);
}

/* Y = A X or its transpose times X: in one product if PETSc has one for this matrix, and else column by column. */
static PetscErrorCode multiply_block(Mat A, PetscBool transposed, Mat X, Mat *Y) {
    PetscBool has_product, has_transpose, may_ask = PETSC_TRUE;
    PetscInt columns;
    PetscFunctionBegin;
    PetscCall(MatHasOperation(A, MATOP_MULT_TRANSPOSE, &has_transpose));
    /* For some types, as for a Schur complement, even asking for the transposed product is an error. */
    if (transposed)
        PetscCall(PetscObjectBaseTypeCompareAny((PetscObject)A, &may_ask, MATSEQAIJ, MATMPIAIJ, MATSEQDENSE, MATMPIDENSE, MATSHELL, ""));
    PetscCall(MatProductCreate(A, X, NULL, Y));
    PetscCall(MatProductSetType(*Y, transposed ? MATPRODUCT_AtB : MATPRODUCT_AB));
    if (may_ask) PetscCall(MatProductSetFromOptions(*Y));
    PetscCall(MatHasOperation(*Y, MATOP_PRODUCTSYMBOLIC, &has_product));
    if (has_product && (has_transpose || !transposed)) {
        PetscCall(MatProductSymbolic(*Y));
        PetscCall(MatProductNumeric(*Y));
        PetscFunctionReturn(0);
    }
    PetscCall(MatDestroy(Y));
    PetscCall(MatDuplicate(X, MAT_DO_NOT_COPY_VALUES, Y));
    PetscCall(MatGetSize(X, NULL, &columns));
    for (PetscInt j = 0; j < columns; j++) {
        Vec x, y;
        PetscCall(MatDenseGetColumnVec(X, j, &x));
        PetscCall(MatDenseGetColumnVecWrite(*Y, j, &y));
        if (!transposed) PetscCall(MatMult(A, x, y));
        else if (has_transpose) PetscCall(MatMultTranspose(A, x, y));
        else {
            PetscCall(VecConjugate(x));
            PetscCall(MatMultHermitianTranspose(A, x, y));
            PetscCall(VecConjugate(y));
        }
        PetscCall(MatDenseRestoreColumnVecWrite(*Y, j, &y));
        PetscCall(MatDenseRestoreColumnVec(X, j, &x));
    }
    PetscFunctionReturn(0);
}

static PetscErrorCode take_product(Mat A, int mode, int64_t columns, const void *x, int64_t ldx, void *y, int64_t ldy) {
    Mat X, Y;
    PetscBool adjoint = mode == HBS_ADJOINT ? PETSC_TRUE : PETSC_FALSE;
    PetscInt rows, size, ld;
    PetscScalar *in;
    const PetscScalar *out;
    PetscFunctionBegin;
    PetscCall(MatGetLocalSize(A, &rows, NULL));
    PetscCall(MatGetSize(A, &size, NULL));
    PetscCall(MatCreateDense(PetscObjectComm((PetscObject)A), rows, PETSC_DECIDE, size, (PetscInt)columns, NULL, &X));
    PetscCall(MatDenseGetLDA(X, &ld));
    PetscCall(MatDenseGetArrayWrite(X, &in));
    to_petsc(rows, (PetscInt)columns, adjoint, (const Scalar *)x, ldx, in, ld);
    PetscCall(MatDenseRestoreArrayWrite(X, &in));
    PetscCall(MatAssemblyBegin(X, MAT_FINAL_ASSEMBLY));
    PetscCall(MatAssemblyEnd(X, MAT_FINAL_ASSEMBLY));
    PetscCall(multiply_block(A, adjoint, X, &Y));
    PetscCall(MatDenseGetLDA(Y, &ld));
    PetscCall(MatDenseGetArrayRead(Y, &out));
    from_petsc(rows, (PetscInt)columns, adjoint, out, ld, (Scalar *)y, ldy);
    PetscCall(MatDenseRestoreArrayRead(Y, &out));
    PetscCall(MatDestroy(&Y));
    PetscCall(MatDestroy(&X));
    PetscFunctionReturn(0);
}

static PetscErrorCode read_block(const Source *source, int64_t height, const int64_t *rows, int64_t width, const int64_t *cols,
                                 Scalar *block, int64_t ld) {
    PetscInt *own_rows, *own_cols;
    PetscScalar *values;
    PetscBool is_shell;
    PetscFunctionBegin;
    PetscCall(PetscMalloc3(height, &own_rows, width, &own_cols, height * width, &values));
    for (int64_t i = 0; i < height; i++) own_rows[i] = (PetscInt)rows[i];
    for (int64_t j = 0; j < width; j++) own_cols[j] = (PetscInt)cols[j];
    /* From PETSc 3.26 on a stored matrix orders a block as MAT_ROW_ORIENTED says. One row is the same either way. */
    PetscCall(PetscObjectTypeCompare((PetscObject)source->A, MATSHELL, &is_shell));
    for (int64_t i = 0, step = is_shell ? height : 1; i < height; i += step)
        PetscCall(MatGetValues(source->A, (PetscInt)step, own_rows + i, (PetscInt)width, own_cols, values + i * width));
    for (int64_t j = 0; j < width; j++)
        for (int64_t i = 0; i < height; i++)
            block[i + j * ld] = (Scalar)(source->scale * values[i * width + j] + (rows[i] == cols[j] ? source->shift : 0));
    PetscCall(PetscFree3(own_rows, own_cols, values));
    PetscFunctionReturn(0);
}

/* Notes what a callback has come to, and returns its status. */
static int conclude(Source *source, PetscErrorCode error, int64_t height, int64_t width, const void *block, int64_t ld) {
    if (error) source->error = error;
    for (int64_t j = 0; j < width && !error; j++)
        for (int64_t i = 0; i < height; i++)
            if (PetscIsInfOrNanScalar((PetscScalar)((const Scalar *)block)[i + j * ld])) source->has_nan = PETSC_TRUE;
    return error != 0;
}

static int multiply(void *context, int mode, int64_t columns, const void *x, int64_t ldx, void *y, int64_t ldy) {
    Source *source = (Source *)context;
    return conclude(source, take_product(source->A, mode, columns, x, ldx, y, ldy), source->rows, columns, y, ldy);
}

static int evaluate(void *context, int64_t height, const int64_t *rows, int64_t width, const int64_t *cols, void *block, int64_t ld) {
    Source *source = (Source *)context;
    return conclude(source, read_block(source, height, rows, width, cols, (Scalar *)block, ld), height, width, block, ld);
}

PetscErrorCode describe_matrix(Mat A, Source *source, hbs_operator *op, PetscBool *has_adjoint) {
    PetscInt rows, cols;
    PetscMPIInt differs, anywhere;
    PetscBool known, has, is_whole, is_schur, is_shell;
    PetscFunctionBegin;
    PetscCall(MatGetLocalSize(A, &rows, &cols));
    differs = rows != cols;
    PetscCallMPI(MPI_Allreduce(&differs, &anywhere, 1, MPI_INT, MPI_LOR, PetscObjectComm((PetscObject)A)));
    PetscCheck(!anywhere, PetscObjectComm((PetscObject)A), PETSC_ERR_ARG_SIZ,
               "hbs needs a square matrix, with as many rows as columns on each process");
    op->rows = rows;
    op->scalar = PetscDefined(USE_COMPLEX) ? HBS_COMPLEX : HBS_REAL;
    op->multiply = multiply;
    op->context = source;
    *source = (Source){.A = A, .rows = rows, .scale = 1};
    PetscCall(MatIsSymmetricKnown(A, &known, &has));
    if (known && has) op->structure = HBS_SYMMETRIC;
    PetscCall(MatIsHermitianKnown(A, &known, &has));
    if (known && has) op->structure = HBS_HERMITIAN;
    PetscCall(PetscObjectTypeCompare((PetscObject)A, MATSCHURCOMPLEMENT, &is_schur));
    for (int hermitian = PetscDefined(USE_COMPLEX); is_schur && hermitian >= 0 && op->structure == HBS_GENERAL; hermitian--) {
        PetscCall(is_mirrored(A, (PetscBool)hermitian, &has));
        if (has) op->structure = hermitian ? HBS_HERMITIAN : HBS_SYMMETRIC;
    }
    *has_adjoint = PETSC_TRUE;
    if (op->structure == HBS_GENERAL) PetscCall(has_transposed_product(A, has_adjoint));
    /* Other types may give zeros for what they do not store, as SBAIJ does below its diagonal. */
    PetscCall(PetscObjectBaseTypeCompareAny((PetscObject)A, &is_whole, MATSEQAIJ, MATMPIAIJ, MATSEQBAIJ, MATMPIBAIJ,
                                            MATSEQDENSE, MATMPIDENSE, MATSHELL, ""));
    PetscCall(MatHasOperation(A, MATOP_GET_VALUES, &has));
    PetscCall(PetscObjectTypeCompare((PetscObject)A, MATSHELL, &is_shell));
    if (is_shell && has) PetscCall(fit_entries(A, &source->scale, &source->shift, &has));
    if (is_whole && has) op->entries = evaluate;
    op->stored = !is_shell;
    PetscFunctionReturn(0);
}
