"""Fast products, against exact rows from the kernels' formulas."""

import itertools
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hbs as package
from clouds import cloud
from harness import hbs, large, refused, run, through
from oracles import error, gaussian, radial_formula
from sums import KERNELS, SHAPES, TARGETS, placed, random_run, sphere


def check(name, shape, where, tolerance, size, axes=2):
    """The product must meet its tolerance, and must not be the plain sum."""
    rng, (radial, parameters) = np.random.default_rng(0), KERNELS[name]
    sources, targets = placed(shape, where, size, axes, rng)
    # Sums of tiny entries must be accurate too, as long as they are numbers.
    parameters = parameters | ({"length": 9.0} if where == "far" and "length" in parameters else {})
    kernels = [package.Kernel(radial, sources, tol=tol, threads=1, **parameters) for tol in (tolerance, 0)]
    fast, targets = (kernels[0], sources) if targets is None else (kernels[0].at(targets), targets)
    x, rows = gaussian((len(sources), 2)), rng.choice(len(targets), 100)
    y, exact = (fast @ x)[rows], radial_formula(radial, sources, targets=targets[rows], **parameters) @ x
    plain = kernels[1].at(targets[rows]) @ x
    assert error(plain, exact) < 1e-13 and error(y, exact) < tolerance and not np.array_equal(y, plain)
    z, cols = gaussian(len(targets), True), rng.choice(len(sources), 100)
    exact = radial_formula(radial, targets, targets=sources[cols], **parameters).conj() @ z
    adjoint = fast.H @ z
    assert np.sqrt(np.mean(abs(adjoint[cols] - exact) ** 2)) < tolerance * np.sqrt(np.mean(abs(adjoint) ** 2))


@pytest.mark.parametrize(
    ("name", "shape", "tolerance"), list(zip(KERNELS, itertools.cycle(SHAPES), itertools.cycle([1e-12, 1e-4, 1e-8])))
)
def test_each_kernel(name, shape, tolerance):
    check(name, shape, "same", tolerance, 20_000)


@pytest.mark.parametrize(
    ("name", "shape", "where", "tolerance", "size", "axes"),
    [
        ("laplace", "towns", "same", 1e-12, 20_000, 2),
        ("laplace", "even", "same", 1e-4, 30_000, 3),
        ("helmholtz", "sphere", "inside", 1e-4, 25_000, 3),
        ("gaussian", "towns", "hole", 1e-8, 30_000, 2),
        ("wendland", "tracks", "inside", 1e-10, 30_000, 2),
        ("thin_plate", "normal", "far", 1e-12, 30_000, 2),
        ("exponential", "bursts", "same", 1e-12, 20_000, 1),
        *(large(name, "even", where, 1e-6, 200_000, 3) for name in ("laplace", "matern32") for where in TARGETS),
    ],
)
def test_other_targets_and_dimensions(name, shape, where, tolerance, size, axes):
    check(name, shape, where, tolerance, size, axes)


@pytest.mark.parametrize("seeds", [range(2), large(range(2, 300))], ids=str)
def test_all_rows_of_seeded_runs(seeds):
    for found in (random_run(seed, 20_000) for seed in seeds):
        assert max(found.errors) < 1, found


def test_clouds_that_are_hardly_any():
    size, x = 20_000, gaussian((20_000, 20))
    line, few = np.linspace(0, 1, size)[:, None] * [1, 2, 3], gaussian((4, 2))
    for points in np.zeros((size, 2)), few[np.arange(size) % 4], line, 1e-9 * line + 1, 1e90 * line:
        length = np.ptp(points) / 10 or 1
        exact = radial_formula("matern32", points - points[0], length, targets=points[::400] - points[0]) @ x
        assert error((package.Kernel("matern32", points, length=length, threads=1) @ x)[::400], exact) < 1e-12
    one = package.Kernel("laplace", [[1, 2, 3]], shift=2)
    assert one @ [3] == 6 and np.allclose(one.at([[1, 2, 3], [1, 2, 4]]) @ [4 * np.pi], [0, 1], rtol=1e-15, atol=0)
    for nowhere in np.empty((0, 3)), []:
        none = one.at(nowhere)
        assert (none @ np.ones((1, 2))).shape == (0, 2) and none.H @ np.empty(0) == 0
    assert (one @ np.empty((1, 0))).shape == (1, 0)
    with pytest.raises(ValueError, match="points 0 and 4 are the same"):
        package.Kernel("laplace", few[np.arange(6) % 4]) @ np.ones(6)
    for targets, cause in ([[1, 2]], "2 coordinates, and the sources 3"), ([[1, 2, np.nan]], "NaN"):
        with pytest.raises(ValueError, match=cause):
            one.at(targets)


