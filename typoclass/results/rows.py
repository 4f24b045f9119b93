"""`predict` and `export`: the rows and columns that a result writes, with one task a block."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from typoclass.assembly import notes_on_unseen, rows_to_score
from typoclass.core.block import EXCLUDED, Array, Block
from typoclass.criteria import decoded
from typoclass.data import Column, Source, Table
from typoclass.data.block_sizes import BLOCK_BYTES, BLOCK_ROWS, block_bounds
from typoclass.data.dimensions import require_rows
from typoclass.data.matching import Matcher
from typoclass.data.row_times import NONE, Times, of_table
from typoclass.data.table import distinct, match_names
from typoclass.errors import InputError
from typoclass.execution.runner import Event, Runner, ignore, waves
from typoclass.results.formats import new_sink
from typoclass.results.labels import StoredLabels, labels_reader
from typoclass.results.output_columns import ROW, CellColumns, Field, Identifier, TimeColumn
from typoclass.results.result import Result
from typoclass.results.row_outputs import RowOutputs, label_fields
from typoclass.results.sinks import Encoder, Sink
from typoclass.storage.locations import Location
from typoclass.tables import open_table
from typoclass.tables.inputs import STDIN, Paths, expand

#: The bytes of values in a wave that comes back to the driver. As CSV they take 2.5 times more.
WAVE_BYTES = 64 * 2**20
#: The most blocks in a wave.
WAVE_SIZE = 256


@dataclass(frozen=True)
class WriteRequest:
    """What to write, and how to run.

    Attributes
    ----------
    output : a path or URL that ends in .csv, .parquet, .zarr or .nc
    sets : COLS for the first set or for each; by default, and for None, the fitted names
    identifier : COLS to copy from the data, or several such
    probabilities : whether to write each class's probability
    memberships : whether to write each cluster's
    density : whether to write each row's log-density
    open : `open_table`, or what stands for it with reading options of its own
    join : the second table that `open` reads, which the output must not replace
    allow_absent : whether fitted columns that the data lacks count as missing values
    """

    output: Location
    sets: Sequence[str | None] = ()
    identifier: str | Sequence[str] | None = None
    probabilities: bool = False
    overwrite: bool = False
    runner: Runner = field(default_factory=Runner)
    report: Callable[[Event], None] = ignore
    open: Callable[..., AbstractContextManager[Table]] = open_table
    memberships: bool = False
    join: Location | None = None
    density: bool = False
    allow_absent: bool = False


class WriteSummary(NamedTuple):
    """`n_excluded` rows have cluster −1. `basis` is a sentence on where the clusters came from."""

    n_rows: int
    n_excluded: int
    basis: str
    notes: tuple[str, ...]


def predict(result: Result, data: Paths, request: WriteRequest) -> WriteSummary:
    """Write the cluster, the predictions and the local scores of each row of `data`."""
    return _write(result, data, request, fitted=False)


def export(result: Result, data: Paths | None, request: WriteRequest) -> WriteSummary:
    """Write the fitted labels and, given the fit's `data`, what each row's cluster says of it."""
    if not len(result.labels):
        raise InputError("This result was fitted from a summary and has no rows; use predict.")
    if data is None and (
        request.sets
        or request.identifier
        or request.probabilities
        or request.memberships
        or request.density
    ):
        raise InputError(
            "A result stores each row's cluster, but not its id, scores, probabilities or density. "
            "Those need the data of the fit; give it with `data`."
        )
    try:
        return _write(result, data, request, fitted=True)
    except InputError as error:
        if data is None or not result.call.get("cells"):
            raise
        hint = "The result holds its table of counts, and exports that without `data`."
        raise InputError(f"{error} {hint}") from error


def _write(result: Result, data: Paths | None, request: WriteRequest, fitted: bool) -> WriteSummary:
    inputs = [] if data is None else [each for each in expand(data) if each != STDIN]
    if request.join is not None:
        inputs += [each for each in expand(request.join) if each != STDIN]
    if isinstance(result.labels, StoredLabels):
        inputs.append(result.labels.location)
    needed = partial(needed_columns, result, request)
    time = result.times.name if result.times and not fitted else NONE
    # The sink comes first, so that a refused output costs no import.
    with (
        new_sink(request.output, request.overwrite, inputs) as sink,
        nullcontext() if data is None else request.open(data, only=needed, time=time) as table,
    ):
        labels = result.labels if fitted else None
        if table is None:
            sink.lay_out(result, None, fitted)
            plan = WritePlan(
                block_bounds(len(result.labels), BLOCK_ROWS), labels, result.settings.trims
            )
            plan = replace(plan, identifiers=_time_column(result.times, sink))
            n_excluded, _ = replace(plan, cells=_cells(result, None)).run(
                sink, request.runner, request.report
            )
            return WriteSummary(len(result.labels), n_excluded, _basis(result, fitted, None), ())
        table, matcher = _as_fitted(result, table), result.matcher(request.allow_absent)
        source, answers, why_alone = read_rows(result, table, request, matcher)
        if fitted:
            fit = len(result.labels), result.row_shape
            require_rows(
                "The data", source.n_rows, source.row_shape, *fit, ", or use predict for new rows"
            )
            result.grids.require_order(source.grids)
        sink.lay_out(result, source, fitted)
        request.runner.preflight(source, None)
        answers = replace(answers, scorer=answers.scorer.over(source, request.runner))
        identifiers = _identifiers(table, request.identifier or table.row_names, source.n_rows)
        times = result.times if fitted else _new_times(result, table, source)
        copied: list[Identifier | TimeColumn] = [
            *_time_column(times, sink, identifiers),
            *identifiers,
        ]
        plan = WritePlan(source.bounds, labels, result.settings.trims, copied, source, answers)
        plan = replace(plan, cells=_cells(result, source) if fitted else None)
        n_excluded, n_misplaced = plan.run(sink, request.runner, request.report)
        notes = (
            *matcher.check(source.sets),
            *source.notes,
            *answers.omissions,
            *notes_on_unseen(source).values(),
        )
        if (name := result.study.variables.context.groups) and not source.groups and not why_alone:
            notes += (
                f"The data has no column {name!r} of groups, so each row is assigned on its own.",
            )
        if (
            name := result.study.variables.context.sequence
        ) and not source.variables.context.sequence:
            notes += (f"The data has no column {name!r}, so its rows are treated as one series.",)
        if n_misplaced:
            notes += (
                f"The data has missing values in {n_misplaced:,} of the rows that the fit used, so "
                "the labels may be on the wrong rows; give the data in the fit's order, or use "
                "predict.",
            )
        return WriteSummary(source.n_rows, n_excluded, _basis(result, fitted, why_alone), notes)


def _as_fitted(result: Result, table: Table) -> Table:
    """Take the fit's dimensions as the rows, if the table otherwise lacks the fitted columns."""
    first = result.variables.sets[0][0].name

    def has_first(table: Table) -> bool:
        return any(column.name == first for column in table.deriving([first]).columns)

    if table.along and result.row_dims and not has_first(table):
        with suppress(InputError):  # it has other dimensions
            other = table.along(result.row_dims)
            if result.grids.columns or has_first(other):
                return other
    return table


