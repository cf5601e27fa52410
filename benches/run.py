"""Benchmarks through the program and the bindings: python benches/run.py [NAME ...]

Each figure is the best of a few runs, taken in turn with the yardstick that it is compared to.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import h5py  # noqa: E402
import meshio  # noqa: E402
import numpy as np  # noqa: E402
import scipy.io  # noqa: E402
from scipy import sparse  # noqa: E402
from scipy.signal import lfilter  # noqa: E402
from scipy.sparse.linalg import LinearOperator  # noqa: E402

import answer_runs  # noqa: E402
import baseline  # noqa: E402
import gallery  # noqa: E402
import hbs  # noqa: E402
import products as counts  # noqa: E402
import replay  # noqa: E402
import skeleton_runs  # noqa: E402
import strong_runs  # noqa: E402
import sum_runs  # noqa: E402
from timing import HBS, TOP, Report, best, run, seconds  # noqa: E402


def stored(size: int) -> str:
    """A quick operator: bie, compressed once."""
    if not Path(f"{size}.h5").exists():
        run(f"compress --problem bie --size {size} --tol 1e-6 --output {size}.h5", threads=0)
    return f"--matrix {size}.h5"


def products() -> None:
    def row(name: str, size: int, asked: str, most: object, report: Report) -> None:
        met = "NOT MET" if report["converged"] is False else ""
        own = 1e6 * (report["seconds"]["compress"] + report["seconds"]["random"]) / size
        figures = f"{report['products']:8} {most:>7} {report['error']:8.1e} {report['floats_per_unknown']:6.0f}"
        print(f"{name:10} {size:6} {asked:>8} {figures} {own:6.0f} {met}", flush=True)

    print("operator        N    asked products at most    error floats   time")
    for name, size, tolerance, most, _ in counts.TARGETS:
        row(name, size, f"{tolerance:.0e}", most, counts.measure(name, size, tol=tolerance, threads=1))
    report = run("compress --problem bie --size 131072 --tol 1e-10 --check --output A.h5")
    row("bie", 131072, "1e-10", 304, {**report, "error": report["relative_error"]})
    row("plate", 16384, "budget", 320, counts.measure("plate", 16384, products=320, threads=1))
    for name, size, tolerance, most, _ in counts.OTHERS + counts.UNEVEN:
        row(name, size, f"{tolerance:.0e}", most, counts.measure(name, size, tol=tolerance, threads=1))


def entries() -> None:
    def row(name: str, tolerance: float, plain: Report, report: Report) -> None:
        size, own = report["size"], report["seconds"]["compress"] / plain["seconds"]["compress"]
        figures = f"{plain['products']:8} {report['products']:5} {report['relative_error'] or report['error']:8.1e}"
        storage = report["floats_per_unknown"] / plain["floats_per_unknown"]
        print(
            f"{name:10} {size:6} {tolerance:6.0e} {figures} {report['entries'] / size:7.0f} {storage:7.2f} {own:8.2f}",
            flush=True,
        )

    print("operator        N  asked  without  with    error entries storage own time")
    line = "compress --problem bie --size 131072 --tol 1e-10 --output A.h5"
    row("bie", 1e-10, run(line), run(f"{line} --entries --check"))
    for name, size, tolerance, *_ in counts.TARGETS:
        row(name, tolerance, *(counts.measure(name, size, given, tol=tolerance, threads=1) for given in (False, True)))


def misses() -> None:
    for given, count in [(False, 10_000), (True, 3000)]:
        shares = np.array(counts.small_runs(range(count), given))
        print(f"entries={given}: {len(shares)} of {count} runs converge, and {np.sum(shares > 1)} of those miss")
        print(f"error over tolerance: median {np.median(shares):.2f}, largest {shares.max():.2f}")


def residuals() -> None:
    shares = np.array(counts.residual_runs(range(3000)))
    print(f"error over its ceiling in {len(shares)} runs: median {np.median(shares):.2f}, largest {shares.max():.2f}")


def memory() -> None:
    """In a process of its own, since a peak stays."""
    script = "import gallery, hbs, json; e = gallery.plate(65536); A = e.operator\n"
    script += "print(json.dumps(hbs.compress(A, tol=1e-2, batch=8, **e.options).report))"
    output = subprocess.run([sys.executable, "-Wignore", "-c", script], cwd=TOP / "benches", capture_output=True)
    report = json.loads(output.stdout)
    held = 8 * report["size"] * (2 * report["columns"] + report["floats_per_unknown"])
    print(f"plate: {report['products']} products, a peak of {report['peak_memory_bytes'] / 1e6:.0f} MB", end=", ")
    print(f"the sketch and factors {held / 1e6:.0f} MB")


def short_memory() -> None:
    line = f"compress --plugin {plugin()} --plugin-args 400000 --rank 8 --columns 200 --output A.h5"
    keeping = run(line)
    os.environ["HBS_MEMORY_BYTES"] = str(int(0.8 * keeping["peak_memory_bytes"]))
    redrawing = run(line)
    del os.environ["HBS_MEMORY_BYTES"]
    peak = redrawing["peak_memory_bytes"] / keeping["peak_memory_bytes"]
    total = redrawing["seconds"]["total"] / keeping["seconds"]["total"]
    print(f"drawing again: {peak:.2f} of the peak memory, {total:.2f} of the time")


def phases() -> None:
    np.save("p.npy", np.roll(np.arange(40000), 5000))
    np.save("x.npy", np.ones((40000, 90)))
    for line in [
        "compress --problem bie --size 40000 --tol 1e-9 --points p.npy --keep-sketch S.h5 --check --output A.h5",
        "compress --sketch S.h5 --tol 1e-7 --output B.h5",
        "solve A.h5 x.npy --output y.npy",
    ]:
        times = [run(line, count)["seconds"] for count in (1, 2)]
        shares = " and ".join(f"{sum(seconds.values()) / seconds['total'] - 1:.1%}" for seconds in times)
        print(f"{line[:22]}: the phases cover {shares} of the total, on one process and on two")


def reading() -> None:
    """A sparse matrix of ten million entries, and of one million, beside SciPy's reading of the same file."""
    formats: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
        "A.mtx": (scipy.io.mmwrite, scipy.io.mmread),
        "A.rua": (scipy.io.hb_write, scipy.io.hb_read),
        "A.npz": (sparse.save_npz, sparse.load_npz),
        "A.mat": (lambda name, a: scipy.io.savemat(name, {"A": a}, do_compression=True), scipy.io.loadmat),
    }
    print("file     entries    MB  M entries/s  bytes/entry  over SciPy's time")
    for size in (10_000, 100_000):
        values = np.random.default_rng(0).standard_normal((100, size))
        matrix = sparse.csc_matrix(sparse.dia_matrix((values, np.arange(100)), shape=(size, size)))
        for name, (write, read) in formats.items():
            write(name, matrix)
            start = time.perf_counter()
            read(name)
            theirs = time.perf_counter() - start
            Path("S.h5").unlink(missing_ok=True)
            report = run(f"sketch --matrix {name} --columns 1 --output S.h5")
            ours, count = report["seconds"]["read"], matrix.nnz
            figures = f"{count / ours / 1e6:12.1f} {report['peak_memory_bytes'] / count:12.0f} {ours / theirs:18.1f}"
            print(f"{name} {count:10} {Path(name).stat().st_size / 1e6:5.0f} {figures}", flush=True)


