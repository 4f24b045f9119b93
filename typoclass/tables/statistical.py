"""Read SPSS, Stata and SAS files, with their value labels and their missing codes."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from itertools import count
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from typoclass.core.variables import Category
from typoclass.data.table import quoted
from typoclass.errors import InputError, needs
from typoclass.parsing.categories import category
from typoclass.storage.locations import cause_of
from typoclass.tables.binary import batch_rows
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.headers import require_width

PROGRAMS = {"sav": "SPSS", "por": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xport": "SAS"}
#: Read at once. In a compressed file each read passes over the rows before it, so they are few.
READ_CELLS = 2**22
# Where a format has no count of rows, pyreadstat sets aside 100,000 for each column that it reads.
_UNCOUNTED_COLUMNS = 128
_TAGGED = ("dta", "sas7bdat")
#: The formats of SPSS and SAS for a number of seconds, which pyreadstat would wrap at 24 hours.
_DURATION = re.compile(r"([DM]?TIME|HHMM|MMSS|HOUR)[0-9.]*")
#: The formats of Stata, SAS and SPSS for a date that is not counted in days.
_CLOCK = re.compile(r"%t[cC]|DATETIME|.*8601D[TN]|.*AMPM|DTDATE")
_NO_ANSWER = re.compile(
    r"(?i)\b(do(n.?| no)t know|refus(ed|al)|no (answer|response)|not (applicable|asked|answered)"
    r"|inapplicable|missing|prefer not|dk|n/a)\b"
)
#: The values of each column, and the file's metadata.
_Read = tuple[dict[str, list[Any]], Any]


class StatisticalFile:
    """A labelled column keeps its codes, so that it can serve as numbers or as categories.

    Attributes
    ----------
    value_labels : for each column that has any, the label of each code that is not missing
    """

    def __init__(self, path: str, kind: str, options: ReadOptions) -> None:
        self.library = needs("pyreadstat", "stats")
        self.path, self.kind, self.options = path, kind, options
        self.notes: list[str] = []
        self.encoding = options.encoding
        self._require_whole()
        more = {"user_missing": True} if kind == "sav" else {}
        _, meta = self._read(metadataonly=True, disable_datetime_conversion=True, **more)
        self.names: list[str] = meta.column_names
        require_width(len(self.names), path)
        self.n_rows: int | None = meta.number_rows
        self.types: dict[str, str] = meta.readstat_variable_types
        self.formats: dict[str, str | None] = meta.original_variable_types
        self.ranges: dict[str, list[dict[str, Any]]] = meta.missing_ranges
        labels = meta.variable_value_labels or self._catalogued(meta.variable_to_label)
        self.value_labels = {
            name: kept for name, codes in labels.items() if (kept := self._valid(name, codes))
        }

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        wanted = [self.names[j] for j in columns]
        size, step = max(READ_CELLS // len(wanted), 1), batch_rows(len(wanted))
        absent = {name: list(map(_span, self.ranges.get(name, ()))) for name in wanted}
        doubts: dict[str, Category] = {}
        for start in count(0, size):
            arrays = self._rows(wanted, start, size, absent)
            doubts = self._unanswered(arrays) | doubts
            n_rows = len(arrays[wanted[0]])
            for at in range(0, n_rows, step):
                yield [arrays[name][at : at + step] for name in wanted]
            if n_rows < size or start + size == self.n_rows:
                break
        self._report(wanted, absent, doubts)

    def _rows(
        self, wanted: list[str], start: int, size: int, absent: dict[str, list[str]]
    ) -> dict[str, Any]:
        """Read some rows, and add to `absent` the lettered missing values that they hold."""
        arrays = {}
        step = _UNCOUNTED_COLUMNS if self.n_rows is None else len(wanted)
        more: dict[str, Any] = {"user_missing": True} if self.kind in _TAGGED else {}
        more |= {"row_offset": start, "row_limit": size}
        for at in range(0, len(wanted), step):
            for name, values, tags in self._columns(wanted[at : at + step], more):
                if tags:
                    absent[name] = sorted({*absent[name], *(f".{tag}" for tag in tags)})
                    values = [None if isinstance(value, str) else value for value in values]
                array = pa.array(values)
                if self._is_duration(name):
                    ticks = pc.round(pc.multiply(array.cast(pa.float64()), 1e6))
                    array = ticks.cast(pa.int64(), safe=False).cast(pa.duration("us"))
                is_single = self.types[name] == "float" and array.type == pa.float64()
                arrays[name] = array.cast(pa.float32()) if is_single else array
        return arrays

    def _is_duration(self, name: str) -> bool:
        return bool(_DURATION.fullmatch(self.formats.get(name) or ""))

    def _columns(
        self, names: list[str], what: dict[str, Any]
    ) -> Iterator[tuple[str, list[Any], list[str] | None]]:
        """Give each column's name, values and lettered missing values. Durations are seconds."""
        durations = list(filter(self._is_duration, names))
        others = [name for name in names if name not in durations]
        for some in filter(None, (durations, others)):
            try:
                lists, meta = self._read(
                    usecols=some, disable_datetime_conversion=some is durations, **what
                )
            except InputError as error:
                if not isinstance(error.__cause__, OverflowError | ValueError) or isinstance(
                    error.__cause__, UnicodeError
                ):
                    raise
                if some[1:]:  # one of them has a date that Python cannot hold
                    yield from self._columns(some[: len(some) // 2], what)
                    yield from self._columns(some[len(some) // 2 :], what)
                    continue
                lists, meta = self._read(usecols=some, disable_datetime_conversion=True, **what)
                lists = {some[0]: self._dates(some[0], lists[some[0]])}
            for name in some:
                yield name, lists.pop(name), meta.missing_user_values.get(name)

    def _dates(self, name: str, counts: list[Any]) -> list[Any]:
        """Turn counts into dates, and those beyond the years 1 to 9999 into None."""
        spelt = self.formats.get(name) or ""
        has_clock = bool(_CLOCK.match(spelt)) or spelt.startswith("YMDHMS")
        epoch, seconds = datetime(1960, 1, 1), 1.0 if has_clock else 86_400.0
        if PROGRAMS[self.kind] == "SPSS":
            epoch, seconds = datetime(1582, 10, 14), 1.0
        elif self.kind == "dta" and has_clock:
            seconds = 0.001

        def date(count: Any) -> Any:
            with suppress(OverflowError, TypeError, ValueError):
                moment = epoch + timedelta(seconds=count * seconds)
                return moment if has_clock else moment.date()
            return None

        self._note(f"has dates beyond the years 1 to 9999 in {name!r}, read as missing.")
        return list(map(date, counts))

    def _read(self, **what: Any) -> _Read:
        read = getattr(self.library, f"read_{self.kind}")
        with self._failing():
            try:
                return self._parsed(read, self.path, what)
            except UnicodeDecodeError:
                if self.encoding:
                    raise
            self.encoding = "cp1252"
            self._note(
                "is not UTF-8, and was read as cp1252; if its text looks wrong, give `encoding`."
            )
            return self._parsed(read, self.path, what)

    def _parsed(self, read: Callable[..., _Read], path: str, what: dict[str, Any]) -> _Read:
        encoding = {} if self.kind == "por" else {"encoding": self.encoding}
        return read(path, output_format="dict", **encoding, **what)

    @contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # those of pyreadstat, of codecs and of dates share no base
            cause = cause_of(error)[:200]
            is_text = isinstance(error, UnicodeError) or "encoding" in cause
            advice = "give its `encoding`" if is_text else "copy or save it again"
            raise InputError(
                f"{self.path} cannot be read as {PROGRAMS[self.kind]} data ({cause}); {advice}."
            ) from error

    def _require_whole(self) -> None:
        """Check the ends that pyreadstat does not: without them, rows or labels are lost unseen."""
        with open(self.path, "rb") as file:
            is_tagged = file.read(1) == b"<"
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - 80, 0))
            end = file.read().rstrip(b"\r\n\x1a\0 ")
        whole = {
            "xport": size % 80 == 0,
            "por": end.endswith(b"Z"),
            "dta": not is_tagged or end.endswith(b"</stata_dta>"),
        }
        if not whole.get(self.kind, True):
            raise InputError(
                f"{self.path} is {PROGRAMS[self.kind]} data that is cut short; copy it again."
            )

    def _catalogued(self, formats: dict[str, str]) -> dict[str, dict[Any, str]]:
        """Look up the columns' formats in the catalogue where SAS keeps their labels."""
        folder, stem = os.path.dirname(self.path), os.path.splitext(self.path)[0]
        near = (f"{stem}.sas7bcat", os.path.join(folder, "formats.sas7bcat"))
        if self.kind != "sas7bdat" or not (path := next(filter(os.path.isfile, near), None)):
            return {}
        name = os.path.basename(path)
        try:
            sets = self._parsed(self.library.read_sas7bcat, path, {})[1].value_labels
        except (self.library.ReadstatError, self.library.PyreadstatError, UnicodeError) as error:
            self._note(f"has no value labels, since {name} cannot be read ({cause_of(error)}).")
            return {}
        keys = {
            column: re.sub(r"[0-9.]+$", "", format_name) for column, format_name in formats.items()
        }
        if labels := {column: sets[key] for column, key in keys.items() if key in sets}:
            self._note(f"takes its value labels from {name}.")
        return labels

    def _valid(self, name: str, labels: dict[Any, str]) -> dict[Category, str]:
        """Leave out the labels of missing values."""
        is_text, ranges = self.types[name] == "string", self.ranges.get(name, ())
        return {
            code: label.strip()
            for value, label in labels.items()
            if isinstance(value, str) == is_text and label.strip()
            if not any(each["lo"] <= value <= each["hi"] for each in ranges)
            if (code := category(value)) is not None
        }

    def _unanswered(self, arrays: dict[str, Any]) -> dict[str, Category]:
        """Find in each column a code whose label says that it is no answer."""
        return {
            name: code
            for name, values in arrays.items()
            if pa.types.is_integer(values.type) or pa.types.is_floating(values.type)
            for code, label in self.value_labels.get(name, {}).items()
            if _NO_ANSWER.search(label) and str(code) not in self.options.missing
            if pc.equal(values, code).true_count
        }

    def _report(
        self, wanted: list[str], absent: dict[str, list[str]], doubts: dict[str, Category]
    ) -> None:
        if labelled := [name for name in wanted if name in self.value_labels]:
            self._note(
                f"has value labels for {quoted(labelled, 6)}. Their codes are read as numbers; "
                "as a class or under `categorical` they show their labels."
            )
        if declared := [
            f"{', '.join(spans)} in {name!r}" for name, spans in absent.items() if spans
        ]:
            self._note(f"declares missing values, which were read as such: {_some(declared)}.")
        if doubts:
            codes = [f"{c} ({self.value_labels[n][c]!r}) in {n!r}" for n, c in doubts.items()]
            self._note(
                "has codes whose labels suggest a non-response but that are not declared "
                f"missing, so they count as values: {_some(codes)}. To leave them out, give "
                "`missing`."
            )

    def _note(self, text: str) -> None:
        if (note := f"{self.path} {text}") not in self.notes:
            self.notes.append(note)


def _span(bounds: dict[str, Any]) -> str:
    """Spell a missing value or a range of them, as SPSS does."""

    def end(value: Any) -> str:
        if isinstance(value, str):
            return repr(value)
        if abs(value) > 1e300:
            return "lowest" if value < 0 else "highest"
        return str(category(value))

    return " to ".join(dict.fromkeys([end(bounds["lo"]), end(bounds["hi"])]))


def _some(items: list[str], most: int = 6) -> str:
    more = f"; and {len(items) - most:,} more columns" if len(items) > most else ""
    return "; ".join(items[:most]) + more
