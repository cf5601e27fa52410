"""A preconditioner for petsc4py: ``-pc_type python -pc_python_type hbs.petsc.PC``."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from ._compress import compress
from ._matrix import Matrix
from ._options import COMPRESSION

# As in the library's own -pc_type hbs.
_TOLERANCE, _STRONG_TOLERANCE, _STRONG_RANK = 1e-6, 1e-2, 12
_WITH_ENTRIES = ("seqaij", "mpiaij", "seqbaij", "mpibaij", "seqdense", "mpidense")


def _operator(mat: Any, dtype: Any) -> LinearOperator[Any]:
    """The products of a ``Mat`` with this process's rows."""
    source, image = mat.createVecs()

    def multiply(x: NDArray[Any], adjoint: bool = False) -> NDArray[Any]:
        y = np.empty(x.shape, dtype)
        for j in range(x.shape[1]):
            source.array[:] = x[:, j].conj() if adjoint else x[:, j]
            (mat.multTranspose if adjoint else mat.mult)(source, image)
            y[:, j] = image.array_r.conj() if adjoint else image.array_r
        return y

    make: Any = LinearOperator
    shape = (source.getLocalSize(),) * 2
    operator: LinearOperator[Any] = make(shape, None, matmat=multiply, rmatmat=lambda x: multiply(x, True), dtype=dtype)
    return operator


class PC:
    """Compresses the preconditioner's matrix, and solves with that. ``matrix`` is the result.

    Args:
        points: The coordinates of this process's rows.
        options: Those of ``hbs.compress``. The database overrides them, as with ``-pc_hbs_tol 1e-8``.
    """

    def __init__(self, points: ArrayLike | None = None, **options: Any) -> None:
        self.points, self.options = points, options
        self.matrix: Matrix | None = None

    def setFromOptions(self, pc: Any) -> None:
        from petsc4py import PETSc

        database = PETSc.Options((pc.getOptionsPrefix() or "") + "pc_hbs_")
        readers = {"Count": database.getInt, "Real": database.getReal, "Path": database.getString}
        given = {
            name: readers.get(kind, database.getBool)(name) for name, kind in COMPRESSION.kinds() if name in database
        }
        if given.keys() & {"tol", "rank"}:
            self.options |= {"tol": None, "rank": None}
        self.options |= given

    def setUp(self, pc: Any) -> None:
        from petsc4py import PETSc

        amat, mat = pc.getOperators()
        mat = amat if amat.getType() == "schurcomplement" else mat
        options: dict[str, Any] = {"hermitian": all(mat.isHermitianKnown()), "symmetric": all(mat.isSymmetricKnown())}
        options["symmetric"] &= not options["hermitian"]
        options |= self.options

        def entries(rows: NDArray[np.int64], cols: NDArray[np.int64]) -> Any:
            return mat.getValues(rows.astype(PETSc.IntType), cols.astype(PETSc.IntType))

        if not callable(options.get("entries")):
            options["entries"] = entries if options.get("entries", mat.getType() in _WITH_ENTRIES) else None
        if all(options.get(name) is None for name in ("tol", "rank", "products")):
            strong = {"tol": _STRONG_TOLERANCE} if options["entries"] else {"rank": _STRONG_RANK}
            options |= strong if options.get("strong") else {"tol": _TOLERANCE}
        comm = pc.getComm().tompi4py() if pc.getComm().getSize() > 1 else None
        self.matrix = compress(
            _operator(mat, PETSc.ScalarType), points=self.points, comm=comm, distributed=True, **options
        )
        self._inverse = self.matrix.preconditioner().inverse

    def apply(self, pc: Any, b: Any, x: Any) -> None:
        x.array[:] = self._inverse.matmat(b.array_r[:, None])[:, 0]

    def applyTranspose(self, pc: Any, b: Any, x: Any) -> None:
        x.array[:] = self._inverse.rmatmat(b.array_r.conj()[:, None])[:, 0].conj()

    def matApply(self, pc: Any, b: Any, x: Any) -> None:
        x.getDenseArray()[:] = self._inverse.matmat(b.getDenseArray())

    def view(self, pc: Any, viewer: Any) -> None:
        if self.matrix is not None:
            for key in ("tolerance", "converged", "products", "max_rank", "floats_per_unknown"):
                viewer.printfASCII(f"  {key}: {self.matrix.report[key]}\n")
