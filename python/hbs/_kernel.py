"""Kernels on a table of points."""

from __future__ import annotations

import numbers
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._callback import Callback
from ._operator import Spread
from ._request import coordinates, own_points
from ._rows import Processes, Rows, index_array, real_number, whole_number
from ._summation import Summation

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Radial = Callable[[NDArray[np.float64]], ArrayLike]
# That of the polynomials, and the factor on them.
_Degree = tuple[int, float] | None


@dataclass
class _Term:
    """One function of a kernel."""

    radial: str | Radial
    lengths: list[float]
    nu: float | None = None
    wavenumber: float | None = None
    weights: NDArray[Any] | None = None
    scale: complex = 1.0


class _NoPoints:
    """A process of a distributed run may have no points, and no communicator yet."""

    def _refuse(self, *_: object) -> None:
        raise ValueError("the kernel has no points.")

    multiply = entries = at = _refuse


class Kernel(Spread):
    """The matrix of a function of the distance between these points, one in each row. ``skeletonize`` needs nothing
    else. Its products take O(N) time, after a build during the first. Multiples and sums on the same points are
    kernels again.

    Args:
        name: ``"exponential"``, ``"matern32"``, ``"matern52"``, ``"matern"`` or ``"gaussian"``, which take a ``length``
            and are 1 on the diagonal; the splines ``"linear"``, ``"thin_plate"`` or ``"cubic"``; ``"laplace"`` or
            ``"helmholtz"``, for two or three coordinates, which are 0 on the diagonal; or any function of an array of
            distances over the length, which is called only to fill a table.
        length: A number, or one for each axis.
        nu: The smoothness of ``"matern"``.
        wavenumber: That of ``"helmholtz"``.
        degree: Borders the matrix with the polynomials up to this degree, as splines and universal kriging need. Their
            coefficients are the last unknowns: 1 for the degree 0, and 3 for the degree 1 in the plane. With
            ``distributed`` the last process has those rows.
        scale: A factor on the function.
        weights: A factor for each column, or one for all.
        shift: A number or a vector, which is then added to the diagonal. A solve with a function that is infinite at 0
            needs one, if only 0.
        tol: The bound on the relative error of a product with a random vector, in the 2-norm. 0 asks for the plain sum.
        comm: An mpi4py communicator, whose processes share the products. Points and vectors are whole on every
            process, unless ``distributed`` is set.
        distributed: Points and vectors are this process's own rows, which follow those of the process before.
        threads: Threads in each process; by default its share of the host's cores.
    """

    def __init__(
        self,
        name: str | Radial,
        points: ArrayLike,
        *,
        length: ArrayLike | None = None,
        nu: float | None = None,
        wavenumber: float | None = None,
        degree: int | None = None,
        scale: complex = 1.0,
        weights: ArrayLike | None = None,
        shift: ArrayLike | None = None,
        tol: float = 1e-12,
        comm: Intracomm | None = None,
        distributed: bool = False,
        threads: int | None = None,
    ) -> None:
        processes = Processes(comm)
        with processes.together():
            size = len(np.atleast_1d(points))
            self.points = coordinates(points, size).copy()
            if length is not None and (np.ndim(length) > 1 or np.size(length) == 0):
                raise ValueError(f"length has shape {np.shape(length)}; it must be one number, or one for each axis.")
            lengths = [] if length is None else [real_number(own, "length") for own in np.ravel(length)]
            nu = None if nu is None else real_number(nu, "nu")
            wavenumber = None if wavenumber is None else real_number(wavenumber, "wavenumber")
            radial, vector = name if callable(name) else str(name), _vector(weights, size, "weights")
            self._terms = [_Term(radial, lengths, nu, wavenumber, vector, complex(scale))]
            self._shift, self._tol = _vector(shift, size, "shift"), real_number(tol, "tol")
            self._degree = None if degree is None else (whole_number(degree, "degree"), 1.0)
        self._compile(processes, distributed, threads)

    def _compile(self, processes: Processes, distributed: bool, threads: int | None) -> None:
        """Collective."""
        axes, has_last = max(processes.gather(self.points.shape[1])), processes.native.number + 1 == processes.count
        with processes.together():
            self._border = 0 if self._degree is None else _native.polynomials(self._degree[0], axes)
        length = len(self.points) + self._border * (has_last or not distributed)
        rows, self._callback = Rows(processes, length, distributed, None, threads), Callback(None)
        self._placed: tuple[Rows, bool, _native.Kernel] | None = None
        native = self._made_on(rows, False) if len(self.points) or rows.processes.count > 1 else None
        super().__init__(native or _NoPoints(), rows, rows, native is not None and native.is_complex())

    def _made_on(self, rows: Rows, is_complex: bool) -> _native.Kernel:
        """Collective."""

        def own(vector: NDArray[Any] | None) -> NDArray[Any] | None:
            return None if vector is None else vector[rows.own]

        def described(term: _Term) -> SimpleNamespace:
            radial, scale = term.radial, (term.scale.real, term.scale.imag)
            name, function = (radial, None) if isinstance(radial, str) else (None, self._callback.radial(radial))
            changes = {"name": name, "function": function, "scale": scale, "weights": own(term.weights)}
            return SimpleNamespace(**vars(term) | changes)

        with rows.processes.together():
            terms = [described(term) for term in self._terms]
        with self._callback.raising(rows.processes):
            points, how = self.points[rows.own], (self._tol, is_complex)
            return _native.Kernel(rows.native, terms, points, own(self._shift), how, self._degree)

    def on(self, rows: Rows, is_complex: bool) -> _native.Kernel:
        """For the compiled code, on these rows. Its fast product is kept for the next call. Collective."""
        is_alone = rows.processes.count == self._rows.processes.count == 1 and rows.indices is None
        if is_alone and (rows.threads, is_complex) == (self._rows.threads, self._complex) and len(self.points):
            return self._native  # type: ignore[no-any-return]  # It is a kernel
        if self._placed is None or self._placed[:2] != (rows, is_complex):
            self._placed = rows, is_complex, self._made_on(rows, is_complex)
        return self._placed[2]

    def entries(self, rows: ArrayLike, cols: ArrayLike) -> NDArray[Any]:
        """The block with these indices, in any order and with repeats. With ``comm`` it is collective."""
        with self._rows.processes.together():
            indices = index_array(rows, "rows"), index_array(cols, "cols")
        return np.asarray(self._native.entries(*indices))

    def at(self, targets: ArrayLike) -> Summation:
        """The rows of the kernel at other points, without the shift. A singular one gives nothing to a target from a
        source in the same place. With ``comm`` it is collective, and the targets are spread as the points are."""
        own = self._rows
        rows, points = own_points(targets, own.processes, not own.replicated, own.threads)
        with self._callback.raising(own.processes):
            return Summation(self._native.at(rows.native, points), rows, own)

    def _with(self, terms: list[_Term], shift: NDArray[Any] | None, tol: float, degree: _Degree) -> Kernel:
        kernel, rows = object.__new__(Kernel), self._rows
        kernel.points, kernel._terms, kernel._shift, kernel._tol = self.points, terms, shift, tol
        kernel._degree = degree
        kernel._compile(rows.processes, rows.processes.count > 1 and not rows.replicated, rows.threads)
        return kernel

    def _times(self, factor: Any) -> Any:
        if self._degree is not None and complex(factor).imag:
            return super().__mul__(factor)
        degree = None if self._degree is None else (self._degree[0], self._degree[1] * complex(factor).real)
        terms = [replace(term, scale=term.scale * complex(factor)) for term in self._terms]
        return self._with(terms, None if self._shift is None else complex(factor) * self._shift, self._tol, degree)

    def __mul__(self, other: Any) -> Any:
        return self._times(other) if isinstance(other, numbers.Complex) else super().__mul__(other)

    def __rmul__(self, other: Any) -> Any:
        return self._times(other) if isinstance(other, numbers.Complex) else super().__rmul__(other)

    def __truediv__(self, other: Any) -> Any:
        return self._times(1 / other) if isinstance(other, numbers.Complex) else super().__truediv__(other)

    def __neg__(self) -> Any:
        return self._times(-1)

    def __add__(self, other: Any) -> Any:
        is_alike = isinstance(other, Kernel) and np.array_equal(self.points, other.points)
        degrees = [own._degree for own in (self, other) if is_alike and own._degree is not None]
        if not all(self._rows.processes.gather(is_alike and len({degree for degree, _ in degrees}) < 2)):
            return super().__add__(other)
        shifts = [shift for shift in (self._shift, other._shift) if shift is not None]
        degree = (degrees[0][0], sum(factor for _, factor in degrees)) if degrees else None
        shift, tol = np.sum(shifts, 0) if shifts else None, min(self._tol, other._tol)
        return self._with(self._terms + other._terms, shift, tol, degree)

    def __getstate__(self) -> dict[str, Any]:
        """Plain values, without SciPy's own attributes, which differ between its versions."""
        if self._rows.processes.count > 1:
            raise pickle.PicklingError("a kernel that is spread over MPI processes cannot be pickled.")
        state = {"points": self.points, "terms": [vars(term) for term in self._terms], "shift": self._shift}
        return state | {"tol": self._tol, "degree": self._degree, "threads": self._rows.threads}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_radial" in state:  # A pickle of one named function
            (name, length, wavenumber), (weights, shift) = state["_radial"], state["_vectors"]
            term = _Term(name, [] if length is None else [length], None, wavenumber, weights)
            state = state | {"terms": [vars(term)], "shift": shift, "tol": 1e-12, "threads": state["_threads"]}
        self.points, self._shift, self._tol = state["points"], state["shift"], state["tol"]
        self._terms, self._degree = [_Term(**term) for term in state["terms"]], state.get("degree")
        self._compile(Processes(None), False, state["threads"])


def _vector(values: ArrayLike | None, size: int, name: str) -> NDArray[Any] | None:
    if values is None:
        return None
    array = np.asarray(values)
    if array.dtype.kind not in "biufc" or array.shape not in ((), (size,)):
        raise ValueError(f"{name} has shape {array.shape}; it must be one number, or {size} of them.")
    return np.array(np.broadcast_to(array, size), complex)
