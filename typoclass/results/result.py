"""The outcome of a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import log
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.moments import Moments
from typoclass.core.settings import Settings
from typoclass.core.variables import Category, Variables
from typoclass.criteria import CRITERIA
from typoclass.criteria.cell_rule import CellRule
from typoclass.data.coordinates import Coordinate
from typoclass.data.folding import RowShape
from typoclass.data.gridded import Grids
from typoclass.data.matching import Matcher
from typoclass.data.reduced import ReducedSet, reduced_sets
from typoclass.data.row_times import Times
from typoclass.engine.local_optima import Starts
from typoclass.engine.sample import Sample
from typoclass.engine.typology import Problem
from typoclass.errors import InputError
from typoclass.mixture import Mixture, Statistics
from typoclass.mixture.factory import gaussians
from typoclass.mixture.recent_rows import Recent
from typoclass.models import LocalFit, Model, Study
from typoclass.models.cell_model import CellModel, counts_of
from typoclass.models.column_summaries import ColumnSummary, summaries
from typoclass.models.words import estimate_table
from typoclass.reduction.fit import local_fit, with_input_columns
from typoclass.reduction.observed import Observed
from typoclass.results.description import Description
from typoclass.results.embeddings import Embedding
from typoclass.results.labels import StoredLabels
from typoclass.results.markers import markers
from typoclass.results.scoring import HardScorer, Scorer, SoftScorer
from typoclass.results.uncertainty import Uncertainty

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Result:
    """Everything else about a fit follows from these. Clusters are in order of falling size.

    Attributes
    ----------
    labels : each input row's cluster, or −1, with outliers as `criteria.outlying` codes them;
        in memory or in a store
    call : how an estimator was called, so that `load` gives the same one back
    notes : what a reader should know before trusting the figures
    input_variables : if some were reduced; `study`, the moments and the sample have coordinates
    row_shape : the dimensions that the flat labels run over, in C order, if they have names
    sample : some of the rows, for plots and checks
    structure : the outcome of the structure check as JSON values, if it was run
    mixture : that of a soft criterion; under a hard one, that which found the outliers
    statistics : under a soft criterion, the statistics of all rows
    trimmed : (k, 2) under a hard one, the number and weight of the outliers nearest each cluster
    uncertainty : that of a mixture of regressions
    described : the clusters by other columns, if that was asked for
    coordinates : the scales of those dimensions of the rows that have one, for plots
    grids : the input's own coordinates, of the rows and of the sets' columns
    embedding : the sampled rows on one that the input has
    starts : what those of a mixture say of its optimum
    observed : by reduced set, its own columns in each cluster, if they were read for that
    series_starts : under `markov`, the first row of each series
    recent : what a stream holds to find new regimes
    times : those of the labelled rows, if they are known
    """

    model: Model
    settings: Settings
    study: Study
    moments: tuple[Moments, ...]
    labels: Array | StoredLabels
    history: tuple[float, ...]
    n_passes: int
    converged: bool
    call: Mapping[str, Any]
    notes: tuple[str, ...] = ()
    n_excluded: int = 0
    row_shape: RowShape = ()
    sample: Sample | None = None
    structure: Mapping[str, Any] | None = None
    mixture: Mixture | None = None
    statistics: Statistics | None = None
    trimmed: Array | None = None
    uncertainty: Uncertainty | None = None
    described: Description | None = None
    input_variables: Variables | None = None
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    grids: Grids = field(default_factory=Grids)
    embedding: Embedding | None = None
    starts: Starts | None = None
    observed: Mapping[int, Observed] = field(default_factory=dict)
    series_starts: Array = field(default_factory=lambda: np.zeros(1, np.int64))
    times: Times | None = None
    recent: Recent | None = None

    @property
    def row_dims(self) -> tuple[str, ...]:
        return tuple(dim for dim, _ in self.row_shape)

    @property
    def variables(self) -> Variables:
        """The input's variables, which new rows must have and the tables run over."""
        return self.input_variables or self.study.variables

    def matcher(self, allow_absent: bool = False) -> Matcher:
        """Return what finds the fit's columns in new data."""
        fills = any(not each.reduction.is_whole for each in self.reduced.values())
        takes_gaps = fills or (self.settings.soft and not self.model.regresses and not self.wide)
        return Matcher(self.variables, self.grids, self.row_dims, takes_gaps, allow_absent)

    @property
    def reduced(self) -> dict[int, ReducedSet]:
        """The sets, by index, of which the fit saw principal coordinates."""
        return reduced_sets(self.variables)

    @property
    def wide(self) -> ReducedSet | None:
        """The first set, if it took the n × n route."""
        first = self.reduced.get(0)
        return first if first and first.reduction.is_whole else None

    def fit_of(self, moments: Moments, study: Study, number: int | None = None) -> LocalFit:
        """Analyse some moments. `number` is that of their cluster, or −1 for all rows."""
        own = None if number is None else {s: o.take(number) for s, o in self.observed.items()}
        return local_fit(self.model, moments, study, self.variables, own)

    @cached_property
    def fits(self) -> tuple[LocalFit, ...]:
        studies = [self.study] * len(self.moments)
        if self.mixture and self.statistics:
            known = self.uncertainty
            errors = (known.coefficients, float(known.degrees[0])) if known else (None, np.inf)
            studies = self.mixture.components.studies(
                self.study, self.statistics.components, *errors
            )
        return tuple(map(self.fit_of, self.moments, studies, range(len(studies))))

    @cached_property
    def global_fit(self) -> LocalFit:
        """The classical analysis of all rows together."""
        if len(self.fits) == 1:
            return self.fits[0]
        errors = self.fits[0].study.errors  # those of least squares would ignore the groups
        unknown = errors and errors._replace(covariance=errors.covariance * np.nan)
        study = replace(self.study, n_clusters=1, errors=unknown)
        if self.mixture and self.statistics:
            parameters = self.mixture.components.overall_parameters(self.statistics.components)
            study = replace(study, parameters=parameters)
        return self.fit_of(self.study.pooled, study, -1)

    @cached_property
    def scorer(self) -> Scorer:
        """What the fit says of new rows."""
        if self.mixture and self.statistics:
            predictors = self.mixture.components.predictors() or self.fits
            return SoftScorer(self.fits, predictors, self.mixture)
        criterion = CRITERIA[self.settings.criterion]
        rule = criterion.rule([criterion.part(fit) for fit in self.fits])
        if isinstance(self.model, CellModel):
            rule = CellRule.of(self.fits, rule.costs)
        return HardScorer(self.fits, self.fits, rule, criterion.needs_density, self.mixture)

    @cached_property
    def density(self) -> Mixture:
        """The fitted mixture or, under a hard criterion, that of the clusters' Gaussians."""
        if self.mixture and self.statistics:
            return self.mixture
        if self.wide or not self.study.variables.numeric:
            why = "more columns than rows" if self.wide else "categories alone under this criterion"
            raise InputError(f"A fit of {why} has no density.")
        free = gaussians(self.model, self.settings, self.study.variables, self.moments)
        own = free.under(self.model, self.study)
        return (
            own if self.settings.criterion == "likelihood" and own.components.is_sound() else free
        )

    @cached_property
    def density_scorer(self) -> Scorer:
        """A scorer that gives log-densities too."""
        scorer = self.scorer
        return replace(scorer, gaussians=self.density) if isinstance(scorer, HardScorer) else scorer

    def means_and_covariances(self, means_alone: bool = False) -> tuple[Floats, Floats]:
        """Return those of the fitted densities, over the input's numeric columns."""
        has_density = self.study.variables.numeric and not self.wide
        own = self.density.components.means_and_covariances() if has_density else None
        means, covariances = own or (
            np.array([each.mean for each in self.moments]),
            np.array([each.scatter / each.weight for each in self.moments]),
        )
        if not self.reduced:
            return means, covariances
        from scipy.linalg import block_diag

        offsets, maps = [], []  # a column is its offset, and a sum of coordinates
        for s, members in enumerate(self.study.variables.sets):
            unit = np.eye(sum(each.categories is None for each in members))
            reduction = self.reduced[s].reduction if s in self.reduced else None
            offsets.append(reduction.mean if reduction else np.zeros(len(unit)))
            maps.append(reduction.profiles(unit) if reduction else unit)
        blanks, back = (
            np.concatenate([m.sum(axis=1) * 0 for m in maps]),
            np.nan_to_num(block_diag(*maps)),
        )
        means = np.concatenate(offsets) + blanks + means @ back.T
        return means, covariances if means_alone else back @ covariances @ back.T + blanks + blanks[
            :, None
        ]

    @cached_property
    def plain_sample(self) -> Sample | None:
        """The sampled rows that are no outliers and have no gaps; filled in, if most have some."""
        if not (self.sample and self.mixture):
            return self.sample
        block = self.sample.block
        kept = self.mixture.assign(block).labels >= 0
        if (complete := block.usable()).mean() >= 0.5:
            kept &= complete
        plain = self.sample.take(np.flatnonzero(kept))
        return plain._replace(block=self.mixture.completed(plain.block))

    @property
    def cluster_rows(self) -> list[int]:
        """The number of rows with each label, outliers included."""
        rows = (
            self.statistics.tally[:, 0] if self.statistics else [each.rows for each in self.moments]
        )
        return [round(n) for n in np.add(rows, 0 if self.trimmed is None else self.trimmed[:, 0])]

    @property
    def n_rows(self) -> int:
        return sum(self.cluster_rows)

    @property
    def weighted(self) -> bool:
        """Whether the rows had weights, as far as the clusters' totals show."""
        rows = (
            self.statistics.tally[:, 0] if self.statistics else self.cluster_rows
        )  # may have faded
        return not np.allclose(self.cluster_sizes, rows, rtol=1e-9, atol=0)

    @property
    def n_outliers(self) -> int:
        if self.trimmed is not None:
            return int(self.trimmed[:, 0].sum())
        return round(self.statistics.n_outliers) if self.statistics else 0

    @property
    def n_incomplete(self) -> int:
        """The number of rows that were used although they have gaps."""
        return round(self.statistics.n_incomplete) if self.statistics else 0

    @property
    def n_groups(self) -> int | None:
        return (
            round(self.statistics.prior.n_units)
            if self.statistics and self.study.variables.context.groups
            else None
        )

    @property
    def shares(self) -> Floats:
        """The mixing shares, or under a hard criterion the clusters' shares; without outliers."""
        weights = np.array([moments.weight for moments in self.moments])
        if self.statistics:  # of groups, if there are such
            weights = self.statistics.prior.sizes
        return np.asarray(weights / weights.sum())

    @property
    def transitions(self) -> Floats | None:
        """Under `markov`, the chance of each next cluster (k, k), by the present one."""
        return getattr(self.mixture.prior, "transitions", None) if self.mixture else None

    @property
    def durations(self) -> Floats | None:
        """Under `markov`, the rows that each cluster is expected to last."""
        if (transitions := self.transitions) is None:
            return None
        with np.errstate(divide="ignore"):
            return np.asarray(1 / (transitions * (1 - np.eye(len(transitions)))).sum(axis=1))

    @property
    def certainty(self) -> Floats | None:
        """Under a soft criterion, the mean membership of each cluster's own rows."""
        if not self.statistics:
            return None
        _, weights, memberships = self.statistics.tally.T
        return np.asarray(memberships / np.where(weights > 0, weights, 1.0))

    @property
    def log_likelihood(self) -> float | None:
        """Under a soft criterion, that of all rows, with its constants and without the prior."""
        return (
            (self.statistics.penalties - self.statistics.deviance) / 2 if self.statistics else None
        )

    @property
    def weight_unit(self) -> float:
        """The weight that counts as one row: in a mixture the mean, unless all are whole."""
        return self.statistics.weight_unit if self.statistics else 1.0

    def _criterion(self, price: Callable[[float], float]) -> float | None:
        """Return −2 log L plus, for each parameter, a price that depends on the number of rows."""
        if not (self.mixture and self.statistics and self.log_likelihood is not None):
            return None
        n_rows = max(self.statistics.weight / self.weight_unit, self.n_rows)
        return -2 * self.log_likelihood / self.weight_unit + self.mixture.n_parameters * price(
            n_rows
        )

    @property
    def bic(self) -> float | None:
        return self._criterion(log)

    @property
    def aic(self) -> float | None:
        return self._criterion(lambda n_rows: 2.0)

    @property
    def abic(self) -> float | None:
        """Sclove's (1987) BIC, adjusted for the size of the sample."""
        return self._criterion(lambda n_rows: log((n_rows + 2) / 24))

    @property
    def entropy(self) -> float | None:
        return self.statistics.relative_entropy if self.statistics else None

    @property
    def icl(self) -> float | None:
        """BIC, plus −2 log of each row's or group's largest membership."""
        if not self.statistics or self.bic is None:
            return None
        return self.bic + self.statistics.ambiguity / self.weight_unit

    @property
    def small_clusters(self) -> list[int]:
        """Those on the size floor or, since no floor holds a soft cluster, under it."""
        known = self.model, self.settings, self.study.variables, self.study.pooled
        problem = Problem.of(*known, weight_unit=self.weight_unit)
        small, floor = [problem.on_floor(m) for m in self.moments], problem.floor
        if self.settings.soft:
            sizes = zip(self.moments, self.cluster_sizes.tolist(), strict=True)
            small = [m.rows < floor.rows or size < floor.weight for m, size in sizes]
        return [i for i, is_small in enumerate(small) if is_small and len(small) > 1]

    def tables(self) -> "dict[str, pd.DataFrame]":
        """Return the tables that are of all clusters together: the model's, and of the shares."""
        import pandas as pd

        k, known, context = len(self.moments), self.uncertainty, self.study.variables.context
        tables, level = self.model.comparisons(self.fits), getattr(self.model, "confidence", 0.95)
        if self.mixture and self.statistics:
            covariance = known.coefficients if known and known.coefficients.size else None
            sums = self.statistics.components.times(1 / self.weight_unit)
            tables |= self.mixture.components.tables(sums, covariance, level)
        if known and k > 1:
            errors = np.sqrt(np.maximum(known.shares.diagonal(), 0))
            tables["shares"] = pd.DataFrame({"share": self.shares, "std_error": errors})
        if self.markers is not None:
            tables["markers"] = self.markers
        if k > 1 and (transitions := self.transitions) is not None:
            starts, ends = ([f"{word} {i}" for i in range(k)] for word in ("from", "to"))
            table = pd.DataFrame(transitions, starts, ends)
            tables["transitions"] = table.assign(duration=self.durations)
        if self.mixture and k > 1 and (coefficients := self.mixture.prior.coefficients()):
            logits, back = coefficients
            estimates, errors = (
                (logits[1:] - logits[0]) @ back.T,
                np.full((k - 1, len(back)), np.nan),
            )
            if known:
                errors = np.sqrt(np.einsum("ta,iaib,tb->it", back, known.logits, back).clip(0))
            terms = ["(intercept)", *context.terms]
            labels = [f"cluster {i} vs 0: {term}" for i in range(1, k) for term in terms]
            degrees = float(known.degrees[0]) if known else np.inf
            tables["concomitant"] = estimate_table(
                estimates.ravel(), errors.ravel(), labels, degrees, level
            )
        return tables

    @cached_property
    def markers(self) -> "pd.DataFrame | None":
        """Each cluster's most distinctive columns, if there are many and they are not a field's."""
        is_field = any(grid.is_field for grid in self.grids.columns)
        if len(self.moments) == 1 or is_field or not (rows := self.summarised_rows):
            return None
        return markers(self.column_summaries(), rows)

    def all_tables(self) -> "dict[str, pd.DataFrame]":
        """Return `tables`, and the description if there is one."""
        return self.tables() | ({"described": self.described.table()} if self.described else {})

    @property
    def tails(self) -> float | None:
        """Student's ν, if the clusters are not Gaussian."""
        return self._choices.get("tails")

    @property
    def covariance_type(self) -> str | None:
        """Under a soft criterion, that of the clusters, if they have covariances."""
        return self._choices.get("covariance_type")

    @property
    def _choices(self) -> dict[str, Any]:
        return self.mixture.components.choices() if self.mixture and self.statistics else {}

    @property
    def cluster_sizes(self) -> Array:
        """The weight of the rows with each label; whole numbers if the weights are."""
        weights = np.array([moments.weight for moments in self.moments])
        if self.statistics:
            weights = self.statistics.tally[:, 1]
        elif self.trimmed is not None:
            weights = weights + self.trimmed[:, 1]
        whole = (weights % 1 == 0).all() and weights.max() < 2**53
        return weights.astype(np.int64) if whole else weights

    @property
    def eigenvalues(self) -> Floats:
        return np.array([fit.eigenvalues for fit in self.fits])

    @property
    def objective(self) -> float:
        return self.history[-1]

    @property
    def classes(self) -> tuple[Category, ...]:
        """The classes that the model tells apart; most models have none."""
        return self.model.classes_of(self.study.variables)

    @property
    def responses(self) -> list[str]:
        """Name what a regression predicts: y's columns, or the second of two words."""
        names = self.study.variables.feature_names(1)
        return names[-1:] if self.study.variables.sets[1][0].categories else names

    @property
    def cell_counts(self) -> Floats | None:
        """Each cluster's counts (clusters, rows, columns), if the model splits a table."""
        if not isinstance(self.model, CellModel):
            return None
        return np.array([counts_of(moments, self.study.variables) for moments in self.moments])

    def input_means(self, fit: Any) -> Floats:
        """Return a fit's means of the input's numeric variables; those of a reduced set too."""
        given, parts = iter(fit.moments.mean), []
        for s, members in enumerate(self.study.variables.sets):
            own = [next(given) for each in members if each.categories is None]
            parts.append(fit.means_of(s) if s in self.reduced else own)
        return np.concatenate(parts)

    def means(self) -> "pd.DataFrame":
        """Return the means that the fits show, over all rows and by cluster."""
        import pandas as pd

        fits = {str(i): fit for i, fit in enumerate(self.fits) if len(self.fits) > 1}
        shown = {"all rows": self.global_fit} | fits
        return pd.concat({heading: fit.column_means() for heading, fit in shown.items()}, axis=1)

    def reduction_summary(self) -> dict[str, Any] | None:
        """Say, as JSON values, what `reduce` made of each set. They count from 1."""
        if "reducing" not in self.call:
            return None
        sets = [
            {
                "set": s + 1,
                "n_columns": len(own),
                "n_set_aside": int(np.isnan(own.reduction.scale).sum()),
                "n_components": len(own.reduction.shares),
                "share": float(own.reduction.shares.sum()),
            }
            for s, own in self.reduced.items()
        ]
        return {"passes": self.call.get("reduction_passes", 0), "sets": sets}

    @property
    def summarised_rows(self) -> list[int] | None:
        """The rows that `column_summaries` are of: each label's, without the outliers.

        None if those figures are the model's.
        """
        if self.reduced and not (self.observed or self.wide):
            return None
        if not self.statistics:
            return [each.rows for each in self.moments]
        own = self.statistics.labelled
        return [round(n) for n in own.rows] if own else None

    def column_summaries(self, most: int | None = None) -> list[ColumnSummary]:
        """Sum up the input's columns by cluster; of a reduced set, up to `most` a cluster."""
        own = summaries(self.study.variables, self.moments)
        if self.statistics and self.statistics.labelled:
            own = self.statistics.labelled.summaries(self.study.variables)
        return with_input_columns(own, self.fits, most) if self.reduced and not self.wide else own

    @property
    def verdict(self) -> str:
        """That of the structure check, if it was run."""
        if not (found := self.structure):
            return "not checked"
        in_doubt = found.get("withheld") or found.get("unclear")
        return "real" if found["real"] else "unclear" if in_doubt else "none found"

    def summary(self) -> dict[str, Any]:
        """Return the headline figures as JSON values."""
        return {
            "model": self.model.name,
            "criterion": self.settings.criterion,
            "n_rows": self.n_rows,
            "n_excluded": self.n_excluded,
            "n_incomplete": self.n_incomplete,
            "n_outliers": self.n_outliers,
            "n_groups": self.n_groups,
            "cluster_sizes": self.cluster_sizes.tolist(),
            "shares": self.shares.tolist(),
            "certainty": None if self.certainty is None else self.certainty.tolist(),
            "tails": self.tails,
            "covariance_type": self.covariance_type,
            "log_likelihood": self.log_likelihood,
            "bic": self.bic,
            "icl": self.icl,
            "aic": self.aic,
            "abic": self.abic,
            "entropy": self.entropy,
            "eigenvalues": self.eigenvalues.tolist(),
            "objective": self.objective,
            "history": list(self.history),
            "passes": self.n_passes,
            "converged": self.converged,
            "notes": list(self.notes),
            "starts": self.starts and self.starts._asdict(),
            "verdict": self.verdict,
            "structure": self.structure,
            "reduction": self.reduction_summary(),
        } | ({"described": self.described.to_json()} if self.described else {})
