"""The errors of answers, and the refusal of those without a correct digit."""

import pickle
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import clouds
import hbs as package
import oracles
from clouds import whole
from harness import TOP, compress, hbs, large, refused, through
from oracles import error, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::hbs.AccuracyWarning")


def named(refusal):
    return float(re.search(r"tol[= ](1e-\d+)", str(refusal))[1])


@pytest.mark.parametrize(
    ("name", "length", "nugget", "tol"),
    [("gaussian", 0.1, 1e-8, 1e-8), ("matern52", 0.3, 1e-6, 1e-7), ("matern32", 0.1, 1e-2, 5e-3)],
)
def test_a_refusal_names_a_tolerance_that_does(name, length, nugget, tol):
    kernel = package.Kernel(name, np.random.default_rng(0).random((3000, 2)), length=length, shift=nugget)
    a, b, loose = whole(kernel), gaussian(3000), package.skeletonize(kernel, tol=tol, strong=True)
    with pytest.raises(package.AccuracyError, match="no correct digit") as refusal:
        loose.solve(b)
    h = package.skeletonize(kernel, tol=named(refusal.value), strong=True)
    assert error(h.solve(b), np.linalg.solve(a, b)) < 3 * h.report["solution_error"] < 0.3
    with pytest.raises(np.linalg.LinAlgError, match="determinant has no correct digit") as refusal:
        loose.slogdet()
    h = package.skeletonize(kernel, tol=named(refusal.value), strong=True)
    assert abs(h.slogdet()[1] - np.linalg.slogdet(a)[1]) < h.report["log_det_error"] < 1


# Seed 960 has equal pivots, whose logarithms all round the same way.
@pytest.mark.parametrize("seeds", [[*range(48), 960], large(range(1000))], ids=["some", "all"])
def test_against_dense_algebra(seeds):
    runs = list(clouds.answer_runs(seeds))
    assert 0.4 * len(seeds) < sum(run.solution is not None for run in runs) < 0.9 * len(seeds)
    for run in runs:
        assert run.solution is None or run.solution <= min(0.3, 3 * run.report["solution_error"])
        assert run.log_det is None or run.log_det <= min(2, 3 * run.report["log_det_error"])
        assert not (run.report["strong"] and run.inverse < 1e-2 and None in (run.solution, run.log_det))


def covariance(n=600, nugget=1e-6):
    t = np.linspace(0, 1, n)
    return 1 / (1 + 100 * (t[:, None] - t) ** 2) + nugget * np.eye(n)


def test_every_answer_is_refused_but_no_preconditioner():
    a, b = covariance(), gaussian(600)
    h = package.compress(a, tol=3e-8, hermitian=True)
    with pytest.warns(package.AccuracyWarning, match="no correct digit"):
        f = h.factor(1e-5)
    assert f.report["solution_error"] > 0.1
    for answer in (
        lambda: h.solve(b),
        lambda: pickle.loads(pickle.dumps(f)).solve(b, adjoint=True),
        h.slogdet,
        h.inv,
        lambda: h.trace_solve(h),
        lambda: h.trace_solve(a),
        lambda: h.cholesky(1e-5).inverse.sample(1),
        lambda: h.function("invsqrt", shift=1e-5),
        lambda: h.function("log", shift=1e-6),
        lambda: h.count_below(2e-6),
    ):
        with pytest.raises(package.AccuracyError, match="no correct digit.*tol=1e-"):
            answer()
    assert h.cholesky(1e-5).sample(2).shape == (600, 2) and h.count_below(1e-2) == np.sum(np.linalg.eigvalsh(a) < 1e-2)
    assert (
        error(h.function("sqrt", 1e-6, shift=1e-5) @ np.eye(600) @ h.function("sqrt", 1e-6, shift=1e-5).toarray(), a)
        < 1e-5
    )
    assert np.array_equal(h.preconditioner(1e-5).solve(b), f.inverse @ b)
    x = h.solve(b, operator=a, rtol=1e-5)
    assert error(x, np.linalg.solve(a, b)) < 3 * h.report["solution_error"] < 1e-2


def test_samples_of_a_matrix_without_a_digit():
    a = oracles.kernel(300)
    h = package.compress(a @ a.T, rank=2, hermitian=True)
    with pytest.raises(package.AccuracyError, match="covariance of the samples"):
        h.cholesky(10 * np.linalg.norm(h.toarray(), 2)).sample(1)


