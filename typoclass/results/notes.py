"""What a reader should know before trusting a result."""

from collections.abc import Iterator, Sequence

import numpy as np

from typoclass.data.reduced import ReducedSet
from typoclass.engine.typology import Problem
from typoclass.models.cells import CellModel, counts_of
from typoclass.results.result import Result

NAMES_SHOWN = 6


def notes_on(result: Result, refused: bool = False) -> tuple[str, ...]:
    """Give all the notes. `refused` says that the last moves were turned down by a refit."""
    return (
        *_convergence(result, refused),
        *_constant(result),
        *_totals(result),
        *_clusters(result),
    )


def notes_on_wide(variables: ReducedSet, n_rows: int) -> Iterator[str]:
    """Give the notes that a fit on principal coordinates cannot."""
    spread = variables.reduction.deviation / variables.reduction.scale
    if found := [variables[j].name for j in np.flatnonzero(spread == 0)]:
        yield f"{_columns(found)} constant."
    # The rounding error of XX′, against what the typical columns add to each of its eigenvalues.
    squares = spread[spread > 0] ** 2
    if np.finfo(float).eps * squares.sum() > 1e-7 * np.median(squares) * len(squares) / n_rows:
        yield (
            f"Column {variables[spread.argmax()].name!r} varies so much more than most that the "
            "n × n route loses the digits of the others; standardize, or rescale it."
        )


def _convergence(result: Result, refused: bool) -> Iterator[str]:
    if not result.converged:
        yield (
            f"The fit stopped after {result.n_passes} "
            f"{'pass' if result.n_passes == 1 else 'passes'}, before the rows came to rest; "
            "raise max_passes to go on."
        )
    elif refused:
        yield (
            "A few rows would move under fixed factors, but refitting then raises the objective, "
            "so they stay."
        )


def _constant(result: Result) -> Iterator[str]:
    names = [variable.name for variable in result.study.variables.numeric]
    everywhere = result.study.pooled.constant[: len(names)]
    if found := [name for name, flat in zip(names, everywhere, strict=True) if flat]:
        yield f"{_columns(found)} constant."
    for i, moments in enumerate(result.moments):
        here = moments.constant[: len(names)] & ~everywhere
        if found := [name for name, flat in zip(names, here, strict=True) if flat]:
            yield f"{_columns(found)} constant in cluster {i}."


def _totals(result: Result) -> Iterator[str]:
    if not isinstance(result.model, CellModel):
        return
    variables = result.study.variables
    counts = counts_of(result.study.pooled, variables)
    halves = np.isclose(2 * counts, counts.sum(axis=1, keepdims=True), rtol=1e-9, atol=0)
    found = np.flatnonzero(halves.all(axis=0))
    if len(found) == 1:  # two equal columns would each be the other's sum
        name = (variables.sets[1][0].categories or ())[found[0]]
        yield (
            f"The table's column {name!r} holds the sums of the others, but was read as data; "
            "if it is a total, delete it."
        )


def _clusters(result: Result) -> Iterator[str]:
    k, study = len(result.moments), result.study
    problem = Problem.of(result.model, result.settings, study.variables, study.pooled)
    held = [str(i) for i, m in enumerate(result.moments) if problem.on_floor(m)]
    if k > 1 and held:
        yield (
            f"{'Cluster' if len(held) == 1 else 'Clusters'} {', '.join(held)} ended on the size "
            f"floor, which is a sign that the data does not hold {k} such clusters; try fewer"
            + (", or the likelihood criterion." if _could_use_likelihood(result) else ".")
        )
    as_numbers = study.variables.categorical and not result.model.categorical_sets
    if k > 1 and as_numbers and result.settings.criterion == "likelihood":
        yield (
            "The likelihood treats categories as Gaussian numbers, so it favours clusters that "
            "lack a category; try the diday criterion too, or the model lda for a class."
        )
    for i, fit in enumerate(result.fits):
        for clause in fit.notes():
            yield f"{f'Cluster {i}' if k > 1 else 'The data'} {clause}."


def _could_use_likelihood(result: Result) -> bool:
    return result.settings.criterion != "likelihood" and "likelihood" in result.model.criteria


def _columns(names: Sequence[str]) -> str:
    shown = ", ".join(map(repr, names[:NAMES_SHOWN]))
    if len(names) > NAMES_SHOWN:
        shown += f" and {len(names) - NAMES_SHOWN:,} more"
    return f"Column {shown} is" if len(names) == 1 else f"Columns {shown} are"