def mesh_reading() -> None:
    """The centres of ten million triangles, and of one million, from files that meshio writes."""
    formats = [("msh", "gmsh22"), ("msh", "gmsh"), ("stl", "stl"), ("vtk", "vtk"), ("vtu", "vtu"), ("ply", "ply")]
    # A process of its own has a peak of its own.
    reader = """import hbs, re, sys, time
peak = lambda: 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
before, start = peak(), time.perf_counter()
count = len(hbs.read_points(sys.argv[1]))
print(count, time.perf_counter() - start, peak() - before)"""
    print("format  binary  triangles    MB  M triangles/s  bytes/triangle")
    for side in (708, 2237):
        x, y = np.indices((side + 1, side + 1)).reshape(2, -1) / side
        corners = np.arange((side + 1) ** 2, dtype="i4").reshape(side + 1, -1)[:-1, :-1].reshape(-1, 1)
        triangles = (corners + np.array([0, 1, side + 1, 1, side + 2, side + 1], "i4")).reshape(-1, 3)
        mesh = meshio.Mesh(np.c_[x, y, x * y], [("triangle", triangles)])
        for (end, name), binary in itertools.product(formats, (False, True)):
            mesh.write(path := Path(f"m.{end}"), file_format=name, binary=binary)
            count, taken, peak = map(float, subprocess.check_output([sys.executable, "-c", reader, path]).split())
            figures = f"{path.stat().st_size / 1e6:5.0f} {count / taken / 1e6:14.1f} {peak / count:15.0f}"
            print(f"{name:7} {binary!s:6} {count:10.0f} {figures}", flush=True)
            path.unlink()


