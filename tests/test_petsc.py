"""-pc_type hbs, in programs that know nothing of it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import hbs as package
import surfaces
from harness import PETSC_PYTHON, TOP, figures, finish, run, start, with_petsc4py

SOLVER = "-pc_type hbs -ksp_rtol 1e-10 -ksp_pc_side right"


def compiled(folder, flags=""):
    run(
        "sh",
        "-c",
        f"${{MPICC:-mpicc}} -O2 {TOP}/tests/c/petsc_host.c {flags} $LDFLAGS $(pkg-config --cflags --libs PETSc) -lm "
        f"-o {folder}/host",
    )
    return folder / "host"


@pytest.fixture(scope="module")
def host(prefix, tmp_path_factory):
    return [compiled(tmp_path_factory.mktemp("petsc")), "-dll_append", prefix / "lib/libhbs_petsc.so"]


def solve(host, options, n, solves=("first",)):
    output = run(*host, *options.split(), n=n).stdout
    found = figures("\n".join(line for line in output.splitlines() if not line.startswith(" ") and ":" not in line))
    assert all(found[f"{name}_steps"] <= 10 and found[f"{name}_residual"] < 2e-10 for name in solves), output
    return found, output


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_single_layer(host, n):
    curve, solves = f"{SOLVER} -weighted -transposes -more -scrambled -coordinates", ["first", "transposed", "changed"]
    found, _ = solve(host, f"{curve} -pc_hbs_tol 1e-6" if n == 2 else curve, n, solves)
    assert found["block_residual"] < 1e-5 and found["changed_steps"] <= 3
    _, view = solve(host, f"{SOLVER} -kind sphere -declared -coordinates -pc_hbs_strong -ksp_view", n)
    assert all(
        words in view for words in ("type: hbs", "with coordinates", "strong: 1", "symmetric: 1", "products: 308")
    )


def test_the_choice_is_that_of_one_call(host):
    sphere = f"{SOLVER} -kind sphere -width 60 -values -ksp_view"
    height, turn = surfaces.spiral(3600)
    np.savetxt("P.csv", surfaces.on_sphere(1 - 2 * height, turn), delimiter=",", header="x,y,z", comments="")
    for points, n in ("-coordinates", 1), ("-pc_hbs_points P.csv", 3):
        assert (
            "route: symmetric strong factorization from entries on a surface" in solve(host, f"{sphere} {points}", n)[1]
        )
    bare = run(*host, *sphere.split())
    assert "route: dense" in bare.stdout and "give -pc_hbs_points or PCSetCoordinates()" in bare.stderr
    alone = run(*host, *f"{sphere} -coordinates -ksp_type preonly -ksp_pc_side left".split()).stdout
    assert float(alone.split("first_residual")[1].split()[0]) < 1e-6


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_schur_complement(host, n):
    fields = (
        "-pc_type fieldsplit -pc_fieldsplit_type schur -fieldsplit_0_ksp_type preonly -fieldsplit_0_pc_type redundant"
    )
    schur = "-fieldsplit_1_pc_type hbs -fieldsplit_1_ksp_rtol 1e-10 -fieldsplit_1_ksp_converged_reason"
    _, output = solve(host, f"-kind grid -width 150 -ksp_type fgmres -ksp_rtol 1e-10 {fields} {schur}", n)
    steps = [int(line.split()[-1]) for line in output.splitlines() if "CONVERGED_RTOL" in line]
    assert steps and max(steps) <= 3


def test_what_the_matrix_offers(host):
    assert solve(host, f"{SOLVER} -blocks -idle", 3)[0]["blocks"] > 0
    assert "products: 8\n" in solve(host, f"{SOLVER} -weighted -values -pc_hbs_tol 1e-8 -ksp_view", 2)[1]
    assert "entries: " in solve(host, f"{SOLVER} -kind grid -more -ksp_view", 2, ["first", "transposed", "changed"])[1]
    assert (
        "entries: "
        not in solve(
            host, f"{SOLVER} -kind grid -width 20 -neumann -pc_hbs_entries false -pc_hbs_tol 1e-12 -ksp_view", 2
        )[1]
    )


@pytest.mark.parametrize(
    "options, cause",
    [
        ("-weighted -pc_hbs_tol 1e-6", "neither MatMultTranspose"),
        ("-pc_hbs_tol 2", "between 0 and 1"),
        ("-pc_hbs_strong", "PCSetCoo"),
    ],
)
def test_errors_are_those_of_petsc(host, options, cause):
    result = finish(start(*host, *f"{SOLVER} -width 25 {options}".split(), n=2))
    assert result.returncode and "PETSC ERROR: hbs: " in result.stderr and cause in result.stderr


def test_one_call_registers_it(prefix, tmp_path):
    solve(
        [compiled(tmp_path, f"-DREGISTER -I{prefix}/include -L{prefix}/lib -Wl,-rpath,{prefix}/lib -lhbs_petsc")],
        SOLVER,
        2,
    )


@pytest.mark.parametrize("n", [1, 3])
def test_petsc4py(prefix, n):
    shutil.copytree(Path(package.__file__).parent, "hbs")
    command, env = [PETSC_PYTHON, TOP / "examples/python/petsc_solve.py"], with_petsc4py()
    for choice in "python -pc_python_type hbs.petsc.PC", f"hbs -dll_append {prefix}/lib/libhbs_petsc.so":
        output = run(*command, *f"-pc_type {choice} -pc_hbs_tol 1e-9 -ksp_view".split(), n=n, env=env).stdout
        result = figures("\n".join(output.splitlines()[-2:]))
        assert "tolerance: 1e-09" in output and result["iterations"] <= 3 and result["residual"] < 1e-9


@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize("is_c", [True, False])
def test_the_life_of_a_preconditioner(prefix, is_c, n):
    shutil.copytree(Path(package.__file__).parent, "hbs")
    script, choice = TOP / "tests/petsc_lives.py", prefix / "lib/libhbs_petsc.so" if is_c else "python"
    result = run(PETSC_PYTHON, "-m", "mpi4py", script, choice, n=n, env=with_petsc4py())
    assert result.stdout.count("test_") == script.read_text().count("def test_")
    assert result.stderr.count("the tolerance 1e-12") == result.stderr.count("raising -pc_hbs_max_columns") > 0


def test_a_petsc_that_does_not_fit_is_left_out():
    Path("lib/pkgconfig").mkdir(parents=True)
    Path("petscsys.h").write_text('#error "another MPI"\n')
    flags = f"-include {Path('petscsys.h').resolve()}"
    Path("lib/pkgconfig/PETSc.pc").write_text(f"Name: PETSc\nDescription:\nVersion: 3.20\nCflags: {flags}\n")
    Path("libhbs_petsc.so").touch()
    said = run(TOP / "scripts/build-petsc", ".", env={"PETSC_DIR": str(Path.cwd())}).stderr
    assert "another MPI" in said and "PETSC_DIR" in said and not Path("libhbs_petsc.so").exists()
