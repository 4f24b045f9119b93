"""Say so if rows that were fitted are totals of others, as a frame or a store may hold."""

from collections.abc import Iterator

import numpy as np

from typoclass.core.block import Array
from typoclass.engine.job import FitJob
from typoclass.results.dominance import may_be_dominated, notes_on_dominance
from typoclass.results.result import Result
from typoclass.tables.total_search import MOST_COLUMNS, TotalsDetector, rows_named


def notes_on_totals(job: FitJob, result: Result) -> tuple[str, ...]:
    """Search the sample if it holds every row; else read the rows again, if the moments hint."""
    if result.reduced:  # its sample and moments hold coordinates, which do not add up
        return ()
    sample, width = result.sample, len(result.study.variables.numeric)
    columns = np.unique(np.linspace(0, width - 1, min(width, MOST_COLUMNS)).astype(int))
    totals, positions = TotalsDetector(), None
    if width and sample and sample.fraction == 1 and len(sample.positions):
        order = np.argsort(sample.positions)
        totals.add(sample.block.values[:, columns][order])
        positions = sample.positions[order]
    elif width and _may_hold_a_total(result):
        for _, values in _usable_values(job, columns):
            totals.add(values)
    if not (rows := totals.result().sure):
        if not (width and sample and len(sample.positions)):
            return ()
        usual = sample.block.values[:, columns]
        if positions is not None:
            return notes_on_dominance(usual, [(positions, usual[order])])
        is_likely = may_be_dominated(result.study.pooled)
        return notes_on_dominance(usual, _usable_values(job, columns)) if is_likely else ()
    named = rows_named(rows if positions is None else positions[rows].tolist())
    what = "are totals of other rows, but were" if rows[1:] else "is a total of other rows, but was"
    return (f"Data {named} {what} fitted; if that was not intended, fit only the other rows.",)


def _may_hold_a_total(result: Result) -> bool:
    """A total is half its column's sum, and in a long column makes most of the variance."""
    pooled = result.study.pooled
    half = (pooled.mean * pooled.rows / 2) ** 2
    scatter = pooled.scatter.diagonal() * pooled.rows / pooled.weight
    alike = (half < 1.05 * scatter) & (half > 0.95 * scatter)
    return bool(2 * alike.sum() >= len(alike))


def _usable_values(job: FitJob, columns: Array) -> Iterator[tuple[Array, Array]]:
    for b in range(job.source.n_blocks):
        (block,) = job.runner.fetch(job.source, [b])
        positions = np.arange(*job.source.bounds[b : b + 2])
        yield (
            positions,
            np.where(job.usable(block)[:, np.newaxis], block.values[:, columns], np.nan),
        )
