"""Compression with a fixed rank, from each kind of source."""

import json
import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import baseline
import oracles
from harness import HBS, TOP, compress, dense, hbs, large, run, through, write_h5
from oracles import error, gaussian


def test_frontal_against_the_sine_transform():
    report = hbs("compress --problem frontal --size 7679 --rank 30 --check --output A.h5", n=2)
    assert report["products"] == 180 and report["floats_per_unknown"] <= 240
    x = gaussian((7679, 4))
    for _ in range(2):
        for mode in ("", "--adjoint"):
            x = np.linalg.qr(x)[0]
            x = through("apply", x, mode) - oracles.frontal_times(x)
    true = oracles.norm(x) / np.sqrt(32)
    assert true < 1e-11 and true / 3 < report["relative_error"] < 3 * true


@pytest.mark.parametrize("problem, rank, columns", [("bie", 30, 90), ("frontal", 20, 60), ("helmholtz", 45, 150)])
@pytest.mark.parametrize("seed", [0, large(1), large(2)])
def test_as_accurate_as_the_plain_algorithm(problem, rank, columns, seed):
    a = getattr(oracles, problem)(32 * rank - 7)
    omega, psi = gaussian((2, len(a), columns), np.iscomplexobj(a), seed)
    sketch = [omega, a @ omega, psi, a.conj().T @ psi]
    write_h5("S.h5", **dict(zip(("omega", "y", "psi", "z"), sketch, strict=True)))
    report = hbs(f"compress --sketch S.h5 --rank {rank} --output A.h5")
    ours = dense()
    assert error(ours, a) <= 5 * error(baseline.expand(*baseline.compress(sketch, rank, 4)), a)
    misfits = [
        np.linalg.norm((b @ test - sample)[:, :8]) / np.linalg.norm(sample[:, :8])
        for b, test, sample in [(ours, *sketch[:2]), (ours.conj().T, *sketch[2:])]
    ]
    assert report["residual"] == pytest.approx(max(misfits), rel=0.05, abs=1e-15)


def test_a_random_matrix_gets_a_warning():
    report = compress(gaussian((400, 400)), "--rank 10", n=3)
    assert report["residual"] > 0.5 and report["stderr"].count("warning") == 1


@pytest.mark.parametrize("kind", ["definite", "indefinite", "complex"])
def test_schur_complement(kind):
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(120, 120))
    c = sp.kronsum(line, line.tocsr()[:5, :5]).toarray()
    c = {"definite": c, "indefinite": c - 1.01 * np.eye(600), "complex": c + 0.3j * np.eye(600, k=1)}[kind]
    kept = np.arange(359, 239, -1)
    rest = np.setdiff1d(np.arange(600), kept)
    scipy.io.mmwrite("C.mtx", sp.coo_matrix(c))
    np.savetxt("kept.txt", kept, fmt="%d")
    hbs("compress --matrix C.mtx --schur kept.txt --rank 30 --output A.h5", n=3)
    exact = c[np.ix_(kept, kept)] - c[np.ix_(kept, rest)] @ np.linalg.solve(
        c[np.ix_(rest, rest)], c[np.ix_(rest, kept)]
    )
    assert error(dense(), exact) < 1e-11


@pytest.mark.parametrize(
    "options", ["--rank 25", "--tol 1e-11 --leaf-size 4 --points p.npy", "--tol 1e-11 --hermitian"]
)
def test_the_documented_layout_can_be_applied_with_h5py(options):
    a = oracles.kernel(333, True)
    a = a + a.conj().T if "hermitian" in options else a
    np.save("p.npy", -np.arange(333.0))
    compress(a, options, n=2)
    np.save("x.npy", gaussian(333))
    run(sys.executable, TOP / "examples/python/apply_h5py.py", "A.h5", "x.npy", "y.npy")
    assert error(np.load("y.npy"), a @ gaussian(333)) < 1e-10
    with h5py.File("A.h5") as file:
        assert len(file) <= 4 and file.attrs["format_version"] == 1


def test_report_and_info():
    report = hbs("compress --problem bie --size 1000 --rank 20 --seed 7 --threads 2 --output A.h5 --quiet", n=2)
    expected = {"size": 1000, "scalar": "f64", "processes": 2, "threads": 2, "seed": 7, "leaf_size": 40, "levels": 5}
    expected |= {"columns": 60, "products": 120, "max_rank": 20, "relative_error": None, "stdout": ""}
    assert {key: report[key] for key in expected} == expected
    assert min(report[key] for key in ("messages", "bytes_sent", "peak_memory_bytes", "residual")) > 0
    assert set(report["seconds"]) == {"setup", "random", "operator", "coupling", "compress", "write", "total"}
    assert json.loads(run(HBS, "info", "A.h5", "--json", n=3).stdout) == json.loads(Path("report.json").read_text())


@pytest.mark.parametrize("n, env", [(3, {}), (1, {"OMP_NUM_THREADS": "1"}), (1, {"SLURM_CPUS_PER_TASK": "1"})])
def test_threads_do_not_oversubscribe(n, env):
    threads = hbs("compress --problem bie --size 100 --rank 5 --output A.h5", n=n, env=env)["threads"]
    assert threads == 1 if env else threads * n <= max(n, len(os.sched_getaffinity(0)))


def test_config_paths_are_relative_to_it_and_flags_win():
    Path("dossier été").mkdir()
    np.save("dossier été/a b.npy", oracles.kernel(100))
    text = '# Größe\r\nrank = 3\r\nleaf-size = 30\r\noutput = "o.h5"\r\n[operator]\r\nmatrix = "a b.npy"\r\n'
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        Path("dossier été/c.toml").write_bytes(text.encode(encoding))
        report = hbs(["compress", "dossier été/c.toml", "--tol", "1e-9"])
        assert report["leaf_size"] == 30 and report["converged"]
    Path("dossier été/o.h5").rename("A.h5")
    assert error(dense(), oracles.kernel(100)) < 1e-9
