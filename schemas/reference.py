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


def render_pages() -> dict[str, str]:
    """Render the two generated pages as Markdown, by file name."""
    return {
        "tables.md": "\n".join(_render_tables()) + "\n",
        "configuration.md": "\n".join(_render_configuration()) + "\n",
    }


def _render_tables() -> Iterator[str]:
    yield f"""# Tables

{_GENERATED}

Each is a Delta table at `HOME/tables/NAME`. Any Delta reader opens it, and `deltalake` needs no JVM. Tables
with a `week` column are partitioned by it. Instants are UTC and ids are strings. A column's name ends in its
unit, except where the TIDES standard fixes the name.
The table property `bustr.formatVersion` is {FORMAT_VERSION}.

| Table | One row is |
|---|---|"""
    for table in all_tables().values():
        yield f"| [`{table.name}`](#{table.name}) | {table.row} |"
    for table in all_tables().values():
        key = f" Key: {', '.join(f'`{name}`' for name in table.key)}." if table.key else ""
        yield f"\n## {table.name}\n\nOne row is {table.row}.{key}\n"
        yield "| Column | Type | Meaning |\n|---|---|---|"
        for column in table.columns:
            kind = _name_type(column.type) + (", may be null" if column.optional else "")
            values = f" One of `{'`, `'.join(column.one_of)}`." if column.one_of else ""
            yield f"| `{column.name}` | {kind} | {_format_cell(column.meaning)}{values} |"


def _name_type(kind: pa.DataType) -> str:
    if pa.types.is_list(kind):
        return f"list of {_name_type(kind.value_type)}"
    return str(kind).partition("[")[0].replace("date32", "date")


def _render_configuration() -> Iterator[str]:
    yield f"""# Configuration

{_GENERATED}

`bustr.toml` needs one `[[agency]]` block per agency; everything else has a default. Paths are relative to the
file, and an unknown key is an error. Top-level keys come before the first block."""
    yield from _render_section("Top level", "", Config)


def _render_section(title: str, prefix: str, section: type[BaseModel]) -> Iterator[str]:
    inner = {
        name: found for name, field in section.model_fields.items() if (found := _find_subsection(field))
    }
    if settings := {name: field for name, field in section.model_fields.items() if name not in inner}:
        yield f"\n## {title}\n\n| Key | Default | Meaning |\n|---|---|---|"
    for name, field in settings.items():
        choices = [f'`"{choice}"`' for choice in get_args(field.annotation) if isinstance(choice, str)]
        meaning = _format_cell(field.description or "") + (
            f" One of {', '.join(choices)}." if choices else ""
        )
        yield f"| `{name}` | {_format_default(field)} | {meaning} |"
    for name, subsection in inner.items():
        header = f"[[{name}]]" if section.model_fields[name].is_required() else f"[{prefix}{name}]"
        yield from _render_section(f"`{header}`", f"{prefix}{name}.", subsection)


def _find_subsection(field: FieldInfo) -> type[BaseModel] | None:
    kinds = (field.annotation, *get_args(field.annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)


def _format_default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = to_jsonable_python(field.get_default(call_default_factory=True))
    return "" if value in (None, {}, []) else f"`{json.dumps(value)}`"


def _format_cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


if __name__ == "__main__":
    for name, text in render_pages().items():
        Path(sys.argv[1], name).write_text(text)
