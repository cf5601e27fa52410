"""The strong factorization, against dense matrices."""

import json
import os
import pickle

import h5py
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hbs as package
import oracles
import surfaces
from harness import HBS, compress, datasets, dense, hbs, large, refused, run, through, write_h5
from oracles import error, gaussian


def layer(n, kind="general", is_complex=False):
    """A matrix on random points of a square, with its points."""
    points = np.random.default_rng(0).random((n, 2))
    r = cdist(points, points)
    a = (np.exp(3j * r) if is_complex and kind != "hermitian" else 1) / (r + 0.5 / np.sqrt(n))
    tone = np.exp(2j * points[:, 0]) if is_complex else np.ones(n)
    return {"general": a * (1 + points[:, 1]), "hermitian": tone[:, None] * a * tone.conj(), "symmetric": a}[
        kind
    ], points


def strong(a, points, options, **launch):
    np.save("p.npy", points)
    return compress(a, f"--strong --points p.npy {options}", **launch)


KINDS = [("general", False), ("hermitian", False), ("general", True), ("hermitian", True), ("symmetric", True)]


@pytest.mark.parametrize("kind, is_complex", KINDS)
def test_all_that_it_does(kind, is_complex):
    a, points = layer(700, kind, is_complex)
    h = package.compress(a, strong=True, rank=10, points=points, **({} if kind == "general" else {kind: True}))
    own, eye, b = h.toarray(), np.eye(700), gaussian((700, 3), True)
    assert h.report["strong"] and h.report["products"] == (516 if kind == "general" else 258)
    assert error(own, a) < 3e-3 and error(h.H @ eye, own.conj().T) < 1e-13
    assert kind == "general" or error(own.conj().T if kind == "hermitian" else own.T, own) < 1e-13
    assert error(h.solve(own @ b), b) < 1e-11 and error(h.solve(own.conj().T @ b, adjoint=True), b) < 1e-11
    assert np.allclose(h.slogdet(), np.linalg.slogdet(own), rtol=1e-11, atol=1e-9)
    assert 1 < h.report["inverse_error"] / np.linalg.norm(h.solve(a) - eye, 2) < 2.5
    assert error(h.solve(b, operator=a, rtol=1e-12), np.linalg.solve(a, b)) < 1e-9 and h.report["iterations"] <= 10
    assert np.array_equal(pickle.loads(pickle.dumps(h)).solve(b), h.solve(b))


@pytest.mark.parametrize(
    "name, size, rank, most",
    [
        row if row[0] in ("plate", "cavity", "gap", "crowded") else large(*row)
        for row in surfaces.TARGETS
        if row[1] <= 16384 and row[2] == 12
    ],
)
def test_steps_on_surfaces(name, size, rank, most):
    example = surfaces.make(name, size)
    report = surfaces.measure(example, strong=True, rank=rank)
    assert report["products"] == (308 if "hermitian" in example.options else 616)
    assert report["iterations"] <= most and report["true_residual"] <= 1e-10


@pytest.mark.parametrize("options, is_complex", [("--rank 6", True), ("--tol 3e-4 --hermitian", False)])
def test_the_same_bits(options, is_complex):
    a, points = layer(900, "general" if is_complex else "hermitian", is_complex)
    np.save("b.npy", gaussian((900, 2)))
    results = []
    for n, threads, other in [(1, 1, 3), (2, 2, 1), (3, 1, 5), (5, 1, 1), (13, 1, 2)]:
        strong(a, points, f"{options} --threads {threads}", n=n)
        hbs("solve A.h5 b.npy --matrix A.npy --adjoint --output x.npy", n=other)
        results.append((datasets("A.h5"), np.load("x.npy").tobytes()))
    assert all(result == results[0] for result in results)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("kind", ["general", "hermitian"])
def test_a_tolerance(kind, tolerance):
    a, points = layer(2000 if tolerance > 1e-5 else 1000, kind)
    h = package.compress(a, strong=True, tol=tolerance, points=points, hermitian=kind == "hermitian")
    assert h.report["converged"] and error(h.toarray(), a) <= min(tolerance, 2.5 * h.report["estimated_error"])


def test_many_digits_on_a_line():
    """The normal equations would stop near 1e-7."""
    a = oracles.kernel(1500)
    report = strong(a, np.arange(1500), "--tol 1e-11")
    assert report["converged"] and report["columns"] < 700 and error(dense(), a) < 1e-11


