"""The plots of classes, on their canonical variates, with Albers and Gower's views."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.linalg import pad
from typoclass.core.variables import Category
from typoclass.errors import InputError
from typoclass.models import LocalFit
from typoclass.plots import clouds, style
from typoclass.plots.clouds import Cloud, Plane
from typoclass.plots.style import Fitted, analysis, heading, refusal, result_of, sampled
from typoclass.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VIEWS = ("range", "intersection", "combined")
#: Beyond this many rows, lines from each to its mean would hide the points.
MAX_SPOKES = 400
PROFILES_SHOWN, WAVES_SHOWN = 4, 7
#: Beyond this many classes, their rows would hide their means.
CLASSES_WITH_ROWS = 8
#: Beyond this ratio of standard deviations, one variable would flatten the others' profiles.
MAX_SPREAD_RATIO = 10


def canonical_means(fit: Fitted, cluster: int | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the classes' means on the first two canonical variates, with confidence circles.

    A circle is for the true mean, and takes the axes and the partition as fixed. With one axis it
    is an interval. The level is the model's `confidence`, or 95%.
    """
    result = _with_classes(fit, "canonical_means")
    variates = analysis(result, cluster).canonical_variates(
        n_axes=min(2, result.study.n_components)
    )
    title = f"{heading(cluster)}: canonical means"
    if not (groups := _clouds_of(result, cluster, variates)):
        return style.blank(style.canvas(ax, title))
    radii, n_axes = variates.radii["mean"].to_numpy(), len(groups[0].mean)
    if (radii > 0).any():
        title += f", {100 * variates.model.confidence:g}% {('intervals', 'circles')[n_axes - 1]}"
        if cluster is not None and len(result.fits) > 1:
            title += "\nas if the partition were fixed"
    if len(groups) > CLASSES_WITH_ROWS:
        groups = [replace(each, points=None) for each in groups]
    ax = _draw_classes(ax, title, "Canonical variate", result, groups, faint=True)
    for row in np.flatnonzero(radii > 0).tolist():
        clouds.region(ax, groups[row], row, radii[row] * np.eye(n_axes))
    clouds.mark_means(ax, groups, size=5)
    return ax


