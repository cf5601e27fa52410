"""A preconditioner for petsc4py: ``-pc_type python -pc_python_type hbs.petsc.PC``."""

from __future__ import annotations

import os
import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from ._answer import factor
from ._callback import Entries
from ._compress import compress
from ._matrix import Factorization, Matrix
from ._options import COMPRESSION
from ._petsc_mat import Source, state
from ._request import Points
from ._skeletonize import skeletonize

# As in the library's own -pc_type hbs.
_TOLERANCE, _STRONG_TOLERANCE, _STRONG_RANK = 1e-6, 1e-2, 12
# The residual that a Krylov method is taken to aim at, and the options that ask for a method of the user's own.
_RESIDUAL, _METHODS = 1e-8, {*"tol rank products strong leaf_size columns max_columns check keep_sketch resume".split()}
_ASSUMED = "the matrix has neither multTranspose nor getValues, so it was tried as symmetric: "


def _translated(message: object) -> str:
    """With the options of the database in the place of arguments."""
    # A plain word without a value may be no option.
    names = "|".join(name if "_" in name or name == "tol" else f"{name}(?==)" for name, _ in COMPRESSION.kinds())
    text = re.sub(rf"\b({names})\b", r"-pc_hbs_\1", str(message))
    return re.sub(r"(-pc_hbs_\w+)=", r"\1 ", text).replace("give points", "give -pc_hbs_points or PC(points)")


