import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests run side by side, so a waiting process must not hold a core.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# Open MPI removes its folder at the end of a run, and so fails one that begins in another worker just then.
os.environ["OMPI_MCA_orte_top_session_dir"] = f"{tempfile.gettempdir()}/ompi.tests.{os.getpid()}"
# Looking for devices takes two fifths of a short MPI run.
os.environ.setdefault("HWLOC_COMPONENTS", "-pci,-linuxio")
os.environ.setdefault("HWLOC_PLUGINS_PATH", os.devnull)

import pytest  # noqa: E402

from harness import HBS, TOP, run  # noqa: E402


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def plugin(tmp_path_factory):
    library = tmp_path_factory.mktemp("plugin") / "plugin.so"
    compiler = os.environ.get("MPICC", "mpicc")
    run(compiler, "-O2", "-shared", "-fPIC", f"-I{TOP}/include", TOP / "tests/c/plugin.c", "-o", library)
    return library


@pytest.fixture(scope="session")
def prefix(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("prefix")
    run(TOP / "scripts/with-hdf5", TOP / "scripts/install", Path(HBS).parent, prefix)
    return prefix
