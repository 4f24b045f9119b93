"""Regressions whose clusters also have a density of X, so that X says where a row belongs.

A row with gaps in X meets each cluster's regression as that cluster would fill it in. What is still
unknown of the gaps widens its spread about the line. That is exact for normal numbers and one
response, and otherwise an approximation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import Moments
from typoclass.core.variables import Variables
from typoclass.mixture.base import Costs, Derivatives, MixtureComponents
from typoclass.mixture.glm import GLM
from typoclass.mixture.items import Product
from typoclass.mixture.layout import Layout
from typoclass.mixture.parts import ClusterSums
from typoclass.mixture.student import Student
from typoclass.models import LocalFit, Model, Study


@dataclass(frozen=True, eq=False)
class GatedSums(ClusterSums, kind="gated sums"):
    gate: Any
    experts: Any


class Cases(NamedTuple):
    """A slab's rows as the regressions take them: the complete ones, then a filled copy of the
    others for each cluster. Rows with no response are left out.

    Attributes
    ----------
    complete, filled : the places in the slab of those two kinds
    parts, costs : (k, filled) what the copies' costs and masses count for; what is added to them
    """

    rows: Block
    complete: Any
    filled: Array = np.empty(0, np.intp)
    parts: Floats = np.empty((1, 0))
    costs: Floats = np.empty((1, 0))

    def of_rows(self, table: Floats, n_rows: int, is_cost: bool = True) -> Floats:
        """Turn figures (k, cases, …) into (k, rows, …)."""
        if isinstance(self.complete, slice):
            return table
        (k, m), n = self.parts.shape, len(self.complete)
        rows = np.zeros((len(table), n_rows, *table.shape[2:]))
        rows[:, self.complete] = table[:, :n]
        for i in range(k if m else 0):
            weighted = (table[i, n + i * m : n + (i + 1) * m].T * self.parts[i]).T
            rows[i, self.filled] = weighted + self.costs[i] if is_cost else weighted
        return rows

    def masses(self, masses: Floats) -> Floats:
        """Turn masses (k, rows) into (k, cases)."""
        if isinstance(self.complete, slice):
            return masses
        (k, m), n = self.parts.shape, len(self.complete)
        cases = np.zeros((len(masses), len(self.rows)))
        cases[:, :n] = masses[:, self.complete]
        for i in range(k if m else 0):
            cases[i, n + i * m : n + (i + 1) * m] = masses[i, self.filled] * self.parts[i]
        return cases


@dataclass(frozen=True, eq=False)
class Gated(MixtureComponents, kind="gated"):
    """The `gate` is the density of X, and the `experts` are those of y given X."""

    children = ("gate", "experts")
    takes_gaps = True

    gate: Product | Student
    experts: GLM | Student

    def _x(self, rows: Block) -> Block:
        return rows.first_set(self.layout.variables)

    def _both(self, gate: Any, experts: Any) -> Self:
        return replace(self, gate=gate, experts=experts)

    @cached_property
    def _slopes(self) -> Floats:
        """(responses, k, X's features) those of the linear predictors."""
        slopes, layout = self.experts.term_slopes, self.gate.layout
        return np.asarray(
            slopes.swapaxes(0, 1) @ np.eye(layout.variables.n_features)[layout.features]
        )

    def _filled(self, rows: Block) -> tuple[Block, Floats]:
        """Return the coordinates as each cluster fills X in, one cluster after the other; and the
        variances (k × rows, responses) of the linear predictors."""
        x, k, layout = self._x(rows), self.n_clusters, self.experts.layout
        work, ones = self.gate.costs(x, False).work, np.ones(len(x))
        values = np.tile(np.asarray(layout.coordinates(rows), np.float64), (k, 1))
        fills = [self.gate.expected(x, np.outer(alone, ones), work) for alone in np.eye(k)]
        values[:, layout.conditions] = np.vstack(fills)[:, self.gate.layout.features]
        variances = [self.gate.gap_variances(x, each).ravel() for each in self._slopes]
        return Block.concatenate([rows] * k).with_cells(Block.of(values)), np.column_stack(
            variances
        )

    def _cases(self, slab: Block) -> Cases:
        if slab.usable().all():
            return Cases(slab, slice(None))
        layout, k = self.experts.layout, self.n_clusters
        values = np.asarray(layout.coordinates(slab), np.float64)
        seen = np.isfinite(values)
        has_x, has_y = seen[:, layout.conditions].all(axis=1), seen[:, layout.random].any(axis=1)
        complete, filled = np.flatnonzero(has_x & has_y), np.flatnonzero(~has_x & has_y)
        rows = slab.with_cells(Block.of(values)).take(complete)
        if not len(filled):  # with no row at all, one of no mass gives the sums their shape
            return Cases(rows if len(rows) else Block.of(np.ones((1, len(layout.given)))), complete)
        copies, variances = self._filled(slab.take(filled))
        copies, parts, costs = self.experts.blurred(
            copies, np.arange(k).repeat(len(filled)), variances
        )
        if copies.offsets.size and not slab.offsets.size:
            rows = replace(rows, offsets=np.zeros(len(rows)))
        return Cases(
            Block.concatenate([rows, copies]),
            complete,
            filled,
            parts.reshape(k, -1),
            costs.reshape(k, -1),
        )

    # The pass and the refit.

    def costs(self, slab: Block, full: bool) -> Costs:
        x, cases, n = self._x(slab), self._cases(slab), len(slab)
        of_x, of_y = self.gate.costs(x, full), self.experts.costs(cases.rows, full)
        noise = unpenalised = None
        if of_x.noise is not None and of_y.noise is not None:
            places = np.r_[np.arange(n)[cases.complete], cases.filled]
            noise = of_x.noise + np.bincount(places, of_y.noise[: len(places)], n)
        if of_x.unpenalised is not None or of_y.unpenalised is not None:
            first, second = (
                c.table if c.unpenalised is None else c.unpenalised for c in (of_x, of_y)
            )
            unpenalised = first + cases.of_rows(second, n)
        table = of_x.table + cases.of_rows(of_y.table, n)
        return Costs(table, (x, of_x.work, cases, of_y.work), noise, unpenalised)

    def gather(self, slab: Block, masses: Floats, work: Any, full: bool) -> GatedSums:
        x, of_x, cases, of_y = work
        return GatedSums(
            self.gate.gather(x, masses, of_x, full),
            self.experts.gather(cases.rows, cases.masses(masses), of_y, full),
        )

    def refitted(self, sums: GatedSums, safe: bool = False, adapt: bool = False) -> Self:
        return self._both(
            self.gate.refitted(sums.gate, safe, adapt),
            self.experts.refitted(sums.experts, safe, adapt),
        )

    def expected_cost(self, sums: GatedSums) -> float:
        return self.gate.expected_cost(sums.gate) + self.experts.expected_cost(sums.experts)

    @property
    def n_parameters(self) -> int:
        return self.gate.n_parameters + self.experts.n_parameters

    @property
    def penalty(self) -> float:
        return self.gate.penalty + self.experts.penalty

    @property
    def is_plain(self) -> bool:
        return self.gate.is_plain and self.experts.is_plain

    @property
    def has_closed_form(self) -> bool:
        return self.gate.has_closed_form and self.experts.has_closed_form

    @property
    def row_size(self) -> int:
        return self.gate.row_size + self.n_clusters * self.experts.row_size

    # The starts. There, X's gaps are filled in as one cluster would.

    def _for_experts(self, rows: Block) -> tuple[Block, Array]:
        """Return the rows that have a response, and their places."""
        layout = self.experts.layout
        kept = np.flatnonzero(np.isfinite(layout.coordinates(rows)[:, layout.random]).any(axis=1))
        x = self._x(rows := rows.take(kept))
        features = self.gate.expected(x, np.ones((1, len(x))), self.gate.costs(x, False).work)
        values = np.array(layout.coordinates(rows), np.float64)
        values[:, layout.conditions] = features[:, self.gate.layout.features]
        return rows.with_cells(Block.of(values)), kept

    def measured(self, sample: Block, n_clusters: int) -> Self:
        one = replace(self, gate=self.gate.measured(self._x(sample), n_clusters))
        return replace(one, experts=self.experts.measured(one._for_experts(sample)[0], n_clusters))

    def robust(self, rows: Block) -> Self:
        one = replace(self, gate=self.gate.robust(self._x(rows)))
        return replace(one, experts=self.experts.robust(one._for_experts(rows)[0]))

    def started(self, rows: Block, masses: Floats) -> Self:
        cases, kept = self._for_experts(rows)
        experts = self.experts.started(cases, masses.take(kept, axis=1))
        return self._both(self.gate.started(self._x(rows), masses), experts)

    def points(self, rows: Block) -> Floats:
        y = self.experts.regression(rows)[1]  # type: ignore[index]
        return np.hstack([self.gate.points(self._x(rows)), y / np.maximum(y.std(axis=0), 1e-300)])

    def regression(self, rows: Block) -> tuple[Floats, Floats] | None:
        return self.experts.regression(rows)

    def residuals(self, rows: Block, labels: Array) -> Floats:
        return np.hstack(
            [self.gate.residuals(self._x(rows), labels), self.experts.residuals(rows, labels)]
        )

    def inside_fence(self, rows: Block) -> Array:
        return np.asarray(self.gate.inside_fence(self._x(rows)) & self.experts.inside_fence(rows))

    def under(self, model: Model, study: Study) -> Self:
        return replace(self, experts=self.experts.under(model, study))

    def refreshed(self) -> Self:
        return replace(self, experts=self.experts.refreshed())

    @property
    def item_columns(self) -> Array:
        d, items = len(self.gate.layout.variables.numeric), self.gate.item_columns
        return np.where(items < d, items, items + len(self.layout.variables.numeric) - d)

    # What a result says.

    def expected(self, slab: Block, memberships: Floats, work: Any) -> Floats:
        layout, (x, of_x, *_) = self.experts.layout, work
        values = np.array(layout.coordinates(slab), np.float64)
        values[:, layout.conditions] = self.gate.expected(x, memberships, of_x)[
            :, self.gate.layout.features
        ]
        y, k = values[:, layout.random], len(memberships)
        means = self.experts.means_given(*self._filled(slab), np.arange(k).repeat(len(slab)))
        means = np.einsum("kn,knq->nq", memberships, means.reshape(k, *y.shape))
        values[:, layout.random] = np.where(np.isfinite(y), y, means)
        base, matrix = layout.expansion
        return np.asarray(base + values @ matrix)

    def completed(self, rows: Block, features: Floats) -> Block:
        return self.experts.completed(rows, features)

    def normal_scores(self, rows: Block, rng: np.random.Generator) -> Floats | None:
        return self.experts.normal_scores(rows, rng)

    def at_scores(self, rows: Block, scores: Floats) -> Block:
        return self.experts.at_scores(rows, scores)

    def with_common_slopes(self) -> tuple[Self, int]:
        experts, saved = self.experts.with_common_slopes()
        return replace(self, experts=experts), saved

    def moments(self, sums: GatedSums) -> list[Moments]:
        return self.experts.moments(sums.experts)

    def predictors(self) -> Sequence[LocalFit] | None:
        return self.experts.predictors()

    def choices(self) -> dict[str, Any]:
        return self.gate.choices() | self.experts.choices()

    def studies(
        self, study: Study, sums: GatedSums, covariance: Floats | None, degrees: float
    ) -> list[Study]:
        return self.experts.studies(study, sums.experts, covariance, degrees)

    def overall_parameters(self, sums: GatedSums) -> Mapping[str, Any] | None:
        return self.experts.overall_parameters(sums.experts)

    def widened(self, sums: GatedSums, study: Study, positions: Array) -> tuple[Self, GatedSums]:
        experts, of_y = self.experts.widened(sums.experts, study, positions)
        of_first = replace(study, variables=Variables(study.variables.sets[:1]))
        n_categories = self.gate.layout.variables.offsets[-1]
        gate, of_x = self.gate.widened(sums.gate, of_first, positions[:n_categories])
        return type(self)(Layout.joint(study.variables), gate, experts), GatedSums(of_x, of_y)

    def unseen_category_rows(self, sums: GatedSums, block: Block) -> Array:
        return self.gate.unseen_category_rows(sums.gate, self._x(block))

    # Standard errors are the experts'. The gate counts as known.

    @property
    def estimates(self) -> tuple[int, ...] | None:
        return self.experts.estimates

    @property
    def has_textbook_errors(self) -> bool:
        return self.experts.has_textbook_errors

    def derivatives(self, slab: Block, masses: Floats) -> Derivatives:
        cases = self._cases(slab)
        scores, hessians = self.experts.derivatives(cases.rows, cases.masses(masses))
        return Derivatives(cases.of_rows(scores, len(slab), is_cost=False), hessians)

    def jacobians(self) -> Floats:
        return self.experts.jacobians()

    def curvatures(self) -> Floats:
        return self.experts.curvatures()

    def constraints(self) -> Floats | None:
        return self.experts.constraints()

    def why_no_errors(self) -> str | None:
        return self.experts.why_no_errors()
