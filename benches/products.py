"""What a tolerance costs in products, and how often it is missed. Neither depends on the machine."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

import gallery
import hbs
from gallery import Array

# The operator, its size, the tolerance, and the most products that it may take: at that size, and at the small one of
# the quick tests. Both are 9% above what is measured.
TARGETS = [
    ("log", 32768, 1e-4, 61, 52),
    ("log", 32768, 1e-10, 135, 113),
    ("log", 131072, 1e-12, 209, 130),
    ("noisy_log", 32768, 1e-8, 143, 104),
    ("cauchy", 32768, 1e-8, 322, 244),
    ("cauchy", 32768, 1e-12, 459, 313),
    ("prolate", 32768, 1e-8, 274, 200),
    ("prolate", 32768, 1e-12, 452, 274),
    ("matern", 16384, 1e-2, 150, 144),
    ("matern", 16384, 1e-4, 383, 353),
    ("plate", 16384, 1e-2, 447, 297),
]
OTHERS = [
    ("fractional", 16384, 1e-9, 174, 148),
    ("modulated", 16384, 1e-8, 279, 252),
    ("magnetic", 16384, 1e-6, 104, 87),
    ("graded", 16384, 1e-9, 357, 296),
    ("spiked", 16384, 1e-8, 497, 462),
    ("banded", 16384, 1e-10, 183, 183),
    ("channel", 16384, 1e-8, 274, 274),
    ("strip", 16384, 1e-8, 139, 117),
    ("bell", 16384, 1e-6, 276, 296),
    ("area", 16384, 1e-4, 494, 274),
    ("screen", 4096, 1e-2, 366, 366),
    ("volume", 4096, 1e-2, 415, 415),
]
# Hard in one place, which the pilots miss.
UNEVEN = [
    ("knot", 32768, 1e-8, 248, 161),
    ("bulge", 32768, 1e-10, 418, 418),
    ("contact", 32768, 1e-6, 209, 235),
    ("ripple", 32768, 1e-8, 300, 218),
]


def measure(name: str, size: int, entries: bool = False, **target: Any) -> dict[str, Any]:
    """The report, with the true error under `error`."""
    example = getattr(gallery, name)(size)
    target["entries"] = example.entries if entries else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hbs.AccuracyWarning)
        matrix = hbs.compress(example.operator, **target, **example.options)
    return {**matrix.report, "error": gallery.error_of(matrix, example)}


def small_matrix(rng: np.random.Generator) -> tuple[Array, dict[str, Any]]:
    """One of eight families, real or complex, with one of the symmetries, and the options that fit it."""
    size, family, is_complex = int(rng.integers(130, 360)), rng.integers(8), rng.random() < 0.3

    def normal(*shape: int) -> Array:
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    x = np.sort(rng.random(size))
    gap, options = np.subtract.outer(x, x), {}
    if family == 0:
        a = 1 / (abs(gap) + 10 ** rng.uniform(-3, 0))
    elif family == 1:
        a = np.log(abs(gap) + 1e-3) + 10 ** rng.uniform(-1, 3) * np.eye(size)
    elif family == 2:
        a = np.exp(-(gap**2) * 10 ** rng.uniform(0, 3))
    elif family == 3:
        # Singular values far apart, so that the error has a rank near one: the worst case for its estimate.
        a = (normal(size, 14) * 10 ** -np.cumsum(rng.uniform(0.5, 1.5, 14))) @ normal(14, size)
    elif family == 4:
        a = normal(size, size) * 10 ** (-rng.uniform(0.5, 2) * size * abs(gap))
    elif family == 5:
        # A flat error.
        a = np.exp(-abs(gap)) + 10 ** rng.uniform(-12, -4) * normal(size, size)
    elif family == 6:
        options["points"] = rng.random((size, 2)) * [1, 0.2]
        a = np.exp(-np.linalg.norm(options["points"][:, None] - options["points"], axis=2))
    else:
        a = np.exp(-abs(gap))
        a[rng.integers(size), rng.integers(size)] += 10 ** rng.uniform(-10, 1)
    a = a * np.exp(1j * rng.uniform(0, 20) * abs(gap)) if is_complex else a
    symmetry = ["general", "hermitian", "symmetric"][rng.integers(3)]
    if symmetry == "general":
        return a * (1 + x), options
    return a + (a.conj().T if symmetry == "hermitian" else a.T), {**options, symmetry: True}


def small_runs(seeds: range, entries: bool = False) -> list[float]:
    """For each run that claims its tolerance, the true error as a share of it."""
    shares = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        (a, options), tolerance = small_matrix(rng), 10 ** rng.uniform(-12, -1)
        # A limit below N keeps half of the runs from ending with the dense matrix.
        limit = len(a) - 1 if seed % 2 else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hbs.AccuracyWarning)
            matrix = hbs.compress(a, tol=tolerance, seed=seed, max_columns=limit, threads=1, entries=entries, **options)
        if matrix.report["converged"]:
            shares.append(float(np.linalg.norm(matrix @ np.eye(len(a)) - a, 2) / np.linalg.norm(a, 2) / tolerance))
    return shares


def residual_runs(seeds: range) -> list[float]:
    """For runs with a fixed rank, the true error over the ceiling that follows from the residual."""
    shares = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        (a, options), rank = small_matrix(rng), int(rng.integers(1, 25))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hbs.AccuracyWarning)
            matrix = hbs.compress(a, rank=rank, seed=seed, threads=1, entries=seed % 4 == 0, **options)
            advice = matrix.truncate(1e-300).report["advice"]
        error = float(np.linalg.norm(matrix @ np.eye(len(a)) - a, 2) / np.linalg.norm(a, 2))
        # Below this, the comparison's own rounding decides.
        if error > 1e-14:
            shares.append(error / float(advice.split("may itself be ")[1].split()[0]))
    return shares
