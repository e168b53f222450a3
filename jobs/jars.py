"""Delta's JARs, which its wheel lacks. They are fetched once; after that Spark starts offline."""

import logging
import os
import shutil
import subprocess
import tempfile
from importlib.metadata import distribution, version
from pathlib import Path

from jobs.java import find_java_home
from schemas.errors import SetupError

log = logging.getLogger(__name__)

# Ivy's built-in default is Maven Central. Spark's own settings would ask a second repository as well.
_IVY_SETTINGS = """<ivysettings><settings defaultResolver="central"/>
<resolvers><ibiblio name="central" m2compatible="true" usepoms="false"/></resolvers></ivysettings>"""


def spark_jars() -> Path:
    return Path(str(distribution("pyspark").locate_file("pyspark/jars")))


def delta_artifacts() -> list[str]:
    """Maven coordinates. What else they need comes with Spark, or serves catalogs not used here."""
    spark = version("pyspark").rpartition(".")[0]
    names = (f"delta-spark_{spark}_2.13", "delta-storage", "delta-kernel-api")
    return [f"io.delta:{name}:{version('delta-spark')}" for name in names]


def s3_artifacts() -> list[str]:
    """What Spark's own Hadoop needs for S3. The SDK is some 600 MB, so only a lake on S3 fetches it."""
    return [
        "org.apache.hadoop:hadoop-aws:3.4.2",
        "software.amazon.awssdk:bundle:2.29.52",
        "software.amazon.s3.analyticsaccelerator:analyticsaccelerator-s3:1.2.1",
    ]


def ensure_jars(artifacts: list[str], named_folder: str | None = None) -> list[Path]:
    """The JARs in the folder that the config names; else those in the user's cache, fetched if need be."""
    if named_folder:
        found = sorted(Path(named_folder).glob("*.jar"))
        for artifact in artifacts:
            if not any(jar.name.endswith(_file_name(artifact)) for jar in found):
                raise SetupError(f"{named_folder}: no {_file_name(artifact)}", f"Put {artifact} there.")
        return found
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bustr" / "jars"
    for artifact in artifacts:
        if not (cache / _file_name(artifact)).exists():
            _fetch(artifact, cache)
    return [cache / _file_name(artifact) for artifact in artifacts]


def _file_name(artifact: str) -> str:
    _, name, release = artifact.split(":")
    return f"{name}-{release}.jar"


def _fetch(artifact: str, cache: Path) -> None:
    log.info("Fetching %s", artifact)
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        jar = Path(scratch, _file_name(artifact))
        Path(scratch, "ivy.xml").write_text(_IVY_SETTINGS)
        ivy = [str(find_java_home() / "bin" / "java"), "-jar", str(next(spark_jars().glob("ivy-*.jar")))]
        ivy += [
            "-settings",
            "ivy.xml",
            "-cache",
            "ivy",
            "-notransitive",
            "-retrieve",
            "[artifact]-[revision].[ext]",
        ]
        ivy += ["-dependency", *artifact.split(":")]
        # Maven knows the mirrors and proxies in the user's settings.xml, which Ivy does not.
        maven = [
            "mvn",
            "-q",
            "-B",
            "dependency:copy",
            f"-Dartifact={artifact}",
            f"-DoutputDirectory={scratch}",
        ]
        for command in (ivy, maven):
            if shutil.which(command[0]):
                done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False)
                if done.returncode == 0 and jar.is_file():
                    jar.replace(cache / jar.name)
                    return
    raise SetupError(
        f"Could not fetch {artifact} from Maven Central",
        f"Copy {jar.name} into {cache}, or name a folder that has it: `jars` under [spark] in the config.",
    )


if __name__ == "__main__":
    ensure_jars(delta_artifacts())
