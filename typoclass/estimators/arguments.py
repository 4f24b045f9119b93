"""From the arguments of an estimator's methods to a `Source` of blocks."""

import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from typoclass.core.variables import Variables
from typoclass.data import Column, Source, columns_of, row_times
from typoclass.data.anndata_tables import EMBEDDINGS
from typoclass.data.dimensions import require_dims
from typoclass.data.matching import Matcher, counted
from typoclass.data.origins import MemoryOrigin
from typoclass.data.python_objects import cubes_of, has_fields
from typoclass.data.row_times import Times
from typoclass.data.table import Table, match_names, quoted
from typoclass.errors import InputError, TypoclassWarning, suggestion
from typoclass.models import Model
from typoclass.results.result import Result

REINDEX = "add them as NaN, as reindex does"


class Arguments:
    """The part of an estimator that reads X, y and `sample_weight`."""

    categorical: Sequence[str] | None
    row_dims: str | Sequence[str] | None
    block_size: int | None
    _result: Result

    def _model(self) -> Model:
        raise NotImplementedError

    def _source(
        self, X: Any, y: Any, sample_weight: Any, known: Variables | None = None, **context: Any
    ) -> Source:
        """Return the rows to fit. If some were fitted before, `known` holds their variables."""
        categorical_sets = self._model().categorical_sets
        if getattr(X, "ndim", 2) == 1 and not has_fields(X) and 0 not in categorical_sets:
            raise InputError("X is 1-D. Reshape your data to rows by columns: X.reshape(-1, 1).")
        if known is None and (row_dims := as_names(self.row_dims)):
            require_dims([*cubes_of(X, "x"), *cubes_of(y, "y")], row_dims, "the data")
        weights = weights_of(sample_weight)
        sets, named = self._sets(X, y), as_names(self.categorical)
        if known is not None:
            sets, named = self._fitted_sets(X, y), [v.name for v in known.categorical]
        compare_indexes(X=X, y=y, sample_weight=sample_weight, **context)
        categorical: list[int | str] = [*categorical_sets, *named]
        beside = self._context(X, known, **context)
        if known is None:
            beside["items"] = self._model().item_rule
        beside["subtracts_offset"] = self._model().form.family == "gaussian"
        return Source(
            sets, weights=weights, categorical=categorical, block_size=self.block_size, **beside
        )

    def _new_rows(self, X: Any, y: Any = None, n_sets: int | None = None, **context: Any) -> Source:
        """Return rows as the fit reads them, or only their first `n_sets` sets."""
        check_is_fitted(self)
        sets = self._fitted_sets(X, y, n_sets)
        known = self._result.variables
        fitted = replace(known, sets=known.sets[: len(sets)])
        if y is None and context.get("trials") is None:  # what is asked is then of one trial
            known = replace(known, context=replace(known.context, trials=None))
        source = Source(sets, like=fitted, **self._context(X, known, **context))
        compare_indexes(X=X, y=y, **context)
        unseen = [
            f"Column {name!r} has categories that the fit did not see "
            f"({quoted(categories, 6)}); they count as missing."
            for name, categories in source.unseen.items()
        ]
        for note in (*unseen, *source.notes):
            warnings.warn(note, TypoclassWarning, stacklevel=3)
        return source

    def _context(
        self,
        X: Any,
        known: Variables | None,
        groups: Any = None,
        concomitant: Any = None,
        offset: Any = None,
        trials: Any = None,
        sequence: Any = None,
    ) -> dict[str, Any]:
        """Return `Source`'s arguments for these. A fit's concomitants are sought in X by name."""
        columns = [] if concomitant is None else self._columns(concomitant, "concomitant")
        if known is not None:
            names = [each.name for each in known.context.concomitants]
            if concomitant is None and names:
                table = Table(self._columns(X, "x", fitted=True)).deriving(names)
                own = {each.name: each for each in table.columns}
                if not own.keys() >= set(names):
                    raise InputError(
                        f"The shares depend on {quoted(names, 6)}; give `concomitant`."
                    )
                columns = [own[name] for name in names]
            elif names:
                columns = matched(columns, "concomitant", names, self)
            elif columns or (groups is not None and not known.context.bears_on_labels):
                raise InputError("The fit had no such `groups` or `concomitant`; leave them out.")
            if (groups if known.context.in_time else sequence) is not None:
                name, fit = ("groups", "with") if known.context.in_time else ("sequence", "without")
                raise InputError(f"A fit {fit} `markov` takes no `{name}`; leave it out.")
        given_ids = {"groups": groups, "sequence": sequence}
        ids = {n: _one_column(own, n, "id") for n, own in given_ids.items() if own is not None}
        numbers = {"offset": offset, "trials": trials}
        beside = {name: self._beside(X, known, name, given) for name, given in numbers.items()}
        return {"concomitants": columns, **ids, **beside}

    def _beside(self, X: Any, known: Variables | None, name: str, given: Any) -> Column | None:
        """Return the offset or the trials, which may be one number for all rows."""
        fitted = known and getattr(known.context, name)
        if given is None and not fitted:
            return None
        if known and not fitted:
            raise InputError(f"The fit had no `{name}`; leave it out.")
        if given is not None and not isinstance(given, Real):
            return _one_column(given, name, "number")
        columns = self._columns(X, "x", fitted=bool(known))
        if given is not None:
            return Column(name, MemoryOrigin(np.broadcast_to(float(given), columns[0].n_rows)))
        if found := by_names(Table(columns).deriving([str(fitted)]).columns, [str(fitted)]):
            return found[str(fitted)]
        raise InputError(f"The fit had `{name}`, so these rows need that too.")

    def _sets(self, X: Any, y: Any) -> list[list[Column]]:
        """Split the arguments of `fit` into sets of columns."""
        if self._model().n_sets == 1:
            return [self._columns(X, "x")]
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        return [self._columns(X, "x"), self._columns(y, "y")]

    def _fitted_sets(self, X: Any, y: Any = None, n_sets: int | None = None) -> list[list[Column]]:
        """Find the sets of the fit, or its first `n_sets`, among the columns of new rows."""
        matcher = self._result.matcher()
        sets = self._matched_sets(matcher, X, y)[:n_sets]
        warn(matcher.check(sets), stacklevel=5)
        return sets

    def _matched_sets(self, matcher: Matcher, X: Any, y: Any) -> list[list[Column]]:
        wanted = [self._input_names(), *([v.name for v in s] for s in matcher.variables.sets[1:])]
        sets = []
        for s, (prefix, data, names) in enumerate(zip("xy", (X, y), wanted, strict=False)):
            if data is not None or not s:
                columns = matcher.regridded(self._columns(data, prefix, fitted=True), [s], prefix)
                sets.append(matched(columns, prefix, names, self, matcher.offer(REINDEX)))
        return sets

    def _input_names(self) -> list[str]:
        """Name the columns of the X that was fitted."""
        return [variable.name for variable in self._result.variables.sets[0]]

    def _columns(self, data: Any, prefix: str, fitted: bool = False) -> list[Column]:
        """List an argument's columns; if `fitted`, with the rows of the fit by default."""
        default = self._result.row_dims if fitted else ()
        if (
            len(default) == 1
            and getattr(getattr(data, "coords", {}).get(default[0]), "ndim", 1) == 0
        ):
            data = data.expand_dims(default[0])  # a single time step of xarray's
        return columns_of(data, prefix, as_names(self.row_dims) or default)