def test_columns_have_the_bits_of_single_vectors():
    kernel, x = package.Kernel("laplace", gaussian((15_000, 2)), tol=1e-6), gaussian((15_000, 19))
    before = kernel @ x[:, 17]
    assert error((kernel @ x)[:, 17], before) < 1e-14 and np.array_equal(kernel @ x[:, 17], before)


def double_layer(targets, sources):
    def entries(rows, cols):
        gap = targets[rows, None] - sources[cols]
        r = np.linalg.norm(gap, axis=2)
        return np.exp(2j * r) * (gap * sources[cols]).sum(axis=2) / np.where(r > 0, r, np.inf) ** 3

    return entries


def stokeslet(targets, sources):
    def entries(rows, cols):
        r = cdist(targets[rows], sources[cols]) + 1e-3
        along = [
            (targets[rows, rows % 2][:, None] - sources[cols][:, rows % 2].T) / r,
            (targets[rows][:, cols % 2] - sources[cols, cols % 2]) / r,
        ]
        return along[0] * along[1] - (rows[:, None] % 2 == cols % 2) * np.log(r - 1e-3 + (r == 1e-3))

    return entries


@pytest.mark.parametrize("kind", [double_layer, stokeslet])
def test_a_callback(kind):
    rng, read = np.random.default_rng(0), []
    if kind is double_layer:
        sources, targets = sphere(9000, rng), np.c_[4 * rng.random((8000, 2)) - 2, np.full(8000, 1.01)]
    else:
        sources = targets = np.repeat(rng.random((5000, 2)), 2, axis=0)
    entries, x, rows = kind(targets, sources), gaussian((len(sources), 2)), np.arange(0, len(targets), 37)
    fast = package.summation(lambda i, j: read.append(len(i) * len(j)) or entries(i, j), targets, sources, tol=1e-5)
    exact, calls, z = entries(rows, np.arange(len(sources))), len(read), gaussian(len(targets))
    assert fast.shape == (len(targets), len(sources)) and fast.dtype == exact.dtype
    assert error((fast @ x)[rows], exact @ x) < 1e-5 and len(read) == calls and sum(read) < np.prod(fast.shape) / 2
    assert error((fast.H @ z)[:200], entries(np.arange(len(targets)), np.arange(200)).conj().T @ z) < 1e-5


def test_callbacks_without_structure_or_with_faults():
    points, a = gaussian((3000, 1)), gaussian((3000, 3000))
    for size, tol in (3000, 1e-3), (50, 0), (0, 1e-6):
        whole = package.summation(lambda i, j: a[i[:, None], j], points[:size], points, tol=tol)
        assert np.allclose(whole @ a[0], a[:size] @ a[0]) and np.allclose(whole.H @ a[0, :size], a[0, :size] @ a[:size])
    for entries, failure, cause in [
        (lambda i, j: np.where(i[:, None] == j + 7, np.nan, 1), RuntimeError, "NaN"),
        (lambda i, j: np.ones((len(j), len(i))), ValueError, "shape"),
        (lambda i, j: {}["mine"] if len(j) > 2 else np.ones((2, 2)), KeyError, "mine"),
        (a, TypeError, "must be a function"),
    ]:
        with pytest.raises(failure, match=cause):
            package.summation(entries, points[:300], points[:500])
    with pytest.raises(ValueError, match="2 coordinates, and the sources 1"):
        package.summation(lambda i, j: a[i[:, None], j], np.eye(2), points)


@pytest.mark.checked
@pytest.mark.parametrize("n", [3, large(5), 13])
def test_the_same_bits_on_any_processes_and_threads(n):
    rng = np.random.default_rng(0)
    np.save("P.npy", points := cloud("towns", 16_000, 2, rng))
    np.save("T.npy", targets := 6 * rng.random((15_000, 2)))
    kernel, x = "--kernel matern32 --length 0.3 --points P.npy --product-tol 1e-4", gaussian((16_000, 2))
    for more, at in ("", points), ("--targets T.npy", targets), ("--targets T.npy --product-tol 0", targets):
        launches = [("--threads 1", 1), ("--threads 1", n), *([("--threads 3", 1)] if n == 3 else [])]
        first, *others = (through("apply", x, f"{kernel} {more} {threads}", file="", n=n) for threads, n in launches)
        assert all(np.array_equal(first, other) for other in others)
        exact = radial_formula("matern32", points, 0.3, targets=at[::100]) @ x
        assert (0 if "tol" in more else 1e-10) < error(first[::100], exact) < (1e-14 if "tol" in more else 1e-4)


