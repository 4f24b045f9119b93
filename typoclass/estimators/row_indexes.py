"""The pandas and xarray indexes of the arguments: do they label the same rows?"""

import sys
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from typoclass.data.python_objects import cubes_of
from typoclass.errors import InputError
from typoclass.estimators.warning import warn


def compare_indexes(**arguments: Any) -> None:
    warn(notes_on_indexes(**arguments))


def notes_on_indexes(**arguments: Any) -> tuple[str, ...]:
    """Say which arguments label their rows otherwise than the first that has labels."""
    indexes = {
        name: index for name, each in arguments.items() if (index := row_index(each)) is not None
    }
    notes = []
    for first, second in product(list(indexes)[:1], list(indexes)[1:]):
        one, other, pair = indexes[first], indexes[second], (arguments[first], arguments[second])
        if len(one) != len(other) or one.equals(other):
            continue
        if not (
            cubes := [cube for each in pair if _is_xarray(each) for cube in cubes_of(each, "x")]
        ):
            advice = f"with {second}.loc[{first}.index]"
        elif len(cubes) == 2 and not any(cube.anonymous for cube in cubes):
            continue  # a `Source` compares all their dimensions
        else:
            advice = "first"
        notes.append(
            f"{first} and {second} have different indexes, but rows are paired by position; "
            f"align them {advice}, or pass {second}.to_numpy() if the order is right."
        )
    return tuple(notes)


def _is_xarray(data: Any) -> bool:
    return isinstance(data, getattr(sys.modules.get("xarray"), "DataArray", ()))


def row_index(data: Any) -> Any:
    """Return the pandas index of an argument's rows, if it has one."""
    if _is_xarray(data):
        return data.indexes.get(data.dims[0]) if data.ndim in (1, 2) else None
    pd, data = sys.modules.get("pandas"), _frame(data)
    return data.index if pd and isinstance(data, pd.DataFrame | pd.Series) else None


def _frame(data: Any) -> Any:
    """Return what labels an argument's rows: itself, or the `obs` of an AnnData."""
    return data.obs if type(data).__name__ == "AnnData" else data


def index_hash(data: Any) -> list[int] | None:
    """Sum up a pandas argument's index in two hashes: of its labels, and of their order."""
    pd, data = sys.modules.get("pandas"), _frame(data)
    if pd is None or not isinstance(data, pd.DataFrame | pd.Series):
        return None
    hashes = pd.util.hash_pandas_object(data.index, categorize=False).to_numpy()
    ordered = hashes @ np.arange(1, 2 * len(hashes), 2, dtype=np.uint64)
    return [int(each) >> 12 for each in (hashes.sum(), ordered)]  # any JSON reader holds 52 bits


def require_index(name: str, data: Any, mark: Sequence[int] | None) -> None:
    """Raise if an argument has another pandas index than the one that gave this `index_hash`."""
    if not mark or (hashes := index_hash(data)) is None or hashes == list(mark):
        return
    if hashes[0] == mark[0]:
        raise InputError(
            f"{name} has the rows of the fit in another order; pass {name}.loc[X.index]."
        )
    raise InputError(
        f"{name} has another index than the X that was fitted; pass {name}.loc[X.index] or, if "
        f"its rows are those of X in their order, {name}.set_axis(X.index)."
    )
