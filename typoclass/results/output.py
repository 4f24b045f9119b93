"""Where a result is written, so that nothing already there is lost."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from typoclass.data import stores
from typoclass.errors import InputError
from typoclass.results import store
from typoclass.results.result import Result

#: A result that will replace another is built beside it, under this ending.
PARTIAL = ".partial"
REPLACED = ".replaced"


def check_output(path: stores.Location, overwrite: bool) -> str:
    """Return the output's location, if a result may be written there."""
    target = os.path.realpath(stores.locate(path))
    if not os.path.isdir(parent := os.path.dirname(target)):
        raise InputError(f"The folder {parent} does not exist; create it first.")
    for location in (target, target + PARTIAL, target + REPLACED):
        if os.path.lexists(location) and not store.is_result(location):
            raise InputError(
                f"{location} exists and is not a typoclass result; choose another output."
            )
    if os.path.lexists(target) and not overwrite:
        raise InputError(
            f"{target} exists; pass --overwrite to replace it, or choose another name."
        )
    return target


@contextmanager
def new_result(path: stores.Location, overwrite: bool) -> Iterator[str]:
    """Give the location of an unfinished store, which is at `path` once the block has ended."""
    target = check_output(path, overwrite)
    location = target + PARTIAL if os.path.exists(target) else target
    for leftover in (target + PARTIAL, target + REPLACED):
        shutil.rmtree(leftover, ignore_errors=True)
    store.begin(location)
    try:
        yield location
    except BaseException:
        shutil.rmtree(location, ignore_errors=True)
        raise
    if location != target:
        os.rename(target, target + REPLACED)
        os.rename(location, target)
        shutil.rmtree(target + REPLACED)


def save_result(result: Result, path: stores.Location, overwrite: bool) -> str:
    """Copy a result into a new store, and return that store's location."""
    with new_result(path, overwrite) as location:
        labels = store.create_labels(location, len(result.labels))
        for start in range(0, len(result.labels), labels.chunks[0]):
            rows = slice(start, start + labels.chunks[0])
            labels[rows] = result.labels[rows]
        store.complete(location, result)
    return stores.locate(path)
