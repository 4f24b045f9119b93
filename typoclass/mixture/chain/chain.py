"""The chain as a prior over labels. Its first row has the long-run shares.

A row that cannot be used only adds a step between its neighbours. A sample holds stretches of rows,
and each of those counts as a series.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.time_order import BRIDGED, in_time, is_unbroken
from typoclass.mixture.chain import kernels, transitions
from typoclass.mixture.chain.messages import Link, Message, Place, exchanged
from typoclass.mixture.chain.transitions import FIRST
from typoclass.mixture.posterior import Posterior, Rows, totals, with_noise
from typoclass.mixture.priors import Costed, Prior, Shared, ShareSums

#: A first partition's transitions are mixed with this much of independent labels.
LOOSE = 0.05


@dataclass(frozen=True, eq=False)
class ChainSums(ShareSums, kind="chain sums"):
    """The expected `counts` (k, k) of the transitions, and labels (k,) of the series' `firsts`."""

    counts: Floats
    firsts: Floats

    def take(self, clusters: Sequence[int]) -> Self:
        taken = super().take(clusters)
        return replace(taken, counts=taken.counts[:, list(clusters)])

    def scaled(self, factors: Floats) -> Self:
        scaled = super().scaled(factors)
        return replace(scaled, counts=scaled.counts * (factors > 0))


class Steps(NamedTuple):
    """A slab as the kernels take it. `lengths` are the steps that each of the matrices spans."""

    odds: Floats
    kinds: Array
    matrices: Floats
    lengths: Array
    least: Floats

    def filtered(self, before: Floats) -> tuple[Floats, Floats]:
        """Return the probabilities given the rows so far, and each row's density in its unit."""
        filtered, scales = np.empty_like(self.odds), np.empty(len(self.kinds))
        kernels.forward(*self[:3], before, filtered, scales)
        return filtered, scales


class Filtered(NamedTuple):
    """A slab after the forward recursion, which began at `before`."""

    costed: Costed
    steps: Steps
    before: Floats
    probabilities: Floats
    scales: Floats
    inside: Any
    unpenalised: Floats | None