def _basis(result: Result, fitted: bool, why_alone: str | None) -> str:
    if fitted:
        return "Clusters are those of the fit."
    if why_alone:
        return f"Clusters are the likeliest from X alone, because {why_alone}."
    if len(result.variables.sets) == 1:
        return "Clusters are assigned from the fitted columns."
    return "Clusters are assigned from all the sets."


def _cells(result: Result, source: Source | None) -> CellColumns | None:
    """Name the fitted rows' categories, if the model splits a table and they are known."""
    if (counts := result.cell_counts) is None:
        return None
    if source is not None:
        return CellColumns(source.variables.categorical)
    known = result.call.get("cells")
    return CellColumns(result.study.variables.categorical, counts.sum(axis=0)) if known else None


def needed_columns(result: Result, request: WriteRequest, table: Table) -> list[Column]:
    sets, _ = result.matcher(request.allow_absent).sets_in(table, request.sets)
    named = selected(table, request.identifier)
    *alone, concomitants = _context(result, table, len(sets) > 1).values()
    return [*named, *filter(None, alone), *concomitants, *(c for members in sets for c in members)]


def _context(result: Result, table: Table, whole: bool) -> dict[str, Any]:
    """Find the columns beside the sets by name, as `Source` takes them; the concomitants last.

    The groups and the series may be absent, and without y so may the trials.
    """
    context = result.study.variables.context
    alone = {role: getattr(context, role) for role in ("groups", "offset", "trials", "sequence")}
    shares = [each.name for each in context.concomitants]
    wanted = [*shares, *filter(None, alone.values())]
    columns = table.deriving(wanted).columns
    places = match_names(wanted, [column.name for column in columns])
    needed = dict.fromkeys(shares, "the shares depend on") | {context.offset: "is the offset"}
    needed[context.trials if whole else None] = "holds the trials"
    for name in (name for name in needed if name and name not in places):
        raise InputError(f"The data lacks the column {name!r}, which {needed[name]}.")
    columns_by_name = {name: columns[places_of[0]] for name, places_of in places.items()}
    beside: dict[str, Any] = {role: columns_by_name.get(name or "") for role, name in alone.items()}
    return beside | {"concomitants": [columns_by_name[name] for name in shares]}


