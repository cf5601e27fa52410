"""What a skeletonization makes of operators with entries."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

import hbs
from gallery import Array, Example, apart

# The operator, its size and the tolerance of a strong factorization; and the most GMRES steps to 1e-10, and entries and
# floats for each unknown, that it may take.
TARGETS = [
    ("plate", 16384, 1e-2, 7, 561, 190),
    ("plate", 65536, 1e-2, 7, 613, 200),
    ("plate", 262144, 1e-2, 8, 644, 205),
    ("plate", 65536, 1e-4, 4, 2113, 404),
    ("plate", 16384, 1e-8, 3, 6030, 973),
    ("torus", 8192, 1e-2, 7, 1359, 429),
    ("torus", 8192, 1e-4, 4, 4707, 918),
    ("waves", 8192, 1e-2, 5, 2200, 1400),
    ("waves", 8192, 4e-2, 7, 2092, 1072),
    ("matern", 16384, 1e-6, 5, 2386, 423),
]
# Each takes at most eight steps at a tolerance of 1e-4.
MESHES = ["cube", "cavity", "gap", "bodies", "sizes", "crowded", "tapered", "dipoles", "stokes"]
# The operator, its size and the tolerance of an HBS matrix, and the most entries for each unknown.
LINES = [("log", 32768, 1e-10, 913), ("cauchy", 32768, 1e-8, 1476)]
# Covariances with large entries between points that lie far apart, or with a kink.
HIDDEN = ["seam", "periodic", "compact", "groups"]


def quietly(entries: Any, **options: Any) -> hbs.Matrix:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hbs.AccuracyWarning)
        return hbs.skeletonize(entries, **options)


def measure(example: Example, **target: Any) -> dict[str, Any]:
    """The report of a verified run, after a solve to 1e-10 with a random right-hand side."""
    matrix = quietly(example.entries, operator=example.operator, **target, **example.options)
    matrix.solve(np.random.default_rng(1).standard_normal(matrix.shape[0]), operator=example.operator)
    return matrix.report


def plate(n: int) -> hbs.Kernel:
    """The gallery's operator as a built-in kernel."""
    side = round(n**0.5)
    points = np.indices((side, side, 1)).reshape(3, -1).T / side
    return hbs.Kernel("laplace", points, weights=side**-2.0, shift=np.arcsinh(1) / (np.pi * side))


def small_matrix(rng: np.random.Generator) -> tuple[Array, dict[str, Any]]:
    """A kernel on a few hundred points. One in five is periodic, and one in five has a large far entry."""
    n, axes, trap = int(rng.integers(100, 500)), int(rng.integers(1, 4)), rng.integers(5)
    points = rng.random((n, axes)) ** rng.choice([1, 1, 3])
    gaps = abs(points[:, None] - points)
    r = np.linalg.norm(np.minimum(gaps, 1 - gaps), axis=2) if trap == 0 else cdist(points, points)
    length, wave = 10 ** rng.uniform(-1.5, 0), rng.choice([0, 0, 10])
    kernels = [np.exp(-r / length), np.exp(-((r / length) ** 2)), -np.log(apart(r)), 1 / (r + length / 10)]
    a = kernels[rng.integers(4)] * (np.exp(1j * wave * r) if wave else 1)
    a = a + np.eye(n) * 10 ** rng.uniform(-2, 2)
    if trap == 1:
        i, j = rng.integers(n, size=2)
        a[i, j] += 10 ** rng.uniform(-4, 1)
    scales = 10 ** (rng.choice([0, 0, 2]) * rng.random(n))
    if rng.random() < 0.5:
        return a * scales, {"points": points}
    return (a + a.T) * np.outer(scales, scales), {"points": points, "symmetric": True}


def small_runs(seeds: range) -> list[float]:
    """For each run that reports its tolerance as met, the true error over that tolerance."""
    shares = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        (a, options), tolerance = small_matrix(rng), 10 ** -rng.uniform(1.5, 11)
        options |= {"tol": tolerance, "strong": seed % 2 == 0, "leaf_size": int(rng.integers(8, 33)), "seed": seed}
        matrix = quietly(a, threads=1, **options)
        if matrix.report["converged"]:
            shares.append(float(np.linalg.norm(matrix.toarray() - a, 2) / np.linalg.norm(a, 2) / tolerance))
    return shares


def hidden(name: str, size: int) -> tuple[Callable[[Array, Array], Array], Array]:
    """The entries, and the points that a user would give."""
    rng = np.random.default_rng(0)
    points, group = rng.random((size, 1 if name == "groups" else 2)), rng.integers(300, size=size)
    inner, spacing = points, size**-0.5
    if name == "seam":
        points = np.c_[2 * np.pi * points[:, 0], np.arcsin(2 * points[:, 1] - 1)]
        inner = np.c_[np.cos(points[:, 1:]) * np.c_[np.cos(points[:, 0]), np.sin(points[:, 0])], np.sin(points[:, 1])]
    elif name == "periodic":
        inner = np.c_[np.cos(2 * np.pi * points), np.sin(2 * np.pi * points)]

    def entries(rows: Array, cols: Array) -> Array:
        r, nugget = cdist(inner[rows], inner[cols]), 0.01 * (rows[:, None] == cols)
        if name == "compact":
            return np.asarray(np.maximum(0, 1 - r / (5 * spacing)) ** 4 * (4 * r / (5 * spacing) + 1) + nugget)
        if name == "groups":
            return np.asarray(np.exp(-r / 0.1) + 0.5 * (group[rows][:, None] == group[cols]) + 10 * nugget)
        return np.asarray(np.exp(-np.minimum((r / (150 / 6371 if name == "seam" else 0.2)) ** 2 / 2, 200)) + nugget)

    return entries, points


def hidden_run(name: str, size: int, tolerance: float, strong: bool = True) -> tuple[dict[str, Any], float]:
    """The report for such a callback alone, and its error over the tolerance, by two steps of subspace iteration."""
    entries, points = hidden(name, size)
    matrix = quietly(entries, points=points, tol=tolerance, strong=strong, hermitian=True, threads=1)
    x, every = np.random.default_rng(1).standard_normal((size, 32)), np.arange(size)
    for _ in range(2):
        x = np.hstack([np.linalg.qr(half)[0] for half in np.hsplit(x, 2)])
        y = np.vstack([entries(rows, every) @ x for rows in np.array_split(every, size // 20)])
        x = np.c_[y[:, :16], y[:, 16:] - matrix @ x[:, 16:]]
    return matrix.report, float(np.linalg.norm(x[:, 16:], 2) / np.linalg.norm(x[:, :16], 2) / tolerance)
