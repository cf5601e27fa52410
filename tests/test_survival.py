"""Kills, signals and full disks lose no work and damage no file."""

import os
import signal
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import oracles
from harness import HBS, MPIRUN, TIME_OUT, compress, datasets, dense, finish, hbs, refused, run, start


def wait_for(condition):
    deadline = time.monotonic() + TIME_OUT
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.002)
    return found


def workers(process):
    """The hbs processes among those that we started."""
    found, pending = [], [process.pid]
    while pending:
        pid = pending.pop()
        try:
            found += [pid] * (Path(f"/proc/{pid}/comm").read_text().strip() == "hbs")
            for task in Path(f"/proc/{pid}/task").iterdir():
                pending += map(int, (task / "children").read_text().split())
        except OSError:
            pass
    return found


@pytest.mark.parametrize(
    "command", ["sketch --columns 48 --output S.h5", "compress --tol 1e-9 --keep-sketch S.h5 --output A.h5"]
)
@pytest.mark.parametrize("number, n", [(signal.SIGKILL, 2), (signal.SIGTERM, 1), (signal.SIGUSR1, 3)])
def test_resume_after_a_signal(plugin, command, number, n):
    line = f"{command} --plugin {plugin} --batch 4 --plugin-args size=500"
    hbs(line)
    whole = datasets("S.h5")
    for name in Path().glob("*.h5"):
        name.unlink()
    process = start(HBS, *f"{line},sleep=400".split(), n=n)
    wait_for(Path("S.h5.parts/00000004.h5").exists)
    os.kill(workers(process)[0], number)
    result = finish(process)
    assert number == signal.SIGKILL or (result.returncode == 4 and result.stderr.count("--resume") == 1)
    assert not list(Path().glob("*.h5"))

    refused(f"{line} --resume --seed 1", 2, "seed 0, not 1")
    refused(f"{line},diagonal=2.000001 --resume", 2, "another operator", n=2)
    assert "Continuing from" in hbs(f"{line} --resume", n=5 - n)["stdout"]
    assert all(datasets("S.h5")[name] == whole[name] for name in ("omega", "psi"))
    assert np.allclose(np.frombuffer(datasets("S.h5")["y"]), np.frombuffer(whole["y"]), rtol=0, atol=1e-13)
    assert not [name for name in os.listdir() if "part" in name]


def test_adding_columns():
    line = "sketch --problem bie --size 700 --columns"
    hbs(f"{line} 70 --output whole.h5")
    hbs(f"{line} 25 --output S.h5", n=2)
    assert hbs(f"{line} 70 --output S.h5 --resume", n=3)["products"] == 90
    assert hbs(f"{line} 30 --output S.h5 --resume")["columns"] == 70
    assert datasets("S.h5") == datasets("whole.h5")
    refused("sketch --problem ntd --size 700 --columns 80 --output S.h5 --resume", 2, "another operator")


def test_kill_at_many_moments():
    hbs("compress --problem bie --size 8000 --tol 1e-8 --output B.h5")
    line = "compress --matrix B.h5 --rank 30 --batch 16 --keep-sketch S.h5 --resume --output A.h5"
    seconds = hbs(line, n=2)["seconds"]["total"]
    expected = datasets("A.h5"), datasets("S.h5")
    for turn, moment in enumerate(np.linspace(0, 1.1 * seconds, 14)):
        Path("S.h5").unlink()
        process = start(HBS, *line.split(), n=2)
        wait_for(lambda process=process: any(".partial" in name for name in os.listdir()) or process.poll() is not None)
        time.sleep(moment)
        for victim in workers(process)[turn % 2 :][:1]:
            try:
                os.kill(victim, signal.SIGKILL)
            except ProcessLookupError:
                pass
        finish(process)
        assert datasets("A.h5") == expected[0]
        hbs(line)
        assert (datasets("A.h5"), datasets("S.h5")) == expected


@pytest.mark.parametrize("n", [1, 3])
def test_a_full_disk(n):
    if subprocess.run(["unshare", "-rm", "true"], capture_output=True, timeout=TIME_OUT).returncode:
        pytest.skip("mount namespaces are not allowed here")
    hbs("compress --problem bie --size 3000 --rank 10 --output B.h5")
    np.save("x.npy", np.ones((3000, 80)))
    commands = [
        "compress --matrix B.h5 --rank 30 --output disk/out.h5",
        "factor B.h5 --output disk/out.h5",
        "sketch --matrix B.h5 --columns 40 --batch 4 --output disk/out.h5",
        "apply B.h5 x.npy --output disk/out.npy",
    ]
    script = "mkdir disk; mount -t tmpfs -o size=1m none disk; echo old | tee disk/out.h5 disk/out.npy\n"
    script += "".join(
        f"{MPIRUN} -n {n} {HBS} {command}; echo status $?; cat disk/out.h5 disk/out.npy\n" for command in commands
    )
    result = run("unshare", "-rm", "sh", "-c", script)
    assert result.stdout == "old\n" + 4 * "status 1\nold\nold\n", result.stderr
    assert result.stderr.count("error:") == result.stderr.count("No space left") == 4


def test_a_sketch_from_a_processor_that_rounds_otherwise():
    a = oracles.kernel(1000)
    compress(a, "--rank 12 --columns 200 --keep-sketch S.h5", "whole.h5")
    with h5py.File("S.h5", "r+") as sketch:
        for name in [name for name in sketch if "checksums" in name]:
            del sketch[name]
        omega = sketch["omega"][:]
        sketch["omega"][:] = np.where(abs(omega) > 3, np.nextafter(omega, 0), omega)
    line = "--rank 12 --columns 210 --keep-sketch S.h5 --resume"
    assert "from 200 saved" in compress(a, line, n=2)["stdout"]
    assert oracles.error(dense(), a) < 2 * oracles.error(dense("whole.h5"), a) + 1e-14
    with h5py.File("S.h5", "r+") as sketch:
        del sketch["omega_checksums"]
        sketch["omega"][500, 100] *= 1 + 1e-12
    refused(f"compress --matrix A.npy {line} --output A.h5", 2, "not those of this seed")
