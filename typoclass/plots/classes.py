"""What the plots of classes share: their canonical variates, and their clouds on those."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.models.cva import CVA
from typoclass.plots import clouds, style
from typoclass.plots.clouds import Cloud, Plane
from typoclass.plots.subjects import (
    Fitted,
    analysis,
    classes_of,
    refusal,
    result_of,
    sampled,
)
from typoclass.reduction.fit import WideFit
from typoclass.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def with_classes(fit: Fitted, plot: str) -> Result:
    result = result_of(fit)
    if not classes_of(result):
        raise refusal(plot, "the classes of 'lda' or 'cva'", result)
    return result


def variates_of(
    result: Result, cluster: int | None, metric: str | None = None, n_axes: int | None = None
) -> Any:
    """Analyse the moments as canonical variates, on which a class's spread is a circle."""
    local = analysis(result, cluster)
    model = result.model if isinstance(result.model, CVA) else CVA()
    model = replace(model, metric=metric or model.metric)
    study = result.study if result.wide else local.study
    study = replace(study, n_components=n_axes or study.n_components)
    if result.wide:
        return WideFit.of(model, local.moments, study)
    return model.fit(local.moments, study)


def clouds_of(result: Result, cluster: int | None, variates: Any) -> list[Cloud]:
    forms = [(0, int(a)) for a in np.flatnonzero(variates.factors[0].any(axis=0))]
    if not forms:
        return []
    return Plane(variates, forms).class_clouds(classes_of(result), sampled(result, cluster))


def draw_classes(
    ax: "Axes | None",
    title: str,
    axis: str,
    result: Result,
    groups: list[Cloud],
    faint: bool = False,
) -> "Axes":
    n_axes = len(groups[0].mean)
    ax = style.canvas(ax, title, *(f"{axis} {a + 1}" for a in range(n_axes)))
    clouds.draw(ax, groups, class_name(result), faint)
    if n_axes == 2:
        ax.set_aspect("equal", adjustable="datalim")
    return ax


def class_name(result: Result) -> str:
    return style.plain(result.study.variables.sets[1][0].name)
