"""What a result says of new rows, one block at a time. An unusable row gets −1 or NaN."""

from collections.abc import Sequence

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block, Floats
from typoclass.core.variables import Variables
from typoclass.criteria import Floor, Rule, unassigned
from typoclass.errors import InputError
from typoclass.models import LocalFit
from typoclass.models.cells import CellModel, counts_of


def assign(rule: Rule, block: Block) -> Array:
    """Return the cluster that each row would best join, given all its sets."""
    labels = unassigned(block)
    rule.reallocate(block, labels, Floor(0, 0.0))
    return labels


def first_set(fit: LocalFit, block: Block) -> Block:
    """Return the first set's columns, which lead in any block."""
    first = Variables(fit.study.variables.sets[:1])
    return Block.of(block.values[:, : len(first.numeric)], block.codes[:, : len(first.categorical)])


def why_no_prediction(fit: LocalFit) -> str:
    """Return the fit's reason if it cannot predict, which only it knows."""
    variables = fit.study.variables
    try:
        fit.predict(first_set(fit, Block.empty(len(variables.numeric), len(variables.categorical))))
    except InputError as refusal:
        return str(refusal)
    return ""


def memberships(fits: Sequence[LocalFit], block: Block) -> Floats:
    """Return each cluster's probability (rows, clusters), given the first set alone."""
    rows = np.flatnonzero(block.usable())
    probabilities = np.full((len(block), len(fits)), np.nan)
    if len(fits) == 1 or not len(rows):
        probabilities[rows] = 1.0
        return probabilities
    usable = block.take(rows)
    for i, fit in enumerate(fits):
        probabilities[rows, i] = np.log(fit.moments.weight) - fit.first_set_cost(usable) / 2
    probabilities = np.exp(probabilities - probabilities.max(axis=1, keepdims=True))
    return np.asarray(probabilities / probabilities.sum(axis=1, keepdims=True))


def clusters(fits: Sequence[LocalFit], rule: Rule | None, block: Block) -> Array:
    """Return each row's cluster by `rule` or, without one, its likeliest given the first set."""
    if rule is None:
        return largest(memberships(fits, block)).astype(LABEL)
    return assign(rule, block)


def expectations(fits: Sequence[LocalFit], block: Block) -> Floats:
    """Return the second set's expected features: local predictions, weighted by membership."""
    rows = np.flatnonzero(block.usable())
    usable = block.take(rows)
    probabilities = memberships(fits, usable)
    expected = _unknown(fits[0], block)
    expected[rows] = sum(
        p[:, None] * f.predict(usable) for p, f in zip(probabilities.T, fits, strict=True)
    )
    return expected


def local_expectations(fits: Sequence[LocalFit], block: Block, labels: Array) -> Floats:
    """Return the second set's expected features, each row's within its own cluster."""
    expected = _unknown(fits[0], block)
    for i, fit in enumerate(fits):
        rows = np.flatnonzero(labels == i)
        expected[rows] = fit.predict(block.take(rows))
    return expected


def _unknown(fit: LocalFit, block: Block) -> Floats:
    if len(features := fit.study.variables.features) < 2:
        raise InputError(f"The model {fit.model.name!r} has one set, so it predicts nothing.")
    return np.full((len(block), len(features[1])), np.nan)


def classes(fits: Sequence[LocalFit], block: Block, expected: Floats | None = None) -> Array:
    """Return the code of each row's likeliest class; `expected` saves working that out again."""
    if isinstance(fits[0].model, CellModel):
        # The clusters' tables add up to the whole, whose counts tie exactly when they tie.
        study = fits[0].study
        commonest = largest(counts_of(study.pooled, study.variables))
        return np.append(commonest, np.int32(EXCLUDED))[block.codes[:, 0]]
    return largest(expectations(fits, block) if expected is None else expected)


def largest(shares: Floats) -> Array:
    """Return the position of each row's largest share, or −1 if it has none above zero."""
    return np.where((shares > 0).any(axis=1), shares.argmax(axis=1), EXCLUDED).astype(np.int32)


def scores(fits: Sequence[LocalFit], block: Block, labels: Array, index: int = 0) -> Floats:
    """Return one set's scores (rows, axes), each row's on the axes of its own cluster."""
    result = np.full((len(block), fits[0].study.n_components), np.nan)
    for i, fit in enumerate(fits):
        rows = np.flatnonzero(labels == i)
        result[rows] = fit.scores(block.take(rows), index)
    return result
