"""Running the program, alone or on MPI processes, always with a time-out."""

import json
import os
import signal
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

TOP = Path(__file__).resolve().parent.parent
HBS = os.environ.get("HBS", str(TOP / "target/release/hbs"))
MPIRUN = TOP / "scripts/mpirun-local"
# Debian's petsc4py serves only its own Python.
PETSC_PYTHON = os.environ.get("PETSC_PYTHON", "/usr/bin/python3")
TIME_OUT = 300


def large(*values):
    """A case that only `make test-large` runs."""
    return pytest.param(*values, marks=pytest.mark.large)


def start(*command, n=1, env=None, **options):
    launcher = [MPIRUN, "-n", n] if n > 1 else []
    return subprocess.Popen(
        [str(word) for word in (*launcher, *command)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        start_new_session=True,
        env={**os.environ, **(env or {})},
        **options,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=TIME_OUT)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run(*command, status=0, **options):
    result = finish(start(*command, **options))
    assert result.returncode == status, f"{result.args}\n{result.stdout}\n{result.stderr}"
    return result


def words(line):
    return line.split() if isinstance(line, str) else list(line)


def hbs(line, **options):
    """Runs the program, and returns its report, with what it printed under `stdout` and `stderr`."""
    result = run(HBS, *words(line), "--report", "report.json", **options)
    return {**json.loads(Path("report.json").read_text()), "stdout": result.stdout, "stderr": result.stderr}


def refused(line, status, *causes, **options):
    """The program must fail with one message that names the causes."""
    message = run(HBS, *words(line), status=status, **options).stderr
    assert message.count("error:") == 1 and "internal error" not in message, message
    assert all(str(cause) in message for cause in causes), message
    return message


def compress(matrix, options="--tol 1e-13", output="A.h5", **launch):
    np.save("A.npy", matrix)
    return hbs(f"compress --matrix A.npy --output {output} {options}", **launch)


def through(command, vectors, options="", file="A.h5", **launch):
    np.save("in.npy", vectors)
    hbs(f"{command} {file} in.npy --output out.npy {options}", **launch)
    return np.load("out.npy")


def dense(file="A.h5", **launch):
    with h5py.File(file) as stored:
        size = int(stored.attrs["size"])
    return through("apply", np.eye(size), file=file, **launch)


def datasets(file):
    with h5py.File(file) as stored:
        return {name: stored[name][:].tobytes() for name in stored}


def write_h5(file, **arrays):
    with h5py.File(file, "w") as stored:
        for name, array in arrays.items():
            stored[name] = array


def figures(output):
    """Lines of a name and a number."""
    return {line.split()[0]: float(line.split()[1]) for line in output.splitlines() if len(line.split()) == 2}


def with_petsc4py():
    """The environment in which `PETSC_PYTHON` finds that, and what is in the current folder."""
    if "PETSC_PYTHON" in os.environ:
        return {"PYTHONPATH": "."}
    return {"PYTHONPATH": f".:{next(Path('/usr/lib/petscdir').glob('*/*-real/lib/python3/dist-packages'))}"}
