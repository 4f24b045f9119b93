"""Structureless rows with the moments of real ones."""

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.linear import project, whiten_set
from typoclass.core.variables import Variables
from typoclass.engine.sample import pooled_moments


def structureless(block: Block, variables: Variables, rng: np.random.Generator) -> Block:
    """Return one Gaussian cloud whose pooled moments are exactly those of `block`.

    Each row keeps its weight and its categories. Its numbers keep their regression on those
    categories, and noise takes the place of the residuals.
    """
    roots = np.sqrt(block.row_weights())[:, None]
    residuals = _residuals(block, variables)
    noise = Block(rng.standard_normal(residuals.shape), block.codes, block.weights)
    directions = np.linalg.qr(roots * _residuals(noise, variables)).Q
    # Unlike a Cholesky factor, this one exists for constant and redundant columns too.
    factor = np.linalg.qr(roots * residuals, mode="r")
    values = block.values - residuals + directions @ factor / roots
    return Block.of(values, block.codes, block.weights)


def _residuals(block: Block, variables: Variables) -> Floats:
    """Return what the mean and the categories leave unexplained of each number."""
    moments, d = pooled_moments(block, variables), len(variables.numeric)
    weights = np.eye(variables.n_features, d)
    if variables.categorical:
        covariance = moments.products() / moments.weight
        basis = whiten_set(moments, covariance, np.arange(d, variables.n_features)).basis
        weights[d:] = -basis @ (basis.T @ covariance[d:, :d])
    return project(block, variables, weights, moments.centre)
