"""From an operator, or from a sketch of one, to a compressed matrix."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._callback import Callback, Entries, entries_of, square_operator
from ._kernel import Kernel
from ._matrix import Matrix
from ._operator import stored_order
from ._options import COMPRESSION
from ._request import Points, Request
from ._rows import Processes, Rows, viewable
from ._skeletonize import skeletonize
from ._warnings import warn

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def _finished(native: _native.Matrix, rows: Rows) -> Matrix:
    warn(native.warnings())
    return Matrix(native, rows)


@COMPRESSION.described
def compress(
    A: Any,
    *,
    points: Points | None = None,
    entries: Entries | bool | None = None,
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
    threads: int | None = None,
) -> Matrix:
    """Compresses a square array, SciPy sparse matrix or ``LinearOperator``, from its products.

    Give ``tol``, ``rank`` or ``products``. If ``tol`` is not met, the best result is returned with an
    ``AccuracyWarning``, and ``report["converged"]`` is false.

    Args:
        points: Coordinates, one row for each row of ``A``, or for each ``per_point`` of them. The unknowns are ordered
            by them inside. An operator made of compressed matrices has their order by default.
        entries: A function ``f(rows, cols)`` that returns that block of ``A``, or ``True`` for an array or a sparse
            matrix. It saves about half of the products, and with ``strong`` this is ``skeletonize``. With
            ``distributed`` the indices are global, and a process is only asked for its own rows.
        balance: For unknowns of different scale. By default scales are found, from at most 32 products, if the first
            products show large differences. ``True`` seeks them in any case and ``False`` never; with a vector ``d``,
            ``diag(d) @ A @ diag(d)`` is compressed. ``tol`` is of that matrix too, and the result stands for ``A``.
        comm: An mpi4py communicator. Every process then holds all of ``A`` and multiplies some columns,
            and vectors are whole on every process, unless ``distributed`` is set.
        distributed: ``A`` is a ``LinearOperator`` on this process's own rows, which all processes call
            together. Vectors and points are this process's rows too.
        indices: With ``distributed``, the global index of each row, if they are not consecutive.
        batch: The most vectors in one call of ``A``, and so those that ``keep_sketch`` saves at a time.
        threads: Threads in each process; by default its share of the host's cores.
    """
    options: dict[str, Any] = COMPRESSION.given(locals(), "entries", "threads") | {"batch": batch or None}
    processes = Processes(comm)
    with processes.together():
        request = Request.of(options | {"entries": entries}, A)
        callback = Callback(operator := square_operator(A))
        if entries and not callable(entries) and not isinstance(A, Kernel):
            entries = entries_of(A, distributed)
    if any(processes.gather(bool(entries) and bool(request.options.get("strong")))):
        layout: dict[str, Any] = {"comm": comm, "distributed": distributed, "indices": indices, "threads": threads}
        return skeletonize(entries if callable(entries) else A, points, operator=A, **layout, **options)
    rows = Rows(processes, operator.shape[0], distributed, indices, threads)
    if points is None and not (request.options.get("strong") or request.options.get("border")):
        points = stored_order(operator)
    request.describe(rows, [np.dtype(operator.dtype)], points)
    if callable(entries):
        request.entries = callback.checked(entries, complex if request.complex else float)
    source = A.on(rows, request.complex) if all(processes.gather(isinstance(A, Kernel))) else callback
    with callback.raising(processes):
        native = _native.compress(source, rows.native, request, rows.replicated)
    return _finished(native, rows)


@COMPRESSION.described
def compress_sketch(
    sketch: str | os.PathLike[str] | Sequence[ArrayLike | None],
    *,
    points: Points | None = None,
    entries: bool = False,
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
    rows: int | None = None,
    indices: ArrayLike | None = None,
    threads: int | None = None,
) -> Matrix:
    """Compresses from products that were computed before. The options are those of ``compress``; one that needs the
    operator is refused, or gets a warning.

    Args:
        sketch: An HDF5 file with the datasets ``omega``, ``y``, ``psi`` and ``z``, or those four arrays, each with a
            row for each unknown: ``y = A @ omega`` and ``z = A.conj().T @ psi``, for independent random ``omega`` and
            ``psi`` of mean 0. With ``hermitian`` or ``symmetric``, the first two are enough.
        distributed: The arrays are this process's own rows, and so are vectors and points.
        rows: For a file, the number of this process's own rows. Without it or ``indices``, vectors are whole.
    """
    options, processes = COMPRESSION.given(locals(), "threads"), Processes(comm)
    with processes.together():
        request = Request.of(options)
    if isinstance(sketch, str | bytes | os.PathLike):
        with processes.together():
            if distributed and rows is None and indices is None:
                raise ValueError("with a file, distributed needs this process's number of rows, or their indices.")
            stored = json.loads(_native.sketch_report(path := os.fsdecode(sketch)))
        layout = Rows.of_file(processes, stored["size"], rows, indices, threads)
        request.describe(layout, [np.dtype(complex if stored["scalar"] == "c64" else float)], points)
        return _finished(_native.compress_file(path, layout.native, request), layout)
    with processes.together():
        arrays = _sketch_arrays(sketch)
        if rows not in (None, len(arrays[0])):
            raise ValueError(f"rows is {rows}, but the arrays have {len(arrays[0])}.")
    layout = Rows(processes, len(arrays[0]), distributed or rows is not None, indices, threads)
    request.describe(layout, [array.dtype for array in arrays], points)
    with processes.together():
        own = [viewable(array[layout.own], complex if request.complex else float) for array in arrays]
    return _finished(_native.compress_arrays(own, layout.native, request), layout)


def _sketch_arrays(sketch: Sequence[ArrayLike | None]) -> list[NDArray[Any]]:
    given = list(sketch)
    if len(given) == 4 and given[2] is None and given[3] is None:
        del given[2:]
    arrays = [np.asarray(array) for array in given]
    if len(arrays) not in (2, 4):
        raise ValueError("a sketch is a path, or the arrays (omega, y, psi, z), or (omega, y).")
    if arrays[0].ndim != 2 or any(array.shape != arrays[0].shape for array in arrays):
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise ValueError(f"the sketch's arrays have the shapes {shapes}; all must be N x s.")
    return arrays
