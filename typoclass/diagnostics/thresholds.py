"""One population of answers: each item is cut, at thresholds, from one correlated Gaussian.

Were the items taken to be independent, every questionnaire would have classes. The simulated table
has the rows' own shares of each answer, their gaps, and their correlations: within groups too, if
there are such. Codes are taken in their own order. Labels are put in the order that ties their item
most to the other columns, so that a scale in words is still a scale.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.variables import Variables
from typoclass.diagnostics.marginals import Marginal, normal_scores, ranked
from typoclass.diagnostics.surrogates import surrogate

#: The rounds that order the answers, and that bring a table's correlations to the rows'.
SWEEPS, CALIBRATION_ROUNDS = 3, 7
#: Classes are levels of one scale if one axis holds this share of the variance between them.
ONE_SCALE = 0.9
#: A column may reverse the order of two such classes by so many standard errors.
REVERSAL = 3.0


def thresholded(variables: Variables, block: Block) -> Callable[[np.random.Generator], Block]:
    """Return what draws as many rows as `block` has."""
    weights, d, orders = block.row_weights(), block.values.shape[1], _orders(variables, block)
    values = _in_order(block, orders)
    seen, places = np.isfinite(values), _places(block)
    margins = {
        j: Marginal.of(values[present, j], weights[present], is_scale=j >= d)
        for j, present in enumerate(seen.T)
        if present.any()
    }
    wanted, in_time = (
        _products(given := normal_scores(values, weights), weights, places),
        surrogate(block),
    )

    def draw(rng: np.random.Generator) -> Block:
        noise = rng.standard_normal((2, *values.shape))
        if in_time:
            noise[0] = in_time(given @ np.linalg.pinv(_root(wanted[0]), 1e-6), rng)
        aims, new = 0 * wanted, values.copy()
        for _ in range(CALIBRATION_ROUNDS):
            whole, between = aims
            np.fill_diagonal(whole, 1.0)
            root = _root(between)
            normal = noise[0] @ _root(whole - root @ root) + noise[1, places] @ root
            for j, margin in margins.items():
                present = seen[:, j]
                new[present, j] = margin.at(ranked(normal[present, j], weights[present], rng))
            # Cutting weakens a small correlation by these factors, and a large one by less.
            scores = normal_scores(new, weights)
            kept = np.average(scores * normal, axis=0, weights=weights).clip(0.1)
            slopes = np.outer(kept, kept) / np.sqrt(1 - aims.clip(-0.9, 0.9) ** 2)
            aims = (aims + (wanted - _products(scores, weights, places)) / slopes).clip(-1, 1)
        codes = block.codes.copy()
        for j, order in enumerate(orders):
            codes[seen[:, d + j], j] = order[new[seen[:, d + j], d + j].astype(np.intp)]
        return replace(block, values=np.ascontiguousarray(new[:, :d]), codes=codes)

    return draw


def are_levels(variables: Variables, block: Block, labels: Array) -> bool:
    """Say whether the clusters' means lie along one line, or in one order in every column.

    Easy and hard items bend the line, as in a Guttman scale.
    """
    weights = block.row_weights()
    scores = normal_scores(_in_order(block, _orders(variables, block)), weights)
    members = (labels == np.unique(labels)[:, None]) * weights
    roots = np.sqrt(members.sum(axis=1))[:, None]
    places, spreads, axes = np.linalg.svd(members @ scores / roots, full_matrices=False)
    order = np.argsort(places[:, 0] / roots[:, 0])
    means = (members @ scores / roots**2 * np.sign(axes[0]))[order]
    errors = np.sqrt(weights.mean()) / roots[order]
    is_ordered = (np.diff(means, axis=0) >= -REVERSAL * np.hypot(errors[1:], errors[:-1])).all()
    return bool(is_ordered or spreads[0] ** 2 >= ONE_SCALE * (spreads**2).sum())


def _in_order(block: Block, orders: list[Array]) -> Floats:
    """Return the numbers, and then each answer's rank; NaN in the gaps."""
    ranks = (
        np.append(np.argsort(order), np.nan)[codes]
        for order, codes in zip(orders, block.codes.T, strict=True)
    )
    values = np.column_stack([*block.values.T, *ranks]).astype(np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def _orders(variables: Variables, block: Block) -> list[Array]:
    """Return each item's codes in order, by alternating least squares."""
    weights, d = block.row_weights(), block.values.shape[1]
    orders = [np.arange(max(codes.max(), 0) + 1) for codes in block.codes.T]
    scores = normal_scores(_in_order(block, orders), weights)
    for _ in range(SWEEPS):
        for j, codes in enumerate(block.codes.T):
            labels = variables.categorical[j].categories or ()
            if len(orders[j]) < 3 or not any(isinstance(each, str) for each in labels):
                continue
            members = (codes == np.arange(len(orders[j]))[:, None]) * weights
            roots, scores[:, d + j] = np.sqrt(members.sum(axis=1)) + 1e-300, 0.0
            sums = members @ scores
            sums -= np.outer(roots**2, sums.sum(axis=0)) / (roots @ roots)
            levels = np.linalg.svd(sums / roots[:, None], full_matrices=False)[0][:, 0] / roots
            scores[:, d + j] = np.append(levels, 0.0)[codes] * np.sqrt(weights.sum())
            orders[j] = np.argsort(levels, kind="stable")
    return orders


def _places(block: Block) -> Array:
    """Number each row's group, or else the row."""
    if not block.groups.size:
        return np.arange(len(block))
    return np.unique(block.groups, return_inverse=True)[1]


def _products(scores: Floats, weights: Floats, places: Array) -> Floats:
    """Return the mean products (2, d, d) within a row, and between two rows of a group."""
    weighted = scores * weights[:, None]
    whole, sizes = weighted.T @ scores / weights.sum(), np.bincount(places, weights)
    if (pairs := float(sizes @ sizes - weights @ weights)) <= 1e-9 * (weights @ weights):
        return np.array([whole, 0 * whole])
    sums = np.column_stack([np.bincount(places, column) for column in weighted.T])
    return np.array([whole, (sums.T @ sums - weighted.T @ weighted) / pairs])


def _root(covariance: Floats) -> Floats:
    """Return the symmetric root of the nearest matrix that is a covariance."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray((axes * np.sqrt(variances.clip(0))) @ axes.T)
