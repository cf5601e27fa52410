"""The Cholesky factor of a compressed matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

from numpy.typing import NDArray

from ._native import Cholesky as NativeCholesky
from ._operator import Compiled
from ._rows import Rows, whole_number
from ._warnings import warn


class Cholesky(Compiled):
    """A square ``W`` with ``W @ W.H`` equal to a matrix, from ``Matrix.cholesky``, or the inverse of one. It is neither
    triangular nor Hermitian. With a communicator, its methods are collective."""

    _native: NativeCholesky

    def __init__(self, native: NativeCholesky, rows: Rows, recipe: tuple[Callable[..., Any], tuple[Any, ...]]) -> None:
        """``recipe`` is the call that makes it again, for pickles."""
        super().__init__(native, rows)
        self._recipe = recipe

    @cached_property
    def inverse(self) -> Cholesky:
        """The inverse of ``W``, which whitens. Raises ``LinAlgError`` if the matrix is numerically singular."""
        native = self._native.inverse()
        warn(native.warnings())
        return Cholesky(native, self._rows, (getattr, (self, "inverse")))

    def sample(self, count: int, seed: int = 0) -> NDArray[Any]:
        """Gaussian vectors, one in each column, whose covariance is the matrix. Those of ``inverse`` have its inverse.
        They depend on the seed, and not on the processes."""
        with self._rows.processes.together():
            numbers = whole_number(count, "count"), whole_number(seed, "seed")
        return self._rows.for_caller(self._native.sample(*numbers))

    def __copy__(self) -> Cholesky:
        return Cholesky(self._native, self._rows, self._recipe)

    def __deepcopy__(self, memo: object) -> Cholesky:
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe
