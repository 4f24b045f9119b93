"""What a result says of new rows, one block at a time. An unusable row gets −1 or NaN.

A block may hold all the sets, or the first alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import softmax

from typoclass.core.block import EXCLUDED, LABEL, Array, Block, Floats
from typoclass.criteria import UNASSIGNED, Floor, Rule, decoded, outlying, unassigned
from typoclass.data import Source
from typoclass.data.reduced import reduced_sets
from typoclass.engine.job import resolved
from typoclass.errors import InputError
from typoclass.execution.runner import Runner
from typoclass.mixture import Mixture
from typoclass.mixture.chain import Chain, Message
from typoclass.mixture.priors import ConstantShares
from typoclass.models import LocalFit
from typoclass.models.cell_model import CellModel, counts_of
from typoclass.reduction.fit import ReducedFit


@dataclass(frozen=True)
class Scorer(ABC):
    """Scores come from `fits`, and predictions from `predictors`. It is sent to the workers."""

    fits: Sequence[LocalFit]
    predictors: Sequence[LocalFit]

    @abstractmethod
    def labels(self, block: Block) -> Array:
        """Return each row's cluster, with outliers as `criteria.outlying` codes them."""

    @abstractmethod
    def memberships(self, block: Block) -> Floats:
        """Return each cluster's probability (rows, clusters)."""

    @abstractmethod
    def log_densities(self, block: Block) -> Floats:
        """Return each row's part in the log-likelihood. See `Result.density_scorer`."""

    def outliers(self, block: Block) -> Array:
        return np.asarray(decoded(self.labels(block))[1])

    def usable(self, block: Block) -> Array:
        return block.usable()

    def over(self, source: Source, runner: Runner) -> "Scorer":
        """Return a scorer for any block of this source. If it has groups, that reads it once."""
        return self

    def advanced(self, block: Block) -> "Scorer":
        """Return the scorer of the next block of a stream, this being that of the block before.

        It knows only the rows so far. While rows are independent, those make no difference.
        """
        return self

    def clusters(self, block: Block) -> Array:
        return np.asarray(decoded(self.labels(block))[0])

    def has_all_sets(self, block: Block) -> bool:
        width = int(block.values.shape[1] + block.codes.shape[1])
        return width == sum(map(len, self.fits[0].study.variables.sets))

    def expectations(self, block: Block, labels: Array | None = None) -> Floats:
        """Return the second set's expected features, given the first.

        They are each row's own cluster's if there are `labels`, or else weighted by membership.
        """
        fit = self.fits[0]
        if len(features := fit.study.variables.features) < 2:
            raise InputError(f"The model {fit.model.name!r} has one set, so it predicts nothing.")
        first, expected = first_set(fit, block), np.full((len(block), len(features[1])), np.nan)
        usable = first.usable()
        if labels is None:
            some = first.take(np.flatnonzero(usable))
            pairs = zip(self._weights(first)[usable].T, self.predictors, strict=True)
            expected[usable] = sum(p[:, None] * each.predict(some) for p, each in pairs)
            return expected
        for i, each in enumerate(self.predictors):
            rows = np.flatnonzero(usable & (labels == i))
            expected[rows] = each.predict(first.take(rows))
        return expected

    def in_columns(self, expected: Floats) -> Floats:
        """Turn expectations into the input's columns, if the second set was reduced."""
        fit = self.fits[0]
        second = reduced_sets(fit.variables).get(1) if isinstance(fit, ReducedFit) else None
        return second.reduction.rows(expected) if second else expected

    def predictions(self, block: Block) -> Floats:
        return self.in_columns(self.expectations(block))

    def classes(self, block: Block, expected: Floats | None = None) -> Array:
        """Return the code of each row's likeliest class; `expected` saves working that out."""
        if isinstance(self.fits[0].model, CellModel):
            # The clusters' tables add up to the whole, whose counts tie exactly when they tie.
            study = self.fits[0].study
            commonest = likeliest(counts_of(study.pooled, study.variables))
            return np.append(commonest, np.int32(EXCLUDED))[block.codes[:, 0]]
        return likeliest(self.expectations(block) if expected is None else expected)

    def scores(self, block: Block, index: int = 0, labels: Array | None = None) -> Floats:
        """Return one set's scores (rows, axes), each row's on the axes of its own cluster."""
        labels = self.clusters(block) if labels is None else labels
        block = self._completed(block)
        result, usable = (
            np.full((len(block), self.fits[0].study.n_components), np.nan),
            block.usable(),
        )
        for i, fit in enumerate(self.fits):
            rows = np.flatnonzero(usable & (labels == i))
            result[rows] = fit.scores(block.take(rows), index)
        return result

    def _completed(self, block: Block) -> Block:
        return block

    def _weights(self, first: Block) -> Floats:
        """Return each cluster's probability, given the first set alone, by the model's account."""
        rows = np.flatnonzero(first.usable())
        costs, usable = np.full((len(first), len(self.fits)), np.nan), first.take(rows)
        costs[rows] = 0.0
        for i, fit in enumerate(self.predictors if len(self.fits) > 1 and len(rows) else ()):
            costs[rows, i] = fit.first_set_cost(usable) - 2 * np.log(fit.moments.weight)
        return np.asarray(softmax(-costs / 2, axis=1))


