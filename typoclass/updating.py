"""Carry a fit over to more rows: a warm start, or blocks as they arrive."""

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import EXCLUDED, Array, Block
from typoclass.core.moments import moments_by_label, pool
from typoclass.core.variables import Variable, Variables
from typoclass.data import Source
from typoclass.data.reduced import ReducedSet
from typoclass.data.row_times import Times
from typoclass.engine.blocks import InMemory
from typoclass.engine.drift import Adapting, Follower, met
from typoclass.engine.loop import run_soft_passes, settle
from typoclass.engine.mixture_starts import MAX_STEPS
from typoclass.engine.run import Earlier
from typoclass.engine.trimming import outlier_tally
from typoclass.engine.typology import Problem
from typoclass.errors import InputError
from typoclass.execution.runner import Runner
from typoclass.execution.threads import one_thread
from typoclass.mixture import EM, Mixture, Statistics
from typoclass.mixture.factory import gaussians, typical_statistics
from typoclass.mixture.recent_rows import Recent, as_held
from typoclass.models import Study
from typoclass.models.cell_model import CellModel
from typoclass.parsing.categories import category, in_order
from typoclass.results.notes import notes_on
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult
from typoclass.results.trimmed_result import TrimmedResult
from typoclass.results.uncertainty import has_errors, no_standard_errors

#: EM on new rows ends when a step gains less than this in −2 log p a row.
TOLERANCE = 1e-7


class UpdateStep(NamedTuple):
    """A result that has taken in some rows, with their labels."""

    result: Result
    labels: Array
    objective: float


def is_path(init: Any) -> bool:
    """Tell the path of a result from the name of a kind of start, and from a partition."""
    if not isinstance(init, str):
        return isinstance(init, os.PathLike)
    return not init.isalpha() or os.path.exists(os.path.join(init, "zarr.json"))


def warm_start(earlier: Result, variables: Variables, n_clusters: int) -> Earlier:
    """Return an earlier fit's clusters among `variables`, which may have more categories."""
    known = earlier.study.variables
    if earlier.wide:
        raise InputError(
            "A fit with more columns than rows cannot be updated or used as `init`; fit all rows "
            "at once."
        )
    if len(earlier.moments) != n_clusters:
        raise InputError(
            f"The earlier fit has {len(earlier.moments)} clusters, not {n_clusters}; give the "
            "same `n_clusters`."
        )
    if _outline(known) != _outline(variables):
        raise InputError(
            f"The earlier fit has the columns {_outline(known)}, not {_outline(variables)}; "
            "give the same ones, in the same order."
        )
    positions = _positions(earlier.study, variables)
    size = int(variables.offsets[-1])
    moments = tuple(each.recoded(positions, size) for each in earlier.moments)
    if isinstance(earlier, SoftResult) and known == variables:
        return Earlier(moments, lambda: earlier.density)
    return Earlier(moments, partial(gaussians, earlier.model, earlier.settings, variables, moments))


def _positions(study: Study, variables: Variables) -> Array:
    """Return the place of each known category among those of `variables`; −1 if it is unused."""
    known = study.variables
    positions: list[int] = []
    for old, new, offset in zip(
        known.categorical, variables.categorical, variables.offsets, strict=False
    ):
        codes = {each: code for code, each in enumerate(new.categories or ())}
        counted = zip(old.categories or (), study.pooled.counts[len(positions) :], strict=False)
        if lost := [each for each, count in counted if count > 0 and each not in codes]:
            raise InputError(
                f"Column {old.name!r} had the category {lost[0]!r} in the earlier fit, and lacks "
                "it now; include that category, or fit from scratch."
            )
        positions += [offset + codes[c] if c in codes else -1 for c in old.categories or ()]
    return np.array(positions, np.intp)


def with_all_categories(source: Source, known: Variables | None, classes: Any = None) -> Source:
    """Return the source with the known names, and with every category seen or announced so far."""
    given = source.variables.sets
    earlier = given if known is None else known.sets
    if list(map(len, earlier)) != list(map(len, given)):
        raise InputError(
            "These rows lack a set of columns that the earlier ones had; give both X and y."
        )
    sets: list[tuple[Variable, ...]] = []
    for index, (old, new) in enumerate(zip(earlier, given, strict=True)):
        if isinstance(old, ReducedSet):
            sets.append(old)
            continue
        announced = classes if index == 1 and classes is not None else ()
        sets.append(tuple(_merged(*pair, announced) for pair in zip(old, new, strict=True)))
    context = source.variables.context
    if known is not None:
        pairs = zip(known.context.concomitants, context.concomitants, strict=True)
        context = replace(known.context, concomitants=tuple(_extended(*pair) for pair in pairs))
    return source.again(Variables(tuple(sets), context), source.block_size)


