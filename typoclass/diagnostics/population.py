"""One population with the shape of some rows: what their clusters have to beat.

Its columns have the rows' skew, steps, heaps and gaps, but one mode each. They are tied by a
Gaussian copula or, where that fits worse, are sums of independent causes with one mode each.
Whatever the model takes as given stays as it is: categories, a regression's X, weights and groups.
Rows in time keep their smoothness.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.diagnostics.marginals import (
    FEW_VALUES,
    Marginal,
    normal_scores,
    ranked,
)
from typoclass.diagnostics.surrogates import Surrogate, surrogate
from typoclass.mixture import Layout

Draw = Callable[[np.random.Generator], Floats]

#: Ties weaken correlations, so the copula's are aimed past the rows', in so many rounds.
CALIBRATION_ROUNDS = 2
#: A trend has a curve and a changing spread if there are so many rows for each term.
ROWS_PER_TERM = 20
ICA_STEPS = 60


def one_population(
    layout: Layout, block: Block, completed: Block
) -> Callable[[np.random.Generator], Block]:
    """Return what draws as many rows as `block` has. `completed` is it with its gaps filled."""
    coordinates, weights = layout.coordinates(completed), block.row_weights()
    drawn = layout.random[layout.random < block.values.shape[1]]
    values, given = coordinates[:, drawn], np.delete(coordinates, drawn, axis=1)
    seen = np.isfinite(block.values[:, drawn])
    # What no trend or sum would give is put back by rank. So are the values beside gaps, because
    # those that fill the gaps are too near the middle.
    plain = not given.size and not block.groups.size
    margins = {
        j: margin
        for j, present in enumerate(seen.T)
        if present.any()
        and not (
            (margin := Marginal.of(values[present, j], weights[present])).is_smooth
            and present.all()
        )
        and (plain or not margin.is_smooth)
    }
    trend, spread = _trend(values, given, weights)
    if block.groups.size:
        residuals = _in_groups((values - trend) / spread, weights, block.groups)
    else:
        residuals = _unimodal((values - trend) / spread, weights, surrogate(block))

    def draw(rng: np.random.Generator) -> Block:
        new, cells = trend + spread * residuals(rng), block.values.astype(np.float64)
        for j, margin in margins.items():
            present = seen[:, j]
            new[present, j] = margin.at(ranked(new[present, j], weights[present], rng))
        cells[:, drawn] = np.where(seen, new, np.nan)
        return replace(block, values=cells)

    return draw


def whitened(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return uncorrelated columns of variance 1, and the matrix that gives back the deviations."""
    centred = values - np.average(values, axis=0, weights=weights)
    scales = np.sqrt(np.average(centred**2, axis=0, weights=weights))
    scales[scales <= 1e-12 * np.abs(values).max(axis=0)] = np.inf
    variances, axes = np.linalg.eigh(_products(centred / scales, weights))
    kept = variances > 1e-9
    roots, axes = np.sqrt(variances[kept]), axes[:, kept]
    return centred / scales @ axes / roots, (axes * roots).T * np.nan_to_num(scales, posinf=0)


