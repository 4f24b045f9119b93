"""From the arguments of an estimator's methods to a `Source` of blocks."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from typoclass.assembly import notes_on_unseen, rows_to_fit, rows_to_score
from typoclass.core.variables import Variables
from typoclass.data import Column, Source, columns_of, row_times
from typoclass.data.anndata_tables import EMBEDDINGS
from typoclass.data.calendar import calendar_column, calendar_names
from typoclass.data.dimensions import require_dims, require_rows
from typoclass.data.matching import Matcher, counted
from typoclass.data.origins import MemoryOrigin
from typoclass.data.python_objects import cubes_of, has_fields
from typoclass.data.row_times import Times
from typoclass.data.table import Table, match_names, quoted
from typoclass.errors import InputError, suggestion
from typoclass.estimators.row_indexes import compare_indexes, require_index, row_index
from typoclass.estimators.warning import warn
from typoclass.models import Model
from typoclass.results.describing import DescriptionRequest
from typoclass.results.result import Result

REINDEX = "add them as NaN, as reindex does"


@dataclass(frozen=True)
class ArgumentReader:
    """Reads X, y and the columns beside them: afresh, or as the fit of `result` read its own.

    `owner` names the estimator in messages.
    """

    owner: str
    categorical: Sequence[str] | None
    row_dims: str | Sequence[str] | None
    block_size: int | None
    result: Result | None

    @property
    def fitted(self) -> Result:
        assert self.result is not None
        return self.result

    def to_fit(self, model: Model, X: Any, y: Any, sample_weight: Any, **context: Any) -> Source:
        """Return the rows to fit or, if there is a `result`, to add to it."""
        known = self.result.variables if self.result else None
        if getattr(X, "ndim", 2) == 1 and not has_fields(X) and 0 not in model.categorical_sets:
            raise InputError("X is 1-D. Reshape your data to rows by columns: X.reshape(-1, 1).")
        if known is None and (row_dims := as_names(self.row_dims)):
            require_dims([*cubes_of(X, "x"), *cubes_of(y, "y")], row_dims, "the data")
        weights = _weights(sample_weight)
        sets, categorical = self._sets(X, y, model.n_sets), as_names(self.categorical)
        if known is not None:
            sets, categorical = self._fitted_sets(X, y), [v.name for v in known.categorical]
        compare_indexes(X=X, y=y, sample_weight=sample_weight, **context)
        others = self._context(X, known, **context)
        if known is not None:
            others["items"] = 0, ()  # the fit has settled which columns are items
        return rows_to_fit(
            model, sets, categorical, weights=weights, block_size=self.block_size, **others
        )

    def to_score(self, X: Any, y: Any = None, n_sets: int | None = None, **context: Any) -> Source:
        """Return new rows as the fit reads them, or only their first `n_sets` sets."""
        sets = self._fitted_sets(X, y, n_sets)
        known = fitted = self.fitted.variables
        if y is None and context.get("trials") is None:  # what is asked is then of one trial
            known = replace(known, context=replace(known.context, trials=None))
        source = rows_to_score(fitted, sets, **self._context(X, known, **context))
        compare_indexes(X=X, y=y, **context)
        warn((*notes_on_unseen(source).values(), *source.notes))
        return source

    def to_resample(self, X: Any, y: Any, sample_weight: Any, **context: Any) -> Source:
        """Return the rows of the fit once more, and refuse any others."""
        result, known, sets = self.fitted, self.fitted.variables, self._fitted_sets(X, y)
        lacking = {
            "y": len(sets) < len(known.sets),
            "sample_weight": sample_weight is None and result.weighted,
            "groups": context["groups"] is None and known.context.groups,
        }
        if name := next(filter(lacking.get, lacking), None):
            raise InputError(f"The fit had `{name}`, so the check needs it too.")
        compare_indexes(X=X, y=y, sample_weight=sample_weight, **context)
        others = self._context(X, known, **context)
        source = rows_to_score(
            known, sets, weights=_weights(sample_weight), block_size=self.block_size, **others
        )
        require_rows("X", source.n_rows, source.row_shape, len(result.labels), result.row_shape)
        result.grids.require_order(source.grids)
        require_index("data", X, result.call.get("index"))
        return source

    def to_describe(
        self, frame: Any, sample_weight: Any, categorical: Any, method: str, groups: Any
    ) -> DescriptionRequest:
        """Return the columns to describe the fit's clusters by."""
        result, known = self.fitted, self.fitted.variables
        if not len(result.labels):
            raise InputError("This result was fitted from a summary, and has no rows to describe.")
        if parts := calendar_names(frame):
            columns = [calendar_column(name, result.times) for name in parts]
        else:
            columns = columns_of(frame, "x", result.row_dims)
        fitted = [v for members in (*known.sets, known.context.concomitants) for v in members]
        declared = [c for name in as_names(categorical) for c in Table(columns).named(name)]
        if are_made_up([column.name for column in columns], "x"):
            fitted = []
        else:
            fitted_categorical = {each.name for each in result.study.variables.categorical}
            declared += [column for column in columns if column.name in fitted_categorical]
        weights = _weights(sample_weight)
        if groups is not None and not (method == "bch" and known.context.groups):
            raise InputError('`groups` is for `method="bch"`, after a fit that had them; drop it.')
        if groups is None and method == "bch" and known.context.groups:
            raise InputError("The fit had `groups`, which the errors depend on; give them again.")
        request = DescriptionRequest.of(
            columns,
            len(result.labels),
            result.row_shape,
            weights,
            declared,
            self.block_size,
            method=method,
            groups=None if groups is None else _one_column(groups, "groups", "id"),
            fitted={variable.name for variable in fitted},
        )
        for name, given in (("groups", groups), ("frame", frame), ("sample_weight", sample_weight)):
            require_index(name, given, result.call.get("index"))
        warn((*request.notes, *request.source.notes))
        if weights is None and result.weighted:
            warn(["The fit had weights, but these figures have none; give `sample_weight`."])
        return request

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
        columns = [] if concomitant is None else self.columns(concomitant, "concomitant")
        if known is not None:
            names = [each.name for each in known.context.concomitants]
            if concomitant is None and names:
                table = Table(self.columns(X, "x", fitted=True)).deriving(names)
                column = {each.name: each for each in table.columns}
                if not column.keys() >= set(names):
                    raise InputError(
                        f"The shares depend on {quoted(names, 6)}; give `concomitant`."
                    )
                columns = [column[name] for name in names]
            elif names:
                columns = matched(columns, "concomitant", names, self.owner)
            elif columns or (groups is not None and not known.context.bears_on_labels):
                raise InputError("The fit had no such `groups` or `concomitant`; leave them out.")
            if (groups if known.context.in_time else sequence) is not None:
                name, fit = ("groups", "with") if known.context.in_time else ("sequence", "without")
                raise InputError(f"A fit {fit} `markov` takes no `{name}`; leave it out.")
        given_ids = {"groups": groups, "sequence": sequence}
        ids = {
            n: _one_column(column, n, "id") for n, column in given_ids.items() if column is not None
        }
        numbers = {"offset": offset, "trials": trials}
        beside = {
            name: self._offset_or_trials(X, known, name, given) for name, given in numbers.items()
        }
        return {"concomitants": columns, **ids, **beside}

    def _offset_or_trials(
        self, X: Any, known: Variables | None, name: str, given: Any
    ) -> Column | None:
        """Return the offset or the trials, which may be one number for all rows."""
        fitted = known and getattr(known.context, name)
        if given is None and not fitted:
            return None
        if known and not fitted:
            raise InputError(f"The fit had no `{name}`; leave it out.")
        if given is not None and not isinstance(given, Real):
            return _one_column(given, name, "number")
        columns = self.columns(X, "x", fitted=bool(known))
        if given is not None:
            return Column(name, MemoryOrigin(np.broadcast_to(float(given), columns[0].n_rows)))
        if named_columns := by_names(Table(columns).deriving([str(fitted)]).columns, [str(fitted)]):
            return named_columns[str(fitted)]
        raise InputError(f"The fit had `{name}`, so give it for these rows too.")

    def _sets(self, X: Any, y: Any, n_sets: int) -> list[list[Column]]:
        """Split the arguments of `fit` into sets of columns."""
        if n_sets == 1:
            return [self.columns(X, "x")]
        if y is None:
            raise InputError(f"{self.owner} requires y to be passed, but the target y is None.")
        return [self.columns(X, "x"), self.columns(y, "y")]

    def _fitted_sets(self, X: Any, y: Any = None, n_sets: int | None = None) -> list[list[Column]]:
        """Find the sets of the fit, or its first `n_sets`, among the columns of new rows."""
        matcher = self.fitted.matcher()
        sets = self._matched_sets(matcher, X, y)[:n_sets]
        warn(matcher.check(sets))
        return sets

    def _matched_sets(self, matcher: Matcher, X: Any, y: Any) -> list[list[Column]]:
        wanted = [self.input_names(), *([v.name for v in s] for s in matcher.variables.sets[1:])]
        sets = []
        for s, (prefix, data, names) in enumerate(zip("xy", (X, y), wanted, strict=False)):
            if data is not None or not s:
                columns = matcher.regridded(self.columns(data, prefix, fitted=True), [s], prefix)
                sets.append(matched(columns, prefix, names, self.owner, matcher.offer(REINDEX)))
        return sets

    def input_names(self) -> list[str]:
        """Name the columns of the X that was fitted."""
        return [variable.name for variable in self.fitted.variables.sets[0]]

    def columns(self, data: Any, prefix: str, fitted: bool = False) -> list[Column]:
        """List an argument's columns; if `fitted`, with the rows of the fit by default."""
        default = self.fitted.row_dims if fitted else ()
        if (
            len(default) == 1
            and getattr(getattr(data, "coords", {}).get(default[0]), "ndim", 1) == 0
        ):
            data = data.expand_dims(default[0])  # a single time step of xarray's
        return columns_of(data, prefix, as_names(self.row_dims) or default)


