"""Tell a file's format from its content, and name those that cannot be read."""

import re
import zipfile

from typoclass.errors import InputError
from typoclass.tables.decoding import is_packed, unpacked

_HEAD_BYTES = 2**12
_OLE = b"\xd0\xcf\x11\xe0"
_SAS = rb"\0{12}\xc2\xea\x81%b\xb3\x14\x11\xcf\xbd\x92"
_READ = {
    # A text's first column may be named PAR1, but no such text holds Thrift's control bytes.
    rb"PAR1.{0,508}[\0-\x08\x15]": "parquet",
    rb"\x93NUMPY": "npy",
    rb"ARROW1\0|\xff{4}..[\0-\xfe]\0": "arrow",
    rb"\$FL[23]@\(#\)": "sav",
    rb".{0,480}PORT FILE.{380,480}S\s*P\s*S\s*S\s*P\s*O\s*R\s*T": "por",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "dta",
    _SAS % b"\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB(RARY|V8  ) HEADER RECORD": "xport",
}
_AS_CSV = "export the table as CSV"
_BY_NAME = "name the file itself, uncompressed, with the ending .nc or .h5"
_REFUSED = {
    rb"\x89HDF": f"an HDF5 or netCDF file; {_BY_NAME}",
    rb"CDF[\x01\x02\x05]": f"a netCDF file; {_BY_NAME}",
    rb"\x0e\x03\x13\x01": "an HDF4 file; convert it to netCDF",
    rb"GRIB...?.?[\x01\x02]": "a GRIB file; convert it to netCDF",
    rb"FEA1.*\0": "a Feather file of version 1; save it again with the arrow package",
    _SAS % b"\x63": "a SAS catalogue, which has labels but no rows; give the .sas7bdat beside it",
    rb"\*\*COMPRESSED\*\*": "a SAS file made by PROC CPORT; save it as .sas7bdat or with XPORT",
    rb".{8}ENCRYPTEDSAV": "an SPSS file with a password; save it without one",
    rb"SQLite format 3\0": f"an SQLite database; {_AS_CSV}",
    rb".{8}DUCK.\0": f"a DuckDB database; {_AS_CSV}",
    rb"\0\x01\0\0Standard (Jet|ACE)": f"an Access database; {_AS_CSV}",
    rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f].{8}\0\0": f"a dBase (.dbf) file; {_AS_CSV}",
    rb"RD[ABX][23]\n|[BX]\n\0\0\0[\x02\x03]": "R data (.rds or .RData); save it with write.csv",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file; save the table with writetable",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code if opened; save it as Parquet",
    rb"Obj\x01": "an Avro file; save it as Parquet",
    rb"ORC[\0-\x08\n\x11].*\0": "an ORC file; save it as Parquet",
    rb"%PDF-\d": f"a PDF document; {_AS_CSV}",
    rb"\{\\rtf": f"an RTF document; {_AS_CSV}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP": "an image; give a table",
    rb"II[*+]\0|MM\0[*+]": (
        "a TIFF or GeoTIFF image; convert a raster, whose rows then run along y and x, "
        "in Python: import rioxarray; raster = rioxarray.open_rasterio(path, masked=True); "
        "raster.to_dataset(name='bands').to_netcdf('bands.nc')"
    ),
    rb"FCS[1-4]\.\d {4}": (
        "an FCS file of flow cytometry; convert it in Python: import flowio, pandas; "
        "fcs = flowio.FlowData(path); "
        "pandas.DataFrame(fcs.as_array(), columns=fcs.pnn_labels).to_parquet('events.parquet')"
    ),
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[ \0]": "a 7z, RAR or tar archive; unpack it first",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
}
# A header such as <DATE>,<OPEN> closes no tag, and one such as [kg],[m] is no JSON.
_REFUSED_TEXT = {
    r"(?i)(?=<).*<(!doctype html|html[\s>]|table[\s>].*<tr[\s>])": (
        "an HTML page; if it stands in for a download, fetch the file itself, or else open it in "
        "a spreadsheet and save it as .xlsx"
    ),
    r"<\?xml|<[!\w].*(</[\w:.-]+>|/>)": f"an XML document; {_AS_CSV}",
    r'\[\s*(\[|\n|("[^"\n]*"|[-+.\de]+)(\s*,\s*("[^"\n]*"|[-+.\de]+))+\s*\]\s*(\n|$))': (
        "JSON that is not records; give one object a row, with a key for each column"
    ),
    r"(?i)(%[^\n]*\n\s*)*@relation\s": f"an ARFF file; {_AS_CSV}",
    r"%%MatrixMarket": "a Matrix Market file; read it with scanpy or SciPy and save it as .h5ad",
}
_JSON = r"""((//|#|```)[^\n]*\n\s*)*(\[\s*)?\{\s*(("[^\n]*?"|'[^\n]*?')\s*:|\}\s*[\n,])"""


def format_of(path: str) -> str:
    """Return the format of a local file, or of the one that it packs; "text" if none is known."""
    head = _head(path)
    if head.startswith(_OLE):
        return "xls"
    return _workbook(path) or _first(_READ, head) or "text"


def text_format(path: str, encoding: str) -> str:
    """Return "json" or "text" for a file of no binary format that we read, or refuse it."""
    text = _head(path).decode(encoding, "replace").lstrip("\ufeff \t\r\n")
    if re.match(_JSON, text):
        return "json"
    for pattern, what in _REFUSED_TEXT.items():
        if re.match(pattern, text, re.DOTALL):
            raise InputError(f"{path} is {what}.")
    return "text"


def refuse_foreign(path: str) -> None:
    """Name a format that is known by its first bytes or its members, and that we don't read."""
    if what := _first(_REFUSED, _head(path)):
        raise InputError(f"{path} is {what}.")


def needs_unpacking(path: str) -> bool:
    """Say whether a file packs one that, unlike text, cannot be read as a stream."""
    if not is_packed(path) or _workbook(path):
        return False
    return format_of(path) != "text" or _head(path).startswith(b"PK\x03\x04")


def _first(patterns: dict[bytes, str], head: bytes) -> str | None:
    return next((it for start, it in patterns.items() if re.match(start, head, re.DOTALL)), None)


def _head(path: str) -> bytes:
    if _workbook(path):
        return b""
    with unpacked(path) as stream:
        return bytes(stream.read(_HEAD_BYTES))


def _workbook(path: str) -> str | None:
    """Return the format of a zip that is a workbook, and refuse other documents."""
    if not is_packed(path, b"PK\x03\x04"):
        return None
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
        raise InputError(f"{path} is a damaged workbook or zip file; copy it again.") from error
    if any(name.startswith("xl/workbook") and name.endswith(".xml") for name in members):
        return "xlsx"
    if "xl/workbook.bin" in members:
        return "xlsb"
    if {"mimetype", "content.xml"} <= set(members):
        return "ods"
    if members and all(name.endswith(".npy") for name in members):
        raise InputError(f"{path} is an .npz archive; save one array with numpy.save.")
    if {"word/document.xml", "ppt/presentation.xml", "Index/Document.iwa"} & set(members):
        raise InputError(f"{path} is a Word, PowerPoint or Numbers document; {_AS_CSV}.")
    return None
