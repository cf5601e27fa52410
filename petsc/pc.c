/* The preconditioner -pc_type hbs. docs/petsc.md describes it. */
#include <hbs_petsc.h>
#include <petsc/private/pcimpl.h>

#include "operator.h"

#define HbsCall(pc, call) \
    PetscCheck((call) == HBS_OK, PetscObjectComm((PetscObject)(pc)), PETSC_ERR_LIB, "hbs: %s", hbs_message())

/* Without -pc_hbs_tol, -pc_hbs_rank or -pc_hbs_products. A strong factorization from products does best with a rank. */
static const char TOLERANCE[] = "1e-6", STRONG_TOLERANCE[] = "1e-2", STRONG_RANK[] = "12";

/* The options that are passed on. The first ones are those that the set-up needs to see. */
enum { TOL, RANK, PRODUCTS, STRONG, HERMITIAN, SYMMETRIC, ENTRIES, SEEN };
static const char *const OPTIONS[][2] = {
    {"tol", "The relative error to stay below"},
    {"rank", "The rank of every node, instead of a tolerance"},
    {"products", "The most products"},
    {"strong", "The strong factorization, for surfaces"},
    {"hermitian", "The matrix is Hermitian"},
    {"symmetric", "The matrix equals its transpose"},
    {"entries", "Use the entries; by default if the matrix has them"},
    {"balance", "Scale the unknowns; by default if they are uneven"},
    {"leaf_size", "The most rows in a leaf"},
    {"columns", "The test vectors of the first round"},
    {"max_columns", "The most test vectors"},
    {"seed", "Determines the test vectors"},
    {"threads", "Threads in each process"},
    {"progress", "Show the progress"},
};
enum { OPTION_COUNT = sizeof OPTIONS / sizeof *OPTIONS, VALUE_LENGTH = 64 };

typedef struct {
    /* Empty if it is not given. */
    char values[OPTION_COUNT][VALUE_LENGTH];
    double *points;
    PetscInt point_count, dimension;
    hbs_matrix *matrix;
    hbs_factorization *factors;
    PetscBool used_amat;
} PC_HBS;

static PetscErrorCode PCReset_HBS(PC pc) {
    PC_HBS *own = (PC_HBS *)pc->data;
    PetscFunctionBegin;
    hbs_factorization_free(own->factors);
    hbs_matrix_free(own->matrix);
    own->factors = NULL;
    own->matrix = NULL;
    PetscFunctionReturn(0);
}

static PetscErrorCode PCDestroy_HBS(PC pc) {
    PetscFunctionBegin;
    PetscCall(PCReset_HBS(pc));
    PetscCall(PetscObjectComposeFunction((PetscObject)pc, "PCSetCoordinates_C", NULL));
    PetscCall(PetscFree(((PC_HBS *)pc->data)->points));
    PetscCall(PetscFree(pc->data));
    PetscFunctionReturn(0);
}

#if PETSC_VERSION_LT(3, 23, 0)
typedef PetscOptionItems *Items;
#else
typedef PetscOptionItems Items;
#endif

static PetscErrorCode PCSetFromOptions_HBS(PC pc, Items PetscOptionsObject) {
    PC_HBS *own = (PC_HBS *)pc->data;
    PetscFunctionBegin;
    PetscOptionsHeadBegin(PetscOptionsObject, "hbs options");
    for (int k = 0; k < OPTION_COUNT; k++) {
        char name[VALUE_LENGTH], value[VALUE_LENGTH] = "";
        PetscBool given;
        PetscCall(PetscSNPrintf(name, sizeof name, "-pc_hbs_%s", OPTIONS[k][0]));
        PetscCall(PetscOptionsString(name, OPTIONS[k][1], NULL, own->values[k], value, sizeof value, &given));
        if (given) PetscCall(PetscStrncpy(own->values[k], value[0] ? value : "yes", VALUE_LENGTH));
    }
    PetscOptionsHeadEnd();
    PetscFunctionReturn(0);
}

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
        else PetscCall(PetscFPrintf(PetscObjectComm((PetscObject)pc), PETSC_STDERR, "hbs: warning: %s\n", hbs_warning(k)));
    }
    PetscFunctionReturn(0);
}

