"""NumPy's rules for ``H[rows, cols]``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Block = Callable[[NDArray[Any], NDArray[Any]], NDArray[Any]]

# Scattered entries are taken from blocks of this many rows and columns, so that k of them cost O(k).
_SCATTERED = 256


def places(size: int, key: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """The row and the column of each entry of the result. They are views that need not fit in memory."""
    line = np.arange(size)
    rows, cols = (np.asarray(np.broadcast_to(axis, (size, size))[key]) for axis in (line[:, None], line))
    return rows, cols


def _unspread(indices: NDArray[Any]) -> NDArray[Any]:
    """Without the axes along which they do not change."""
    for axis in sorted(range(indices.ndim), key=lambda axis: abs(indices.strides[axis])):
        first = indices[(slice(None),) * axis + (slice(1),)]
        if indices.strides[axis] == 0 or np.all(indices == first):
            indices = first
    return indices


def take(rows: NDArray[Any], cols: NDArray[Any], block: Block) -> Any:
    """The entries at those places, from a function for blocks."""
    if rows.size == 0:
        return block(rows.ravel(), cols.ravel()).reshape(rows.shape)
    few_rows, few_cols = _unspread(rows), _unspread(cols)
    if few_rows.size * few_cols.size <= rows.size:
        at = (np.arange(few.size).reshape(few.shape) for few in (few_rows, few_cols))
        found = block(few_rows.ravel(), few_cols.ravel())[tuple(at)]
        return found if found.shape == rows.shape else np.broadcast_to(found, rows.shape).copy()
    pieces = (np.split(indices.ravel(), range(_SCATTERED, rows.size, _SCATTERED)) for indices in (rows, cols))
    return np.concatenate([block(*piece).diagonal() for piece in zip(*pieces, strict=True)]).reshape(rows.shape)
