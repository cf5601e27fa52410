/* A Mat as an operator of hbs. */
#include <hbs.h>
#include <petscmat.h>

/* hbs computes in double precision, whatever PETSc's is, so numbers are converted on their way. */
#if defined(PETSC_USE_COMPLEX)
typedef double _Complex Scalar;
#else
typedef double Scalar;
#endif

/* The context of the callbacks. */
typedef struct {
    Mat A;
    PetscInt rows;
    /* The entries are `scale` times those of MatGetValues, plus `shift` on the diagonal. */
    PetscScalar scale, shift;
    /* Of this process: whether it has seen a NaN or Inf, and the error of a call to PETSc. */
    PetscBool has_nan;
    PetscErrorCode error;
} Source;

/* Column-major blocks of rows x columns, which are conjugated on the way if that is asked for. */
void to_petsc(PetscInt rows, PetscInt columns, PetscBool conjugate, const Scalar *from, int64_t ldf, PetscScalar *to, PetscInt ldt);
void from_petsc(PetscInt rows, PetscInt columns, PetscBool conjugate, const PetscScalar *from, PetscInt ldf, Scalar *to, int64_t ldt);

/* Fills in the rows, the products, the symmetry, and the entries if the matrix has them. `source` must outlive `op`. */
PetscErrorCode describe_matrix(Mat A, Source *source, hbs_operator *op, PetscBool *has_adjoint);
