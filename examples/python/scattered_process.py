"""A Gaussian process on uneven points in the plane: a fit of its parameters, then means and variances on a grid.

python scattered_process.py [POINTS] [GRID_SIDE]
"""

import sys
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, sparse, spatial

import hbs

size, side = (int(word) for word in [*sys.argv[1:], *["100000", "200"][len(sys.argv) - 1 :]])

# Thirty towns of all sizes, and a twentieth of the points in between. The data have a length of 0.3 and noise of 0.01.
rng = np.random.default_rng(0)
town = (30 * rng.random(size) ** 3).astype(int)
points = 6 * rng.random((30, 2))[town] + 10 ** rng.uniform(-2, -0.7, (30, 1))[town] * rng.standard_normal((size, 2))
points[::20] = 6 * rng.random((len(points[::20]), 2))
y = hbs.factor(hbs.Kernel("matern32", points, length=0.3, shift=0.01), tol=1e-2).sample(1, seed=1)[:, 0]


def correlation(at: NDArray[Any], logarithms: NDArray[Any]) -> hbs.Kernel:
    """The covariance over its variance. The data fix the noise's share times length³ far better than either."""
    length, product = np.exp(logarithms)
    return hbs.Kernel("matern32", at, length=length, shift=product / length**3)


def loss(logarithms: NDArray[Any], step: int) -> float:
    """The negative log-likelihood of every so-manyth point, at the best variance."""
    F, data = hbs.factor(correlation(points[::step], logarithms), tol=0.05), y[::step]
    return float(len(data) * (1 + np.log(2 * np.pi * (data @ F.solve(data)) / len(data))) + F.slogdet()[1]) / 2


# A few of the points bring the search close.
best = np.log([1.0, 0.1])
for step, radius in (size // 2000 | 1, 1.0), (9, 0.1), (1, 0.05):
    options = {"initial_tr_radius": radius, "final_tr_radius": radius / 10, "maxfev": 10 if step == 1 else 100}
    fit = optimize.minimize(loss, best, args=(step,), method="COBYQA", options=options)  # type: ignore[call-overload]
    best = fit.x

K, grid = correlation(points, best), 6 * np.indices((side, side)).reshape(2, -1).T / (side - 1)
F, at_grid, joint = hbs.factor(K, tol=1e-3), K.at(grid), correlation(np.r_[points, grid], best)
weights = F.solve(y, operator=K)
variance, means = y @ weights / size, at_grid @ weights

# An exact variance takes a solve. Most follow from the nearest points, and samples show what those leave out.
nearest = np.asarray(spatial.KDTree(points).query(grid, 128)[1])
local, left = np.empty(nearest.shape), np.empty(len(grid))
for i, own in enumerate(nearest):
    cross = joint.entries(own, [size + i])[:, 0]
    local[i] = linalg.cho_solve(linalg.cho_factor(K.entries(own, own)), cross)
    left[i] = 1 - cross @ local[i]
predictor = sparse.csr_array((local.ravel(), nearest.ravel(), 128 * np.arange(len(grid) + 1)), shape=at_grid.shape)
samples = F.sample(200, seed=2)
missed = np.mean((at_grid @ F.solve(samples) - predictor @ samples) ** 2, axis=1)
left, hard, whiten = left - missed, np.flatnonzero(missed > 0.02 * left), F.cholesky().inverse
for some in np.array_split(hard, len(hard) // 200 + 1):
    left[some] = 1 - np.sum((whiten @ joint.entries(np.arange(size), size + some)) ** 2, axis=0)

length, noise = np.exp(best[0]), variance * np.exp(best[1] - 3 * best[0])
np.savez("process.npz", points=points, y=y, grid=grid, means=means, variances=variance * left)
print(f"length {length:.12g}\nvariance {variance:.12g}\nnoise {noise:.12g}\nlog_likelihood {-fit.fun:.3f}")
print(f"evaluations {fit.nfev}\nexact_variances {len(hard)}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained", subplot_kw={"aspect": 1})
axes[0].scatter(*points.T, c=y, s=0.3, linewidths=0)
axes[0].set(title=f"{size:,} observations", xlim=(0, 6), ylim=(0, 6))
for own, title, field in (axes[1], "mean", means), (axes[2], "standard deviation", np.sqrt(variance * left)):
    figure.colorbar(own.imshow(field.reshape(side, side).T, origin="lower", extent=(0, 6, 0, 6)))
    own.set_title(title)
figure.savefig("process.png", dpi=80)
