"""Whether rain or snow is falling, from the codes that stations use."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bustr_transit.feeds.measures import matches


class PrecipitationFlags(NamedTuple):
    """Whether it is raining and snowing: 1 where it is, 0 where it is not, and NaN where unknown."""

    rain: np.ndarray
    snow: np.ndarray

    @classmethod
    def from_masks(cls, rain: np.ndarray, snow: np.ndarray, is_known: np.ndarray) -> "PrecipitationFlags":
        """Build the flags from boolean masks."""
        return cls(np.where(is_known, rain, np.nan), np.where(is_known, snow, np.nan))

    def combine(self, other: "PrecipitationFlags") -> "PrecipitationFlags":
        """Combine two sources: yes if either says so, and unknown only if both are."""
        return PrecipitationFlags(*np.fmax(self, other))

    def fill_dry(self, visibility_km: np.ndarray) -> "PrecipitationFlags":
        """Take unknown as dry where visibility was observed, since stations write nothing when it is dry."""
        return PrecipitationFlags(*np.fmax(self, np.where(np.isfinite(visibility_km), 0, np.nan)))


class CodeTable(NamedTuple):
    """The present-weather codes that mean rain and snow. Sleet is in both."""

    rain: Collection[int]
    snow: Collection[int]


# WMO tables 4677 and 4680. Their codes in the twenties are for the past hour, and so do not count.
WMO_MANUAL = CodeTable(
    rain=[*range(50, 70), *range(80, 85), 91, 92, 95, 96, 97, 99],
    snow=[*range(68, 76), 77, 79, *range(83, 89), 93, 94],
)
WMO_AUTOMATIC = CodeTable(
    rain=[43, 44, 47, 48, *range(50, 69), *range(81, 85), 92, 95],
    snow=[45, 46, 67, 68, *range(70, 78), 85, 86, 87],
)
# The precipitation field of ISD's AU groups.
ISD_AIRPORT = CodeTable(rain=[1, 2], snow=[3, 4, 6])
METEOSTAT = CodeTable(rain=[*range(7, 14), *range(17, 21), 25, 26], snow=[*range(12, 17), *range(19, 23)])

# A METAR group that starts VC is in the vicinity, RE recent, and BL or DR blown up from the ground.
_METAR_GROUP = r"(^|[\s|+-])(SH|TS|FZ|RA|DZ|SN|SG|PL|GR|GS)*"


def decode_codes(codes: np.ndarray, table: CodeTable) -> PrecipitationFlags:
    """Decode numeric present-weather codes by their table."""
    return PrecipitationFlags.from_masks(
        np.isin(codes, list(table.rain)), np.isin(codes, list(table.snow)), np.isfinite(codes)
    )


def decode_metar(groups: pa.Array) -> PrecipitationFlags:
    """Decode METAR groups such as `-FZRA BR`."""
    rain, snow = (matches(groups, _METAR_GROUP + kinds) for kinds in ("(RA|DZ)", "(SN|SG|PL)"))
    return PrecipitationFlags.from_masks(rain, snow, matches(groups, r"[A-Z]{2}"))
