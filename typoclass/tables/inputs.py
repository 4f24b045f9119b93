"""From what the user names (paths, patterns, folders, URLs, `-`) to files on this machine."""

import glob
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import IO, Any
from urllib.parse import unquote

from typoclass.errors import InputError, RunError
from typoclass.storage.backends import METADATA
from typoclass.storage.files import entries, exists, matching
from typoclass.storage.locations import (
    Location,
    filesystem,
    is_url,
    is_web,
    locate,
    natural_key,
    reporting,
)
from typoclass.tables.decoding import unpacked
from typoclass.tables.format_detection import needs_unpacking

Paths = Location | Sequence[Location]
STDIN = "-"
_TABLE_NAME = re.compile(
    r"(?i)\.(csv|tsv|txt|gz|zst|jsonl|xls[xb]?|ods|npy|feather|z?sav|por|dta|sas7bdat|xpt"
    r"|nc4?|h5|hdf5)$"
)
#: Folders in which a log says which Parquet files count, with what reads each.
_LOGGED = {
    r"(^|/)_delta_log/": ("a Delta Lake", "deltalake.DeltaTable(path).to_pyarrow_table()"),
    r"(^|/)metadata/[^/]*\.metadata\.json": ("an Iceberg", "polars.scan_iceberg"),
    r"(^|/)\.hoodie/": ("a Hudi", "the hudi package"),
}
_PARQUET_ENDINGS = (".parquet", ".pq")
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class TableFile:
    """A local file, its name for the user, and the values that its folders give to all its rows."""

    path: str
    name: str
    keys: dict[str, str | None]


def expand(paths: Paths) -> list[str]:
    """Return the locations that these paths and patterns name. A real name is never a pattern."""
    locations: list[str] = []
    any_pattern = False
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        location = STDIN if path == STDIN else locate(path)
        # The working directory's own name may hold brackets.
        is_pattern = glob.has_magic(os.fspath(path)) and not (is_web(location) or exists(location))
        any_pattern |= is_pattern
        locations += _matches(os.fspath(path), location) if is_pattern else [location]
    if not locations:
        raise InputError("No data was named; give a table file or a Zarr store.")
    seen = set()
    for location in locations:
        if location in seen:
            raise InputError(
                f"{location} is named twice, so its rows would be read twice; name it once."
            )
        seen.add(location)
    if any_pattern or len(locations) > 1:  # the shell may have expanded the pattern
        _refuse_logs_above(each for each in locations if each.lower().endswith(_PARQUET_ENDINGS))
    return locations


def _matches(pattern: str, location: str) -> list[str]:
    paths = matching(location)
    # Excel keeps a lock file beside each open workbook.
    if not (paths := [each for each in paths if not os.path.basename(each).startswith("~$")]):
        raise InputError(f"No file matches {pattern}; check the path.")
    return sorted(paths, key=natural_key)


def files_at(location: str) -> list[str]:
    """Return the file at a location or the Parquet files under it; none if it may be a store."""
    if location == STDIN:
        return [location]
    if not is_url(location) and not os.path.isdir(location):
        return [location] if os.path.exists(location) else []
    if location.lower().endswith(".zarr") and is_url(location):
        return []
    system, path = filesystem(location)
    with reporting("Reading", location):
        if is_url(location) and _TABLE_NAME.search(location) and system.isfile(path):
            return [location]
        if any(system.exists(f"{path}/{mark}") for mark in METADATA):
            return []
        if system.isfile(path):
            return [location]
        if is_web(location):
            return []
        below = [each[len(path) + 1 :] for each in system.find(path)]
        _refuse_table_logs(location, below)
        # Writers keep their own records under names such as _SUCCESS and .part-0.crc.
        below = [each for each in below if not re.search(r"(^|/)(\.|_[^=/]*(/|$))", each)]
        parts = [each for each in below if _is_parquet(system, f"{path}/{each}")]
    if not parts and (table := next(filter(_TABLE_NAME.search, below), None)):
        folders = "**/" if "/" in table else ""
        pattern = f"{location}/{folders}*{os.path.splitext(table)[1]}"
        raise InputError(
            f"{location} is a folder of neither Zarr nor Parquet; check the path, or name its "
            f"files with a pattern such as '{pattern}'."
        )
    if parts:
        _refuse_logs_above([f"{location}/{parts[0]}"])
    return [f"{location}/{each}" for each in sorted(parts, key=natural_key)]


