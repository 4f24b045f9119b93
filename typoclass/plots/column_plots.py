"""Each cluster's profile over the columns, in the data's units."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.errors import InputError, suggestion
from typoclass.models.column_summaries import CategoricalSummary, ColumnSummary, NumericSummary
from typoclass.plots import style
from typoclass.plots.style import MAX_PANELS, Fitted, refusal, result_of
from typoclass.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Columns share a scale if their deviations are within this ratio, and their means within so many
#: deviations.
MAX_SPREAD_RATIO, MAX_MEAN_RANGE = 4, 12
MAX_CATEGORIES = 6


def cluster_profiles(
    fit: Fitted, columns: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot each cluster's means across the numeric columns, as a line.

    The scale is the data's own if the columns are alike, as a survey's answers or a spectrum are.
    Otherwise it is in standard deviations from the mean of all rows.

    Parameters
    ----------
    columns : sequence of str, optional
        By default, every numeric one.
    """
    result = result_of(fit)
    numbers = [
        each for each in fitted(result, "cluster_profiles") if isinstance(each, NumericSummary)
    ]
    if not numbers:
        raise refusal("cluster_profiles", "a numeric column", result)
    numbers = numbers if columns is None else named(numbers, columns, "numeric column")
    means, y = np.array([each.means for each in numbers]).T, "Mean"
    overall = np.array([each.mean for each in numbers])
    if not share_a_scale(numbers):
        means = (means - overall) / [each.deviation or np.inf for each in numbers]
        overall, y = 0 * overall, "Standard deviations from the overall mean"
    ax, few = style.canvas(ax, "Each cluster's means", y=y), len(numbers) <= 40
    key: list[tuple[str, dict[str, Any]]] = []
    for i, row in enumerate(means):
        look = style.line_style(i) | (style.point_style(i) if few else {})
        ax.plot(row, linewidth=1.5 if few else 1, markersize=4.5, **look)
        key.append((style.heading(i), look))
    look = {"color": "#BBBBBB", "linestyle": "-"}
    ax.plot(overall, linewidth=1, zorder=1, **look)
    ax.grid(axis="x", color=style.FAINT, linewidth=0.4)
    style.name_ticks(ax, "x", [each.name for each in numbers], 40 if few else 16)
    style.legend(ax, [*key, (style.heading(None), look)])
    return ax


def share_a_scale(numbers: Sequence[NumericSummary]) -> bool:
    if not (deviations := [each.deviation for each in numbers if each.deviation]):
        return True
    places = np.ptp([each.mean for each in numbers]) <= MAX_MEAN_RANGE * np.median(deviations)
    return bool(places and max(deviations) <= MAX_SPREAD_RATIO * min(deviations))


def cluster_columns(
    fit: Fitted,
    columns: Sequence[str] | None = None,
    most: int = MAX_PANELS,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the clusters side by side in each column, on that column's own scale.

    A numeric column has each cluster's mean and standard deviation, and a categorical one the
    shares of its categories. The panels are the `child_axes` of those returned.

    Parameters
    ----------
    columns : sequence of str, optional
        By default the fitted ones, from that which tells the clusters apart best.
    most : int
        How many to show.
    """
    style.require_count(most)
    summaries = fitted(result_of(fit), "cluster_columns")
    return draw_columns(
        by_separation(summaries) if columns is None else named(summaries, columns), most, ax
    )


def fitted(result: Result, plot: str) -> list[ColumnSummary]:
    if len(result.moments) == 1:
        raise refusal(plot, "several clusters", result)
    return result.column_summaries()


def by_separation(columns: Sequence[ColumnSummary]) -> list[ColumnSummary]:
    return sorted(columns, key=lambda each: -round(each.separation, 9))


def named(known: Sequence[Any], names: Sequence[str], kind: str = "column") -> list[Any]:
    by_name = {each.name: each for each in known}
    if isinstance(names, str) or not len(names):
        raise InputError(f"columns must be a list of one name or more, not {names!r}.")
    for name in names:
        if name not in by_name:
            hint = suggestion(str(name), list(by_name))
            raise InputError(f"The fit has no {kind} {name!r}{hint}")
    return [by_name[name] for name in names]


def draw_columns(columns: Sequence[ColumnSummary], most: int, ax: "Axes | None") -> "Axes":
    kinds = {
        NumericSummary: "means ± one standard deviation",
        CategoricalSummary: "shares of the categories",
    }
    title = " and ".join(dict.fromkeys(kinds[type(each)] for each in columns[:most])).capitalize()
    cut = f": {most} of {len(columns):,} columns" if most < len(columns) else ""
    ax = style.canvas(ax, f"{title}, by cluster{cut}")
    for panel, column in zip(style.panels(ax, len(columns[:most])), columns, strict=False):
        style.caption(panel, style.plain(column.name))
        if isinstance(column, NumericSummary):
            means = np.where(column.weights > 0, column.means, np.nan)
            style.ranges(panel, means[:, None] + np.outer(column.deviations, [0, -1, 1]))
            panel.axhline(column.mean, color=style.FAINT, linewidth=0.8, zorder=0)
        else:
            _shares(panel, column)
    return ax


def _shares(ax: "Axes", column: CategoricalSummary) -> None:
    """Draw a table of percentages, each shaded in its cluster's colour."""
    from matplotlib.colors import to_rgba_array

    held = np.flatnonzero(column.weights.any(axis=0))
    if not held.size:
        style.blank(ax, "no values")
        return
    shown = np.sort(held[np.argsort(-column.separations[held], kind="stable")[:MAX_CATEGORIES]])
    shares, k = column.shares[:, shown].T, len(column.weights)
    cells = np.tile(to_rgba_array(style.colours(k)), (len(shown), 1, 1))
    cells[..., 3] = 0.8 * np.nan_to_num(shares).clip(0, 1)
    ax.imshow(cells, aspect="auto", interpolation="nearest")
    for (j, i), share in np.ndenumerate(shares):
        if k <= 8 and np.isfinite(share):
            text = f"{share:.0%}" if k <= 5 else f"{100 * share:.0f}"
            ax.text(i, j, text, ha="center", va="center", fontsize=7, color=style.INK)
    if len(shown) < len(held):
        style.caption(ax, f"{style.plain(column.name, 16)} ({len(shown)} of {len(held):,})")
    ax.set_yticks(range(len(shown)), [style.plain(column.categories[j], 10) for j in shown], size=7)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    style.name_ticks(ax, "x", range(k), 8)
