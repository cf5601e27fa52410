"""From entries to a compressed matrix."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._callback import Callback, Entries, entries_of, has_adjoint, square_operator
from ._kernel import Kernel
from ._matrix import Matrix
from ._options import COMPRESSION
from ._request import Request
from ._rows import Processes, Rows, whole_number
from ._warnings import warn

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass
class _Source:
    """What is skeletonized, as the compiled code reads it."""

    function: Entries | None
    kernel: _native.Kernel | None
    callback: Callback | None
    layout: _native.Layout
    serial: bool
    any_rows: bool
    complex: bool


@COMPRESSION.described
def skeletonize(
    entries: Any,
    points: ArrayLike | None = None,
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
    options = COMPRESSION.given(locals(), "entries", "threads")
    processes, kernel = Processes(comm), entries if isinstance(entries, Kernel) else None
    with processes.together():
        request = Request.of(options)
        verifier = None if operator is None or operator is kernel else square_operator(operator)
        is_function = callable(entries) and not hasattr(entries, "shape")
        whole = None if is_function else square_operator(entries)
        function = entries if is_function else None if kernel is not None else entries_of(entries, distributed)
        length = _length(size, (points, request.options.get("per_point") or 1), indices, [whole, verifier])
        if verifier is None and kernel is None:
            verifier = whole
    rows = Rows(processes, length, distributed, indices, threads)
    dtypes = [np.dtype(given.dtype) for given in (whole, verifier) if given is not None]
    if is_function:
        dtypes += _first_dtype(entries, rows)
    request.describe(rows, dtypes, points)
    request.has_adjoint = all(processes.gather(verifier is not None and has_adjoint(verifier)))
    is_real = verifier is not None and np.dtype(verifier.dtype).kind != "c"
    callback = Callback(verifier, in_parts=request.complex and is_real)
    source = _Source(
        None if function is None else callback.checked(function, complex if request.complex else float),
        None if kernel is None else kernel.on(rows, request.complex),
        None if verifier is None else callback,
        rows.native,
        rows.replicated,
        bool(any_rows),
        request.complex,
    )
    with callback.raising(processes):
        native = _native.skeletonize(source, request)
    warn(native.warnings())
    matrix = Matrix(native, rows)
    if matrix.report["strong"]:
        matrix._source = source, callback
    return matrix


def _length(size: int | None, points: tuple[Any, int], indices: Any, operators: list[Any]) -> int:
    """The caller's rows. Points and indices that do not fit are refused later."""
    lengths = {given.shape[0] for given in operators if given is not None}
    lengths |= set() if size is None else {whole_number(size, "size")}
    if len(lengths) > 1:
        raise ValueError(f"size, the entries and the operator must have one size, not {sorted(lengths)}.")
    listed = (each * len(np.atleast_1d(given)) for given, each in (points, (indices, 1)) if given is not None)
    for length in [*lengths, *listed]:
        return int(length)
    raise ValueError("give points, or size if the unknowns are in the order of a line.")


def _first_dtype(function: Entries, rows: Rows) -> list[np.dtype[Any]]:
    """That of a small block in this process's first rows, if it has any. Collective."""
    counts = rows.processes.gather(rows.own.stop - rows.own.start)
    first, count = sum(counts[: rows.processes.native.number]), min(2, counts[rows.processes.native.number])
    own = (np.arange(first, first + count) if rows.indices is None else rows.indices[:count]).astype(np.int64)
    with rows.processes.together():
        block: Any = function(own, own.copy()) if count else None
    return [np.dtype(getattr(block, "dtype", None) or np.asarray(block).dtype)] if count else []
