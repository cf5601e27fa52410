"""Benchmarks of the strong factorization. `run.py` runs them by name."""

import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
from scipy.sparse.linalg import gmres

import gallery
import hbs
import surfaces
from timing import TOP, Report, best, run, seconds


def _row(name: str, rank: int, report: Report, plain: object = "") -> None:
    micro = 1e6 * report["seconds"]["compress"] / report["size"]
    counts = f"{report['size']:7} {rank:4} {report['products']:8} {report['iterations']:5} {plain:>5}"
    print(
        f"{name:8} {counts} {report['inverse_error']:13.3f} {report['floats_per_unknown']:6.0f} {micro:8.0f}",
        flush=True,
    )


def _plain_steps(example: gallery.Example) -> int:
    """Of GMRES without a preconditioner or a restart, up to 300."""
    steps: list[float] = []
    b = np.random.default_rng(1).standard_normal(example.operator.shape[0])
    gmres(example.operator, b, rtol=1e-10, restart=300, maxiter=1, callback=steps.append, callback_type="pr_norm")
    return len(steps)


def strong_steps() -> None:
    print("operator       N rank products steps plain inverse_error floats compress")
    for name, size, rank, _ in surfaces.TARGETS:
        example = surfaces.make(name, size)
        _row(name, rank, surfaces.measure(example, strong=True, rank=rank, threads=1), _plain_steps(example))


def strong_volume() -> None:
    for size, rank in [(4096, 12), (32768, 12), (32768, 20)]:
        example = gallery.volume(size)
        report = surfaces.measure(example, strong=True, rank=rank, columns=75 * rank + 8, threads=1)
        _row("volume", rank, report, _plain_steps(example))


def strong_large() -> None:
    """Each in a process of its own, since a peak stays."""
    script = "import json, surfaces, sys; example = surfaces.make('plate', int(sys.argv[1]))\n"
    script += "print(json.dumps(surfaces.measure(example, strong=True, rank=12, threads=1, batch=8)))"
    for size in (65536, 1048576):
        output = subprocess.run([sys.executable, "-c", script, str(size)], cwd=TOP / "benches", stdout=subprocess.PIPE)
        _row("plate", 12, report := json.loads(output.stdout))
        held = 8 * size * (2 * report["columns"] + report["floats_per_unknown"])
        print(f"a peak of {report['peak_memory_bytes'] / 1e6:.0f} MB, the sketch and factors {held / 1e6:.0f} MB")


def _plate(size: int, rank: int) -> str:
    """The options that factor `plate` from a sketch file."""
    example = gallery.plate(size)
    Path("S.h5").unlink(missing_ok=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hbs.AccuracyWarning)
        hbs.compress(example.operator, rank=1, columns=25 * rank + 8, hermitian=True, keep_sketch="S.h5", batch=32)
    np.save("p.npy", example.options["points"])
    return f"--sketch S.h5 --hermitian --strong --points p.npy --rank {rank}"


def _flops(columns: int) -> float:
    """Of the Hermitian factorization in A.h5: the Gram matrices, their Cholesky factors, the fits and the updates."""
    with h5py.File("A.h5") as file:
        boxes = np.array(file["boxes"], float)
    boxes = boxes[boxes[:, 1] < boxes[:, 0]]
    size, kept, near = boxes[:, 0], boxes[:, 1], boxes[:, 5::2].sum(axis=1)
    gone, stack = size - kept, 2 * size + near
    updates = 2 * columns * (gone * (kept + near) + size * (size + kept))
    return float(np.sum(stack**2 * columns + stack**3 / 3 + gone * (size + near) ** 2 + updates))


def strong_speed() -> None:
    square = np.ones((2000, 2000))

    def gemm() -> float:
        start = time.perf_counter()
        square @ square[::-1].copy()
        return (time.perf_counter() - start) / (2 * len(square) ** 3)

    def compare(size: int, rank: int) -> None:
        line = _plate(size, rank)
        flop, one, two, threads = best(
            gemm, lambda: seconds(line), lambda: seconds(line, 2), lambda: seconds(line, 1, 2), repeats=3
        )
        share = _flops(25 * rank) * flop / one
        print(f"rank {rank}: {1e6 * one / size:.0f} µs, {share:.0%} of the GEMM rate of {1e-9 / flop:.0f} GFlop/s")
        print(f"speed-up: two processes {one / two:.2f}, two threads {one / threads:.2f}")

    compare(65536, 12)
    compare(16384, 40)


def strong_scaling() -> None:
    print("processes messages bytes_sent collectives")
    for count in (1, 2, 4, 8, 16, 32, 64):
        report = run(f"compress {_plate(2048 * count, 12)} --output A.h5", count)
        print(f"{count:9} {report['messages']:8} {report['bytes_sent']:10} {report['collectives']:11}", flush=True)


ALL = [strong_steps, strong_volume, strong_large, strong_speed, strong_scaling]
