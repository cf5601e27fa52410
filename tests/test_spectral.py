"""Counts, eigenpairs and functions of Hermitian matrices, against dense ones."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import hbs as package
import oracles
from harness import HBS, compress, datasets, dense, hbs, refused, run
from oracles import DEFINITE, definite, error, gaussian

pytestmark = pytest.mark.filterwarnings("ignore:the result is (larger than|as large as) the dense")

FUNCTIONS = {"sqrt": np.sqrt, "invsqrt": lambda x: x**-0.5, "log": np.log, "exp": np.exp}
INDEFINITE = ["path", "saddle", "exchange", "star", "zero", "random", "projector"]


def hermitian(name, is_complex):
    if name in DEFINITE:
        return definite(name, is_complex)
    n, kernel = 256, oracles.kernel(128)
    if name == "path":
        a = np.eye(n - 1, k=1)
    elif name == "saddle":
        a = np.kron(kernel, [[0, 1], [0, 0]])
    elif name == "exchange":
        a = np.kron([[0, 1], [0, 0]], kernel)
    elif name == "star":
        a = np.outer(np.arange(n) % 100 == 0, np.ones(n)) + 1e-7 * np.diag(np.arange(n) % 3)
    elif name == "projector":
        a = np.sinc(0.5 * np.subtract.outer(np.arange(n), np.arange(n)))
    else:
        a = gaussian((150, 150)) * (name == "random")
    tone = np.exp(0.3j * np.arange(len(a))) if is_complex else np.ones(len(a))
    return tone[:, None] * (a + a.T) * tone.conj(), None


def compressed(a, points=None):
    h = package.compress(a, hermitian=True, points=points, tol=1e-13, threads=1, max_columns=1000)
    return h, h.toarray()


def check_pairs(a, near, values, vectors):
    exact, count = np.linalg.eigvalsh(a), len(values)
    norm = abs(exact).max() or 1
    assert np.all(np.diff(values) >= 0) and abs(vectors.conj().T @ vectors - np.eye(count)).max() < 1e-13
    assert np.linalg.norm((a @ vectors - vectors * values) / norm, axis=0).max() <= 1e-10
    assert abs(np.sort(abs(values - near)) - np.sort(abs(exact - near))[:count]).max() <= 1e-10 * norm


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", DEFINITE + INDEFINITE)
def test_counts_and_pairs(name, is_complex):
    h, a = compressed(*hermitian(name, is_complex))
    exact = np.linalg.eigvalsh(a)
    close = 1.01e-10 * (abs(exact).max() or 1)
    # The eigenvalues of the first leaves make their blocks singular.
    blocks = np.concatenate([np.linalg.eigvalsh(a[:size, :size])[::4] for size in (15, 16, 32)])
    for value in [0, -np.inf, np.inf, 1e300, *blocks, *(exact[::9] - close), *(exact[::-9] + close)]:
        assert abs(exact - value).min() < close / 1.01 or h.count_below(value) == np.sum(exact < value), value
    for near, count in [(0, 5), (exact[len(a) // 2], 12), (exact[-1] + 1, 50)]:
        check_pairs(a, near, *h.eigh(near, min(count, len(a))))


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_all_pairs_at_extreme_scales(scale):
    h, a = compressed(scale * definite("covariance", False, 140)[0])
    check_pairs(a, scale, *h.eigh(scale, 140))
    assert h.eigh(0, 0)[1].shape == (140, 0)
    values, vectors = np.linalg.eigh(a)
    for name in ("sqrt", "invsqrt", "log"):
        assert error(h.function(name).toarray(), vectors * FUNCTIONS[name](values) @ vectors.T) < 1e-10


def test_a_long_chain():
    """Its eigenvalues are known, and at the ends they are 1e-8 apart."""
    n = 30000
    h = package.compress(sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)), tol=1e-13, hermitian=True)
    exact = 4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2
    assert h.count_below(2) == n // 2 and np.allclose(h.eigh(0, 4)[0], exact[:4], rtol=0, atol=1e-13)
    assert np.allclose(h.eigh(2, 6)[0], exact[n // 2 - 3 : n // 2 + 3], rtol=0, atol=1e-13)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", DEFINITE)
def test_functions(name, is_complex):
    h, a = compressed(*definite(name, is_complex, 200))
    values, vectors = np.linalg.eigh(a)
    for function, of in FUNCTIONS.items():
        for tolerance in (1e-4, 1e-10):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = h.function(function, tolerance)
            found = error(result.toarray(), vectors * of(values) @ vectors.conj().T)
            if result.report["converged"]:
                assert found <= tolerance and result.report["hermitian"]
            else:
                assert name in ("ill", "stiff") and tolerance < 1e-4 and function != "exp"
                assert "not met" in str(caught[0].message) and found < 3 * result.report["estimated_error"]


def test_the_edges_of_the_domains():
    h, a = compressed(hermitian("path", False)[0])
    values, vectors = np.linalg.eigh(a)
    for scale, shift in [(1, 0), (-100, 50), (1e4, -2e4), (1e-9, 0), (0, 0)]:
        exact = vectors * np.exp(scale * values + shift) @ vectors.T
        assert error(h.function("exp", scale=scale, shift=shift).toarray(), exact) < 1e-10
    assert (
        error(h.function("log", 1e-6, scale=1e-7, shift=1).toarray(), vectors * np.log1p(1e-7 * values) @ vectors.T)
        < 1e-6
    )
    with pytest.warns(package.AccuracyWarning, match="not met"):
        h.function("log", scale=1e-7, shift=1)
    for name in ("sqrt", "invsqrt", "log"):
        with pytest.raises(np.linalg.LinAlgError, match=f"positive definite, as {name} needs.*shift of 2.[0-3]e0"):
            h.function(name)
    for arguments, words in [
        (("exp", 1e-10, 1e3), "out of range"),
        (("sin", 0.1, 1), "not sqrt"),
        (("exp", 0, 1), "tolerance"),
    ]:
        with pytest.raises(ValueError, match=words):
            h.function(*arguments[:2], scale=arguments[2])
    singular, a = compressed(np.ones((200, 200)))
    assert error(singular.function("sqrt", 1e-5).toarray(), a / np.sqrt(200)) < 1e-5
    with pytest.warns(package.AccuracyWarning, match="not met"):
        singular.function("sqrt")
    with pytest.raises(np.linalg.LinAlgError, match="rounding"):
        singular.function("log")


def test_the_program_on_any_processes():
    a, points = definite("covariance", True)
    np.save("p.npy", points)
    compress(a, "--tol 1e-13 --hermitian --points p.npy")
    (values, vectors), results = np.linalg.eigh(a), []
    Path("f.toml").write_text('[operator]\nfunction = { name = "sqrt", of = { matrix = "A.h5" } }\n')
    for n, memory in [(1, 1e9), (2, 1e9), (3, 8e6), (5, 1e9), (13, 1e9)]:
        report = hbs("eigen A.h5 --near 0.1 --count 7 --below 0.1 --output w.npy --vectors v.npy", n=n)
        assert hbs("compress f.toml --tol 1e-9 --output B.h5", n=n, env={"HBS_MEMORY_BYTES": str(int(memory))})[
            "hermitian"
        ]
        results.append(
            (np.load("w.npy").tobytes(), np.load("v.npy").tobytes(), report["count_below"], datasets("B.h5"))
        )
    assert all(result == results[0] for result in results) and report["count_below"] == np.sum(values < 0.1)
    check_pairs(a, 0.1, np.load("w.npy"), np.load("v.npy"))
    assert error(dense("B.h5"), vectors * np.sqrt(values) @ vectors.conj().T) < 1e-9
    assert run(HBS, "eigen", "A.h5", "--below", "-1e-3").stdout == "0\n"

    for matrix in ("A.h5", "A.npy"):
        Path("f.toml").write_text(
            "points = 'p.npy'\n[operator.function]\nname = 'exp'\n"
            f"of = {{ matrix = '{matrix}', scale = -2, shift = 1 }}\n"
        )
        hbs("compress f.toml --tol 1e-8 --output B.h5", n=3)
        assert error(dense("B.h5"), vectors * np.exp(1 - 2 * values) @ vectors.conj().T) < 1e-8
    assert "rounding" in hbs("compress f.toml --tol 1e-14 --output B.h5", status=3)["advice"]
    Path("f.toml").write_text("[operator]\nfunction = { name = 'log', of = { matrix = 'A.h5', shift = -1 } }\n")
    refused("compress f.toml --tol 1e-8 --output B.h5", 1, "not positive definite", n=3)
    refused("eigen A.h5 --near 0 --count 331 --output w.npy", 2, "331", "330", n=2)
    refused("eigen A.h5 --below nan", 2, "NaN")
    compress(oracles.kernel(330))
    refused("compress f.toml --tol 1e-8 --output B.h5", 2, "not Hermitian", n=2)
    refused("eigen A.h5 --below 0", 2, "--hermitian")
