"""The map to zoom and hover. Bokeh draws it, from the JavaScript that its package carries."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from bokeh.embed import json_item
from bokeh.models import ColumnDataSource, DataRange1d, HoverTool, WheelZoomTool
from bokeh.models.annotations.dimensional import MetricLength
from bokeh.models.annotations.legends import ScaleBar
from bokeh.plotting import figure
from bokeh.resources import Resources

from bustr.analysis.canvas import GREY, SLOW_TO_FAST, SPEED_BANDS_KMH
from bustr.analysis.speed_map import SpeedMap
from bustr.output import open_output
from bustr.report.stage import load_templates

# Bokeh escapes the values that it puts in these.
_TOOLTIPS = [("From", "@from_stop"), ("To", "@to_stop"), ("Routes", "@routes"), ("Speed", "@speed")]


@dataclass(frozen=True)
class LiveMap:
    """All that `live_map.html` needs: the plot with no links yet, and what its script picks links from."""

    library: str
    data: dict[str, Any]
    has_streets: bool


def build_live_map(speed_map: SpeedMap) -> LiveMap:
    """Build a map whose route, direction, day type and period the reader chooses."""
    speeds = speed_map.speeds.assign(direction_id=speed_map.speeds["direction_id"].fillna(-1).astype(int))
    # Routes are listed as people count them: 7, 29, 102.
    speeds = speeds.assign(length=speeds["route_name"].str.len())
    by_direction = speeds.groupby(["length", "route_name", "route_id", "direction_id"])
    directions = [
        {
            "route_id": route_id,
            "route": name,
            "direction": direction,
            # With no direction_id both ways are drawn together, so neither's headsign names them.
            "to": next(iter(rows["headsign"].mode()), "") if direction >= 0 else "",
        }
        for (_, name, route_id, direction), rows in by_direction
    ]
    stops = speeds.groupby("link")[["from_stop", "to_stop"]].first().fillna("")
    (day_type, day_types), (period, periods) = (
        speeds[name].factorize(sort=True) for name in ("day_type", "period")
    )
    columns = (speeds["link"], by_direction.ngroup(), day_type, period, speeds["passes"])
    data = {
        "plot": json.dumps(json_item(_draw_base(speed_map))),  # as text, since the order of its keys matters
        "links": {
            link: [*np.rint(speed_map.lines[link]).astype(int).T.tolist(), *names]
            for link, *names in stops.itertuples()
        },
        "directions": directions,
        "day_types": list(day_types),
        "periods": list(periods),
        "rows": np.rint(np.column_stack([*columns, speeds["driven_m"], 10 * speeds["driven_s"]]))
        .astype(int)
        .tolist(),
        "bands": list(zip(SPEED_BANDS_KMH, SLOW_TO_FAST, strict=False)),
    }
    return LiveMap(_read_library(), data, bool(speed_map.streets))


def write_map_page(speed_map: SpeedMap, title: str, destination: Path) -> None:
    """Write a page that has the map alone."""
    page = (
        load_templates().get_template("map_page.html").render(title=title, live_map=build_live_map(speed_map))
    )
    with open_output(destination) as sink:
        sink.write(page.encode())


def _draw_base(speed_map: SpeedMap) -> Any:
    zoom = WheelZoomTool()
    plot = figure(
        sizing_mode="stretch_both",
        match_aspect=True,
        tools=["pan", zoom, "zoom_in", "zoom_out", "reset"],
        active_scroll=zoom,
        x_axis_type=None,
        y_axis_type=None,
        background_fill_color=None,
        border_fill_color=None,
        outline_line_color=None,
    )
    plot.toolbar.logo = None
    # One line with gaps draws far quicker than thousands of short ones.
    gap = np.full((1, 2), np.nan)
    behind = np.concatenate([part for line in speed_map.streets or speed_map.lines for part in (line, gap)])
    plot.line(*behind.astype(np.float32).T, color=GREY, alpha=0.35)
    names = ("xs", "ys", "colour", "from_stop", "to_stop", "routes", "speed")
    source = ColumnDataSource({name: [] for name in names}, name="links")
    links = plot.multi_line("xs", "ys", color="colour", line_width=3, line_cap="round", source=source)
    plot.x_range, plot.y_range = DataRange1d(renderers=[links]), DataRange1d(renderers=[links])
    plot.add_tools(
        HoverTool(renderers=[links], tooltips=_TOOLTIPS, line_policy="interp", limit=2, visible=False)
    )
    plot.add_layout(
        ScaleBar(range=plot.x_range, unit="m", dimensional=MetricLength(), location="bottom_left")
    )
    return plot


@cache
def _read_library() -> str:
    return Resources(mode="inline", components=["bokeh"], log_level="error").render_js()
