"""Skeletonizations of data that fool samples: uneven clouds, and structure that the points hide."""

import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

import clouds
import hbs as package
import skeletons
from clouds import norm, whole
from harness import datasets, dense, hbs, large, run
from oracles import error, gaussian

pytestmark = pytest.mark.filterwarnings("error", "ignore:the result is (larger than|as large as) the dense")


def meets(h, a, tol):
    return h.report["converged"] and h.report["verified"] and norm(h @ np.eye(len(a)) - a) <= tol * norm(a)


def test_a_kernel_on_a_normal_cloud():
    kernel = package.Kernel("matern32", np.random.default_rng(0).standard_normal((3000, 2)), length=0.3, shift=0.01)
    h = package.skeletonize(kernel, tol=1e-8, strong=True)
    assert meets(h, whole(kernel), 1e-8) and h.report["products"] == 8


def test_irregular_times():
    times = np.cumsum(np.random.default_rng(3).pareto(1.2, (2000, 1)), axis=0)
    kernel = package.Kernel("exponential", times, length=10, shift=0.01)
    h = package.skeletonize(kernel, tol=1e-8)
    assert meets(h, whole(kernel), 1e-8) and h.report["products"] == 8


@pytest.mark.parametrize("name", clouds.CLOUDS)
def test_the_first_sweep_serves_an_uneven_cloud(name):
    points = clouds.cloud(name, 4000, 1 if name == "bursts" else 2, np.random.default_rng(1))
    for kernel, strong in ("gaussian", True), ("matern32", False):
        kernel = package.Kernel(kernel, points, length=0.15, shift=0.01)
        assert package.skeletonize(kernel, tol=1e-7, strong=strong, products=8).report["converged"]


def test_a_sparse_laplacian():
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], shape=(50, 50))
    a = sp.kronsum(line, line).tocsr()
    h = package.skeletonize(a, tol=1e-8)
    assert meets(h, a.toarray(), 1e-8) and h.report["products"] > 0


@pytest.mark.parametrize("strong", [False, True])
def test_a_seam_in_longitude(strong):
    entries, points = skeletons.hidden("seam", 3000)
    h = package.skeletonize(entries, points, tol=1e-8, hermitian=True, strong=strong)
    assert meets(h, entries(np.arange(3000), np.arange(3000)), 1e-8) and h.report["products"] == 0


def grouped(n, groups):
    rng = np.random.default_rng(0)
    t, group = rng.random((n, 1)), rng.integers(groups, size=n)
    return np.exp(-cdist(t, t) / 0.1) + 0.5 * (group[:, None] == group) + 0.1 * np.eye(n), t


def test_effects_of_groups():
    a, t = grouped(3000, 300)
    assert meets(package.skeletonize(a, t, tol=1e-8, hermitian=True), a, 1e-8)


def test_another_method_takes_over():
    """Each unknown has a few random partners, so no samples serve."""
    (a, t), rng = grouped(1500, 1), np.random.default_rng(1)
    left, right = (sp.random(1500, 40, density=0.002, random_state=rng).toarray() for _ in range(2))
    a += left @ right.T
    forward = LinearOperator(a.shape, lambda x: a @ x, dtype=float)
    options = {"tol": 1e-8, "strong": True, "leaf_size": 8}
    for source, more in (a, {}), (lambda rows, cols: a[rows[:, None], cols], {"operator": forward}):
        h = package.skeletonize(source, t, **options, **more)
        assert meets(h, a, 1e-8) and not h.report["strong"] and "from products and entries" in h.report["advice"]
        assert error(h.factor(1).solve(a[0]), np.linalg.solve(a + np.eye(1500), a[0])) < 1e-5
    np.save("A.npy", a)
    np.save("t.npy", t)
    line = "skeletonize --matrix A.npy --points t.npy --tol 1e-8 --strong --leaf-size 8"
    assert not hbs(f"{line} --output A.h5", n=3)["strong"] and error(dense(), a) < 1e-8
    assert hbs(f"{line} --output B.h5")["converged"] and datasets("A.h5") == datasets("B.h5")


