import tomllib
import zipfile
from datetime import date, timedelta

import pytest

from bustr.cli.check import check
from bustr.cli.init import init
from schemas.errors import ConfigError, InputError

GTFS = {
    "agency.txt": "agency_name,agency_timezone\nCity,America/Toronto\n",
    "routes.txt": "route_id,route_short_name,route_type\nr5,5,3\n",
    "stops.txt": "stop_id,stop_lat,stop_lon\na,43.60,-79.40\nb,43.61,-79.40\n",
    "trips.txt": "trip_id,route_id,service_id\nt1,r5,all\n",
    "stop_times.txt": "trip_id,stop_id,stop_sequence,arrival_time,departure_time\n"
    "t1,a,1,08:00:00,08:00:00\nt1,b,2,08:10:00,08:10:00\n",
    "calendar.txt": "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,"
    "start_date,end_date\nall,1,1,1,1,1,1,1,20240301,20240331\n",
}
HEADER = "vehicle,time,lat,lon,route,trip"


def write_city(folder, days=4, first=date(2024, 3, 4), header=HEADER, hour=8, within="dumps/"):
    """Each day has 30 pings of the scheduled trip, and 10 of a route that the timetable lacks."""
    (folder / within).mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(folder / "timetable.zip", "w") as archive:
        for name, text in GTFS.items():
            archive.writestr(name, text)
    for day in (first + timedelta(n) for n in range(days)):
        rows = [
            f"b1,{day} {hour:02}:{n // 3:02}:{n % 3 * 20:02},43.605,-79.4,{'r5,t1' if n < 30 else 'x,'}"
            for n in range(40)
        ]
        (folder / f"{within}gps_{day}.csv").write_text("\n".join([header, *rows]))
    return folder / "bustr.toml"


def agencies(config):
    return tomllib.loads(config.read_text())["agency"]


def checked(config, capsys, fails=False):
    if not config.exists():
        init(config.parent)
    if fails:
        with pytest.raises(InputError, match="to fix"):
            check(config)
    else:
        check(config)
    return " ".join(capsys.readouterr().out.split())


def test_init_knows_files_by_their_content(tmp_path, capsys):
    config = write_city(tmp_path / "my city")
    (config.parent / "w.csv").write_text("time,temperature_c\n2024-03-04T08:00Z,3.5\n")
    (config.parent / "s.csv").write_text("way_id,time,speed_kmh\n12,2024-03-04T08:00Z,30\n")
    (config.parent / "map.xml").write_text('<osm version="0.6"/>')
    (config.parent / "staff.csv").write_text("name,grade\nx,1\n")
    init(config.parent)
    assert agencies(config) == [
        {"id": "my_city", "gtfs": "timetable.zip", "avl": "dumps"}
        | {"weather": "w.csv", "traffic": "s.csv", "osm": "map.xml"}
    ]
    assert "not used     staff.csv" in capsys.readouterr().out


def test_init_picks_positions_out_of_a_mixed_folder_by_a_pattern(tmp_path, capsys):
    config = write_city(tmp_path, within="")
    assert "4 files, 0.0 MB: 160 pings" in checked(config, capsys)
    assert agencies(config)[0]["avl"] == "gps_*.csv"


def test_init_gives_each_agency_s_folder_an_entry(tmp_path):
    write_city(tmp_path / "east"), write_city(tmp_path / "west")
    init(tmp_path)
    assert [agency["avl"] for agency in agencies(tmp_path / "bustr.toml")] == ["east/dumps", "west/dumps"]


def test_init_keeps_a_config_that_is_there(tmp_path):
    write_city(tmp_path).write_text("# mine")
    with pytest.raises(ConfigError, match="--force"):
        init(tmp_path)
    assert (tmp_path / "bustr.toml").read_text() == "# mine"


def test_columns_that_are_not_known_get_a_hint_and_fail_the_check(tmp_path, capsys):
    config = write_city(tmp_path, header="vehicle,time,y,x,route,trip")
    assert "FIX dumps/gps_2024-03-04.csv: no latitude column" in checked(config, capsys, fails=True)
    assert '# columns.latitude = ""' in config.read_text()


def test_check_counts_what_joins_and_suggests_a_split_that_passes(tmp_path, capsys):
    config = write_city(tmp_path)
    said = checked(config, capsys)
    assert "2024-03-04 to 2024-03-07: 4 days in 1 week" in said
    assert "75.0% join to the timetable" in said
    assert "about every 20 s" in said
    split = '[split]\ntrain = "2024-03-04..2024-03-05"\nvalidation = "2024-03-06"\ntest = "2024-03-07"'
    assert split.replace("\n", " ") in said
    config.write_text(config.read_text() + split)
    assert "2 train, 1 validation, 1 test" in checked(config, capsys)


def test_check_samples_a_large_archive_from_end_to_end(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("bustr.onboarding.sample._MOST_FILES", 3)
    said = checked(write_city(tmp_path, days=21), capsys)
    assert "in 3 of them: 120 pings 2024-03-04 to 2024-03-24" in said
    assert "enough: test on 2024-W12, validate on 2024-W11" in said


@pytest.mark.parametrize(
    ("city", "fails", "message"),
    [
        ({"header": "vehicle,time,lon,lat,route,trip"}, True, "Latitude and longitude are swapped"),
        ({"first": date(2024, 5, 1)}, True, "100.0% of rows, dated 2024-05-01 to 2024-05-04, have no GTFS"),
        ({"hour": 13}, False, "about 5 h later than their trips"),
        ({"days": 1}, False, "Not enough to train: 1 day"),
    ],
)
def test_check_names_what_is_wrong(tmp_path, capsys, city, fails, message):
    assert message in checked(write_city(tmp_path, **city), capsys, fails)
