"""A tolerance that is reported as met is met, without waste, and one that is not says why."""

import re

import numpy as np
import pytest
from scipy.linalg import toeplitz

import hbs as package
import oracles
from harness import HBS, compress, dense, finish, hbs, large, refused, start, write_h5
from oracles import error, gaussian

N = 1000


def example(name):
    """A matrix and its points, if it needs them."""
    rng, i = np.random.default_rng(0), np.arange(N)
    t = 2 * np.pi * rng.random(N)
    shapes = {"line": t[:, None], "curve": np.c_[np.cos(t), np.sin(2 * t), np.sin(t)], "plane": rng.random((N, 2))}
    if name in shapes:
        return oracles.covariance(shapes[name]), shapes[name]
    if name == "gaussian":
        return np.exp(-(np.subtract.outer(t, t) ** 2) * 4) + 1e-2 * np.eye(N), t[:, None]
    if name == "cauchy":
        return 1 / np.subtract.outer(i, i + 0.5), None
    if name == "toeplitz":
        return toeplitz(1 / (1 + i), np.exp(0.3j * i) / (1 + i) ** 2), None
    if name == "one block":
        a = oracles.kernel(N)
        a[100:180, 700:780] += gaussian((80, 80)) / 20
        return a, None
    return getattr(oracles, name)(N), None


EXAMPLES = [
    "bie",
    "ntd",
    "frontal",
    "helmholtz",
    "gaussian",
    "cauchy",
    "toeplitz",
    "line",
    "curve",
    "plane",
    "one block",
]


def outcomes(name, seeds):
    """For each tolerance and seed: its digits, the error as a share of it, and the storage over the SVDs'."""
    a, points = example(name)
    order = np.arange(N) if points is None else oracles.bisection_order(points)
    storage, norm, found = oracles.svd_storage(a[np.ix_(order, order)], 24), oracles.norm(a), []
    for digits in range(3, 13):
        for seed in seeds:
            allowed = 10.0**-digits * norm
            h = package.compress(a, tol=10.0**-digits, points=points, seed=10 * seed + digits, threads=1)
            assert h.report["converged"], h.report["advice"]
            floats = h.report["floats_per_unknown"]
            found.append((digits, oracles.norm(h @ np.eye(N) - a) / allowed, floats / storage(allowed / 10)))
    return found


@pytest.mark.parametrize("seeds", [[0], large([1, 2])])
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_error_and_the_storage(name, seeds):
    for digits, share, storage in outcomes(name, seeds):
        assert share <= 1 and storage <= 1.3, digits


@pytest.mark.parametrize("tolerance", [1e-3, large(1e-10), large(1e-12)])
def test_a_large_matrix(tolerance):
    report = hbs(f"compress --problem bie --size 131072 --tol {tolerance} --check --output A.h5")
    assert report["converged"] and report["relative_error"] <= tolerance
    assert tolerance < 1e-10 or report["products"] <= 304


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("target", ["--tol 1e-10", "--rank 30"])
def test_hermitian(is_complex, target):
    a = oracles.kernel(500, is_complex)
    a = a + a.conj().T
    general, report = compress(a, target), compress(a, f"{target} --hermitian", n=3)
    assert (
        report["products"] == report["columns"] and report["floats_per_unknown"] < 0.85 * general["floats_per_unknown"]
    )
    np.save("all.npy", np.arange(500))
    hbs("extract A.h5 --rows all.npy --cols all.npy --output e.npy", n=2)
    entries = np.load("e.npy")
    assert np.array_equal(entries, entries.conj().T) and error(entries, a) < 1e-10 and error(dense(), a) < 1e-10


