"""Tell a table file's format by its content, whatever its name says."""

import zipfile

from typoclass.errors import InputError
from typoclass.storage.locations import cause_of
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.readers import Reader

_AS_XLSX = "save it as a plain .xlsx or as CSV"
_AS_ZARR = "convert it with xarray's open_dataset and to_zarr"
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": f"an old (.xls) or password-protected workbook; {_AS_XLSX}",
    b"\x89HDF": f"an HDF5 or netCDF file; {_AS_ZARR}",
    b"CDF\x01": f"a netCDF file; {_AS_ZARR}",
    b"CDF\x02": f"a netCDF file; {_AS_ZARR}",
    b"ARROW1\0": "an Arrow (Feather) file; save it as Parquet",
    b"SQLite format 3\0": "an SQLite database; export the table as CSV",
}


def open_file(path: str, options: ReadOptions) -> Reader:
    """Return the reader for a local file. Only its own library is loaded."""
    try:
        with open(path, "rb") as file:
            head = file.read(512)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({cause_of(error)}); check the file.") from error
    members = _members(path) if head.startswith(b"PK\x03\x04") else []
    if any(name.startswith("xl/workbook") and name.endswith(".xml") for name in members):
        from typoclass.tables.readers.excel import Sheet

        return Sheet(path, options)
    if what := _foreign(head, members):
        raise InputError(f"{path} is {what}.")
    if options.sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets; drop --sheet.")
    # A text's first column may be named PAR1, but no such text holds Thrift's control bytes.
    if head.startswith(b"PAR1") and any(byte < 9 or byte == 0x15 for byte in head):
        from typoclass.tables.readers.parquet import ParquetFile

        return ParquetFile(path)
    if head.startswith(b"\x93NUMPY"):
        from typoclass.tables.readers.npy import ArrayFile

        return ArrayFile(path)
    from typoclass.tables.readers.delimited import Delimited

    return Delimited(path, options)


def _members(path: str) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except zipfile.BadZipFile as error:
        raise InputError(f"{path} is a damaged workbook or zip file; copy it again.") from error


def _foreign(head: bytes, members: list[str]) -> str | None:
    if "xl/workbook.bin" in members or {"mimetype", "content.xml"} <= set(members):
        return f"an .xlsb or OpenDocument file; {_AS_XLSX}"
    if members and all(name.endswith(".npy") for name in members):
        return "an .npz archive; save one array with numpy.save"
    return next((what for start, what in _FOREIGN.items() if head.startswith(start)), None)
