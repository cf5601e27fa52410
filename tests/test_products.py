"""A tolerance takes few products, and a budget or a shortfall gives the best that the products allow."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import toeplitz
from scipy.sparse.linalg import LinearOperator

import hbs as package
import oracles
import products
from harness import compress, datasets, dense, hbs, large, refused
from oracles import error, gaussian


def quietly(a, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", package.AccuracyWarning)
        return package.compress(a, threads=1, **options)


def counted(a):
    """The matrix as an operator, and a list that gets the mode of every vector."""
    calls = []

    def times(matrix, mode):
        return lambda x: calls.extend([mode] * (x.size // len(a))) or matrix @ x

    forward, adjoint = times(a, "forward"), times(a.conj().T, "adjoint")
    return LinearOperator(a.shape, forward, adjoint, forward, a.dtype, adjoint), calls


@pytest.mark.parametrize("is_full", [False, large(True)])
@pytest.mark.parametrize("row", products.TARGETS + products.OTHERS + products.UNEVEN, ids=str)
def test_the_products_of_a_tolerance(row, is_full):
    name, size, tolerance, most, most_if_small = row
    small = 8192 if row in products.UNEVEN else 4096
    report = products.measure(name, size if is_full else small, tol=tolerance, threads=1)
    assert report["converged"] and report["error"] <= tolerance
    assert report["products"] <= (most if is_full else most_if_small)


def test_small_matrices_of_many_kinds():
    shares = products.small_runs(range(200))
    assert len(shares) > 180 and max(shares) <= 1


def test_tighter_is_never_worse():
    reports = [products.measure("log", 8192, tol=10.0**-digits, threads=1) for digits in (10, 12, 13, 14, 15, 16, 30)]
    last_met = [report for report in reports if report["converged"]][-1]
    assert last_met["tolerance"] <= 1e-13 and reports[-1]["shortfall"] == "noise"
    for report in reports:
        assert report["error"] <= max(report["tolerance"], last_met["tolerance"], 2e-14)
        assert report["products"] <= 2 * last_met["products"]


def test_a_budget():
    report = products.measure("plate", 16384, products=320, threads=1)
    assert report["products"] <= 320 and report["error"] <= min(1.2e-2, report["estimated_error"])
    assert report["converged"] is None and report["shortfall"] is None


def test_a_budget_in_the_program():
    a, errors = oracles.bie(1000), []
    for budget in (41, 100, 201):
        report = compress(a, f"--products {budget}", n=2)
        errors.append(error(dense(), a))
        assert report["products"] == budget - budget % 2 and errors[-1] < 2.5 * report["estimated_error"]
    assert errors[0] > 10 * errors[1] > 1000 * errors[2]
    # Rounding ends it early.
    assert compress(a, "--products 900")["products"] < 700 and error(dense(), a) < 1e-13
    report = compress(a, "--tol 1e-12 --products 150", status=3)
    assert (report["products"], report["shortfall"]) == (150, "columns") and "--products" in report["stderr"]
    assert compress(a, "--tol 1e-4 --products 900")["products"] < 200
    with open("budget.toml", "w") as file:
        file.write('products = 64\nsymmetric = true\nproblem = "frontal"\nsize = 500\noutput = "A.h5"\n')
    assert hbs("compress budget.toml")["products"] == 64
    refused("compress --matrix A.npy --products 30 --output B.h5", 2, "30 products", "at least 20")
    refused("compress --matrix A.npy --products 100 --rank 30 --output B.h5", 2, "100 products")
    refused("compress --matrix A.npy --products 0 --output B.h5", 2, "products is 0")


def test_a_budget_of_n_products_gives_the_matrix_exactly():
    a = gaussian((300, 300))
    for budget in (300, 400):
        h = quietly(a, products=budget)
        assert h.report["products"] <= budget and error(h @ np.eye(300), a) < 1e-13


def test_every_product_is_counted():
    points = np.random.default_rng(0).random((900, 2))
    operator, calls = counted(oracles.covariance(points, 0.1))
    report = quietly(operator, tol=1e-2, points=points).report
    assert report["converged"] and len(calls) == report["products"] > 2 * report["columns"]


def stiff_grid():
    second = [sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side)) for side in (64, 31)]
    grid = sp.kronsum(*second).toarray()
    grid[0, 0] = 1e6
    return grid


def weak_rank_100():
    basis = np.linalg.qr(gaussian((2000, 100)))[0]
    return np.eye(2000) + 1e-4 * basis @ basis.T


@pytest.mark.parametrize("make", [stiff_grid, weak_rank_100])
def test_weak_structure_of_high_rank(make):
    a = make()
    with pytest.warns(package.AccuracyWarning, match="noise in the products, or weak structure.*max_columns"):
        assert package.compress(a, tol=1e-10, hermitian=True).report["shortfall"] == "noise"
    h = package.compress(a, tol=1e-10, hermitian=True, max_columns=2000)
    assert h.report["converged"] and h.report["products"] < 600 and error(h @ np.eye(len(a)), a) < 1e-10


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("size", [1, 80, 100, 256, 700])
@pytest.mark.parametrize("symmetry", ["general", "hermitian", "symmetric"])
def test_never_dearer_than_dense(size, symmetry, is_complex):
    a = toeplitz(*gaussian((2, size), is_complex))
    a = {"general": a, "hermitian": a + a.conj().T, "symmetric": a + a.T}[symmetry]
    operator, calls = counted(a)
    h = quietly(operator, tol=1e-10, **({} if symmetry == "general" else {symmetry: True}))
    assert h.report["converged"] and error(h @ np.eye(size), a) < 1e-12
    assert calls.count("forward") == size and len(calls) == h.report["products"] <= (
        size if size <= 128 else 1.45 * size
    )
    assert [warning["kind"] for warning in h.report["warnings"]] == ["larger_than_dense"] * (size >= 100)


def test_a_result_larger_than_dense_gets_a_warning():
    assert "larger than the dense matrix" in compress(oracles.kernel(200), "--rank 60")["stderr"]
    with pytest.warns(package.AccuracyWarning, match="dense matrix.*no geometric order"):
        package.compress(gaussian((150, 150)), tol=1e-6)


def test_resuming_a_run_that_chose_its_vectors():
    points = np.random.default_rng(0).random((900, 2))
    np.save("p.npy", points)
    options = "--tol 1e-2 --points p.npy --keep-sketch S.h5"
    first, whole = compress(oracles.covariance(points, 0.1), options), datasets("A.h5")
    again = hbs(f"compress --matrix A.npy {options} --resume --output A.h5", n=3)
    assert first["products"] == again["products"] > 2 * first["columns"] and datasets("A.h5") == whole


def test_a_block_beyond_the_workspace():
    line = "compress --problem bie --size 128 --rank 30 --leaf-size 64 --columns 16460 --check --output A.h5"
    assert hbs(line)["relative_error"] < 1e-8
