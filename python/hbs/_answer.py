"""One call that gives the answer."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any, Literal, TypedDict, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from . import _native
from ._callback import Callback, Entries
from ._kernel import Kernel
from ._matrix import Factorization, factorization
from ._options import COMPRESSION
from ._request import Points, Request
from ._rows import Rows, viewable
from ._source import Source, Spreading, described, is_function
from ._warnings import warn

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm
    from typing_extensions import Unpack


class _Given(TypedDict, total=False):
    """The keywords of ``solve``, for its overloads."""

    points: Points | None
    entries: Entries | bool | None
    tol: float
    border: int | None
    per_point: int | None
    hermitian: bool
    symmetric: bool
    verify: bool | None
    seed: int | None
    batch: int | None
    progress: bool
    comm: Intracomm | None
    distributed: bool
    indices: ArrayLike | None
    any_rows: bool
    threads: int | None


def system(A: Any, given: dict[str, Any]) -> tuple[Source, Request, Rows, Callback]:
    """From the arguments of one of the calls here. Collective."""
    entries, is_stored = given["entries"], isinstance(A, np.ndarray | list | tuple | Kernel) or sparse.issparse(A)
    if is_function(A):
        entries, A = A, None
    elif entries is None or isinstance(entries, bool | np.bool_):
        A = np.asarray(A) if isinstance(A, list | tuple) else A
        entries = A if (is_stored if entries is None else entries) else None
    options = {name: given[name] for name, _ in COMPRESSION.kinds() if name in given.keys() - {"entries", "threads"}}
    how = Spreading(*(given[name] for name in ("size", "comm", "distributed", "indices", "any_rows", "threads")))
    return described(entries, A, given["points"], options, how)


@overload
def solve(A: Any, b: ArrayLike, *, full_output: Literal[False] = False, **given: Unpack[_Given]) -> NDArray[Any]: ...
@overload
def solve(
    A: Any, b: ArrayLike, *, full_output: Literal[True], **given: Unpack[_Given]
) -> tuple[NDArray[Any], dict[str, Any]]: ...
@COMPRESSION.described
def solve(
    A: Any,
    b: ArrayLike,
    *,
    points: Points | None = None,
    entries: Entries | bool | None = None,
    tol: float = 1e-8,
    border: int | None = None,
    per_point: int | None = None,
    hermitian: bool = False,
    symmetric: bool = False,
    verify: bool | None = None,
    seed: int | None = None,
    batch: int | None = None,
    progress: bool = False,
    full_output: bool = False,
    comm: Intracomm | None = None,
    distributed: bool = False,
    indices: ArrayLike | None = None,
    any_rows: bool = False,
    threads: int | None = None,
) -> NDArray[Any] | tuple[NDArray[Any], dict[str, Any]]:
    """Solves ``A @ x = b`` for one vector or for each column, by the cheapest way that it finds.

    Raises ``AccuracyError`` if ``tol`` is not reached. Where only rounding prevents that, and a digit is left, ``x`` is
    as good as a dense solve's and comes with an ``AccuracyWarning``.

    Args:
        A: A ``Kernel``, an array, a sparse matrix, a ``LinearOperator``, or a function ``f(rows, cols)`` that returns
            that block.
        points: Coordinates, with a row for each unknown that is not of the border; or a file with those. Without them
            the unknowns should be in the order of a line.
        entries: Such a function beside a ``LinearOperator``, which is then far faster. ``False`` leaves those of an
            array out.
        tol: The relative error of ``x`` to stay below, in the 2-norm of the balanced unknowns.
        hermitian: ``A`` is known to be Hermitian. That is found out anyway, as far as it holds.
        symmetric: Likewise, it equals its transpose.
        verify: Check a function without products against all its entries, even if that takes O(N²) time.
        full_output: Return the report too. Its ``route`` says what was chosen, and ``solution_error`` how it has fared.
        comm: An mpi4py communicator. Everything is whole on every process, unless ``distributed`` is set.
        distributed: Points, vectors and the operator are of this process's own rows, as in ``skeletonize``.
        indices: With ``distributed``, the global index of each row, if they are not consecutive.
        any_rows: With ``distributed``, the function can give any rows, which saves messages.
        threads: Threads in each process; by default its share of the host's cores.
    """
    given, vectors = dict(locals()), np.asarray(b.toarray() if sparse.issparse(b) else b)
    size = len(np.atleast_1d(vectors)) if is_function(A) else None
    source, request, rows, callback = system(A, given | {"size": size})
    is_complex = request.complex or any(rows.processes.gather(vectors.dtype.kind == "c"))
    with rows.processes.together():
        if vectors.ndim not in (1, 2) or len(vectors) != rows.length:
            raise ValueError(f"b has shape {vectors.shape}; the matrix has {rows.length} rows.")
        block = viewable(vectors if vectors.ndim == 2 else vectors[:, None], complex if is_complex else float)
    with callback.raising(rows.processes):
        own, report, messages = _native.solve(source, request, block[rows.own])
    warn(messages)
    x = rows.for_caller(own).reshape(vectors.shape)
    return (x, json.loads(report)) if full_output else x


@COMPRESSION.described
def factor(
    A: Any,
    *,
    points: Points | None = None,
    entries: Entries | bool | None = None,
    size: int | None = None,
    tol: float = 1e-6,
    border: int | None = None,
    per_point: int | None = None,
    hermitian: bool = False,
    symmetric: bool = False,
    balance: bool | None = None,
    verify: bool | None = None,
    seed: int | None = None,
    batch: int | None = None,
    progress: bool = False,
    preconditioner: bool = False,
    comm: Intracomm | None = None,
    distributed: bool = False,
    indices: ArrayLike | None = None,
    any_rows: bool = False,
    threads: int | None = None,
) -> Factorization:
    """Factors ``A`` so that every solve is within ``tol``, and needs no product. The arguments are those of ``solve``.

    A positive definite matrix also gives samples. From products alone, a surface raises ``AccuracyError``.

    Args:
        size: The number of unknowns, if nothing else tells it.
        tol: The relative error of any solution to stay below, as in ``solve``.
        preconditioner: Make the cheapest factorization with which an iteration of yours takes only a few steps to
            ``tol``. Its ``inverse`` is the ``M`` of SciPy's solvers.
    """
    source, request, rows, callback = system(A, dict(locals()))
    with callback.raising(rows.processes):
        native = _native.factor(source, request, bool(preconditioner))
    return factorization(native, rows, bool(preconditioner))
