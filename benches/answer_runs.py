"""One call for the answer: its accuracy, and its time beside an expert's, SciPy's and a border's."""

from __future__ import annotations

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
from scipy.interpolate import RBFInterpolator
from scipy.sparse.linalg import gmres

import clouds
import hbs
import surfaces
import systems
from gallery import Array
from systems import SYSTEMS, System
from timing import best

TOLERANCES = 1e-3, 1e-6, 1e-10
# Two dense solves differ by up to this times the condition number.
ROUNDING = 10 * np.finfo(float).eps
_Result = TypeVar("_Result")


def timed(work: Callable[[], _Result]) -> tuple[_Result, float]:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hbs.AccuracyWarning)
        return work(), time.perf_counter() - start


@dataclass
class Answer:
    report: dict[str, Any]
    # The true error of x over what is allowed, and that of log |det| over its estimate.
    solution: float
    log_det: float = 0


def answers(system: System, tolerance: float) -> list[Answer]:
    """Those of `solve` and of `factor`, unless that names `solve`."""
    b, allowed = system.vectors(), max(tolerance, ROUNDING * system.condition)
    options: dict[str, Any] = system.given | {"threads": 1}
    exact, ((x, report), _) = (
        system.solved(b),
        timed(lambda: hbs.solve(system.source, b, tol=tolerance, full_output=True, **options)),
    )
    found = [Answer(report, system.error(x, exact) / allowed)]
    try:
        factors, _ = timed(lambda: hbs.factor(system.source, tol=tolerance, **options))
    except hbs.AccuracyError as error:
        if "Use solve" in str(error):
            return found
        raise
    log_det = abs(factors.slogdet()[1] - system.log_det()) / factors.report["log_det_error"]
    return [*found, Answer(factors.report, system.error(factors.solve(b), exact) / allowed, log_det)]


def one_call_errors(size: int = 4096) -> None:
    print("system                       x over what is allowed   log det over its estimate")
    for name, make in SYSTEMS.items():
        system = make(size)
        found = [answer for tolerance in TOLERANCES for answer in answers(system, tolerance)]
        print(f"{name:28} {max(own.solution for own in found):22.2f} {max(own.log_det for own in found):27.2f}")


def _ladders(system: System) -> Iterator[Iterator[Callable[[], hbs.Matrix]]]:
    """An expert's methods, each from its loosest setting on."""
    given, known = (
        {key: value for key, value in system.given.items() if key != "entries"},
        system.known | {"threads": 1},
    )
    source, tolerances = system.source, 10.0 ** -np.arange(2, 15)
    entries = system.given.get("entries") or (source if isinstance(source, np.ndarray | hbs.Kernel) else None)
    is_line = given.get("points") is None and not isinstance(source, hbs.Kernel)

    def ladder(call: Any, first: Any, name: str, values: Any, **more: Any) -> Iterator[Callable[[], hbs.Matrix]]:
        return (lambda value=value: call(first, **given, **known, **more, **{name: value}) for value in values)

    if entries is not None:
        for strong in (True, False)[: 1 + is_line]:
            yield ladder(hbs.skeletonize, entries, "tol", tolerances, operator=source, strong=strong)
    elif is_line:
        yield ladder(hbs.compress, source, "tol", tolerances)
    else:
        yield ladder(hbs.compress, source, "rank", [12, 18, 24, 32, 40], strong=True)


def expert(system: System, b: Array, is_good: Callable[[Array, float], bool], tries_plain: bool) -> dict[float, float]:
    """The least time for each tolerance, for one who knows the symmetry and can look at the true error."""
    least, first = dict.fromkeys(TOLERANCES, np.inf), 0.0
    if isinstance(system.source, hbs.Kernel):
        first = timed(lambda: system.source @ b)[1]

    def note(x: Array, seconds: float) -> None:
        least.update({own: min(least[own], seconds) for own in TOLERANCES if is_good(x, own)})

    if tries_plain:
        for rtol in 10.0 ** -np.arange(3, 16, 1.5):
            (x, missed), seconds = timed(lambda: gmres(system.source, b, rtol=rtol, restart=40, maxiter=1))  # noqa: B023
            note(x, first + seconds)
            if missed:
                break
    for ladder in _ladders(system):
        for build in ladder:
            try:
                factors, seconds = timed(lambda: build().preconditioner())  # noqa: B023
            except np.linalg.LinAlgError:
                continue
            if seconds > max(least.values()):
                break
            x, solving = timed(lambda: factors.inverse @ b)  # noqa: B023
            note(x, seconds + solving)
            for rtol in 10.0 ** -np.arange(3, 17, 1.5):
                x, solving = timed(lambda: factors.solve(b, operator=system.source, rtol=rtol, max_steps=30))  # noqa: B023
                note(x, first + seconds + solving)
                if is_good(x, TOLERANCES[-1]) or factors.report["true_residual"] > rtol:
                    break
    return least


