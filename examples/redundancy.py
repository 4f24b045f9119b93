"""A model of your own: redundancy analysis, the rank-m regression of Y on X."""

import numpy as np

from typoclass import TypologicalAnalysis, models


@models.model("rda")
def Redundancy(cluster):
    variables, m = cluster.study.variables, cluster.study.n_components
    x, y = (np.eye(variables.n_features)[own] for own in variables.features)  # pick out each set
    basis, cross = cluster.whitening(0), x @ cluster.covariance @ y.T
    left = np.linalg.svd(basis.T @ cross).U
    a = basis @ left @ np.eye(len(left), m)  # factors of unit variance; zero for a missing axis
    a *= np.copysign(1, a.sum(axis=0))
    slopes = cross.T @ a
    return models.Fit(
        eigenvalues=(slopes**2).sum(axis=0) / np.trace(y @ cluster.covariance @ y.T),
        factors=[a],
        # One term, Σ|y − ŷ|² / Σ|y|², with one form for each column of Y.
        ratios=models.Ratios(errors=(y - slopes @ a.T @ x)[None], signals=y[None]),
        n_parameters=m * (sum(variables.dimensions) - m),
        predict=lambda block: y @ cluster.origin + cluster.project(block, 0, a @ slopes.T),
        tables=lambda: {"slopes": cluster.by_axis(slopes, variables.feature_names(1))},
    )


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    x = rng.standard_normal((6000, 4))
    y = np.vstack([part @ rng.standard_normal((4, 2)) for part in np.split(x, 3)])
    y += 0.3 * rng.standard_normal(y.shape)  # three regressions, 2,000 rows each
    for k in (1, 3):
        fit = TypologicalAnalysis(k, 2, model=Redundancy()).fit(x, y)
        print(f"k = {k}: sizes {fit.cluster_sizes_}, explained {fit.eigenvalues_.sum(1).round(2)}")
