"""Operators with fast, exact products, for counting products at large N. The tests use them too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse, special
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu
from scipy.spatial.distance import cdist

Array = NDArray[Any]


@dataclass
class Example:
    operator: LinearOperator[Any]
    # What `hbs.compress` should be told of it.
    options: dict[str, Any] = field(default_factory=dict)
    entries: Callable[[Array, Array], Array] | None = None


def from_blocks(size: int, dtype: Any, product: Callable[[Array, bool], Array]) -> LinearOperator[Any]:
    """`product(x, adjoint)` takes a block of columns."""

    def either(adjoint: bool) -> Callable[[Array], Array]:
        return lambda x: product(x.reshape(size, -1), adjoint).reshape(x.shape)

    forward, backward = either(False), either(True)
    return LinearOperator((size, size), matvec=forward, rmatvec=backward, matmat=forward, rmatmat=backward, dtype=dtype)


def toeplitz(grid: tuple[int, ...], entry: Callable[..., Array]) -> LinearOperator[Any]:
    """On a grid, with `entry` as a function of i − j along each axis. It is embedded in a circulant."""
    padded, axes = [2 * side for side in grid], list(range(1, len(grid) + 1))
    table = entry(*np.meshgrid(*(np.rint(fft.fftfreq(side) * side) for side in padded), indexing="ij"))
    there, back = (fft.fftn, fft.ifftn) if np.iscomplexobj(table) else (fft.rfftn, fft.irfftn)
    symbol = there(table)

    def product(x: Array, adjoint: bool) -> Array:
        waves = there(x.T.reshape(-1, *grid), padded, axes) * (symbol.conj() if adjoint else symbol)
        return np.asarray(back(waves, padded, axes)[(slice(None), *map(slice, grid))].reshape(x.shape[1], -1).T)

    return from_blocks(int(np.prod(grid)), table.dtype, product)


def on_grid(size: int, axes: int, kernel: Callable[[Array, float], Array], symmetry: str = "hermitian") -> Example:
    """`kernel(r, h)` of the distance on a grid with the spacing h in the unit square or cube."""
    side = round(size ** (1 / axes))
    operator = toeplitz((side,) * axes, lambda *gaps: kernel(np.sqrt(sum(gap**2 for gap in gaps)) / side, 1 / side))
    points = np.indices((side,) * axes).reshape(axes, -1).T / side

    def entries(rows: Array, cols: Array) -> Array:
        return kernel(cdist(points[rows], points[cols]), 1 / side)

    return Example(operator, {symmetry: True, "points": points}, entries)


def on_line(size: int, entry: Callable[[Array], Array], **options: Any) -> Example:
    """A Toeplitz matrix that has entries too."""
    table = entry(np.arange(1.0 - size, size))
    return Example(toeplitz((size,), entry), options, lambda rows, cols: table[(rows + size - 1)[:, None] - cols])


def apart(r: Array) -> Array:
    return np.where(r == 0, 1, abs(r))


def log(n: int) -> Example:
    """I plus the logarithmic single layer of a segment."""
    return on_line(n, lambda d: np.where(d == 0, 1, np.log(n / apart(d)) / n), hermitian=True)


def noisy_log(n: int, norm: float = 2.5e-10) -> Example:
    """The same, plus a symmetric random Toeplitz matrix of that norm. Its entries lack the noise, as an FMM's do."""
    values = np.random.default_rng(0).standard_normal(n + 1)
    noise = toeplitz((n,), lambda d: values[abs(d).astype(int)])
    return Example(log(n).operator + noise * (norm / norm_of(noise)), {"hermitian": True}, log(n).entries)


def cauchy(n: int) -> Example:
    return on_line(n, lambda d: 2 / (2 * d + 1))


def prolate(n: int) -> Example:
    return on_line(n, lambda d: 0.5 * np.sinc(0.5 * d), hermitian=True)


def times(n: int) -> Example:
    """A covariance of equally spaced times: a rational quadratic of length 20, with a nugget of 0.1."""
    return on_line(n, lambda d: 1 / (1 + (d / 20) ** 2) + 0.1 * (d == 0), hermitian=True)


def matern(n: int) -> Example:
    """Matérn's covariance of smoothness 3/2 and length 0.1 on a square, with a nugget of 0.01."""
    rate = np.sqrt(3) / 0.1
    return on_grid(n, 2, lambda r, h: (1 + rate * r) * np.exp(-rate * r) + 0.01 * (r == 0))


def plate(n: int) -> Example:
    """The single layer of a square in space."""
    return on_grid(n, 2, lambda r, h: np.where(r == 0, h * np.arcsinh(1), h * h / (4 * apart(r))) / np.pi)


def area(n: int) -> Example:
    """The logarithmic potential of a square in the plane."""
    return on_grid(n, 2, lambda r, h: -h * h * np.log(np.where(r == 0, 0.346 * h, r)))


def volume(n: int) -> Example:
    """The Newton potential of a cube."""
    return on_grid(n, 3, lambda r, h: h**3 / np.where(r == 0, 0.42 * h, r))


def bell(n: int) -> Example:
    """A Gaussian covariance on a square."""
    return on_grid(n, 2, lambda r, h: np.exp(-25 * r**2) + 0.1 * (r == 0))


