import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

SIZES = ((15, 8), (45, 27))  # D and K
_BRIEF, _LONG = 0.2, 2.0  # seconds
_PAUSE = 0.3  # seconds for the last contestant's threads to stop spinning


def timed(function: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median seconds and the last result. With several repeats, one more comes first and is not counted."""
    time.sleep(_PAUSE)
    seconds = []
    for _ in range(repeats + (repeats > 1)):
        started = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[-repeats:]), result


def timed_in_turns(*functions: Callable[[], Any]) -> list[float]:
    """The median seconds of each over several rounds, so that a busy moment of the host cannot decide a ratio."""
    first = [timed(function, 1)[0] for function in functions]
    rounds = [
        [timed(function, 3 if seconds < _BRIEF else 1)[0] for function, seconds in zip(functions, first, strict=True)]
        for _ in range(2 if max(first) > _LONG else 4)
    ]
    return [statistics.median(seconds) for seconds in zip(first, *rounds, strict=True)]


def header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}")


def row(*cells: object) -> None:
    print(f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in cells)} |", flush=True)


def run_appca(folder: Path, *words: str, **environment: str) -> tuple[float, int]:
    """The seconds and the peak bytes of anonymous memory of a command in `folder`. The peak needs Linux."""
    environment = {**os.environ, "APPCA_CACHE": str(folder / "cache"), **environment}
    command, started, kilobytes = [sys.executable, "-m", "appca_torch", *words], time.perf_counter(), [0]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(OSError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                kilobytes += map(int, re.findall(r"RssAnon:\s+(\d+)", status))
            time.sleep(0.01)
    if process.returncode:
        raise RuntimeError((folder / "log").read_text())
    return time.perf_counter() - started, 1024 * max(kilobytes)
