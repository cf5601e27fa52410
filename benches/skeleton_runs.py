"""Benchmarks of the skeletonization. `run.py` runs them by name."""

import itertools

import numpy as np

import clouds
import gallery
import skeletons
import surfaces
from timing import Report, best, run


def _row(name: str, report: Report) -> None:
    size, seconds = report["size"], report["seconds"]
    own = 1e6 * sum(seconds.get(phase, 0) for phase in ("setup", "compress", "check", "coupling")) / size
    counts = f"{report['products']:8} {report['iterations']:5} {report['entries'] / size:7.0f}"
    costs = f"{report['floats_per_unknown']:6.0f} {report['inverse_error'] or 0:13.0e} {own:8.0f}"
    print(f"{name:8} {size:7} {report['tolerance']:9.0e} {counts} {costs}", flush=True)


def skeleton_steps() -> None:
    print("operator       N tolerance products steps entries floats inverse_error own time")
    rows = [row[:3] for row in skeletons.TARGETS] + [(name, 5400, 1e-4) for name in skeletons.MESHES]
    for name, size, tolerance in rows:
        _row(name, skeletons.measure(surfaces.make(name, size), tol=tolerance, strong=True, threads=1))
    for name, size, tolerance, _ in skeletons.LINES:
        _row(name, skeletons.measure(getattr(gallery, name)(size), tol=tolerance, threads=1))


def skeleton_misses() -> None:
    runs = list(clouds.default_runs(range(2000)))
    usual = [share for report, share in runs if report["converged"]]
    for name, shares in ("uneven clouds", np.array(usual)), ("traps", np.array(skeletons.small_runs(range(2000)))):
        print(f"{name}: {len(shares)} of 2000 runs converge, and {np.sum(shares > 1)} of those miss")
        print(f"error over tolerance: median {np.median(shares):.2f}, largest {shares.max():.2f}", flush=True)
    print(f"uneven clouds that need one sweep: {sum(r['products'] == 8 * (1 + r['balanced']) for r, _ in runs)}")


def skeleton_hidden() -> None:
    print("structure      N converged verified strong entries error over tolerance")
    for name, size in itertools.product(skeletons.HIDDEN, (3000, 50000)):
        report, share = skeletons.hidden_run(name, size, 1e-6)
        flags = " ".join(f"{report[key]!s:>8}" for key in ("converged", "verified", "strong"))
        print(f"{name:9} {size:6} {flags} {report['entries'] / size:7.0f} {share:8.2g}", flush=True)


def answer_errors() -> None:
    runs = list(clouds.answer_runs(range(1000)))
    for strong in (True, False):
        own = [run for run in runs if run.report["strong"] == strong]
        least = min(run.inverse for run in own if None in (run.solution, run.log_det))
        print(f"strong={strong}: {len(own)} runs; the least norm of E with a refusal is {least:.2g}")
        for key in ("solution", "log_det"):
            given = [(getattr(run, key), run.report[f"{key}_error"]) for run in own if getattr(run, key) is not None]
            errors, estimates = np.transpose(given)
            ratios = np.percentile(estimates / np.maximum(errors, 1e-16), [0, 50]).round(1)
            print(f"  {key}: {len(given)} given, off by at most {max(errors):.2g}")
            print(f"  the least and the median of the estimate over the error: {ratios}")


def _sphere(size: int) -> str:
    """The command for the single layer of a sphere."""
    u, v = surfaces.spiral(size)
    np.save(f"{size}.npy", surfaces.on_sphere(2 * u - 1, v))
    source = f"--kernel laplace --points {size}.npy --shift {size**0.5 / (4 * np.pi)}"
    return f"skeletonize {source} --strong --tol 1e-2 --output A.h5"


def _seconds(report: Report) -> float:
    """Without files."""
    return float(report["seconds"]["total"] - report["seconds"]["read"] - report["seconds"]["write"])


def skeleton_large() -> None:
    for size in (65536, 1048576):
        report = run(_sphere(size))
        factors, peak = 8e-6 * size * report["floats_per_unknown"], 1e-6 * report["peak_memory_bytes"]
        print(f"N = {size}: {1e6 * _seconds(report) / size:.1f} µs, a peak of {peak:.0f} MB, factors {factors:.0f} MB")
    line = _sphere(262144)
    one, two, threads = best(
        lambda: _seconds(run(line)), lambda: _seconds(run(line, 2)), lambda: _seconds(run(line, 1, 2)), repeats=2
    )
    print(f"speed-up: two processes {one / two:.2f}, two threads {one / threads:.2f}")


def skeleton_scaling() -> None:
    print("processes messages bytes_sent collectives")
    for count in (2, 4, 8, 16, 32, 64):
        report = run(_sphere(2048 * count), count)
        print(f"{count:9} {report['messages']:8} {report['bytes_sent']:10} {report['collectives']:11}", flush=True)


ALL = [skeleton_steps, skeleton_misses, skeleton_hidden, answer_errors, skeleton_large, skeleton_scaling]
