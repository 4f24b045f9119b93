"""Answer rows as they arrive, by those rows and the ones before them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from typoclass.assembly import notes_on_unseen
from typoclass.core.block import EXCLUDED, Array
from typoclass.criteria import decoded
from typoclass.data import Column, Source, Table
from typoclass.data.derived import stored_columns
from typoclass.data.origins import MemoryOrigin
from typoclass.data.table import distinct, match_names
from typoclass.errors import InputError
from typoclass.execution.runner import Runner
from typoclass.results.output_columns import Field
from typoclass.results.result import Result
from typoclass.results.row_outputs import CLUSTER, RowOutputs, label_fields
from typoclass.results.rows import WriteRequest, needed_columns, read_rows, selected
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.json_records import Record
from typoclass.tables.line_stream import ParsedLines, rows_of
from typoclass.tables.values import as_codes, as_floats


class LiveScorer:
    """All that is kept from one batch of rows to the next. Every live answer comes from here.

    `say` takes each note, once.
    """

    def __init__(self, result: Result, request: WriteRequest, say: Callable[[str], None]) -> None:
        self.result, self.request, self._say = result, request, say
        asked = request.probabilities, request.memberships, request.density
        self._scorer = RowOutputs.of(result, True, *asked).scorer
        self._said: set[str] = set()
        self._n_rows = 0
        if result.study.variables.context.groups:
            say("In a stream, each row is assigned on its own, not with its group.")

    def fields(self, answers: RowOutputs) -> list[Field]:
        return [*label_fields(self.result.settings.trims), *answers.fields]

    def answer(self, source: Source, answers: RowOutputs) -> list[Array]:
        """Give the columns `fields` for the next rows. If it raises, they were never seen."""
        scorer, parts = self._scorer, []
        for b in range(source.n_blocks):
            (block,) = Runner().fetch(source, [b])
            block = replace(
                block, groups=block.groups[:0], positions=block.positions + self._n_rows
            )
            scorer = scorer.advanced(block)
            labels = decoded(scorer.labels(block))[: 1 + self.result.settings.trims]
            parts.append([*labels, *replace(answers, scorer=scorer)(block, labels[0], False)])
        self._scorer, self._n_rows = scorer, self._n_rows + source.n_rows
        for note in answers.omissions:
            self.say_once(note, note)
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def say_once(self, subject: str, note: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            self._say(note)


class ScoredRows(NamedTuple):
    """The columns of some rows, and what is wrong with those that got −1."""

    columns: list[Array]
    faults: dict[int, str]


class CellScorer:
    """Answers cells under these names, of which any may be bad. It raises if the names won't do.

    Attributes
    ----------
    copied : by their places, the names in the output of the time and the ids, which go there as
        they are
    wanted : the places of all the columns that are read
    fields : those of the answers
    """

    def __init__(self, live: LiveScorer, names: Sequence[str], options: ReadOptions) -> None:
        self.live, self.names, self._options = live, names, options
        result, request, table = live.result, live.request, _without_rows(names)
        self._columns, places = table.columns, {c: j for j, c in enumerate(table.columns)}
        self._matcher = matcher = result.matcher(request.allow_absent)
        sets, why_alone = matcher.sets_in(table, request.sets)
        used = stored_columns(needed_columns(result, replace(request, identifier=None), table))
        context = result.study.variables.context
        pairs = [
            (places[column], variable)
            for members, fitted in zip(sets, result.variables.sets, strict=False)
            for column, variable in zip(members, fitted, strict=False)
            if column in places
        ]
        unit = context.groups or context.sequence or ""
        beside = match_names([unit, *(v.name for v in context.concomitants)], names)
        pairs += [(j, v) for v in context.concomitants for j in beside.get(v.name, ())]
        self._categories = {j: v.categories for j, v in pairs if v.categories is not None}
        self._used = sorted({places[column] for column in used})
        for j in beside.get(unit, ()):
            if all(j != place for place, _ in pairs):
                self._categories[j] = ()
        time = result.times and match_names([result.times.name], names).get(result.times.name)
        ids = [places[column] for column in selected(table, request.identifier) if column in places]
        copied = list(dict.fromkeys([*(time or [])[:1], *ids]))
        self.wanted = sorted({*self._used, *copied})
        blank = ParsedLines(1, {j: [None] for j in self._used}, {})
        self.fields = live.fields(read_rows(result, self._table(blank)[0], request, matcher)[1])
        titles = distinct([*(each.name for each in self.fields), *(names[j] for j in copied)])
        self.copied = dict(zip(copied, titles[len(self.fields) :], strict=True))
        if why_alone:
            live.say_once("alone", f"Clusters are the likeliest from X alone, because {why_alone}.")
        for note in matcher.check(sets):
            live.say_once(note, note)

    def answer(self, rows: ParsedLines) -> ScoredRows:
        table, faults = self._table(rows)
        try:
            source, answers, _ = read_rows(
                self.live.result, table, self.live.request, self._matcher
            )
            columns = self.live.answer(source, answers)
        except InputError as error:  # some row is at fault, which halving finds
            if len(faults) == rows.n_rows:
                raise
            if rows.n_rows == 1:
                return self.answer(rows._replace(faults={0: f"cannot be used ({error})"}))
            half = rows.n_rows // 2
            first, second = (
                self.answer(rows.part(0, half)),
                self.answer(rows.part(half, rows.n_rows)),
            )
            columns = [np.r_[a, b] for a, b in zip(first.columns, second.columns, strict=True)]
            return ScoredRows(
                columns, first.faults | {half + i: f for i, f in second.faults.items()}
            )
        for name, note in notes_on_unseen(source).items():
            self.live.say_once(name, note)
        lacking = np.flatnonzero(columns[0] == EXCLUDED).tolist()
        faults = dict.fromkeys(lacking, "lacks values that the fit needs") | faults
        return ScoredRows(columns, dict(sorted(faults.items())))

    def _table(self, rows: ParsedLines) -> tuple[Table, dict[int, str]]:
        """Return the typed columns, in which a bad row is empty, and what is wrong with those."""
        columns, faults, arrays = list(self._columns), dict(rows.faults), []
        for j in self._used:
            cells, labels = rows.cells[j], None
            if j in self._categories:
                values, labels = as_codes(cells, self._categories[j], self._options)
            else:
                values, misfits = as_floats(cells, self._options)
                for i in misfits:
                    text = str(cells[i])[:40]
                    faults.setdefault(i, f"has {text!r} for the number {self.names[j]!r}")
            columns[j] = Column(self.names[j], MemoryOrigin(values), labels=labels)
            arrays.append(values)
        for values in arrays:
            values[list(faults)] = np.nan if values.dtype.kind == "f" else -1
        return Table(columns), faults


class RecordScorer:
    """Answers records. The first good one shows which sets they hold."""

    def __init__(self, live: LiveScorer, options: ReadOptions) -> None:
        self._live, self._options = live, options
        self._cells: CellScorer | None = None

    def answer(self, records: Sequence[Record | str]) -> tuple[list[Record], dict[int, str]]:
        """Return an answer for each, and the faults. Text stands for a record with that fault."""
        records = list(records)
        for i, each in enumerate(records):
            if self._cells:
                break
            if not isinstance(each, str):
                try:
                    self._cells = CellScorer(self._live, self._names([*each]), self._options)
                except InputError as error:  # a log may begin with records of another kind
                    records[i] = f"cannot be used ({error})"
        if not (records and (cells := self._cells)):
            return [{CLUSTER.name: EXCLUDED} for _ in records], rows_of(records, {}).faults
        rows = rows_of(records, {j: cells.names[j] for j in cells.wanted})
        columns, faults = cells.answer(rows)
        named = {name: rows.cells[j] for j, name in cells.copied.items()}
        named |= {
            f.name: _plain(f, column) for f, column in zip(cells.fields, columns, strict=True)
        }
        return [
            dict(zip(named, row, strict=True)) for row in zip(*named.values(), strict=True)
        ], faults

    def _names(self, keys: list[str]) -> list[str]:
        """Add to a record's keys those that it leaves out of a set of which it has some."""
        fitted, given = self._live.result.variables, list[list[Column]]()
        with suppress(InputError):
            matcher = self._live.result.matcher(self._live.request.allow_absent)
            given, _ = matcher.sets_in(_without_rows(keys), self._live.request.sets)
        for members in fitted.sets[len(given) :]:
            if not (present := match_names([each.name for each in members], keys)):
                break
            keys = [*keys, *(each.name for each in members if each.name not in present)]
        return keys


def _without_rows(names: Sequence[str]) -> Table:
    nothing = MemoryOrigin(np.empty(0))
    return Table([Column(name, nothing) for name in names])


def _plain(field: Field, values: Array) -> list[Any]:
    """Return a column as JSON values, with None for what is missing."""
    if field.categories is not None:
        return [None if code < 0 else field.categories[code] for code in values.tolist()]
    plain = values.astype(object)
    plain[~np.isfinite(values)] = None
    return list(plain)