@pytest.mark.parametrize("kind, is_complex", KINDS)
@pytest.mark.parametrize("common", [0, 300, 1e5])
def test_an_exact_rank_gives_all_digits(kind, is_complex, common):
    """Also where the rows of the test matrices have so much in common that the normal equations lose digits."""
    gap = np.subtract.outer(x := np.arange(600), x) / 600
    turn = np.exp(2j * (gap if kind == "hermitian" else abs(gap))) if is_complex else 1
    a = np.eye(600) + np.exp(-abs(gap)) * turn * (1 + x / 600 if kind == "general" else 1) / 600
    tests = gaussian((2, 601, 208), is_complex)
    omega, psi = tests[:, 1:] + common * tests[:, :1]
    sketch = [omega, a @ omega, psi, a.conj().T @ psi] if kind == "general" else [omega, a @ omega, None, None]
    h = package.compress_sketch(sketch, strong=True, rank=8, points=x, **({} if kind == "general" else {kind: True}))
    assert error(h.toarray(), a) < 1e-13 * (1 + common)


def test_limits_and_warnings():
    a, points = layer(1200, "hermitian")
    report = strong(a, points, "--products 300 --hermitian")
    assert (report["products"], report["max_rank"], report["converged"]) == (300, 12, None) and not report["warnings"]
    report = strong(a, points, "--tol 1e-9 --max-columns 260 --hermitian", status=3)
    assert report["shortfall"] == "columns" and report["columns_needed"] > 260 >= report["products"]
    report = strong(gaussian((600, 600)), points[:600], "--rank 4")
    assert report["inverse_error"] > 0.5 and [warning["kind"] for warning in report["warnings"]] == ["poor_inverse"]
    assert "poor inverse" in report["stderr"]
    noisy = a + 1e-4 * gaussian(a.shape)
    assert strong(noisy, points, "--tol 1e-10", status=3)["shortfall"] == "noise"


