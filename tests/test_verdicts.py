"""What is said of an error is true, whatever it rests on."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import hbs as package
import oracles
import products
from harness import HBS, TOP, compress, dense, hbs, refused, run
from oracles import error

pytestmark = pytest.mark.filterwarnings("ignore::hbs.AccuracyWarning")


def near_identity(n=1000):
    """Its residual is far below its error in the 2-norm."""
    t = np.linspace(0, 1, n)
    return np.eye(n) + 30 / n / (1 + 300 * abs(t[:, None] - t))


def kinds(report):
    return [warning["kind"] for warning in report["warnings"]]


@pytest.mark.parametrize("rank", [4, 6, 8, 16])
def test_a_residual_is_no_bound(rank):
    a = near_identity()
    package.compress(a, rank=rank).save("A.h5")
    h, verdicts = package.load("A.h5"), []
    assert h.report["verified"] is False and h.report["estimated_error"] is None
    for tolerance in h.report["residual"] * np.array([4, 16, 64, 256, 1024]):
        h.truncate(tolerance := min(tolerance, 0.9)).save("B.h5")
        for lower in (once := package.load("B.h5"), once.truncate(tolerance)):
            verdicts.append(lower.report["converged"])
            assert lower.report["verified"] is False and (not verdicts[-1] or error(lower.toarray(), a) <= tolerance)
    assert not verdicts[0] and (verdicts[-1] or rank < 8)


def test_the_estimate_from_a_residual():
    assert max(products.residual_runs(range(300))) < 1


def test_a_residual_that_cannot_see():
    a = oracles.covariance(np.linspace(0, 1, 256)[:, None]) ** 0.5 + np.ones((256, 256))
    assert package.compress(a, rank=1, hermitian=True).report["residual"] > 1e-3
    blind = package.compress(a, rank=1, hermitian=True, columns=3)
    assert blind.report["estimated_error"] == 1 and not blind.truncate(0.5).report["converged"]


def test_the_program_says_what_is_verified():
    hbs("compress --problem bie --size 20000 --rank 12 --output A.h5")
    assert "--check" in hbs("truncate A.h5 --tol 2e-4 --output B.h5", status=3, n=3)["stderr"]
    for check in ("", "--check"):
        compress(near_identity(), f"--rank 20 {check}")
        report = hbs("truncate A.h5 --tol 1e-4 --output B.h5", n=2)
        assert report["verified"] == bool(check) == ("not verified" not in report["stdout"])


def test_a_strong_factorization_has_a_bound():
    points = np.random.default_rng(0).random((1200, 2))
    a = oracles.covariance(points) + 50 * np.eye(1200)
    h = package.compress(a, rank=6, strong=True, hermitian=True, points=points)
    true = error(h.toarray(), a)
    assert h.report["verified"] and true / 2.5 < h.report["estimated_error"] < 6 * true


def test_no_digit_is_judged_in_the_two_norm():
    a = near_identity(2000)
    a[0, 0] = 0.02
    report = compress(a, "--rank 7 --hermitian")
    condition = np.linalg.cond(dense())
    assert report["residual"] * condition < 0.1 < error(dense(), a) * condition
    assert "no_correct_digit" in kinds(hbs("factor A.h5 --output F.h5", n=3))
    with pytest.warns(package.AccuracyWarning, match="no correct digit"):
        package.load_factorization("F.h5")
    with pytest.raises(package.AccuracyError, match="no correct digit"):
        package.load("A.h5").inv()


def test_parts_of_an_operator_are_judged_in_the_two_norm():
    a = near_identity(2000)
    a[0, 0] = 0.002
    compress(a, "--rank 7 --hermitian")
    for operator in ("inverse = { matrix = 'A.h5' }", "sum = [{ matrix = 'A.h5' }, { inverse = { matrix = 'A.h5' } }]"):
        Path("c.toml").write_text(f"[operator]\n{operator}\n")
        refused("compress c.toml --tol 1e-6 --output B.h5", 1, "no correct digit")


def test_an_exact_inverse_has_its_rounding():
    a, points = oracles.definite("ill", False)
    inverse = package.compress(a, tol=1e-13, hermitian=True, points=points).inv()
    assert not inverse.truncate(1e-9).report["converged"] and inverse.truncate(1e-2).report["converged"]


def test_files_without_the_key_verified():
    """`truncated` is `bie` at rank 12, whose report claims 1e-3 for an error of 4e-3."""
    assert json.loads(run(HBS, "info", "--json", TOP / "tests/data/v1-truncated.h5").stdout)["converged"]
    assert not package.load(TOP / "tests/data/v1-truncated.h5").truncate(2e-3).report["converged"]
    report = package.load(TOP / "tests/data/v1-matrix.h5").truncate(2e-6).report
    assert report["converged"] and report["verified"]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("weight", [0, 1e-14, 1e-13, 1e-12, 1e-11, 1e-9])
def test_the_logarithm_near_the_identity(weight, is_complex):
    k = oracles.definite("covariance", is_complex, 300)[0] / 300
    h = package.compress(
        np.eye(300) + weight * k, tol=1e-12, hermitian=True, points=oracles.definite("ill", False, 300)[1]
    )
    log, exact = h.function("log"), h.toarray() - np.eye(300)
    assert oracles.norm(log.toarray() - exact) <= max(0.1 * weight, 1e-13)
    # No relative tolerance holds beside an absolute error of rounding.
    assert log.report["converged"] is False and log.report["products"] < 200


def test_the_plan_and_the_run_count_memory_alike():
    line = "compress --problem bie --size 100000 --products 100000"
    little = {"HBS_MEMORY_BYTES": str(10**10)}
    plan = run(HBS, *line.split(), "--dry-run", env=little).stdout
    assert "does not fit" in plan and "100000 products" in plan
    refused(f"{line} --output A.h5", 2, "about 400.", "--products", env=little, n=2)
    with pytest.raises(MemoryError):
        package.compress(sp.identity(10**6), products=10**6)
    np.save("p.npy", np.arange(2000.0))
    hbs("sketch --problem bie --size 2000 --columns 120 --output S.h5")
    for line in [
        "--problem bie --size 2000 --products 2000",
        "--problem bie --size 2000 --rank 40",
        "--problem bie --size 2000 --rank 40 --entries",
        "--problem bie --size 2000 --rank 4 --strong --points p.npy",
        "--sketch S.h5 --rank 40 --points p.npy",
    ]:
        for free in (3e6, 8e6, 2e7, 2e8):
            env = {"HBS_MEMORY_BYTES": str(int(free))}
            fits = "it fits" in run(HBS, "compress", *line.split(), "--dry-run", env=env).stdout
            run(HBS, "compress", *line.split(), "--output", "A.h5", status=0 if fits else 2, env=env)
