/* What a Mat does not say of itself, or says wrongly. */
#include <petscksp.h>
#include <stdint.h>

/* Adds to `mark` a number that changes whenever the matrix or one of its blocks does. */
PetscErrorCode add_state(Mat A, uint64_t *mark);

/* Schur complements and nests claim a transposed product even if their parts have none. */
PetscErrorCode has_transposed_product(Mat A, PetscBool *has);

/* Whether the products of a Schur complement are symmetric, or Hermitian, to the accuracy of its inner solves. */
PetscErrorCode is_mirrored(Mat A, PetscBool hermitian, PetscBool *is);

/* MatScale and MatShift change the products of a shell, but not its entries. This finds them, if they explain two columns. */
PetscErrorCode fit_entries(Mat A, PetscScalar *scale, PetscScalar *shift, PetscBool *fits);
