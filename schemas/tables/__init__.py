"""Every stored table, declared once. A module of this package holds the tables of one subject."""

from importlib import import_module
from pkgutil import iter_modules

from schemas.table import Table
from schemas.tables.shingles import FEATURES


def all_tables() -> dict[str, Table]:
    """Collect the stored tables, by name."""
    modules = [import_module(f"{__name__}.{module.name}") for module in iter_modules(__path__)]
    declared = (value for module in modules for value in vars(module).values() if isinstance(value, Table))
    return {table.name: table for table in sorted(declared, key=lambda t: t.name) if table is not FEATURES}