def test_python_under_mpi():
    script = """
        import numpy as np, hbs
        from mpi4py import MPI
        from scipy.spatial.distance import cdist

        comm, rng = MPI.COMM_WORLD, np.random.default_rng(0)
        points, targets, x = rng.random((9000, 2)), rng.random((8000, 2)), rng.random(9000)
        own, mine = (np.array_split(np.arange(size), [0, 10, 2000, 2001])[comm.rank] for size in (9000, 8000))
        spread, options = {"comm": comm, "distributed": True, "threads": 1}, {"length": [0.2, 0.4], "tol": 1e-4}
        alone, whole = (hbs.Kernel(lambda r: 1 / (1 + r), points, comm=c, threads=1, **options) for c in (None, comm))
        kernel = hbs.Kernel(lambda r: 1 / (1 + r), points[own], **spread, **options)
        assert np.array_equal(whole @ x, y := alone @ x) and np.array_equal((kernel + 0 * kernel).H @ x[own], y[own])
        assert np.array_equal(kernel.at(targets[mine]) @ x[own], (whole.at(targets) @ x)[mine])

        def entries(rows, cols):
            return np.log(cdist(targets[rows], points[cols]))

        fast = hbs.summation(entries, targets[mine], points[own], tol=1e-4, **spread)
        first = None if comm.rank else hbs.summation(entries, targets, points, tol=1e-4)
        serial = comm.bcast(None if comm.rank else [first @ x, first.H @ x[:8000]])
        assert np.array_equal(fast @ x[own], serial[0][mine]) and np.array_equal(fast.H @ x[mine], serial[1][own])

        def failing(rows, cols):
            return int("x") if comm.rank == 3 and len(rows) > 2 else entries(rows, cols)

        for fails in (
            lambda: hbs.summation(failing, targets, points, comm=comm),
            lambda: kernel.at(targets[mine, : 1 if comm.rank == 3 else 2]),
            lambda: hbs.Kernel("gaussian", points, length=-1 if comm.rank == 1 else 1, comm=comm),
        ):
            try:
                fails()
            except ValueError:
                print("refused", flush=True)
    """
    assert run(sys.executable, "-c", textwrap.dedent(script), n=5).stdout.count("refused") == 15


def test_the_program_at_targets():
    points, targets, q = gaussian((40, 2)), gaussian((47, 2))[40:], gaussian(40, True)
    np.savetxt("P.csv", points, delimiter=",", header="lon,lat", comments="")
    np.savetxt("T.csv", np.c_[targets[:, ::-1], targets], delimiter=",", header="lat,lon,depth,time", comments="")
    kernel = "--kernel thin_plate --scale -2 --shift 5 --points P.csv"
    exact = -2 * radial_formula("thin_plate", points, targets=targets)
    assert error(through("apply", q, f"{kernel} --targets T.csv", file="", n=3), exact @ q) < 1e-14
    found = through("apply", q[:7], f"{kernel} --targets T.csv --target-columns 2,3 --adjoint", file="")
    assert error(found, exact.T @ q[:7]) < 1e-14
    np.save("q.npy", q)
    np.save("none.npy", np.empty((0, 2)))
    Path("none.csv").write_text("lon,lat\n")
    for none in "none.npy", "none.csv":
        assert through("apply", q, f"{kernel} --targets {none}", file="", n=2).shape == (0,)
    np.save("wide.npy", gaussian((9, 5)))
    Path("stray.csv").write_text("Not Found\n")
    for line, causes in {
        f"{kernel} --targets stray.csv": ["stray.csv"],
        f"{kernel} --targets T.csv --target-columns 0,1,2": ["3 coordinates, and the sources 2"],
        f"{kernel} --targets wide.npy": ["wide.npy", "--target-columns"],
        f"{kernel} --targets T.csv --adjoint": ["40 rows"],
        f"{kernel} --targets T.csv --output T.csv": ["overwrite an input"],
        "--problem bie --size 40 --targets T.csv": ["needs a kernel"],
        "": ["a stored matrix and the vectors"],
    }.items():
        refused(f"apply q.npy --output u.npy {line}", 2, *causes)


def test_a_large_skeletonization_is_verified_and_iterates():
    points, b = cloud("normal", 25_000, 2, np.random.default_rng(0)), gaussian(25_000)
    kernel, plain = (package.Kernel("matern32", points, length=0.5, shift=0.01, tol=tol) for tol in (1e-5, 0))
    h = package.skeletonize(kernel, tol=1e-7, strong=True)
    assert (h.report["verified"], h.report["converged"], h.report["products"]) == (True, True, 8)
    # The kernel's own tolerance is too loose for this residual, so the iteration takes sharper products.
    x = h.solve(b, operator=kernel, rtol=1e-10)
    assert h.report["converged"] and error(plain @ x, b) < 1e-10
    np.save("P.npy", points)
    for target in "--rank 12", "--tol 1e-3":
        line = f"skeletonize --kernel matern32 --length 0.5 --shift 1 --points P.npy --strong {target} --output A.h5"
        assert hbs(line, n=2)["verified"]
