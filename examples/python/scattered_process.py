"""A Gaussian process on scattered points in the plane, from the table of points alone: samples and the likelihood.

python scattered_process.py [POINTS]
"""

import sys

import numpy as np

import hbs

size = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
points = np.random.default_rng(0).random((size, 2))


def covariance(length: float) -> hbs.Matrix:
    kernel = hbs.Kernel("matern32", points, length=length, shift=0.01)
    return hbs.skeletonize(kernel, tol=1e-8, strong=True)


y = covariance(0.1).cholesky().sample(1, seed=1)[:, 0]
np.save("data.npy", np.column_stack([points, y]))


def log_likelihood(length: float) -> float:
    K = covariance(length)
    return float(-(y @ K.solve(y) + K.slogdet()[1] + size * np.log(2 * np.pi)) / 2)


likelihoods = {length: log_likelihood(length) for length in (0.07, 0.1, 0.14)}
best = max(likelihoods, key=likelihoods.__getitem__)
print(f"length {best}\nlog_likelihood {likelihoods[best]:.6f}")
