"""The wheel without MPI, in a clean environment. `make test-wheel` builds it and runs this."""

import os
import re
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import oracles
from harness import TOP, datasets, hbs, run


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    """WHEEL_PYTHON names another Python to install it for."""
    folder, [wheel] = tmp_path_factory.mktemp("venv"), list((TOP / "target/wheels").glob("*.whl"))
    assert "-abi3-" in wheel.name
    run(os.environ.get("WHEEL_PYTHON", sys.executable), "-m", "venv", folder)
    run(folder / "bin/pip", "install", wheel, "h5py")
    return folder


def test_it_needs_no_mpi_or_hdf5(venv):
    [library] = venv.glob("lib/*/site-packages/hbs/*.so")
    assert "libc.so" in (needed := run("ldd", library).stdout) and not re.search("mpi|hdf5|libz|not found", needed)
    assert "H5" not in run("nm", "-D", library).stdout


@pytest.mark.parametrize("is_complex", [False, True])
def test_its_files_are_the_mpi_builds(venv, is_complex):
    np.save("A.npy", a := oracles.kernel(400, is_complex))
    np.save("x.npy", a[0])
    line, program = "compress --matrix A.npy --tol 1e-9 --keep-sketch S.h5", venv / "bin/hbs"
    run(program, *f"{line} --output alone.h5".split())
    hbs(f"{line} --resume --output spread.h5", n=3)
    assert datasets("alone.h5") == datasets("spread.h5")
    hbs("factor alone.h5 --output F.h5", n=2)
    run(program, *"solve F.h5 x.npy --output y.npy".split())
    assert oracles.error(a @ np.load("y.npy"), a[0]) < 1e-8


def test_it_runs_beside_h5py_and_the_newest_scipy(venv):
    script = """
        import h5py, numpy as np, scipy, hbs
        from scipy.sparse.linalg import LinearOperator, aslinearoperator

        a = np.eye(300) + np.triu(np.ones((300, 300)))
        omega, psi = np.random.default_rng(0).standard_normal((2, 300, 60))
        with h5py.File("S.h5", "w") as file:
            for name, array in {"omega": omega, "y": a @ omega, "psi": psi, "z": a.T @ psi}.items():
                file.create_dataset(name, data=array, compression="gzip")
        with h5py.File("host.h5", "w") as file, h5py.File("S.h5"):
            hbs.compress_sketch("S.h5", tol=1e-10).save("A.h5")
            file["x"] = h5py.File("A.h5")["factors"][:]
            h = hbs.load("A.h5")
        assert np.allclose(h @ omega, a @ omega) and h5py.File("host.h5")["x"].size > 0
        vectors = LinearOperator(a.shape, a.dot, a.T.dot, dtype=float)
        mixed = hbs.compress(2 * vectors.T + aslinearoperator(a) @ h, tol=1e-10)
        assert np.allclose(mixed @ omega, (2 * a.T + a @ a) @ omega)
        if tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 18):
            assert np.allclose(h.matvec(a), a @ a.T) and np.allclose(h.rmatvec(a), a @ a)
    """
    run(venv / "bin/python", "-c", textwrap.dedent(script))


def test_it_says_which_build_is_needed(venv):
    line = "compress --problem bie --size 300 --rank 9 --output A.h5".split()
    assert "built without MPI" in run(venv / "bin/hbs", *line, n=2, status=2).stderr and not Path("A.h5").exists()
    assert "built without MPI" in run(venv / "bin/hbs", *line, env={"PMIX_RANK": "1"}, status=2).stderr
    script = "import hbs; hbs.compress([[1.0]], rank=1, comm=object())"
    assert "built without MPI" in run(venv / "bin/python", "-c", script, status=1).stderr
    run(venv / "bin/hbs", *line, env={"SLURM_STEP_NUM_TASKS": "4", "HBS_MPI": "0"})