@pytest.mark.parametrize("shape", ["one", "tiny", "repeated", "all alike", "line"])
@pytest.mark.checked
def test_odd_points(shape):
    size = {"one": 1, "tiny": 9}.get(shape, 500)
    x = np.arange(size)
    points = {"repeated": np.c_[x // 100, x // 4 % 25], "all alike": np.ones((size, 3))}.get(shape, np.c_[x, 2 * x, -x])
    a = oracles.covariance(points, 5) + np.eye(size) if shape == "repeated" else oracles.kernel(size)
    report = strong(a, points, "--rank 6", n=5)
    assert error(dense(), a) < (1e-13 if size < 10 else 2e-2) and report["inverse_error"] < 0.1
    assert error(through("solve", a[:, 0], "--matrix A.npy", n=3), np.eye(size)[0]) < 1e-8


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_scales(scale):
    a, points = layer(500)
    h, plain = (package.compress(a * by, strong=True, rank=6, points=points) for by in (scale, 1))
    assert error(h.toarray() / scale, plain.toarray()) < 1e-8
    assert h.slogdet()[1] == pytest.approx(plain.slogdet()[1] + 500 * np.log(scale))
    assert error(h.solve(scale * a[:, 0], operator=a * scale), np.eye(500)[0]) < 1e-8


def test_singular_pivots():
    # A leaf would lose eleven unknowns, and a skew-symmetric block of odd order is singular.
    for sign, options in [(-1, "--rank 5"), (1, "--rank 5 --hermitian")]:
        a = np.eye(512, k=1) + sign * np.eye(512, k=-1)
        assert strong(a, np.arange(512), options, n=3)["max_rank"] >= 5 + (sign < 0)
        assert error(through("solve", a[:, 7]), np.eye(512)[7]) < 1e-6
    np.save("A.npy", 0 * a)
    refused("compress --matrix A.npy --strong --points p.npy --rank 5 --output B.h5", 1, "singular", n=3)


@pytest.mark.parametrize("seed", range(8))
def test_pivots_that_are_only_rounding(seed):
    x, low = np.arange(512), np.random.default_rng(0).standard_normal((2, 512, 3))
    neumann = np.diag(1.0 + (x % 511 > 0)) - np.eye(512, k=1) - np.eye(512, k=-1)
    for a in (low[0] @ low[1].T, neumann, np.diag(1.0 * (x != 100)), np.diag(1.0 * (x % 2))):
        with pytest.raises(np.linalg.LinAlgError, match="singular"):
            package.compress(a, strong=True, rank=5, points=x, seed=seed)
    b = gaussian(512)
    regular = package.compress(a := neumann + 1e-10 * np.eye(512), strong=True, rank=5, points=x, seed=seed)
    assert error(regular.solve(a @ b), b) < 1e-3


def test_a_regular_matrix_without_structure_is_a_poor_inverse():
    report = strong(np.eye(512)[::-1], np.arange(512), "--rank 5", n=3)
    assert "poor_inverse" in [warning["kind"] for warning in report["warnings"]]


@pytest.mark.parametrize("is_complex, shift", [(False, 7.0), (False, 7 + 20j), (True, 7 + 20j)])
def test_a_shift_takes_no_product(is_complex, shift):
    a, points = layer(600, "hermitian", is_complex)
    shifted, b, text = a + shift * np.eye(600), gaussian(600), str(shift).strip("()")
    strong(a, points, "--rank 8 --hermitian --keep-sketch S.h5")
    hbs(f"compress --sketch S.h5 --strong --points p.npy --rank 8 --shift {text} --output B.h5", n=2)
    assert error(own := dense("B.h5"), shifted) < 5e-3
    report = hbs(f"factor A.h5 --shift {text} --output F.h5", n=3)
    assert report["log_abs_det"] == pytest.approx(np.linalg.slogdet(own)[1])
    assert error(through("solve", own @ b, file="F.h5"), b) < 1e-10
    assert error(through("solve", shifted @ b, "--matrix A.npy", file="F.h5"), b) < 1e-8
    assert error(package.load("A.h5").factor(shift).solve(own @ b), b) < 1e-10
    os.remove("S.h5")
    hbs("sketch --matrix A.npy --hermitian --columns 208 --seed 1 --output S.h5")
    refused("factor A.h5 --shift 1", 2, "no longer the sketch", n=2)
    os.remove("S.h5")
    refused("factor A.h5 --shift 1", 2, "S.h5", "needs its sketch")


def test_what_it_refuses():
    a, points = layer(300)
    strong(a, points, "--rank 5")
    np.save("i.npy", np.arange(3))
    for line in [
        "truncate A.h5 --tol 0.1 --output B.h5",
        "extract A.h5 --diagonal --output d.npy",
        "factor A.h5 --shift 1",
    ]:
        refused(line, 2, "strong")
    refused("extract A.h5 --rows i.npy --cols i.npy --output d.npy", 2, "strong", n=2)
    refused("plot A.h5 --output A.svg", 2, "strong")
    refused("compress --matrix A.npy --strong --rank 5 --output B.h5", 2, "--points")
    refused("compress --matrix A.npy --strong --rank 5 --points p.npy --columns 30 --output B.h5", 2, "needs at least")
    refused("compress --matrix A.npy --strong --rank 5 --points p.npy --hermitian --output B.h5", 2, "not Hermitian")
    with pytest.raises(ValueError, match="points"):
        package.compress(a, strong=True, rank=5)
    assert "strong factorization" in run(HBS, "info", "A.h5").stdout
    assert json.loads(run(HBS, "info", "A.h5", "--json").stdout)["strong"]
    for name, index, cause in [
        ("factors", 5, "checksum"),
        ("boxes", (1, 2), "checksum"),
        ("boxes", (1, 3), "impossible"),
    ]:
        strong(a, points, "--rank 5")
        with h5py.File("A.h5", "a") as file:
            file[name][index] += 99
        refused("info A.h5", 2, cause, n=2)


def test_the_advice_names_it_on_surfaces_alone():
    plate = surfaces.make("plate", 4096)
    report = package.compress(plate.operator, tol=1e-2, **plate.options).report
    assert report["converged"] and "--strong" in report["advice"] and not report["warnings"]
    with pytest.warns(package.AccuracyWarning, match="not met.*strong"):
        package.compress(plate.operator, tol=1e-6, max_columns=100, **plate.options)
    angle = 2 * np.pi * np.arange(4096) / 4096
    np.save("p.npy", (1 + 0.3 * np.cos(5 * angle))[:, None] * np.c_[np.cos(angle), np.sin(angle)])
    assert hbs("compress --problem bie --size 4096 --tol 1e-10 --points p.npy --output A.h5")["advice"] is None


@pytest.mark.parametrize("is_complex, first", [(False, 5), (False, 5 + 2j), (True, 5 + 2j)])
def test_a_shifted_sketch_takes_more_shifts(is_complex, first):
    a, points = oracles.definite("covariance", is_complex, 400)
    np.save("p.npy", points)
    omega, b = gaussian((400, 108), is_complex), gaussian(400)
    write_h5("S.h5", omega=omega, y=a @ omega)
    shift = str(first).strip("()")
    hbs(f"compress --sketch S.h5 --hermitian --strong --rank 4 --points p.npy --shift {shift} --output A.h5")
    exact = np.linalg.solve(a + (first + 1) * np.eye(400), b)
    assert error(through("solve", b, "--shift 1", n=3), exact) < 1e-9
    hbs("factor A.h5 --shift 3 --output F.h5")
    assert error(package.load("F.h5").factor(1).solve(b), exact) < 1e-9
