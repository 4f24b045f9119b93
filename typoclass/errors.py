"""What typoclass raises and warns with.

A message names a setting in backticks, as Python spells it: `n_components`, or `overwrite=True`.
The command line and pipelines spell it their own way when they print the message.
"""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from typing import Any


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


def needs(module: str, extra: str) -> Any:
    """Import a module that comes with one of our optional extras, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which cannot be imported ({error}); "
            f"run: pip install 'typoclass[{extra}]'"
        ) from None
