"""Reduction as one stage of a fit: it hands the engine a job on coordinates, and can be undone.

With `reduce`, sets give way to their leading principal components. A model that offers it takes a
first set of more columns than rows on all its components, unasked. Other jobs pass as they are.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.variables import Variables
from typoclass.data.reduced import ReducedSet
from typoclass.engine import memory
from typoclass.engine.checks import as_partition, checked
from typoclass.engine.job import FitJob
from typoclass.engine.reducing import reduced
from typoclass.engine.run import Init
from typoclass.errors import InputError
from typoclass.execution.runner import ignore
from typoclass.execution.threads import one_thread
from typoclass.models.base import Cluster
from typoclass.reduction.all_components import (
    is_wide,
    map_back,
    principal_coordinates,
    span_of,
    without_scaling,
)
from typoclass.reduction.observed import Observed, observed
from typoclass.reduction.reading import SetReader
from typoclass.reduction.reduction_notes import notes_on_wide
from typoclass.results.labels import labels_reader
from typoclass.results.result import Result
from typoclass.updating import warm_start


class Preprocessed(NamedTuple):
    """What the engine is to run, and what turns its result into that of the job which was asked."""

    job: FitJob
    init: Init
    restore: Callable[[Result], Result]
    is_resumable: bool = True


def preprocess(job: FitJob, init: Init | Result, location: str | None) -> Preprocessed:
    """Reduce a `prepared` job's sets, if any are to be. Large coordinates go to `location`."""
    if job.reducing:
        return _on_leading_components(job, init, location)
    assert not isinstance(init, Result)
    if is_wide(job.model, job.source):
        return _on_all_components(job, init, location)
    return Preprocessed(job, init, lambda result: result)


def checked_init(job: FitJob, init: Any) -> Init | Result:
    """Refuse a start that does not suit the job. An earlier reduced fit is left to `preprocess`."""
    if init is None:
        return None
    if isinstance(init, Result):
        if bool(job.reducing) != init.is_truncated:
            raise InputError("The earlier fit had a different `reduce`; give the same value.")
        if job.reducing:
            return init
        return warm_start(init, job.source.variables, job.settings.n_clusters)
    if np.shape(init) == tuple(length for _, length in job.source.row_shape):
        init = np.ravel(init)
    return as_partition(init, job.source.n_rows, job.settings.n_clusters)


def _on_leading_components(job: FitJob, init: Init | Result, location: str | None) -> Preprocessed:
    stage = reduced(job, location, init.variables if isinstance(init, Result) else None)
    inner = memory.within(checked(stage.job))
    if isinstance(init, Result):
        init = warm_start(init, inner.source.variables, job.settings.n_clusters)

    def restore(result: Result) -> Result:
        n_passes = stage.n_passes + 1  # the last one observes the columns
        result = _in_input_terms(job, result, stage.variables, n_passes, stage.notes)
        call = {**result.call, "reduction_passes": n_passes}
        return replace(result, call=call, observed=_observed(job, result))

    return Preprocessed(inner, init, restore)


def _on_all_components(job: FitJob, init: Init, location: str | None) -> Preprocessed:
    """The engine then makes a single pass in memory, so there is nothing to resume."""
    model, standardize = without_scaling(job.model)
    reader = SetReader(job, job.source.sets[0])
    with one_thread():
        principal = principal_coordinates(reader, standardize, location)

    def restore(result: Result) -> Result:
        with one_thread():
            reduction = map_back(reader, principal, standardize, span_of(result.fits[0]))
        first, *others = job.source.variables.sets
        wide = ReducedSet.of(first, reduction)
        notes = (*reader.notes, *notes_on_wide(wide, result.n_rows))
        variables = Variables((wide, *others))
        return _in_input_terms(job, replace(result, n_passes=0), variables, reader.n_passes, notes)

    inner = replace(job, source=principal.source, model=model, report=ignore)
    return Preprocessed(inner, init, restore, is_resumable=False)


def _in_input_terms(
    job: FitJob, inner: Result, variables: Variables, n_passes: int, notes: Sequence[str]
) -> Result:
    """Turn the result of a fit on coordinates into that of the job on the input's variables."""
    return replace(
        inner,
        model=job.model,
        input_variables=variables,
        row_shape=job.source.row_shape,
        coordinates=job.source.coordinates,
        grids=job.source.grids,
        n_passes=inner.n_passes + n_passes,
        notes=(*notes, *inner.notes),
    )


def _observed(job: FitJob, result: Result) -> dict[int, Observed]:
    """Read the reduced sets once more, for their columns' figures in each cluster."""
    fits, by_set = [*result.fits, result.global_fit], {}
    for s, members in result.reduced.items():
        unscored = np.zeros((len(members.reduction.span), 1))
        factors = np.array([fit.factors[s] if s < len(fit.factors) else unscored for fit in fits])
        axes = np.array(
            [Cluster.loadings_of(fit, s, f) for fit, f in zip(fits, factors, strict=True)]
        )
        labels_of = partial(labels_reader, result.labels)
        with one_thread():
            limited = memory.for_reducing(job, job.source.sets[s], factors.shape[1])
            reader = SetReader(limited, job.source.sets[s])
            by_set[s] = observed(reader, members.reduction, factors, axes, labels_of)
    return by_set
