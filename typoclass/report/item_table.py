"""The clusters' answers side by side, as a paper on latent classes prints them."""

from collections.abc import Iterator

import numpy as np

from typoclass.models import words
from typoclass.models.column_summaries import NumericSummary
from typoclass.models.words import MAX_CLUSTERS_SHOWN, name, quoted
from typoclass.report.description_table import INDENT, with_deviation, with_error
from typoclass.report.estimates import MIXING_SHARE
from typoclass.report.text_table import TextTable
from typoclass.results.item_probabilities import Item, has_items, items_of, most_separating
from typoclass.results.notes import dependent_pairs
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult

#: The most lines that the items take; the most answers of one, and the most numeric columns.
MAX_LINES, MAX_ANSWERS, MAX_NUMBERS = 60, 11, 30


def profiles(result: Result) -> TextTable:
    """Give each cluster's share, its answers' probabilities and, without axes, its means."""
    k, tables = len(result.moments), result.tables()
    items = items_of(result) if has_items(result) else []
    numbers = [each for each in result.column_summaries() if isinstance(each, NumericSummary)]
    numbers = [] if result.model.shows_axes else numbers
    errors = tables["shares"]["std_error"] if "shares" in tables else np.full(k, np.nan)
    rows = [("mixing share", list(map(with_error, result.shares, errors)))] if k > 1 else []
    shown = most_separating(items, MAX_LINES)
    while sum(len(list(_rows(each))) for each in shown) > MAX_LINES:
        shown = most_separating(shown, len(shown) - 1)
    rows += [row for item in shown for row in _rows(item)]
    for each in numbers[:MAX_NUMBERS]:
        pairs = zip(each.means, each.deviations, strict=True)
        rows.append((name(each.name), [with_deviation(*p, each.deviation or 1) for p in pairs]))

    remarks = []
    if items:
        known = ", with its standard error" if np.isfinite(items[0].std_error).any() else ""
        remarks.append(f"Each answer has its probability{known}.")
    if numbers:
        remarks.append("Each number has its mean, with its standard deviation.")
    if k > 1:
        remarks.append(MIXING_SHARE)
    n_shown, n_columns = len(shown) + len(numbers[:MAX_NUMBERS]), len(items) + len(numbers)
    if n_shown < n_columns:
        which = ", with the items that differ most" if len(shown) < len(items) else ""
        remarks.append(f"Shown: {n_shown} of {n_columns:,} columns{which}; the result holds all.")
    if k > MAX_CLUSTERS_SHOWN:
        remarks.append(f"These are the {MAX_CLUSTERS_SHOWN} largest clusters.")
    if k > 1 and "dependence" in tables:
        remarks.append(_dependence(result))
    if isinstance(result, SoftResult):
        remarks.append(_criteria(result))
    headings = (
        [f"cluster {i}" for i in range(min(k, MAX_CLUSTERS_SHOWN))] if k > 1 else ["all rows"]
    )
    rows = [(label, cells[:MAX_CLUSTERS_SHOWN]) for label, cells in rows]
    return TextTable("item" if items else "column", headings, rows, remarks)


def _rows(item: Item) -> Iterator[tuple[str, list[str]]]:
    cells = [list(map(with_error, *p)) for p in zip(item.probability, item.std_error, strict=True)]
    if len(cells) == 1:
        yield f"{name(item.name)}: {name(item.answers[0])}", cells[0]
        return
    yield name(item.name), [""] * item.probability.shape[1]
    order = np.argsort(-item.probability.max(axis=1), kind="stable")
    common, rare = order[:MAX_ANSWERS], order[MAX_ANSWERS:]
    yield from ((INDENT + name(item.answers[j]), cells[j]) for j in np.sort(common))
    if rare.size:
        yield (
            f"{INDENT}{len(rare):,} more",
            list(map(with_error, item.probability[rare].sum(axis=0))),
        )


def _dependence(result: Result) -> str:
    strengths = dependent_pairs(result).sort_values(ascending=False, kind="stable")
    if strengths.empty:
        return "Within the clusters, no two items are clearly dependent."
    pairs = [f"{quoted(a)} with {quoted(b)} ({v:.2f})" for (a, b), v in strengths.items()]
    return (
        "Still dependent within the clusters, by Cramér's V from 0 to 1: "
        f"{words.listed(pairs, words.SHOWN)}."
    )


def _criteria(result: SoftResult) -> str:
    scaled = result.log_likelihood / result.weight_unit  # as the criteria have it
    said = (
        f"Log-likelihood {scaled:,.2f}, with {result.density.n_parameters:,} "
        f"parameters; AIC {result.aic:,.2f}, BIC {result.bic:,.2f} and aBIC {result.abic:,.2f} "
        "(lower is better)."
    )
    if result.entropy is None:
        return said
    return f"{said} Entropy {result.entropy:.2f} (1 if every row's cluster is certain)."
