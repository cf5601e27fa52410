"""`solve` and `factor`, which choose their method, and systems with a border."""

import pickle
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import RBFInterpolator
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

import answer_runs
import clouds
import hbs as package
import oracles
import systems
from harness import datasets, hbs, large, refused, run, through
from oracles import error

QUICK = ["cauchy", "strip, products", "graded", "matern52, towns, 1e-06", "thin_plate", "variogram", "mobility"]


@pytest.mark.parametrize(
    "name, size", [*((name, 1600) for name in QUICK), *(large(name, 4096) for name in systems.SYSTEMS)]
)
def test_the_gallery(name, size):
    system = systems.SYSTEMS[name](size)
    for tolerance in answer_runs.TOLERANCES:
        for answer in answer_runs.answers(system, tolerance):
            assert answer.solution <= 1 and answer.log_det <= 1, (tolerance, answer)


def plane(size, axes=2):
    return np.random.default_rng(size).random((size, axes))


def solved(a, b, **options):
    x, report = package.solve(a, b, full_output=True, threads=1, **options)
    return x, report["route"]


def test_what_is_chosen():
    points, b = plane(5000), oracles.gaussian(5000)
    kernel = package.Kernel("exponential", points, length=0.2, shift=0.1)
    a = clouds.whole(kernel)
    exact, small = np.linalg.solve(a, b), a[:500, :500]
    for source, given, words in [
        (kernel, {}, "symmetric strong factorization from entries on a surface"),
        (aslinearoperator(a), {"points": points, "entries": lambda i, j: a[np.ix_(i, j)]}, "from entries on a"),
        (aslinearoperator(a), {"points": points}, "symmetric strong factorization from products"),
        (a, {}, "dense Cholesky"),
    ]:
        x, route = solved(source, b, **given)
        assert words in route and error(x, exact) < 1e-8, route
    assert solved(small, b[:500])[1] == "dense Cholesky from entries"
    assert solved(small - 2 * np.eye(500), b[:500])[1] == "dense LU from entries"
    assert solved(aslinearoperator(a + 1e4 * np.eye(5000)), b)[1].startswith("no factorization")
    with pytest.raises(package.AccuracyError, match="Use solve"):
        package.factor(aslinearoperator(a), points=points)


def test_a_symmetry_that_fails_in_one_place_is_not_taken():
    a, b = oracles.covariance(np.arange(3000)[:, None] / 3000) + np.eye(3000), oracles.gaussian(3000)
    a[2000, 700] += 1e-3
    assert error(package.factor(a, tol=1e-9).solve(b), np.linalg.solve(a, b)) < 1e-9


def test_vectors_of_all_kinds():
    a = oracles.kernel(700)
    for b in oracles.gaussian((700, 40), True), np.zeros(700), np.zeros((700, 0)), [1] * 700:
        x = package.solve(sparse.csr_array(a), b)
        assert x.shape == np.shape(b) and np.allclose(a @ x, b, rtol=0, atol=1e-9)
    assert package.solve([[2, 0], [0, 4]], [1, 1]) == pytest.approx([0.5, 0.25], rel=1e-15)


def test_a_definite_matrix_comes_out_definite():
    kernel = package.Kernel("gaussian", plane(6000), length=0.2, shift=1e-8)
    factors = package.factor(kernel, tol=0.1)
    a, samples = clouds.whole(kernel), factors.sample(20, seed=1)
    assert "strong" in factors.report["route"]
    assert np.mean(samples * np.linalg.solve(a, samples)) == pytest.approx(1, abs=0.02)
    steps = []
    cg(a, samples[:, 0], M=package.factor(kernel, preconditioner=True).inverse, rtol=1e-8, callback=steps.append)
    assert len(steps) <= 10