def read_rows(
    result: Result, table: Table, request: WriteRequest, matcher: Matcher
) -> tuple[Source, RowOutputs, str | None]:
    """Return the blocks, what to make of them, and why they hold the first set alone if they do."""
    variables = result.variables
    sets, why_alone = matcher.sets_in(table, request.sets)
    answers = RowOutputs.of(
        result, why_alone is None, request.probabilities, request.memberships, request.density
    )
    beside = _context(result, table, why_alone is None)
    if why_alone:
        del beside["groups"]
    source = rows_to_score(variables, sets, **beside)
    # A row may give far more than it holds: a figure for every cluster and every category.
    width = 2 + len(answers.fields) + len(result.fits) + result.fits[0].study.variables.n_features
    size = int(source.bounds[1])
    if (parts := math.ceil(8 * width * size / (2 * BLOCK_BYTES))) > 1:
        source = rows_to_score(variables, sets, block_size=math.ceil(size / parts), **beside)
    return source, answers, why_alone


def selected(table: Table, specs: str | Sequence[str] | None) -> list[Column]:
    specs = [specs] if isinstance(specs, str) else specs or []
    return list(dict.fromkeys(column for spec in specs for column in table.select(spec)))


def _identifiers(table: Table, specs: str | Sequence[str] | None, n_rows: int) -> list[Identifier]:
    for column in (columns := selected(table, specs)):
        if column.n_rows != n_rows:
            raise InputError(
                f"Column {column.name!r} has {column.n_rows:,} rows, not {n_rows:,}; "
                "give `identifier` a column with one value a row."
            )
    return [Identifier(column) for column in columns]


def _new_times(result: Result, table: Table, source: Source) -> Times | None:
    """Return the new rows' times, if the fit had some and these have them under its name."""
    with suppress(InputError):
        return result.times and of_table(table, source, result.times.name)
    return None


def _time_column(
    times: Times | None, sink: Sink, identifiers: Sequence[Identifier] = ()
) -> list[TimeColumn]:
    """Return the column of these times, unless the output has them otherwise."""
    if not times or sink.takes_coordinate(times):
        return []
    is_copied = match_names([times.name], [each.field.name for each in identifiers])
    return [] if is_copied else [TimeColumn(times)]


