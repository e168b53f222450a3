"""A small simulated lake, built by the pipeline's own transit code but without Spark or the gate."""

from collections import defaultdict

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.features.day import build_day_shingles
from bustr_transit.features.quanta import QuantumIndex
from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.gtfs import read_feeds
from bustr_transit.feeds.positions import read_positions
from bustr_transit.feeds.weather import read_weather
from bustr_transit.matching.matcher import Matcher
from bustr_transit.network.build import build_networks
from bustr_transit.simulator.city import simulate
from schemas.config import load_config
from schemas.run import Home, Run
from schemas.tables.movement import SEGMENT_DAYS, TRAJECTORIES, TRAVERSALS
from schemas.tables.network import PATHS, SEGMENTS
from schemas.tables.observations import PINGS, WEATHER


def build_city(folder, weeks=1, shingles=True):
    """A `Run` with its inputs in `folder/city` and its home in `folder/home`. The first week is 2024-W09.

    It lacks supplied road speeds, and `link_times` and `headways`, which only Spark makes.
    """
    simulate(folder / "city", weeks=weeks)
    config_path = folder / "city" / "bustr.toml"
    run = Run(load_config(config_path), Home(folder / "home"), config_path=config_path)
    config, agency = run.config, run.config.agency[0]

    feeds = [feed for feed, _ in read_feeds(agency, config.storage)]
    networks = build_networks(feeds, agency, config.network, config.storage)
    _store(run, (n.feed.tables() | {PATHS: n.paths, SEGMENTS: n.segments} for n in networks))
    for table, read, location in (
        (PINGS, read_positions, agency.avl),
        (WEATHER, read_weather, agency.weather),
    ):
        batches = read(list_files(location, config.storage), agency, feeds[-1].timezone)
        _store(run, ({table: rows[table]} for rows in batches if table in rows))

    pings = run.lake.read(PINGS).sort_by([("vehicle_id", "ascending"), ("event_time", "ascending")])
    matched = Matcher(networks, config.matching).match_pings(pings)
    _store(run, [matched | {SEGMENT_DAYS: sum_by_day(matched[TRAVERSALS])}])
    if shingles:
        _store(run, _build_shingles(run, networks, matched[TRAJECTORIES]))
    return run


def sum_by_day(traversals):
    keys = ["agency_id", "week", "service_date", "segment_id"]
    sums = traversals.group_by(keys).aggregate(
        [([], "count_all"), ("duration_s", "sum"), ("length_m", "sum")]
    )
    return sums.rename_columns([*keys, "traversals", "duration_s", "length_m"])


def _build_shingles(run, networks, trajectories):
    for network in networks:
        quantum_index = QuantumIndex(network)
        days = trajectories.filter(pc.field("feed_id") == network.feed.feed_id)["service_date"]
        for day in sorted(pc.unique(days).to_pylist()):
            yield from build_day_shingles(run.lake, quantum_index, day, run.config)


def _store(run, batches):
    parts = defaultdict(list)
    for rows in batches:
        for table, part in rows.items():
            parts[table].append(table.conform(part))
    for table, found in parts.items():
        rows = pa.concat_tables(found)
        if table.key:
            rows = rows.take(rows.select(table.key).to_pandas().drop_duplicates().index.to_numpy())
        run.lake.replace(table, rows, {})
