"""Tables 2 to 5 of Barnes et al., KDD 2020: what each row trains, and the MAPE that the paper gives."""

from dataclasses import dataclass, field
from typing import Any, Literal

from schemas.config.training import PAPER_PROTOCOL, Training

PAPER_STEPS = PAPER_PROTOCOL["steps"]
_LEAST_VALIDATION_ROWS = 8000  # fewer would choose checkpoints by luck

# The slices of the test set that tables report, with their headings.
TEST_SETS = {"familiar": "Known routes and areas", "new_routes": "New routes", "new_areas": "New areas"}


@dataclass(frozen=True)
class Variant:
    """One row of a table: a model, and how its training differs from the paper's protocol."""

    label: str
    paper: tuple[tuple[float, float], ...]  # mean and deviation of MAPE, for as many of `TEST_SETS` as it has
    changes: dict[str, Any] = field(default_factory=dict)  # to the model's settings
    steps: int = PAPER_STEPS
    model: Literal["bustr", "deeptte"] = "bustr"
    scores_last_step: bool = False  # or else the best checkpoint
    worst_mape: float = float("inf")  # trials above this are left out

    def configure(self, base: Training, full_steps: int) -> Training:
        """Apply the paper's protocol, scaling steps and validation rows as 100,000 is to `full_steps`."""

        def scale(steps: int) -> int:
            return max(1, round(steps * full_steps / PAPER_STEPS))

        steps = scale(self.steps)
        check_every = min(PAPER_PROTOCOL["check_every"], -(-steps // 10))
        protocol = PAPER_PROTOCOL | {
            "steps": steps,
            "decay_steps": scale(PAPER_PROTOCOL["decay_steps"]),
            "validation_rows": max(_LEAST_VALIDATION_ROWS, scale(PAPER_PROTOCOL["validation_rows"])),
            "check_every": steps if self.scores_last_step else check_every,
        }
        settings = getattr(base, self.model)
        shared = {name: value for name, value in protocol.items() if hasattr(settings, name)}
        settings = settings.model_copy(update=shared | self.changes)
        return base.model_copy(update={self.model: settings})


@dataclass(frozen=True)
class Experiment:
    """One table of the paper. Each variant is tested against the first."""

    title: str
    variants: tuple[Variant, ...]
    is_corrected: bool = False  # Bonferroni's correction, for the number of comparisons


_FULL = (13.240, 0.045)
_NO_ROUTE = {"route_size": 0}
_NO_ABLATION = {"ablation_rates": (0.0, 0.0, 0.0)}
_NO_COARSE = {"cell_levels": ("15",)}
_SHORT: dict[str, Any] = {"steps": 10_000, "scores_last_step": True}

EXPERIMENTS = {
    2: Experiment(
        "Training steps",
        (
            Variant("Full length", (_FULL,)),
            Variant("A quarter", ((13.886, 0.084),), steps=25_000),
            Variant("Half", ((13.480, 0.065),), steps=50_000),
            Variant("Twice", ((13.337, 0.063),), steps=200_000),
            Variant("Four times", ((13.377, 0.087),), steps=400_000),
        ),
        is_corrected=True,
    ),
    3: Experiment(
        "BusTr and DeepTTE",
        (
            Variant("BusTr", ((15.164, 0.143),), {"learning_rate": 0.03, "decay_rate": 0.9}, **_SHORT),
            Variant("DeepTTE", ((31.466, 14.368),), model="deeptte", **_SHORT),
            Variant("DeepTTE, runs under 40%", ((21.242, 4.200),), model="deeptte", worst_mape=40, **_SHORT),
        ),
    ),
    4: Experiment(
        "Feature ablations",
        (
            Variant("Full model", (_FULL,)),
            Variant("No traffic", ((15.443, 0.139),), {"use_traffic": False}),
            Variant("No route", ((13.602, 0.064),), _NO_ROUTE),
            Variant(
                "No route or level-15 cells", ((14.923, 0.074),), _NO_ROUTE | {"cell_levels": ("12.5", "4.5")}
            ),
            Variant("No route or cells", ((22.190, 0.116),), _NO_ROUTE | {"cell_levels": ()}),
            Variant("No time of week", ((13.865, 0.062),), {"hour_size": 0, "day_size": 0}),
            Variant("Numbers as hidden inputs", ((13.459, 0.107),), {"numbers_as_inputs": True}),
        ),
    ),
    5: Experiment(
        "Generalization",
        (
            Variant("Full model", (_FULL, (15.495, 0.103), (19.581, 0.352))),
            Variant(
                "No feature selection",
                ((13.167, 0.058), (16.074, 0.197), (22.667, 0.549)),
                {"l1_weight": 0.0},
            ),
            Variant("No input ablation", ((13.140, 0.048), (15.997, 0.224), (21.810, 0.846)), _NO_ABLATION),
            Variant("No coarse cells", ((13.258, 0.078), (16.685, 0.317), (23.604, 0.551)), _NO_COARSE),
            Variant(
                "No input ablation or coarse cells",
                ((13.052, 0.061), (15.632, 0.227), (21.511, 1.220)),
                _NO_ABLATION | _NO_COARSE,
            ),
        ),
    ),
}
