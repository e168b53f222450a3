"""List all that this checkout offers to programs. At a release, freeze it beside the earlier lists:

python -m tests.surface.survey > tests/surface/0.2.0.txt
"""

import dataclasses
import inspect
import json
import os
import runpy
import tempfile
import typing
from pathlib import Path
from pkgutil import resolve_name
from unittest.mock import patch

import typer
from pydantic import BaseModel

import bustr
from bustr import ask
from bustr.analysis.database import Database
from bustr.analysis.views import all_views
from bustr.cli import build_app
from bustr.operations.scheduler.installation import dags_folder
from bustr.operations.status import Status
from schemas.config import Config
from schemas.lake import Lake
from schemas.tables import all_tables

# What the manual imports, beside the two packages' own exports.
DOCUMENTED = (
    "schemas.config.load_config",
    "schemas.run.Home",
    "schemas.run.Run",
    "bustr_transit.simulator.city.simulate",
)


def list_commands(command=None, words="bustr"):
    command = command or typer.main.get_command(build_app())
    yield f"command {words}"
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    for place, argument in enumerate(arguments, 1):
        yield f"command {words} <argument {place}>"
        if not argument.required:
            yield f"command {words} <argument {place}> may be left out"
    for option in (p for p in command.params if p not in arguments):
        for flag in (*option.opts, *option.secondary_opts):
            yield f"command {words} {flag}" + ("" if option.is_flag else " VALUE")
            if not option.required:
                yield f"command {words} {flag} may be left out"
    for name, child in getattr(command, "commands", {}).items():
        yield from list_commands(child, f"{words} {name}")


def list_keys(kind, model, prefix=""):
    """The fields of a pydantic model, and of the models inside it."""
    for name, field in model.model_fields.items():
        yield f"{kind} {prefix}{field.alias or name}"
        for inner in find_models(field.annotation):
            yield from list_keys(kind, inner, f"{prefix}{name}.")
    for name in model.model_computed_fields:
        yield f"{kind} {prefix}{name}"


def find_models(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from find_models(argument)


def list_columns():
    for table in all_tables().values():
        yield from (f"table {table.name}.{column.name} {column.type}" for column in table.columns)
    with tempfile.TemporaryDirectory() as empty:
        database = Database(Lake(empty))
        for view in all_views():
            yield from (f"view {view}.{name}" for name in database.read(f"FROM {view}").column_names)


def list_dags():
    with tempfile.TemporaryDirectory() as folder:
        places = {name: f"{folder}/{name}" for name in ("AIRFLOW_HOME", "BUSTR_CONFIG", "BUSTR_HOME")}
        Path(places["BUSTR_CONFIG"]).write_text('[[agency]]\nid = "town"\ngtfs = "gtfs"\navl = "avl"\n')
        with patch.dict(os.environ, places):
            names = ("weekly", "study", "maintenance")
            dags = [runpy.run_path(str(dags_folder() / f"{name}.py"))[f"bustr_{name}"] for name in names]
    for dag in dags:
        yield from (f"dag {dag.dag_id} parameter {name}" for name in dag.params)
        for task in dag.tasks:
            yield f"dag {dag.dag_id} task {task.task_id}"
            yield from (f"dag {dag.dag_id} asset {asset.name}" for asset in task.outlets)


def list_python_names():
    """Each name, each field of a class, and the parameters of each function and method."""
    exported = [f"{module.__name__}.{name}" for module in (bustr, ask) for name in module.__all__]
    for name in (*exported, *DOCUMENTED):
        offered = resolve_name(name)
        yield f"call {name} {write_parameters(offered)}"
        if inspect.isclass(offered):
            yield from list_members(name, offered)


def list_members(name, offered):
    fields = [f.name for f in dataclasses.fields(offered)] if dataclasses.is_dataclass(offered) else []
    for member in {*fields, *vars(offered)}:
        if not member.startswith("_"):
            yield f"member {name}.{member}"
            if inspect.isfunction(method := vars(offered).get(member)):
                yield f"call {name}.{member} {write_parameters(method)}"


def write_parameters(function):
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return json.dumps(
        {
            "positional": [p.name for p in named if p.kind != p.KEYWORD_ONLY],
            "keyword": [p.name for p in named if p.kind == p.KEYWORD_ONLY],
            "required": [p.name for p in named if p.default is p.empty],
        }
    )


def list_surface():
    """One line for each thing that a program may rely on."""
    settings, status = list_keys("setting", Config), list_keys("status", Status)
    return sorted({*list_commands(), *settings, *status, *list_columns(), *list_dags(), *list_python_names()})


if __name__ == "__main__":
    print("\n".join(list_surface()))
