"""How many clusters? Sweep k, and m if asked, on a sample."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from operator import attrgetter
from typing import Any

from typoclass.core.moments import moments_of
from typoclass.core.settings import GIVEN
from typoclass.diagnostics.cycles import time_pattern
from typoclass.diagnostics.evidence import Evidence, GapTest, why_no_null
from typoclass.diagnostics.patterns import respondents
from typoclass.diagnostics.structure import MIN_ROWS, ROWS_PER_CLUSTER, graded_words
from typoclass.diagnostics.trials import Trial
from typoclass.engine.checks import check_count, check_rows, checked
from typoclass.engine.job import FitJob
from typoclass.engine.reducing import prepared, reduced, settled
from typoclass.engine.sample import draw_sample
from typoclass.engine.starts import inside, start_mixture
from typoclass.errors import InputError
from typoclass.execution.runner import Event
from typoclass.execution.threads import one_thread
from typoclass.results import store
from typoclass.results.labels import ScratchFolder

N_TABLES = 3
#: A stability under the first is worth a warning, and a gain in it of the second a mention.
UNSTABLE, NOTABLE_STABILITY_GAIN = 0.5, 0.1


@dataclass(frozen=True)
class Candidate:
    """One pair of k and m.

    Attributes
    ----------
    objective : the criterion's value on the sample. With several clusters a mixture's includes
        its prior's penalty, so it does not compare with that of one
    value : the gap to one population, as in the structure check; for categories alone, BIC
    margin : the gap that chance could give; None for BIC
    stability : the mean adjusted Rand index between this fit and fits of random halves of the
        sample; None for one cluster, or if half is too few rows
    on_floor : whether a cluster ended on the size floor
    bic, icl, aic, abic : those of the mixture that the clusters lead to; lower is better
    entropy : its relative entropy, from 0 to 1
    covariance_type : under the mixture, the one that was fitted
    """

    k: int
    m: int
    objective: float
    value: float
    margin: float | None
    stability: float | None
    on_floor: bool
    bic: float = 0.0
    icl: float = 0.0
    covariance_type: str | None = None
    aic: float | None = None
    abic: float | None = None
    entropy: float | None = None

    @property
    def real(self) -> bool:
        """Whether the structure check calls these clusters real."""
        return self.margin is not None and self.value > self.margin


@dataclass(frozen=True)
class Selection:
    """The outcome of a sweep.

    Attributes
    ----------
    best_k, best_m : the chosen numbers of clusters and of axes
    measure : "gap" or "bic", which is what each candidate's `value` holds
    n_rows : the number of rows sampled
    candidates : every pair tried, in order of m and then k
    has_axes : whether m means anything for the model
    criterion : that of the fits
    causes : a sentence for each of the chosen clusters that is an artefact
    withheld : if no k counts, why that may say little
    graded : if no k counts, what the structure check says of BIC's classes of items
    """

    best_k: int
    best_m: int
    measure: str
    n_rows: int
    candidates: tuple[Candidate, ...]
    has_axes: bool = True
    criterion: str = "diday"
    causes: tuple[str, ...] = ()
    withheld: str | None = None
    graded: str | None = None

    @property
    def best_k_by_bic(self) -> int:
        return min(self.candidates, key=lambda each: each.bic).k

    def __str__(self) -> str:
        return self.words()

    def words(self) -> str:
        """Give the choice, with any reason to doubt it."""
        k, m = self.best_k, self.best_m
        best = next(each for each in self.candidates if (each.k, each.m) == (k, m))
        clusters = "one cluster" if k == 1 else f"{k} clusters"
        axes = " with one axis" if m == 1 else f" with {m} axes"
        said = [f"Best: {clusters}{axes}." if self.has_axes else f"Best: {clusters}."]
        if best.covariance_type not in (None, "full"):
            said.append(f'That is with `covariance_type="{best.covariance_type}"`.')
        if self.withheld:
            said.append(f"More cannot be ruled out, since {self.withheld}.")
        elif k > 1 and best.margin is not None and not best.real:
            said.append("One population would give clusters as good, so consider one cluster.")
        elif k > 1 and k == max(each.k for each in self.candidates):
            said.append("That is the largest number tried, so try more.")
        if self.graded:
            said.append(
                f"BIC prefers {self.best_k_by_bic} classes, which {graded_words(self.graded)}"
            )
        elif self.best_k_by_bic > k:
            said.append(
                f"BIC prefers {self.best_k_by_bic}, but it also adds clusters to fit skew and "
                "rounding."
            )
        elif self.best_k_by_bic == k and len({each.k for each in self.candidates}) > 1:
            said.append("BIC agrees.")
        said += self.causes
        if best.on_floor:
            said.append("A cluster is as small as is allowed, and may be a few outlying rows.")
        if best.stability is not None and best.stability < UNSTABLE:
            remedy = '; try `criterion="mixture"`' if self.criterion == "diday" else ""
            said.append(
                "The clusters change much from one half of the rows to another, so a fit may well "
                f"find others{remedy}."
            )
        fewer = next((c for c in self.candidates if (c.k, c.m) == (k - 1, m)), best)
        if (fewer.stability or 0) > max((best.stability or 1) + NOTABLE_STABILITY_GAIN, UNSTABLE):
            said.append(f"With {fewer.k} the clusters are more stable, so look at those too.")
        return " ".join(said)

    def to_json(self) -> dict[str, Any]:
        candidates = [asdict(each) for each in self.candidates]
        return asdict(self) | {
            "candidates": candidates,
            "causes": list(self.causes),
            "best_k_by_bic": self.best_k_by_bic,
        }


def select(
    job: FitJob,
    ks: Iterable[int],
    ms: Iterable[int] | None = None,
    n_rows: int | None = None,
    stability: bool = True,
) -> Selection:
    """Fit a sample of the job's rows with each k and m, and choose. By default m is the job's."""
    if (job := settled(job)).reducing:
        one = replace(job.settings, n_clusters=1)
        scratch = ScratchFolder()  # the coordinates of lazy rows lie there as long as this lasts
        store.begin(scratch.path)
        job = reduced(prepared(replace(job, settings=one)), scratch.path).job
    settings = job.settings
    if settings.init in GIVEN:
        settings = replace(settings, init="auto")
    axes = [settings.n_components] if ms is None else list(ms)
    pairs = {(k, m) for k in ks for m in axes}
    if not pairs:
        raise InputError("Give at least one number of clusters, and of axes, to try.")
    jobs = [
        checked(replace(job, settings=replace(settings, n_clusters=k, n_components=m)))
        for k, m in pairs
    ]
    jobs.sort(key=lambda each: (each.settings.n_components, each.settings.n_clusters))
    largest, variables = jobs[-1], job.source.variables
    if (reason := why_no_null(job.model, settings, variables)) and settings.criterion == "diday":
        raise InputError(f"The number of clusters cannot be chosen here: {reason}.")

    each_needs = max(ROWS_PER_CLUSTER, 8 * job.model.min_rows(variables))
    size = n_rows or max(MIN_ROWS, largest.settings.n_clusters * each_needs)
    candidates, findings, partitions = [], [], []
    with one_thread():
        sample, _ = draw_sample(largest, size)
        if job.model.takes_items and settings.soft:
            sample = respondents(sample, size, settings)
        check_count(largest, len(sample.block))
        if not settings.soft:
            if settings.trims:  # one fence for all, so that every k is judged on the same rows
                fence = start_mixture(job.model, largest.settings, variables, sample).mixture
                sample = inside(fence, sample)
            check_rows(largest, moments_of(sample.block, variables.offsets), sample.fraction)
        evidence = Evidence.of(
            job.model, largest.settings, variables, sample, job.source.row_shape, N_TABLES
        )
        for done, each in enumerate(jobs):
            job.report(Event(f"Trying k = {each.settings.n_clusters}", done, len(jobs)))
            trial = Trial.of(each, sample)
            partitions.append(trial.labels(sample.block))
            findings.append(None if reason else evidence.test(partitions[-1]))
            candidates.append(_candidate(trial, evidence, findings[-1], stability))
    best = min(candidates, key=lambda each: each.value) if reason else _by_gap(candidates)
    if best.real and not (
        variables.numeric or job.model.regresses
    ):  # with no skew to fit, BIC counts the classes well
        best = min((each for each in candidates if each.real), key=attrgetter("bic"))
    by_bic = findings[candidates.index(min(candidates, key=attrgetter("bic")))]
    doubts = [each.withheld for each in findings if each and each.withheld and not best.real]
    doubts += [
        f"for {candidate.k} clusters {each.unclear}"
        for candidate, each in zip(candidates, findings, strict=True)
        if each and each.unclear and not best.real
    ]
    chosen = findings[candidates.index(best)]
    labels, weights = partitions[candidates.index(best)], sample.block.row_weights()
    causes = chosen.causes if chosen else ()
    if in_time := time_pattern(job.times, sample.positions, labels, weights):
        causes += (in_time.words(),)
    return Selection(
        best.k,
        best.m,
        "bic" if reason else "gap",
        len(sample.block),
        tuple(candidates),
        not (job.model.regresses or job.model.most_item_values),
        settings.criterion,
        causes,
        doubts[0] if doubts else None,
        by_bic.graded if by_bic and not best.real else None,
    )


def _candidate(
    trial: Trial, evidence: Evidence, gap_test: GapTest | None, stability: bool
) -> Candidate:
    k, m = trial.job.settings.n_clusters, trial.job.settings.n_components or 1
    bic, icl, *others = trial.information_criteria(evidence)
    value, margin = (gap_test.gap, gap_test.margin) if gap_test else (bic, None)
    steadiness = trial.stability() if stability else None
    chosen = trial.soft.mixture.components.choices().get("covariance_type") if trial.soft else None
    figures = trial.objective, value, margin, steadiness, trial.collapsed, bic, icl
    return Candidate(k, m, *figures, chosen, *others)


def _by_gap(candidates: Sequence[Candidate]) -> Candidate:
    """Return the surest candidate, or a simpler one that is as good by its gap and by BIC."""
    simplicity = attrgetter("k", "bic", "m")
    if not (real := [each for each in candidates if each.real]):
        return min(candidates, key=simplicity)
    surest = max(real, key=lambda each: each.value - (each.margin or 0.0))
    kept = [each for each in real if surest.value - each.value <= (each.margin or 0.0)]
    return min(min(kept, key=simplicity), surest, key=attrgetter("bic"))
