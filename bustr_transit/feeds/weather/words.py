"""Whether rain or snow is falling, from English such as `Freezing Rain,Fog` or `No rain`.

A phrase counts only if every word of it is known. So `Chance of rain`, `Snow nearby` and `Schneeregen` are
unknown, rather than wet or dry.
"""

import math
import re

import numpy as np
import pyarrow as pa

from bustr_transit.feeds.weather.precipitation_codes import PrecipitationFlags, decode_metar

_WORDS = {
    "rain": "rain rainy raining rainfall rainstorm drizzle drizzly drizzling downpour sprinkles",
    "snow": "snow snowy snowing snowfall snowstorm blizzard flurry flurries pellets graupel",
    "sleet": "sleet sleeting wintry",
    "showers": "shower showers showery",
    # Something may be falling, but it is not known to be rain.
    "storm": "thunder thundery thunderstorm thunderstorms tstorm storm storms stormy lightning hail",
    "precipitation": "precipitation precip",
    "lifted": "blowing drifting",
    "not": "no not without",
    "dry": "clear sunny sun fair fine dry cloud clouds cloudy overcast fog foggy mist misty haze hazy smoke "
    "dust sand wind windy breezy calm frost crystals humid hot cold",
    "": "light lightly slight moderate heavy violent dense very extreme severe intensity scattered isolated "
    "patchy patches occasional intermittent continuous steady freezing wet ice grains fall falling mix mixed "
    "mostly mainly partly partially few broken some a and of or at times periods intervals spells sky skies "
    "day night shallow ragged small low significant weather",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
# Some services run words together, as in `lightsnowshowers`.
_WORD = re.compile("|".join(sorted(_MEANINGS, key=len, reverse=True)))
_PHRASE_END = re.compile(r"[,;/&+|]|\b(?:and|with|but)\b|(?=\b(?:no|not|without)\b)")
_METAR = re.compile(r"(\s*[-+]?(SH|TS|FZ|BL|DR|VC|MI|BC|RA|DZ|SN|SG|PL|GR|GS|BR|FG|HZ|FU)+)+")
_UNKNOWN = (math.nan, math.nan)


def decode_words(descriptions: pa.Array) -> PrecipitationFlags:
    """Decode a column of descriptions, in English or as METAR groups."""
    coded = descriptions.dictionary_encode()
    decoded = [_decode(text[:200]) for text in coded.dictionary.to_pylist()]
    at = coded.indices.fill_null(len(decoded)).to_numpy()
    return PrecipitationFlags(*np.array([*decoded, _UNKNOWN])[at].T)


def _decode(description: str) -> tuple[float, float]:
    """Say whether it rains and whether it snows: yes if a phrase says so, and no if all of them do."""
    if _METAR.fullmatch(description):
        rain, snow = decode_metar(pa.array([description]))
        return rain[0], snow[0]
    phrases = [_list_meanings(phrase) for phrase in _PHRASE_END.split(description.lower())]
    flags = np.array([_decode_phrase(meanings) for meanings in phrases if meanings != {""}] or [_UNKNOWN])
    rain, snow = np.where((flags == 1).any(axis=0), 1, flags.max(axis=0))
    return rain, snow


def _list_meanings(phrase: str) -> set[str | None]:
    """List what a phrase's words mean. None stands for a word that is not known."""
    meanings: set[str | None] = {""}
    for run in re.findall(r"[^\W_]+", phrase.replace("t-storm", "tstorm")):
        words = _WORD.findall(run)
        meanings |= set(map(_MEANINGS.get, words)) if "".join(words) == run else {None}
    return meanings


def _decode_phrase(meanings: set[str | None]) -> tuple[float, float]:
    if None in meanings or meanings == {"", "not"}:
        return _UNKNOWN
    if "not" in meanings:
        # `No snow` leaves the rain open, but no one writes `No rain` while it snows.
        is_dry = meanings & {"rain", "showers", "precipitation"}
        return (0, 0) if is_dry else (math.nan, 0) if "snow" in meanings else _UNKNOWN
    is_snowing = "sleet" in meanings or ("snow" in meanings and "lifted" not in meanings)
    if meanings & {"rain", "sleet"} or is_snowing:
        return float(bool(meanings & {"rain", "sleet"})), float(is_snowing)
    if "precipitation" in meanings:
        return _UNKNOWN
    return (1 if "showers" in meanings else math.nan if "storm" in meanings else 0), 0
