"""The plots of canonical variates, for the models that have classes."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.variables import Category
from typoclass.plots import clouds, style
from typoclass.plots.classes import class_name, clouds_of, draw_classes, variates_of, with_classes
from typoclass.plots.subjects import (
    Fitted,
    classes_of,
    heading,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PROFILES_SHOWN, WAVES_SHOWN = 4, 7
#: Beyond this many classes, their rows would hide their means.
CLASSES_WITH_ROWS = 8
#: Beyond this ratio of standard deviations, one variable would flatten the others' profiles.
UNLIKE_UNITS = 10


def canonical_means(fit: Fitted, cluster: int | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the classes' means on the first two canonical variates, with confidence circles.

    A circle is for the true mean, and takes the axes and the partition as fixed. With one axis it
    is an interval. The level is the model's `confidence`, or 95%.
    """
    result = with_classes(fit, "canonical_means")
    variates = variates_of(result, cluster, n_axes=min(2, result.study.n_components))
    title = f"{heading(cluster)}: canonical means"
    if not (groups := clouds_of(result, cluster, variates)):
        return style.blank(style.canvas(ax, title))
    radii, n_axes = variates.radii["mean"].to_numpy(), len(groups[0].mean)
    if (radii > 0).any():
        title += f", {100 * variates.model.confidence:g}% {('intervals', 'circles')[n_axes - 1]}"
        title += "\nas if the partition were fixed" * (cluster is not None and len(result.fits) > 1)
    if len(groups) > CLASSES_WITH_ROWS:
        groups = [replace(each, points=None) for each in groups]
    ax = draw_classes(ax, title, "Canonical variate", result, groups, faint=True)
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
    result = with_classes(fit, "profiles")
    variates = variates_of(result, cluster)
    if group is None:
        table, title, y = variates.profiles, "profiles of the axes", "Profile"
    else:
        table, y = variates.decompose(group), "Mean less grand mean"
        title = f"profile of {style.plain(group)}"
    deviations = result.deviations
    if deviations.max() > UNLIKE_UNITS * deviations[deviations > 0].min(initial=np.inf):
        table, y = table / np.where(deviations > 0, deviations, 1.0), f"{y} (SD)"
    some = f", first {PROFILES_SHOWN} of {len(table)}" * (len(table) > PROFILES_SHOWN)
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
    for place, (_, row, own) in enumerate(lines):
        own |= {"marker": style.MARKERS[place] * few, "markersize": 4}
        ax.plot(row, linewidth=1.5 if few else 0.9, zorder=3 - place / 10, **own)
    ax.axhline(0, color=style.FAINT, linewidth=0.8, zorder=0)
    style.name_ticks(ax, "x", list(table.columns), 16)
    style.legend(ax, [(label, look) for label, _, look in lines])
    return ax


def andrews_curves(fit: Fitted, cluster: int | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each canonical mean z as z₁/√2 + z₂ sin t + z₃ cos t + z₄ sin 2t + …

    The integral of the squared gap between two curves is π times the means' squared distance
    on the axes drawn, which are the first seven at most.
    """
    result = with_classes(fit, "andrews_curves")
    means = variates_of(result, cluster).canonical_means
    some = f", {WAVES_SHOWN} of {means.shape[1]} axes" * (means.shape[1] > WAVES_SHOWN)
    means = means.iloc[:, :WAVES_SHOWN]
    ax = style.canvas(ax, f"{heading(cluster)}: Andrews curves{some}", "t", "f(t)")
    if means.empty:
        return style.blank(ax)
    t, order = np.linspace(-np.pi, np.pi, 241), np.arange(means.shape[1])[:, None]
    waves = np.where(order % 2, np.sin((order + 1) // 2 * t), np.cos(order // 2 * t))
    waves[0] = np.sqrt(0.5)
    key = []
    for name, curve in zip(means.index, means.to_numpy() @ waves, strict=True):
        number = classes_of(result).index(name)
        look: dict[str, Any] = style.point_style(number) | {"linestyle": "-", "markersize": 4}
        ax.plot(t, curve, linewidth=1.3, markevery=(7 * number % 40, 40), **look)
        key.append((style.plain(name, 18), look))
    ax.set_xticks(np.linspace(-np.pi, np.pi, 5), ["−π", "−π/2", "0", "π/2", "π"])
    ax.set_xlim(-np.pi, np.pi)
    style.legend(ax, key, class_name(result))
    return ax
