"""The interface of the prior over labels, and the priors for independent rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.compiled import kernel, load, read, root, store
from typoclass.core.tiles import LANES, add_products, tiles
from typoclass.core.variables import Context
from typoclass.mixture.parts import ClusterSums, Part
from typoclass.mixture.posterior import Posterior, Rows, normalised, softmax, totals

#: The most that one step changes a logit.
LOGIT_STEP = 2.0
#: A concomitant separates the clusters if one of its deviations moves their log-odds so far.
SEPARATING = 6.0


class Units(NamedTuple):
    """For each row, what its unit has: `memberships` and `shares` (k, rows), `terms` (t, rows)."""

    memberships: Floats
    shares: Floats
    terms: Floats


class Costed(NamedTuple):
    """Some usable rows of a block, at these `places` in it, with the components' costs and work."""

    places: Any
    block: Block
    work: Any
    rows: Rows


#: A slab, where its rows belong, and what gives the prior's statistics of it.
Shared = tuple[Costed, Posterior, Callable[[], "ShareSums"]]


@dataclass(frozen=True, eq=False)
class Prior(Part, ABC):
    """How likely each labelling is, before the rows' own cells are seen.

    Its *unit* is what it labels as one: a row, or a group. A chain has none.
    """

    #: Whether a row's label depends on other rows, so that a pass needs their `summary` first.
    links_rows: ClassVar[bool] = False
    #: Whether it depends on the rows before and after, so that a sample must hold stretches.
    is_in_time: ClassVar[bool] = False

    def ordered(self, block: Block, usable: Array) -> Array | None:
        """List the usable rows as they are to be taken; None if that is all, as they lie."""
        return None if usable.all() else np.flatnonzero(usable)

    def posteriors(self, block: Block, slabs: Iterable[Costed]) -> Iterator[Shared]:
        """Share out a block's slabs, in their order."""
        return ((each, *self.posterior(each.block, each.rows)) for each in slabs)

    def posterior(self, slab: Block, rows: Rows) -> tuple[Posterior, Callable[[], "ShareSums"]]:
        """Share out one slab. The function gives the prior's statistics of it."""
        raise NotImplementedError

    @abstractmethod
    def refitted(self, sums: Any, safe: bool = False) -> Self: ...

    @abstractmethod
    def expected_cost(self, sums: Any) -> float:
        """Return −2 log of the prior of the labels with these statistics, up to a constant."""

    @abstractmethod
    def started(self, sizes: Floats) -> Self:
        """Return the prior of clusters of these sizes."""

    def started_from(self, rows: Block, masses: Floats) -> Self:
        """Return the prior of clusters with these masses (k, rows)."""
        return self.started(masses.sum(axis=1))

    @abstractmethod
    def shares_of(self, block: Block) -> Floats:
        """Return each row's chances (k, rows), by its concomitants alone."""

    def units_of(self, slab: Block, costs: Floats) -> Units:
        """Return what standard errors need, given costs that include the noise."""
        raise NotImplementedError

    def information(self, sums: Any) -> Floats:
        """Return that of the logits (k, terms, k, terms), were the labels known."""
        raise NotImplementedError

    @property
    @abstractmethod
    def n_parameters(self) -> int: ...

    @property
    def least_share(self) -> float:
        """About the least chance that it gives a cluster."""
        return 1e-3

    def usable(self, block: Block) -> Array | bool:
        """Mark the rows that it can label."""
        return True

    def summary(self, slabs: Iterable[tuple[Block, Rows]]) -> Any:
        """If it `links_rows`, sum up what a block says of the labels."""
        raise NotImplementedError

    def resolved(self, summaries: Iterable[Any]) -> Self:
        """Return the prior that can label any of the blocks with these summaries, in order."""
        return self

    @property
    def is_resolved(self) -> bool:
        return not self.links_rows

    @property
    def keys(self) -> Array | None:
        """Those of the groups, once it is resolved and if it has such."""
        return None

    def same_within_units(self, labels: Array, block: Block) -> Array:
        """Return a first partition in which no unit is split."""
        return labels

    def coefficients(self) -> tuple[Floats, Floats] | None:
        """Return the concomitants' logits (k, terms), and the map into the data's units."""
        return None

    def fixed_at(self, step: Floats) -> Self:
        """Return the prior with those logits moved by a step, and then left alone by any refit."""
        raise NotImplementedError

    def gradient(self, sums: Any) -> Floats:
        """Return the slope of the log-likelihood in those logits."""
        raise NotImplementedError

    def widened(self, sums: Any, old: Context, new: Context) -> tuple[Self, Any]:
        """Return the prior and its sums for concomitants that have more categories."""
        return self, sums

    def notes(self, context: Context) -> Iterator[str]:
        yield from ()


