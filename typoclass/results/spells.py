"""A chain's regimes as spells: runs of rows with one label, within one series."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from typoclass.criteria import decoded
from typoclass.data.chronology import chronology
from typoclass.engine.job import FitJob
from typoclass.errors import InputError
from typoclass.parsing.timestamps import TIME
from typoclass.results.formats import new_sink
from typoclass.results.labels import CHUNK_ROWS, StoredLabels
from typoclass.results.output_columns import Field
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult
from typoclass.storage.locations import Location

if TYPE_CHECKING:
    import pandas as pd


def spells(result: Result) -> "pd.DataFrame":
    """List them from the labels, a chunk at a time. A row with no label breaks none."""
    import pandas as pd

    if not isinstance(result, SoftResult) or result.transitions is None:
        raise InputError("Only a fit with `markov=True` has spells.")
    starts, parts, last = result.series_starts, [], np.empty((3, 0), np.int64)
    for first in range(0, len(result.labels), CHUNK_ROWS):
        labels = decoded(np.asarray(result.labels[first : first + CHUNK_ROWS]))[0]
        rows = np.flatnonzero(labels >= 0)
        series = starts.searchsorted(first + rows, "right") - 1
        known = np.hstack([last, [series, labels[rows], first + rows]])
        changes = np.flatnonzero((known[:2, 1:] != known[:2, :-1]).any(axis=0))
        if known.size and not last.size:
            parts.append(np.vstack([known[:, :1], [[-1]]]))
        parts.append(np.vstack([known[:, changes + 1], known[2, changes]]))
        last = known[:, -1:]
    series, regimes, begins, ends = np.hstack(parts)
    table = pd.DataFrame({"regime": regimes, "start": begins, "end": np.append(ends[1:], last[2])})
    if times := result.times:
        for name in ("start", "end"):
            stamps = pd.DatetimeIndex(times.at(table[name].to_numpy()))
            table[f"{name}_time"] = (
                stamps.tz_localize("UTC").tz_convert(times.zone) if times.zone else stamps
            )
    if result.study.variables.context.sequence:
        table.insert(0, "series", series)
    return table


def write_spells(result: Result, output: Location, overwrite: bool) -> int:
    """Write them as a table, and return their number."""
    table, zone = spells(result), result.times.zone if result.times else None
    kinds = {name: TIME if name.endswith("_time") else np.dtype(np.int64) for name in table}
    fields = [
        Field(name, kind, zone=zone if kind == TIME else None) for name, kind in kinds.items()
    ]
    inputs = [result.labels.location] if isinstance(result.labels, StoredLabels) else []
    if str(output).lower().endswith((".nc", ".h5ad")):
        raise InputError("Spells are a table; write them as .csv, .parquet or .zarr.")
    with new_sink(output, overwrite, inputs) as sink:
        encode = sink.begin(fields, len(table), len(table))
        sink.append(encode(0, [table[name].values.astype(kind) for name, kind in kinds.items()]))
    return len(table)


def notes_on_breaks(job: FitJob) -> Iterator[str]:
    """Refuse times that run backwards, and tell of long breaks, which the chain does not see."""
    if not (job.settings.markov and job.times):
        return
    order, name = chronology(job.times, job.series.starts), job.times.name

    def shown(time: np.datetime64) -> str:
        assert job.times is not None
        return str(job.times.on_the_clock(np.array([time]))[0]).removesuffix(" 00:00:00")

    if step := order.backwards:
        raise InputError(
            f"`markov` needs the rows in time order, but {name!r} runs backwards at row "
            f"{step.row + 1:,}, from {shown(step.before)} to {shown(step.time)}; sort the rows by "
            "time, or name the column of their series with `sequence`."
        )
    for step in order.breaks[:1]:
        count = (
            "a long break"
            if order.n_breaks == 1
            else f"{order.n_breaks:,} long breaks, the longest"
        )
        yield (
            f"The times in {name!r} have {count} from {shown(step.before)} to {shown(step.time)}. "
            "The Markov chain treats adjacent rows as one step apart; to restart it after a "
            "break, give each stretch its own value in `sequence`."
        )
