"""Where a report goes."""

import os

from typoclass.report.page import page_html
from typoclass.results.result import Result
from typoclass.storage import publishing
from typoclass.storage.locations import Location, locate, reporting

#: How templates/page.html begins.
SIGNATURE = b"<!DOCTYPE html>\n<!-- typoclass report -->"


def write_report(
    result: Result, path: Location, *, overwrite: bool = False, check: bool = True
) -> None:
    """Write a result as one HTML file that needs no network, whole or not at all.

    With `check`, the structure check is run if the result holds none.
    """
    with publishing.new_file(path, overwrite) as file:
        page = page_html(result, check).encode()
        with reporting("Writing", locate(path)):
            file.write(page)


def check_report_path(path: Location, overwrite: bool) -> str:
    """Return the location of a report, if it may be written there."""
    return publishing.check(path, publishing.FILE, overwrite)


def is_report(path: Location) -> bool:
    """Tell whether a file on a disk is a page that `write_report` wrote."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(SIGNATURE)) == SIGNATURE
