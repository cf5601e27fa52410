"""Systems for `hbs.solve` and `hbs.factor`, each as a user would give it, and with its dense matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator

import clouds
import gallery
import hbs
import surfaces
from gallery import Array

# Those of the gallery that are regular. `prolate` and `banded` are so only with a shift, which they get here.
OF_GALLERY = """log noisy_log cauchy prolate times matern plate area volume bell screen strip fractional modulated
magnetic graded spiked banded channel knot bulge contact ripple""".split()
SHIFTS = {"prolate": 1e-3, "banded": 8.0, "bulge": 10.0}


@dataclass
class System:
    source: Any
    # `points`, `entries`, `per_point` and `border`.
    given: dict[str, Any] = field(default_factory=dict)
    # What an expert knows beside those.
    known: dict[str, Any] = field(default_factory=dict)
    # The unknowns over these are of one size.
    units: Array | float = 1.0

    @property
    def size(self) -> int:
        return int(self.source.shape[0])

    @cached_property
    def dense(self) -> Array:
        if isinstance(self.source, hbs.Kernel):
            return clouds.whole(self.source)
        return np.asarray(self.source @ np.eye(self.size)) if isinstance(self.source, LinearOperator) else self.source

    @cached_property
    def _factors(self) -> tuple[Array, Array, Any]:
        """With rows of one size, in the unknowns of one size."""
        scaled = self.dense * self.units
        rows = 1 / abs(scaled).max(axis=1)
        return rows, scaled * rows[:, None], lu_factor(scaled * rows[:, None])

    def solved(self, b: Array) -> Array:
        rows, _, factors = self._factors
        return np.asarray((lu_solve(factors, (b.T * rows).T).T * self.units).T)

    def log_det(self) -> float:
        rows, _, factors = self._factors
        return math.fsum(np.log(abs(factors[0].diagonal()) / rows / self.units))

    @cached_property
    def condition(self) -> float:
        """From below, within a few."""
        (_, a, factors), x = self._factors, np.random.default_rng(0).standard_normal(self.size)
        for step in range(6):
            x = lu_solve(factors, x / np.linalg.norm(x), trans=2 if step % 2 else 0)
        return float(np.linalg.norm(x) * clouds.norm(a))

    def vectors(self) -> Array:
        """Noise, a product with noise, and one with a constant."""
        noise = np.random.default_rng(1).standard_normal((self.size, 2)).T
        images = self.dense @ (noise[1] * self.units), self.dense @ (0 * noise[1] + self.units)
        return np.column_stack([noise[0] / self._factors[0], *images])

    def error(self, x: Array, exact: Array) -> float:
        return float(
            np.max(np.linalg.norm((x - exact).T / self.units, axis=-1) / np.linalg.norm(exact.T / self.units, axis=-1))
        )


def of_gallery(name: str, has_entries: bool, size: int) -> System:
    example, shift = getattr(gallery, name)(size), SHIFTS.get(name, 0.0)
    operator = gallery.from_blocks(
        example.operator.shape[0],
        example.operator.dtype,
        lambda x, adjoint: (example.operator.H if adjoint else example.operator) @ x + shift * x,
    )
    given = {"points": example.options.pop("points", None)}
    if has_entries:
        given["entries"] = lambda rows, cols: example.entries(rows, cols) + shift * (rows[:, None] == cols)
    return System(operator, given, example.options)


def covariance(name: str, cloud: str, nugget: float, size: int, axes: int = 2, **more: Any) -> System:
    points = clouds.cloud(cloud, size, axes, np.random.default_rng(size))
    return System(hbs.Kernel(name, points, length=0.4, shift=nugget, threads=1, **more))


def spline(name: str, degree: int, size: int) -> System:
    """In the coordinates of a map, in metres."""
    points = [5e5, 4.2e6] + 1e3 * clouds.cloud("even", size, 2, np.random.default_rng(size))
    kernel = hbs.Kernel(name, points, length=1e3, degree=degree, threads=1)
    return System(kernel)


def variogram(size: int) -> System:
    """Ordinary kriging as the textbooks write it: a semivariogram, and a row and a column of ones."""
    points = clouds.cloud("towns", size - 1, 2, np.random.default_rng(size))
    a = np.ones((size, size))
    a[:-1, :-1] = 1.1 - clouds.whole(hbs.Kernel("exponential", points, length=0.5, shift=0.1))
    a[-1, -1] = 0
    return System(a, {"points": points, "border": 1}, {"hermitian": True})


def mobility(size: int, side: tuple[int, ...] = (2, 2, 2), radius: float = 1e-6, viscosity: float = 1e-3) -> System:
    """Rigid spheres in water, by regularized Stokeslets. The border has their velocities and spins."""
    centres = 2.6 * np.indices(side).reshape(3, -1).T
    height, turn = surfaces.spiral(each := size // 3 // len(centres))
    arms = radius * surfaces.on_sphere(1 - 2 * height, turn)
    points, blob = np.vstack([radius * centre + arms for centre in centres]), radius**2 * np.pi / 4 / each
    gaps = points[:, None] - points
    square = (gaps**2).sum(axis=2)[:, None, :, None] + blob
    flow = np.einsum("ijk,ijl->ikjl", gaps, gaps) + (square + blob) * np.eye(3)[:, None]
    flow = (flow / (8 * np.pi * viscosity * square**1.5)).reshape(3 * len(points), -1)
    rigid = np.kron(np.eye(len(centres)), np.vstack([np.c_[np.eye(3), np.cross(np.eye(3), arm).T] for arm in arms]))
    border = rigid.shape[1]
    a = np.block([[flow, -rigid], [-rigid.T, np.zeros((border, border))]])
    units = np.r_[np.full(len(flow), 1 / flow[0, 0]), np.tile(np.repeat([1, 1 / radius], 3), len(centres))]
    return System(a, {"points": points, "per_point": 3, "border": border}, {"hermitian": True}, units)


def layer(name: str, size: int) -> System:
    example = getattr(surfaces, name)(size)
    points, indices = example.options.pop("points"), np.arange(example.operator.shape[0])
    return System(example.entries(indices, indices), {"points": points}, example.options)


def _systems() -> dict[str, Callable[[int], System]]:
    found: dict[str, Callable[[int], System]] = {}
    for name in OF_GALLERY:
        has_entries = name != "noisy_log" and getattr(gallery, name)(1024).entries is not None
        found[name] = partial(of_gallery, name, has_entries)
    for name in "log", "cauchy", "strip", "plate", "matern":
        found[f"{name}, products"] = partial(of_gallery, name, False)
    for name, cloud, nugget in [
        ("exponential", "normal", 1e-2),
        ("matern32", "towns", 1e-2),
        ("matern32", "heavy", 1e-4),
        ("matern52", "tracks", 1e-4),
        ("matern52", "towns", 1e-6),
        ("gaussian", "normal", 1e-6),
        ("matern32", "bursts", 1e-8),
        ("gaussian", "towns", 1e-8),
    ]:
        found[f"{name}, {cloud}, {nugget:.0e}"] = partial(covariance, name, cloud, nugget)
    found["matern32, in space"] = partial(covariance, "matern32", "towns", 1e-3, axes=3)
    found["ordinary kriging"] = partial(covariance, "matern32", "towns", 1e-3, degree=0)
    found |= {name: partial(spline, name, degree) for name, degree in [("linear", 0), ("thin_plate", 1), ("cubic", 1)]}
    found |= {"variogram": variogram, "mobility": mobility}
    return found | {name: partial(layer, name) for name in ("torus", "waves", "tapered", "sizes")}


SYSTEMS = _systems()
