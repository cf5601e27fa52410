"""The trace of an inverse times a matrix."""

import numpy as np
import pytest

import hbs as package
import oracles
from harness import compress, hbs


def pair(is_complex, n=500):
    t = np.arange(n) / n
    gap = abs(t[:, None] - t)
    return oracles.kernel(n, is_complex), np.exp(-gap * 5) * (1 + t) + np.diag(np.cos(9 * t))


@pytest.mark.parametrize("other", [{}, {"leaf_size": 50}, {"points": -np.arange(500)}, {"tol": None, "rank": 9}])
@pytest.mark.parametrize("kind", ["real", "complex", "definite", "complex other"])
def test_two_hbs_matrices(kind, other):
    a, b = pair(kind == "complex")
    a, b = (a @ a.T, b) if kind == "definite" else (a, b * (1 + 2j) if kind == "complex other" else b)
    h, g = package.compress(a, tol=1e-12, hermitian=kind == "definite"), package.compress(b, **{"tol": 1e-12} | other)
    shift = np.linspace(1, 2, 500)
    for factors, added in [(h, 0), (h.factor(shift), np.diag(shift))]:
        trace = factors.trace_solve(g)
        assert trace == pytest.approx(np.trace(np.linalg.solve(a + added, b)), rel=1e-9)
        assert trace.standard_error == factors.report["standard_error"] == 0


@pytest.mark.parametrize("is_complex", [False, True])
def test_an_estimate_has_its_standard_error(is_complex):
    a, b = pair(is_complex, 300)
    h, c = package.compress(a, strong=True, rank=12, points=np.arange(300)), np.linalg.solve(a, b)
    traces = [h.trace_solve(b, probes=40, seed=seed) for seed in range(60)]
    exact = np.linalg.norm(c + c.T - 2 * np.diag(np.diag(c))) / np.sqrt(2 * 40)
    assert np.mean([trace.standard_error for trace in traces]) == pytest.approx(exact, rel=0.15)
    assert np.std(traces) == pytest.approx(exact, rel=0.3) and abs(np.mean(traces) - np.trace(c)) < 4 * exact / 60**0.5
    assert h.trace_solve(package.compress(b, tol=1e-10)) == pytest.approx(h.trace_solve(b), rel=1e-7)
    for other, options, cause in [(b[1:, 1:], {}, "shape"), (b, {"probes": 1}, "2 probes")]:
        with pytest.raises(ValueError, match=cause):
            h.trace_solve(other, **options)


@pytest.mark.checked
def test_the_program():
    a, b = pair(False, 300)
    np.save("p.npy", -np.arange(300))
    compress(b, "--tol 1e-11 --points p.npy", "B.h5")
    for options in ["--tol 1e-11", "--strong --rank 12 --points p.npy"]:
        compress(a, options)
        traces = set()
        for n in (1, 3, 5):
            report = hbs("extract A.h5 --inverse --trace --times B.h5 --output t.npy", n=n)
            traces.add(np.load("t.npy").item())
        assert (report["standard_error"] > 0) == ("strong" in options) == ("standard error" in report["stdout"])
        assert max(traces) - min(traces) < 1e-12 * abs(max(traces))
        assert max(traces) == pytest.approx(np.trace(np.linalg.solve(a, b)), rel=1e-8, abs=4 * report["standard_error"])


def test_too_many_probes():
    a = oracles.kernel(50)
    with pytest.raises(ValueError, match="limit is 1000000"):
        package.compress(a, tol=1e-8).trace_solve(a, probes=10**12)
