"""Read timestamps from text, and choose the column that holds a table's time."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from typoclass.core.block import Array

TIME = np.dtype("datetime64[us]")
#: The attribute of an array of times in UTC that names their zone.
ZONE = "time_zone"
#: A column of such a name is the time even if its rows are in no order.
NAMES = ("time", "timestamp", "datetime", "date_time", "date")
#: Beside those, so many of the first columns are looked at, in so many of their first rows.
FIRST_COLUMNS, FIRST_ROWS = 30, 200
#: The share of those rows that must be timestamps, and of their steps that must go one way.
NEARLY_ALL = 0.9
_OFFSET = r"(Z|UTC|[+-]\d\d:?\d\d|[+-]\d\d)"
_CLOCK = r"[T ]\d\d?:\d\d(:\d\d(\.\d+)?)?"
_is_timestamp = re.compile(rf"\s*\d{{4}}[-/]\d\d?[-/]\d\d?({_CLOCK} ?{_OFFSET}?)?\s*").fullmatch


def parsed(texts: Any) -> Array:
    """Read an Arrow array of ISO 8601 text. Offsets give UTC, and any other text gives NaT."""
    import pandas as pd
    import pyarrow as pa

    for zone in (None, "UTC"):
        with suppress(pa.ArrowException):
            times = texts.cast(pa.timestamp("us", zone))
            return np.asarray(times.to_numpy(zero_copy_only=False), TIME)
    plain = [
        t.strip().removesuffix("UTC") if t and _is_timestamp(t) else None for t in texts.tolist()
    ]
    stamps = pd.to_datetime(plain, format="ISO8601", errors="coerce", utc=True)
    return np.asarray(stamps.tz_localize(None), TIME)


def from_objects(values: Sequence[Any] | Array) -> Array:
    """Read text, or Python's dates."""
    import pyarrow as pa

    try:
        return parsed(pa.array(np.asarray(values, object), pa.string(), from_pandas=True))
    except pa.ArrowException:
        return parsed(pa.array(list(map(str, values)), pa.string()))


def are_timestamps(head: Sequence[Any]) -> bool:
    texts = [text for each in head if (text := str(each)) not in ("", "None", "nan", "NaT", "NA")]
    return bool(texts) and sum(bool(_is_timestamp(t)) for t in texts) >= NEARLY_ALL * len(texts)


def zone_of(head: Sequence[Any]) -> str | None:
    """Return the first timestamp's offset from UTC, if it has one."""
    first = next(filter(None, (_is_timestamp(str(each)) for each in head)), None)
    if not (offset := first and first[4]):
        return None
    digits = offset[1:].replace(":", "").ljust(4, "0")
    return "UTC" if offset in ("Z", "UTC") else f"{offset[0]}{digits[:2]}:{digits[2:]}"


def candidates(names: Sequence[str]) -> list[int]:
    """Return the places of the columns that are worth a look."""
    return [j for j, name in enumerate(names) if j < FIRST_COLUMNS or _is_named_so(name)]


def likeliest(names: Sequence[str], heads: Mapping[int, Array]) -> int | None:
    """Choose, by the first times of some columns, one that is in order or has a name for time."""
    merits = {j: (_in_order(head), _is_named_so(names[j])) for j, head in heads.items()}
    return max((j for j in merits if any(merits[j])), key=merits.__getitem__, default=None)


def _is_named_so(name: str) -> bool:
    return name.strip().casefold() in NAMES


def _in_order(times: Array) -> bool:
    steps = np.diff(times[~np.isnat(times)].view(np.int64))
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(len(steps) > 1 and max(rises, falls) >= NEARLY_ALL * (rises + falls))
