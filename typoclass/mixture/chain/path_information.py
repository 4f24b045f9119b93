"""The observed information of a chain's components, by Louis's formula over whole paths."""

from math import isqrt

import numpy as np
from scipy.linalg import block_diag

from typoclass.core.block import Block
from typoclass.core.time_order import BRIDGED, in_time
from typoclass.mixture.chain import kernels
from typoclass.mixture.chain.chain import Chain, Filtered
from typoclass.mixture.information import Information, within_clusters
from typoclass.mixture.mixture import Mixture
from typoclass.mixture.posterior import with_noise

#: The most scores that are held at once. Paths are taken to begin anew after so many.
MOST_SCORES = 2**22


def of_chain(mixture: Mixture, block: Block) -> Information:
    """Return that of some stretches, less what is lost by not knowing the transitions.

    The units of the sandwich are batches of √n adjacent rows, since their scores are dependent.
    """
    chain, k = mixture.prior, mixture.k
    assert isinstance(chain, Chain)
    block, size = block.take(in_time(block)), MOST_SCORES // (k * mixture.n_parameters) + 1000
    hessian, batches, batch = np.zeros(()), [], max(isqrt(len(block)), 1)
    for start in range(0, len(block), size):
        slab = block[start : start + size]
        costed = mixture.costed(slab, slice(None), False)
        either, inside = with_noise(costed.rows.costs, costed.rows.noise)
        steps, weights = chain.steps(slab, either, None, BRIDGED), costed.rows.weights
        filtered = Filtered(costed, steps, chain.shares, *steps.filtered(chain.shares), 1.0, None)
        memberships = chain.smoothed(filtered, np.ones(k))[0]
        scores, within = within_clusters(mixture, slab, memberships * inside * weights, inside)
        known = steps.kinds, steps.matrices, filtered.probabilities, memberships, weights
        variance, counts = kernels.score_variance(np.ascontiguousarray(scores), *known, 0)
        pairs = zip(counts.sum(axis=1), chain.transitions, strict=True)
        hessian = hessian + block_diag(
            within, *(n * (np.diag(a) - np.outer(a, a)) for n, a in pairs)
        )
        hessian -= variance
        means = np.hstack([*((memberships * weights)[:, :, None] * scores)])
        batches.append(np.add.reduceat(means, np.arange(0, len(slab), batch)))
    sums, cross = np.vstack(batches), hessian[: -k * k, -k * k :]
    lost = cross @ np.linalg.pinv(hessian[-k * k :, -k * k :], 1e-9, hermitian=True) @ cross.T
    return Information(hessian[: -k * k, : -k * k] - lost, sums.T @ sums, len(sums))
