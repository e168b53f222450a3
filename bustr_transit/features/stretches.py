"""The question that features describe: this part of this pattern, starting now."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa


@dataclass(frozen=True)
class Progress:
    """What a tracked bus did before its stretch. NaN where it is not known."""

    vehicle_id: pa.Array
    run_start_s: np.ndarray
    earlier_m: np.ndarray  # a report up to `PROGRESS_M` back
    earlier_s: np.ndarray
    speed_mps: np.ndarray  # since the report before the start
    delay_s: np.ndarray


# Long enough to average over signals, short enough to describe the present.
PROGRESS_M = 2000.0


@dataclass(frozen=True)
class Stretches:
    pattern: np.ndarray  # row of the network's paths
    start_m: np.ndarray
    end_m: np.ndarray
    start_s: np.ndarray  # epoch seconds
    progress: Progress | None = None  # None for buses that nobody tracks
