"""What a reader should know of a reduced set."""

import numpy as np

from typoclass.data.reduced import ReducedSet
from typoclass.models import words
from typoclass.reduction.request import Size

#: The share of the cells that is worth a word, if they are missing.
MANY_GAPS = 0.01


def notes_on_reduced(variables: ReducedSet, size: Size, gaps: float) -> list[str]:
    """Say where a set did not get the `size` that was asked for, and what became of its gaps."""
    shares, notes = variables.reduction.shares, []
    whose = f"the set of {variables[0].name!r}"
    if isinstance(size, float) and shares.sum() < size - 1e-9:
        notes.append(
            f"Given a share of the variance, `reduce` keeps {len(shares)} components at most, and "
            f"in {whose} those hold {shares.sum():.1%}; for more, give it a number of components."
        )
    elif len(shares) < size:
        notes.append(
            f"The rows span {len(shares):,} dimensions in {whose}, so it has that many components "
            f"and not {size:,}."
        )
    if gaps >= MANY_GAPS:
        notes.append(
            f"About {gaps:.0%} of the values are missing in {whose}. A row's coordinates come from "
            "the values that it has, so those of a row with many gaps are noisy."
        )
    return notes


def notes_on_wide(variables: ReducedSet, n_rows: int) -> list[str]:
    """Give the notes that a fit on principal coordinates cannot."""
    spread = variables.reduction.deviation / variables.reduction.scale
    notes = words.constant_columns([variables[j].name for j in np.flatnonzero(spread == 0)])
    # The rounding error of XX′, against what the typical columns add to each of its eigenvalues.
    squares = spread[spread > 0] ** 2
    if np.finfo(float).eps * squares.sum() > 1e-7 * np.median(squares) * len(squares) / n_rows:
        notes.append(
            f"Column {variables[spread.argmax()].name!r} varies so much more than most that the "
            "others are lost in rounding error; rescale it, or use `standardize=True`."
        )
    return notes
