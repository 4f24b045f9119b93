"""From chosen columns to a `Source`, alike for the estimators, the command line and `predict`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from typoclass.core.variables import Variables
from typoclass.data import Column, Source
from typoclass.data.table import quoted
from typoclass.models import Model


def rows_to_fit(
    model: Model, sets: Sequence[Sequence[Column]], categorical: Iterable[str], **others: Any
) -> Source:
    """Read the columns as the model needs them. The `others` go to `Source`, and may overrule."""
    by_model: dict[str, Any] = {
        "categorical": [*(s for s in model.categorical_sets if s < len(sets)), *categorical],
        "items": model.item_rule,
        "subtracts_offset": model.form.family == "gaussian",
    }
    return Source(sets, **by_model | others)


def rows_to_score(fitted: Variables, sets: Sequence[Sequence[Column]], **others: Any) -> Source:
    """Read the columns as a fit read its own. They may be only the first of its sets."""
    return Source(sets, like=replace(fitted, sets=fitted.sets[: len(sets)]), **others)


def notes_on_unseen(source: Source) -> dict[str, str]:
    """By column, say which categories of new rows the fit did not see."""
    return {
        name: f"Column {name!r} has categories that the fit did not see "
        f"({quoted(categories, 6)}); they count as missing."
        for name, categories in source.unseen.items()
    }
