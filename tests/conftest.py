import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests run side by side, so a waiting process must not hold a core.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")

import pytest  # noqa: E402

from harness import TOP, run  # noqa: E402


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def plugin(tmp_path_factory):
    library = tmp_path_factory.mktemp("plugin") / "plugin.so"
    compiler = os.environ.get("MPICC", "mpicc")
    run(compiler, "-O2", "-shared", "-fPIC", f"-I{TOP}/include", TOP / "tests/c/plugin.c", "-o", library)
    return library
