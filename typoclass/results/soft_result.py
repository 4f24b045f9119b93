"""The outcome of a fit under the criterion "mixture", which shares each row among the clusters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import log
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.mixture import Mixture, Statistics
from typoclass.mixture.recent_rows import Recent
from typoclass.models import Study
from typoclass.models.column_summaries import ColumnSummary
from typoclass.models.words import estimate_table
from typoclass.results.result import Result
from typoclass.results.scoring import Scorer, SoftScorer
from typoclass.results.uncertainty import Uncertainty

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class SoftResult(Result):
    """The moments are weighted by membership, and a row's label is its likeliest cluster.

    Attributes
    ----------
    statistics : the mixture's sufficient statistics, over all rows
    uncertainty : the covariances of the estimates, if they have standard errors
    series_starts : under `markov`, the first row of each series
    recent : the rows that a stream holds to find new regimes
    """

    mixture: Mixture
    statistics: Statistics
    uncertainty: Uncertainty | None = None
    series_starts: Array = field(default_factory=lambda: np.zeros(1, np.int64))
    recent: Recent | None = None

    def _studies(self) -> Sequence[Study]:
        known = self.uncertainty
        errors = (known.coefficients, float(known.degrees[0])) if known else (None, np.inf)
        return self.mixture.components.studies(self.study, self.statistics.components, *errors)

    def _global_study(self) -> Study:
        parameters = self.mixture.components.overall_parameters(self.statistics.components)
        return replace(super()._global_study(), parameters=parameters)

    @cached_property
    def scorer(self) -> Scorer:
        predictors = self.mixture.components.predictors() or self.fits
        return SoftScorer(self.fits, predictors, self.mixture)

    @cached_property
    def density(self) -> Mixture:
        return self.mixture

    @property
    def outlier_model(self) -> Mixture:
        return self.mixture

    def _label_totals(self) -> Floats:
        return self.statistics.tally[:, :2]

    @property
    def n_outliers(self) -> int:
        return round(self.statistics.n_outliers)

    @property
    def n_incomplete(self) -> int:
        return round(self.statistics.n_incomplete)

    @property
    def n_groups(self) -> int | None:
        return round(self.statistics.prior.n_units) if self.study.variables.context.groups else None

    @property
    def shares(self) -> Floats:
        sizes = self.statistics.prior.sizes  # of groups, if there are such
        return np.asarray(sizes / sizes.sum())

    @property
    def weight_unit(self) -> float:
        """The weight that counts as one row: the mean, unless all weights are whole."""
        return self.statistics.weight_unit

    @property
    def transitions(self) -> Floats | None:
        """Under `markov`, the chance of each next cluster (k, k), by the present one."""
        return getattr(self.mixture.prior, "transitions", None)

    @property
    def durations(self) -> Floats | None:
        """Under `markov`, the rows that each cluster is expected to last."""
        if (transitions := self.transitions) is None:
            return None
        with np.errstate(divide="ignore"):
            return np.asarray(1 / (transitions * (1 - np.eye(len(transitions)))).sum(axis=1))

    @property
    def certainty(self) -> Floats:
        """The mean membership of each cluster's own rows."""
        _, weights, memberships = self.statistics.tally.T
        return np.asarray(memberships / np.where(weights > 0, weights, 1.0))

    @property
    def log_likelihood(self) -> float:
        """That of all rows, with its constants and without the prior."""
        return (self.statistics.penalties - self.statistics.deviance) / 2

    def _information_criterion(self, penalty: Callable[[float], float]) -> float:
        """Return −2 log L plus, for each parameter, a penalty that depends on the rows' number."""
        n_rows = max(self.statistics.weight / self.weight_unit, self.n_rows)
        deviance = -2 * self.log_likelihood / self.weight_unit
        return deviance + self.mixture.n_parameters * penalty(n_rows)

    @property
    def bic(self) -> float:
        return self._information_criterion(log)

    @property
    def aic(self) -> float:
        return self._information_criterion(lambda n_rows: 2.0)

    @property
    def abic(self) -> float:
        """Sclove's (1987) BIC, adjusted for the size of the sample."""
        return self._information_criterion(lambda n_rows: log((n_rows + 2) / 24))

    @property
    def icl(self) -> float:
        """BIC, plus −2 log of each row's or group's largest membership."""
        return self.bic + self.statistics.ambiguity / self.weight_unit

    @property
    def entropy(self) -> float | None:
        return self.statistics.relative_entropy

    @property
    def tails(self) -> float | None:
        """Student's ν, if the clusters are not Gaussian."""
        return self.mixture.components.choices().get("tails")

    @property
    def covariance_type(self) -> str | None:
        """That of the clusters, if they have covariances."""
        return self.mixture.components.choices().get("covariance_type")

    @property
    def summarised_rows(self) -> list[int] | None:
        labelled = self.statistics.labelled
        return super().summarised_rows and ([round(n) for n in labelled.rows] if labelled else None)

    def _fitted_summaries(self) -> list[ColumnSummary]:
        labelled = self.statistics.labelled
        return labelled.summaries(self.study.variables) if labelled else super()._fitted_summaries()

    def _joint_tables(self) -> "dict[str, pd.DataFrame]":
        import pandas as pd

        known, level = self.uncertainty, getattr(self.model, "confidence", 0.95)
        covariance = known.coefficients if known and known.coefficients.size else None
        sums = self.statistics.components.times(1 / self.weight_unit)
        tables = super()._joint_tables() | self.mixture.components.tables(sums, covariance, level)
        if (k := len(self.moments)) == 1:
            return tables
        if known:
            errors = np.sqrt(np.maximum(known.shares.diagonal(), 0))
            tables["shares"] = pd.DataFrame({"share": self.shares, "std_error": errors})
        if (transitions := self.transitions) is not None:
            starts, ends = ([f"{word} {i}" for i in range(k)] for word in ("from", "to"))
            table = pd.DataFrame(transitions, starts, ends)
            tables["transitions"] = table.assign(duration=self.durations)
        if coefficients := self.mixture.prior.coefficients():
            tables["concomitant"] = self._concomitant_table(*coefficients, level)
        return tables

    def _concomitant_table(self, logits: Floats, to_units: Floats, level: float) -> Any:
        """Give the log-odds against cluster 0. `to_units` undoes the terms' standardising."""
        estimates = (logits[1:] - logits[0]) @ to_units.T
        errors, degrees = np.full(estimates.shape, np.nan), np.inf
        if known := self.uncertainty:
            variances = np.einsum("ta,iaib,tb->it", to_units, known.logits, to_units)
            errors, degrees = np.sqrt(variances.clip(0)), float(known.degrees[0])
        terms = ["(intercept)", *self.study.variables.context.terms]
        labels = [f"cluster {i} vs 0: {term}" for i in range(1, len(logits)) for term in terms]
        return estimate_table(estimates.ravel(), errors.ravel(), labels, degrees, level)