def screen(n: int) -> Example:
    """Helmholtz's single layer on a square of three wavelengths, which is complex symmetric."""
    return on_grid(n, 2, lambda r, h: h * h * np.exp(19j * r) / np.where(r == 0, 0.28 * h, r), "symmetric")


def strip(n: int) -> Example:
    """Helmholtz's single layer on a segment of a hundred wavelengths."""
    return on_line(n, lambda d: special.hankel1(0, 628 * np.where(d == 0, 0.16, abs(d)) / n) / n, symmetric=True)


def fractional(n: int) -> Example:
    """A fractional integral of order 1/2, which is triangular."""
    return on_line(n, lambda d: (d >= 0) / np.sqrt(abs(d) + 0.25))


def modulated(n: int) -> Example:
    """Complex and general: two tones with different decay above and below the diagonal."""
    return on_line(n, lambda d: np.where(d > 0, np.exp(0.3j * d), np.exp(-1.1j * d) / (1 + abs(d))) / (1 + abs(d)))


def magnetic(n: int) -> Example:
    """Complex and Hermitian, with a slow algebraic decay."""
    return on_line(n, lambda d: np.exp(0.7j * d) * (1 + d * d) ** -0.35, hermitian=True)


def graded(n: int) -> Example:
    """The Cauchy matrix with its rows scaled over six orders of magnitude."""
    return Example(aslinearoperator(sparse.diags(np.logspace(0, -6, n))) @ cauchy(n).operator)


def spiked(n: int) -> Example:
    """The logarithmic layer plus a matrix of rank 40."""
    left, right = np.random.default_rng(1).standard_normal((2, n, 40)) / np.sqrt(n)
    return Example(log(n).operator + aslinearoperator(left) @ aslinearoperator(right.T))


def banded(n: int) -> Example:
    """Random, with twelve diagonals on either side."""
    values = np.random.default_rng(2).standard_normal((25, n))
    return Example(aslinearoperator(sparse.dia_matrix((values, np.arange(-12, 13)), shape=(n, n))))


def channel(n: int) -> Example:
    """The inverse of a Laplacian on a grid that is 32 points wide."""
    across, along = (sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side)) for side in (32, n // 32))
    factors = splu(sparse.csc_matrix(sparse.kronsum(across, along)))
    return Example(from_blocks(n, float, lambda x, _: factors.solve(x)), {"hermitian": True})


def on_stretch(n: int, start: float, block: Any) -> LinearOperator[Any]:
    """An operator on the unknowns from this share of them on, and zero elsewhere."""
    pick = aslinearoperator(sparse.csr_matrix(sparse.eye(n, block.shape[0], k=-int(start * n))))
    return pick @ aslinearoperator(block) @ pick.T


def knot(n: int) -> Example:
    """Hard in one place: the logarithmic layer, plus a block of rank 48 on a hundredth of the unknowns."""
    factor = np.random.default_rng(4).standard_normal((n // 100, 48)) / np.sqrt(n / 25)
    return Example(log(n).operator + on_stretch(n, 0.58, factor @ factor.T), {"hermitian": True})


def bulge(n: int) -> Example:
    """Hard in one place: five random diagonals, and 61 on a fiftieth of the unknowns."""
    rng, length = np.random.default_rng(5), n // 50
    narrow = sparse.dia_matrix((rng.standard_normal((5, n)), np.arange(-2, 3)), shape=(n, n))
    wide = sparse.dia_matrix((rng.standard_normal((61, length)), np.arange(-30, 31)), shape=(length, length))
    return Example(aslinearoperator(narrow) + on_stretch(n, 0.13, wide))


def contact(n: int) -> Example:
    """Hard in one place: the logarithmic layer, with two distant stretches of 40 unknowns that touch."""
    first = np.arange(40)
    touch = sparse.coo_matrix((np.full(40, 0.5), (first + n // 3, 6 * n // 7 - first)), shape=(n, n))
    return Example(log(n).operator + aslinearoperator(touch + touch.T), {"hermitian": True})


def ripple(n: int) -> Example:
    """Hard in one place: the logarithmic layer, plus the prolate matrix on an eighth of the unknowns."""
    return Example(log(n).operator + on_stretch(n, 0.53, prolate(n // 8).operator), {"hermitian": True})


def norm_of(operator: LinearOperator[Any], steps: int = 25) -> float:
    """The 2-norm from below, by Golub and Kahan's bidiagonalization."""
    v = np.random.default_rng(3).standard_normal(operator.shape[0]).astype(operator.dtype)
    v, before, entries = v / np.linalg.norm(v), 0 * v, [0.0]
    for step in range(2 * steps):
        w = (operator.rmatvec if step % 2 else operator.matvec)(v) - entries[-1] * before
        entries.append(float(np.linalg.norm(w)))
        if entries[-1] <= 1e-14 * max(entries):
            break
        v, before = w / entries[-1], v
    return float(np.linalg.eigvalsh(np.diag(entries[1:], -1))[-1])


def error_of(matrix: LinearOperator[Any], example: Example) -> float:
    return norm_of(example.operator - matrix) / norm_of(example.operator, 10)
