"""A regression's terms: X's numbers, and each category against its column's reference."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array
from typoclass.core.moments import Moments
from typoclass.core.variables import Category, Variables
from typoclass.errors import InputError, suggestion


class Design(NamedTuple):
    """Each array has an entry for each term.

    Attributes
    ----------
    places : among X's features
    columns : the name of its variable
    references : the place of its reference category; −1 for a number
    notes : on references that were replaced
    """

    places: Array
    names: list[str]
    columns: list[str]
    references: Array
    notes: tuple[str, ...]


def has_rows(moments: Moments) -> Array:
    """Mark the features that are numbers, or categories with more than a trace of weight."""
    return np.append(np.ones(len(moments.mean), bool), moments.counts > 1e-9 * moments.weight)


def design(
    variables: Variables, reference: Mapping[str, Category] | None, pooled: Moments | None = None
) -> Design:
    """A reference that has no rows in `pooled` gives way to the first category that has some."""
    x, wanted, first = variables.sets[0], dict(reference or {}), 0
    present = has_rows(pooled)[variables.features[0]] if pooled else None
    terms, notes = list[tuple[int, str, str, int]](), []
    for variable in x:
        name, levels = variable.name, list(map(str, variable.categories or ()))
        if not levels:
            terms.append((first, name, name, -1))
        elif (level := str(wanted.pop(name, levels[0]))) not in levels:
            raise InputError(
                f"Column {name!r} has no category {level!r}{suggestion(level, levels)}"
            )
        else:
            if present is not None and not present[first + levels.index(level)]:
                empty, level = level, levels[present[first : first + len(levels)].argmax()]
                notes.append(
                    f"The reference category {empty!r} of column {name!r} has no rows, so the "
                    f"others are compared with {level!r}."
                )
            terms += [
                (first + j, f"{name}={each} (vs {level})", name, first + levels.index(level))
                for j, each in enumerate(levels)
                if each != level
            ]
        first += len(levels) or 1
    for name in wanted:
        hint = suggestion(str(name), [each.name for each in x if each.categories])
        raise InputError(
            f"`reference` names {name!r}, which is not a categorical column of X{hint}"
        )
    places, names, columns, references = zip(*terms, strict=True)
    return Design(np.array(places), [*names], [*columns], np.array(references), tuple(notes))