@pytest.mark.parametrize(
    "name, size",
    [
        (name, size) if size == 3000 or (name, size) == ("seam", 12000) else large(name, size)
        for name in skeletons.HIDDEN
        for size in (3000, 12000, 50000)
    ],
)
def test_a_callback_makes_no_false_claim(name, size):
    report, share = skeletons.hidden_run(name, size, 1e-4 if size == 12000 else 1e-6)
    assert share <= 1 if report["converged"] else size > 3000


def test_what_reads_how_much():
    size, kernel = 16384, skeletons.plate(16384)
    options = {"points": kernel.points, "tol": 1e-2, "strong": True, "hermitian": True}
    less, usual, more = (package.skeletonize(kernel.entries, verify=on, **options).report for on in (False, None, True))
    assert [report["verified"] for report in (less, usual, more)] == [False, False, True]
    assert usual["entries"] == pytest.approx(1.5 * (less["entries"] - 16 * size), rel=0.01)
    assert more["entries"] == pytest.approx(less["entries"] + size**2, rel=0.01)
    for key in "estimated_error", "solution_error":
        assert 0.5 < usual[key] / more[key] < 2
    assert [package.skeletonize(kernel, verify=on, **options).report["products"] for on in (False, None)] == [0, 8]


@pytest.mark.parametrize("seeds", [range(40), large(range(2000))], ids=str)
def test_no_default_run_claims_what_it_misses(seeds):
    shares = [share for report, share in clouds.default_runs(seeds) if report["converged"] and report["verified"]]
    assert len(shares) >= 0.98 * len(seeds) and max(shares) <= 1


@pytest.mark.checked
@pytest.mark.parametrize("check", ["", "--no-verify"])
def test_the_same_bits_for_an_uneven_cloud(check):
    rng = np.random.default_rng(2)
    np.save("P.npy", clouds.cloud("towns", 1000, 2, rng))
    np.save("w.npy", 10 ** (3 * rng.random(1000)))
    source = "--kernel matern32 --length 0.2 --points P.npy --weights w.npy --shift 1"
    line = f"skeletonize {source} --tol 1e-5 --strong {check}"
    results = []
    for n in 1, 3, 5, 13:
        report = hbs(f"{line} --leaf-size 12 --output A.h5", n=n)
        results.append(([report[key] for key in ("entries", "solution_error", "log_det_error")], datasets("A.h5")))
    assert report["balanced"] and all(result == results[0] for result in results)


def test_a_distributed_callback_is_read_whole():
    script = """
        import numpy as np, hbs, skeletons
        from mpi4py import MPI

        comm, (entries, points) = MPI.COMM_WORLD, skeletons.hidden("groups", 900)
        own, x = np.array_split(np.random.default_rng(1).permutation(900), [0, 200])[comm.rank], np.arange(900.0)

        def own_rows(rows, cols):
            assert np.isin(rows, own).all()
            return entries(rows, cols)

        h = hbs.skeletonize(own_rows, points[own], tol=1e-8, leaf_size=8, comm=comm, distributed=True, indices=own)
        assert np.array_equal(h @ x[own], (hbs.skeletonize(entries, points, tol=1e-8, leaf_size=8) @ x)[own])
        print(h.report["verified"] and h.report["converged"])
    """
    Path("script.py").write_text(textwrap.dedent(script))
    folder = {"PYTHONPATH": str(Path(skeletons.__file__).parent)}
    assert run(sys.executable, "script.py", n=3, env=folder).stdout.count("True") == 3


def test_scales_on_one_side():
    """Equations in other units leave x alone, so its error is the plain one."""
    points, x = np.random.default_rng(0).random((1200, 2)), gaussian(1200)
    a = np.where(points[:, :1] < 0.5, 1, 1e-6) * (np.exp(-cdist(points, points) / 0.2) + np.eye(1200))
    h = package.skeletonize(a, points, tol=1e-6, strong=True)
    assert error(h.solve(a @ x), x) < 3 * h.report["solution_error"] < 1e-2
