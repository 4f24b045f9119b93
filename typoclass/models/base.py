"""The pluggable stage: a model turns a cluster's moments into an immutable local fit."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.linalg import (
    CLEARLY,
    Whitening,
    embed,
    part_of,
    project,
    whiten_if_regular,
    whiten_set,
)
from typoclass.core.moments import Moments
from typoclass.core.variables import Category, Variables
from typoclass.errors import InputError
from typoclass.models import pairs, words
from typoclass.models.entry_points import model_class

if TYPE_CHECKING:
    import pandas as pd

#: The least variance that a likelihood allows a cluster, as a share of the pooled variance.
#: Without it, a cluster with a constant column would have an infinite likelihood.
MIN_VARIANCE = 1e-9


class Errors(NamedTuple):
    """How well the clusters' regressions of the second set on the first are known.

    Attributes
    ----------
    covariance : (k, q, 1 + g) twice over, of each response's level at the origin and its slopes on
        the first set's features, less each variable's first category; NaN if it is not known
    origins : (k, g)
    degrees : the degrees of freedom of intervals
    cluster : which of the k this is
    """

    covariance: Floats
    origins: Floats
    degrees: float
    cluster: int


class RegressionForm(NamedTuple):
    """What a regression asks of its mixture. See `TypologicalRegression`."""

    family: str = "gaussian"
    zero_inflated: bool = False
    shared: tuple[str, ...] = ()
    gate: bool = False

    @property
    def needs_mixture(self) -> str | None:
        """The first option that hard clusters cannot have."""
        return next(
            (n for n, value in self._asdict().items() if value != self._field_defaults[n]), None
        )


@dataclass(frozen=True)
class Study:
    """What all the clusters of one analysis share. `pooled` holds the moments of all rows."""

    variables: Variables
    pooled: Moments
    n_clusters: int
    n_components: int
    center: bool
    #: In a finished fit whose errors are not those of least squares.
    errors: Errors | None = None
    #: In a finished mixture, what this cluster's density has beside its moments, by name.
    parameters: Mapping[str, Any] | None = None

    @cached_property
    def whitenings(self) -> tuple[Whitening, ...]:
        """The whitening of each set's pooled covariance."""
        covariance = self.pooled.products(self.center) / self.pooled.weight
        return tuple(whiten_set(self.pooled, covariance, s) for s in self.variables.features)

    @cached_property
    def variances(self) -> Floats:
        """Each feature's variance over all rows."""
        return np.asarray(self.pooled.products().diagonal() / self.pooled.weight)


@dataclass(frozen=True)
class Ratios:
    """A cluster's part in Diday's criterion: R = constant + Σ Σe² / Σξ², over terms (eq. 14).

    Both e and ξ are linear forms in the features. A term may have several of each, whose squares
    add up. A term whose ξ is zero is left out.

    Attributes
    ----------
    errors : (terms, forms, features) the weights of e
    signals : (terms, forms, features) the weights of ξ
    constant : what the missing axes add to R
    origin : a fixed point to measure from; by default the cluster's running mean, if centred
    by_class : centre e within each category of the one categorical variable (§4.3)
    """

    errors: Floats
    signals: Floats
    constant: float = 0.0
    origin: Floats | None = None
    by_class: bool = False


