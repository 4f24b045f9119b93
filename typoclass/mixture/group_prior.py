"""The prior over labels under which the rows of a group share a cluster.

A group's density in a cluster is the product of its rows', each of which may be noise. Its weight
is its rows' mean weight, and its concomitants are their means.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.variables import Context
from typoclass.mixture.posterior import Posterior, Rows, normalised, with_noise
from typoclass.mixture.priors import Prior, RowPrior, ShareSums, Units

#: The most groups whose memberships are worked out at once.
SLAB = 2**16


class GroupSums(NamedTuple):
    """Rising keys of groups, and a column of sums for each."""

    keys: Array
    values: Floats

    @classmethod
    def of(cls, groups: Array, values: Floats) -> "GroupSums":
        """Sum the columns (figures, rows) of each group."""
        starts = _runs(groups)
        keys, values = groups[starts], np.add.reduceat(values, starts, axis=1)
        if (keys[1:] < keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            return cls.of(keys[order], values.take(order, axis=1))
        return cls(keys, values)

    @classmethod
    def joined(cls, parts: "Sequence[GroupSums]") -> "GroupSums":
        keys, values = zip(*parts, strict=True)
        return cls.of(np.concatenate(keys), np.hstack(values))

    @classmethod
    def total(cls, parts: "Iterable[GroupSums | None]") -> "GroupSums | None":
        """Add up the sums of blocks, in order, with no more than two copies of the total."""
        later = filter(None, parts)
        if (first := next(later, None)) is None:
            return None
        keys, values = first
        for later_keys, more in later:
            places = np.searchsorted(keys, later_keys)
            new = np.append(keys, np.uint64(0))[places] != later_keys
            if new.any():
                keys = np.insert(keys, places[new], later_keys[new])
                values = np.insert(values, places[new], 0, axis=1)
                places += np.cumsum(new) - new
            values[:, places] += more
        return cls(keys, values)


class Resolved(NamedTuple):
    """What is known of each group, in the order of the `keys`.

    Attributes
    ----------
    memberships, terms : (k, groups), (terms, groups)
    sizes : the number of its rows
    excess : (2, groups) its deviance less its expected cost: with the penalties, and without
    """

    keys: Array
    memberships: Floats
    terms: Floats
    sizes: Floats
    excess: Floats


@dataclass(frozen=True, eq=False)
class GroupPrior(Prior, kind="groups"):
    """`of_groups` gives a group's shares. Rows that come without groups are each one alone."""

    children = ("of_groups",)
    links_rows: ClassVar[bool] = True

    of_groups: RowPrior
    known: Resolved | None = None

    @property
    def is_resolved(self) -> bool:
        return self.known is not None

    @property
    def keys(self) -> Array | None:
        return self.known.keys if self.known else None

    def summary(self, slabs: Iterable[tuple[Block, Rows]]) -> GroupSums | None:
        """Return each group's number of rows, and Σ w of its terms and of its costs."""
        parts = []
        for slab, rows in slabs:
            if not slab.groups.size:
                return None
            tables = [each for each in (rows.costs, rows.unpenalised) if each is not None]
            costs = [with_noise(each, rows.noise)[0] for each in tables]
            values = np.vstack([rows.weights, self.of_groups.terms(slab), *costs])
            values[0] = 1.0
            values[1:] *= rows.weights
            parts.append(GroupSums.of(slab.groups, values))
        return GroupSums.joined(parts) if parts else None

    def resolved(self, summaries: Iterable[GroupSums | None]) -> Self:
        if (sums := GroupSums.total(summaries)) is None:
            return self
        k, t = self.n_clusters, len(self.of_groups.terms(Block.empty(0, 0)))
        sizes, n = sums.values[0].copy(), len(sums.keys)
        known = Resolved(sums.keys, np.empty((k, n)), np.empty((t, n)), sizes, np.empty((2, n)))
        for start in range(0, n, SLAB):
            at = slice(start, start + SLAB)
            means = sums.values[1:, at] / sums.values[1, at]
            known.terms[:, at], offsets = means[:t], self.of_groups.chances(means[:t])[1]
            for kind, costs in enumerate((means[t:] * sizes[at]).reshape(-1, k, means.shape[1])):
                memberships, deviances = normalised(costs + offsets)
                if kind == 0:
                    known.memberships[:, at] = memberships
                known.excess[kind:, at] = deviances - (known.memberships[:, at] * costs).sum(axis=0)
        return replace(self, known=known)

    def posterior(self, slab: Block, rows: Rows) -> tuple[Posterior, Callable[[], ShareSums]]:
        """A row's cost is its expected one, and its part of what the group's label costs."""
        if not slab.groups.size:
            return RowPrior.posterior(self.of_groups, slab, rows)
        known, starts = self.known, _runs(slab.groups)
        assert known is not None
        places = np.searchsorted(known.keys, slab.groups[starts])
        lengths, sizes = np.diff(starts, append=len(slab)), known.sizes[places]
        of_runs = known.memberships.take(places, axis=1)
        memberships, excess = (
            each.repeat(lengths, axis=1) for each in (of_runs, known.excess[:, places] / sizes)
        )
        either, inside = with_noise(rows.costs, rows.noise)
        costs, unpenalised = np.einsum("kn,kn->n", memberships, either) + excess[0], None
        if rows.unpenalised is not None:
            either = with_noise(rows.unpenalised, rows.noise)[0]
            unpenalised = np.einsum("kn,kn->n", memberships, either) + excess[1]
        masses = memberships * inside
        inside = masses.sum(axis=0)
        masses *= masses >= rows.negligible
        masses *= rows.weights
        logs = np.log(np.maximum(of_runs, 1e-300))
        weights = np.add.reduceat(rows.weights, starts) / sizes
        ambiguity, entropy = -2 * logs.max(axis=0), -(of_runs * logs).sum(axis=0)
        sums = float(ambiguity @ weights), float(entropy @ weights)

        def gathered() -> ShareSums:  # each row brings its part of its group
            terms = known.terms.take(places, axis=1)
            totals = self.of_groups.sums(terms, self.of_groups.chances(terms)[0], of_runs, weights)
            return replace(totals, n_units=float(lengths @ (1 / sizes)))

        return Posterior(memberships, masses, inside, costs, *sums, unpenalised), gathered

    def units_of(self, slab: Block, costs: Floats) -> Units:
        assert self.known is not None
        places = np.searchsorted(self.known.keys, slab.groups)
        terms = self.known.terms.take(places, axis=1)
        shares = self.of_groups.chances(terms)[0]
        return Units(self.known.memberships[:, places], shares, terms)

    def same_within_units(self, labels: Array, block: Block) -> Array:
        """Give the rows of a group the label of its first row that has one."""
        rows = np.flatnonzero(labels >= 0)
        _, firsts, places = np.unique(block.groups[rows], return_index=True, return_inverse=True)
        labels[rows] = labels[rows][firsts[places]]
        return labels

    # The parameters are those of the groups' shares.

    @property
    def n_parameters(self) -> int:
        return self.of_groups.n_parameters

    def refitted(self, sums: Any, safe: bool = False) -> Self:
        return type(self)(self.of_groups.refitted(sums, safe))

    def started(self, sizes: Floats) -> Self:
        return type(self)(self.of_groups.started(sizes))

    def widened(self, sums: Any, old: Context, new: Context) -> tuple[Self, Any]:
        wider, sums = self.of_groups.widened(sums, old, new)
        return type(self)(wider), sums

    def usable(self, block: Block) -> Array | bool:
        return self.of_groups.usable(block)

    def expected_cost(self, sums: Any) -> float:
        return self.of_groups.expected_cost(sums)

    def shares_of(self, block: Block) -> Floats:
        return self.of_groups.shares_of(block)

    def information(self, sums: Any) -> Floats:
        return self.of_groups.information(sums)

    def coefficients(self) -> tuple[Floats, Floats] | None:
        return self.of_groups.coefficients()

    def fixed_at(self, step: Floats) -> Self:
        return type(self)(self.of_groups.fixed_at(step))

    def gradient(self, sums: Any) -> Floats:
        return self.of_groups.gradient(sums)

    def notes(self, context: Context) -> Iterator[str]:
        return self.of_groups.notes(context)


def _runs(groups: Array) -> Array:
    """Return where each run of equal keys starts."""
    return np.flatnonzero(np.concatenate([[True], groups[1:] != groups[:-1]]))