class PC:
    """Factors the preconditioner's matrix, as ``hbs.factor`` does with ``preconditioner``. ``report`` tells how.

    ``points`` are the coordinates of this process's rows, and a reset forgets them; or a file with those of all rows.
    The other arguments are those of ``hbs.compress``, and ``tol``, ``rank`` or ``strong`` ask for that instead. Its
    result is then ``matrix``. The options database overrides them, as with ``-pc_hbs_tol 1e-8``.
    """

    def __init__(
        self,
        points: Points | None = None,
        *,
        tol: float | None = None,
        rank: int | None = None,
        products: int | None = None,
        strong: bool | None = None,
        hermitian: bool | None = None,
        symmetric: bool | None = None,
        balance: ArrayLike | None = None,
        verify: bool | None = None,
        per_point: int | None = None,
        border: int | None = None,
        leaf_size: int | None = None,
        columns: int | None = None,
        max_columns: int | None = None,
        seed: int | None = None,
        check: bool | None = None,
        keep_sketch: str | os.PathLike[str] | None = None,
        resume: bool | None = None,
        batch: int | None = None,
        progress: bool | None = None,
        entries: Entries | bool | None = None,
        threads: int | None = None,
    ) -> None:
        self.options = {name: value for name, value in COMPRESSION.given(locals()).items() if value is not None}
        self.points = points
        self.matrix: Matrix | None = None
        self.report: dict[str, Any] = {}
        self._points_file: str | None = None
        # Whether no iteration follows, so that it must be accurate by itself.
        self._is_solver = False
        self._inverse: LinearOperator[Any] | None = None
        self._state: list[tuple[int, int]] | None = None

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
        self._points_file = database.getString("points") if "points" in database else self._points_file

    def reset(self, pc: Any) -> None:
        # petsc4py also resets a context that it has just been given.
        if self._state is not None:
            self.points = self.matrix = self._inverse = self._state = None

    @staticmethod
    def _chosen(pc: Any) -> Any:
        """Beside a Schur complement, the second matrix is only a stand-in for those who cannot use products."""
        amat, pmat = pc.getOperators()
        return amat if amat.getType() == "schurcomplement" or pc.getUseAmat() else pmat

    def _chooses(self) -> bool:
        balance: Any = self.options.get("balance")
        return all(self.options.get(name) is None for name in _METHODS) and np.ndim(balance) == 0

    def _build(self, pc: Any, source: Source) -> Factorization:
        options: dict[str, Any] = {name: True for name in [source.symmetry()] if name} | self.options
        entries = options.pop("entries", True)
        if not callable(entries):
            entries = source.entries if entries and source.has_entries() else None
        comm = pc.getComm().tompi4py() if pc.getComm().getSize() > 1 else None
        options |= {"points": self._points_file or self.points, "comm": comm, "distributed": True}
        if self._chooses():
            operator, tol = source.operator(source.has_adjoint()), _TOLERANCE if self._is_solver else _RESIDUAL
            try:
                return factor(operator, entries=entries, tol=tol, preconditioner=not self._is_solver, **options)
            except np.linalg.LinAlgError:
                # Where no factorization can stand in for a solver, a compression does as well as it can.
                if not self._is_solver:
                    raise
        self.matrix = self._compressed(source, entries, options)
        return self.matrix.preconditioner()

    @staticmethod
    def _compressed(source: Source, entries: Entries | None, options: dict[str, Any]) -> Matrix:
        if all(options.get(name) is None for name in ("tol", "rank", "products")):
            strong: dict[str, Any] = {"tol": _STRONG_TOLERANCE} if entries else {"rank": _STRONG_RANK}
            options |= strong if options.get("strong") else {"tol": _TOLERANCE}
        # Without an adjoint, only entries or a symmetry can serve. The compression refuses one that does not hold.
        if options.get("hermitian") or options.get("symmetric") or source.has_adjoint():
            return compress(source.operator(True), entries=entries, **options)
        if entries:
            return skeletonize(entries, operator=source.operator(False), **options)
        try:
            options["symmetric"] = True
            return compress(source.operator(False), **options)
        except np.linalg.LinAlgError:
            raise
        except ValueError as failure:
            raise ValueError(f"{_ASSUMED}{failure}") from None

    def setUp(self, pc: Any) -> None:
        mat, self.matrix, self.report, self._inverse = self._chosen(pc), None, {}, None
        source = Source(mat)
        with warnings.catch_warnings(record=True) as told:
            try:
                if mat.getSize()[0]:
                    factors = self._build(pc, source)
                    self.report, self._inverse = factors.report, factors.inverse
            except (ValueError, RuntimeError, np.linalg.LinAlgError) as failure:
                # Numbers that allow no factorization are a reason, so that SNES and TS can try again with others.
                if not (source.total(1.0 * source.has_nan) or isinstance(failure, np.linalg.LinAlgError)):
                    raise ValueError(f"hbs: {_translated(failure)}") from failure
        for warning in told:
            warnings.warn(_translated(warning.message), warning.category, stacklevel=1)
        if hasattr(pc, "setFailedReason"):
            has_failed = self._inverse is None and mat.getSize()[0] > 0
            pc.setFailedReason(pc.FailedReason.FACTOR_OTHER if has_failed else pc.FailedReason.NOERROR)
        self._state = state(mat)

    def preSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        """PETSc watches only Pmat itself, and the solver has taken over the failure of an earlier matrix by now."""
        # The solver of a block or a field is indented.
        if ksp.getType() == "preonly" and not ksp.getTabLevel() and not self._is_solver and self._chooses():
            self._is_solver = True
            self.setUp(pc)
        if state(self._chosen(pc)) != self._state:
            # This way a preconditioner that is to be reused stays.
            pmat = pc.getOperators()[1]
            pmat.stateIncrease()
            pc.setUp()
            self._state = state(self._chosen(pc))
        if self._inverse is not None and ksp.getConvergedReason() == ksp.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            ksp.setConvergedReason(ksp.ConvergedReason.ITERATING)

    def _solve(self, b: NDArray[Any], adjoint: bool = False) -> NDArray[Any] | float:
        """Without factors, or for a NaN or Inf in b or x, it is Inf, which a Krylov method turns into its reason."""
        if self._inverse is None:
            return np.inf
        try:
            return np.asarray(self._inverse.rmatmat(b.conj()).conj() if adjoint else self._inverse.matmat(b))
        except ValueError:
            return np.inf

    def apply(self, pc: Any, b: Any, x: Any) -> None:
        x.array[:, None] = self._solve(b.array_r[:, None])

    def applyTranspose(self, pc: Any, b: Any, x: Any) -> None:
        x.array[:, None] = self._solve(b.array_r[:, None], True)

    def matApply(self, pc: Any, b: Any, x: Any) -> None:
        x.getDenseArray()[:] = self._solve(b.getDenseArray())

    def view(self, pc: Any, viewer: Any) -> None:
        for key in ("route", "tolerance", "converged", "products", "max_rank", "floats_per_unknown"):
            if self.report.get(key) is not None:
                viewer.printfASCII(f"  {key}: {self.report[key]}\n")
