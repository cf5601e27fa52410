"""A flanged pipe at one volt, with NGSolve's single layer: its capacitance, and its potential on a plane.

python ngsolve_part.py [MESH_SIZE]
"""

import sys

import matplotlib.pyplot as plt
import ngsolve as ng
import numpy as np
from netgen import occ
from netgen.meshing import MeshingStep
from ngsolve import bem
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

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
density, report = hbs.solve(A, areas, entries=entries, points=points, tol=1e-6, full_output=True)

# The potential on the plane y = 0.1, from a point charge at each node of a quadrature rule.
rule = ng.IntegrationRule(ng.TRIG, 5)
nodes = ng.CF((ng.x, ng.y, ng.z))(mesh.MapToAllElements(rule, ng.BND))
charges = np.outer(2 * areas * density, rule.weights).ravel()
across, up = np.meshgrid(np.linspace(-1, 1, 300), np.linspace(-0.4, 1, 210))
plane = np.c_[across.ravel(), np.full(across.size, 0.1), up.ravel()]
potential = hbs.Kernel("laplace", nodes).at(plane) @ charges

np.savez("potential.npz", plane=plane, potential=potential)
print(f"route: {report['route']}\nunknowns {space.ndof}\niterations {report['iterations']}")
print(f"true_residual {np.linalg.norm(A @ density - areas) / np.linalg.norm(areas):.2e}")
print(f"capacitance {areas @ density:.8f}")

figure, axes = plt.subplots(figsize=(6.4, 3.8), layout="constrained", subplot_kw={"aspect": 1})
levels = [*np.arange(0.3, 0.96, 0.05), 0.98, 0.997]
figure.colorbar(axes.contourf(across, up, potential.reshape(across.shape), levels, extend="both"), label="volts")
axes.set(title="potential on the plane y = 0.1", xlabel="x", ylabel="z")
figure.savefig("potential.png", dpi=80)
