"""What a compression or a skeletonization is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._callback import Entries
from ._options import COMPRESSION
from ._rows import Processes, Rows, viewable


@dataclass
class Request:
    """What is asked for, as the compiled code reads it."""

    options: dict[str, Any]
    points: NDArray[Any] | None = None
    balance: NDArray[Any] | None = None
    entries: Entries | None = None
    single_precision: bool = False
    has_adjoint: bool = False
    complex: bool = False

    @classmethod
    def of(cls, options: dict[str, Any]) -> Request:
        """``balance`` may be a vector."""
        if np.ndim(balance := options.get("balance", False)) == 0:
            return cls(COMPRESSION.converted(options))
        return cls(COMPRESSION.converted(options | {"balance": None}), balance=np.asarray(balance))

    def describe(self, rows: Rows, dtypes: Sequence[np.dtype[Any]], points: ArrayLike | None) -> None:
        """Adds what is known of the operator. Collective."""
        self.complex = any(rows.processes.gather(any(dtype.kind == "c" for dtype in dtypes)))
        self.single_precision = any(dtype in (np.float16, np.float32, np.complex64) for dtype in dtypes)
        with rows.processes.together():
            self.points = None if points is None else _of_unknowns(points, rows, self.options.get("per_point") or 1)
            if self.balance is not None:
                if self.balance.shape != (rows.length,) or self.balance.dtype.kind not in "iuf":
                    raise ValueError(f"balance must be True, or {rows.length} real numbers.")
                self.balance = np.array(self.balance[rows.own], float)


def _of_unknowns(points: ArrayLike, rows: Rows, per_point: int) -> NDArray[Any]:
    """One for each of this process's rows, which may begin within a point."""
    if rows.length % per_point and not (rows.replicated or rows.processes.count == 1):
        return coordinates(points, rows.length)
    if rows.length % per_point:
        raise ValueError(f"per_point is {per_point}, which does not divide the size {rows.length}.")
    if per_point == 1 or np.shape(points)[:1] == (rows.length,):
        return coordinates(points, rows.length)[rows.own]
    return coordinates(points, rows.length // per_point)[np.arange(rows.own.start, rows.own.stop) // per_point]


def own_points(
    points: ArrayLike, processes: Processes, distributed: bool, threads: int | None
) -> tuple[Rows, NDArray[Any]]:
    """The rows of some points, and this process's points. Collective."""
    with processes.together():
        array = coordinates(points, len(np.atleast_1d(points)))
    rows = Rows(processes, len(array), distributed, None, threads)
    return rows, array[rows.own]


def coordinates(points: ArrayLike, rows: int) -> NDArray[Any]:
    array = np.asarray(points)
    if array.ndim not in (1, 2) or len(array) != rows or array.dtype.kind == "c":
        raise ValueError(f"points has shape {array.shape}; it must be real, with one row for each of {rows} unknowns.")
    return viewable(array if array.ndim == 2 else array[:, None], float)
