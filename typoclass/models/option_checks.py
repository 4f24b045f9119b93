"""Checks of options that several models have. Each returns a JSON value."""

from numbers import Real
from typing import Any

import numpy as np

from typoclass.errors import InputError


def checked_confidence(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"`confidence` must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return float(level)


def checked_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)
