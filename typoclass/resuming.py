"""A resumed fit that finds a finished result: is that result this job's?"""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from typoclass.core.block import Array
from typoclass.engine import checkpoint
from typoclass.engine.checks import checked
from typoclass.engine.job import FitJob
from typoclass.errors import InputError
from typoclass.reduction.request import ReductionOptions
from typoclass.results import store
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult
from typoclass.storage.publishing import PARTIAL


def finished_result(job: FitJob, location: str, refit: Callable[[], Result]) -> Result:
    """Return the result at `location`, or refuse it. Where only that can tell, `refit` is run."""
    result = _matching_result(job, location)
    if result.wide:
        _require_same_figures(refit(), result, location)
    return result


def require_same_fit(job: FitJob, has_start: bool, location: str) -> None:
    """Refuse to fit again in the place of a finished result, unless that is known to be this job's.

    A result does not keep a start that it was given, and a wide one's data cannot be checked.
    """
    job.runner.preflight(job.source, None)
    if _matching_result(job, location).wide or has_start:
        raise InputError(
            f"{location} is complete, and may hold another fit; pass `overwrite=True` to replace "
            f"it, or remove the unfinished {location}{PARTIAL} to keep it."
        )


def _matching_result(job: FitJob, location: str) -> Result:
    """Read the result, and compare its settings and its sums with the job's."""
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

    if isinstance(result, SoftResult):
        now = checkpoint.require_same_statistics(job, location, result.mixture, result.statistics)
    elif not result.wide:
        now = checkpoint.require_same_data(job, location, result.moments, labels_of)
    else:
        return result
    checkpoint.require_same_fingerprint(location, result.call.get("fingerprint"), now)
    return result


def _require_same_figures(now: Result, before: Result, location: str) -> None:
    """A wide fit keeps only coordinates of its rows, so its data is checked by a second fit."""

    def figures(result: Result) -> list[Array]:
        reduction = result.reduced[0].reduction
        return [reduction.mean, reduction.deviation, result.eigenvalues, result.labels[:]]

    for new, old in zip(figures(now), figures(before), strict=True):
        if new.shape != old.shape or not np.allclose(new, old, 1e-8, 1e-12, equal_nan=True):
            raise checkpoint.another_fit(location, "the data has changed")
