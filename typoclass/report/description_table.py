"""The clusters by columns that need not have been fitted, as a paper's first table has them."""

from math import isnan

import numpy as np

from typoclass.models import words
from typoclass.models.column_summaries import CategoricalSummary, ColumnSummary, NumericSummary
from typoclass.models.words import MAX_CLUSTERS_SHOWN, name
from typoclass.report.estimates import p_value
from typoclass.report.text_table import TextTable
from typoclass.results.description import CategoricalDescription, Description, NumericDescription
from typoclass.results.result import Result

MAX_COLUMNS, MAX_CATEGORIES = 30, 8
INDENT = "\N{EN SPACE}\N{EN SPACE}"


def summaries_of(result: Result) -> list[ColumnSummary]:
    """Give the described columns, if any, in the form that words and plots take."""
    return [_summary(each) for each in result.described.columns] if result.described else []


def _summary(
    column: NumericDescription | CategoricalDescription,
) -> ColumnSummary:
    weights = column.weight[:-1].clip(0)  # a corrected one may be negative
    if isinstance(column, NumericDescription):
        return NumericSummary(
            column.name, weights, *np.nan_to_num([column.mean[:-1], column.std[:-1]])
        )
    return CategoricalSummary(
        column.name, column.categories, np.nan_to_num(column.shares[:-1].T * weights).T.clip(0)
    )


def by_cluster(result: Result) -> TextTable:
    """Give each cluster's means and deviations, and its shares of the commonest categories."""
    assert result.described is not None
    columns, k = result.described.columns, len(result.moments)
    shown = [*range(min(k, MAX_CLUSTERS_SHOWN) if k > 1 else 0), k]
    rows: list[tuple[str, list[str]]] = []
    for column in columns[:MAX_COLUMNS]:
        label, gaps = name(column.name), int(column.missing[-1])
        if gaps:
            label += f" ({gaps:,} missing)"
        known, link = column.inference, [_link(column)] if k > 1 else []
        if isinstance(column, NumericDescription):
            unit = np.nan_to_num(column.std[-1]) or abs(np.nan_to_num(column.mean[-1])) / 100 or 1
            spread = column.std
            if known:
                spread = known.std_error
                unit = min(unit, 10 * np.nan_to_num(spread[-1])) or unit
            cells = [with_deviation(column.mean[i], spread[i], unit) for i in shown]
            rows.append((label, cells + link))
            continue
        rows.append((label, [""] * len(shown) + link))
        order = np.argsort(-column.shares[-1], kind="stable")
        common, rare = np.sort(order[:MAX_CATEGORIES]), order[MAX_CATEGORIES:]
        errors = known.std_error if known else column.shares * np.nan
        for j in common:
            cells = [with_error(column.shares[i, j], errors[i, j]) for i in shown]
            rows.append((INDENT + name(column.categories[j]), cells + [""] * len(link)))
        if rare.size:
            cells = [with_error(column.shares[i, rare].sum()) for i in shown]
            rows.append((f"{INDENT}{len(rare):,} more", cells + [""] * len(link)))

    remarks = [
        f"{'Weighted means' if result.described.weighted else 'Means'} with standard deviations "
        "in brackets, and shares, among the rows that have a value."
    ]
    if corrected := result.described.method == "bch":
        remarks = _corrected(result.described, k)
    elif k > 1:
        remarks.append(
            "The association with the clusters runs from 0 to 1: η² for numbers, and Cramér's V "
            "for categories. In brackets is what an unrelated column would give."
        )
    if len(columns) > MAX_COLUMNS or k > MAX_CLUSTERS_SHOWN:
        remarks.append(
            f"Shown: {min(len(columns), MAX_COLUMNS)} of {len(columns):,} columns, in "
            f"{min(k, MAX_CLUSTERS_SHOWN)} of {k:,} clusters; the result holds them all."
        )
    headings = [*(f"cluster {i}" for i in shown[:-1]), "all rows"]
    if k > 1:
        headings.append("p, all equal" if corrected else "association")
    return TextTable("column", headings, rows, remarks)


def _corrected(description: Description, k: int) -> list[str]:
    remarks = [
        f"{'Weighted means' if description.weighted else 'Means'} and shares, corrected for wrong "
        "labels by the BCH method, with robust standard errors in brackets."
    ]
    if k > 1:
        remarks.append("The p-value is Wald's, for the same figures in every cluster.")
    categorical = (each for each in description.columns if isinstance(each, CategoricalDescription))
    if any((each.shares < 0).any() for each in categorical):
        remarks.append("The correction can take a share that is near 0 below it.")
    return remarks


def with_error(share: float, error: float = np.nan) -> str:
    if isnan(share):
        return ""
    return f"{share:z.1%}" + ("" if isnan(error) else f" ({100 * error:.1f})")


def with_deviation(mean: float, deviation: float, unit: float) -> str:
    if isnan(mean):
        return ""
    spread = "" if isnan(deviation) else f" ({words.rounded(deviation, unit)})"
    return words.rounded(mean, unit) + spread


def _link(column: NumericDescription | CategoricalDescription) -> str:
    if column.inference:
        return p_value(column.inference.p_value)
    symbol, value = (
        ("η²", column.explained)
        if isinstance(column, NumericDescription)
        else ("V", column.association)
    )
    return "" if isnan(value) else f"{symbol} {value:.2f} ({column.by_chance:.2f})"
