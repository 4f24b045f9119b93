"""Find a result's columns in a table."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from typoclass.core.variables import Variable, Variables
from typoclass.data import Column, Table
from typoclass.errors import InputError, suggestion


def fitted_sets(
    table: Table, fitted: Variables, specs: Sequence[str | None] = ()
) -> tuple[list[list[Column]], str | None]:
    """Return all the sets, or the first alone together with the reason.

    `specs` gives the columns of the first set or of each, as COLS. A set whose entry is None is
    found by its fitted names, as all are by default; case and surrounding spaces may differ.
    """
    n_sets = len(fitted.sets)
    if len(specs) not in (0, 1, n_sets):
        raise InputError(
            f"The fit has {n_sets} sets of columns, not {len(specs)}; give them all, or the first."
        )
    by_name, by_folded = defaultdict(list), defaultdict(list)
    for column in table.columns:
        by_name[column.name].append(column)
        by_folded[_folded(column.name)].append(column)
    # Where the fit has both "T" and "t", neither may stand in for the other.
    names = {variable.name for members in fitted.sets for variable in members}
    spellings = Counter(map(_folded, names))
    for name in names - by_name.keys():
        if spellings[_folded(name)] == 1 and _folded(name) in by_folded:
            by_name[name] = by_folded[_folded(name)]

    sets: list[list[Column]] = []
    for members, spec in zip(fitted.sets, specs or [None] * n_sets, strict=False):
        if spec is not None:
            sets.append(table.select(spec))
            continue
        lacking = next((v.name for v in members if v.name not in by_name), None)
        if lacking is None:
            sets.append([_only(by_name[v.name], v) for v in members])
        elif sets:
            return sets[:1], f"the data has no column {lacking!r}"
        else:
            raise InputError(
                f"The data lacks the fitted column {lacking!r}, so name the columns with -x and "
                f"-y, or --set{suggestion(lacking, by_name)}"
            )
    return sets, None if len(sets) == n_sets else "only that set was named"


def notes_on_order(sets: Sequence[Sequence[Column]], fitted: Variables) -> list[str]:
    """Columns are paired by position, so tell if those with fitted names are in another order."""
    given = {_folded(c.name): c.name for members in sets for c in members}
    wanted = {_folded(v.name): v.name for members in fitted.sets[: len(sets)] for v in members}
    shared = [name for name in given if name in wanted], [name for name in wanted if name in given]
    for early, late in zip(*shared, strict=True):
        if early != late:
            return [
                f"Column {given[early]!r} is given before {given[late]!r}, but came after it in "
                "the fit. Columns are paired by position, so the answers are likely wrong; give "
                "them in the fit's order."
            ]
    return []


def _folded(name: str) -> str:
    return name.strip().casefold()


def _only(columns: list[Column], variable: Variable) -> Column:
    if len(columns) > 1:
        raise InputError(
            f"The data has {len(columns)} columns named {variable.name!r}; give indices with "
            "-x and -y, or --set."
        )
    return columns[0]
