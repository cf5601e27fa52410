"""Compressed matrices and their factorizations, as SciPy operators."""

from __future__ import annotations

import json
import os
import pickle
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from . import _native
from ._callback import Callback
from ._cholesky import Cholesky
from ._indexing import places, take
from ._iterate import ComplexTrace, Monitor, RealTrace, iterate, trace_solve
from ._native import Matrix as NativeMatrix
from ._operator import Compiled
from ._options import ITERATION
from ._rows import Processes, Rows, index_list, whole_number
from ._warnings import warn

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_OF_SOLVE = ("iterations", "residuals", "true_residual", "shift_added", "solve_residual", "solution_error")
_Factors = TypeVar("_Factors")


@dataclass
class _Factoring:
    """What is factored, as the compiled code reads it."""

    shift: tuple[float, float]
    diagonal: NDArray[Any] | None
    source: object
    has_diagonal: bool
    is_preconditioner: bool


class _Operator(Compiled):
    """A matrix or an inverse, which can be stored."""

    _native: _native.Matrix | _native.Factorization

    def __copy__(self) -> _Operator:
        """The factors never change, so copies share them."""
        return type(self)(self._native, self._rows)

    def __deepcopy__(self, memo: object) -> _Operator:
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the stored file, so that later releases read it too."""
        if self._rows.processes.count > 1:
            raise pickle.PicklingError("a matrix that is spread over MPI processes cannot be pickled; use save.")
        with tempfile.TemporaryDirectory() as folder:
            self._native.save(str(path := Path(folder, "pickled.h5")))
            stored = path.read_bytes(), isinstance(self, Matrix), self._rows.indices, self._rows.threads
        return _unpickled, stored, {key: self.report[key] for key in (*_OF_SOLVE, "log_det_error")}

    def __setstate__(self, figures: dict[str, Any]) -> None:
        self.report.update(figures)


def _unpickled(stored: bytes, is_matrix: bool, indices: ArrayLike | None, threads: int) -> _Operator:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "pickled.h5")).write_bytes(stored)
        rows = _stored_rows(str(path), None, None, indices, threads)
        if is_matrix:
            return Matrix(_native.Matrix.load(str(path), rows.native), rows)
        return _Operator(_native.Factorization.load(str(path), rows.native), rows)


class Factorization:
    """From ``factor``, or that of a compressed matrix plus a shift.
    With a communicator, its methods are collective."""

    # Whether it gives solutions however wrong they are.
    _is_preconditioner = False

    def __init__(self, inverse: _Operator) -> None:
        self._inverse = inverse
        self.report: dict[str, Any] = dict(inverse.report)

    @property
    def _native(self) -> _native.Factorization:
        return cast(_native.Factorization, self._inverse._native)

    @property
    def inverse(self) -> LinearOperator[Any]:
        """The inverse, which can be the ``M`` of SciPy's iterative solvers."""
        return self._inverse

    @ITERATION.described
    def solve(
        self,
        b: ArrayLike,
        *,
        adjoint: bool = False,
        operator: Any = None,
        x0: ArrayLike | None = None,
        nullspace: ArrayLike | None = None,
        callback: Monitor | None = None,
        rtol: float | None = None,
        max_steps: int | None = None,
        restart: int | None = None,
        add_shift: bool | None = None,
    ) -> NDArray[Any]:
        """Solves for one vector, or for each column. With ``adjoint``, with the conjugate transpose.

        ``report["solution_error"]`` is then the estimated relative error. Without ``operator``, a solution that may
        have no correct digit raises ``AccuracyError``.

        Args:
            operator: The operator that was compressed, as ``compress`` took it. The solve then iterates with it, by
                GMRES, and sets ``iterations``, ``residuals``, ``true_residual`` and ``shift_added`` in ``report``.
                Missing ``rtol`` gives an ``AccuracyWarning``.
            x0: A first guess for the iteration.
            nullspace: Columns that span the null space of a singular matrix, or with ``adjoint`` that of the adjoint.
                The solution is orthogonal to them. It needs no ``operator``.
            callback: ``f(step, residual)`` is called after each step, with the largest relative residual.
        """
        options = ITERATION.given(locals())
        if operator is None:
            given = [name for name, value in [("x0", x0), ("callback", callback)] if value is not None]
            for name in [*ITERATION.converted(options), *given]:
                raise ValueError(f"{name} needs the true operator: solve(b, operator=A).")
        if operator is None and nullspace is None:
            (self._native.check_regular if self._is_preconditioner else self._native.check_solution)()
            x, report, messages = self._inverse._multiply(b, adjoint), self._inverse.report, list[str]()
        else:
            vectors = b, x0, nullspace
            x, report, messages = iterate(self._inverse, vectors, operator, callback, bool(adjoint), options)
        self.report.update({key: report[key] for key in _OF_SOLVE})
        warn(messages)
        return x

    def trace_solve(self, B: Any, *, probes: int | None = None, seed: int = 0) -> RealTrace | ComplexTrace:
        """The trace of the inverse times ``B``, which is the derivative of the log-determinant in that direction.

        For two HBS matrices it is as accurate as they are, and takes O(N) time. With a strong factorization, or any
        other operator as ``B``, it is estimated from so many random ``probes`` (64). The number has the attribute
        ``standard_error``, which is also put in ``report``.
        """
        trace = trace_solve(self._inverse, B, probes, seed)
        self.report["standard_error"] = trace.standard_error
        return trace

    def slogdet(self) -> tuple[float | complex, float]:
        """The sign or phase of the determinant and the logarithm of its modulus, as NumPy gives them. Raises
        ``AccuracyError`` if ``report["log_det_error"]`` is above 1."""
        real, imaginary, logarithm = self._native.log_determinant()
        return (complex(real, imaginary) if self._inverse._complex else real), logarithm

    def cholesky(self) -> Cholesky:
        """``W`` with ``W @ W.H`` equal to the matrix that was factored, if that is positive definite."""
        return Cholesky(self._native.cholesky(), self._inverse._rows, (Factorization.cholesky, (self,)))

    def sample(self, count: int, seed: int = 0) -> NDArray[Any]:
        """Gaussian vectors, one in each column, whose covariance is that matrix."""
        return self.cholesky().sample(count, seed)

    def condition(self) -> float:
        """An estimate, from below, of the 2-norm condition number."""
        return self._native.condition()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one HDF5 file, which ``load_factorization`` and ``hbs solve`` read."""
        self._native.save(os.fspath(path))


class Matrix(_Operator):
    """A compressed matrix, from ``compress``, ``skeletonize`` or ``load``. With a communicator, its methods are
    collective.

    ``report`` holds the figures of its compression.
    """

    _native: _native.Matrix
    _factorization: Factorization | None = None
    # Of a strong factorization from entries: it reads them again for a shift.
    _source: tuple[object, Callback] | None = None

    def __copy__(self) -> Matrix:
        copy = Matrix(self._native, self._rows)
        copy._source, copy.report = self._source, dict(self.report)
        return copy

    def _shifted(
        self, work: Callable[[object], _Factors], shift: ArrayLike | None, is_preconditioner: bool = False
    ) -> _Factors:
        """A shift of 0 says that a singular kernel's diagonal is meant to be that. Collective."""
        number, diagonal = self._added(shift)
        source, callback = self._source if self._source and any(number) else (None, Callback(None))
        with callback.raising(self._rows.processes):
            return work(_Factoring(number, diagonal, source, shift is not None, is_preconditioner))

    def _added(self, shift: ArrayLike | None) -> tuple[tuple[float, float], NDArray[Any] | None]:
        """The real and imaginary part of a number, and this process's rows of a diagonal. Collective."""
        with self._rows.processes.together():
            array = np.asarray(0.0 if shift is None else shift)
            if array.dtype.kind not in "biufc":
                raise ValueError("shift must be a number, or a vector of numbers.")
            if array.shape == (self._rows.length,) and self._native.size() > 1:
                return (0.0, 0.0), np.array(array[self._rows.own], complex)
            if array.size != 1:
                raise ValueError(
                    f"shift has shape {array.shape}; it must be one number, or {self._rows.length} of them."
                )
            number = complex(array.item())
        return (number.real, number.imag), None

    def _derived(self, native: NativeMatrix) -> Matrix:
        warn(native.warnings())
        return Matrix(native, self._rows)

    def factor(self, shift: ArrayLike | None = None) -> Factorization:
        """Factors the matrix plus a number times the identity, or plus a vector on its diagonal. Raises ``LinAlgError``
        if that is singular, and gives an ``AccuracyWarning`` if the compression's error leaves no correct digit in a
        solution. A strong factorization from ``skeletonize`` reads its entries again for a number, so those must not
        have changed."""
        return factorization(self._shifted(self._native.factor, shift), self._rows)

    def preconditioner(self, shift: ArrayLike | None = None) -> Factorization:
        """Like ``factor``, for an iteration, so it gives no warning and refuses no solve for its error. A singular
        matrix is factored with a tiny shift more: its ``inverse`` serves as the ``M`` of SciPy's solvers, and its
        ``solve`` needs ``operator`` or ``nullspace``."""
        factorization = Factorization(_Operator(self._shifted(self._native.factor, shift, True), self._rows))
        factorization._is_preconditioner = True
        return factorization

    def cholesky(self, shift: ArrayLike | None = None) -> Cholesky:
        """``W`` with ``W @ W.H`` equal to this Hermitian matrix plus the shift, which is as in ``factor``. If that is
        not positive definite, the ``LinAlgError`` names a shift that is enough."""
        native = self._shifted(self._native.cholesky, shift)
        warn(native.warnings())
        return Cholesky(native, self._rows, (Matrix.cholesky, (self, None if shift is None else np.array(shift))))

    def inv(self, tol: float | None = None, shift: ArrayLike | None = None) -> Matrix:
        """The inverse of the matrix plus the shift, which is as in ``factor``. That of a positive definite matrix is
        exact. Any other is compressed from solves, to ``tol`` or else nearly to rounding."""
        factorization = self._shifted(self._native.factor, shift)
        return self._derived(factorization.to_matrix(None if tol is None else float(tol)))

    def function(self, name: str, tol: float = 1e-10, *, scale: float = 1.0, shift: float = 0.0) -> Matrix:
        """``"sqrt"``, ``"invsqrt"``, ``"log"`` or ``"exp"`` of this Hermitian matrix times ``scale``, plus ``shift``.
        Missing ``tol`` gives an ``AccuracyWarning``, and an eigenvalue outside the domain a ``LinAlgError``."""
        with self._rows.processes.together():
            arguments = str(name), float(scale), float(shift), float(tol)
        return self._derived(self._native.function(*arguments))

    def count_below(self, value: float) -> int:
        """The number of eigenvalues of this Hermitian matrix that are below the value. Raises ``AccuracyError`` if
        the matrix's error leaves it no correct digit."""
        return self._native.count_below(float(value))

    def eigh(self, near: float, count: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """The ``count`` eigenvalues of this Hermitian matrix that are nearest to ``near``, in ascending order, and
        their orthonormal eigenvectors as columns."""
        with self._rows.processes.together():
            arguments = float(near), whole_number(count, "count")
        values, vectors = self._native.eigenpairs(*arguments)
        return np.array(values), self._rows.for_caller(vectors)

    def truncate(self, tol: float) -> Matrix:
        """The matrix with the lowest ranks that keep it within ``tol`` of the operator that was compressed."""
        return self._derived(self._native.truncate(float(tol)))

    @property
    def _factored(self) -> Factorization:
        if self._factorization is None:
            self._factorization = Factorization(self.preconditioner()._inverse)
            self.report["log_det_error"] = self._factorization.report["log_det_error"]
        return self._factorization

    @ITERATION.described
    def solve(
        self,
        b: ArrayLike,
        *,
        adjoint: bool = False,
        operator: Any = None,
        x0: ArrayLike | None = None,
        nullspace: ArrayLike | None = None,
        callback: Monitor | None = None,
        rtol: float | None = None,
        max_steps: int | None = None,
        restart: int | None = None,
        add_shift: bool | None = None,
    ) -> NDArray[Any]:
        """As ``Factorization.solve``. The first call factors, and later ones reuse that.

        Args:
            operator: The operator that was compressed, to iterate with. It may be singular.
            x0: A first guess for the iteration.
            nullspace: Columns that span the null space of a singular matrix, or with ``adjoint`` that of the adjoint.
                The solution is orthogonal to them. It needs no ``operator``.
            callback: ``f(step, residual)`` is called after each step, with the largest relative residual.
        """
        options = ITERATION.given(locals())
        x = self._factored.solve(
            b, adjoint=adjoint, operator=operator, x0=x0, nullspace=nullspace, callback=callback, **options
        )
        self.report.update({key: self._factored.report[key] for key in _OF_SOLVE})
        return x

    def trace_solve(self, B: Any, *, probes: int | None = None, seed: int = 0) -> RealTrace | ComplexTrace:
        """As ``Factorization.trace_solve``."""
        trace = self._factored.trace_solve(B, probes=probes, seed=seed)
        self.report["standard_error"] = trace.standard_error
        return trace

    def slogdet(self) -> tuple[float | complex, float]:
        """As ``Factorization.slogdet``."""
        return self._factored.slogdet()

    def diagonal(self) -> NDArray[Any]:
        """The diagonal, with the rows that a vector has."""
        return self._rows.for_caller(self._native.diagonal())

    def entries(self, rows: ArrayLike, cols: ArrayLike) -> NDArray[Any]:
        """The block with these global indices, in any order and with repeats. Every process gets all of it."""
        with self._rows.processes.together():
            wanted = index_list(rows, "rows"), index_list(cols, "cols")
        return self._native.entries(*wanted)

    def __getitem__(self, key: Any) -> Any:
        """Entries by global indices, with NumPy's rules: ``H[2:5, -1]``, ``H[np.ix_(rows, cols)]``, or
        ``H[rows, cols]`` for those at pairs of indices. Every process gets all of them."""
        with self._rows.processes.together():
            rows, cols = places(self._native.size(), key)
        return take(rows, cols, self.entries)

    def trace(self) -> float | complex:
        """The sum of the whole diagonal."""
        real, imaginary = self._native.trace()
        return complex(real, imaginary) if self._complex else real

    def toarray(self) -> NDArray[Any]:
        """All entries, on every process. Raises ``MemoryError`` if they would not fit."""
        return self._native.dense()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one HDF5 file, which ``load`` and the ``hbs`` program read on any number of processes."""
        self._native.save(os.fspath(path))


def factorization(native: _native.Factorization, rows: Rows, is_preconditioner: bool = False) -> Factorization:
    """For the caller, with its warnings."""
    warn(native.warnings())
    made = Factorization(_Operator(native, rows))
    made._is_preconditioner = is_preconditioner
    return made


def _stored_rows(
    path: str, comm: Intracomm | None, rows: int | None, indices: ArrayLike | None, threads: int | None
) -> Rows:
    processes = Processes(comm)
    with processes.together():
        os.stat(path)
        size = json.loads(_native.stored_report(path))["size"]
    return Rows.of_file(processes, size, rows, indices, threads)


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
    return factorization(_native.Factorization.load(os.fspath(path), layout.native), layout)
