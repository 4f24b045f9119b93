"""The choice of a sink, by the ending of its path."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager

from typoclass.errors import InputError
from typoclass.results.h5ad import new_h5ad
from typoclass.results.netcdf import new_netcdf
from typoclass.results.sinks import CsvSink, ParquetSink, Sink, ZarrSink
from typoclass.storage import stores
from typoclass.storage.locations import Location, locate, real
from typoclass.storage.publishing import new_file

FILES: dict[str, type[CsvSink | ParquetSink]] = {".csv": CsvSink, ".parquet": ParquetSink}
STDOUT = "-"
ENDINGS, FORMATS = (*FILES, ".zarr", ".nc", ".h5ad"), ".csv, .parquet, .zarr, .nc or .h5ad"


@contextmanager
def new_sink(path: Location, overwrite: bool, inputs: Iterable[Location]) -> Iterator[Sink]:
    """Give the sink that the ending of `path` asks for. It appears there only once complete."""
    if path == STDOUT:
        yield CsvSink(sys.stdout.buffer, "standard output")
        sys.stdout.buffer.flush()
        return
    location = locate(path)
    for each in inputs:
        _keep_apart(location, locate(each))
    ending = os.path.splitext(location)[1].lower()
    if ending == ".zarr":
        with stores.new_data_store(location, overwrite=overwrite) as group:
            yield ZarrSink(group)
    elif ending == ".nc":
        with new_netcdf(location, overwrite) as built:
            yield built
    elif ending == ".h5ad":
        with new_h5ad(location, overwrite) as cells:
            yield cells
    elif ending in FILES:
        with new_file(location, overwrite) as file, closing(FILES[ending](file, location)) as sink:
            yield sink
    else:
        raise InputError(f"The format of {path} is unknown; end it in {FORMATS}.")


def _keep_apart(output: str, given: str) -> None:
    a, b = real(output) + "/", real(given) + "/"
    same = os.path.exists(output) and os.path.exists(given) and os.path.samefile(output, given)
    if same or a.startswith(b) or b.startswith(a):
        raise InputError(f"Writing {output} would change the input {given}; choose another path.")