@pytest.mark.parametrize("target", ["--tol 1e-10", "--rank 40"])
def test_complex_symmetric(target):
    t = np.linspace(0, 2 * np.pi, 700, endpoint=False)
    distance = abs(np.subtract.outer(np.exp(1j * t), np.exp(1j * t)))
    a = np.exp(2j * distance) / (distance + 0.3) + np.diag(5 + t)
    general, report = compress(a, target), compress(a, f"{target} --symmetric --keep-sketch S.h5", n=3)
    assert report["symmetric"] and not report["hermitian"] and not general["symmetric"]
    assert report["products"] <= 0.55 * general["products"]
    assert report["floats_per_unknown"] < 0.85 * general["floats_per_unknown"]
    h, b = package.load("A.h5"), gaussian(700, True)
    entries = h.entries(np.arange(700), np.arange(700))
    assert np.array_equal(entries, entries.T) and error(entries, a) < 1e-10 and error(h.H @ b, a.conj().T @ b) < 1e-9
    assert error(h.solve(a @ b), b) < 1e-7 and error(h.diagonal(), np.diag(a)) < 1e-8
    assert error(h.truncate(1e-4) @ np.eye(700), a) < 1e-4
    assert hbs("compress --sketch S.h5 --tol 1e-7 --output A.h5", n=2)["symmetric"] and error(dense(), a) < 1e-7
    np.save("A.npy", a * np.exp(1j * t))
    refused(f"compress --matrix A.npy {target} --symmetric --output B.h5", 2, "not symmetric")


def test_real_symmetric_is_hermitian():
    a = oracles.kernel(300)
    report = compress(a + a.T, "--tol 1e-8 --symmetric")
    assert report["hermitian"] and report["symmetric"] and report["products"] < 1.3 * report["columns"]


def test_no_rank_structure():
    report = compress(gaussian((1500, 1500)), "--tol 1e-6", status=3, n=2)
    assert report["shortfall"] == "no_structure" and not report["converged"] and report["columns"] < 750
    assert report["stderr"].count("no rank structure") == 1 and np.isfinite(dense()).all()


@pytest.mark.checked
def test_the_limit_on_columns():
    a = oracles.bie(1000)
    report = compress(a, "--tol 1e-12 --max-columns 100", status=3)
    assert (report["shortfall"], report["columns"]) == ("columns", 100) and "--max-columns" in report["stderr"]
    assert 1e-12 < error(dense(), a) < 2 * report["estimated_error"] < 1e-4


def test_an_operator_that_is_only_accurate_to_nine_digits():
    a = oracles.bie(1500)
    report = compress(a + 1e-11 * gaussian((1500, 1500)), "--tol 1e-13", status=3)
    assert report["shortfall"] == "noise" and report["columns"] < 300
    assert all(words in report["stderr"] for words in ("noise", "structure of high rank", "--max-columns"))
    assert error(dense(), a) < 1e-7 and report["floats_per_unknown"] < 150


def test_products_with_noise_of_their_own(plugin):
    report = hbs(
        f"compress --plugin {plugin} --plugin-args size=900,noise=1e-6 --tol 1e-12 --output A.h5", status=3, n=2
    )
    assert report["shortfall"] == "noise" and report["columns"] < 100
    assert error(dense(), oracles.plugin_matrix(900)) < 1e-6


def test_a_sketch_that_falls_short_says_by_how_much():
    columns, line = 60, "compress --sketch S.h5 --tol 1e-10 --output A.h5"
    for _ in range(4):
        hbs(f"sketch --problem bie --size 3000 --columns {columns} --output S.h5 --resume")
        result = finish(start(HBS, *line.split()))
        if result.returncode != 3:
            break
        columns += int(re.search(r"(\d+) more columns", result.stderr)[1])
    assert 60 < columns <= 220 and hbs(line)["converged"]


def test_a_wrong_kernel_near_the_identity_is_caught():
    a = oracles.bie(2000)
    omega, psi = gaussian((2, 2000, 150))
    write_h5("S.h5", omega=omega, y=a @ omega, psi=psi, z=a @ psi)
    refused("compress --sketch S.h5 --tol 1e-8 --output A.h5", 2, "adjoint is wrong")


def test_a_sketch_of_any_scale_with_points():
    a, points = example("line")
    omega = 1e5 * np.sign(gaussian((N, 60)))
    write_h5("S.h5", omega=omega, y=a @ omega)
    np.save("p.npy", points)
    hbs("compress --sketch S.h5 --hermitian --points p.npy --tol 1e-9 --output A.h5", n=3)
    assert error(dense(), a) < 1e-9
