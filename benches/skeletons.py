"""What a skeletonization makes of operators with entries."""

from __future__ import annotations

import warnings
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


def small_runs(seeds: range, verifies: bool) -> list[float]:
    """For each run that reports its tolerance as met, the true error over that tolerance."""
    shares = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        (a, options), tolerance = small_matrix(rng), 10 ** -rng.uniform(1.5, 11)
        options |= {"tol": tolerance, "strong": seed % 2 == 0, "leaf_size": int(rng.integers(8, 33)), "seed": seed}
        matrix = quietly(a, operator=a if verifies else None, threads=1, **options)
        if matrix.report["converged"]:
            shares.append(float(np.linalg.norm(matrix.toarray() - a, 2) / np.linalg.norm(a, 2) / tolerance))
    return shares