@dataclass(frozen=True)
class Gaussian:
    """A cluster's density: −2 log p(z) = |(z − origin) @ weights|² + log_det + category cost.

    Attributes
    ----------
    weights : (features, forms)
    origin : (features,)
    log_det : the log-determinant of the covariance, with any penalty that each row pays
    objective : the mean of −2 log p over the cluster's own rows, less the dimension
    category_costs : (categories,) added for a row's category, such as −2 log of a class prior
    """

    weights: Floats
    origin: Floats
    log_det: float
    objective: float
    category_costs: Floats | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Cluster:
    """What a model is given of one cluster: its moments, and the usual sums on them."""

    model: "Model"
    moments: Moments
    study: Study

    def project(self, block: Block, index: int, weights: Floats) -> Floats:
        """Apply weights (features of set `index`, forms) to the rows, measured from `origin`."""
        variables = self.study.variables
        spread = embed(weights, variables.features[index], variables.n_features)
        return project(block, variables, spread, self.origin)

    @property
    def centered(self) -> bool:
        return self.study.center

    @property
    def origin(self) -> Floats:
        """The point from which scores are measured."""
        return self.moments.centre * self.centered

    @cached_property
    def covariance(self) -> Floats:
        """V divided by the cluster's weight, over all features."""
        return self.moments.products(self.centered) / self.moments.weight

    @cached_property
    def _added(self) -> Floats | None:
        return self.model.added_variances(self.study)

    @property
    def ridged(self) -> bool:
        """Whether the model adds to the variances."""
        return self._added is not None

    @cached_property
    def _with_ridge(self) -> Floats:
        """The covariance, with the variances that the model adds."""
        return self.covariance if self._added is None else self.covariance + np.diag(self._added)

    def _density(self, weights: Floats, log_det: float) -> Gaussian:
        """Return the density of these forms, in which each row pays for the added variances."""
        penalty = 0.0 if self._added is None else float((self._added @ weights**2).sum())
        return Gaussian(weights, self.origin, log_det + penalty, log_det)

    @property
    def _n_moments(self) -> int:
        """The number of free means and covariances."""
        d = sum(int(whitening.basis.shape[1]) for whitening in self.study.whitenings)
        return self.centered * d + d * (d + 1) // 2

    def whitening(self, index: int) -> Floats:
        """Return a basis (features, rank) of one set with unit variance in this cluster."""
        return whiten_set(
            self.moments, self._with_ridge, self.study.variables.features[index]
        ).basis

    def loadings_of(self, index: int, weights: Floats) -> Floats:
        """Return the correlations (features of the set, forms) of a set with its own forms."""
        features = self.study.variables.features[index]
        covariance = part_of(self.covariance, features, features)
        products = covariance @ weights
        variances = np.maximum((weights * products).sum(axis=0), 0.0)
        scale = np.sqrt(np.outer(covariance.diagonal(), variances))
        return np.asarray(products / np.where(scale > 0, scale, 1.0))

    def full_gaussian(self) -> Gaussian:
        """Return the density of all the sets, with a full covariance."""
        variables, whitenings = self.study.variables, self.study.whitenings
        pairs = zip(whitenings, variables.features, strict=True)
        pooled = np.hstack(
            [embed(each.basis, features, variables.n_features) for each, features in pairs]
        )
        basis, log_det = floored_whitening(pooled.T @ self._with_ridge @ pooled)
        log_det += sum(each.log_det for each in whitenings)
        return self._density(pooled @ basis, log_det)

    def by_axis(self, values: Floats, index: Sequence[Any]) -> "pd.DataFrame":
        """Label a table that has one column an axis; axes count from 1."""
        import pandas as pd

        axes = pd.RangeIndex(1, values.shape[1] + 1, name="axis")
        return pd.DataFrame(values, index=pd.Index(index), columns=axes)


