"""Eight clients ask `bustr serve` for predictions on loopback, while it follows replayed positions.

python -m benchmarks.serving_load --home HOME
"""

import http.client
import random
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import psutil
import typer
from google.transit.gtfs_realtime_pb2 import FeedMessage

from benchmarks.prediction_speed import draw_queries
from benchmarks.replay import POLL_S, encode_positions, read_rows
from bustr.serving.forecaster import Forecaster
from bustr.serving.home import open_run
from bustr_transit.clock import local_to_epoch_s
from schemas.tables.observations import PINGS

_CLIENTS = 8
_LOOPBACK = "127.0.0.1"
# Positions come four times as often as in life, so that a short run sees many.
_MESSAGE_EVERY_S = POLL_S / 4


@contextmanager
def _start_server(home: Path, config: Path | None, positions: Path) -> Iterator[tuple[int, int]]:
    """Yield the server's port and process id."""
    options = ["--port=0", f"--home={home}", f"--positions={positions}", "--every=0.5", "--max-age=60"]
    command = [sys.executable, "-m", "bustr", "serve", *options, *([f"--config={config}"] if config else [])]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr
            port = next(
                found[1] for line in server.stderr if (found := re.search(r"127\.0\.0\.1:(\d+)", line))
            )
            yield int(port), server.pid
        finally:
            server.terminate()


def _ask(port: int, paths: list[str], until: float) -> list[tuple[int, float]]:
    """Ask for the paths in turn until an instant, and list each answer's status and time taken."""
    answers: list[tuple[int, float]] = []
    with closing(http.client.HTTPConnection(_LOOPBACK, port, timeout=120)) as connection:
        while (started := time.monotonic()) < until or not answers:
            connection.request("GET", random.choice(paths))
            (response := connection.getresponse()).read()
            answers.append((response.status, time.monotonic() - started))
    return answers


def _wait_for_feed(port: int, now_s: int) -> float:
    """Wait, for two minutes at most, until the trip updates are those of an instant. Give the time taken."""
    started = time.monotonic()
    while (waited_s := time.monotonic() - started) < 120:
        with closing(http.client.HTTPConnection(_LOOPBACK, port, timeout=120)) as connection:
            connection.request("GET", "/trip-updates.pb")
            response = connection.getresponse()
            if response.status == 200 and FeedMessage.FromString(response.read()).header.timestamp >= now_s:
                break
        time.sleep(0.1)
    return waited_s


def main(home: Path = Path("bustr-home"), config: Path | None = None, seconds: float = 60) -> None:
    """Print the rate, the errors, the server's memory, and how long each new message took to be served."""
    run = open_run(home, config)
    forecaster = Forecaster(run, run.config.agency[0].id)
    morning = datetime.combine(forecaster.record.test.first, datetime.min.time()) + timedelta(hours=8)
    now_s = int(local_to_epoch_s(morning, forecaster.timetables.timezone))
    pings = read_rows(forecaster, PINGS, "event_time", now_s, now_s + 7200)
    queries = (query._replace(at=str(query.at)) for query in draw_queries(run, 2000))
    paths = [f"/predict?{urlencode(query._asdict())}" for query in queries]

    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch) / "positions.pb"

        def send_positions(port: int) -> float:
            nonlocal now_s
            now_s += POLL_S
            (draft := source.with_suffix(".tmp")).write_bytes(encode_positions(pings, now_s))
            draft.replace(source)
            return _wait_for_feed(port, now_s)

        with _start_server(home, config, source) as (port, pid), ThreadPoolExecutor(_CLIENTS) as clients:
            for _ in range(10):  # both paths compile what they need
                send_positions(port)
                _ask(port, paths, time.monotonic() + 0.5)
            until, lags_s, memory_mb = time.monotonic() + seconds, [], []
            asking = [clients.submit(_ask, port, paths, until) for _ in range(_CLIENTS)]
            while time.monotonic() < until - _MESSAGE_EVERY_S:
                lags_s.append(send_positions(port))
                memory_mb.append(psutil.Process(pid).memory_info().rss / 1e6)
                time.sleep(max(0.0, _MESSAGE_EVERY_S - lags_s[-1]))
            statuses, taken_s = np.array([answer for client in asking for answer in client.result()]).T
    print(f"{len(statuses) / seconds:.0f} requests a second, {np.count_nonzero(statuses != 200)} errors.")
    print("Median {:.0f} ms, and 99% within {:.0f} ms.".format(*1000 * np.percentile(taken_s, [50, 99])))
    print(f"Memory, every {_MESSAGE_EVERY_S:.0f} s: {' '.join(f'{mb:.0f}' for mb in memory_mb)} MB.")
    print(
        f"New positions were in the feed after {np.median(lags_s):.1f} s, and at worst {max(lags_s):.1f} s."
    )


if __name__ == "__main__":
    typer.run(main)
