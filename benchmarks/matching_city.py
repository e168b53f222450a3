"""A city's files, read into memory as the matcher takes them, with no Spark and no lake."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa

from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.gtfs import read_feeds
from bustr_transit.feeds.positions import read_positions
from bustr_transit.feeds.visits import read_stop_visits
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
    folder: Path
    networks: list[Network]
    rules: Matching
    reports: pa.Table  # pings, or else reported stop visits

    @classmethod
    def load(cls, folder: Path) -> "City":
        """The first agency of the folder's `bustr.toml`."""
        config = load_config(folder / "bustr.toml")
        agency = config.agency[0]
        feeds = [feed for feed, _ in read_feeds(agency, config.storage)]
        table, read = (PINGS, read_positions) if agency.avl else (REPORTED_VISITS, read_stop_visits)
        files = list_files(agency.avl or str(agency.stop_visits), config.storage)
        reports = pa.concat_tables(
            rows[table] for rows in read(files, agency, feeds[-1].timezone) if table in rows
        )
        distinct = reports.select(table.key).to_pandas().drop_duplicates().sort_values(list(table.key))
        networks = build_networks(feeds, agency, config.network, config.storage)
        return cls(folder, networks, config.matching, reports.take(distinct.index.to_numpy()))

    def match(self) -> Rows:
        matcher = Matcher(self.networks, self.rules)
        has_pings = self.reports.schema == PINGS.schema
        return matcher.match_pings(self.reports) if has_pings else matcher.match_visits(self.reports)

    def truth(self, name: str) -> pd.DataFrame:
        """What really happened in a simulated city: `pings` or `stop_visits`."""
        return pd.read_parquet(self.folder / "truth" / name)
