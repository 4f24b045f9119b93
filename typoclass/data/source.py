"""Sets of columns, served as blocks of rows that are put together from several arrays."""

from collections.abc import Callable, Collection, Mapping, Sequence, Sized
from dataclasses import replace
from functools import cached_property
from itertools import chain
from numbers import Integral
from typing import TYPE_CHECKING, Any

from typoclass.core.block import Block
from typoclass.core.variables import Category, Context, Variable, Variables
from typoclass.data.block_sizes import block_bounds, chunk_rows, decoded_bytes, default_block_size
from typoclass.data.column import Column, histories
from typoclass.data.coordinates import Coordinate
from typoclass.data.derived import stored_columns
from typoclass.data.dimensions import aligned, common_rows, row_coordinates
from typoclass.data.gridded import Grids
from typoclass.data.item_detection import coded_items
from typoclass.data.origins import Origin
from typoclass.data.read_plan import ReadPlan, plan_reads
from typoclass.data.reduced import (
    Projected,
    ReducedSet,
    as_fitted,
    coordinate_columns,
    reduced_sets,
    rows_at_once,
)
from typoclass.data.storage_notes import layout_notes, reading_notes
from typoclass.data.table import Table
from typoclass.errors import InputError

if TYPE_CHECKING:
    from dask.delayed import Delayed
MOST_NOTES = 10


