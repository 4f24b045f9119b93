"""What a job would be like once reduced, as far as shapes tell."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from typoclass.data.origins import MemoryOrigin, Origin
from typoclass.engine.job import FitJob
from typoclass.errors import InputError
from typoclass.reduction.request import ReductionOptions

#: The numbers of components that a refusal may suggest.
WORTH_TRYING = (50, 20, 10, 5)


def on_coordinates(job: FitJob, origins: Mapping[int, Origin]) -> FitJob:
    return replace(job, source=job.source.with_coordinates(origins), reducing=ReductionOptions())


def as_if_reduced(job: FitJob, counts: Mapping[int, float]) -> FitJob:
    """Return the job on arrays of zeros, which take no memory, shaped as the coordinates."""
    source, origins = job.source, dict[int, Origin]()
    for s, count in counts.items():
        shape = source.n_rows, min(int(count), len(source.sets[s]))
        origins[s] = MemoryOrigin(np.broadcast_to(0.0, shape))
        origins[s].lazy = source.lazy
    return on_coordinates(job, origins)


def advice(job: FitJob, will_do: Callable[[FitJob], bool]) -> str | None:
    """Name the largest `reduce` that will do, in a clause, if any would at least halve a set."""
    variables = job.source.variables
    for count in WORTH_TRYING if job.settings.center and "reducing" not in job.call else ():
        try:
            sizes = ReductionOptions(count).sizes(job.model, variables)
        except InputError:
            continue
        if any(len(variables.sets[s]) > 2 * count for s in sizes) and will_do(
            as_if_reduced(job, sizes)
        ):
            return (
                f"fit the leading principal components of its {len(variables.numeric):,} numeric "
                f"columns, with `reduce={count}`"
            )
    return None
