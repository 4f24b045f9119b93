"""Where the clusters lie among the rows: along time, and on the map."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from typoclass.core.block import Array
from typoclass.criteria import decoded
from typoclass.data.coordinates import DATES, Coordinate
from typoclass.data.folding import boxes
from typoclass.data.row_times import Times
from typoclass.errors import InputError, suggestion
from typoclass.models.words import divide
from typoclass.parsing.categories import in_days
from typoclass.plots import grids, style
from typoclass.plots.grids import Dimension
from typoclass.plots.style import Fitted, refusal, result_of
from typoclass.results.labels import CHUNK_ROWS
from typoclass.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Clusters past the colours are counted as one.
MAX_CLUSTERS, OTHERS = len(style.PALETTE), "#BBBBBB"
#: The most runs along a line of shares; a map's sides have `Dimension.most`.
MAX_STEPS = 300
#: A time without rows is left blank if it is over so many times the usual one.
BREAK = 5


class LabelCounts(NamedTuple):
    """The rows of each label (labels, runs of each dimension), summed over the other dimensions."""

    dimensions: list[Dimension]
    counts: Array
    clusters: list[int]
    others: list[str]

    @property
    def key(self) -> list[tuple[str, dict[str, Any]]]:
        named = [(str(i), style.colour(i)) for i in self.clusters]
        if len(self.counts) > len(named):
            named += [("others", OTHERS)]
        return [(name, {"color": colour, "marker": "s"}) for name, colour in named]


def dimensions_of(result: Result) -> list[Dimension]:
    """Return the dimensions of the rows, but for those of length 1."""
    shape = [(dim, n) for dim, n in result.row_shape if n > 1] or [("row", len(result.labels))]
    return [Dimension(dim, n, result.coordinates.get(dim)) for dim, n in shape]


def count_labels(
    result: Result, dimensions: list[Dimension], cluster: int | None = None
) -> LabelCounts:
    """Count the labels a chunk at a time; with `cluster`, as that one and the others."""
    every = dimensions_of(result)
    names, shape = [each.name for each in every], [each.length for each in every]
    clusters, slots, n = _slots(len(result.moments), cluster)
    runs = [each.n_runs for each in dimensions]
    counts, n_rows = np.zeros((n + 1) * math.prod(runs), np.int64), len(result.labels)
    for start in range(0, n_rows, CHUNK_ROWS):
        stop, at = min(start + CHUNK_ROWS, n_rows), 0
        labels = slots[decoded(result.labels[start:stop])[0]]
        for box in boxes(shape, start, stop):
            positions = np.ogrid[box]
            lengths = [part.stop - part.start for part in box]
            cells = labels[at : (at := at + math.prod(lengths))].reshape(lengths)
            for each in dimensions:
                cells = cells * each.n_runs + positions[names.index(each.name)] // each.run
            np.add.at(counts, cells.ravel(), 1)
    others = [name for name in names if name not in [each.name for each in dimensions]]
    return LabelCounts(dimensions, counts.reshape(n + 1, *runs)[:n], clusters, others)


def _slots(k: int, cluster: int | None) -> tuple[list[int], Array, int]:
    """Return the clusters that are shown, each label's slot, and the last slot, which is −1's."""
    clusters = list(range(min(k, MAX_CLUSTERS))) if cluster is None else [cluster]
    n = min(k, len(clusters) + 1)
    slots = np.r_[np.full(k, n - 1), n]
    slots[clusters] = range(len(clusters))
    return clusters, slots, n


def _tally_by_date(result: Result, times: Times) -> LabelCounts | None:
    """Count the labels in equal steps of time, whatever the rows' order; None if no time passes."""

    def days() -> Iterator[tuple[int, Array]]:
        return (
            (start, in_days(times.on_the_clock(chunk).to_numpy()))
            for start, chunk in times.chunks()
        )

    ends = np.array([(np.fmin.reduce(chunk), np.fmax.reduce(chunk)) for _, chunk in days()])
    first, last = float(np.fmin.reduce(ends[:, 0])), float(np.fmax.reduce(ends[:, 1]))
    if not last > first:
        return None
    clusters, slots, n = _slots(len(result.moments), None)
    counts, width = np.zeros((n + 1, MAX_STEPS), np.int64), (last - first) / (MAX_STEPS - 1)
    for start, chunk in days():
        labels, known = decoded(result.labels[start : start + len(chunk)])[0], ~np.isnan(chunk)
        steps = np.rint((chunk[known] - first) / width).astype(np.intp)
        np.add.at(counts, (slots[labels[known]], steps), 1)
    # A row stands until the next, unless a break lies between them.
    filled = np.flatnonzero(counts.any(axis=0))
    gaps = np.diff(filled)
    for step, gap in zip(filled, gaps, strict=False):
        if gap <= BREAK * np.median(gaps):
            counts[:, step : step + gap] = counts[:, [step]]
    scale = Coordinate([first, last], MAX_STEPS - 1, DATES)
    return LabelCounts([Dimension(times.name, MAX_STEPS, scale)], counts[:n], clusters, [])


