"""The capacitance of a triangulated body, from FMM products and the strong factorization.

pip install fmm3dpy mpi4py
OMP_NUM_THREADS=1 mpirun -n 2 python capacitance.py [TRIANGLES]
"""

import sys

import fmm3dpy
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator
from scipy.spatial import ConvexHull

import hbs

Array = NDArray[np.float64]

# The unit sphere, whose capacitance is 4 pi. Any mesh will do: `corners` is triangles x 3 x 3.
vertices = (int(sys.argv[1]) if len(sys.argv) > 1 else 4000) // 2 + 2
height, turn = (2 * np.arange(vertices) + 1) / vertices - 1, np.pi * (1 + 5**0.5) * np.arange(vertices)
mesh = np.column_stack([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height])
corners = mesh[ConvexHull(mesh).simplices]

# Each triangle's charge sits at its centre. Its own potential there is an integral in closed form, edge by edge.
centres, size = corners.mean(axis=1), len(corners)
edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
spokes = np.linalg.norm(corners - centres[:, None], axis=2)
spans = spokes + np.roll(spokes, 1, axis=1)
own = np.sum(np.log((spans + edges) / (spans - edges)) / edges, axis=1) / (6 * np.pi)


def potentials(charges: Array) -> Array:
    charges = charges.reshape(size, -1)
    others = fmm3dpy.lfmm3d(eps=1e-9, sources=centres.T, charges=charges.T.squeeze(), pg=1, nd=charges.shape[1]).pot
    return np.asarray(np.reshape(others, (-1, size)).T + own[:, None] * charges)


A = LinearOperator((size, size), matvec=potentials, matmat=potentials, dtype=float)
H = hbs.compress(A, strong=True, rank=12, points=centres, hermitian=True, comm=MPI.COMM_WORLD)

# The charges at the potential 1, and those that a uniform field along each axis induces.
charges = H.solve(np.column_stack([np.ones(size), centres]), operator=A, rtol=1e-8)

if MPI.COMM_WORLD.rank == 0:
    for key in ("products", "inverse_error", "iterations", "true_residual"):
        print(f"{key} {H.report[key]:.3g}")
    print(f"capacitance_over_4pi {charges[:, 0].sum() / (4 * np.pi):.4f}")
    print(f"polarizability_over_4pi {np.trace(centres.T @ charges[:, 1:]) / (12 * np.pi):.4f}")
