import pytest

from schemas.config import load_config
from schemas.errors import ConfigError

AGENCY = '[[agency]]\nid = "a"\ngtfs = "feeds/gtfs.zip"\navl = "avl"\n'


def test_paths_are_relative_to_the_config(tmp_path):
    (tmp_path / "bustr.toml").write_text(AGENCY)
    assert load_config(tmp_path / "bustr.toml").agency[0].gtfs == str(tmp_path.resolve() / "feeds/gtfs.zip")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (AGENCY + 'wether = "w"', r"unknown key agency.wether \(did you mean weather\?\)"),
        (AGENCY + "[shingles]\nmax_gap = 3", r"unknown key shingles.max_gap \(did you mean max_gap_"),
        (AGENCY + AGENCY, "'a' is used twice"),
        ('[[agency]]\ngtfs = "g"', "agency.id is missing"),
        (AGENCY + 'stops = "stops.txt"', "gtfs has its own stops"),
        (AGENCY + '[split]\ntrain = "2024-01-01"', "give all of train, validation and test"),
        (AGENCY + "[shingles]\nmin_length_m = [5, 1]", "min_length_m must be"),
        ("[[agency", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, text, message):
    (tmp_path / "bustr.toml").write_text(text)
    with pytest.raises(ConfigError, match=f"bustr.toml: .*{message}"):
        load_config(tmp_path / "bustr.toml")


def test_stop_times_need_no_gtfs_if_there_are_stops_and_a_time_zone(tmp_path):
    text = '[[agency]]\nid = "a"\nstop_visits = "visits"\nstops = "stops.txt"\n'
    (tmp_path / "bustr.toml").write_text(text)
    with pytest.raises(ConfigError, match=r"(?s)agency.gtfs is missing.*lacks timezone"):
        load_config(tmp_path / "bustr.toml").agency[0].check_network()
    (tmp_path / "bustr.toml").write_text(text + 'timezone = "Europe/Oslo"')
    load_config(tmp_path / "bustr.toml").agency[0].check_network()


@pytest.mark.parametrize("city", ["toronto", "kandy", "wmata", "austin"])
def test_the_real_cities_configs_load(real_data, city):
    (agency,) = load_config(real_data / city / "bustr.toml").agency
    assert agency.gtfs.startswith(str((real_data / city).resolve()))
