"""A Gaussian process on many times, from an FFT product: likelihood, leave-one-out errors and samples.

python gaussian_process.py [TIMES]
"""

import sys

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matmul_toeplitz
from scipy.sparse.linalg import LinearOperator

import hbs

size = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
lags = np.sqrt(3) * np.arange(size) / 40
column = (1 + lags) * np.exp(-lags)  # Matérn's covariance, with a length of 40 steps


def times(x: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(matmul_toeplitz(column, x))


K = hbs.compress(LinearOperator((size, size), times, matmat=times, dtype=float), tol=1e-10, hermitian=True)

# The data are a sample with noise, whose variance changes with time.
noise = 0.1 * (1.5 + np.sin(np.arange(size) / 500))
y = K.cholesky(shift=noise).sample(1, seed=1)[:, 0]


def log_likelihood(level: float) -> float:
    factors = K.factor(shift=level * noise)
    return float(-(y @ factors.solve(y) + factors.slogdet()[1] + size * np.log(2 * np.pi)) / 2)


best = max(np.linspace(0.7, 1.3, 7), key=log_likelihood)

# Each point's prediction from all the others needs only the diagonal of the inverse.
inverse = K.inv(shift=best * noise)
standardized = inverse @ y / np.sqrt(inverse.diagonal())

# Samples of the posterior: those of the prior, corrected by what they miss of the data.
prior = K.cholesky(shift=1e-8).sample(20, seed=2)
observed = prior + np.sqrt(best * noise)[:, None] * np.random.default_rng(3).standard_normal(prior.shape)
posterior = prior + K @ (inverse @ (y[:, None] - observed))

print(f"products {K.report['products']}\nnoise_level {best:.1f}\nlog_likelihood {log_likelihood(best):.1f}")
print(f"leave_one_out_variance {standardized.var():.3f}\nsampled_variance {posterior.var(axis=1, ddof=1).mean():.5f}")
print(f"exact_variance {np.mean(best * noise - (best * noise) ** 2 * inverse.diagonal()):.5f}")
