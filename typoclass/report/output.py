"""Where a report goes."""

import os

from typoclass.errors import InputError
from typoclass.report.page import page_html
from typoclass.results.result import Result
from typoclass.storage import files
from typoclass.storage.locations import Location, is_url
from typoclass.storage.replacing import destination

#: How templates/page.html begins.
SIGNATURE = b"<!DOCTYPE html>\n<!-- typoclass report -->"


def write_report(
    result: Result, path: Location, *, overwrite: bool = False, check: bool = True
) -> None:
    """Write a result as one HTML file that needs no network, whole or not at all.

    Parameters
    ----------
    result : Result
    path : str or path-like
        A file, on a disk or in object storage.
    overwrite : bool, default=False
        Whether to replace a file that is already there.
    check : bool, default=True
        Whether to run the structure check, if the result holds none but has a sample of rows.
    """
    target = vacant(path, overwrite)
    page = page_html(result, check).encode()
    vacant(target, overwrite)  # drawing takes long enough for a file to appear
    files.put_bytes(*os.path.split(target), page)


def vacant(path: Location, overwrite: bool) -> str:
    """Return the location of a report, if it may be written there."""
    target = destination(path)
    entries = files.entries(target)
    if os.path.isdir(target) or any(entries):
        raise InputError(f"{target} is a folder; name a file, such as report.html.")
    if entries and not is_url(target) and not os.path.isfile(target):
        raise InputError(f"{target} is not a plain file; name one, such as report.html.")
    if entries and not overwrite:
        raise InputError(
            f"{target} exists; give another name, or --overwrite (overwrite=True) to replace it."
        )
    return target


def is_report(path: Location) -> bool:
    """Tell whether a file on a disk is a page that `write_report` wrote."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(SIGNATURE)) == SIGNATURE
