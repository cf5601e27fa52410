"""Singular systems, consistent or not."""

import re
import warnings

import numpy as np
import pytest
from scipy.sparse import diags
from scipy.spatial.distance import cdist

import hbs as package
import oracles
from harness import compress, hbs, refused, through
from oracles import error, gaussian

pytestmark = pytest.mark.filterwarnings("error")


def neumann(n):
    return diags([-1.0, np.r_[1, np.full(n - 2, 2.0), 1], -1.0], [-1, 0, 1], (n, n))


def singular(name):
    """A matrix, its null space, and its symmetry."""
    if name == "neumann":
        return neumann(500).toarray(), np.ones((500, 1)), {"hermitian": True}
    if name == "markov":
        a = oracles.kernel(500, True)
        return a - np.diag(a.sum(axis=1)), np.ones((500, 1)), {}
    # Springs between the neighbours on a helix leave its six rigid motions free.
    t = np.arange(120.0)
    x, a = np.c_[5 * np.cos(2 * t), 5 * np.sin(2 * t), t / 10], np.zeros((120, 3, 120, 3))
    for i, j in np.argwhere(np.tri(120, k=-1) > np.tri(120, k=-7)):
        spring = np.outer(x[i] - x[j], x[i] - x[j])
        a[[i, j], :, [i, j]] += spring
        a[[i, j], :, [j, i]] -= spring
    motions = [np.tile(axis, 120) for axis in np.eye(3)] + [np.cross(axis, x).ravel() for axis in np.eye(3)]
    return a.reshape(360, 360), np.transpose(motions), {"hermitian": True}


@pytest.mark.parametrize("tol", [1e-13, 1e-10, 1e-6])
@pytest.mark.parametrize("name", ["neumann", "markov", "springs"])
def test_the_solution_of_least_norm(name, tol):
    a, null, options = singular(name)
    h, b = package.compress(a, tol=tol, **options), a @ gaussian((len(a), 2))
    exact, values = np.linalg.lstsq(a, b, rcond=1e-12)[0], np.linalg.svd(a, compute_uv=False)
    condition = values[0] / values[-1 - null.shape[1]]
    assert error(a @ h.solve(b, operator=a), b) < 1e-10 and h.report["iterations"] <= 8
    assert error(h.solve(b, operator=a, nullspace=null, rtol=1e-12), exact) < 1e-12 * condition
    # Columns need not be orthogonal or independent.
    assert error(h.solve(b, nullspace=np.c_[null, 1e8 * null.sum(axis=1)]), exact) < tol * condition


@pytest.mark.parametrize("share", [1, 1e-3, 1e-7])
@pytest.mark.parametrize("tol", [1e-13, 1e-10, 1e-3])
@pytest.mark.parametrize("name", ["neumann", "markov", "springs"])
def test_an_inconsistent_system(name, tol, share):
    a, null, options = singular(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        h, b = package.compress(a, tol=tol, **options), a @ gaussian(len(a))
    b = b / np.linalg.norm(b) + share * np.linalg.svd(a)[0][:, -1]
    for given in [{"operator": a}, {"operator": a, "nullspace": null}] + [{"nullspace": null}] * (tol < share * 1e-3):
        with pytest.warns(package.AccuracyWarning, match="inconsistent") as told:
            x = h.solve(b, **given)
        said = float(re.search(r"inconsistent: (\S+) of", str(told[-1].message))[1])
        assert said == pytest.approx(share / np.linalg.norm(b), rel=0.06)
        assert (
            np.linalg.norm(a @ x - b) < 30 * share
            and h.report["solve_residual" if len(given) == 1 and "nullspace" in given else "true_residual"] > share / 2
        )


def test_rounding_is_not_taken_for_an_inconsistency():
    a = neumann(20000)
    h, b = package.compress(a, tol=1e-12, hermitian=True), np.cos(np.pi * (np.arange(20000) + 0.5) / 20000)
    with pytest.warns(package.AccuracyWarning, match="rounding"):
        x = h.solve(b, operator=a, nullspace=np.ones(20000), rtol=1e-14)
    assert error(x, b / (2 * np.sin(np.pi / 40000)) ** 2) < 1e-6


def test_nothing_else_relies_on_the_preconditioner():
    a, null, _ = singular("neumann")
    h = package.compress(a, tol=1e-13, hermitian=True)
    h.solve(a[0], operator=a)
    near = h.preconditioner()
    for call in (
        lambda: h.solve(a[0]),
        h.slogdet,
        h.factor,
        near.condition,
        lambda: near.save("F.h5"),
        lambda: h.trace_solve(h),
    ):
        with pytest.raises(np.linalg.LinAlgError, match="singular"):
            call()
    with pytest.raises(ValueError, match="no null vectors"):
        h.solve(a[0], nullspace=gaussian(500))
    with pytest.raises(ValueError, match="is zero"):
        h.solve(a[0], nullspace=0 * null)


@pytest.mark.checked
def test_the_program():
    a, null, _ = singular("springs")
    compress(a, "--tol 1e-12")
    b, exact = a @ gaussian(360, True), None
    np.save("V.npy", null)
    for options, n in [("", 3), ("--matrix A.npy", 5), ("--adjoint", 13)]:
        x = through("solve", b, f"--nullspace V.npy {options}", n=n)
        exact = np.linalg.lstsq(a, b, rcond=1e-12)[0]
        assert error(x, exact) < 1e-7
    np.save("b.npy", b + null[:, 0])
    for options in ["--nullspace V.npy", "--matrix A.npy"]:
        report = hbs(f"solve A.h5 b.npy {options} --output x.npy", status=3, n=2)
        assert report["shortfall"] == "inconsistent" and report["stderr"].count("outside the range") == 1
    refused("solve A.h5 b.npy --output x.npy", 1, "singular")
    refused("solve A.h5 b.npy --nullspace V.npy --output V.npy", 2, "overwrite")


def test_a_strong_factorization():
    points = np.random.default_rng(0).random((1500, 2))
    k = np.exp(-cdist(points, points) / 0.1)
    a = np.diag(k.sum(axis=1)) - k
    b = a @ gaussian(1500)
    for h in (
        package.compress(a, strong=True, rank=8, points=points, hermitian=True),
        package.skeletonize(a, points, strong=True, tol=1e-4),
    ):
        x = h.solve(b, operator=a, nullspace=np.ones(1500))
        assert error(x, np.linalg.solve(a + 1, b)) < 1e-8 and h.report["iterations"] <= 8


def test_coincident_points_are_named():
    points = np.random.default_rng(0).random((300, 1))
    points[217] = points[31]
    a = np.exp(-cdist(points, points))
    np.save("p.npy", points)
    compress(a, "--tol 1e-13 --points p.npy --hermitian", n=3)
    np.save("b.npy", gaussian(300))
    refused("solve A.h5 b.npy --output x.npy", 1, "singular", "31 and 217", n=2)
    assert "31 and 217" in hbs("solve A.h5 b.npy --matrix A.npy --output x.npy", status=3)["stderr"]
    with pytest.raises((np.linalg.LinAlgError, package.AccuracyWarning), match="31 and 217"):
        package.skeletonize(a, points, tol=1e-8, strong=True)