def against_expert(name: str, size: int, tries_plain: bool) -> list[float]:
    """The time of `solve` over the expert's. Where rounding prevents a tolerance, he may be 3 times worse."""
    system = SYSTEMS[name](size)
    system = SYSTEMS[name](size * 2 // 5) if isinstance(system.source, np.ndarray) else system
    exact = np.random.default_rng(2).standard_normal(system.size) * system.units
    b, ours, errors = (
        SYSTEMS[name](size).source @ exact if isinstance(system.source, hbs.Kernel) else system.source @ exact,
        {},
        {},
    )
    for tolerance in TOLERANCES:
        runs = [timed(lambda: hbs.solve(system.source, b, tol=tolerance, threads=1, **system.given)) for _ in range(2)]  # noqa: B023
        ours[tolerance], errors[tolerance] = min(own for _, own in runs), system.error(runs[0][0], exact)
    theirs = expert(
        system, b, lambda x, tolerance: system.error(x, exact) <= max(tolerance, 3 * errors[tolerance]), tries_plain
    )
    return [ours[tolerance] / theirs[tolerance] for tolerance in TOLERANCES]


def one_call_times(size: int = 10240, tries_plain: bool = False) -> None:
    """With `tries_plain` the expert may also use GMRES without any factorization."""
    print(f"{'system':28}", *(f"{tolerance:6.0e}" for tolerance in TOLERANCES))
    ratios: list[float] = []
    for name in SYSTEMS:
        ratios += against_expert(name, size, tries_plain)
        print(f"{name:28}", *(f"{ratio:6.2f}" for ratio in ratios[-len(TOLERANCES) :]), flush=True)
    print(f"median {statistics.median(ratios):.2f}, worst {max(ratios):.2f}")


def _arrays(size: int) -> Iterator[tuple[str, Array, Array | None]]:
    rng = np.random.default_rng(0)
    noise, points = rng.standard_normal((size, size)), rng.random((size, 3))
    covariance = clouds.whole(hbs.Kernel("matern32", points, length=0.3, shift=1e-3))
    yield "random", noise, None
    yield "random, with points", noise, points[:, :2]
    yield "random, symmetric", noise + noise.T, None
    yield "random, definite", noise + noise.T + 3 * size**0.5 * np.eye(size), None
    yield "random, complex", noise + 1j * noise.T[::-1], None
    yield "covariance in a cube", covariance, points
    yield "the same without points", covariance, None
    for name in "torus", "waves":
        system = systems.layer(name, size)
        yield name, system.source, system.given["points"]
        yield f"{name} without points", system.source, None


def one_call_dense(sizes: tuple[int, ...] = (2000, 4000)) -> None:
    """On one thread; `OPENBLAS_NUM_THREADS` is that."""
    print("array                         N  SciPy, s  ours over that  route")
    for size in sizes:
        for name, a, points in _arrays(size):
            b, routes = np.ones(size), []

            def ours() -> None:
                routes.append(hbs.solve(a, b, points=points, threads=1, full_output=True)[1]["route"])  # noqa: B023

            theirs, own = best(lambda: timed(lambda: scipy.linalg.solve(a, b))[1], lambda: timed(ours)[1], repeats=2)  # noqa: B023
            print(f"{name:25} {size:5} {theirs:9.2f} {own / theirs:15.2f}  {routes[0]}", flush=True)


def one_call_borders(size: int = 16384) -> None:
    """The entries that are read with a border, over those without."""
    rng = np.random.default_rng(0)
    height, turn = surfaces.spiral(size)
    sphere = surfaces.on_sphere(1 - 2 * height, turn)
    layer = hbs.Kernel("laplace", sphere, shift=(size / 16 / np.pi**2) ** 0.5)
    covariance = hbs.Kernel("matern32", rng.random((size, 2)), length=0.1, shift=0.01)
    for name, kernel in ("single layer", layer), ("covariance", covariance):
        columns = np.r_[rng.standard_normal((size, 200)), np.zeros((200, 200))]

        def entries(rows: Array, cols: Array) -> Array:
            block = kernel.entries(np.minimum(rows, size - 1), np.minimum(cols, size - 1))  # noqa: B023
            block[rows >= size] = columns[cols][:, rows[rows >= size] - size].T  # noqa: B023
            block[:, cols >= size] = columns[rows][:, cols[cols >= size] - size]  # noqa: B023
            return block

        for tolerance in TOLERANCES[:2]:
            counts = [
                hbs.factor(entries, points=kernel.points, border=own, tol=tolerance).report["entries"]
                for own in (0, 200)
            ]
            print(f"{name}, 200 dense columns, {tolerance:.0e}: {counts[1] / counts[0]:.2f}")
    system = systems.mobility(6000, (4, 4, 2))
    inner, border = system.size - system.given["border"], system.given["border"]
    given = {key: value for key, value in system.given.items() if key != "border"}
    for tolerance in TOLERANCES[:2]:
        counts = [
            hbs.solve(a, np.ones(len(a)), tol=tolerance, full_output=True, border=own, **given)[1]["entries"]
            for a, own in [(system.source[:inner, :inner], 0), (system.source, border)]
        ]
        print(f"32 rigid spheres, {border} columns, {tolerance:.0e}: {counts[1] / counts[0]:.2f}")


def thin_plate(sizes: tuple[int, ...] = (10_000, 100_000, 1_000_000)) -> None:
    """Values at 10,000 other points, on one thread, with their median error."""
    rng = np.random.default_rng(0)

    def function(at: Array) -> Array:
        return np.asarray(np.sin(7 * at[:, 0]) * np.cos(5 * at[:, 1] ** 2))

    for size in sizes:
        points, targets = rng.random((size, 2)), rng.random((10_000, 2))
        values = function(points)

        def ours() -> Array:
            spline = hbs.Kernel("thin_plate", points, degree=1, threads=1)  # noqa: B023
            return np.asarray(spline.at(targets) @ hbs.solve(spline, np.r_[values, 0, 0, 0], threads=1))  # noqa: B023

        field, seconds = timed(ours)
        line = f"N = {size}: {seconds:.2f} s, off the function by {np.median(abs(field - function(targets))):.0e}"
        if size == sizes[0]:
            theirs, longer = timed(lambda: RBFInterpolator(points, values)(targets))  # noqa: B023
            line += f", off SciPy by {abs(field - theirs).max():.0e}, {longer / seconds:.1f} times as fast"
        print(line, flush=True)


ALL: list[Callable[[], None]] = [one_call_errors, one_call_times, one_call_dense, one_call_borders, thin_plate]
