"""Find the columns of a fit in new data."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from typoclass.core.variables import Variables
from typoclass.data.column import Column, same_unit
from typoclass.data.dimensions import Cube, CubeColumn
from typoclass.data.gridded import Grid, Grids
from typoclass.data.origins import MemoryOrigin
from typoclass.data.regridding import cells_in
from typoclass.data.table import Table, casefolded, match_names, quoted
from typoclass.errors import InputError, suggestion

MOST_NOTES = 4


@dataclass
class Matcher:
    """Pairs new columns with a fit's variables, and keeps `notes` on how it did.

    Attributes
    ----------
    takes_gaps : whether the fit can judge a row that has missing values
    allow_absent : whether a fitted column that a table lacks counts as missing values
    """

    variables: Variables
    grids: Grids
    row_dims: Sequence[str]
    takes_gaps: bool
    allow_absent: bool = False
    notes: dict[str, None] = dataclasses.field(default_factory=dict)

    def regridded(
        self, columns: Sequence[Column], sets: Iterable[int], unnamed: str | None = None
    ) -> list[Column]:
        """List the columns, with each fitted field as the cells of the fit, under the fit's names.

        A lone field stands for a lone fitted one if either is called `unnamed`, as a variable
        without a name is, or if the columns' names leave out the variable's.
        """
        grids = [grid for s in sets for grid in self.grids.columns if grid.set == s]
        fields = _fields(columns)
        cells: dict[Cube, dict[str, Column]] = {}
        for grid in grids:
            field, nameless = _named(fields, grid), False
            if unnamed and len(fields) == len({each.name for each in grids}) == 1:
                first = self.variables.sets[grid.set][grid.places[0]].name
                nameless = unnamed in (grid.name, fields[0].cube.name)
                field = fields[0] if nameless or not first.startswith(f"{grid.name}[") else field
            by_position = nameless and len(grid.dims) == 1
            if field and (located := self._cells(field, grid, by_position)) is not None:
                cells.setdefault(field.cube, {}).update((c.name, c) for c in located.values())
        others = [c for c in columns if not (isinstance(c, CubeColumn) and c.cube in cells)]
        return [*(c for field in cells.values() for c in field.values()), *others]

    def sets_in(
        self, table: Table, specs: Sequence[str | None] = ()
    ) -> tuple[list[list[Column]], str | None]:
        """Return all the sets of the fit, or the first alone together with the reason.

        `specs` selects the columns of the first set or of each. A set whose entry is None is found
        by its fitted names, as all are by default.
        """
        n_sets = len(self.variables.sets)
        if len(specs) not in (0, 1, n_sets):
            raise InputError(
                f"The fit has {n_sets} sets of columns, not {len(specs)}; give them all, or the "
                "first."
            )
        wanted = [v.name for members in self.variables.sets for v in members]
        table = table.holding(wanted).deriving(wanted)
        sets: list[list[Column]] = []
        for s, spec in enumerate(specs or [None] * n_sets):
            members = self._by_name(table, s) if spec is None else self._in_order(table, spec, s)
            absent = [
                v.name for v, c in zip(self.variables.sets[s], members, strict=False) if not c
            ]
            if absent and not (self.allow_absent and any(members)):
                if sets and spec is None:
                    return sets[:1], f"the data has no column {absent[0]!r}"
                remedy = "name the columns with `x` and `y`, or `sets`"
                if spec is not None:
                    remedy = "give the field on the grid of the fit"
                if any(members):
                    remedy += self.offer("give `allow_absent=True`")
                hint = suggestion(absent[0], [column.name for column in table.columns])
                raise InputError(
                    f"The data lacks {counted(absent, len(members))}, so {remedy}{hint}"
                )
            sets.append(self._with_gaps(members, absent))
        return sets, None if len(sets) == n_sets else "only that set was named"

    def offer(self, how: str) -> str:
        """End a message on absent columns with the way to go on, if the fit has one."""
        return f"; to treat them as missing values, {how}" if self.takes_gaps else ""

    def check(self, sets: Sequence[Sequence[Column]]) -> list[str]:
        """Return all the notes, with those on the order and the units of these sets' columns."""
        fitted, others = self.variables.sets, []
        for s, place, unit in self.grids.units:
            for column in sets[s][place : place + 1] if s < len(sets) else ():
                if column.unit and not same_unit(column.unit, unit):
                    name = column.cube.name if isinstance(column, CubeColumn) else column.name
                    others.append(
                        f"{name!r} is in {column.unit!r}, but the fit was in {unit!r}. Its values "
                        "are taken as they are, so convert them unless the two units are the "
                        "same."
                    )
        given = {casefolded(c.name): c.name for members in sets for c in members}
        wanted = {casefolded(v.name): v.name for members in fitted[: len(sets)] for v in members}
        shared = [key for key in given if key in wanted], [key for key in wanted if key in given]
        order = [
            f"Column {given[early]!r} is given before {given[late]!r}, but came after it in "
            "the fit. Columns are paired by position, so the answers are likely wrong; give "
            "them in the fit's order."
            for early, late in zip(*shared, strict=True)
            if early != late
        ]
        return [*dict.fromkeys([*self.notes, *order[:1], *others[:MOST_NOTES]])]

    def _note(self, *notes: str) -> None:
        self.notes |= dict.fromkeys(notes)

    def _by_name(self, table: Table, s: int) -> list[Column | None]:
        columns = self.regridded(table.columns, [s])
        everything = (v.name for members in self.variables.sets for v in members)
        places = match_names(everything, [column.name for column in columns])
        for name in (v.name for v in self.variables.sets[s]):
            if len(places.get(name, ())) > 1:
                raise InputError(
                    f"The data has {len(places[name])} columns named {name!r}; give indices with "
                    "`x` and `y`, or `sets`."
                )
        names = [v.name for v in self.variables.sets[s]]
        return [columns[places[name][0]] if name in places else None for name in names]

    def _in_order(self, table: Table, spec: str, s: int) -> list[Column | None]:
        """Pair the selected columns by position, but a field's cells by their coordinates."""
        given = table.select(spec)
        grids, fields = [grid for grid in self.grids.columns if grid.set == s], _fields(given)
        spare = (
            f for f in fields if len(f.cube.sizes) > 1 and not any(_named([f], g) for g in grids)
        )
        placed: dict[int, Column | None] = {}
        for grid in grids:
            if (field := _named(fields, grid) or next(spare, None)) is None:
                continue
            selected = {c.position for c in given if c.origin is field.origin}
            is_whole = len(selected) == field.origin.width
            if (cells := self._cells(field, grid, by_position=True)) is None:
                continue
            if is_whole or {c.position for c in cells.values()} == selected:
                placed |= {place: cells.get(place) for place in grid.places.tolist()}
                given = [c for c in given if c.origin is not field.origin]
            else:
                self._note(
                    f"The selected cells of {field.cube.name!r} are not those of the fit; they "
                    "are paired by position."
                )
        members: list[Column | None] = [*given]
        for place in sorted(placed):
            members.insert(place, placed[place])
        return members

    def _cells(self, field: CubeColumn, grid: Grid, by_position: bool) -> dict[int, Column] | None:
        """Give the cells of a grid that a field has, by their places in the set."""
        if (located := cells_in(field, grid, self.row_dims, by_position)) is None:
            return None
        columns, notes = located
        self._note(*notes)
        names = [variable.name for variable in self.variables.sets[grid.set]]
        return {
            place: column if column.name == names[place] else replace(column, name=names[place])
            for place, column in zip(grid.places.tolist(), columns, strict=True)
            if column
        }

    def _with_gaps(self, members: Sequence[Column | None], absent: list[str]) -> list[Column]:
        if absent:
            self._note(
                f"The data lacks {counted(absent, len(members))}; their values count as missing."
            )
        n_rows = next(filter(None, members)).n_rows
        nothing, names = MemoryOrigin(np.broadcast_to(np.float32("nan"), n_rows)), iter(absent)
        return [column or Column(next(names), nothing) for column in members]


def counted(absent: Sequence[str], total: int) -> str:
    """Name the absent columns of a set, for a message."""
    if len(absent) == 1:
        return f"the fitted column {absent[0]!r}"
    if len(absent) == total:
        return f"the fitted columns {quoted(absent, 6)}"
    return f"{len(absent):,} of the {total:,} fitted columns ({quoted(absent, 6)})"


def _fields(columns: Sequence[Column]) -> list[CubeColumn]:
    """Give a column of each variable whose columns are not named by an attribute."""
    firsts = {c.cube: c for c in columns if isinstance(c, CubeColumn) and not c.cube.is_coordinate}
    return [column for cube, column in firsts.items() if len(cube.possible_rows) == len(cube.sizes)]


def _named(fields: Sequence[CubeColumn], grid: Grid) -> CubeColumn | None:
    places = match_names([grid.name], [each.cube.name for each in fields])
    return fields[places[grid.name][0]] if places else None
