"""`predict` between two pipes: a line of CSV or JSON for each line that arrives."""

import json
from collections.abc import Callable, Sequence
from io import BufferedIOBase
from itertools import chain
from typing import IO, Any

import numpy as np

from typoclass.results.live import CellScorer, LiveScorer, RecordScorer
from typoclass.results.output_columns import TEXT, Field
from typoclass.results.sinks import csv_header, csv_rows
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.line_stream import LineSplitter, arriving, is_json, record_of

#: For some lines, what is written and what is wrong with the bad ones.
Reply = tuple[Any, dict[int, str]]


def pipe(
    live: LiveScorer,
    given: BufferedIOBase,
    out: IO[bytes],
    options: ReadOptions,
    say: Callable[[str], None],
) -> None:
    """Answer the lines until they end, in their own format. `say` takes a note on each bad one."""
    batches, n_read = arriving(given, options), options.skip_rows or 0
    for lines in batches:
        n_blank = next((i for i, line in enumerate(lines) if line.strip()), len(lines))
        lines, n_read = lines[n_blank:], n_read + n_blank
        if lines:
            break
    else:
        return
    reply: Callable[[Sequence[str]], Reply]
    if is_json(lines[0]) and not options.separator:
        reply = _Json(live, options)
    else:
        reply = delimited = _Csv(live, lines[0], options)
        out.write(csv_header(delimited.fields))
        out.flush()
        if options.header is not False:
            lines, n_read = lines[1:], n_read + 1
    for batch in filter(None, chain([lines], batches)):
        text, faults = reply(batch)
        for i, fault in faults.items():
            say(f"Line {n_read + i + 1:,} {fault}, so it gets cluster -1.")
        out.write(text)
        out.flush()
        n_read += len(batch)


class _Csv:
    def __init__(self, live: LiveScorer, first: str, options: ReadOptions) -> None:
        self._delimiter = LineSplitter(first, options)
        self._cells = CellScorer(live, self._delimiter.names, options)
        self.fields = [
            *(Field(name, TEXT) for name in self._cells.copied.values()),
            *self._cells.fields,
        ]

    def __call__(self, lines: Sequence[str]) -> Reply:
        rows = self._delimiter.rows(lines, self._cells.wanted)
        columns, faults = self._cells.answer(rows)
        copied = [np.array(rows.cells[j], TEXT) for j in self._cells.copied]
        return memoryview(csv_rows(self.fields, [*copied, *columns])), faults


class _Json:
    def __init__(self, live: LiveScorer, options: ReadOptions) -> None:
        self._records = RecordScorer(live, options)

    def __call__(self, lines: Sequence[str]) -> Reply:
        answers, faults = self._records.answer([record_of(line) for line in lines])
        return "".join(json.dumps(each) + "\n" for each in answers).encode(), faults
