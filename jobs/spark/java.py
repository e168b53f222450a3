"""Find a Java that Spark can run on.

`make setup` runs this module before anything is installed, so neither it nor the packages above it may import
more than the standard library and `schemas.errors`.
"""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from schemas.errors import SetupError

_VERSIONS = ("17", "21")
_USUAL_PLACES = (
    "usr/lib/jvm/*",
    "usr/lib64/jvm/*",
    "Library/Java/JavaVirtualMachines/*/Contents/Home",
    "opt/homebrew/opt/openjdk@*/libexec/openjdk.jdk/Contents/Home",
    "usr/local/opt/openjdk@*/libexec/openjdk.jdk/Contents/Home",
)


def find_java_home() -> Path:
    """Find Java 17 or 21: at JAVA_HOME, else the `java` on the path, else in the usual places."""
    for home in _list_candidates():
        if _read_version(home) in _VERSIONS:
            return home
    raise SetupError(
        "Spark needs Java 17 or 21, and neither was found",
        "Install one: `apt-get install default-jre-headless`, `dnf install java-21-openjdk-headless` or "
        "`brew install openjdk@21`. If it is somewhere unusual, set JAVA_HOME.",
    )


def _list_candidates() -> Iterator[Path]:
    if named := os.environ.get("JAVA_HOME"):
        yield Path(named)
    if on_path := shutil.which("java"):
        yield Path(on_path).resolve().parents[1]
    for pattern in _USUAL_PLACES:
        yield from sorted(Path("/").glob(pattern))


def _read_version(home: Path) -> str | None:
    try:
        answer = subprocess.run(
            [home / "bin" / "java", "-version"], capture_output=True, text=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    found = re.search(r'version "(\d+)', answer.stderr)
    return found[1] if found else None


if __name__ == "__main__":
    try:
        print(find_java_home())
    except SetupError as error:
        sys.exit(str(error))
