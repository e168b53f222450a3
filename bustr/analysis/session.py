"""Open a home for SQL, from a command or a notebook, and let Ctrl-C stop a query."""

from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from bustr.analysis.database import Database
from schemas.config import load_config
from schemas.errors import NotEnoughDataError
from schemas.lake import Lake
from schemas.run import Home, Run
from schemas.weeks import WeekRange

if TYPE_CHECKING:
    import pandas as pd

Result = TypeVar("Result")

# How long an interrupted query is given to remove its half-written output.
_TIDY_UP_S = 1.0


def sql(
    query: str,
    home: str | Path = "bustr-home",
    config: str | Path | None = None,
    *,
    weeks: str | None = None,
    parameters: dict[str, Any] | None = None,
) -> "pd.DataFrame":
    """Run DuckDB SQL over a home's tables and views, as `bustr sql` does, and return a pandas DataFrame.

    `$name` in the query stands for an entry of `parameters`. The config is ./bustr.toml if there is one.
    """
    database = open_database(Path(home), Path(config) if config else None, weeks)
    rows = run_interruptibly(database, lambda: database.read(query, **(parameters or {})))
    return pa.Table.from_arrays(list(map(_cast_decimals, rows.columns)), rows.column_names).to_pandas()


def _cast_decimals(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """DuckDB sums integers as decimals, which pandas can neither plot nor divide by floats."""
    if not pa.types.is_decimal(column.type):
        return column
    if column.type.scale == 0:
        with suppress(pa.ArrowInvalid):  # too large for 64 bits
            return column.cast(pa.int64())
    return column.cast(pa.string()).cast(pa.float64())  # a direct cast can miss the nearest float


def open_database(home: Path, config: Path | None = None, weeks: str | None = None) -> Database:
    """Open a home's lake. A config matters only for `[analysis]`, streets and tables outside the home."""
    default, place = Path("bustr.toml"), Home(home.resolve())
    within = WeekRange.parse(weeks) if weeks else None
    if config := config or (default if default.exists() else None):
        database = Database.of(Run(load_config(config), place), within)
    else:
        database = Database(Lake(str(place.tables)), within)
    if "://" not in database.lake.root and not Path(database.lake.root).is_dir():
        raise NotEnoughDataError(
            f"There are no tables in {database.lake.root}",
            "Give the --home of an earlier `bustr run`, or the --config that stores them elsewhere.",
        )
    return database


def run_interruptibly(database: Database, work: Callable[[], Result]) -> Result:
    """Do some work with a database in another thread, since a thread inside DuckDB never sees Ctrl-C."""
    outcome: Future[Result] = Future()

    def carry_out() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    worker = Thread(target=carry_out, daemon=True)
    worker.start()
    try:
        return outcome.result()
    except KeyboardInterrupt:
        database.interrupt()
        worker.join(_TIDY_UP_S)
        raise
