"""What every summary opens with: whether there are groups, how large, and how they differ."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.diagnostics.structure import Structure, check_structure, why_not
from typoclass.errors import InputError
from typoclass.models import words
from typoclass.models.column_summaries import ColumnSummary, distinguishing_traits
from typoclass.models.words import quoted
from typoclass.plots.style import singular
from typoclass.report.description_table import summaries_of
from typoclass.report.facts import accuracy, count, shows_axes, size_of, unit_of
from typoclass.results.result import Result

CAUTION = "A fit finds clusters even in pure noise, so the differences are no proof of groups."
#: Of a reduced set, the columns that are looked at for each cluster.
MAX_REDUCED_COLUMNS = 10


class Conclusions(NamedTuple):
    """Sentences for a paper's results. `verdict` and `evidence` may name settings in backticks.

    Attributes
    ----------
    clusters : one for each cluster, unless all are alike
    remarks : what holds for all of those
    evidence : the figures behind the verdict, which come later
    """

    verdict: str
    sizes: str
    clusters: list[str]
    remarks: str
    relations: str
    evidence: str


def conclusions(result: Result, check: bool = False) -> Conclusions:
    """With `check`, run the structure check if the result holds none."""
    k = len(result.fits)
    if k == 1:
        verdict = "With one cluster no groups are sought: this is the classical analysis."
        return Conclusions(verdict, "", [], "", " ".join(_relations(result, True)), "")
    structure, evidence, differ = _structure(result, check), "", True
    if isinstance(structure, Structure):
        parts = structure.verdict(), structure.relations(), *structure.causes
        verdict, evidence = " ".join(filter(None, parts)), structure.evidence()
        differ = structure.relations_differ is not False
    else:
        verdict = f"{structure} {CAUTION}"
    clusters, remarks = _portraits(result)
    relations = " ".join(_relations(result, differ)) if shows_axes(result) else ""
    return Conclusions(
        words.visible(verdict), _sizes(result), clusters, remarks, relations, evidence
    )


def _structure(result: Result, check: bool) -> Structure | str:
    """Return the outcome of the check, or the sentence that says why there is none."""
    untested = "Whether these clusters are real groups was not tested"
    if result.structure is not None:
        return Structure.from_json(result.structure)
    if reason := why_not(result):
        return f"{untested}: {reason}."
    if not check:
        return f"{untested}: the structure check was not run."
    try:
        return check_structure(result)
    except InputError as refusal:
        return f"{untested}, because the structure check failed. {refusal}"


def _sizes(result: Result) -> str:
    unit, k, sizes = unit_of(result), len(result.fits), result.cluster_sizes
    start = f"The fit divides the {count(result.n_rows, unit)} into {k:,} clusters"
    shares = _span(sizes / sizes.sum(), ".1%")
    if not result.weighted:
        return f"{start}, which hold {shares} of them."
    total = f"{'weight' if result.cell_counts is None else 'count'} of {size_of(sizes.sum())}"
    return f"{start}, which hold {shares} of the total {total}."


def _portraits(result: Result) -> tuple[list[str], str]:
    k = len(result.fits)
    clauses = _clauses(result, range(k))
    fitted, others = (any(each) for each in zip(*clauses.values(), strict=True))
    remarks = []
    if not fitted:
        remarks.append("One column at a time, the clusters look much alike.")
    if _unfitted(result) and not others:
        remarks.append("They differ little in the columns that were described but not fitted.")
    if not (fitted or others):
        return [], " ".join(remarks)
    if result.weighted and result.cell_counts is None:
        remarks.append("Means and shares are weighted.")
    sentences = [_sentences(result, i, *clauses[i]) for i in range(k)]
    return sentences, " ".join(remarks)


def _unfitted(result: Result) -> list[ColumnSummary]:
    names = {each.name for members in result.variables.sets for each in members}
    return [each for each in summaries_of(result) if each.name not in names]


def _clauses(result: Result, clusters: Sequence[int]) -> dict[int, tuple[str, str]]:
    fitted, others = result.column_summaries(MAX_REDUCED_COLUMNS), _unfitted(result)
    return {
        i: (distinguishing_traits(fitted, i), distinguishing_traits(others, i)) for i in clusters
    }


def _sentences(result: Result, i: int, fitted: str, others: str) -> str:
    start, summarised = (
        f"Cluster {i} ({count(result.cluster_rows[i], unit_of(result))})",
        result.summarised_rows,
    )
    has = f"{start} has" if summarised else f"By the model, cluster {i} has"
    if summarised and (n_outliers := result.cluster_rows[i] - summarised[i]):
        has = f"{has}, apart from {count(n_outliers, 'outlier')},"
    said = f"{has} {fitted}." if fitted else f"{start} stands out in no single fitted column."
    return f"{said} In the columns that were not fitted, it has {others}." if others else said


def _relations(result: Result, differ: bool) -> Iterator[str]:
    """Name the relation that differs most, unless the check found none; then give the strength."""
    if differ and not result.reduced:
        yield from result.model.relation_in_words(result.fits)
    kind, overall = result.global_fit.headline()
    kind, local = words.visible(singular(kind)), np.array([f.headline()[1][0] for f in result.fits])
    if result.model.regresses:
        kind += f" of {quoted(result.responses[0])}"
    else:
        kind = f"{kind} on the first axis" if " of " in kind else f"first {kind}"
    if len(local) == 1:
        yield f"The {kind} is {local[0]:.3f}."
    else:
        yield (
            f"Within the clusters the {kind} is {_span(local, '.3f')}, "
            f"against {overall[0]:.3f} for all {unit_of(result)}s together."
        )
    if sentence := accuracy(result):
        yield sentence


def _span(figures: Floats, form: str) -> str:
    if len(figures) <= 5:
        return words.joined([format(each, form) for each in figures])
    least, most = format(figures.min(), form), format(figures.max(), form)
    return f"{least} each" if least == most else f"from {least} to {most}"
