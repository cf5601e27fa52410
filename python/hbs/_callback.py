"""The products of a SciPy operator, as the compiled code asks for them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ._rows import Processes, viewable

if TYPE_CHECKING:
    Operator = LinearOperator[Any]
else:
    Operator = LinearOperator

Entries = Callable[[NDArray[np.int64], NDArray[np.int64]], ArrayLike]


def _defines(operator: Operator, name: str) -> bool:
    """Whether it has a product of this name of its own, and not just SciPy's fallback on the others."""
    # SciPy keeps the functions that an operator was built from under mangled names.
    if (function := getattr(operator, f"_CustomLinearOperator__{name}_impl", ...)) is not ...:
        return function is not None
    return any(
        getattr(type(operator), own, None) is not getattr(LinearOperator, own, None) for own in (name, f"_{name}")
    )


class _Completed(Operator):
    """An operator that lacks a product with blocks. SciPy's own loop would pass it columns of shape (n, 1), which
    few FMM wrappers expect, and SciPy's error for a missing adjoint is empty."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(np.dtype(operator.dtype), operator.shape)  # type: ignore[call-arg]  # The stubs have only __new__
        self.operator = operator

    def _multiply(self, x: NDArray[Any], prefix: str) -> Any:
        operator = self.operator
        if _defines(operator, f"{prefix}matmat"):
            return getattr(operator, f"{prefix}matmat")(x)
        if _defines(operator, f"{prefix}matvec"):
            return np.column_stack([np.array(getattr(operator, f"{prefix}matvec")(column)) for column in x.T])
        if prefix and type(operator).__module__ != LinearOperator.__module__ and _defines(operator, "adjoint"):
            return _completed(operator.H).matmat(x)
        raise ValueError(
            "the operator, or a part of it, has no rmatvec. Give it one, or pass hermitian=True or symmetric=True."
        )

    def _matmat(self, x: NDArray[Any]) -> Any:
        return self._multiply(x, "")

    def _rmatmat(self, x: NDArray[Any]) -> Any:
        return self._multiply(x, "r")


def parts_of(operator: object) -> tuple[Any, ...]:
    """The operands of one of SciPy's sums, products, powers and adjoints."""
    parts = getattr(operator, "args", ())
    return parts if isinstance(parts, tuple) else ()


def _completed(operator: Operator) -> Operator:
    if type(operator).__module__ == LinearOperator.__module__ and (parts := parts_of(operator)):
        whole: list[Any] = [_completed(part) if isinstance(part, LinearOperator) else part for part in parts]
        return operator if all(new is old for new, old in zip(whole, parts, strict=True)) else type(operator)(*whole)
    return operator if _defines(operator, "matmat") and _defines(operator, "rmatmat") else _Completed(operator)


def has_adjoint(operator: Operator) -> bool:
    """Whether it is sure to have adjoint products."""
    if type(operator).__module__ == LinearOperator.__module__ and (parts := parts_of(operator)):
        return all(has_adjoint(part) for part in parts if isinstance(part, LinearOperator))
    return _defines(operator, "rmatvec") or _defines(operator, "rmatmat")


def square_operator(matrix: Any) -> Operator:
    operator = aslinearoperator(np.asarray(matrix) if isinstance(matrix, list | tuple) else matrix)
    if len(operator.shape) != 2 or operator.shape[0] != operator.shape[1]:
        raise ValueError(f"the operator has shape {operator.shape}; it must be one square matrix.")
    return operator


def entries_of(matrix: Any, distributed: bool) -> Entries:
    """The blocks of an array, a sparse matrix or a kernel."""
    if not distributed and callable(own := getattr(matrix, "entries", None)):
        return cast(Entries, own)
    if distributed or not (sparse.issparse(matrix) or isinstance(matrix, np.ndarray | list | tuple)):
        raise ValueError(
            "entries=True needs a whole array or sparse matrix. For an operator, pass entries=f(rows, cols)."
        )
    if not sparse.issparse(matrix):
        array = np.asarray(matrix)
        return lambda rows, cols: array[rows[:, None], cols]
    table = sparse.csr_matrix(cast(Any, matrix))
    # SciPy takes O(N) for a block, but not for a list of places.
    return lambda rows, cols: np.reshape(table[rows.repeat(len(cols)), np.tile(cols, len(rows))], (len(rows), -1))


