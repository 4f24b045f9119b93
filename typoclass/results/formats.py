"""Blocks of columns as Arrow tables, and as CSV that a spreadsheet can open safely."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from typoclass.core.block import Array
from typoclass.results.fields import Field

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NEGATIVE = r"^-([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


def arrow_table(fields: Sequence[Field], columns: Sequence[Array]) -> Any:
    """Return the columns with categories spelled out, and null for whatever is missing."""
    return pa.table(list(map(_arrow, fields, columns)), [field.name for field in fields])


def _arrow(field: Field, values: Array) -> Any:
    if field.categories is not None:
        mixed = len(set(map(type, field.categories))) > 1
        names = [str(each) for each in field.categories] if mixed else list(field.categories)
        return pa.array(names).take(pa.array(values, mask=values < 0))
    if values.dtype.kind == "T":
        return pa.array(values.astype(object), pa.string(), mask=values == "")
    return pa.array(values, from_pandas=True)


def csv_header(fields: Sequence[Field]) -> bytes:
    line = io.StringIO()
    # With this ending, a name that holds either of its characters is quoted.
    csv.writer(line, lineterminator="\r\n").writerow(
        _as_text(pa.array([field.name for field in fields])).to_pylist()
    )
    return line.getvalue().removesuffix("\r\n").encode() + b"\n"


def csv_rows(fields: Sequence[Field], columns: Sequence[Array]) -> Any:
    """Return the lines of these rows, as an Arrow buffer."""
    cells = list(map(_cells, fields, columns))
    out = pa.BufferOutputStream()
    table = pa.table(cells, [field.name for field in fields])
    pyarrow.csv.write_csv(table, out, pyarrow.csv.WriteOptions(include_header=False))
    return out.getvalue()


def _cells(field: Field, values: Array) -> Any:
    cells = _arrow(field, values)
    if pa.types.is_string(cells.type):
        return _as_text(cells)
    if values.dtype == np.float64:
        # Long identifiers that were stored as floats would otherwise get an exponent.
        present = values[~np.isnan(values)]
        if (np.abs(present) <= 2**53).all() and (present == np.rint(present)).all():
            return cells.cast(pa.int64())
    return cells


def _as_text(texts: Any) -> Any:
    """Put an apostrophe before what a spreadsheet would run; quotation marks do not stop it."""
    runs = pc.and_not(*(pc.match_substring_regex(texts, form) for form in (_FORMULA, _NEGATIVE)))
    return pc.if_else(runs, pc.binary_join_element_wise("'", texts, ""), texts)
