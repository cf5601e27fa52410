"""The built-in kernels, against their formulas."""

import contextlib
import copy
import pickle
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

import hbs as package
from harness import TOP, dense, finish, hbs, refused, start, through
from oracles import error, gaussian
from oracles import radial_formula as formula
from sums import wendland

CASES = [
    (name, axes, {"length": 0.3}) for name in ("exponential", "matern32", "matern52", "gaussian") for axes in (1, 5)
]
CASES += [("matern", 2, {"length": 0.3, "nu": nu}) for nu in (0.05, 0.8, 1, 2.5, 3.3, 12)]
CASES += [(name, 3, parameter) for name in ("linear", "thin_plate", "cubic") for parameter in ({}, {"length": 0.7})]
CASES += [(name, 3, {"length": [0.1, 3, 0.4]}) for name in ("matern32", wendland)]
CASES += [("laplace", axes, {}) for axes in (2, 3)]
CASES += [("helmholtz", axes, {"wavenumber": k}) for axes in (2, 3) for k in (1e-3, 20.0, 3e3)]


@pytest.mark.parametrize(("name", "axes", "parameter"), CASES, ids=lambda value: getattr(value, "__name__", str(value)))
def test_entries_and_products(name, axes, parameter):
    rng = np.random.default_rng(0)
    points, weights, shift = rng.random((601, axes)) ** 3, rng.random(601) + 1, rng.random(601)
    kernel = package.Kernel(name, points, weights=weights, shift=shift, **parameter)
    exact, rows = formula(name, points, **parameter) * weights + np.diag(shift), rng.integers(601, size=77)
    # A phase is as uncertain as the distance that it comes from.
    close = 1e-13 * max(1, parameter.get("wavenumber", 1) / 20)
    assert kernel.dtype == exact.dtype
    assert np.allclose(kernel.entries(rows, np.arange(601)), exact[rows], rtol=close, atol=1e-15)
    x = gaussian((601, 2), True)
    assert error(kernel @ x, exact @ x) < close and error(kernel.H @ x[:, 0], exact.conj().T @ x[:, 0]) < close
    assert np.array_equal(pickle.loads(pickle.dumps(kernel)).entries([3], [4]), kernel.entries([3], [4]))


def test_matern_where_bessels_function_overflows():
    r = np.linspace(0, 5, 200)
    for nu in 1e3, 1e7, np.inf:
        found = package.Kernel("matern", r, length=1, nu=nu).entries([0], range(200))[0]
        # The first terms of its expansion in 1 / nu.
        assert np.allclose(found, np.exp(-(r**2) / 2) * (1 + (r**4 / 8 - r**2 / 2) / nu), rtol=0, atol=1e-15 + nu**-2)


@pytest.mark.parametrize(("name", "theirs"), [("linear",) * 2, ("thin_plate", "thin_plate_spline"), ("cubic",) * 2])
def test_splines_are_scipys(name, theirs):
    points, values, grid = gaussian((60, 2)), np.arange(60.0), gaussian((70, 2))[60:]
    kernel, powers = package.Kernel(name, points, shift=0.1), np.c_[np.ones(60), points]
    system = np.block([[kernel @ np.eye(60), powers], [powers.T, np.zeros((3, 3))]])
    x = np.linalg.solve(system, np.r_[values, 0, 0, 0])
    expected = RBFInterpolator(points, values, kernel=theirs, smoothing=0.1, degree=1)(grid)
    assert error(kernel.at(grid) @ x[:60] + np.c_[np.ones(10), grid] @ x[60:], expected) < 1e-10


