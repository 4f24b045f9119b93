"""What a reader should know before trusting a result."""

from collections.abc import Iterator

import numpy as np

from typoclass.engine.typology import Problem
from typoclass.models import words
from typoclass.reduction.fit import notes_on_wide
from typoclass.results.result import Result

__all__ = ["notes_on", "notes_on_wide"]


def notes_on(result: Result, refused: bool = False) -> tuple[str, ...]:
    """Give all the notes. `refused` says that the last moves were turned down by a refit."""
    return (
        *_convergence(result, refused),
        *_constant(result),
        *result.model.notes_on(result.study),
        *_clusters(result),
    )


def _convergence(result: Result, refused: bool) -> Iterator[str]:
    if not result.converged:
        yield (
            f"The fit stopped after {result.n_passes} "
            f"{'pass' if result.n_passes == 1 else 'passes'}, before the rows came to rest; "
            "raise `max_passes` to go on."
        )
    elif refused:
        yield (
            "A few rows would move under fixed factors, but refitting then raises the objective, "
            "so they stay."
        )


def _constant(result: Result) -> Iterator[str]:
    names = [variable.name for variable in result.study.variables.numeric]
    everywhere = result.study.pooled.constant[: len(names)]
    yield from words.constant_columns([names[j] for j in np.flatnonzero(everywhere)])
    for i, moments in enumerate(result.moments):
        here = np.flatnonzero(moments.constant[: len(names)] & ~everywhere)
        yield from words.constant_columns([names[j] for j in here], f" in cluster {i}")


def _clusters(result: Result) -> Iterator[str]:
    k, study = len(result.moments), result.study
    problem = Problem.of(result.model, result.settings, study.variables, study.pooled)
    held = [str(i) for i, m in enumerate(result.moments) if problem.on_floor(m)]
    if k > 1 and held:
        yield (
            f"{'Cluster' if len(held) == 1 else 'Clusters'} {', '.join(held)} ended on the size "
            f"floor, which is a sign that the data does not hold {k} such clusters; try fewer"
            + (", or `criterion='likelihood'`." if _could_use_likelihood(result) else ".")
        )
    as_numbers = study.variables.categorical and not result.model.categorical_sets
    if k > 1 and as_numbers and result.settings.criterion == "likelihood":
        yield (
            "The likelihood treats categories as Gaussian numbers, so it favours clusters that "
            "lack a category; try `criterion='diday'` too, or the model lda for a class."
        )
    for i, fit in enumerate(result.fits):
        for clause in fit.notes():
            yield f"{f'Cluster {i}' if k > 1 else 'The data'} {clause}."


def _could_use_likelihood(result: Result) -> bool:
    return result.settings.criterion != "likelihood" and "likelihood" in result.model.criteria
