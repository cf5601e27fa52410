"""Large blocks on several threads, short memory, and where the time goes."""

import time

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import gallery
import hbs as package
import oracles
from harness import HBS, compress, datasets, hbs, large, refused, run
from oracles import error, gaussian


def high_rank(size, rank, is_complex):
    left, right = gaussian((2, size, rank), is_complex) / np.sqrt(size)
    return np.diag(np.linspace(1, 2, size)) + (left * np.logspace(0, -3, rank)) @ right.T


@pytest.mark.parametrize(
    "target, is_complex",
    [large("--rank 210", True), ("--rank 210 --columns 1100", False), large("--tol 1e-9 --columns 1000", False)],
)
def test_large_blocks_have_the_same_bits_on_any_threads(target, is_complex):
    a, stored = high_rank(1700, 200, is_complex), []
    for n, threads in [(1, 1), (1, 5), (3, 2)]:
        compress(a, f"{target} --threads {threads}", n=n)
        hbs(f"factor A.h5 --threads {threads} --output F.h5", n=n)
        stored.append(datasets("F.h5"))
    assert all(other == stored[0] for other in stored)
    h = package.load("A.h5")
    assert error(h @ np.eye(1700), a) < 1e-9 and error(h.solve(a @ a[0]), a[0]) < 1e-8


@pytest.mark.parametrize(
    "target, points",
    [
        ("--rank 12 --columns 200", ""),
        ("--tol 1e-9", "--points p.npy"),
        large("--rank 12 --columns 200", "--points p.npy"),
        large("--tol 1e-9", ""),
    ],
)
def test_short_memory_gives_the_same_bits(target, points):
    size = 12000
    np.save("p.npy", np.roll(np.arange(size), 5000))
    hbs(f"compress --problem bie --size {size} --tol 1e-12 --output B.h5")
    line = f"compress --matrix B.h5 {target} {points}"
    columns = hbs(f"{line} --output whole.h5")["columns"]
    for n, threads, keep in [(1, 2, ""), (3, 1, "--keep-sketch S.h5"), (2, 1, "--keep-sketch S.h5 --resume")]:
        # A search counts what its next round adds, and a fixed rank all.
        share = 0.6 if "tol" in target else 0.97
        little = {"HBS_MEMORY_BYTES": str(int(share * 32 * columns * size / n))}
        hbs(f"{line} --threads {threads} {keep} --output A.h5", n=n, env=little)
        assert datasets("A.h5") == datasets("whole.h5")
        assert "tol" in target or "again" in run(HBS, *line.split(), "--dry-run", n=n, env=little).stdout
    refused(f"{line} --output A.h5", 2, "memory", env={"HBS_MEMORY_BYTES": "3000000"})


def test_short_memory_with_scattered_complex_rows(monkeypatch):
    order = np.random.default_rng(0).permutation(3000)
    a, options = oracles.kernel(3000, True)[np.ix_(order, order)], {"rank": 9, "columns": 150, "points": order}
    whole = package.compress(a, **options)
    monkeypatch.setenv("HBS_MEMORY_BYTES", str(64 * 150 * 3000))
    assert np.array_equal(package.compress(a, **options) @ a[0], whole @ a[0])


@pytest.mark.parametrize("n", [1, 3])
def test_the_phases_do_not_overlap(n):
    np.save("p.npy", np.roll(np.arange(8000), 5000)), np.save("x.npy", np.ones((8000, 9)))
    for line in [
        "compress --problem bie --size 8000 --tol 1e-9 --points p.npy --keep-sketch S.h5 --check --output A.h5",
        "compress --sketch S.h5 --tol 1e-7 --output B.h5",
        "solve A.h5 x.npy --output y.npy",
    ]:
        seconds = hbs(line, n=n)["seconds"]
        assert seconds.pop("total") >= sum(seconds.values()) > 0, line


def test_the_operators_time_is_its_own():
    a, spent = gallery.log(20000).operator, []

    def product(x):
        start = time.perf_counter()
        y = a @ x
        spent.append(time.perf_counter() - start)
        return y

    operator = LinearOperator(a.shape, None, matmat=product, dtype=float)
    seconds = package.compress(operator, tol=1e-9, hermitian=True, points=-np.arange(20000)).report["seconds"]
    assert seconds["operator"] >= sum(spent) and seconds["coupling"] > 0
