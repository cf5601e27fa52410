"""Compression with the operator's entries."""

import sys
import textwrap
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import hbs as package
import oracles
import products
from harness import compress, datasets, dense, hbs, refused, run
from oracles import error, gaussian


def blocks(a):
    return lambda rows, cols: a[np.ix_(rows, cols)]


def kinds(report):
    return [warning["kind"] for warning in report["warnings"]]


def test_bie():
    report = hbs("compress --problem bie --size 131072 --tol 1e-10 --entries --check --output A.h5")
    assert report["converged"] and report["relative_error"] <= 1e-10 and not report["warnings"]
    assert report["products"] <= 144 and report["entries"] <= 50 * 131072 and "entries per unknown" in report["stdout"]


@pytest.mark.parametrize("name, size, tolerance", [row[:3] for row in products.TARGETS if row[1] == 32768])
def test_the_products_on_a_line(name, size, tolerance):
    plain, report = (products.measure(name, 8192, entries, tol=tolerance, threads=1) for entries in (False, True))
    assert report["converged"] and report["error"] <= tolerance and not report["warnings"]
    assert report["products"] <= 0.6 * plain["products"] and plain["entries"] is None
    assert report["floats_per_unknown"] <= 1.2 * plain["floats_per_unknown"]


def test_small_matrices_of_many_kinds():
    shares = products.small_runs(range(200), entries=True)
    assert len(shares) > 180 and max(shares) <= 1


@pytest.mark.parametrize("target", ["--tol 1e-9", "--rank 25", "--products 80"])
def test_the_same_bits(target):
    order = np.random.default_rng(0).permutation(700)
    a, results = oracles.kernel(700, True)[np.ix_(order, order)], []
    np.save("p.npy", order)
    for n, threads in [(1, 1), (2, 2), (3, 1), (5, 1), (13, 1)][:: 1 if "tol" in target else 2]:
        report = compress(a, f"{target} --entries --points p.npy --threads {threads}", n=n)
        results.append((datasets("A.h5"), report["entries"], report["products"]))
    assert all(result == results[0] for result in results)
    assert error(dense(), a) < 1e-9 and report["products"] <= 100


@pytest.mark.filterwarnings("ignore:the result is larger")
@pytest.mark.parametrize("size", [1, 2, 25, 49, 130])
@pytest.mark.parametrize("symmetry", ["general", "hermitian", "symmetric"])
def test_small_sizes(size, symmetry):
    a = oracles.kernel(size, True)
    a = {"general": a, "hermitian": a + a.conj().T, "symmetric": a + a.T}[symmetry]
    for target in ({"tol": 1e-10}, {"rank": 25}):
        h = package.compress(a, entries=True, **target, **({} if symmetry == "general" else {symmetry: True}))
        assert error(h.toarray(), a) < 1e-10


def test_the_sources_of_the_program(plugin):
    band = sp.random(500, 500, 0.2, rng=0, format="coo")
    near = abs(band.row - band.col) < 9
    band = sp.coo_matrix((np.tile(band.data[near], 2), (np.tile(band.row[near], 2), np.tile(band.col[near], 2))))
    sp.save_npz("S.npz", band)
    Path("sum.toml").write_text(
        f"""[operator]
        shift = "2i"
        sum = [
          {{ matrix = "S.npz", adjoint = true }},
          {{ problem = "helmholtz", size = 500, scale = 0.5, adjoint = true }},
          {{ plugin = "{plugin}", plugin-args = "size=500" }},
        ]"""
    )
    report = hbs("compress sum.toml --tol 1e-9 --entries --output A.h5", n=3)
    exact = band.toarray().T + oracles.helmholtz(500).conj().T / 2 + oracles.plugin_matrix(500) + 2j * np.eye(500)
    assert error(dense(), exact) < 1e-9 and report["entries"] > 0 and not report["warnings"]
    np.save("i.npy", np.arange(9))
    sp.save_npz("S.npz", band + 9 * sp.eye(500))
    for source in ["--problem ntd --size 200", "--matrix A.h5", "--matrix S.npz --schur i.npy"]:
        refused(f"compress {source} --tol 1e-6 --entries --output B.h5", 2, "--entries", "only products", n=2)
    hbs("sketch --problem bie --size 200 --columns 60 --output S.h5")
    refused("compress --sketch S.h5 --tol 1e-6 --entries --output B.h5", 2, "--entries", "sketch")
    line = f"compress --plugin {plugin} --tol 1e-9 --entries --output B.h5 --plugin-args size=300"
    refused(f"{line},refuse=2", 1, "entries failed with status 8 on process 2", n=5)


def faulty(fault):
    """A matrix, and entries that are not quite its own."""
    x = np.linspace(0, 1, 600)
    weights = (1 + 0.5 * x) / 600
    kernel = np.exp(-abs(x[:, None] - x)) * (1.2 + np.sin(5 * x[:, None] - 3 * x))
    a = np.eye(600) + kernel * weights
    wrong = {
        "weight": np.eye(600) + kernel,
        "transposed": a.T,
        "diagonal": a - np.eye(600) / 2,
        "slight diagonal": a + 1e-6 * np.eye(600),
        "one entry": a + 1e-5 * np.outer(x == x[300], x == x[301]),
        "single precision": a.astype(np.float32),
    }
    return a, blocks(wrong[fault])


