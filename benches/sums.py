"""The fast product: its errors on seeded clouds, and its time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import hbs
from clouds import CLOUDS, cloud
from gallery import Array

SHAPES = [*CLOUDS, "even", "sphere"]
TARGETS = ["same", "inside", "hole", "far"]


def wendland(r: Array) -> Array:
    return np.asarray(np.maximum(0, 1 - r) ** 4 * (4 * r + 1))


# For a cloud that is a few units across.
KERNELS: dict[str, tuple[str | Callable[[Array], Array], dict[str, Any]]] = {
    **{name: (name, {"length": 0.3}) for name in ("exponential", "matern32", "matern52", "gaussian")},
    "matern": ("matern", {"length": 0.3, "nu": 0.8}),
    **{name: (name, {}) for name in ("linear", "thin_plate", "cubic", "laplace")},
    "helmholtz": ("helmholtz", {"wavenumber": 2.0}),
    "wendland": (wendland, {"length": 0.5}),
}


def sphere(size: int, rng: np.random.Generator) -> Array:
    normal = rng.standard_normal((size, 3))
    return np.asarray(normal / np.linalg.norm(normal, axis=1)[:, None])


def placed(shape: str, where: str, size: int, axes: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
    """Sources, and targets unless they are the same."""
    sources = 2 * sphere(size, rng) if shape == "sphere" else cloud(shape, size, axes, rng)
    (low, high), even = np.quantile(sources, [0.02, 0.98], axis=0), rng.random(sources.shape)
    if where == "hole":
        apart = np.linalg.norm(sources - sources[-1], axis=1)
        radius = np.quantile(apart, 0.1)
        return sources[apart > radius], sources[-1] + radius * (even - 0.5)
    return sources, {"same": None, "inside": low + (high - low) * even, "far": high + (high - low) * (1 + even)}[where]


@dataclass
class Run:
    case: str
    # Over the tolerance: for a Gaussian vector, a positive one, and the adjoint. The plain sum has none.
    errors: list[float]


def random_run(seed: int, size: int) -> Run:
    """Against the plain sum in all rows."""
    rng = np.random.default_rng(seed)
    name, shape, where = (str(rng.choice(names)) for names in (list(KERNELS), SHAPES, ["same", *TARGETS]))
    axes = int(rng.choice([2, 2, 3] if name in ("laplace", "helmholtz") else [1, 2, 2, 2, 3]))
    (radial, parameters), tolerance = KERNELS[name], 10.0 ** -int(rng.integers(4, 13))
    if "length" in parameters:
        parameters = parameters | {"length": parameters["length"] * 10 ** rng.uniform(-1, 1)}
    sources, targets = placed(shape, where, size, axes, rng)
    kernels = [hbs.Kernel(radial, sources, tol=tol, threads=1, **parameters) for tol in (tolerance, 0)]
    fast, plain = (kernel if targets is None else kernel.at(targets) for kernel in kernels)
    x, z = np.c_[rng.standard_normal(len(sources)), rng.random(len(sources))], rng.standard_normal(fast.shape[0])
    pairs = [*zip((fast @ x).T, (plain @ x).T, strict=True), *([] if targets is None else [(fast.H @ z, plain.H @ z)])]
    errors = [float(np.linalg.norm(y - exact) / (np.linalg.norm(exact) or 1)) / tolerance for y, exact in pairs]
    return Run(f"{seed}: {name} on {shape} in {sources.shape[1]}D at {where}, {tolerance:.0e}", errors)