static PetscErrorCode PCSetUp_HBS(PC pc) {
    PC_HBS *own = (PC_HBS *)pc->data;
    MPI_Comm comm = PetscObjectComm((PetscObject)pc);
    hbs_operator op = {0};
    hbs_options options = {0};
    PetscBool has_adjoint, is_on[SEEN] = {PETSC_FALSE}, assumes_symmetry;
    int status;
    PetscFunctionBegin;
    PetscCall(PCReset_HBS(pc));
    /* Beside a Schur complement, the second matrix is only a stand-in for those who cannot use products. */
    PetscCall(PetscObjectTypeCompare((PetscObject)pc->mat, MATSCHURCOMPLEMENT, &own->used_amat));
    own->used_amat = (PetscBool)(own->used_amat || pc->useAmat);
    PetscCall(describe_matrix(own->used_amat ? pc->mat : pc->pmat, &op, &has_adjoint));
    PetscCall(add_points(pc, &op, &options));
    for (int k = 0; k < OPTION_COUNT; k++) {
        if (!own->values[k][0]) continue;
        HbsCall(pc, hbs_set_option(&options, OPTIONS[k][0], own->values[k]));
        if (k >= STRONG && k < SEEN) PetscCall(PetscOptionsStringToBool(own->values[k], &is_on[k]));
    }
    if (own->values[ENTRIES][0] && !is_on[ENTRIES]) op.entries = NULL;
    if (!own->values[TOL][0] && !own->values[RANK][0] && !own->values[PRODUCTS][0]) {
        if (is_on[STRONG] && !op.entries) HbsCall(pc, hbs_set_option(&options, "rank", STRONG_RANK));
        else HbsCall(pc, hbs_set_option(&options, "tol", is_on[STRONG] ? STRONG_TOLERANCE : TOLERANCE));
    }

    /* Without an adjoint, only entries or a symmetry can serve. The compression refuses a symmetry that does not hold. */
    has_adjoint = (PetscBool)(has_adjoint || op.structure != HBS_GENERAL || is_on[HERMITIAN] || is_on[SYMMETRIC]);
    assumes_symmetry = (PetscBool)(!has_adjoint && !op.entries);
    if (assumes_symmetry) op.structure = HBS_SYMMETRIC;
    status = (has_adjoint || assumes_symmetry ? hbs_compress : hbs_skeletonize)(comm, &op, &options, &own->matrix);
    PetscCheck(status == HBS_OK || status == HBS_NOT_CONVERGED, comm, PETSC_ERR_LIB, "hbs: %s%s",
               assumes_symmetry ? "the matrix has neither MatMultTranspose nor MatGetValues, so it was tried as symmetric: " : "",
               hbs_message());
    PetscCall(warn(pc));
    HbsCall(pc, hbs_precondition(own->matrix, 0, 0, &own->factors));
    PetscCall(warn(pc));
    PetscFunctionReturn(0);
}

static PetscErrorCode solve(PC pc, PetscBool transposed, PetscInt rows, PetscInt columns, const PetscScalar *b, PetscInt ldb,
                            PetscScalar *x, PetscInt ldx) {
    Scalar *values;
    int status;
    PetscFunctionBegin;
    PetscCall(PetscMalloc1((size_t)rows * columns, &values));
    from_petsc(rows, columns, transposed, b, ldb, values, rows);
    status = hbs_solve(((PC_HBS *)pc->data)->factors, transposed ? HBS_ADJOINT : HBS_FORWARD, columns, values, rows, values, rows);
    to_petsc(rows, columns, transposed, values, rows, x, ldx);
    PetscCall(PetscFree(values));
    HbsCall(pc, status);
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
    static const char *const KEYS[] = {"tolerance", "converged", "estimated_error", "inverse_error", "strong", "symmetric", "hermitian",
                                       "balanced", "products", "entries", "max_rank", "floats_per_unknown", "seconds.total"};
    PC_HBS *own = (PC_HBS *)pc->data;
    PetscBool is_text;
    PetscFunctionBegin;
    PetscCall(PetscObjectTypeCompare((PetscObject)viewer, PETSCVIEWERASCII, &is_text));
    if (!is_text || !own->matrix) PetscFunctionReturn(0);
    PetscCall(PetscViewerASCIIPrintf(viewer, "  hbs %s, of %s, with %s\n", hbs_version(), own->used_amat ? "Amat" : "Pmat",
                                     own->dimension ? "coordinates" : "the order of the unknowns"));
    for (size_t k = 0; k < sizeof KEYS / sizeof *KEYS; k++) {
        double value;
        if (hbs_report_number(own->matrix, KEYS[k], &value) == HBS_OK)
            PetscCall(PetscViewerASCIIPrintf(viewer, "  %s: %.9g\n", KEYS[k], value));
    }
    PetscFunctionReturn(0);
}

static PetscErrorCode PCCreate_HBS(PC pc) {
    PC_HBS *own;
    PetscFunctionBegin;
    PetscCall(PetscNew(&own));
    pc->data = own;
    pc->ops->setfromoptions = PCSetFromOptions_HBS;
    pc->ops->setup = PCSetUp_HBS;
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
