"""A mixture's information, from one more read of the data."""

from collections.abc import Iterator

import numpy as np

from typoclass.core.block import Floats
from typoclass.engine.job import Job
from typoclass.engine.sample import hashed
from typoclass.mixture import Mixture, Statistics
from typoclass.mixture.groups import GroupSums
from typoclass.mixture.information import Information, Scores

#: The most scores that are summed by group. With more, a sample of the groups stands for all.
MOST_SCORES = 2_000_000


def information(job: Job, mixture: Mixture, statistics: Statistics) -> tuple[Information, Floats]:
    """Return the information of all rows, and the slopes (k, parameters) of the shares."""
    mixture, of_logits = job.resolved(mixture), mixture.prior.information(statistics.prior)
    (k, n_terms), keys, chosen = of_logits.shape[:2], mixture.prior.keys, None
    if keys is not None:
        most = MOST_SCORES // mixture.n_parameters + 1000
        chosen = np.sort(keys[np.argsort(hashed(keys.copy(), job.settings.seed))[:most]])
    scores, totals = Scores(mixture, n_terms, chosen), list[Information]()

    def sums() -> Iterator[GroupSums | None]:
        in_waves = job.waves("Standard errors")
        for _, (own, part) in job.runner.map_blocks(lambda _: scores, in_waves, job.source):
            if own:
                totals[:] = [own.plus(totals[0] if totals else None)]
            yield part

    if (by_group := GroupSums.total(sums())) and keys is not None:
        groups = scores.of_groups(by_group)
        totals[0] = totals[0].plus(groups, len(keys) / groups.n_units)
    (total,), n_logits = totals, (k - 1) * n_terms
    at, slopes = slice(len(total.hessian) - n_logits, None), np.zeros((k, len(total.hessian)))
    total.hessian[at, at] += of_logits[1:, :, 1:].reshape(n_logits, n_logits)
    slopes[:, at] = of_logits[:, 0, 1:].reshape(k, n_logits) / statistics.prior.sizes.sum()
    return total, slopes
