"""Are the clusters real? Set the fit beside the same fit of structureless data."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from typoclass.core.moments import moments_by_label, pool
from typoclass.core.settings import Settings
from typoclass.diagnostics.evidence import HardFit, SampleFit, SoftFit, no_null
from typoclass.engine.blocks import Held
from typoclass.engine.checks import criteria_of
from typoclass.engine.mixtures import MAX_STEPS, climb
from typoclass.engine.sample import Sample
from typoclass.engine.typology import Problem, least_rows
from typoclass.errors import InputError
from typoclass.execution.threads import one_thread
from typoclass.results.result import Result

#: Rows a cluster in the check, and the fewest in all.
ROWS_A_CLUSTER, FEWEST_ROWS = 600, 1500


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
    mixture_real : if a hard criterion's clusters are not real, whether those of "mixture" are
    relations_differ : whether they are real and differ in their slopes; None with only one set
    causes : a sentence for each cluster that is an artefact
    withheld : why there is no verdict, if there is none; `real` is then False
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
    mixture_real: bool | None = None
    relations_differ: bool | None = None
    causes: tuple[str, ...] = ()
    withheld: str | None = None

    def verdict(self) -> str:
        """Say in one sentence whether there are groups."""
        if self.withheld:
            return f"It cannot be told whether these clusters are real groups: {self.withheld}."
        if self.real:
            return "These clusters are real groups: one population would not give them."
        return "These clusters are not real groups: one population would give clusters as good."

    def relations(self) -> str:
        """Say whether real groups differ in how the sets relate, if there are several sets."""
        if not self.real or self.relations_differ is None:
            return ""
        if self.relations_differ:
            return "They differ in how the sets of columns relate."
        return "They differ in place or spread, with no sign that the columns relate differently."

    def evidence(self) -> str:
        """Give the figures behind the verdict and, if it is against the clusters, what to try."""
        said = [
            f"On {self.n_rows:,} rows, they improve the fit by {self.gap:z.2f} more than clusters "
            "improve that of one simulated population with the same skew, rounding and "
            f"correlations (in −2 log-likelihood a row); chance could give {self.margin:.2f}."
        ]
        if self.criterion == "diday":  # the likelihood does not seek high eigenvalues
            said.append(
                f"Their mean eigenvalues are {_figures(self.eigenvalues)}, against "
                f"{_figures(self.null_eigenvalues)} in that population."
            )
        if self.mixture_real:
            said.append(
                'With `criterion="mixture"` the same rows do give real clusters, so use that.'
            )
        elif not self.real and not self.withheld:
            said.append(
                "Try other columns, one cluster, or `select` to compare numbers of clusters."
            )
        return " ".join(said)

    def words(self) -> str:
        """Give the verdict, any artefacts, and the evidence."""
        parts = self.verdict(), self.relations(), *self.causes, self.evidence()
        return " ".join(filter(None, parts))

    def to_json(self) -> dict[str, Any]:
        return {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        values: dict[str, Any] = {f.name: stored[f.name] for f in fields(cls) if f.name in stored}
        values |= {name: tuple(value) for name, value in values.items() if isinstance(value, list)}
        return cls(**values)


def _figures(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:.3f}" for value in values[:4]) + ", …" * (len(values) > 4)


def why_not(result: Result) -> str | None:
    """Say why this result cannot be checked, if it cannot."""
    k, variables = len(result.moments), result.study.variables
    if k == 1:
        return "one cluster is the classical analysis, which claims no groups"
    if reason := no_null(variables):
        return reason
    if result.sample is None:
        return "the result keeps no sample of rows; fit again with `keep_sample=True`"
    if len(result.sample.block) < min(_rows_needed(result), result.n_rows):
        return f"the {len(result.sample.block):,} sampled rows are too few for {k:,} such clusters"
    return None


def _rows_needed(result: Result) -> int:
    return (
        2 * len(result.moments) * least_rows(result.model, result.settings, result.study.variables)
    )


def _on_sample(result: Result, settings: Settings, sample: Sample) -> SampleFit:
    """Return the result's own clusters on these rows, or a fit of them if one has too few."""
    variables = result.study.variables
    if result.mixture and settings.soft:
        best = climb(result.mixture, Held(sample.block), MAX_STEPS)
        return SoftFit(result.model, settings, variables, sample, best)
    moments = moments_by_label(sample.block, sample.labels, settings.n_clusters, variables.offsets)
    problem = Problem.of(result.model, settings, variables, pool(moments), sample.fraction)
    if min(each.rows for each in moments) < problem.floor.rows:
        return SampleFit.of(result.model, settings, variables, sample)
    return HardFit(result.model, settings, variables, sample, problem.typology(moments))


def check_structure(
    result: Result, *, n_repeats: int = 3, seed: int | None = None, n_rows: int | None = None
) -> Structure:
    """Set the clusters, on part of the result's sample, beside fits of structureless data.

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
        raise InputError(f"`n_repeats` must be a whole number from 2 up, not {n_repeats!r}.")
    assert result.sample is not None
    settings = result.settings if seed is None else replace(result.settings, seed=seed)
    size = max(
        n_rows or max(ROWS_A_CLUSTER * settings.n_clusters, FEWEST_ROWS), 2 * _rows_needed(result)
    )
    kept = result.sample if settings.soft else result.plain_sample
    assert kept is not None
    sample = kept.head(size)
    fraction = float(sample.block.row_weights().sum() / result.study.pooled.weight)
    with one_thread():
        own = _on_sample(result, settings, sample._replace(fraction=fraction))
        nulls = own.nulls(n_repeats)
        gap, margin = own.gap(nulls)
        other = None if gap > margin else _mixture_is_real(own, n_repeats)
    return Structure(
        gap > margin,
        settings.criterion,
        len(sample.block),
        own.objective,
        tuple(null.objective for null in nulls),
        tuple(own.eigenvalues.tolist()),
        tuple(np.mean([null.eigenvalues for null in nulls], axis=0).tolist()),
        gap,
        margin,
        other,
    )


def _mixture_is_real(own: SampleFit, n_repeats: int) -> bool | None:
    """Say whether the mixture finds real clusters in the rows where a hard criterion did not."""
    if own.settings.soft or "mixture" not in criteria_of(own.model):
        return None
    soft = own.again(own.sample, criterion="mixture", trim="auto", tails="auto", prior="auto")
    # No cloud's gain is under 0, so most failures need no cloud.
    if soft.gain() <= soft.least_margin:
        return False
    gap, margin = soft.gap(soft.nulls(n_repeats))
    return gap > margin
