"""Unknowns of different scale, and several unknowns at a point."""

import pickle
import warnings

import h5py
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

import hbs as package
import oracles
import surfaces
from harness import compress, datasets, dense, hbs, refused, through
from oracles import error, gaussian


def sphere(n):
    u, v = surfaces.spiral(n)
    return surfaces.on_sphere(2 * u - 1, v)


def layer(points, areas):
    a = areas / (4 * np.pi * (cdist(points, points) + np.eye(len(points))))
    np.fill_diagonal(a, np.sqrt(areas / np.pi) / 2)
    return a


def uneven(name, m=1000):
    """The matrix, the same scaled by hand, and its options."""
    if name == "fields":
        v = layer(sphere(m), np.full(m, 4 * np.pi / m))
        a, d = (
            np.kron([[1, 0], [0, -1]], v / v[0, 0]) + 0.3 * np.kron([[0, 1], [1, 0]], np.eye(m)),
            np.repeat([1, 377], m),
        )
        return a * np.outer(d, d), a, {"points": np.tile(sphere(m), (2, 1)), "rank": 24, "hermitian": True}
    radius = {"small": 1e-2, "tiny": 1e-3, "transposed": 1e-2}[name]
    points = np.r_[sphere(m), radius * sphere(m) + [1 + 10 * radius, 0, 0]]
    a = layer(points, np.repeat([1, radius**2], m) * 4 * np.pi / m)
    return *(b.T if name == "transposed" else b for b in (a, a / np.diag(a))), {"points": points, "rank": 12}


