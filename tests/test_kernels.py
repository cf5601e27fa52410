"""The built-in kernels, against their formulas."""

import copy
import pickle
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import gamma, hankel1, kv

import hbs as package
from harness import dense, finish, hbs, refused, start, through
from oracles import error, gaussian


def formula(name, points, length=None, wavenumber=None):
    r, planar = cdist(points, points), points.shape[1] == 2
    apart = np.where(r == 0, 1, r)
    if name in ("laplace", "helmholtz"):
        flat = 0.25j * hankel1(0, wavenumber * apart) if wavenumber else -np.log(apart) / (2 * np.pi)
        return (r > 0) * (flat if planar else (np.exp(1j * wavenumber * r) if wavenumber else 1) / (4 * np.pi * apart))
    if name == "gaussian":
        return np.exp(-((r / length) ** 2) / 2)
    smoothness = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}[name]
    x = np.sqrt(2 * smoothness) * apart / length
    return np.where(r == 0, 1, 2 ** (1 - smoothness) / gamma(smoothness) * x**smoothness * kv(smoothness, x))


CASES = [
    (name, axes, {"length": 0.3}) for name in ("exponential", "matern32", "matern52", "gaussian") for axes in (1, 5)
]
CASES += [("laplace", axes, {}) for axes in (2, 3)]
CASES += [("helmholtz", axes, {"wavenumber": k}) for axes in (2, 3) for k in (1e-3, 20.0, 3e3)]


@pytest.mark.parametrize(("name", "axes", "parameter"), CASES, ids=str)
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


def test_ctrl_c_stops_a_product():
    script = """
import hbs, numpy as np
kernel = hbs.Kernel("matern32", np.random.rand(500_000, 2), length=0.2, threads=1)
print(flush=True)
kernel @ np.ones(500_000)
"""
    process = start(sys.executable, "-c", script, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    process.stdout.readline()
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert finish(process).returncode == -signal.SIGINT
