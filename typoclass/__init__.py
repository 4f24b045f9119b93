"""Find the groups of rows in which variables relate differently, in data larger than memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from typoclass.errors import InputError, RunError, TypoclassWarning

if TYPE_CHECKING:
    from typoclass.estimators.analysis import TypologicalAnalysis
    from typoclass.estimators.ca import TypologicalCA
    from typoclass.estimators.cca import TypologicalCCA
    from typoclass.estimators.cva import TypologicalCVA
    from typoclass.estimators.gcca import TypologicalGCCA
    from typoclass.estimators.lda import TypologicalLDA
    from typoclass.estimators.loading import load
    from typoclass.estimators.selecting import select

__all__ = [
    "InputError",
    "RunError",
    "TypoclassWarning",
    "TypologicalAnalysis",
    "TypologicalCA",
    "TypologicalCCA",
    "TypologicalCVA",
    "TypologicalGCCA",
    "TypologicalLDA",
    "load",
    "select",
]

# These bring in scikit-learn, Numba and Dask, which `typoclass --help` can do without.
_MODULES = {
    "TypologicalAnalysis": "estimators.analysis",
    "TypologicalCA": "estimators.ca",
    "TypologicalCCA": "estimators.cca",
    "TypologicalCVA": "estimators.cva",
    "TypologicalGCCA": "estimators.gcca",
    "TypologicalLDA": "estimators.lda",
    "load": "estimators.loading",
    "select": "estimators.selecting",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"typoclass.{_MODULES[name]}"), name)
    if name == "__version__":
        return import_module("importlib.metadata").version("typoclass")
    raise AttributeError(f"module 'typoclass' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
