"""The clusters, by columns that need not have been fitted. `describing` counts these figures."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.variables import Category

if TYPE_CHECKING:
    import pandas as pd

ALL = "all"
#: A statistic's name, its category or "", and its value in each cluster and then in all.
Line = tuple[str, Category, Array]


@dataclass(frozen=True, eq=False)
class Counted:
    """One column. Each array has an entry for each cluster, and a last one for all together.

    Attributes
    ----------
    count, missing : the rows that have a value, and those that have none or an infinite one
    weight : the total weight of the former
    """

    name: str
    count: Array
    missing: Array
    weight: Floats

    def lines(self, weighted: bool) -> Iterator[Line]:
        yield "count", "", self.count
        yield "missing", "", self.missing
        if weighted:
            yield "weight", "", self.weight

    @property
    def _n_clusters(self) -> int:
        return int(np.count_nonzero(self.count[:-1]))

    def _overall(self, value: float) -> Floats:
        return np.append(np.full(len(self.count) - 1, np.nan), value)


@dataclass(frozen=True, eq=False)
class Numbers(Counted):
    """A numeric column. A figure that too few rows cannot give is NaN.

    Attributes
    ----------
    mean, std : weighted; the deviation's divisor is n − 1
    explained : η², the share of the sum of squares that lies between the clusters
    """

    mean: Floats
    std: Floats
    explained: float

    @property
    def by_chance(self) -> float:
        """The mean η² of so many unweighted rows, if they were dealt to the clusters at random."""
        if math.isnan(self.explained):
            return math.nan
        return (self._n_clusters - 1) / (int(self.count[-1]) - 1)

    def lines(self, weighted: bool) -> Iterator[Line]:
        yield from super().lines(weighted)
        yield "mean", "", self.mean
        yield "std", "", self.std
        yield "explained", "", self._overall(self.explained)
        yield "by_chance", "", self._overall(self.by_chance)


@dataclass(frozen=True, eq=False)
class Categories(Counted):
    """A categorical column.

    Attributes
    ----------
    categories : those that some described row has
    shares : (clusters + 1, categories) of each cluster's weight, so that a row adds up to 1
    association : Cramér's V, from 0 to 1; NaN with one cluster or one category
    """

    categories: tuple[Category, ...]
    shares: Floats
    association: float

    @property
    def by_chance(self) -> float:
        """The root mean square of V, if so many unweighted rows were dealt at random."""
        if math.isnan(self.association):
            return math.nan
        return math.sqrt((max(self._n_clusters, len(self.categories)) - 1) / (self.count[-1] - 1))

    def lines(self, weighted: bool) -> Iterator[Line]:
        yield from super().lines(weighted)
        for category, shares in zip(self.categories, self.shares.T, strict=True):
            # An index would take True for another column's 1.
            yield "share", str(category) if isinstance(category, bool) else category, shares
        yield "association", "", self._overall(self.association)
        yield "by_chance", "", self._overall(self.by_chance)


_KINDS: dict[str, type[Numbers | Categories]] = {"numeric": Numbers, "categorical": Categories}
#: The statistics, in an order that both kinds of column follow.
_STATISTICS = (
    *("count", "missing", "weight", "mean", "std"),
    *("explained", "share", "association", "by_chance"),
)


@dataclass(frozen=True, eq=False)
class Described:
    """Some columns, over all the rows that have a cluster.

    Attributes
    ----------
    n_rows : the rows described
    n_excluded : the others, which have no cluster or no weight
    n_outliers : of the rows described, the outliers, which count with their nearest cluster
    weighted : whether the rows had weights
    notes : why any column that was asked for is left out
    """

    columns: tuple[Numbers | Categories, ...]
    n_rows: int
    n_excluded: int
    n_outliers: int
    weighted: bool
    notes: tuple[str, ...] = ()

    def frame(self) -> "pd.DataFrame":
        """Return a row for each cluster and one for all, by column, statistic and category."""
        import pandas as pd

        lines = [(c.name, *line) for c in self.columns for line in c.lines(self.weighted)]
        *keys, values = zip(*lines, strict=True)
        # Levels in the order of their use keep the codes sorted, which pandas wants for a look-up.
        orders = [keys[0], _STATISTICS, ("", *keys[2])]
        places = [{key: j for j, key in enumerate(dict.fromkeys(order))} for order in orders]
        clusters = pd.Index([*range(len(values[0]) - 1), ALL], name="cluster")
        frame = pd.DataFrame(dict(enumerate(values)), clusters)
        frame.columns = pd.MultiIndex(
            [list(place) for place in places],
            [[place[key] for key in own] for place, own in zip(places, keys, strict=True)],
            names=["column", "statistic", "category"],
        )
        frame.attrs = {name: getattr(self, name) for name in ("n_rows", "n_excluded", "n_outliers")}
        return frame

    def table(self) -> "pd.DataFrame":
        """Return the same figures with plain labels, and a column for each cluster."""
        table = self.frame().T
        labels = [f"{name}: {what} {category}".strip() for name, what, category in table.index]
        return table.set_axis(labels).set_axis(list(map(str, table.columns)), axis=1)

    def to_json(self) -> dict[str, Any]:
        kinds = {kind: name for name, kind in _KINDS.items()}
        columns = [
            {"kind": kinds[type(each)]}
            | {k: _plain(v) for k, v in (vars(each) | {"by_chance": each.by_chance}).items()}
            for each in self.columns
        ]
        return vars(self) | {"columns": columns, "notes": list(self.notes)}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        values = {f.name: stored[f.name] for f in fields(cls)}
        values["columns"] = tuple(map(_column, stored["columns"]))
        values["notes"] = tuple(stored["notes"])
        return cls(**values)


def _plain(value: Any) -> Any:
    """Return a JSON value, with null for a figure that is unknown."""
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    if isinstance(value, tuple):
        return list(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _column(stored: Mapping[str, Any]) -> Numbers | Categories:
    def restored(name: str, value: Any) -> Any:
        if name == "categories":
            return tuple(value)
        if isinstance(value, list):
            return np.array(value, np.int64 if name in ("count", "missing") else np.float64)
        return math.nan if value is None else value

    kind = _KINDS[stored["kind"]]
    return kind(**{f.name: restored(f.name, stored[f.name]) for f in fields(kind)})
