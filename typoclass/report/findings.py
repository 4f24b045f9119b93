"""A result in plain sentences. They are text: the templates escape them."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isnan

import numpy as np

from typoclass.core.block import Floats
from typoclass.models import LocalFit
from typoclass.models.cells import CellModel
from typoclass.models.lda import LDA
from typoclass.report import contrasts
from typoclass.report.text import accuracy, count, exclusions, figure, plain, size_of
from typoclass.results.result import Result

#: Past this many, the smaller clusters get a line in the overview and no more.
MOST_CLUSTERS = 20
LONGEST_NAME = 60
#: A mean is worth a mention from this many standard deviations away.
NOTABLE_SHIFT = 0.5
#: So is a correlation, from this far off in Fisher's z, if that is three standard errors too.
NOTABLE_Z = 0.1


@dataclass(frozen=True)
class Line:
    """A cluster in the overview or, with no number, all rows together."""

    cluster: int | None
    size: str
    share: float
    figures: str
    leading: str


def name(label: object) -> str:
    """Make a user's label visible and short; a long one keeps both its ends."""
    text, half = plain(label).plain, LONGEST_NAME // 2
    return text if len(text) <= LONGEST_NAME else f"{text[:half]}…{text[1 - half :]}"


def title(result: Result) -> str:
    k, total = len(result.fits), result.study.pooled.weight
    if isinstance(result.model, CellModel):
        return f"{count(k, 'cluster')} in a table of {size_of(total)} counts"
    return f"{count(k, 'cluster')} in {count(result.n_rows, 'row')}"


def subject(result: Result) -> str:
    sets = [
        ", ".join(name(variable.name) for variable in members[:4])
        + f" and {len(members) - 4:,} more" * (len(members) > 4)
        for members in result.study.variables.sets
    ]
    return " against ".join(sets)


def opening(result: Result) -> Iterator[str]:
    """Give the sizes, and the local figures against the global one."""
    kind, overall = result.global_fit.headline()
    kind, local = kind.removesuffix("s"), np.array([fit.headline()[1][0] for fit in result.fits])
    if len(local) == 1:
        yield f"One cluster is the classical analysis. Its first {kind} is {local[0]:.3f}."
    else:
        shares = result.cluster_sizes / result.study.pooled.weight
        rows = result.study.pooled.weight == result.n_rows
        yield f"The clusters hold {_span(shares, '.1%')} of the {'rows' if rows else 'weight'}."
        yield (
            f"Within them the first {kind} is {_span(local, '.3f')}, "
            f"against {overall[0]:.3f} for all rows together."
        )
    if sentence := accuracy(result):
        yield sentence
    if result.n_excluded and isinstance(result.model, CellModel):
        yield f"Rows or empty cells left out, and labelled −1: {result.n_excluded:,}."
    elif result.n_excluded:
        yield exclusions(result)


def lines(result: Result) -> Iterator[Line]:
    fits: list[tuple[int | None, LocalFit]] = list(enumerate(result.fits))
    for cluster, fit in [*fits, (None, result.global_fit)] if len(fits) > 1 else fits:
        weight, figures = fit.moments.weight, fit.headline()[1]
        yield Line(
            cluster,
            size_of(weight),
            weight / result.study.pooled.weight,
            "  ".join(f"{each:.3f}" for each in figures[:4]) + " …" * (len(figures) > 4),
            " ~ ".join(map(name, fit.leading_variables())),
        )


def method(result: Result) -> str:
    """Say how to read the sentences of `traits`."""
    alone = len(result.fits) == 1
    if result.wide:
        return "The variables that correlate most with the first axis."
    if isinstance(result.model, CellModel):
        return "The cells that add most to χ², as multiples of what independence would give."
    if isinstance(result.model, LDA):
        unit = "One class's mean less another's, in standard deviations (SD) of all rows"
        return unit + (
            ", where it is clearest."
            if alone
            else ", where it differs most clearly from that within the other clusters."
        )
    return (
        "The strongest correlations between the sets."
        if alone
        else "The correlations that differ most from those within the other clusters, pooled."
    )