class Source:
    """The rows of an analysis, cut into blocks that any worker can load.

    Parameters
    ----------
    sets : sequence of sequences of Column
    weights : Column, optional
    groups : Column, optional
        Its values are never listed, so there may be millions.
    concomitants : sequence of Column
    offset, trials, sequence : Column, optional
    subtracts_offset : bool
        Whether the second set's numbers are given less the offset. `like` overrules it.
    categorical : collection of int or str
        Sets, by index, and columns, by name, to take as categories even if they hold numbers.
    items : (int, collection of str), optional
        Columns of the sets with so few whole numbers are categories too, but for those named.
    block_size : int, optional
        Rows in each block but the last. By default, whole chunks of about 250,000 rows in all.
    like : Variables, optional
        The variables of a fitted model, whose kinds and categories these rows then take. For
        a `ReducedSet` among them, the blocks and `variables` hold its coordinates.

    Attributes
    ----------
    sets, weights, block_size : as given, but with rows along the dimensions that the sets share
    row_shape : the name and length of each dimension of the rows, if they have names
    variables : Variables
    n_rows, n_blocks : int
    bounds : (n_blocks + 1,) row offsets
    lazy : whether any column lies in Zarr or Dask
    weighted : bool
    reads : the arrays in use, narrowed to the columns in use
    row_bytes : the size of one row of a block, without its weight
    chunk_rows : the fewest rows that are whole chunks
    chunk_bytes : the most that reading one block decodes
    unseen : by column, the categories that `like` lacks; their rows get the code -1
    """

    def __init__(
        self,
        sets: Sequence[Sequence[Column]],
        *,
        weights: Column | None = None,
        groups: Column | None = None,
        concomitants: Sequence[Column] = (),
        offset: Column | None = None,
        trials: Column | None = None,
        sequence: Column | None = None,
        subtracts_offset: bool = False,
        categorical: Collection[int | str] = (),
        items: tuple[int, Collection[str]] = (0, ()),
        block_size: int | None = None,
        like: Variables | None = None,
    ) -> None:
        if not sets or not all(sets):
            raise InputError("A set of variables is empty; give each set at least one column.")
        if block_size is not None and (not isinstance(block_size, Integral) or block_size < 1):
            raise InputError(f"The block size is {block_size!r}; give a whole number, 1 or more.")
        roles = {"groups": groups, "offset": offset, "trials": trials, "sequence": sequence}
        sets, concomitants, single = _aligned(sets, concomitants, roles, weights, like is not None)
        self.sets, self.concomitants, self.block_size = sets, concomitants, block_size
        self.groups, self.weights = single.get("groups"), single.get("weights")
        self.weighted = self.weights is not None
        self._others: dict[str, Any] = {"concomitants": concomitants, **single}
        self.columns = stored_columns([*chain(*sets), *concomitants, *single.values()])
        self.row_shape = common_rows(self.columns)
        self.n_rows = _common_length(self.columns)

        self._guessed: set[Column] = set()
        self._notes: list[str] = []
        if like is None:
            like = self._infer_variables(categorical, items, subtracts_offset and bool(offset))
        else:
            _require_counts([*sets, concomitants], [*like.sets, like.context.concomitants])
        names: dict[str, Any] = {r: single[r].name if r in single else None for r in roles}
        self._like = replace(like, context=replace(like.context, **names))
        self.variables = as_fitted(self._like)

        if reduced := reduced_sets(like):
            block_size = block_size or min(rows_at_once(sets[s]) for s in reduced)
            sets = _projected(sets, reduced, block_size)
        self._plan = plan = ReadPlan(sets, self.variables, concomitants, single)
        self.unseen, self.row_bytes = plan.unseen, plan.row_bytes
        self.reads = plan_reads(self.columns)[0] if reduced else plan.origins
        self.lazy = any(origin.lazy for origin in plan.origins)

        size = block_size or default_block_size(plan.origins, self.row_bytes)
        self.bounds = block_bounds(self.n_rows, size)
        self.n_blocks = len(self.bounds) - 1
        self.chunk_rows = chunk_rows(plan.origins, size)
        self.chunk_bytes = sum(decoded_bytes(origin, self.bounds) for origin in plan.origins)

    def _infer_variables(
        self,
        categorical: Collection[int | str],
        items: tuple[int, Collection[str]],
        subtracts_offset: bool,
    ) -> Variables:
        """Decide which columns are categories, list those, and keep what was guessed."""
        columns, (most_codes, numeric) = list(chain(*self.sets)), items
        declared = _declared([*self.sets, self.concomitants], categorical)
        self._guessed = {*columns, *self.concomitants} - declared
        if most_codes:
            settled = [*numeric, *(column.name for column in declared & {*columns})]
            coded, self._notes = coded_items(columns, most_codes, settled)
            declared |= {*coded}
        sets = tuple(tuple(_variable(c, c in declared) for c in members) for members in self.sets)
        terms = tuple(_with_rows_first(c, _variable(c, c in declared)) for c in self.concomitants)
        return Variables(sets, Context(None, terms, subtracts_offset=subtracts_offset))

    @cached_property
    def guesses(self) -> tuple[str, ...]:
        """What is assumed in reading these rows, for a result to keep. It lists stores' chunks."""
        return (
            *histories(self.columns),
            *self._text_notes(),
            *self._notes,
            *reading_notes(self.columns),
        )

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """The guesses, and any advice on the way that these rows are stored."""
        return (*self.guesses, *layout_notes(self.columns, self.bounds))

    def _text_notes(self) -> list[str]:
        """What was guessed of columns of text that the user did not call categories."""
        used = chain(*self.sets, self.concomitants)
        known = chain(*self._like.sets, self._like.context.concomitants)
        pairs = zip(used, known, strict=True)
        notes = [
            note
            for column, variable in pairs
            if variable.categories is None or column in self._guessed
            for note in column.text_notes(variable.categories is None)
        ]
        more = [f"There are {len(notes) - MOST_NOTES:,} more such notes on columns of text."]
        return notes if len(notes) <= MOST_NOTES + 1 else notes[:MOST_NOTES] + more

    @cached_property
    def coordinates(self) -> dict[str, Coordinate]:
        """The scales of the rows' dimensions, where the input has them."""
        return row_coordinates(self.columns, self.row_shape)

    @cached_property
    def grids(self) -> Grids:
        """Where the rows and the sets' columns lie, if the input has dimensions."""
        return Grids.of(self.sets, self.row_shape)

    def again(self, like: Variables, block_size: int | None) -> "Source":
        """Return the same columns, as other variables or in other blocks."""
        other = Source(self.sets, block_size=block_size, like=like, **self._others)
        other._guessed, other._notes = self._guessed, self._notes
        return other

    def in_time(self) -> "Source":
        """Return the same blocks, with their rows' positions."""
        context = replace(self._like.context, in_time=True)
        return self.again(replace(self._like, context=context), self.block_size)

    def spelt_as(
        self, names: Sequence[Sequence[str]], categories: Mapping[str, Sequence[Category]]
    ) -> "Source":
        """Take over an earlier fit's names and declared categories, where they mean the same."""

        def variable(column: Column, current: Variable, name: str) -> Variable:
            if name not in (current.name, column.alias):
                return current
            listed = tuple(categories.get(name, ()))
            return Variable(name, listed if listed == column.labels else current.categories)

        if reduced_sets(self._like) or [*map(len, names)] != [*map(len, self.sets)]:
            return self
        trios = zip(self.sets, self._like.sets, names, strict=True)
        sets = tuple(tuple(map(variable, *trio)) for trio in trios)
        if sets == self._like.sets:
            return self
        return self.again(replace(self._like, sets=sets), self.block_size)

    def with_smaller_blocks(self) -> "Source":
        """Return the same rows in blocks of about half the size, and of whole chunks if it can."""
        half, unit = int(self.bounds[1]) // 2, self.chunk_rows
        size = half - half % unit if half >= unit else half
        return self.again(self._like, size)

    def with_coordinates(self, origins: Mapping[int, Origin]) -> "Source":
        """Return the same rows with arrays of coordinates in place of some sets, by index."""
        sets, variables = list(self.sets), list(self.variables.sets)
        for s, origin in origins.items():
            sets[s] = coordinate_columns(origin, s)
            variables[s] = tuple(Variable(column.name) for column in sets[s])
        like = replace(self.variables, sets=tuple(variables))
        return Source(sets, block_size=self.block_size, like=like, **self._others)

    def without_first_set(self) -> "Source":
        """Return the same blocks of the other sets and the weights."""
        like, size = Variables(self.variables.sets[1:]), int(self.bounds[1])
        return Source(self.sets[1:], weights=self.weights, block_size=size, like=like)

    def loader(self, b: int) -> "Callable[[], Block] | Delayed":
        """Return a small picklable function that reads block `b`, or for Dask input a Delayed.

        A block may share memory with the caller's array, so it must not be written to.
        """
        return self._plan.loader(int(self.bounds[b]), int(self.bounds[b + 1]))


