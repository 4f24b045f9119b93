"""The state after a pass, as one file that is written last and all at once."""

import io
import json
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, fields
from functools import partial
from typing import Any, cast

import numpy as np

from typoclass.block import Array, Block
from typoclass.data import stores
from typoclass.engine.job import Job
from typoclass.engine.labels import StoredSlot, stored_slots
from typoclass.engine.state import State
from typoclass.engine.tap import Kept
from typoclass.engine.typology import pool
from typoclass.engine.visits import no_moments
from typoclass.errors import InputError, RunError
from typoclass.moments import Moments, moments_by_label
from typoclass.variables import Variables

CHECKPOINT = "work/checkpoint.npz"
FORMAT_VERSION = 1
#: These say only when to stop, so a resumed fit may have others.
STOPPING = ("max_passes", "tol")
PROGRESS = ("history", "n_passes", "converged", "hurdle", "refused", "moved")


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


def write(job: Job, location: str, state: State) -> None:
    """Record a state whose labels are in the store. The slots that it names are then kept."""
    moments = [*state.typology.moments, state.typology.problem.study.pooled]
    arrays = {f.name: np.array([getattr(m, f.name) for m in moments]) for f in fields(Moments)}
    arrays["slots"] = np.array([cast(StoredSlot, slot).current for slot in state.slots], np.int8)
    if state.kept:
        arrays |= vars(state.kept.block) | {"positions": state.kept.positions}
    header = {"format_version": FORMAT_VERSION, "job": describe(job)}
    arrays["header"] = np.array(json.dumps(header | {n: getattr(state, n) for n in PROGRESS}))
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **arrays)
    stores.put_bytes(location, CHECKPOINT, file.getvalue())


def read(job: Job, location: str) -> State | None:
    """Return the state of the last checkpoint, if there is one, and if it is this job's."""
    if (content := stores.get_bytes(location, CHECKPOINT)) is None:
        return None
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(arrays["header"].item())
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError) as error:
        raise RunError(
            f"The checkpoint {location}/{CHECKPOINT} is corrupt; "
            "start again with --overwrite and without --resume."
        ) from error
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"A newer typoclass wrote the checkpoint in {location}; upgrade typoclass."
        )
    require_same(location, header["job"], describe(job))

    rows, weight, *others = (arrays[field.name] for field in fields(Moments))
    *moments, pooled = map(Moments, rows.tolist(), weight.tolist(), *others)
    slots = stored_slots(job.source.bounds, location, arrays["slots"].tolist())
    require_same_data(job, location, moments, lambda b: slots[b].read)
    header["history"] = tuple(header["history"])
    kept = None
    if "positions" in arrays:
        kept = Kept(Block.of(*(arrays[f.name] for f in fields(Block))), arrays["positions"])
    typology = job.problem(pooled).typology(moments)
    return State(typology, slots, kept=kept, **{name: header[name] for name in PROGRESS})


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
