"""What the sums of a full pass say of a generalised linear model."""

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.linalg import whiten

#: Rows are separated if they have under this share of the usual information, and together under so
#: many times the prior's.
CERTAIN, HELD = 0.01, 40.0


def r_squared(agreement: Floats, fitted: int) -> Floats:
    """Return the squared correlation of y with one of the means in `GLMSums.agreement`."""
    means = agreement[:, 0] / np.maximum(agreement[:, :1, 0], 1e-300)
    spread = agreement - agreement[:, :1] * means[:, :, None]
    variances = spread[:, 1, 1] * spread[:, fitted, fitted]
    is_known = variances > 1e-20 * agreement[:, 1, 1] * agreement[:, fitted, fitted]
    return np.asarray(
        (spread[:, 1, fitted] ** 2 / np.where(is_known, variances, np.inf)).clip(0, 1)
    )


def separation(information: Floats, products: Floats, prior: Floats, usual: float) -> Floats:
    """Return the directions (p, …) in which there are rows, but only the prior holds the fit."""
    basis = whiten(products, np.full(len(products), 1e-3)).basis
    weights, turns = np.linalg.eigh(basis.T @ information @ basis)
    directions = basis @ turns
    held = weights < HELD * (directions * (prior @ directions)).sum(axis=0)
    return np.asarray(directions[:, held & (weights < CERTAIN * usual)])
