"""A mixture's information: by Louis's formula over the rows, or by refits of a sample."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from typoclass.core.block import Floats
from typoclass.engine.blocks import InMemory
from typoclass.engine.job import FitJob
from typoclass.engine.mixture_starts import run_em
from typoclass.engine.sample import Sample, hashed
from typoclass.execution.threads import on_threads, spans
from typoclass.mixture import Mixture, Statistics
from typoclass.mixture.chain.path_information import of_chain
from typoclass.mixture.group_prior import GroupSums
from typoclass.mixture.information import Information, Scores

#: The most scores that are summed by group. With more, a sample of the groups stands for all.
MOST_SCORES = 2_000_000
#: How far a logit is moved, in deviations of its term; and the steps that the clusters follow by.
NUDGE, MOST_STEPS = 0.05, 60


def of_source(job: FitJob, mixture: Mixture, statistics: Statistics) -> Information:
    """Return the information of all rows, from one more read."""
    mixture = job.resolved(mixture)[0]
    keys, chosen = mixture.prior.keys, None
    if keys is not None:
        most = MOST_SCORES // mixture.n_parameters + 1000
        chosen = np.sort(keys[np.argsort(hashed(keys.copy(), job.settings.seed))[:most]])
    scores = Scores(mixture, chosen)
    parts = job.runner.map_blocks(lambda _: scores, job.waves("Standard errors"), job.source)
    return _total(scores, (part for _, part in parts), statistics)


def of_sample(
    sample: Sample, mixture: Mixture, statistics: Statistics, threads: int | None
) -> Information:
    """Return the information of all rows, as a sample of them gives it."""
    block = sample.block
    if mixture.prior.is_in_time:
        hessian, meat, n_units = of_chain(mixture, block)
        factor = statistics.weight / block.row_weights().sum()
        return Information(factor * hessian, factor * meat, n_units)
    mixture = (
        mixture.resolved([mixture.summary(block, False)]) if mixture.prior.links_rows else mixture
    )
    scores, sampled = Scores(mixture, mixture.prior.keys), mixture.gather(block)
    parts = on_threads([partial(scores, block[span]) for span in spans(len(block))], threads)
    hessian, meat, _ = _total(scores, parts, sampled)
    factor = statistics.prior.sizes.sum() / sampled.prior.sizes.sum()
    if sample.fraction < 1 and sample.design_effect:  # the sample's weights are more even
        weights = block.row_weights()
        meat = meat * sample.design_effect * weights.mean() ** 2 / np.mean(weights**2)
    return Information(factor * hessian, factor * meat, statistics.prior.n_units)


def _total(
    scores: Scores,
    parts: Iterable[tuple[Information | None, GroupSums | None]],
    statistics: Statistics,
) -> Information:
    totals, prior = list[Information](), scores.mixture.prior

    def sums() -> Iterator[GroupSums | None]:
        for part, by_group in parts:
            if part:
                totals[:] = [part.plus(totals[0] if totals else None)]
            yield by_group

    if (by_group := GroupSums.total(sums())) and prior.keys is not None:
        groups = scores.of_groups(by_group)
        totals[0] = totals[0].plus(groups, len(prior.keys) / groups.n_units)
    (total,), of_logits = totals, prior.information(statistics.prior)[1:, :, 1:]
    n_logits = of_logits.shape[0] * of_logits.shape[1]
    at = slice(len(total.hessian) - n_logits, None)
    total.hessian[at, at] += of_logits.reshape(n_logits, n_logits)
    return total


def of_logits(
    sample: Sample, mixture: Mixture, statistics: Statistics, threads: int | None
) -> Floats:
    """Return the information of the logits alone, for components of any kind.

    It is the curvature of their profile likelihood: each is moved a little, the clusters follow it
    on the sample, and the slope of the likelihood changes.
    """
    block, shape = sample.block, mixture.prior.information(statistics.prior).shape[:2]

    def followed(start: Mixture, step: Floats) -> tuple[Mixture, Statistics]:
        moved = replace(start, prior=start.prior.fixed_at(step.reshape(shape)))
        return run_em(moved, InMemory(block), MOST_STEPS, 1e-8, adapt=False)[:2]

    def slope(start: Mixture, step: Floats) -> Floats:
        reached, gathered = followed(start, step)
        return reached.prior.gradient(gathered.prior)[1:].ravel()

    steps = NUDGE * np.eye(shape[0] * shape[1])[shape[1] :]
    centre, gathered = followed(mixture, 0 * steps[0])
    slopes = on_threads([partial(slope, centre, step) for step in steps], threads)
    hessian = (centre.prior.gradient(gathered.prior)[1:].ravel() - np.array(slopes)) / NUDGE
    return np.asarray(
        (hessian + hessian.T) / 2 * statistics.prior.sizes.sum() / gathered.prior.sizes.sum()
    )
