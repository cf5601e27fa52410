"""A Gaussian process on many times, from an FFT product: fitted parameters, leave-one-out errors and samples.

python gaussian_process.py [TIMES]
"""

import sys

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matmul_toeplitz
from scipy.optimize import minimize
from scipy.sparse import diags
from scipy.sparse.linalg import LinearOperator

import hbs

size = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000


def covariance(length: float, derivative: bool = False) -> hbs.Matrix:
    """Matérn's, with a length in steps, or its derivative by the logarithm of that length."""
    lags = np.sqrt(3) * np.arange(size) / length
    column = (lags**2 if derivative else 1 + lags) * np.exp(-lags)

    def times(x: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray(matmul_toeplitz(column, x))

    return hbs.compress(LinearOperator((size, size), times, matmat=times, dtype=float), tol=1e-10, hermitian=True)


# The data are a sample with a length of 40 and noise, whose variance changes with time.
noise = 0.1 * (1.5 + np.sin(np.arange(size) / 500))
y = covariance(40).cholesky(shift=noise).sample(1, seed=1)[:, 0]
N = hbs.compress(diags(noise), tol=1e-10, hermitian=True)


def loss(logarithms: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
    """The negative log-likelihood a point, and its gradient by the logarithms of the length and the noise."""
    length, level = np.exp(logarithms)
    factors = covariance(length).factor(shift=level * noise)
    alpha = factors.solve(y)
    slopes = [factors.trace_solve(B) - alpha @ (B @ alpha) for B in (covariance(length, derivative=True), N)]
    value = y @ alpha + factors.slogdet()[1] + size * np.log(2 * np.pi)
    return value / (2 * size), np.array(slopes) * [1, level] / (2 * size)


fit = minimize(loss, np.log([25, 1.5]), jac=True, method="L-BFGS-B", options={"gtol": 1e-4})
length, best = np.exp(fit.x)
K = covariance(length)

# Each point's prediction from all the others needs only the diagonal of the inverse.
inverse = K.inv(shift=best * noise)
standardized = inverse @ y / np.sqrt(inverse.diagonal())

# Samples of the posterior: those of the prior, corrected by what they miss of the data.
prior = K.cholesky(shift=1e-8).sample(20, seed=2)
observed = prior + np.sqrt(best * noise)[:, None] * np.random.default_rng(3).standard_normal(prior.shape)
posterior = prior + K @ (inverse @ (y[:, None] - observed))

print(f"products {K.report['products']}\nevaluations {fit.nfev}\nlength {length:.1f}\nnoise_level {best:.3f}")
print(f"log_likelihood {-size * fit.fun:.1f}")
print(f"leave_one_out_variance {standardized.var():.3f}\nsampled_variance {posterior.var(axis=1, ddof=1).mean():.5f}")
print(f"exact_variance {np.mean(best * noise - (best * noise) ** 2 * inverse.diagonal()):.5f}")
