"""Sets of columns, served as blocks of rows that are put together from several arrays."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from numbers import Integral
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.core.variables import Category, Context, Variable, Variables
from typoclass.data.block_sizes import block_bounds, chunk_rows, decoded_bytes, default_block_size
from typoclass.data.column import Column, histories
from typoclass.data.coordinates import Coordinate
from typoclass.data.derived import DerivedColumn, stored_columns
from typoclass.data.dimensions import aligned, common_rows, row_coordinates
from typoclass.data.gridded import Grids
from typoclass.data.item_detection import coded_items
from typoclass.data.loading import BlockLayout, BlockLoader, ColumnSpan, IdColumn
from typoclass.data.origins import Origin
from typoclass.data.reduced import (
    Projected,
    as_fitted,
    coordinate_columns,
    reduced_sets,
    rows_at_once,
)
from typoclass.data.storage_notes import layout_notes, reading_notes
from typoclass.data.table import Table
from typoclass.errors import InputError
from typoclass.parsing.categories import Lookup, Recode, in_order, match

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
        given = {"groups": groups, "offset": offset, "trials": trials, "sequence": sequence}
        given_alone = {name: [column] for name, column in given.items() if column}
        moved, weights = aligned(
            [*sets, concomitants, *given_alone.values()], weights, settled=like is not None
        )
        sets, (concomitants, *others) = moved[: len(sets)], moved[len(sets) :]
        alone = dict(zip(given_alone, (each[0] for each in others), strict=True))
        for name in (name for name, each in zip(alone, others, strict=True) if len(each) > 1):
            raise InputError(f"`{name}` has more dimensions than the rows; give one value a row.")
        columns = [column for members in sets for column in members]
        everything = [*columns, *concomitants, *alone.values(), *filter(None, [weights])]
        self.columns = stored_columns(everything)
        self.row_shape = common_rows(self.columns)
        self.n_rows = _common_length(self.columns)
        self._guessed: set[Column] = set()
        self._notes: list[str] = []
        if like is None:
            declared = _declared([*sets, concomitants], categorical)
            self._guessed = {*columns, *concomitants} - declared
            if items[0]:
                spared = [*items[1], *(column.name for column in declared & {*columns})]
                coded, self._notes = coded_items(columns, items[0], spared)
                declared |= {*coded}
            *own, terms = _describe([*sets, concomitants], declared).sets
            terms = tuple(map(_with_rows_first, concomitants, terms))
            like = Variables(
                tuple(own), Context(None, terms, subtracts_offset=subtracts_offset and bool(offset))
            )
        else:
            _conform([*sets, concomitants], Variables((*like.sets, like.context.concomitants)))
        names: dict[str, Any] = {
            name: alone[name].name if name in alone else None for name in given
        }
        self._like = replace(like, context=replace(like.context, **names))
        self.variables = as_fitted(self._like)
        self.sets, self.weights, self.weighted = sets, weights, weights is not None
        self.groups, self.concomitants = alone.get("groups"), concomitants
        self._beside: dict[str, Any] = {"concomitants": concomitants, **alone}
        self.block_size = block_size
        self.unseen: dict[str, list[Category]] = {}
        if reduced := reduced_sets(like):
            block_size = block_size or min(rows_at_once(sets[s]) for s in reduced)
            read = list(sets)
            for s, fitted in reduced.items():
                for column in sets[s]:
                    column.require_numbers()
                read[s] = coordinate_columns(Projected(sets[s], fitted.reduction, block_size), s)
            rest, columns = everything[len(columns) :], [c for each in read for c in each]
            everything = [*columns, *rest]
        self._origins, places = _plan_reads(stored_columns(everything))
        derived = [c for c in dict.fromkeys(everything) if isinstance(c, DerivedColumn)]
        places |= {c: ColumnSpan(part, 0) for part, c in enumerate(derived, len(self._origins))}
        self.reads = _plan_reads(self.columns)[0] if reduced else self._origins
        self.lazy = any(origin.lazy for origin in self._origins)

        variables = [variable for members in self.variables.sets for variable in members]

        def numbers(column: Column | None) -> Any:
            if column is None:
                return None
            column.require_numbers()
            return places[column]._replace(mark=column.mark)

        def ids(column: Column | None) -> IdColumn | None:
            return IdColumn.of(places[column], column.labels) if column else None

        n_responses = sum(v.categories is None for members in like.sets[1:] for v in members)
        self._layout = replace(
            self._cells(columns, variables, places),
            weights=numbers(weights),
            groups=ids(self.groups),
            series=ids(alone.get("sequence")),
            in_time=like.context.in_time,
            offsets=numbers(alone.get("offset")),
            trials=numbers(alone.get("trials")),
            n_shifted=n_responses if like.context.subtracts_offset else 0,
            derived=tuple((c.origin.derivation, (*map(numbers, c.origin.bases),)) for c in derived),
        )
        if terms := like.context.concomitants:
            sizes = tuple(len(each.categories) for each in terms if each.categories)
            self._layout = replace(
                self._layout, concomitants=(self._cells(concomitants, terms, places), sizes)
            )
        n_codes = len(self._layout.codes)
        self.row_bytes = (
            np.dtype(self._layout.dtype).itemsize * (len(columns) - n_codes) + 4 * n_codes
        )
        self.row_bytes += 8 * (len(alone) + len(like.context.terms) + like.context.in_time)
        size = block_size or default_block_size(self._origins, self.row_bytes)
        self.bounds = block_bounds(self.n_rows, size)
        self.chunk_rows = chunk_rows(self._origins, size)
        self.n_blocks = len(self.bounds) - 1
        self.chunk_bytes = sum(decoded_bytes(origin, self.bounds) for origin in self._origins)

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
        used = [column for members in (*self.sets, self.concomitants) for column in members]
        known = [v for own in (*self._like.sets, self._like.context.concomitants) for v in own]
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
        other = Source(
            self.sets, weights=self.weights, block_size=block_size, like=like, **self._beside
        )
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

        def variable(column: Column, own: Variable, name: str) -> Variable:
            if name not in (own.name, column.alias):
                return own
            listed = tuple(categories.get(name, ()))
            return Variable(name, listed if listed == column.labels else own.categories)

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
        return Source(
            sets,
            weights=self.weights,
            block_size=self.block_size,
            like=replace(self.variables, sets=tuple(variables)),
            **self._beside,
        )

    def without_first_set(self) -> "Source":
        """Return the same blocks of the other sets and the weights."""
        like, size = Variables(self.variables.sets[1:]), int(self.bounds[1])
        return Source(self.sets[1:], weights=self.weights, block_size=size, like=like)

    def loader(self, b: int) -> "Callable[[], Block] | Delayed":
        """Return a small picklable function that reads block `b`, or for Dask input a Delayed.

        A block may share memory with the caller's array, so it must not be written to.
        """
        start, stop = int(self.bounds[b]), int(self.bounds[b + 1])
        parts: list[Any] = [origin.part(start, stop) for origin in self._origins]
        waits = [origin.delayed for origin in self._origins]
        own = tuple(None if wait else part for part, wait in zip(parts, waits, strict=True))
        loader = BlockLoader(self._layout, start, own)
        if not any(waits):
            return loader
        from dask.delayed import delayed

        task = delayed(loader.__call__, name=f"block-{uuid4().hex}")
        block: Delayed = task(*compress(parts, waits), pure=False)
        return block

    def _cells(
        self,
        columns: Sequence[Column],
        variables: Sequence[Variable],
        places: "dict[Column, ColumnSpan]",
    ) -> BlockLayout:
        numeric, codes = [], []
        for column, variable in zip(columns, variables, strict=True):
            if variable.categories is None:
                column.require_numbers()
                numeric.append(column)
            else:
                codes.append((places[column], self._encoder(column, variable.categories)))
        single = all(np.can_cast(column.origin.dtype, np.float32) for column in numeric)
        dtype = np.float32 if single else np.float64
        runs = _runs([places[column]._replace(mark=column.mark) for column in numeric])
        return BlockLayout(dtype, runs, tuple(codes))

    def _encoder(self, column: Column, known: Sequence[Category]) -> Callable[[Array], Array]:
        found = stored = column.distinct()
        if column.spellings:
            spelt: dict[Category, str] = dict(column.spellings)
            stored = in_order(column.tally.distinct)
            found = tuple(spelt.get(value, value) for value in stored)
        codes = match(shown := column.shown(found), known)
        if column.value_labels:  # the fit may have had the codes without their labels
            codes = max(codes, match(found, known), key=lambda own: np.count_nonzero(own >= 0))
        unseen = np.flatnonzero(codes < 0).tolist()
        if unseen and column.labels is not None:
            # A declared category may have no rows.
            unseen = [code for code in unseen if code in column.tally.distinct]
        if unseen:
            self.unseen[column.name] = [shown[code] for code in unseen]
        if column.labels is None:
            return Lookup(dict(zip(stored, codes.tolist(), strict=True)))
        return Recode(column.name, codes)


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


def _describe(sets: Sequence[Sequence[Column]], declared: Collection[Column]) -> Variables:
    def variable(column: Column) -> Variable:
        found = column.distinct() if column in declared else column.categories
        if found == ():
            raise InputError(f"Column {column.name!r} has only missing values; leave it out.")
        return Variable(column.name, found and column.shown(found))

    return Variables(tuple(tuple(map(variable, members)) for members in sets))


def _with_rows_first(column: Column, variable: Variable) -> Variable:
    """A concomitant's first category is its reference, so declared ones with no rows follow it."""
    if column.labels is None or not (categories := variable.categories):
        return variable
    first = next((code for code in range(len(categories)) if code in column.tally.distinct), 0)
    return replace(variable, categories=categories[first:] + categories[:first])