def traits(result: Result, cluster: int) -> Iterator[str]:
    """Say what sets a cluster apart or, if it is the only one, what its relation rests on."""
    if result.wide:
        fit = result.fits[0]
        loadings = fit.loadings_of(0, fit.factors[0][:, :1])[:, 0]
        for j in np.argsort(-np.abs(loadings))[: contrasts.SHOWN]:
            yield f"{_quoted(result.wide[j].name)} correlates at {_signed(loadings[j])}."
    elif isinstance(result.model, CellModel):
        for row, column, here, whole in contrasts.cells(result, cluster):
            beside = "" if isnan(whole) else f", against {whole:.2f} in the whole table"
            cell = f"{_quoted(row)} with {_quoted(column)}"
            yield f"{cell}: {here:.2f} times the expected count{beside}."
    else:
        relation = _separations if isinstance(result.model, LDA) else _correlations
        yield from relation(result, cluster)
        if len(result.fits) > 1 and result.study.variables.numeric:
            yield _place(result, cluster)


def _correlations(result: Result, cluster: int) -> Iterator[str]:
    rows, found = result.moments[cluster].rows, contrasts.correlations(result, cluster)
    notable = [each for each in found if _differ(each, rows, result.n_rows - rows)]
    for x, y, here, elsewhere in notable:
        yield f"{_quoted(x)} and {_quoted(y)} correlate at {_signed(here)}{_against(elsewhere)}."
    if found and not notable:
        yield "Its correlations are much like those elsewhere."


def _differ(correlations: contrasts.Contrast, rows: int, other_rows: int) -> bool:
    """Whether Fisher's z of two correlations differs by enough to mention, or one stands alone."""
    if isnan(correlations.elsewhere):
        return True
    here, elsewhere = np.arctanh(np.clip(correlations[2:], -0.9999, 0.9999))
    return bool(abs(here - elsewhere) >= max(NOTABLE_Z, 3 * np.sqrt(1 / rows + 1 / other_rows)))


def _separations(result: Result, cluster: int) -> Iterator[str]:
    for x, (a, b), here, elsewhere in contrasts.separations(result, cluster):
        gap = f"{_signed(here)} SD{_against(elsewhere)}"
        yield f"On {_quoted(x)}, class {_quoted(a)} less class {_quoted(b)} is {gap}."
    moments, classes = result.moments[cluster], result.study.variables.sets[1][0].categories or ()
    order = np.argsort(-moments.counts, kind="stable")[: np.count_nonzero(moments.counts)]
    shown = [f"{_quoted(classes[j])} {moments.counts[j] / moments.weight:.0%}" for j in order[:4]]
    yield f"Classes: {', '.join(shown)}{f' and {len(order) - 4:,} more' * (len(order) > 4)}."


def _place(result: Result, cluster: int) -> str:
    notable = [
        f"{'high' if gap > 0 else 'low'} on {_quoted(x)} "
        f"(mean {figure(mean).replace('-', '−')}, {_signed(gap)} SD)"
        for x, mean, gap in contrasts.shifts(result, cluster)
        if abs(gap) >= NOTABLE_SHIFT
    ]
    if notable:
        return f"Compared with all rows, it is {', '.join(notable)}."
    return f"Its means are within {NOTABLE_SHIFT} standard deviations of those of all rows."


def _quoted(label: object) -> str:
    return f"“{name(label)}”"


def _signed(value: float) -> str:
    return f"{value:+z.2f}".replace("-", "−")


def _against(elsewhere: float) -> str:
    return "" if isnan(elsewhere) else f", against {_signed(elsewhere)} elsewhere"


def _span(figures: Floats, form: str) -> str:
    if len(figures) > 4:
        least, most = format(figures.min(), form), format(figures.max(), form)
        return f"{least} each" if least == most else f"from {least} to {most}"
    *first, last = (format(each, form) for each in figures)
    return f"{', '.join(first)} and {last}"
