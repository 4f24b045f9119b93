"""Albers and Gower's views of the classes when W is singular."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.linear import pad
from typoclass.errors import InputError
from typoclass.plots import clouds, style
from typoclass.plots.classes import clouds_of, draw_classes, variates_of, with_classes
from typoclass.plots.clouds import Cloud
from typoclass.plots.subjects import (
    Fitted,
    heading,
    refusal,
)
from typoclass.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VIEWS = ("range", "intersection", "combined")
#: Beyond this many rows, lines from each to its mean would hide the points.
SPOKES = 400


def metric_view(
    fit: Fitted, view: str, cluster: int | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot one panel of Albers and Gower's Figure 1, whichever metric was fitted.

    Parameters
    ----------
    view : "range", "intersection" or "combined"
        Rows and means in the range of W; the means in the intersection space, where rows do not
        vary; or those means with the rows' departures from the first view, magnified to be seen.
        The last two need a singular W.
    """
    if view not in VIEWS:
        raise InputError(f"view must be one of {', '.join(map(repr, VIEWS))}, not {view!r}.")
    result = with_classes(fit, "metric_view")
    metric = "range" if view == "range" else "intersection"
    groups = clouds_of(result, cluster, variates_of(result, cluster, metric, 2))
    if not groups and view not in views_of(result):
        raise refusal(f"The view {view!r}", f"means that differ in the {metric} space", result)
    title = f"{heading(cluster)}: {view} {'view' if view == 'combined' else 'space'}"
    if not groups:
        return style.blank(style.canvas(ax, title))
    spread = (
        []
        if view != "combined"
        else clouds_of(result, cluster, variates_of(result, cluster, "range", 2))
    )
    if spread:
        groups, factor = _combined(groups, spread)
        title += f", spread × {factor:g}"
    elif metric == "intersection":
        groups = [replace(each, points=np.empty((0, len(each.mean)))) for each in groups]
    ax = draw_classes(ax, title, f"{metric.capitalize()} axis", result, groups)
    _spokes(ax, groups)
    clouds.mark_means(ax, groups)
    return ax


def views_of(result: Result) -> list[str]:
    """Name the views in which the global analysis has an axis."""
    inside, outside = (variates_of(result, None, view, 2).factors[0].any() for view in VIEWS[:2])
    return [v for v, has in zip(VIEWS, (inside, outside, inside and outside), strict=True) if has]


def _combined(means: list[Cloud], spread: list[Cloud]) -> tuple[list[Cloud], float]:
    """Set each class's spread about its mean. The spaces share no unit, so any factor is true."""
    n_axes = len(means[0].mean)

    def fitted(values: Floats) -> Floats:
        return pad(values, n_axes)

    covariance = fitted(fitted(spread[0].covariance).T)
    extent = np.ptp([each.mean for each in means], axis=0).max()
    factor = float(f"{0.05 * extent / np.sqrt(covariance.diagonal().max()):.1g}")
    groups = []
    for centre, own in zip(means, spread, strict=True):
        points = own.points
        if points is not None:
            points = centre.mean + factor * fitted(points - own.mean)
        groups.append(replace(centre, covariance=factor**2 * covariance, points=points))
    return groups, factor


def _spokes(ax: "Axes", groups: list[Cloud]) -> None:
    from matplotlib.collections import LineCollection

    drawn = [(each, each.points) for each in groups if each.points is not None]
    if len(groups[0].mean) == 2 and sum(len(points) for _, points in drawn) <= SPOKES:
        for each, points in drawn:
            lines = [np.array([each.mean, point]) for point in points]
            colour = style.colour(each.number)
            ax.add_collection(LineCollection(lines, color=colour, linewidth=0.5, alpha=0.4))
