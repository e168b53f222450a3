"""Each list is what a release offered. Later releases add to it, and the lists are never written again."""

import inspect
import json
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name

import pytest

from tests.surface.survey import list_surface

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))
RUNNABLE_MODULES = (
    "bustr.__main__",
    "jobs.jars",
    "schemas.reference",
    "benchmarks.__main__",
    "benchmarks.drill",
    "benchmarks.elsewhere",
    "benchmarks.matching_accuracy",
    "benchmarks.matching_speed",
    "benchmarks.replay",
    "benchmarks.roads",
    "benchmarks.training_accuracy",
)


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return request.param.read_text().splitlines()


def test_every_released_command_setting_column_and_task_is_still_offered(released):
    offered = set(list_surface())
    assert [line for line in released if line not in offered and not line.startswith("call ")] == []


def test_every_released_call_still_fits_its_function(released):
    calls = [line.split(" ", 2)[1:] for line in released if line.startswith("call ")]
    assert calls
    for name, parameters in calls:
        signature, old = inspect.signature(resolve_name(name)), json.loads(parameters)
        signature.bind(**dict.fromkeys(old["required"]))
        signature.bind(**dict.fromkeys(old["positional"] + old["keyword"]))
        bound = signature.bind(*old["positional"], **dict.fromkeys(old["keyword"])).arguments
        assert [bound[parameter] for parameter in old["positional"]] == old["positional"], name


@pytest.mark.parametrize("module", RUNNABLE_MODULES)
def test_the_modules_that_a_release_ran_with_python_m_are_still_programs(module):
    source = Path(find_spec(module).origin).read_text()
    assert module.endswith("__main__") or '__name__ == "__main__"' in source
