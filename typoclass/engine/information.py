"""The information of a mixture of regressions, from one more read of the data."""

from collections.abc import Iterator

import numpy as np

from typoclass.core.block import Floats
from typoclass.criteria.mixture import Mixture, Statistics, UnitDensities
from typoclass.criteria.mixture.information import Information, Scores
from typoclass.criteria.mixture.units import Sums, by_units
from typoclass.engine.job import Job
from typoclass.engine.sample import hashed

#: The most scores that are summed by group. With more, a sample of the groups stands for all.
MOST_SCORES = 2_000_000


def information(job: Job, mixture: Mixture, found: Statistics) -> tuple[Information, Floats]:
    """Return the information of all rows, and the slopes (k, parameters) of the shares."""
    densities, shares = job.with_groups(mixture.densities), mixture.parameters.shares
    k, hessian, weight = len(shares) - 1, found.hessian, found.claims[:, :1].sum()
    if not isinstance(densities, UnitDensities):
        own, weight = shares[:-1] / shares[:-1].sum(), found.weight
        densities = by_units(densities, shares, np.log(own)[:, None])
        hessian = weight * (np.diag(own) - np.outer(own, own)).reshape(k, 1, k, 1)
    chosen, n_groups = None, 0
    if densities.units:
        keys, n_groups = densities.units.keys, len(densities.units.keys)
        most = MOST_SCORES // mixture.n_parameters + 1000
        chosen = np.sort(keys[np.argsort(hashed(keys.copy(), job.settings.seed))[:most]])
    scores, totals = Scores(densities, chosen), list[Information]()

    def sums() -> Iterator[Sums]:
        in_waves = job.waves("Standard errors")
        for _, (own, part) in job.runner.map_blocks(lambda _: scores, in_waves, job.source):
            totals[:] = [totals[0].plus(own) if totals else own]
            if part:
                yield part

    if chosen is None:
        list(sums())
    else:
        groups = scores.of_units(Sums.total(sums()).values)
        totals[0] = totals[0].plus(groups, n_groups / groups.n_units)
    (total,), n_logits = totals, hessian[1:, :, 0, 0].size
    at, slopes = slice(len(total.hessian) - n_logits, None), np.zeros((k, len(total.hessian)))
    total.hessian[at, at] += hessian[1:, :, 1:].reshape(n_logits, n_logits)
    slopes[:, at] = hessian[:, 0, 1:].reshape(k, n_logits) / weight
    return total, slopes
