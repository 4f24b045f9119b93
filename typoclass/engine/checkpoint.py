"""The state after a pass, as one file that is written last and all at once."""

import io
import json
import zipfile
from dataclasses import fields
from typing import cast

import numpy as np

from typoclass.core.block import Block
from typoclass.core.moments import Moments
from typoclass.engine.job import Job
from typoclass.engine.labels import StoredSlot, stored_slots
from typoclass.engine.sameness import describe, require_same, require_same_data
from typoclass.engine.state import State
from typoclass.engine.tap import Kept
from typoclass.errors import InputError, RunError
from typoclass.storage import stores

CHECKPOINT = "work/checkpoint.npz"
FORMAT_VERSION = 1
PROGRESS = ("history", "n_passes", "converged", "hurdle", "refused", "moved")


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
