"""How busy the processes would be with a core each: a real run is traced, and replayed on a modelled network."""

from __future__ import annotations

import subprocess
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import clouds
import surfaces
from gallery import Array
from timing import HBS, TOP

# As in traced.c.
SEND, RECEIVE, PHASE = range(3)
EVENT = np.dtype([("kind", "i8"), ("peer", "i8"), ("bytes", "i8"), ("seconds", "f8")])
Event = tuple[int, int, int, float]


@dataclass(frozen=True)
class Network:
    """Seconds: on the wire, at each end of a message, and for a byte."""

    latency: float = 5e-6
    overhead: float = 0.5e-6
    byte: float = 1e-9


def duration(traces: list[list[Event]], network: Network) -> float:
    """A send never waits, and messages between two processes keep their order."""
    clocks, pending = [0.0] * len(traces), [deque(trace) for trace in traces]
    arrivals: defaultdict[tuple[int, int], deque[float]] = defaultdict(deque)
    ready = set(range(len(traces)))
    while ready:
        process = ready.pop()
        events = pending[process]
        while events and (events[0][0] != RECEIVE or arrivals[events[0][1], process]):
            kind, peer, size, seconds = events.popleft()
            clocks[process] += seconds
            if kind == SEND:
                clocks[process] += network.overhead + size * network.byte
                arrivals[process, peer].append(clocks[process] + network.latency)
                ready.add(peer)
            elif kind == RECEIVE:
                clocks[process] = max(clocks[process], arrivals[peer, process].popleft()) + network.overhead
    if any(pending):
        raise RuntimeError("a process waits for a message that was never sent")
    return max(clocks)


def trace(job: str, points: Array, processes: int) -> list[list[list[Event]]]:
    """Each process's events in the build, and in the solve. A job is a kernel, a length, a shift and a tolerance."""
    library = Path(HBS).parent
    flags = [f"-I{TOP}/include", f"-L{library}", f"-Wl,-rpath,{library}", "-lhbs"]
    subprocess.run(["mpicc", "-O2", "-o", "traced", TOP / "benches/traced.c", *flags], check=True)
    points.tofile("points")
    launch = [
        str(TOP / "scripts/mpirun-local"),
        "-n",
        str(processes),
        "./traced",
        *job.split(),
        *map(str, points.shape),
    ]
    subprocess.run(launch, check=True, timeout=900, stdin=subprocess.DEVNULL)
    files = [np.fromfile(f"events.{process}", EVENT) for process in range(processes)]
    phases = [np.split(events, 1 + np.flatnonzero(events["kind"] == PHASE)) for events in files]
    return [[own[phase].tolist() for own in phases] for phase in (1, 2)]


def _sphere(size: int) -> tuple[str, Array]:
    height, turn = surfaces.spiral(size)
    return f"laplace 0 {size**0.5 / (4 * np.pi)} 1e-2", surfaces.on_sphere(1 - 2 * height, turn)


def _towns(size: int) -> tuple[str, Array]:
    return "matern32 0.5 0.1 1e-5", clouds.cloud("towns", size, 2, np.random.default_rng(0))


def busy() -> None:
    """Busy is all work over the processes times the time."""
    print("case          N processes phase  seconds all work  busy  with a free network  messages partners     MB")
    cases = [(_sphere, 131072, processes) for processes in (4, 16, 64)]
    for case, size, processes in [*cases, (_sphere, 1048576, 64), (_towns, 131072, 16)]:
        for phase, traces in zip(("build", "solve"), trace(*case(size), processes), strict=True):
            work = sum(event[3] for own in traces for event in own)
            real, free = (duration(traces, network) for network in (Network(), Network(0, 0, 0)))
            sent = [[event for event in own if event[0] == SEND] for own in traces]
            messages, partners = max(map(len, sent)), max(len({event[1] for event in own}) for own in sent)
            megabytes = max(sum(event[2] for event in own) for own in sent) / 1e6
            print(
                f"{case.__name__[1:]:7}{size:8}{processes:10} {phase} {real:8.3f} {work:8.2f} "
                f"{work / processes / real:5.0%}{work / processes / free:21.0%}"
                f"{messages:10}{partners:9}{megabytes:7.1f}",
                flush=True,
            )


ALL: list[Callable[[], None]] = [busy]