@pytest.mark.checked
def test_the_program():
    a, b = covariance(), gaussian(600)
    compress(a, "--tol 1e-6 --hermitian")
    np.save("b.npy", b)
    Path("inverse.toml").write_text('[operator]\ninverse = { matrix = "A.h5" }')
    report = hbs("factor A.h5 --output F.h5", n=3)
    assert report["log_abs_det"] is None and "det " not in report["stdout"] and "no correct digit" in report["stderr"]
    for line in "solve F.h5 b.npy", "extract A.h5 --inverse --diagonal", "compress inverse.toml --tol 1e-3":
        refused(f"{line} --output x.h5", 1, "no correct digit", n=2)
    message = refused("solve A.h5 b.npy --output x.h5", 1, "no correct digit", n=5)
    assert not Path("x.h5").exists()
    assert error(through("solve", b, "--matrix A.npy --rtol 1e-6", file="F.h5"), np.linalg.solve(a, b)) < 1e-3
    compress(a, f"--tol {named(message)} --hermitian")
    report = hbs("solve A.h5 b.npy --output x.npy", n=3)
    assert error(np.load("x.npy"), np.linalg.solve(a, b)) < report["solution_error"] < 0.1
    assert abs(report["log_abs_det"] - np.linalg.slogdet(a)[1]) < report["log_det_error"]
    assert all(
        f"about {report[key]:.1e}".replace("e-0", "e-") in report["stdout"]
        for key in ("solution_error", "log_det_error")
    )


def test_a_shift_that_cannot_be_seen():
    t, x = np.linspace(0, 1, 3000), gaussian(3000)
    k = 1 / (1 + 100 * abs(t[:, None] - t))
    shifted, h = k + 1e-4 * np.eye(3000), package.compress(k, tol=1e-3, hermitian=True)
    with pytest.raises(ValueError, match="add_shift=False.*add_shift=True"):
        h.factor(1e-4).solve(shifted @ x, operator=shifted)
    for operator, adds in (shifted, False), (k, True):
        assert error(h.factor(1e-4).solve(shifted @ x, operator=operator, add_shift=adds, rtol=1e-12), x) < 1e-8
    assert error(k @ h.factor(1e-15).solve(k @ x, operator=k), k @ x) < 1e-10


@pytest.mark.parametrize(
    "change", [lambda a: a.__imul__(3), lambda a: a[:5].__imul__(1.001), lambda a: np.fill_diagonal(a, 2)]
)
def test_entries_that_have_changed(change):
    points, b = np.random.default_rng(0).random((1000, 2)), gaussian(1000)
    a = np.exp(-cdist(points, points) / 0.1)
    h = package.skeletonize(a, points, tol=1e-8, strong=True)
    assert error(h.factor(1.0).solve(b), np.linalg.solve(a + np.eye(1000), b)) < 1e-7
    change(a)
    with pytest.raises(ValueError, match="entries have changed"):
        h.factor(1.0)


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_a_neumann_problem(tol):
    k = 1 / (1 + abs(np.arange(3000)[:, None] - np.arange(3000))) ** 3
    a, smooth, b = np.diag(k.sum(axis=1)) - k, np.cos(np.linspace(0, np.pi, 3000)), gaussian(3000)
    h, b = package.compress(a, tol=tol, hermitian=True), (b - b.mean()) / b.std() * 0.99**0.5 + 0.1
    with pytest.warns(package.AccuracyWarning, match="inconsistent: 1.0e-1 of"):
        h.solve(b, operator=a, nullspace=np.ones(3000))
    if tol == 1e-3:
        with pytest.raises(package.AccuracyError, match="no correct digit"):
            h.solve(a @ smooth, nullspace=np.ones(3000))
        with pytest.raises(package.AccuracyError, match="inconsistent: 1.0e-1 of.*no correct digit"):
            h.solve(b, nullspace=np.ones(3000))
        return
    assert error(h.solve(a @ smooth, nullspace=np.ones(3000)), smooth) < h.report["solution_error"] < 1e-2
    with pytest.warns(package.AccuracyWarning, match="inconsistent: 1.0e-1 of"):
        assert error(a @ h.solve(b, nullspace=np.ones(3000)), b - 0.1) < 1e-3


def mobility(n, radius, viscosity):
    """Rigid spheres of n blobs in Stokes flow. Each has six constraints, which stand at its centre."""
    centres, k = 2.6 * np.indices((2, 2, 2)).reshape(3, -1).T, np.arange(n) + 0.5
    z, turn = 1 - 2 * k / n, k * np.pi * (1 + 5**0.5)
    arms = np.c_[np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]
    x, blob = (centres[:, None] + arms).reshape(-1, 3), np.pi / 4 / n
    d = x[:, None] - x
    t = (d**2).sum(axis=2)[..., None, None] + blob
    flow = ((d[..., None] * d[..., None, :] + (t + blob) * np.eye(3)) / t**1.5).transpose(0, 2, 1, 3)
    rigid = np.kron(np.eye(8), np.vstack([np.c_[np.eye(3), np.cross(np.eye(3), radius * arm).T] for arm in arms]))
    flow = flow.reshape(len(rigid), -1) / (8 * np.pi * viscosity * radius)
    return np.block([[flow, -rigid], [-rigid.T, np.zeros((48, 48))]]), radius * np.r_[x, np.repeat(centres, 2, axis=0)]


