"""Compressed matrices and their factorizations, as SciPy operators."""

from __future__ import annotations

import json
import os
import re
import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from . import _native
from ._rows import Rows, index_list, together, viewable, whole_number

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    _Base = LinearOperator[Any]
else:
    _Base = LinearOperator

# A solution whose error may exceed this has no digit to trust.
_NO_DIGIT = 0.1


class AccuracyWarning(RuntimeWarning):
    """A tolerance was not met, or a result may be far from the original operator's."""


def warn(report: dict[str, Any]) -> None:
    """Issues the report's warnings to the caller's caller, with the program's flags named as arguments."""
    for warning in report["warnings"]:
        message = re.sub(r"--([a-z][a-z-]+)", lambda flag: flag[1].replace("-", "_"), warning["message"])
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def stored_order(operator: object) -> NDArray[Any] | None:
    """The position of each row in the first reordered matrix that the operator is made of. Collective."""
    if isinstance(operator, _Operator):
        order = operator._native.ordering()
        return None if order is None else operator._rows.for_caller(order)
    # SciPy's sums, products, powers and adjoints list their operands there.
    for part in getattr(operator, "args", ()) if isinstance(getattr(operator, "args", None), tuple) else ():
        square = isinstance(part, LinearOperator) and part.shape == getattr(operator, "shape", None)
        if square and (order := stored_order(part)) is not None:
            return order
    return None


class _Operator(_Base):
    """The products of a compiled matrix or inverse."""

    def __init__(self, native: _native.Matrix | _native.Factorization, rows: Rows) -> None:
        self._native = native
        self._rows = rows
        self.report: dict[str, Any] = json.loads(native.report())
        self._complex = self.report["scalar"] == "c64"
        dtype = np.dtype(complex if self._complex else float)
        super().__init__(dtype, (rows.length, rows.length))  # type: ignore[call-arg]  # SciPy's stubs have only __new__

    def _multiply(self, vectors: ArrayLike, adjoint: bool) -> NDArray[Any]:
        comm, length = self._rows.comm, self._rows.length
        with together(comm):
            x = np.asarray(vectors)
            if x.ndim not in (1, 2) or len(x) != length:
                raise ValueError(f"the vectors have shape {x.shape}; the matrix has {length} rows.")
            block = viewable(
                x if x.ndim == 2 else x[:, None], complex if self._complex or x.dtype.kind == "c" else float
            )
        block, count = block[self._rows.own], block.shape[1]
        split = not self._complex and (
            x.dtype.kind == "c" if comm is None else any(comm.allgather(x.dtype.kind == "c"))
        )
        y = self._native.multiply(np.hstack([block.real, block.imag]) if split else block, adjoint)
        return self._rows.for_caller(y[:, :count] + 1j * y[:, count:] if split else y).reshape(x.shape)

    def _matmat(self, X: ArrayLike) -> NDArray[Any]:
        return self._multiply(X, False)

    def _rmatmat(self, X: ArrayLike) -> NDArray[Any]:
        return self._multiply(X, True)

    _matvec = _matmat
    _rmatvec = _rmatmat