def labels_along(fit: Fitted, dim: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the clusters' shares of the rows along one dimension. This reads all the labels.

    Parameters
    ----------
    dim : str, optional
        By default time or else the first dimension; for a table with no times, its rows' order.
    """
    result = result_of(fit)
    every = dimensions_of(result)
    times = result.times
    by_date = times and dim in (None, times.name) and times.name not in result.coordinates
    if not (times and by_date and (counted := _tally_by_date(result, times))):
        along = (
            max(every, key=lambda each: each.is_time) if dim is None else _named(every, [dim])[0]
        )
        counted = count_labels(result, [along._replace(most=MAX_STEPS)])
    (chosen,) = counted.dimensions
    steps = f", by {chosen.run:,} steps" if chosen.run > 1 else ""
    title = f"The clusters along {style.plain(chosen.name)}{steps}"
    ax = style.canvas(ax, title, y="Share of the rows")
    tops = np.nan_to_num(divide(counted.counts.cumsum(axis=0), counted.counts.sum(axis=0)))
    edges = chosen.edges()
    for top, bottom, (_, look) in zip(tops, [0 * tops[0], *tops], counted.key, strict=False):
        ax.stairs(top, edges, baseline=bottom, fill=True, color=look["color"], linewidth=0)
    ax.set(xlim=(edges.min(), edges.max()), ylim=(0, 1))
    ax.yaxis.set_major_formatter("{x:.0%}")
    grids.scale(ax, "x", chosen)
    style.legend(ax, counted.key, "Cluster")
    return ax


def label_map(
    fit: Fitted,
    cluster: int | None = None,
    dims: Sequence[str] | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the commonest cluster at each place, paler where it is less so. This reads all labels.

    Parameters
    ----------
    cluster : int, optional
        Show that cluster's share of each place's rows instead.
    dims : pair of str, optional
        The dimensions that run up and across. By default latitude and longitude, or the last two.
    """
    result = result_of(fit)
    style.analysis(result, cluster)
    return draw_labels(on_the_map(result, dims, cluster), cluster, ax)


def on_the_map(
    result: Result, dims: Sequence[str] | None = None, cluster: int | None = None
) -> LabelCounts:
    if len(every := dimensions_of(result)) < 2:
        raise refusal("label_map", "rows over two dimensions or more", result)
    if dims is None:
        return count_labels(result, [every[j] for j in grids.sides(every)], cluster)
    if isinstance(dims, str) or not len(dims) == len(set(dims)) == 2:
        raise InputError(f"dims must name two dimensions of the rows, not {dims!r}.")
    return count_labels(result, _named(every, dims), cluster)


def draw_labels(counted: LabelCounts, cluster: int | None, ax: "Axes | None") -> "Axes":
    from matplotlib.colors import LinearSegmentedColormap, to_rgba_array

    (up, across), shares = counted.dimensions, divide(counted.counts, counted.counts.sum(axis=0))
    over = f" over {style.plain(', '.join(counted.others))}" if counted.others else ""
    if cluster is not None:
        ax = style.canvas(ax, f"Cluster {cluster}: share of the rows{over}")
        shades = LinearSegmentedColormap.from_list("", ["#EEEEEE", style.colour(cluster)])
        share = shares[counted.clusters.index(cluster)]
        mesh = grids.draw_map(ax, up, across, share, cmap=shades, vmin=0, vmax=1)
        style.colour_bar(ax, mesh, format="{x:.0%}")
        return ax
    mixed = counted.counts.sum(axis=0).max() > 1
    ax = style.canvas(ax, f"The commonest cluster{over}" if mixed else "Each place's cluster")
    colours = to_rgba_array([look["color"] for _, look in counted.key])[
        counted.counts.argmax(axis=0)
    ]
    colours[..., 3] = np.nan_to_num(shares.max(axis=0))
    grids.draw_map(ax, up, across, colours)
    style.legend(ax, counted.key, "Cluster")
    return ax


def _named(every: Sequence[Dimension], dims: Sequence[str]) -> list[Dimension]:
    known = {each.name: each for each in every}
    for dim in dims:
        if dim not in known:
            hint = suggestion(str(dim), list(known))
            raise InputError(f"The rows do not run along {dim!r}{hint}")
    return [known[dim] for dim in dims]
