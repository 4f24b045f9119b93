"""A fit from end to end: the one path behind the estimators and the command line."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from typoclass.engine import checkpoint
from typoclass.engine.job import FitJob
from typoclass.engine.reducing import prepared
from typoclass.engine.run import Init, run
from typoclass.errors import InputError
from typoclass.preprocessing import checked_init, preprocess
from typoclass.results import bch, store
from typoclass.results.describing import DescriptionRequest, describe
from typoclass.results.description import Description
from typoclass.results.embeddings import embedded
from typoclass.results.gathering import gather
from typoclass.results.resampling import has_sample_of, with_sample
from typoclass.results.result import Result
from typoclass.results.spells import notes_on_breaks
from typoclass.results.totals import notes_on_totals
from typoclass.results.workspace import Workspace, new_workspace
from typoclass.resuming import finished_result, require_same_fit
from typoclass.storage.locations import Location


def fit(
    job: FitJob,
    init: Any = None,
    output: Location | None = None,
    overwrite: bool = False,
    resume: bool = False,
    check: Callable[[Result], Mapping[str, Any] | None] | None = None,
    n_kept: int | None = None,
    describe_by: DescriptionRequest | None = None,
) -> Result:
    """Run a job, from `init` if there is one: a partition, or an earlier Result.

    The labels go to the store `output`. Without one they stay in memory, or, if the rows are not
    in memory either, in a temporary store that lasts as long as they are in use.
    `check` gives the result's `structure`; it sees the sample even if that is not to be kept.
    That sample has `n_kept` rows, if this is more than usual. The clusters are described by the
    columns of `describe_by`.
    """
    if resume and output is None:
        raise InputError("To resume, name the `output` of the fit that was cut off.")
    asked, job = job, prepared(job)
    start = checked_init(job, init)
    require_same = partial(require_same_fit, job, start is not None)
    with new_workspace(output, job.source.lazy, overwrite, resume, require_same) as workspace:
        location = workspace.location
        if resume and location:
            source = checkpoint.as_begun(asked.source, location)
            job = job if source is asked.source else prepared(replace(asked, source=source))
        _preflight(job, location)
        if location and store.is_complete(location):
            result = finished_result(job, location, lambda: _clusters(job, start, Workspace())[0])
            if describe_by:
                result = _described_again(job, result, describe_by, location)
        else:
            result, engine_job = _clusters(job, start, workspace)
            if describe_by:
                result = replace(result, described=_description(job, result, describe_by))
            if n_kept and result.sample and not has_sample_of(result, n_kept):
                result = with_sample(result, engine_job, n_kept)
            sample = result.sample if job.keep_rows else None
            structure = check(result) if check else None
            embedding = embedded(job, sample)
            result = replace(result, structure=structure, sample=sample, embedding=embedding)
            workspace.write(result)
    return workspace.attach(result)


def _preflight(job: FitJob, location: str | None) -> None:
    checks = job.runner.preflight(job.source, location, job.settings.wave_size)
    for note in (*job.source.notes, *checks):
        job.warn(note)


def _clusters(job: FitJob, init: Init | Result, workspace: Workspace) -> tuple[Result, FitJob]:
    """Reduce, fit, and undo the reduction. The job that the engine ran is returned too."""
    breaks = [*notes_on_breaks(job)]
    inner = preprocess(job, init, workspace.location)
    checkpoints = inner.is_resumable and workspace.output is not None
    stage = run(inner.job, inner.init, workspace.location, checkpoints)
    result = inner.restore(gather(inner.job, stage, workspace.location))
    if checkpoints:  # a finished result may be resumed too
        call = {**result.call, "fingerprint": stage.blocks.fingerprint().to_json()}
        result = replace(result, call=call)
    notes = *job.notes, *job.source.guesses, *breaks, *notes_on_totals(job, result), *result.notes
    return replace(result, notes=tuple(dict.fromkeys(notes)), times=job.times), inner.job


def _description(job: FitJob, result: Result, request: DescriptionRequest) -> Description:
    source = request.source
    if job.memory_limit:  # blocks no larger than those that the limit allows the fit
        size = max(int(job.source.bounds[1]) * job.source.row_bytes // source.row_bytes, 1)
        source = source.again(source.variables, min(size, int(source.bounds[1])))
    request = replace(request, source=source)
    if request.method == "bch" and (reason := bch.why_not(result)):  # which must not cost the fit
        job.warn(note := f"The description is not corrected. {reason}")
        request = replace(request, notes=(*request.notes, note), method="labels")
    return describe(result, request, job.runner, job.report, job.settings.wave_size)


def _described_again(
    job: FitJob, result: Result, request: DescriptionRequest, location: str
) -> Result:
    """Describe a finished result, which is never written to."""
    stored, described = result.described, _description(job, result, request)
    same = stored and [c.name for c in stored.columns] == [c.name for c in described.columns]
    if not (stored and same and stored.method == described.method):
        job.warn(
            f"{location} is already complete, so this description is not saved in it; to save it, "
            "fit with `overwrite=True` and without `resume`."
        )
    return replace(result, described=described)
