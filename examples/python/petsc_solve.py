"""A single layer on a curve behind a PETSc shell, preconditioned by hbs.

mpirun -n 2 python petsc_solve.py -pc_type python -pc_python_type hbs.petsc.PC [-pc_hbs_tol 1e-8] [-ksp_view]
mpirun -n 2 python petsc_solve.py -pc_type hbs -dll_append libhbs_petsc.so
"""

import sys
from typing import Any

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

size = 1500
angles = 2 * np.pi * np.arange(size) / size
points = (0.3 + 0.05 * np.cos(5 * angles)) * np.exp(1j * angles)
x = PETSc.Vec().createMPI(size)


class Layer:
    """It stands in for an FMM."""

    rows = -np.log(np.maximum(abs(points[slice(*x.getOwnershipRange()), None] - points), 0.3 / size)) / size
    gather, whole = PETSc.Scatter.toAll(x)

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        self.gather.scatter(x, self.whole)
        y.array[:] = self.rows @ self.whole.array_r


A = PETSc.Mat().createPython((x.getSizes(), x.getSizes()), Layer())
A.setUp()
A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
b = x.duplicate()
b.setRandom()

ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setTolerances(rtol=1e-11)
ksp.setFromOptions()
ksp.solve(b, x)
PETSc.Sys.Print(f"iterations {ksp.getIterationNumber()}\nresidual {(A * x - b).norm() / b.norm():.1e}")
