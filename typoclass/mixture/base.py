"""The interface of a mixture's component densities. See docs/architecture.md."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import prod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import Moments
from typoclass.core.settings import Settings
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.mixture.layout import Layout
from typoclass.mixture.parts import ClusterSums, Part
from typoclass.models import LocalFit, Model, Study


class Costs(NamedTuple):
    """What a slab of rows costs in each cluster.

    Attributes
    ----------
    table : (k, rows) −2 log of the density, with any penalty that each row pays
    work : whatever `gather` can use again
    noise : (rows,) the same of the flat density of outliers, if the components have one
    unpenalised : the table without the penalty, if it was asked for and there is one
    """

    table: Floats
    work: Any = None
    noise: Floats | None = None
    unpenalised: Floats | None = None


class Derivatives(NamedTuple):
    """Those of the log-density, in each cluster's own parameters.

    Attributes
    ----------
    scores : (k, rows, parameters)
    hessians : (k, parameters, parameters) minus the second derivatives, summed by mass
    """

    scores: Floats
    hessians: Floats


@dataclass(frozen=True, eq=False)
class MixtureComponents(Part, ABC):
    """k densities of one kind. Only the abstract methods are needed; the rest have defaults.

    A *slab* is a few thousand usable rows, with all the columns. A row's *mass* in a cluster is its
    weight times its probability of being there and being no outlier.
    """

    #: Whether rows with gaps can be used.
    takes_gaps: ClassVar[bool] = False

    layout: Layout

    # The pass and the refit.

    @abstractmethod
    def costs(self, slab: Block, full: bool) -> Costs:
        """Give each row's cost in each cluster. A `full` pass is one that a result may report."""

    @abstractmethod
    def gather(self, slab: Block, masses: Floats, work: Any, full: bool) -> ClusterSums:
        """Return the statistics of rows with these masses (k, rows)."""

    @abstractmethod
    def refitted(self, sums: Any, safe: bool = False, adapt: bool = False) -> Self:
        """Return the components that these statistics give.

        A `safe` step cannot raise the objective. With `adapt`, what a penalty shrinks towards may
        follow the clusters, and so change the objective.
        """

    @abstractmethod
    def expected_cost(self, sums: Any) -> float:
        """Return Σ mass × cost of the rows with these statistics, up to a constant."""

    @property
    @abstractmethod
    def n_parameters(self) -> int: ...

    @property
    def penalty(self) -> float:
        """What a prior on the parameters adds to −2 log L."""
        return 0.0

    @property
    def is_plain(self) -> bool:
        """Whether this is plain maximum likelihood, which others can reproduce."""
        return True

    @property
    def has_closed_form(self) -> bool:
        """Whether one refit of one cluster of complete rows is final."""
        return False

    @property
    def row_size(self) -> int:
        """About how many numbers a row of a slab takes, beside a few for each cluster."""
        return len(self.layout.given)

    def usable(self, block: Block, complete: Array | None = None) -> Array:
        """Mark the rows that can be used, of a block with all the columns and `complete` rows."""
        usable = block.usable() if complete is None else complete
        if self.takes_gaps and not usable.all():
            usable, some = usable.copy(), block.take(rows := np.flatnonzero(~usable))
            usable[rows] = some.in_context() & self.layout.has_enough(some)
        return usable

    def allowing_single(self, allowed: bool) -> Self:
        """Return the components that may, or may not, trade the last digits for speed."""
        return self

    # The starts.

    def measured(self, sample: Block, n_clusters: int) -> Self:
        """Return one cluster, with what the sample says of the columns, for a fit of so many."""
        return self

    def robust(self, rows: Block) -> Self:
        """Return one cluster of all these rows, which a few far ones do not sway."""
        return self.started(rows, rows.row_weights()[None])

    def started(self, rows: Block, masses: Floats) -> Self:
        """From this one cluster, return the first fit of clusters with these masses (k, rows)."""
        copies = self.take([0] * len(masses))
        sums = copies.gather(rows, masses, copies.costs(rows, False).work, False)
        return copies.refitted(sums, adapt=True)

    @property
    def has_cheap_steps(self) -> bool:
        """Whether every seed can be followed to its end."""
        return False

    def points(self, rows: Block) -> Floats:
        """Place complete rows in a space in which near ones are likely to share a cluster."""
        points, d = self.layout.coordinates(rows).astype(np.float64), rows.values.shape[1]
        points[:, :d] /= np.maximum(points[:, :d].std(axis=0), 1e-300)
        return points

    def regression(self, rows: Block) -> tuple[Floats, Floats] | None:
        """If this is one, return complete rows' X, and y on a scale on which it is about linear."""
        if not self.layout.is_conditional:
            return None
        values = np.asarray(self.layout.coordinates(rows), np.float64)
        return values[:, self.layout.given], values[:, self.layout.random]

    def residuals(self, rows: Block, labels: Array) -> Floats:
        """Return complete rows' deviations from their clusters, each of variance about 1.

        Outliers are detected from these. There may be none.
        """
        return np.empty((len(rows), 0))

    def plain_residuals(self, rows: Block, labels: Array) -> Floats:
        """Return the residuals in units that all clusters share, to tell how alike neighbours are.

        A cluster's own covariance absorbs much of the smoothness of its rows.
        """
        return self.residuals(rows, labels)

    def inside_fence(self, rows: Block) -> Array:
        """Mark the complete rows that are not far from this one cluster."""
        return np.ones(len(rows), bool)

    def under(self, model: Model, study: Study) -> Self:
        """Return these clusters with the model's own densities, which may be more restricted."""
        return self

    @property
    def is_restricted(self) -> bool:
        """Whether `under` has changed the densities."""
        return False

    @property
    def holds_noise(self) -> bool:
        """Whether a cluster describes its rows no better than the density of outliers would."""
        return False

    @property
    def item_columns(self) -> Array:
        """The columns that are independent items, counting the numeric variables first."""
        return np.empty(0, np.intp)

    # What a result says.

    def tables(self, sums: Any, covariance: Floats | None, confidence: float) -> dict[str, Any]:
        """Return tables of all clusters together, given the covariance of the `estimates`."""
        return {}

    def moments(self, sums: Any) -> list[Moments] | None:
        """Return each cluster's moments. By default a full pass gathers them beside the sums."""
        return None

    @property
    def has_moments(self) -> bool:
        return type(self).moments is not MixtureComponents.moments

    def parameters(self, cluster: int) -> dict[str, Any]:
        """Return what a cluster's local fit is told beside its moments, as `Study.parameters`."""
        return {name: getattr(self, name)[cluster] for name in self.by_cluster}

    def overall_parameters(self, sums: Any) -> Mapping[str, Any] | None:
        """Return the same for the one fit of all rows, if that needs any."""
        return None

    def predictors(self) -> Sequence[LocalFit] | None:
        """Return local fits that predict better than those of the moments, if there are such."""
        return None

    def means_and_covariances(self) -> tuple[Floats, Floats] | None:
        """Return those of the numeric columns, if the densities have others than the moments'."""
        return None

    def choices(self) -> dict[str, Any]:
        """Return the settings that were left to the fit, as they came out."""
        return {}

    def expected(self, slab: Block, memberships: Floats, work: Any) -> Floats:
        """Return the rows' features (rows, features), with expectations in their gaps."""
        base, matrix = self.layout.expansion
        return np.asarray(base + self.layout.coordinates(slab) @ matrix)

    def completed(self, rows: Block, features: Floats) -> Block:
        """Fill the rows' gaps from their `expected` features: a category's is the likeliest."""
        d, offsets = rows.values.shape[1], self.layout.variables.offsets.tolist()
        values, codes = (
            np.where(np.isfinite(rows.values), rows.values, features[:, :d]),
            rows.codes.copy(),
        )
        for j, (first, last) in enumerate(pairwise(offsets)):
            shares = features[:, d + first : d + last]
            codes[:, j] = np.where(np.isnan(shares[:, 0]), -1, shares.argmax(axis=1))
        return Block.of(values, codes)

    def simulator(self, rows: Block) -> Callable[[np.random.Generator], Block] | None:
        """Return what draws rows like these from the first cluster, for the structure check.

        By default the check draws from one population with the rows' own shape.
        """
        return None

    def normal_scores(self, rows: Block, rng: np.random.Generator) -> Floats | None:
        """If y is no measurement, return complete rows' y as normal scores in the first cluster.

        The structure check draws those in y's place, and turns them back by `at_scores`.
        """
        return None

    def at_scores(self, rows: Block, scores: Floats) -> Block:
        raise NotImplementedError

    def with_common_slopes(self) -> "tuple[MixtureComponents, int] | None":
        """Return clusters whose refits share their slopes, and the parameters that this saves."""
        return None

    def widened(self, sums: Any, study: Study, positions: Array) -> tuple[Self, Any]:
        """Return the components and their sums among the study's variables.

        Those have more categories, among which the present ones are at `positions`.
        """
        raise InputError(
            "These rows have new categories, which this model cannot add to an existing fit; "
            "fit all the rows together."
        )

    def unseen_category_rows(self, sums: Any, block: Block) -> Array:
        """List the rows of a given category of which these sums have none."""
        return np.empty(0, np.intp)

    def carried(self, sums: Any, before: Self) -> Any:
        """Return sums that were gathered by the components `before`, as they stand for these."""
        parts = {
            name: part.carried(getattr(sums, name), getattr(before, name))
            for name in self.children
            if (part := getattr(self, name))
        }
        return replace(sums, **parts)

    def refreshed(self) -> Self:
        """Return the components with their model's view of all rows brought up to date."""
        return self

    # Standard errors.

    @property
    def estimates(self) -> tuple[int, ...] | None:
        """The shape of those of a cluster's parameters whose errors are reported. They lead."""
        return None

    def derivatives(self, slab: Block, masses: Floats) -> Derivatives:
        raise NotImplementedError

    def jacobians(self) -> Floats:
        """Return (k, estimates, estimates) how the estimates change with the leading parameters."""
        return np.tile(np.eye(prod(self.estimates or (0,))), (self.n_clusters, 1, 1))

    def curvatures(self) -> Floats:
        """Return what a prior adds to the information of those parameters."""
        return 0 * self.jacobians()

    def constraints(self) -> Floats | None:
        """Return the map from the free parameters to all clusters' own, unless they are those."""
        return None

    @property
    def has_textbook_errors(self) -> bool:
        """Whether the local fit of one cluster knows its errors, with no further read."""
        return self.has_closed_form

    def is_barely_identified(self, rows: Block) -> bool:
        """Say whether such rows tell so many clusters apart only if they clearly beat one."""
        return False

    def why_no_errors(self) -> str | None:
        """Say why the information would mislead, if it would."""
        return None

    def studies(
        self, study: Study, sums: Any, covariance: Floats | None, degrees: float
    ) -> list[Study]:
        """Return what each cluster's local fit is given, with the covariance of the `estimates`."""
        return [replace(study, parameters=self.parameters(i)) for i in range(self.n_clusters)]


class MixtureModel(Model):
    """A model that brings its own kind of component, and has the mixture as its only criterion."""

    criteria: ClassVar[tuple[str, ...]] = ("mixture",)

    @abstractmethod
    def components(self, variables: Variables, settings: Settings) -> MixtureComponents:
        """Return one cluster, whose parameters may be any that are sound."""