def _aligned(
    sets: Sequence[Sequence[Column]],
    concomitants: Sequence[Column],
    roles: Mapping[str, Column | None],
    weights: Column | None,
    settled: bool,
) -> tuple[Sequence[Sequence[Column]], Sequence[Column], dict[str, Column]]:
    """Give all the columns the same rows. Return the sets, concomitants and the others by role."""
    given = {role: [column] for role, column in roles.items() if column}
    moved, weights = aligned([*sets, concomitants, *given.values()], weights, settled)
    single = {}
    for role, (column, *more) in zip(given, moved[len(sets) + 1 :], strict=True):
        if more:
            raise InputError(f"`{role}` has more dimensions than the rows; give one value a row.")
        single[role] = column
    if weights:
        single["weights"] = weights
    return moved[: len(sets)], moved[len(sets)], single


def _projected(
    sets: Sequence[Sequence[Column]], reduced: Mapping[int, ReducedSet], block_size: int
) -> list[Sequence[Column]]:
    """Put the columns of their coordinates in the place of the reduced sets."""
    sets = list(sets)
    for s, fitted in reduced.items():
        for column in sets[s]:
            column.require_numbers()
        sets[s] = coordinate_columns(Projected(sets[s], fitted.reduction, block_size), s)
    return sets


def _common_length(columns: Sequence[Column]) -> int:
    first = columns[0]
    for column in columns:
        if column.n_rows != first.n_rows:
            raise InputError(
                f"Column {first.name!r} has {first.n_rows:,} rows but {column.name!r} has "
                f"{column.n_rows:,}; give columns with the same rows."
            )
    if first.n_rows == 0:
        raise InputError("The data has no rows; give at least one.")
    return first.n_rows


def _declared(sets: Sequence[Sequence[Column]], categorical: Collection[int | str]) -> set[Column]:
    in_use = Table(list(dict.fromkeys(column for members in sets for column in members)))
    return {
        c for key in categorical for c in (in_use.named(key) if isinstance(key, str) else sets[key])
    }


def _variable(column: Column, is_declared: bool) -> Variable:
    categories = column.distinct() if is_declared else column.categories
    if categories == ():
        raise InputError(f"Column {column.name!r} has only missing values; leave it out.")
    return Variable(column.name, categories and column.shown(categories))


def _with_rows_first(column: Column, variable: Variable) -> Variable:
    """A concomitant's first category is its reference, so declared ones with no rows follow it."""
    if column.labels is None or not (categories := variable.categories):
        return variable
    first = next((code for code in range(len(categories)) if code in column.tally.distinct), 0)
    return replace(variable, categories=categories[first:] + categories[:first])


def _require_counts(sets: Sequence[Sized], variables: Sequence[Sized]) -> None:
    given, fitted = ([len(members) for members in both if members] for both in (sets, variables))
    if given != fitted:
        has, needs = (" + ".join(map(str, counts)) for counts in (given, fitted))
        raise InputError(
            f"The new rows have {has} columns but the model was fitted on {needs}; "
            "give the columns of the fit."
        )
