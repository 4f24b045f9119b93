"""A fit on principal coordinates, presented in the terms of the input's variables.

A table is turned back if its name ends in "weights" or "loadings", or is among the fit's
`profile_tables`. A fit that has the field `variable_loadings` signs its axes by the variables.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.linalg import part_of
from typoclass.core.moments import Moments
from typoclass.core.variables import Category, Variables
from typoclass.data.reduced import ReducedSet, reduced_sets
from typoclass.models import Gaussian, LocalFit, Model, Ratios, Study, words
from typoclass.models.base import Cluster
from typoclass.models.column_summaries import ColumnSummary, NumericSummary
from typoclass.reduction.all_components import without_scaling
from typoclass.reduction.observed import Observed

if TYPE_CHECKING:
    import pandas as pd

#: Attributes beside the tables that do not change when the rows are turned.
UNCHANGED = (
    "centroids",
    "class_sizes",
    "classes",
    "correlations",
    "intersection_distances",
    "share_of_two",
)


class Basis(NamedTuple):
    """What `reduce` made of a set. A row's coordinates are (row − mean) @ components."""

    components: "pd.DataFrame"
    shares: Floats
    mean: Floats
    deviation: Floats

    @classmethod
    def of(cls, variables: ReducedSet) -> Self:
        import pandas as pd

        reduction, count = variables.reduction, len(variables.reduction.shares)
        numbers = pd.RangeIndex(1, count + 1, name="component")
        components = pd.DataFrame(reduction.weights(np.eye(count)), variables.names, numbers)
        return cls(components, reduction.shares, reduction.mean, reduction.deviation)


def local_fit(
    model: Model,
    moments: Moments,
    study: Study,
    variables: Variables,
    observed: Mapping[int, Observed] | None = None,
) -> LocalFit:
    """Analyse one cluster in the terms of the input's `variables`, whichever route it took."""
    if not reduced_sets(variables):
        return model.fit(moments, study)
    fit_class = model.fit_on_components()
    fit: LocalFit = (_reduced_kind(fit_class) if fit_class else ReducedFit)(
        model, moments, study, variables, observed
    )
    return fit


@dataclass(frozen=True, eq=False, repr=False)
class ReducedCluster(Cluster):
    """A cluster whose `moments` and `study` are in coordinates, for some of the `variables`.

    Where a set's own columns were not `observed`, their figures are worked back from those.
    """

    variables: Variables
    observed: Mapping[int, Observed] | None = None

    @cached_property
    def _reduced(self) -> dict[int, ReducedSet]:
        return reduced_sets(self.variables)

    def deviations_of(self, index: int) -> Floats:
        """Return the deviations of a reduced set's variables in this cluster."""
        if self.observed:
            return self.observed[index].deviations
        features, pooled = self.study.variables.features[index], self.study.pooled
        change = part_of(self.covariance - pooled.products() / pooled.weight, features, features)
        return self._reduced[index].reduction.deviations(change)

    def means_of(self, index: int) -> Floats:
        """Return the means of a reduced set's variables."""
        if self.observed:
            return self.observed[index].means
        centre = self.moments.centre[self.study.variables.features[index]]
        return np.asarray(self._reduced[index].reduction.rows(centre[None])[0])

    def loadings_of(self, index: int, weights: Floats) -> Floats:
        loadings = super().loadings_of(index, weights)
        return self._correlations(index, loadings) if index in self._reduced else loadings

    def _correlations(self, index: int, loadings: Floats) -> Floats:
        """Turn the coordinates' correlations with some scores into the variables'."""
        spread = np.sqrt(self.covariance.diagonal()[self.study.variables.features[index]])
        products = self._reduced[index].reduction.profiles(loadings * spread[:, None])
        deviations = self.deviations_of(index)[:, None]
        correlations = np.asarray(
            (products / np.where(deviations > 0, deviations, np.inf)).clip(-1, 1)
        )
        return (
            self.observed[index].corrected(loadings, correlations)
            if self.observed
            else correlations
        )

    def column_means(self) -> "pd.Series[float]":
        import pandas as pd

        parts = []
        for s, features in enumerate(self.study.variables.features):
            if s not in self._reduced:
                numeric = features[features < len(self.moments.mean)]
                names = [self.study.variables.numeric[j].name for j in numeric]
                parts.append(pd.Series(self.moments.mean[numeric], names))
            elif not self._reduced[s].reduction.is_whole:
                parts.append(pd.Series(self.means_of(s), self._reduced[s].names))
        return pd.concat([part for part in parts if len(part)] or parts)


