"""The outcome of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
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
from typoclass.mixture import Mixture
from typoclass.mixture.factory import gaussians
from typoclass.models import LocalFit, Model, Study
from typoclass.models.cell_model import CellModel, counts_of
from typoclass.models.column_summaries import ColumnSummary, summaries
from typoclass.reduction.fit import local_fit, map_to_columns, with_input_columns
from typoclass.reduction.observed import Observed
from typoclass.results.description import Description
from typoclass.results.embeddings import Embedding
from typoclass.results.labels import StoredLabels
from typoclass.results.markers import markers
from typoclass.results.scoring import HardScorer, Scorer

if TYPE_CHECKING:
    import pandas as pd


#: The figures that only a `SoftResult` has. Summaries and estimators give None for the others.
SOFT_FIGURES = (
    *("n_groups", "certainty", "tails", "covariance_type"),
    *("log_likelihood", "bic", "icl", "aic", "abic", "entropy"),
)


@dataclass(frozen=True)
class Result:
    """Everything else about a fit follows from these. Clusters are in order of falling size.

    Here each row is wholly in one cluster. `TrimmedResult` adds outliers, and `SoftResult` is a
    mixture's.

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
    described : the clusters by other columns, if that was asked for
    coordinates : the scales of those dimensions of the rows that have one, for plots
    grids : the input's own coordinates, of the rows and of the sets' columns
    embedding : the sampled rows' places in a picture that came with the input
    starts : how many starts of a mixture reached its optimum
    observed : by reduced set, its own columns in each cluster, if they were read for that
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
    described: Description | None = None
    input_variables: Variables | None = None
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    grids: Grids = field(default_factory=Grids)
    embedding: Embedding | None = None
    starts: Starts | None = None
    observed: Mapping[int, Observed] = field(default_factory=dict)
    times: Times | None = None

    @property
    def row_dims(self) -> tuple[str, ...]:
        return tuple(dim for dim, _ in self.row_shape)

    @property
    def variables(self) -> Variables:
        """The input's variables, which new rows must have and the tables run over."""
        return self.input_variables or self.study.variables

    def matcher(self, allow_absent: bool = False) -> Matcher:
        """Return what finds the fit's columns in new data."""
        takes_gaps = self.is_truncated or (self.settings.soft and not self.model.regresses)
        return Matcher(self.variables, self.grids, self.row_dims, takes_gaps, allow_absent)

    @property
    def reduced(self) -> dict[int, ReducedSet]:
        """The sets, by index, of which the fit saw principal coordinates."""
        return reduced_sets(self.variables)

    @property
    def is_truncated(self) -> bool:
        """Whether `reduce` kept only the leading components of some set."""
        return any(not each.reduction.is_whole for each in self.reduced.values())

    @property
    def wide(self) -> ReducedSet | None:
        """The first set, if it has more columns than rows, and was fitted on all its components."""
        first = self.reduced.get(0)
        return first if first and first.reduction.is_whole else None

    def fit_of(self, moments: Moments, study: Study, number: int | None = None) -> LocalFit:
        """Analyse some moments. `number` is that of their cluster, or −1 for all rows."""
        observed = None if number is None else {s: o.take(number) for s, o in self.observed.items()}
        return local_fit(self.model, moments, study, self.variables, observed)

    @cached_property
    def fits(self) -> tuple[LocalFit, ...]:
        return tuple(map(self.fit_of, self.moments, self._studies(), range(len(self.moments))))

    def _studies(self) -> Sequence[Study]:
        return [self.study] * len(self.moments)

    @cached_property
    def global_fit(self) -> LocalFit:
        """The classical analysis of all rows together."""
        if len(self.fits) == 1:
            return self.fits[0]
        return self.fit_of(self.study.pooled, self._global_study(), -1)

    def _global_study(self) -> Study:
        errors = self.fits[0].study.errors  # those of least squares would ignore the groups
        unknown = errors and errors._replace(covariance=errors.covariance * np.nan)
        return replace(self.study, n_clusters=1, errors=unknown)

    @property
    def outlier_model(self) -> Mixture | None:
        """The mixture that tells outliers and fills gaps, if the fit has one."""
        return None

    @cached_property
    def scorer(self) -> Scorer:
        """What the fit says of new rows."""
        criterion = CRITERIA[self.settings.criterion]
        rule = criterion.rule([criterion.part(fit) for fit in self.fits])
        if isinstance(self.model, CellModel):
            rule = CellRule.of(self.fits, rule.costs)
        return HardScorer(self.fits, self.fits, rule, criterion.needs_density, self.outlier_model)

    @cached_property
    def density(self) -> Mixture:
        """The fitted mixture or, under a hard criterion, that of the clusters' Gaussians."""
        if self.wide or not self.study.variables.numeric:
            needs = "more rows than columns" if self.wide else "numeric columns, or a mixture"
            raise InputError(f"This fit has no density, which needs {needs}.")
        free = gaussians(self.model, self.settings, self.study.variables, self.moments)
        restricted = free.under(self.model, self.study)
        return (
            restricted
            if self.settings.criterion == "likelihood" and restricted.components.is_sound()
            else free
        )

    @cached_property
    def density_scorer(self) -> Scorer:
        """A scorer that gives log-densities too."""
        scorer = self.scorer
        return replace(scorer, gaussians=self.density) if isinstance(scorer, HardScorer) else scorer

    def means_and_covariances(self, means_alone: bool = False) -> tuple[Floats, Floats]:
        """Return those of the fitted densities, over the input's numeric columns."""
        has_density = self.study.variables.numeric and not self.wide
        parameters = self.density.components.means_and_covariances() if has_density else None
        means, covariances = parameters or (
            np.array([each.mean for each in self.moments]),
            np.array([each.scatter / each.weight for each in self.moments]),
        )
        if not self.reduced:
            return means, covariances
        origin, to_columns = map_to_columns(self.variables)
        means, blanks = origin + means @ to_columns.T, 0 * origin
        if means_alone:
            return means, covariances
        return means, to_columns @ covariances @ to_columns.T + blanks + blanks[:, None]

    @cached_property
    def plain_sample(self) -> Sample | None:
        """The sampled rows that are no outliers and have no gaps; filled in, if most have some."""
        if not (self.sample and (mixture := self.outlier_model)):
            return self.sample
        block = self.sample.block
        kept = mixture.assign(block).labels >= 0
        if (complete := block.usable()).mean() >= 0.5:
            kept &= complete
        plain = self.sample.take(np.flatnonzero(kept))
        return plain._replace(block=mixture.completed(plain.block))

    def _label_totals(self) -> Floats:
        """Return (k, 2) the number and the weight of the rows with each label."""
        return np.array([(each.rows, each.weight) for each in self.moments], np.float64)

    @property
    def cluster_rows(self) -> list[int]:
        """The number of rows with each label, outliers included."""
        return [round(n) for n in self._label_totals()[:, 0]]

    @property
    def cluster_sizes(self) -> Array:
        """The weight of the rows with each label; whole numbers if the weights are."""
        weights = self._label_totals()[:, 1]
        whole = (weights % 1 == 0).all() and weights.max() < 2**53
        return weights.astype(np.int64) if whole else weights

    @property
    def n_rows(self) -> int:
        return sum(self.cluster_rows)

    @property
    def weighted(self) -> bool:
        """Whether the rows had weights, as far as the clusters' totals show."""
        rows, weights = self._label_totals().T
        return not np.allclose(weights, rows, rtol=1e-9, atol=0)

    @property
    def n_outliers(self) -> int:
        return 0

    @property
    def n_incomplete(self) -> int:
        """The number of rows that were used although they have gaps."""
        return 0

    @property
    def shares(self) -> Floats:
        """The clusters' shares of the weight, without outliers; in a mixture, the mixing shares."""
        weights = np.array([moments.weight for moments in self.moments])
        return np.asarray(weights / weights.sum())

    @property
    def weight_unit(self) -> float:
        """The weight that counts as one row."""
        return 1.0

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
        """Return the tables that are of all clusters together."""
        return self._joint_tables() | ({} if self.markers is None else {"markers": self.markers})

    def _joint_tables(self) -> "dict[str, pd.DataFrame]":
        return self.model.comparisons(self.fits)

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
            numbers = [next(given) for each in members if each.categories is None]
            parts.append(fit.means_of(s) if s in self.reduced else numbers)
        return np.concatenate(parts)

    def means(self) -> "pd.DataFrame":
        """Return the means that the fits show, over all rows and by cluster."""
        import pandas as pd

        fits = {str(i): fit for i, fit in enumerate(self.fits) if len(self.fits) > 1}
        shown = {"all rows": self.global_fit} | fits
        return pd.concat({heading: fit.column_means() for heading, fit in shown.items()}, axis=1)

    def reduction_summary(self) -> dict[str, Any] | None:
        """Say, as JSON values, what `reduce` made of each set. They count from 1."""
        if not self.is_truncated:
            return None
        sets = [
            {
                "set": s + 1,
                "n_columns": len(members),
                "n_set_aside": int(np.isnan(members.reduction.scale).sum()),
                "n_components": len(members.reduction.shares),
                "share": float(members.reduction.shares.sum()),
            }
            for s, members in self.reduced.items()
        ]
        return {"passes": self.call.get("reduction_passes", 0), "sets": sets}

    @property
    def summarised_rows(self) -> list[int] | None:
        """The rows that `column_summaries` are of: each label's, without the outliers.

        None if those figures are the model's.
        """
        if self.is_truncated and not self.observed:
            return None
        return [each.rows for each in self.moments]

    def column_summaries(self, most: int | None = None) -> list[ColumnSummary]:
        """Sum up the input's columns by cluster; of a reduced set, up to `most` a cluster."""
        columns = self._fitted_summaries()
        return with_input_columns(columns, self.fits, most) if self.is_truncated else columns

    def _fitted_summaries(self) -> list[ColumnSummary]:
        return summaries(self.study.variables, self.moments)

    @property
    def verdict(self) -> str:
        """That of the structure check, if it was run."""
        if not (structure := self.structure):
            return "not checked"
        in_doubt = structure.get("withheld") or structure.get("unclear")
        return "real" if structure["real"] else "unclear" if in_doubt else "none found"

    def summary(self) -> dict[str, Any]:
        """Return the headline figures as JSON values."""
        return {
            "model": self.model.name,
            "criterion": self.settings.criterion,
            "n_rows": self.n_rows,
            "n_excluded": self.n_excluded,
            "n_incomplete": self.n_incomplete,
            "n_outliers": self.n_outliers,
            "cluster_sizes": self.cluster_sizes.tolist(),
            "shares": self.shares.tolist(),
            **{name: np.asarray(getattr(self, name, None)).tolist() for name in SOFT_FIGURES},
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
