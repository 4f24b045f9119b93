"""A result's items one by one, as words and plots show them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.variables import Category
from typoclass.models.column_summaries import CategoricalSummary, affirmative
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult


class Item(NamedTuple):
    """The answers that some row gave; of two, just one. Each array is (answers, clusters).

    Attributes
    ----------
    separation : the most of an answer's variance that lies between the clusters
    """

    name: str
    answers: list[Category]
    separation: float
    probability: Floats
    std_error: Floats
    lower: Floats
    upper: Floats


def has_items(result: Result) -> bool:
    return isinstance(result, SoftResult) and len(result.mixture.components.item_columns) > 0


def items_of(result: Result, most: int | None = None) -> list[Item]:
    """Return the items in their order; if more than `most`, those that tell the clusters apart."""
    items, k = [], len(result.moments)
    for name, table in result.tables()["items"].groupby("item", sort=False):
        shown = shown_answers(table)
        answers, figures = shown.index.get_level_values("answer")[::k].tolist(), shown.to_numpy()
        weights = table["probability"].to_numpy().reshape(-1, k).T * result.shares[:, None]
        separation = CategoricalSummary(str(name), (), weights).separation
        items.append(Item(str(name), answers, separation, *figures.T.reshape(4, -1, k)))
    return most_separating(items, most)


def most_separating(items: Sequence[Item], most: int | None) -> list[Item]:
    order = np.argsort([-each.separation for each in items], kind="stable")
    return [items[j] for j in np.sort(order[:most])]


def shown_answers(table: Any) -> Any:
    """Cut one item's rows of the table `items` to the answers worth showing."""
    table = table[table["probability"] > 0]
    labels = table.index.get_level_values("answer")
    if len(answers := labels.unique()) != 2:
        return table
    return table[labels == affirmative(answers)]