def _refuse_table_logs(location: str, below: Sequence[str]) -> None:
    for pattern, (name, reader) in _LOGGED.items():
        if any(map(re.compile(pattern).search, below)):
            raise InputError(
                f"{location} holds {name} table, whose files may have rows that its log has "
                f"deleted; read it with {reader}, and save that as plain Parquet."
            )


def _refuse_logs_above(files: Iterable[str]) -> None:
    """Refuse Parquet files that lie in such a table, however they were named."""
    seen = set()
    for file in files:
        path = "" if is_web(file) else file
        while "/" in path.rpartition("://")[2].lstrip("/"):
            path, _, below = path.rpartition("/")
            if (step := (path, below == "data")) in seen:
                break
            seen.add(step)
            if "=" in path.rpartition("/")[2]:  # a partition, of which there may be thousands
                continue
            for log in ("_delta_log", ".hoodie", *(["metadata"] if below == "data" else [])):
                names = []
                with suppress(InputError, RunError):  # one may read a file, and not list above it
                    names = entries(f"{path}/{log}")
                _refuse_table_logs(path, [f"{log}/{name}" for name in names if name])


def _is_parquet(system: Any, path: str) -> bool:
    # One that has the name but not the content is damaged, and must not be passed over.
    return path.lower().endswith(_PARQUET_ENDINGS) or system.cat_file(path, 0, 4) == b"PAR1"


@contextmanager
def local_files(locations: Sequence[str]) -> Iterator[list[TableFile]]:
    """Give the files at these locations. What can be read only once, or is remote, is copied."""
    names = []
    for location in locations:
        if not (paths := files_at(location)):
            raise InputError(f"{location} is not a table file or a Parquet folder; check the path.")
        names += paths
    # Only the folders below those that all the locations share are partitions.
    root = _shared_root(locations)
    with ExitStack() as copies:
        files = []
        for name in names:
            path = name
            if name == STDIN or not os.path.isfile(name):
                folder = copies.enter_context(tempfile.TemporaryDirectory(prefix="typoclass-"))
                path = _copy(name, folder)
            shown = "standard input" if name == STDIN else name
            try:
                if needs_unpacking(path):
                    folder = copies.enter_context(tempfile.TemporaryDirectory(prefix="typoclass-"))
                    path = _unpack(path, folder)
            except InputError as error:
                raise InputError(str(error).replace(path, shown)) from error
            files.append(TableFile(path, shown, _keys(name[len(root) :])))
        yield files


def _shared_root(locations: Sequence[str]) -> str:
    levels = zip(*(each.split("/") for each in locations), strict=False)
    shared = takewhile(lambda names: len(set(names)) == 1, levels)
    return "/".join(names[0] for names in shared)


def _copy(name: str, folder: str) -> str:
    path = os.path.join(folder, os.path.basename(name)[-100:])
    with reporting("Reading", name), _stream(name) as source, open(path, "wb") as target:
        shutil.copyfileobj(source, target, 2**20)
    return path


def _unpack(packed: str, folder: str) -> str:
    path = os.path.join(folder, "unpacked")
    with unpacked(packed) as source, open(path, "wb") as target:
        shutil.copyfileobj(source, target, 2**20)
    return path


@contextmanager
def _stream(name: str) -> Iterator[IO[bytes]]:
    if name == STDIN:
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input; pipe a table, or name a file.")
        yield sys.stdin.buffer
    elif is_url(name):
        system, path = filesystem(name)
        # Without a block size a web server is asked for the whole file, not for ranges of it.
        whole = {"block_size": 0} if is_web(name) else {}
        with system.open(path, "rb", **whole) as file:
            yield file
    else:
        with open(name, "rb") as file:
            yield file


def _keys(path: str) -> dict[str, str | None]:
    """Read the partition keys in a path such as year=2024/site=Oslo/part-0.parquet."""
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {
        unquote(key): None if value in (_NULL_KEY, "") else unquote(value)
        for key, equals, value in pairs
        if key and equals
    }
