"""Stage an output and swap it in so that, wherever the process dies, none is torn and looks whole.

A store's root says whose it is and whether it is complete. The root is the first thing changed when
a store is taken apart, and the last thing deleted or copied.
"""

import fnmatch
import json
import os
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

from typoclass.errors import InputError, RunError
from typoclass.storage import files, lock
from typoclass.storage.locations import (
    Location,
    filesystem,
    is_url,
    is_web,
    locate,
    real,
    reporting,
)

ROOT = "zarr.json"
#: A store that a later run must find is built beside the one it replaces, under this ending.
PARTIAL = ".partial"
#: The attribute of a store that has that ending only because its user chose it.
_NAMED_SO = "typoclass_named_so"


@dataclass(frozen=True)
class OutputKind:
    """A kind of output.

    Attributes
    ----------
    noun : what messages call it
    marks : the attributes by which such a store is known; a file has none
    attributes : the others that it begins with
    checkpoint : the key of the file from which a run resumes, as it does from one beside it with
        a longer stem. Such an output has a lock.
    is_part : whether this entry of the store at this location is ours to delete
    """

    noun: str
    marks: Mapping[str, str] = field(default_factory=dict)
    attributes: Mapping[str, Any] = field(default_factory=dict)
    checkpoint: str | None = None
    is_part: Callable[[str, str], bool] = lambda location, name: True


FILE = OutputKind("a file")


class OutputState(Enum):
    ABSENT = auto()
    BEGUN = auto()
    CHECKPOINTED = auto()
    COMPLETE = auto()


@contextmanager
def publish(
    path: Location,
    kind: OutputKind,
    overwrite: bool,
    resume: bool = False,
    require_same: Callable[[str], None] | None = None,
) -> Iterator[str]:
    """Give the location at which to build an output, which is at `path` once it is complete.

    A store comes begun, and its writer sets the attribute `complete`. With `resume` it is that of
    an earlier run, untouched, if that has a checkpoint or is complete. After an exception it is
    kept on the same condition.

    The writer checks that a checkpoint or a complete store is its own. A replacement that was cut
    off sooner does not say whose it is, and so cannot stand for `overwrite`: before anything is
    changed, `require_same` gets the complete output, and raises unless this run makes the same.
    """
    target = _destination(path)
    with _hold(target, kind) as held:
        earlier = _plan(target, kind, overwrite, resume)
        if require_same and not overwrite and _replacement_lacks_checkpoint(target, kind):
            require_same(target)
        stage = earlier or _make_room(target, kind)
        had_folder = os.path.isdir(stage)
        try:
            if kind.marks and not earlier:
                named = {_NAMED_SO: target.rpartition("/")[2]} if target.endswith(PARTIAL) else {}
                _mark_unfinished(stage, {**kind.marks, **kind.attributes, **named})
            yield stage
            if not held():
                raise RunError(
                    f"Another run took over {target} while this one was not responding; wait for "
                    "that run to finish."
                )
            if stage != target and _state(stage, kind) is OutputState.COMPLETE:
                if not kind.checkpoint:  # with no lock, something may have appeared meanwhile
                    _plan(target, kind, overwrite)
                _refuse_foreign(target, kind)
                _swap(stage, target, kind)
        except BaseException:
            with suppress(InputError, RunError):  # the first error is the one to tell
                if stage not in (target, target + PARTIAL):
                    files.tidy(*os.path.split(stage))
                elif held() and _state(stage, kind) in (OutputState.ABSENT, OutputState.BEGUN):
                    _refuse_foreign(stage, kind)
                    _discard(stage, kind, keep_folder=had_folder)
            raise


def check(path: Location, kind: OutputKind, overwrite: bool, resume: bool = False) -> str:
    """Return an output's location, if `publish` would take it. Nothing is changed."""
    target = _destination(path)
    with _hold(target, kind):
        _plan(target, kind, overwrite, resume)
    return target


@contextmanager
def new_file(path: Location, overwrite: bool) -> Iterator[IO[bytes]]:
    """Give a file to write, which is published when it ends."""
    with publish(path, FILE, overwrite) as stage:
        system, name = filesystem(stage)
        with reporting("Writing", target := locate(path)):
            file = system.open(name, "wb")
        try:
            yield file
            with reporting("Writing", target):
                if not is_url(stage):
                    file.flush()
                    files.flush(file.fileno())
                file.close()
        finally:
            with suppress(Exception):  # the first error is the one to tell
                file.close()


