"""Where a result is written, so that nothing already there is lost."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager

from typoclass.engine.checkpoint import CHECKPOINT
from typoclass.results import store, stored_form
from typoclass.results.labels import StoredLabels
from typoclass.results.result import Result
from typoclass.storage import publishing, stores
from typoclass.storage.locations import Location, locate

#: The top-level entries of a result, beside the arrays that say themselves that they are ours.
ENTRIES = {
    *("labels", "outliers", "mixture", "cluster_sizes", "eigenvalues", "history"),
    *("moments", "pooled", "sample", "tables", "wide", "work", store.GRID, stored_form.GRIDS),
    *("embedding", "series"),
}


def _is_part(location: str, name: str) -> bool:
    where = f"{location}/{name}"
    if name in ENTRIES or re.fullmatch(r"wide_\d+", name):
        return True
    return publishing.attributes(where).get(stores.MARK) == stores.DENSE


RESULT = publishing.OutputKind(
    "a typoclass result",
    marks={stores.MARK: store.RESULT},
    attributes={"format_version": stored_form.FORMAT_VERSION},
    checkpoint=CHECKPOINT,
    is_part=_is_part,
)


def check_output(path: Location, overwrite: bool, resume: bool = False) -> str:
    """Return the output's location, if a result may be written there. Nothing is changed."""
    return publishing.check(path, RESULT, overwrite, resume)


def new_result(
    path: Location,
    overwrite: bool,
    resume: bool = False,
    require_same: Callable[[str], None] | None = None,
) -> AbstractContextManager[str]:
    """Give the location of a store to fill, which is at `path` once it is complete."""
    return publishing.publish(path, RESULT, overwrite, resume, require_same)


def save_result(result: Result, path: Location, overwrite: bool) -> str:
    """Copy a result into a new store, and return that store's location."""
    with new_result(path, overwrite) as location:
        labels = StoredLabels(location, len(result.labels), trimmed=result.settings.trims)
        labels.create()
        for chunk, rows in enumerate(labels.chunks):
            labels.write_chunk(chunk, result.labels[rows])
        store.complete(location, result)
    return locate(path)
