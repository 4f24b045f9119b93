"""Mixtures whose shares follow a logit of concomitants, or whose rows share clusters by groups.

A *unit* is a group, or else a row. Its density in a cluster is the product of its rows', each of
which may be noise. Its weight is its rows' mean weight, and its concomitants are their means.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import LABEL, Array, Block, Floats
from typoclass.criteria.mixture.densities import NO_TABLE, Densities
from typoclass.criteria.mixture.statistics import Statistics

#: The most units whose terms are multiplied out at once.
SLAB = 2**16


class Sums(NamedTuple):
    """Rising keys of groups, and a row of sums for each."""

    keys: Array
    values: Floats

    @classmethod
    def by_group(cls, groups: Array, values: Floats) -> "Sums":
        keys, places = np.unique(groups, return_inverse=True)
        return cls(
            keys, np.column_stack([np.bincount(places, each, len(keys)) for each in values.T])
        )

    @classmethod
    def total(cls, parts: "Iterable[Sums]") -> "Sums":
        """Add up the sums of blocks, in order."""
        later = iter(parts)
        keys, values = next(later)
        for own, more in later:
            places = np.searchsorted(keys, own)
            new = np.append(keys, np.uint64(0))[places] != own
            if new.any():
                keys, values = (
                    np.insert(keys, places[new], own[new]),
                    np.insert(values, places[new], 0, axis=0),
                )
                places += np.cumsum(new) - new
            values[places] += more
        return cls(keys, values)


class Units(NamedTuple):
    """Each unit's key if it is a group, its memberships (units, k), and the statistics' fields."""

    keys: Array
    memberships: Floats
    totals: dict[str, Any]


@dataclass(frozen=True, eq=False)
class UnitDensities(Densities):
    """Its `constants` leave out the shares.

    Attributes
    ----------
    logits : (k, terms) the log-odds of the clusters, over a 1 and the standardised concomitants
    units : all the groups of a source; without them, a block must hold its groups whole
    """

    logits: Floats
    units: Units | None = None

    def sums(self, block: Block) -> Sums:
        """Return each unit's Σ w of its costs (2k), Σ w of its terms, and its number of rows."""
        rows = np.flatnonzero(self.layout.usable(block))
        some = block if len(rows) == len(block) else block.take(rows)
        values = self.row_sums(some)
        return Sums.by_group(some.groups, values) if block.groups.size else Sums(rows, values)

    def row_sums(self, usable: Block) -> Floats:
        costs, weights = np.zeros((len(usable), 2 * len(self.origins))), usable.row_weights()
        super()._share(usable, np.empty(len(usable), LABEL), costs=costs)
        values = np.column_stack([costs, self.terms(usable), 1 / weights])
        return np.asarray(values * weights[:, None])

    def terms(self, block: Block) -> Floats:
        """Return a 1 and the standardised concomitants, which are at their means if not given."""
        terms, (centre, spread) = np.zeros((len(block), self.logits.shape[1])), self.scales.terms
        terms[:, 0] = 1.0
        if block.concomitants.size:
            terms[:, 1:] = (block.concomitants - centre) / spread
        return terms

    def shares(self, terms: Floats) -> Floats:
        return _normalised(terms @ self.logits.T)[0]

    def split(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Turn units' sums into their weights, their costs (units, 2k) and their terms."""
        k = len(self.origins)
        weights = values[:, 2 * k] / values[:, -1]
        return (
            weights,
            values[:, : 2 * k] / weights[:, None],
            values[:, 2 * k : -1] / values[:, 2 * k, None],
        )

    def posteriors(self, values: Floats) -> tuple[Floats, Floats]:
        """Turn units' sums into their shares and their memberships."""
        _, costs, terms = self.split(values)
        odds = terms @ self.logits.T
        return _normalised(odds)[0], _normalised(odds - costs[:, : len(self.logits)] / 2)[0]

    def resolved(self, sums: Sums) -> Units:
        """Work out the units' memberships, and all that is summed over units."""
        k, t = self.logits.shape
        memberships, hessian = np.empty((len(sums.keys), k)), np.zeros((k, t, k, t))
        claims, expected, figures = np.zeros((k, t)), np.zeros((k, t)), np.zeros(3)
        for start in range(0, len(sums.keys), SLAB):
            weights, costs, terms = self.split(sums.values[start : start + SLAB])
            odds = terms @ self.logits.T
            shares, total = _normalised(odds)
            own, joint = _normalised(odds - costs[:, :k] / 2)
            bare = _normalised(odds - costs[:, k:] / 2)[1] if self.penalties.any() else joint
            figures += np.array([total - joint, bare - joint, -np.log(own.max(axis=1))]) @ (
                2 * weights
            )
            memberships[start : start + SLAB], weighted = own, terms * weights[:, None]
            claims += own.T @ weighted
            expected += shares.T @ weighted
            spread = (shares[:, :, None] * terms[:, None]).reshape(-1, k * t)
            hessian -= ((spread.T * weights) @ spread).reshape(hessian.shape)
            hessian[range(k), :, range(k)] += (spread.T @ weighted).reshape(k, t, t)
        totals = dict(zip(("deviance", "waived", "doubt"), figures.tolist(), strict=True))
        return Units(
            sums.keys,
            memberships,
            totals
            | {
                "claims": claims,
                "expected": expected,
                "hessian": hessian,
                "n_units": len(sums.keys),
            },
        )

    def memberships(self, block: Block) -> tuple[Floats, Units]:
        """Return each row's unit's memberships, NaN if it has none, and the units."""
        grouped = block.groups.size > 0
        units = self.units if self.units and grouped else self.resolved(self.sums(block))
        keys, rows = (
            np.unique(block.groups, return_inverse=True)
            if grouped
            else (np.arange(len(block)), slice(None))
        )
        places, found = (
            np.searchsorted(units.keys, keys),
            np.full((len(keys), len(self.origins)), np.nan),
        )
        known = np.flatnonzero(places < len(units.keys))
        known = known[units.keys[places[known]] == keys[known]]
        found[known] = units.memberships[places[known]]
        return found[rows], units

    def expected_cost(self, found: Statistics) -> float:
        if self.logits.shape[1] == 1:
            of_shares = found.claims[:, 0] @ np.log(self.shares(np.ones((1, 1)))[0])
        else:
            of_shares = np.vdot(found.claims - found.expected, self.logits)
        return super().expected_cost(found) - 2 * float(of_shares)

    def _share(
        self,
        block: Block,
        labels: Array,
        memberships: Floats | None = None,
        features: Floats | None = None,
        costs: Floats = NO_TABLE,
        fixed: Floats = NO_TABLE,
    ) -> Statistics:
        fixed, units = self.memberships(block)
        found = super()._share(block, labels, memberships, features, fixed=fixed)
        if memberships is not None:
            memberships[labels != -1] = fixed[labels != -1]
        return found if units is self.units else found._replace(**units.totals)

    def finished(self, found: Statistics) -> Statistics:
        return found._replace(**self.units.totals) if self.units else found

    def over(self, parts: Iterable[Sums]) -> "UnitDensities":
        """Return these densities with the groups of a source, given its blocks' `sums`."""
        return replace(self, units=self.resolved(Sums.total(parts)))


def by_units(densities: Densities, shares: Floats, logits: Floats) -> UnitDensities:
    """Put logits in the place of the shares (k + 1,), of which the noise keeps its own."""
    constants = densities.constants + 2 * np.log(shares[:-1] / (1 - shares[-1]))
    own = {field.name: getattr(densities, field.name) for field in fields(Densities)}
    return UnitDensities(**own | {"constants": constants}, logits=logits)


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    """Return each row's probabilities, and the log of its total."""
    across = np.ascontiguousarray(logs.T)  # NumPy is slow to reduce short rows
    most = across.max(axis=0)
    odds = np.exp(across - most)
    totals = odds.sum(axis=0)
    return (odds / totals).T, most + np.log(totals)
