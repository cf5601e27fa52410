"""What a preconditioner meets in the life of a PETSc program. `test_petsc.py` runs this with petsc4py.

Usage: petsc_lives.py (python | libhbs_petsc.so)
"""

import ctypes
import os
import re
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import petsc4py

IS_C = sys.argv[1] != "python"
petsc4py.init(["lives", "-dll_append", sys.argv[1]] if IS_C else ["lives"])
from petsc4py import PETSc  # noqa: E402

N, WORLD, KEPT = 240, PETSc.COMM_WORLD, []


def entries(n=N, skew=0.5):
    gaps = np.subtract.outer(np.arange(n), np.arange(n))
    return 3 * np.eye(n) + 1 / (1 + abs(gaps)) + skew / (0.3 + gaps)


def fill(mat, a):
    own = range(*mat.getOwnershipRange())
    mat.setValues(own, range(a.shape[1]), a[own.start : own.stop])
    mat.assemble()
    return mat


def stored(a):
    return fill(PETSc.Mat().createAIJ(a.shape, nnz=(a.shape[1],) * 2), a)


def shell(a, *names):
    """A MATSHELL with only these operations, which petsc4py cannot make by itself."""
    inner, library, address = stored(a), ctypes.CDLL(PETSc.__file__), ctypes.c_void_p
    header = Path(petsc4py.get_config()["PETSC_DIR"], "include/petscmat.h").read_text()
    mat = PETSc.Mat().create()
    mat.setSizes(inner.getSizes())
    mat.setType("shell")
    mat.setUp()
    for name in names:
        function = library[f"Mat{name}"]
        constant = "MATOP" + re.sub("([A-Z])", r"_\1", name).upper()
        signature = ctypes.CFUNCTYPE(ctypes.c_int, *[address] * (6 if name == "GetValues" else 3))
        KEPT.append(signature(lambda _, *rest, f=function: f(address(inner.handle), *map(address, rest))))
        library.MatShellSetOperation(address(mat.handle), int(re.search(rf"{constant} *= *(\d+)", header)[1]), KEPT[-1])
    mat.assemble()
    return mat


def ours(prefix=""):
    return {f"{prefix}pc_type": "hbs" if IS_C else "python", f"{prefix}pc_python_type": "hbs.petsc.PC"}


@contextmanager
def solver(amat, pmat=None, **options):
    database, options = PETSc.Options(), ours() | {"ksp_rtol": 1e-10, "ksp_max_it": 30} | options
    for name, value in options.items():
        database[name] = value
    try:
        ksp = PETSc.KSP().create()
        ksp.setOperators(amat, pmat)
        ksp.setFromOptions()
        yield ksp
    finally:
        for name in options:
            del database[name]


def give_points(ksp, points):
    own = points[slice(*ksp.getOperators()[0].getOwnershipRange())].copy()
    if IS_C:
        ksp.getPC().setCoordinates(own)
    else:
        ksp.getPC().getPythonContext().points = own


def reason(ksp, value=1.0):
    x, b = ksp.getOperators()[0].createVecs()
    b.set(value)
    ksp.solve(b, x)
    return ksp.getConvergedReason(), x


def solves(ksp, a, most=3):
    why, x = reason(ksp)
    exact = np.linalg.solve(a, np.ones(len(a)))
    assert why > 0 and ksp.getIterationNumber() <= most, (why, ksp.getIterationNumber())
    assert np.allclose(x.array_r, exact[slice(*x.getOwnershipRange())], rtol=0, atol=1e-7 * abs(exact).max())


def test_amat_changes_and_pmat_does_not():
    with solver(amat := stored(entries()), stored(np.eye(N)), pc_use_amat=1) as ksp:
        solves(ksp, entries())
        fill(amat, other := entries(skew=-4))
        solves(ksp, other)
        ksp.getPC().setReusePreconditioner(True)
        fill(amat, entries())
        reason(ksp)
        assert ksp.getIterationNumber() > 5