def against_numpy() -> None:
    def compare(rank: int) -> None:
        size = 2 * rank * 256
        sketch = list(np.random.default_rng(0).standard_normal((4, size, 3 * rank)))

        def plain() -> float:
            start = time.perf_counter()
            baseline.compress(sketch, rank, 8)
            return time.perf_counter() - start

        theirs, ours = best(plain, lambda: seconds(f"{stored(size)} --rank {rank}"), repeats=3)
        print(f"r = {rank}: NumPy {1e6 * theirs / size:.1f}, hbs {1e6 * ours / size:.1f} µs, {theirs / ours:.1f} times")

    compare(30)
    compare(100)


def parallel() -> None:
    line = f"{stored(245760)} --rank 30"
    one, processes, threads = best(lambda: seconds(line), lambda: seconds(line, 2), lambda: seconds(line, 1, 2))
    print(f"speed-up: two processes {one / processes:.2f}, two threads {one / threads:.2f}")
    for count in (1, 2):
        report = run(f"compress {line} --output A.h5", count)
        share = 8 * report["size"] * (4 * report["columns"] + report["floats_per_unknown"]) / count
        print(f"peak memory on {count}: {report['peak_memory_bytes'] / share:.2f} times the sketch and factors")


def linear() -> None:
    for problem, size, rank in [("bie", 30720, 30), ("ntd", 6400, 100), ("frontal", 7680, 30)]:
        # Ten times the leaves would be no power of two, and smaller leaves cost more for each unknown.
        lines = [f"compress --problem {problem} --size {n} --rank {rank} --output A.h5" for n in (size, 16 * size)]
        small, large = ([run(line)["seconds"] for _ in range(2)] for line in lines)
        for phase in ("setup", "operator", "compress"):
            ratio = min(times[phase] for times in large) / min(times[phase] for times in small) / 16
            print(f"{problem} {phase}: {ratio:.2f} times for each unknown at 16 N")


def streaming() -> None:
    size = 1_474_560
    run(f"sketch --plugin {plugin()} --plugin-args {size} --columns 90 --output S.h5", threads=0)
    in_memory = seconds(f"--plugin {plugin()} --plugin-args {size} --rank 30")
    report = run("compress --sketch S.h5 --rank 30 --output A.h5")
    start = time.perf_counter()
    subprocess.run("cat S.h5 >/dev/null && dd if=A.h5 of=copy bs=16M conv=fsync status=none", shell=True, check=True)
    disk, total = time.perf_counter() - start, report["seconds"]["total"]
    print(f"{Path('S.h5').stat().st_size / 1e9:.1f} GB sketch: {report['peak_memory_bytes'] / 1e6:.0f} MB of memory")
    print(f"{total:.1f} s in all; {in_memory:.1f} s in memory, {disk:.1f} s for cat and dd; phases {report['seconds']}")
    for name in ("S.h5", "A.h5", "copy"):
        Path(name).unlink()


def plugin() -> str:
    command = ["mpicc", "-O2", "-shared", "-fPIC", f"-I{TOP}/include", f"{TOP}/examples/c/plugin.c", "-o", "plugin.so"]
    subprocess.run(command, check=True)
    return "plugin.so"