KNOTS = np.linspace(0, 2, 300)
FUNCTIONS = {
    "a kink within a piece": lambda r: wendland(r / 0.37),
    "a jump": lambda r: 1.0 * (r < 0.3),
    "many kinks": lambda r: np.interp(r, KNOTS, np.cos(3 * KNOTS)),
    "a root": lambda r: np.exp(-(r**0.2)),
    "waves": lambda r: np.cos(300 * r),
    "a variogram": lambda r: 1 - np.exp(-r),
    "singular": lambda r: r**-3,
    "complex": lambda r: np.exp((3j - 1) * r) / r,
    "tiny": lambda r: 1e-200 * np.hypot(1, r),
    "constant": lambda r: 2,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_function(name):
    points, function, calls = np.random.default_rng(4).random((400, 2)) ** 5, FUNCTIONS[name], []
    kernel = package.Kernel(lambda r: calls.append(r) or function(r), 4096 * points, length=4096)
    with np.errstate(all="ignore"):
        exact = np.broadcast_to(function(cdist(points, points)), (400, 400))
    exact, before = np.where(np.isfinite(exact), exact, 0), len(calls)
    close = {"rtol": 2e-13, "atol": 2e-13 * np.median(abs(exact).max(axis=0)) * (name not in ("singular", "complex"))}
    # A phase is as uncertain as the distance that it comes from.
    close["atol"] *= 300 / 20 if name == "waves" else 1
    assert kernel.dtype == np.result_type(exact, float)
    assert np.allclose(kernel.entries(range(400), range(400)), exact, **close)
    assert np.allclose(kernel @ np.eye(400), exact, **close) and len(calls) == before
    assert np.allclose(
        kernel.at([[6 * 4096, 0]]) @ np.eye(400), function(cdist([[6, 0]], points)), rtol=1e-12, atol=1e-12
    )


@pytest.mark.parametrize("compare", [np.less, np.less_equal])
def test_a_jump_exactly_at_distances_of_a_grid(compare):
    grid = np.argwhere(np.ones((9, 9)))
    assert np.array_equal(package.Kernel(lambda r: compare(r, 5), grid) @ np.eye(81), compare(cdist(grid, grid), 5))


def test_a_function_that_cancels_at_short_distances():
    points = np.random.default_rng(4).random((300, 2))
    kernel, r = (
        package.Kernel(lambda r: np.where(r > 0, (1 - np.exp(-r)) / r, 1), points),
        cdist(points, points) + 1e-99,
    )
    assert np.allclose(kernel @ np.eye(300), -np.expm1(-r) / r, rtol=1e-12, atol=0)


def test_bad_functions():
    points, rng = np.random.default_rng(5).random((50, 2)), np.random.default_rng(0)
    for function, cause in [
        (lambda r: np.sqrt(0.5 - r), "NaN or infinite near"),
        (lambda r: np.sin(r) / r, "NaN at 0"),
        (lambda r: rng.random(r.shape), "cannot be tabulated"),
        (lambda r: np.exp(-r.astype(np.float32)), "double precision"),
        (lambda r: r[:, None], "a number for each distance"),
        (lambda r: np.emath.sqrt(0.5 - r), "complex at other distances"),
    ]:
        with pytest.raises(ValueError, match=cause):
            package.Kernel(function, points)
    with pytest.raises(KeyError, match="mine"):
        package.Kernel(lambda r: {}["mine"] if r.max() > 0 else r, points)
    with pytest.raises(ValueError, match="NaN or infinite near"):
        package.Kernel(lambda r: np.sqrt(4 - r), points).at([[9, 9]])
    # So short a distance need not occur, and is only refused if it does.
    for near in [], [points[0] + 1e-9]:
        kernel = package.Kernel(lambda r: np.where((r > 0) & (r < 1e-6), np.nan, 1), [*points, *near])
        with pytest.raises(ValueError, match="NaN or infinite at the distance") if near else contextlib.nullcontext():
            assert np.allclose(kernel @ np.ones(len(kernel.points)), 50)


def test_multiples_and_sums_are_kernels():
    rng = np.random.default_rng(6)
    points, weights, x = 5e6 + rng.random((700, 2)), 1 + rng.random(700), gaussian(700)
    parts = [("gaussian", {"length": 1.0}), ("exponential", {"length": 0.1}), (wendland, {"length": [0.2, 0.5]})]
    (a, b, c), (ka, kb, kc) = (
        [formula(name, points - 5e6, **more) for name, more in parts],
        [package.Kernel(name, points, shift=0.01, **more) for name, more in parts],
    )
    weighted, unit = package.Kernel("laplace", points, weights=weights, scale=-2), 0.01 * np.eye(700)
    for kernel, exact in [
        (np.float64(2.5) * ka + kb / 2, 2.5 * a + b / 2 + 3 * unit),
        (ka * 1j - kc + kb, 1j * a - c + b + 1j * unit),
        (kc + weighted + kc, 2 * (c + unit) - 2 * formula("laplace", points) * weights),
    ]:
        assert isinstance(kernel, package.Kernel) and kernel.dtype == exact.dtype
        assert error(kernel.entries(range(700), range(700)), exact) < 1e-14
        assert error(kernel @ x, exact @ x) < 1e-14 and error(kernel.H @ x, exact.conj().T @ x) < 1e-14
        assert error(package.skeletonize(kernel, tol=1e-9) @ np.eye(700), exact) < 1e-9
    assert package.skeletonize(ka + kc, tol=1e-4).report["hermitian"]
    elsewhere = ka + package.Kernel("gaussian", 2 * points, length=2)
    assert not isinstance(elsewhere, package.Kernel) and error(elsewhere @ x, (2 * a + unit) @ x) < 1e-14


def test_a_sum_from_a_config():
    points, x = np.random.default_rng(7).random((600, 2)), gaussian(600)
    np.save("P.npy", points)
    Path("K.toml").write_text(
        'points = "P.npy"\nproduct-tol = 1e-10\n[operator]\nscale = 2\nshift = 0.5\n'
        'sum = [{kernel = "matern", nu = 0.8, length = [0.1, 0.3], scale = 3}, {kernel = "cubic", shift = 1}]\n'
    )
    plain = 6 * formula("matern", points, [0.1, 0.3], nu=0.8) + 2 * formula("cubic", points)
    assert hbs("skeletonize K.toml --tol 1e-9 --output A.h5", n=3)["hermitian"]
    assert error(dense(), plain + 2.5 * np.eye(600)) < 1e-9
    assert error(through("apply", x, "--operator K.toml", file=""), plain @ x + 2.5 * x) < 1e-13
    assert error(through("apply", x, "--operator K.toml --targets P.npy", file=""), plain @ x) < 1e-13


def test_points_are_ordered_in_the_metric_of_the_lengths():
    points = np.random.default_rng(8).random((3000, 2))
    np.save("P.npy", points * [1, 1e3])
    plain = package.skeletonize(package.Kernel("matern32", points, length=0.2), tol=1e-6).report["floats_per_unknown"]
    kernel = package.Kernel("matern32", points * [1, 1e3], length=[0.2, 200])
    stored = hbs("skeletonize --kernel matern32 --length 0.2,200 --points P.npy --tol 1e-6 --output A.h5")
    for report in stored, package.skeletonize(kernel, tol=1e-6).report, package.compress(kernel, tol=1e-6).report:
        assert report["floats_per_unknown"] < 1.5 * plain


def test_a_released_pickle():
    kernel, points = pickle.loads((TOP / "tests/data/kernel.pickle").read_bytes()), np.arange(10.0).reshape(5, 2) ** 2
    assert error(kernel @ np.eye(5), formula("matern32", points, 30) * np.arange(5) + 0.01 * np.eye(5)) < 1e-15


def test_correlations_far_apart():
    points = np.array([0, 30, 700, 1e6, 1e200])
    for name in ("exponential", "matern52", "gaussian"):
        found = package.Kernel(name, points, length=1).entries([0], range(5))[0]
        assert np.allclose(found[:3], formula(name, points[:3, None], 1)[0], rtol=1e-12, atol=1e-300)
        assert not found[3:].any()


@pytest.mark.parametrize("n", [1, 3])
def test_a_table_of_points_is_enough(n):
    points = np.random.default_rng(1).random((900, 2))
    np.savetxt("P.csv", np.c_[np.arange(900), points], delimiter=",", header="id,x,y", comments="")
    kernel, exact = (
        "--kernel matern32 --length 0.1 --points P.csv",
        formula("matern32", points, 0.1) + np.eye(900) / 100,
    )
    report = hbs(f"skeletonize {kernel} --shift 0.01 --tol 1e-8 --strong --output A.h5", n=n)
    assert (report["verified"], report["products"], report["hermitian"]) == (True, 8, True)
    assert "not verified" not in report["stdout"] and report["stdout"].count("the points are") == 1
    assert error(dense(), exact) < 1e-8
    assert hbs("factor A.h5", n=n)["log_abs_det"] == pytest.approx(np.linalg.slogdet(exact)[1], abs=1e-3)
    assert "not verified" in hbs(f"skeletonize {kernel} --tol 1e-3 --no-verify --output B.h5", n=n)["stdout"]
    # Another shift reads the entries again.
    refused("factor A.h5 --shift 1", 2, "reading them again")
    b = gaussian(900)
    assert error(through("solve", b, f"{kernel} --shift 1", n=n), np.linalg.solve(exact + 0.99 * np.eye(900), b)) < 1e-8


def test_weights_and_a_diagonal_from_a_config():
    rng = np.random.default_rng(2)
    points, weights, diagonal = rng.random((500, 3)), rng.random(500) / 100, 1 + 1j * rng.random(500)
    for name, array in ("P", points), ("w", weights), ("d", diagonal):
        np.save(f"{name}.npy", array)
    Path("K.toml").write_text(
        'kernel = "helmholtz"\nwavenumber = 5\nweights = "w.npy"\nadd-diagonal = "d.npy"\nshift = 2\npoints = "P.npy"\n'
        'tol = 1e-9\nverify = true\noutput = "A.h5"\n'
    )
    exact = formula("helmholtz", points, wavenumber=5) * weights + np.diag(diagonal + 2)
    assert hbs("skeletonize K.toml --strong", n=5)["verified"] and error(dense(), exact) < 1e-9
    assert not hbs("skeletonize K.toml --no-verify")["verified"] and error(dense(), exact) < 1e-9
    assert "--verify is not used" in hbs("compress K.toml", n=2)["stderr"] and error(dense(), exact) < 1e-9


def test_bad_kernels():
    np.save("P.npy", np.r_[np.random.default_rng(3).random((99, 2)), [[0.5, 0.5]] * 2])
    np.save("line.npy", np.arange(9.0))
    Path("M.off").write_text("OFF\n4 2 0\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n3 0 1 2\n3 0 1 3\n")
    for line, causes in {
        "bessel --points P.npy": ["bessel", "matern32"],
        "gaussian --points P.npy": ["needs its --length"],
        "gaussian --length -1 --points P.npy": ["positive"],
        "gaussian --length 1,0 --points P.npy": ["positive"],
        "gaussian --length 1,2,3 --points P.npy": ["3 numbers", "2 coordinates"],
        "matern --length 1 --points P.npy": ["needs its --nu"],
        "matern --length 1 --nu 0 --points P.npy": ["--nu is 0"],
        "cubic --product-tol -1 --points P.npy": ["tolerance is -1"],
        "laplace --length 1 --points P.npy": ["takes no --length"],
        "helmholtz --points P.npy": ["--wavenumber"],
        "laplace": ["--points"],
        "laplace --points line.npy": ["two or three"],
        "laplace --points P.npy": ["points 99 and 100 are the same"],
        "laplace --points P.npy --weights line.npy": ["9 rows"],
        "laplace --points M.off": ["4 vertices and 2 faces", "--points-at"],
    }.items():
        refused(f"skeletonize --tol 1e-3 --output A.h5 --kernel {line}", 2, *causes, n=2 if "99" in causes[0] else 1)
    assert hbs("skeletonize --tol 1e-3 --output A.h5 --kernel laplace --points M.off --points-at faces")["size"] == 2
    with pytest.raises(ValueError, match="needs its length"):
        package.Kernel("matern32", np.eye(3))
    for wavenumber in np.complex128(1 + 1j), [1, 2]:
        with pytest.raises(TypeError, match="wavenumber is .* one real number"):
            package.Kernel("helmholtz", np.eye(3), wavenumber=wavenumber)
    with pytest.raises(ValueError, match="has no points"):
        package.Kernel("cubic", []).at([1])
    with pytest.raises(ValueError, match="weights has shape"):
        package.Kernel("laplace", np.eye(3), weights=[1, 2])


def test_a_kernel_is_a_scipy_operator():
    kernel, x = package.Kernel("matern32", np.linspace(0, 1, 50), length=0.2, weights=np.arange(50)), gaussian((4, 50))
    a = kernel.entries(np.arange(50), np.arange(50))
    for twin in copy.copy(kernel), copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel)):
        assert error(twin @ x[0], a @ x[0]) < 1e-14 and error(twin.H @ x.T, a.T @ x.T) < 1e-14
    if hasattr(kernel, "_xp"):
        blocks = gaussian((2, 50, 3))
        assert error(kernel.matvec(x), x @ a.T) < 1e-14 and np.allclose(kernel @ blocks, a @ blocks, rtol=1e-12)


@pytest.mark.parametrize("tol", [0, 1e-8])
def test_ctrl_c_stops_a_product(tol):
    script = f"""
import hbs, numpy as np
kernel = hbs.Kernel("matern32", np.random.rand(500_000, 3), length=0.2, tol={tol}, threads=1)
print(flush=True)
kernel @ np.ones(500_000)
"""
    process = start(sys.executable, "-c", script, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    process.stdout.readline()
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert finish(process).returncode == -signal.SIGINT
