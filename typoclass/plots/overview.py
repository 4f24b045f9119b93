"""The plots that any model can have: the objective, eigenvalues, loadings and factor planes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.errors import InputError
from typoclass.plots import clouds, style
from typoclass.plots.clouds import Cloud, Plane
from typoclass.plots.style import Fitted, analysis, heading, refusal, result_of, sampled
from typoclass.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AXES_SHOWN = 3


def convergence(fit: Fitted, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the objective after each pass over the data. Lower is better."""
    result = result_of(fit)
    title = "Converged" if result.converged else "Stopped before converging"
    ax = style.canvas(ax, title, "Pass", f"Objective ({result.settings.criterion})")
    n = len(result.history)
    marker = "o" if n <= 40 else ""
    ax.plot(range(1, n + 1), result.history, color=style.colour(0), marker=marker, markersize=4)
    ax.set_xlim(0.5, n + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(axis="y", color=style.FAINT, linewidth=0.6)
    return ax


def eigenvalues(fit: Fitted, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each cluster's eigenvalues as points, over bars for those of the global analysis."""
    result = result_of(fit)
    if result.model.regresses:
        raise refusal("eigenvalues", "axes", result)
    k, m = result.eigenvalues.shape
    title = "Local against global eigenvalues" if k > 1 else "Eigenvalues"
    ax = style.canvas(ax, title, "Axis", "Eigenvalue")
    positions = np.arange(1, m + 1)
    ax.bar(positions, result.global_fit.eigenvalues, 0.8, color=style.FAINT, zorder=0)
    key: list[tuple[str, dict[str, Any]]] = [
        ("All rows", {"color": style.FAINT, "marker": "s", "markersize": 8})
    ]
    for i, values in enumerate(result.eigenvalues):
        shift, look = 0.7 * ((i + 0.5) / k - 0.5), style.point_style(i)
        ax.vlines(positions + shift, 0, values, color=look["color"], linewidth=0.8, alpha=0.6)
        size = 7 if k * m < 40 else 4
        ax.plot(positions + shift, values, linestyle="", markersize=size, clip_on=False, **look)
        key.append((heading(i), look))
    ax.set_xlim(0.4, m + 0.6)
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=12)
    if k > 1:
        style.legend(ax, key)
    return ax


def loadings(
    fit: Fitted, cluster: int | None = None, most: int = 12, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot the variables' correlations with their own set's scores, on the first three axes.

    Parameters
    ----------
    cluster : int, optional
        By default, the global analysis.
    most : int
        How many variables to show. The sets take turns to give their strongest.
    """
    style.require_count(most)
    result = result_of(fit)
    local = analysis(result, cluster)
    if not local.factors or result.model.regresses:
        raise refusal("loadings", "factors", result)
    tables = [local.loadings_of(s, each[:, :AXES_SHOWN]) for s, each in enumerate(local.factors)]
    tables = [np.nan_to_num(each) for each in tables]  # a column that was set aside has none
    sets = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    names = [name for s in range(len(tables)) for name in result.variables.feature_names(s)]
    ranks = np.concatenate([(-np.abs(table).max(axis=1)).argsort().argsort() for table in tables])
    shown = np.argsort(ranks, kind="stable")[:most]
    values = np.vstack(tables)
    shown = shown[np.lexsort((-np.abs(values[shown, 0]), sets[shown]))]

    some = f", the strongest {len(shown)} of {len(names):,}" if len(shown) < len(names) else ""
    ax = style.canvas(ax, f"{heading(cluster)}: loadings{some}", "Correlation with the axis")
    if not (live := np.flatnonzero(values.any(axis=0))).size:
        return style.blank(ax)
    # Colours stand for clusters everywhere, so the axes differ by shade.
    colour = "#3D4852" if cluster is None else style.colour(cluster)
    height, key = 0.76 / len(live), []
    for place, axis in enumerate(live):
        shade = colour + ("FF", "80", "33")[place]
        rows = np.arange(len(shown)) + (place + 0.5) * height - 0.38
        ax.barh(rows, values[shown, axis], height, color=shade)
        key.append((f"Axis {axis + 1}", {"color": shade, "marker": "s", "markeredgewidth": 0}))
    for edge in np.flatnonzero(np.diff(sets[shown])):
        ax.axhline(edge + 0.5, color=style.GREY, linewidth=0.6, linestyle=":")
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.set_yticks(range(len(shown)), [style.plain(names[j]) for j in shown])
    ax.set(xlim=(-1.03, 1.03), ylim=(len(shown) - 0.4, -0.6), xticks=np.linspace(-1, 1, 5))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    style.legend(ax, key)
    return ax


def factor_plane(
    fit: Fitted,
    cluster: int | None = None,
    axes: int | Sequence[int] = (1, 2),
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the sampled rows' scores or, with no sample, ellipses that hold 95% of a normal cloud.

    Parameters
    ----------
    cluster : int, optional
        Show that cluster's rows on its own axes, by class if the model has classes. By default,
        show all rows on the global axes, by cluster.
    axes : pair of int, or int
        Axes count from 1. A single axis gives its X score against its Y score if both sets have
        scores, and else a strip for each group. So does the default, if there is only one axis.
    """
    result = result_of(fit)
    if result.cell_counts is not None:  # the rows of a cell would all lie on one point
        raise refusal("factor_plane", "ordinary rows (not a table of counts)", result)
    local = analysis(result, cluster)
    if not local.factors or result.model.regresses:
        raise refusal("factor_plane", "factors", result)
    chosen = [a for a in _chosen(axes, result.study.n_components) if local.factors[0][:, a].any()]
    if not chosen:
        return style.blank(style.canvas(ax, heading(cluster)), "This analysis has no such axis.")
    name, figures = local.headline()
    words = [f"{style.plain(style.singular(name))} {figures[a]:#.3g}" for a in chosen]
    title = heading(cluster)
    if len(chosen) == 1 and len(local.factors) > 1 and local.scores_by_set:
        plane = Plane(local, [(0, chosen[0]), (1, chosen[0])])
        labels = [f"{side} score, axis {chosen[0] + 1}" for side in "XY"]
        title += f": {words[0]}"
    else:
        plane = Plane(local, [(0, a) for a in chosen])
        labels = [f"Axis {a + 1} ({each})" for a, each in zip(chosen, words, strict=True)]
    if sampled(result, cluster) is None:
        title += " (95% regions)"
    ax = style.canvas(ax, title, *labels)
    clouds.draw(ax, *_groups(result, cluster, plane))
    return ax


def _chosen(axes: int | Sequence[int], m: int) -> list[int]:
    """Return the distinct axes, counted from 0."""
    given = np.ravel(axes).tolist()
    if given == [1, 2] and m == 1:
        return [0]
    if len(given) not in (1, 2) or not all(isinstance(a, int) and 1 <= a <= m for a in given):
        raise InputError(f"axes must be one or two numbers from 1 to {m}, not {axes!r}.")
    return [a - 1 for a in dict.fromkeys(given)]


def _groups(result: Result, cluster: int | None, plane: Plane) -> tuple[list[Cloud], str]:
    """Return the clouds, and what they stand for."""
    k = len(result.moments)
    if result.classes and (cluster is not None or k == 1):
        groups = plane.class_clouds(result.classes, sampled(result, cluster))
        return groups, style.class_name(result)
    numbers = range(k) if cluster is None else [cluster]
    return [
        plane.cloud(i, str(i), result.moments[i], sampled(result, i)) for i in numbers
    ], "Cluster"
