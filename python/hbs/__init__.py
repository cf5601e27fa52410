"""Compress any fast matrix-vector product into an HBS/HSS matrix, and solve with it.

>>> H = hbs.compress(A, tol=1e-10)  # A: an array, a SciPy sparse matrix or a LinearOperator
>>> H = hbs.skeletonize(entries, points, tol=1e-8, strong=True)  # or from entries(rows, cols) alone
>>> x = H.solve(b)
"""

from . import petsc
from ._cholesky import Cholesky
from ._compress import compress, compress_sketch
from ._kernel import Kernel
from ._matrix import Factorization, Matrix, load, load_factorization
from ._native import __version__
from ._points import read_points
from ._skeletonize import skeletonize
from ._summation import Summation, summation
from ._warnings import AccuracyError, AccuracyWarning

__all__ = [
    "AccuracyError",
    "AccuracyWarning",
    "Cholesky",
    "Factorization",
    "Kernel",
    "Matrix",
    "Summation",
    "__version__",
    "compress",
    "compress_sketch",
    "load",
    "load_factorization",
    "petsc",
    "read_points",
    "skeletonize",
    "summation",
]
