"""Typological generalised canonical analysis."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

from sklearn.utils import Tags

from typoclass.data import Column, Table
from typoclass.data.matching import Matcher
from typoclass.errors import InputError
from typoclass.estimators.arguments import REINDEX, ArgumentReader, are_made_up, by_names, matched
from typoclass.estimators.base import Typological
from typoclass.models.gcca import GCCA
from typoclass.results.result import Result


@dataclass(eq=False, repr=False)
class TypologicalGCCA(Typological):
    """Clusters of rows, each with its own canonical analysis of several sets of columns.

    Under "diday" it maximises the sum, over clusters and axes, of the eigenvalues of the sum of
    the sets' projectors (E. Diday, *Canonical analysis from the automatic classification point of
    view*, §5). With categorical sets this is local multiple correspondence analysis. `y` is unused.

    With two sets, the eigenvalues are 1 + the canonical correlations. With one categorical column
    in each of S sets, they are S times the inertias of the indicator matrix.

    Parameters
    ----------
    sets : list of lists of column names or positions, optional
        By default each column of X is a set.
    ridge : float, default 0
        Add this share of each column's variance over all rows to its variance in every cluster.
        It steadies the axes where the columns are many or nearly dependent.

    Examples
    --------
    >>> from typoclass import TypologicalGCCA
    >>> from typoclass.datasets import load_penguins
    >>> sets = [["bill_length_mm", "bill_depth_mm"], ["body_mass_g"], ["island", "sex"]]
    >>> fit = TypologicalGCCA(n_clusters=1, sets=sets).fit(load_penguins())
    >>> fit.clusters_[0].set_correlations.shape
    (3, 2)
    """

    _: KW_ONLY
    sets: Sequence[Sequence[str | int]] | None = None
    ridge: float = 0.0

    def predict(self, X: Any, *, concomitant: Any = None) -> Any:
        """Predict the second set from the first. The other columns of X may be NaN."""
        return self._expectations(self._new_rows(X, n_sets=1, concomitant=concomitant))

    def _model(self) -> GCCA:
        return GCCA(ridge=self.ridge)

    def _reader(self, result: Result | None) -> "SetsReader":
        return SetsReader(**vars(super()._reader(result)), sets=self.sets)

    def _call(self, X: Any, y: Any) -> dict[str, Any]:
        call = super()._call(X, y)
        call["parameters"]["sets"] = None if self.sets is None else list(map(_as_json, self.sets))
        return call | {"columns": [column.name for column in self._reader(None).columns(X, "x")]}

    @classmethod
    def _model_parameters(cls, result: Result) -> dict[str, Any]:
        if "sets" in result.call.get("parameters", {}):  # an estimator made it
            return {}
        sets = [[v.name for v in members] for members in result.variables.sets]
        return super()._model_parameters(result) | {"sets": sets}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False  # as `predict`
        return tags


@dataclass(frozen=True)
class SetsReader(ArgumentReader):
    """Finds all the `sets` among the columns of X."""

    sets: Sequence[Sequence[str | int]] | None

    def _sets(self, X: Any, y: Any, n_sets: int) -> list[list[Column]]:
        columns = self.columns(X, "x")
        if self.sets is None:
            return [[column] for column in columns]
        return [
            [c for key in _members(members) for c in _find(columns, key)] for members in self.sets
        ]

    def input_names(self) -> list[str]:
        used = (v.name for members in self.fitted.variables.sets for v in members)
        return list(self.fitted.call.get("columns") or dict.fromkeys(used))

    def _matched_sets(self, matcher: Matcher, X: Any, y: Any) -> list[list[Column]]:
        sets = [[v.name for v in members] for members in self.fitted.variables.sets]
        used = {name for members in sets for name in members}
        columns = self.columns(X, "x", fitted=True)
        given = by_names(matcher.regridded(columns, range(len(sets)), "x"), used)
        if are_made_up(names := self.input_names(), "x") or not used <= given.keys():
            offer = matcher.offer(REINDEX)
            given = dict(zip(names, matched(columns, "x", names, self.owner, offer), strict=True))
        return [[given[name] for name in members] for members in sets]


def _members(members: Any) -> list[Any]:
    return [members] if isinstance(members, str | Integral) else list(members)


def _as_json(members: Any) -> list[str | int]:
    return [key if isinstance(key, str) else int(key) for key in _members(members)]


def _find(columns: list[Column], key: str | int) -> list[Column]:
    if isinstance(key, str):
        return Table(columns).named(key)
    if not isinstance(key, Integral) or not -len(columns) <= key < len(columns):
        raise InputError(f"`sets` names column {key!r}, but X has columns 0 to {len(columns) - 1}.")
    return [columns[key]]
