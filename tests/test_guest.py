"""The Python package leaves its host alone: forks, copies, the end of MPI, and SciPy's own ways."""

import copy
import pickle
import sys
import textwrap

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import hbs
import oracles
from harness import run
from oracles import error, gaussian


def python(script, **launch):
    return run(sys.executable, "-c", textwrap.dedent(script), **launch).stdout


def test_a_forked_worker():
    python("""
        import multiprocessing, numpy as np, scipy.sparse as sp, hbs

        a = sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(20000, 20000))
        matrices = [hbs.compress(a, tol=1e-8, threads=2)]
        x = np.random.default_rng(0).random((20000, 16))

        def work(_):
            h = matrices.pop()
            return h @ x, h.solve(x), hbs.compress(h, tol=1e-4, threads=2)

        with multiprocessing.get_context("fork").Pool(1) as pool:
            theirs = pool.apply_async(work, [0]).get(200)
        ours = work(0)
        assert all(map(np.array_equal, (*ours[:2], ours[2] @ x), (*theirs[:2], theirs[2] @ x)))
    """)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_copies(duplicate):
    order, x = np.random.default_rng(0).permutation(300), gaussian(300)
    a = oracles.kernel(300)[np.ix_(order, order)]
    for options in [{}, {"distributed": True, "indices": order[::-1]}]:
        h = hbs.compress(a, tol=1e-9, points=order, **options)
        solution, factors = h.solve(x), h.factor(2j)
        twin, others = duplicate(h), duplicate(factors)
        assert isinstance(twin, hbs.Matrix) and twin.report == h.report and twin.report is not h.report
        assert np.array_equal(twin @ x, h @ x) and np.array_equal(twin.solve(x), solution)
        assert np.array_equal(others.solve(x), factors.solve(x)) and others.slogdet() == factors.slogdet()
        assert np.array_equal(duplicate(factors.inverse) @ x, factors.solve(x))


@pytest.mark.parametrize("n", [1, 3])
def test_after_the_communicator_and_mpi_have_gone(n):
    script = """
        import copy, os, pickle, numpy as np, pytest, hbs
        from mpi4py import MPI

        comm, a, b = MPI.COMM_WORLD.Dup(), np.eye(200) + 1, np.ones(200)
        h = hbs.compress(a, tol=1e-10, comm=comm)
        factors, size = h.factor(), comm.size
        comm.Free()
        assert np.allclose(copy.deepcopy(h).solve(a @ b), b)
        if size > 1:
            pytest.raises(pickle.PicklingError, pickle.dumps, h).match("save")
            if (child := os.fork()) == 0:
                try:
                    h @ b
                except ValueError as refusal:
                    os._exit(7 * ("forked" in str(refusal)))
                os._exit(0)
            assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
        h.save("A.h5")
        MPI.Finalize()
        for call in (
            lambda: h.solve(b), lambda: factors.solve(b), lambda: h @ b, h.factor, h.diagonal, factors.condition,
            lambda: h.entries([0], [0]), lambda: h.truncate(1e-3), lambda: h.save("B.h5"),
            lambda: hbs.compress(a, tol=1e-3, comm=MPI.COMM_WORLD), lambda: hbs.load("A.h5", comm=MPI.COMM_WORLD),
        ):
            pytest.raises(ValueError, call).match("finalized")
        assert np.allclose(hbs.load("A.h5") @ b, a @ b)
        print("done")
    """
    assert python(script, n=n).count("done") == n


@pytest.mark.parametrize("level, threads, kinds", [("single", 1, ["one_thread"]), ("funneled", 2, [])])
def test_the_thread_level(level, threads, kinds):
    output = python(f"""
        import mpi4py
        mpi4py.rc.thread_level = "{level}"
        import numpy as np, hbs
        from mpi4py import MPI

        report = hbs.compress(np.eye(200), tol=1e-3, threads=2, comm=MPI.COMM_WORLD).report
        print(report["threads"], [warning["kind"] for warning in report["warnings"]])
    """)
    assert output == f"{threads} {kinds}\n"


def test_batches_as_scipy_passes_them():
    """From version 1.18 on, SciPy hands a batch on to these methods as it is."""
    a = oracles.kernel(40, True)
    h = hbs.compress(a, tol=1e-13)
    for operator, matrix in [(h, a), (h.factor().inverse, np.linalg.inv(a))]:
        for shape in [(40, 40), (1, 40), (3, 40), (2, 40, 40), (0, 40)]:
            x = gaussian(shape)
            assert np.allclose(operator._matvec(x), x @ matrix.T) and np.allclose(
                operator._rmatvec(x), x @ matrix.conj()
            )
        for shape in [(40, 40), (40, 40, 3), (40, 1, 40, 1)]:
            x = gaussian(shape)
            assert np.allclose(operator._matmat(x), matrix @ x)
        assert np.allclose(operator.matvec(a[:, :1]), matrix @ a[:, :1])


def test_operators_in_every_form():
    a, weights, identity = oracles.kernel(300), np.linspace(1, 2, 300), aslinearoperator(np.eye(300))

    class Forward(LinearOperator):
        def _matvec(self, x):
            assert x.ndim == 1
            return a @ x

    class WithAdjoint(Forward):
        def _adjoint(self):
            return LinearOperator(a.shape, a.T.dot, dtype=float)

    class Blocks(LinearOperator):
        def _matmat(self, x):
            return a @ x

    flat = LinearOperator(a.shape, lambda x: a @ (weights * x), lambda x: weights * (a.T @ x), dtype=float)
    b = a * weights
    for operator, matrix in [
        (flat + identity, b + np.eye(300)),
        (2 * flat.T @ flat**2 - identity.H, 2 * b.T @ b @ b - np.eye(300)),
        (flat.H, b.T),
        (WithAdjoint(float, a.shape), a),
        (WithAdjoint(float, a.shape).T + flat, a.T + b),
    ]:
        assert error(hbs.compress(operator, tol=1e-9) @ np.eye(300), matrix) < 1e-9
    for lacking in (Forward(float, a.shape), Blocks(float, a.shape), LinearOperator(a.shape, a.dot)):
        for operator in (lacking, lacking + identity, identity @ (2 * lacking), lacking.H, lacking.T):
            with pytest.raises(ValueError, match="no rmatvec"):
                hbs.compress(operator, tol=1e-9)


def test_unusual_operands():
    a = oracles.kernel(200)
    h = hbs.compress(a, tol=1e-11)
    assert error(h.solve(sp.eye(200, 3)), np.linalg.inv(a)[:, :3]) < 1e-9
    with pytest.raises(ValueError, match="one number"):
        h.factor(shift=np.ones(199))


def test_the_program_in_the_package():
    line = "compress --problem bie --size 2000 --tol 1e-8 --output A.h5"
    assert "3 processes" in run(sys.executable, "-m", "hbs", *line.split(), n=3).stdout
    assert "nowhere.h5" in run(sys.executable, "-m", "hbs", "info", "nowhere.h5", status=2).stderr
