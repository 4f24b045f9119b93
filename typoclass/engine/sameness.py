"""Is a stored fit this job's? Only then may it be resumed."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.core.moments import Moments, moments_by_label
from typoclass.core.variables import Variables
from typoclass.engine.job import Job
from typoclass.engine.typology import pool
from typoclass.engine.visits import no_moments
from typoclass.errors import InputError

#: These say only when to stop, so a resumed fit may have others.
STOPPING = ("max_passes", "tol")


def describe(job: Job) -> dict[str, Any]:
    """Return what decides a job's result, apart from the values in its data."""
    source, settings = job.source, asdict(job.settings)
    described = {
        "model": job.model.name,
        **job.model.options(),
        **{name: value for name, value in settings.items() if name not in STOPPING},
        "the number of rows": source.n_rows,
        **describe_variables(source.variables),
        "the use of weights": source.weighted,
        "block_size": int(source.bounds[1]),
        "the room for boundary rows, which memory_limit sets": job.boundary_bytes,
    }
    return dict(json.loads(json.dumps(described)))


def describe_variables(variables: Variables) -> dict[str, Any]:
    return {
        "the columns": [[v.name for v in members] for members in variables.sets],
        "the categories": {v.name: list(v.categories or ()) for v in variables.categorical},
    }


def require_same(location: str, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    if differences := [
        f"{name} was {_short(value)} and is now {_short(now.get(name))}"
        for name, value in before.items()
        if now.get(name) != value
    ]:
        raise _other(location, "; ".join(differences))


def require_same_data(
    job: Job,
    location: str,
    moments: Sequence[Moments],
    labels_of: Callable[[int], Callable[[], Array]],
) -> None:
    """Read the data once, and check that under the stored labels it has the stored moments."""
    source, found = job.source, no_moments(job)
    count = partial(_count, len(moments), source.variables.offsets)
    for wave in job.waves(np.arange(source.n_blocks), "Checking data"):
        counted = job.runner.on_blocks(source, wave, [partial(count, labels_of(b)) for b in wave])
        if any(each is None for each in counted):
            raise _other(location, "other rows have missing values now")
        found = [pool(own) for own in zip(found, *filter(None, counted), strict=True)]
    for before, now in zip(moments, found, strict=True):
        if name := next(_changed(job, before, now), None):
            raise _other(location, f"the data has changed, in {name}")


def _count(k: int, offsets: Array, read: Callable[[], Array], block: Block) -> list[Moments] | None:
    labels = read()
    same_rows = np.array_equal(labels >= 0, block.usable())
    return moments_by_label(block, labels, k, offsets) if same_rows else None


def _changed(job: Job, before: Moments, now: Moments) -> Iterator[str]:
    """Name what differs by more than the rounding that many merges leave."""
    variables = job.source.variables
    if abs(now.weight - before.weight) > 1e-10 * before.weight:
        yield "the weights"
    size = np.sqrt(before.peak / before.weight)
    slack = 1e-10 * size + 1e-12 * np.abs(before.centre)
    off = np.abs(now.products() - before.products()) / before.weight
    apart = off > np.outer(size, slack) + np.outer(slack, size + slack)
    moved = (np.abs(now.centre - before.centre) > slack) | apart.diagonal()
    names = [v.name for v in variables.numeric]
    names += [v.name for v in variables.categorical for _ in v.categories or ()]
    for feature in np.flatnonzero(moved if moved.any() else apart.any(axis=1)):
        yield f"column {names[feature]!r}"


def _other(location: str, difference: str) -> InputError:
    return InputError(
        f"{location} holds another fit, so it cannot be resumed: {difference}. "
        "Restore that, or start again with --overwrite and without --resume."
    )


def _short(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 120 else text[:117] + "..."