@dataclass(frozen=True)
class HardScorer(Scorer):
    """With `is_density`, the rule's costs are −2 log p. The `fence` tells outliers, if any."""

    rule: Rule
    is_density: bool
    fence: Mixture | None = None
    gaussians: Mixture | None = None

    def log_densities(self, block: Block) -> Floats:
        assert self.gaussians is not None
        return self.gaussians.log_densities(block)

    def labels(self, block: Block) -> Array:
        if self.has_all_sets(block):
            labels = unassigned(block)
            self.rule.reallocate(block, labels, Floor(0, 0.0))
        else:
            labels = likeliest(self._weights(block)).astype(LABEL)
        if self.fence:
            out = (self.fence.assign(block).labels < UNASSIGNED) & (labels >= 0)
            labels[out] = outlying(labels[out])
        return labels

    def memberships(self, block: Block) -> Floats:
        if not self.has_all_sets(block):
            return self._weights(block)
        rows = np.flatnonzero(block.usable())
        probabilities = np.full((len(block), len(self.fits)), np.nan)
        if self.is_density:
            probabilities[rows] = softmax(-self.rule.costs.table(block, rows).T / 2, axis=1)
        else:
            probabilities[rows] = self.clusters(block)[rows, None] == np.arange(len(self.fits))
        return probabilities


@dataclass(frozen=True)
class SoftScorer(Scorer):
    """A mixture's, which judges a row by whatever it holds."""

    mixture: Mixture

    def over(self, source: Source, runner: Runner) -> "SoftScorer":
        return replace(self, mixture=resolved(self.mixture, source, runner))

    def advanced(self, block: Block) -> "SoftScorer":
        if not isinstance(self.mixture.prior, Chain):
            return self
        return FilteringScorer(self.fits, self.predictors, self.mixture).advanced(block)

    def usable(self, block: Block) -> Array:
        return self.mixture.usable(block)

    def log_densities(self, block: Block) -> Floats:
        return self.mixture.log_densities(block)

    def labels(self, block: Block) -> Array:
        if self._lacks_response(block):
            return likeliest(self.memberships(block)).astype(LABEL)
        return self.mixture.assign(block).labels

    def memberships(self, block: Block) -> Floats:
        if self._lacks_response(block):
            usable = block.usable() & self.mixture.prior.usable(block)
            return np.where(usable[:, None], self.mixture.prior.shares_of(block).T, np.nan)
        return self.mixture.assign(block).memberships

    def expectations(self, block: Block, labels: Array | None = None) -> Floats:
        expected, first = super().expectations(block, labels), first_set(self.fits[0], block)
        gaps, second = np.flatnonzero(~first.usable()), self.fits[0].study.variables.features[1]
        expected[gaps] = self.mixture.expected(first.take(gaps))[:, second]
        if self.fits[0].study.variables.context.subtracts_offset:
            expected[gaps] += first.offsets[gaps, None]
        return expected

    def _lacks_response(self, block: Block) -> bool:
        """Say whether the block holds only what the density is given."""
        return self.mixture.components.layout.is_conditional and not self.has_all_sets(block)

    def _completed(self, block: Block) -> Block:
        if self._lacks_response(block) or block.usable().all():
            return block
        return self.mixture.completed(block)

    def _weights(self, first: Block) -> Floats:
        # A model of classes has its own ways to decide.
        by_class = self.mixture.components.layout.by_class
        return super()._weights(first) if by_class else self.memberships(first)


@dataclass(frozen=True)
class FilteringScorer(SoftScorer):
    """A chain's, for one block of a stream. Nothing that it says of a row depends on later ones.

    Attributes
    ----------
    ahead : (rows, k) each row's chances, given all the columns of the rows before it
    last : what the chain knows at the block's end
    """

    ahead: Floats = field(default_factory=lambda: np.empty((0, 0)))
    last: Message | None = None

    def advanced(self, block: Block) -> "FilteringScorer":
        chain = self.mixture.prior
        assert isinstance(chain, Chain)
        chain = chain.going_on(block, self.usable(block), self.last)
        mixture = replace(self.mixture, prior=chain)
        ahead, last = chain.foreseen(block, mixture.assign(block).memberships, self.last)
        return replace(self, mixture=mixture, ahead=ahead, last=last)

    def memberships(self, block: Block) -> Floats:
        return self._weights(block) if self._lacks_response(block) else super().memberships(block)

    def _weights(self, first: Block) -> Floats:
        k, fits = len(self.fits), (self.fits, self.predictors)
        even = SoftScorer(*fits, replace(self.mixture, prior=ConstantShares(np.full(k, 1 / k))))
        odds = self.ahead * even.memberships(first)
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def first_set(fit: LocalFit, block: Block) -> Block:
    """Return the first set's columns, with no weights or groups."""
    first = block.first_set(fit.study.variables)
    return replace(first, weights=np.empty(0), groups=np.empty(0, np.uint64))


def why_no_prediction(fit: LocalFit) -> str:
    """Return the fit's reason if it cannot predict, which only it knows."""
    variables = fit.study.variables
    try:
        fit.predict(first_set(fit, Block.empty(len(variables.numeric), len(variables.categorical))))
    except InputError as refusal:
        return str(refusal)
    return ""


def likeliest(shares: Floats) -> Array:
    """Return the position of each row's largest share, or −1 if it has none above zero."""
    return np.where((shares > 0).any(axis=1), shares.argmax(axis=1), EXCLUDED).astype(np.int32)