@contextmanager
def fields(mat, **options):
    split = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "fieldsplit_1_ksp_type": "preonly"}
    with solver(mat, ksp_type="fgmres", **split | ours("fieldsplit_1_") | options) as ksp:
        own = np.arange(*mat.getOwnershipRange(), dtype=PETSc.IntType)
        halves = [PETSc.IS().createGeneral(own[(own >= N // 2) == half]) for half in (False, True)]
        ksp.getPC().setFieldSplitIS(*zip("01", halves, strict=True))
        mass = PETSc.Mat().createAIJ([(halves[1].getLocalSize(), N // 2)] * 2, nnz=(N // 2, N // 2))
        choices = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType
        ksp.getPC().setFieldSplitSchurPreType(choices.USER, fill(mass, np.eye(N // 2)))
        yield ksp


def test_a_schur_complement_changes():
    with fields(mat := stored(entries()), fieldsplit_0_ksp_type="preonly", fieldsplit_0_pc_type="redundant") as ksp:
        solves(ksp, entries())
        fill(mat, other := entries(skew=-4))
        solves(ksp, other)


def test_an_inner_solver_without_a_transpose():
    with fields(stored(a := entries(skew=0)), fieldsplit_0_pc_type="sor", fieldsplit_0_ksp_rtol=1e-12) as ksp:
        solves(ksp, a)


def test_an_inner_solver_that_is_rough():
    with fields(stored(a := entries(skew=0)), fieldsplit_0_pc_type="sor", fieldsplit_1_pc_hbs_tol=1e-3) as ksp:
        solves(ksp, a, most=6)


def test_bad_numbers_are_a_reason():
    for bad in np.where(np.eye(N, k=N - 5), np.nan, entries()), np.where(np.eye(N), np.inf, 0), np.zeros((N, N)):
        for uses_amat in False, True:
            mat = stored(bad)
            with solver(mat, stored(np.eye(N)) if uses_amat else None, pc_use_amat=uses_amat) as ksp:
                assert reason(ksp)[0] < 0
                fill(mat, entries())
                solves(ksp, entries())
                assert reason(ksp, np.inf)[0] < 0
                solves(ksp, entries())


def test_a_reset_forgets_the_points():
    with solver(stored(entries())) as ksp:
        give_points(ksp, np.arange(N, dtype=float)[:, None])
        solves(ksp, entries())
        ksp.reset()
        ksp.setOperators(stored(entries(300)))
        solves(ksp, entries(300))


def test_a_shell_that_is_scaled_and_shifted():
    for names in ("Mult", "MultTranspose", "GetValues"), ("Mult", "GetValues"), ("Mult", "MultTranspose"):
        for scale, shift in (1, 0.01), (-2, 20):
            (mat := shell(entries(), *names)).scale(scale)
            mat.shift(shift)
            with solver(mat) as ksp:
                solves(ksp, scale * entries() + shift * np.eye(N))


def test_a_nest_around_a_shell_without_a_transpose():
    a, half = entries(skew=0), N // 2
    if WORLD.size == 1:
        blocks = [[shell(a[:half, :half], "Mult"), stored(a[:half, half:])], [*map(stored, np.hsplit(a[half:], 2))]]
        with solver(PETSc.Mat().createNest(blocks)) as ksp:
            solves(ksp, a)


def test_entries_by_columns():
    mat = fill(PETSc.Mat().createDense((N, N)).setUp(), entries())
    mat.setOption(PETSc.Mat.Option.ROW_ORIENTED, False)
    for options in {}, {"pc_hbs_strong": 1, "pc_hbs_tol": 1e-6}:
        with solver(mat, **options) as ksp:
            give_points(ksp, np.arange(N, dtype=float)[:, None])
            solves(ksp, entries())


def test_a_process_without_rows():
    rows = N if WORLD.rank == 0 else 0
    mat = fill(PETSc.Mat().createAIJ([(rows, N)] * 2, nnz=(N, N)), entries())
    with solver(mat, pc_type="bjacobi", **ours("sub_")) as ksp:
        solves(ksp, entries())


def test_blocks_share_threads_and_hold_no_communicator():
    def held():
        """Open MPI gives a new communicator the lowest free number."""
        duplicate = PETSc.COMM_SELF.tompi4py().Dup()
        number = duplicate.py2f()
        duplicate.Free()
        return np.array([len(os.listdir("/proc/self/task")), number])

    a, before = np.kron(np.eye(30), entries(8)), held()
    with solver(stored(a), pc_type="bjacobi", pc_bjacobi_blocks=30, sub_pc_hbs_threads=3, **ours("sub_")) as ksp:
        solves(ksp, a)
        assert max(held() - before) <= 4


def test_spellings_and_messages():
    for value in "on", "off", "TRUE", "0":
        with solver(stored(a := entries(skew=0)), pc_hbs_symmetric=value, pc_hbs_balance=value) as ksp:
            solves(ksp, a)
    with solver(stored(entries()), pc_hbs_tol=1e-12, pc_hbs_max_columns=20) as ksp:
        solves(ksp, entries(), 9)


for name, test in list(globals().items()):
    if name.startswith("test_") and name in (sys.argv[2:] or [name]):
        test()
        PETSc.Sys.Print(name)
