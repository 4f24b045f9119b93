"""A fit from end to end: the one path behind the estimators and the command line."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.core.variables import Variables
from typoclass.data.reduced import ReducedSet
from typoclass.engine import checkpoint, memory
from typoclass.engine.checks import as_partition, checked
from typoclass.engine.job import FitJob
from typoclass.engine.reducing import prepared, reduced
from typoclass.engine.run import Init, run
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
from typoclass.reduction.observed import observed
from typoclass.reduction.reading import SetReader
from typoclass.reduction.reduction_notes import notes_on_wide
from typoclass.reduction.request import ReductionOptions
from typoclass.results import bch, store
from typoclass.results.describing import DescriptionRequest, describe
from typoclass.results.description import Description
from typoclass.results.embeddings import embedded
from typoclass.results.gathering import gather
from typoclass.results.labels import Scratch, StoredLabels
from typoclass.results.labels import reader as labels_reader
from typoclass.results.output import new_result
from typoclass.results.resampling import holds, with_sample
from typoclass.results.result import Result
from typoclass.results.spells import notes_on_breaks
from typoclass.results.times import kept, write_times
from typoclass.results.totals import notes_on_totals
from typoclass.storage import files
from typoclass.storage.locations import Location, locate
from typoclass.storage.publishing import PARTIAL
from typoclass.updating import warm_start


def fit(
    job: FitJob,
    init: Any = None,
    output: Location | None = None,
    overwrite: bool = False,
    resume: bool = False,
    check: Callable[[Result], Mapping[str, Any] | None] | None = None,
    n_kept: int | None = None,
    subject: DescriptionRequest | None = None,
) -> Result:
    """Run a job, from `init` if there is one: a partition, or an earlier Result.

    The labels go to the store `output`. Without one they stay in memory, or, if the rows are not
    in memory either, in a temporary store that lasts as long as they are in use.
    `check` gives the result's `structure`; it sees the sample even if that is not to be kept.
    That sample has `n_kept` rows, if this is more than usual. The clusters are described by the
    columns of `subject`.
    """
    if resume and output is None:
        raise InputError("To resume, name the `output` of the fit that was cut off.")
    asked, job, trims = job, prepared(job), job.settings.trims
    if isinstance(init, Result):
        if bool(job.reducing) != bool(init.reduced and not init.wide):
            raise InputError("The earlier fit had another `reduce`; give the same.")
        if not job.reducing:
            init = warm_start(init, job.source.variables, job.settings.n_clusters)
    elif init is not None:
        if np.shape(init) == tuple(length for _, length in job.source.row_shape):
            init = np.ravel(init)
        init = as_partition(init, job.source.n_rows, job.settings.n_clusters)
    with ExitStack() as stack:
        location, keeper = None, None
        if output is not None:
            require_same = partial(_require_same_fit, job, init is not None)
            location = stack.enter_context(new_result(output, overwrite, resume, require_same))
        elif job.source.lazy:
            keeper = Scratch()
            store.begin(location := keeper.path)
        if resume and location:
            source = checkpoint.as_begun(asked.source, location)
            job = job if source is asked.source else prepared(replace(asked, source=source))
        _preflight(job, location)
        if location and store.is_complete(location):
            result = _already_done(job, location)
            if result.wide:
                _require_same_wide(_wide_fit(job, init, None), result, location)
            if subject:
                result = _described_again(job, result, subject, location)
        else:
            fitted, breaks = job, [*notes_on_breaks(job)]
            if job.reducing:
                fitted, result = _reduced_fit(job, init, location, output is not None)
            elif is_wide(job.model, job.source):
                result = _wide_fit(job, init, location)
            else:
                result = _fitted(job, init, location, output is not None)
                result = replace(result, notes=(*notes_on_totals(job, result), *result.notes))
            notes = dict.fromkeys((*job.notes, *job.source.guesses, *breaks, *result.notes))
            result = replace(result, notes=tuple(notes), times=job.times)
            if subject:
                result = replace(result, described=_described(job, result, subject))
            if n_kept and result.sample and not (result.wide or holds(result, n_kept)):
                result = with_sample(result, fitted, n_kept)
            sample = result.sample if job.keep_rows else None
            result = replace(result, structure=check(result) if check else None, sample=sample)
            result = replace(result, embedding=embedded(job, sample))
            if location and not keeper:
                store.complete(location, result)
            elif location and job.times and job.times.lazy:
                write_times(job.times, location)
        if location is None:
            return replace(result, times=kept(result.times, None))
        files.tidy(location, "work")
    place = location if output is None else locate(output)
    labels = StoredLabels(place, len(result.labels), keeper, trims)
    return replace(result, labels=labels, times=kept(result.times, place, keeper))


def _fitted(job: FitJob, init: Init, location: str | None, checkpoints: bool) -> Result:
    stage = run(job, init, location, checkpoints)
    if checkpoints:  # a finished result may be resumed too
        job = replace(job, call={**job.call, "fingerprint": stage.blocks.fingerprint().to_json()})
    return gather(job, stage, location)


def _preflight(job: FitJob, location: str | None) -> None:
    checks = job.runner.preflight(job.source, location, job.settings.wave_size)
    for note in (*job.source.notes, *checks):
        job.warn(note)


def _described(job: FitJob, result: Result, subject: DescriptionRequest) -> Description:
    source = subject.source
    if job.memory_limit:  # blocks no larger than those that the limit allows the fit
        size = max(int(job.source.bounds[1]) * job.source.row_bytes // source.row_bytes, 1)
        source = source.again(source.variables, min(size, int(source.bounds[1])))
    subject = replace(subject, source=source)
    if subject.method == "bch" and (reason := bch.why_not(result)):  # which must not cost the fit
        job.warn(note := f"The description is not corrected. {reason}")
        subject = replace(subject, notes=(*subject.notes, note), method="labels")
    return describe(result, subject, job.runner, job.report, job.settings.wave_size)


def _described_again(
    job: FitJob, result: Result, subject: DescriptionRequest, location: str
) -> Result:
    """Describe a finished result, which is never written to."""
    stored, described = result.described, _described(job, result, subject)
    same = stored and [c.name for c in stored.columns] == [c.name for c in described.columns]
    if not (stored and same and stored.method == described.method):
        job.warn(
            f"{location} was finished already, and does not keep this description; for that, fit "
            "with `overwrite=True` and without `resume`."
        )
    return replace(result, described=described)


def _reduced_fit(
    job: FitJob, init: Init | Result, location: str | None, checkpoints: bool
) -> tuple[FitJob, Result]:
    """Return the job on the sets' leading components, and its result."""
    stage = reduced(job, location, init.variables if isinstance(init, Result) else None)
    inner = memory.within(checked(stage.job))
    if isinstance(init, Result):
        init = warm_start(init, inner.source.variables, job.settings.n_clusters)
    result = _fitted(inner, init, location, checkpoints)
    return inner, _observed(
        job, _of_input(job, result, stage.variables, stage.n_passes + 1, stage.notes)
    )