def compare_indexes(**arguments: Any) -> None:
    warn(notes_on_indexes(**arguments), stacklevel=5)


def notes_on_indexes(**arguments: Any) -> tuple[str, ...]:
    """Say which arguments label their rows otherwise than the first that has labels."""
    indexes = {
        name: own for name, each in arguments.items() if (own := row_index(each)) is not None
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


def _is_dask_frame(data: Any) -> bool:
    return isinstance(data, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def _is_xarray(data: Any) -> bool:
    return isinstance(data, getattr(sys.modules.get("xarray"), "DataArray", ()))


def row_index(data: Any) -> Any:
    """Return the pandas index of an argument's rows, if it has one."""
    if _is_xarray(data):
        return data.indexes.get(data.dims[0]) if data.ndim in (1, 2) else None
    pd, data = sys.modules.get("pandas"), _frame(data)
    return data.index if pd and isinstance(data, pd.DataFrame | pd.Series) else None


def times_of(X: Any, source: Source) -> Times | None:
    """Return the rows' times: those of a coordinate, of X's index, or of a column of dates."""
    found = row_times.of_coordinates(source.grids.rows, source.row_shape)
    if not found and (index := row_index(X)) is not None and len(index) == source.n_rows:
        found = row_times.of_index(index)
    if not found and _is_dask_frame(X) and X.index.dtype.kind == "M":
        (column,) = columns_of(X.index.to_series(), "time")
        zone = row_times.zone_name(getattr(X.index.dtype, "tz", None))
        found = (own := row_times.of_column(column)) and replace(own, zone=zone)
    dates = [column for column in source.columns if column.origin.dtype.kind == "M"]
    return found or row_times.likeliest(dates, source.n_rows)


def embedding_of(X: Any) -> tuple[str, list[Column]] | None:
    """Return the name and the first two columns of an AnnData's embedding."""
    known = X.obsm if type(X).__name__ == "AnnData" else {}
    found = ((name, columns_of(known[name], name)[:2]) for name in EMBEDDINGS if name in known)
    return next((each for each in found if len(each[1]) == 2), None)


def _frame(data: Any) -> Any:
    """Return what labels an argument's rows: itself, or the `obs` of an AnnData."""
    return data.obs if type(data).__name__ == "AnnData" else data


def index_mark(data: Any) -> list[int] | None:
    """Sum up a pandas argument's index in two hashes: of its labels, and of their order."""
    pd, data = sys.modules.get("pandas"), _frame(data)
    if pd is None or not isinstance(data, pd.DataFrame | pd.Series):
        return None
    hashes = pd.util.hash_pandas_object(data.index, categorize=False).to_numpy()
    ordered = hashes @ np.arange(1, 2 * len(hashes), 2, dtype=np.uint64)
    return [int(each) >> 12 for each in (hashes.sum(), ordered)]  # any JSON reader holds 52 bits


def require_index(name: str, data: Any, mark: Sequence[int] | None) -> None:
    """Raise if an argument has another pandas index than the one that gave this `index_mark`."""
    if not mark or (own := index_mark(data)) is None or own == list(mark):
        return
    if own[0] == mark[0]:
        raise InputError(
            f"{name} has the rows of the fit in another order; pass {name}.loc[X.index]."
        )
    raise InputError(
        f"{name} has another index than the X that was fitted; pass {name}.loc[X.index] or, if "
        f"its rows are those of X in their order, {name}.set_axis(X.index)."
    )


def checked_rows(n_rows: Any) -> int | None:
    if n_rows is None:
        return None
    if isinstance(n_rows, bool) or not isinstance(n_rows, Integral) or int(n_rows) < 1:
        raise InputError(f"`n_rows` must be a whole number from 1 up, not {n_rows!r}.")
    return int(n_rows)


def warn(notes: Sequence[str], stacklevel: int = 3) -> None:
    for note in notes:
        warnings.warn(note, TypoclassWarning, stacklevel=stacklevel)


def by_names(columns: list[Column], wanted: Iterable[str]) -> dict[str, Column]:
    """Find those of these names that the columns have; of namesakes, the last.

    Case counts, or columns named X1, X0 would no longer go by position to a fit on an array.
    """
    found = match_names(wanted, [column.name for column in columns], any_case=False)
    return {name: columns[places[-1]] for name, places in found.items()}


def are_made_up(names: list[str], prefix: str) -> bool:
    """Whether these are the names that `columns_of` gives to columns that have none."""
    return names in ([prefix], [f"{prefix}{j}" for j in range(len(names))])


def matched(
    columns: list[Column], prefix: str, wanted: list[str], estimator: object, offer: str = ""
) -> list[Column]:
    """Pick the fitted columns by name if both sides have names, or else by position."""
    given = [column.name for column in columns]
    if given != wanted and not are_made_up(given, prefix):
        by_name = by_names(Table(columns).deriving(wanted).columns, wanted)
        missing = [name for name in wanted if name not in by_name]
        if not missing:
            return [by_name[name] for name in wanted]
        if not are_made_up(wanted, prefix) and len(given) + len(wanted) > 2:
            lacking = counted(missing, len(wanted)) if missing[1:] else repr(missing[0])
            offer = offer if by_name else ""
            raise InputError(f"The new rows lack {lacking}{offer}{suggestion(missing[0], given)}")
    if len(columns) != len(wanted):
        raise InputError(
            f"{prefix.upper()} has {len(columns)} features, but {type(estimator).__name__} is "
            f"expecting {len(wanted)} features as input. Reshape your data if it is one row."
        )
    return columns


def as_names(given: str | Iterable[str] | None) -> list[str]:
    if given is None:
        return []
    return [given] if isinstance(given, str) else list(given)


def weights_of(sample_weight: Any) -> Column | None:
    return None if sample_weight is None else _one_column(sample_weight, "sample_weight", "weight")


def _one_column(values: Any, name: str, each: str) -> Column:
    """Values that name their dimensions are one column, whichever those are."""
    cubes = [cube for cube in cubes_of(values, name) if not cube.anonymous]
    columns = (
        cubes[0].columns(tuple(cubes[0].sizes.items()))
        if len(cubes) == 1
        else columns_of(values, name)
    )
    if len(columns) != 1:
        raise InputError(f"`{name}` has {len(columns)} columns; give one {each} a row.")
    return columns[0]
