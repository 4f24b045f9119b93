"""Redundancy analysis as the first release's example wrote it, which must keep working as it is."""

from functools import cached_property

import numpy as np

from typoclass import models


class RedundancyFit(models.LocalFit):
    table_names = ("slopes",)

    @cached_property
    def solution(self):
        """Factors a of unit variance, and the covariances (features of Y, axes) with them."""
        basis, cross = self.whitening(0), self.covariance[np.ix_(*self.study.variables.features)]
        left = np.linalg.svd(basis.T @ cross).U
        a = basis @ left @ np.eye(len(left), self.study.n_components)  # zero for a missing axis
        a *= np.copysign(1, a.sum(axis=0))
        return a, cross.T @ a

    @property
    def factors(self):
        return self.solution[:1]

    @property
    def slopes(self):
        return self.by_axis(self.solution[1], self.study.variables.feature_names(1))

    @property
    def eigenvalues(self):
        y = self.study.variables.features[1]
        return (self.solution[1] ** 2).sum(axis=0) / self.covariance[y, y].sum()

    @property
    def n_parameters(self):
        m = self.study.n_components
        return m * (sum(self.study.variables.dimensions) - m)

    def ratio_terms(self):
        """One term, Σ|y − ŷ|² / Σ|y|², with one form for each column of Y."""
        x, y = (np.eye(len(self.covariance))[own] for own in self.study.variables.features)
        a, slopes = self.solution
        return models.Ratios(errors=(y - slopes @ a.T @ x)[None], signals=y[None])

    def predict(self, block):
        y = self.study.variables.features[1]
        return self.origin[y] + self.scores(block) @ self.solution[1].T


class Redundancy(models.Model):
    name = "rda"

    def fit(self, moments, study):
        return RedundancyFit(self, moments, study)
