"""Are the clusters real? Set the fit beside the same fit of structureless data."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from typoclass.diagnostics import trials
from typoclass.errors import InputError
from typoclass.results.result import Result

#: Rows a cluster in the check, and the fewest in all.
ROWS_A_CLUSTER, FEWEST_ROWS = 600, 1500
MOST_STARTS = 2


@dataclass(frozen=True)
class Structure:
    """A fit of sampled rows, beside like fits of Gaussian clouds with their pooled moments.

    Attributes
    ----------
    real : whether the rows do better than the clouds, by more than chance
    criterion : the criterion of the fits
    n_rows : the number of rows in each fit
    objective, null_objectives : the criterion's value for the rows, and for each cloud
    eigenvalues, null_eigenvalues : (axes,) averaged over the clusters by size, and over the clouds
    gap : the clouds' mean score less that of the rows; the score counts clusters by their size
    margin : the gap that chance could give; `real` is `gap > margin`
    """

    real: bool
    criterion: str
    n_rows: int
    objective: float
    null_objectives: tuple[float, ...]
    eigenvalues: tuple[float, ...]
    null_eigenvalues: tuple[float, ...]
    gap: float
    margin: float

    def words(self) -> str:
        """Give the verdict, its evidence and, if it is against the clusters, what to try."""
        evidence = (
            f"Refitted on {self.n_rows:,} rows, the mean eigenvalues are "
            f"{_figures(self.eigenvalues)}; {len(self.null_objectives)} structureless clouds with "
            f"the same means and covariances give {_figures(self.null_eigenvalues)}. The data's "
            f"lead in fit is {self.gap:.2f} a row, where chance gives up to {self.margin:.2f}."
        )
        if self.real:
            return f"The data has more structure than one cloud. {evidence}"
        other = "likelihood criterion if groups may differ in place or spread, "
        return (
            f"These clusters do no better than slices of one cloud. {evidence} Try one cluster, "
            f"{'the ' + other if self.criterion == 'diday' else 'other columns, '}"
            "or `select` to compare numbers of clusters."
        )

    def to_json(self) -> dict[str, Any]:
        return {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        values: list[Any] = [stored[field.name] for field in fields(cls)]
        return cls(*(tuple(v) if isinstance(v, list) else v for v in values))


def _figures(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:.3f}" for value in values[:4]) + ", …" * (len(values) > 4)


def why_not(result: Result) -> str | None:
    """Say why this result cannot be checked, if it cannot."""
    k, variables = len(result.moments), result.study.variables
    if k == 1:
        return "one cluster is the classical analysis, which claims no groups"
    if reason := trials.no_null(result.model, variables):
        return reason
    if result.sample is None:
        return "the result keeps no sample of rows; fit again with keep_sample=True"
    if len(result.sample.block) < min(_rows_needed(result), result.n_rows):
        return f"the {len(result.sample.block):,} sampled rows are too few for {k:,} such clusters"
    return None


def _rows_needed(result: Result) -> int:
    return 2 * len(result.moments) * result.model.min_rows(result.study.variables)


def check_structure(result: Result, *, n_repeats: int = 4, seed: int | None = None) -> Structure:
    """Fit part of the result's sample again, and as many rows of structureless data alike.

    Parameters
    ----------
    n_repeats : int, default 4
        The number of structureless clouds; at least 2.
    seed : int, optional
        By default, that of the fit.
    """
    if reason := why_not(result):
        raise InputError(f"There is no structure check here: {reason}.")
    if not isinstance(n_repeats, Integral) or n_repeats < 2:
        raise InputError(f"n_repeats must be a whole number from 2 up, not {n_repeats!r}.")
    assert result.sample is not None
    sample, settings = result.sample.block, result.settings
    size = max(ROWS_A_CLUSTER * settings.n_clusters, FEWEST_ROWS, 2 * _rows_needed(result))
    block = sample.take(np.arange(min(size, len(sample))))
    settings = replace(
        settings,
        n_init=min(settings.n_init, MOST_STARTS),
        seed=settings.seed if seed is None else seed,
    )
    fraction = block.row_weights().sum() / result.study.pooled.weight
    trial = trials.Trial(result.model, settings, result.study.variables, block, float(fraction))
    with trials.one_blas_thread():
        real, nulls = trial.fit(), [null.fit() for null in trial.nulls(n_repeats)]
    scores = [trials.score(null) for null in nulls]
    gap = float(np.mean(scores)) - trials.score(real)
    margin = trial.margin(scores, trials.n_parameters(real))
    return Structure(
        gap > margin,
        settings.criterion,
        len(block),
        float(real.objective),
        tuple(float(null.objective) for null in nulls),
        tuple(trials.mean_eigenvalues(real).tolist()),
        tuple(np.mean([trials.mean_eigenvalues(null) for null in nulls], axis=0).tolist()),
        gap,
        margin,
    )
