import statistics
import time
from collections.abc import Callable
from typing import Any

SIZES = ((15, 8), (45, 27))  # D and K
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


def header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}")


def row(*cells: object) -> None:
    print(f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in cells)} |", flush=True)
