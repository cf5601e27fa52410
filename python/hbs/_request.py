"""What a compression or a skeletonization is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._callback import Entries
from ._rows import Rows, viewable


@dataclass
class Request:
    """What is asked for, as the compiled code reads it."""

    options: dict[str, Any]
    points: NDArray[Any] | None = None
    entries: Entries | None = None
    single_precision: bool = False
    complex: bool = False

    def describe(self, rows: Rows, dtypes: Sequence[np.dtype[Any]], points: ArrayLike | None) -> None:
        """Adds what is known of the operator. Collective."""
        self.complex = any(rows.processes.gather(any(dtype.kind == "c" for dtype in dtypes)))
        self.single_precision = any(dtype in (np.float16, np.float32, np.complex64) for dtype in dtypes)
        with rows.processes.together():
            self.points = None if points is None else coordinates(points, rows.length)[rows.own]


def coordinates(points: ArrayLike, rows: int) -> NDArray[Any]:
    array = np.asarray(points)
    if array.ndim not in (1, 2) or len(array) != rows or array.dtype.kind == "c":
        raise ValueError(f"points has shape {array.shape}; it must be real, with one row for each of {rows} unknowns.")
    return viewable(array if array.ndim == 2 else array[:, None], float)
