"""Cholesky factors, samples, inverses and added diagonals, against dense matrices."""

import copy
import pickle
import re
from pathlib import Path

import h5py
import numpy as np
import pytest

import hbs as package
import oracles
from harness import compress, dense, hbs, refused, through
from oracles import DEFINITE, definite, error, gaussian, rounding

pytestmark = pytest.mark.filterwarnings("ignore:the result is (larger than|as large as) the dense")


def compressed(a, points=None, **target):
    h = package.compress(a, hermitian=True, points=points, threads=1, **(target or {"tol": 1e-13}))
    return h, h.toarray()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", DEFINITE)
def test_the_factor_and_the_inverse(name, is_complex):
    h, a = compressed(*definite(name, is_complex))
    eye, allowed = np.eye(len(a)), 2e-15 * np.linalg.cond(a) + rounding(len(a))
    root, factors = h.cholesky(), h.factor()
    w = root @ eye
    assert error(w @ w.conj().T, a) <= rounding(len(a)) and error(root.H @ eye, w.conj().T) < rounding(len(a))
    # Residuals, since the rounding of w alone moves these solutions by the condition number of W.
    for factor, solver in [(w, root.inverse), (w.conj().T, root.inverse.H)]:
        assert error(factor @ (solver @ factor), factor) < rounding(len(a))
    assert factors.report["method"] == "cholesky" and error(a @ factors.solve(a), a) < rounding(len(a))
    assert h.slogdet() == (1, pytest.approx(np.linalg.slogdet(a)[1], abs=len(a) * allowed))
    inverse, exact = h.inv(), np.linalg.inv(a)
    assert inverse.report["products"] == 0 and inverse.report["hermitian"] and error(inverse.toarray(), exact) < allowed
    assert error(inverse.diagonal(), exact.diagonal()) < allowed
    w = pickle.loads(pickle.dumps(inverse)).cholesky() @ eye
    assert error(w @ w.conj().T, inverse.toarray()) <= rounding(len(a))


@pytest.mark.parametrize("leaf_size, seed", [(24, 3), (24, 10), (200, 0)])
def test_small_complex_pivots(leaf_size, seed):
    """The imaginary rounding of a pivot must not grow by the inverse of its root."""
    h, a = compressed(*definite("ill", True), tol=1e-13, leaf_size=leaf_size, seed=seed)
    w = h.cholesky() @ np.eye(len(a))
    assert error(w @ w.conj().T, a) <= rounding(len(a))


def test_a_fixed_rank_and_extreme_scales():
    a, points = definite("covariance", False)
    for scale in (1e-150, 1e150):
        h, own = compressed(scale * a, points, rank=12)
        w = h.cholesky() @ np.eye(len(a))
        assert error(w @ w.T, own) < rounding(len(a)) and error(h.inv() @ own, np.eye(len(a))) < 1e-10


@pytest.mark.parametrize("is_complex", [False, True])
def test_samples_have_the_covariance(is_complex):
    a, points = definite("covariance", is_complex, 60)
    h, a = compressed(a, points, rank=6)
    root = h.cholesky(shift=0.5)
    for source, covariance in [(root, a + 0.5 * np.eye(60)), (root.inverse, np.linalg.inv(a + 0.5 * np.eye(60)))]:
        x = source.sample(20000, seed=3)
        white = np.linalg.solve(np.linalg.cholesky(covariance), x)
        # Marchenko and Pastur's edges are at 1 ± 0.11.
        assert error(white @ white.conj().T / 20000, np.eye(60)) < 0.125 and abs(x.mean()) < 0.02
        assert not is_complex or abs(white @ white.T).max() < 0.05 * 20000
        assert np.array_equal(pickle.loads(pickle.dumps(copy.deepcopy(source))).sample(9, 3), source.sample(9, 3))
        assert np.allclose(source.sample(2, 3), x[:, :2]) and not np.allclose(source.sample(2), x[:, :2])


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_program_on_any_processes(is_complex):
    a, points = definite("ill", is_complex)
    np.save("p.npy", points)
    np.save("d.npy", d := np.linspace(0.1, 2, len(a)))
    compress(a, "--tol 1e-13 --hermitian --points p.npy")
    h, results = package.load("A.h5"), []
    for n, other in [(1, 2), (2, 1), (3, 5), (5, 3), (13, 1)]:
        assert hbs("factor A.h5 --shift 0.5 --add-diagonal d.npy --output F.h5", n=other)["method"] == "cholesky"
        hbs("sample A.h5 --count 3 --seed 7 --output x.npy", n=n)
        hbs("extract F.h5 --inverse --diagonal --output e.npy", n=n)
        results.append([np.load(name).tobytes() for name in ("x.npy", "e.npy")])
    assert all(result == results[0] for result in results) and np.array_equal(
        np.load("x.npy"), h.cholesky().sample(3, 7)
    )
    exact = np.linalg.inv(a + np.diag(0.5 + d))
    assert (
        error(np.load("e.npy"), exact.diagonal()) < 1e-10 and error(through("solve", d, file="F.h5"), exact @ d) < 1e-10
    )
    hbs("extract A.h5 --inverse --shift 0.5 --add-diagonal d.npy --trace --output t.npy", n=3)
    assert np.load("t.npy") == pytest.approx([exact.trace()], rel=1e-10)
    for source in ("F.h5", "A.h5 --shift 0.5 --add-diagonal d.npy"):
        hbs(f"sample {source} --count 2 --inverse --output x.npy", n=3)
        assert error(np.load("x.npy"), h.cholesky(0.5 + d).inverse.sample(2)) < rounding(len(a))


