import json
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.weather import read_weather
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.errors import ConfigError, InputError
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.observations import WEATHER

MEASURES = ["temperature_c", "precipitation_mm", "humidity_pct", "wind_speed_mps", "visibility_km"]


def read_path(path, timezone="America/Toronto", **settings):
    parts = list(
        read_weather(list_files(str(path), Storage()), Agency(id="a", gtfs=".", **settings), timezone)
    )
    kept, rejected = (
        pa.concat_tables([table.empty(), *(part[table] for part in parts)])
        for table in (WEATHER, REJECTED_ROWS)
    )
    return kept, rejected["reason"].to_pylist()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("weather") / "w.csv"

    def read_lines(*lines, encoding="utf-8", **settings):
        path.write_text("\n".join(lines), encoding)
        kept, reasons = read_path(path, **settings)
        return kept.to_pylist(), reasons

    return read_lines


def measures(row):
    return [row[name] for name in MEASURES]


def get_rain_and_snow(rows):
    return [(row["is_raining"], row["is_snowing"]) for row in rows]


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def test_older_canadian_layout_is_in_standard_time_even_in_summer(read):
    rows, _ = read(
        '"Station Name","LAKE"\n"Latitude","44.10"\n"Longitude","-78.50"\n"Climate Identifier","061A"\n',
        "Date/Time,Time,Temp (°C),Temp Flag,Rel Hum (%),Wind Spd (km/h),Visibility (km),Weather",
        '2021-07-01 12:00,12:00,21.5,,80,36,9.7,"Rain Showers,Fog"',
        "2021-07-01 13:00,13:00,,M,70,18,16.1,NA",
        '2021-12-01 13:00,13:00,-4,,70,18,1.2,"Fog,Blowing Snow"',
        '2021-12-01 14:00,14:00,-4,,70,18,1.2,"Freezing Drizzle,Moderate Snow"',
    )
    assert [row["event_time"].hour for row in rows] == [17, 18, 18, 19]
    assert (rows[0]["station_id"], rows[0]["latitude"], rows[0]["longitude"]) == ("061A", 44.1, -78.5)
    assert measures(rows[0]) == approx([21.5, None, 80, 10, 9.7])
    assert get_rain_and_snow(rows) == [(True, False), (False, False), (False, False), (True, True)]


@pytest.mark.parametrize(("clock", "expected"), [("LST", "2021-07-01 15:30"), ("UTC", "2021-07-01 12:00")])
def test_newer_canadian_layout_marks_a_trace_and_may_be_in_utc(read, clock, expected):
    (row,), _ = read(
        f"Longitude (x),Latitude (y),Climate ID,Date/Time ({clock}),Temp (°C),Temp Flag,Rel Hum (%),"
        "Precip. Amount (mm),Precip. Amount Flag,Weather",
        "-52.7,47.6,84,2021-07-01 12:00,9,,99,0.0,T,NA",
        timezone="America/St_Johns",
    )
    assert (row["event_time"], row["latitude"]) == (utc(expected), 47.6)
    assert (row["precipitation_mm"], row["is_raining"]) == (approx(0.05), None)


LCD = (
    "STATION,DATE,REPORT_TYPE,HourlyDryBulbTemperature,HourlyPrecipitation,HourlyRelativeHumidity,"
    "HourlyWindSpeed,HourlyVisibility,HourlyStationPressure,HourlyPresentWeatherType,REM"
)


@pytest.mark.parametrize("values", ["50,0.10,90,10,2.00V,29.1", "10,2.54,90,4.4704,3.218688V,985.4"])
def test_lcd_units_are_told_by_the_pressure(read, values):
    (row,), _ = read(LCD, f"7,2022-07-01T08:53:00,FM-15,{values},-RA:02 BR:1 |RA |RA,")
    assert measures(row) == approx([10, 2.54, 90, 4.4704, 3.218688])
    assert (row["event_time"], row["is_raining"]) == (utc("2022-07-01 13:53"), True)


def test_lcd_without_pressures_asks_for_its_units(read):
    lines = LCD, "7,2022-07-01T08:53:00,FM-15,32,,,,,,,"
    with pytest.raises(InputError, match="weather_units"):
        read(*lines)
    assert read(*lines, weather_units="imperial")[0][0]["temperature_c"] == 0


