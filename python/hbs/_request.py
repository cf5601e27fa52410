"""What a compression or a skeletonization is asked for."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._callback import Entries
from ._options import COMPRESSION
from ._rows import Processes, Rows, viewable

Points = ArrayLike | os.PathLike[str]


@dataclass
class Request:
    """What is asked for, as the compiled code reads it."""

    options: dict[str, Any]
    points: NDArray[Any] | None = None
    points_file: str | None = None
    balance: NDArray[Any] | None = None
    entries: Entries | None = None
    single_precision: bool = False
    has_adjoint: bool = False
    complex: bool = False

    @classmethod
    def of(cls, options: dict[str, Any], operator: object = None) -> Request:
        """``balance`` may be a vector. A kernel with polynomials has those for its border."""
        if options.get("border") is None and (border := getattr(operator, "_border", 0)):
            options = options | {"border": border}
        if np.ndim(balance := options.get("balance", False)) == 0:
            return cls(COMPRESSION.converted(options))
        return cls(COMPRESSION.converted(options | {"balance": None}), balance=np.asarray(balance))

    def describe(self, rows: Rows, dtypes: Sequence[np.dtype[Any]], points: Points | None) -> None:
        """Adds what is known of the operator. Collective."""
        self.complex = any(rows.processes.gather(any(dtype.kind == "c" for dtype in dtypes)))
        self.single_precision = any(dtype in (np.float16, np.float32, np.complex64) for dtype in dtypes)
        inner = rows.before(self.options.get("border") or 0)
        with rows.processes.together():
            if isinstance(points, str | bytes | os.PathLike):
                self.points_file = os.fsdecode(points)
            elif points is not None:
                self.points = _of_unknowns(points, (rows, inner), self.options.get("per_point") or 1)
            if self.balance is not None:
                if self.balance.shape != (rows.length,) or self.balance.dtype.kind not in "iuf":
                    raise ValueError(f"balance must be True, or {rows.length} real numbers.")
                self.balance = np.array(self.balance[rows.own], float)


def _of_unknowns(points: ArrayLike, inner: tuple[Rows, int], per_point: int) -> NDArray[Any]:
    """One for each of this process's rows among the caller's first so many. They may begin within a point."""
    rows, length = inner
    if length % per_point and not (rows.replicated or rows.processes.count == 1):
        return coordinates(points, length)
    if length % per_point:
        raise ValueError(f"per_point is {per_point}, which does not divide the size {length}.")
    if per_point == 1 or np.shape(points)[:1] == (length,):
        return coordinates(points, length)[rows.own]
    return coordinates(points, length // per_point)[np.arange(rows.own.start, min(rows.own.stop, length)) // per_point]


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