@dataclass(frozen=True, eq=False)
class Chain(Prior, kind="chain"):
    """`transitions` (k, k) has the chance of each next label, by the present one.

    Attributes
    ----------
    messages : once it is resolved, those of a source's blocks
    looks_ahead : whether later rows bear on a row's label
    """

    by_cluster = ("transitions",)
    links_rows: ClassVar[bool] = True
    is_in_time: ClassVar[bool] = True

    transitions: Floats
    messages: Mapping[int, Message] | None = None
    looks_ahead: bool = True

    @cached_property
    def shares(self) -> Floats:
        return transitions.stationary(self.transitions)

    # A pass.

    @property
    def is_resolved(self) -> bool:
        """A block with no message is a series of its own."""
        return True

    def ordered(self, block: Block, usable: Array) -> Array | None:
        if is_unbroken(block):
            return super().ordered(block, usable)
        order = in_time(block)
        return None if usable.all() and (np.diff(order) == 1).all() else order[usable[order]]

    def posteriors(self, block: Block, slabs: Iterable[Costed]) -> Iterator[Shared]:
        """A slab waits only until the chain forgets within a later one."""
        waiting, after = list[Filtered](), np.ones(self.n_clusters)
        for each, after in self._forward(block, slabs):
            if waiting and not self.looks_ahead:
                yield from self._backward(waiting, after)
            elif waiting and (transfer := kernels.transfer(*each.steps[:3]))[1]:
                yield from self._backward(waiting, transfer[0].sum(axis=1))
            waiting.append(each)
        yield from self._backward(waiting, after)

    def _forward(self, block: Block, slabs: Iterable[Costed]) -> Iterator[tuple[Filtered, Floats]]:
        """Filter the slabs, and give with each what the later blocks say of the block's last."""
        longest, message = np.inf if is_unbroken(block) else BRIDGED, None
        for costed in slabs:
            slab, rows = costed.block, costed.rows
            if message is None:
                known = self.messages if longest == np.inf and self.messages else {}
                alone = Message(None, self.shares, np.ones(self.n_clusters))
                place, before, _ = message = known.get(_place(slab, 0).position, alone)
                plain = before
            either, inside = with_noise(rows.costs, rows.noise)
            steps, unpenalised = self.steps(slab, either, place, longest), None
            if rows.unpenalised is not None:
                plain_steps = self.steps(
                    slab, with_noise(rows.unpenalised, rows.noise)[0], place, longest
                )
                probabilities, scales = plain_steps.filtered(plain)
                plain, unpenalised = (
                    probabilities[:, -1].copy(),
                    plain_steps.least - 2 * np.log(scales),
                )
            each = Filtered(costed, steps, before, *steps.filtered(before), inside, unpenalised)
            place, before = _place(slab, -1), each.probabilities[:, -1].copy()
            yield each, message.after

    def steps(self, slab: Block, costs: Floats, last: Place | None, longest: float) -> Steps:
        """Rows over `longest` steps apart are in different series."""
        steps = np.ones(len(slab), np.int64)
        if slab.positions.size:
            np.subtract(slab.positions[1:], slab.positions[:-1], out=steps[1:])
        steps[0] = last.steps_to(_place(slab, 0)) if last else FIRST
        if slab.series.size:
            steps[1:][slab.series[1:] != slab.series[:-1]] = FIRST
        unusual, kinds = np.flatnonzero(steps != 1), np.zeros(len(slab), np.uint32)
        others = np.where(steps[unusual] > longest, FIRST, steps[unusual])
        lengths, kinds[unusual] = np.unique(others, return_inverse=True)
        kinds[unusual] += 1
        lengths, least = np.append(1, lengths), costs.min(axis=0)
        odds = least - costs
        odds *= 0.5
        return Steps(np.exp(odds, out=odds), kinds, self._over(lengths), lengths, least)

    def _backward(self, waiting: list[Filtered], after: Floats) -> Iterator[Shared]:
        """Smooth the slabs that are waiting, and empty that list."""
        done: list[Shared] = []
        while waiting:
            each = waiting.pop()
            smoothed, slopes, after = self.smoothed(each, after)
            memberships = smoothed if self.looks_ahead else each.probabilities
            sums = partial(self._sums, each, memberships, slopes)
            done.append((each.costed, _posterior(each, memberships), sums))
        return iter(done[::-1])

    @staticmethod
    def smoothed(slab: Filtered, after: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the memberships, the slopes in the steps' matrices, and the message back."""
        smoothed, slopes = np.empty_like(slab.probabilities), np.zeros_like(slab.steps.matrices)
        known = *slab.steps[:3], slab.before, slab.probabilities, slab.scales, after
        return (
            smoothed,
            slopes,
            kernels.backward(*known, slab.costed.rows.weights, smoothed, slopes),
        )

    def _sums(self, slab: Filtered, memberships: Floats, slopes: Floats) -> ChainSums:
        weights = slab.costed.rows.weights
        counts = transitions.counted(self.transitions, self.shares, slab.steps.lengths, slopes)
        return ChainSums(totals(memberships * weights), float(len(weights)), *counts)

    def summary(self, slabs: Iterable[tuple[Block, Rows]]) -> Link | None:
        first, last, product, forgets = None, None, np.eye(self.n_clusters), False
        for slab, rows in slabs:
            first = first or _place(slab, 0)
            steps = self.steps(slab, with_noise(rows.costs, rows.noise)[0], last or first, np.inf)
            transfer, forgot = (product, True) if forgets else kernels.transfer(*steps[:3])
            if not forgets:
                before, product = product.sum(axis=0), product @ transfer
            if forgot:  # the last label then follows from any first one
                before = product.sum(axis=0) if forgets else before
                ends = steps.filtered(before / before.sum())[0][:, -1]
                product = np.outer(product.sum(axis=1), ends)
            last, product, forgets = _place(slab, -1), product / product.sum(), forgot
        return Link(first, last, product, forgets) if first and last else None

    def resolved(self, summaries: Iterable[Link | None]) -> Self:
        links = [*filter(None, summaries)]
        return replace(self, messages=exchanged(links, self.transitions, self.shares))

    def going_on(self, block: Block, usable: Array, last: Message | None) -> Self:
        """Return the chain for the next block of a stream, whose later rows are not known."""
        messages = {int(block.positions[usable.argmax()]): last} if last else {}
        return replace(self, messages=messages, looks_ahead=False)

    def foreseen(
        self, block: Block, filtered: Floats, last: Message | None
    ) -> tuple[Floats, Message | None]:
        """Return each row's chances (rows, k) given only the rows before it, and the next `last`.

        `filtered` (rows, k) are those given the row too, and NaN where it cannot be used.
        """
        rows, ones = np.flatnonzero(np.isfinite(filtered[:, 0])), np.ones(self.n_clusters)
        place, before, _ = last or Message(None, self.shares, ones)
        series = block.series if block.series.size else np.zeros(len(block), np.uint64)
        earlier = np.searchsorted(rows, np.arange(len(block)))  # 0 stands for `last`
        steps = (
            block.positions
            - np.append(place.position if place else 0, block.positions[rows])[earlier]
        )
        keys = np.append(np.uint64(place.series if place else 0), series[rows])[earlier]
        steps[(keys != series) | ((earlier == 0) & (place is None))] = FIRST
        lengths, kinds = np.unique(steps, return_inverse=True)
        known, matrices = np.vstack([before, filtered[rows]]), self._over(lengths)
        ahead = np.einsum("ni,nij->nj", known[earlier], matrices[kinds])
        return ahead, Message(_place(block, rows[-1]), known[-1], ones) if len(rows) else last

    def _over(self, lengths: Array) -> Floats:
        return transitions.over(self.transitions, self.shares, lengths)

    def shares_of(self, block: Block) -> Floats:
        return np.tile(self.shares[:, None], len(block))

    # The refit.

    def refitted(self, sums: ChainSums, safe: bool = False) -> Self:
        return type(self)(transitions.estimated(sums.counts, sums.firsts, self.transitions))

    def expected_cost(self, sums: ChainSums) -> float:
        return transitions.cost(self.transitions, sums.counts, sums.firsts)

    def started(self, sizes: Floats) -> Self:
        return type(self)(transitions.normalised(np.tile(sizes, (len(sizes), 1))))

    def started_from(self, rows: Block, masses: Floats) -> Self:
        order = in_time(rows)
        follows = np.diff(rows.positions[order]) == 1 if rows.positions.size else slice(None)
        counts = masses[:, order[:-1][follows]] @ masses[:, order[1:][follows]].T
        independent = self.started(masses.sum(axis=1)).transitions
        seen = transitions.normalised(counts + independent)
        return type(self)((1 - LOOSE) * seen + LOOSE * independent)

    def take(self, clusters: Sequence[int]) -> Self:
        return type(self)(transitions.normalised(self.transitions[np.ix_(clusters, clusters)]))

    def _allowed(self, before: Self) -> Self | None:
        within = np.maximum(self.transitions, before.transitions / 4)
        return type(self)(transitions.normalised(within)) if self.is_sound() else None

    @property
    def n_parameters(self) -> int:
        return self.n_clusters * (self.n_clusters - 1)

    @property
    def least_share(self) -> float:
        return float(self.shares.min())


def _place(slab: Block, row: int) -> Place:
    position = slab.positions[row] if slab.positions.size else row and len(slab) + row
    return Place(int(position), int(slab.series[row]) if slab.series.size else 0)


def _posterior(slab: Filtered, memberships: Floats) -> Posterior:
    """A row's cost is that of its density given the rows before it."""
    rows = slab.costed.rows
    masses = memberships * slab.inside
    inside = masses.sum(axis=0)
    masses *= masses >= rows.negligible
    masses *= rows.weights
    costs, doubts = (
        slab.steps.least - 2 * np.log(slab.scales),
        kernels.entropies(memberships, rows.weights),
    )
    return Posterior(memberships, masses, inside, costs, *doubts, slab.unpenalised)