def test_lcd_marks_and_summaries(read):
    rows, reasons = read(
        LCD,
        "7,2022-07-01T08:53:00,FM-15,50s,T,*,M,10,29.1,VCSH BLSN ||,",
        "7,2022-07-01T23:59:00,SOD  ,,1.20,,,,,,",
    )
    assert measures(rows[0]) == approx([None, 0.05, None, None, 16.09344])
    assert (get_rain_and_snow(rows), reasons) == ([(False, False)], ["not_hourly"])


def test_an_airport_in_another_zone_is_timed_by_its_metar(read):
    rows, _ = read(
        LCD,
        "7,2022-06-30T18:00:00,FM-12,50,,,,,29.1,,",
        "7,2022-06-30T18:53:00,FM-15,50,,,,,29.1,,METAR KXYZ 010153Z 00000KT",
    )
    assert [row["event_time"] for row in rows] == [utc("2022-07-01 01:00"), utc("2022-07-01 01:53")]


def test_asos_is_in_knots_and_its_foreign_stations_have_no_gauge(read):
    rows, _ = read(
        "#DEBUG: Format Typ    -> comma",
        "station,valid,lon,lat,tmpf,relh,sknt,p01i,vsby,wxcodes,metar",
        "XYZ,2022-01-05 10:53,-93.5,41.5,14.00,M,9.00,0.0001,1.00,-FZRASN,KXYZ 051653Z RMK AO2 P0000",
        "EXYZ,2022-01-05 10:50,4.5,52.0,41.00,93,0.00,0.00,5.00,+SHRA,EXYZ 051050Z Q1001",
    )
    assert measures(rows[0]) == approx([-10, 0.05, None, 4.63, 1.609344])
    assert [row["event_time"] for row in rows] == [utc("2022-01-05 16:53"), utc("2022-01-05 10:50")]
    assert (rows[1]["precipitation_mm"], get_rain_and_snow(rows)) == (None, [(True, True), (True, False)])


def test_isd_unpacks_tenths_and_drops_doubtful_values_and_longer_sums(read):
    rows, _ = read(
        "STATION,DATE,REPORT_TYPE,WND,VIS,TMP,DEW,AA1,AA2,MW1,AW1",
        '010,2022-01-05T10:00:00,FM-12,"120,1,N,0052,1","002500,1,9,9","+0200,1","+0100,1",'
        '"06,0090,3,1","01,0015,9,5","61,1",',
        '010,2022-01-05T11:00:00,FM-12,"999,9,9,9999,9","999999,9,9,9","+0400,3","+9999,9",'
        '"01,0000,2,5",,,"71,5"',
    )
    # Tables give 52.5% for 20 °C with a dew point of 10 °C.
    assert measures(rows[0]) == approx([20, 1.5, 52.5, 5.2, 2.5], abs=0.1)
    assert measures(rows[1]) == approx([None, 0.05, None, None, None])
    assert (rows[0]["event_time"], get_rain_and_snow(rows)) == (
        utc("2022-01-05 10:00"),
        [(True, False), (False, True)],
    )


def test_open_meteo_gives_each_place_its_position_and_offset(read):
    rows, _ = read(
        "location_id,latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation",
        "0,19.1,72.9,6,19800,Asia/Kolkata,IST\n1,40.7,-74.0,9,-14400,America/New_York,EDT\n",
        "location_id,time,temperature_2m (°F),rain (inch),snowfall (inch),"
        "wind_speed_10m (mp/h),visibility (ft)",
        "0,2024-01-10T12:00,86,0.1,0,10,10000",
        "1,2024-01-10T12:00,23,0,0.7,0,9999",
    )
    assert [row["event_time"] for row in rows] == [utc("2024-01-10 06:30"), utc("2024-01-10 16:00")]
    assert measures(rows[0]) == approx([30, 2.54, None, 4.4704, 3.048])
    assert measures(rows[1]) == approx([-5, 2.54, None, 0, 3.0476952])
    assert ([row["latitude"] for row in rows], get_rain_and_snow(rows)) == (
        [19.1, 40.7],
        [(True, False), (False, True)],
    )


