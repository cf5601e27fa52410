"""Matrices and strong factorizations from entries alone."""

import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

import gallery
import hbs as package
import oracles
import skeletons
import surfaces
from harness import compress, datasets, dense, hbs, large, refused, run, through
from oracles import error, gaussian
from skeletons import quietly

KINDS = ["real", "definite", "indefinite", "complex", "hermitian", "symmetric"]
pytestmark = pytest.mark.filterwarnings("ignore:the result is (larger than|as large as) the dense")


def planar(kind, n=900):
    """A well conditioned matrix on scattered points, those, and its symmetry."""
    points = np.random.default_rng(0).random((n, 2))
    r, turn = cdist(points, points), np.exp(3j * points[:, 0])
    smooth, signs = np.exp(-5 * r) / 30, np.diag(np.where(np.arange(n) % 2, 1.0, -6.0))
    a = {
        "real": smooth * (1 + points[:, 0]) + np.eye(n),
        "definite": smooth + np.eye(n),
        "indefinite": smooth + signs,
        "complex": smooth * np.exp(4j * r) * turn + 3 * np.eye(n),
        "hermitian": smooth * np.outer(turn, turn.conj()) + np.eye(n),
        "symmetric": smooth * np.exp(4j * r) + 2j * np.eye(n),
    }[kind]
    return a, points, {} if kind in ("real", "complex") else {"symmetric" if kind == "symmetric" else "hermitian": True}


def forward_only(a):
    return LinearOperator(a.shape, lambda x: a @ x, dtype=a.dtype)