@dataclass(frozen=True, eq=False, repr=False)
class LocalFit(Cluster, ABC):
    """The analysis of one cluster. Subclasses work out each part when it is first asked for.

    Results, words and plots know a model only by these members and those of `Model`.
    """

    #: The attributes that hold labelled tables. They are stored with a result, and shown.
    table_names: ClassVar[tuple[str, ...]] = ()
    #: Those that hold a test or a confidence region, which a fitted partition flatters.
    inference_tables: ClassVar[tuple[str, ...]] = ()
    #: False if the fit classes its own rows rightly whatever the data.
    shows_accuracy: ClassVar[bool] = True

    @property
    @abstractmethod
    def eigenvalues(self) -> Floats:
        """(axes,) falling; zero for an axis that this cluster lacks."""

    @property
    @abstractmethod
    def factors(self) -> tuple[Floats, ...]:
        """For each set that has scores, its weights as (features of that set, axes)."""

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The number of free parameters, for information criteria."""

    def ratio_terms(self) -> Ratios:
        """Return the terms of Diday's criterion. This fit should be the one that minimises it."""
        raise NotImplementedError

    def gaussian(self) -> Gaussian:
        """Return the density for the likelihood criterion, if the model lists that criterion."""
        raise NotImplementedError

    def predict(self, block: Block) -> Floats:
        """Return the second set's expected features, given the first set, within this cluster."""
        raise InputError(f"The model {self.model.name!r} does not predict one set from another.")

    def first_set_cost(self, block: Block) -> Floats:
        """Return −2 log of the density of each row's first set, up to a shared constant."""
        pooled = self.study.whitenings[0].basis
        features = self.study.variables.features[0]
        basis, log_det = floored_whitening(
            pooled.T @ part_of(self._with_ridge, features, features) @ pooled
        )
        cost: Floats = (self.project(block, 0, pooled @ basis) ** 2).sum(axis=1) + log_det
        return cost

    def scores(self, block: Block, index: int = 0) -> Floats:
        """Return the scores (rows, axes) of one set."""
        return self.project(block, index, self.factors[index])

    @property
    def scores_by_set(self) -> bool:
        """Whether each set has scores of its own. A fit that redefines `scores` takes all sets."""
        return type(self).scores is LocalFit.scores

    def column_means(self) -> "pd.Series[float]":
        """Return the means to show, by numeric variable."""
        import pandas as pd

        return pd.Series(self.moments.mean, [each.name for each in self.study.variables.numeric])

    def column_deviations(self) -> Floats:
        """Return the numeric variables' standard deviations over all rows; 0 for a constant one."""
        pooled = self.study.pooled
        varying = ~pooled.constant[: len(pooled.mean)]
        return np.asarray(np.sqrt(pooled.scatter.diagonal() * varying / pooled.weight))

    def headline(self) -> tuple[str, Floats]:
        """Return the name and values of the figures, one an axis, that sum up this fit."""
        return "eigenvalues", self.eigenvalues

    def leading_variables(self) -> list[str]:
        """Name, in each set that has scores, the variable that loads most on the first axis."""
        names = []
        for index, weights in enumerate(self.factors):
            if (loadings := np.abs(self.loadings_of(index, weights[:, :1]))).any():
                names.append(self.study.variables.feature_names(index)[loadings.argmax()])
        return names

    def notes(self) -> list[str]:
        """Return what a reader should know of this cluster, as clauses that follow its name."""
        return []

    def traits(self, others: Sequence[Moments]) -> tuple[str, list[str]]:
        """Say what sets this cluster apart from the others or, with none, what is strongest in it.

        Returns a sentence on how to read the figures, and the sentences that give them.
        """
        variables = self.study.variables
        parts = "sets" if len(variables.sets) > 1 else "columns"
        guide = f"The strongest correlations between the {parts}."
        if others:
            guide = "The correlations that differ most from those within the other clusters."
        return guide, words.correlations(variables, self.moments, others)

    def plots(self) -> list[str]:
        """Choose the plots of the report: functions of `typoclass.plots`, or "relation"."""
        names = ["eigenvalues", *(("factor_plane", "loadings") if self.factors else ())]
        if sum(map(len, self.study.variables.sets)) > 1:
            names.append("column_pair")
        if self.model.classes_of(self.study.variables):
            names += ["canonical_means", "profiles", "andrews_curves", "metric_view"]
        return names

    def canonical_variates(self, metric: str | None = None, n_axes: int | None = None) -> Any:
        """Analyse the classes as canonical variates, on which a class's spread is a circle."""
        fit = model_class("cva")().fit(self.moments, self.study)
        return fit.canonical_variates(metric, n_axes)

    def tables(self) -> "dict[str, pd.DataFrame | pd.Series[float]]":
        """Return the labelled tables by name."""
        return {name: getattr(self, name) for name in self.table_names}

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.moments.rows:,} rows, eigenvalues "
            f"{np.round(self.eigenvalues, 4).tolist()}, tables {', '.join(self.table_names)}>"
        )


class LinearFit(LocalFit):
    """The fit of a model that `regresses`. It has the tables `coefficients` and `residuals`."""

    @property
    @abstractmethod
    def slopes(self) -> Floats:
        """(X's features, responses); 0 for a reference category, or if aliased."""

    @property
    def link(self) -> str:
        """The function of the mean that is linear: "identity", "log" or "logit"."""
        return "identity"

    @property
    def responses(self) -> list[str]:
        return self.study.variables.feature_names(1)

    def expected(self, point: Floats) -> Floats:
        """Return the responses' means at points (…, X's features)."""
        x, y = self.study.variables.features
        return np.asarray(self.origin[y] + (point - self.origin[x]) @ self.slopes)


