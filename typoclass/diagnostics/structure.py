"""Are the clusters real? Set them beside those of one population with the data's own shape."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.moments import moments_by_label, moments_of
from typoclass.diagnostics.cycles import TimePattern, time_pattern
from typoclass.diagnostics.evidence import Evidence, labels_of, refit, why_no_null
from typoclass.diagnostics.patterns import respondents
from typoclass.diagnostics.relations import relations_differ, slopes_differ
from typoclass.engine.checks import criteria_of
from typoclass.engine.sample import Sample
from typoclass.engine.starts import harden, start_mixture
from typoclass.engine.typology import Problem, least_rows
from typoclass.errors import InputError
from typoclass.execution.threads import one_thread
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult

#: Rows a cluster in the check, and the fewest in all. `select` takes the same ones.
ROWS_PER_CLUSTER, MIN_ROWS = 600, 3600


class Verdict(str):
    """A word or two. Calling it gives the sentence."""

    sentence = ""

    def __call__(self) -> str:
        return self.sentence


@dataclass(frozen=True)
class Structure:
    """Clusters of sampled rows, beside those of simulated tables of one population.

    Attributes
    ----------
    real : whether the clusters gain more than one population lets them, by more than chance
    criterion : the criterion of the fits
    n_rows : the number of rows in each fit
    objective, null_objectives : the criterion's value for the rows, and for each simulated table
    eigenvalues, null_eigenvalues : (axes,) averaged over the clusters by size, and over the tables
    gap : what the clusters gain over one, in −2 log p a row, less their mean gain in the tables
    margin : the gap that chance could give; `real` is `gap > margin`
    mixture_real : if a hard criterion's clusters are not real, whether those of "mixture" are
    relations_differ : whether they are real and differ in their slopes; None with only one set
    causes : a sentence for each cluster that is an artefact
    withheld : why there is no verdict, if there is none; `real` is then False
    n_independent : if neighbouring rows are alike, how many independent ones the rows are worth
    graded : if classes of items are not real but sum up correlated answers, whether they are levels
        of "one scale" or of "several"
    follows : what in the rows' times explains the clusters: some of "month", "hour" and
        "dayofweek", or "trend"
    follows_share : the share of the rows whose cluster that alone gives
    unclear : why clusters that are not `real` may yet be: a gap near its margin, or too few rows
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
    n_independent: int | None = None
    graded: str | None = None
    follows: tuple[str, ...] = ()
    follows_share: float | None = None
    unclear: str | None = None

    @property
    def verdict(self) -> Verdict:
        """One of "real", "unclear" and "none found". `verdict()` says it in a sentence."""
        in_doubt = self.withheld or self.unclear
        verdict = Verdict("real" if self.real else "unclear" if in_doubt else "none found")
        verdict.sentence = self._sentence()
        return verdict

    def _sentence(self) -> str:
        if not (self.follows and self.follows_share):
            return self._against_one_population()
        cause = TimePattern(self.follows, self.follows_share).words()
        return cause if self.real else f"{self._against_one_population()} {cause}"

    def _against_one_population(self) -> str:
        if doubt := self.withheld or self.unclear:
            return f"It is unclear whether these clusters are real groups: {doubt}."
        if self.real:
            return "These clusters are real groups: one population would not give them."
        if self.graded:
            return f"These classes {graded_words(self.graded)}"
        if self.causes:
            return "Apart from the artefacts named here, no real groups were found."
        return (
            "No real groups were found: one population would give clusters as good. Faint groups "
            "could be missed."
        )

    def relations(self) -> str:
        """Say whether real groups differ in how the sets relate, if there are several sets."""
        if not self.real or self.relations_differ is None:
            return ""
        if self.relations_differ:
            return "They differ in how the sets of columns relate."
        return (
            "They differ mainly in location or spread; a difference in how the columns relate "
            "would be too small for this check to show."
        )

    def evidence(self) -> str:
        """Give the figures behind the verdict and, if it is against the clusters, what to try."""
        said = [
            f"On {self.n_rows:,} rows, the clusters improve −2 log-likelihood by {self.gap:z.2f} "
            "more per row than they do in a single simulated population with the same skew, "
            f"rounding and correlations; chance alone could give {self.margin:.2f}."
        ]
        if not self.margin:
            said = ["Apart from artefacts and outliers, only one cluster is left."]
        if self.n_independent and not self.withheld:
            said.append(
                "That allows for neighbouring rows being alike, which makes them worth about "
                f"{self.n_independent:,} independent ones."
            )
        if self.criterion == "diday":  # the likelihood does not seek high eigenvalues
            said.append(
                f"Their mean eigenvalues are {_figures(self.eigenvalues)}, against "
                f"{_figures(self.null_eigenvalues)} in that population."
            )
        if self.mixture_real:
            said.append(
                'With `criterion="mixture"` the same rows do give real clusters, so use that.'
            )
        elif not (self.real or self.withheld or self.graded):
            said.append(
                "Try other columns, or `select` to compare numbers of clusters. If there are more "
                "rows, a larger `n_rows` can show fainter clusters."
            )
        return " ".join(said)

    def words(self) -> str:
        """Give the verdict, any artefacts, and the evidence."""
        parts = self.verdict(), self.relations(), *self.causes, self.evidence()
        return " ".join(filter(None, parts))

    def to_json(self) -> dict[str, Any]:
        plain = {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}
        return {"verdict": str(self.verdict), **plain}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        values: dict[str, Any] = {f.name: stored[f.name] for f in fields(cls) if f.name in stored}
        values |= {name: tuple(value) for name, value in values.items() if isinstance(value, list)}
        return cls(**values)


