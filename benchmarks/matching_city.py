"""A city's files, read into memory as the matcher takes them, with no Spark and no lake."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa

from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.gtfs import read_feeds
from bustr_transit.feeds.positions import read_positions
from bustr_transit.feeds.visits import read_stop_visits
from bustr_transit.feeds.visits.merging import merge_visits
from bustr_transit.matching.matcher import Matcher
from bustr_transit.network.build import build_networks
from bustr_transit.network.model import Network
from schemas.config import load_config
from schemas.config.matching import Matching
from schemas.table import Rows
from schemas.tables.observations import PINGS, REPORTED_VISITS

PING_KEY = ["vehicle_id", "event_time"]


@dataclass(frozen=True)
class City:
    """One agency's networks and observations, ready to be matched."""

    folder: Path
    networks: list[Network]
    rules: Matching
    observations: pa.Table  # pings, or else reported stop visits

    @classmethod
    def load(cls, folder: Path) -> "City":
        """Read the first agency of the folder's `bustr.toml`."""
        config = load_config(folder / "bustr.toml")
        agency = config.agency[0]
        feeds = [feed for feed, _ in read_feeds(agency, config.storage)]
        table, read = (PINGS, read_positions) if agency.avl else (REPORTED_VISITS, read_stop_visits)
        files = list_files(agency.avl or str(agency.stop_visits), config.storage)
        observations = pa.concat_tables(
            rows[table] for rows in read(files, agency, feeds[-1].timezone) if table in rows
        )
        if table is REPORTED_VISITS:
            observations = merge_visits(observations)[table]
        distinct = observations.select(table.key).to_pandas().drop_duplicates().sort_values(list(table.key))
        networks = build_networks(feeds, agency, config.network, config.storage)
        return cls(folder, networks, config.matching, observations.take(distinct.index.to_numpy()))

    def match(self) -> Rows:
        """Match all the observations with a new matcher."""
        matcher = Matcher(self.networks, self.rules)
        has_pings = self.observations.schema == PINGS.schema
        return (
            matcher.match_pings(self.observations) if has_pings else matcher.match_visits(self.observations)
        )

    def read_truth(self, name: str) -> pd.DataFrame:
        """Read what really happened in a simulated city: `pings` or `stop_visits`."""
        return pd.read_parquet(self.folder / "truth" / name)
