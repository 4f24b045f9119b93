"""What a fitted estimator says of its clusters: tables, checks, the report and the store."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sklearn.utils.validation import check_is_fitted

from typoclass.data import Source, Table, columns_of
from typoclass.data.calendar import calendar_column, calendar_names
from typoclass.data.dimensions import require_rows
from typoclass.diagnostics.intervals import Intervals, intervals
from typoclass.diagnostics.structure import Structure, check_structure, why_not
from typoclass.engine.job import FitJob
from typoclass.engine.sample import kept_size
from typoclass.errors import InputError
from typoclass.estimators.arguments import (
    are_made_up,
    as_names,
    checked_rows,
    compare_indexes,
    require_index,
    warn,
    weights_of,
)
from typoclass.estimators.fitted import Fitted
from typoclass.estimators.stream import Stream
from typoclass.execution.runner import Runner
from typoclass.results.dataset import to_xarray
from typoclass.results.describing import DescriptionRequest, describe
from typoclass.results.formats import STDOUT
from typoclass.results.output import save_result
from typoclass.results.resampling import holds, with_sample
from typoclass.results.result import Result
from typoclass.results.rows import WriteRequest
from typoclass.results.spells import spells
from typoclass.storage.locations import Location

if TYPE_CHECKING:
    import pandas as pd
    import xarray


class Findings(Fitted):
    """The part of an estimator that reads a result."""

    def tables(self) -> dict[str, Any]:
        """Return the tables of all clusters together, such as `concomitant`, by name."""
        check_is_fitted(self)
        return self._result.all_tables()

    def spells(self) -> Any:
        """Under `markov`, return a frame of the runs of rows in one regime.

        It has the `regime`, the first and the last row (`start`, `end`) and, if they are known,
        their times. With a `sequence`, `series` numbers those from 0, in the order of the rows.
        """
        check_is_fitted(self)
        return spells(self._result)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the labels and the tables over the input's own dimensions and coordinates.

        Two fields give `labels(time)` and `x_loadings(cluster, axis, lat, lon)`, for example. A
        cell that was not fitted is NaN.
        """
        check_is_fitted(self)
        return to_xarray(self._result)

    def describe(
        self,
        frame: Any,
        sample_weight: Any = None,
        *,
        categorical: str | Sequence[str] | None = None,
        method: str = "labels",
        groups: Any = None,
    ) -> "pd.DataFrame":
        """Describe the clusters by other columns, over all the rows of the fit.

        Rows go by `labels_`, so an outlier counts with its nearest cluster. A column that cannot
        serve, such as an identifier, is left out with a warning. A later `save` or `report` keeps
        the description.

        Parameters
        ----------
        frame : array-like of shape (n_rows, n_columns), or str or list of str
            The rows that were fitted, in their order. Lazy ones are streamed. If this and X are
            from pandas, they must have the same index. Or any of "time.month", "time.hour" and
            "time.dayofweek", if the fitted rows had times.
        sample_weight : array-like of shape (n_rows,), optional
            A fit does not keep its weights, so give them again.
        categorical : sequence of str, optional
            Columns of numbers to read as categories, beside those that the fit read so.
        method : {"labels", "bch"}, default "labels"
            Some labels are wrong, which makes the clusters look alike. Under "mixture", "bch"
            corrects for that, after Bolck, Croon and Hagenaars, and leaves the outliers out.
        groups : array-like of shape (n_rows,), optional
            For "bch", the groups of the fit, if it had such. The errors are clustered by them.

        Returns
        -------
        DataFrame
            A row for each cluster, and the row "all". Its columns go by name, statistic and
            category: `count` and `missing`; for numbers `mean`, `std` and `explained` (η²); for
            categories `share` and `association` (Cramér's V); and `by_chance`, the η² or V of an
            unrelated column. `attrs` counts the rows described, excluded and outlying. With "bch",
            `std_error`, `lower` and `upper` take the place of η² and V, with the test that all
            clusters are alike: `chi_square`, `df` and `p_value`.
        """
        check_is_fitted(self)
        result = self._result
        if not len(result.labels):
            raise InputError("This result was fitted from a summary, and has no rows to describe.")
        if parts := calendar_names(frame):
            columns = [calendar_column(name, result.times) for name in parts]
        else:
            columns = columns_of(frame, "x", result.row_dims)
        named = not are_made_up([column.name for column in columns], "x")
        fitted = {each.name for each in result.study.variables.categorical if named}
        declared = [c for name in as_names(categorical) for c in Table(columns).named(name)]
        declared += [column for column in columns if column.name in fitted]
        rows, weights = (len(result.labels), result.row_shape), weights_of(sample_weight)
        known = result.variables
        if groups is not None and not (method == "bch" and known.context.groups):
            raise InputError('`groups` is for `method="bch"`, after a fit that had them; drop it.')
        if groups is None and method == "bch" and known.context.groups:
            raise InputError("The fit had `groups`, which the errors depend on; give them again.")
        subject = DescriptionRequest.of(
            columns,
            *rows,
            weights,
            declared,
            self.block_size,
            method=method,
            groups=None if groups is None else self._context(frame, None, groups, None)["groups"],
            fitted={
                v.name for own in (*known.sets, known.context.concomitants) for v in own if named
            },
        )
        require_index("groups", groups, result.call.get("index"))
        require_index("frame", frame, result.call.get("index"))
        require_index("sample_weight", sample_weight, result.call.get("index"))
        warn((*subject.notes, *subject.source.notes))
        if weights is None and result.weighted:
            warn(["The fit had weights, but these figures have none; give `sample_weight`."])
        described = describe(result, subject, Runner(), wave_size=result.settings.wave_size)
        self._result = replace(result, described=described)
        return described.frame()

    def check_structure(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        concomitant: Any = None,
        n_rows: int | None = None,
        n_repeats: int = 3,
        seed: int | None = None,
        **others: Any,
    ) -> Structure:
        """Ask whether the clusters are real groups, and whether their relations differ.

        They are judged on part of the kept sample, beside simulated tables of one population with
        the same skew, rounding, gaps and correlations.

        Parameters
        ----------
        X, y, sample_weight, groups, concomitant, **others : as in `fit`, optional
            The data of the fit, to sample afresh. It is needed for more rows than the fit kept.
        n_rows : int, optional
            The rows to check on. More show fainter clusters, and take longer.
        n_repeats : int, default 3
            The number of simulated tables.
        seed : int, optional
            By default, that of the fit.

        Returns
        -------
        Structure
            `real` is the verdict, and `words()` explains it. A later `save` keeps it.
        """
        check_is_fitted(self)
        result, n_rows = self._result, checked_rows(n_rows)
        if X is not None:
            result = self._sampled(
                n_rows, X, y, sample_weight, groups=groups, concomitant=concomitant, **others
            )
        elif n_rows and not (holds(result, n_rows) or why_not(result)):
            assert result.sample is not None
            raise InputError(
                f"The fit keeps {len(result.sample.block):,} rows, fewer than `n_rows={n_rows}`; "
                "give its data too, as in check_structure(X, y, n_rows=...)."
            )
        structure = check_structure(result, n_repeats=n_repeats, seed=seed, n_rows=n_rows)
        self._result = replace(self._result, structure=structure.to_json())
        return structure

    def _sampled(self, n_rows: int | None, X: Any, y: Any, weights: Any, **given: Any) -> Result:
        """Return the result with a new sample of the fit's data."""
        result, known = self._result, self._result.variables
        if len(result.moments) == 1:  # there is no check, and the caller will say so
            return result
        sets = self._fitted_sets(X, y)
        lacking = {
            "y": len(sets) < len(known.sets),
            "sample_weight": weights is None and result.weighted,
            "groups": given["groups"] is None and known.context.groups,
        }
        if name := next(filter(lacking.get, lacking), None):
            raise InputError(f"The fit had `{name}`, so the check needs that too.")
        compare_indexes(X=X, y=y, sample_weight=weights, **given)
        context = self._context(X, known, **given)
        source = Source(
            sets, weights=weights_of(weights), block_size=self.block_size, like=known, **context
        )
        require_rows("X", source.n_rows, source.row_shape, len(result.labels), result.row_shape)
        result.grids.require_order(source.grids)
        require_index("data", X, result.call.get("index"))
        job = FitJob(source, result.model, result.settings)
        return with_sample(result, job, max(n_rows or 0, kept_size(job)))

    def intervals(
        self, *, n_resamples: int = 200, confidence: float = 0.95, seed: int | None = None
    ) -> Intervals:
        """Give intervals for each cluster's eigenvalues and loadings, by resampling.

        The kept sample is resampled, by whole groups if it has such, and refitted from these
        clusters.

        Parameters
        ----------
        n_resamples : int, default 200
            The number of refits.
        confidence : float, default 0.95
            The level of each interval.
        seed : int, optional
            By default, that of the fit.

        Returns
        -------
        Intervals
            `eigenvalues` and `loadings` are tables, and `words()` says what they leave out.
        """
        check_is_fitted(self)
        return intervals(self._result, n_resamples=n_resamples, confidence=confidence, seed=seed)

    def stream(
        self, *, memberships: bool = False, density: bool = False, probabilities: bool = False
    ) -> Stream:
        """Return an object whose `answer` takes rows as they arrive, one or many at a time.

        It keeps to the fit as it is now, even after a later `partial_fit`.

        Parameters
        ----------
        memberships, density, probabilities : bool, default False
            Add each cluster's probability, the row's log-density, and each class's probability.
        """
        check_is_fitted(self)
        now = object.__new__(type(self))  # `copy` would read all the labels
        now.__dict__ = dict(vars(self))
        asked = WriteRequest(
            STDOUT, probabilities=probabilities, memberships=memberships, density=density
        )
        return Stream(now, asked)

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write a result store, which `typoclass.load` and the command line open."""
        check_is_fitted(self)
        save_result(self._result, path, overwrite)

    def report(self, path: Location, *, overwrite: bool = False, check: bool = True) -> None:
        """Write a self-contained HTML report, with the structure check unless `check` is false."""
        from typoclass.report import write_report

        check_is_fitted(self)
        write_report(self._result, path, overwrite=overwrite, check=check)

    @property
    def _repr_html_(self) -> Callable[[], str]:
        """In a notebook, a fitted estimator shows its findings in place of its parameters."""
        if not hasattr(self, "_result"):
            diagram: Callable[[], str] = super()._repr_html_
            return diagram
        from typoclass.report import summary_html

        return lambda: summary_html(self._result)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not hasattr(self, "_result"):
            return dict(super()._repr_mimebundle_(**options))
        return {"text/plain": repr(self), "text/html": self._repr_html_()}
