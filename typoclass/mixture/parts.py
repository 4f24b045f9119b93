"""What the parts of a mixture have in common: they are stored by name, and hold a row a cluster."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import Moments
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.models import Model, Study

_KINDS: dict[str, Any] = {"moments": Moments, "block": Block}


@dataclass(frozen=True, eq=False)
class Stored:
    """A frozen dataclass that results and checkpoints hold, field by field.

    A subclass gives the name that it is stored under: `class Angles(Components, kind="angles")`.
    A field that is added later needs a default, which is what earlier results get.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind:
            cls.kind, _KINDS[kind] = kind, cls


@dataclass(frozen=True, eq=False)
class ClusterSums(Stored):
    """Statistics that add up over rows: numbers, arrays with a row a cluster, or other sums.

    One that is None was not gathered, and is then None in any total.
    """

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(None if a is None or b is None else a + b for a, b in pairs))

    def times(self, factor: float) -> Self:
        values = vars(self).values()
        return type(self)(
            *(
                a.times(factor) if isinstance(a, ClusterSums) else a if a is None else a * factor
                for a in values
            )
        )

    def scaled(self, factors: Floats) -> Self:
        """Multiply each cluster's sums by a factor of its own. What they have in common stays."""

        def scaled(a: Any) -> Any:
            return (
                a.scaled(factors)
                if isinstance(a, ClusterSums)
                else (a.T * factors).T
                if np.ndim(a)
                else a
            )

        return type(self)(*map(scaled, vars(self).values()))

    def take(self, clusters: Sequence[int]) -> Self:
        """Return the sums of these clusters, in this order."""
        values, order = vars(self).values(), list(clusters)
        return type(self)(
            *(
                a.take(order) if isinstance(a, ClusterSums) else a[order] if np.ndim(a) else a
                for a in values
            )
        )


@dataclass(frozen=True, eq=False)
class Part(Stored):
    """One side of a mixture, with its parameters."""

    #: The fields that hold parameters with a row a cluster, and those that hold common ones.
    by_cluster: ClassVar[tuple[str, ...]] = ()
    in_common: ClassVar[tuple[str, ...]] = ()
    #: The fields that hold other parts, or None. A part that has such has no parameters of its own.
    children: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        # Products round by the order in memory, and a resumed fit must round as the first did.
        for name in (*self.by_cluster, *self.in_common):
            vars(self)[name] = np.asarray(getattr(self, name), np.float64, order="C")

    @property
    def n_clusters(self) -> int:
        if self.children:
            return next(iter(self._children.values())).n_clusters
        return len(getattr(self, self.by_cluster[0]))

    @property
    def _children(self) -> "dict[str, Part]":
        return {name: part for name in self.children if (part := getattr(self, name))}

    def take(self, clusters: Sequence[int]) -> Self:
        """Return these clusters, in this order. One may be listed several times."""
        order = list(clusters)
        taken: dict[str, Any] = {name: getattr(self, name)[order] for name in self.by_cluster}
        return replace(self, **taken, **{n: part.take(order) for n, part in self._children.items()})

    def units(self) -> Mapping[str, Any]:
        """Return the scale of those parameters that depend on the data's units."""
        return {}

    def vector(self) -> Floats:
        """Return the parameters as one vector, free of the data's units."""
        if self.children:
            return np.concatenate([part.vector() for part in self._children.values()])
        units, names = self.units(), (*self.by_cluster, *self.in_common)
        return np.concatenate([(getattr(self, n) / units.get(n, 1.0)).ravel() for n in names])

    def at(self, vector: Floats) -> Self | None:
        """Return the part with the parameters of a `vector`, or near them, if there is one."""
        units, new, start = self.units(), dict[str, Any](), 0
        for name, part in self._children.items():
            size = len(part.vector())
            new[name], start = part.at(vector[start : start + size]), start + size
        if self.children:
            return replace(self, **new) if all(new.values()) else None
        for name in (*self.by_cluster, *self.in_common):
            old = getattr(self, name)
            piece, start = vector[start : start + old.size], start + old.size
            new[name] = piece.reshape(old.shape) * units.get(name, 1.0)
        return replace(self, **new)._allowed(self)

    def _allowed(self, before: Self) -> Self | None:
        """Return the part within the bounds of its parameters, after a leap from `before`."""
        return self if self.is_sound() else None

    def is_sound(self) -> bool:
        """Whether the parameters define a distribution."""
        if self.children:
            return all(part.is_sound() for part in self._children.values())
        return bool(np.isfinite(self.vector()).all())


def to_form(value: Any, arrays: dict[str, Array], path: str, variables: Variables) -> Any:
    """Describe a part in JSON values, and put its numbers in `arrays`, under names from `path`.

    The model and the `variables` are only referred to.
    """

    def inner(name: object, member: Any) -> Any:
        return to_form(member, arrays, f"{path}/{name}", variables)

    if isinstance(value, np.ndarray | float):
        arrays[path] = np.asarray(value)
        return {"array": path, "type": "float" if isinstance(value, float) else value.dtype.name}
    if isinstance(value, Stored | Moments | Block):
        members = {each.name: inner(each.name, getattr(value, each.name)) for each in fields(value)}
        return {"kind": getattr(value, "kind", type(value).__name__.lower()), "fields": members}
    if isinstance(value, Variables):
        return {"variables": None if value.sets == variables.sets else value.to_json()}
    if isinstance(value, Study):
        return {"study": inner("pooled", value.pooled)}
    if isinstance(value, Model):
        return {"model": value.name}
    if isinstance(value, tuple):
        return [inner(i, member) for i, member in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def from_form(form: Any, arrays: Mapping[str, Array], model: Model, study: Study) -> Any:
    """Rebuild what `to_form` described, for this model and the study's variables."""

    def inner(member: Any) -> Any:
        return from_form(member, arrays, model, study)

    match form:
        case {"array": path, "type": "float"}:
            return float(arrays[path])
        case {"array": path, "type": name}:
            return np.asarray(arrays[path], name)
        case {"kind": kind, "fields": members}:
            if kind not in _KINDS:
                raise InputError(
                    f"The fit has a part of the kind {kind!r}, which is not known here; import "
                    "the module that defines it, or upgrade typoclass."
                )
            return _KINDS[kind](**{name: inner(member) for name, member in members.items()})
        case {"variables": sets}:
            return Variables.from_json(sets) if sets else study.variables
        case {"study": pooled}:
            return replace(study, pooled=inner(pooled))
        case {"model": _}:
            return model
        case list():
            return tuple(map(inner, form))
    return form