def _merged(old: Variable, new: Variable, announced: Iterable[Any]) -> Variable:
    if old.categories is None:
        return old
    categories = {*old.categories, *(new.categories or ())}
    categories |= {c for c in map(category, announced) if c is not None}
    return (
        old if len(categories) == len(old.categories) else Variable(old.name, in_order(categories))
    )


def _extended(old: Variable, new: Variable) -> Variable:
    """Put a concomitant's new categories last, so that its first stays the reference."""
    if old.categories is None:
        return old
    return Variable(old.name, tuple(dict.fromkeys((*old.categories, *(new.categories or ())))))


def update(result: Result, source: Source, times: Times | None, adapting: Adapting) -> Result:
    """Take in the source's rows, a block at a time. The labels returned are theirs."""
    asked = {name: np.asarray(value).tolist() for name, value in asdict(adapting).items()}
    call = {**result.call, "parameters": result.call.get("parameters", {}) | asked}
    if isinstance(result, SoftResult):
        result = replace(result, recent=_recent(result) if adapting else None)
    result = replace(_with_variables(result, source.variables), call=call, notes=())
    blocks, parts = (Runner().fetch(source, [b])[0] for b in range(source.n_blocks)), []
    with one_thread():
        if adapting and isinstance(result, SoftResult):
            result, labels, objective = _follow(result, blocks, adapting)
            parts.append(labels)
        else:
            for block in blocks:
                result, labels, objective = _add_block(result, block)
                parts.append(labels)
    labels = np.concatenate(parts)
    result = replace(
        result,
        labels=labels,
        history=(*result.history, objective),
        row_shape=source.row_shape,
        coordinates=source.coordinates,
        grids=replace(result.grids, rows=source.grids.rows),
        times=times and times.loaded(),
        sample=None,  # the first call's rows no longer stand for the whole
        structure=None,
        described=None,
        observed={},
        starts=None,
        embedding=None,
        n_excluded=result.n_excluded + int((labels == EXCLUDED).sum()),
    )
    if isinstance(result, SoftResult):
        result = replace(result, uncertainty=None)
    result = replace(result, notes=(*result.notes, *source.guesses, *notes_on(result)))
    return _without_errors(result) if isinstance(result, SoftResult) else result


def _with_variables(result: Result, variables: Variables) -> Result:
    """Return the result among variables that may have more categories."""
    moments = warm_start(result, variables, len(result.moments)).moments
    study = replace(result.study, variables=variables, pooled=pool(moments))
    if variables != result.study.variables:
        positions = _positions(result.study, variables)
        if isinstance(result, SoftResult):
            recent = result.recent and _widened(result, result.recent, study)
            mixture, statistics = result.mixture.widened(result.statistics, study, positions)
            result = replace(result, mixture=mixture, statistics=statistics, recent=recent)
        elif isinstance(result, TrimmedResult):
            typical = typical_statistics(result.fence, result.study.pooled.weight)
            result = replace(result, fence=result.fence.widened(typical, study, positions)[0])
    if result.reduced:
        sets = [result.reduced.get(s, members) for s, members in enumerate(variables.sets)]
        result = replace(result, input_variables=replace(variables, sets=tuple(sets)))
    return replace(result, study=study, moments=moments)


def _without_errors(result: SoftResult) -> SoftResult:
    """Standard errors need all the rows, unless they are those of least squares."""
    mixture, model = result.mixture, result.model
    if not has_errors(mixture, model) or (
        model.regresses and mixture.k == 1 and mixture.is_classical
    ):
        return result
    unknown, note, _ = no_standard_errors(mixture, "partial_fit does not keep the earlier rows")
    return replace(result, uncertainty=unknown, notes=(*result.notes, note or ""))


def _add_block(result: Result, block: Block) -> UpdateStep:
    if isinstance(result, SoftResult):
        return _add_to_mixture(result, block)
    variables, k = result.study.variables, len(result.moments)
    if isinstance(result, TrimmedResult):  # the fence's clusters stand for the earlier rows
        earlier = typical_statistics(result.fence, result.study.pooled.weight)
        fence = _continued(result.fence, earlier, block).best
        assert fence is not None
        result = replace(result, fence=fence)
    labels = result.scorer.labels(block)
    added = moments_by_label(block, labels, k, variables.offsets)
    moments = [old + new for old, new in zip(result.moments, added, strict=True)]
    problem = Problem.of(result.model, result.settings, variables, pool(moments))
    typology = problem.typology(moments)
    if k > 1 and not isinstance(result.model, CellModel):  # a cell's rows stay together
        rows = InMemory(block, np.maximum(labels, EXCLUDED))
        typology = settle(rows, typology)
        labels = np.where(labels < 0, labels, rows.labels)
    if isinstance(result, TrimmedResult):
        result = replace(result, trimmed=result.trimmed + outlier_tally(block, labels, k))
    result = replace(result, study=problem.study, moments=typology.moments)
    return UpdateStep(result, labels, typology.objective)


