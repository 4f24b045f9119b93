"""Pictures of a result, drawn from the result alone.

Each function takes a fitted estimator, a result or a result's path. It draws on `ax`, or on a new
pyplot figure, and returns the axes. `cluster=None` means the global analysis of all rows.
"""

from collections.abc import Iterator

from typoclass.errors import InputError, suggestion
from typoclass.plots import field_plots
from typoclass.plots.class_plots import (
    andrews_curves,
    canonical_means,
    metric_view,
    profiles,
    views_of,
)
from typoclass.plots.column_plots import cluster_columns, cluster_profiles
from typoclass.plots.contingency_plots import cell_clusters, correspondence_map
from typoclass.plots.field_plots import loading_curves, loading_map, mean_map
from typoclass.plots.item_plots import item_profiles
from typoclass.plots.label_plots import dimensions_of, label_map, labels_along
from typoclass.plots.overview import convergence, eigenvalues, factor_plane, loadings
from typoclass.plots.pair_plots import column_pair
from typoclass.plots.regression_plots import coefficients, regression_lines
from typoclass.plots.single_cell_plots import embedding, markers
from typoclass.plots.style import Fitted, colours, result_of
from typoclass.results.item_probabilities import has_items
from typoclass.results.result import Result

__all__ = [
    "andrews_curves",
    "applicable",
    "canonical_means",
    "cell_clusters",
    "cluster_columns",
    "cluster_profiles",
    "coefficients",
    "colours",
    "column_pair",
    "convergence",
    "correspondence_map",
    "eigenvalues",
    "embedding",
    "factor_plane",
    "item_profiles",
    "label_map",
    "labels_along",
    "loading_curves",
    "loading_map",
    "loadings",
    "markers",
    "mean_map",
    "metric_view",
    "profiles",
    "regression_lines",
]


def applicable(fit: Fitted) -> list[str]:
    """Name the plots that suit this result. A view is named as in "metric_view:range"."""
    result, names = result_of(fit), []
    known = [name for name in __all__ if name not in ("applicable", "colours")]
    for name in dict.fromkeys(["convergence", *result.global_fit.plots(), *_of_any_model(result)]):
        if name == "metric_view":
            names += [f"{name}:{view}" for view in views_of(result)]
        elif name in known:
            names.append(name)
        elif name != "relation":  # a section of the report, which factor_plane draws
            raise InputError(
                f"The model {result.model.name!r} chooses the plot {name!r}, which does not exist"
                + suggestion(name, known)
            )
    return names


def _of_any_model(result: Result) -> Iterator[str]:
    if field_plots.with_scores(result, maps := field_plots.maps_of(result)):
        yield "loading_map"
    if field_plots.with_means(result, maps):
        yield "mean_map"
    if field_plots.with_scores(result, field_plots.spectra_of(result)):
        yield "loading_curves"
    if has_items(result):
        yield "item_profiles"
    if len(result.moments) == 1:
        return
    if result.markers is not None:
        yield "markers"
    if result.embedding:
        yield "embedding"
    yield "cluster_columns"
    if result.study.variables.numeric:
        yield "cluster_profiles"
    dimensions = dimensions_of(result)
    if result.times or any(each.is_time for each in dimensions):
        yield "labels_along"
    if len(dimensions) > 1:
        yield "label_map"
