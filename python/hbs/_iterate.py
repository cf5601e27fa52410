"""What a factorization does beside another operator: iterating, and traces."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._callback import Callback, Operator, square_operator
from ._kernel import Kernel
from ._operator import Compiled
from ._options import ITERATION
from ._rows import viewable, whole_number
from ._warnings import warn

Monitor = Callable[[int, float], object]


@dataclass
class _System:
    """What is solved, as the compiled code reads it."""

    b: NDArray[Any] | None
    guess: NDArray[Any] | None
    nullspace: NDArray[Any] | None
    operator: Callback | _native.Kernel | None
    monitor: Monitor | None
    options: dict[str, Any]
    adjoint: bool
    serial: bool


class RealTrace(float):
    """A trace. Its ``standard_error`` is 0, unless it is an estimate."""

    standard_error: float


class ComplexTrace(complex):
    """Likewise."""

    standard_error: float


def _beside(inverse: Compiled, matrix: Any) -> tuple[Operator, bool]:
    """The operator, and whether it is complex. Collective."""
    with inverse._rows.processes.together():
        operator = square_operator(matrix)
        if operator.shape != inverse.shape:
            raise ValueError(f"the operator has shape {operator.shape}, and the matrix {inverse.shape}.")
    return operator, any(inverse._rows.processes.gather(np.dtype(operator.dtype).kind == "c"))


def iterate(
    inverse: Compiled,
    vectors: tuple[ArrayLike, ArrayLike | None, ArrayLike | None],
    matrix: Any,
    monitor: Monitor | None,
    adjoint: bool,
    options: dict[str, Any],
) -> tuple[NDArray[Any], dict[str, Any], list[str]]:
    """The solution, the report and the warnings, for the right-hand side, the guess and the null space. Collective."""
    rows, (block, shape) = inverse._rows, inverse._own_block(vectors[0])
    if len(set(rows.processes.gather(tuple(given is None for given in (*vectors[1:], matrix))))) > 1:
        raise ValueError("the processes differ in giving operator, x0 or nullspace; all must pass the same.")
    blocks = [block, *(None if given is None else inverse._own_block(given)[0] for given in vectors[1:])]
    operator, complex_operator = (None, False) if matrix is None else _beside(inverse, matrix)
    with rows.processes.together():
        options = ITERATION.converted(options)
    complex_vectors = any(rows.processes.gather(any(own is not None and own.dtype.kind == "c" for own in blocks)))
    callback = Callback(operator, in_parts=complex_vectors and not complex_operator)
    dtype = complex if complex_operator or complex_vectors else float
    b, guess, nullspace = (None if own is None else viewable(own, dtype) for own in blocks)
    is_kernel = all(rows.processes.gather(isinstance(matrix, Kernel)))
    products = None if operator is None else matrix.on(rows, dtype is complex) if is_kernel else callback
    functions = products, None if monitor is None else callback.watched(monitor)
    with callback.raising(rows.processes):
        system = _System(b, guess, nullspace, *functions, options, adjoint, rows.replicated)
        x, text, messages = _native.iterate(cast(_native.Factorization, inverse._native), system)
    return rows.for_caller(x).reshape(shape), json.loads(text), messages


def trace_solve(inverse: Compiled, matrix: Any, probes: int | None, seed: int) -> RealTrace | ComplexTrace:
    """Collective."""
    rows, (operator, is_complex) = inverse._rows, _beside(inverse, matrix)
    with rows.processes.together():
        settings = None if probes is None else whole_number(probes, "probes"), whole_number(seed, "seed")
    callback, native = Callback(operator), getattr(matrix, "_native", None)
    other = native if isinstance(native, _native.Matrix) else (callback, is_complex, rows.replicated)
    with callback.raising(rows.processes):
        real, imaginary, error, messages = _native.trace_solve(
            cast(_native.Factorization, inverse._native), other, *settings
        )
    warn(messages)
    trace = ComplexTrace(real, imaginary) if is_complex or inverse._complex else RealTrace(real)
    trace.standard_error = error
    return trace
