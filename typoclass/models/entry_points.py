"""The class of a model by its name: ours, and those that other packages offer by entry point."""

from importlib.metadata import EntryPoint, entry_points
from typing import Any

from typoclass.errors import InputError, suggestion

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


def model_class(name: str) -> Any:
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
    return entry.load()
