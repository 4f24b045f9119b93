"""Find the groups of rows in which variables relate differently, in data larger than memory."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from typoclass.errors import InputError, RunError, TypoclassWarning
from typoclass.estimators import old_pickles
from typoclass.version import __version__ as __version__

if TYPE_CHECKING:
    from typoclass.estimators.analysis import TypologicalAnalysis, load, select
    from typoclass.estimators.typological_ca import TypologicalCA
    from typoclass.estimators.typological_cca import TypologicalCCA
    from typoclass.estimators.typological_cva import TypologicalCVA
    from typoclass.estimators.typological_gcca import TypologicalGCCA
    from typoclass.estimators.typological_lca import TypologicalLCA
    from typoclass.estimators.typological_lda import TypologicalLDA
    from typoclass.estimators.typological_pca import TypologicalPCA
    from typoclass.estimators.typological_regression import TypologicalRegression

__all__ = [
    "InputError",
    "RunError",
    "TypoclassWarning",
    "TypologicalAnalysis",
    "TypologicalCA",
    "TypologicalCCA",
    "TypologicalCVA",
    "TypologicalGCCA",
    "TypologicalLCA",
    "TypologicalLDA",
    "TypologicalPCA",
    "TypologicalRegression",
    "load",
    "select",
]

sys.meta_path.insert(0, old_pickles.Finder())


def __getattr__(name: str) -> Any:
    if name in __all__:
        # These bring in scikit-learn, Numba and Dask, which the command line's help does without.
        return getattr(import_module("typoclass.estimators.analysis"), name)
    raise AttributeError(f"module 'typoclass' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