def graded_words(graded: str) -> str:
    """Say what classes are that one population of correlated answers would give too."""
    what = "one scale, from low to high" if graded == "one scale" else "a few correlated scales"
    return f"are levels of {what}: a fair summary of the answers, not shown to be distinct kinds."


def _figures(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:.3f}" for value in values[:4]) + (", …" if len(values) > 4 else "")


def why_not(result: Result) -> str | None:
    """Say why this result cannot be checked, if it cannot."""
    k, variables = len(result.moments), result.study.variables
    if k == 1:
        return "the fit has one cluster, so there are no groups to test"
    if reason := why_no_null(result.model, result.settings, variables):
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


def check_structure(
    result: Result, *, n_repeats: int = 3, seed: int | None = None, n_rows: int | None = None
) -> Structure:
    """Set the clusters, on part of the result's sample, beside those of one population.

    `n_rows` is the most rows to use. See the estimators for the other arguments.
    """
    if reason := why_not(result):
        raise InputError(f"The structure check cannot run: {reason}.")
    if not isinstance(n_repeats, Integral) or n_repeats < 2:
        raise InputError(f"`n_repeats` must be a whole number from 2 up, not {n_repeats!r}.")
    assert result.sample is not None
    settings = result.settings if seed is None else replace(result.settings, seed=seed)
    size = n_rows or max(ROWS_PER_CLUSTER * settings.n_clusters, MIN_ROWS)
    size = max(size, 2 * _rows_needed(result))
    sample = respondents(result.sample, size, settings).head(size)
    sample = sample._replace(fraction=min(len(sample.block) / result.n_rows, 1.0))
    known = result.model, settings, result.study.variables
    evidence = Evidence.of(*known, sample, result.row_shape, n_repeats)
    with one_thread():
        gap_test = evidence.test(sample.labels)
        on = gap_test.on or evidence.without_outliers
        objective, eigenvalues = _scores(result, on.sample)
        tables = (Sample(each, fraction=sample.fraction) for each in on.populations)
        objectives, others = zip(*(_scores(result, each) for each in tables), strict=True)
        kept = result.sample
        in_time = time_pattern(result.times, kept.positions, kept.labels, kept.block.row_weights())
        relates = len(result.study.variables.sets) > 1
        return Structure(
            gap_test.real,
            settings.criterion,
            len(sample.block),
            objective,
            objectives,
            tuple(eigenvalues.tolist()),
            tuple(np.mean(others, axis=0).tolist()),
            gap_test.gap,
            gap_test.margin,
            None if gap_test.real else _mixture_is_real(result, evidence),
            gap_test.real and (slopes_differ(result) or relations_differ(gap_test))
            if relates
            else None,
            gap_test.causes,
            gap_test.withheld,
            gap_test.n_independent,
            gap_test.graded,
            *(in_time or ((), None)),
            gap_test.unclear,
        )


def _scores(result: Result, rows: Sample) -> tuple[float, Floats]:
    """Return the criterion, and the mean eigenvalues, of the result's clusters on some rows.

    Without labels, or if those leave a cluster too few, the clusters first settle on the rows.
    """
    settings, variables, block = result.settings, result.study.variables, rows.block
    if isinstance(result, SoftResult):
        best = refit(result.mixture, block)
        moments = best.mixture.moments(sums := best.mixture.gather(block, full=True))
        studies = best.mixture.components.studies(result.study, sums.components, None, np.inf)
        objective, fits = best.objective, tuple(map(result.model.fit, moments, studies))
    else:
        pooled, k = moments_of(block, variables.offsets), settings.n_clusters
        problem = Problem.of(result.model, settings, variables, pooled, rows.fraction)
        by_label = (
            moments_by_label(block, rows.labels, k, variables.offsets) if len(rows.labels) else []
        )
        if by_label and problem.admits(by_label):
            typology = problem.typology(by_label)
        else:
            typology = harden(problem, problem.typology(result.moments), block, 1).typology
        objective, fits = typology.objective, tuple(part.fit for part in typology.parts)
    sizes = [fit.moments.weight for fit in fits]
    return float(objective), np.average([fit.eigenvalues for fit in fits], axis=0, weights=sizes)


def _mixture_is_real(result: Result, evidence: Evidence) -> bool | None:
    """Say whether the mixture finds real clusters in the rows where a hard criterion did not."""
    if result.settings.soft or "mixture" not in criteria_of(result.model):
        return None
    soft = result.settings.under("mixture")
    best = start_mixture(result.model, soft, result.study.variables, evidence.sample)
    return evidence.test(labels_of(best.mixture, evidence.sample.block)).real