class Callback:
    """The operator's products and entries, checked. It keeps the exception that ends the work."""

    def __init__(self, operator: Operator | None, in_parts: bool = False) -> None:
        """With ``in_parts``, a real operator gets the real and imaginary parts of complex vectors apart."""
        self.operator = None if operator is None else _completed(operator)
        self.in_parts = in_parts
        self.failure: BaseException | None = None

    @contextmanager
    def raising(self, processes: Processes) -> Iterator[None]:
        """Turns a failure of the compiled code into the operator's own exception, if it raised one. Collective."""
        self.failure = None
        try:
            yield
        except (RuntimeError, KeyboardInterrupt) as failure:
            outcome = failure
        else:
            return
        processes.raise_together(self.failure)
        raise outcome

    def __call__(self, x: NDArray[Any], adjoint: bool) -> NDArray[Any]:
        try:
            if not self.in_parts:
                return self._product(x, adjoint)
            real, imaginary = np.hsplit(self._product(np.hstack([x.real, x.imag]), adjoint), 2)
            return viewable(real + 1j * imaginary, complex)
        except BaseException as failure:
            self.failure = failure
            raise

    def watched(self, function: Callable[..., object]) -> Callable[..., Any]:
        """Another function of the caller's, whose exception is kept too."""

        def call(*arguments: object) -> object:
            try:
                return function(*arguments)
            except BaseException as failure:
                self.failure = failure
                raise

        return call

    def radial(self, function: Callable[[NDArray[Any]], ArrayLike]) -> tuple[Callable[..., Any], bool]:
        """A function of distances that returns complex numbers, and whether the caller's does."""

        def own(r: NDArray[Any]) -> NDArray[Any]:
            # It is asked for distances that may never occur, and for 0.
            with np.errstate(all="ignore"):
                values = np.asarray(function(r))
            if values.shape not in ((), r.shape) or values.dtype.kind not in "biufc":
                raise ValueError(f"the kernel's function must return a number for each distance, not {values!r:.60}.")
            return np.broadcast_to(values, r.shape)

        def complex_values(r: NDArray[Any]) -> NDArray[Any]:
            values = np.array(own(r), complex)
            if not is_complex and values.imag.any():
                raise ValueError("the kernel's function is real at 0, and complex at other distances.")
            return values

        is_complex = np.iscomplexobj(own(np.zeros(2)))
        return self.watched(complex_values), is_complex

    def checked(self, entries: Entries, dtype: type) -> Entries:
        def block(rows: NDArray[np.int64], cols: NDArray[np.int64]) -> NDArray[Any]:
            try:
                shape, given = (len(rows), len(cols)), entries(rows, cols)
                array = np.asarray(cast(Any, given).toarray() if sparse.issparse(given) else given)
                if array.shape != shape:
                    raise ValueError(f"entries returned the shape {array.shape} for a block of shape {shape}.")
                if array.dtype.kind == "c" and dtype is float:
                    raise ValueError(
                        "the operator's dtype is real, or the first entry was, but these entries are complex."
                    )
                return viewable(array, dtype)
            except BaseException as failure:
                self.failure = failure
                raise

        return block

    def _product(self, x: NDArray[Any], adjoint: bool) -> NDArray[Any]:
        assert self.operator is not None
        shape, dtype = x.shape, x.dtype
        y = np.asarray(self.operator.rmatmat(x) if adjoint else self.operator.matmat(x))
        if y.shape != shape:
            raise ValueError(f"the operator returned the shape {y.shape} for vectors of shape {shape}.")
        if y.dtype.kind == "c" and dtype.kind != "c":
            raise ValueError("the operator's dtype is real, but it returned complex numbers. Give it dtype=complex.")
        return viewable(y, dtype)
