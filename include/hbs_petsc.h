/* hbs as a preconditioner of PETSc. Link with -lhbs_petsc. */
#ifndef HBS_PETSC_H
#define HBS_PETSC_H

#include <petscpc.h>

#define PCHBS "hbs"

/* Makes -pc_type hbs known. Call it after PetscInitialize, or leave it out and run with -dll_append libhbs_petsc.so. */
PETSC_EXTERN PetscErrorCode PCRegisterHBS(void);

#endif
