"""Single layers on surfaces in space, as dense matrices, and what the strong factorization makes of them."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

import gallery
import hbs
from gallery import Array, Example

# The operator, its size, the rank, and the most GMRES steps to 1e-10 that it may take.
TARGETS = [
    ("plate", 16384, 12, 7),
    ("plate", 65536, 12, 9),
    ("plate", 262144, 12, 11),
    ("area", 65536, 24, 9),
    ("matern", 16384, 40, 7),
    ("torus", 8192, 12, 8),
    ("waves", 8192, 24, 8),
    ("cavity", 5400, 12, 13),
    ("cube", 5400, 12, 13),
    ("bodies", 5400, 12, 13),
    ("gap", 5400, 12, 13),
    ("crowded", 5400, 12, 13),
]


def single_layer(points: Array, areas: Array, wavenumber: float = 0) -> Example:
    """One point for each panel, whose own potential is that of a disc. The areas break the symmetry."""
    r = gallery.apart(cdist(points, points))
    a = (np.exp(1j * wavenumber * r) if wavenumber else 1) / r * (areas / (4 * np.pi))
    np.fill_diagonal(a, np.sqrt(areas / (4 * np.pi)) + (1j * wavenumber * areas / (4 * np.pi) if wavenumber else 0))
    return of_array(a, points)


def of_array(a: Array, points: Array, **options: Any) -> Example:
    return Example(aslinearoperator(a), {"points": points, **options}, lambda rows, cols: a[rows[:, None], cols])


def spiral(n: int) -> tuple[Array, Array]:
    """Evenly spread points of the unit square."""
    return (np.arange(n) + 0.5) / n, np.arange(n) * (np.sqrt(5) - 1) / 2 % 1


def on_sphere(height: Array, turn: Array) -> Array:
    return np.column_stack([np.sqrt(1 - height**2) * f(2 * np.pi * turn) for f in (np.cos, np.sin)] + [height])


def torus(n: int, wavenumber: float = 0) -> Example:
    around, across = (2 * np.pi * t for t in spiral(n))
    radius = 1 + 0.4 * np.cos(across)
    points = np.column_stack([radius * np.cos(around), radius * np.sin(around), 0.4 * np.sin(across)])
    return single_layer(points, 1.6 * np.pi**2 * radius / n, wavenumber)


def waves(n: int) -> Example:
    """Helmholtz's single layer on a torus that is three and a half wavelengths across."""
    return torus(n, 8)


def faces(side: int, count: int) -> Array:
    """The centres of the squares on the first faces of the unit cube."""
    grid = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    return np.vstack([np.insert(grid, face // 2, face % 2, axis=1) for face in range(count)])


def cube(n: int) -> Example:
    """Edges and corners."""
    side = round((n / 6) ** 0.5)
    return single_layer(faces(side, 6), np.full(6 * side**2, 1 / side**2))


def cavity(n: int) -> Example:
    """An open box whose wall has an outer and an inner side."""
    side = round((n / 10) ** 0.5)
    points = np.vstack([faces(side, 5), 0.05 + 0.9 * faces(side, 5)])
    return single_layer(points, np.repeat([1, 0.81], 5 * side**2) / side**2)


def bodies(n: int) -> Example:
    """Five spheres of different sizes, two of which nearly touch."""
    u, v = spiral(n // 5)
    radii, centres = np.array([1, 0.5, 0.3, 1, 0.7]), [(0, 0, 0), (1.55, 0, 0), (0, 2, 0), (5, 4, 3), (-1, -2, 1)]
    points = np.vstack([radius * on_sphere(2 * u - 1, v) + at for radius, at in zip(radii, centres, strict=True)])
    return single_layer(points, np.repeat(4 * np.pi * radii**2 / len(u), len(u)))


def gap(n: int) -> Example:
    """Two plates that are half a panel apart."""
    side = round((n / 2) ** 0.5)
    return single_layer(faces(side, 2) * [0.5 / side, 1, 1], np.full(2 * side**2, 1 / side**2))


def crowded(n: int) -> Example:
    """A sphere with a hundred times as many points near one pole as near the other."""
    u, v = spiral(n)
    height = 2 * (100**u - 1) / 99 - 1
    return single_layer(on_sphere(height, v), 4 * np.pi * np.log(100) * 100**u / (99 * n))


def sizes(n: int) -> Example:
    """Two spheres with as many panels, of radius 1 and 0.001."""
    u, v = spiral(n // 2)
    points = np.vstack([on_sphere(2 * u - 1, v), 1e-3 * on_sphere(2 * u - 1, v) + [1.1, 0, 0]])
    return single_layer(points, np.repeat([4 * np.pi, 4e-6 * np.pi], len(u)) / len(u))


def tapered(n: int) -> Example:
    """Galerkin's single layer on a sphere whose panels shrink 10,000 times towards one pole."""
    u, v = spiral(n)
    points, areas = on_sphere(2 * (1e4**u - 1) / 9999 - 1, v), 4 * np.pi * np.log(1e4) * 1e4**u / (9999 * n)
    a = np.outer(areas, areas) / (4 * np.pi * gallery.apart(cdist(points, points)))
    np.fill_diagonal(a, areas * np.sqrt(areas / (4 * np.pi)))
    return of_array(a, points, hermitian=True)


def dipoles(n: int) -> Example:
    """I/2 plus the double layer of a cube, which vanishes within each face."""
    side = round((n / 6) ** 0.5)
    points = faces(side, 6)
    normals = np.repeat([np.eye(3)[face // 2] * (2 * (face % 2) - 1) for face in range(6)], side**2, axis=0)
    along = np.sum(points * normals, axis=1) - points @ normals.T
    return of_array(
        np.eye(len(points)) / 2 + along / (4 * np.pi * side**2 * gallery.apart(cdist(points, points)) ** 3), points
    )


def stokes(n: int) -> Example:
    """The mobility of beads on an ellipsoid, after Rotne and Prager, with three unknowns at each."""
    u, v = spiral(n // 3)
    points = on_sphere(2 * u - 1, v) * [1, 1, 1.5]
    gap, r = points[:, None] - points, gallery.apart(cdist(points, points))[..., None, None]
    radius, along = 0.45 * r.min(), gap[..., None] * gap[..., None, :] / r**2
    a = ((1 + 2 * radius**2 / (3 * r**2)) * np.eye(3) + (1 - 2 * radius**2 / r**2) * along) / (8 * np.pi * r)
    a[np.arange(len(u)), np.arange(len(u))] = np.eye(3) / (6 * np.pi * radius)
    return of_array(a.transpose(0, 2, 1, 3).reshape(3 * len(u), -1), np.repeat(points, 3, axis=0), hermitian=True)


def make(name: str, size: int) -> Example:
    example: Example = (globals().get(name) or getattr(gallery, name))(size)
    return example


def measure(example: Example, **target: Any) -> dict[str, Any]:
    """The report, after a solve to 1e-10 with a random right-hand side."""
    b = np.random.default_rng(1).standard_normal(example.operator.shape[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hbs.AccuracyWarning)
        matrix = hbs.compress(example.operator, **target, **example.options)
        matrix.solve(b, operator=example.operator)
    return matrix.report
