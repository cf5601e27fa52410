"""Benchmarks of the fast product. Run as a program, it times one build and its products, also under MPI."""

import json
import resource
import subprocess
import sys
import time
import timeit
from functools import partial
from typing import Any

import numpy as np

import hbs
import sums
from gallery import Array
from timing import TOP, best

CASES = ["square", "normal", "sphere"]


def case(name: str, size: int) -> tuple[str, Array, dict[str, Any]]:
    rng = np.random.default_rng(0)
    if name in ("sphere", "cube"):
        return "laplace", sums.sphere(size, rng) if name == "sphere" else rng.random((size, 3)), {}
    if name == "square":
        return "matern32", rng.random((size, 2)), {"length": 0.1}
    return "matern32", rng.standard_normal((size, 2)), {"length": 0.3}


def _measure(name: str, size: int, tolerance: float, threads: int) -> None:
    from mpi4py import MPI

    (radial, points, parameters), x = case(name, size), np.random.default_rng(1).standard_normal(size)
    own = np.array_split(np.arange(size), MPI.COMM_WORLD.size)[MPI.COMM_WORLD.rank]
    spread: dict[str, Any] = {"comm": MPI.COMM_WORLD, "distributed": True, "threads": threads} | parameters
    points, x, before = points[own], x[own], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start, kernel = time.perf_counter(), hbs.Kernel(radial, points, tol=tolerance, **spread)
    y = kernel @ x
    first, product = time.perf_counter() - start, min(timeit.repeat(lambda: kernel @ x, number=1, repeat=5))
    peak = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    exact = hbs.Kernel(radial, points, tol=0, **spread).at(points[:300]) @ x
    error = float(np.linalg.norm(y[:300] - exact) / np.linalg.norm(exact))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps([1e6 * (first - product) / size, 1e6 * product / size, peak / size, error]))


def _in_turn(*jobs: tuple[str, int, float, int, int], repeats: int = 3) -> Array:
    """For each job the least µs a point of the build and of a product, the peak in bytes a point, and the error."""

    def measured(name: str, size: int, tolerance: float, threads: int, processes: int) -> Any:
        launcher = [str(TOP / "scripts/mpirun-local"), "-n", str(processes)] if processes > 1 else []
        line = [*launcher, sys.executable, __file__, name, str(size), str(tolerance), str(threads)]
        return json.loads(subprocess.run(line, check=True, capture_output=True, timeout=3600).stdout)

    return np.asarray(np.min([[measured(*job) for job in jobs] for _ in range(repeats)], axis=0))


def sum_sizes() -> None:
    print("case    tolerance       N  build product  bytes   error")
    for name in CASES:
        for tolerance in 1e-8, 1e-12:
            sizes = 100_000, 1_000_000
            found = _in_turn(*((name, size, tolerance, 1, 1) for size in sizes), repeats=2)
            for size, (build, product, peak, error) in zip(sizes, found, strict=True):
                print(f"{name:8}{tolerance:9.0e}{size:8}{build:7.1f}{product:8.2f}{peak:7.0f}{error:8.0e}", flush=True)


def sum_parallel() -> None:
    print("case    speed-up of the build and of a product, on two threads and on two processes")
    for name in CASES:
        one, *others = _in_turn(*((name, 500_000, 1e-8, *how) for how in ((1, 1), (2, 1), (1, 2))))
        print(f"{name:8}", *(f"{gain:6.2f}" for other in others for gain in (one / other)[:2]), flush=True)


def sum_entries() -> None:
    print("kernel       ns for each entry of the plain sum")
    points, x = np.random.default_rng(0).random((100_000, 3)), np.ones(100_000)
    for name, (radial, parameters) in sums.KERNELS.items():
        plain = hbs.Kernel(radial, points, tol=0, threads=1, **parameters).at(points[:2000])
        print(f"{name:12}{5 * min(timeit.repeat(partial(plain.dot, x), number=1, repeat=5)):6.2f}", flush=True)


def sum_verification() -> None:
    print("case    tolerance  µs a point, unverified and verified")
    for name, tolerance in ("sphere", 1e-2), ("square", 1e-6):
        radial, points, parameters = case(name, 1_000_000)
        kernel = hbs.Kernel(radial, points, shift=80 if name == "sphere" else 0.1, **parameters)

        def seconds(verify: bool, kernel: hbs.Kernel = kernel, tolerance: float = tolerance) -> float:
            report = hbs.skeletonize(kernel, tol=tolerance, strong=True, verify=verify, threads=1).report
            assert report["verified"] == verify and report["converged"]
            return float(report["seconds"]["total"])

        times = best(lambda: seconds(False), lambda: seconds(True), repeats=1)
        print(f"{name:8}{tolerance:9.0e}", *(f"{own:6.1f}" for own in times), flush=True)


def sum_misses() -> None:
    runs = [sums.random_run(seed, 30_000) for seed in range(300)]
    fast = [run for run in runs if max(run.errors) > 0]
    print(f"{len(fast)} of {len(runs)} are no plain sums; the worst is", max(fast, key=lambda run: max(run.errors)))


ALL = [sum_sizes, sum_parallel, sum_entries, sum_verification, sum_misses]

if __name__ == "__main__":
    _measure(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]))
