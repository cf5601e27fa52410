"""The built-in kernels."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from . import _native
from ._operator import Multiplying
from ._request import coordinates
from ._rows import Processes, Rows, index_list, real_number, viewable


class Kernel(Multiplying):
    """The matrix of a built-in kernel on these points, one in each row. ``skeletonize`` needs nothing else. Its
    products take O(N²) time.

    Args:
        name: ``"exponential"``, ``"matern32"``, ``"matern52"`` or ``"gaussian"``, which take a ``length`` and are 1 on
            the diagonal; or ``"laplace"`` or, with a ``wavenumber``, ``"helmholtz"``, for two or three coordinates,
            which are 0 there.
        weights: A factor for each column, or one for all.
        shift: A number or a vector, which is then added to the diagonal. A solve with ``"laplace"`` or ``"helmholtz"``
            needs one, if only 0.
    """

    def __init__(
        self,
        name: str,
        points: ArrayLike,
        *,
        length: float | None = None,
        wavenumber: float | None = None,
        weights: ArrayLike | None = None,
        shift: ArrayLike | None = None,
        threads: int | None = None,
    ) -> None:
        size = len(np.atleast_1d(points))
        self.points = coordinates(points, size).copy()
        length = None if length is None else real_number(length, "length")
        wavenumber = None if wavenumber is None else real_number(wavenumber, "wavenumber")
        self._radial = str(name), length, wavenumber
        self._vectors = [_vector(weights, size, "weights"), _vector(shift, size, "shift")]
        self._threads = threads
        self._whole: _native.Kernel | None = None
        self._describe()

    def _describe(self) -> None:
        # A process of a distributed run may have no points.
        size = len(self.points)
        is_complex = self._compiled.is_complex() if size else False
        super().__init__(np.dtype(complex if is_complex else float), (size, size))  # type: ignore[call-arg]  # The stubs have only __new__

    def on(self, rows: Rows, is_complex: bool) -> _native.Kernel:
        """For the compiled code, on these rows. Collective."""
        vectors = [None if vector is None else vector[rows.own] for vector in self._vectors]
        return _native.Kernel(rows.native, self._radial, self.points[rows.own], vectors, is_complex)

    @property
    def _compiled(self) -> _native.Kernel:
        if self._whole is None:
            self._whole = self.on(Rows(Processes(None), len(self.points), False, None, self._threads), False)
        return self._whole

    def __getstate__(self) -> dict[str, Any]:
        """Without SciPy's own attributes, which differ between its versions."""
        return {name: getattr(self, name) for name in ("points", "_radial", "_vectors", "_threads")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _whole=None)
        self._describe()

    def entries(self, rows: ArrayLike, cols: ArrayLike) -> NDArray[Any]:
        """The block with these indices, in any order and with repeats."""
        return self._compiled.entries(index_list(rows, "rows"), index_list(cols, "cols"))

    def _multiply(self, vectors: ArrayLike, adjoint: bool) -> NDArray[Any]:
        x = np.asarray(vectors.toarray() if sparse.issparse(vectors) else vectors)
        if np.iscomplexobj(x) and not self._compiled.is_complex():
            return np.asarray(self._multiply(x.real, adjoint) + 1j * self._multiply(x.imag, adjoint))
        return self._compiled.multiply(viewable(x if x.ndim == 2 else x[:, None], self.dtype), adjoint).reshape(x.shape)


def lacks_diagonal(operator: object) -> bool:
    """Whether it is a singular kernel that was given no diagonal."""
    return isinstance(operator, Kernel) and len(operator.points) > 0 and operator._compiled.lacks_diagonal()


def _vector(values: ArrayLike | None, size: int, name: str) -> NDArray[Any] | None:
    if values is None:
        return None
    array = np.asarray(values)
    if array.dtype.kind not in "biufc" or array.shape not in ((), (size,)):
        raise ValueError(f"{name} has shape {array.shape}; it must be one number, or {size} of them.")
    return np.array(np.broadcast_to(array, size), complex)
