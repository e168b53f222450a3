"""Write the manual's data dictionary and list of settings: `python -m schemas.reference docs`."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

import pyarrow as pa
from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from schemas.config import Config
from schemas.lake import FORMAT_VERSION
from schemas.tables import all_tables

_GENERATED = "<!-- Written by `make reference` from schemas/. Edit it there. -->"


def pages() -> dict[str, str]:
    return {"tables.md": "\n".join(_tables()) + "\n", "configuration.md": "\n".join(_configuration()) + "\n"}


def _tables() -> Iterator[str]:
    yield f"""# Tables

{_GENERATED}

Each is a Delta table at `HOME/tables/NAME` that any Delta reader opens, `deltalake` without a JVM. Those
with a `week` column are partitioned by it. Instants are UTC, ids are strings, and a unit ends a column's name
except where TIDES fixes the name. The property `bustr.formatVersion` is {FORMAT_VERSION}.

| Table | One row is |
|---|---|"""
    for table in all_tables().values():
        yield f"| [`{table.name}`](#{table.name}) | {table.row} |"
    for table in all_tables().values():
        key = f" Key: {', '.join(f'`{name}`' for name in table.key)}." if table.key else ""
        yield f"\n## {table.name}\n\nOne row is {table.row}.{key}\n"
        yield "| Column | Type | Meaning |\n|---|---|---|"
        for column in table.columns:
            kind = _type_name(column.type) + (", may be null" if column.optional else "")
            values = f" One of `{'`, `'.join(column.one_of)}`." if column.one_of else ""
            yield f"| `{column.name}` | {kind} | {_cell(column.meaning)}{values} |"


def _type_name(kind: pa.DataType) -> str:
    if pa.types.is_list(kind):
        return f"list of {_type_name(kind.value_type)}"
    return str(kind).partition("[")[0].replace("date32", "date")


def _configuration() -> Iterator[str]:
    yield f"""# Configuration

{_GENERATED}

`bustr.toml` needs one `[[agency]]` block per agency; everything else has a default. Paths are relative to the
file, and an unknown key is an error. Top-level keys come before the first block."""
    yield from _section("Top level", "", Config)


def _section(title: str, prefix: str, section: type[BaseModel]) -> Iterator[str]:
    inner = {name: found for name, field in section.model_fields.items() if (found := _subsection(field))}
    if settings := {name: field for name, field in section.model_fields.items() if name not in inner}:
        yield f"\n## {title}\n\n| Key | Default | Meaning |\n|---|---|---|"
    for name, field in settings.items():
        choices = [f'`"{choice}"`' for choice in get_args(field.annotation) if isinstance(choice, str)]
        meaning = _cell(field.description or "") + (f" One of {', '.join(choices)}." if choices else "")
        yield f"| `{name}` | {_default(field)} | {meaning} |"
    for name, subsection in inner.items():
        header = f"[[{name}]]" if section.model_fields[name].is_required() else f"[{prefix}{name}]"
        yield from _section(f"`{header}`", f"{prefix}{name}.", subsection)


def _subsection(field: FieldInfo) -> type[BaseModel] | None:
    kinds = (field.annotation, *get_args(field.annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = to_jsonable_python(field.get_default(call_default_factory=True))
    return "" if value in (None, {}, []) else f"`{json.dumps(value)}`"


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


if __name__ == "__main__":
    for name, text in pages().items():
        Path(sys.argv[1], name).write_text(text)
