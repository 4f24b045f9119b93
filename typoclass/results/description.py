"""The clusters, by columns that need not have been fitted. `describing` counts these figures."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import repeat
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.variables import Category

if TYPE_CHECKING:
    import pandas as pd

ALL = "all"
#: A statistic's name, its category or "", and its value in each cluster and then in all.
Line = tuple[str, Category, Array]


class Inference(NamedTuple):
    """How well corrected means or shares are known, in their shape; and the test that all the
    clusters have the same."""

    std_error: Floats
    lower: Floats
    upper: Floats
    chi_square: float
    df: float
    p_value: float


@dataclass(frozen=True, eq=False)
class ColumnDescription:
    """One column. Each array has an entry for each cluster, and a last one for all together.

    Attributes
    ----------
    count, missing : the rows that have a value, and those that have none or an infinite one
    weight : the total weight of the former
    inference : if all but the counts are corrected for wrong labels
    """

    name: str
    count: Array
    missing: Array
    weight: Floats
    inference: Inference | None = field(default=None, kw_only=True)

    def lines(self, weighted: bool) -> Iterator[Line]:
        yield "count", "", self.count
        yield "missing", "", self.missing
        if weighted:
            yield "weight", "", self.weight

    def _closing(self, link: str, categories: Sequence[Category]) -> Iterator[Line]:
        """Give the errors and the test if there are such, and else the `link` to the clusters."""
        if self.inference is None:
            yield from ((key, "", self._overall(getattr(self, key))) for key in (link, "by_chance"))
            return
        for key, value in self.inference._asdict().items():
            if np.ndim(value):
                yield from zip(repeat(key), categories, value.reshape(len(value), -1).T)
            else:
                yield key, "", self._overall(value)

    @property
    def _n_clusters(self) -> int:
        return int(np.count_nonzero(self.count[:-1]))

    def _overall(self, value: float) -> Floats:
        return np.append(np.full(len(self.count) - 1, np.nan), value)


@dataclass(frozen=True, eq=False)
class NumericDescription(ColumnDescription):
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
        yield from self._closing("explained", [""])


@dataclass(frozen=True, eq=False)
class CategoricalDescription(ColumnDescription):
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
        # An index would take True for another column's 1.
        labels = [str(each) if isinstance(each, bool) else each for each in self.categories]
        yield from zip(repeat("share"), labels, self.shares.T)
        yield from self._closing("association", labels)


_KINDS: dict[str, type[NumericDescription | CategoricalDescription]] = {
    "numeric": NumericDescription,
    "categorical": CategoricalDescription,
}
#: The statistics, in an order that both kinds of column follow.
_STATISTICS = (
    *("count", "missing", "weight", "mean", "std"),
    *("explained", "share", "association", "by_chance"),
    *Inference._fields,
)


@dataclass(frozen=True, eq=False)
class Description:
    """Some columns, over all the rows that have a cluster.

    Attributes
    ----------
    n_rows : the rows described
    n_excluded : the others, which have no cluster or no weight
    n_outliers : of the rows described, the outliers, which count with their nearest cluster
    weighted : whether the rows had weights
    notes : why any column that was asked for is left out, or is in doubt
    method : "labels", or "bch" if the figures are corrected for wrong labels
    """

    columns: tuple[NumericDescription | CategoricalDescription, ...]
    n_rows: int
    n_excluded: int
    n_outliers: int
    weighted: bool
    notes: tuple[str, ...] = ()
    method: str = "labels"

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
            [
                [place[key] for key in labelled]
                for place, labelled in zip(places, keys, strict=True)
            ],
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
        columns = []
        for each in self.columns:
            figures = vars(each) | {"by_chance": each.by_chance}
            del figures["inference"]
            if each.inference:
                figures |= each.inference._asdict()
            columns.append({"kind": kinds[type(each)]} | {k: _plain(v) for k, v in figures.items()})
        return vars(self) | {"columns": columns, "notes": list(self.notes)}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        values = {f.name: stored[f.name] for f in fields(cls) if f.name in stored}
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


def _column(stored: Mapping[str, Any]) -> NumericDescription | CategoricalDescription:
    def restored(name: str, value: Any) -> Any:
        if name == "categories":
            return tuple(value)
        if isinstance(value, list):
            return np.array(value, np.int64 if name in ("count", "missing") else np.float64)
        return math.nan if value is None else value

    kind = _KINDS[stored["kind"]]
    values = {f.name: restored(f.name, stored[f.name]) for f in fields(kind) if not f.kw_only}
    if "std_error" in stored:
        values["inference"] = Inference(*(restored(key, stored[key]) for key in Inference._fields))
    return kind(**values)
