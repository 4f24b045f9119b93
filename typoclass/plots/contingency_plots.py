"""The plots of a contingency table that has been split."""

from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.linalg import pad
from typoclass.plots import style
from typoclass.plots.style import Fitted, analysis, heading, refusal, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The tables that a map is drawn from, beside "inertias".
SIDES = (("row_coordinates", "row_masses"), ("column_coordinates", "column_masses"))
NAMED = 20
#: The share of a map's width that a letter takes, and of its height that a line takes.
LETTER, LINE = 0.016, 0.045


def correspondence_map(
    fit: Fitted, cluster: int | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot rows and columns in principal coordinates on the first two axes, sized by mass.

    The 20 of each that contribute most are named, where there is room.
    """
    result = result_of(fit)
    tables = analysis(result, cluster).tables()
    if not {"inertias", *SIDES[0], *SIDES[1]} <= tables.keys():
        raise refusal("correspondence_map", "a correspondence analysis", result)
    shares = np.asarray(tables["inertias"]["share"])[:2]
    labels = [f"Axis {a + 1} ({each:.1%} of inertia)" for a, each in enumerate(shares) if each > 0]
    ax = style.canvas(ax, f"{heading(cluster)}: correspondence map", *labels)
    if not labels:
        return style.blank(ax)
    key, names = [], []
    for side, table_names in enumerate(SIDES):
        table, margin = (tables[name] for name in table_names)
        points, masses = pad(table.to_numpy()[:, :2], 2), margin.to_numpy()[margin.to_numpy() > 0]
        inertias = masses * (points**2).sum(axis=1)
        if len(labels) == 1:
            points = np.column_stack([points[:, 0], np.full(len(points), 0.5 - side)])
        look: dict[str, Any] = {"color": style.colour(5 * side), "marker": "o^"[side]}
        sizes = 12 + 70 * masses / masses.max()
        ax.scatter(points[:, 0], points[:, 1], sizes, alpha=0.75, linewidths=0, **look)
        key.append((style.plain(table.index.name), look))
        for j in np.argsort(-inertias)[:NAMED]:
            names.append((inertias[j], points[j], style.plain(table.index[j], 18), look["color"]))
    ax.margins(0.12)
    style.crosshair(ax)
    if len(labels) == 1:
        ax.set(yticks=[], ylim=(-1.5, 1.5))
    else:
        ax.set_aspect("equal", adjustable="datalim")
    _name_points(ax, [each[1:] for each in sorted(names, key=lambda each: -each[0])])
    style.legend(ax, key)
    return ax


def _name_points(ax: "Axes", names: list[tuple[Floats, str, str]]) -> None:
    """Write each name above its point, or below, or not at all if both places are taken."""
    ax.apply_aspect()
    taken: list[tuple[float, float, float]] = []
    for point, name, colour in names:
        x, y = (ax.transData + ax.transAxes.inverted()).transform(point)
        half = LETTER * (len(name) + 0.5) / 2
        for way in (1, -1):
            level = y + way * LINE * 0.8
            if all(abs(x - u) > half + w or abs(level - v) > LINE for u, v, w in taken):
                taken.append((x, level, half))
                ax.annotate(
                    name,
                    (point[0], point[1]),
                    (0, 9 * way),
                    textcoords="offset points",
                    ha="center",
                    va="center",
                    color=colour,
                    fontsize=style.SMALL_FONT,
                )
                break


def cell_clusters(fit: Fitted, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the table with each cell in its cluster's colour and marker, its area by its count."""
    result = result_of(fit)
    if (tables := result.cell_counts) is None:
        raise refusal("cell_clusters", "a table of counts", result)
    (rows,), (columns,) = result.study.variables.sets
    counts, clusters = tables.sum(axis=0), tables.argmax(axis=0)
    ax = style.canvas(ax, "Each cell's cluster", style.plain(columns.name), style.plain(rows.name))
    box = ax.get_window_extent()
    points = 72 / ax.figure.dpi
    side = min(0.6 * points * min(box.height / len(counts), box.width / counts.shape[1]), 26)
    key = []
    for i in range(len(tables)):
        y, x = np.nonzero((clusters == i) & (counts > 0))
        sizes = side**2 * (0.08 + 0.92 * counts[y, x] / counts.max())
        look = style.point_style(i)
        ax.scatter(x, y, sizes, linewidths=0, rasterized=counts.size > 1000, **look)
        key.append((str(i), look))
    style.name_ticks(ax, "x", columns.categories or ())
    style.name_ticks(ax, "y", rows.categories or ())
    ax.set(xlim=(-0.6, counts.shape[1] - 0.4), ylim=(len(counts) - 0.4, -0.6))
    style.legend(ax, key, "Cluster")
    return ax