def test_lost_definiteness_names_a_shift():
    x = np.linspace(0, 1, 500)
    h, a = compressed(np.exp(-30 * np.subtract.outer(x, x) ** 2), tol=1e-6)
    with pytest.raises(np.linalg.LinAlgError, match="compression.*may have cost it its definiteness") as failure:
        h.cholesky()
    shift, lowest = float(re.search(r"shift of (\S+) is enough", str(failure.value))[1]), np.linalg.eigvalsh(a)[0]
    assert -lowest < shift < -1.2 * lowest and h.cholesky(shift).shape == a.shape
    h, a = compressed(np.exp(-abs(np.subtract.outer(x, x))) - np.eye(500))
    assert h.factor().report["method"] == "ulv" and error(h.solve(a @ x), x) < 1e-10
    h.save("A.h5")
    assert "compression" not in refused("sample A.h5 --count 1 --output x.npy", 1, "shift of 1.1e0 is enough", n=3)
    hbs("factor A.h5 --output F.h5")
    refused("sample F.h5 --count 1 --output x.npy", 1, "not positive definite")
    refused("sample A.h5 --count 1 --shift 2+1i --output x.npy", 2, "must be real", n=2)
    refused("sample A.h5 --count 1000000000000 --shift 2 --output x.npy", 2, "memory")
    with pytest.raises(np.linalg.LinAlgError, match="shift of 0 is enough"):
        package.compress(np.eye(50), rank=1, hermitian=True).cholesky(-2)
    with pytest.raises(ValueError, match="hermitian"):
        package.compress(np.eye(50), rank=1).cholesky()
    nearly = package.compress(np.diag(np.logspace(0, -15, 16)), rank=16, hermitian=True, balance=False).cholesky(1e-15)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        nearly.inverse.sample(1)


@pytest.mark.parametrize("symmetry", ["general", "hermitian", "symmetric"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_any_matrix_takes_a_diagonal_and_has_an_inverse(symmetry, is_complex):
    order = np.random.default_rng(0).permutation(400)
    a = oracles.kernel(400, is_complex)[np.ix_(order, order)]
    a = {"general": a, "hermitian": a + a.conj().T, "symmetric": a + a.T}[symmetry]
    h, b = (
        package.compress(a, tol=1e-13, points=order, **({} if symmetry == "general" else {symmetry: True})),
        gaussian(400),
    )
    for d in (30 * np.sign(b), 9 + 5j * b):
        factors, exact = h.factor(shift=d), np.linalg.inv(a + np.diag(d))
        assert (
            error(factors.solve(b), exact @ b) < 1e-12
            and error(factors.solve(b, adjoint=True), exact.conj().T @ b) < 1e-12
        )
        assert np.allclose(factors.slogdet(), np.linalg.slogdet(a + np.diag(d))) and factors.report["added_diagonal"]
        factors = pickle.loads(pickle.dumps(h.truncate(1e-2).factor(d)))
        assert all(error(factors.solve(b, operator=given), exact @ b) < 1e-9 for given in (a, a + np.diag(d)))
        inverse = h.inv(shift=d)
        assert inverse.report["converged"] and error(inverse.toarray(), exact) < 2e-12
    assert 1e-9 < error(h.inv(1e-5, d).toarray(), exact) < 1e-5


def test_an_inverse_says_what_it_misses():
    h, a = compressed(*definite("ill", False))
    for shift in (0, -np.linalg.eigvalsh(a)[-40:-38].mean()):
        with pytest.warns(package.AccuracyWarning, match="1e-14 was not met.*rounding"):
            assert h.inv(1e-14, shift).report["converged"] is False
    assert h.inv(1e-4).report["converged"]


def test_diagonals_in_files_and_configs():
    a, d, b = oracles.kernel(300), gaussian(300, True), gaussian(300)
    compress(a)
    Path("d.csv").write_text("node,d\n" + "".join(f"{i},{x}\n" for i, x in enumerate(d)))
    exact = np.linalg.inv(a + np.diag(d))
    assert error(through("solve", b, "--add-diagonal d.csv", n=3), exact @ b) < 1e-11
    hbs("factor A.h5 --add-diagonal d.csv --output F.h5", n=2)
    assert error(through("solve", b, "--matrix A.npy", file="F.h5", n=3), exact @ b) < 1e-9
    hbs("compress --matrix A.npy --add-diagonal d.csv --entries --tol 1e-10 --output B.h5", n=3)
    assert error(dense("B.h5"), a + np.diag(d)) < 1e-10
    Path("c.toml").write_text(
        "[operator.inverse]\nmatrix = 'A.h5'\nadjoint = true\nscale = '2i'\nadd-diagonal = 'd.csv'\n"
    )
    hbs("compress c.toml --tol 1e-9 --output B.h5", n=2)
    assert error(dense("B.h5"), np.linalg.inv(2j * a.T + np.diag(d))) < 1e-9
    np.save("short.npy", d[1:])
    np.save("wide.npy", np.ones((300, 2)))
    refused("factor A.h5 --add-diagonal short.npy", 2, "short.npy", "299", n=2)
    refused("factor A.h5 --add-diagonal wide.npy", 2, "one vector")
    refused("factor F.h5 --add-diagonal d.csv", 2, "another shift or diagonal")
    refused("apply F.h5 in.npy --output x.npy", 2, "shifted")
    refused("solve A.h5 in.npy --add-diagonal d.csv --output d.csv", 2, "overwrite")
    refused("extract A.h5 --diagonal --shift 1 --output x.npy", 2, "--inverse")
    with h5py.File("F.h5", "a") as file:
        file["diagonal"][7] += 1
    refused("info F.h5", 2, "checksum", n=2)
