"""Enough of a dimension's coordinate to put a scale on a picture, however long it is."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.errors import InputError, RunError

MOST_VALUES = 200
#: The units of a coordinate that holds dates.
DATES = "days since 1970-01-01"
_A_DAY = {"day": 1, "hour": 24, "minute": 1440, "second": 86400}
_A_DAY |= {f"{part}second": 86400 * 1000**n for n, part in enumerate(("milli", "micro", "nano"), 1)}


class Coordinate(NamedTuple):
    """The values at positions 0, `step`, 2 `step`, … of a coordinate that rises or falls."""

    values: list[float]
    step: int
    units: str

    def at(self, positions: Array) -> Floats:
        """Interpolate, and go on in a straight line past either end."""
        values, places = np.array(self.values), positions / self.step
        left = np.clip(places.astype(np.intp), 0, len(values) - 2)
        return np.asarray(values[left] + (places - left) * np.diff(values)[left])


def coordinate_of(
    length: int, read: Callable[[slice], Array], attributes: Mapping[str, Any]
) -> Coordinate | None:
    """Thin out numbers or dates. Names, values in no order and unreadable ones give no scale."""
    step, units = max(-(-length // MOST_VALUES), 1), str(attributes.get("units", ""))
    try:
        values = read(slice(0, length, step))
    except (InputError, RunError):
        return None
    if values.dtype.kind == "M":
        values, units = _days(values), DATES
    elif values.dtype.kind not in "iuf":
        return None
    values = values.astype(np.float64)
    if (days := _as_days(values, units, str(attributes.get("calendar", "standard")))) is not None:
        values, units = days, DATES
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    steps = np.diff(values)
    in_order = (steps > 0).all() or (steps < 0).all()
    return Coordinate(values.tolist(), step, units) if in_order else None


def _days(dates: Any) -> Any:
    return (dates.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _as_days(values: Floats, units: str, calendar: str) -> Floats | None:
    """Decode times as the CF conventions write them, if their calendar is today's."""
    import pandas as pd

    if (match := re.fullmatch(r"(\w+?)s? since (\d{4}-.*)", units.strip())) and match[1] in _A_DAY:
        with suppress(ValueError):
            origin, calendar = pd.Timestamp(match[2]), calendar.lower()
            # The standard calendar is Julian until October 1582.
            mixed = calendar in ("standard", "gregorian")
            if calendar == "proleptic_gregorian" or (mixed and origin.year > 1582):
                return np.asarray(_days(origin.to_datetime64()) + values / _A_DAY[match[1]])
    return None