@dataclass(frozen=True, eq=False)
class ShareSums(ClusterSums, kind="share sums"):
    """`sizes` (k,) is the weight of each cluster's units, and `n_units` their number."""

    sizes: Floats
    n_units: float


@dataclass(frozen=True, eq=False)
class RowPrior(Prior):
    """A prior of independent units, whose log-odds are linear in some terms, the first being 1."""

    @abstractmethod
    def terms(self, block: Block) -> Floats:
        """Return (terms, rows)."""

    @abstractmethod
    def chances(self, terms: Floats) -> tuple[Floats, Floats]:
        """Return the shares (k, units), and −2 log of them."""

    @abstractmethod
    def sums(
        self, terms: Floats, shares: Floats, memberships: Floats, weights: Floats
    ) -> ShareSums:
        """Return the statistics of units."""

    def shares_of(self, block: Block) -> Floats:
        return self.chances(self.terms(block))[0]

    def units_of(self, slab: Block, costs: Floats) -> Units:
        shares, offsets = self.chances(terms := self.terms(slab))
        return Units(normalised(costs + offsets)[0], shares, terms)

    def posterior(self, slab: Block, rows: Rows) -> tuple[Posterior, Callable[[], ShareSums]]:
        """An outlier's cells say nothing of its cluster, so its memberships are its shares."""
        shares, offsets = self.chances(terms := self.terms(slab))
        posterior = softmax(rows, offsets)
        memberships = posterior.memberships
        if len(rows.noise):
            memberships = shares - memberships
            memberships *= 1 - posterior.inside
            memberships += posterior.memberships
            posterior = posterior._replace(memberships=memberships, if_inside=posterior.memberships)
        return posterior, partial(self.sums, terms, shares, memberships, rows.weights)


@dataclass(frozen=True, eq=False)
class ConstantShares(RowPrior, kind="shares"):
    """The same shares (k,) for every row."""

    by_cluster = ("shares",)

    shares: Floats
    is_fixed: bool = False

    def posterior(self, slab: Block, rows: Rows) -> tuple[Posterior, Callable[[], ShareSums]]:
        posterior = softmax(rows, -2 * np.log(self.shares))
        return posterior, lambda: ShareSums(totals(posterior.masses), float(len(slab)))

    def terms(self, block: Block) -> Floats:
        return np.ones((1, len(block)))

    def chances(self, terms: Floats) -> tuple[Floats, Floats]:
        return self.shares[:, None] * terms, -2 * np.log(self.shares)[:, None] * terms

    def sums(
        self, terms: Floats, shares: Floats, memberships: Floats, weights: Floats
    ) -> ShareSums:
        return ShareSums(memberships @ weights, float(len(weights)))

    def refitted(self, sums: ShareSums, safe: bool = False) -> Self:
        return self if self.is_fixed else self.started(sums.sizes)

    def started(self, sizes: Floats) -> Self:
        return replace(self, shares=_shares(sizes))

    def fixed_at(self, step: Floats) -> Self:
        return replace(self.started(self.shares * np.exp(step[:, 0])), is_fixed=True)

    def gradient(self, sums: ShareSums) -> Floats:
        return np.asarray((sums.sizes - sums.sizes.sum() * self.shares)[:, None])

    def expected_cost(self, sums: ShareSums) -> float:
        return float(-2 * sums.sizes @ np.log(self.shares))

    def information(self, sums: ShareSums) -> Floats:
        spread = np.diag(self.shares) - np.outer(self.shares, self.shares)
        return np.asarray(sums.sizes.sum() * spread[:, None, :, None])

    @property
    def n_parameters(self) -> int:
        return len(self.shares) - 1

    @property
    def least_share(self) -> float:
        return float(self.shares.min())

    def _allowed(self, before: Self) -> Self | None:
        return self.started(self.shares) if (self.shares > 0).all() else None