class ReducedFit(ReducedCluster, LocalFit):
    """Its tables are the model's own, over the input's variables.

    `moments`, `study`, `factors` and the blocks that it scores are in principal coordinates.
    """

    @property
    def _is_whole(self) -> bool:
        return any(members.reduction.is_whole for members in self._reduced.values())

    @property
    def shows_accuracy(self) -> bool:  # type: ignore[override]
        return not self._is_whole and self._fit.shows_accuracy

    @cached_property
    def _fit(self) -> LocalFit:
        """The model's own fit, on the coordinates."""
        model = without_scaling(self.model)[0] if self._is_whole else self.model
        fit: Any = model.fit(self.moments, self.study)
        if "variable_loadings" in vars(fit):
            cluster = ReducedCluster(model, self.moments, self.study, self.variables)
            fit = replace(fit, variable_loadings=partial(_known_loadings, cluster))
        signed: LocalFit = fit
        return signed

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        fit = self._fit
        if name in fit.table_names or name == "x_loadings":
            return self._turned_back(name, getattr(fit, name))
        if name in UNCHANGED:
            return getattr(fit, name)
        raise AttributeError(
            f"A fit on principal coordinates has no {name!r}; it has {', '.join(fit.table_names)}."
        )

    def _turned_back(self, name: str, table: Any) -> Any:
        if name in getattr(self._fit, "profile_tables", ()):
            return self._by_variable(table)
        if name == "redundancy":
            shown = [
                np.nanmean(self.loadings_of(*members) ** 2, 0)
                for members in enumerate(self.factors)
            ]
            return self.by_axis(np.array(shown) * self.eigenvalues, table.columns).T
        if not name.endswith(("weights", "loadings")) or table.ndim < 2:
            return table
        import pandas as pd

        for s, members in self._reduced.items():
            coordinates = self.study.variables.feature_names(s)
            for first in np.flatnonzero(table.index == coordinates[0])[:1]:
                rows = slice(first, first + len(coordinates))
                if table.index[rows].tolist() != coordinates:
                    continue
                is_weights = name.endswith("weights")
                turn = members.reduction.weights if is_weights else partial(self._correlations, s)
                turned = pd.DataFrame(turn(table.to_numpy()[rows]), members.names, table.columns)
                parts = [table.iloc[:first], turned, table.iloc[rows.stop :]]
                table = pd.concat([part for part in parts if len(part)])
        return table

    def _by_variable(self, table: "pd.DataFrame") -> "pd.DataFrame":
        import pandas as pd

        members = self._reduced[0]
        return pd.DataFrame(
            members.reduction.profiles(table.to_numpy().T).T, table.index, members.names
        )

    @property
    def table_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._fit.table_names

    @property
    def inference_tables(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._fit.inference_tables

    def decompose(self, group: Category) -> "pd.DataFrame":
        """Return the weighted profiles (axes, variables) that add up to a group's fitted mean."""
        fit: Any = self._fit
        return self._by_variable(fit.decompose(group))

    @property
    def eigenvalues(self) -> Floats:
        return self._fit.eigenvalues

    @property
    def factors(self) -> tuple[Floats, ...]:
        return self._fit.factors

    @property
    def n_parameters(self) -> int:
        return self._fit.n_parameters

    def ratio_terms(self) -> Ratios:
        return self._fit.ratio_terms()

    def gaussian(self) -> Gaussian:
        return self._fit.gaussian()

    def predict(self, block: Block) -> Floats:
        return self._fit.predict(block)

    def first_set_cost(self, block: Block) -> Floats:
        return self._fit.first_set_cost(block)

    def scores(self, block: Block, index: int = 0) -> Floats:
        return self._fit.scores(block, index)

    @property
    def scores_by_set(self) -> bool:
        return self._fit.scores_by_set

    def headline(self) -> tuple[str, Floats]:
        return self._fit.headline()

    def _first_axis(self) -> list[Floats]:
        return [
            _known_loadings(self, s, weights[:, :1])[:, 0] for s, weights in enumerate(self.factors)
        ]

    def leading_variables(self) -> list[str]:
        return [
            self.variables.feature_names(s)[np.abs(loadings).argmax()]
            for s, loadings in enumerate(self._first_axis())
            if loadings.any()
        ]

    def notes(self) -> list[str]:
        return self._fit.notes()

    def traits(self, others: Sequence[Moments]) -> tuple[str, list[str]]:
        sentences = []
        for s, loadings in enumerate(self._first_axis()):
            names = self.variables.feature_names(s)
            sentences += [
                f"{words.quoted(names[j])} correlates at {words.signed(loadings[j])}."
                for j in np.argsort(-np.abs(loadings))[: words.SHOWN]
            ]
        return "The variables that correlate most with the first axis.", sentences

    def plots(self) -> list[str]:
        return [name for name in self._fit.plots() if name != "column_pair"]

    def canonical_variates(self, metric: str | None = None, n_axes: int | None = None) -> Any:
        variates = self._fit.canonical_variates(metric, n_axes)
        return replace(self, model=variates.model, study=variates.study)

    def column_deviations(self) -> Floats:
        return self._reduced[0].reduction.deviation if self.classes else super().column_deviations()

    def __reduce__(self) -> tuple[Any, ...]:
        return ReducedFit, (self.model, self.moments, self.study, self.variables, self.observed)


def with_input_columns(
    columns: Sequence[ColumnSummary], fits: Sequence[Any], most: int | None
) -> list[ColumnSummary]:
    """Put the variables of each reduced set in place of its coordinates."""
    weights, given = np.array([fit.moments.weight for fit in fits]), iter(columns)
    reduced, in_input = reduced_sets(fits[0].variables), list[ColumnSummary]()
    for s, members in enumerate(fits[0].study.variables.sets):
        set_columns = [next(given) for _ in members]
        if s in reduced:
            reduction, names = reduced[s].reduction, reduced[s].names
            means = np.array([fit.means_of(s) for fit in fits])
            deviations = np.array([fit.deviations_of(s) for fit in fits])
            kept = np.flatnonzero(~np.isnan(reduction.scale))
            if most:
                shifts = np.nan_to_num(words.divide(means - reduction.mean, reduction.deviation))
                kept = kept[np.unique(np.argsort(-np.abs(shifts[:, kept]))[:, :most])]
            seen = np.tile(weights[:, None], len(names))
            if fits[0].observed:
                seen = np.array([fit.observed[s].weights for fit in fits])
            figures = seen, np.nan_to_num(means), deviations
            set_columns = [
                NumericSummary(names[j], *(each[:, j] for each in figures)) for j in kept
            ]
        in_input += set_columns
    return in_input


def map_to_columns(variables: Variables) -> tuple[Floats, Floats]:
    """Return the origin and the matrix that turn the fitted numbers into the input's.

    The origin is NaN for a column that was set aside.
    """
    from scipy.linalg import block_diag

    origins, maps = [], []
    for members in variables.sets:
        if isinstance(members, ReducedSet):
            reduction = members.reduction
            maps.append(reduction.profiles(np.eye(len(reduction.span))))
            origins.append(reduction.mean + 0 * reduction.scale)
        else:
            maps.append(np.eye(sum(each.categories is None for each in members)))
            origins.append(np.zeros(len(maps[-1])))
    return np.concatenate(origins), np.nan_to_num(block_diag(*maps))


def _known_loadings(cluster: ReducedCluster, index: int, weights: Floats) -> Floats:
    """Return the loadings, with 0 for the columns that were set aside."""
    return np.nan_to_num(cluster.loadings_of(index, weights))


@cache
def _reduced_kind(fit_class: type[LocalFit]) -> Any:
    """Join a model's own class of fit on components with what every reduced cluster knows."""

    def reduce(self: Any) -> tuple[Any, ...]:
        return local_fit, (self.model, self.moments, self.study, self.variables, self.observed)

    return type(fit_class.__name__, (ReducedCluster, fit_class), {"__reduce__": reduce})
