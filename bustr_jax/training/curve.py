"""The learning curve that a fit leaves behind."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CurvePoint:
    """One validation during a fit. Stored models hold these fields by name."""

    phase: str
    step: int
    elapsed_s: float
    train_loss: float
    validation_mape: float  # for a per-pattern model, its own validation error
