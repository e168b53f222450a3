"""The check of a whole config: each agency, then whether there is enough to train on."""

import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bustr.onboarding.check.agency import AgencyCheck
from bustr.onboarding.check.coverage import check_training
from bustr.onboarding.check.findings import Findings
from schemas.config import load_config


@dataclass
class ConfigCheck:
    """The findings about each agency of a config, and those about all of them together."""

    config: Path
    agencies: dict[str, Findings] = field(default_factory=dict)
    overall: Findings = field(default_factory=Findings)
    reaches_shingles: bool = False  # the trial did, for every agency that has buses

    def run(self) -> None:
        """Read the config, which raises `ConfigError` if it is wrong, and check all that it names."""
        settings = load_config(self.config)
        checks = {agency.id: AgencyCheck(agency, settings).run() for agency in settings.agency}
        self.agencies = {name: check.findings for name, check in checks.items()}
        trials = [check.has_shingles for check in checks.values() if check.days]
        self.reaches_shingles = bool(trials) and all(trials) and not self.problems
        if days := sorted({day for check in checks.values() for day in check.days}):
            check_training(
                days, all(check.is_whole for check in checks.values()), settings.split, self.overall
            )
        elif not any(agency.avl or agency.stop_visits for agency in settings.agency):
            self.overall.flag(
                "There is nothing to learn from. Set avl or stop_visits, or start with `bustr collect`.",
                is_problem=True,
            )

    @property
    def problems(self) -> int:
        """How many things are to be fixed."""
        return sum(len(findings.problems) for findings in (*self.agencies.values(), self.overall))

    @property
    def next_command(self) -> str | None:
        """The run that the data allows, if it would give shingles and nothing is to be fixed first."""
        until = " --until features" if self.overall.warnings else ""
        command = f"bustr run --config {shlex.quote(str(self.config))}{until}"
        return command if self.reaches_shingles and not self.problems else None

    def render(self) -> str:
        """Lay out all the findings for a terminal."""
        parts = [part for name, findings in self.agencies.items() for part in (name, findings.render())]
        ending = f"Next: {self.next_command}" if self.next_command else ""
        return "\n".join(filter(None, [*parts, self.overall.render(), ending]))

    def as_json(self) -> dict[str, Any]:
        """Return all the findings as data."""
        return {
            "ok": not self.problems,
            "reaches_shingles": self.reaches_shingles,
            "agencies": [{"id": name} | findings.as_json() for name, findings in self.agencies.items()],
            **self.overall.as_json(),
            "next": self.next_command,
        }