@pytest.mark.parametrize("fault", ["weight", "transposed", "diagonal"])
@pytest.mark.parametrize("target", [{"tol": 1e-9}, {"rank": 12}, {"products": 60}])
def test_gross_disagreement(fault, target):
    a, entries = faulty(fault)
    with pytest.raises(ValueError, match="entries disagree with the products"):
        package.compress(a, entries=entries, **target)


@pytest.mark.parametrize("fault", ["slight diagonal", "one entry", "single precision"])
def test_slight_disagreement(fault):
    a, entries = faulty(fault)
    with pytest.warns(package.AccuracyWarning, match="entries.*disagree"):
        h = package.compress(a, entries=entries, tol=1e-10)
    assert h.report["converged"] and error(h.toarray(), a) <= 1e-10 and kinds(h.report) == ["entries_disagree"]
    h = package.compress(a, entries=entries, tol=1e-3)
    assert h.report["converged"] and error(h.toarray(), a) <= 1e-3 and not h.report["warnings"]


def test_the_function_and_its_failures():
    a, threads, count = oracles.kernel(5000), set(), []

    def watched(rows, cols):
        threads.add(threading.get_ident())
        count.append(len(rows) * len(cols))
        return a[np.ix_(rows, cols)]

    report = package.compress(a, entries=watched, tol=1e-8, threads=2).report
    assert threads == {threading.get_ident()} and report["entries"] == sum(count) and np.mean(count) > 50
    assert report["seconds"]["entries"] > 0
    a = a[:300, :300]
    for entries, failure, words in [
        (lambda rows, cols: 1 // 0, ZeroDivisionError, "division"),
        (lambda rows, cols: a[rows, cols], ValueError, "shape"),
        (blocks(1j * a), ValueError, "complex"),
        (blocks(a + np.diag(np.full(300, np.inf))), RuntimeError, "NaN or Inf.*diagonal"),
        (True, ValueError, "entries=f"),
    ]:
        with pytest.raises(failure, match=words):
            package.compress(aslinearoperator(a), entries=entries, tol=1e-8)
    band = sp.dia_matrix((gaussian((5, 300)), range(-2, 3)), shape=(300, 300))
    assert error(package.compress(band, entries=True, tol=1e-12).toarray(), band.toarray()) < 1e-12


def test_a_checkpoint():
    a, calls = oracles.kernel(900), []

    def product(x):
        calls.append(x.shape[1])
        if len(calls) == 4:
            raise ConnectionError
        return a @ x

    operator = LinearOperator(a.shape, None, matmat=product, rmatmat=lambda x: a.T @ x, dtype=float)
    options = {"entries": blocks(a), "tol": 1e-11, "batch": 8}
    with pytest.raises(ConnectionError):
        package.compress(operator, keep_sketch="S.h5", **options)
    h = package.compress(operator, keep_sketch="S.h5", **options)
    assert sum(calls[4:]) == h.report["products"] // 2 - 24 + 1
    assert np.array_equal(h.toarray(), package.compress(operator, **options).toarray())


def test_under_mpi():
    script = """
        import hbs, numpy as np
        from mpi4py import MPI
        from scipy.sparse.linalg import LinearOperator

        comm, x = MPI.COMM_WORLD, np.random.default_rng(0).random(500)
        a = np.exp(-abs(x[:, None] - x)) * (1 + x) + np.eye(500)
        own = np.flatnonzero(np.arange(500) ** 2 % 7 % 4 == comm.rank)[::-1]

        def times(matrix):
            def product(block):
                whole = np.zeros((500, block.shape[1]))
                whole[own] = block
                return matrix[own] @ comm.allreduce(whole)
            return product

        def entries(rows, cols):
            assert np.isin(rows, own).all()
            return a[np.ix_(rows, cols)]

        local = LinearOperator((len(own),) * 2, None, matmat=times(a), rmatmat=times(a.T), dtype=float)
        options = dict(tol=1e-11, comm=comm, distributed=True, indices=own, points=x[own])
        whole = hbs.compress(a, entries=True, tol=1e-11, points=x, comm=comm)
        for h in hbs.compress(local, entries=entries, **options), whole:
            assert h.report["products"] == 48 and np.allclose(h.toarray(), a, rtol=0, atol=1e-9)
            assert np.isclose(h.trace(), np.trace(a)) and np.allclose(h[::7, -3], a[::7, -3])
        try:
            hbs.compress(local, entries=lambda rows, cols: entries(rows, cols) * (1 // (comm.rank - 2) != 9), **options)
        except ZeroDivisionError:
            print("failed together")
    """
    assert run(sys.executable, "-c", textwrap.dedent(script), n=5).stdout.count("failed together") == 5
