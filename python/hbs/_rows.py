"""How vectors are spread over the processes, and how a failure reaches all of them."""

from __future__ import annotations

import operator
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_Value = TypeVar("_Value")


def _portable(failure: BaseException) -> bytes:
    try:
        packed = pickle.dumps(failure)
        pickle.loads(packed)
    except Exception:
        return pickle.dumps(RuntimeError(f"another process raised {failure!r}"))
    return packed


class Processes:
    """Our own duplicate of the caller's communicator, which they may free. All methods are collective."""

    def __init__(self, comm: Intracomm | None) -> None:
        if comm is not None:
            # Asking for the handle would abort the program after MPI has ended.
            _native.check_mpi()
            if not hasattr(comm, "py2f"):
                raise TypeError("comm must be an mpi4py communicator.")
        self.native = _native.Processes(None if comm is None else comm.py2f())
        self.count = self.native.count

    def gather(self, value: _Value) -> list[_Value]:
        if self.count == 1:
            return [value]
        return [pickle.loads(packed) for packed in self.native.gather(pickle.dumps(value))]

    def raise_together(self, failure: BaseException | None) -> None:
        """Raises a process's own failure, or else a copy of the first other one."""
        packed = self.gather(None if failure is None or self.count == 1 else _portable(failure))
        if failure is not None:
            raise failure
        for other in filter(None, packed):
            raise pickle.loads(other)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Makes an exception on one process an exception on all."""
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        self.raise_together(failure)


def whole_number(value: Any, name: str) -> int:
    number = operator.index(value)
    if not 0 <= number < 2**64:
        raise ValueError(f"{name} is {number}; it must not be negative, or beyond 64 bits.")
    return number


def real_number(value: Any, name: str) -> float:
    if np.size(value) != 1 or np.iscomplexobj(value):
        raise TypeError(f"{name} is {value!r}; it must be one real number.")
    return float(value)


def index_array(values: ArrayLike, name: str) -> NDArray[np.uintp]:
    array = np.asarray(values)
    if array.ndim != 1 or (array.size and (array.dtype.kind not in "iu" or array.min() < 0)):
        raise ValueError(f"{name} must be a one-dimensional list of integers, counted from 0.")
    return np.ascontiguousarray(array, np.uintp)


def index_list(values: ArrayLike, name: str) -> list[int]:
    return cast(list[int], index_array(values, name).tolist())


def viewable(array: ArrayLike, dtype: Any) -> NDArray[Any]:
    """The array in a form that the compiled code can read in place. It is copied only if it must be."""
    result: NDArray[Any] = np.require(np.asarray(array), dtype, "A")
    return result if all(stride % result.itemsize == 0 for stride in result.strides) else result.copy()


class Rows:
    """The rows of the caller's vectors: all of them on every process, or each process's own."""

    def __init__(
        self, processes: Processes, length: int, distributed: bool, indices: ArrayLike | None, threads: int | None
    ) -> None:
        with processes.together():
            listed = None if indices is None else index_list(indices, "indices")
            if listed is not None and (not distributed or len(listed) != length):
                raise ValueError("indices needs distributed=True, and one entry for each of this process's rows.")
            count = 0 if threads is None else whole_number(threads, "threads")
        if len(set(processes.gather((distributed, listed is None, None if distributed else length)))) > 1:
            raise ValueError(
                "the processes differ in distributed, in giving indices, or in the size of a whole matrix."
            )
        self.processes = processes
        self.length = length
        self.indices = None if listed is None else np.array(listed, int)
        self.threads = count
        self.replicated = processes.count > 1 and not distributed
        self.own = slice(0, length)
        if self.replicated:
            number = processes.native.number
            self.own = slice(length * number // processes.count, length * (number + 1) // processes.count)
        self.native = _native.Layout(processes.native, count, self.own.stop - self.own.start, listed)

    @staticmethod
    def of_file(
        processes: Processes, size: int, rows: int | None, indices: ArrayLike | None, threads: int | None
    ) -> Rows:
        """Whole vectors of that size, unless each process gives its number of rows or their indices."""
        with processes.together():
            length = whole_number(rows, "rows") if rows is not None else size if indices is None else np.size(indices)
        return Rows(processes, length, rows is not None or indices is not None, indices, threads)

    def before(self, border: int) -> int:
        """How many of the caller's rows are not among the last so many of the matrix. Collective."""
        counts = self.processes.gather(self.own.stop - self.own.start)
        if border and border >= sum(counts):
            raise ValueError(f"border is {border}, which leaves nothing of the {sum(counts)} unknowns.")
        if self.indices is not None:
            return int(np.count_nonzero(self.indices < sum(counts) - border))
        first = 0 if self.replicated else sum(counts[: self.processes.native.number])
        return min(max(sum(counts) - border - first, 0), self.length)

    def for_caller(self, part: NDArray[Any]) -> NDArray[Any]:
        """A result as the caller's vectors are. Collective."""
        return np.concatenate(self.processes.gather(part)) if self.replicated else part
