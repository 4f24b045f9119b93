"""Frames of libraries other than pandas and Polars, which are read through Arrow."""

import re
from typing import Any

from typoclass.errors import InputError

# What Arrow calls a pandas index that had no name.
_is_index = re.compile(r"__index_level_\d+__").fullmatch


def speaks_arrow(obj: Any) -> bool:
    protocols = "__arrow_c_stream__", "__arrow_c_array__", "__dataframe__"
    return any(hasattr(type(obj), protocol) for protocol in protocols)


def as_pandas(obj: Any, name: str) -> Any:
    """Return a frame or, for a lone column, a series. Nulls are missing."""
    import pyarrow as pa
    from pyarrow.interchange import from_dataframe

    try:
        if hasattr(obj, "__arrow_c_stream__"):
            rows = pa.chunked_array(obj)
        elif hasattr(obj, "__arrow_c_array__"):
            rows = pa.chunked_array([pa.array(obj)])
        else:
            rows = from_dataframe(obj).to_struct_array()
        if not pa.types.is_struct(rows.type):
            return rows.to_pandas(date_as_object=False)
        names = [field.name for field in rows.type]
        table = pa.Table.from_arrays(rows.flatten(), names)
        kept = [j for j, each in enumerate(names) if not _is_index(each)]
        return table.select(kept).to_pandas(date_as_object=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
        raise InputError(f"Arrow cannot read {name} ({error}); pass a pandas frame.") from error
