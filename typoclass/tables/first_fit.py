"""Propose a first fit that suits the columns of a table."""

import math
from collections import defaultdict
from collections.abc import Sequence

from typoclass.data.column import Column
from typoclass.data.dimensions import CubeColumn
from typoclass.data.item_detection import NAMES_ROWS
from typoclass.data.table import Table
from typoclass.tables.profile import MOST_CODES, Profile

#: A proposal takes at most this many columns, and no column with more categories.
MOST_COLUMNS, MOST_CATEGORIES = 20, 50
#: A proposal of items takes at least and at most so many.
FEWEST_ITEMS, MOST_ITEMS = 4, 100
#: A variable with more cells than this at each time is a field.
FEWEST_CELLS = 100
#: What the dimension of a raster's bands is called.
BANDS = ("band", "bands", "channel", "channels", "wavelength", "wavelengths")


def propose(table: Table, profiles: Sequence[Profile]) -> tuple[str, str, str, int] | None:
    """Return the model, X, Y and k of a fit that these columns can bear, if there is one."""
    n_rows = max(each.column.n_rows for each in profiles)
    full = [each for each in profiles if each.column.n_rows == n_rows and each.n_scanned]
    numbers = [each for each in full if each.low < each.high]
    # Row numbers and identifiers serve only if nothing else does.
    measures = [p for p in numbers if not (p.counts_rows or NAMES_ROWS.fullmatch(p.column.name))]
    most = min(MOST_CATEGORIES, n_rows // 3)
    classes = [each for each in full if 2 <= (each.n_categories or 0) <= most]
    for model, candidates in (
        ("cca", measures),
        ("lda", [*classes[:1], *measures] if classes else []),
        ("ca", classes[:2]),
        ("cca", numbers),
    ):
        chosen, n_complete = _complete(candidates, n_rows)
        if len(chosen) < 2 or (model == "lda" and chosen[0] is not classes[0]):
            continue
        columns = [each.column for each in chosen]
        x, y = (columns[1:], columns[:1]) if model == "lda" else _halves(columns)
        size = sum(each.n_categories or 1 for each in chosen)
        k = 2 if model != "ca" and n_complete >= 20 * size else 1
        return model, _spec(table, x), _spec(table, y), k
    return None


def propose_items(table: Table, profiles: Sequence[Profile]) -> str | None:
    """Return the COLS of latent classes, if most of the columns that say something are items.

    If half the items have the same answers they are a battery, and the rest are left out.
    """
    n_rows = max(each.column.n_rows for each in profiles)
    by_answers: dict[object, list[Profile]] = defaultdict(list)
    n_measures = 0
    for each in profiles:
        if each.column.n_rows < n_rows or NAMES_ROWS.fullmatch(each.column.name):
            continue
        if 2 <= (each.n_categories or 0) <= MOST_CODES:
            by_answers[frozenset(each.column.labels or each.column.distinct())].append(each)
        elif each.is_whole and 0 < each.high - each.low < MOST_CODES:
            by_answers[each.low, each.high].append(each)
        elif each.low < each.high and not each.counts_rows:
            n_measures += 1
    columns = {each.column for alike in by_answers.values() for each in alike}
    if len(columns) < max(FEWEST_ITEMS, 2 * n_measures):
        return None
    if len(battery := max(by_answers.values(), key=len)) >= max(FEWEST_ITEMS, len(columns) / 2):
        columns = {each.column for each in battery}
    chosen = [column for column in table.columns if column in columns][:MOST_ITEMS]
    return _spec(table, chosen) if n_rows >= 10 * len(chosen) else None


def propose_fields(
    table: Table, row_dims: Sequence[str] | None
) -> tuple[str, list[str], int, int] | None:
    """Return time's name, one or two fields, their components and k, for a fit along time.

    There is none if several variables share their whole grid, whose cells are then good rows.
    """
    cubes = dict.fromkeys(c.cube for c in table.columns if isinstance(c, CubeColumn))
    timed = [
        (cube, dim)
        for cube in cubes
        for dim, coordinate in cube.coordinates(list(cube.sizes)[:1]).items()
        if coordinate.is_time and coordinate.dims == (dim,) and len(cube.sizes) > 2
        if math.prod(cube.sizes.values()) > FEWEST_CELLS * cube.sizes[dim]
    ]
    if not timed:
        return None
    first, time = timed[0]
    fields = [cube for cube, _ in timed if cube.sizes.get(time) == first.sizes[time]][:2]
    shared = len(fields) > 1 and fields[1].sizes == first.sizes
    if (n := first.sizes[time]) < 20 or (list(row_dims) != [time] if row_dims else shared):
        return None
    n_components = min(max(n // 40, 3), 10)
    k = 2 if n >= 20 * n_components * len(fields) else 1
    return time, [cube.name for cube in fields], n_components, k


def propose_bands(table: Table) -> tuple[str, list[str]] | None:
    """Return the name of a raster with several bands, and its other dimensions."""
    for cube in dict.fromkeys(c.cube for c in table.columns if isinstance(c, CubeColumn)):
        bands = [dim for dim, n in cube.sizes.items() if dim.lower() in BANDS and n > 1]
        if len(bands) == 1 and len(cube.sizes) > 2:
            return cube.name, [dim for dim in cube.sizes if dim not in bands]
    return None


def _complete(candidates: Sequence[Profile], n_rows: int) -> tuple[list[Profile], float]:
    """Take columns while half the rows, and more rows than columns, are sure to be complete."""
    chosen: list[Profile] = []
    left = float(n_rows)
    for each in candidates:
        after = left - n_rows * each.n_missing / each.n_scanned
        if after >= max(n_rows / 2, 2 * len(chosen) + 3) and len(chosen) < MOST_COLUMNS:
            chosen.append(each)
            left = after
    return chosen, left


def _halves(columns: list[Column]) -> tuple[list[Column], list[Column]]:
    """Cut where the first matrix ends, if it does, and else in the middle."""
    cut = sum(column.origin is columns[0].origin for column in columns)
    if not 1 < cut < len(columns):
        middle = (len(columns) + 1) // 2
        return columns[:middle], columns[middle:]
    matrices = [column for column in columns[cut:] if column.origin.width > 1]
    return columns[:cut], matrices or columns[cut:]


def _spec(table: Table, columns: list[Column]) -> str:
    """Write COLS with an array's name, with the columns' names, or failing those with indices."""
    whole = [
        name for name, members in table.arrays.items() if len(members) > 1 and members == columns
    ]
    for spec in (*whole, ",".join(column.name for column in columns)):
        try:
            if spec.isprintable() and table.select(spec) == columns:
                return spec
        except ValueError:  # a name is empty, or two columns have it
            continue
    return ",".join(f"{j}:{j + 1}" for j in map(table.columns.index, columns))