def profiles(
    fit: Fitted,
    cluster: int | None = None,
    group: Category | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot Van de Geer's profiles V′W across the variables, for the first four axes.

    If the variables' standard deviations differ over tenfold, each is divided by its own.

    Parameters
    ----------
    group : a class, optional
        Show that class's fitted mean, with the weighted profiles that add up to it.
    """
    result = _with_classes(fit, "profiles")
    variates = analysis(result, cluster).canonical_variates()
    if group is None:
        table, title, y = variates.profiles, "profiles of the axes", "Profile"
    else:
        table, y = variates.decompose(group), "Mean minus grand mean"
        title = f"profile of {style.plain(group)}"
    deviations = variates.column_deviations()
    if deviations.max() > MAX_SPREAD_RATIO * deviations[deviations > 0].min(initial=np.inf):
        table, y = table / np.where(deviations > 0, deviations, 1.0), f"{y} (SD)"
    some = f", first {PROFILES_SHOWN} of {len(table)}" if len(table) > PROFILES_SHOWN else ""
    ax = style.canvas(ax, f"{heading(cluster)}: {title}{some}", y=y)
    if table.empty:
        return style.blank(ax)
    values, few = table.to_numpy(), table.shape[1] <= 30
    lines: list[tuple[str, Floats, dict[str, Any]]] = [
        (f"Axis {a + 1}", row, style.line_style(a + (group is not None)))
        for a, row in enumerate(values[:PROFILES_SHOWN])
    ]
    if group is not None:
        lines.insert(0, ("Fitted mean", values.sum(axis=0), {"color": style.INK, "linestyle": "-"}))
    for place, (_, row, appearance) in enumerate(lines):
        appearance |= {"marker": style.MARKERS[place] if few else "", "markersize": 4}
        ax.plot(row, linewidth=1.5 if few else 0.9, zorder=3 - place / 10, **appearance)
    ax.axhline(0, color=style.FAINT, linewidth=0.8, zorder=0)
    style.name_ticks(ax, "x", list(table.columns), 16)
    style.legend(ax, [(label, look) for label, _, look in lines])
    return ax


def andrews_curves(fit: Fitted, cluster: int | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each canonical mean z as z₁/√2 + z₂ sin t + z₃ cos t + z₄ sin 2t + …

    The integral of the squared gap between two curves is π times the means' squared distance
    on the axes drawn, which are the first seven at most.
    """
    result = _with_classes(fit, "andrews_curves")
    means = analysis(result, cluster).canonical_variates().canonical_means
    some = f", {WAVES_SHOWN} of {means.shape[1]} axes" if means.shape[1] > WAVES_SHOWN else ""
    means = means.iloc[:, :WAVES_SHOWN]
    ax = style.canvas(ax, f"{heading(cluster)}: Andrews curves{some}", "t", "f(t)")
    if means.empty:
        return style.blank(ax)
    t, order = np.linspace(-np.pi, np.pi, 241), np.arange(means.shape[1])[:, None]
    waves = np.where(order % 2, np.sin((order + 1) // 2 * t), np.cos(order // 2 * t))
    waves[0] = np.sqrt(0.5)
    key = []
    for name, curve in zip(means.index, means.to_numpy() @ waves, strict=True):
        number = result.classes.index(name)
        look: dict[str, Any] = style.point_style(number) | {"linestyle": "-", "markersize": 4}
        ax.plot(t, curve, linewidth=1.3, markevery=(7 * number % 40, 40), **look)
        key.append((style.plain(name, 18), look))
    ax.set_xticks(np.linspace(-np.pi, np.pi, 5), ["−π", "−π/2", "0", "π/2", "π"])
    ax.set_xlim(-np.pi, np.pi)
    style.legend(ax, key, style.class_name(result))
    return ax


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
    result = _with_classes(fit, "metric_view")
    metric = "range" if view == "range" else "intersection"
    groups = _view(result, cluster, metric)
    if not groups and view not in views_of(result):
        raise refusal(f"The view {view!r}", f"means that differ in the {metric} space", result)
    title = f"{heading(cluster)}: {view} {'view' if view == 'combined' else 'space'}"
    if not groups:
        return style.blank(style.canvas(ax, title))
    spread = _view(result, cluster, "range") if view == "combined" else []
    if spread:
        groups, factor = _combined(groups, spread)
        title += f", spread × {factor:g}"
    elif metric == "intersection":
        groups = [replace(each, points=np.empty((0, len(each.mean)))) for each in groups]
    ax = _draw_classes(ax, title, f"{metric.capitalize()} axis", result, groups)
    _spokes(ax, groups)
    clouds.mark_means(ax, groups)
    return ax


def views_of(result: Result) -> list[str]:
    """Name the views in which the global analysis has an axis."""
    if not result.classes:
        return []
    inside, outside = (bool(_view(result, None, view)) for view in VIEWS[:2])
    return [v for v, has in zip(VIEWS, (inside, outside, inside and outside), strict=True) if has]


def _view(result: Result, cluster: int | None, metric: str) -> list[Cloud]:
    return _clouds_of(result, cluster, analysis(result, cluster).canonical_variates(metric, 2))


def _combined(means: list[Cloud], spread: list[Cloud]) -> tuple[list[Cloud], float]:
    """Set each class's spread about its mean. The spaces share no unit, so any factor is true."""
    n_axes = len(means[0].mean)

    def fitted(values: Floats) -> Floats:
        return pad(values, n_axes)

    covariance = fitted(fitted(spread[0].covariance).T)
    extent = np.ptp([each.mean for each in means], axis=0).max()
    factor = float(f"{0.05 * extent / np.sqrt(covariance.diagonal().max()):.1g}")
    groups = []
    for centre, scatter in zip(means, spread, strict=True):
        points = scatter.points
        if points is not None:
            points = centre.mean + factor * fitted(points - scatter.mean)
        groups.append(replace(centre, covariance=factor**2 * covariance, points=points))
    return groups, factor


def _spokes(ax: "Axes", groups: list[Cloud]) -> None:
    from matplotlib.collections import LineCollection

    drawn = [(each, each.points) for each in groups if each.points is not None]
    if len(groups[0].mean) == 2 and sum(len(points) for _, points in drawn) <= MAX_SPOKES:
        for each, points in drawn:
            lines = [np.array([each.mean, point]) for point in points]
            colour = style.colour(each.number)
            ax.add_collection(LineCollection(lines, color=colour, linewidth=0.5, alpha=0.4))


def _with_classes(fit: Fitted, plot: str) -> Result:
    result = result_of(fit)
    if not result.classes:
        raise refusal(plot, "a model with classes", result)
    return result


def _clouds_of(result: Result, cluster: int | None, variates: LocalFit) -> list[Cloud]:
    forms = [(0, int(a)) for a in np.flatnonzero(variates.factors[0].any(axis=0))]
    if not forms:
        return []
    return Plane(variates, forms).class_clouds(result.classes, sampled(result, cluster))


def _draw_classes(
    ax: "Axes | None",
    title: str,
    axis: str,
    result: Result,
    groups: list[Cloud],
    faint: bool = False,
) -> "Axes":
    n_axes = len(groups[0].mean)
    ax = style.canvas(ax, title, *(f"{axis} {a + 1}" for a in range(n_axes)))
    clouds.draw(ax, groups, style.class_name(result), faint)
    if n_axes == 2:
        ax.set_aspect("equal", adjustable="datalim")
    return ax
