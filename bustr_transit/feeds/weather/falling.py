"""Whether rain or snow is falling, from the codes and words that stations use."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bustr_transit.feeds.measures import matches


class Falling(NamedTuple):
    """One where it is, zero where it is not, and NaN where the report does not say."""

    rain: np.ndarray
    snow: np.ndarray

    @classmethod
    def of(cls, rain: np.ndarray, snow: np.ndarray, is_known: np.ndarray) -> "Falling":
        return cls(np.where(is_known, rain, np.nan), np.where(is_known, snow, np.nan))

    def joined(self, other: "Falling") -> "Falling":
        return Falling(*np.fmax(self, other))

    def known_beside(self, visibility_km: np.ndarray) -> "Falling":
        """Stations write nothing when it is dry. One that reports visibility was looking."""
        return Falling(*np.fmax(self, np.where(np.isfinite(visibility_km), 0, np.nan)))


class CodeTable(NamedTuple):
    """Sleet is in both."""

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


def from_codes(codes: np.ndarray, table: CodeTable) -> Falling:
    return Falling.of(np.isin(codes, list(table.rain)), np.isin(codes, list(table.snow)), np.isfinite(codes))


def from_metar(groups: pa.Array) -> Falling:
    """From groups such as `-FZRA BR`."""
    rain, snow = (matches(groups, _METAR_GROUP + kinds) for kinds in ("(RA|DZ)", "(SN|SG|PL)"))
    return Falling.of(rain, snow, matches(groups, r"[A-Z]{2}"))


def from_words(words: pa.Array) -> Falling:
    """From English such as `Freezing Rain,Fog`."""
    return Falling.of(
        rain=matches(words, r"(?i)\b(rain|drizzle|sleet)"),
        snow=matches(words, r"(?i)(^|[,;/&]|\b(light|moderate|heavy|and))\s*snow|flurries|sleet|ice pellet"),
        is_known=matches(words, r"\pL{3}"),
    )
