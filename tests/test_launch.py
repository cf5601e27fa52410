"""Launchers, job scripts, and the paths that clusters have."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from harness import HBS, TOP, datasets, finish, hbs, refused, run, start

LINE = "compress --problem bie --size 500 --tol 1e-6"
PMI2 = {"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "4", "PMI_RANK": "2"}


@pytest.mark.parametrize("env", [PMI2, {"SLURM_STEP_NUM_TASKS": "4"}, {"OMPI_COMM_WORLD_SIZE": "4"}, {"PMI_SIZE": "4"}])
def test_tasks_that_mpi_does_not_connect(plugin, env):
    refused(f"{LINE} --output A.h5", 2, "4 tasks", "did not connect", env=env)
    assert not os.listdir()
    alone = {**env, "HBS_MPI": "0"}
    assert hbs(f"{LINE} --output A.h5", env=alone)["processes"] == 1
    assert hbs(f"compress --plugin {plugin} --plugin-args size=99 --rank 3 --output A.h5", env=alone)["processes"] == 1


def test_mpirun_within_a_slurm_step():
    assert hbs(f"{LINE} --output A.h5", n=3, env={"SLURM_STEP_NUM_TASKS": "4"})["processes"] == 3
    assert hbs(f"{LINE} --output A.h5", env={**PMI2, "PMI_SIZE": "1", "PMI_RANK": "0"})["processes"] == 1


@pytest.mark.parametrize("value", ["0", "off"])
def test_mpi_can_be_turned_off(value):
    """An MPI that is started here fails."""
    broken = {"PMIX_RANK": "0", "OMPI_MCA_pml": "none"}
    assert hbs(f"{LINE} --output A.h5", env={**broken, "HBS_MPI": value})["converged"]
    assert finish(start(HBS, "info", "A.h5", env={"OMPI_MCA_pml": "none", "HBS_MPI": "1"})).returncode != 0


def command(name, body):
    Path(name).write_text(f"#!/bin/sh\n{body}\n")
    Path(name).chmod(0o755)


@pytest.mark.parametrize("script", ["compress", "paper", "requeue", "scaling"])
def test_a_job_script_tells_its_faults(script):
    command("sbatch", "echo invalid account >&2; exit 7")
    command("module", "echo no such module >&2; exit 1")
    command("srun", "touch started")
    env = {"PATH": f"{os.getcwd()}:{os.environ['PATH']}"}
    assert run("bash", TOP / f"jobs/{script}.sh", env=env, status=7).stderr == "invalid account\n"
    # Slurm runs a copy.
    shutil.copy(TOP / f"jobs/{script}.sh", "slurm_script")
    env |= {"SLURM_JOB_ID": "1", "SLURM_NTASKS": "1", "SLURM_ARRAY_TASK_ID": "1", "MODULES": "mpi"}
    assert "site.bash" in run("bash", "slurm_script", "weak", env=env, status=1).stderr
    env["SLURM_SUBMIT_DIR"] = str(TOP)
    assert "no such module" in run("bash", "slurm_script", "weak", env=env, status=1).stderr
    assert not Path("started").exists()
    command("module", "true")
    finish(start("bash", "slurm_script", "weak", env=env))
    assert Path("started").exists()


PATHS = {
    "colon": "12:30.h5",
    "folder with a colon": "run.h5:2026-01-01T12:30/A.h5",
    "long name": "é" * 126 + ".h5",
    "long path": "d" * 225 + "/A.h5",
    "longest path": "/".join(["d" * 254] * 16) + "/AAAAAAA.h5",
}


@pytest.mark.parametrize("io", ["ompio", "^ompio"])
@pytest.mark.parametrize("name", PATHS)
def test_any_path_that_the_system_takes(name, io):
    path, launch = Path(PATHS[name]), {"n": 3, "env": {"OMPI_MCA_io": io}}
    sketch = path.with_name(path.name.replace(".h5", ".s5"))
    path.parent.mkdir(parents=True, exist_ok=True)
    hbs(f"{LINE} --output plain.h5")
    hbs(f"{LINE} --output {path} --keep-sketch {sketch} --batch 16", **launch)
    hbs(f"compress --sketch {sketch} --tol 1e-3 --output B.h5", **launch)
    os.rename(path, "moved.h5")
    assert datasets("moved.h5") == datasets("plain.h5")
    hbs(f"extract plain.h5 --diagonal --output {path}", **launch)
    os.rename(path, "moved.h5")
    assert np.allclose(h5py.File("moved.h5")["result"], 0.5, atol=0.1)
    assert not [name for name in os.listdir(path.parent) if "part" in name]
    run("rm", "-r", sketch.parts[0])


def test_a_path_that_it_does_not_take_is_refused_before_the_products(plugin):
    slow = f"compress --plugin {plugin} --plugin-args size=100,sleep=4000000 --rank 5"
    for path in ("n" * 256, "./" * 2048 + "B.h5"):
        refused(f"{slow} --output {path}", 2, "too long", n=2)
        refused(f"{slow} --output A.h5 --keep-sketch {path}", 2, "too long", n=2)


def test_mpich_with_a_port():
    """Another MPI cannot connect its tasks, and one that can has no port here."""
    for env in {"PMI_ID": "0", "MPI_LOCALNRANKS": "4"}, {"PMI_ID": "3", "MPI_LOCALNRANKS": "1"}:
        refused(f"{LINE} --output A.h5", 2, "4 tasks", "did not connect", env={"PMI_PORT": "localhost:1", **env})
        assert not os.listdir()


def test_no_process_looks_for_a_name_that_another_creates():
    """NFS would remember that it was not there."""
    Path("log.c").write_text(
        """#define _GNU_SOURCE
        #include <dlfcn.h>
        #include <errno.h>
        #include <stdio.h>
        #include <stdlib.h>
        static long logged(const char *path, long result) {
            int cause = errno;
            if (result < 0 && cause == ENOENT && atoi(getenv("OMPI_COMM_WORLD_RANK")) > 0)
                dprintf(2, "missing %s\\n", path);
            errno = cause;
            return result;
        }
        #define WRAP(name, path) long name(char *a, char *b, char *c, char *d, char *e) { \\
            int (*real)(char *, char *, char *, char *, char *) = dlsym(RTLD_NEXT, #name); \\
            return logged(path, real(a, b, c, d, e)); }
        WRAP(statx, b) WRAP(stat, a) WRAP(stat64, a) WRAP(lstat64, a) WRAP(open, a) WRAP(open64, a) WRAP(access, a)
        """
    )
    run("cc", "-shared", "-fPIC", "-w", "log.c", "-o", "log.so")
    np.save("b.npy", np.ones(300))
    np.save("a.npy", np.eye(300))
    traced, missing = ["env", f"LD_PRELOAD={Path.cwd()}/log.so", HBS], []
    keep = "compress --matrix a.npy --rank 3 --keep-sketch ourS.h5 --output ourA.h5 --report our.json"
    for line in keep, f"{keep} --resume --columns 20", "solve ourA.h5 b.npy --output ourx.h5:/x":
        missing += [line for line in run(*traced, *line.split(), n=3).stderr.splitlines() if line.startswith("missing")]
    assert missing and not [line for line in missing if "our" in line.rsplit("/", 2)[-1] or ".parts" in line]


@pytest.mark.parametrize("target, default", [("aarch64", "((const fenv_t *) -1l)"), ("powerpc64le", "(&__fe_dfl_env)")])
def test_the_c_library_of_other_processors(target, default):
    """What `src/foreign/floats.rs` takes for granted, by Debian's headers."""
    own = run("cc", "-print-file-name=include").stdout.strip()
    machine = (
        "-D__aarch64__ -D__AARCH64EL__" if target == "aarch64" else "-D__powerpc64__ -D_CALL_ELF=2 -D__LITTLE_ENDIAN__"
    )
    flags = ["-nostdinc", f"-I/usr/{target}-linux-gnu/include", f"-I{own}", "-U__x86_64__", *machine.split(), "-w"]
    Path("e.c").write_text("#include <fenv.h>\n_Static_assert(sizeof(fenv_t) <= 64 && _Alignof(fenv_t) <= 16);\n")
    run("cc", *flags, "-fsyntax-only", "e.c")
    assert f"#define FE_DFL_ENV {default}\n" in run("cc", *flags, "-E", "-dM", "e.c").stdout
    source = (TOP / "src/foreign/floats.rs").read_text()
    assert 'link_name = "__fe_dfl_env"' in source and ('"powerpc64"' in source, '"aarch64"' in source) == (True, False)
