"""Are the clusters real? Set the fit beside the same fit of structureless data."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.core.moments import moments_by_label
from typoclass.diagnostics import trials
from typoclass.engine.typology import Problem, Typology
from typoclass.errors import InputError
from typoclass.execution import blas
from typoclass.results.result import Result

#: Rows a cluster in the check, and the fewest in all.
ROWS_A_CLUSTER, FEWEST_ROWS = 600, 1500
MOST_STARTS = 6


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
    gap : what the result's clusters gain over one, in −2 log p a row, less the clouds' mean gain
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
            f"Their lead over clusters of structureless data is {self.gap:z.2f}, where chance "
            f"alone could give {self.margin:.2f}."
        )
        if self.criterion == "diday":  # the likelihood does not seek high eigenvalues
            evidence += (
                f" For scale, a short fit of {self.n_rows:,} rows reaches mean eigenvalues of "
                f"{_figures(self.eigenvalues)}, and one of structureless data "
                f"{_figures(self.null_eigenvalues)}."
            )
        if self.real:
            return f"These clusters are more than slices of one cloud. {evidence}"
        other = "the likelihood criterion" if self.criterion == "diday" else "other columns"
        return (
            f"These clusters do no better than slices of one cloud. {evidence} "
            f"Try {other}, one cluster, or `select` to compare numbers of clusters."
        )

    def to_json(self) -> dict[str, Any]:
        return {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        values: dict[str, Any] = {field.name: stored[field.name] for field in fields(cls)}
        values |= {name: tuple(value) for name, value in values.items() if isinstance(value, list)}
        return cls(**values)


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


def _on_sample(problem: Problem, block: Block, labels: Array) -> Typology | None:
    """Return the result's own clusters on these rows, if each has rows enough.

    The verdict is on those, since a refit may find better or worse ones.
    """
    study = problem.study
    moments = moments_by_label(block, labels, study.n_clusters, study.variables.offsets)
    enough = min(each.rows for each in moments) >= problem.floor.rows
    return problem.typology(moments) if enough else None


def check_structure(result: Result, *, n_repeats: int = 3, seed: int | None = None) -> Structure:
    """Fit part of the result's sample again, and as many rows of structureless data alike.

    Parameters
    ----------
    n_repeats : int, default 3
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
    with blas.one_thread():
        real, clouds = trial.fit(), list(trial.nulls(n_repeats))
        nulls = [cloud.fit() for cloud in clouds]
        own = _on_sample(real.problem, block, result.sample.labels[: len(block)])
        gap, margin = trial.gap(own or real, list(map(trials.Trial.gain, clouds, nulls)))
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
