"""No container engine is needed: these hold the files against each other and against the project."""

import re
import tomllib
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
DOCKERFILE = (ROOT / "infra/Dockerfile").read_text()
SERVICES = yaml.safe_load((ROOT / "infra/compose.yaml").read_text())["services"]


def test_the_image_is_built_from_every_package():
    admitted = re.findall(r"^!(.+)", (ROOT / "infra/Dockerfile.dockerignore").read_text(), re.MULTILINE)
    packages = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert {*packages, PROJECT["project"]["readme"], "pyproject.toml", "constraints.txt"} <= set(admitted)


def test_compose_publishes_only_the_ui_and_only_on_loopback():
    assert [port for service in SERVICES.values() for port in service.get("ports", [])] == [
        "127.0.0.1:8080:8080"
    ]


def test_spark_and_airflow_see_the_images_config_and_home():
    config, home = re.search(r"BUSTR_CONFIG=(\S+) BUSTR_HOME=(\S+)", DOCKERFILE).groups()
    for name in SERVICES.keys() - {"postgres"}:
        mounts = [volume.removesuffix(":ro").rpartition(":")[2] for volume in SERVICES[name]["volumes"]]
        assert mounts == [str(Path(config).parent), home], name
