"""Single files and trees under a location, on a disk or in object storage."""

import os
import re
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from typoclass.storage.locations import filesystem, is_url, refusal, reporting

#: What a write that was cut off leaves behind, here or in Zarr.
TEMPORARY = re.compile(r".*\.[0-9a-f]{32}\.partial")
#: Requests to object storage that are under way at once.
REQUESTS = 16


def put_bytes(location: str, key: str, data: bytes | memoryview, durable: bool = True) -> None:
    """Write a file whole or not at all. If `durable`, on return it would survive a power cut."""
    where = f"{location}/{key}"
    with reporting("Writing", where):
        if is_url(location):
            system, path = filesystem(where)
            system.pipe_file(path, bytes(data))
            return
        target = Path(where)
        _make_folder(target.parent)
        temporary = Path(f"{where}.{uuid4().hex}.partial")
        try:
            with temporary.open("wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(temporary, target)
        except BaseException:
            temporary.unlink(missing_ok=True)
            raise
        if durable:
            sync_folder(target.parent)


def get_bytes(location: str, key: str) -> bytes | None:
    """Return a file's content, or None if there is no such file."""
    with _unless_absent("Reading", where := f"{location}/{key}"):
        if not is_url(location):
            return Path(where).read_bytes()
        system, path = filesystem(where)
        return bytes(system.cat_file(path))
    return None


def remove(location: str, key: str) -> None:
    """Delete a file or a tree, if it is there."""
    with _unless_absent("Removing", where := f"{location}/{key}"):
        if is_url(location):
            system, path = filesystem(where)
            _each(system.rm_file, system.find(path))
        elif os.path.isdir(where) and not os.path.islink(where):
            shutil.rmtree(where)
        else:
            os.unlink(where)


def _each(action: Callable[[str], object], names: list[str]) -> None:
    """Act on many objects at once. fsspec's `rm`, `copy` and `mv` take names for patterns."""
    with ThreadPoolExecutor(REQUESTS) as pool:
        list(pool.map(action, names))


def entries(location: str) -> list[str]:
    """Return the names directly under a location. A plain file has the one entry ""."""
    with _unless_absent("Listing", location):
        if not is_url(location):
            plain = os.path.lexists(location) and not os.path.isdir(location)
            return [""] if plain else sorted(os.listdir(location))
        system, path = filesystem(location)
        names = system.ls(path, detail=False)
        # Some tools mark a folder with an empty object, whose name ends in a slash.
        return sorted({name[len(path) :].strip("/") for name in names if name != f"{path}/"})
    return []


def copy_tree(source: str, target: str, last: str) -> None:
    """Copy every object under one URL to another on the same service, the key `last` last."""
    with reporting("Writing", target):
        system, old = filesystem(source)
        new = filesystem(target)[1]
        keys = [name[len(old) + 1 :] for name in system.find(old)]
        for batch in ([key for key in keys if key != last], [last]):
            _each(lambda key: system.cp_file(f"{old}/{key}", f"{new}/{key}"), batch)


def sync_folder(folder: Path) -> None:
    """Make the names in a folder durable, where the system can."""
    with suppress(OSError):  # Windows and some network file systems cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


@contextmanager
def _unless_absent(action: str, where: str) -> Iterator[None]:
    with reporting(action, where):
        try:
            yield
        except (FileNotFoundError, NotADirectoryError) as error:
            if refusal(error, where):
                raise
