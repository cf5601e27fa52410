/* The options -pc_hbs_NAME, and their names in messages. */
#include <petscsys.h>

/* The first ones are those that the set-up needs to see. Any before STRONG asks for a method of the user's own. */
enum { TOL, RANK, PRODUCTS, LEAF_SIZE, COLUMNS, MAX_COLUMNS, STRONG, HERMITIAN, SYMMETRIC, ENTRIES, POINTS, OPTION_COUNT = 17 };
enum { VALUE_LENGTH = 64, MESSAGE_LENGTH = 2048 };

/* As hbs_set_option takes them; empty if they are not given. */
typedef char Values[OPTION_COUNT][PETSC_MAX_PATH_LEN];

#if PETSC_VERSION_LT(3, 23, 0)
typedef PetscOptionItems *Items;
#else
typedef PetscOptionItems Items;
#endif

const char *option_name(int option);
PetscErrorCode read_options(Items items, Values values);

/* A message of hbs with PETSc's options and calls in the place of its own. It lives until the next call. */
const char *translated(const char *message);
