"""Running the program for its report, and timing jobs in turn."""

import json
import os
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

TOP = Path(__file__).resolve().parent.parent
HBS = os.environ.get("HBS", str(TOP / "target/release/hbs"))
Report = dict[str, Any]


def run(line: str, processes: int = 1, threads: int = 1) -> Report:
    launcher = [str(TOP / "scripts/mpirun-local"), "-n", str(processes)] if processes > 1 else []
    options = ["--threads", str(threads), "--quiet", "--report", "report.json"]
    subprocess.run([*launcher, HBS, *line.split(), *options], check=True, timeout=3600)
    return dict(json.loads(Path("report.json").read_text()))


def seconds(line: str, processes: int = 1, threads: int = 1) -> float:
    return float(run(f"compress {line} --output A.h5", processes, threads)["seconds"]["compress"])


def best(*jobs: Callable[[], float], repeats: int = 5) -> list[float]:
    return [min(times) for times in zip(*([job() for job in jobs] for _ in range(repeats)), strict=True)]
