"""The C library and the examples, from an installed copy outside the checkout."""

import os
import re
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

import oracles
from harness import HBS, TOP, figures, large, run


@pytest.fixture
def examples(prefix, monkeypatch):
    monkeypatch.setenv("PKG_CONFIG_PATH", str(prefix / "lib/pkgconfig"), prepend=os.pathsep)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    return prefix / "share/hbs/examples"


def build(line):
    run("sh", "-c", line)


def test_the_header_declares_what_the_library_exports(prefix):
    exported = re.findall(r" T (hbs_\w+)", run("nm", "-D", prefix / "lib/libhbs.so").stdout)
    assert set(exported) == set(re.findall(r"\b(hbs_\w+)\(", (prefix / "include/hbs.h").read_text()))


def test_a_program_asks_for_the_soname(valgrind, prefix):
    assert "[libhbs.so.1]" in run("readelf", "-d", "a.out").stdout
    assert (prefix / "lib/libhbs.so").resolve().name == "libhbs.so.1"


@pytest.fixture
def valgrind(examples):
    """The command, once the test of the C interface is built as `a.out`."""
    flags = "-O2 -g -fcx-limited-range -Wall -Wextra -Werror"
    build(f"mpicc {flags} {TOP}/tests/c/interface.c $(pkg-config --cflags --libs hbs) -lm")
    return ["valgrind", "--leak-check=full", "--show-leak-kinds=definite,indirect"]


@pytest.mark.parametrize("under_valgrind", [False, large(True)])
def test_the_c_interface(valgrind, under_valgrind):
    place = np.arange(150) * 37 % 150 / 150
    gap = np.subtract.outer(place, place)
    sign, log = np.linalg.slogdet((2.5 + 1j) * np.eye(150) + (1 + 1j * place[:, None] + gap) * np.exp(-abs(gap)) / 150)
    strict = [*valgrind, "--error-exitcode=9", "--errors-for-leak-kinds=definite,indirect"] * under_valgrind
    spread = run("./a.out", n=4)
    Path("S.h5").unlink()
    for result in (spread, run(*strict, "./a.out", "alone")):
        assert figures(result.stdout) == pytest.approx(
            {"log_abs": log, "sign_re": sign.real, "sign_im": sign.imag}, abs=1e-8
        )


@pytest.mark.large
def test_the_c_interface_leaks_nothing_under_mpi(valgrind):
    # Open MPI leaks by itself, so under it only the records that pass through the library count.
    run(*valgrind, "--num-callers=40", "--log-file=leaks.%p", "./a.out", n=2)
    logs = [log.read_text() for log in Path().glob("leaks.*")]
    assert len(logs) >= 2 and not any("libhbs" in log for log in logs), logs


@pytest.fixture(scope="module")
def host(prefix):
    flags = f"$(PKG_CONFIG_PATH={prefix}/lib/pkgconfig:$PKG_CONFIG_PATH pkg-config --cflags --libs hbs hdf5)"
    run(
        TOP / "scripts/with-hdf5",
        "sh",
        "-c",
        f"mpicc -O1 -Wall -Werror {TOP}/tests/c/host.c {flags} -lm -o {prefix}/host",
    )
    return prefix / "host"


@pytest.mark.parametrize("case", ["handler", "close", "open", "finalize", "single", "fork", "traps"])
def test_a_host_is_left_alone(host, case):
    assert run(host, case).stderr == ""


def test_the_hosts_own_hdf5_file(host):
    assert "absent.h5" in run(host, "exit").stderr and h5py.File("host.h5")["x"][()] == 42


def test_cmake_with_the_shared_and_the_static_library(examples, prefix):
    build(f"cmake -S {examples}/c -B . -DCMAKE_PREFIX_PATH={prefix} -DCMAKE_BUILD_TYPE=Release && make")
    assert "libhbs" not in run("ldd", "solve_static").stdout
    assert all(figures(run(program, n=3).stdout)["residual"] < 1e-9 for program in ("./solve", "./solve_static"))


