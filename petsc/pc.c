/* The preconditioner -pc_type hbs. docs/petsc.md describes it. */
#include <hbs_petsc.h>
#include <math.h>
#include <petsc/private/kspimpl.h>
#include <petsc/private/pcimpl.h>

#include "inspect.h"
#include "operator.h"
#include "options.h"

#define HbsCall(pc, call) \
    PetscCheck((call) == HBS_OK, PetscObjectComm((PetscObject)(pc)), PETSC_ERR_LIB, "hbs: %s", translated(hbs_message()))

/* For a method of the user's own without -pc_hbs_tol, -pc_hbs_rank or -pc_hbs_products.
 * A strong factorization from products does best with a rank. */
static const char TOLERANCE[] = "1e-6", STRONG_TOLERANCE[] = "1e-2", STRONG_RANK[] = "12";
/* What PCView shows of the report. */
static const char *const KEYS[] = {"tolerance", "converged", "estimated_error", "inverse_error", "strong", "symmetric", "hermitian",
                                   "balanced", "products", "entries", "max_rank", "floats_per_unknown", "seconds.total"};
enum { KEY_COUNT = sizeof KEYS / sizeof *KEYS };

typedef struct {
    Values values;
    double *points;
    PetscInt point_count, dimension;
    /* Null if the set-up has failed, or there are no unknowns. */
    hbs_factorization *factors;
    double figures[KEY_COUNT];
    char route[2 * VALUE_LENGTH];
    /* Whether no iteration follows, so that it must be accurate by itself. */
    PetscBool is_solver;
    PetscBool used_amat;
    /* The state of the matrix at the set-up. */
    uint64_t mark;
} PC_HBS;

static void free_factors(PC_HBS *own) {
    hbs_factorization_free(own->factors);
    own->factors = NULL;
}

static PetscErrorCode PCReset_HBS(PC pc) {
    PC_HBS *own = (PC_HBS *)pc->data;
    PetscFunctionBegin;
    free_factors(own);
    PetscCall(PetscFree(own->points));
    own->point_count = own->dimension = 0;
    PetscFunctionReturn(0);
}

static PetscErrorCode PCDestroy_HBS(PC pc) {
    PetscFunctionBegin;
    PetscCall(PCReset_HBS(pc));
    PetscCall(PetscObjectComposeFunction((PetscObject)pc, "PCSetCoordinates_C", NULL));
    PetscCall(PetscFree(pc->data));
    PetscFunctionReturn(0);
}

static PetscErrorCode PCSetFromOptions_HBS(PC pc, Items items) { return read_options(items, ((PC_HBS *)pc->data)->values); }

static PetscErrorCode PCSetCoordinates_HBS(PC pc, PetscInt dimension, PetscInt count, PetscReal *coordinates) {
    PC_HBS *own = (PC_HBS *)pc->data;
    PetscFunctionBegin;
    PetscCall(PetscFree(own->points));
    PetscCall(PetscMalloc1(dimension * count, &own->points));
    for (PetscInt i = 0; i < dimension * count; i++) own->points[i] = (double)coordinates[i];
    own->dimension = dimension;
    own->point_count = count;
    PetscFunctionReturn(0);
}

/* The points, each of which may have several unknowns. */
static PetscErrorCode add_points(PC pc, hbs_operator *op, hbs_options *options) {
    PC_HBS *own = (PC_HBS *)pc->data;
    MPI_Comm comm = PetscObjectComm((PetscObject)pc);
    int64_t counts[] = {op->rows, own->point_count}, totals[2], each, wrong, anywhere;
    char text[VALUE_LENGTH];
    PetscFunctionBegin;
    PetscCallMPI(MPI_Allreduce(counts, totals, 2, MPI_INT64_T, MPI_SUM, comm));
    if (!totals[1]) PetscFunctionReturn(0);
    each = totals[0] / totals[1];
    wrong = counts[0] != each * counts[1];
    PetscCallMPI(MPI_Allreduce(&wrong, &anywhere, 1, MPI_INT64_T, MPI_MAX, comm));
    PetscCheck(!anywhere, comm, PETSC_ERR_ARG_SIZ,
               "PCSetCoordinates gave %lld points for %lld unknowns; each point needs the same number, on its own process",
               (long long)totals[1], (long long)totals[0]);
    op->points = own->points;
    op->dimension = own->dimension;
    op->interleaved = 1;
    PetscCall(PetscSNPrintf(text, sizeof text, "%d", (int)each));
    HbsCall(pc, hbs_set_option(options, "per_point", text));
    PetscFunctionReturn(0);
}