def test_what_cannot_be_reached():
    a, b = oracles.covariance(np.arange(1500)[:, None] / 1500) + np.eye(1500), oracles.gaussian(1500)
    noise = np.random.default_rng(0).standard_normal
    noisy = LinearOperator(a.shape, lambda x: a @ x * (1 + 1e-5 * noise(x.shape)), dtype=float)
    with pytest.raises(package.AccuracyError):
        package.solve(noisy, b, tol=1e-10)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        package.solve(np.ones((50, 50)), b[:50])
    hilbert = 1 / (1 + np.add.outer(np.arange(9), np.arange(9)))
    with pytest.warns(package.AccuracyWarning, match="rounding"):
        x, report = package.solve(hilbert, hilbert.sum(axis=1), tol=1e-12, full_output=True)
    assert 0.4 * error(x, np.ones(9)) <= report["solution_error"] < 1e-2


@pytest.mark.parametrize(
    "options, cause",
    [({"tol": 2}, "between 0 and 1"), ({"border": 30}, "leaves nothing"), ({"points": np.ones((7, 2))}, "7")],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        package.solve(np.eye(30), np.ones(30), **options)


@pytest.mark.parametrize("name, degree", [("linear", 0), ("thin_plate", 1), ("cubic", 2)])
def test_splines_are_those_of_scipy(name, degree):
    points, targets = plane(3000), plane(50)
    values, spline = np.sin(5 * points[:, 0]) * points[:, 1], package.Kernel(name, points, degree=degree)
    b = np.r_[values, np.zeros(spline.shape[0] - 3000)]
    theirs = RBFInterpolator(points, values, kernel=name.replace("plate", "plate_spline"), degree=degree)
    at = pickle.loads(pickle.dumps(spline)).at(targets)
    assert len(b) == 3000 + [1, 3, 6][degree]
    assert abs(at @ package.solve(spline, b, tol=1e-2) - theirs(targets)).max() < 1e-6
    x, y = oracles.gaussian(len(b)), oracles.gaussian(50)
    assert y @ (at @ x) == pytest.approx((at.H @ y) @ x) and error(spline @ x, clouds.whole(spline) @ x) < 1e-12


def test_polynomials_that_depend_on_each_other():
    line = np.outer(plane(3000, 1), [1, 2])
    with pytest.raises(np.linalg.LinAlgError, match="lie in a line"):
        package.solve(package.Kernel("thin_plate", line, degree=1), np.ones(3003))


def bordered(inner, border, is_mirrored=True):
    columns, rows = (oracles.gaussian((len(inner), border), np.iscomplexobj(inner), seed) for seed in (1, 2))
    return np.block([[inner, columns], [(columns if is_mirrored else rows).T, np.zeros((border, border))]])


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_a_border_in_the_calls_below(is_complex, is_mirrored):
    inner = oracles.kernel(600, is_complex)
    a, b = bordered(inner + inner.T, 5, is_mirrored), oracles.gaussian((605, 2), is_complex)
    options = {"tol": 1e-11, "border": 5, "symmetric": is_mirrored}
    for matrix in [
        package.compress(aslinearoperator(a), **options),
        package.skeletonize(a, **options),
        package.skeletonize(a, plane(600, 1).cumsum(axis=0), strong=True, **options),
    ]:
        for own in matrix, pickle.loads(pickle.dumps(matrix)):
            assert error(own @ b, a @ b) < 1e-10 and error(own.H @ b, a.conj().T @ b) < 1e-10
            assert error(own.solve(b), np.linalg.solve(a, b)) < 1e-8
            assert error(own.factor().inverse.H @ b, np.linalg.solve(a.conj().T, b)) < 1e-8
            assert own.slogdet() == pytest.approx(tuple(np.linalg.slogdet(a)), abs=1e-7)


@pytest.mark.parametrize("pieces", [1, 3])
def test_a_matrix_that_only_its_border_makes_regular(pieces):
    """Neumann's problem on some separate rods, each with the mean 0."""
    steps = sparse.diags([-1.0, 1.0], [0, 1], shape=(999, 1000))
    means = sparse.block_diag([np.ones((1000, 1))] * pieces)
    a = sparse.bmat([[sparse.block_diag([steps.T @ steps] * pieces), means], [means.T, None]]).tocsr()
    b = oracles.gaussian(a.shape[0])
    exact = np.linalg.solve(a.toarray(), b)
    assert error(package.solve(a, b, border=pieces, tol=1e-6), exact) < 1e-6
    assert error(package.factor(a, border=pieces).solve(b), exact) < 1e-6


def test_a_sparse_border_is_read_once():
    system = systems.mobility(3000, (4, 4, 2))
    inner, border = system.size - system.given["border"], system.given["border"]
    plain, whole = (
        package.skeletonize(a, tol=1e-3, strong=True, hermitian=True, **system.given | {"border": own}).report
        for a, own in [(system.source[:inner, :inner], 0), (system.source, border)]
    )
    assert whole["hermitian"] and whole["entries"] - plain["entries"] < 1.5 * inner * border


@pytest.mark.parametrize(
    "source",
    [
        "--kernel matern32 --length 0.1 --shift 0.01 --points P.csv",
        "--kernel thin_plate --degree 1 --points Q.csv",
        "--matrix A.npy --border 4",
        "--problem bie --size 4500",
    ],
)
def test_the_program_has_the_same_bits_on_any_processes(source):
    size = 304 if "matrix" in source else 4500
    np.savetxt("P.csv", plane(size), delimiter=",")
    np.savetxt("Q.csv", plane(size)[3:], delimiter=",")
    np.save("A.npy", bordered(oracles.kernel(300), 4, False))
    np.save("x.npy", exact := oracles.gaussian((size, 2)))
    hbs(f"apply {source.replace('--border 4', '')} x.npy --output b.npy")
    found = []
    for n in 1, 3, 5 if "thin" in source else 13:
        report = hbs(f"solve {source} b.npy --tol 1e-5 --output y.npy", n=n)
        assert report["route"] in report["stdout"] and report["solution_error"] <= 1e-5
        hbs(f"factor {source} --tol 1e-4 --output F.h5", n=n)
        found.append((np.load("y.npy").tobytes(), datasets("F.h5")))
    assert all(own == found[0] for own in found) and error(np.load("y.npy"), exact) < 1e-5
    assert error(through("solve", np.load("b.npy"), file="F.h5", n=2), exact) < 1e-4


@pytest.mark.checked
def test_the_program_says_what_fails():
    np.save("b.npy", np.ones(40))
    np.save("A.npy", np.ones((40, 40)))
    refused("solve --matrix A.npy b.npy --output x.npy", 1, "singular", n=3)
    refused("solve --problem bie --size 41 b.npy --output x.npy", 2, "40", "41")
    refused("factor --problem bie --size 40 --border 40", 2, "--border")
    refused("factor --problem bie --size 40 --degree 1", 2, "degree", "kernel")


def test_own_rows_under_mpi():
    script = """if True:
        import numpy as np, hbs
        from mpi4py import MPI

        comm, rng = MPI.COMM_WORLD, np.random.default_rng(0)
        points, x = rng.random((4000, 2)), rng.standard_normal(4002)
        a = np.zeros((4002, 4002))
        a[:4000, :4000] = hbs.Kernel("exponential", points, length=0.3, shift=0.1).entries(range(4000), range(4000))
        a[:4000, 4000:], a[4000:, :4000] = points, points.T**2
        own = np.array_split(rng.permutation(4002), [0, 1500])[comm.rank]
        given = {"points": points[own[own < 4000]], "border": 2, "comm": comm, "distributed": True, "indices": own}
        found = hbs.solve(lambda rows, cols: a[np.ix_(rows, cols)], (a @ x)[own], tol=1e-6, **given)
        assert comm.allreduce(np.sum((found - x[own]) ** 2)) < 1e-12 * (x @ x)
        assert np.allclose(hbs.factor(a, points=points, border=2, comm=comm).solve(a @ x), x, atol=1e-5)
    """
    run(sys.executable, "-m", "mpi4py", "-c", script, n=3)
