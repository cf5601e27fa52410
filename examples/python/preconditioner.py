"""A loose compression as the preconditioner of GMRES, for a first-kind equation.

The equation is Symm's, with the logarithmic kernel on an open arc. Its condition number grows like N.
"""

import numpy as np
from scipy.linalg import matmul_toeplitz
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.special import xlogy

import hbs

# The integrals of -log|x - y| over equal panels of [0, 1] make a Toeplitz matrix, which the FFT applies.
size = 8192
edges = (np.arange(size + 1) - 0.5) / size
column = -np.diff(xlogy(edges, abs(edges)) - edges)
A = LinearOperator(
    (size, size), matvec=lambda x: matmul_toeplitz(column, x), matmat=lambda x: matmul_toeplitz(column, x), dtype=float
)
b = np.random.default_rng(0).standard_normal(size)

H = hbs.compress(A, tol=1e-4, hermitian=True)
for name, M in [("plain", None), ("preconditioned", H.factor().inverse)]:
    steps: list[float] = []
    x, _ = gmres(A, b, M=M, rtol=1e-10, restart=500, maxiter=4, callback=steps.append, callback_type="pr_norm")
    print(f"{name}_iterations {len(steps)}\n{name}_residual {np.linalg.norm(A @ x - b) / np.linalg.norm(b):.1e}")
