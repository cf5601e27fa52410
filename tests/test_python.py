"""The Python package."""

import signal
import sys
import textwrap
import time

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import hbs
import oracles
from harness import dense, finish, run, start
from oracles import error, gaussian


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_the_whole_interface(form, is_complex):
    a = oracles.kernel(300, is_complex)
    h = hbs.compress(form(a), tol=1e-12, check=True)
    assert isinstance(h, LinearOperator) and h.dtype == a.dtype and h.report["relative_error"] < 1e-12
    block = gaussian((600, 4), True)
    for x in [block[::2], block[::-2, 0].real, np.arange(300), np.asfortranarray(block[:300].real)]:
        assert (
            error(h @ x, a @ x) < 1e-11 and error(h.H @ x, a.conj().T @ x) < 1e-11 and error(h.T @ x, a.T @ x) < 1e-11
        )
        assert error(h.solve(x), np.linalg.solve(a, x)) < 1e-11
    assert np.allclose(h.slogdet(), np.linalg.slogdet(a), rtol=1e-11, atol=1e-10)
    assert (
        error(h.diagonal(), np.diag(a)) < 1e-12 and error(h.entries([5, 5], [9, 0]), a[np.ix_([5, 5], [9, 0])]) < 1e-10
    )
    h.factor(shift=0.1j).save("F.h5")
    inverse = hbs.load_factorization("F.h5").inverse
    assert error(inverse.H @ x, np.linalg.solve(a.conj().T - 0.1j * np.eye(300), x)) < 1e-11
    h.save("A.h5")
    assert np.array_equal(hbs.load("A.h5") @ np.eye(300), dense())


@pytest.mark.parametrize("symmetry", ["general", "hermitian", "symmetric"])
def test_numpy_habits(symmetry):
    a, rng = oracles.kernel(300, True), np.random.default_rng(0)
    a = {"general": a, "hermitian": a + a.conj().T, "symmetric": a + a.T}[symmetry]
    h = hbs.compress(a, tol=1e-13, points=-np.arange(300), **({} if symmetry == "general" else {symmetry: True}))
    own = h.toarray()
    assert error(own, a) < 1e-13 and h.trace() == pytest.approx(np.trace(a), rel=1e-12)
    assert symmetry == "general" or np.array_equal(own, own.conj().T if symmetry == "hermitian" else own.T)
    i, j = rng.integers(-300, 300, (2, 700))
    s = np.s_
    for key in [
        (3, -1),
        5,
        s[:, 7],
        s[9:2:-3, ::50],
        (i, j),
        np.ix_(i[:9], j[:4]),
        s[i, 2:5],
        s[i[:300] > 0, 4],
        s[4:4],
        s[..., None],
    ]:
        assert np.shape(h[key]) == a[key].shape and np.allclose(h[key], a[key], rtol=0, atol=1e-11)
    assert isinstance(h[1, 2], complex)
    for key in [(300, 0), (0, 0, 0), (1.5, 0), (i, j[1:])]:
        with pytest.raises(IndexError):
            h[key]
    large = hbs.compress(sp.eye(10**6), rank=1, leaf_size=8, hermitian=True)
    assert large[-1, -1] == pytest.approx(1)
    for too_much in (large.toarray, lambda: large[:, :]):
        with pytest.raises(MemoryError, match="memory"):
            too_much()


def test_an_operator_with_only_a_matvec():
    a = oracles.kernel(200, True)
    a, shapes = a + a.T, set()
    operator = LinearOperator(a.shape, matvec=lambda x: shapes.add(x.shape) or a @ x, dtype=complex)
    assert error(hbs.compress(operator, tol=1e-10, symmetric=True) @ np.eye(200), a) < 1e-10 and shapes == {(200,)}
    with pytest.raises(ValueError, match="rmatvec"):
        hbs.compress(operator, tol=1e-10)
    with pytest.raises(ValueError, match="not Hermitian"):
        hbs.compress(operator, tol=1e-10, hermitian=True)


def test_errors_and_warnings():
    a = oracles.kernel(300)
    mine = KeyError("mine")

    def failing(x):
        raise mine

    with pytest.raises(KeyError) as caught:
        hbs.compress(LinearOperator(a.shape, matvec=failing, dtype=float), rank=5, hermitian=True)
    assert caught.value is mine
    for arguments in [{}, {"tol": 1e-3, "rank": 3}, {"rank": -1}, {"tol": 0}, {"rank": 3, "points": np.ones((3, 300))}]:
        with pytest.raises(ValueError):
            hbs.compress(a, **arguments)
    with pytest.raises(RuntimeError, match="NaN"):
        hbs.compress(a * np.nan, rank=3)
    with pytest.raises(np.linalg.LinAlgError):
        hbs.compress(0 * a, rank=3).solve(np.ones(300))
    with pytest.raises(ValueError, match="NaN"):
        hbs.compress(a, rank=20).solve(np.full(300, np.nan))
    with pytest.raises(FileNotFoundError):
        hbs.load("nowhere.h5")
    with pytest.warns(hbs.AccuracyWarning, match="not met"):
        assert not hbs.compress(a, tol=1e-12, max_columns=40).report["converged"]


def test_under_mpi():
    script = """
        import numpy as np, hbs
        from mpi4py import MPI
        from scipy.sparse.linalg import LinearOperator

        world = MPI.COMM_WORLD
        comm = world.Split(world.rank == 0)
        if world.rank > 0:
            x = np.random.default_rng(0).permutation(200)
            a = np.eye(200) + (1 + x / 200) / (1 + abs(x[:, None] - x))
            own = np.array_split(np.arange(200)[::-1], [0, 70])[comm.rank]

            def times(matrix):
                def product(block):
                    whole = np.zeros((200, block.shape[1]))
                    whole[own] = block
                    return matrix[own] @ comm.allreduce(whole)
                return product

            local = LinearOperator((len(own),) * 2, None, matmat=times(a), rmatmat=times(a.T), dtype=float)
            h = hbs.compress(local, tol=1e-11, comm=comm, distributed=True, indices=own, points=x[own])
            assert np.allclose(h.solve((a @ x)[own]), x[own], rtol=0, atol=1e-7)
            h.save("A.h5")
            assert np.allclose(hbs.load("A.h5", comm=comm) @ x, a @ x)
            assert np.allclose(hbs.load("A.h5", comm=comm, indices=own).diagonal(), np.diag(a)[own])
            assert np.allclose(hbs.compress(a, tol=1e-11, points=x, comm=comm).solve(a @ x), x, rtol=0, atol=1e-7)

            def failing(block):
                if comm.rank == 2:
                    raise ZeroDivisionError("only here")
                return block

            try:
                hbs.compress(LinearOperator((99, 99), failing, dtype=float), tol=1e-3, hermitian=True, comm=comm)
            except ZeroDivisionError as failure:
                print(failure)
        world.Barrier()
    """
    assert run(sys.executable, "-c", textwrap.dedent(script), n=4).stdout.count("only here") == 3


def test_ctrl_c_stops_the_compiled_code():
    script = """
        import hbs
        from scipy.sparse.linalg import LinearOperator

        def product(x):
            print("multiplied", flush=True)
            return x

        identity = LinearOperator((48000, 48000), None, matmat=product, dtype=float)
        hbs.compress(identity, rank=375, hermitian=True, batch=1125)
    """
    process = start(
        sys.executable, "-c", textwrap.dedent(script), preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    process.stdout.readline()
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    result = finish(process)
    assert result.returncode == -signal.SIGINT and "KeyboardInterrupt" in result.stderr
