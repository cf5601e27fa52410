"""No output costs the user a file, a dataset or a product."""

import os
import signal
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import hbs as package
import oracles
from harness import HBS, compress, datasets, finish, hbs, refused, start, write_h5
from oracles import error, gaussian

A, B = oracles.kernel(60) + oracles.kernel(60).T, gaussian(60)


@pytest.fixture(autouse=True)
def inputs(in_scratch_folder):
    compress(A, "--tol 1e-13 --hermitian")
    np.save("b.npy", B)


@pytest.mark.checked
@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("settings", [{}, {"libver": ("v110", "v110"), "userblock_size": 512}])
def test_a_result_joins_the_other_datasets(n, settings):
    with h5py.File("run.h5", "w", **settings) as file:
        file["f"], file["step/u"], file.attrs["note"] = B, "an earlier one", "kept"
    hbs("solve A.h5 run.h5:/f --output run.h5:/step/u", n=n)
    hbs("apply A.h5 run.h5:step/u --output run.h5:/new/group/y", n=n)
    hbs("eigen A.h5 --near 0 --count 2 --output run.h5:/values --vectors run.h5:/vectors", n=n)
    with h5py.File("run.h5") as file:
        assert np.array_equal(file["f"], B) and file.attrs["note"] == "kept"
        assert error(A @ file["step/u"][:], B) < 1e-11 and error(file["new/group/y"][:], B) < 1e-11
        assert error(A @ file["vectors"][:], file["vectors"][:] * file["values"][:]) < 1e-8
    assert not list(Path().glob(".*"))


def test_runs_that_add_to_one_file_take_turns():
    runs = [start(HBS, "solve", "A.h5", "b.npy", "--output", f"all.h5:/x{number}") for number in range(8)]
    assert not any(finish(one).returncode for one in runs) and len(datasets("all.h5")) == 8


def test_a_kill_leaves_the_file_whole():
    write_h5("run.h5", large=np.arange(2e7))
    process = start(HBS, "solve", "A.h5", "b.npy", "--output", "run.h5:/u")
    while process.poll() is None and not any(path.lstat().st_size for path in Path().glob(".run.h5*")):
        time.sleep(1e-3)
    process.send_signal(signal.SIGKILL)
    finish(process)
    with h5py.File("run.h5") as file:
        assert np.array_equal(file["large"], np.arange(2e7)) and set(file) <= {"large", "u"}


def test_places_that_would_cost_more_than_one_dataset():
    write_h5("run.h5", **{"f": B, "step/u": B})
    Path("text.h5").write_text("no HDF5")
    hbs("factor A.h5 --output F.h5")
    before = Path("run.h5").read_bytes()
    for output, cause in [
        ("run.h5:/step", "is a group"),
        ("run.h5:/f/u", "is a dataset"),
        ("run.h5:/", "no dataset"),
        ("text.h5:/u", "not an HDF5 file"),
        ("A.npy:u", "no HDF5 file"),
        ("F.h5:/factors", "stored matrix"),
    ]:
        refused(f"solve A.h5 b.npy --output {output}", 2, cause, n=2 if "step" in output else 1)
    assert Path("run.h5").read_bytes() == before
    with h5py.File("run.h5", "a"):
        refused("solve A.h5 b.npy --output run.h5:/u", 2, "open for writing")


def test_no_output_overwrites_an_input():
    np.savetxt("i.txt", [0, 1], "%d")
    write_h5("run.h5", f=B)
    Path("c.toml").write_text('tol = 1e-3\n[operator]\nsum = [{ matrix = "A.npy" }, { matrix = "A.h5" }]')
    Path("link.npy").symlink_to("b.npy")
    os.link("b.npy", "twin.npy")
    hbs("compress --matrix A.npy --points b.npy --strong --rank 2 --keep-sketch S.h5 --output K.h5")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for line in [
        *(f"solve A.h5 b.npy --output {name}" for name in ("b.npy", "link.npy", "twin.npy", "A.h5:/x")),
        *(f"solve A.h5 run.h5:/f --output {name}" for name in ("run.h5", "run.h5:f", "x.npy --report run.h5")),
        "solve A.h5 b.npy --output x.npy --report ./b.npy",
        "solve A.h5 b.npy --operator c.toml --output x.npy --report c.toml",
        "solve A.h5 b.npy --matrix A.npy --guess i.txt --output x.npy --report i.txt",
        "extract A.h5 --rows i.txt --cols i.txt --output i.txt",
        "compress c.toml --output B.h5 --report c.toml",
        "compress c.toml --output A.h5",
        "compress --matrix A.npy --rank 2 --balance-by b.npy --output B.h5 --keep-sketch b.npy",
        "sketch --matrix A.npy --columns 4 --output T.h5 --report A.npy",
        "factor K.h5 --shift 1 --output S.h5",
        "plot report.json --output p.svg --report report.json",
        "info A.h5 --report A.h5",
    ]:
        refused(line, 2, "overwrite an input")
    refused("eigen A.h5 --near 0 --count 1 --output x.h5 --vectors x.h5:/v", 2, "two outputs", n=3)
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_a_finished_sketch_is_kept():
    package.compress(A, rank=5, keep_sketch="S.h5")
    before = datasets("S.h5")
    refused("compress --matrix A.npy --rank 2 --keep-sketch S.h5 --output B.h5", 2, "finished", "--resume", n=2)
    refused("sketch --matrix A.npy --columns 4 --output S.h5", 2, "finished", "--resume")
    with pytest.raises(ValueError, match="finished.*resume=True"):
        package.compress(A, rank=2, keep_sketch="S.h5")
    assert datasets("S.h5") == before and not Path("S.h5.parts").exists()
    assert package.compress(A, rank=5, keep_sketch="S.h5", resume=True).report["max_rank"] == 5
