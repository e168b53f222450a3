"""Files that look like others, and would give plausible wrong weather if read as those."""

import json
import os
from random import Random

import pyarrow as pa
import pytest
from pytest import approx

from bustr_transit.feeds.weather.words import decode_words
from schemas.errors import InputError
from tests.bustr_transit.feeds.positions.test_spellings import mutate
from tests.bustr_transit.feeds.weather.test_weather import get_rain_and_snow, measures, read_path, utc
from tests.bustr_transit.feeds.workbook import write_workbook

PLACE = "latitude,longitude,elevation,utc_offset_seconds,timezone\n42.2,-93.1,300.0,0,GMT\n\n"
HOURS = (
    "time,temperature_2m (°C),precipitation (mm)\n2024-05-13T00:00,12.0,0.4\n2024-05-13T01:00,11.0,0.6\n\n"
)
QUARTERS = "time,precipitation (mm)\n" + "".join(
    f"2024-05-13T0{n // 4}:{n % 4 * 15:02},0.{n + 1}\n" for n in range(5)
)
DAYS = "time,temperature_2m_max (°C),t_min (°C),rain_sum (mm),b_sum,c_sum\n2024-05-13,19,8.5,9,0,0\n"
GHCNH = (
    "Station_ID|{}|temperature|temperature_Quality_Code|wind_speed|precipitation"
    "|precipitation_Measurement_Code|visibility|pres_wx_MW1|pres_wx_AU1\n"
    "X|{}|-2.2|1|10.3|0.0|2-Trace|1.207||-SN:03\nX|{}|55|3|4|||16|RA:21|\n"
)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **settings):
        (tmp_path / "w").write_bytes(content.encode() if isinstance(content, str) else content)
        kept, reasons = read_path(tmp_path / "w", **settings)
        return kept.to_pylist(), reasons

    return write_and_read


@pytest.mark.parametrize(
    "times",
    [
        ("DATE", "2024-05-15T12:05:00", "2024-05-15T13:05:00"),
        ("Year|Month|Day|Hour|Minute", "2024|5|15|12|5", "2024|05|15|13|05"),
    ],
)
def test_ghcnh_is_in_utc_and_metres_a_second_whatever_the_config_says(read, times):
    rows, _ = read(GHCNH.format(*times), weather_units="imperial")
    assert [row["event_time"] for row in rows] == [utc("2024-05-15 12:05"), utc("2024-05-15 13:05")]
    assert measures(rows[0]) == approx([-2.2, 0.05, None, 10.3, 1.207])
    assert measures(rows[1]) == approx([None, None, None, 4, 16])
    assert get_rain_and_snow(rows) == [(False, True), (False, False)]


@pytest.mark.parametrize(
    ("flags", "descriptions"),
    [
        ("1 0", ["Light showers", "Heavy Rain,Fog", "lightrainshowers_day", "Rain, no snow", "-FZRA BR"]),
        ("0 1", ["Wet snow", "Blizzard", "Scattered snow showers", "Snowstorm", "No rain but snow"]),
        ("1 1", ["Sleet", "Rain and snow showers", "Wintry mix", "Rain/Snow"]),
        ("0 0", ["No rain", "No rain or snow", "Partly cloudy", "Blowing snow", "Cloudy without rain"]),
        ("nan 0", ["Thunderstorm", "No snow"]),
        (
            "nan nan",
            ["Chance of rain", "Showers nearby", "Schneeregen", "Pluie", "Rainbow", "Rain-free", "?"],
        ),
    ],
)
def test_words_are_understood_or_unknown(flags, descriptions):
    decoded = zip(*decode_words(pa.array(descriptions)), strict=True)
    assert [f"{rain:g} {snow:g}" for rain, snow in decoded] == [flags] * len(descriptions)


def test_a_point_groups_thousands_of_metres(read):
    rows, _ = read("time;temp_c;visibility_m\n2024-05-15 07:00;11,5;1.200\n2024-05-15 08:00;12;800\n")
    assert [row["visibility_km"] for row in rows] == approx([1.2, 0.8])


@pytest.mark.parametrize("content", [HOURS + DAYS, PLACE + HOURS + DAYS, f"{PLACE}{QUARTERS}\n{HOURS}{DAYS}"])
def test_open_meteo_s_hours_are_taken_from_among_its_tables(read, content):
    rows, reasons = read(content)
    assert ([row["precipitation_mm"] for row in rows], reasons) == (approx([0.4, 0.6]), [])


def test_open_meteo_s_quarter_hours_are_summed_over_the_hour(read):
    times, amounts = zip(*(line.split(",") for line in QUARTERS.splitlines()[1:]), strict=True)
    answer = {"utc_offset_seconds": 0, "minutely_15": {"time": times, "precipitation": amounts}}
    for content in (PLACE + QUARTERS, json.dumps(answer)):
        assert [row["precipitation_mm"] for row in read(content)[0]][-2:] == approx([1.0, 1.4])


@pytest.mark.parametrize("header", ["temp,prcp,wspd", "temp,dwpt,wspd"])
def test_meteostat_is_recognised_without_its_humidity(read, header):
    (row,), _ = read(f"time,{header}\n2024-05-01 07:00:00,5,1,18\n")
    assert (row["event_time"], row["wind_speed_mps"]) == (utc("2024-05-01 07:00"), 5)


def test_a_plain_table_s_frequent_sums_get_a_warning(read, caplog):
    read(QUARTERS)
    assert "has a row every 15 minutes" in caplog.text


def test_headers_may_be_in_another_language(read):
    (row,), _ = read("Fecha;Hora;Temperatura (°C);Velocidad del viento (km/h)\n25/05/2024;7;11,5;18\n")
    assert (row["event_time"], measures(row)) == (utc("2024-05-25 11:00"), [11.5, None, None, 5, None])


def test_a_workbook_s_numbers_are_not_subject_to_the_decimal_mark(read):
    sheet = [["time", "visibility_m"], ["2024-05-15 07:00", 12.125]]
    (row,), _ = read(write_workbook({"About": [["a", "b"]], "Hours": sheet}), decimal_mark=",")
    assert row["visibility_km"] == approx(0.012125)


@pytest.mark.slow
def test_mutated_weather_gives_rows_or_a_clear_error(read):
    random = Random(0)
    seeds = [
        PLACE + HOURS + DAYS,
        PLACE + QUARTERS,
        GHCNH.format("DATE", "2024-05-15T12:05", "2024-05-15T13:05"),
        GHCNH.format("Year|Month|Day|Hour|Minute", "2024|5|15|12|5", "2024|5|15|13|5"),
        "time;temp_c;visibility_m;weather\n2024-05-15 07:00;11,5;1.200;No rain\n",
    ]
    for _ in range(int(os.environ.get("FUZZ_ROUNDS", 400))):
        content = mutate(random.choice(seeds).encode(), random)
        try:
            rows, _ = read(content)
        except InputError as error:
            assert error.cause.startswith("w"), content
            continue
        assert all(row["week"] and (row["precipitation_mm"] or 0) >= 0 for row in rows), content
