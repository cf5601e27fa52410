"""Compress any fast matrix-vector product into an HBS/HSS matrix, and solve with it.

>>> x = hbs.solve(A, b, points=xyz)  # A: a Kernel, an array, a sparse matrix, a LinearOperator or entries(rows, cols)
>>> F = hbs.factor(A, points=xyz, tol=1e-6)  # for many solves, the determinant and samples
>>> H = hbs.compress(A, tol=1e-10)  # the matrix itself; or skeletonize, from entries
"""

from . import petsc
from ._answer import factor, solve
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
    "factor",
    "load",
    "load_factorization",
    "petsc",
    "read_points",
    "skeletonize",
    "solve",
    "summation",
]
