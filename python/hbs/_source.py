"""An operator by its entries, its products or both, as the compiled code reads it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._callback import Callback, Entries, entries_of, has_adjoint, square_operator
from ._kernel import Kernel
from ._request import Request
from ._rows import Processes, Rows, whole_number

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass
class Source:
    function: Entries | NDArray[Any] | None
    kernel: _native.Kernel | None
    callback: Callback | None
    layout: _native.Layout
    serial: bool
    any_rows: bool
    stored: bool
    complex: bool


@dataclass
class Spreading:
    """How the caller's rows are spread, and which of them there are."""

    size: int | None
    comm: Intracomm | None
    distributed: bool
    indices: ArrayLike | None
    any_rows: bool
    threads: int | None


def is_function(given: Any) -> bool:
    return callable(given) and not hasattr(given, "shape")


def described(
    entries: Any, operator: Any, points: Any, options: dict[str, Any], how: Spreading
) -> tuple[Source, Request, Rows, Callback]:
    """The entries are a function, an array, a sparse matrix or a kernel. They or the operator may be missing.
    Collective."""
    processes, kernel = Processes(how.comm), entries if isinstance(entries, Kernel) else None
    with processes.together():
        request = Request.of(options, kernel)
        products = None if operator is None or operator is kernel else square_operator(operator)
        whole = None if entries is None or is_function(entries) else square_operator(entries)
        function = None if kernel is not None else entries if whole is None else entries_of(entries, how.distributed)
        length = _length(how, points, request.options, [whole, products])
        if products is None and kernel is None:
            products = whole
    rows = Rows(processes, length, how.distributed, how.indices, how.threads)
    dtypes = [np.dtype(given.dtype) for given in (whole, products) if given is not None]
    if is_function(entries):
        dtypes += _first_dtype(entries, rows)
    request.describe(rows, dtypes, points)
    request.has_adjoint = all(processes.gather(products is not None and has_adjoint(products)))
    is_real = products is not None and np.dtype(products.dtype).kind != "c"
    callback, dtype = Callback(products, in_parts=request.complex and is_real), complex if request.complex else float
    if isinstance(entries, np.ndarray) and entries.dtype == dtype and entries.flags.forc and entries.flags.aligned:
        function = np.asarray(entries)
    elif function is not None:
        function = callback.checked(function, dtype)
    source = Source(
        function,
        None if kernel is None else kernel.on(rows, request.complex),
        None if products is None else callback,
        rows.native,
        rows.replicated,
        bool(how.any_rows),
        isinstance(entries, np.ndarray),
        request.complex,
    )
    return source, request, rows, callback


def _length(how: Spreading, points: Any, options: dict[str, Any], operators: list[Any]) -> int:
    """The caller's rows. Points and indices that do not fit are refused later."""
    lengths = {given.shape[0] for given in operators if given is not None}
    lengths |= set() if how.size is None else {whole_number(how.size, "size")}
    if len(lengths) > 1:
        raise ValueError(f"the entries, the operator and size or b must have one size, not {sorted(lengths)}.")
    border = options.get("border") or 0
    if lengths:
        return int(lengths.pop())
    if how.indices is not None:
        return len(np.atleast_1d(how.indices))
    if np.ndim(points) > 0 and not (border and how.distributed):
        return int((options.get("per_point") or 1) * len(points) + border)
    raise ValueError("give points, or size if the unknowns are in the order of a line.")


def _first_dtype(function: Entries, rows: Rows) -> list[np.dtype[Any]]:
    """That of a small block in this process's first rows, if it has any. Collective."""
    counts = rows.processes.gather(rows.own.stop - rows.own.start)
    first, count = sum(counts[: rows.processes.native.number]), min(2, counts[rows.processes.native.number])
    own = (np.arange(first, first + count) if rows.indices is None else rows.indices[:count]).astype(np.int64)
    with rows.processes.together():
        block: Any = function(own, own.copy()) if count else None
    return [np.dtype(getattr(block, "dtype", None) or np.asarray(block).dtype)] if count else []
