"""How vectors are spread over the processes, and how a failure reaches all of them."""

from __future__ import annotations

import operator
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def _portable(failure: BaseException) -> bytes:
    try:
        packed = pickle.dumps(failure)
        pickle.loads(packed)
    except Exception:
        return pickle.dumps(RuntimeError(f"another process raised {failure!r}"))
    return packed


def raise_together(comm: Intracomm | None, failure: BaseException | None) -> None:
    """Raises a process's own failure, or else a copy of the first other one. Collective."""
    packed = [] if comm is None else comm.allgather(None if failure is None else _portable(failure))
    if failure is not None:
        raise failure
    for other in filter(None, packed):
        raise pickle.loads(other)


@contextmanager
def together(comm: Intracomm | None) -> Iterator[None]:
    """Makes an exception on one process an exception on all. Collective."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    raise_together(comm, failure)


def whole_number(value: Any, name: str) -> int:
    number = operator.index(value)
    if not 0 <= number < 2**64:
        raise ValueError(f"{name} is {number}; it must not be negative, or beyond 64 bits.")
    return number


def index_list(values: ArrayLike, name: str) -> list[int]:
    array = np.asarray(values)
    if array.ndim != 1 or (array.size and (array.dtype.kind not in "iu" or array.min() < 0)):
        raise ValueError(f"{name} must be a one-dimensional list of integers, counted from 0.")
    return [int(index) for index in array.tolist()]


def viewable(array: ArrayLike, dtype: Any) -> NDArray[Any]:
    """The array in a form that the compiled code can read in place. It is copied only if it must be."""
    result: NDArray[Any] = np.require(np.asarray(array), dtype, "A")
    return result if all(stride % result.itemsize == 0 for stride in result.strides) else result.copy()


class Rows:
    """The rows of the caller's vectors: all of them on every process, or each process's own."""

    def __init__(
        self, comm: Intracomm | None, length: int, distributed: bool, indices: ArrayLike | None, threads: int | None
    ) -> None:
        if comm is not None and not hasattr(comm, "py2f"):
            raise TypeError("comm must be an mpi4py communicator.")
        with together(comm):
            listed = None if indices is None else index_list(indices, "indices")
            if listed is not None and (not distributed or len(listed) != length):
                raise ValueError("indices needs distributed=True, and one entry for each of this process's rows.")
            count = 0 if threads is None else whole_number(threads, "threads")
        kind = (distributed, listed is None, None if distributed else length)
        if comm is not None and len(set(comm.allgather(kind))) > 1:
            raise ValueError(
                "the processes differ in distributed, in giving indices, or in the size of a whole matrix."
            )
        self.comm = comm
        self.length = length
        self.replicated = comm is not None and not distributed
        self.own = slice(0, length)
        if comm is not None and self.replicated:
            self.own = slice(length * comm.rank // comm.size, length * (comm.rank + 1) // comm.size)
        handle = None if comm is None else comm.py2f()
        self.native = _native.Layout(handle, count, self.own.stop - self.own.start, listed)

    def joined(self, part: NDArray[Any]) -> NDArray[Any]:
        """The rows of all processes, one after another. Collective."""
        return part if self.comm is None else np.concatenate(self.comm.allgather(part))

    def for_caller(self, part: NDArray[Any]) -> NDArray[Any]:
        """A result as the caller's vectors are. Collective."""
        return self.joined(part) if self.replicated else part
