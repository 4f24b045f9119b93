"""Local principal component analysis, written on the public seam alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from typoclass.models import Fit, Ratios, Study, model


@model("pca", n_sets=1, criteria=("mixture", "likelihood", "diday"))
def _Axes(cluster: Any, standardize: bool = False) -> Fit:
    """Principal axes of one set, over a full covariance. The eigenvalues are their variances."""
    study, m = cluster.study, cluster.study.n_components
    (features,), names = study.variables.features, study.variables.feature_names(0)
    scale = np.ones(len(features))
    if standardize:
        overall = study.pooled.products(study.center).diagonal() / study.pooled.weight
        scale = np.sqrt(np.where(overall > 0, overall, 1.0))
    variances, axes = np.linalg.eigh(cluster.covariance / np.outer(scale, scale))
    variances, axes = np.maximum(variances[::-1], 0.0), axes[:, ::-1] / scale[:, None]
    loadings = cluster.loadings_of(0, axes[features, :m])
    signs = np.where(loadings[np.abs(loadings).argmax(axis=0), range(m)] < 0, -1.0, 1.0)
    weights, explained = axes[features, :m] * signs, variances[:m] / (variances.sum() or 1.0)
    beyond = axes * (np.arange(len(features)) >= m)
    return Fit(
        eigenvalues=variances,
        factors=[weights],
        # One term: the variance that the m axes leave, over all the variance.
        ratios=Ratios(errors=beyond.T[None, min(m, len(features) - 1) :], signals=axes.T[None]),
        gaussian=cluster.full_gaussian,
        headline=("shares of variance", explained),
        tables=lambda: {
            "variances": cluster.by_axis(
                np.array([variances[:m], explained]), ["variance", "share"]
            ).T,
            "weights": cluster.by_axis(weights, names),
            "loadings": cluster.by_axis(loadings * signs, names),
        },
    )


@dataclass(frozen=True)
class PCA(_Axes):  # type: ignore[misc,valid-type]
    """The axes are only shown, so a mixture need not refit them at every step."""

    takes_items = True

    def restricts(self, study: Study) -> bool:
        return not study.center
