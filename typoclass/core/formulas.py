"""The formulas of derived columns, such as `log(income)` and `age^2`. None is run as code."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.errors import InputError

FUNCTIONS = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, "asinh": np.arcsinh}
_OPERATIONS: dict[str, Any] = {"*": np.multiply, "/": np.divide, "^": np.power, **FUNCTIONS}
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_CALL = re.compile(r"(\w*)\s*\((.*)\)")
LONGEST = 500


class Formula(NamedTuple):
    """An operation on formulas, numbers and the names of columns."""

    operation: str
    operands: tuple[Any, ...]

    @property
    def names(self) -> list[str]:
        """The columns that it needs, each once."""
        parts = (o.names if isinstance(o, Formula) else [o] for o in self.operands)
        return [*dict.fromkeys(name for part in parts for name in part if isinstance(name, str))]

    def of(self, columns: Mapping[str, Any]) -> Floats:
        """Work it out. What is undefined is NaN or infinite."""
        values = (
            o.of(columns) if isinstance(o, Formula) else columns[o] if isinstance(o, str) else o
            for o in self.operands
        )
        with np.errstate(all="ignore"):
            return np.asarray(_OPERATIONS[self.operation](*values), np.float64)


def parsed(text: str, is_column: Callable[[str], bool]) -> Formula | None:
    """Read a formula, or give None if this is none. Any part that names a column is that column.

    A name that is no column stays in the formula, for the caller to complain of.
    """
    formula = _read(text, is_column) if len(text) <= LONGEST and {*text} & {*"(^*/"} else None
    return formula if isinstance(formula, Formula) and formula.names else None


def _read(text: str, is_column: Callable[[str], bool]) -> Formula | float | str:
    if is_column(text := text.strip()):
        return text
    if _NUMBER.fullmatch(text):
        return float(text)
    powers = [*_outside_brackets(text, "^")]
    # A name may hold a sign, as km/h does, so the longest last factor that is a name is taken.
    if products := [*_outside_brackets(text, "*/")]:
        end = powers[-1] if powers and powers[-1] > products[-1] else len(text)
        named = (j for j in [-1, *products] if is_column(text[j + 1 : end].strip()))
        products = [j for j in [next(named, products[-1])] if j >= 0]
    for j in (products or powers)[:1]:
        return Formula(text[j], (_read(text[:j], is_column), _read(text[j + 1 :], is_column)))
    if call := _CALL.fullmatch(text):
        if not call[1]:
            return _read(call[2], is_column)
        if call[1] in FUNCTIONS:
            return Formula(call[1], (_read(call[2], is_column),))
        if is_column(call[2].strip()):
            known = ", ".join(FUNCTIONS)
            raise InputError(f"{text!r} has the unknown function {call[1]!r}; use one of {known}.")
    return text


def _outside_brackets(text: str, signs: str) -> Iterator[int]:
    depth = 0
    for j, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character in signs and not depth and 0 < j < len(text) - 1:
            yield j
