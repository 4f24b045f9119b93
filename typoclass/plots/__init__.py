"""Pictures of a result, drawn from the result alone.

Each function takes a fitted estimator, a result or a result's path. It draws on `ax`, or on a new
pyplot figure, and returns the axes. `cluster=None` means the global analysis of all rows.
"""

from typoclass.models.ca.fit import CorrespondenceFit
from typoclass.plots.overview import convergence, eigenvalues, loadings
from typoclass.plots.planes import factor_plane, has_plane
from typoclass.plots.style import colours
from typoclass.plots.subjects import Fitted, classes_of, result_of
from typoclass.plots.tables import cell_clusters, correspondence_map
from typoclass.plots.variates import andrews_curves, canonical_means, profiles
from typoclass.plots.views import metric_view, views_of

__all__ = [
    "andrews_curves",
    "applicable",
    "canonical_means",
    "cell_clusters",
    "colours",
    "convergence",
    "correspondence_map",
    "eigenvalues",
    "factor_plane",
    "loadings",
    "metric_view",
    "profiles",
]


def applicable(fit: Fitted) -> list[str]:
    """Name the plots that suit this result. A view is named as in "metric_view:range"."""
    result = result_of(fit)
    names = ["convergence", "eigenvalues"]
    names += ["factor_plane" if has_plane(result) else "cell_clusters", "loadings"]
    if classes_of(result):
        names += ["canonical_means", "profiles", "andrews_curves"]
        names += [f"metric_view:{view}" for view in views_of(result)]
    if isinstance(result.global_fit, CorrespondenceFit):
        names.append("correspondence_map")
    return names
