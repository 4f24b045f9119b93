"""A larger sample for a finished fit, so that the structure check can see fainter clusters."""

from dataclasses import replace

import numpy as np

from typoclass.core.block import EXCLUDED
from typoclass.engine.job import FitJob
from typoclass.engine.sample import draw_sample
from typoclass.errors import InputError
from typoclass.results.labels import labels_at
from typoclass.results.result import Result


def has_sample_of(result: Result, n_rows: int) -> bool:
    """Say whether the result's sample has so many rows, or all that there are."""
    return result.sample is not None and len(result.sample.block) >= min(n_rows, result.n_rows)


def with_sample(result: Result, job: FitJob, n_rows: int) -> Result:
    """Return the result with a sample of up to so many rows. The job must have the fit's data."""
    sample, _ = draw_sample(job, min(n_rows, job.source.n_rows))
    labels = labels_at(result.labels, sample.positions)
    if n_strange := np.count_nonzero(labels == EXCLUDED):
        raise InputError(
            f"The fit could not use {n_strange:,} of the sampled rows, which are usable now; give "
            "the data of the fit, in its order."
        )
    return replace(result, sample=sample._replace(labels=labels))
