"""Stored files: those of every release open, and damaged ones get a message."""

import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import oracles
from harness import HBS, TOP, compress, datasets, dense, finish, hbs, refused, run, start, through
from oracles import error

DATA = TOP / "tests/data"


@pytest.mark.parametrize("n", [1, 3])
def test_format_version_1(n):
    """tests/data/README.md says how the files were made."""
    for file in DATA.glob("v1-*.h5"):
        shutil.copy(file, file.name)
    a, b = oracles.kernel(40, True), oracles.gaussian(40)
    assert error(dense("v1-matrix.h5", n=n), a) < 1e-6
    assert error(dense("v1-hermitian.h5", n=n), (a + a.T).real) < 1e-6
    assert error(through("solve", b, file="v1-factorization.h5", n=n), np.linalg.solve(a + 0.5j * np.eye(40), b)) < 1e-6
    assert hbs("sketch --problem bie --size 40 --columns 60 --resume --output v1-sketch.h5", n=n)["products"] == 100
    hbs("compress --sketch v1-sketch.h5 --rank 20 --output A.h5")
    assert error(dense(), oracles.bie(40)) < 1e-14


@pytest.mark.parametrize("n", [1, 3])
def test_format_version_2(n):
    for file in DATA.glob("v2-*.h5"):
        shutil.copy(file, file.name)
    a, b = oracles.kernel(40, True), oracles.gaussian(40)
    a = a + a.T
    assert error(dense("v2-matrix.h5", n=n), a) < 1e-6
    assert error(through("solve", b, file="v2-factorization.h5", n=n), np.linalg.solve(a, b)) < 1e-6
    assert hbs("compress --sketch v2-sketch.h5 --rank 10 --output A.h5", n=n)["symmetric"] and error(dense(), a) < 1e-6
    run(sys.executable, TOP / "examples/python/apply_h5py.py", "v2-matrix.h5", "in.npy", "y.npy")
    assert error(np.load("y.npy"), a) < 1e-6


@pytest.mark.parametrize("n", [1, 3])
def test_format_version_3(n):
    for file in DATA.glob("v3-*.h5"):
        shutil.copy(file, file.name)
    a = oracles.kernel(40, True)
    matrices = {"cholesky": a @ a.conj().T, "diagonal": a + np.diag(np.arange(40)), "strong": oracles.kernel(100)}
    for name, matrix in matrices.items():
        b = oracles.gaussian(len(matrix))
        assert error(through("solve", b, file=f"v3-{name}.h5", n=n), np.linalg.solve(matrix, b)) < (
            2e-5 if name == "strong" else 1e-6
        )
        assert hbs(f"factor v3-{name}.h5")["log_abs_det"] == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-4)


@pytest.mark.parametrize("n", [1, 3])
def test_format_version_4(n):
    a, b = oracles.kernel(100), oracles.gaussian(100)
    for name, matrix in {"skeleton": a, "definite": a + a.T}.items():
        file = shutil.copy(DATA / f"v4-{name}.h5", ".")
        assert error(through("solve", b, file=file, n=n), np.linalg.solve(matrix, b)) < 1e-5
        assert hbs(f"factor {file}")["log_abs_det"] == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-4)
    hbs(f"sample {file} --count 1 --output s.npy", n=n)
    d = 10.0 ** (np.arange(100) % 3)
    hbs(f"compress --sketch {DATA}/v4-sketch.h5 --rank 12 --output A.h5", n=n)
    for file in DATA / "v4-balanced.h5", "A.h5":
        assert error(through("solve", b / d, file=file, n=n) / d, np.linalg.solve(a, b)) < 1e-4


@pytest.mark.parametrize("n", [1, 3])
def test_format_version_5(n):
    d, b = 10.0 ** (np.arange(40) % 3), oracles.gaussian(40)
    a = oracles.kernel(40) / np.outer(d, d)
    shifted = a + 1e-4 * np.eye(40)
    for name, matrix in {"v1-balanced": shifted, "v5-ulv": shifted, "v5-cholesky": a + a.T, "v5-skeleton": a}.items():
        file = shutil.copy(DATA / f"{name}.h5", ".")
        report = hbs(f"factor {file} --output F.h5", n=n)
        assert report["balanced"] and report["log_abs_det"] == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)
        for stored in file, "F.h5":
            assert error(through("solve", b / d, file=stored, n=n) / d, np.linalg.solve(matrix, b / d) / d) < 1e-7