@dataclass(frozen=True, eq=False)
class LogitSums(ShareSums, kind="logit sums"):
    """The quadratic that the log-prior is near the logits β of a pass: β′b − β′Hβ/2.

    So the sums of passes at other logits can be added. `hessian` is H, and `linear` is b.
    """

    hessian: Floats
    linear: Floats

    def take(self, clusters: Sequence[int]) -> Self:
        taken = super().take(clusters)
        return replace(taken, hessian=taken.hessian[:, :, list(clusters)])

    def scaled(self, factors: Floats) -> Self:
        """The quadratic is of all clusters together, and only an emptied one leaves it."""
        kept = super().scaled((factors > 0).astype(np.float64))
        hessian = kept.hessian * (factors > 0)[:, None]
        return replace(kept, sizes=self.sizes * factors, hessian=hessian)


@dataclass(frozen=True, eq=False)
class Logit(RowPrior, kind="logit"):
    """Shares that follow a multinomial logit of the concomitants.

    Attributes
    ----------
    logits : (k, terms) the log-odds, over a 1 and the standardised concomitants
    centre, spread : (terms − 1,) the concomitants' means and deviations
    fills_gaps : whether a missing concomitant is taken at its mean, or rules its row out
    """

    by_cluster = ("logits",)

    logits: Floats
    centre: Floats
    spread: Floats
    fills_gaps: bool = True
    is_fixed: bool = False

    @classmethod
    def of(cls, sample: Block) -> Self:
        """Return the prior of one cluster."""
        seen = np.isfinite(sample.concomitants)
        values, counts = np.where(seen, sample.concomitants, 0.0), seen.sum(axis=0).clip(1)
        centre = values.sum(axis=0) / counts
        spread = np.sqrt((seen * (values - centre) ** 2).sum(axis=0) / counts)
        varying = spread > 1e-12 * np.abs(centre)
        return cls(np.zeros((1, 1 + len(centre))), centre, np.where(varying, spread, 1.0))

    def usable(self, block: Block) -> Array | bool:
        if self.fills_gaps or not block.concomitants.size:
            return True
        return np.asarray(np.isfinite(block.concomitants).all(axis=1))

    def terms(self, block: Block) -> Floats:
        terms = np.zeros((self.logits.shape[1], len(block)))
        terms[0] = 1.0
        if block.concomitants.size:
            np.subtract(block.concomitants.T, self.centre[:, None], out=terms[1:])
            terms[1:] /= self.spread[:, None]
            if not np.isfinite(terms.sum()):
                terms[~np.isfinite(terms)] = 0.0
        return terms

    def chances(self, terms: Floats) -> tuple[Floats, Floats]:
        shares, totals = normalised(costs := -2 * self.logits @ terms)
        return shares, costs - totals

    def sums(
        self, terms: Floats, shares: Floats, memberships: Floats, weights: Floats
    ) -> LogitSums:
        k, t = self.logits.shape
        products = np.zeros((k * t + k + t,) * 2)
        terms, shares, memberships = map(np.ascontiguousarray, (terms, shares, memberships))
        _logit_products(terms, shares, memberships, weights, tiles(1, len(products))[0], products)
        products += np.tril(products, -1).T
        hessian = -products[: k * t, : k * t].reshape(k, t, k, t)
        hessian[range(k), :, range(k)] += products[: k * t, -t:].reshape(k, t, t)
        linear = products[k * t : -t, -t:] + hessian.reshape(k, t, -1) @ self.logits.ravel()
        return LogitSums(memberships @ weights, float(len(weights)), hessian, linear)

    def refitted(self, sums: LogitSums, safe: bool = False) -> Self:
        """Take one of Newton's steps, which is not `safe`."""
        if safe or self.is_fixed:
            return self
        hessian = sums.hessian.reshape(self.logits.size, -1)
        gradient = self.gradient(sums).ravel()
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-9)[0].reshape(self.logits.shape)
        return replace(self, logits=self.logits + step / max(np.abs(step).max() / LOGIT_STEP, 1.0))

    def started(self, sizes: Floats) -> Self:
        first = np.arange(self.logits.shape[1]) == 0
        return replace(self, logits=np.outer(np.log(_shares(sizes)), first))

    def expected_cost(self, sums: LogitSums) -> float:
        return float(
            np.vdot(np.tensordot(sums.hessian, self.logits) - 2 * sums.linear, self.logits)
        )

    def information(self, sums: LogitSums) -> Floats:
        return sums.hessian

    @property
    def n_parameters(self) -> int:
        return self.logits[1:].size

    def coefficients(self) -> tuple[Floats, Floats]:
        back = np.diag(np.r_[1, 1 / self.spread])
        back[0, 1:] = -self.centre / self.spread
        return self.logits, back

    def fixed_at(self, step: Floats) -> Self:
        return replace(self, logits=self.logits + step, is_fixed=True)

    def gradient(self, sums: LogitSums) -> Floats:
        return np.asarray(sums.linear - np.tensordot(sums.hessian, self.logits))

    def widened(self, sums: LogitSums, old: Context, new: Context) -> tuple[Self, LogitSums]:
        """A new category has no rows yet, and begins with the shares of the first."""
        places = np.array([new.terms.index(term) for term in old.terms], np.intp)
        carry = np.eye(1 + len(new.terms))[np.r_[0, 1 + places]]
        centre, spread = np.zeros(len(new.terms)), np.ones(len(new.terms))
        centre[places], spread[places] = self.centre, self.spread
        hessian = np.einsum("iajb,ac,bd->icjd", sums.hessian, carry, carry)
        wider = replace(self, logits=self.logits @ carry, centre=centre, spread=spread)
        return wider, replace(sums, hessian=hessian, linear=sums.linear @ carry)

    def notes(self, context: Context) -> Iterator[str]:
        for j in np.flatnonzero(np.ptp(self.logits[:, 1:], axis=0) > SEPARATING):
            yield (
                f"The concomitant {context.terms[j]!r} all but rules a cluster out for some rows, "
                "so its coefficients and their standard errors are unreliable (separation)."
            )


@kernel
def _logit_products(
    terms: Floats, shares: Floats, memberships: Floats, weights: Floats, tile: Floats, sums: Floats
) -> None:
    """Add Σ w z z′, where z is shares × terms, then memberships − shares, then the terms."""
    (k, n), t, strip = shares.shape, len(terms), 0
    for start in range(0, n, LANES):
        scale, first = root(read(weights, start)), strip * len(sums)
        for a in range(t):
            store(tile, first + k * t + k + a, scale * read(terms[a], start))
        for c in range(k):
            share = read(shares[c], start)
            store(tile, first + k * t + c, scale * (read(memberships[c], start) - share))
            for a in range(t):
                store(tile, first + c * t + a, share * load(tile, first + k * t + k + a))
        strip += 1
        if strip == len(tile) or start + LANES >= n:
            add_products(tile, strip, sums)
            strip = 0


def _shares(sizes: Floats) -> Floats:
    """No cluster's share is quite 0."""
    sizes = np.maximum(sizes, 1e-12 * abs(sizes.sum()) + 1e-300)
    return np.asarray(sizes / sizes.sum())
