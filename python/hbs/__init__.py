"""Compress any fast matrix-vector product into an HBS/HSS matrix, and solve with it.

>>> H = hbs.compress(A, tol=1e-10)  # A: an array, a SciPy sparse matrix or a LinearOperator
>>> x = H.solve(b)
"""

from ._cholesky import Cholesky
from ._compress import compress, compress_sketch
from ._matrix import Factorization, Matrix, load, load_factorization
from ._native import __version__
from ._warnings import AccuracyWarning

__all__ = [
    "AccuracyWarning",
    "Cholesky",
    "Factorization",
    "Matrix",
    "__version__",
    "compress",
    "compress_sketch",
    "load",
    "load_factorization",
]
