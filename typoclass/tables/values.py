"""Cells as the numbers or the categories that a fit expects, each judged on its own."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.variables import Category
from typoclass.parsing.categories import TRUTHS, category
from typoclass.parsing.number_patterns import BARE, MISSING
from typoclass.parsing.numerals import cast_to_floats, strings
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.notation import Notation, is_gap

_is_number = re.compile(BARE).match


def as_floats(cells: Sequence[Any], options: ReadOptions) -> tuple[Floats, list[int]]:
    """Return the numbers, with NaN for what is missing, and the rows that hold something else."""
    notation, kinds = Notation.given(options), set(map(type, cells))
    numbers, misfits = None, []
    if kinds <= {float, int, bool, type(None)}:
        with suppress(OverflowError):
            numbers = np.array(cells, np.float64)
    elif kinds == {str} and notation.decimal != "," and not options.thousands:
        numbers = cast_to_floats(strings([cell or "nan" for cell in cells]))
    if numbers is None:
        read = [_number(cell, options, notation.decimal or ".") for cell in cells]
        numbers = np.array(read, np.float64)
        misfits = [i for i, number in enumerate(read) if number is None]
    return np.array(notation.blanked(numbers)), misfits


def _number(cell: Any, options: ReadOptions, mark: str) -> float | None:
    if isinstance(cell, bool | np.bool_):
        return float(cell)
    if is_gap(text := str(cell).strip()) or text in options.missing:
        return np.nan
    if text.lower() in TRUTHS:
        return float(TRUTHS[text.lower()])
    if isinstance(cell, str):
        text = text.replace(options.thousands, "") if options.thousands else text
        if mark == "," and "." in text:
            return None
        text = text.replace(mark, ".")
    return float(text) if _is_number(text) else None


def as_codes(
    cells: Sequence[Any], known: Collection[Category], options: ReadOptions
) -> tuple[Array, tuple[Category, ...]]:
    """Return each cell's place among the distinct ones, or −1 if it is missing, and those."""
    labels: dict[Category, int] = {}
    missing = {*options.missing, *(word for word in MISSING if word not in known)}

    def code(cell: Any) -> int:
        if isinstance(label := category(cell), str):
            label = unicodedata.normalize("NFC", label.strip())
        if label is None or str(label) in missing:
            return -1
        return labels.setdefault(label, len(labels))

    codes = {cell: code(cell) for cell in dict.fromkeys(cells)}
    return np.array([codes[cell] for cell in cells], np.int32), tuple(labels)