def solved(a, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", package.AccuracyWarning)
        h = package.compress(a, strong=True, **options)
    x = h.solve(np.ones(len(a)), operator=a)
    assert np.linalg.norm(a @ x - 1) <= 1.1e-10 * len(a) ** 0.5
    return h.report


@pytest.mark.parametrize("name", ["small", "tiny", "transposed", "fields"])
def test_found_scales_do_as_well_as_those_by_hand(name):
    a, even, options = uneven(name)
    hand = solved(even, **options)
    for found in solved(a, **options), solved(a, balance=True, **options):
        assert found["balanced"] and found["iterations"] <= hand["iterations"] + 3 and not found["warnings"]
        assert hand["products"] < found["products"] <= hand["products"] + 32


def test_an_even_operator_is_left_alone():
    a, options = layer(sphere(1000), np.full(1000, 0.0125)), {"points": sphere(1000), "rank": 8}
    plain, asked = solved(a, **options), solved(a, balance=True, **options)
    assert not asked["balanced"] and asked["residuals"] == plain["residuals"]
    assert asked["products"] - 16 == plain["products"] == solved(a, balance=False, **options)["products"]


def graded(n, is_complex=False, symmetry=None):
    """D⁻¹ K D⁻¹, K and d, whose scales alternate and differ by a million."""
    k, d = oracles.kernel(n, is_complex), 10.0 ** (6 * (np.arange(n) % 3 == 0) + np.sin(np.arange(n) / 40))
    k = k + {"hermitian": k.conj().T, "symmetric": k.T, None: 0}[symmetry]
    return k / np.outer(d, d), k, d


@pytest.mark.parametrize("entries", [False, True])
@pytest.mark.parametrize("symmetry", [None, "hermitian", "symmetric"])
def test_the_tolerance_is_of_the_balanced_matrix(symmetry, entries):
    a, k, d = graded(600, True, symmetry)
    options = {symmetry: True} if symmetry else {}
    h = package.compress(a, tol=1e-9, balance=-d, entries=entries, check=True, **options)
    true = error(h.toarray() * np.outer(d, d), k)
    assert (
        h.report["converged"] and true < 1e-9 and h.report["relative_error"] == pytest.approx(true, rel=0.2, abs=1e-14)
    )
    assert error(h.diagonal() * d * d, np.diag(k)) < 1e-8
    lower = pickle.loads(pickle.dumps(h)).truncate(1e-4)
    assert 1e-9 < error(lower.toarray() * np.outer(d, d), k) < 1e-4 and lower.report["balanced"]


def test_an_hbs_matrix_solves_with_its_small_rows():
    _, k, d = graded(600)
    a, x = k / np.outer(d, d) ** 0.5, gaussian(600)
    with pytest.raises(np.linalg.LinAlgError):
        package.compress(a, tol=1e-5, balance=False).solve(x)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        h = package.compress(a, tol=1e-5)
        assert error(h.solve(k @ x / d**0.5) / d**0.5, x) < 1e-2 and error(h.toarray(), a) < 1e-5
    assert h.slogdet()[1] == pytest.approx(np.linalg.slogdet(a)[1], abs=1e-2)


@pytest.mark.parametrize("n", [5, 30, 1500])
@pytest.mark.parametrize("sides", ["rows", "columns", "both"])
def test_a_graded_system_under_the_defaults(n, sides):
    k, d, x = oracles.kernel(n), np.logspace(0, -12, n), gaussian(n)
    left, right = (np.ones(n) if sides == other else d for other in ("columns", "rows"))
    a = left[:, None] * k * right
    h = package.compress(a, tol=1e-8)
    assert h.report["balanced"] and h.report["converged"] and error(h.toarray(), a) < 1e-8
    assert error(h.solve(left * (k @ x)) * right, x) < 1e-5
    assert error(h.solve(left * (k @ x), operator=a) * right, x) < 1e-8


def test_scales_do_not_depend_on_the_batch():
    a = graded(400)[0]
    usual = compress(a, "--tol 1e-8")["products"]
    for batch, surplus in (3, 2), (20, 24):
        assert compress(a, f"--tol 1e-8 --batch {batch}", "B.h5")["products"] == usual + surplus
        assert datasets("A.h5") == datasets("B.h5")


def test_noise_is_not_taken_for_small_rows():
    t = np.arange(1024)
    a = oracles.kernel(1024) * np.exp(-((t / 100) ** 2))[:, None]

    def blurred(y):
        return np.fft.irfft(np.fft.rfft(y, axis=0), axis=0)

    operator = LinearOperator(a.shape, None, matmat=lambda x: blurred(a @ x), rmatmat=lambda x: a.T @ x, dtype=float)
    h = package.compress(operator, tol=1e-8)
    assert h.report["converged"] and not h.report["balanced"] and error(h.toarray(), a) < 1e-8


@pytest.mark.checked
@pytest.mark.parametrize("options", ["--tol 1e-8", "--strong --rank 8"])
def test_the_program_and_its_files(options):
    a, k, d = graded(400)
    np.save("p.npy", -np.arange(400))
    np.save("d.npy", d)
    for n in (1, 3, 5, 13):
        report = compress(a, f"{options} --points p.npy", f"{n}.h5", n=n)
        assert report["balanced"] and "balanced" in report["stdout"]
        with h5py.File(f"{n}.h5") as stored, h5py.File("1.h5") as first:
            assert np.allclose(stored["balance"][:], first["balance"][:], rtol=1e-12)
            assert stored.attrs["format_version"] == (4 if "strong" in options else 1)
    compress(a, f"{options} --points p.npy --balance-by d.npy", n=3)
    assert error(dense(n=2) * np.outer(d, d), k) < 1e-6
    assert error(through("apply", np.diag(d), "--adjoint") * d[:, None], k.T) < 1e-6
    if "strong" in options:
        x = gaussian(400)
        assert error(through("solve", k.T @ x / d, "--adjoint", n=2) / d, x) < 1e-5
        assert package.load("A.h5").slogdet()[1] == pytest.approx(np.linalg.slogdet(a)[1], abs=1e-4)


def test_a_kept_sketch_has_its_scales():
    a, k, d = graded(400)
    np.save("p.npy", np.arange(400))
    np.save("A.npy", a)
    assert hbs("sketch --matrix A.npy --columns 30 --output S.h5", n=2)["products"] == 60 + 32
    refused("sketch --matrix A.npy --no-balance --columns 40 --resume --output S.h5", 2, "balance")
    options = "--strong --rank 8 --points p.npy"
    compress(a, f"{options} --keep-sketch S.h5 --resume", n=3)
    hbs(f"compress --sketch S.h5 {options} --output B.h5", n=2)
    assert datasets("A.h5") == datasets("B.h5")
    hbs("compress --sketch S.h5 --tol 1e-8 --output C.h5")
    assert error(dense("C.h5") * np.outer(d, d), k) < 1e-5
    # The shift doubles the small rows, and is nothing beside the large ones.
    shifted, x = a + 1e-12 * np.eye(400), gaussian(400)
    assert error(through("solve", shifted @ (d * x), "--shift 1e-12", n=2) / d, x) < 1e-3


def test_a_failed_run_goes_on_with_the_same_scales():
    a, k, d = graded(300, symmetry="hermitian")
    calls = []

    def product(x):
        calls.append(x.shape[1])
        if len(calls) == 7:
            raise OSError("lost")
        return a @ x

    operator = LinearOperator(a.shape, None, matmat=product, dtype=float)
    options = {"tol": 1e-8, "hermitian": True, "balance": True, "keep_sketch": "S.h5", "batch": 8}
    with pytest.raises(OSError, match="lost"):
        package.compress(operator, **options)
    h = package.compress(operator, **options)
    assert calls[7] == 1 and error(h.toarray() * np.outer(d, d), k) < 1e-6


def test_bad_scales():
    a = np.eye(50)
    for scales, cause in [(np.arange(50), "unknown 0"), (np.ones(49), "50 real"), (np.full(50, np.nan), "NaN")]:
        with pytest.raises(ValueError, match=cause):
            package.compress(a, tol=1e-6, balance=scales)
    with pytest.raises(ValueError, match="32 products"):
        package.compress(a, products=30, balance=True)
    with pytest.warns(package.AccuracyWarning, match="scales the unknowns itself"):
        package.skeletonize(a, tol=1e-6, balance=True)
    with pytest.warns(package.AccuracyWarning, match="before a sketch"):
        package.compress_sketch([gaussian((50, 60))] * 2, rank=5, hermitian=True, balance=True)
    np.save("A.npy", a)
    np.save("d.npy", np.ones(50))
    for command in ("compress --tol 1e-6", "sketch --columns 9"):
        refused(f"{command} --matrix A.npy --balance --balance-by d.npy --output A.h5", 2, "--balance", "keep one")
    zero_rows = np.diag(np.arange(50.0) % 2 * 10.0 ** np.arange(50))
    assert np.allclose(package.compress(zero_rows, tol=1e-8, balance=True).diagonal(), np.diag(zero_rows), 1e-7, 1e-7)


@pytest.mark.checked
def test_several_unknowns_at_a_point():
    points = np.random.default_rng(0).random((200, 1))
    a = np.kron(np.exp(-cdist(points, points)), [[2, 1, 0], [1, 3, 1], [0, 1, 2]]) + np.eye(600)
    np.save("p.npy", points)
    np.save("all.npy", points.repeat(3, axis=0))
    report = compress(a, "--tol 1e-8 --points p.npy --per-point 3", n=7)
    assert error(dense(), a) < 1e-8 and report["coincident_points"] == []
    assert compress(a, "--tol 1e-8 --points all.npy", "B.h5")["coincident_points"]
    with h5py.File("A.h5") as stored, h5py.File("B.h5") as repeated:
        assert np.array_equal(stored["order"][:], repeated["order"][:])
        assert np.count_nonzero(np.diff(stored["order"][:].astype(int) // 3)) == 199
    refused("compress --matrix A.npy --tol 1e-8 --points p.npy --per-point 7 --output B.h5", 2, "does not divide", n=2)
    h = package.skeletonize(lambda rows, cols: a[np.ix_(rows, cols)], points, per_point=3, tol=1e-8)
    assert error(h.toarray(), a) < 1e-8
    with pytest.warns(package.AccuracyWarning, match="no points"):
        package.compress(a, tol=1e-8, per_point=3)
