"""The class that all the estimators extend. Its methods check their arguments and delegate."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields, replace
from functools import partial
from inspect import get_annotations
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from typoclass import fitting, updating
from typoclass.core.block import LABEL, Array, Floats
from typoclass.core.settings import GIVEN, Settings
from typoclass.criteria import decoded
from typoclass.data import Source
from typoclass.diagnostics.intervals import Intervals, intervals
from typoclass.diagnostics.structure import Structure, check_structure, why_not
from typoclass.engine.drift import Adapting
from typoclass.engine.job import FitJob
from typoclass.engine.sample import kept_size
from typoclass.errors import InputError
from typoclass.estimators.arguments import (
    ArgumentReader,
    are_made_up,
    checked_rows,
    embedding_of,
    times_of,
)
from typoclass.estimators.docstrings import inheriting
from typoclass.estimators.old_pickles import repacked
from typoclass.estimators.row_indexes import compare_indexes, index_hash, notes_on_indexes
from typoclass.estimators.row_mapping import framed, map_rows, output_kind, shaped
from typoclass.estimators.stream import Stream
from typoclass.estimators.warning import warn, warn_of
from typoclass.execution.runner import Runner
from typoclass.models import Model
from typoclass.models.entry_points import BUILT_IN
from typoclass.reduction.fit import Basis
from typoclass.reduction.request import ReductionOptions
from typoclass.reduction.weights import by_set
from typoclass.results.dataset import to_xarray
from typoclass.results.describing import describe
from typoclass.results.formats import STDOUT
from typoclass.results.labels import StoredLabels
from typoclass.results.output import save_result
from typoclass.results.resampling import has_sample_of, with_sample
from typoclass.results.result import Result
from typoclass.results.rows import WriteRequest
from typoclass.results.scoring import Scorer
from typoclass.results.soft_result import SoftResult
from typoclass.results.spells import spells
from typoclass.results.store import read_result
from typoclass.results.stored_form import packed, unpacked
from typoclass.storage.locations import Location
from typoclass.updating import is_path

if TYPE_CHECKING:
    import pandas as pd
    import xarray

#: The parameters that `Settings` lacks, or holds only once their defaults are filled in.
CALL_PARAMETERS = (
    "n_components",
    "block_size",
    "categorical",
    "row_dims",
    "keep_sample",
    "memory_limit",
    "half_life",
    "max_clusters",
)


#: The attributes that `_adopt` takes from a result as they are.
_FROM_RESULT = {"clusters_": "fits"} | {
    f"{name}_": name
    for name in (
        *("cluster_sizes", "shares", "eigenvalues", "objective", "n_passes", "converged", "notes"),
        *("n_excluded", "n_outliers", "n_incomplete"),
    )
}
#: And those that are None unless it is a mixture's.
_OF_MIXTURES = {
    f"{name}_": name
    for name in (
        *("certainty", "transitions", "durations", "tails", "covariance_type"),
        *("log_likelihood", "bic", "icl", "aic", "abic", "entropy"),
    )
}
_FITTED = (
    *_FROM_RESULT,
    *_OF_MIXTURES,
    "labels_",
    "outliers_",
    "history_",
    "n_features_in_",
    "feature_names_in_",
)


@dataclass(eq=False, repr=False)
class Typological(TransformerMixin, BaseEstimator):
    """A typological analysis with the model that a subclass chooses.

    Parameters
    ----------
    n_clusters : int, default 2
        With 1, this is the classical analysis.
    n_components : int, optional
        Axes in each cluster. By default 2, or 1 if the columns give no more.
    criterion : {"diday", "likelihood", "mixture"}, default "diday"
        "mixture" finds natural groups in real data: it shares each row among the clusters, and
        copes with heavy tails, outliers and gaps. "likelihood" gives each row to one Gaussian.
        "diday" seeks the strongest local relations, wherever the rows lie.
    tails : "auto", "normal" or float, default "auto"
        Under "mixture", Student's degrees of freedom. "auto" estimates them, if there are several
        clusters.
    prior : "auto" or float, default "auto"
        Under "mixture", the rows that the pooled covariance weighs in each cluster's. "auto" is up
        to two for each column, if there are several clusters; 0 is plain maximum likelihood.
    trim : "auto" or bool, default "auto"
        Whether outliers are kept from shaping the clusters. "auto" is on under "mixture" with
        several clusters.
    covariance_type : {"full", "tied", "diag", "tied_diag", "spherical", "auto"}, default "full"
        Under "mixture": each cluster has its own covariance, or all share one ("tied"); "diag" has
        no correlations, and "spherical" one variance too. "auto" chooses by BIC on the sample.
    markov : bool, default False
        Under "mixture", take the rows' order for time, and the clusters for regimes that follow one
        another as a Markov chain.
    reduce : int, float or sequence of those, optional
        Fit the leading principal components of the numeric sets in place of their columns: so many,
        or those that hold this share of the variance. A sequence gives one value, or None, for each
        set. New rows and all tables keep the original columns.
    standardize : bool, default False
        With `reduce`, divide every column by its deviation first.
    column_weights : "latitude", array-like of shape (n_columns,) or a list by set, optional
        With `reduce`, what each column's variance is multiplied by. "latitude" is its cosine, and
        an xarray variable, such as the cells' areas, is repeated over the columns' dimensions.
    center : bool, default True
        Whether each cluster is measured from its own mean.
    init : {"auto", "random", "kmeans"}, array of shape (n_rows,) or path, default "auto"
        The kind of start, "auto" trying several; a partition to start from; or a saved result,
        whose clusters give each row its first one.
    n_init : int, default 6
        The number of starts, which run on a sample. On a few thousand rows, up to twice as many
        more are tried while all have ended on the size floor.
    min_cluster_size : int or float, optional
        The size floor, as a number of rows or a share. By default min(0.02, 0.2 / n_clusters).
    categorical : sequence of str, optional
        Columns of numbers to read as categories. Words and declared categoricals always are.
    row_dims : str or sequence of str, optional
        The dimensions of xarray or Zarr input that are rows; the others become columns. By
        default, those that all the variables share.
    block_size : int, optional
        Rows in a block. By default, whole chunks of about 250,000 rows.
    schedule : {"parallel", "sequential"}, default "parallel"
        "sequential" refits after every block, as the paper does.
    wave_size : int, default 16
        Blocks reallocated at once under "parallel". Raise it to use more than 16 cores.
    max_passes : int, default 100
        Stop after this many reads of the data, once every row has a cluster. That may take two
        reads, since drawing the sample for the starts can be one.
    tol : float, default 0
        Stop once a pass moves no more than this share of the rows. Under "mixture", once it can
        gain no more than this in −2 log p a row.
    keep_sample : bool, default True
        Keep up to 5,000 of the rows, for plots, intervals and the structure check. `save` stores
        them.
    memory_limit : int or str, optional
        Such as "1GB". Blocks and waves are sized to fit, and a fit that cannot is refused.
    half_life : float, optional
        For `partial_fit` under "mixture": the number of later rows after which a row counts half.
    max_clusters : int, optional
        For `partial_fit` under "mixture": a regime that the stream gains becomes the next cluster,
        until there are so many. The estimator then holds up to 5,000 rows. It takes no `groups`.
        To begin with one cluster, give `tails` and `trim` too, since "auto" then means neither.
    random_state : int, RandomState or None, default 0
        The seed of the sample and of the starts.

    Attributes
    ----------
    labels_ : array of shape (n_rows,)
        Each row's cluster, or −1 if it was excluded. A Dask array if the input was lazy. Rows
        from several dimensions keep their shape.
    clusters_ : tuple
        The local analyses, with their labelled tables, in order of falling size.
    cluster_sizes_ : array of shape (n_clusters,)
        Numbers of rows, or sums of weights.
    shares_ : array of shape (n_clusters,)
        The mixing shares, which add up to 1.
    outliers_ : array of shape (n_rows,)
        Marks the rows that shaped no cluster. They have their nearest one in `labels_`.
    n_outliers_ : int
        Their number.
    certainty_ : array of shape (n_clusters,) or None
        Under "mixture", the mean probability that a cluster's rows belong to it.
    log_likelihood_ : float or None
        Under "mixture", that of all rows, with its constants and without the prior.
    bic_ : float or None
        Under "mixture", −2 log L + log(rows) for each parameter. Lower is better.
    icl_ : float or None
        BIC, plus −2 log of each row's or group's largest membership.
    aic_ : float or None
        −2 log L + 2 for each parameter.
    abic_ : float or None
        BIC with (rows + 2) / 24 in place of the rows.
    entropy_ : float or None
        The relative entropy: 1 if every row's cluster is certain, and 0 if all are equally likely.
    tails_ : float or None
        Student's degrees of freedom, or None for Gaussians.
    covariance_type_ : str or None
        Under "mixture", the type that was fitted.
    means_ : array of shape (n_clusters, n_numeric_columns)
        The centres of the fitted densities, in the input's units: X's columns, then y's.
    covariances_ : array of shape (n_clusters, n_numeric_columns, n_numeric_columns)
        Their covariances, whatever the type; under Student's t, the scale matrices. With a class
        as y, they are within the classes.
    transitions_ : array of shape (n_clusters, n_clusters) or None
        Under `markov`, the chance of each next regime, by the present one.
    durations_ : array of shape (n_clusters,) or None
        Under `markov`, the rows that each regime is expected to last.
    n_incomplete_ : int
        Rows that "mixture" used although they have gaps.
    eigenvalues_ : array of shape (n_clusters, n_components)
        Each cluster's, falling; zero for an axis that it lacks. They are variances for PCA, squared
        correlations for CCA, between / total for LDA and CVA, principal inertias for CA and LCA,
        and each response's R² for a regression. With a `ridge` they are the ridged ones.
    objective_ : float
        The criterion's value. Lower is better.
    history_ : array
        The objective after each pass.
    n_passes_ : int
        Reads of the whole data.
    converged_ : bool
        Whether the rows came to rest.
    n_excluded_ : int
        Rows with a missing or infinite value, or with zero weight. Under "mixture", only those
        with nothing usable.
    notes_ : tuple of str
        What to know before trusting the figures. Each is also issued as a warning.
    reductions_ : tuple
        For each set, None or what `reduce` made of it: `components`, a table of the weights of the
        centred columns; `shares`, of the variance; and the columns' `mean` and `deviation`.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : array of str
        Their names, if they had any.
    """

    n_clusters: int = 2
    n_components: int | None = None
    _: KW_ONLY
    criterion: str = "diday"
    tails: str | float = "auto"
    prior: str | float = "auto"
    trim: str | bool = "auto"
    covariance_type: str = "full"
    markov: bool = False
    reduce: Any = None
    standardize: bool = False
    column_weights: Any = None
    center: bool = True
    init: Any = "auto"
    n_init: int = 6
    min_cluster_size: int | float | None = None
    categorical: Sequence[str] | None = None
    row_dims: str | Sequence[str] | None = None
    block_size: int | None = None
    schedule: str = "parallel"
    wave_size: int = 16
    max_passes: int = 100
    tol: float = 0.0
    keep_sample: bool = True
    memory_limit: int | str | None = None
    half_life: float | None = None
    max_clusters: int | None = None
    random_state: Any = 0

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("typoclass."):
            cls.__module__ = "typoclass"  # the name that a pickle holds
            fixed = [name for name, kind in get_annotations(cls).items() if "ClassVar" in str(kind)]
            cls.__doc__ = inheriting(cls.__doc__ or "", cls.__bases__[-1].__doc__ or "", fixed)

    def _adopt(self, result: Result) -> Self:
        """Hold a result, from which all the fitted attributes come."""
        self._result: Result = result
        stored = result.labels
        lazy = isinstance(stored, StoredLabels)
        flat = stored.lazy() if isinstance(stored, StoredLabels) else stored
        labels = shaped(flat, result.row_shape)
        if lazy or result.settings.trims:
            labels, self.outliers_ = decoded(labels)
        else:
            self.outliers_ = np.zeros(labels.shape, bool)
        self.labels_ = labels if lazy else labels.astype(np.intp)  # widened last, to spare memory
        self.history_ = np.array(result.history)
        self.__dict__.update({name: getattr(result, held) for name, held in _FROM_RESULT.items()})
        for name, held in _OF_MIXTURES.items():
            setattr(self, name, getattr(result, held) if isinstance(result, SoftResult) else None)
        names = self._reader(result).input_names()
        self.n_features_in_ = len(names)
        if are_made_up(names, "x"):
            self.__dict__.pop("feature_names_in_", None)
        else:
            self.feature_names_in_ = np.array(names, dtype=object)
        return self

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        concomitant: Any = None,
        offset: Any = None,
        trials: Any = None,
        sequence: Any = None,
        output: Location | None = None,
        overwrite: bool = False,
        resume: bool = False,
    ) -> Self:
        """Find the clusters and their local analyses.

        Parameters
        ----------
        X, y : array-like of shape (n_rows, n_columns)
            Arrays or frames, such as those of NumPy, pandas, Polars, Arrow, Zarr, Dask or xarray.
            Lazy ones are streamed.
        sample_weight : array-like of shape (n_rows,), optional
            Whole weights count as so many copies of each row. Others are taken as relative.
        groups : array-like of shape (n_rows,), optional
            Under "mixture", rows with the same id share a cluster. Those with none are excluded.
        concomitant : array-like of shape (n_rows, n_columns), optional
            Under "mixture", the clusters' shares follow a multinomial logit of these columns. For
            new rows, give them again, or as columns of X.
        offset : array-like of shape (n_rows,) or float, optional
            In a regression, what is added to the linear predictor, such as the logarithm of an
            exposure. Give it again to every method that takes new rows, and `trials` too.
        trials : array-like of shape (n_rows,) or int, optional
            Under `family="binomial"`, the trials of which y counts the successes.
        sequence : array-like of shape (n_rows,), optional
            Under `markov`, the series that each row belongs to. A series' rows must be adjacent.
        output : path, optional
            A result store to write as the fit runs.
        overwrite : bool, default False
            Replace the result at `output`, once the new one is complete.
        resume : bool, default False
            Go on from the last checkpoint in `output`, if there is one.
        """
        context = {"groups": groups, "concomitant": concomitant, "offset": offset, "trials": trials}
        context["sequence"] = sequence
        source = self._source(X, y, sample_weight, **context)
        compare_indexes(X=X, init=self.init)
        notes = notes_on_indexes(X=X, y=y, sample_weight=sample_weight, **context)
        job = replace(self._job(source, self._call(X, y)), notes=notes, times=times_of(X, source))
        return self._fit(
            replace(job, embedding=embedding_of(X)), self.init, output, overwrite, resume
        )

    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        classes: Any = None,
        groups: Any = None,
        concomitant: Any = None,
        **others: Any,
    ) -> Self:
        """Take in more rows. The first call is a `fit`, so its rows should span every cluster.

        Later rows are assigned, added to the moments and reallocated among themselves; earlier
        rows are gone, and stay where they were. The clusters keep their numbers from call to call,
        and `labels_` holds the labels of the latest rows. With `half_life` and `max_clusters`,
        the clusters follow a stream that changes.

        Parameters
        ----------
        X, y, sample_weight, groups, concomitant, **others : as in `fit`
            A group must come whole, in one call.
        classes : array-like, optional
            Classes that later rows will bring. New ones are also taken in as they come.
        """
        earlier: Result | None = getattr(self, "_result", None)
        known = earlier.variables if earlier else None
        source = self._source(
            X, y, sample_weight, earlier, groups=groups, concomitant=concomitant, **others
        )
        source = updating.with_all_categories(source, known, classes)
        times, adapting = times_of(X, source), Adapting(self.half_life, self.max_clusters)
        if adapting:
            settings = self._settings() if known is None else self._result.settings
            adapting.check(settings, bool(source.variables.context.groups), bool(self.keep_sample))
        if known is None:
            return self._fit(replace(self._job(source, self._call(X, y)), times=times), self.init)
        result = updating.update(self._result, source, times, adapting)
        warn([note for note in result.notes if note not in self.notes_])
        call = {**result.call, "index": index_hash(X), "cells": False}  # as `labels_`, the latest
        return self._adopt(replace(result, call=call))

    def assign(
        self, X: Any, y: Any = None, *, groups: Any = None, concomitant: Any = None, **others: Any
    ) -> Any:
        """Return the cluster that each new row would best join; −1 if it cannot be used."""
        source, scorer = self._whole_rows(X, y, groups=groups, concomitant=concomitant, **others)
        return shaped(map_rows(source, scorer.clusters), source.row_shape)

    def assign_proba(
        self, X: Any, y: Any = None, *, groups: Any = None, concomitant: Any = None, **others: Any
    ) -> Any:
        """Return each cluster's probability (n_rows, n_clusters); NaN if a row cannot be used.

        An outlier's are those that it would have if it were none. "diday" has no probabilities,
        and gives 1 to the cluster of `assign`.
        """
        source, scorer = self._whole_rows(X, y, groups=groups, concomitant=concomitant, **others)
        return map_rows(source, scorer.memberships)

    def score_samples(
        self, X: Any, y: Any = None, *, groups: Any = None, concomitant: Any = None, **others: Any
    ) -> Any:
        """Return each row's log-density, over the cells that it holds; NaN if it cannot be used.

        Without y it is that of X alone, but a regression has only that of y given X. With `groups`,
        a group's rows share out its log-density. Hard clusters are taken for Gaussians.
        """
        source = self._new_rows(X, y, groups=groups, concomitant=concomitant, **others)
        if y is None and self._result.density.components.layout.is_conditional:
            warn(["A regression's density is that of y given X, so without y these are all NaN."])
        scorer = self._result.density_scorer.over(source, Runner())
        return shaped(map_rows(source, scorer.log_densities), source.row_shape)

    def flag_outliers(
        self, X: Any, y: Any = None, *, groups: Any = None, concomitant: Any = None, **others: Any
    ) -> Any:
        """Mark the new rows that the fit would call outliers, as `outliers_` marks its own."""
        source, scorer = self._whole_rows(X, y, groups=groups, concomitant=concomitant, **others)
        if not self._result.settings.trims:
            warn(["This fit does not detect outliers; to flag them, fit with `trim=True`."])
        return shaped(map_rows(source, scorer.outliers), source.row_shape)

    def transform(
        self, X: Any, y: Any = None, *, groups: Any = None, concomitant: Any = None, **others: Any
    ) -> Any:
        """Return X's scores (n_rows, n_components), each row's on the axes of its own cluster.

        That is the cluster which `assign` gives or, without y, the most probable one given X.
        """
        return self._scores(
            self._new_rows(X, y, groups=groups, concomitant=concomitant, **others), 0
        )

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None, **others: Any) -> Any:
        """Fit, with any of `fit`'s arguments, and return the scores that X alone gives."""
        context = {
            name: others.get(name)
            for name in ("groups", "concomitant", "offset", "trials", "sequence")
            if name in others
        }
        return self.fit(X, y, sample_weight, **others).transform(X, **context)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the columns of `transform`."""
        check_is_fitted(self)
        return np.array([f"axis{j + 1}" for j in range(self._result.study.n_components)], object)

    def tables(self) -> dict[str, Any]:
        """Return the tables of all clusters together, by name. A fit has those that apply to it.

        Returns
        -------
        dict of DataFrame
            `shares` and `concomitant`, with standard errors; a regression's `differences`, Wald's
            test that each term is alike in all clusters; `items`, with Wilson's intervals, and
            `dependence`, whose p-values err on the large side; a chain's `transitions`; `markers`,
            of 50 numeric columns or more; and `described`, from the latest `describe`.
        """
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
        request = self._reader(result).to_describe(
            frame, sample_weight, categorical, method, groups
        )
        described = describe(result, request, Runner(), wave_size=result.settings.wave_size)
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
        if X is not None and len(result.moments) > 1:  # one cluster has no check
            source = self._reader(result).to_resample(
                X, y, sample_weight, groups=groups, concomitant=concomitant, **others
            )
            job = FitJob(source, result.model, result.settings)
            result = with_sample(result, job, max(n_rows or 0, kept_size(job)))
        elif n_rows and not (has_sample_of(result, n_rows) or why_not(result)):
            assert result.sample is not None
            raise InputError(
                f"The fit keeps {len(result.sample.block):,} rows, fewer than `n_rows={n_rows}`; "
                "give its data too, as in check_structure(X, y, n_rows=...)."
            )
        structure = check_structure(result, n_repeats=n_repeats, seed=seed, n_rows=n_rows)
        self._result = replace(self._result, structure=structure.to_json())
        return structure

    def intervals(
        self, *, n_resamples: int = 200, confidence: float = 0.95, seed: int | None = None
    ) -> Intervals:
        """Give intervals for each cluster's eigenvalues and loadings, by resampling.

        The kept sample is resampled, by whole groups if it has such, and refitted from these
        clusters. The intervals are too wide if weights count copies of rows, or if the sample holds
        only part of each group. A second `partial_fit` leaves no sample, and so no intervals.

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
        asked = WriteRequest(
            STDOUT, probabilities=probabilities, memberships=memberships, density=density
        )
        return Stream(self._reader(self._result), asked)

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
    def reductions_(self) -> tuple[Basis | None, ...]:
        check_is_fitted(self)
        reduced, n_sets = self._result.reduced, len(self._result.variables.sets)
        asked = self._result.is_truncated
        return tuple(
            Basis.of(reduced[s]) if asked and s in reduced else None for s in range(n_sets)
        )

    @property
    def means_(self) -> Floats:
        check_is_fitted(self)
        return self._result.means_and_covariances(means_alone=True)[0]

    @property
    def covariances_(self) -> Floats:
        check_is_fitted(self)
        return self._result.means_and_covariances()[1]

    def _model(self) -> Model:
        raise NotImplementedError

    def _reader(self, result: Result | None) -> ArgumentReader:
        owner = type(self).__name__
        return ArgumentReader(owner, self.categorical, self.row_dims, self.block_size, result)

    def _source(
        self, X: Any, y: Any, sample_weight: Any, earlier: Result | None = None, **context: Any
    ) -> Source:
        return self._reader(earlier).to_fit(self._model(), X, y, sample_weight, **context)

    def _new_rows(self, X: Any, y: Any = None, n_sets: int | None = None, **context: Any) -> Source:
        check_is_fitted(self)
        return self._reader(self._result).to_score(X, y, n_sets, **context)

    def _whole_rows(self, X: Any, y: Any, **context: Any) -> tuple[Source, Scorer]:
        check_is_fitted(self)
        if y is None and self.__sklearn_tags__().target_tags.required:
            raise InputError("This needs both X and y; predict and transform take X alone.")
        source = self._new_rows(X, y, **context)
        return source, self._result.scorer.over(source, Runner())

    def _job(self, source: Source, call: dict[str, Any]) -> FitJob:
        model, settings = self._model(), self._settings()
        return FitJob(
            source,
            model,
            settings,
            call=call,
            keep_rows=bool(self.keep_sample),
            memory_limit=self.memory_limit,
            warn=warn_of,
            reducing=ReductionOptions(
                self.reduce, self.standardize, by_set(self.column_weights, source.sets)
            ),
        )

    def _fit(
        self,
        job: FitJob,
        init: Any,
        output: Location | None = None,
        overwrite: bool = False,
        resume: bool = False,
    ) -> Self:
        if is_path(init):
            init = read_result(init, None if job.model.name in BUILT_IN else job.model)
        start = None if isinstance(init, str) else init
        result = fitting.fit(job, start, output, overwrite, resume)
        if isinstance(result.labels, StoredLabels) and not job.source.lazy:
            result = replace(
                result, labels=result.labels[:], times=job.times and job.times.loaded()
            )
        issued = (*job.notes, *job.source.notes)
        warn([note for note in result.notes if note not in issued])
        return self._adopt(result)

    def _settings(self) -> Settings:
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31)
        given = {f.name: getattr(self, f.name) for f in fields(Settings) if f.name != "seed"}
        if is_path(self.init):
            given["init"] = "result"
        elif not isinstance(self.init, str):
            given["init"] = "partition"
        return Settings(**given, seed=seed)

    def _call(self, X: Any, y: Any) -> dict[str, Any]:
        """Return what a stored result needs, beside its settings, to rebuild this estimator."""
        ndim = getattr(np.asarray(y) if isinstance(y, list | tuple) else y, "ndim", 1)
        given = {name: np.asarray(getattr(self, name)).tolist() for name in CALL_PARAMETERS}
        return {"parameters": given, "flat_y": ndim != 2, "index": index_hash(X)}

    @classmethod
    def _from_result(cls, result: Result) -> Self:
        settings = asdict(result.settings) | result.call.get("parameters", {})
        settings["random_state"] = settings.pop("seed")
        if settings["init"] in GIVEN:
            settings["init"] = "auto"
        settings |= cls._model_parameters(result)
        if asked := result.call.get("reducing"):
            settings |= {"reduce": asked["reduce"], "standardize": asked["standardize"]}
        return cls(**settings)._adopt(result)

    @classmethod
    def _model_parameters(cls, result: Result) -> dict[str, Any]:
        return result.model.options()

    def _expectations(self, source: Source) -> Any:
        return map_rows(source, self._result.scorer.over(source, Runner()).predictions)

    def _scores(self, source: Source, index: int) -> Any:
        """Return the scores of one set. A frame cannot be lazy."""
        scores = map_rows(
            source, partial(self._result.scorer.over(source, Runner()).scores, index=index)
        )
        return scores if output_kind(self) == "default" else np.asarray(scores)

    def _both_scores(self, X: Any, y: Any, **context: Any) -> Any:
        """Return the scores of X or, if there is y too, the pair of X's and y's."""
        source = self._new_rows(X, y, **context)
        first, *second = (self._scores(source, s) for s in range(len(source.variables.sets)))
        return (first, framed(self, second[0], X)) if second else first

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """Hold the parameters and the stored form of the result, and no internal class."""
        state = {name: value for name, value in vars(self).items() if name not in _FITTED}
        if "_result" in state:
            state["_result"] = packed(self._result)
            state["_lazy"] = not isinstance(self.labels_, np.ndarray)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A parameter that is newer than the pickle gets its default.
        state = {field.name: field.default for field in fields(self)} | state
        form, lazy = state.pop("_result", None), state.pop("_lazy", False)
        if form is not None and not isinstance(form, dict):
            form, lazy = repacked(form), not isinstance(state["labels_"], np.ndarray)
        self.__dict__.update(state)
        if form is not None:
            self._adopt(unpacked(form))
        if lazy:
            import dask.array

            self.labels_ = dask.array.asarray(self.labels_.astype(LABEL))
            self.outliers_ = dask.array.asarray(self.outliers_)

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
