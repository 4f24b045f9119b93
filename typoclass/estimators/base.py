"""What all the estimators share: parameters, methods and fitted attributes."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields, replace
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from typoclass import fitting, updating
from typoclass.core.block import Array, Block, Floats
from typoclass.core.settings import GIVEN, Settings
from typoclass.criteria import Rule
from typoclass.data import Source
from typoclass.engine.job import Job
from typoclass.errors import InputError, TypoclassWarning
from typoclass.estimators.arguments import Arguments, are_made_up
from typoclass.estimators.findings import Findings
from typoclass.estimators.streaming import map_rows, shaped
from typoclass.models import LocalFit
from typoclass.models.registry import BUILT_IN
from typoclass.results import scoring
from typoclass.results.labels import StoredLabels
from typoclass.results.result import Result
from typoclass.results.store import read_result
from typoclass.storage import stores
from typoclass.updating import is_path

#: The parameters that `Settings` lacks, or holds only once their defaults are filled in.
CALL_PARAMETERS = (
    "n_components",
    "block_size",
    "categorical",
    "row_dims",
    "keep_sample",
    "memory_limit",
)


@dataclass(eq=False, repr=False)
class Typological(TransformerMixin, Arguments, Findings):
    """A typological analysis with the model that a subclass chooses.

    Parameters
    ----------
    n_clusters : int, default 2
        With 1, this is the classical analysis.
    n_components : int, optional
        Axes in each cluster. By default 2, or 1 if the columns give no more.
    criterion : {"diday", "likelihood"}, default "diday"
        "diday" seeks the strongest local relations, and "likelihood" the best Gaussian mixture.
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
        Columns of numbers to read as categories. Text and pandas categoricals always are.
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
    tol : float, default 0
        Stop once a pass moves no more than this share of the rows.
    keep_sample : bool, default True
        Keep up to 5,000 of the rows, for plots and the structure check. `save` stores them.
    memory_limit : int or str, optional
        Such as "1GB". Blocks and waves are sized to fit, and a fit that cannot is refused.
    random_state : int, RandomState or None, default 0

    Attributes
    ----------
    labels_ : array of shape (n_rows,)
        Each row's cluster, or −1 if it was excluded. A Dask array if the input was lazy. Rows
        from several dimensions keep their shape.
    clusters_ : tuple
        The local analyses, with their labelled tables, in order of falling size.
    cluster_sizes_ : array of shape (n_clusters,)
        Numbers of rows, or sums of weights.
    eigenvalues_ : array of shape (n_clusters, n_components)
    objective_ : float
        Lower is better.
    history_ : array
        The objective after each pass.
    n_passes_ : int
        Reads of the whole data.
    converged_ : bool
    n_excluded_ : int
        Rows with a missing or infinite value, or with zero weight.
    notes_ : tuple of str
        What to know before trusting the figures. Each is also issued as a warning.
    """

    n_clusters: int = 2
    n_components: int | None = None
    _: KW_ONLY
    criterion: str = "diday"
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
    random_state: Any = 0

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        output: stores.Location | None = None,
        overwrite: bool = False,
        resume: bool = False,
    ) -> Self:
        """Find the clusters and their local analyses.

        Parameters
        ----------
        X, y : array-like of shape (n_rows, n_columns)
            NumPy, pandas, Zarr, Dask or xarray objects. Lazy ones are streamed.
        sample_weight : array-like of shape (n_rows,), optional
            A whole weight counts as that many copies of the row.
        output : path, optional
            A result store to write as the fit runs.
        overwrite : bool, default False
            Replace the result at `output`, once the new one is complete.
        resume : bool, default False
            Go on from the last checkpoint in `output`, if there is one.
        """
        job = self._job(self._source(X, y, sample_weight), self._call(X, y))
        return self._fit(job, self.init, output, overwrite, resume)

    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, classes: Any = None
    ) -> Self:
        """Take in more rows. The first call is a `fit`, so its rows should span every cluster.

        Later rows are assigned, added to the moments and reallocated among themselves; earlier
        rows are gone, and stay where they were. The clusters keep their numbers from call to call,
        and `labels_` holds the labels of the latest rows.

        Parameters
        ----------
        X, y, sample_weight : as in `fit`
        classes : array-like, optional
            Classes that later rows will bring. New ones are also taken in as they come.
        """
        known = self._result.study.variables if hasattr(self, "_result") else None
        source = self._source(X, y, sample_weight, known)
        source = updating.with_all_categories(source, known, classes)
        if known is None:
            return self._fit(self._job(source, self._call(X, y)), self.init)
        result = updating.update(self._result, source)
        for note in result.notes:
            if note not in self.notes_:
                warnings.warn(note, TypoclassWarning, stacklevel=2)
        return self._adopt(result)

    def assign(self, X: Any, y: Any = None) -> Any:
        """Return the cluster that each new row would best join; −1 if it has a missing value."""
        check_is_fitted(self)
        if y is None and self.__sklearn_tags__().target_tags.required:
            raise InputError("assign needs both X and y; predict and transform take X alone.")
        source = self._new_rows(X, y)
        labels = map_rows(source, partial(scoring.assign, self._result.rule))
        return shaped(labels, source.row_shape)

    def transform(self, X: Any, y: Any = None) -> Any:
        """Return X's scores (n_rows, n_components), each row's on the axes of its own cluster.

        That is the cluster which `assign` gives or, without y, the most probable one given X.
        """
        return self._scores(self._new_rows(X, y), 0)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the columns of `transform`."""
        check_is_fitted(self)
        return np.array([f"axis{j + 1}" for j in range(self._result.study.n_components)], object)

    def _job(self, source: Source, call: dict[str, Any]) -> Job:
        model, settings = self._model(), self._settings()
        return Job(
            source,
            model,
            settings,
            call=call,
            keep_rows=bool(self.keep_sample),
            memory_limit=self.memory_limit,
        )

    def _fit(
        self,
        job: Job,
        init: Any,
        output: stores.Location | None = None,
        overwrite: bool = False,
        resume: bool = False,
    ) -> Self:
        if is_path(init):
            init = read_result(init, None if job.model.name in BUILT_IN else job.model)
        start = None if isinstance(init, str) else init
        result = fitting.fit(job, start, output, overwrite, resume)
        if isinstance(result.labels, StoredLabels) and not job.source.lazy:
            result = replace(result, labels=result.labels[:])
        for note in result.notes:
            warnings.warn(note, TypoclassWarning, stacklevel=3)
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
        return {"parameters": given, "flat_y": ndim != 2}

    @classmethod
    def _from_result(cls, result: Result) -> Self:
        settings = asdict(result.settings) | result.call.get("parameters", {})
        settings["random_state"] = settings.pop("seed")
        if settings["init"] in GIVEN:
            settings["init"] = "auto"
        return cls(**settings, **cls._model_parameters(result))._adopt(result)

    @classmethod
    def _model_parameters(cls, result: Result) -> dict[str, Any]:
        return result.model.options()

    def _adopt(self, result: Result) -> Self:
        self._result = result
        stored = result.labels
        flat = stored.lazy() if isinstance(stored, StoredLabels) else stored.astype(np.intp)
        self.labels_ = shaped(flat, result.row_shape)
        self.clusters_: tuple[LocalFit, ...] = result.fits
        self.cluster_sizes_ = result.cluster_sizes
        self.eigenvalues_ = result.eigenvalues
        self.objective_ = result.objective
        self.history_ = np.array(result.history)
        self.n_passes_ = result.n_passes
        self.converged_ = result.converged
        self.n_excluded_ = result.n_excluded
        self.notes_ = result.notes
        names = self._input_names()
        self.n_features_in_ = len(names)
        if are_made_up(names, "x"):
            self.__dict__.pop("feature_names_in_", None)
        else:
            self.feature_names_in_ = np.array(names, dtype=object)
        return self

    def _expectations(self, source: Source) -> Any:
        return map_rows(source, partial(scoring.expectations, self.clusters_))

    def _scores(self, source: Source, index: int) -> Any:
        """Return the scores of one set."""
        whole = len(source.variables.sets) == len(self._result.study.variables.sets)
        rule = self._result.rule if whole else None
        return map_rows(source, partial(_local_scores, self._result.fits, rule, index))

    def __getstate__(self) -> dict[str, Any]:
        """Take along labels that lie in a temporary store, which a pickle would outlive."""
        state = dict(super().__getstate__())
        stored = self._result.labels if hasattr(self, "_result") else None
        if isinstance(stored, StoredLabels) and stored.keeper:
            import dask.array

            result = state["_result"] = replace(self._result, labels=stored[:])
            state["labels_"] = shaped(dask.array.asarray(result.labels), result.row_shape)
        return state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = True
        return tags


def _local_scores(fits: Sequence[LocalFit], rule: Rule | None, index: int, block: Block) -> Floats:
    return scoring.scores(fits, block, scoring.clusters(fits, rule, block), index)