def test_open_meteo_json(read):
    answer = {
        "latitude": 52.5,
        "longitude": 13.4,
        "utc_offset_seconds": 3600,
        "hourly_units": {"time": "iso8601", "temperature_2m": "°C", "wind_speed_10m": "m/s"},
        "hourly": {
            "time": ["2024-01-10T12:00", "2024-01-10T13:00"],
            "temperature_2m": [1.5, None],
            "wind_speed_10m": [3, 4],
            "weather_code": [73, 3],
        },
    }
    rows, _ = read(json.dumps(answer))
    assert [measures(row) for row in rows] == [[1.5, None, None, 3, None], [None, None, None, 4, None]]
    assert (rows[0]["event_time"], get_rain_and_snow(rows)) == (
        utc("2024-01-10 11:00"),
        [(False, True), (False, False)],
    )


@pytest.mark.parametrize(
    ("header", "time"), [("time", "2024-05-01 07:00:00"), ("year,month,day,hour", "2024,5,1,7")]
)
def test_meteostat_is_in_utc_and_kilometres_an_hour(read, header, time):
    (row,), _ = read(f"{header},temp,rhum,prcp,wspd,coco", f"{time},0.5,97,1.1,18,12")
    assert measures(row) == approx([0.5, 1.1, 97, 5, None])
    assert (row["event_time"], get_rain_and_snow([row])) == (utc("2024-05-01 07:00"), [(True, True)])


@given(
    temperatures_c=st.lists(st.integers(-400, 400).map(lambda tenths: tenths / 10), min_size=1, max_size=5),
    column=st.sampled_from(["temperature_c", "Temp (°F)", "tempF", "AIR TEMPERATURE [K]"]),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    clock=st.sampled_from(["2024-07-25 {}:00", "25/07/2024 {}:00", "2024-07-25T{}:00:00-04:00"]),
)
def test_a_plain_table_reads_the_same_in_any_spelling(
    read, temperatures_c, column, delimiter, encoding, clock
):
    scale, shift = (1.8, 32) if "F" in column else (1, 273.15 if "K" in column else 0)
    numbers = [
        f"{c * scale + shift:.2f}".replace(".", "," if delimiter == ";" else ".") for c in temperatures_c
    ]
    lines = [f"{clock.format(10 + hour)}{delimiter}{number}" for hour, number in enumerate(numbers)]
    rows, reasons = read(f"Time{delimiter}{column}", *lines, encoding=encoding)
    assert [row["temperature_c"] for row in rows] == approx(temperatures_c, abs=1e-4)
    assert ([row["event_time"].hour for row in rows], reasons) == (list(range(14, 14 + len(lines))), [])


@given(
    st.lists(st.tuples(*[st.sampled_from(["", "M", "-9999", "T", "3", "1e99", "x", "2024-07-25 10:00"])] * 3))
)
def test_every_row_is_kept_or_rejected(read, cells):
    lines = ["s,2024-07-25 09:00,1,1", *(",".join(("s", *row)) for row in cells)]
    rows, reasons = read("station,time,temp_c,precip_mm", *lines)
    assert len(rows) + len(reasons) == len(lines)
    assert all(row["precipitation_mm"] is None or 0 <= row["precipitation_mm"] <= 3 for row in rows)


def test_bad_rows_are_rejected_with_their_reason(read):
    rows, reasons = read(
        "date,hour,temp_c,humidity",
        *(
            "2024-07-25,1,20,-9999",
            "soon,2,20,50",
            "2024-07-25,3,200,50",
            "2024-07-25,4,warm,50",
            "2024-07-25,5,,M",
        ),
    )
    assert [(row["event_time"], row["humidity_pct"]) for row in rows] == [(utc("2024-07-25 05:00"), None)]
    assert reasons == ["bad_time", "bad_reading", "bad_reading", "no_reading"]


