"""Stage, move and delete stores so that, wherever the process dies, none is torn and looks whole.

The root's metadata says whose a store is and whether it is complete. It is the first thing changed
when a store is taken apart, and the last thing deleted or copied.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from typoclass.errors import InputError, RunError
from typoclass.storage import files
from typoclass.storage.locations import Location, is_url, is_web, locate, reporting

ROOT = "zarr.json"
#: A store that will replace another is built beside it, under this ending.
PARTIAL = ".partial"


def destination(path: Location) -> str:
    """Return the location of an output, if it has a folder or a bucket to be in."""
    target = locate(path)
    if is_url(target):
        if is_web(target):
            raise InputError(f"{target} cannot be written to; give a path or an s3:// URL.")
        if "/" not in target.partition("://")[2]:
            raise InputError(f"{target} is a whole bucket; add a name, as in {target}/name.zarr.")
        return target
    target = os.path.realpath(target)
    if not os.path.isdir(parent := os.path.dirname(target)):
        raise InputError(f"The folder {parent} does not exist; create it first.")
    return target


def attributes(location: str) -> dict[str, Any]:
    """Return the attributes of a Zarr node, or none if it is not one."""
    try:
        return dict(json.loads(files.get_bytes(location, ROOT) or b"{}")["attributes"])
    except (ValueError, KeyError, TypeError):
        return {}


def contents(location: str) -> list[str]:
    """Return the entries at a location, without the litter of cut-off writes and file browsers."""
    names = files.entries(location)
    return [name for name in names if name != ".DS_Store" and not files.TEMPORARY.fullmatch(name)]


def clear(location: str, spare: Collection[str] = ()) -> None:
    """Delete a store, but not its folder. With entries to `spare`, it stays marked unfinished."""
    marks = attributes(location)
    if marks and marks.get("complete", True):
        root = {"zarr_format": 3, "node_type": "group", "attributes": marks | {"complete": False}}
        files.put_bytes(location, ROOT, json.dumps(root).encode())
    for name in files.entries(location):
        if name not in (ROOT, *spare):
            files.remove(location, name)
    if not spare:
        files.remove(location, ROOT)


def discard(location: str) -> None:
    """Delete a store and its folder."""
    clear(location)
    if not is_url(location):
        with suppress(OSError):
            os.rmdir(location)


def move(source: str, target: str) -> None:
    """Put a complete store in the place of another. If cut off, this can be called again."""
    if is_url(target):
        clear(target, spare=[ROOT])
        if not attributes(target):  # so that half a copy is known to be ours
            root = json.loads(files.get_bytes(source, ROOT) or b"")
            root["attributes"]["complete"] = False
            files.put_bytes(target, ROOT, json.dumps(root).encode())
        files.copy_tree(source, target, last=ROOT)
        discard(source)
    else:
        discard(target)
        with reporting("Writing", target):
            os.rename(source, target)
        files.sync_folder(Path(target).parent)


@contextmanager
def staged_beside(target: str) -> Iterator[str]:
    """Give a place on the target's file system, and rename what is built there to the target."""
    folder, name = os.path.split(target)
    with reporting("Writing", target):
        staging = Path(tempfile.mkdtemp(prefix=f".{name}.", dir=folder))
    new, old = staging / "new", staging / "old"
    try:
        yield str(new)
        with reporting("Writing", target):
            if os.path.exists(target):
                os.rename(target, old)
            new.rename(target)
    finally:
        if old.exists() and not os.path.exists(target):
            old.rename(target)
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def staged_at(location: str, target: str) -> Iterator[str]:
    """Empty a location, and move what is built there to the target, or discard it on failure."""
    discard(location)
    try:
        yield location
    except BaseException:
        with suppress(InputError, RunError):  # the first error is the one to tell
            discard(location)
        raise
    if location != target:
        move(location, target)
