"""A direct solver from FMM products: (I + S) x = b, with the Laplace single layer S on a trefoil knot.
It is built twice: from products alone, and with the entries as well.

pip install fmm3dpy mpi4py
OMP_NUM_THREADS=1 mpirun -n 3 python fmm_curve.py [N]
"""

import sys

import fmm3dpy
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

import hbs

Array = NDArray[np.float64]

# The points come in no useful order, as from a mesh generator.
size = int(sys.argv[1]) if len(sys.argv) > 1 else 1500
t = 2 * np.pi * np.random.default_rng(0).permutation(size) / size
points = np.column_stack([np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)])
velocity = [np.cos(t) + 4 * np.cos(2 * t), 4 * np.sin(2 * t) - np.sin(t), -3 * np.cos(3 * t)]
weights = np.linalg.norm(velocity, axis=0)[:, None] * 2 * np.pi / size


def potentials(charges: Array) -> Array:
    """The sums of charge / (4 pi distance) over the other points, for each column."""
    count = charges.shape[1]
    result = fmm3dpy.lfmm3d(eps=1e-12, sources=points.T, charges=charges.T.squeeze(), pg=1, nd=count)
    return np.reshape(result.pot, (count, size)).T


def times(x: Array) -> Array:
    x = x.reshape(size, -1)
    return x + potentials(weights * x)


def adjoint_times(x: Array) -> Array:
    """The kernel is symmetric, but the weights change sides."""
    x = x.reshape(size, -1)
    return np.asarray(x + weights * potentials(x))


def entries(rows: NDArray[np.int64], cols: NDArray[np.int64]) -> Array:
    same = rows[:, None] == cols
    return np.where(same, 1, weights[cols].T / (4 * np.pi * (cdist(points[rows], points[cols]) + same)))


A = LinearOperator((size, size), matvec=times, matmat=times, rmatmat=adjoint_times, dtype=float)
b = np.cos(3 * t)

for way, given in [("", None), ("_with_entries", entries)]:
    H = hbs.compress(A, tol=1e-9, points=points, entries=given, comm=MPI.COMM_WORLD)
    x = H.solve(b)
    if MPI.COMM_WORLD.rank == 0:
        print(f"products{way} {H.report['products']}\nseconds{way} {H.report['seconds']['total']:.1f}")
        print(f"residual{way} {np.linalg.norm(A @ x - b) / np.linalg.norm(b):.1e}")
        if size <= 5000:
            exact = np.linalg.solve(entries(np.arange(size), np.arange(size)), b)
            print(f"error{way} {np.linalg.norm(x - exact) / np.linalg.norm(exact):.1e}")
