"""A fit on principal coordinates, presented in the terms of the variables.

A model takes this route by naming, in `wide_scaling`, its option that standardises the columns.
Its fit lists the tables to be turned back in `weight_tables` and `profile_tables`, and signs
its axes by `variable_loadings`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.moments import Moments
from typoclass.core.variables import Category, Variables
from typoclass.data.reduced import ReducedSet, Reduction
from typoclass.models import Gaussian, LocalFit, Model, Ratios, Study, words

if TYPE_CHECKING:
    import pandas as pd

#: A direction with less than this part in any weight or profile is rounding error.
NEGLIGIBLE = 1e-12
#: Attributes beside the tables that do not change when the rows are turned.
UNCHANGED = (
    "centroids",
    "class_sizes",
    "classes",
    "correlations",
    "intersection_distances",
    "share_of_two",
)


def local_fit(model: Model, moments: Moments, study: Study) -> LocalFit:
    """Analyse one cluster in the terms of the input's variables, whichever route it took."""
    first, *others = study.variables.sets
    if not isinstance(first, ReducedSet):
        return model.fit(moments, study)
    reduced = replace(study, variables=Variables((first.coordinates, *others)))
    return WideFit(model, moments, reduced, first)


def notes_on_wide(variables: ReducedSet, n_rows: int) -> list[str]:
    """Give the notes that a fit on principal coordinates cannot."""
    spread = variables.reduction.deviation / variables.reduction.scale
    notes = words.constant_columns([variables[j].name for j in np.flatnonzero(spread == 0)])
    # The rounding error of XX′, against what the typical columns add to each of its eigenvalues.
    squares = spread[spread > 0] ** 2
    if np.finfo(float).eps * squares.sum() > 1e-7 * np.median(squares) * len(squares) / n_rows:
        notes.append(
            f"Column {variables[spread.argmax()].name!r} varies so much more than most that the "
            "digits of the others are lost; rescale it, or use `standardize=True`."
        )
    return notes


def without_scaling(model: Any) -> tuple[Model, bool]:
    """Return the model to fit on coordinates, and whether the columns are standardised first."""
    changes: dict[str, Any] = {model.wide_scaling: False}
    return replace(model, **changes), getattr(model, model.wide_scaling)


def span_of(fit: Any) -> Floats:
    """Return an orthonormal basis (coordinates, r) of the fit's weights, loadings and profiles."""
    weights = np.hstack([getattr(fit, name).to_numpy() for name in fit.weight_tables])
    profiles = [getattr(fit, name).to_numpy().T for name in fit.profile_tables]
    vectors = np.hstack([weights, fit.moments.scatter @ weights, *profiles])
    lengths = np.linalg.norm(vectors, axis=0)
    left, values, _ = np.linalg.svd(vectors / np.where(lengths, lengths, 1), full_matrices=False)
    return np.array(left[:, : max(np.count_nonzero(values > NEGLIGIBLE), 1)], np.float64)


@dataclass(frozen=True, eq=False, repr=False)
class WideFit(LocalFit):
    """An analysis by the n × n route. Its tables are the model's own, over the input's variables.

    `moments`, `study`, `factors` and the blocks that it scores are in principal coordinates.
    """

    shows_accuracy = False

    variables: ReducedSet

    @cached_property
    def _fit(self) -> LocalFit:
        """The model's own fit, on the coordinates."""
        fit: Any = without_scaling(self.model)[0].fit(self.moments, self.study)
        loadings = partial(_loadings, self.variables.reduction, self._covariance)
        signed: LocalFit = replace(fit, variable_loadings=loadings)
        return signed

    @property
    def _covariance(self) -> Floats:
        return self.moments.scatter / self.moments.weight

    @cached_property
    def _names(self) -> Any:
        import pandas as pd

        return pd.Index([variable.name for variable in self.variables])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        fit: Any = self._fit
        reduction = self.variables.reduction
        if name in fit.weight_tables:
            return self.by_axis(reduction.weights(getattr(fit, name).to_numpy()), self._names)
        if name in fit.profile_tables:
            return self._by_variable(getattr(fit, name))
        if name in fit.table_names or name in UNCHANGED:
            return getattr(fit, name)
        raise AttributeError(
            f"A fit by the n × n route has no {name!r}; it has {', '.join(fit.table_names)}."
        )

    @property
    def table_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._fit.table_names

    @property
    def inference_tables(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._fit.inference_tables

    @property
    def x_loadings(self) -> "pd.DataFrame":
        """Each variable's correlation with the scores."""
        return self.by_axis(self.loadings_of(0, self.factors[0]), self._names)

    def decompose(self, group: Category) -> "pd.DataFrame":
        """Return the weighted profiles (axes, variables) that add up to a group's fitted mean."""
        fit: Any = self._fit
        return self._by_variable(fit.decompose(group))

    def _by_variable(self, table: "pd.DataFrame") -> "pd.DataFrame":
        import pandas as pd

        values = self.variables.reduction.profiles(table.to_numpy().T).T
        return pd.DataFrame(values, table.index, self._names)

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

    def loadings_of(self, index: int, weights: Floats) -> Floats:
        return _loadings(self.variables.reduction, self._covariance, index, weights)

    def headline(self) -> tuple[str, Floats]:
        return self._fit.headline()

    def leading_variables(self) -> list[str]:
        loadings = np.abs(self.loadings_of(0, self.factors[0][:, :1]))
        return [self.variables[loadings.argmax()].name] if loadings.any() else []

    def notes(self) -> list[str]:
        return self._fit.notes()

    def traits(self, others: Sequence[Moments]) -> tuple[str, list[str]]:
        loadings = self.loadings_of(0, self.factors[0][:, :1])[:, 0]
        return "The variables that correlate most with the first axis.", [
            f"{words.quoted(self.variables[j].name)} correlates at {words.signed(loadings[j])}."
            for j in np.argsort(-np.abs(loadings))[: words.SHOWN]
        ]

    def plots(self) -> list[str]:
        return [name for name in self._fit.plots() if name != "column_pair"]

    def canonical_variates(self, metric: str | None = None, n_axes: int | None = None) -> "WideFit":
        variates = self._fit.canonical_variates(metric, n_axes)
        return replace(self, model=variates.model, study=variates.study)

    def column_means(self) -> "pd.Series[float]":
        return super().column_means().iloc[:0]  # the variables are too many to show

    def column_deviations(self) -> Floats:
        return self.variables.reduction.deviation


def _loadings(reduction: Reduction, covariance: Floats, index: int, weights: Floats) -> Floats:
    """Return the variables' correlations with forms in the coordinates, as `loadings_of`."""
    products = covariance @ weights
    deviations = np.sqrt(np.maximum((weights * products).sum(axis=0), 0.0))
    scale = np.outer(reduction.deviation, deviations)
    return np.asarray(reduction.profiles(products) / np.where(scale > 0, scale, 1.0))