def _is_dask_frame(data: Any) -> bool:
    return isinstance(data, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def times_of(X: Any, source: Source) -> Times | None:
    """Return the rows' times: those of a coordinate, of X's index, or of a column of dates."""
    times = row_times.of_coordinates(source.grids.rows, source.row_shape)
    if not times and (index := row_index(X)) is not None and len(index) == source.n_rows:
        times = row_times.of_index(index)
    if not times and _is_dask_frame(X) and X.index.dtype.kind == "M":
        (column,) = columns_of(X.index.to_series(), "time")
        zone = row_times.zone_name(getattr(X.index.dtype, "tz", None))
        times = (stamps := row_times.of_column(column)) and replace(stamps, zone=zone)
    dates = [column for column in source.columns if column.origin.dtype.kind == "M"]
    return times or row_times.likeliest(dates, source.n_rows)


def embedding_of(X: Any) -> tuple[str, list[Column]] | None:
    """Return the name and the first two columns of an AnnData's embedding."""
    known = X.obsm if type(X).__name__ == "AnnData" else {}
    embeddings = ((name, columns_of(known[name], name)[:2]) for name in EMBEDDINGS if name in known)
    return next((each for each in embeddings if len(each[1]) == 2), None)


def checked_rows(n_rows: Any) -> int | None:
    if n_rows is None:
        return None
    if isinstance(n_rows, bool) or not isinstance(n_rows, Integral) or int(n_rows) < 1:
        raise InputError(f"`n_rows` must be a whole number from 1 up, not {n_rows!r}.")
    return int(n_rows)


def by_names(columns: list[Column], wanted: Iterable[str]) -> dict[str, Column]:
    """Find those of these names that the columns have; of namesakes, the last.

    Case counts, or columns named X1, X0 would no longer go by position to a fit on an array.
    """
    places_by_name = match_names(wanted, [column.name for column in columns], any_case=False)
    return {name: columns[places[-1]] for name, places in places_by_name.items()}


def are_made_up(names: list[str], prefix: str) -> bool:
    """Whether these are the names that `columns_of` gives to columns that have none."""
    return names in ([prefix], [f"{prefix}{j}" for j in range(len(names))])


def matched(
    columns: list[Column], prefix: str, wanted: list[str], owner: str, offer: str = ""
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
            f"{prefix.upper()} has {len(columns)} features, but {owner} is "
            f"expecting {len(wanted)} features as input. Reshape your data if it is one row."
        )
    return columns


def as_names(given: str | Iterable[str] | None) -> list[str]:
    if given is None:
        return []
    return [given] if isinstance(given, str) else list(given)


def _weights(sample_weight: Any) -> Column | None:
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
