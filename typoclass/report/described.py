"""The clusters by columns that need not have been fitted, as a paper's first table has them."""

from math import isnan

import numpy as np

from typoclass.models import words
from typoclass.models.columns import Numbers, Shares, Summary
from typoclass.models.words import MOST_ABREAST, name
from typoclass.report.estimates import Table
from typoclass.results import described
from typoclass.results.result import Result

MOST_COLUMNS, MOST_CATEGORIES = 30, 8


def summaries_of(result: Result) -> list[Summary]:
    """Give the described columns, if any, in the form that words and plots take."""
    return [_summary(each) for each in result.described.columns] if result.described else []


def _summary(column: described.Numbers | described.Categories) -> Summary:
    weights = column.weight[:-1]
    if isinstance(column, described.Numbers):
        return Numbers(column.name, weights, *np.nan_to_num([column.mean[:-1], column.std[:-1]]))
    return Shares(column.name, column.categories, np.nan_to_num(column.shares[:-1].T * weights).T)


def by_cluster(result: Result) -> Table:
    """Give each cluster's means and deviations, and its shares of the commonest categories."""
    assert result.described is not None
    columns, k = result.described.columns, len(result.moments)
    shown = [*range(min(k, MOST_ABREAST) if k > 1 else 0), k]
    rows: list[tuple[str, list[str]]] = []
    for column in columns[:MOST_COLUMNS]:
        label, gaps = name(column.name), int(column.missing[-1])
        label += f" ({gaps:,} missing)" * bool(gaps)
        if isinstance(column, described.Numbers):
            unit = np.nan_to_num(column.std[-1]) or abs(np.nan_to_num(column.mean[-1])) / 100 or 1
            cells = [_mean(column.mean[i], column.std[i], unit) for i in shown]
            rows.append(
                (label, cells + [_link("η²", column.explained, column.by_chance)] * (k > 1))
            )
            continue
        link = [_link("V", column.association, column.by_chance)] * (k > 1)
        rows.append((label, [""] * len(shown) + link))
        order = np.argsort(-column.shares[-1], kind="stable")
        common, rare = np.sort(order[:MOST_CATEGORIES]), order[MOST_CATEGORIES:]
        shares = [(name(column.categories[j]), column.shares[:, j]) for j in common]
        shares += [(f"{len(rare):,} more", column.shares[:, rare].sum(axis=1))] * bool(rare.size)
        for category, own in shares:
            cells = ["" if isnan(own[i]) else f"{own[i]:.1%}" for i in shown]
            rows.append((f"\N{EN SPACE}\N{EN SPACE}{category}", cells + [""] * len(link)))

    remarks = [
        f"{'Weighted means' if result.described.weighted else 'Means'} with standard deviations "
        "in brackets, and shares, among the rows that have a value."
    ]
    if k > 1:
        remarks.append(
            "The association with the clusters runs from 0 to 1: η² for numbers, and Cramér's V "
            "for categories. In brackets is what an unrelated column would give."
        )
    if len(columns) > MOST_COLUMNS or k > MOST_ABREAST:
        remarks.append(
            f"Shown: {min(len(columns), MOST_COLUMNS)} of {len(columns):,} columns, in "
            f"{min(k, MOST_ABREAST)} of {k:,} clusters; the result holds them all."
        )
    headings = [*(f"cluster {i}" for i in shown[:-1]), "all rows", *["association"] * (k > 1)]
    return Table("column", headings, rows, remarks)


def _mean(mean: float, deviation: float, unit: float) -> str:
    if isnan(mean):
        return ""
    spread = "" if isnan(deviation) else f" ({words.rounded(deviation, unit)})"
    return words.rounded(mean, unit) + spread


def _link(symbol: str, value: float, by_chance: float) -> str:
    return "" if isnan(value) else f"{symbol} {value:.2f} ({by_chance:.2f})"