@pytest.mark.parametrize(
    ("make", "options", "n"),
    [
        (package.skeletonize, {"strong": True, "hermitian": True}, 150),
        (package.skeletonize, {"strong": True}, 40),
        (package.skeletonize, {"hermitian": True}, 40),
        (package.compress, {"hermitian": True}, 40),
    ],
)
def test_constraints_in_any_units(make, options, n):
    # The velocities do not depend on the units but by a factor.
    b = np.r_[np.zeros(24 * n), np.tile([0, 0, 1, 0, 0, 0], 8)]
    exact = np.linalg.solve(mobility(n, 1, 1)[0], b)[-48:].reshape(8, 6)[:, :3]
    # In the last units all rows are alike, and only the entries of the diagonal tell the scales.
    for radius, viscosity in [(1, 1), (1e-6, 1e-3), (1e3, 1e9)][: 2 if make is package.compress else 3]:
        a, points = mobility(n, radius, viscosity)
        h = make(a, points=points, tol=1e-4 if n == 150 else 1e-6, per_point=3, **options)
        h = pickle.loads(pickle.dumps(h))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            direct, estimate = h.solve(b), h.report["solution_error"]
            errors = [
                error(x[-48:].reshape(8, 6)[:, :3] * radius * viscosity, exact)
                for x in (direct, h.solve(b, operator=a))
            ]
        assert errors[0] < 3 * estimate < 0.03 and errors[1] < 1e-8 and h.report["iterations"] <= 8


def sphere():
    points = gaussian((400, 3))
    return points / np.linalg.norm(points, axis=1)[:, None]


def test_a_singular_kernel_needs_its_diagonal():
    bare, meant = (package.Kernel("laplace", sphere(), shift=shift) for shift in (None, 0))
    a, b = whole(bare), gaussian(400)
    for h in package.skeletonize(bare, tol=1e-12, strong=True), package.compress(bare, tol=1e-12).truncate(1e-11):
        assert error(h @ b, a @ b) < 1e-10 and error(h.factor(0).solve(b), np.linalg.solve(a, b)) < 1e-6
        assert error(h.factor(9).solve(b), np.linalg.solve(a + 9 * np.eye(400), b)) < 1e-6
        for solve in (
            h.solve,
            h.factor().solve,
            pickle.loads(pickle.dumps(h)).solve,
            lambda b, h=h: h.solve(b, operator=bare),
        ):
            with pytest.raises(ValueError, match="needs its diagonal.*shift=0"):
                solve(b)
        assert error(h.solve(b, operator=meant), np.linalg.solve(a, b)) < 1e-8
    assert error(package.skeletonize(meant, tol=1e-12).solve(b), np.linalg.solve(a, b)) < 1e-6


@pytest.mark.parametrize("kernel", ["laplace", "helmholtz --wavenumber 2"])
def test_the_same_in_the_program(kernel):
    np.save("P.npy", sphere())
    np.save("b.npy", b := gaussian(400))
    source = f"--kernel {kernel} --points P.npy"
    a = whole(package.Kernel(kernel.split()[0], sphere(), wavenumber=2 if "2" in kernel else None))
    hbs(f"skeletonize {source} --tol 1e-12 --strong --output A.h5")
    hbs(f"skeletonize {source} --shift 9 --tol 1e-6 --strong --output B.h5")
    for line in "A.h5 b.npy", f"A.h5 b.npy {source}", f"B.h5 b.npy {source}":
        refused(f"solve {line} --output x.npy", 2, "--shift 0", n=2)
    for options in "", source:
        assert error(through("solve", b, f"{options} --shift 0"), np.linalg.solve(a, b)) < 1e-6


@pytest.mark.parametrize("make", ["skeletonize --strong", "compress --strong --hermitian", "compress"])
@pytest.mark.parametrize("source", ["--kernel exponential --length 0.2", "--matrix K.npy"])
def test_the_flags_of_a_matrix_are_its_operator(make, source):
    points, d, b = np.random.default_rng(0).random((600, 2)), np.linspace(0.5, 2, 600), gaussian(600)
    k = np.exp(-cdist(points, points) / 0.2)
    for name, array in ("P", points), ("K", k), ("d", d), ("b", b):
        np.save(f"{name}.npy", array)
    for flags, added in ("--shift 1e-7", 1e-7), ("--add-diagonal d.npy", d), ("--shift 3 --add-diagonal d.npy", d + 3):
        flags = f"{source} --points P.npy {flags}"
        hbs(f"{make} {flags} --tol 1e-4 --output A.h5")
        report = hbs(f"solve A.h5 b.npy {flags} --output x.npy", n=2 if added is d else 1)
        assert error(np.load("x.npy"), np.linalg.solve(k + added * np.eye(600), b)) < 1e-8
        assert report["shift"] == [0, 0] and not report["added_diagonal"] and not report["warnings"]


def test_the_first_example_is_plain():
    shutil.copytree(TOP / "configs", "configs")
    compressed = hbs("compress configs/run.toml --size 5000", n=2)
    np.save("b.npy", np.ones(5000))
    solved = hbs("solve --problem bie --size 5000 b.npy --tol 1e-10 --output x.npy", n=2)
    assert compressed["verified"] and compressed["stdout"].startswith("Wrote bie.h5\n")
    assert not compressed["stderr"] and not solved["stderr"]
    assert error(np.load("x.npy"), np.full(5000, 4.0)) < solved["solution_error"] < 1e-7
