"""A thin-plate surface through scattered heights, and its values on a grid.

python thin_plate.py [POINTS]
"""

import sys
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import hbs


def terrain(at: NDArray[Any]) -> NDArray[Any]:
    """Heights in metres, on a map of 10 by 10 km."""
    x, y = at.T / 1000
    return np.asarray(300 * np.sin(x + np.sin(1.3 * y)) * np.cos(0.7 * y) + 40 * np.sin(5 * x + 3 * np.cos(2 * y)))


size = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
points, grid = 10_000 * np.random.default_rng(0).random((size, 2)), 25.0 * np.indices((401, 401)).reshape(2, -1).T

# The last three unknowns are the coefficients of a plane. The weights are far more sensitive than the surface.
spline = hbs.Kernel("thin_plate", points, degree=1)
weights, report = hbs.solve(spline, np.r_[terrain(points), 0, 0, 0], tol=1e-3, full_output=True)
surface = spline.at(grid) @ weights

np.savez("surface.npz", points=points, heights=terrain(points), grid=grid, surface=surface)
print(f"route: {report['route']}\nmisfit {abs(spline.at(points) @ weights - terrain(points)).max():.1e}")
print(f"median_error {np.median(abs(surface - terrain(grid))):.1e}")

figure, axes = plt.subplots(1, 2, figsize=(8.4, 3.4), layout="constrained")
pictures = {"height, m": (surface, "terrain", "linear"), "error, m": (abs(surface - terrain(grid)), "viridis", "log")}
for own, (title, (field, colours, scale)) in zip(axes, pictures.items(), strict=True):
    figure.colorbar(own.imshow(field.reshape(401, 401).T, colours, scale, origin="lower", extent=(0, 10, 0, 10)))
    own.set(title=title, xlabel="km")
figure.savefig("surface.png", dpi=80)
