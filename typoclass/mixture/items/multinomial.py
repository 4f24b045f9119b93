"""Items that are independent within a cluster, each multinomial. A gap drops out of the product."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from typoclass.core.block import Array, Block, Floats
from typoclass.core.compiled import aligned, by_fours, from_fours
from typoclass.core.variables import Variables
from typoclass.mixture.base import Costs, Derivatives, MixtureComponents
from typoclass.mixture.items import kernels
from typoclass.mixture.layout import Layout
from typoclass.mixture.parts import ClusterSums

#: The least probability of an answer that some row gave.
LEAST = 1e-15
#: The part of each row that a first partition shares among all the clusters. An answer that a
#: cluster begins without could otherwise never join it.
BLEND = 0.1


@dataclass(frozen=True, eq=False)
class ItemSums(ClusterSums, kind="item sums"):
    """The masses (k, slots) of each answer or gap and, in a full pass, those of each pair."""

    counts: Floats
    pairs: Floats | None = None


@dataclass(frozen=True, eq=False)
class IndependentItems(MixtureComponents, kind="items"):
    """Its variables are all categorical.

    Attributes
    ----------
    prior : the rows, spread by `overall`, that are added to each item in each cluster
    logs : (k, categories) the logarithm of each answer's probability
    overall : (categories,) their shares of all rows; 0 for one that no row gave, which is a gap
    """

    by_cluster = ("logs",)
    takes_gaps = True

    prior: float
    logs: Floats
    overall: Floats

    @classmethod
    def of(cls, variables: Variables, prior: float) -> Self:
        even = 1 / np.diff(variables.offsets).repeat(np.diff(variables.offsets))
        return cls(Layout.joint(variables), prior, np.log(even)[None], even)

    @cached_property
    def sizes(self) -> Array:
        """Each item's number of categories."""
        return np.diff(self.layout.variables.offsets)

    @cached_property
    def bases(self) -> Array:
        """Each item's slot for its first category. The one before is for a gap."""
        return self.layout.variables.offsets[:-1] + np.arange(1, len(self.sizes) + 1)

    @cached_property
    def slots(self) -> Array:
        """Each category's slot."""
        return np.delete(np.arange(len(self.overall) + len(self.sizes)), self.bases - 1)

    @cached_property
    def probabilities(self) -> Floats:
        return np.asarray(np.exp(self.logs) * (self.overall > 0))

    def totals(self, table: Floats) -> Floats:
        """Give each category its item's total."""
        sums = np.add.reduceat(table, self.layout.variables.offsets[:-1], axis=-1)
        return np.asarray(sums.repeat(self.sizes, axis=-1))

    def shares(self, table: Floats) -> Floats:
        return table / np.maximum(self.totals(table), 1e-300)

    @cached_property
    def _costs(self) -> Floats:
        """By slot, for each cluster and last for all rows together."""
        costs = np.zeros((len(self.logs) + 1, len(self.slots) + len(self.sizes)))
        logs = np.vstack([self.logs, np.log(np.maximum(self.overall, LEAST))])
        costs[:, self.slots] = -2 * logs * (self.overall > 0)
        return costs

    @cached_property
    def _table(self) -> Floats:
        return by_fours(self._costs)

    def costs(self, slab: Block, full: bool, noise: bool = False) -> Costs:
        """Answers alone make no outlier. With `noise`, an outlier answers as all rows do."""
        k = len(self.logs)
        table = np.empty((k + noise, len(slab)))
        kernels.item_costs(slab.codes, self.bases, self._table[: -(-len(table) // 4)], table)
        return Costs(table[:k], None, table[k] if noise else None)

    def gather(self, slab: Block, masses: Floats, work: Any, full: bool) -> ItemSums:
        k, n_slots = len(masses), self._costs.shape[1]
        counts = aligned((-(-k // 4), n_slots, 4))
        pairs = aligned((len(counts) if full else 0, n_slots**2, 4))
        kernels.count_answers(slab.codes, self.bases, masses, counts, pairs)
        lower = from_fours(pairs, k).reshape(k, n_slots, -1) if full else None
        return ItemSums(from_fours(counts, k), lower)

    def expected_cost(self, sums: ItemSums) -> float:
        return float(np.vdot(sums.counts, self._costs[:-1]))

    def refitted(self, sums: ItemSums, safe: bool = False, adapt: bool = False) -> Self:
        counts, overall = np.maximum(sums.counts[:, self.slots], 0.0), self.overall
        if (counts.sum(axis=0)[overall == 0] > 0).any():
            overall = np.where(overall > 0, overall, self.shares(counts.sum(axis=0)))
        chances = self.shares(counts + (self.prior + LEAST) * overall)
        return replace(self, logs=np.log(np.maximum(chances, LEAST)), overall=overall)

    @property
    def penalty(self) -> float:
        """The prior's weight times 2 KL(overall ‖ cluster), over the items and the clusters."""
        return float(
            self.prior * np.sum((self._costs[:-1] - self._costs[-1])[:, self.slots] @ self.overall)
        )

    @property
    def n_parameters(self) -> int:
        answered = np.add.reduceat(self.overall > 0, self.layout.variables.offsets[:-1], dtype=int)
        return len(self.logs) * int(np.maximum(answered - 1, 0).sum())

    @property
    def is_plain(self) -> bool:
        return not self.prior

    @property
    def has_closed_form(self) -> bool:
        return self.is_plain

    @property
    def has_cheap_steps(self) -> bool:
        return True

    @property
    def row_size(self) -> int:
        return len(self.sizes)

    def vector(self) -> Floats:
        """The roots of the probabilities are about equally well known."""
        return np.asarray(np.exp(self.logs / 2).ravel())

    def at(self, vector: Floats) -> Self:
        roots = np.maximum(vector, self.vector() / 4).reshape(self.logs.shape)
        return replace(
            self, logs=np.log(np.maximum(self.shares(roots**2 * (self.overall > 0)), LEAST))
        )

    def measured(self, sample: Block, n_clusters: int) -> Self:
        counts = self.gather(sample, sample.row_weights()[None], None, False).counts
        overall = self.shares(counts[0, self.slots])
        return replace(self, logs=np.log(np.maximum(overall, LEAST))[None], overall=overall)

    def robust(self, rows: Block) -> Self:
        return self

    def started(self, rows: Block, masses: Floats) -> Self:
        blended = (1 - BLEND) * masses + BLEND * masses.mean(axis=0)
        return self.refitted(self.gather(rows, blended, None, False))

    def indicators(self, rows: Block, gaps: Floats) -> Floats:
        """Return (rows, categories), with these shares (rows or 1, categories) in the gaps."""
        table = np.zeros((len(rows), self._costs.shape[1]))
        np.put_along_axis(table, rows.codes + self.bases, 1.0, axis=1)
        return table[:, self.slots] + table[:, self.bases - 1].repeat(self.sizes, axis=1) * gaps

    def points(self, rows: Block) -> Floats:
        return self.indicators(rows, self.overall)

    def expected(self, slab: Block, memberships: Floats, work: Any) -> Floats:
        return self.indicators(slab, memberships.T @ self.probabilities)

    def filling(self, sums: ItemSums) -> Floats:
        """Return the map (k, slots, categories) that shares each gap out as the answers fall."""
        k, n_slots = sums.counts.shape
        shares = self.shares(np.maximum(sums.counts[:, self.slots], 0) + LEAST * self.overall)
        filling, categories = np.zeros((k, n_slots, len(self.slots))), np.arange(len(self.slots))
        filling[:, self.slots, categories] = 1.0
        filling[:, (self.bases - 1).repeat(self.sizes), categories] = shares
        return filling

    def unseen_category_rows(self, sums: ItemSums, block: Block) -> Array:
        is_new = np.zeros(self._costs.shape[1], bool)
        is_new[self.slots] = self.overall == 0
        return np.flatnonzero(is_new[block.codes + self.bases].any(axis=1))

    def among(self, variables: Variables, positions: Array) -> tuple[Self, Array]:
        """Return the items with more categories, and the new place of each slot."""
        wider = type(self).of(variables, self.prior)
        logs, overall = (
            np.full((len(self.logs), len(wider.overall)), np.log(LEAST)),
            0 * wider.overall,
        )
        logs[:, positions], overall[positions] = self.logs, self.overall
        places = np.empty(self._costs.shape[1], np.intp)
        places[self.bases - 1], places[self.slots] = wider.bases - 1, wider.slots[positions]
        return replace(wider, logs=logs, overall=overall), places

    # The parameters of standard errors are the answers' log-odds, less a constant for each item.

    def derivatives(self, slab: Block, masses: Floats) -> Derivatives:
        given = self.indicators(slab, np.zeros(1)) * (self.overall > 0)
        seen = self.totals(given)
        scores = given - seen * self.probabilities[:, None]
        return Derivatives(scores, (masses @ seen)[:, :, None] * self.jacobians())

    def jacobians(self) -> Floats:
        """Return (k, categories, categories) how the probabilities change with those."""
        chances, same = (
            self.probabilities[:, :, None],
            block_diag(*(np.ones((n, n)) for n in self.sizes)),
        )
        return np.asarray(chances * (np.eye(len(same)) - same * chances.mT))
