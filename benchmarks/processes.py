"""Time a command, and watch the memory of it and all that it starts."""

import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Cost:
    """What a command took: wall time, and the peak memory of all its processes together."""

    seconds: float
    peak_gb: float


def measure_cost(command: list[str]) -> Cost:
    """Run a command to its end, sampling its memory. Raises if it fails."""
    started, peak_bytes = time.perf_counter(), 0
    process = subprocess.Popen(command)
    while process.poll() is None:
        with suppress(psutil.Error):  # a child ended between the listing and the look
            family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
            peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in family))
        time.sleep(0.25)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Cost(time.perf_counter() - started, peak_bytes / 1e9)