def _conform(sets: Sequence[Sequence[Column]], like: Variables) -> Variables:
    given, fitted = ([len(own) for own in both if own] for both in (sets, like.sets))
    if given != fitted:
        has, needs = (" + ".join(map(str, counts)) for counts in (given, fitted))
        raise InputError(
            f"The new rows have {has} columns but the model was fitted on {needs}; "
            "give the columns of the fit."
        )
    return like


def _plan_reads(columns: Sequence[Column]) -> tuple[list[Origin], dict[Column, ColumnSpan]]:
    """Return one read for each array in use, and each column's place in what those give."""
    by_origin: dict[Origin, list[Column]] = {}
    for column in columns:
        by_origin.setdefault(column.origin, []).append(column)
    origins = []
    places: dict[Column, ColumnSpan] = {}
    for part, (origin, own) in enumerate(by_origin.items()):
        narrowed, held = origin.narrow(sorted({column.position for column in own}))
        origins.append(narrowed)
        places.update((c, ColumnSpan(part, bisect_left(held, c.position))) for c in own)
    return origins, places


def _runs(places: Sequence[ColumnSpan]) -> tuple[ColumnSpan, ...]:
    """Join the columns that are neighbours both in their part and in the block."""
    joined: list[ColumnSpan] = []
    for place in places:
        last = joined[-1] if joined else None
        if last and (last.part, last.first + last.width, last.mark) == (*place[:2], place.mark):
            joined[-1] = last._replace(width=last.width + place.width)
        else:
            joined.append(place)
    return tuple(joined)
