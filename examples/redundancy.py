"""A model of your own: redundancy analysis, the rank-m regression of Y on X.

To use it as `typoclass fit --model rda`, declare an entry point; see docs/plugins.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from typoclass import TypologicalAnalysis
from typoclass.models import LocalFit, Model, Ratios


@dataclass(frozen=True)
class Redundancy(Model):
    name = "rda"

    def fit(self, moments, study):
        return RedundancyFit(self, moments, study)


class RedundancyFit(LocalFit):
    table_names = ("slopes",)

    @cached_property
    def solution(self):
        """Factors a of unit variance, and Y's covariances with them, one row an axis."""
        x, y = self.study.variables.features
        m, basis, cross = self.study.n_components, self.whitening(0), self.covariance[np.ix_(x, y)]
        left = np.linalg.svd(basis.T @ cross)[0][:, :m]
        a = basis @ np.pad(left, [(0, 0), (0, m - left.shape[1])])
        a *= np.where(a[np.abs(a).argmax(axis=0), range(m)] < 0, -1, 1)
        return a, a.T @ cross

    @property
    def eigenvalues(self):
        """The share of Y's variance that each axis explains."""
        y = self.study.variables.features[1]
        return (self.solution[1] ** 2).sum(axis=1) / self.covariance.diagonal()[y].sum()

    @property
    def factors(self):
        return self.solution[:1]

    @property
    def n_parameters(self):
        m = self.study.n_components
        return m * (sum(self.study.variables.dimensions) - m)

    def ratio_terms(self):
        """One term, Σ|y − ŷ|² / Σ|y|², with one form for each column of Y."""
        x, y = self.study.variables.features
        signals = np.eye(self.study.variables.n_features)[y]
        errors = signals.copy()
        errors[:, x] = -np.matmul(*self.solution).T
        return Ratios(errors[None], signals[None])

    def predict(self, block):
        return self.origin[self.study.variables.features[1]] + self.scores(block) @ self.solution[1]

    @property
    def slopes(self):
        return self.by_axis(self.solution[1].T, self.study.variables.feature_names(1))


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    x = rng.standard_normal((6000, 4))
    y = np.vstack([part @ rng.standard_normal((4, 2)) for part in np.split(x, 3)])
    y += 0.3 * rng.standard_normal(y.shape)  # three regressions, 2,000 rows each
    for k in (1, 3):
        fit = TypologicalAnalysis(k, 2, model=Redundancy()).fit(x, y)
        print(f"k = {k}: sizes {fit.cluster_sizes_}, explained {fit.eigenvalues_.sum(1).round(2)}")
