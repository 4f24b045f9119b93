"""The variables of an analysis, and where each lies in a block and in the moments."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Category = str | int | float | bool


@dataclass(frozen=True)
class Variable:
    """A column: numeric, or categorical with its categories in the order of their codes."""

    name: str
    categories: tuple[Category, ...] | None = None


@dataclass(frozen=True)
class Context:
    """What bears on a row, beside its own cells.

    Attributes
    ----------
    groups : the name of the column whose values are groups of rows that share a cluster
    concomitants : the variables that the clusters' shares depend on
    offset, trials : the names of a regression's columns for those
    subtracts_offset : whether a block holds y less the offset, as least squares takes it
    in_time : whether the rows' order is time, so that a block holds their positions
    sequence : the name of the column that then tells their series apart
    """

    groups: str | None = None
    concomitants: tuple[Variable, ...] = ()
    offset: str | None = None
    trials: str | None = None
    subtracts_offset: bool = False
    in_time: bool = False
    sequence: str | None = None

    def __bool__(self) -> bool:
        return self != Context()

    @property
    def bears_on_labels(self) -> bool:
        return self.groups is not None or bool(self.concomitants) or self.in_time

    @property
    def terms(self) -> list[str]:
        """Name a block's concomitant columns: the numbers, then every category but the first."""
        numbers = [v.name for v in self.concomitants if v.categories is None]
        return numbers + [
            f"{v.name}={c}" for v in self.concomitants for c in (v.categories or ())[1:]
        ]

    def to_json(self) -> dict[str, Any]:
        stated = {name: value for name, value in vars(self).items() if value}
        return stated | {
            "groups": self.groups,
            "concomitants": Variables((self.concomitants,)).to_json(),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        concomitants: Any = Variables.from_json(stored["concomitants"]).sets[0]
        return cls(**stored | {"concomitants": concomitants})


@dataclass(frozen=True)
class Variables:
    """Sets of variables: X and Y, or more.

    A block holds the numeric variables in `values` and the categorical ones in `codes`, each in
    order of appearance through the sets. Vectors and matrices run over *features*: the numeric
    variables first, then one feature for each category.
    """

    sets: tuple[tuple[Variable, ...], ...]
    context: Context = Context()

    @cached_property
    def numeric(self) -> tuple[Variable, ...]:
        return tuple(v for members in self.sets for v in members if v.categories is None)

    @cached_property
    def categorical(self) -> tuple[Variable, ...]:
        return tuple(v for members in self.sets for v in members if v.categories is not None)

    @cached_property
    def offsets(self) -> NDArray[np.int64]:
        """Where each categorical variable starts among all categories, then their total."""
        return np.cumsum([0, *(len(v.categories or ()) for v in self.categorical)], dtype=np.int64)

    @cached_property
    def n_features(self) -> int:
        return len(self.numeric) + int(self.offsets[-1])

    @cached_property
    def features(self) -> tuple[NDArray[np.intp], ...]:
        """The positions of each set's features."""
        numbers, categories = 0, len(self.numeric)
        positions = []
        for members in self.sets:
            features: list[int] = []
            for variable in members:
                if variable.categories is None:
                    features.append(numbers)
                    numbers += 1
                else:
                    features.extend(range(categories, categories + len(variable.categories)))
                    categories += len(variable.categories)
            positions.append(np.array(features, dtype=np.intp))
        return tuple(positions)

    @cached_property
    def dimensions(self) -> tuple[int, ...]:
        """The rank that each set can have once centred."""
        return tuple(
            sum(1 if v.categories is None else len(v.categories) - 1 for v in members)
            for members in self.sets
        )

    def feature_names(self, index: int) -> list[str]:
        """Name the features of one set; a category is called `variable=category`."""
        names = []
        for variable in self.sets[index]:
            if variable.categories is None:
                names.append(variable.name)
            else:
                names.extend(f"{variable.name}={category}" for category in variable.categories)
        return names

    def to_json(self) -> list[list[dict[str, Any]]]:
        return [
            [
                {"name": v.name, "categories": None if v.categories is None else [*v.categories]}
                for v in members
            ]
            for members in self.sets
        ]

    @classmethod
    def from_json(cls, sets: list[list[dict[str, Any]]]) -> Self:
        def variable(name: str, categories: list[Category] | None) -> Variable:
            return Variable(name, None if categories is None else tuple(categories))

        return cls(tuple(tuple(variable(**v) for v in members) for members in sets))
