"""The product of independent items and, if there are other columns, one cloud of numbers."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.compiled import aligned
from typoclass.core.moments import Moments
from typoclass.core.variables import Variable, Variables
from typoclass.errors import TypoclassWarning
from typoclass.mixture.base import Costs, Derivatives, MixtureComponents
from typoclass.mixture.items import class_tables, kernels
from typoclass.mixture.items.effects import Effects
from typoclass.mixture.items.multinomial import IndependentItems, ItemSums
from typoclass.mixture.layout import Layout
from typoclass.mixture.parts import ClusterSums
from typoclass.mixture.student import Student
from typoclass.mixture.student.factorisation import inverse_roots
from typoclass.mixture.student.t_densities import StudentSums
from typoclass.models import Study

#: In seeds, a number's deviation counts so much beside an answer's indicator.
NUMBER_WEIGHT = 0.5


@dataclass(frozen=True, eq=False)
class ProductSums(ClusterSums, kind="product sums"):
    """In a full pass, `cross` (k, slots, numbers) and `squares` (k, numbers) sum the numbers, from
    their centres, by answer; and their squares."""

    items: ItemSums
    numbers: StudentSums | None = None
    cross: Floats | None = None
    squares: Floats | None = None


class Split(NamedTuple):
    """A slab's two kinds of column, and what the numbers' costs left."""

    items: Block
    numbers: Block
    work: Any = None


@dataclass(frozen=True, eq=False)
class Product(MixtureComponents, kind="product"):
    """The items are the categorical variables, and then the numeric ones that have two values.

    Attributes
    ----------
    two_valued, levels : the positions of those numeric variables, and their values (…, 2)
    effects : if answers may shift the numbers, those shifts; `numbers` is then of what they leave
    """

    children = ("items", "numbers")
    takes_gaps = True

    items: IndependentItems
    numbers: Student | None
    two_valued: Array
    levels: Floats
    effects: Effects | None = None

    @classmethod
    def of(
        cls,
        variables: Variables,
        sample: Block | None,
        prior: float,
        student: Callable[[Layout], Student],
        finds_items: bool = True,
        has_effects: bool = False,
    ) -> "Product | Student":
        """With no item, this is the `student` alone. `finds_items` seeks them among the numbers."""
        levels = _two_values(sample.values) if sample and finds_items else {}
        numbers = tuple(v for j, v in enumerate(variables.numeric) if j not in levels)
        if not (levels or variables.categorical):
            return student(Layout.joint(variables))
        pairs = np.reshape([*levels.values()], (-1, 2))
        items = IndependentItems.of(_item_variables(variables, [*levels], pairs), prior)
        cloud = student(Layout.joint(Variables((numbers,)))) if numbers else None
        effects = None
        if (
            cloud
            and has_effects
            and cloud.options.yields
            and not cloud.covariance_type.diagonal
            and prior
        ):
            effects = Effects(np.zeros((len(items.slots) + len(items.sizes), len(numbers))))
        return cls(
            Layout.joint(variables), items, cloud, np.array([*levels], np.intp), pairs, effects
        )

    @cached_property
    def continuous(self) -> Array:
        """The positions of the other numeric variables."""
        return np.delete(np.arange(len(self.layout.variables.numeric)), self.two_valued)

    def split(self, block: Block) -> Split:
        values, codes = block.values, block.codes
        if len(self.two_valued):
            codes = np.empty((len(block), len(self.items.sizes)), np.int32)
            codes[:, : block.codes.shape[1]] = block.codes
            have_others = np.zeros(len(self.levels), bool)
            kernels.code_levels(values, self.two_valued, self.levels, codes, have_others)
            for j in np.flatnonzero(have_others):
                name = self.layout.variables.numeric[self.two_valued[j]].name
                message = (
                    f"Column {name!r} was fitted as an item of two values, but now holds others; "
                    "they are treated as missing."
                )
                warnings.warn(message, TypoclassWarning, stacklevel=1)
            values = values.take(self.continuous, axis=1)
        if self.effects and self.effects.n_parameters:
            values = self.effects.removed(self.items, codes, values)
        return Split(
            Block(values[:, :0], codes, block.weights), Block(values, codes[:, :0], block.weights)
        )

    # The pass and the refit.

    def costs(self, slab: Block, full: bool) -> Costs:
        split = self.split(slab)
        of_items = self.items.costs(split.items, full, noise=self.numbers is not None)
        if self.numbers is None:
            return Costs(of_items.table, split)
        table, work, noise, unpenalised = self.numbers.costs(split.numbers, full)
        for total, more in (
            (table, of_items.table),
            (unpenalised, of_items.table),
            (noise, of_items.noise),
        ):
            if total is not None and more is not None:
                total += more
        return Costs(table, split._replace(work=work), noise, unpenalised)

    def gather(self, slab: Block, masses: Floats, work: Split, full: bool) -> ProductSums:
        full = full or bool(self.effects and not self.effects.is_fixed)
        items = self.items.gather(work.items, masses, None, full)
        if self.numbers is None:
            return ProductSums(items)
        numbers = self.numbers.gather(work.numbers, masses, work.work, full)
        if not full:
            return ProductSums(items, numbers)
        r, values = work.numbers.values.shape[1], work.numbers.values
        if len(work.work.gaps.rows):
            shares = masses / np.maximum(masses.sum(axis=0), 1e-300)
            values = self.numbers.expected(work.numbers, shares, work.work)
        cross = aligned((*items.counts.shape, r + -r % 4))
        squares, centre = aligned((len(cross), cross.shape[2])), self.numbers.scales.centre
        answers = work.items.codes, self.items.bases
        kernels.sum_numbers(*answers, masses, np.ascontiguousarray(values), centre, cross, squares)
        return ProductSums(items, numbers, cross[:, :, :r], squares[:, :r])

    def allowing_single(self, allowed: bool) -> Self:
        return self._both(self.items, lambda numbers: numbers.allowing_single(allowed))

    def _both(self, of_items: IndependentItems, of_numbers: Callable[[Student], Student]) -> Self:
        return replace(self, items=of_items, numbers=self.numbers and of_numbers(self.numbers))

    def refitted(self, sums: Any, safe: bool = False, adapt: bool = False) -> Self:
        items = self.items.refitted(sums.items)
        new = self._both(items, lambda numbers: numbers.refitted(sums.numbers, safe, adapt))
        if not (new.effects and new.numbers):
            return new
        if not adapt or sums.cross is None:
            return replace(new, effects=replace(new.effects, is_fixed=not adapt))
        try:
            root = inverse_roots(np.tensordot(new.numbers.sizes, new.numbers.covariances, 1)[None])[
                0
            ]
        except np.linalg.LinAlgError:  # and so the refit is refused
            return new
        sizes, shares, answers, cross = self._within(sums)
        answers, cross = ((each.T @ sizes).T for each in (answers, cross))
        apart = (new.numbers.means - sizes @ new.numbers.means / sizes.sum()) @ root.T
        between = float(sizes @ np.vecdot(apart, apart))
        effects = new.effects.refitted(items, answers, cross, root, sizes.sum(), between)
        moves = shares @ (effects.shifts - new.effects.shifts)[items.slots]
        return replace(
            new, numbers=replace(new.numbers, means=new.numbers.means - moves), effects=effects
        )

    def expected_cost(self, sums: Any) -> float:
        of_numbers = self.numbers.expected_cost(sums.numbers) if self.numbers else 0.0
        return self.items.expected_cost(sums.items) + of_numbers

    @property
    def _parts(self) -> list[MixtureComponents]:
        return [self.items, self.numbers] if self.numbers else [self.items]

    @property
    def n_parameters(self) -> int:
        of_effects = self.effects.n_parameters if self.effects else 0
        return of_effects + sum(each.n_parameters for each in self._parts)

    @property
    def penalty(self) -> float:
        of_effects = self.effects.n_parameters * self.effects.price if self.effects else 0.0
        return of_effects + sum(each.penalty for each in self._parts)

    @property
    def is_plain(self) -> bool:
        return all(each.is_plain for each in self._parts)

    @property
    def has_closed_form(self) -> bool:
        return all(each.has_closed_form for each in self._parts)

    @property
    def has_cheap_steps(self) -> bool:
        return all(each.has_cheap_steps for each in self._parts)

    @property
    def row_size(self) -> int:
        return sum(each.row_size for each in self._parts)

    # The starts.

    def measured(self, sample: Block, n_clusters: int) -> Self:
        items, rows, _ = self.split(sample)
        return self._both(
            self.items.measured(items, n_clusters), lambda n: n.measured(rows, n_clusters)
        )

    def robust(self, rows: Block) -> Self:
        return self._both(self.items, lambda numbers: numbers.robust(self.split(rows).numbers))

    def started(self, rows: Block, masses: Floats) -> Self:
        items, numeric, _ = self.split(rows)
        return self._both(self.items.started(items, masses), lambda n: n.started(numeric, masses))

    def points(self, rows: Block) -> Floats:
        items, numeric, _ = self.split(rows)
        numbers = [NUMBER_WEIGHT * self.numbers.points(numeric)] if self.numbers else []
        return np.hstack([self.items.points(items), *numbers])

    def residuals(self, rows: Block, labels: Array) -> Floats:
        if self.numbers is None:
            return super().residuals(rows, labels)
        return self.numbers.residuals(self.split(rows).numbers, labels)

    def plain_residuals(self, rows: Block, labels: Array) -> Floats:
        if self.numbers is None:
            return super().plain_residuals(rows, labels)
        return self.numbers.plain_residuals(self.split(rows).numbers, labels)

    def inside_fence(self, rows: Block) -> Array:
        if self.numbers is None:
            return np.ones(len(rows), bool)
        return self.numbers.inside_fence(self.split(rows).numbers)

    @property
    def holds_noise(self) -> bool:
        return bool(self.numbers and self.numbers.holds_noise)

    @property
    def item_columns(self) -> Array:
        d, n_categorical = (
            len(self.layout.variables.numeric),
            len(self.layout.variables.categorical),
        )
        return np.concatenate([d + np.arange(n_categorical), self.two_valued])

    # What a result says.

    @cached_property
    def _features(self) -> Floats:
        """The map from the continuous numbers, and then all the answers, to the features."""
        variables, r, m = self.layout.variables, len(self.continuous), len(self.two_valued)
        d, n_categories = len(variables.numeric), int(variables.offsets[-1])
        features = np.zeros((r + n_categories + 2 * m, d + n_categories))
        features[range(r + n_categories), np.r_[self.continuous, d : d + n_categories]] = 1.0
        features[r + n_categories + np.arange(2 * m), self.two_valued.repeat(2)] = (
            self.levels.ravel()
        )
        if self.effects:
            features[r:, self.continuous] = self.effects.shifts[self.items.slots]
        return features

    @property
    def _is_mapped(self) -> bool:
        return bool(len(self.two_valued) or (self.effects and self.effects.n_parameters))

    def expected(self, slab: Block, memberships: Floats, work: Split) -> Floats:
        numbers = (
            [self.numbers.expected(work.numbers, memberships, work.work)] if self.numbers else []
        )
        both = np.hstack([*numbers, self.items.expected(work.items, memberships, None)])
        return both @ self._features if self._is_mapped else both

    def gap_variances(self, rows: Block, weights: Floats) -> Floats:
        """See `Student.gap_variances`."""
        (items, numbers, _), r = self.split(rows), len(self.continuous)
        of_answers, chances = weights @ self._features[r:].T, self.items.probabilities
        deviations = of_answers - self.items.totals(chances * of_answers)
        variances = (chances * deviations**2) @ (items.codes < 0).repeat(self.items.sizes, axis=1).T
        if self.numbers:
            variances += self.numbers.gap_variances(numbers, weights[:, self.continuous])
        return np.asarray(variances)

    def completed(self, rows: Block, features: Floats) -> Block:
        """A column of two values gets the nearer."""
        nearer = np.abs(features[:, self.two_valued, None] - self.levels).argmin(axis=2)
        nearest_levels = self.levels[range(len(self.levels)), nearer]
        features[:, self.two_valued] = nearest_levels + 0 * features[:, self.two_valued]
        return super().completed(rows, features)

    def _within(self, sums: Any) -> tuple[Floats, Floats, Floats, Floats]:
        """Return each cluster's mass, its answers' shares, and their covariances with one another
        and with the numbers. A gap is shared out as the answers fall."""
        filling, first = self.items.filling(sums.items), slice(self.items.sizes[0] + 1)
        sizes = np.maximum(sums.items.counts[:, first].sum(axis=1), 1e-300)
        means = filling.mT / sizes[:, None, None]
        shares, lower = means @ sums.items.counts[:, :, None], means @ sums.items.pairs @ filling
        answers = lower + lower.mT - shares * (shares.mT - np.eye(shares.shape[1]))
        cross = np.empty((*shares.shape[:2], 0))
        if sums.cross is not None:
            centres = sums.cross[:, first].sum(axis=1) / sizes[:, None]
            cross = means @ sums.cross - shares * centres[:, None]
        return sizes, shares[:, :, 0], answers, cross

    def moments(self, sums: Any) -> list[Moments]:
        """The columns' correlations are those of the rows, whatever the densities leave out."""
        sizes, means, covariances, cross = self._within(sums)
        if self.numbers:
            moments = self.numbers.moments(sums.numbers)
            numbers = np.array([each.scatter / each.weight for each in moments])
            # Under Student's t, or with gaps, the variances are not those of the rows as summed.
            totals = sums.cross[:, : self.items.sizes[0] + 1].sum(axis=1)
            summed = np.maximum(sums.squares - totals**2 / sizes[:, None], 1e-300) / sizes[:, None]
            ratios = np.maximum(numbers.diagonal(axis1=1, axis2=2), 0) / np.maximum(summed, 1e-300)
            cross = cross * np.sqrt(np.minimum(ratios, 1e2))[:, None]
            means = np.hstack([[each.mean for each in moments], means])
            covariances = np.block([[numbers, cross.mT], [cross, covariances]])
        if self._is_mapped:
            means = means @ self._features
            covariances = self._features.T @ covariances @ self._features
        d = len(self.layout.variables.numeric)
        return [
            Moments.of_features(d, *each)
            for each in zip(sizes.tolist(), means, covariances, strict=True)
        ]

    def parameters(self, cluster: int) -> dict[str, Any]:
        return {}

    def means_and_covariances(self) -> tuple[Floats, Floats]:
        chances, d, r = (
            self.items.probabilities,
            len(self.layout.variables.numeric),
            len(self.continuous),
        )
        of_answers = self._features[r:, :d]
        means, covariances = (
            chances @ of_answers,
            of_answers.T @ self.items.jacobians() @ of_answers,
        )
        if self.numbers:
            numeric_means, spread = self.numbers.means_and_covariances()
            means[:, self.continuous] += numeric_means
            covariances[:, self.continuous[:, None], self.continuous] += spread
        return means, covariances

    def choices(self) -> dict[str, Any]:
        return self.numbers.choices() if self.numbers else {}

    def tables(self, sums: Any, covariance: Floats | None, confidence: float) -> dict[str, Any]:
        tables = {"items": class_tables.probabilities(self.items, covariance, confidence)}
        if len(self.items.sizes) > 1:
            tables["dependence"] = class_tables.dependence(self.items, sums.items)
        return tables

    def widened(self, sums: Any, study: Study, positions: Array) -> tuple[Self, ProductSums]:
        variables = study.variables
        item_variables = _item_variables(variables, self.two_valued.tolist(), self.levels)
        last = variables.offsets[-1] + np.arange(self.levels.size)
        items, places = self.items.among(item_variables, np.r_[positions, last])
        carry = np.eye(len(items.slots) + len(items.sizes))[places]
        of_items = ItemSums(sums.items.counts @ carry, carry.T @ sums.items.pairs @ carry)
        cross = None if sums.cross is None else carry.T @ sums.cross
        effects = self.effects and replace(self.effects, shifts=carry.T @ self.effects.shifts)
        wider = replace(self, layout=Layout.joint(variables), items=items, effects=effects)
        return wider, replace(sums, items=of_items, cross=cross)

    def unseen_category_rows(self, sums: Any, block: Block) -> Array:
        return self.items.unseen_category_rows(sums.items, self.split(block).items)

    # Standard errors.

    @property
    def estimates(self) -> tuple[int]:
        return (len(self.items.overall),)

    def derivatives(self, slab: Block, masses: Floats) -> Derivatives:
        """The numbers' correlations count as known."""
        items, rows, _ = self.split(slab)
        scores, hessians = self.items.derivatives(items, masses)
        if self.numbers is None:
            return Derivatives(scores, hessians)
        numeric_scores, (k, n_answers, _) = self.numbers.scores(rows, masses), hessians.shape
        both = np.zeros(
            (k, n_answers + numeric_scores.shape[2], n_answers + numeric_scores.shape[2])
        )
        both[:, :n_answers, :n_answers] = hessians
        both[:, n_answers:, n_answers:] = (numeric_scores.mT * masses[:, None]) @ numeric_scores
        return Derivatives(np.concatenate([scores, numeric_scores], axis=2), both)

    def jacobians(self) -> Floats:
        return self.items.jacobians()

    def curvatures(self) -> Floats:
        return self.items.prior * self.items.jacobians()


def _two_values(values: Array) -> dict[int, Floats]:
    """Return, by column, the values of those that hold just two."""
    levels = {}
    for j, first in enumerate(values[:64].T):
        if len(np.unique(first[np.isfinite(first)])) <= 2:
            column = values[:, j].astype(np.float64)
            if len(distinct := np.unique(column[np.isfinite(column)])) == 2:
                levels[j] = distinct
    return levels


def _item_variables(variables: Variables, two_valued: list[int], levels: Floats) -> Variables:
    named = (
        Variable(variables.numeric[j].name, tuple(int(v) if v % 1 == 0 else v for v in pair))
        for j, pair in zip(two_valued, levels.tolist(), strict=True)
    )
    return Variables(((*variables.categorical, *named),))
