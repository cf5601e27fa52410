"""The products of a compiled object, as a SciPy operator."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from . import _native
from ._callback import Operator, parts_of
from ._rows import Rows, viewable

_Native = _native.Matrix | _native.Factorization | _native.Cholesky


def stored_order(operator: object) -> NDArray[Any] | None:
    """The position of each row in the first reordered matrix that the operator is made of. Collective."""
    if isinstance(operator, Compiled):
        order = operator._native.ordering()
        return None if order is None else operator._rows.for_caller(order)
    for part in parts_of(operator):
        square = isinstance(part, LinearOperator) and part.shape == getattr(operator, "shape", None)
        if square and (order := stored_order(part)) is not None:
            return order
    return None


class Spread(Operator):
    """The products of a compiled object, whose rows and columns may be spread over processes."""

    def __init__(self, native: Any, rows: Rows, cols: Rows, is_complex: bool) -> None:
        self._native, self._rows, self._cols, self._complex = native, rows, cols, is_complex
        dtype = np.dtype(complex if is_complex else float)
        super().__init__(dtype, (rows.length, cols.length))  # type: ignore[call-arg]  # SciPy's stubs have only __new__

    def _own_block(self, vectors: ArrayLike, adjoint: bool = False) -> tuple[NDArray[Any], tuple[int, ...]]:
        """This process's rows as a block, and the shape that the vectors had. Collective."""
        rows = self._rows if adjoint else self._cols
        with rows.processes.together():
            x = np.asarray(vectors.toarray() if sparse.issparse(vectors) else vectors)
            if x.ndim not in (1, 2) or len(x) != rows.length:
                raise ValueError(f"the vectors have shape {x.shape}; the matrix has {rows.length} rows.")
            block = viewable(
                x if x.ndim == 2 else x[:, None], complex if self._complex or x.dtype.kind == "c" else float
            )
        return block[rows.own], x.shape

    def _multiply(self, vectors: ArrayLike, adjoint: bool) -> NDArray[Any]:
        """Of one vector, or of each column. Collective."""
        (block, shape), rows = self._own_block(vectors, adjoint), self._cols if adjoint else self._rows
        count = block.shape[1]
        split = not self._complex and any(rows.processes.gather(block.dtype.kind == "c"))
        y = self._native.multiply(np.hstack([block.real, block.imag]) if split else block, adjoint)
        return rows.for_caller(y[:, :count] + 1j * y[:, count:] if split else y).reshape(rows.length, *shape[1:])

    def _along(self, axis: int, x: Any, adjoint: bool) -> NDArray[Any]:
        """From version 1.18 on, SciPy passes batches: of blocks in the last two axes, or of vectors in the last."""
        if np.ndim(x) <= -axis or np.shape(x) == (self.shape[0 if adjoint else 1], 1):
            return self._multiply(x, adjoint)
        moved = np.moveaxis(np.asarray(x), axis, 0)
        y = self._multiply(moved.reshape(len(moved), int(np.prod(moved.shape[1:]))), adjoint)
        return np.moveaxis(y.reshape(len(y), *moved.shape[1:]), 0, axis)

    def _matmat(self, X: ArrayLike) -> NDArray[Any]:
        return self._along(-2, X, False)

    def _rmatmat(self, X: ArrayLike) -> NDArray[Any]:
        return self._along(-2, X, True)

    def _matvec(self, x: ArrayLike) -> NDArray[Any]:
        return self._along(-1, x, False)

    def _rmatvec(self, x: ArrayLike) -> NDArray[Any]:
        return self._along(-1, x, True)


class Compiled(Spread):
    """The products of a compiled matrix, inverse or Cholesky factor."""

    _native: _Native

    def __init__(self, native: _Native, rows: Rows) -> None:
        self.report: dict[str, Any] = json.loads(native.report())
        super().__init__(native, rows, rows, self.report["scalar"] == "c64")