class RowCounts(NamedTuple):
    """Rows with no cluster, and rows that have a fitted one although the fit could not use them."""

    n_excluded: int = 0
    n_misplaced: int = 0


@dataclass(frozen=True)
class WritePlan:
    """The blocks to write. `labels` are the fitted ones, and come with row numbers."""

    bounds: Array
    labels: Array | StoredLabels | None
    trimmed: bool
    identifiers: Sequence[Identifier | TimeColumn] = ()
    source: Source | None = None
    answers: RowOutputs | None = None
    cells: CellColumns | None = None

    def run(self, sink: Sink, runner: Runner, report: Callable[[Event], None]) -> RowCounts:
        """Write every block, and count the rows that need a word."""
        fields = self._fields()
        size, n_blocks = int(self.bounds[1]), len(self.bounds) - 1
        encode = sink.begin(fields, int(self.bounds[-1]), size)
        wave_size = WAVE_SIZE
        if sink.gathers:
            wave_size = min(max(WAVE_BYTES // (8 * len(fields) * size), 2), wave_size)
        else:
            runner.preflight(None, sink.location)
        in_waves = waves(range(n_blocks), wave_size, "Writing", report)
        tallies = []
        for _, (tally, encoded) in runner.map_blocks(
            partial(self._job, encode), in_waves, self.source
        ):
            sink.append(encoded)
            tallies.append(tally)
        return RowCounts(*map(sum, zip(*tallies, strict=True)))

    def _fields(self) -> list[Field]:
        ours = [*label_fields(self.trimmed), *(self.answers.fields if self.answers else ())]
        leading = [] if self.labels is None else [ROW]
        given = [each.field for each in self.identifiers]
        # Where names clash, the later gives way.
        fields = [*leading, *ours, *given, *(self.cells.fields if self.cells else ())]
        names = distinct(each.name for each in fields)
        fields = [replace(each, name=name) for each, name in zip(fields, names, strict=True)]
        first, middle, end = accumulate(map(len, (leading, ours, given)))
        return [*fields[:first], *fields[middle:end], *fields[first:middle], *fields[end:]]

    def _job(self, encode: Encoder, b: int) -> Callable[..., tuple[RowCounts, Any]]:
        start, stop = self.bounds[b : b + 2].tolist()
        labels = None if self.labels is None else labels_reader(self.labels, start, stop)
        identifiers = [each.reader(start, stop) for each in self.identifiers]
        return partial(
            _write_block, encode, self.answers, self.cells, self.trimmed, start, labels, identifiers
        )


def _write_block(
    encode: Encoder,
    answers: RowOutputs | None,
    cells: CellColumns | None,
    trimmed: bool,
    start: int,
    labels: Callable[[], Array] | None,
    identifiers: Sequence[Callable[[], Array]],
    block: Block | None = None,
) -> tuple[RowCounts, Any]:
    fitted = labels() if labels else None
    if answers is None or block is None:
        columns = list(decoded(fitted)[: 1 + trimmed])
    else:
        columns = list(
            decoded(answers.scorer.labels(block) if fitted is None else fitted)[: 1 + trimmed]
        )
        columns += answers(block, columns[0], fitted is not None)
    leading = [] if fitted is None else [np.arange(start, start + len(fitted), dtype=ROW.dtype)]
    if cells:
        columns += cells(leading[0], block)
    leading += [read() for read in identifiers]
    excluded = columns[0] == EXCLUDED
    n_misplaced = 0
    if fitted is not None and answers is not None and block is not None:
        # The converse proves nothing: a row may have been excluded for its weight, or for its Y.
        n_misplaced = int(np.count_nonzero(~excluded & ~answers.scorer.usable(block)))
    return RowCounts(int(np.count_nonzero(excluded)), n_misplaced), encode(
        start, [*leading, *columns]
    )
