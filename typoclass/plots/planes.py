"""Rows on the axes of the global analysis, or of their own cluster's."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from typoclass.errors import InputError
from typoclass.models import LocalFit
from typoclass.models.cells import CellModel
from typoclass.plots import clouds, style
from typoclass.plots.clouds import Cloud, Plane
from typoclass.plots.subjects import (
    Fitted,
    analysis,
    classes_of,
    heading,
    refusal,
    result_of,
    sampled,
)
from typoclass.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def has_plane(result: Result) -> bool:
    """The rows of one cell would all lie on one point, so a table of counts has maps instead."""
    return not isinstance(result.model, CellModel)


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
    if not has_plane(result):
        raise refusal("factor_plane", "rows that are more than cells of a table", result)
    local = analysis(result, cluster)
    chosen = [a for a in _chosen(axes, result.study.n_components) if local.factors[0][:, a].any()]
    if not chosen:
        return style.blank(style.canvas(ax, heading(cluster)), "This analysis has no such axis.")
    name, figures = local.headline()
    words = [f"{name.removesuffix('s')} {figures[a]:#.3g}" for a in chosen]
    title = heading(cluster)
    if len(chosen) == 1 and len(local.factors) > 1 and type(local).scores is LocalFit.scores:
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
    if (classes := classes_of(result)) and (cluster is not None or k == 1):
        target = style.plain(result.study.variables.sets[1][0].name)
        return plane.class_clouds(classes, sampled(result, cluster)), target
    numbers = range(k) if cluster is None else [cluster]
    return [
        plane.cloud(i, str(i), result.moments[i], sampled(result, i)) for i in numbers
    ], "Cluster"