@pytest.mark.parametrize("n", [1, 3])
def test_the_plugin(examples, prefix, n):
    build(f"mpicc -shared -fPIC {examples}/c/plugin.c $(pkg-config --cflags hbs) -o plugin.so")
    line = "compress --plugin plugin.so --plugin-args 500 --tol 1e-12 --output A.h5" + " --entries" * (n > 1)
    run(prefix / "bin/hbs", *line.split(), n=n)
    np.save("x.npy", np.eye(500))
    run(prefix / "bin/hbs", *"apply A.h5 x.npy --output y.npy".split())
    gap = np.subtract.outer(np.arange(500), np.arange(500))
    assert oracles.error(np.load("y.npy"), np.where(gap > 0, 0.9, 0.5) ** abs(gap)) < 1e-12


def test_fortran_with_long_integers(examples):
    Path("long.f90").write_text(
        f"""use hbs
        real(8), allocatable :: points(:, :)
        type(c_ptr) :: matrix
        if (hbs_read_points("{TOP}/tests/data/formats/gmsh4.msh", "edges", points) /= HBS_OK) error stop 1
        if (hbs_load(1, "none.h5", hbs_operator(), matrix) == HBS_OK .or. hbs_warning(0) /= "") error stop 2
        print *, "edges", size(points, 2)
        print *, "sum", sum(points(3, :))
        end"""
    )
    for flag in "", "-fdefault-integer-8":
        source = "$(pkg-config --variable=fortran_source hbs) long.f90"
        build(f"mpifort -std=f2018 -ffree-line-length-none {flag} {source} $(pkg-config --libs hbs)")
        assert figures(run("./a.out").stdout) == {"edges": 6, "sum": 3}


def test_fortran(examples):
    build(f"mpifort $(pkg-config --variable=fortran_source hbs) {examples}/fortran/solve.f90 $(pkg-config --libs hbs)")
    found, i = figures(run("./a.out", n=3).stdout), np.arange(1, 1501)
    assert found["residual"] < 1e-10
    assert found["log_det"] == pytest.approx(1500 * np.log(2) + np.log(1 + np.sum(np.sin(i) / i) / 2), abs=1e-8)


def test_kernels_in_c(examples):
    build(f"mpicc -O2 -Wall -Wextra -Werror {TOP}/tests/c/kernel.c $(pkg-config --cflags --libs hbs) -lm")
    run("./a.out", n=3)


def test_the_rest_of_fortran_with_traps(examples):
    flags = "-std=f2018 -ffpe-trap=invalid,zero,overflow -fcheck=all $(pkg-config --variable=fortran_source hbs)"
    build(f"mpifort {flags} {TOP}/tests/fortran/features.f90 $(pkg-config --libs hbs)")
    assert run("./a.out", n=3).stderr.count("Continuing from 20 saved columns") == 1


@pytest.mark.large
@pytest.mark.parametrize("n", [1, 3])
def test_fmm3dpy(examples, n):
    found = figures(run(sys.executable, examples / "python/fmm_curve.py", 800, n=n).stdout)
    assert found["error"] < 1e-8 and found["error_with_entries"] < 1e-8
    assert found["products_with_entries"] < 0.7 * found["products"]


def test_the_preconditioner(examples):
    found = figures(run(sys.executable, examples / "python/preconditioner.py").stdout)
    assert (
        found["plain_iterations"] >= 10 * found["preconditioned_iterations"] and found["preconditioned_residual"] < 1e-9
    )


def test_rust():
    assert figures(run(Path(HBS).parent.parent / "checked/release/examples/distributed", n=3).stdout)["error"] < 1e-11


@pytest.mark.large
def test_the_capacitance_of_a_sphere(examples):
    found = figures(run(sys.executable, examples / "python/capacitance.py", 1200, n=2).stdout)
    assert found["products"] == 308 and found["iterations"] <= 6 and found["true_residual"] <= 1e-8
    # The flat triangles lie inside the sphere, by about 0.3%.
    assert abs(found["capacitance_over_4pi"] - 1) < 0.01 and abs(found["polarizability_over_4pi"] - 1) < 0.02


