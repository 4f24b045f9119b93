"""What typoclass raises and warns with.

A message names a setting in backticks, as Python spells it: `n_components`, or `overwrite=True`.
The command line and pipelines spell it their own way when they print the message.
"""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from typing import Any

#: The packages of each optional extra, as pyproject.toml lists them.
EXTRAS = {
    "cells": ["h5py>=3.11"],
    "hdf5": ["h5netcdf>=1.4", "h5py>=3.11", "xarray>=2025.8"],
    "netcdf": ["netCDF4>=1.7", "xarray>=2025.8"],
    "s3": ["s3fs>=2025.2"],
    "sheets": ["python-calamine>=0.11"],
    "stats": ["pyreadstat>=1.3.8"],
}


class InputError(ValueError):
    """The data or the settings are at fault. The command line exits with status 2."""


class RunError(RuntimeError):
    """A store, a disk or a worker failed. The command line exits with status 1."""


class TypoclassWarning(UserWarning):
    """Something about a result that its reader should know."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the nearest known word, or a full stop if none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    return f"; did you mean {by_folded[nearest[0]]!r}?" if nearest else "."


def install_advice(extra: str) -> str:
    """Return the command that installs an extra.

    It names the packages themselves, which works however typoclass was installed.
    """
    return "run: pip install " + " ".join(f'"{package}"' for package in EXTRAS[extra])


def needs(module: str, extra: str) -> Any:
    """Import a module that comes with one of our optional extras, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which cannot be imported ({error}); {install_advice(extra)}"
        ) from None
