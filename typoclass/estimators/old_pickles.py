"""Pickles made by release 0.1.0, which name its internal classes.

`pickle.load` imports each class by its old name. An import hook answers for the modules and the
names that are gone, mostly with inert records. A name that still exists gives today's class, so
only the attributes that the release put in an object are read, never its methods. From these the
result is rebuilt by way of the stored form.

`import typoclass` imports this module, which must therefore import nothing heavy.
"""

import sys
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self


class Record:
    """An object's attributes."""


class OldTuple(tuple[Any, ...]):
    """A named tuple's values."""

    def __new__(cls, *items: Any) -> Self:
        return super().__new__(cls, items)


class Members(tuple[Any, ...]):
    """A wide set's variables, with the attribute `reduction`."""


class Labels:
    """Labels in a store. The Dask array of an old `labels_` names `_chunk`, and is thrown away."""

    _chunk = None

    def __init__(self, location: str, n_rows: int) -> None:
        self.location, self.n_rows = location, n_rows


class OldFit:
    """A local fit, which turns into today's as it is loaded."""


#: What stands for each old name: a record, a model by its name, or the module that offers it now,
#: with its new name after a colon if that has changed.
OLD_NAMES: dict[str, dict[str, type | str]] = {
    "allocation.cells": {"CellRule": Record},
    "allocation.costs": {"Costs": Record},
    "allocation.diday": {"TransferRule": Record},
    "allocation.likelihood": {"LikeliestRule": Record},
    "allocation.transfer": {"Running": OldTuple},
    "block": {"Block": Record},
    "core.linear": {"Whitening": "typoclass.core.linalg"},
    "data.reduced": {"ReducedSet": Members, "Reduction": Record},
    "diagnostics.selection": dict.fromkeys(
        ("Candidate", "Selection"), "typoclass.diagnostics.selection"
    ),
    "diagnostics.structure": {"Structure": "typoclass.diagnostics.structure"},
    "estimators.analysis": {"TypologicalAnalysis": "typoclass"},
    "estimators.ca": {"TypologicalCA": "typoclass"},
    "estimators.cca": {"TypologicalCCA": "typoclass"},
    "estimators.cva": {"TypologicalCVA": "typoclass"},
    "estimators.gcca": {"TypologicalGCCA": "typoclass"},
    "estimators.lda": {"TypologicalLDA": "typoclass"},
    "linear": {"Whitening": OldTuple},
    "models.base": dict.fromkeys(("Gaussian", "Ratios", "Study"), "typoclass.models"),
    "models.ca.fit": {"CorrespondenceFit": OldFit},
    "models.ca.inertia": {"Axes": "typoclass.models.ca.inertia:CorrespondenceAxes"},
    "models.ca.model": {"CA": "ca"},
    "models.cca": {
        "Axes": "typoclass.models.cca:CanonicalAxes",
        "CanonicalFit": OldFit,
        "CCA": "cca",
    },
    "models.cva.fit": {"CanonicalVariateFit": OldFit},
    "models.cva.groups": {
        "Axes": "typoclass.models.cva.groups:VariateAxes",
        "Groups": Record,
        "Spaces": OldTuple,
    },
    "models.cva.metrics": {"Axes": OldTuple, "Frame": OldTuple},
    "models.cva.model": {"CVA": "cva"},
    "models.densities": {"Densities": OldTuple},
    "models.gcca": {"GCCA": "gcca", "GeneralisedFit": OldFit},
    "models.lda": {"DiscriminantFit": OldFit, "LDA": "lda"},
    "moments": {"Moments": Record},
    "results.labels": {"StoredLabels": Labels},
    "results.result": {"Result": Record},
    "results.sample": {"Sample": OldTuple},
    "results.wide": {"WideFit": OldFit, "_loadings": Record},
    "settings": {"Settings": Record},
    "variables": {"Variable": Record, "Variables": Record},
}
_PACKAGES = {module.rpartition(".")[0] for module in OLD_NAMES}