def _trend(values: Floats, given: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return each value's expectation and spread, given the other columns."""
    if not given.size:
        return np.zeros_like(values), np.ones_like(values)
    fine = [len(np.unique(column)) > FEW_VALUES for column in given.T]
    ample = len(given) >= ROWS_PER_TERM * (given.shape[1] + sum(fine))
    squares = (given - given.mean(axis=0))[:, fine] ** 2
    linear, curved = (whitened(x, weights)[0] for x in (given, np.hstack([given, squares])))

    def fitted(x: Floats, y: Floats) -> Floats:
        mean = np.average(y, axis=0, weights=weights)
        return np.asarray(mean + x @ ((x.T * weights) @ (y - mean)) / weights.sum())

    trend = fitted(curved if ample else linear, values)
    sizes = np.abs(values - trend)
    logs = np.log(sizes + 0.1 * sizes.mean(axis=0) + 1e-300)
    return trend, np.exp(fitted(linear, logs - logs.mean(axis=0)).clip(-2, 2) * ample)


def _in_groups(values: Floats, weights: Floats, groups: Array) -> Draw:
    """Draw the groups' means from one population, and the deviations within them from another."""
    _, places, sizes = np.unique(groups, return_inverse=True, return_counts=True)

    def means_of(table: Floats) -> Floats:
        return np.column_stack([np.bincount(places, column) / sizes for column in table.T])

    means = means_of(values)
    between = _unimodal(means, np.bincount(places, weights) / sizes)
    shared = sizes[places] > 1
    if not shared.any():
        return lambda rng: between(rng)[places]
    undone = np.sqrt(sizes / np.maximum(sizes - 1, 1))[places, None]  # centring shrinks them
    within = _unimodal(((values - means[places]) * undone)[shared], weights[shared])

    def draw(rng: np.random.Generator) -> Floats:
        deviations = np.zeros_like(values)
        deviations[shared] = within(rng)
        return np.asarray(deviations + (between(rng) - means_of(deviations))[places])

    return draw


def _unimodal(values: Floats, weights: Floats, in_time: Surrogate | None = None) -> Draw:
    """Return the copula or the sums of causes, whichever has the lower entropy."""
    margins = [Marginal.of(column, weights) for column in values.T]
    wanted = _normal_correlations(values, weights)
    points, mixing = whitened(values, weights)
    n, d = values.shape
    if d > 1 and len(mixing) == d and all(margin.is_smooth for margin in margins):
        rotation = _ica_rotation(points, weights)
        causes = [Marginal.of(column, weights) for column in (points @ rotation).T]
        summed = sum(each.entropy for each in causes) + np.linalg.slogdet(mixing).logabsdet
        tied = sum(each.entropy for each in margins) + np.linalg.slogdet(wanted).logabsdet / 2
        if summed + d * d / n < tied:  # the rotation was fitted too
            centre = np.average(values, axis=0, weights=weights)
            independent = partial(_copula, causes, np.eye(d), weights)
            if in_time:
                independent = partial(_smooth, causes, points @ rotation, weights, in_time)
            return lambda rng: centre + independent(rng) @ rotation.T @ mixing
    if in_time:
        return partial(_smooth, margins, values, weights, in_time)
    aim, rng = wanted, np.random.default_rng(0)
    for _ in range(CALIBRATION_ROUNDS * any(m.grid[1] or not m.is_smooth for m in margins)):
        aim = aim + wanted - _normal_correlations(_copula(margins, aim, weights, rng), weights)
    return partial(_copula, margins, aim, weights)


def _copula(
    margins: list[Marginal], correlations: Floats, weights: Floats, rng: np.random.Generator
) -> Floats:
    noise = rng.standard_normal((len(weights), len(margins)))
    if (white := whitened(noise, weights)[0]).shape == noise.shape:
        noise = white
    variances, axes = np.linalg.eigh(correlations)
    return _with_margins(margins, noise @ (axes * np.sqrt(variances.clip(0))).T, weights, rng)


def _smooth(
    margins: list[Marginal],
    values: Floats,
    weights: Floats,
    in_time: Surrogate,
    rng: np.random.Generator,
) -> Floats:
    return _with_margins(margins, in_time(normal_scores(values, weights), rng), weights, rng)


def _with_margins(
    margins: list[Marginal], normal: Floats, weights: Floats, rng: np.random.Generator
) -> Floats:
    pairs = zip(margins, normal.T, strict=True)
    return np.column_stack([margin.at(ranked(column, weights, rng)) for margin, column in pairs])


def _normal_correlations(values: Floats, weights: Floats) -> Floats:
    products = _products(normal_scores(values, weights), weights)
    scales = np.sqrt(products.diagonal() + 1e-12)
    correlations = products / np.outer(scales, scales)
    np.fill_diagonal(correlations, 1.0)
    return np.asarray(correlations)


def _products(values: Floats, weights: Floats) -> Floats:
    return np.asarray((values.T * weights) @ values / weights.sum())


def _ica_rotation(points: Floats, weights: Floats) -> Floats:
    """Return the rotation that makes white columns most nearly independent (Hyvärinen, 1999).

    scikit-learn's FastICA takes no weights, and takes longer to import than the check does to run.
    """
    rotation, shares = np.eye(points.shape[1]), weights / weights.sum()
    for _ in range(ICA_STEPS):
        bent = np.tanh(points @ rotation)
        left, _, right = np.linalg.svd(
            (points.T * shares) @ bent - rotation * (shares @ (1 - bent**2))
        )
        rotation, last = left @ right, rotation
        if np.abs((rotation * last).sum(axis=0)).min() > 1 - 1e-4:
            break
    return rotation
