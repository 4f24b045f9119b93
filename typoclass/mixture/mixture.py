"""A mixture: components, a prior over labels, and flat noise. They meet at a table of costs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import log, log1p
from operator import add
from typing import Any, NamedTuple, Self

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block, Floats
from typoclass.core.moments import Moments, moments_of_members
from typoclass.mixture.base import MixtureComponents
from typoclass.mixture.group_prior import GroupPrior
from typoclass.mixture.label_sums import LabelledSums
from typoclass.mixture.parts import Stored
from typoclass.mixture.posterior import NONE, Posterior, Rows, confusion, labelled
from typoclass.mixture.priors import Costed, Prior, RowPrior, ShareSums
from typoclass.mixture.statistics import MomentSums, Statistics
from typoclass.models import Model, Study

#: About the most numbers that a slab takes, with its tables.
SLAB_VALUES = 2**20
#: The least share of the noise, so that it can still take rows like none in the sample.
LEAST_NOISE = 1e-7
#: A membership under this part of the least share adds nothing to the statistics, which makes them
#: cheap. The first is for plain maximum likelihood.
NEGLIGIBLE = {True: 1e-10, False: 1e-3}


class Assignment(NamedTuple):
    """What a mixture says of rows: −1 or NaN for those that it cannot use.

    Attributes
    ----------
    labels : in the code of `criteria.outlying`
    memberships : (rows, k)
    """

    labels: Array
    memberships: Floats


class Slab(NamedTuple):
    """Some usable rows of a block, at these `places` in it, after the first two stages."""

    places: Any
    block: Block
    work: Any
    rows: Rows
    posterior: Posterior
    prior_sums: Callable[[], ShareSums]


@dataclass(frozen=True, eq=False)
class Mixture(Stored, kind="mixture"):
    """It is small, and is sent to the workers.

    Attributes
    ----------
    noise : the share of the flat density that takes the outliers; 0 if there is none
    weight_unit : the weight that counts as one row, beside a prior on the parameters
    negligible : the membership that adds nothing to the statistics, if it was fixed by format 2
    """

    components: MixtureComponents
    prior: Prior
    noise: float = 0.0
    weight_unit: float = 1.0
    negligible: float | None = None

    # A pass.

    def gather(self, block: Block, full: bool = False, labels: Array | None = None) -> Statistics:
        """Return a block's statistics, and fill in the `labels` of its usable rows."""
        block = self.components.layout.whole(block)
        complete = block.usable()
        usable, parts = self._usable(block, complete), []
        for places, slab, work, rows, posterior, prior_sums in self.slabs(block, full, usable):
            slab_labels = np.empty(len(slab), LABEL)
            tally, noise, n_outliers = labelled(posterior, rows.weights, slab_labels)
            if labels is not None:
                labels[places] = slab_labels
            deviance, penalties = float(posterior.costs @ rows.weights), 0.0
            if posterior.unpenalised is not None:
                penalties = deviance - float(posterior.unpenalised @ rows.weights)
            parts.append(
                Statistics(
                    self.components.gather(slab, posterior.masses, work, full),
                    prior_sums(),
                    tally,
                    noise,
                    deviance + self._cost_of_noise * float(tally[:, 1].sum()),
                    penalties,
                    posterior.ambiguity,
                    posterior.entropy,
                    float(n_outliers),
                    confusion=confusion(posterior.memberships, rows.weights, slab_labels)
                    if full
                    else None,
                    moments=self._moments(slab, posterior, work) if full else None,
                )
            )
            parts = [reduce(add, parts)]
        total = parts[0] if parts else self._of_no_rows(full)
        return replace(total, **self._counts(block, usable, complete)) if full else total

    def slabs(self, block: Block, full: bool, usable: Array | None = None) -> Iterator[Slab]:
        """Take the usable rows through the components' costs and the prior's posterior."""
        prior = self.prior
        if not prior.is_resolved:  # so the block holds its units whole
            prior = prior.resolved([self.summary(block, full)])
        for costed, posterior, sums in prior.posteriors(block, self._costs(block, full, usable)):
            yield Slab(*costed, posterior, sums)

    def _costs(self, block: Block, full: bool, usable: Array | None = None) -> Iterator[Costed]:
        block, components = self.components.layout.whole(block), self.components
        usable = self._usable(block) if usable is None else usable
        kept = self.prior.ordered(block, usable)
        # An odd number of vectors, so that a table's rows do not meet in the cache.
        size = 16 * (max(SLAB_VALUES // (16 * (components.row_size + 6 * self.k)), 16) | 1)
        for start in range(0, len(block) if kept is None else len(kept), size):
            places: Any = slice(start, start + size) if kept is None else kept[start : start + size]
            yield self.costed(block[places] if kept is None else block.take(places), places, full)

    def costed(self, slab: Block, places: Any, full: bool) -> Costed:
        """Return the costs of usable rows, with those of the noise."""
        table, work, noise, unpenalised = self.components.costs(slab, full)
        if self.noise and noise is not None:
            noise = noise - 2 * log(self.noise) - self._cost_of_noise
        else:
            noise = NONE
        least_share = min(self.prior.least_share, 0.1)
        negligible = self.negligible or NEGLIGIBLE[self.components.is_plain] * least_share
        rows = Rows(np.ascontiguousarray(table), noise, slab.row_weights(), unpenalised, negligible)
        return Costed(places, slab, work, rows)

    def summary(self, block: Block, full: bool = True) -> Any:
        """Sum up a block for a prior that `links_rows`."""
        return self.prior.summary((slab, rows) for _, slab, _, rows in self._costs(block, full))

    def resolved(self, summaries: Iterable[Any]) -> Self:
        """Return the mixture that can take any of the blocks with these summaries."""
        return replace(self, prior=self.prior.resolved(summaries))

    def grouped(self) -> Self:
        """Return the mixture for rows that come in groups, even if the fitted ones did not."""
        return (
            replace(self, prior=GroupPrior(self.prior))
            if isinstance(self.prior, RowPrior)
            else self
        )

    def usable(self, block: Block) -> Array:
        return self._usable(self.components.layout.whole(block))

    def _usable(self, whole: Block, complete: Array | None = None) -> Array:
        usable, allowed = self.components.usable(whole, complete), self.prior.usable(whole)
        return usable if allowed is True else usable & allowed

    @property
    def _cost_of_noise(self) -> float:
        """What every row pays for the share that the clusters lack."""
        return -2 * log1p(-self.noise)

    def _moments(self, slab: Block, posterior: Posterior, work: Any) -> MomentSums | None:
        if self.components.has_moments:
            return None
        clusters, rows = np.nonzero(posterior.masses)
        members = rows, clusters, posterior.masses[clusters, rows]
        offsets = self.components.layout.variables.offsets
        return MomentSums(tuple(moments_of_members(slab, *members, self.k, offsets)))

    def _counts(self, block: Block, usable: Array, complete: Array) -> dict[str, Any]:
        weights, concomitants = block.weights, block.concomitants
        counted = {
            "n_incomplete": usable & ~complete,
            "n_fractional": weights.size and usable & (weights != np.rint(weights)),
            "n_unexplained": concomitants.size and usable & ~Block.of(concomitants).usable(),
        }
        if not usable.all():
            lost = block.take(np.flatnonzero(~usable))
            ids = lost.groups if lost.groups.size else lost.series
            grouped, present = (ids != 0) if ids.size else np.True_, lost.in_context()
            counted["n_ungrouped"], counted["n_weightless"] = ~grouped, grouped & ~present
            counted["n_unconditioned"] = present & ~self.components.layout.has_given(lost)
        return {name: float(np.count_nonzero(rows)) for name, rows in counted.items()}

    def _of_no_rows(self, full: bool) -> Statistics:
        variables = self.components.layout.variables
        cells = np.ones((1, len(variables.numeric))), np.zeros((1, len(variables.categorical)))
        return self.gather(Block.of(*cells), full).times(0.0)

    # What it says of rows.

    def assign(self, block: Block) -> Assignment:
        labels, memberships = np.full(len(block), EXCLUDED, LABEL), self._blank(block, self.k)
        for places, slab, _, rows, posterior, _ in self.slabs(block, False):
            labelled(posterior, rows.weights, slab_labels := np.empty(len(slab), LABEL))
            labels[places], memberships[places] = slab_labels, posterior.memberships.T
        return Assignment(labels, memberships)

    def log_densities(self, block: Block) -> Floats:
        """Return each row's part in the log-likelihood."""
        logs = self._blank(block)
        for places, *_, posterior, _ in self.allowing_single(False).slabs(block, True):
            costs = posterior.costs if posterior.unpenalised is None else posterior.unpenalised
            logs[places] = -(costs + self._cost_of_noise) / 2
        return logs

    def expected(self, block: Block) -> Floats:
        """Return the rows' features, with expectations in their gaps and for the sets they lack."""
        features = self._blank(block, self.components.layout.variables.n_features)
        for places, slab, work, _, posterior, _ in self.slabs(block, False):
            memberships = (
                posterior.memberships if posterior.if_inside is None else posterior.if_inside
            )
            features[places] = self.components.expected(slab, memberships, work)
        return features

    def completed(self, block: Block) -> Block:
        """Return usable rows with their gaps filled: by expectation, or the likeliest category."""
        whole = self.components.layout.whole(block)
        values, codes = whole.values.astype(np.float64), whole.codes.copy()
        some = whole.take(gaps := np.flatnonzero(~Block.of(values, codes).usable()))
        filled = self.components.completed(some, self.expected(some))
        values[gaps], codes[gaps] = filled.values, filled.codes
        return block.with_cells(Block.of(values, codes))

    @staticmethod
    def _blank(block: Block, *shape: int) -> Floats:
        return np.full((len(block), *shape), np.nan)

    # A refit, and what else EM asks.

    def robust(self, rows: Block) -> Self:
        """Return this one cluster, fitted so that a few far rows do not sway it."""
        rows = replace(rows, weights=rows.weights / self.weight_unit)
        return replace(self, components=self.components.robust(rows))

    def started(self, rows: Block, masses: Floats) -> Self:
        """From this one cluster, return the first fit of clusters with these masses (k, rows).

        What weight the masses leave is the noise's.
        """
        sizes = masses.sum(axis=1)
        return replace(
            self,
            components=self.components.started(rows, masses / self.weight_unit),
            prior=self.prior.started_from(rows, masses),
            noise=self._noise(1 - sizes.sum() / rows.row_weights().sum()),
        )

    def refitted(self, statistics: Statistics, safe: bool = False, adapt: bool = False) -> Self:
        """Return the mixture that these statistics give. See `MixtureComponents.refitted`."""
        sums = statistics.components
        if self.weight_unit != 1:
            sums = sums.times(1 / self.weight_unit)
        return type(self)(
            self.components.refitted(sums, safe, adapt),
            self.prior.refitted(statistics.prior, safe),
            self._noise(statistics.noise / statistics.weight),
            self.weight_unit,
        )

    def _noise(self, share: float) -> float:
        return min(max(float(share), LEAST_NOISE), 1 - LEAST_NOISE) if self.noise else 0.0

    def expected_cost(self, statistics: Statistics) -> float:
        """Return EM's bound on the deviance of rows with these statistics, up to a constant."""
        cost = self.components.expected_cost(statistics.components)
        if self.noise:
            cost += self._cost_of_noise * (statistics.weight - statistics.noise)
            cost -= 2 * log(self.noise) * statistics.noise
        return cost + self.prior.expected_cost(statistics.prior)

    @property
    def penalty(self) -> float:
        return self.components.penalty * self.weight_unit

    def vector(self) -> Floats:
        return np.concatenate([self.components.vector(), self.prior.vector(), [self.noise]])

    def at(self, vector: Floats) -> Self | None:
        """Return the mixture with the parameters of a `vector`, if there is one."""
        cut = len(vector) - 1 - len(self.prior.vector())
        prior = self.prior.at(vector[cut:-1])
        components = prior and self.components.at(vector[:cut])
        if not (prior and components and vector[-1] < 1):
            return None
        noise = max(float(vector[-1]), self.noise / 2) if self.noise else 0.0
        return type(self)(components, prior, noise, self.weight_unit)

    def take(self, clusters: Sequence[int]) -> Self:
        """Return the same mixture with its clusters in this order."""
        return replace(
            self, components=self.components.take(clusters), prior=self.prior.take(clusters)
        )

    def allowing_single(self, allowed: bool) -> Self:
        components = self.components.allowing_single(allowed)
        return self if components is self.components else replace(self, components=components)

    def under(self, model: Model, study: Study) -> Self:
        return replace(self, components=self.components.under(model, study))

    def widened(
        self, statistics: Statistics, study: Study, positions: Array
    ) -> tuple[Self, Statistics]:
        """Return the mixture and its statistics among the study's variables.

        Those have more categories, among which the present ones are at `positions`.
        """
        old, new = self.components.layout.variables, study.variables
        components, sums, moments = self.components, statistics.components, statistics.moments
        if old.sets != new.sets:
            components, sums = components.widened(
                sums.times(1 / self.weight_unit), study, positions
            )
            sums = sums.times(self.weight_unit)
        if old.sets != new.sets and moments:
            size = int(new.offsets[-1])
            moments = MomentSums(tuple(each.recoded(positions, size) for each in moments.clusters))
        components = replace(components, layout=replace(components.layout, variables=new))
        prior, of_prior = self.prior.widened(statistics.prior, old.context, new.context)
        wider = replace(statistics, components=sums, prior=of_prior, moments=moments)
        if old.sets != new.sets and (by_label := statistics.labelled):
            counts = by_label.counts @ np.eye(new.offsets[-1])[positions]
            wider = replace(wider, labelled=replace(by_label, counts=counts))
        return replace(self, components=components, prior=prior), wider

    @property
    def k(self) -> int:
        return self.components.n_clusters

    @property
    def n_parameters(self) -> int:
        return self.components.n_parameters + self.prior.n_parameters + bool(self.noise)

    @property
    def is_classical(self) -> bool:
        """Whether this is one plain cluster, which one pass over complete rows settles."""
        return self.k == 1 and not self.noise and self.components.has_closed_form

    def moments(self, statistics: Statistics) -> list[Moments]:
        """Return each cluster's moments, as the rows of a full pass give them."""
        gathered = statistics.moments.clusters if statistics.moments else None
        moments = gathered or self.components.moments(statistics.components) or ()
        counts = statistics.tally[:, 0].round().tolist()
        return [replace(m, rows=max(int(n), 1)) for m, n in zip(moments, counts, strict=True)]


@dataclass(frozen=True)
class SoftStep:
    """A mixture's step for one block. It takes no notice of earlier labels."""

    mixture: Mixture
    full: bool

    def __call__(self, block: Block, before: Array) -> tuple[Array, Statistics, None]:
        labels = np.full(len(block), EXCLUDED, LABEL)
        mixture, variables = self.mixture, self.mixture.components.layout.variables
        statistics = mixture.gather(block, self.full, labels)
        if self.full:
            by_label = LabelledSums.of(block, labels, mixture.k, variables)
            statistics = replace(statistics, labelled=by_label)
        return labels, statistics, None