class Finder:
    """The import hook. It gives each old module a `__getattr__`, and makes those that are gone."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "typoclass" or not old or not (old in OLD_NAMES or old in _PACKAGES):
            return None
        others = (each for each in sys.meta_path if not isinstance(each, Finder))
        specs = (each.find_spec(name, path, target) for each in others)
        spec = next(filter(None, specs), None) or ModuleSpec(name, None)
        spec.loader = _Loader(spec.loader, old)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, real: Any, old: str) -> None:
        self._real, self._old = real, old

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = ModuleType(spec.name)
        vars(module)["__getattr__"] = partial(_look_up, self._old)
        if self._old in _PACKAGES:
            module.__path__ = spec.submodule_search_locations or []
        spec.loader = self._real or spec.loader  # which then runs the module as it would any other
        return module

    def exec_module(self, module: ModuleType) -> None:
        pass


def _look_up(module: str, name: str) -> Any:
    now = OLD_NAMES.get(module, {}).get(name)
    if now is None or now == f"typoclass.{module}":
        raise AttributeError(f"module 'typoclass.{module}' has no attribute {name!r}")
    if name == "Moments":
        # An old fit may be of a class that still exists, such as a plug-in's. Its moments are
        # loaded before its state is set, so only a process that loads one is changed by this.
        import_module("typoclass.models").LocalFit.__setstate__ = _restore_fit
    if now is OldFit:  # only a `LocalFit` can be given the class of another
        blank: Any = type(
            name, (import_module("typoclass.models").LocalFit,), {"__module__": __name__}
        )
        blank.__abstractmethods__ = frozenset()
        return blank
    if not isinstance(now, str):
        return now
    if now.startswith("typoclass"):
        now, _, new_name = now.partition(":")
        return getattr(import_module(now), new_name or name)
    from typoclass.models.registry import make_model

    return type(make_model(now, {}))


def _restore_fit(fit: Any, state: dict[str, Any]) -> None:
    if not isinstance(state.get("moments"), Record):
        vars(fit).update(state)
        return
    from typoclass.results.stored_form import unpacked

    study = vars(state["study"])
    settings = {name: study[name] for name in ("n_clusters", "n_components", "center")}
    is_ours = type(fit).__module__.startswith("typoclass.")
    wide = state.get("variables") if is_ours else None
    result = unpacked(_packed(state | {"moments": [state["moments"]]}, settings, wide))
    if is_ours:
        object.__setattr__(fit, "__class__", type(result.fits[0]))
        vars(fit).update(vars(result.fits[0]))
    else:
        vars(fit).update(state, moments=result.moments[0], study=result.study)


def repacked(result: Any) -> dict[str, Any]:
    """Return an old estimator's result as `stored_form.packed` gave it in format 1."""
    old = vars(result)
    first = vars(vars(old["study"])["variables"])["sets"][0]
    return _packed(old, vars(old["settings"]), first if hasattr(first, "reduction") else None)


def _packed(old: Mapping[str, Any], settings: dict[str, Any], wide: Any) -> dict[str, Any]:
    """`old` holds the attributes of a result, or the few of them that a local fit has."""
    import numpy as np

    study, arrays = vars(old["study"]), {}
    for group, moments in (("moments", old["moments"]), ("pooled", [study["pooled"]])):
        for field in ("rows", "weight", "mean", "scatter", "counts", "sums", "pairs", "peak"):
            arrays[f"{group}/{field}"] = np.array([vars(each)[field] for each in moments])
    sets = [[dict(vars(v)) for v in members] for members in vars(study["variables"])["sets"]]
    if sample := old.get("sample"):
        block, arrays["sample/labels"] = sample[:2]
        arrays |= {f"sample/{field}": values for field, values in vars(block).items()}
    if wide:
        arrays |= {f"wide/{field}": values for field, values in vars(wide.reduction).items()}
        arrays["wide/names"] = np.array([v.name for v in wide], np.dtypes.StringDType())
        coordinates = range(1, len(arrays["wide/span"]) + 1)
        sets[0] = [{"name": f"coordinate {j}", "categories": None} for j in coordinates]
    labels = old.get("labels", np.empty(0, np.int16))
    attributes = {
        "format_version": 1,
        "settings": settings,
        "variables": sets,
        "sample": bool(sample),
        "wide": bool(wide),
        "row_shape": old.get("row_shape", ()),
        "call": old.get("call", {}),
        "summary": {
            "history": old.get("history", ()),
            "passes": old.get("n_passes", 0),
            "converged": old.get("converged", True),
            "notes": old.get("notes", ()),
            "n_excluded": old.get("n_excluded", 0),
            "structure": old.get("structure"),
        },
    }
    return {
        "attributes": attributes,
        "arrays": arrays,
        "labels": labels if isinstance(labels, np.ndarray) else (labels.location, labels.n_rows),
        "model": old["model"],
    }