def bindings() -> None:
    size = 61440

    def product(x: Any, below: float = 0.9, above: float = 0.5) -> Any:
        return lfilter([1], [1, -below], x, axis=0) + lfilter([0, above], [1, -above], x[::-1], axis=0)[::-1]

    operator = LinearOperator(
        (size, size), matvec=product, matmat=product, rmatmat=lambda x: product(x, 0.5, 0.9), dtype=float
    )
    library = f"-I{TOP}/include -L{Path(HBS).parent} -Wl,-rpath,{Path(HBS).parent} -lhbs"
    subprocess.run(f"mpicc -O2 {TOP}/benches/binding.c {library} -o binding", shell=True, check=True)
    native, python, c = best(
        lambda: seconds(f"{stored(size)} --rank 30"),
        lambda: hbs.compress(operator, rank=30, threads=1).report["seconds"]["compress"],
        lambda: float(subprocess.run(["./binding", str(size)], capture_output=True, check=True).stdout),
    )
    print(f"seconds.compress over the program's: Python {python / native:.2f}, C {c / native:.2f}")


def hermitian() -> None:
    line = "--problem frontal --size 15360"
    run(f"compress {line} --tol 1e-13 --hermitian --output frontal.h5", threads=0)
    line = "--matrix frontal.h5 --tol 1e-10"
    general, half = best(lambda: seconds(line), lambda: seconds(f"{line} --hermitian"))
    print(f"--hermitian takes {half / general:.2f} of the time")


def cholesky() -> None:
    """The ULV factorization is that of the negative matrix, which has the same ranks."""

    def timed(work: Callable[[], object]) -> Callable[[], float]:
        return lambda: timeit.timeit(work, number=1)

    def compare(name: str, size: int) -> None:
        example, x = getattr(gallery, name)(size), np.ones(size)
        h, negative = (hbs.compress(sign * example.operator, tol=1e-10, hermitian=True, threads=1) for sign in (1, -1))
        root = h.cholesky()
        jobs: list[Callable[[], object]] = [negative.factor, h.factor, h.cholesky, lambda: h.inv().diagonal()]
        jobs += [lambda: h @ x, lambda: root.sample(1)]
        times = "".join(f"{1e6 * time / size:9.3f}" for time in best(*map(timed, jobs), repeats=7))
        lengths = []
        for matrix, method in [(h, "cholesky"), (negative, "ulv")]:
            matrix.factor().save("F.h5")
            with h5py.File("F.h5") as file:
                lengths.append(len(file[method]))
        print(f"{name:8}{size:7}{times}{lengths[0] / lengths[1]:9.2f}", flush=True)

    print("operator      N      ULV   factor cholesky diagonal    apply   sample  storage")
    for name in ("log", "times"):
        compare(name, 16384)
        compare(name, 262144)


def scaling() -> None:
    print("processes messages bytes_sent peak_MB own_MB")
    for count in (1, 2, 4, 8, 16, 32, 64):
        idle = run(f"compress --problem bie --size {60 * count} --rank 30 --output A.h5", count)["peak_memory_bytes"]
        report = run(f"compress --problem bie --size {7680 * count} --rank 30 --output A.h5", count)
        peak = report["peak_memory_bytes"]
        print(
            f"{count:9} {report['messages']:8} {report['bytes_sent']:10} {peak / 1e6:7.0f} {(peak - idle) / 1e6:6.0f}"
        )


if __name__ == "__main__":
    everything = [
        products,
        entries,
        misses,
        residuals,
        memory,
        short_memory,
        phases,
        reading,
        mesh_reading,
        against_numpy,
        parallel,
        linear,
        bindings,
        hermitian,
        cholesky,
        scaling,
        streaming,
        *strong_runs.ALL,
        *skeleton_runs.ALL,
        *sum_runs.ALL,
        *answer_runs.ALL,
        *replay.ALL,
    ]
    for benchmark in everything:
        if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as folder:
                os.chdir(folder)
                print(f"== {benchmark.__name__}", flush=True)
                benchmark()
