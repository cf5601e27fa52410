"""From an operator to a compressed matrix."""

from __future__ import annotations

import warnings
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from . import _native
from ._matrix import AccuracyWarning, Matrix, stored_order, warn
from ._rows import Rows, raise_together, together, viewable, whole_number

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class _Callback:
    """The operator's products, checked. It keeps the exception that ends the compression."""

    def __init__(self, operator: LinearOperator[Any]) -> None:
        self.operator = operator
        self.failure: BaseException | None = None

    def __call__(self, x: NDArray[Any], adjoint: bool) -> NDArray[Any]:
        try:
            return self._product(x, adjoint)
        except BaseException as failure:
            self.failure = failure
            raise

    def _product(self, x: NDArray[Any], adjoint: bool) -> NDArray[Any]:
        shape, dtype = x.shape, x.dtype
        y = np.asarray(self._multiply(x, adjoint))
        if y.shape != shape:
            raise ValueError(f"the operator returned the shape {y.shape} for vectors of shape {shape}.")
        if y.dtype.kind == "c" and dtype.kind != "c":
            raise ValueError("the operator's dtype is real, but it returned complex numbers. Give it dtype=complex.")
        return viewable(y, dtype)

    def _multiply(self, x: NDArray[Any], adjoint: bool) -> Any:
        operator = self.operator

        # SciPy keeps the functions that an operator was built from under mangled names.
        def lacks(name: str) -> bool:
            return getattr(operator, f"_CustomLinearOperator__{name}_impl", True) is None

        vector, block = (operator.rmatvec, operator.rmatmat) if adjoint else (operator.matvec, operator.matmat)
        if adjoint and lacks("rmatvec") and lacks("rmatmat"):
            raise ValueError("the operator has no rmatvec. Give one, or pass hermitian=True or symmetric=True.")
        if lacks("rmatmat" if adjoint else "matmat"):
            # SciPy's own loop would pass columns of shape (n, 1), which few FMM wrappers expect.
            return np.column_stack([np.array(vector(column)) for column in x.T])
        return block(x)


def compress(
    A: Any,
    *,
    tol: float | None = None,
    rank: int | None = None,
    products: int | None = None,
    points: ArrayLike | None = None,
    hermitian: bool = False,
    symmetric: bool = False,
    comm: Intracomm | None = None,
    distributed: bool = False,
    indices: ArrayLike | None = None,
    leaf_size: int | None = None,
    columns: int | None = None,
    max_columns: int | None = None,
    seed: int = 0,
    batch: int | None = None,
    check: bool = False,
    threads: int | None = None,
) -> Matrix:
    """Compresses a square array, SciPy sparse matrix or ``LinearOperator``, from its products alone.

    Args:
        tol: The relative error in the 2-norm to stay below. If that fails, the best result is returned
            with an ``AccuracyWarning``, and ``report["converged"]`` is false.
        rank: The rank of every node, instead of ``tol``.
        products: The most vectors to give to ``A`` and its adjoint. Alone, it asks for the best matrix from so many.
        points: Coordinates, one row for each row of ``A``. The unknowns are ordered by them inside. An operator
            made of compressed matrices has their order by default.
        hermitian: ``A`` equals its conjugate transpose. It needs no adjoint, and half the products.
        symmetric: ``A`` equals its transpose. Likewise, also if it is complex.
        comm: An mpi4py communicator. Every process then holds all of ``A`` and multiplies some columns,
            and vectors are whole on every process, unless ``distributed`` is set.
        distributed: ``A`` is a ``LinearOperator`` on this process's own rows, which all processes call
            together. Vectors and points are this process's rows too.
        indices: With ``distributed``, the global index of each row, if they are not consecutive.
        leaf_size, columns, max_columns, seed: As the options of ``hbs compress``.
        batch: The most vectors in one call of ``A``.
        check: Measure ``report["relative_error"]``, with 80 more products.
        threads: Threads in each process; by default its share of the host's cores.
    """
    with together(comm if hasattr(comm, "py2f") else None):
        if (tol is None) == (rank is None) and (tol is not None or products is None):
            raise ValueError("give exactly one of tol and rank, or products alone.")
        operator = aslinearoperator(np.asarray(A) if isinstance(A, list | tuple) else A)
        if operator.shape[0] != operator.shape[1]:
            raise ValueError(f"the operator has shape {operator.shape}; it must be square.")
        dtype = np.dtype(operator.dtype)
        counts = {"rank": rank, "products": products, "leaf_size": leaf_size, "columns": columns, "seed": seed}
        counts["max_columns"] = max_columns
        request = SimpleNamespace(**{k: v if v is None else whole_number(v, k) for k, v in counts.items()})
        request.tol = None if tol is None else float(tol)
        request.points = None if points is None else _coordinates(points, operator.shape[0])
        width = whole_number(batch or 0, "batch")
    rows = Rows(comm, operator.shape[0], distributed, indices, threads)
    is_complex = dtype.kind == "c" if comm is None else any(comm.allgather(dtype.kind == "c"))
    request.hermitian = bool(hermitian)
    request.symmetric = bool(symmetric)
    if points is None and (order := stored_order(operator)) is not None:
        request.points = order[:, None]
    request.points = None if request.points is None else request.points[rows.own]
    request.how = SimpleNamespace(complex=is_complex, serial=rows.replicated, batch=width, check=bool(check))
    if dtype in (np.float16, np.float32, np.complex64) and tol is not None and tol < 1e-6:
        message = "the operator is in single precision, which limits the reachable tolerance to about 1e-6."
        warnings.warn(message, AccuracyWarning, stacklevel=2)

    callback, outcome = _Callback(operator), None
    try:
        native = _native.compress(callback, rows.native, request)
    except (RuntimeError, KeyboardInterrupt) as failure:
        outcome = failure
    if outcome is not None:
        raise_together(comm, callback.failure)
        raise outcome
    matrix = Matrix(native, rows)
    warn(matrix.report)
    return matrix


def _coordinates(points: ArrayLike, rows: int) -> NDArray[Any]:
    array = np.asarray(points)
    if array.ndim not in (1, 2) or len(array) != rows or array.dtype.kind == "c":
        raise ValueError(f"points has shape {array.shape}; it must be real, with one row for each of {rows} unknowns.")
    return viewable(array if array.ndim == 2 else array[:, None], float)
