"""What every stage is given, and where a home keeps things."""

from dataclasses import dataclass
from pathlib import Path

from schemas.config import Config
from schemas.lake import Lake
from schemas.weeks import WeekRange


@dataclass(frozen=True)
class Home:
    """The folder that holds all that bustr writes: tables, models, records of runs, reports and logs."""

    root: Path

    @property
    def tables(self) -> Path:
        """The folder of Delta tables, unless `[storage]` puts them elsewhere."""
        return self.root / "tables"

    @property
    def models(self) -> Path:
        """The folder of the model registry."""
        return self.root / "models"

    @property
    def runs(self) -> Path:
        """The folder of what is recorded about each run."""
        return self.root / "runs"

    @property
    def reports(self) -> Path:
        """The folder of HTML reports."""
        return self.root / "reports"

    @property
    def logs(self) -> Path:
        """The folder of logs."""
        return self.root / "logs"

    @property
    def data_docs(self) -> Path:
        """The folder of Great Expectations' Data Docs."""
        return self.root / "data-docs"

    def report(self, run_id: str) -> Path:
        """Locate a run's HTML report."""
        return self.reports / f"{run_id}.html"


@dataclass(frozen=True)
class Run:
    """One execution of the pipeline: its config, its home, and the options that it was started with."""

    config: Config
    home: Home
    weeks: WeekRange | None = None  # None takes every week that has data, and trains for the newest split
    force: bool = False  # redo work whose inputs have not changed
    config_path: Path = Path("bustr.toml")  # for messages that give a command to run
    blocked_agencies: frozenset[str] = frozenset()  # by an earlier stage; the Spark stages pass them over

    @property
    def lake(self) -> Lake:
        """The run's tables: in the home, unless `[storage]` puts them elsewhere."""
        return Lake(self.config.storage.tables or str(self.home.tables), self.config.storage)
