"""Named dimensions as the sides of a picture. `draw_map` takes any values over two of them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.data.coordinates import DATES, Coordinate
from typoclass.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh

TIMES = {"time", "t", "date", "datetime", "timestamp", "year", "month", "week", "day", "hour"}
LATITUDES, LONGITUDES = {"lat", "latitude"}, {"lon", "long", "longitude"}
UPWARD, ACROSS = LATITUDES | {"y", "rlat", "northing"}, LONGITUDES | {"x", "rlon", "easting"}
#: A map keeps its true shape unless it would be thinner than this.
MAX_ASPECT = 6


class Dimension(NamedTuple):
    """A dimension, cut into at most `most` runs of adjacent positions, all but the last equal."""

    name: str
    length: int
    coordinate: Coordinate | None = None
    most: int = 400

    @property
    def run(self) -> int:
        return -(-self.length // self.most)

    @property
    def n_runs(self) -> int:
        return -(-self.length // self.run)

    @property
    def is_time(self) -> bool:
        last = self.name.lower().rpartition("_")[2]
        return last in TIMES or bool(self.coordinate and " since " in self.coordinate.units)

    def edges(self) -> Floats:
        """Return where the runs begin and end, on the coordinate if there is one."""
        places = np.minimum(np.arange(self.n_runs + 1) * self.run, self.length) - 0.5
        return self.coordinate.at(places) if self.coordinate else places


def sides(dimensions: Sequence[Dimension]) -> tuple[int, int]:
    """Choose, of two dimensions or more, those that run up and across a map."""
    order = sorted(range(len(dimensions)), key=lambda j: not dimensions[j].is_time)
    named = [j for j in order if dimensions[j].name.lower() in UPWARD | ACROSS]
    up, across = [*(j for j in order if j not in named), *named][-2:]
    first, second = dimensions[up], dimensions[across]
    turned = first.is_time or first.name.lower() in ACROSS or second.name.lower() in UPWARD
    return (across, up) if turned and not second.is_time else (up, across)


def scale(ax: "Axes", side: str, dimension: Dimension) -> None:
    """Name side "x" or "y" after a dimension, and mark it in dates if it holds such."""
    from matplotlib import dates

    axis, coordinate = ax.xaxis if side == "x" else ax.yaxis, dimension.coordinate
    units = coordinate.units.replace("_", " ") if coordinate else "position"
    if coordinate is None:
        ax.locator_params(axis="x" if side == "x" else "y", integer=True, min_n_ticks=1)
    elif units == DATES and _are_dates(dimension.edges()):
        module: Any = dates
        axis.set_major_locator(locator := module.AutoDateLocator(minticks=3, maxticks=8))
        axis.set_major_formatter(module.ConciseDateFormatter(locator))
        axis.get_offset_text().set_fontsize(style.SMALL_FONT)
        units = ""
    name = style.plain(dimension.name)
    axis.set_label_text(f"{name} ({style.plain(units, 40)})" if units else name)


def _are_dates(days: Floats) -> bool:
    """Matplotlib counts days from an epoch that can be set, and knows the years 1 to 9999."""
    from matplotlib import rcParams

    usual = np.datetime64(rcParams["date.epoch"]) == np.datetime64(0, "s")
    return bool(usual and days.min() > -700_000 and days.max() < 2_900_000)


def draw_map(
    ax: "Axes", up: Dimension, across: Dimension, values: Array, **look: Any
) -> "QuadMesh":
    """Colour each cell by values (runs up, runs across), or by colours with a last axis of RGBA.

    Coordinates rise upward and to the right, whichever way they are stored, and NaN is left blank.
    `look` goes to `pcolormesh`.
    """
    y, x = up.edges(), across.edges()
    mesh = ax.pcolormesh(x, y, values, shading="flat", rasterized=True, **look)
    scale(ax, "x", across)
    scale(ax, "y", up)
    if up.name.lower() in UPWARD and across.name.lower() in ACROSS:
        aspect = 1.0
        if up.coordinate and up.name.lower() in LATITUDES and np.ptp(y) < 90:
            aspect /= max(np.cos(np.radians((y[0] + y[-1]) / 2)), 0.2)  # meridians converge
        if 1 / MAX_ASPECT < aspect * np.ptp(y) / np.ptp(x) < MAX_ASPECT:
            ax.set_aspect(aspect)
    return mesh