/* The warnings of the last call, but for that of a singular matrix, which a Krylov method may well have. */
static PetscErrorCode warn(PC pc) {
    PetscFunctionBegin;
    for (int k = 0; k < hbs_warnings(); k++) {
        PetscBool is_singular;
        PetscCall(PetscStrcmp(hbs_warning_kind(k), "singular", &is_singular));
        if (is_singular) PetscCall(PetscInfo(pc, "%s\n", hbs_warning(k)));
        else PetscCall(PetscFPrintf(PetscObjectComm((PetscObject)pc), PETSC_STDERR, "hbs: warning: %s\n", translated(hbs_warning(k))));
    }
    PetscFunctionReturn(0);
}

/* Beside a Schur complement, the second matrix is only a stand-in for those who cannot use products. */
static PetscErrorCode choose_matrix(PC pc, Mat *A, uint64_t *mark) {
    PC_HBS *own = (PC_HBS *)pc->data;
    PetscFunctionBegin;
    PetscCall(PetscObjectTypeCompare((PetscObject)pc->mat, MATSCHURCOMPLEMENT, &own->used_amat));
    own->used_amat = (PetscBool)(own->used_amat || pc->useAmat);
    *A = own->used_amat ? pc->mat : pc->pmat;
    *mark = 0;
    PetscCall(add_state(*A, mark));
    PetscFunctionReturn(0);
}

/* Numbers that allow no factorization are a reason, as for LU, so that SNES and TS can try again with others. */
static PetscErrorCode fail(PC pc, const Source *source, int status, const char *context) {
    MPI_Comm comm = PetscObjectComm((PetscObject)pc);
    int own[] = {source->has_nan, (int)source->error}, all[2];
    PetscFunctionBegin;
    PetscCallMPI(MPI_Allreduce(own, all, 2, MPI_INT, MPI_MAX, comm));
    PetscCheck(!all[1], comm, (PetscErrorCode)all[1], "hbs: MatMult(), MatMultTranspose() or MatGetValues() has failed");
    PetscCheck(all[0] || status == HBS_FAILED, comm, PETSC_ERR_LIB, "hbs: %s%s", context, translated(hbs_message()));
    PetscCheck(!pc->erroriffailure, comm, all[0] ? PETSC_ERR_FP : PETSC_ERR_MAT_LU_ZRPVT, "hbs: %s", translated(hbs_message()));
    PetscCall(PetscInfo(pc, "%s\n", translated(hbs_message())));
    pc->failedreason = all[0] ? PC_FACTOR_OTHER : PC_FACTOR_NUMERIC_ZEROPIVOT;
    PetscFunctionReturn(0);
}

/* Keeps what PCView shows: of this matrix, or without one of the call that has chosen its method itself. */
static void keep_figures(PC_HBS *own, const hbs_matrix *matrix) {
    for (int k = 0; k < KEY_COUNT; k++)
        if (matrix ? hbs_report_number(matrix, KEYS[k], &own->figures[k]) : hbs_answer_number(KEYS[k], &own->figures[k])) own->figures[k] = NAN;
    snprintf(own->route, sizeof own->route, "%s", matrix ? "" : hbs_answer_route());
}

/* With the method that the options ask for. */
static PetscErrorCode compress(PC pc, MPI_Comm comm, const Source *source, hbs_operator *op, hbs_options *options) {
    PC_HBS *own = (PC_HBS *)pc->data;
    /* Without an adjoint, only entries or a symmetry can serve. The compression refuses a symmetry that does not hold. */
    const PetscBool assumes_symmetry = (PetscBool)(op->structure == HBS_FORWARD_ONLY && !op->entries);
    hbs_matrix *matrix;
    int status;
    PetscFunctionBegin;
    if (!own->values[TOL][0] && !own->values[RANK][0] && !own->values[PRODUCTS][0]) {
        if (own->values[STRONG][0] != '1') HbsCall(pc, hbs_set_option(options, "tol", TOLERANCE));
        else HbsCall(pc, hbs_set_option(options, op->entries ? "tol" : "rank", op->entries ? STRONG_TOLERANCE : STRONG_RANK));
    }
    if (assumes_symmetry) op->structure = HBS_SYMMETRIC;
    status = (op->structure == HBS_FORWARD_ONLY ? hbs_skeletonize : hbs_compress)(comm, op, options, &matrix);
    if (status == HBS_OK || status == HBS_NOT_CONVERGED) {
        PetscCall(warn(pc));
        keep_figures(own, matrix);
        status = hbs_precondition(matrix, 0, 0, &own->factors);
        hbs_matrix_free(matrix);
    }
    if (status == HBS_OK) PetscCall(warn(pc));
    else PetscCall(fail(pc, source, status,
                        assumes_symmetry ? "the matrix has neither MatMultTranspose nor MatGetValues, so it was tried as symmetric: " : ""));
    PetscFunctionReturn(0);
}

