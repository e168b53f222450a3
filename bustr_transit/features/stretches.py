"""The question that features describe: this part of this pattern, starting at this moment."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

# Long enough to average over signals, short enough to describe the present.
PROGRESS_M = 2000.0


@dataclass(frozen=True)
class OwnProgress:
    """What each tracked bus did before its stretch. NaN where it is not known."""

    vehicle_id: pa.Array
    trajectory_start_s: np.ndarray
    earlier_m: np.ndarray  # where it was seen, up to `PROGRESS_M` before the stretch
    earlier_s: np.ndarray  # and when
    speed_mps: np.ndarray  # since the last position before the stretch
    delay_s: np.ndarray


@dataclass(frozen=True)
class Stretches:
    """Parts of patterns, each with the moment at which a bus starts to drive it."""

    pattern: np.ndarray  # row of the network's paths
    start_m: np.ndarray
    end_m: np.ndarray
    start_s: np.ndarray  # epoch seconds
    progress: OwnProgress | None = None  # None for buses that nobody tracks
