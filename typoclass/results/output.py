"""Where a result is written, so that nothing already there is lost. See docs/storage.md."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto

from typoclass.engine.checkpoint import CHECKPOINT
from typoclass.errors import InputError, RunError
from typoclass.results import store
from typoclass.results.result import Result
from typoclass.storage import files, lock, replacing, stores
from typoclass.storage.locations import reporting
from typoclass.storage.replacing import PARTIAL

#: The top-level entries of a result, beside the arrays that say themselves that they are ours.
ENTRIES = {
    *(replacing.ROOT, "labels", "cluster_sizes", "eigenvalues", "history"),
    *("moments", "pooled", "sample", "tables", "wide", "work", store.GRID),
}


class Stage(Enum):
    ABSENT = auto()
    BEGUN = auto()
    CHECKPOINTED = auto()
    COMPLETE = auto()


def check_output(path: stores.Location, overwrite: bool, resume: bool = False) -> str:
    """Return the output's location, if a result may be written there. Nothing is changed."""
    target = replacing.destination(path)
    with lock.hold(target):
        _plan(target, overwrite, resume)
    return target


@contextmanager
def new_result(path: stores.Location, overwrite: bool, resume: bool = False) -> Iterator[str]:
    """Give the location of a store to fill, which is at `path` once it is complete.

    With `resume` that is the store of an earlier run, untouched, if it has a checkpoint or is
    complete. After an exception the store is kept on the same condition.
    """
    target = replacing.destination(path)
    with lock.hold(target) as held:
        earlier = _plan(target, overwrite, resume)
        location = earlier or _make_room(target)
        had_folder = location == target and os.path.isdir(target)
        try:
            if earlier is None:
                with reporting("Writing", location):
                    store.begin(location)
            yield location
        except BaseException:
            with suppress(InputError, RunError):  # the first error is the one to tell
                if held() and _stage(location) in (Stage.ABSENT, Stage.BEGUN):
                    _refuse_foreign(location)
                    _remove(location, keep_folder=had_folder)
            raise
        if not held():
            raise RunError(f"Another run took over {target} while this one was silent; let it end.")
        if location != target and _stage(location) is Stage.COMPLETE:
            _refuse_foreign(target)
            replacing.move(location, target)


def _plan(target: str, overwrite: bool, resume: bool) -> str | None:
    """Return the store to take up again, or None to start afresh; or refuse."""
    partial = target + PARTIAL
    main, beside = _stage(target), _stage(partial)
    if resume and beside in (Stage.CHECKPOINTED, Stage.COMPLETE):
        _refuse_foreign(target)
        return partial
    if resume and main is Stage.CHECKPOINTED:
        return target
    if resume and main is Stage.COMPLETE and beside is Stage.ABSENT and not overwrite:
        return target
    if not (resume or overwrite):
        if beside is not Stage.ABSENT or main in (Stage.BEGUN, Stage.CHECKPOINTED):
            raise InputError(
                f"{target if beside is Stage.ABSENT else partial} is an unfinished result; pass "
                "--resume to go on with it, or --overwrite to start again (in Python, "
                "resume=True or overwrite=True)."
            )
        if main is Stage.COMPLETE:
            raise InputError(
                f"{target} exists; pass --overwrite (in Python, overwrite=True) to replace it, "
                "or choose another name."
            )
    _refuse_foreign(target)
    _refuse_foreign(partial)
    return None


def _stage(location: str) -> Stage:
    if not (names := replacing.contents(location)):
        return Stage.ABSENT
    marks = replacing.attributes(location) if replacing.ROOT in names else {}
    if marks.get(stores.MARK) != store.RESULT:
        raise InputError(f"{location} exists and is not a typoclass result; choose another output.")
    if marks.get("complete"):
        return Stage.COMPLETE
    folder, name = CHECKPOINT.split("/")
    return Stage.CHECKPOINTED if name in files.entries(f"{location}/{folder}") else Stage.BEGUN


def _refuse_foreign(location: str) -> None:
    for name in replacing.contents(location):
        if name in ENTRIES:
            continue
        if replacing.attributes(f"{location}/{name}").get(stores.MARK) != stores.DENSE:
            raise InputError(
                f"{location} holds {name!r}, which is no part of a result and would be lost; "
                "move it out, or choose another output."
            )


def _make_room(target: str) -> str:
    """Clear away unfinished stores, and return where a new one goes."""
    partial = target + PARTIAL
    if _stage(partial) is Stage.COMPLETE and _stage(target) is not Stage.COMPLETE:
        replacing.move(partial, target)  # the only whole result stays until there is another
    _remove(partial)
    if _stage(target) is Stage.COMPLETE:
        return partial
    _remove(target, keep_folder=True)
    return target


def _remove(location: str, keep_folder: bool = False) -> None:
    files.remove(location, CHECKPOINT)  # first, so that it never outlives the labels it points to
    (replacing.clear if keep_folder else replacing.discard)(location)


def save_result(result: Result, path: stores.Location, overwrite: bool) -> str:
    """Copy a result into a new store, and return that store's location."""
    with new_result(path, overwrite) as location:
        labels = store.create_labels(location, len(result.labels))
        for start in range(0, len(result.labels), labels.chunks[0]):
            rows = slice(start, start + labels.chunks[0])
            labels[rows] = result.labels[rows]
        store.complete(location, result)
    return stores.locate(path)