@pytest.mark.parametrize("size", [25_000, large(100_000)])
def test_a_gaussian_process(examples, size):
    found = figures(run(sys.executable, examples / "python/gaussian_process.py", size).stdout)
    # Estimates from one sample scatter like the inverse root of its size.
    scatter = 0.02 * np.sqrt(100_000 / size)
    assert found["noise_level"] == pytest.approx(1, abs=scatter)
    assert found["length"] == pytest.approx(40, rel=2.5 * scatter)
    assert found["evaluations"] <= 15 and found["leave_one_out_variance"] == pytest.approx(1, abs=scatter)
    assert found["sampled_variance"] == pytest.approx(found["exact_variance"], rel=scatter)
    # Szegő's limit for the entropy, averaged over the slowly changing noise.
    lags = np.sqrt(3) * abs(np.arange(-2048, 2048)) / 40
    density, noise = abs(np.fft.fft((1 + lags) * np.exp(-lags))), 0.1 * (1.5 + np.sin(np.arange(0, size, 100) / 500))
    entropy = np.log(2 * np.pi * np.e * (density + noise[:, None])).mean() / 2
    assert found["log_likelihood"] / size == pytest.approx(-entropy, abs=0.4 * scatter)


def test_a_gaussian_process_in_the_plane(examples):
    found = figures(run(sys.executable, examples / "python/scattered_process.py", 3000, 30).stdout)
    data = np.load("process.npz")

    def covariance(at):
        lags = np.sqrt(3) * cdist(data["points"], at) / found["length"]
        return found["variance"] * (1 + lags) * np.exp(-lags)

    root = np.linalg.cholesky(covariance(data["points"]) + found["noise"] * np.eye(3000))
    white, cross = (solve_triangular(root, own, lower=True) for own in (data["y"], covariance(data["grid"])))
    exact = -(white @ white + 3000 * np.log(2 * np.pi)) / 2 - np.log(np.diag(root)).sum()
    assert found["log_likelihood"] == pytest.approx(exact, abs=0.01) and white.var() == pytest.approx(1, abs=0.01)
    assert [found["length"], found["noise"]] == pytest.approx([0.3, 0.01], rel=0.25)
    assert data["means"] == pytest.approx(white @ cross, abs=1e-6)
    assert data["variances"] == pytest.approx(found["variance"] - np.sum(cross**2, axis=0), rel=0.01)
    assert Path("process.png").stat().st_size > 10_000


def test_a_thin_plate(examples):
    found = figures(run(sys.executable, examples / "python/thin_plate.py", 3000).stdout)
    data = np.load("surface.npz")
    theirs = RBFInterpolator(data["points"], data["heights"])(data["grid"][::97])
    assert data["surface"][::97] == pytest.approx(theirs, abs=1e-4) and found["misfit"] < 1e-4
    assert Path("surface.png").stat().st_size > 10_000


@pytest.mark.large
def test_ngsolve(examples):
    found = figures(run(sys.executable, examples / "python/ngsolve_part.py", 0.06).stdout)
    assert found["iterations"] <= 5 and found["true_residual"] <= 1e-6
    # The part holds a disc of radius 0.5, nearly, and lies within a ball of radius 0.56.
    assert 8 * 0.5 < found["capacitance"] < 4 * np.pi * 0.56
    data = np.load("potential.npz")
    x, _, z = data["plane"].T
    assert data["potential"][(abs(x) < 0.3) & (abs(x) > 0.2) & (abs(z - 0.04) < 0.01)] == pytest.approx(1, abs=2e-3)


def test_a_toeplitz_system(examples):
    found = figures(run(sys.executable, examples / "python/toeplitz.py", 4096).stdout)
    assert found["residual"] < 2e-12 and found["iterations"] <= 3 and found["products"] < 700
