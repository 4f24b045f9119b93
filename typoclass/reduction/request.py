"""What a user asks of the reduction, and which sets that reduces."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from hashlib import sha256
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.models import Model
from typoclass.models.option_checks import checked_flag

#: A number of components, or a share of the variance.
Size = int | float


@dataclass(frozen=True, eq=False)
class ReductionOptions:
    """See the estimators for what each means. `column_weights` are by the index of the set."""

    reduce: Size | tuple[Size | None, ...] | None = None
    standardize: bool = False
    column_weights: Mapping[int, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        given: Any = self.reduce
        several = isinstance(given, list | tuple | np.ndarray)
        object.__setattr__(self, "reduce", tuple(map(_size, given)) if several else _size(given))
        checked_flag("standardize", self.standardize)

    def __bool__(self) -> bool:
        return any(self.reduce) if isinstance(self.reduce, tuple) else bool(self.reduce)

    def shared_with(self, model: Model) -> tuple[Self, Model]:
        """A model that can standardise does so itself, unless it is to see only coordinates."""
        in_model = model.options().get("standardize")
        if not self and (self.column_weights or (self.standardize and in_model is None)):
            name = "`column_weights`" if self.column_weights else "`standardize`"
            raise InputError(
                f"With this model, {name} applies only to the reduction; add `reduce`."
            )
        if in_model is None or not (in_model or self.standardize):
            return self, model
        changes: dict[str, Any] = {"standardize": not self}
        return replace(self, standardize=bool(self)), replace(model, **changes)

    def sizes(self, model: Model, variables: Variables) -> dict[int, Size]:
        """Say how far to reduce each set that is to be reduced."""
        sets = variables.sets
        if not isinstance(self.reduce, tuple):
            sizes = dict.fromkeys(self._chosen(model, variables), self.reduce or 0)
        elif len(self.reduce) == len(sets):
            sizes = {s: size for s, size in enumerate(self.reduce) if size}
        else:
            raise InputError(
                f"`reduce` has {len(self.reduce)} values for {len(sets)} "
                f"{'set' if len(sets) == 1 else 'sets'} of columns; give one, or one for each set."
            )
        if model.regresses and 1 in sizes:
            raise InputError(
                "A regression's responses are never reduced; give `reduce` one value, which "
                "applies to X."
            )
        for variable in (each for s in sizes for each in sets[s] if each.categories is not None):
            raise InputError(
                f"`reduce` takes sets of numbers, but {variable.name!r} holds categories; leave it "
                "out, or leave its set unreduced."
            )
        for s in self.column_weights.keys() - sizes.keys():
            raise InputError(f"Set {s + 1} has `column_weights` but is not reduced; reduce it too.")
        return sizes

    def _chosen(self, model: Model, variables: Variables) -> list[int]:
        """One value is for the sets that it narrows or that have weights, or else the first."""
        sets = variables.sets[:1] if model.regresses else variables.sets
        counts = [sum(each.categories is None for each in members) for members in sets]
        most = max(self.reduce if isinstance(self.reduce, int) else 1, 1)
        return [s for s, n in enumerate(counts) if n > most or s in self.column_weights] or [0]

    def to_json(self) -> dict[str, Any]:
        """Describe the request, so that two can be compared."""
        weights = b"".join(b"%d" % s + w.tobytes() for s, w in self.column_weights.items())
        return {
            "reduce": list(self.reduce) if isinstance(self.reduce, tuple) else self.reduce,
            "standardize": bool(self.standardize),
            "column_weights": sha256(weights).hexdigest()[:12] if weights else None,
        }


def _size(given: Any) -> Size | None:
    if given is None:
        return None
    if isinstance(given, Real) and not isinstance(given, bool):
        if isinstance(given, Integral) and int(given) >= 1:
            return int(given)
        if 0 < float(given) < 1:
            return float(given)
    raise InputError(
        "`reduce` takes a whole number of components, a share of the variance under 1, or one of "
        f"those for each set, not {given!r}."
    )
