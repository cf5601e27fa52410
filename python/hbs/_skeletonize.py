"""From entries to a compressed matrix."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from . import _native
from ._matrix import Matrix
from ._options import COMPRESSION
from ._request import Points
from ._source import Spreading, described
from ._warnings import warn

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@COMPRESSION.described
def skeletonize(
    entries: Any,
    points: Points | None = None,
    *,
    size: int | None = None,
    operator: Any = None,
    tol: float | None = None,
    rank: int | None = None,
    products: int | None = None,
    strong: bool = False,
    hermitian: bool = False,
    symmetric: bool = False,
    balance: ArrayLike | None = None,
    verify: bool | None = None,
    per_point: int | None = None,
    border: int | None = None,
    leaf_size: int | None = None,
    columns: int | None = None,
    max_columns: int | None = None,
    seed: int | None = None,
    check: bool = False,
    keep_sketch: str | os.PathLike[str] | None = None,
    resume: bool = False,
    batch: int | None = None,
    progress: bool = False,
    comm: Intracomm | None = None,
    distributed: bool = False,
    indices: ArrayLike | None = None,
    any_rows: bool = False,
    threads: int | None = None,
) -> Matrix:
    """Makes a compressed matrix, or with ``strong`` a strong factorization, from entries alone. It needs no adjoint.

    Give ``tol`` or ``rank``. If ``tol`` is not met, the result is returned with an ``AccuracyWarning``.

    Args:
        entries: A function ``f(rows, cols)`` that returns that block; or an array, a sparse matrix or a ``Kernel``.
        points: Coordinates, one row for each unknown. Without them the unknowns are in the order of a line.
        size: The number of unknowns, if nothing else tells it.
        operator: The same matrix, as ``compress`` takes it. A few forward products then verify the error, as
            those of an array, a sparse matrix or a ``Kernel`` do. A function alone is verified with all its entries
            where that is cheap. Otherwise some of them give an estimate, and ``report["verified"]`` is false.
        comm: An mpi4py communicator. Everything is whole on every process, unless ``distributed`` is set.
        distributed: Points, vectors, ``size`` and the operator are of this process's own rows. The function gets global
            indices, and is only asked for those rows.
        indices: With ``distributed``, the global index of each row, if they are not consecutive.
        any_rows: With ``distributed``, the function can give any rows, which saves messages.
        threads: Threads in each process; by default its share of the host's cores.
    """
    options, how = COMPRESSION.given(locals(), "entries", "threads"), (size, comm, distributed, indices, any_rows)
    source, request, rows, callback = described(entries, operator, points, options, Spreading(*how, threads))
    with callback.raising(rows.processes):
        native = _native.skeletonize(source, request)
    warn(native.warnings())
    matrix = Matrix(native, rows)
    if matrix.report["strong"]:
        matrix._source = source, callback
    return matrix