def _observed(job: FitJob, result: Result) -> Result:
    """Read the reduced sets once more, for their own columns' figures in each cluster."""
    fits, found = [*result.fits, result.global_fit], {}
    for s, own in result.reduced.items():
        unscored = np.zeros((len(own.reduction.span), 1))
        factors = np.array([fit.factors[s] if s < len(fit.factors) else unscored for fit in fits])
        axes = np.array(
            [Cluster.loadings_of(fit, s, f) for fit, f in zip(fits, factors, strict=True)]
        )
        labels_of = partial(labels_reader, result.labels)
        with one_thread():
            reader = SetReader(job, job.source.sets[s])
            found[s] = observed(reader, own.reduction, factors, axes, labels_of)
    return replace(result, observed=found)


def _wide_fit(job: FitJob, init: Init, location: str | None) -> Result:
    """Run the job on the principal coordinates of all its first set, and turn the result back.

    That is a single pass, so there are never checkpoints.
    """
    model, standardize = without_scaling(job.model)
    reader = SetReader(job, job.source.sets[0])
    with one_thread():
        principal = principal_coordinates(reader, standardize, location)
        reduced_job = replace(job, source=principal.source, model=model, report=ignore)
        inner = _fitted(reduced_job, init, location, checkpoints=False)
        reduction = map_back(reader, principal, standardize, span_of(inner.fits[0]))
    first, *others = job.source.variables.sets
    wide = ReducedSet.of(first, reduction)
    inner, notes = replace(inner, n_passes=0), (*reader.notes, *notes_on_wide(wide, inner.n_rows))
    return _of_input(job, inner, Variables((wide, *others)), reader.n_passes, notes)


def _of_input(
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
        call={**inner.call, "reduction_passes": n_passes} if job.reducing else inner.call,
        notes=(*notes, *inner.notes),
    )


def _require_same_fit(job: FitJob, has_start: bool, location: str) -> None:
    """Refuse to fit again in the place of a finished result, unless that is known to be this job's.

    A result does not keep a start that it was given, and a wide one's data cannot be checked.
    """
    job.runner.preflight(job.source, None)
    if _already_done(job, location).wide or has_start:
        raise InputError(
            f"{location} is complete, and may hold another fit; pass `overwrite=True` to replace "
            f"it, or remove the unfinished {location}{PARTIAL} to keep it."
        )


def _already_done(job: FitJob, location: str) -> Result:
    """Return the finished result that a resumed job finds, if it is this job's."""
    result = store.read_result(location, job.model)
    asked = result.call.get("reducing", ReductionOptions().to_json())
    checkpoint.require_same(location, asked, job.reducing.to_json())
    if job.reducing:
        columns = map(checkpoint.describe_variables, (result.variables, job.source.variables))
        checkpoint.require_same(location, *columns)
        job = checked(replace(job, source=job.source.again(result.variables, None)))
    before = {
        **asdict(result.settings),
        "the number of rows": len(result.labels),
        **checkpoint.describe_variables(
            result.variables if result.wide else result.study.variables
        ),
    }
    checkpoint.require_same(location, before, asdict(job.settings) | checkpoint.describe(job))
    bounds = job.source.bounds.tolist()

    def labels_of(b: int) -> Callable[[], Array]:
        return partial(result.labels.__getitem__, slice(bounds[b], bounds[b + 1]))

    if result.mixture and result.statistics:
        now = checkpoint.require_same_statistics(job, location, result.mixture, result.statistics)
    elif not result.wide:
        now = checkpoint.require_same_data(job, location, result.moments, labels_of)
    else:
        return result
    checkpoint.require_same_fingerprint(location, result.call.get("fingerprint"), now)
    return result


def _require_same_wide(now: Result, before: Result, location: str) -> None:
    """A wide fit keeps only coordinates of its rows, so its data is checked by a second fit."""

    def figures(result: Result) -> list[Array]:
        reduction = result.reduced[0].reduction
        return [reduction.mean, reduction.deviation, result.eigenvalues, result.labels[:]]

    for new, old in zip(figures(now), figures(before), strict=True):
        if new.shape != old.shape or not np.allclose(new, old, 1e-8, 1e-12, equal_nan=True):
            raise checkpoint.another_fit(location, "the data has changed")