class Factorization:
    """The factorization of a compressed matrix plus a shift. With a communicator, its methods are collective."""

    def __init__(self, native: _native.Factorization, rows: Rows) -> None:
        self._native = native
        self._inverse = _Operator(native, rows)
        self.report: dict[str, Any] = self._inverse.report

    @property
    def inverse(self) -> LinearOperator[Any]:
        """The inverse, which can be the ``M`` of SciPy's iterative solvers."""
        return self._inverse

    def solve(self, b: ArrayLike, *, adjoint: bool = False) -> NDArray[Any]:
        """Solves for one vector, or for each column. With ``adjoint``, with the conjugate transpose."""
        return self._inverse._multiply(b, adjoint)

    def slogdet(self) -> tuple[float | complex, float]:
        """The sign or phase of the determinant and the logarithm of its modulus, as NumPy gives them."""
        real, imaginary = self.report["det_sign"]
        return (complex(real, imaginary) if self._inverse._complex else real), self.report["log_abs_det"]

    def condition(self) -> float:
        """An estimate, from below, of the 2-norm condition number."""
        return self._native.condition()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one HDF5 file, which ``load_factorization`` and ``hbs solve`` read."""
        self._native.save(os.fspath(path))


class Matrix(_Operator):
    """A compressed matrix, from ``compress`` or ``load``. With a communicator, its methods are collective.

    ``report`` holds the figures of its compression.
    """

    _native: _native.Matrix

    def factor(self, shift: complex = 0.0) -> Factorization:
        """Factors the matrix plus ``shift`` times the identity. Raises ``LinAlgError`` if that is singular."""
        shift = complex(shift)
        return Factorization(self._native.factor(shift.real, shift.imag), self._rows)

    def truncate(self, tol: float) -> Matrix:
        """The matrix with the lowest ranks that keep it within ``tol`` of the operator that was compressed."""
        matrix = Matrix(self._native.truncate(float(tol)), self._rows)
        warn(matrix.report)
        return matrix

    @cached_property
    def _factored(self) -> Factorization:
        factorization = self.factor()
        known = (self.report[key] for key in ("relative_error", "estimated_error", "residual"))
        error, condition = next(value for value in known if value is not None), factorization.condition()
        if error * condition > _NO_DIGIT:
            warnings.warn(
                f"the compression's error ({error:.0e}) times the condition number ({condition:.0e}) leaves no "
                "correct digit. Use a smaller tol, or use factor().inverse as a preconditioner.",
                AccuracyWarning,
                stacklevel=4,
            )
        return factorization

    def solve(self, b: ArrayLike, *, adjoint: bool = False) -> NDArray[Any]:
        """Solves for one vector, or for each column. The first call factors, and later ones reuse that."""
        return self._factored.solve(b, adjoint=adjoint)

    def slogdet(self) -> tuple[float | complex, float]:
        """The sign or phase of the determinant and the logarithm of its modulus, as NumPy gives them."""
        return self._factored.slogdet()

    def diagonal(self) -> NDArray[Any]:
        """The diagonal, with the rows that a vector has."""
        return self._rows.for_caller(self._native.diagonal())

    def entries(self, rows: ArrayLike, cols: ArrayLike) -> NDArray[Any]:
        """The block with these global indices, in any order and with repeats. Every process gets all of it."""
        with together(self._rows.comm):
            wanted = index_list(rows, "rows"), index_list(cols, "cols")
        return self._rows.joined(self._native.entries(*wanted))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one HDF5 file, which ``load`` and the ``hbs`` program read on any number of processes."""
        self._native.save(os.fspath(path))


def _stored_rows(
    path: str, comm: Intracomm | None, rows: int | None, indices: ArrayLike | None, threads: int | None
) -> Rows:
    with together(comm):
        os.stat(path)
        length = json.loads(_native.stored_report(path))["size"] if rows is None else whole_number(rows, "rows")
    if indices is not None and rows is None:
        length = np.size(indices)
    return Rows(comm, length, rows is not None or indices is not None, indices, threads)


def load(
    path: str | os.PathLike[str],
    *,
    comm: Intracomm | None = None,
    rows: int | None = None,
    indices: ArrayLike | None = None,
    threads: int | None = None,
) -> Matrix:
    """Reads a stored matrix.

    Vectors are whole on every process, unless each gives its number of ``rows`` or their global ``indices``.
    """
    layout = _stored_rows(os.fspath(path), comm, rows, indices, threads)
    return Matrix(_native.Matrix.load(os.fspath(path), layout.native), layout)


def load_factorization(
    path: str | os.PathLike[str],
    *,
    comm: Intracomm | None = None,
    rows: int | None = None,
    indices: ArrayLike | None = None,
    threads: int | None = None,
) -> Factorization:
    """Like ``load``, for a stored factorization."""
    layout = _stored_rows(os.fspath(path), comm, rows, indices, threads)
    return Factorization(_native.Factorization.load(os.fspath(path), layout.native), layout)