def attributes(location: str) -> dict[str, Any]:
    """Return the attributes of a Zarr node, or none if it is not one."""
    try:
        return dict(json.loads(files.get_bytes(location, ROOT) or b"{}")["attributes"])
    except (ValueError, KeyError, TypeError):
        return {}


def _destination(path: Location) -> str:
    """Return the location of an output, if it has a folder or a bucket to be in."""
    target = locate(path)
    if is_url(target):
        if is_web(target):
            raise InputError(f"{target} cannot be written to; give a path or an s3:// URL.")
        if "/" not in target.partition("://")[2]:
            raise InputError(f"{target} is a whole bucket; add a name, as in {target}/name.zarr.")
        return target
    target = real(target)
    if not os.path.isdir(parent := os.path.dirname(target)):
        raise InputError(f"The folder {parent} does not exist; create it first.")
    return target


def _hold(target: str, kind: OutputKind) -> AbstractContextManager[Callable[[], bool]]:
    return lock.hold(target) if kind.checkpoint else nullcontext(lambda: True)


def _plan(target: str, kind: OutputKind, overwrite: bool, resume: bool = False) -> str | None:
    """Return the store to take up again, or None to start afresh; or refuse."""
    partial, main = target + PARTIAL, _state(target, kind)
    beside = _state(partial, kind) if kind.checkpoint else OutputState.ABSENT
    if kind.checkpoint or (kind.marks and is_url(target)):
        _refuse_namesake(target)
    if resume and beside in (OutputState.CHECKPOINTED, OutputState.COMPLETE):
        _refuse_foreign(target, kind)
        return partial
    if resume and main is OutputState.CHECKPOINTED:
        return target
    if resume and main is OutputState.COMPLETE and beside is OutputState.ABSENT and not overwrite:
        return target
    if not (resume or overwrite or main is beside is OutputState.ABSENT):
        if kind.checkpoint and (main, beside) != (OutputState.COMPLETE, OutputState.ABSENT):
            unfinished = target if beside is OutputState.ABSENT else partial
            raise InputError(
                f"{unfinished} is an unfinished result; pass "
                "`resume=True` to go on with it, or `overwrite=True` to start again."
            )
        raise InputError(
            f"{target} exists; pass `overwrite=True` to replace it, or choose another name."
        )
    if kind.checkpoint:
        _refuse_foreign(target, kind)
        _refuse_foreign(partial, kind)
    replaces = kind.marks and not main is beside is OutputState.ABSENT
    if replaces and is_url(target) and not files.can_delete(target):
        raise InputError(
            f"{target} cannot be replaced, because the service refuses to delete objects; get "
            "permission to delete, or choose another output."
        )
    return None


def _replacement_lacks_checkpoint(target: str, kind: OutputKind) -> bool:
    """Say whether a complete output's replacement was cut off before its main checkpoint."""
    if not kind.checkpoint or _state(target, kind) is not OutputState.COMPLETE:
        return False
    partial = target + PARTIAL
    if _state(partial, kind) in (OutputState.ABSENT, OutputState.COMPLETE):
        return False
    folder, name = os.path.split(kind.checkpoint)
    return name not in files.entries(f"{partial}/{folder}")


def _refuse_namesake(target: str) -> None:
    """Spare an output of the user's that lies just where this one's replacement would be built."""
    partial = target + PARTIAL
    if ROOT in files.entries(partial) and (
        attributes(partial).get(_NAMED_SO) == partial.rpartition("/")[2]
    ):
        raise InputError(
            f"{partial} is an output of its own, but writing {target} needs that name for "
            "temporary files; move it, or choose another output."
        )


def _state(location: str, kind: OutputKind) -> OutputState:
    """Say how far the output at a location has come, and refuse whatever else is there."""
    what = "exists and is"
    if kind.marks:
        if not (names := _contents(location)):
            return OutputState.ABSENT
        stored = attributes(location) if ROOT in names else {}
        if kind.marks.items() <= stored.items():
            if stored.get("complete"):
                return OutputState.COMPLETE
            folder, name = os.path.split(kind.checkpoint or "")
            pattern = "*".join(os.path.splitext(name))
            saved = name and fnmatch.filter(files.entries(f"{location}/{folder}"), pattern)
            return OutputState.CHECKPOINTED if saved else OutputState.BEGUN
    elif os.path.isdir(location) or any(names := files.entries(location)):
        what = "is a folder,"
    elif not names:
        return OutputState.ABSENT
    elif is_url(location) or os.path.isfile(location):
        return OutputState.COMPLETE
    raise InputError(f"{location} {what} not {kind.noun}; choose another output.")