@dataclass(frozen=True, eq=False)
class IncrementalEM(EM):
    """EM on new rows, beside the sums of earlier ones, which were gathered under `start`.

    Those hold the slope of the earlier rows' deviance in Student's ν. It must follow ν as that
    moves, or nothing would hold ν back, and the new rows alone would decide it.
    """

    start: Mixture | None = None

    def advanced(self, statistics: Statistics) -> EM:
        start, tried, before = self.start, self.candidate, self.whole
        assert start and before
        sums = tried.components.carried(before.components, start.components)
        now = replace(before, components=sums)
        # The earlier rows' deviance changes by the mean of its slopes at the two ends.
        change = sum(tried.expected_cost(s) - start.expected_cost(s) for s in (before, now)) / 2
        offset = 1.0, now, tried.expected_cost(now) - change
        return EM.advanced(replace(self, offset=offset), statistics)


def _continued(mixture: Mixture, earlier: Statistics, block: Block) -> EM:
    """Run EM on the block, beside earlier rows with the memberships that they had."""
    mixture = met(mixture, earlier, block)
    em: EM = IncrementalEM(**vars(EM.beside(mixture, earlier, TOLERANCE)), start=mixture)
    return run_soft_passes(InMemory(block), em, MAX_STEPS)


def _add_to_mixture(result: SoftResult, block: Block) -> UpdateStep:
    em = _continued(result.mixture, result.statistics, block)
    assert em.best is not None and em.statistics is not None
    moments = tuple(em.best.moments(em.statistics))
    study = replace(result.study, pooled=pool(moments))
    result = replace(
        result, study=study, moments=moments, mixture=em.best, statistics=em.statistics
    )
    return UpdateStep(result, result.scorer.labels(block), em.objective)


def _recent(result: SoftResult) -> Recent:
    """Return the rows that a stream holds. At first they are the fit's sample."""
    if result.recent:
        return result.recent
    variables, sample = result.study.variables, result.sample
    rows, arrivals = Block.empty(len(variables.numeric), len(variables.categorical)), np.empty(0)
    if sample and len(sample.positions) and not sample.block.groups.size:
        sample = sample.take(np.argsort(sample.positions))
        rows, arrivals = as_held(sample.block, sample.positions), sample.positions
    return Recent(rows, arrivals.astype(np.int64), len(result.labels), 0, result.statistics)


def _widened(result: SoftResult, recent: Recent, study: Study) -> Recent:
    """Return what a stream holds, among variables that have more categories."""
    old, new, rows = result.study.variables, study.variables, recent.rows
    positions = _positions(result.study, new)
    codes = positions[rows.codes.clip(0) + old.offsets[:-1]] - new.offsets[:-1]
    rows = replace(rows, codes=np.where(rows.codes < 0, -1, codes.clip(-1)).astype(np.int32))
    if rows.concomitants.size:
        terms = np.zeros((len(rows), len(new.context.terms)))
        terms[:, [new.context.terms.index(term) for term in old.context.terms]] = rows.concomitants
        rows = replace(rows, concomitants=terms)
    settled = result.mixture.widened(recent.settled, study, positions)[1]
    return replace(recent, rows=rows, settled=settled)


def _follow(result: SoftResult, blocks: Iterable[Block], adapting: Adapting) -> UpdateStep:
    assert result.recent is not None
    fewest_rows = 2 * result.model.min_rows(result.study.variables)
    follower = Follower(result.mixture, result.recent, adapting, fewest_rows)
    for block in blocks:
        follower.take_in(block)
    mixture, (statistics, labels) = follower.mixture, follower.finish()
    moments = tuple(mixture.moments(statistics))
    study = replace(result.study, pooled=pool(moments), n_clusters=mixture.k)
    result = replace(
        result,
        settings=replace(result.settings, n_clusters=mixture.k),
        study=study,
        moments=moments,
        mixture=mixture.under(result.model, study),
        statistics=statistics,
        recent=follower.recent if adapting.max_clusters else None,
        notes=tuple(
            f"A new regime became cluster {i}, after {n_rows:,} of these rows."
            for i, n_rows in follower.openings.items()
        ),
    )
    return UpdateStep(result, labels, (statistics.deviance + mixture.penalty) / statistics.weight)


def _outline(variables: Variables) -> list[list[str]]:
    return [
        [v.name if v.categories is None else f"{v.name} (categorical)" for v in members]
        for members in variables.sets
    ]
