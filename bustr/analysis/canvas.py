"""A figure in the report's colours, saved to a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.dates import AutoDateLocator, DateFormatter
from matplotlib.figure import Figure

from bustr.analysis.fonts import cover_scripts
from bustr.output import choose_format, open_output

INK, SOFT, RULE, GREY = "#1d2228", "#636b75", "#e3e2dc", "#858d98"
BLUE, ORANGE, RED = "#2563c9", "#d9730d", "#bb2d2d"
SLOW_TO_FAST = ("#741446", "#bf3537", "#f0a648", "#0b8f86", BLUE)
SPEED_BANDS_KMH = (0, 6, 12, 18, 30, 45)
SPEED_COLOURS, SPEED_NORM = ListedColormap(SLOW_TO_FAST), BoundaryNorm(SPEED_BANDS_KMH, len(SLOW_TO_FAST))

_FORMATS = ("png", "svg", "pdf")
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a stop's name may hold dollar signs
    "font.size": 9,
    "text.color": INK,
    "axes.edgecolor": RULE,
    "axes.labelcolor": SOFT,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": RULE,
    "grid.linewidth": 0.5,
    "xtick.color": SOFT,
    "ytick.color": SOFT,
    "legend.frameon": False,
}


@contextmanager
def open_canvas(destination: Path, title: str, size_inches: tuple[float, float]) -> Iterator[Figure]:
    """Yield an empty figure, and save it in the format of the file's suffix when the block ends."""
    format = choose_format(None, destination, _FORMATS)
    with mpl.rc_context(_STYLE):
        figure = Figure(size_inches, dpi=130, layout="constrained")
        figure.suptitle(title, x=0.01, ha="left", fontsize=13, fontweight="bold")
        yield figure
        with cover_scripts(figure), open_output(destination) as sink:
            figure.savefig(sink, format=format)


def label_clock(axis: mpl.axis.Axis) -> None:
    """Label an axis of local times with hours and minutes."""
    axis.set_major_locator(AutoDateLocator(minticks=4, maxticks=14))
    axis.set_major_formatter(DateFormatter("%H:%M"))
    axis.set_label_text("Local time")
