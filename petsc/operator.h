/* A Mat as an operator of hbs. */
#include <hbs.h>
#include <petscmat.h>

/* hbs computes in double precision, whatever PETSc's is, so numbers are converted on their way. */
#if defined(PETSC_USE_COMPLEX)
typedef double _Complex Scalar;
#else
typedef double Scalar;
#endif

/* Column-major blocks of rows x columns, which are conjugated on the way if that is asked for. */
void to_petsc(PetscInt rows, PetscInt columns, PetscBool conjugate, const Scalar *from, int64_t ldf, PetscScalar *to, PetscInt ldt);
void from_petsc(PetscInt rows, PetscInt columns, PetscBool conjugate, const PetscScalar *from, PetscInt ldf, Scalar *to, int64_t ldt);

/* Fills in the rows, the products, the symmetry that the matrix is known to have, and its entries if it has them. */
PetscErrorCode describe_matrix(Mat A, hbs_operator *op, PetscBool *has_adjoint);
