"""Compress any fast matrix-vector product into an HBS/HSS matrix, and solve with it.

>>> H = hbs.compress(A, tol=1e-10)  # A: an array, a SciPy sparse matrix or a LinearOperator
>>> x = H.solve(b)
"""

from ._compress import compress
from ._matrix import AccuracyWarning, Factorization, Matrix, load, load_factorization
from ._native import __version__

__all__ = ["AccuracyWarning", "Factorization", "Matrix", "__version__", "compress", "load", "load_factorization"]
