"""Seeded runs with the default options on uneven clouds, against dense algebra."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import svds
from scipy.spatial.distance import cdist

import hbs
from gallery import Array

CLOUDS = ["normal", "heavy", "towns", "tracks", "bursts"]
CORRELATIONS = ["exponential", "matern32", "matern52", "gaussian"]


def cloud(name: str, size: int, axes: int, rng: np.random.Generator) -> Array:
    """Its bulk is a few units across."""
    group, normal = (30 * rng.random(size) ** 3).astype(int), rng.standard_normal((size, axes))
    if name == "heavy":
        return normal / np.sqrt(rng.chisquare(2, (size, 1)) / 2)
    if name == "towns":
        points = 6 * rng.random((30, axes))[group] + 10 ** rng.uniform(-2, -0.7, (30, 1))[group] * normal
        points[: size // 20] = 6 * rng.random((size // 20, axes))
        return np.asarray(points)
    if name == "tracks":
        ends, along = 4 * rng.random((2, 12, axes))[:, group % 12], rng.random((size, 1))
        return np.asarray(along * ends[0] + (1 - along) * ends[1])
    if name == "bursts":
        return np.asarray(np.cumsum(rng.pareto(1.2, (size, axes)), axis=0) * 10 / size)
    return normal if name == "normal" else 3 * rng.random((size, axes))


def norm(a: Array) -> float:
    """The 2-norm, to three digits."""
    return (
        float(svds(a, k=1, tol=1e-3, return_singular_vectors=False, v0=np.cos(np.arange(len(a)) ** 2))[0])
        if a.any()
        else 0
    )


def whole(kernel: hbs.Kernel) -> Array:
    return kernel.entries(np.arange(kernel.shape[0]), np.arange(kernel.shape[0]))


def _source(points: Array, rng: np.random.Generator) -> tuple[Any, Array, dict[str, Any]]:
    """A kernel, an array or a sparse matrix; the same as an array; and its options."""
    kind, length, nugget = rng.integers(9), 10 ** rng.uniform(-1.3, 0.3), 10 ** rng.uniform(-4, 0)
    if kind < 4 or (kind < 6 and points.shape[1] == 1):
        kernel = hbs.Kernel(CORRELATIONS[kind % 4], points, length=length, shift=nugget, threads=1)
        return kernel, whole(kernel), {}
    r = cdist(points, points)
    if kind < 6:
        name, wavenumber = [("laplace", None), ("helmholtz", 1 / length)][kind - 4]
        nearest = np.partition(r, 1, axis=1)[:, 1]
        kernel = hbs.Kernel(
            name, points, shift=1 / nearest if points.shape[1] == 3 else 2, threads=1, wavenumber=wavenumber
        )
        return kernel, whole(kernel), {}
    a = 1 / (1 + (r / length) ** 2) if kind == 6 else np.maximum(0, 1 - r / length) ** 4 * (4 * r / length + 1)
    a = (a + nugget * np.eye(len(a))) * (weights := 1 + rng.integers(2) * rng.random(len(a)))
    return sparse.csr_matrix(a) if kind == 8 else a, a, {"points": points, "hermitian": np.ptp(weights) == 0}


def default_runs(seeds: range, largest: int = 1500) -> Iterator[tuple[dict[str, Any], float]]:
    """The report of each skeletonization, and its true error over its tolerance."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        points = cloud(CLOUDS[seed % 5], int(rng.integers(300, largest)), int(rng.integers(1, 4)), rng)
        (source, a, options), tolerance = _source(points, rng), 10 ** -rng.uniform(2, 11)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hbs.AccuracyWarning)
            matrix = hbs.skeletonize(source, tol=tolerance, strong=seed % 2 == 0, threads=1, **options)
        yield matrix.report, norm(matrix @ np.eye(len(a)) - a) / norm(a) / tolerance


@dataclass
class Answers:
    """The true errors of x and of log |det|, unless they were refused; and ‖F⁻¹A − I‖₂."""

    report: dict[str, Any]
    solution: float | None
    log_det: float | None
    inverse: float


def _unless_refused(error: Callable[[], Any]) -> float | None:
    try:
        return float(error())
    except np.linalg.LinAlgError:
        return None


def conditioned(size: int, condition: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """A smooth covariance with the nugget that gives it about this condition number, and its points."""
    points = cloud(rng.choice([*CLOUDS[:4], "even"]), size, int(rng.integers(1, 3)), rng)
    a = whole(hbs.Kernel(rng.choice(CORRELATIONS[1:]), points, length=10 ** rng.uniform(-0.5, 0.5)))
    return a + norm(a) / condition * np.eye(size), points


def build(method: int, a: Array, points: Array, tolerance: float, hermitian: bool) -> hbs.Matrix:
    """A strong or a weak skeletonization, a compression, or a strong one."""
    options: dict[str, Any] = {"points": points, "tol": tolerance, "hermitian": hermitian, "threads": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hbs.AccuracyWarning)
        return (hbs.skeletonize if method < 2 else hbs.compress)(a, strong=method in (0, 3), **options)


def answers(matrix: hbs.Matrix, a: Array, b: Array) -> Answers:
    # NumPy's slogdet adds its logarithms one by one, and that rounding can exceed the error that is measured.
    factors = lu_factor(a)
    x, log = lu_solve(factors, b), math.fsum(np.log(abs(factors[0].diagonal())))
    solution = _unless_refused(lambda: max(np.linalg.norm(matrix.solve(b) - x, axis=0) / np.linalg.norm(x, axis=0)))
    log_det = _unless_refused(lambda: abs(matrix.slogdet()[1] - log))
    return Answers(matrix.report, solution, log_det, norm(matrix.preconditioner().inverse @ a - np.eye(len(a))))


def answer_runs(seeds: range, size: int = 1000) -> Iterator[Answers]:
    """For condition numbers from 10 to 1e12 and tolerances from 1e-2 to 1e-13, and four kinds of right-hand side."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        digits = rng.uniform(1, 12)
        # Half of the tolerances are near the edge between an answer and none.
        tolerance = 10 ** -(np.clip(digits + rng.uniform(-2, 2), 2, 13) if seed % 2 else rng.uniform(2, 13))
        (a, points), hermitian = conditioned(size, 10**digits, rng), bool(rng.integers(3))
        a = a if hermitian else a * (1 + rng.random(size))
        b = np.c_[rng.standard_normal(size), np.sin(points[:, 0]), a @ rng.standard_normal(size), a.sum(axis=1)]
        try:
            matrix = build([0, 0, 0, 1, 1, 2, 2, 3][seed // 2 % 8], a, points, tolerance, hermitian)
        except np.linalg.LinAlgError:
            continue
        yield answers(matrix, a, b)
