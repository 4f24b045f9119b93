"""Models by name: ours, and those that other packages offer by entry point."""

from collections.abc import Mapping
from dataclasses import fields
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from typoclass.errors import InputError, suggestion
from typoclass.models.base import Model

GROUP = "typoclass.models"
BUILT_IN = {
    "cca": "typoclass.models.cca:CCA",
    "lda": "typoclass.models.lda:LDA",
    "cva": "typoclass.models.cva:CVA",
    "ca": "typoclass.models.ca:CA",
    "pca": "typoclass.models.pca:PCA",
    "lca": "typoclass.models.lca:LCA",
    "regression": "typoclass.models.regression:Regression",
    "gcca": "typoclass.models.gcca:GCCA",
}


def make_model(name: str, options: Mapping[str, Any]) -> Model:
    """Return the model of this name, with these options."""
    kind = _model_class(name)
    known = [field.name for field in fields(kind)]
    for option in options:
        if option not in known:
            raise InputError(
                f"The model {name!r} has no option {option!r}{suggestion(option, known)}"
            )
    return kind(**options)


def _model_class(name: str) -> type[Model]:
    if name in BUILT_IN:
        entry = EntryPoint(name, BUILT_IN[name], GROUP)
    else:
        plugins = {entry.name: entry for entry in entry_points(group=GROUP)}
        if name not in plugins:
            known = [*BUILT_IN, *plugins]
            raise InputError(
                f"No model named {name!r} is installed (there are {', '.join(known)})"
                + suggestion(name, known)
            )
        entry = plugins[name]
    found: type[Model] = entry.load()
    return found