def _contents(location: str) -> list[str]:
    """Return the entries at a location, without the litter of cut-off writes and file browsers."""
    names = files.entries(location)
    return [n for n in names if not (files.LITTER.fullmatch(n) or files.TEMPORARY.fullmatch(n))]


def _refuse_foreign(location: str, kind: OutputKind) -> None:
    for name in _contents(location):
        if name != ROOT and not kind.is_part(location, name):
            raise InputError(
                f"{location} holds {name!r}, which is no part of {kind.noun} and would be lost; "
                "move it out, or choose another output."
            )


def _make_room(target: str, kind: OutputKind) -> str:
    """Clear away unfinished stores, and return where the new output is built.

    That is a place that no other run can find, unless one may resume there or it is a store at a
    URL. Objects cannot be renamed, so those are built in place if they replace nothing.
    """
    partial = target + PARTIAL
    if kind.checkpoint:
        if (
            _state(partial, kind) is OutputState.COMPLETE
            and _state(target, kind) is not OutputState.COMPLETE
        ):
            _swap(partial, target, kind)  # the only whole result stays until there is another
        _discard(partial, kind)
        stage = partial if _state(target, kind) is OutputState.COMPLETE else target
    elif kind.marks and is_url(target):
        stage = partial if files.entries(target) else target
        _state(stage, kind)
    else:
        return _hidden(target)
    _discard(stage, kind, keep_folder=stage == target)
    return stage


def _hidden(target: str) -> str:
    folder, name = os.path.split(target)
    return f"{folder}/.{name[:50]}.{uuid4().hex}{PARTIAL}"


def _swap(stage: str, target: str, kind: OutputKind) -> None:
    """Put a complete output in the place of another. If cut off, this can be called again."""
    with reporting("Writing", target):
        if is_url(target) and kind.marks:
            _clear(target, spare=[ROOT])
            if not attributes(target):  # so that half a copy is known to be ours
                _mark_unfinished(target, attributes(stage))
            files.copy_tree(stage, target, last=ROOT)
            _discard(stage, kind)
        elif is_url(target):
            system, name = filesystem(stage)
            system.cp_file(name, filesystem(target)[1])  # `mv` takes names for patterns
            files.tidy(*os.path.split(stage))
        else:
            if kind.checkpoint:
                _discard(target, kind)  # if we die now, the next run finds the stage
            _rename(stage, target)


def _rename(stage: str, target: str) -> None:
    """A file is replaced in one step. A folder steps aside, and comes back on failure."""
    old = _hidden(target)
    try:
        if os.path.isdir(target):
            os.rename(target, old)
        os.replace(stage, target)
        files.sync_folder(Path(target).parent)
    finally:
        if os.path.isdir(old):
            if not os.path.exists(target):
                os.rename(old, target)
            shutil.rmtree(old, ignore_errors=True)


def _mark_unfinished(location: str, attributes: Mapping[str, Any]) -> None:
    root = {"zarr_format": 3, "node_type": "group", "attributes": {**attributes, "complete": False}}
    files.put_bytes(location, ROOT, json.dumps(root).encode())


def _clear(location: str, spare: Collection[str] = ()) -> None:
    """Delete a store, but not its folder. With entries to `spare`, it stays marked unfinished."""
    marks = attributes(location)
    if marks and marks.get("complete", True):
        _mark_unfinished(location, marks)
    for name in files.entries(location):
        if name not in (ROOT, *spare):
            files.remove(location, name)
    if not spare:
        files.remove(location, ROOT)


def _discard(location: str, kind: OutputKind, keep_folder: bool = False) -> None:
    if kind.checkpoint:  # first, so that it never outlives the labels it points to
        files.remove(location, kind.checkpoint)
    _clear(location)
    if not (keep_folder or is_url(location)):
        with suppress(OSError):
            os.rmdir(location)
