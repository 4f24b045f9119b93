"""Coordinates as a result keeps them: whole, or thinned to the scale of a picture."""

import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.errors import InputError, RunError, needs
from typoclass.parsing.categories import NO_TIME

MOST_VALUES = 200
#: A longer coordinate is not kept whole, for memory must not grow with the rows.
MOST_KEPT = 2_000_000
#: The attributes that say what a coordinate's values mean.
MEANINGS = ("units", "calendar", "standard_name", "long_name", "axis", "positive")
#: In a variable's attributes as they are read: the name and the attributes of its grid mapping.
PROJECTION = "typoclass_projection"
#: How a latitude and a longitude are known: by CF's units, or else by the usual names.
_GEOGRAPHIC = {
    "latitude": (r"degrees?_?n(orth)?", r"(nav_|x)?lat(itude)?s?"),
    "longitude": (r"degrees?_?e(ast)?", r"(nav_|x)?lon(g|gitude)?s?"),
}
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


class GridCoordinate(NamedTuple):
    """Numbers or text over some dimensions. Times are numbers, with CF's `units` and `calendar`."""

    dims: tuple[str, ...]
    values: Array
    attributes: dict[str, str]

    @classmethod
    def of(
        cls, dims: tuple[str, ...], values: Array, attributes: Mapping[str, Any]
    ) -> "GridCoordinate":
        meanings = {key: str(attributes[key]) for key in MEANINGS if key in attributes}
        if values.dtype.kind in "Mm" or hasattr(next(values.flat, None), "calendar"):
            values, meanings = _counted(values, meanings)
        elif values.dtype.kind == "S":
            values = np.strings.decode(values, "utf-8", "backslashreplace")
        if values.dtype.kind not in "biuf":
            return cls(dims, values.astype(np.dtypes.StringDType()), meanings)
        return cls(dims, values.astype(values.dtype.newbyteorder("=")), meanings)

    @property
    def is_time(self) -> bool:
        return is_time(self.attributes) and self.values.dtype.kind in "iuf"

    @property
    def counts(self) -> bool:
        """Whether it only numbers its places, from 0 or from 1."""
        values = self.values
        is_list = (
            values.ndim == 1 and values.dtype.kind in "iuf" and values[:1].tolist() in ([0], [1])
        )
        return is_list and bool((np.diff(values) == 1).all())

    def decoded(self) -> Array:
        """Return the values, with times as dates.

        They are text if some, such as 30 February, are in no calendar of NumPy's.
        """
        if not self.is_time:
            return self.values
        try:
            import xarray

            with warnings.catch_warnings(action="ignore"):
                variable = xarray.Variable(self.dims, self.values, self.attributes)
                dates = np.asarray(xarray.coders.CFDatetimeCoder().decode(variable).values)
        except (ImportError, ValueError, OverflowError):  # such as "months since"
            return self.values
        if dates.dtype.kind == "O":
            dates = np.array([each.isoformat() for each in dates.flat]).reshape(dates.shape)
        try:
            return dates.astype("datetime64[us]")
        except ValueError:
            return dates

    def in_units_of(self, other: "GridCoordinate") -> "GridCoordinate | None":
        """Count these times in the other's units and calendar; None if they cannot be."""
        ours, theirs = (
            {"units": each.attributes.get("units"), "calendar": _calendar(each.attributes)}
            for each in (self, other)
        )
        if ours == theirs:
            return self
        if not (self.is_time or other.is_time):
            per_day = [_A_DAY.get(str(each["units"]).removesuffix("s")) for each in (ours, theirs)]
            if per_day[0] and per_day[1] and self.values.dtype.kind in "iuf":  # durations
                return other._replace(dims=self.dims, values=self.values / per_day[0] * per_day[1])
            return self
        calendars = {str(each["calendar"]) for each in (ours, theirs)}
        alike = len(calendars) == 1 or calendars == {"standard", "proleptic_gregorian"}
        if not (alike and self.is_time and other.is_time):
            return None
        cftime = needs("cftime", "netcdf")
        try:
            dates = cftime.num2date(self.values, ours["units"], ours["calendar"])
            counts = cftime.date2num(dates, theirs["units"], theirs["calendar"])
        except (ValueError, OverflowError):  # such as "months since"
            return None
        counts = np.ma.filled(np.ma.asarray(counts, np.float64), np.nan)
        return GridCoordinate(self.dims, counts, other.attributes)

    def agrees(self, other: "GridCoordinate") -> bool:
        """Say whether both have the same values; one may have been rounded to single precision."""
        if self.values.shape != other.values.shape:
            return False
        ours, theirs = self.values, other.values
        if self.is_time or other.is_time:
            converted = other.in_units_of(self)
            return converted is not None and np.allclose(ours, converted.values, 1e-12, 0, True)
        if ours.dtype.kind == theirs.dtype.kind == "f":
            coarser = min(ours.dtype, theirs.dtype, key=lambda dtype: dtype.itemsize)
            slack = 4 * np.finfo(coarser).eps * np.abs(np.nan_to_num(ours)).max(initial=0)
            return bool(np.allclose(ours, theirs, rtol=0, atol=slack, equal_nan=True))
        return bool(ours.tolist() == theirs.tolist())

    def reorders(self, other: "GridCoordinate") -> bool:
        """Say whether both have the same values, but in different orders."""
        if self.values.shape != other.values.shape or self.agrees(other):
            return False
        ours, theirs = (each._replace(values=np.sort(each.values, None)) for each in (self, other))
        return ours.agrees(theirs)

    def span(self) -> str:
        """Sum up the values for a message."""
        values = self.decoded().ravel()
        ends = [
            re.sub(r"(T00:00)?:00(\.0+)?$", "", str(each)) if self.is_time else str(each)
            for each in values[[0, -1] if len(values) else []]
        ]
        return f"{len(values):,} from {' to '.join(ends)}" if len(values) > 1 else "".join(ends[:1])


