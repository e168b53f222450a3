"""A borough's streets: a lattice of 100 m steps with a junction every fourth, bent and laid on the globe."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

Point = tuple[int, int]

STEP_M = 100.0
BLOCK_STEPS = 4
SIDE_STEPS = 64
SIDE_BLOCKS = SIDE_STEPS // BLOCK_STEPS
EAST, NORTH, WEST, SOUTH = range(4)
# A block is the street between two junctions, not GTFS's block of trips (see `service.Duty`).
# Blocks are directed: a street's two sides jam separately.
BLOCKS = (SIDE_BLOCKS, SIDE_BLOCKS, 4)
MAIN_STREET_Y = 16

# Farmland in Iowa, so that the city cannot be taken for a real one.
ORIGIN_LATITUDE, ORIGIN_LONGITUDE = 42.2, -93.1
TIMEZONE = "America/Chicago"
_M_PER_DEGREE = math.radians(6_371_008.8)
# Wide enough that a late district shares no level-12.5 cell with the next borough.
_BOROUGH_PITCH_M = np.array([8000.0, 10_500.0])
_BOROUGHS_A_ROW = 9


def trace(corners: Sequence[Point]) -> np.ndarray:
    """List every lattice point on the way through `corners`, as rows of x and y."""
    points = [np.array(corners[:1])]
    for start, end in itertools.pairwise(np.array(corners)):
        steps = np.arange(1, np.abs(end - start).sum() + 1)
        points.append(start + steps[:, None] * np.sign(end - start))
    return np.concatenate(points)


def find_headings(points: np.ndarray) -> np.ndarray:
    """Find the way a bus faces as it reaches each point, or as it leaves the first."""
    east, north = np.diff(points, axis=0).T
    headings = np.select([east > 0, north > 0, east < 0], [EAST, NORTH, WEST], SOUTH)
    return np.r_[headings[0], headings]


def find_blocks(points: np.ndarray) -> np.ndarray:
    """Find the block that leads to each point, as a flat index into `BLOCKS`."""
    x, y = np.minimum(points, np.r_[points[1:2], points[:-1]]).T // BLOCK_STEPS
    return np.ravel_multi_index((x, y, find_headings(points)), BLOCKS)


def is_mid_block(points: np.ndarray) -> np.ndarray:
    """Tell which points are in the middle of a block, where stops stand."""
    return (points % BLOCK_STEPS == BLOCK_STEPS // 2).any(axis=1)


def to_degrees(metres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert rows of metres east and north of the origin to latitudes and longitudes."""
    latitudes = ORIGIN_LATITUDE + metres[:, 1] / _M_PER_DEGREE
    return latitudes, ORIGIN_LONGITUDE + metres[:, 0] / (_M_PER_DEGREE * np.cos(np.radians(latitudes)))


class Borough:
    """What never changes in one borough. All share a street plan, but no bends, speeds, signals or riders."""

    def __init__(self, seed: int, number: int) -> None:
        random = np.random.default_rng([seed, number])
        self.number = number
        self._metres = _bend(random) + _BOROUGH_PITCH_M * divmod(number, _BOROUGHS_A_ROW)[::-1]

        self.free_speed_mps = random.uniform(7.5, 12.5, BLOCKS)
        self.free_speed_mps[:, MAIN_STREET_Y // BLOCK_STEPS, [EAST, WEST]] += 1.5
        self.crowding = random.gamma(4.0, 0.25, BLOCKS)  # how badly a block takes the rush hour
        self.riders_per_s = random.gamma(1.5, 0.0016, BLOCKS).ravel()  # who come to the block's stop

        junctions = np.s_[::BLOCK_STEPS, ::BLOCK_STEPS]
        cycles_s = random.choice([0.0, 60.0, 90.0, 120.0], BLOCKS[:2], p=[0.5, 0.2, 0.2, 0.1])
        self.signal_cycle_s = np.zeros((SIDE_STEPS, SIDE_STEPS))  # zero where there is no signal
        self.signal_cycle_s[junctions] = cycles_s

    def to_metres(self, points: np.ndarray) -> np.ndarray:
        """Convert lattice points to metres east and north of the city's origin."""
        return self._metres[points[:, 0], points[:, 1]]

    def measure_steps_m(self, points: np.ndarray) -> np.ndarray:
        """Measure the step to each point; zero for the first."""
        return np.r_[0.0, np.hypot(*np.diff(self.to_metres(points), axis=0).T)]

    def make_id(self, code: object) -> str:
        """Turn a code that all boroughs share into an id of this one."""
        return f"{self.number + 1}{code}"


def _bend(random: np.random.Generator) -> np.ndarray:
    """Place each lattice point in metres, with the streets curved and the whole grid slightly turned."""
    x, y = np.indices((SIDE_STEPS, SIDE_STEPS)) * STEP_M
    east_phase, north_phase = random.uniform(0, 2 * np.pi, 2)
    bent = x + 110 * np.sin(y / 700 + east_phase) + 1j * (y + 110 * np.sin(x / 800 + north_phase))
    turned = bent * np.exp(1j * random.uniform(-0.12, 0.12))
    return np.stack([turned.real, turned.imag], axis=-1)
