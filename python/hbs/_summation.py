"""Fast products between two sets of points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._callback import Callback, Entries
from ._operator import Spread
from ._request import own_points
from ._rows import Processes, Rows, real_number

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class Summation(Spread):
    """A matrix with a row for each target and a column for each source, which multiplies in O(N) time."""

    def __init__(self, native: _native.Summation, targets: Rows, sources: Rows) -> None:
        super().__init__(native, targets, sources, native.is_complex())

    def __reduce__(self) -> Any:
        raise TypeError("a summation cannot be pickled or copied; make it again from its kernel or entries.")


def summation(
    entries: Entries,
    targets: ArrayLike,
    sources: ArrayLike,
    *,
    tol: float = 1e-6,
    comm: Intracomm | None = None,
    distributed: bool = False,
    threads: int | None = None,
) -> Summation:
    """A fast product from entries that are smooth wherever a target is far from a source, as a ``LinearOperator``.

    Args:
        entries: A function ``f(rows, cols)`` that returns the block of these targets and sources. It is only called
            here, and the blocks that the products need are kept.
        targets: Coordinates, with a row for each row of the matrix.
        sources: Likewise for its columns.
        tol: The bound on the relative error of a product with a random vector, in the 2-norm. 0 keeps all entries.
        comm: An mpi4py communicator. Every process may be asked for any entries. Points and vectors are whole on
            every process, unless ``distributed`` is set.
        distributed: Points and vectors are this process's own rows, which follow those of the process before.
        threads: Threads in each process; by default its share of the host's cores.
    """
    processes, callback = Processes(comm), Callback(None)
    with processes.together():
        if not callable(entries):
            raise TypeError("entries must be a function f(rows, cols) that returns that block.")
        tolerance = real_number(tol, "tol")
    (rows, own_targets), (cols, own_sources) = (
        own_points(points, processes, distributed, threads) for points in (targets, sources)
    )
    corner = [np.arange(min(2, sum(processes.gather(len(own))))) for own in (own_targets, own_sources)]
    with processes.together():
        first: Any = entries(*corner) if all(map(len, corner)) else 0.0
    is_complex = any(processes.gather(np.iscomplexobj(first)))
    function = callback.checked(entries, complex if is_complex else float)
    with callback.raising(processes):
        points = own_targets, own_sources
        native = _native.Summation(function, (rows.native, cols.native), points, tolerance, is_complex)
    return Summation(native, rows, cols)
