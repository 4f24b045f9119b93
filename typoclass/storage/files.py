"""Single files and trees under a location, on a disk or in object storage."""

import glob
import os
import re
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from typoclass.errors import InputError, RunError, TypoclassWarning
from typoclass.storage.locations import filesystem, is_url, locate, refusal, reporting

#: What a write that was cut off leaves behind, here or in Zarr.
TEMPORARY = re.compile(r".*\.[0-9a-f]{32}\.partial")
#: What file browsers put in any folder.
LITTER = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|[Dd]esktop\.ini|\.directory")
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
        _make_folder(target.parent, durable)
        temporary = Path(f"{where}.{uuid4().hex}.partial")
        try:
            with temporary.open("wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    flush(file.fileno())
            os.replace(temporary, target)
        except BaseException:
            temporary.unlink(missing_ok=True)
            raise
        if durable:
            sync_folder(target.parent)


def get_bytes(location: str, key: str) -> bytes | None:
    """Return a file's content, or None if there is no such file."""
    with unless_absent("Reading", where := f"{location}/{key}"):
        if not is_url(location):
            return Path(where).read_bytes()
        system, path = filesystem(where)
        return bytes(system.cat_file(path))
    return None


def remove(location: str, key: str) -> None:
    """Delete a file or a tree, if it is there."""
    with unless_absent("Removing", where := f"{location}/{key}"):
        if is_url(location):
            system, path = filesystem(where)
            _each(system.rm_file, system.find(path))
        elif os.path.isdir(where) and not os.path.islink(where):
            shutil.rmtree(where)
        else:
            os.unlink(where)


def tidy(location: str, key: str) -> None:
    """Delete what has served its purpose, or else warn that it is left."""
    try:
        remove(location, key)
    except (InputError, RunError):
        message = f"{location}/{key} could not be deleted. It is no longer needed; remove it."
        warnings.warn(message, TypoclassWarning, stacklevel=1)


def can_delete(url: str) -> bool:
    """Ask a service to delete an object that is not there, which takes the right all the same."""
    system, path = filesystem(f"{url}/{uuid4().hex}")
    try:
        system.rm_file(path)
    except FileNotFoundError:
        pass
    except OSError:
        return False
    return True


def _each(action: Callable[[str], object], names: list[str]) -> None:
    """Act on many objects at once. fsspec's `rm`, `copy` and `mv` take names for patterns."""
    with ThreadPoolExecutor(REQUESTS) as pool:
        list(pool.map(action, names))


def entries(location: str) -> list[str]:
    """Return the names directly under a location. A plain file has the one entry ""."""
    with unless_absent("Listing", location):
        if not is_url(location):
            plain = os.path.lexists(location) and not os.path.isdir(location)
            return [""] if plain else sorted(os.listdir(location))
        system, path = filesystem(location)
        names = system.ls(path, detail=False)
        # Some tools mark a folder with an empty object, whose name ends in a slash.
        return sorted({name[len(path) :].strip("/") for name in names if name != f"{path}/"})
    return []


def exists(location: str) -> bool:
    if not is_url(location):
        return os.path.exists(location)
    system, path = filesystem(location)
    with reporting("Reading", location):
        return bool(system.exists(path))


def matching(pattern: str) -> list[str]:
    """Return the locations that a pattern matches. A folder that exists is taken as it is."""
    folder, rest = pattern.rsplit("/", 1)
    while glob.has_magic(folder) and not exists(folder):
        folder, name = folder.rsplit("/", 1)
        rest = f"{name}/{rest}"
    if not is_url(pattern):
        paths = glob.glob(f"{glob.escape(folder)}/{rest}", recursive=True)
    else:
        system, path = filesystem(pattern)
        literal = glob.escape(path.removesuffix(rest))
        with reporting("Listing", pattern):
            names = system.glob(literal + rest if path.endswith(rest) else path)
        paths = [system.unstrip_protocol(name) for name in names]
    return [locate(each) for each in paths if not LITTER.fullmatch(os.path.basename(each))]


def copy_tree(source: str, target: str, last: str) -> None:
    """Copy every object under one URL to another on the same service, the key `last` last."""
    with reporting("Writing", target):
        system, old = filesystem(source)
        new = filesystem(target)[1]
        keys = [name[len(old) + 1 :] for name in system.find(old)]
        for batch in ([key for key in keys if key != last], [last]):
            _each(lambda key: system.cp_file(f"{old}/{key}", f"{new}/{key}"), batch)


def flush(descriptor: int) -> None:
    """Make what was written durable. On macOS `fsync` stops at the drive's own cache."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # not every file system can
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Make the names in a folder durable, where the system can."""
    with suppress(OSError):  # Windows and some network file systems cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            flush(descriptor)
        finally:
            os.close(descriptor)


def _make_folder(folder: Path, durable: bool = True) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent, durable)
        folder.mkdir(exist_ok=True)
        if durable:
            sync_folder(folder.parent)


@contextmanager
def unless_absent(action: str, where: str) -> Iterator[None]:
    with reporting(action, where):
        try:
            yield
        except (FileNotFoundError, NotADirectoryError) as error:
            if refusal(error, where):
                raise