@dataclass(frozen=True)
class Model(ABC):
    """A kind of local analysis. Its fields are its options, and must be JSON values."""

    name: ClassVar[str]
    criteria: ClassVar[tuple[str, ...]] = ("diday",)
    n_sets: ClassVar[int] = 2
    #: Whether it is a regression of the second set on the first, and so is given `Study.errors`.
    #: It then has no axes to show, but the option `confidence`, and each fit is a `LinearFit`.
    regresses: ClassVar[bool] = False
    #: The sets whose columns are read as categories even when they hold numbers.
    categorical_sets: ClassVar[tuple[int, ...]] = ()
    #: Whether a mixture takes its categorical and two-valued columns as independent items.
    takes_items: ClassVar[bool] = False
    #: If not 0, a column of at most so many whole numbers is read as categories, unless the model's
    #: option `numeric` names it.
    most_item_values: ClassVar[int] = 0
    #: If not, summaries of several clusters give their profiles, and nothing of their axes.
    shows_axes: ClassVar[bool] = True
    #: The command line's.
    default_covariance_type: ClassVar[str] = "full"

    @abstractmethod
    def fit(self, moments: Moments, study: Study) -> LocalFit:
        """Analyse one cluster."""

    def check(self, variables: Variables, center: bool) -> None:
        """Raise InputError if the model cannot take these variables."""
        if len(variables.sets) != self.n_sets:
            sets = {1: "one set of columns, X alone", 2: "two sets of columns, X and Y"}
            needs = sets.get(self.n_sets, f"{self.n_sets} sets of columns")
            raise InputError(f"The model {self.name!r} needs {needs}.")

    def classes_of(self, variables: Variables) -> tuple[Category, ...]:
        """Return the classes, if the model tells those of one column apart by numbers in X."""
        if 1 not in self.categorical_sets or variables.sets[1:] != (variables.categorical[:1],):
            return ()
        return variables.categorical[0].categories or ()

    def added_variances(self, study: Study) -> Floats | None:
        """Return what a ridge adds to each feature's variance in every cluster, if there is one."""
        return None

    @property
    def item_rule(self) -> tuple[int, Sequence[str]]:
        """Which columns of numbers are read as categories, as `Source` takes it."""
        return self.most_item_values, getattr(self, "numeric", None) or ()

    def restricts(self, study: Study) -> bool:
        """Say whether its density may be other than the Gaussian of a cluster's moments."""
        return True

    def fit_on_components(self) -> type[LocalFit] | None:
        """Return the class of a fit after `reduce`, if turning its tables back would not do."""
        return None

    @property
    def error_kind(self) -> str:
        """If it `regresses`: "model", "robust" or "auto"."""
        return "auto"

    @property
    def form(self) -> RegressionForm:
        return RegressionForm()

    def comparisons(self, fits: Sequence[LocalFit]) -> "dict[str, pd.DataFrame]":
        """Return tables that set several clusters beside each other, by name."""
        return {}

    def relation_in_words(self, fits: Sequence[LocalFit]) -> list[str]:
        """Say in a sentence or two which relation differs most or, in one cluster, is strongest."""
        return pairs.in_words(fits[0].study.variables, [each.moments for each in fits])

    def notes_on(self, study: Study) -> list[str]:
        """Return what a reader should know of the data as a whole, as sentences."""
        return []

    def max_components(self, variables: Variables) -> int:
        return min(variables.dimensions)

    def default_components(self, variables: Variables) -> int:
        return min(2, self.max_components(variables))

    def min_rows(self, variables: Variables) -> int:
        """Return the fewest rows in which a cluster's fit is not perfect by necessity."""
        return sum(variables.dimensions) + 2

    def options(self) -> dict[str, Any]:
        return asdict(self)


def floored_whitening(covariance: Floats) -> Whitening:
    """Whiten a covariance given in pooled units, raising its variances to LEAST_VARIANCE."""
    full = whiten_if_regular(covariance)
    if full and np.vdot(full.basis, full.basis) * MIN_VARIANCE < CLEARLY:
        return full
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, MIN_VARIANCE)
    return Whitening(vectors / np.sqrt(values), float(np.log(values).sum()))