def is_declared_as(attributes: Mapping[str, Any], kind: str) -> bool:
    """Say whether CF's attributes make a variable the "latitude" or the "longitude"."""
    if (name := str(attributes.get("standard_name", ""))).startswith(("grid_", "projection_")):
        return False
    units = str(attributes.get("units", "")).strip().lower()
    return name == kind or bool(re.fullmatch(_GEOGRAPHIC[kind][0], units))


def is_geographic(attributes: Mapping[str, Any]) -> bool:
    return any(is_declared_as(attributes, kind) for kind in _GEOGRAPHIC)


def geographic(coordinates: Mapping[str, GridCoordinate], kind: str) -> GridCoordinate | None:
    """Return the "latitude" or the "longitude": by CF's attributes, or failing those by name."""

    def is_named(name: str, attributes: Mapping[str, str]) -> bool:
        is_angle = attributes.get("units", "").lower()[:3] in ("", "deg", "rad", "°", "°n", "°e")
        return is_angle and bool(re.fullmatch(_GEOGRAPHIC[kind][1], name.lower()))

    candidates = [
        each
        for name, each in coordinates.items()
        if each.values.dtype.kind in "iuf"
        if is_declared_as(each.attributes, kind) or is_named(name, each.attributes)
    ]
    return max(
        candidates, key=lambda c: (is_declared_as(c.attributes, kind), not c.counts), default=None
    )


def is_time(attributes: Mapping[str, Any]) -> bool:
    return " since " in str(attributes.get("units", ""))


def _calendar(attributes: Mapping[str, str]) -> str:
    """Name a calendar in one of its several ways."""
    name = attributes.get("calendar", "standard").lower()
    return {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}.get(name, name)


