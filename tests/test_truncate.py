"""Working on from a stored matrix: lower ranks, and its order in a new compression."""

from pathlib import Path

import numpy as np
import pytest

import hbs as package
import oracles
from harness import compress, datasets, dense, hbs, refused
from oracles import error, gaussian


@pytest.mark.parametrize("target", ["--tol 1e-12", "--rank 45", "--products 300"])
@pytest.mark.parametrize("kind", ["real", "complex", "hermitian"])
def test_truncating(target, kind):
    a = oracles.kernel(700, kind != "real")
    a = a + a.conj().T if kind == "hermitian" else a
    before = compress(a, target + " --hermitian" * (kind == "hermitian"))
    storage, norm = oracles.svd_storage(a, before["leaf_size"]), oracles.norm(a)
    for tolerance, n in [(1e-8, 3), (1e-3, 1)]:
        report = hbs(f"truncate A.h5 --tol {tolerance} --output B.h5", n=n)
        assert report["converged"] and report["tolerance"] == tolerance and report["hermitian"] == before["hermitian"]
        assert error(dense("B.h5"), a) <= report["estimated_error"] <= tolerance
        assert report["floats_per_unknown"] <= 1.3 * storage(tolerance * norm / 10)


@pytest.mark.parametrize("scale", [1e-150, 1e150, 0])
def test_truncating_at_any_scale(scale):
    a = oracles.kernel(300)
    h = package.compress(scale * a, rank=30).truncate(1e-5)
    unscaled = package.compress(a, rank=30).truncate(1e-5).report["max_rank"]
    assert error(h @ np.eye(300), scale * a) <= 1e-5 and h.report["max_rank"] == (unscaled if scale else 0) < 30


def test_truncating_again_counts_the_earlier_error():
    a = oracles.kernel(600)
    h = package.compress(a, tol=1e-5)
    for tolerance in (1e-5, 1.2e-5, 2e-5, 1e-4):
        h = h.truncate(tolerance)
        assert h.report["converged"] and error(h @ np.eye(600), a) <= tolerance
    with pytest.warns(package.AccuracyWarning, match="truncating cannot lower"):
        same = h.truncate(1e-9)
    assert not same.report["converged"] and error(same @ np.eye(600), h @ np.eye(600)) < 1e-14


def test_what_truncate_refuses():
    compress(oracles.kernel(200), "--tol 1e-4")
    hbs("truncate A.h5 --tol 1e-9 --output B.h5", status=3)
    refused("truncate A.h5 --tol 1.5 --output B.h5", 2, "between 0 and 1")
    refused("truncate A.h5 --tol 1e-2 --output A.h5", 2, "overwrite an input")
    refused("truncate A.npy --tol 1e-2 --output B.h5", 2, "A.npy", n=2)


@pytest.fixture
def scrambled():
    t = np.random.default_rng(0).uniform(0, 2 * np.pi, 1100)
    points = np.c_[np.cos(t), np.sin(t)]
    return oracles.covariance(points, 1) + np.eye(1100), points


@pytest.mark.parametrize(
    "operator, exact",
    [
        ('matrix = "A.h5"\nadjoint = true\nshift = "1i"', lambda a: a + 1j * np.eye(1100)),
        ('inverse = { matrix = "A.h5" }', np.linalg.inv),
        ('inverse = { product = [{ matrix = "A.h5" }, { matrix = "A.h5" }], shift = 9000 }', None),
        ('sum = [{ matrix = "one.npy" }, { matrix = "A.h5", scale = 2 }]', lambda a: 1 + 2 * a),
        ('product = [{ matrix = "A.h5" }, { matrix = "A.h5" }]', lambda a: a @ a),
    ],
)
def test_a_stored_matrix_keeps_its_order(scrambled, operator, exact):
    a, points = scrambled
    np.save("p.npy", points)
    np.save("one.npy", np.ones_like(a))
    compress(a, "--tol 1e-12 --points p.npy")
    Path("c.toml").write_text(f"[operator]\n{operator}\n")
    report = hbs("compress c.toml --tol 1e-8 --output B.h5", n=3)
    assert datasets("B.h5")["order"] == datasets("A.h5")["order"] and report["products"] < 400
    assert error(dense("B.h5"), exact(a) if exact else np.linalg.inv(a @ a + 9000 * np.eye(1100))) < 1e-7


def test_the_order_in_python(scrambled):
    a, points = scrambled
    h, x = package.compress(a, tol=1e-12, points=points), gaussian(1100)
    for operator in (h, h.H, h.factor(1).inverse, 2 * h + h.T, h @ h, h**2, h.truncate(1e-9)):
        again = package.compress(operator, tol=1e-8)
        assert again.report["products"] < 400 and error(again @ x, operator @ x) < 1e-6
