"""Matrices that break other libraries, through every command."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import oracles
from harness import HBS, compress, dense, hbs, refused, run, through
from oracles import error, gaussian

N = 96
MATRICES = {
    "zero": np.zeros((N, N)),
    "identity": np.eye(N),
    "diagonal": np.diag(np.arange(N) - 9.5),
    "block diagonal": block_diag(*gaussian((16, 6, 6), True)),
    "rank one": np.outer(gaussian(N), gaussian(N, seed=1)),
    "banded": np.triu(np.tril(gaussian((N, N)), 2), -3) + 5 * np.eye(N),
    "triangular": np.triu(np.ones((N, N))),
    "shift": np.roll(np.eye(N), 1, axis=0),
    "tiny": 1e-150 * oracles.kernel(N, True),
    "huge": 1e150 * oracles.kernel(N),
    **{f"size {n}": oracles.kernel(n) for n in (1, 2, 3, 23, 24, 25, 47, 49)},
}


def check(a, n):
    run(HBS, "info", "A.h5")
    run(HBS, "plot", "A.h5", "--output", "A.svg")
    hbs("extract A.h5 --diagonal --output d.npy")
    assert error(dense(n=n), a) < 1e-11 and abs(np.load("d.npy") - np.diag(a)).max() <= 1e-11 * abs(a).max()
    b = a @ np.ones(len(a))
    if np.linalg.matrix_rank(a) < len(a):
        np.save("b.npy", b)
        refused("solve A.h5 b.npy --output x.npy", 1, "singular", n=n)
        return
    assert error(through("solve", b, n=n), np.ones(len(a))) < 1e-11 * np.linalg.cond(a)
    report, (sign, log) = hbs("factor A.h5"), np.linalg.slogdet(a)
    assert abs(complex(*report["det_sign"]) - sign) + abs(report["log_abs_det"] - log) < 1e-8


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("options, n", [("--tol 1e-12", 1), ("--rank 24 --leaf-size 12", 3), ("--rank 100000", 1)])
def test_every_command(name, options, n):
    report = compress(MATRICES[name], f"{options} --check", n=n)
    assert report["relative_error"] < 1e-11 and report["residual"] < 1e-11 and "warning" not in report["stderr"]
    if "tol" in options and name in ("zero", "identity", "diagonal", "block diagonal"):
        assert report["max_rank"] == 0
    check(MATRICES[name], n)


def test_a_random_permutation():
    a = np.eye(400)[np.random.default_rng(0).permutation(400)]
    compress(a, "--tol 1e-12 --max-columns 600")
    check(a, 2)


@pytest.mark.checked
def test_rank_zero_and_leaves_of_one_row():
    a = np.diag(np.arange(1.0, 12))
    assert compress(a, "--rank 0", n=2)["floats_per_unknown"] == 1
    check(a, 5)
