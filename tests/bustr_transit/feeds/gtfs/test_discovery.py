from datetime import date

import pytest

from bustr_transit.timetable import find_feed_in_force
from schemas.errors import InputError
from tests.bustr_transit.feeds.gtfs.small import CALENDAR, FILES, feed_of, read, texts, write, zipped


def running(first, last):
    return CALENDAR + f"week,1,1,1,1,1,1,1,{first},{last}\n"


def read_zip(folder, content):
    (folder / "gtfs.zip").write_bytes(content)
    return read(folder / "gtfs.zip")


@pytest.mark.parametrize(
    "members",
    [
        texts(),
        {f"export/v1/{name}": text for name, text in texts().items()} | {"__MACOSX/export/stops.txt": "\0"},
        {name.upper(): "\ufeff" + text.replace("\n", "\r\n") for name, text in texts().items()},
        {"bus.zip": zipped(texts()), "rail.zip": zipped(texts(routes="route_id,route_type\nr,2\n"))},
    ],
    ids=["plain", "nested folder", "from Windows", "beside a rail feed"],
)
def test_packing_changes_neither_the_id_nor_the_rows(tmp_path, members):
    ((packed, _),), loose = read_zip(tmp_path, zipped(members)), feed_of(tmp_path / "loose")
    assert (packed.feed_id, packed.trips, packed.stops) == (loose.feed_id, loose.trips, loose.stops)


def test_a_changed_time_is_another_version(tmp_path):
    later = FILES["stop_times"].replace("08:20", "08:21")
    assert feed_of(tmp_path).feed_id != feed_of(tmp_path, stop_times=later).feed_id


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_names_survive_other_encodings(tmp_path, encoding):
    assert feed_of(tmp_path, encoding=encoding).stops["stop_name"][0].as_py() == "Marché"


def test_the_later_start_is_in_force_where_versions_overlap(tmp_path):
    write(tmp_path / "gtfs/year", calendar=running(20240101, 20241231))
    (tmp_path / "gtfs/summer.zip").write_bytes(zipped(texts(calendar=running(20240601, 20240831))))
    (tmp_path / "gtfs/notes.xlsx").write_bytes(b"not a feed")
    feeds = [feed for feed, _ in read(tmp_path / "gtfs")]
    sources = [find_feed_in_force(feeds, date(2024, month, 15)).source for month in (5, 7, 9)]
    assert sources == ["gtfs/year", "gtfs/summer.zip", "gtfs/year"]


@pytest.mark.parametrize(("labels", "order"), [(("b", "a"), ["v10", "v9"]), (("", ""), ["v9", "v10"])])
def test_equal_starts_are_settled_by_feed_version_and_then_by_name(tmp_path, labels, order):
    for name, label, last in zip(("v9", "v10"), labels, (20240601, 20240602), strict=True):
        write(
            tmp_path / name,
            calendar=running(20240101, last),
            feed_info=f"feed_lang,feed_version\nfr,{label}\n",
        )
    assert [(feed.precedence, feed.source.split("/")[-1]) for feed, _ in read(tmp_path)] == list(
        enumerate(order)
    )


def test_a_zip_beside_its_unpacked_copy_is_one_version(tmp_path):
    (write(tmp_path) / "gtfs.zip").write_bytes(zipped(texts()))
    assert len(read(tmp_path)) == 1


def test_members_that_point_outside_are_never_written(tmp_path):
    (tmp_path / "inner").mkdir()
    assert read_zip(tmp_path / "inner", zipped({f"../{name}": text for name, text in texts().items()}))
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["gtfs.zip", "inner"]


def test_a_zip_that_unpacks_too_far_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"gtfs\.zip: unpacks from"):
        read_zip(tmp_path, zipped(texts(shapes="0" * 65 * 2**20)))


def test_zips_nested_too_deep_are_refused(tmp_path):
    content = zipped(texts())
    for _ in range(5):
        content = zipped({"inner.zip": content})
    with pytest.raises(InputError, match="layers deep"):
        read_zip(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"<html>Sign in</html>", "not a zip file"),
        (zipped(texts())[:-40], "damaged or cut short"),
        (zipped({"photo.jpg": "..."}), "no GTFS feed here"),
    ],
    ids=["web page", "cut short", "something else"],
)
def test_what_is_not_a_feed_says_so(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_zip(tmp_path, content)
