"""One Spark session for all the jobs of a process, started when the first of them needs it."""

import logging
import math
import os
import sys
import tempfile
import zipfile
from importlib import import_module
from pathlib import Path
from urllib.parse import urlsplit

from pyspark import SparkConf, SparkContext
from pyspark.errors import PySparkRuntimeError
from pyspark.java_gateway import launch_gateway
from pyspark.sql import SparkSession

from jobs.spark.jars import ensure_jars, list_delta_artifacts, list_s3_artifacts
from jobs.spark.java import find_java_home
from schemas.config.platform import Storage
from schemas.errors import SetupError
from schemas.run import Run

log = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"
# With fewer rows, the JVM's optimising compiler takes more of the cores than it gives back.
_WORTH_OPTIMISING_ROWS = 1_000_000
_SHIPPED_PACKAGES = ("jobs", "bustr_transit", "schemas")

_SETTINGS = {
    "spark.app.name": "bustr",
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "50000",
    # Otherwise every write sorts its rows by week first.
    "spark.sql.maxConcurrentOutputFileWriters": "16",
    "spark.databricks.delta.snapshotPartitions": "1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    # A task has one core, and the libraries in it would each start a thread per core of the machine.
    "spark.executorEnv.OMP_NUM_THREADS": "1",
}


def get_spark(run: Run, rows: float = math.inf) -> SparkSession:
    """Return the process's Spark session, starting it if there is none.

    `rows` is about how many the caller has to work on. A JVM that is started for few is tuned to start fast.
    """
    return SparkSession.getActiveSession() or _start(run, rows)


def stop_spark() -> None:
    """Stop the session and its JVM, so that their memory is free for training."""
    if session := SparkSession.getActiveSession():
        session.stop()
    if gateway := SparkContext._gateway:
        gateway.shutdown()
        gateway.proc.stdin.close()  # the JVM exits when its input does
        gateway.proc.wait()
        SparkContext._gateway = SparkContext._jvm = None


def to_spark_address(location: str) -> str:
    """Spell a location as Spark's Hadoop does, which knows S3 as `s3a://`."""
    return location.replace("s3://", "s3a://", 1)


def _start(run: Run, rows: float) -> SparkSession:
    spark_log = run.home.logs / "spark.log"
    spark_log.parent.mkdir(parents=True, exist_ok=True)
    log.info("Starting Spark on %s; its log is %s", run.config.spark.master, spark_log)
    conf = SparkConf(loadDefaults=False).setAll(list(_build_settings(run, rows).items()))
    os.environ["JAVA_HOME"] = str(find_java_home())
    os.environ.pop("SPARK_HOME", None)  # another installation would not match the pinned Delta
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    if conf.get("spark.driver.host") == _LOOPBACK:
        os.environ["SPARK_LOCAL_IP"] = _LOOPBACK
    try:
        with spark_log.open("a") as output:
            gateway = launch_gateway(conf, popen_kwargs={"stdout": output, "stderr": output})  # spark-submit
    except PySparkRuntimeError as error:
        raise SetupError("Spark did not start", f"The end of {spark_log} says why.") from error
    context = SparkContext(conf=conf, gateway=gateway)
    if not run.config.spark.master.startswith("local"):
        _ship_code(context)
    session = SparkSession(context)
    if not conf.contains("spark.sql.shuffle.partitions") and run.config.spark.master.startswith("local"):
        session.conf.set("spark.sql.shuffle.partitions", 2 * context.defaultParallelism)
    return session


def _build_settings(run: Run, rows: float) -> dict[str, str]:
    spark = run.config.spark
    on_s3 = run.lake.root.startswith("s3://")
    artifacts = list_delta_artifacts() + (list_s3_artifacts() if on_s3 else [])
    jars = [str(jar) for jar in ensure_jars(artifacts, spark.jars)]
    settings = _SETTINGS | {"spark.master": spark.master, "spark.driver.memory": spark.driver_memory}
    settings["spark.sql.warehouse.dir"] = str(run.home.root / "spark-warehouse")
    quick_start = " -XX:TieredStopAtLevel=1" if rows < _WORTH_OPTIMISING_ROWS else ""
    settings["spark.driver.extraJavaOptions"] = f"-XX:+UseParallelGC -XX:-UsePerfData{quick_start}"
    if on_s3:
        settings |= _build_s3_settings(run.config.storage)
    if spark.master.startswith("local"):
        settings["spark.driver.extraClassPath"] = os.pathsep.join(jars)
    else:
        settings["spark.jars"] = ",".join(jars)
    if spark.master.startswith("local") or urlsplit(spark.master).hostname in (_LOOPBACK, "localhost"):
        settings |= {"spark.driver.host": _LOOPBACK, "spark.driver.bindAddress": _LOOPBACK}
    return settings | {
        key: str(v).lower() if isinstance(v, bool) else str(v) for key, v in spark.conf.items()
    }


def _build_s3_settings(storage: Storage) -> dict[str, str]:
    """Have Hadoop take its keys from the environment, not from a command line or a metadata service."""
    provider = "software.amazon.awssdk.auth.credentials.EnvironmentVariableCredentialsProvider"
    settings = {
        "aws.credentials.provider": provider,
        "endpoint.region": storage.region,
    }
    if storage.endpoint:
        settings |= {"endpoint": storage.endpoint, "path.style.access": "true"}
    return {f"spark.hadoop.fs.s3a.{key}": value for key, value in settings.items()}


def _ship_code(context: SparkContext) -> None:
    """Send the project's own code to a cluster's executors, which need only its dependencies installed."""
    archive = Path(tempfile.mkdtemp(dir=context._temp_dir), "bustr.zip")
    with zipfile.ZipFile(archive, "w") as shipped:
        for package in _SHIPPED_PACKAGES:
            folder = Path(import_module(package).__path__[0])
            for source in folder.rglob("*.py"):
                shipped.write(source, source.relative_to(folder.parent))
    context.addPyFile(str(archive))