@pytest.mark.parametrize("n", [1, 3])
def test_format_version_6(n):
    a, b = oracles.kernel(40), oracles.gaussian(40)
    for name, matrix in {"lu": a, "cholesky": a + a.T, "bordered": a, "bordered-skeleton": a + a.T}.items():
        file = shutil.copy(DATA / f"v6-{name}.h5", ".")
        assert error(through("solve", b, file=file, n=n), np.linalg.solve(matrix, b)) < 1e-7
        assert hbs(f"factor {file}", n=n)["log_abs_det"] == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)


def test_only_complex_symmetric_matrices_need_version_2():
    a = oracles.kernel(40, True)
    for matrix, version in [((a + a.T).real, 1), (a + a.T, 2)]:
        compress(matrix, f"--rank 10 --symmetric --keep-sketch S{version}.h5")
        for name in ("A.h5", f"S{version}.h5"):
            with h5py.File(name) as file:
                assert file.attrs["format_version"] == version


@pytest.fixture
def stored():
    np.save("p.npy", -np.arange(100))
    compress(oracles.kernel(100), "--rank 10 --points p.npy")
    hbs("factor A.h5 --output F.h5")
    return through("solve", np.ones(100), file="F.h5")


def altered(name, index, change):
    def alter(file):
        file[name][index] = change(file[name][index])

    return alter


@pytest.mark.parametrize(
    "alter, cause",
    [
        (altered("factors", -1, lambda x: np.nextafter(x, 9)), "checksum"),
        (altered("ulv", 5, lambda x: x + 1), "checksum"),
        (altered("order", slice(0, 2), lambda x: x[::-1]), "checksum"),
        (altered("nodes", (3, 2), lambda _: 2**40), "impossible"),
        (altered("nodes", (3, 2), lambda _: 2**20), "do not fit"),
        (lambda file: file.attrs.modify("size", 2**40), "checksum"),
        (lambda file: file.attrs.modify("log_abs_det", 0), "checksum"),
        (lambda file: file.attrs.modify("format_version", 2), "newer"),
        (lambda file: file.attrs.modify("format_version", 3), "newer"),
        (lambda file: file.pop("order"), "checksum"),
        (lambda file: file.pop("factors_checksums"), "missing"),
    ],
)
def test_altered_files(stored, alter, cause):
    with h5py.File("F.h5", "a") as file:
        alter(file)
    refused("solve F.h5 in.npy --output x.npy", 2, "F.h5", cause, n=3)
    refused("info F.h5", 2, cause)


def test_any_cut_or_flipped_byte_gives_a_message_or_the_right_answer(stored):
    whole, rng = Path("F.h5").read_bytes(), np.random.default_rng(0)
    for length in rng.integers(0, len(whole), 10):
        Path("bad.h5").write_bytes(whole[:length])
        refused("solve bad.h5 in.npy --output x.npy", 2, "bad.h5")
    for at in [*rng.integers(0, 4000, 150), *rng.integers(0, len(whole), 50), *rng.integers(-5000, -1, 50)]:
        Path("bad.h5").write_bytes(whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at:][1:])
        result = finish(start(HBS, "solve", "bad.h5", "in.npy", "--output", "x.npy"))
        assert result.returncode in (0, 2), (at, result.stderr)
        assert np.array_equal(np.load("x.npy"), stored) if result.returncode == 0 else "bad.h5" in result.stderr


def test_an_altered_sketch():
    hbs("sketch --problem bie --size 300 --columns 30 --output S.h5")
    with h5py.File("S.h5", "a") as file:
        file["y"][299, 29] += 1e-9
    refused("compress --sketch S.h5 --rank 10 --output A.h5", 2, "checksums", n=2)
    refused("info S.h5", 2, "checksums")


def test_large_factors_go_through_a_scratch_file():
    hbs("compress --problem bie --size 30720 --rank 35 --leaf-size 60 --keep-sketch S.h5 --output whole.h5")
    report = hbs("compress --sketch S.h5 --rank 35 --leaf-size 60 --output A.h5")
    assert report["floats_per_unknown"] * 8 * 30720 > 64e6 and datasets("A.h5") == datasets("whole.h5")


def test_a_search_through_a_scratch_file():
    """A process with a third of the rows keeps its factors in memory."""
    hbs("sketch --problem bie --size 32768 --columns 140 --output S.h5")
    assert hbs("compress --sketch S.h5 --tol 1e-8 --output A.h5")["converged"]
    hbs("compress --sketch S.h5 --tol 1e-8 --output whole.h5", n=3)
    assert 4 * 8 * 140 * 32768 > 2 * 64e6 and datasets("A.h5") == datasets("whole.h5")