def _counted(times: Array, meanings: dict[str, str]) -> tuple[Array, dict[str, str]]:
    """Write dates or durations as the CF conventions do."""
    if times.dtype.kind == "O":  # cftime's, which only xarray hands over
        import xarray

        coded = xarray.coders.CFDatetimeCoder().encode(xarray.Variable("t", times.ravel()))
        return np.asarray(coded.values).reshape(times.shape), meanings | dict(coded.attrs)
    units = {"D": "days", "s": "seconds", "us": "microseconds", "ns": "nanoseconds"}
    known = ~np.isnat(times)
    for unit in units:
        counted = times.astype(f"{times.dtype.kind}8[{unit}]")
        if (counted == times)[known].all():
            break
    counts = counted.astype(np.int64)
    meanings = meanings | {"units": (name := units[unit])}
    if times.dtype.kind == "M":
        meanings |= {"units": f"{name} since 1970-01-01", "calendar": "proleptic_gregorian"}
    return counts if known.all() else np.where(known, counts, np.nan), meanings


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
    elif epoch := _epoch(attributes):
        values, units = _days(epoch[0]) + values.astype(np.float64) / epoch[1], DATES
    values = values.astype(np.float64)
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    steps = np.diff(values)
    in_order = (steps > 0).all() or (steps < 0).all()
    return Coordinate(values.tolist(), step, units) if in_order else None


def _days(dates: Any) -> Any:
    return (dates.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def as_dates(counts: Array, attributes: Mapping[str, Any]) -> Array | None:
    """Decode CF's times as datetime64[us], unless some are no dates of today's calendar."""
    known = np.isfinite(counts) & (counts != NO_TIME)
    dates = np.full(len(counts), "NaT", "datetime64[us]")
    if epoch := _epoch(attributes):
        ticks, a_day, present = _A_DAY["microsecond"], epoch[1], counts[known]
        if present.dtype.kind == "f":  # whose last digits are noise, if they count days or hours
            step = 1000 if a_day < _A_DAY["second"] else 1
            spans = (
                np.rint(present.astype(np.float64) * (ticks / a_day / step)).astype(np.int64) * step
            )
        else:
            spans = present.astype(np.int64) * max(ticks // a_day, 1) // max(a_day // ticks, 1)
        dates[known] = epoch[0].astype(dates.dtype) + spans.astype("timedelta64[us]")
        return dates
    if _calendar(attributes) in ("360_day", "all_leap"):
        return None
    decoded = GridCoordinate.of(("time",), counts[known], attributes).decoded()
    if decoded.dtype.kind != "M":
        return None
    dates[known] = decoded
    return dates


def _epoch(attributes: Mapping[str, Any]) -> tuple[np.datetime64, int] | None:
    """Return the date that CF's times count from and their units a day, in today's calendar."""
    import pandas as pd

    units, calendar = str(attributes.get("units", "")), str(attributes.get("calendar", "standard"))
    if (match := re.fullmatch(r"(\w+?)s? since (\d{4}-.*)", units.strip())) and match[1] in _A_DAY:
        with suppress(ValueError):
            origin, calendar = pd.Timestamp(match[2]), calendar.lower()
            # The standard calendar is Julian until October 1582.
            mixed = calendar in ("standard", "gregorian")
            if calendar == "proleptic_gregorian" or (mixed and origin.year > 1582):
                return origin.to_datetime64(), _A_DAY[match[1]]
    return None


def projection_of(variable: Any, others: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attribute `PROJECTION`, if a variable names one of the others as CF's mapping."""
    named = {**getattr(variable, "encoding", {}), **variable.attrs}.get("grid_mapping", "")
    if (name := str(named).partition(":")[0].strip()) not in others:
        return {}
    attributes = {str(key): np.asarray(value).tolist() for key, value in others[name].attrs.items()}
    attributes.pop("_FillValue", None)
    attributes.pop("_ARRAY_DIMENSIONS", None)
    return {PROJECTION: {"name": name, "attributes": attributes}}
