"""Bad input gets one message and its status, without a hang, and the earlier output stays."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import oracles
from harness import HBS, compress, refused, run, write_h5
from oracles import gaussian


@pytest.fixture
def inputs():
    a = oracles.kernel(200)
    compress(a, "--rank 20")
    omega, psi = gaussian((2, 200, 80))
    good = {"omega": omega, "y": a @ omega, "psi": psi, "z": a.T @ psi}
    late = np.zeros((200, 80))
    late[199, 70] = np.inf
    repeated, blank = omega.copy(), omega * (np.arange(80) != 3)
    repeated[:, 50] = omega[:, 2]
    changes = {
        "S": {},
        "inf": {"z": good["z"] + late},
        "short": {"y": good["y"][:-1]},
        "forward": {"z": a @ psi},
        "repeated": {"omega": repeated, "y": a @ repeated},
        "blank": {"omega": blank, "y": a @ blank},
        "positive": {"omega": abs(omega), "y": a @ abs(omega)},
    }
    for name, change in changes.items():
        write_h5(f"{name}.h5", **good | change)
    write_h5("half.h5", omega=omega, y=a @ omega)
    np.save("nan.npy", np.where(np.arange(200)[:, None] == 199, np.nan, a))
    np.save("wide.npy", a[:150])
    np.save("indices.npy", [0, 200])
    scipy.io.mmwrite("loose.mtx", sp.coo_matrix(np.kron(np.eye(101), np.ones((2, 2)))))
    Path("key.toml").write_text("rank = 3\nleafsize = 4\n")
    Path("deep.toml").write_text("[operator" + ".inverse" * 40 + "]\nmatrix = 'A.h5'\n")
    Path("sizes.toml").write_text("operator.sum = [{matrix = 'A.h5'}, {problem = 'bie', size = 99}]")


FAULTS = [
    ("compress --matrix nan.npy --rank 5", 2, "NaN", "row 199"),
    ("compress --matrix wide.npy --rank 5", 2, "150 x 200"),
    ("compress --matrix nowhere.npy --rank 5", 2, "nowhere.npy"),
    ("compress --matrix A.npy --rank 30 --columns 50", 2, "needs 90"),
    ("compress --matrix A.npy --tol 1e-6 --hermitian", 2, "not Hermitian"),
    ("compress --matrix A.npy --tol 2", 2, "between 0 and 1"),
    ("compress --matrix A.npy --rank 5 --points wide.npy", 2, "150 rows", "200"),
    ("compress --matrix A.npy --rank 5 --frobnicate", 2, "--frobnicate"),
    ("compress --matrix loose.mtx --schur indices.npy --rank 1", 1, "singular"),
    ("compress --sketch S.h5 --rank 30", 2, "S.h5 has 80 columns", "needs 90", "--rank 26"),
    ("compress --sketch inf.h5 --rank 20", 2, "/z", "row 199"),
    ("compress --sketch short.h5 --rank 20", 2, "199 x 80", "200 x 80"),
    ("compress --sketch half.h5 --rank 20", 2, "psi", "--hermitian"),
    ("compress --sketch forward.h5 --tol 1e-6", 2, "adjoint is wrong"),
    ("compress --sketch forward.h5 --rank 20", 2, "adjoint is wrong"),
    ("compress --sketch repeated.h5 --rank 20", 2, "column 50"),
    ("compress --sketch blank.h5 --tol 1e-6", 2, "column 3"),
    ("compress --sketch positive.h5 --tol 1e-6", 2, "mean 0"),
    ("compress --sketch S.h5 --rank 20 --check", 2, "--check"),
    ("compress --problem bie --size 0 --rank 5", 2, "size is 0"),
    ("compress --problem bie --size 10000000000000 --rank 30", 2, "TB of memory", "more processes"),
    ("compress key.toml", 2, "line 2", "leafsize"),
    ("compress deep.toml --rank 5", 2, "nested"),
    ("compress sizes.toml --rank 5", 2, "200", "99"),
    ("solve A.h5 wide.npy", 2, "150", "200"),
    ("apply A.h5 nan.npy", 2, "NaN"),
    ("apply S.h5 A.npy", 2, "not a matrix"),
    ("extract A.h5 --rows indices.npy --cols indices.npy", 2, "index 200"),
]


@pytest.mark.parametrize("n", [1, 3])
def test_faults(inputs, n):
    Path("out.h5").write_text("earlier")
    before = set(os.listdir())
    for line, status, *causes in FAULTS:
        refused(f"{line} --output out.h5", status, *causes, n=n)
        assert Path("out.h5").read_text() == "earlier" and set(os.listdir()) == before


@pytest.mark.parametrize("output", ["nowhere/A.h5", ".", "/dev/null", "/proc/A.h5"])
def test_the_output_is_checked_before_the_work(plugin, output):
    slow = f"compress --plugin {plugin} --plugin-args size=100,sleep=4000000 --rank 5"
    refused(f"{slow} --output {output}", 2, "cannot write", n=2)
    refused(f"{slow} --output A.h5 --report {output}", 2, "cannot write")


def test_an_input_is_not_overwritten(inputs):
    refused("compress --sketch S.h5 --rank 5 --output ./S.h5", 2, "overwrite")
    refused("apply A.h5 A.npy --output A.h5", 2, "overwrite")


@pytest.mark.parametrize(
    "arguments, cause", [("size=99,fail=4", "status 7"), ("size=99,nan=4", "NaN"), ("x", "status 9")]
)
def test_an_operator_that_fails_on_one_process(plugin, arguments, cause):
    refused(f"compress --plugin {plugin} --plugin-args {arguments} --rank 5 --output A.h5", 1, cause, n=5)


@pytest.mark.checked
def test_dry_run_and_the_memory_limit():
    line, little = "compress --problem bie --size 100000 --rank 30", {"HBS_MEMORY_BYTES": "100000000"}
    assert "does not fit" in run(HBS, *line.split(), "--dry-run", env=little).stdout
    refused(f"{line} --output A.h5", 2, "100 MB is free", env=little, n=2)
    assert not os.listdir()
