"""Find the groups of rows in which variables relate differently, in data larger than memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from typoclass.errors import InputError, RunError, TypoclassWarning

if TYPE_CHECKING:
    from typoclass.estimators import TypologicalAnalysis, TypologicalCCA, load

__all__ = [
    "InputError",
    "RunError",
    "TypoclassWarning",
    "TypologicalAnalysis",
    "TypologicalCCA",
    "load",
]


def __getattr__(name: str) -> Any:
    # The estimators bring in scikit-learn, Numba and Dask, which `typoclass --help` can do without.
    if name in __all__:
        return getattr(import_module("typoclass.estimators"), name)
    if name == "__version__":
        return import_module("importlib.metadata").version("typoclass")
    raise AttributeError(f"module 'typoclass' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