/* With the method that hbs chooses. Where that cannot stand in for a solver, a compression does as well as it can. */
static PetscErrorCode choose(PC pc, MPI_Comm comm, const Source *source, hbs_operator *op, hbs_options *options) {
    PC_HBS *own = (PC_HBS *)pc->data;
    const int status = (own->is_solver ? hbs_factor_operator : hbs_precondition_operator)(comm, op, options, &own->factors);
    PetscFunctionBegin;
    if (own->factors) {
        PetscCall(warn(pc));
        keep_figures(own, NULL);
    } else if (own->is_solver) PetscCall(compress(pc, comm, source, op, options));
    else PetscCall(fail(pc, source, status, ""));
    PetscFunctionReturn(0);
}

static PetscBool chooses(const PC_HBS *own) {
    for (int k = 0; k < STRONG; k++)
        if (own->values[k][0]) return PETSC_FALSE;
    return own->values[STRONG][0] ? PETSC_FALSE : PETSC_TRUE;
}

static PetscErrorCode PCSetUp_HBS(PC pc) {
    PC_HBS *own = (PC_HBS *)pc->data;
    MPI_Comm comm = PetscObjectComm((PetscObject)pc);
    hbs_operator op = {0};
    hbs_options options = {0};
    Source source;
    Mat A;
    PetscBool has_adjoint;
    PetscInt size;
    int processes;
    PetscFunctionBegin;
    free_factors(own);
    pc->failedreason = PC_NOERROR;
    PetscCall(choose_matrix(pc, &A, &own->mark));
    PetscCall(MatGetSize(A, &size, NULL));
    if (!size) PetscFunctionReturn(0);
    PetscCall(describe_matrix(A, &source, &op, &has_adjoint));
    if (!own->values[POINTS][0]) PetscCall(add_points(pc, &op, &options));
    for (int k = 0; k < OPTION_COUNT; k++)
        if (own->values[k][0]) HbsCall(pc, hbs_set_option(&options, option_name(k), own->values[k]));
    if (own->values[ENTRIES][0] == '0') op.entries = NULL;
    if (!has_adjoint && own->values[HERMITIAN][0] != '1' && own->values[SYMMETRIC][0] != '1') op.structure = HBS_FORWARD_ONLY;
    /* hbs duplicates any other communicator, and there may be thousands of blocks. */
    PetscCallMPI(MPI_Comm_size(comm, &processes));
    PetscCall((chooses(own) ? choose : compress)(pc, processes > 1 ? comm : MPI_COMM_SELF, &source, &op, &options));
    /* Products may have changed a state. */
    PetscCall(choose_matrix(pc, &A, &own->mark));
    PetscFunctionReturn(0);
}

/* PCSetUp watches only Pmat itself. */
static PetscErrorCode refresh(PC pc) {
    Mat A;
    uint64_t mark;
    PetscFunctionBegin;
    PetscCall(choose_matrix(pc, &A, &mark));
    if (mark != ((PC_HBS *)pc->data)->mark && !pc->reusepreconditioner) PetscCall(PCSetUp_HBS(pc));
    PetscFunctionReturn(0);
}

/* The solver has taken over the failure of an earlier matrix by now. */
static PetscErrorCode PCPreSolve_HBS(PC pc, KSP ksp, Vec b, Vec x) {
    PC_HBS *own = (PC_HBS *)pc->data;
    PetscBool is_alone;
    (void)b, (void)x;
    PetscFunctionBegin;
    /* The solver of a block or a field is indented. */
    PetscCall(PetscObjectTypeCompare((PetscObject)ksp, KSPPREONLY, &is_alone));
    if (is_alone && !((PetscObject)ksp)->tablevel && !own->is_solver && chooses(own)) {
        own->is_solver = PETSC_TRUE;
        PetscCall(PCSetUp_HBS(pc));
    }
    PetscCall(refresh(pc));
    if (ksp->reason == KSP_DIVERGED_PC_FAILED && !pc->failedreason) ksp->reason = KSP_CONVERGED_ITERATING;
    PetscFunctionReturn(0);
}

/* Without factors, or for a NaN or Inf in b or x, all of x is Inf, which a Krylov method turns into its reason. */
static PetscErrorCode solve(PC pc, PetscBool transposed, PetscInt rows, PetscInt columns, const PetscScalar *b, PetscInt ldb,
                            PetscScalar *x, PetscInt ldx) {
    PC_HBS *own = (PC_HBS *)pc->data;
    MPI_Comm comm = PetscObjectComm((PetscObject)pc);
    Scalar *values;
    int status, has_nan = 0;
    PetscFunctionBegin;
    PetscCall(refresh(pc));
    PetscCall(PetscMalloc1((size_t)rows * columns, &values));
    from_petsc(rows, columns, transposed, b, ldb, values, rows);
    status = hbs_solve(own->factors, transposed ? HBS_ADJOINT : HBS_FORWARD, columns, values, rows, values, rows);
    for (size_t i = 0; status && i < (size_t)rows * columns; i++) {
        has_nan |= 0 * values[i] != 0;
        values[i] = INFINITY;
    }
    to_petsc(rows, columns, transposed, values, rows, x, ldx);
    PetscCall(PetscFree(values));
    if (status && own->factors) {
        PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &has_nan, 1, MPI_INT, MPI_MAX, comm));
        PetscCheck(has_nan, comm, PETSC_ERR_LIB, "hbs: %s", translated(hbs_message()));
    }
    PetscFunctionReturn(0);
}

