"""The same rows on other platforms: `python -m benchmarks.elsewhere [cluster] [s3]`.

Everything runs on 127.0.0.1: a standalone Spark master with two workers, and as the S3 server
`moto_server`, which must be on the path (`pip install "moto[server]"`).
"""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import pyarrow.fs as pafs

from benchmarks.small_city import State, build_command, build_run, digest_tables, simulate_small_city
from jobs.spark.jars import find_spark_jars
from jobs.spark.java import find_java_home
from schemas.config.platform import Storage
from schemas.run import Run
from schemas.storage import filesystem
from schemas.tables import all_tables
from schemas.tables.audit import BUILDS
from schemas.tables.ledger import LEDGER

_HOST = "127.0.0.1"
# These depend on the input files' times, which a copy to a bucket changes.
_COMPARED = [table for table in all_tables().values() if table not in (BUILDS, LEDGER)]


def build_on_cluster(config: Path, scratch: Path) -> State:
    """Build the tables on a standalone cluster, killing one worker once the match stage begins to write."""
    port, spark_home = _free_port(), find_spark_jars().parent
    master = f"spark://{_HOST}:{port}"
    environment: dict[str, object] = {
        "SPARK_HOME": spark_home,
        "JAVA_HOME": find_java_home(),
        "SPARK_LOCAL_IP": _HOST,
    }

    def daemon(kind: str, *options: object) -> list[object]:
        start = [spark_home / "bin" / "spark-class", f"org.apache.spark.deploy.{kind}"]
        return [*start, "--host", _HOST, "--webui-port", _free_port(), *options]

    settings = f'\n[spark]\nmaster = "{master}"\nconf."spark.sql.shuffle.partitions" = 3\n'
    run = _variant(config, "cluster", config.read_text() + settings, scratch)
    with ExitStack() as services:
        no_rest = {"SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false"}
        services.enter_context(
            _service(daemon("master.Master", "--port", port), environment | no_rest, scratch)
        )
        _wait_for(port)
        workers = [
            services.enter_context(
                _service(
                    daemon("worker.Worker", "-c", 1, "-m", "2g", "-d", scratch / f"w{n}", master),
                    environment,
                    scratch,
                )
            )
            for n in range(2)
        ]
        killer = threading.Thread(target=_kill_during_match, args=(workers[0], run), daemon=True)
        killer.start()
        state = _build(run)
        if workers[0].poll() is None:
            raise RuntimeError("the worker was never killed")
    return state


def build_on_s3(config: Path, scratch: Path) -> State:
    """Build the tables with both the inputs and the lake in a bucket."""
    port = _free_port()
    endpoint = f"http://{_HOST}:{port}"
    os.environ.update(
        AWS_ACCESS_KEY_ID="dummy", AWS_SECRET_ACCESS_KEY="dummy", AWS_EC2_METADATA_DISABLED="true"
    )
    with _service(["moto_server", "-H", _HOST, "-p", port], {}, scratch):
        _wait_for(port)
        return _build(_variant(config, "s3", _upload(config, endpoint), scratch))


def _upload(config: Path, endpoint: str) -> str:
    """Copy the inputs to a bucket, and return the text of a config that points at it."""
    httpx.put(f"{endpoint}/buses", trust_env=False).raise_for_status()
    bucket, _ = filesystem("s3://buses", Storage(endpoint=endpoint))
    text = config.read_text() + f'\n[storage]\ntables = "s3://buses/lake"\nendpoint = "{endpoint}"\n'
    for name in ("gtfs", "avl", "weather", "traffic"):
        pafs.copy_files(str(config.with_name(name)), f"buses/{name}", destination_filesystem=bucket)
        text = text.replace(f'{name} = "{name}"', f'{name} = "s3://buses/{name}"')
    return text


def _build(run: Run) -> State:
    subprocess.run(build_command("run", run, "--until", "features"), check=True)
    return digest_tables(run.lake, _COMPARED)


def _variant(config: Path, name: str, text: str, scratch: Path) -> Run:
    config.with_name(f"{name}.toml").write_text(text)
    return build_run(config.with_name(f"{name}.toml"), scratch / name)


def _kill_during_match(worker: subprocess.Popen[bytes], run: Run) -> None:
    while not any(run.home.tables.glob(".staging-*/trajectories")):
        time.sleep(0.05)
    os.killpg(worker.pid, signal.SIGKILL)
    print("Killed a worker during the match stage", flush=True)


@contextmanager
def _service(
    arguments: list[object], environment: dict[str, object], scratch: Path
) -> Iterator[subprocess.Popen[bytes]]:
    with (scratch / "services.log").open("ab") as log:
        variables = os.environ | {name: str(value) for name, value in environment.items()}
        process = subprocess.Popen(
            list(map(str, arguments)), env=variables, stdout=log, stderr=log, start_new_session=True
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _free_port() -> int:
    with socket.create_server((_HOST, 0)) as server:
        return int(server.getsockname()[1])


def _wait_for(port: int) -> None:
    for _ in range(240):
        with suppress(ConnectionRefusedError), socket.create_connection((_HOST, port)):
            return
        time.sleep(0.25)
    raise TimeoutError(f"nothing listens on port {port}")


def main() -> None:
    """Compare each platform's tables with local mode's, and exit with an error if any differ."""
    platforms, failed = {"cluster": build_on_cluster, "s3": build_on_s3}, False
    with tempfile.TemporaryDirectory() as folder:
        config = simulate_small_city(Path(folder, "city"), weeks=2)
        expected = _build(build_run(config, Path(folder, "local")))
        for name in sys.argv[1:] or platforms:
            found = platforms[name](config, Path(folder))
            differing = sorted(key for key in expected | found if expected.get(key) != found.get(key))
            print(
                f"{name}: {len(differing)} of {len(expected)} tables and weeks differ from local mode",
                *differing,
            )
            failed |= bool(differing)
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