def test_the_config_names_columns_units_and_zone(read):
    (row,), _ = read(
        "quand,chaleur,wind,is_raining",
        "2024-07-25 10:00,68,10,true",
        weather_columns={"event_time": "quand", "temperature": "chaleur"},
        weather_units="imperial",
        weather_timezone="Europe/Paris",
    )
    assert measures(row) == approx([20, None, None, 4.4704, None])
    assert (row["event_time"], get_rain_and_snow([row])) == (utc("2024-07-25 08:00"), [(True, None)])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("time,temp\n2024-07-25 10:00,30", "w.csv: temp does not state its unit.*weather_units"),
        ("quand,temp_c\n2024-07-25 10:00,30", "weather_columns.event_time"),
        ("time,chaleur\n2024-07-25 10:00,30", "weather_columns.temperature"),
        ("date,precipitation_mm\n2024-07-25,30\n2024-07-26,0", "days with no hours"),
    ],
)
def test_a_table_that_cannot_be_read_says_what_to_do(read, table, message):
    with pytest.raises(InputError, match=message):
        read(table)


def test_a_misspelt_field_in_the_config_is_refused(read):
    with pytest.raises(ConfigError, match=r"weather_columns\.heat is not a field"):
        read("time,t", weather_columns={"heat": "t"})


def celsius(fahrenheit):
    return (fahrenheit - 32) / 1.8


# Each sample's lines above the header, time column and hours behind UTC, and measures from its raw columns.
SAMPLES = {
    "formats/weather/LCD_USW00014939_2020.csv": (
        (0, "DATE", 6),
        lambda c: (c("HourlyDryBulbTemperature"), c("HourlyPrecipitation"), c("HourlyWindSpeed")),
    ),
    "formats/weather/lcd_v1_3876540.csv": (
        (0, "DATE", 5),
        lambda c: (
            celsius(c("HourlyDryBulbTemperature")),
            c("HourlyPrecipitation") * 25.4,
            c("HourlyWindSpeed") * 0.44704,
        ),
    ),
    "formats/weather/iem_asos.txt": (
        (0, "valid", 0),
        lambda c: (celsius(c("tmpf")), None, c("sknt") * 0.514444),
    ),
    "formats/weather/isd-hourly-sample.csv": (
        (0, "DATE", 0),
        lambda c: (c("TMP", 0) / 10, None, c("WND", 3) / 10),
    ),
    "formats/weather/meteostat_hourly.csv": (
        (0, "time", 0),
        lambda c: (c("temp"), c("prcp"), c("wspd") / 3.6),
    ),
    "formats/weather/open-meteo-51.49N0.16W23mlondon.csv": (
        (3, "time", 0),
        lambda c: (c("temperature_2m (°C)"), c("rain (mm)"), None),
    ),
    "formats/weather/ec-climate_hourly_54199_2019_08.csv": (
        (0, "Date/Time (LST)", 6),
        lambda c: (c("Temp (°C)"), None, c("Wind Spd (km/h)") / 3.6),
    ),
    "toronto/weather/eng-hourly-12012016-12312016.csv": (
        (15, "Date/Time", 6),
        lambda c: (c("Temp (°C)"), None, c("Wind Spd (km/h)") / 3.6),
    ),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_published_samples_agree_with_their_raw_values(real_data, name):
    (above, time, hours_behind), expect = SAMPLES[name]
    raw = pd.read_csv(real_data / name, skiprows=above, dtype=str)
    kept, reasons = read_path(real_data / name, timezone="America/Winnipeg")
    assert kept.num_rows + len(reasons) == len(raw)

    def numbers(column, part=0):
        return pd.to_numeric(raw[column].str.split(",").str[part], errors="coerce").replace(9999, np.nan)

    temperature_c, *others = expect(numbers)
    has_reading = temperature_c.notna()
    times = pd.to_datetime(raw[time][has_reading], utc=True) + pd.Timedelta(hours=hours_behind)
    assert kept["event_time"].to_pylist() == times.tolist()
    columns = ("temperature_c", "precipitation_mm", "wind_speed_mps")
    for column, expected in zip(columns, (temperature_c, *others), strict=True):
        if expected is None:
            assert kept[column].null_count == kept.num_rows
        else:
            given = expected[has_reading].notna()
            assert np.allclose(kept[column].to_numpy()[given], expected[has_reading][given], atol=1e-3)
