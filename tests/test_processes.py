"""Results have the same bits on any number of processes and threads."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import oracles
from harness import compress, datasets, hbs, refused, run, through


@pytest.mark.parametrize("target", ["--rank 12", "--tol 1e-7"])
def test_factors_from_one_sketch(target):
    hbs("sketch --problem bie --size 9001 --columns 160 --output S.h5", n=3)
    results = []
    for n, threads in [(1, 1), (1, 2), (2, 2), (3, 1), (5, 1), (13, 1)]:
        hbs(f"compress --sketch S.h5 {target} --threads {threads} --output A.h5", n=n)
        results.append(datasets("A.h5"))
    assert all(result == results[0] for result in results)


@pytest.mark.parametrize("source", ["--problem frontal --size 700", "--problem ntd --size 400", "--matrix A.npy"])
def test_whole_runs(source):
    np.save("A.npy", oracles.kernel(1300, True))
    results = []
    for n in (1, 3, 5):
        hbs(f"compress {source} --tol 1e-9 --seed 5 --output A.h5", n=n)
        hbs("factor A.h5 --output F.h5", n=n)
        results.append(datasets("F.h5"))
    assert all(result == results[0] for result in results)


def test_test_matrices_depend_on_the_seed_alone():
    def drawn(options, n):
        Path("S.h5").unlink(missing_ok=True)
        hbs(f"sketch --problem bie --output S.h5 {options}", n=n)
        with h5py.File("S.h5") as file:
            return np.stack([file["omega"][:2500, :20], file["psi"][:2500, :20]])

    first = drawn("--size 2500 --columns 20 --seed 1", 1)
    assert np.array_equal(first, drawn("--size 3000 --columns 50 --seed 1 --batch 7", 5))
    assert not np.any(first == drawn("--size 2500 --columns 20 --seed 2", 1))
    assert abs(np.cov(np.hstack(first).T) - np.eye(40)).max() < 0.12


def test_the_order_of_points_with_repeats():
    points = np.random.default_rng(0).integers(0, 12, (403, 3)) * [1.0, 0.7, 0.1]
    a = oracles.covariance(points, 5) + np.eye(403)
    np.savetxt("points.csv", points, delimiter=",")
    for n in (1, 2, 5, 13):
        compress(a, "--tol 1e-6 --points points.csv", n=n)
        with h5py.File("A.h5") as file:
            assert np.array_equal(file["order"][:], oracles.bisection_order(points))
    assert oracles.error(through("solve", a[:, 0], n=3), np.eye(403)[0]) < 1e-4


def test_more_processes_than_leaves_and_split_transfers():
    a, small = oracles.kernel(30), {"HBS_TRANSFER_BYTES": "64"}
    compress(a, "--rank 15 --leaf-size 15", output="whole.h5")
    compress(a, "--rank 15 --leaf-size 15", n=5, env=small)
    assert datasets("A.h5") == datasets("whole.h5")
    assert oracles.error(through("apply", np.eye(30), n=3, env=small), a) < 1e-14


@pytest.mark.parametrize(
    "size, options",
    [(2500, "--tol 1e-2 --hermitian"), (900, "--tol 1e-2"), (300, "--tol 1e-12"), (900, "--products 150")],
)
def test_runs_that_choose_their_vectors(size, options):
    """On a surface the search ends with Lanczos steps, or with the dense matrix."""
    points = np.random.default_rng(0).random((size, 2))
    np.save("p.npy", points)
    a, results = oracles.covariance(points, 0.1), []
    for n, threads in [(1, 1), (1, 2), (3, 1), (5, 1), (13, 1)]:
        report = compress(a, f"{options} --points p.npy --threads {threads}", n=n)
        hbs(f"truncate A.h5 --tol 0.5 --output B.h5 --threads {threads}", n=n)
        results.append((report["products"], datasets("A.h5"), datasets("B.h5")))
    assert all(result == results[0] for result in results)
    assert "products" in options or report["products"] > report["columns"] * (1 if report["hermitian"] else 2)


@pytest.mark.parametrize(
    ("size", "line"),
    [
        (4096, "skeletonize --kernel laplace --shift 20 --tol 1e-2"),
        (12_000, "skeletonize --kernel exponential --length 0.2 --shift 0.1 --tol 1e-3"),
        (2100, "skeletonize --matrix K.npy --tol 1e-3"),
        (2100, "compress --matrix K.npy --hermitian --rank 10"),
    ],
)
def test_no_collective_is_made_for_a_colour(size, line):
    """A plane has about eight colours on each level."""
    points = np.random.default_rng(0).random((size, 2))
    np.save("P.npy", points)
    if "K.npy" in line:
        np.save("K.npy", np.exp(-5 * np.linalg.norm(points[:, None] - points, axis=2)) + np.eye(size))
    alone, spread = (hbs(f"{line} --points P.npy --strong --output {n}.h5", n=n) for n in (1, 5))
    assert datasets("1.h5") == datasets("5.h5") and alone["collectives"] == 0
    assert 0 < spread["collectives"] <= 8 * spread["levels"] and spread["messages"] > spread["collectives"]


@pytest.mark.parametrize("n", [3, 5, 13])
def test_a_failure_on_one_process_within_a_level(n):
    """A cut between two leaves parts the equal points, so they meet only in a box's turn."""
    points = np.outer(np.arange(4096.0), [1, 0])
    points[1056] = points[1055]
    np.save("P.npy", points)
    line = "skeletonize --kernel laplace --shift 9 --points P.npy --tol 1e-3 --strong --no-verify --output A.h5"
    refused(line, 2, "points 1055 and 1056 are the same", n=n)


@pytest.mark.parametrize("n", [2, 5])
def test_equal_points_that_no_box_sees_together(n):
    """The order is that of other points, which put the two on different processes. The check finds them."""
    script = """if True:
        import numpy as np, hbs, pytest
        from mpi4py import MPI

        line = np.outer(np.arange(4096.0), [1, 0])
        points = line.copy()
        points[3001] = points[1055]
        kernel = hbs.Kernel("laplace", points, shift=9, threads=1)
        with pytest.raises(ValueError, match="points 1055 and 3001 are the same"):
            hbs.skeletonize(kernel, line, tol=1e-3, strong=True, comm=MPI.COMM_WORLD, threads=1)
    """
    run(sys.executable, "-m", "mpi4py", "-c", script, n=n)