static PetscErrorCode solve_vector(PC pc, PetscBool transposed, Vec b, Vec x) {
    PetscInt rows;
    const PetscScalar *in;
    PetscScalar *out;
    PetscFunctionBegin;
    PetscCall(VecGetLocalSize(b, &rows));
    PetscCall(VecGetArrayRead(b, &in));
    PetscCall(VecGetArrayWrite(x, &out));
    PetscCall(solve(pc, transposed, rows, 1, in, rows, out, rows));
    PetscCall(VecRestoreArrayWrite(x, &out));
    PetscCall(VecRestoreArrayRead(b, &in));
    PetscFunctionReturn(0);
}

static PetscErrorCode PCApply_HBS(PC pc, Vec b, Vec x) { return solve_vector(pc, PETSC_FALSE, b, x); }

static PetscErrorCode PCApplyTranspose_HBS(PC pc, Vec b, Vec x) { return solve_vector(pc, PETSC_TRUE, b, x); }

static PetscErrorCode PCMatApply_HBS(PC pc, Mat B, Mat X) {
    PetscInt rows, columns, ldb, ldx;
    const PetscScalar *in;
    PetscScalar *out;
    PetscFunctionBegin;
    PetscCall(MatGetLocalSize(B, &rows, NULL));
    PetscCall(MatGetSize(B, NULL, &columns));
    PetscCall(MatDenseGetLDA(B, &ldb));
    PetscCall(MatDenseGetLDA(X, &ldx));
    PetscCall(MatDenseGetArrayRead(B, &in));
    PetscCall(MatDenseGetArrayWrite(X, &out));
    PetscCall(solve(pc, PETSC_FALSE, rows, columns, in, ldb, out, ldx));
    PetscCall(MatDenseRestoreArrayWrite(X, &out));
    PetscCall(MatDenseRestoreArrayRead(B, &in));
    PetscFunctionReturn(0);
}

static PetscErrorCode PCView_HBS(PC pc, PetscViewer viewer) {
    PC_HBS *own = (PC_HBS *)pc->data;
    PetscBool is_text;
    PetscFunctionBegin;
    PetscCall(PetscObjectTypeCompare((PetscObject)viewer, PETSCVIEWERASCII, &is_text));
    if (!is_text || !own->factors) PetscFunctionReturn(0);
    PetscCall(PetscViewerASCIIPrintf(viewer, "  hbs %s, of %s, with %s\n", hbs_version(), own->used_amat ? "Amat" : "Pmat",
                                     own->dimension || own->values[POINTS][0] ? "coordinates" : "the order of the unknowns"));
    if (own->route[0]) PetscCall(PetscViewerASCIIPrintf(viewer, "  route: %s\n", own->route));
    for (int k = 0; k < KEY_COUNT; k++)
        if (!isnan(own->figures[k])) PetscCall(PetscViewerASCIIPrintf(viewer, "  %s: %.9g\n", KEYS[k], own->figures[k]));
    PetscFunctionReturn(0);
}

static PetscErrorCode PCCreate_HBS(PC pc) {
    PC_HBS *own;
    PetscFunctionBegin;
    PetscCall(PetscNew(&own));
    pc->data = own;
    pc->ops->setfromoptions = PCSetFromOptions_HBS;
    pc->ops->setup = PCSetUp_HBS;
    pc->ops->presolve = PCPreSolve_HBS;
    pc->ops->apply = PCApply_HBS;
    pc->ops->applytranspose = PCApplyTranspose_HBS;
    pc->ops->matapply = PCMatApply_HBS;
    pc->ops->view = PCView_HBS;
    pc->ops->reset = PCReset_HBS;
    pc->ops->destroy = PCDestroy_HBS;
    PetscCall(PetscObjectComposeFunction((PetscObject)pc, "PCSetCoordinates_C", PCSetCoordinates_HBS));
    PetscFunctionReturn(0);
}

PetscErrorCode PCRegisterHBS(void) { return PCRegister(PCHBS, PCCreate_HBS); }

/* PETSc calls this, by the library's name, for -dll_append. */
PETSC_EXTERN PetscErrorCode PetscDLLibraryRegister_hbs_petsc(void) { return PCRegisterHBS(); }
