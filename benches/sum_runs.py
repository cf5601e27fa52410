"""Benchmarks of the fast product. Those that need processes of their own run this file as a program."""

import itertools
import json
import resource
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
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
    if name == "sphere":
        return "laplace", sums.sphere(size, rng), {}
    if name == "square":
        return "matern32", rng.random((size, 2)), {"length": 0.1}
    return "matern32", rng.standard_normal((size, 2)), {"length": 0.3}


def _alone(name: str, size: str, tolerance: str) -> None:
    """Prints the µs a point of the build and of a product, the peak in bytes a point, and the error."""
    (radial, points, parameters), x = case(name, int(size)), np.random.default_rng(1).standard_normal(int(size))
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    kernel = hbs.Kernel(radial, points, tol=float(tolerance), threads=1, **parameters)
    y = kernel @ x
    first, product = time.perf_counter() - start, min(timeit.repeat(lambda: kernel @ x, number=1, repeat=5))
    peak = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    exact = hbs.Kernel(radial, points, tol=0, **parameters).at(points[:300]) @ x
    error = float(np.linalg.norm(y[:300] - exact) / np.linalg.norm(exact))
    print(json.dumps([1e6 * (first - product) / len(x), 1e6 * product / len(x), peak / len(x), error]))


def sum_sizes() -> None:
    def measured(*words: object) -> Any:
        line = [sys.executable, __file__, *map(str, words)]
        return json.loads(subprocess.run(line, check=True, capture_output=True, timeout=3600).stdout)

    print("case    tolerance       N  build product  bytes   error")
    for name, tolerance in itertools.product(CASES, (1e-8, 1e-12)):
        sizes = 100_000, 1_000_000
        found = np.min([[measured(name, size, tolerance) for size in sizes] for _ in range(2)], axis=0)
        for size, (build, product, peak, error) in zip(sizes, found, strict=True):
            print(f"{name:8}{tolerance:9.0e}{size:8}{build:7.1f}{product:8.2f}{peak:7.0f}{error:8.0e}", flush=True)


def _on_two_processes(name: str) -> None:
    from mpi4py import MPI

    comm, (radial, points, parameters), x = MPI.COMM_WORLD, case(name, 200_000), np.ones(200_000)

    def seconds(way: int, kernel: hbs.Kernel) -> float:
        comm.Barrier()
        start = time.perf_counter()
        if comm.rank == 0 or way > 1:
            kernel @ x[: kernel.shape[0]]
        # A process that waits must leave its core to the other's threads.
        taken, request = time.perf_counter() - start, comm.Ibarrier()
        while not request.Test():
            time.sleep(5e-3)
        return float(max(comm.allgather(taken)))

    def kernels() -> list[hbs.Kernel]:
        """For one thread, for two, for two processes, and for two jobs side by side."""
        make: Callable[..., hbs.Kernel] = partial(hbs.Kernel, radial, tol=1e-8, **parameters)
        spread = make(points[comm.rank :: 2], threads=1, comm=comm, distributed=True)
        return [make(points, threads=1), make(points, threads=2), spread, make(points, threads=1)]

    sets = [kernels() for _ in range(3)]
    for what, runs in ("build", sets), ("product", sets[:1] * 25):
        times = np.array([[seconds(*pair) for pair in enumerate(own)] for own in runs])
        if comm.rank == 0:
            print(
                f"{name:8}{what:8}", *(f"{gain:6.2f}" for gain in np.median(times[:, :1] / times * [1, 1, 1, 2], 0)[1:])
            )


def sum_parallel() -> None:
    print("median speed-up on two threads, on two processes, and of two separate jobs", flush=True)
    for name in CASES:
        launcher = [str(TOP / "scripts/mpirun-local"), "-n", "2"]
        subprocess.run([*launcher, sys.executable, __file__, name], check=True, timeout=3600)


def sum_entries() -> None:
    print("kernel       ns for each entry of the plain sum")
    points, x = np.random.default_rng(0).random((100_000, 3)), np.ones(100_000)
    for name, (radial, parameters) in sums.KERNELS.items():
        plain = hbs.Kernel(radial, points, tol=0, threads=1, **parameters).at(points[:2000])
        print(f"{name:12}{5 * min(timeit.repeat(partial(plain.dot, x), number=1, repeat=5)):6.2f}", flush=True)


def sum_verification() -> None:
    print("case    tolerance  seconds for a million points, unverified and verified")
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
    runs = [sums.random_run(seed, 30_000) for seed in range(250)]
    fast = [run for run in runs if max(run.errors) > 0]
    print(f"{len(fast)} of {len(runs)} are no plain sums; the worst is", max(fast, key=lambda run: max(run.errors)))


ALL = [sum_sizes, sum_parallel, sum_entries, sum_verification, sum_misses]

if __name__ == "__main__":
    _alone(*sys.argv[1:]) if sys.argv[2:] else _on_two_processes(sys.argv[1])
