"""Solves, determinants, entries, and the algebra of operators."""

from pathlib import Path

import numpy as np
import pytest

import oracles
from harness import compress, dense, hbs, refused, through
from oracles import error, gaussian


def hard_matrix(kind, is_complex, n=240):
    a = oracles.kernel(n, is_complex)
    if kind == "indefinite":
        return a * (-1.0) ** (np.arange(n) // 7)
    if kind == "ill-conditioned":
        return a * np.random.default_rng(0).permutation(np.logspace(0, -12, n))
    if kind == "singular blocks":
        leaf = np.arange(n) // 15
        return np.roll(np.eye(n), 15, axis=1) * 5 + a * (leaf[:, None] != leaf)
    return np.tril(a)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "kind, n", [("indefinite", 2), ("ill-conditioned", 3), ("singular blocks", 5), ("triangular", 13)]
)
def test_backward_error_and_determinant(kind, n, is_complex):
    compress(hard_matrix(kind, is_complex), "--rank 40 --leaf-size 15" if kind == "ill-conditioned" else "--tol 1e-12")
    a, b = dense(), gaussian((240, 3), is_complex)
    report = hbs("factor A.h5 --output F.h5", n=n)
    for matrix, x in [(a, through("solve", b, file="F.h5")), (a.conj().T, through("solve", b, "--adjoint", n=n))]:
        assert oracles.norm(matrix @ x - b) / (oracles.norm(a) * oracles.norm(x)) < 1e-13
    (sign, log), condition = np.linalg.slogdet(a), np.linalg.cond(a)
    assert abs(complex(*report["det_sign"]) - sign) + abs(report["log_abs_det"] - log) < max(1e-11, 1e-14 * condition)
    assert condition / 3 < report["condition"] < 1.01 * condition


@pytest.mark.parametrize("shift", ["-0.5", "0.5+2i"])
def test_a_real_matrix_takes_complex_vectors_and_shifts(shift):
    a, b = oracles.kernel(300), gaussian(300, True)
    compress(a)
    shifted = a + complex(shift.replace("i", "j")) * np.eye(300)
    assert error(through("apply", b, "--adjoint"), a.T @ b) < 1e-12
    assert error(through("solve", b, f"--shift {shift}", n=2), np.linalg.solve(shifted, b)) < 1e-12
    hbs(f"factor A.h5 --shift {shift} --output F.h5", n=3)
    assert error(through("solve", b.real, "--adjoint", "F.h5", n=2), np.linalg.solve(shifted.conj().T, b.real)) < 1e-12
    assert hbs("solve F.h5 in.npy --output x.npy")["solve_residual"] < 1e-14
    refused("solve F.h5 in.npy --shift 7 --output x.npy", 2, "another shift")


@pytest.mark.parametrize("n", [1, 3])
def test_singular_matrices(n):
    a = oracles.kernel(200)
    np.save("b.npy", np.ones(200))
    laplacian = 2 * np.eye(200) - np.roll(np.eye(200), 1, 0) - np.roll(np.eye(200), -1, 0)
    for singular in [a * (np.arange(200) != 77), np.vstack([a[:-1], a[:1]]), laplacian]:
        compress(singular, "--rank 40")
        refused("solve A.h5 b.npy --output x.npy", 1, "singular", n=n)
    compress(np.eye(200))
    refused("factor A.h5 --shift -1", 1, "singular", n=n)
    assert not Path("x.npy").exists()


def test_a_warning_when_no_digit_is_left():
    x = np.linspace(0, 1, 400)[:, None]
    a = np.exp(-((x - x.T) ** 2) * 50) + 1e-6 * np.eye(400)
    for tolerance, warned in [(1e-4, True), (1e-12, False)]:
        compress(a, f"--tol {tolerance}")
        assert ("no correct digit" in hbs("factor A.h5")["stderr"]) == warned


@pytest.mark.parametrize("n", [1, 5])
def test_extract_in_the_users_order(n):
    places = np.random.default_rng(1).permutation(250)
    a = oracles.kernel(250, True)[np.ix_(places, places)]
    rows, cols = [249, 3, 3, 100, 0], [7, 249, 7]
    for name, array in {"p": places, "rows": rows, "cols": cols}.items():
        np.save(name, array)
    compress(a, "--tol 1e-12 --points p.npy", n=2)
    hbs("extract A.h5 --diagonal --output d.npy", n=n)
    hbs("extract A.h5 --rows rows.npy --cols cols.npy --output e.npy", n=n)
    assert error(np.load("d.npy"), np.diag(a)) < 1e-12
    assert abs(np.load("e.npy") - a[np.ix_(rows, cols)]).max() < 1e-11


@pytest.mark.parametrize("n", [1, 3])
def test_nested_operators(n):
    a, b, identity = oracles.kernel(300), oracles.kernel(300, True), np.eye(300)
    compress(a, "--rank 35", output="a.h5")
    compress(b, "--tol 1e-13", output="b.h5")
    hbs("sketch --matrix a.h5 --columns 200 --output s.h5")
    Path("c.toml").write_text("""
        tol = 1e-10
        output = "A.h5"
        [operator]
        adjoint = true
        scale = "2i"
        shift = 1
        sum = [
          { product = [
            { matrix = "a.h5" },
            { inverse = { matrix = "b.h5", adjoint = true, scale = [1, 2], shift = "1-1i" } },
          ] },
          { inverse = { sum = [{ problem = "bie", size = 300 }, { matrix = "A.npy" }] }, scale = -3 },
          { sketch = "s.h5" },
        ]""")
    assert hbs("compress c.toml --check", n=n)["relative_error"] < 1e-10
    inverse = np.linalg.inv
    total = a @ inverse((1 + 2j) * b.conj().T + (1 - 1j) * identity) - 3 * inverse(oracles.bie(300) + b) + a
    assert error(dense(), 2j * total.conj().T + identity) < 1e-10
