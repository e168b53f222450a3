"""A map of link speeds, as a picture."""

from dataclasses import dataclass, replace
from pathlib import Path

from matplotlib.collections import LineCollection

from bustr.analysis.canvas import RULE, SOFT, SPEED_COLOURS, SPEED_NORM, open_canvas
from bustr.analysis.speed_map import SpeedMap
from schemas.errors import NotEnoughDataError


@dataclass(frozen=True)
class MapChoice:
    """Which speeds a map shows. None takes them all."""

    route_ids: list[str] | None = None
    direction_id: int | None = None
    day_type: str | None = None
    period: str | None = None

    def narrow(self, speed_map: SpeedMap) -> SpeedMap:
        """Keep only the chosen speeds. If there are none, say what there is to choose from."""
        speeds = speed_map.speeds
        wanted = {
            "route_id": self.route_ids,
            "direction_id": [self.direction_id],
            "day_type": [self.day_type],
            "period": [self.period],
        }
        for column, values in wanted.items():
            if values and values != [None]:
                if not (is_chosen := speeds[column].isin(values)).any():
                    known = ", ".join(map(str, sorted(speeds[column].dropna().unique())[:20])) or "none"
                    raise NotEnoughDataError(
                        f"No bus was timed with {column} {values[0]}", f"Those with speeds are: {known}."
                    )
                speeds = speeds[is_chosen]
        return replace(speed_map, speeds=speeds)


def plot_map(speed_map: SpeedMap, title: str, destination: Path) -> None:
    """Draw each link in the colour of its speed, the slowest on top."""
    sums = speed_map.speeds.groupby("link")[["driven_m", "driven_s"]].sum()
    speeds_kmh = (3.6 * sums["driven_m"] / sums["driven_s"]).sort_values(ascending=False)
    lines = [speed_map.lines[link] / 1000 for link in speeds_kmh.index]
    with open_canvas(destination, title, (11, 8)) as figure:
        axes = figure.subplots()
        behind = [line / 1000 for line in speed_map.streets or speed_map.lines]
        axes.add_collection(LineCollection(behind, colors=RULE, linewidths=0.8), autolim=False)
        coloured = LineCollection(lines, cmap=SPEED_COLOURS, norm=SPEED_NORM, linewidths=2, capstyle="round")
        coloured.set_array(speeds_kmh.to_numpy())
        axes.add_collection(coloured)
        axes.set(xlabel="km east", ylabel="km north")
        axes.set_aspect("equal", "datalim")
        axes.grid(False)
        if speed_map.streets:
            axes.set_title("Streets © OpenStreetMap contributors", loc="right", color=SOFT, fontsize=8)
        figure.colorbar(coloured, label="km/h between stops", extend="max", aspect=40, pad=0.01)
