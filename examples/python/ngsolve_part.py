"""The capacitance of a flanged pipe, with NGSolve's single layer: its entries precondition its FMM.

python ngsolve_part.py [MESH_SIZE]
"""

import sys
import time
from typing import Any

import ngsolve as ng
import numpy as np
from netgen import occ
from netgen.meshing import MeshingStep
from ngsolve import bem
from numpy.typing import NDArray
from scipy.sparse import diags
from scipy.sparse.linalg import LinearOperator, aslinearoperator, gmres

import hbs

part = occ.Cylinder((0, 0, 0), occ.Z, r=0.5, h=0.08) + occ.Cylinder((0, 0, 0), occ.Z, r=0.25, h=0.6)
part -= occ.Cylinder((0, 0, -1), occ.Z, r=0.19, h=3)
for x, y in (0.38, 0), (-0.38, 0), (0, 0.38), (0, -0.38):
    part -= occ.Box((x - 0.04, y - 0.04, -1), (x + 0.04, y + 0.04, 1))
width = float(sys.argv[1]) if len(sys.argv) > 1 else 0.04
mesh = ng.Mesh(occ.OCCGeometry(part).GenerateMesh(maxh=width, perfstepsend=MeshingStep.MESHSURFACE))

space = ng.SurfaceL2(mesh, order=0, dual_mapping=False)
u, v = space.TnT()
# The default rule has its points on the edges, where those of two triangles differ by rounding. The FMM adds 1/r for
# such a pair and its near field takes that off again, which leaves products with a noise of up to 3e-2.
ds = ng.ds(bonus_intorder=1)
layer = bem.LaplaceSL(u * ds) * v * ds
areas = ng.LinearForm(v * ng.ds).Assemble().vec.FV().NumPy().copy()
source, target = layer.mat.CreateRowVector(), layer.mat.CreateColVector()


def times(vector: NDArray[np.float64]) -> NDArray[np.float64]:
    source.FV().NumPy()[:] = vector.ravel()
    layer.mat.Mult(source, target)
    return np.array(target.FV().NumPy())


def entries(rows: NDArray[np.int64], cols: NDArray[np.int64]) -> NDArray[np.float64]:
    return np.array(layer.CalcSubMatrix(rows.astype("i4"), cols.astype("i4")))


A = LinearOperator((space.ndof,) * 2, times, dtype=float)
points = np.array(bem.GetDofClusteringData(space)[0])


def solved(preconditioner: Any) -> tuple[NDArray[np.float64], int]:
    """The charge density, and the steps of GMRES to a residual of 1e-8."""
    steps: list[float] = []
    y, _ = gmres(
        A @ preconditioner, areas, rtol=1e-8, restart=300, maxiter=1, callback=steps.append, callback_type="pr_norm"
    )
    return preconditioner @ y, len(steps)


# Two digits make a good preconditioner, and the iteration is its check.
start = time.perf_counter()
H = hbs.skeletonize(entries, points, tol=1e-2, strong=True, hermitian=True)
density, steps = solved(H.factor().inverse)
ours = time.perf_counter() - start

diagonal = np.array([entries(index, index)[0, 0] for index in np.arange(space.ndof)[:, None]])
start = time.perf_counter()
plain_density, plain_steps = solved(aslinearoperator(diags(1 / diagonal)))
theirs = time.perf_counter() - start

print(f"unknowns {space.ndof}\niterations {steps}\njacobi_iterations {plain_steps}\nshare_of_time {ours / theirs:.2f}")
print(f"true_residual {np.linalg.norm(A @ density - areas) / np.linalg.norm(areas):.2e}")
print(f"capacitance {areas @ density:.8f}\njacobi_capacitance {areas @ plain_density:.8f}")