@pytest.mark.parametrize("strong", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_against_dense_algebra(kind, strong):
    a, points, symmetry = planar(kind)
    h = package.skeletonize(a, points, operator=forward_only(a), tol=1e-6, strong=strong, leaf_size=16, **symmetry)
    found, b = h.toarray(), gaussian((900, 3), True)
    assert (
        h.report["converged"]
        and h.report["verified"]
        and error(found, a) < min(1e-6, 2.5 * h.report["estimated_error"])
    )
    # Indefinite pivots may have multipliers of up to 1000.
    close = oracles.rounding(900) * (1e3 if kind == "indefinite" and strong else 1)
    assert error(h.H @ b, found.conj().T @ b) < close
    close *= np.linalg.cond(a, 1)
    assert error(found @ h.solve(b), b) < close and error(found.conj().T @ h.solve(b, adjoint=True), b) < close
    assert h.slogdet() == pytest.approx(tuple(np.linalg.slogdet(found)), abs=1e-9)
    h.save("A.h5")
    assert np.array_equal(package.load("A.h5").toarray(), found)
    for shift in (0.5, 1j):
        assert error(h.factor(shift).solve(b), np.linalg.solve(a + shift * np.eye(900), b)) < 1e-4
    if not strong:
        assert error(h.diagonal(), np.diag(a)) < 1e-6 and error(h.truncate(1e-3).toarray(), a) < 1e-3


@pytest.mark.parametrize("kind", ["definite", "hermitian"])
def test_the_factor_of_a_definite_one(kind):
    a, points, symmetry = planar(kind)
    h = package.skeletonize(a, points, tol=1e-4, strong=True, leaf_size=16, **symmetry)
    root, eye = h.cholesky(), np.eye(900)
    w = root @ eye
    assert error(w @ w.conj().T, h.toarray()) < oracles.rounding(900) and error(root.H @ eye, w.conj().T) < 1e-13
    assert error(root.inverse @ w, eye) < 1e-12 and error(root.inverse.H @ w.conj().T, eye) < 1e-12
    for white in root.inverse @ root.sample(50, seed=3), root.H @ root.inverse.sample(50, seed=3):
        assert np.mean(abs(white) ** 2) == pytest.approx(1, abs=0.03)
    shifted = h.cholesky(2) @ eye
    assert error(shifted @ shifted.conj().T, a + 2 * eye) < 1e-4
    h.save("A.h5")
    hbs("sample A.h5 --count 2 --seed 3 --output s.npy", n=3)
    assert np.array_equal(np.load("s.npy"), root.sample(2, seed=3))


def test_what_a_strong_one_refuses():
    a, points, symmetry = planar("indefinite", 300)
    h = package.skeletonize(a, points, tol=1e-4, strong=True, **symmetry)
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        h.cholesky()
    with pytest.raises(ValueError, match="hermitian=True"):
        package.skeletonize(a, points, tol=1e-4, strong=True).cholesky()
    with pytest.raises(ValueError, match="strong factorization"):
        h.factor(np.ones(300))
    h.save("A.h5")
    with pytest.raises(ValueError, match="reading them again"):
        package.load("A.h5").factor(1)


@pytest.mark.parametrize(
    "row", [row if row[1] * row[4] < 1.5e7 else large(row) for row in skeletons.TARGETS], ids=lambda row: str(row[:3])
)
def test_the_costs_of_a_strong_one(row):
    name, size, tolerance, steps, entries, floats = row
    report = skeletons.measure(surfaces.make(name, size), tol=tolerance, strong=True, threads=1)
    assert report["converged"] and report["true_residual"] <= 1e-10 and report["iterations"] <= steps
    assert report["entries"] <= entries * size and report["floats_per_unknown"] <= floats


@pytest.mark.parametrize("size", [1536, large(5400)])
@pytest.mark.parametrize("name", skeletons.MESHES)
def test_meshes(name, size):
    report = skeletons.measure(surfaces.make(name, size), tol=1e-4, strong=True, threads=1)
    assert report["converged"] and report["true_residual"] <= 1e-10 and report["iterations"] <= 8


@pytest.mark.parametrize(("name", "size", "tolerance", "entries"), skeletons.LINES)
def test_lines(name, size, tolerance, entries):
    example = getattr(gallery, name)(size)
    h = package.skeletonize(example.entries, operator=example.operator, tol=tolerance, threads=1, **example.options)
    assert h.report["products"] <= 16 and h.report["entries"] <= entries * size
    assert h.report["converged"] and gallery.error_of(h, example) <= tolerance


def test_entries_are_read_about_once_and_in_blocks():
    example, times, calls = gallery.plate(4096), np.zeros((4096, 4096), np.int8), []

    def entries(rows, cols):
        calls.append(len(rows) * len(cols))
        times[np.maximum(rows[:, None], cols), np.minimum(rows[:, None], cols)] = 1
        return example.entries(rows, cols)

    report = package.skeletonize(entries, tol=1e-2, strong=True, verify=False, **example.options).report
    # Python reads four more, for their type.
    assert report["entries"] == sum(calls) - 4 < 1.35 * times.sum() and np.mean(calls) > 2000


@pytest.mark.parametrize("strong", [False, True])
def test_mixed_units(strong):
    a, points, _ = planar("definite")
    units = np.where(np.arange(900) % 3, 1, 1e6)
    scaled, x = a * np.outer(units, units), gaussian(900)
    h = quietly(scaled, points=points, operator=scaled, tol=1e-5, strong=strong, hermitian=True)
    assert h.report["converged"] and error(h.toarray() / np.outer(units, units), a) < 1e-4
    if strong:
        assert error(units * h.solve(units * (a @ x)), x) < 1e-3


def periodic():
    points = np.indices((48, 48)).reshape(2, -1).T / 48
    gaps = abs(points[:, None] - points)
    return np.exp(-30 * np.linalg.norm(np.minimum(gaps, 1 - gaps), axis=2)), points


def one_far_entry():
    a, points, _ = planar("real", 2000)
    a[np.argmin(points.sum(axis=1)), np.argmax(points.sum(axis=1))] += 0.5
    return a, points


@pytest.mark.parametrize("strong", [False, True])
@pytest.mark.parametrize("make", [periodic, one_far_entry])
def test_what_fools_the_samples(make, strong):
    a, points = make()
    h = package.skeletonize(a, points, operator=forward_only(a), tol=1e-4, strong=strong)
    assert h.report["converged"] and 8 < h.report["products"] <= 40 and error(h.toarray(), a) <= 1e-4
    with pytest.warns(package.AccuracyWarning, match="raise products"):
        assert not package.skeletonize(a, points, operator=a, tol=1e-4, strong=strong, products=8).report["converged"]


@pytest.mark.parametrize("count", [150, large(2000)])
def test_no_verified_tolerance_is_missed(count):
    shares = skeletons.small_runs(range(count))
    assert len(shares) > 0.95 * count and max(shares) <= 1


def test_entries_that_are_not_those_of_the_products():
    a, points, _ = planar("real")
    with pytest.raises(ValueError, match="entries disagree with the products.*missing weight"):
        package.skeletonize(a, points, operator=a.T, tol=1e-6)
    with pytest.warns(package.AccuracyWarning) as warnings:
        report = package.skeletonize(a, points, operator=a * (1 + 1e-4), tol=1e-7, strong=True).report
    assert (report["shortfall"], report["products"]) == ("noise", 8) and "disagree" in str(warnings[0].message)
    with pytest.raises(ValueError, match="not Hermitian"):
        package.skeletonize(a + np.eye(900, k=1), tol=1e-6, hermitian=True)
    noisy = planar("definite")[0] + 1e-7 * gaussian((900, 900))
    with pytest.warns(package.AccuracyWarning, match="only so symmetric"):
        package.skeletonize(noisy, points, tol=1e-10, hermitian=True)


def test_limits_and_options():
    a, points, _ = planar("real")
    with pytest.warns(package.AccuracyWarning, match="max_columns"):
        assert package.skeletonize(a, points, tol=1e-10, max_columns=10).report["shortfall"] == "columns"
    assert quietly(a, points=points, tol=1e-30, operator=a).report["shortfall"] == "noise"
    for strong in (False, True):
        h = quietly(a, points=points, rank=10, leaf_size=32, strong=strong, operator=a, check=True)
        assert h.report["max_rank"] == 10 and h.report["relative_error"] < 2.5 * h.report["estimated_error"] < 0.5
    with pytest.warns(package.AccuracyWarning, match="columns is not used"):
        package.skeletonize(a, points, tol=1e-2, columns=50)
    for options, cause in [({"products": 100}, "no budget"), ({"tol": 0.1, "check": True}, "products")]:
        with pytest.raises(ValueError, match=cause):
            package.skeletonize(lambda rows, cols: a[rows[:, None], cols], points, **options)
    same = [make(a, points=points, tol=1e-3, strong=True, **more) for make, more in
            [(package.compress, {"entries": True}), (package.skeletonize, {"operator": a})]]  # fmt: skip
    assert np.array_equal(same[0].toarray(), same[1].toarray()) and same[0].report["products"] == 8


def test_faulty_entry_functions():
    def good(rows, cols):
        return 1 / (1 + abs(rows[:, None] - cols))

    def late(fault):
        return lambda rows, cols: fault(good(rows, cols)) if rows.max() > 200 else good(rows, cols)

    for function, kind, cause in [
        (lambda rows, cols: 1 / 0, ZeroDivisionError, "division"),
        (late(lambda block: {}["mine"]), KeyError, "mine"),
        (late(lambda block: block * np.nan), RuntimeError, r"NaN or Inf at \(\d+, \d+\)"),
        (late(lambda block: block.ravel()), ValueError, "shape"),
        (late(lambda block: block * 1j), ValueError, "complex"),
    ]:
        with pytest.raises(kind, match=cause):
            package.skeletonize(function, size=300, tol=1e-6, strong=True)
    with pytest.raises(ValueError, match="give points, or size"):
        package.skeletonize(good, tol=1e-6)
    with pytest.raises(ValueError, match="one size"):
        package.skeletonize(good, size=5, operator=np.eye(6), tol=1e-6)


def edge_cases():
    rng = np.random.default_rng(1)
    line, twice = np.arange(400.0)[:, None], np.repeat(rng.random((130, 2)), 3, axis=0)
    scattered = rng.random((500, 3))
    yield "one", np.array([[3.0]]), np.zeros((1, 2))
    yield "below a leaf", gaussian((7, 7)), rng.random((7, 2))
    yield "repeated points", oracles.covariance(twice) + np.eye(390), twice
    yield "one point", np.ones((300, 300)) + np.eye(300), np.zeros((300, 3))
    yield "zero diagonal", (1 - np.eye(500)) / gallery.apart(cdist(scattered, scattered)), scattered
    yield "no diagonal blocks", np.eye(400)[::-1] * (2 + np.sin(line)), abs(line - 199.5)
    yield "saddle", sp.diags([1.0, 1.0], [-1, 1], shape=(400, 400)).toarray(), line
    yield "diagonal", np.diag(1 + line[:, 0]), line
    for scale in (1e-150, 1e150):
        yield f"scale {scale}", scale * planar("real", 400)[0], planar("real", 400)[1]


@pytest.mark.parametrize(
    ("name", "a", "points"), list(edge_cases()), ids=lambda value: value if type(value) is str else ""
)
def test_edge_cases(name, a, points):
    for strong, hermitian in {
        (strong, hermitian and np.array_equal(a, a.T)) for strong in (0, 1) for hermitian in (0, 1)
    }:
        h = quietly(a, points=points, operator=a, tol=1e-9, strong=strong, hermitian=hermitian, leaf_size=16)
        b = gaussian(len(a))
        assert h.report["converged"] and error(h.toarray(), a) < 1e-9
        assert error(h.solve(b), np.linalg.solve(a, b)) < 1e-8 * np.linalg.cond(a)


def test_a_singular_matrix():
    assert not quietly(np.zeros((200, 200)), tol=1e-6).toarray().any()
    for a in np.zeros((200, 200)), np.ones((200, 200)):
        with pytest.raises(np.linalg.LinAlgError, match="singular"):
            package.skeletonize(a, tol=1e-6, strong=True)


@pytest.mark.parametrize(
    "source",
    [
        "--matrix A.npy --points P.npy --strong",
        "--kernel matern32 --length 0.2 --shift 0.1 --points P.npy --strong",
        "--problem bie --size 3001",
    ],
)
def test_the_same_bits_on_any_processes_and_threads(source):
    a, points = one_far_entry()
    np.save("A.npy", a * np.exp(1j * points[:, 0]))
    np.save("P.npy", points)
    results = []
    for n, threads in [(1, 1), (1, 2), (2, 1), (3, 1), (5, 2), (13, 1)]:
        report = hbs(f"skeletonize {source} --tol 1e-4 --threads {threads} --output A.h5", n=n)
        results.append((report["products"], report["entries"], report["estimated_error"], datasets("A.h5")))
    assert report["converged"] and all(result == results[0] for result in results)


@pytest.mark.checked
def test_the_program_with_empty_processes():
    a, points, _ = planar("indefinite", 70)
    np.save("P.npy", points)
    options = "--tol 1e-6 --points P.npy --hermitian --strong --leaf-size 9"
    assert compress(a, f"{options} --entries")["products"] == 8
    once, b = datasets("A.h5"), gaussian(70)
    assert hbs(f"skeletonize --matrix A.npy {options} --output A.h5", n=13)["verified"] and datasets("A.h5") == once
    assert error(through("solve", b, n=13), np.linalg.solve(a, b)) < 1e-5
    assert hbs("skeletonize --matrix A.npy --tol 1e-6 --no-verify --output A.h5")["products"] == 0
    assert error(dense(), a) < 1e-6


def test_the_check_keeps_to_its_batch():
    line = "skeletonize --problem bie --size 500 --tol 1e-6 --output A.h5"
    assert hbs(f"{line} --batch 3", n=2)["estimated_error"] == pytest.approx(hbs(line)["estimated_error"], rel=1e-6)
    (a, points, _), widths = planar("real", 300), []

    def product(block):
        widths.append(block.shape[1])
        return a @ block

    operator = LinearOperator(a.shape, None, matmat=product, dtype=float)
    assert package.skeletonize(a, points, operator=operator, tol=1e-6, batch=3).report["products"] == sum(widths)
    assert widths[:3] == [3, 3, 2]


def test_what_the_program_refuses():
    hbs("sketch --problem bie --size 100 --columns 30 --output S.h5")
    refused("skeletonize --sketch S.h5 --tol 1e-3 --output A.h5", 2, "needs entries")
    refused("skeletonize --problem ntd --size 100 --tol 1e-3 --output A.h5", 2, "only products", n=2)
    plan = hbs("skeletonize --problem bie --size 100 --tol 1e-3 --output A.h5")
    assert plan["verified"] and plan["products"] == 8
    refused("skeletonize --problem bie --size 99999999999 --tol 1e-3 --output A.h5", 2, "memory")


def test_callbacks_under_mpi():
    script = """
        import numpy as np, hbs
        from mpi4py import MPI
        from scipy.sparse.linalg import LinearOperator
        from scipy.spatial.distance import cdist

        comm, points = MPI.COMM_WORLD, np.random.default_rng(0).random((700, 2))
        weights, x = 1 + points[:, 0], np.arange(700.0)
        a = np.exp(-3 * cdist(points, points)) * weights + np.eye(700)
        own = np.array_split(np.random.default_rng(1).permutation(700), [0, 200])[comm.rank]

        def product(block):
            whole = np.zeros((700, block.shape[1]))
            whole[own] = block
            return a[own] @ comm.allreduce(whole)

        def own_rows(rows, cols):
            assert np.isin(rows, own).all()
            return a[rows[:, None], cols]

        options = {"tol": 1e-7, "strong": True}
        alone = hbs.skeletonize(a, points, **options) @ x
        assert np.array_equal(hbs.skeletonize(a, points, comm=comm, **options) @ x, alone)
        options |= {"comm": comm, "distributed": True, "indices": own}
        local = LinearOperator((len(own),) * 2, None, matmat=product, dtype=float)
        for entries, more in (own_rows, {}), (lambda rows, cols: a[rows[:, None], cols], {"any_rows": True}):
            h = hbs.skeletonize(entries, points[own], **options, **more)
            assert np.array_equal(h @ x[own], alone[own])
            h = hbs.skeletonize(entries, points[own], operator=local, **options, **more)
            assert h.report["verified"] and np.allclose(h.factor(1).solve((a @ x + x)[own]), x[own], rtol=0, atol=0.1)
        kernel = hbs.Kernel("exponential", points[own], length=1 / 3, weights=weights[own], shift=1)
        assert np.allclose(hbs.skeletonize(kernel, **options) @ x[own], (a @ x)[own])

        def failing(rows, cols):
            return own_rows(rows, cols) if comm.rank < 2 or len(cols) < 100 else {}["mine"]

        try:
            hbs.skeletonize(failing, points[own], **options)
        except KeyError:
            print("raised")
    """
    Path("script.py").write_text(textwrap.dedent(script))
    assert run(sys.executable, "script.py", n=3).stdout.count("raised") == 3


@pytest.mark.parametrize("by_rows", [False, True])
@pytest.mark.parametrize("n", [3, 5, 13])
def test_a_callback_that_fails_on_one_process_within_a_level(n, by_rows):
    script = """if True:
        import sys, numpy as np, hbs
        from mpi4py import MPI

        comm, points = MPI.COMM_WORLD, np.random.default_rng(0).random((2600, 2))
        kernel = hbs.Kernel("exponential", points, length=0.2, shift=0.1, threads=1)
        options = {"tol": 1e-2, "strong": True, "hermitian": True, "verify": False, "comm": comm, "threads": 1}
        if sys.argv[1] == "True":
            own = np.arange(comm.rank, 2600, comm.size)
            points, options = points[own], options | {"distributed": True, "indices": own}

        def run(last):
            calls = []

            def entries(rows, cols):
                calls.append(None)
                return kernel.entries(rows, cols) * (np.nan if comm.rank == 1 and len(calls) == last else 1)

            report = hbs.skeletonize(entries, points, **options).report
            assert report["collectives"] <= 8 * report["levels"]
            return len(calls)

        count = comm.bcast(run(0), root=1)
        for share in 0.4, 0.6, 0.8:
            try:
                run(int(share * count))
            except Exception as error:
                assert "NaN" in str(error) and len(set(comm.allgather(str(error)))) == 1
            else:
                raise AssertionError(share)
        assert comm.bcast(run(0), root=1) == count
    """
    run(sys.executable, "-Wignore", "-m", "mpi4py", "-c", script, str(by_rows), n=n)
