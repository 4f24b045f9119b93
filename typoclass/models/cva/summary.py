"""Moments from published group means, sizes and W."""

from typing import Any

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.moments import ROUNDING, Moments
from typoclass.core.variables import Variable, Variables
from typoclass.errors import InputError


def summarised(means: Any, sizes: Any, within: Any) -> tuple[Variables, Moments]:
    """Return the variables and moments of any rows that have this summary.

    If `means` is a DataFrame it names the groups and variables, and other pandas objects are
    matched to it by label. The groups come out sorted, as they do from rows.
    """
    import pandas as pd

    centres = _numbers(means, "means")
    if centres.ndim != 2:
        raise InputError("means must be a table with a row a group and a column a variable.")
    table = pd.DataFrame(means)
    if table.index.has_duplicates or table.columns.has_duplicates:
        raise InputError("means repeats a group or a variable; give each its own name.")
    if isinstance(means, pd.DataFrame):
        if isinstance(sizes, pd.Series):
            sizes = _aligned(sizes, "sizes", index=table.index)
        if isinstance(within, pd.DataFrame):
            within = _aligned(within, "within", index=table.columns, columns=table.columns)
    counts, w = _numbers(sizes, "sizes"), _numbers(within, "within")
    _check(centres, counts, w)

    groups = [g if isinstance(g, str | int | float) else str(g) for g in table.index.tolist()]
    order = sorted(range(len(groups)), key=lambda i: (isinstance(groups[i], str), groups[i]))
    unnamed = isinstance(table.columns, pd.RangeIndex)
    x = tuple(Variable(f"x{name}" if unnamed else str(name)) for name in table.columns)
    y = Variable(str(table.index.name or "y"), tuple(groups[i] for i in order))
    return Variables((x, (y,))), _moments(centres[order], counts[order], (w + w.T) / 2)


def _moments(centres: Floats, counts: Floats, within: Floats) -> Moments:
    weight = float(counts.sum())
    mean = centres[0] + counts @ (centres - centres[0]) / weight
    sums = counts[:, None] * (centres - mean)
    scatter = within + sums.T @ (centres - mean)
    peak = np.concatenate([scatter.diagonal(), counts])
    scatter = (scatter + scatter.T) / 2
    return Moments(int(weight), weight, mean, scatter, counts, sums, np.zeros((0, 0)), peak)


def _numbers(values: Any, name: str) -> Floats:
    try:
        numbers = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only, in rows of one length.") from error
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} has a missing or infinite value; give every entry.")
    return numbers


def _aligned(table: Any, name: str, **labels: Any) -> Any:
    for axis, wanted in zip(table.axes, labels.values(), strict=True):
        if len(axis) != len(wanted) or set(axis) != set(wanted):
            raise InputError(
                f"The labels of {name} are not those of means; rename them, or pass an array."
            )
    return table.reindex(**labels)


def _check(centres: Floats, counts: Floats, within: Floats) -> None:
    g, p = centres.shape
    if g < 2 or p < 1:
        raise InputError(f"means is {g} × {p}; give at least two groups and one variable.")
    if counts.shape != (g,) or (counts < 1).any() or (counts % 1).any():
        raise InputError(f"sizes must be {g} whole numbers from 1 up, one for each row of means.")
    if within.shape != (p, p):
        raise InputError(f"within has shape {within.shape}; for {p} variables give {p} × {p}.")
    squares = np.abs(within.diagonal())
    scale = np.sqrt(np.where(squares > 0, squares, 1.0))
    scaled = within / np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > 1e-9:
        raise InputError("within is not symmetric; give both triangles, and check for a misprint.")
    if np.linalg.eigvalsh(scaled)[0] < -ROUNDING * p:
        raise InputError(
            "within has a negative eigenvalue, so it is not a matrix of sums of squares; "
            "check for a misprint, or give more digits."
        )
